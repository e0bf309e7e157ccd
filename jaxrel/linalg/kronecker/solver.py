"""Solve x (sI - Q) = p where Q stays a sum of Kronecker products. Every solve is checked, or else gives NaN.

There is no graph to search, so closed classes, and states from which a run never ends, are found by products with Q.
Each part is then solved by block Gauss-Seidel. If that fails and the chain has at most `limits.MAX_FORMED_ENTRIES`, it
is written out, and the design goes to plain Gauss-Seidel and then to elimination.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxrel.linalg.adjoint import CANCELLATION
from jaxrel.linalg.arrays import Flags, Indices, Reals, Scalars, Vectors
from jaxrel.linalg.cpu.threads import share
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.kronecker.gauss_seidel import (
    BlockGaussSeidel,
    Stages,
    long_run_shares,
    solve_values,
    times_until_exit,
)
from jaxrel.linalg.kronecker.gmres import GmresSolver, basis_length
from jaxrel.linalg.kronecker.products import OneDesignEngine, Terms, column, contract, whole
from jaxrel.linalg.operators import Product
from jaxrel.linalg.solver import ITERATIVE_ERROR, LEAST_SHIFT, Factors, Memory, Solver, Work, Workload
from jaxrel.linalg.subchains.kronecker import KroneckerSubchain

_USUAL_PASSES = 80  # of a solve: from two starts, or for the two signs of a vector
_VECTORS = 16  # that each of the two holds beside its Krylov basis
_SEARCHES = 1000  # for closed classes, after which a design has failed; states that are never left need none


class KroneckerSolver(Solver):
    """`written_out` gives the solvers to try in turn on a design that fails, which have the same states and weights."""

    subchain: KroneckerSubchain
    lanes, runs_on_device, higher_derivatives = 1, False, False
    relative_error = ITERATIVE_ERROR

    def __init__(self, subchain: KroneckerSubchain, written_out: Sequence[Callable[[], Solver | None]] = ()) -> None:
        super().__init__(subchain)
        self.stages, self._written_out = Stages(subchain), written_out

    @cached_property
    def work(self) -> Work:
        size = self.subchain.size
        solve = _USUAL_PASSES * (self.stages.work + _VECTORS * size)
        return Work(solve, solve, Terms(self.subchain.flows.groups).work + size)

    @property
    def memory(self) -> Memory:
        size = self.subchain.chain.size
        return Memory(2 * (basis_length(size) + _VECTORS) * size, 0)

    def for_batch(self, workload: Workload) -> Solver:
        return GmresSolver(self.subchain) if workload.higher_derivatives else self

    def host_engine(self, repeated: bool) -> Engine:
        return OneDesignEngine()

    def factorise(
        self, engine: Engine, weights: Vectors, shift: Scalars | None = None, sojourn_only: bool = False
    ) -> Factors:
        own = _Solves(self, np.array(weights.ravel()), 0.0 if shift is None else shift.item())
        return WithFallback(own, self._written_out, weights, shift) if own.valid else own


class _LongRun(NamedTuple):
    classes: Indices  # each state's closed class, or -1
    shares: Reals  # within its class
    law: Reals
    passing: Reals  # the time spent before a closed class is entered, if there are several


class _Solves:
    """Implements `Factors`, but for what only higher derivatives need."""

    def __init__(self, solver: KroneckerSolver, weights: Reals, shift: float) -> None:
        self.subchain = subchain = solver.subchain
        self.shift, self.valid = shift, bool(np.isfinite(weights.sum() + shift))
        self.start, leaving = (self._whole(column(vector, weights)) for vector in (subchain.start, subchain.leaving))
        self.exits = np.zeros(len(leaving)) if subchain.closed else self._whole(column(subchain.exits, weights))
        self.passes = BlockGaussSeidel(solver.stages, weights, leaving + shift, subchain.living)
        self._latest = self.start, self.start * np.nan  # a start and its times, for the adjoint

    def solve(self, vectors: Sequence[Vectors], transpose: bool) -> list[Vectors]:
        if not (transpose and self.valid):
            return [vector * np.nan for vector in vectors]
        parts = [np.maximum(sign * self._whole(vector), 0.0) for vector in vectors for sign in (1, -1)]

        def work(_: None, part: slice) -> None:
            parts[part.start] = self._times(parts[part.start])

        # Without a shift, each solve has two starts to keep the threads busy.
        share(len(parts), 1 if self.shift else len(parts), work, lambda: None)
        self._latest = self._whole(vectors[-1]), parts[-2]
        return [self._own(plus - minus) for plus, minus in zip(parts[::2], parts[1::2], strict=True)]

    def sojourn(self) -> Vectors:
        return self._sojourn

    def several_classes(self) -> Flags:
        return np.full((1, 1, 1), self._long_run.classes.max() > 0)

    def limit(self, vector: Vectors, transpose: bool) -> Vectors:
        return vector * np.nan

    deviate = limit

    def relative_values(self, reward: Vectors) -> Vectors:
        start, times = (None, self._long_run.law) if self.subchain.closed else self._latest
        if not np.isfinite(times).all():
            return reward * np.nan
        if start is None and self.several_classes().all():
            return reward * 0.0  # `differentiated` is used instead
        earned, visited = self._whole(reward), (times > 0) & (times < 1 / LEAST_SHIFT)
        ends = start is not None and start.any() and times.max() < 1 / LEAST_SHIFT
        restart = (self.exits, start / start.sum()) if start is not None and ends else None
        values = solve_values(self.passes.among(visited), earned, times * visited, bool(start is None or ends), restart)
        if start is None:
            values = (values - times @ values) * visited
        return self._own(self._extended(values, earned, visited))

    def differentiated(self, reward: Vectors, times: Vectors, start: Vectors | None) -> tuple[Vectors, Vectors]:
        """There is no elimination to differentiate, so this serves only for a chain with several closed classes."""
        passes = self.passes
        if not (self.subchain.closed and self.several_classes().all()):
            return np.full((1, len(passes.weights), 1), np.nan), reward * np.nan
        (classes, shares, law, passing), earned = self._long_run, self._whole(reward)
        closed = classes >= 0
        means = np.bincount(classes + 1, shares * earned)[classes + 1]
        bias = solve_values(passes.among(closed), earned - means, law, centred=True)
        limit = means + solve_values(passes.among(passing > 0), passes.product(means, Product.RIGHT), passing)
        limit = self._extended(limit, 0 * limit, closed | (passing > 0))
        pairs = (law, bias), (passing, limit)
        sound = sum(x * passes.leaving @ abs(y) for x, y in pairs) <= CANCELLATION * (law @ abs(earned))
        by_moves = sum(contract(self.subchain.generator, Product.WEIGHTS, x, y) for x, y in pairs)
        return np.reshape(by_moves * (1.0 if sound else np.nan), (1, -1, 1)), self._own(limit)

    def _extended(self, values: Reals, reward: Reals, visited: np.ndarray) -> Reals:
        """With the values of states that only a rate of 0 leads to, which the derivative by that rate needs."""
        passes = self.passes
        if passes.weights.all() or not np.isfinite(values).all():
            return values
        pattern = BlockGaussSeidel(passes.plan, np.ones(len(passes.weights)), passes.leaving, passes.within)
        possible = pattern.closure(visited | (self._whole(column(self.subchain.start, pattern.weights)) != 0), True)[0]
        others = possible & ~visited & passes.closure(visited | (self.exits > 0), False)[0]
        given = reward + passes.product(values, Product.RIGHT)
        return values + solve_values(passes.among(others), given, others * passes.stays)

    @cached_property
    def _sojourn(self) -> Vectors:
        return self._own(self._long_run.law) if self.subchain.closed else self.solve([self._own(self.start)], True)[0]

    @cached_property
    def _long_run(self) -> _LongRun:
        passes, none = self.passes, np.zeros(len(self.start))
        if not self.valid or (found := self._closed_classes()) is None:
            return _LongRun(np.zeros(len(none), int), *[none * np.nan] * 3)
        classes, reached = found
        closed, still = classes >= 0, (classes >= 0) & (passes.leaving == 0)
        shares, moving = 1.0 * still, closed & ~still
        if moving.any():
            numbers, numbered = np.unique(np.where(moving, classes, classes[moving][0]), return_inverse=True)
            start = self.start * moving
            missed = np.bincount(numbered, start) == 0
            start[[np.argmax(classes == number) for number in numbers[missed]]] = 1.0
            shares += long_run_shares(passes.among(moving), start, numbered)
        if not classes.max():
            return _LongRun(classes, shares, shares, none)
        before = reached & ~closed
        exits = passes.product(1.0 * closed, Product.RIGHT)
        passing = times_until_exit(passes.among(before), self.start * before, exits)
        entering = np.bincount(classes + 1, (self.start + passes.product(passing, Product.LEFT)) * closed)
        return _LongRun(classes, shares, shares * entering[classes + 1] / entering.sum(), passing)

    def _closed_classes(self) -> tuple[Indices, np.ndarray] | None:
        """The number of each state's closed class or -1, and the states that can be reached."""
        passes, states = self.passes, np.arange(len(self.start))
        state = int(self.start.argmax())
        ahead, last = passes.closure(states == state, True)
        reached = ahead if ahead[self.start > 0].all() else passes.closure(ahead | (self.start > 0), True)[0]
        still = reached & (passes.leaving == 0)
        classes, passes = np.where(still, np.cumsum(still) - 1, -1), passes.among(reached)
        undecided = reached & ~passes.closure(still, False)[0] if still.any() else reached.copy()
        for _ in range(_SEARCHES):
            if undecided[state]:
                behind = passes.closure(states == state, False)[0]
                if behind[ahead].all():
                    classes[ahead] = classes.max() + 1
                undecided &= ~behind
            if not undecided.any():
                return classes, reached
            state = last if undecided[last] else int(np.flatnonzero(undecided)[-1])
            ahead, last = passes.closure(states == state, True)
        return None

    @cached_property
    def _can_end(self) -> np.ndarray:
        return self.passes.closure(self.exits > 0, False)[0]

    def _times(self, start: Reals) -> Reals:
        passes = self.passes
        if not np.isfinite(start).all():
            return start * np.nan
        if self.shift or not (trapped := passes.within & ~self._can_end).any():
            return times_until_exit(passes, start, self.exits + self.shift, self.shift)
        exits = self.exits + passes.product(1.0 * trapped, Product.RIGHT)
        times = times_until_exit(passes.among(self._can_end), start * self._can_end, exits)
        return np.where(trapped & passes.closure(start > 0, True)[0], 1 / LEAST_SHIFT, times)

    def _whole(self, vector: np.ndarray) -> Reals:
        return whole(self.subchain.flows, vector.ravel())

    def _own(self, vector: Reals) -> Vectors:
        return np.resize(vector[self.subchain.states], self.subchain.size)[None, :, None]


class WithFallback:
    """Implements `Factors` for one design, by `own` until they give NaN, and then by each of the `others` in turn.

    `Solver.after_failure` would begin the task again. This takes over at the solve that failed and keeps the earlier
    ones, since a transient makes many, and each is dear on a chain this large.
    """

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
