"""Where the solves in factors cannot vouch for a design, a solver of the written-out chain takes it over."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel.linalg.arrays import Flags, Scalars, Vectors
from jaxrel.linalg.solver import Factors, Solver


class WithFallback:
    """Implements `Factors` for one design, by `own` until they give NaN, and then by each of the `others` in turn."""

    def __init__(
        self, own: Factors, others: Sequence[Callable[[], Solver | None]], weights: Vectors, shift: Scalars | None
    ) -> None:
        self._factors, self._others, self._weights, self._shift = own, list(others), weights, shift
        self._lanes = 1
        self._latest: Callable[[Factors], Any] | None = None  # the solve for times, on which an adjoint builds

    def solve(self, vectors: Sequence[Vectors], transpose: bool) -> list[Vectors]:
        self._latest = None
        solve = lambda factors: factors.solve([self._wide(vector) for vector in vectors], transpose)  # noqa: E731
        found, self._latest = self._first_sound(solve, *vectors), solve
        return found

    def sojourn(self) -> Vectors:
        self._latest = None
        (found,), self._latest = self._first_sound(lambda factors: [factors.sojourn()]), lambda own: own.sojourn()
        return found

    def several_classes(self) -> Flags:
        return self._factors.several_classes()[..., :1]

    def limit(self, vector: Vectors, transpose: bool) -> Vectors:
        return self._first_sound(lambda factors: [factors.limit(self._wide(vector), transpose)], vector)[0]

    def deviate(self, vector: Vectors, transpose: bool) -> Vectors:
        return self._first_sound(lambda factors: [factors.deviate(self._wide(vector), transpose)], vector)[0]

    def relative_values(self, reward: Vectors) -> Vectors:
        return self._first_sound(lambda factors: [factors.relative_values(self._wide(reward))], reward)[0]

    def differentiated(self, reward: Vectors, times: Vectors, start: Vectors | None) -> tuple[Vectors, Vectors]:
        def solve(factors: Factors) -> Sequence[Vectors]:
            wide = None if start is None else self._wide(start)
            return factors.differentiated(self._wide(reward), self._wide(times), wide)

        by_moves, by_start = self._first_sound(solve, reward, times)
        return by_moves, by_start

    def _first_sound(self, solve: Callable[[Factors], Sequence[Vectors]], *given: Vectors) -> list[Vectors]:
        found = solve(self._factors)
        while self._others and _any_nan(found) and not _any_nan(given):
            if solver := self._others.pop(0)():
                self._lanes = solver.lanes
                shift = None if self._shift is None else self._wide(self._shift)
                self._factors = solver.factorise(solver.host_engine(False), self._wide(self._weights), shift)
                if self._latest:
                    self._latest(self._factors)
                found = solve(self._factors)
        return [np.array(vector[..., :1]) for vector in found]

    def _wide(self, vector: Vectors) -> Vectors:
        return np.repeat(vector, self._lanes, axis=2)


def _any_nan(vectors: Sequence[Vectors]) -> bool:
    return any(np.isnan(vector).any() for vector in vectors)
