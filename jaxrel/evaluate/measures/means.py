"""Long-run means and totals until the end, whose first derivatives are accurate in relative terms in either mode."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxrel.evaluate.measures.readout import Readout
from jaxrel.linalg.operators import Operator
from jaxrel.linalg.solver import FOREVER, NEGLIGIBLE, Solver
from jaxrel.solve.gradients import Gradients
from jaxrel.solve.long_run import LongRun
from jaxrel.solve.loops import TRACED, OuterEngine
from jaxrel.solve.primitive import solve_gradients

Found = tuple[list[jax.Array], jax.Array]  # each group's measures, and a number that is NaN if the solver gave up


class MeansQuery(NamedTuple):
    """Each of `groups` picks one measure of the readout, or several that are used together."""

    solver: Solver
    readout: Readout
    start: Operator | None
    groups: list[int | np.ndarray]
    backend: str


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_means(query: MeansQuery, scales: jax.Array, *operands: jax.Array) -> Found:
    """`scales` are the values of the readout's nodes; `operands` are the weights, and those of a start if given."""
    return plain_means(TRACED, query, scales, *operands)


def plain_means(engine: OuterEngine, query: MeansQuery, scales: Any, *operands: Any) -> Found:
    """The same, with no rule for derivatives."""
    return _measures(query, _sums(engine, query, operands), scales)


def snapped(values: jax.Array, where: Any, to: Any) -> jax.Array:
    """Replace the values that are only rounding away from `to`, and keep their derivatives."""
    if isinstance(values, np.ndarray):
        return np.where(where, to, values)
    return jnp.where(where, values - jax.lax.stop_gradient(values) + to, values)


def by_complements(found: jax.Array, count: int, sets: np.ndarray, whole: Any) -> jax.Array:
    """The first `count` rows. The rows after them are the complements of the `sets`, to make up the `whole`.

    The derivative of a probability near 1 is the small sum of large terms, so it is taken from its complement.
    """
    if isinstance(found, np.ndarray):
        return found[:count]
    own, index = found[sets], np.arange(count)
    likely = jnp.where(own > whole / 2, snapped(whole - found[count:], True, jax.lax.stop_gradient(own)), own)
    index[sets] = count + np.arange(len(sets))
    return jnp.concatenate([found[:count], likely])[index]


def _sums(engine: OuterEngine, query: MeansQuery, operands: Any) -> jax.Array:
    return engine.solve(LongRun.sojourn(query.solver, query.readout.operator, query.start), query.backend, *operands)


def _measures(query: MeansQuery, sums: jax.Array, scales: jax.Array) -> Found:
    if query.solver.subchain.closed:
        sums = snapped(sums, abs(sums) < NEGLIGIBLE, 0.0)
    measures = query.readout.combine(sums.__array_namespace__(), sums, scales)
    return [measures[group] for group in query.groups], sums.sum()


@partial(solve_means.defjvp, symbolic_zeros=True)
def _tangent(query: MeansQuery, primals: Any, tangents: Any) -> tuple[Found, Found]:
    (scales, *operands), (scale_change, *changes) = primals, tangents
    gradients: list[jax.Array] = []
    if all(isinstance(change, SymbolicZero) for change in changes):
        sums = _sums(TRACED, query, operands)
    else:
        task = Gradients(
            query.solver, query.readout.operator, query.readout.spans(np.hstack(query.groups)), query.start
        )
        sizes = tuple(map(np.size, query.groups))
        sums, *gradients = solve_gradients(task, sizes, query.backend, operands[0], scales, *operands[1:])
    measures, total = _measures(query, sums, scales)
    slopes = [jnp.zeros_like(measure) for measure in measures]
    if not isinstance(scale_change, SymbolicZero):
        slopes, _ = _measures(query, sums, scale_change)
    if gradients:
        # The first weight is the constant 1.
        direction = jnp.concatenate([jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x for x in changes])[1:]
        for index, (measure, gradient) in enumerate(zip(measures, gradients, strict=True)):
            endless = abs(measure[..., None]) > FOREVER
            slopes[index] += (jnp.where(endless, 0.0, gradient[:, 1:].reshape(*measure.shape, -1)) * direction).sum(-1)
    return (measures, total), (slopes, jnp.zeros_like(total))
