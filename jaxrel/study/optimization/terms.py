"""The function that a search minimises, for one structure: traced by JAX, or in NumPy where that is possible."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import Status
from jaxrel.core.expressions.complements import NEAR_ONE
from jaxrel.core.expressions.measure import Measure
from jaxrel.core.symbolic.differentiate import differentiate
from jaxrel.core.symbolic.tape import Tape, operand
from jaxrel.evaluate.evaluator import Means
from jaxrel.evaluate.system import System
from jaxrel.study.optimization.problem import Problem, Quantities

Batch = tuple[np.ndarray, Mapping[str, np.ndarray]]  # points, and the designs that they belong to


class Extras(NamedTuple):
    """What an evaluation gives beside the terms."""

    measures: list[Any]
    status: Any
    reason: Any


class Terms:
    """The objective, turned so that less is better, and the margins; with these `measures` as extras.

    A design is its swept inputs, and `NEAR_ONE` as `Problem.terms` takes it.
    """

    def __init__(self, system: System, problem: Problem, measures: Sequence[Measure]) -> None:
        self._system, self._problem, self.measures = system, problem, list(dict.fromkeys(measures))
        self.stationary = tuple(name for name, time in self.measures if time is None)
        self.transient = tuple(dict.fromkeys(name for name, time in self.measures if time is not None))
        self.times = tuple(sorted({time for _, time in self.measures if time is not None}))
        self.statistics = [found for name, _ in self.measures if (found := system.measures.statistic(name))]
        # A percentile's slope jumps a little wherever two draws change places.
        self.kinked = any(statistic.kind == "percentile" for statistic in self.statistics)
        self._tapes: dict[tuple[str, ...], tuple[Tape, list[int], np.ndarray]] = {}

    def traced(self, point: jax.Array, design: Mapping[str, jax.Array]) -> tuple[jax.Array, Extras]:
        """Evaluate one design at one point."""
        values = {**design, **dict(zip(self._problem.spec.over, point, strict=True))}
        near_one = values.pop(NEAR_ONE)
        measured, status, reason = self.measured(values)
        terms = jnp.where(status == Status.OK, self.stacked(values, measured, near_one, jnp), jnp.nan)
        return terms, Extras(measured, status, reason)

    def measured(self, values: Mapping[str, Any]) -> Extras:
        """Evaluate the measures of one design."""
        found = self._system.evaluate(values, self.stationary, self.transient, self.times or None)
        measured = [
            found.stationary[name] if time is None else found.transient[name][self.times.index(time)]
            for name, time in self.measures
        ]
        return Extras(measured, found.status, found.reason)

    def on_host(self, batch: Batch) -> tuple[np.ndarray, Any]:
        """Return what `with_jacobian(traced)` does for a batch, with nothing to compile. It is for long-run means."""
        points, over = batch[0], list(self._problem.spec.over)
        values, means, terms = self._solved_on_host(batch, over)
        measured = [means.values[name] for name in self.stationary]

        slopes = np.array([[means.jacobian[name][by] for by in over] for name in self.stationary]).swapaxes(1, 2)
        tangents = np.zeros((len(values) + len(measured), len(points), len(over)))
        tangents[: len(values)], tangents[len(values) :] = np.equal.outer(list(values), over)[:, None], slopes
        tape, nodes, coefficients = self._taped(tuple(values))
        _, derivatives = differentiate(tape, nodes, np.array([*values.values(), *measured]), tangents)
        return coefficients * derivatives.swapaxes(0, 1), (terms, Extras(measured, means.status, means.reason))

    def values_on_host(self, batch: Batch) -> np.ndarray:
        """Return the terms alone, which saves the solves of their gradients."""
        return self._solved_on_host(batch, ())[2]

    def _solved_on_host(self, batch: Batch, by: Sequence[str]) -> tuple[dict[str, np.ndarray], Means, np.ndarray]:
        points, designs = batch
        values = {**designs, **dict(zip(self._problem.spec.over, points.T, strict=True))}
        near_one = values.pop(NEAR_ONE)
        means = self._system.on_host(values, self.stationary, by)
        assert means
        terms = self.stacked(values, [means.values[name] for name in self.stationary], near_one)
        return values, means, np.where(means.status[:, None] == Status.OK, terms, np.nan)

    def _taped(self, names: tuple[str, ...]) -> tuple[Tape, list[int], np.ndarray]:
        """Return the terms as multiples of nodes, on a tape whose inputs are these and then the measures."""
        if names not in self._tapes:
            tape = Tape()
            values, measured = {name: tape.input() for name in names}, [tape.input() for _ in self.measures]
            try:
                terms = self._listed(values, measured, 1.0, np)
            except (ValueError, ArithmeticError):  # such as a division by a constant 0: there is no gradient
                terms = [np.nan] * (1 + len(self._problem.margins))
            coefficients, nodes = zip(*map(operand, terms), strict=True)
            self._tapes[names] = tape, list(nodes), np.array(coefficients)[:, None]
        return self._tapes[names]

    def stacked(self, values: Mapping[str, Any], measured: Sequence[Any], near_one: Any, xp: Any = np) -> Any:
        """Return the terms along a last axis. One may be a constant, so they take the shape of the inputs."""
        shape = next(iter(values.values())).shape
        terms = self._listed(values, measured, near_one, xp)
        return xp.stack([xp.broadcast_to(term, shape) for term in terms], axis=-1)

    def _listed(self, values: Mapping[str, Any], measured: Sequence[Any], near_one: Any, xp: Any) -> list[Any]:
        known = dict(zip(self.measures, measured, strict=True))
        quantities = Quantities(self._system.config, self._system.measures, values, known.__getitem__, xp)
        objective, *margins = self._problem.terms(quantities, near_one)
        return [self._problem.sign * objective, *margins]
