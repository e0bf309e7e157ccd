"""Many searches in step: several starts for each of several problems, evaluated in batches of one size."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.search.box import Box
from jaxrel.search.custom import CustomStage
from jaxrel.search.descent import Descent
from jaxrel.search.point import Optimum, Point, Verdict

Function = Callable[[jax.Array, Any], tuple[jax.Array, Any]]


class Method(NamedTuple):
    """How to search."""

    starts: int = 1
    seed: int = 0
    steps: int = 500
    optimizer: Any = None  # an optax optimiser to run first, in place of L-BFGS
    polish: bool = True  # whether L-BFGS finishes from where that one stops


class Minimizer:
    """Minimises `function(values, problem) -> (terms, extras)` over the box.

    The terms are the objective and then margins that must be at least 0. The function is compiled once, for
    batches of `width`. A problem's result does not depend on the problems solved with it.
    """

    def __init__(self, function: Function, box: Box, method: Method, width: int) -> None:
        def both(values: jax.Array, problem: Any) -> tuple[jax.Array, Any]:
            terms, extras = function(values, problem)
            return terms, (terms, extras)

        def terms_at(position: jax.Array, problem: Any) -> jax.Array:
            return function(box.values(position, jnp), problem)[0]

        self._box, self._method, self._width = box, method, width
        self._evaluate = jax.jit(jax.vmap(jax.jacrev(both, has_aux=True)))
        self._custom = method.optimizer and CustomStage(terms_at, method.optimizer, method.steps)

    def solve(self, problems: Any, count: int) -> list[Optimum]:
        """Return the best optimum of each of `count` problems, given as a pytree of NumPy arrays with a row each."""
        method = self._method
        owners = np.repeat(np.arange(count), method.starts)
        starts = np.tile(self._box.starts(method.starts, method.seed), (count, 1))
        leads = [np.empty(0)] * len(starts)
        if self._custom:
            for rows, positions, batch in self._batches(starts, owners, problems):
                ends, paths = self._custom.run(positions, batch)
                for lane, row in enumerate(rows):
                    starts[row], leads[row] = ends[lane], paths[lane]
        descents = [Descent(start, method.steps if method.polish or not self._custom else 0) for start in starts]
        with np.errstate(all="ignore"):  # what is not finite is looked for, not warned of
            self._drive(descents, owners, problems)
        best = [
            first + _choose(descents[first : first + method.starts]) for first in range(0, len(starts), method.starts)
        ]
        ends = np.array([descents[row].trail[-1].position if descents[row].trail else starts[row] for row in best])

        optima = []
        for rows, positions, batch in self._batches(ends, np.arange(count), problems):
            values = self._box.values(positions)
            _, (terms, extras) = jax.device_get(self._evaluate(values, batch))
            for lane, row in enumerate(rows):
                descent = descents[best[row]]
                path = np.concatenate([leads[best[row]], [point.value for point in descent.trail]])
                own = jax.tree.map(lambda leaf, lane=lane: leaf[lane], extras)
                optima.append(Optimum(descent.verdict, values[lane], terms[lane, 0], terms[lane, 1:], path, own))
        return optima

    def _drive(self, descents: list[Descent], owners: np.ndarray, problems: Any) -> None:
        """Run the searches to their ends, serving one request of each in every round."""
        searches = [descent.run() for descent in descents]
        wanted = {index: next(search) for index, search in enumerate(searches)}
        while wanted:
            indices = list(wanted)
            points = self._points(np.array(list(wanted.values())), owners[indices], problems)
            for index, point in zip(indices, points, strict=True):
                try:
                    wanted[index] = searches[index].send(point)
                except StopIteration:
                    del wanted[index]

    def _points(self, wanted: np.ndarray, owners: np.ndarray, problems: Any) -> Iterator[Point | None]:
        for rows, positions, batch in self._batches(wanted, owners, problems):
            jacobian, (terms, _) = self._evaluate(self._box.values(positions), batch)
            jacobian, terms = np.asarray(jacobian) * self._box.slopes(positions)[:, None], np.array(terms)
            ample = terms[:, 1:] == np.inf  # such as a lower limit on a time that never comes
            terms[:, 1:][ample], jacobian[:, 1:][ample] = 1.0, 0.0
            finite = np.isfinite(terms).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
            for position, term, slopes, good in zip(positions[: len(rows)], terms, jacobian, finite, strict=False):
                yield (
                    Point(position.copy(), term[0], slopes[0].copy(), term[1:].copy(), slopes[1:].copy())
                    if good
                    else None
                )

    def _batches(self, positions: np.ndarray, owners: np.ndarray, problems: Any) -> Iterator[tuple[range, Any, Any]]:
        """Cut requests into batches of the compiled size, filling the last with repeats."""
        for first in range(0, len(positions), self._width):
            rows = range(first, min(first + self._width, len(positions)))
            padded = np.minimum(np.arange(first, first + self._width), rows[-1])
            yield rows, positions[padded], jax.tree.map(lambda leaf, at=owners[padded]: leaf[at], problems)


def _choose(descents: list[Descent]) -> int:
    """Return the index of the best search: a converged one, unless another is feasible and clearly better."""

    def standing(index: int) -> tuple[int, float]:
        descent = descents[index]
        if descent.verdict is Verdict.UNDEFINED:
            return 2, 0.0
        first, last = descent.trail[0], descent.trail[-1]
        if descent.verdict is Verdict.INFEASIBLE:
            return 1, -np.minimum(last.margins, 0).sum()
        if descent.verdict is Verdict.CONVERGED:
            return 0, last.value - max(1e-7 * abs(last.value), 1e-12 * abs(first.value - last.value))
        return 0, last.value

    return min(range(len(descents)), key=standing)
