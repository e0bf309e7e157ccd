"""The present value of a composed system: the parts' own, plus what the system earns by its discounted gauges.

For ever, the gauges are integrated until the discount has left nothing. With a calendar that may be very many periods.
But the integral over period k is a sum of exponentials in k, so a polynomial through a few periods sums many.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain.calendar import whole_numbers
from jaxrel.core import limits
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.measures.calendar import period_of
from jaxrel.evaluate.measures.composed.batches import BoundComposition
from jaxrel.evaluate.measures.composed.parts import earned, fastest_rate, multiplied, products, read_period
from jaxrel.evaluate.measures.composed.quadrature import Occasions, integrate
from jaxrel.evaluate.measures.composed.reverse import Integrals, by_own_jacobian, in_both_modes, summed_slopes
from jaxrel.evaluate.measures.composed.transient import gauges_at, growing, occasions_of
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.stationary import discounted_money
from jaxrel.evaluate.measures.transient import accumulated, discounted_money_until
from jaxrel.evaluate.rows import Rows
from jaxrel.solve.loops import scan, while_loop

_HORIZON = 60.0  # e-folds of the discount, which leave nothing even of a rare gauge that grows as a power of time
_NODES = 12  # periods that are integrated in each block
_LEVELS = 50  # a block of level j has 2**j times as many periods as that
_TOLERANCE = 1e-8  # of a polynomial's last terms over its block, beside the sum so far
_MOST_BLOCKS = 400
_FEW_PERIODS = 60  # within the horizon, which are sooner integrated one after another


def composed_present_value(design: Design, times: jax.Array | None = None) -> jax.Array:
    """Up to each of the times, or for ever."""
    bound: BoundComposition = design.bound
    discount, ascending = design.discount(), jnp.zeros(0) if times is None else jnp.sort(times)

    def own(part: Design) -> jax.Array:
        return discounted_money(part, discount) if times is None else discounted_money_until(part, discount, ascending)

    money = sum(batch.each(design, own).sum(axis=0) for batch in bound.batches)
    money -= design.numbers([bound.outline.initial_cost])[0]
    if names := products(bound, ["profit_rate"]):
        totals = in_both_modes(design, partial(_for_ever if times is None else _until, bound, names), ascending)
        money += earned(design, bound, Rows({tuple(names): totals}))
    return money if times is None else money[jnp.argsort(jnp.argsort(times))]


def _until(
    bound: BoundComposition, names: list[str], design: Design, times: jax.Array, cotangent: jax.Array | None
) -> Integrals:
    """By gauge and ascending time, the discounted integrals."""
    discount = design.discount()

    def integrand(design: Design, reverse: bool, nodes: jax.Array) -> jax.Array:
        return gauges_at(bound, names, design, reverse, nodes) * jnp.exp(-design.discount() * nodes)

    ends, fastest = jnp.minimum(times, _HORIZON / discount), fastest_rate(design, bound) + discount
    at = partial(integrand, design, cotangent is not None)
    found = integrate(design.engine, at, len(names), ends, fastest, occasions_of(bound, design), cotangent)
    return growing(found, integrand, design, times)


def _for_ever(
    bound: BoundComposition, names: list[str], design: Design, _: jax.Array, cotangent: jax.Array | None
) -> Integrals:
    reverse, column = cotangent is not None, None if cotangent is None else cotangent[:, None]
    if not (repeats := _repeats(bound)):
        values, pulled = _until(bound, names, design, jnp.full(1, np.inf), column)
        return Integrals(values[:, 0], pulled)
    first, count = next(iter(repeats.items()))
    period = count * bound.batches[first].each(design, lambda part: part.numbers([part.bound.timetable.period])[0])[0]
    # Time is counted in common periods, so that the nodes of the quadrature do not move with an interval.
    discount, fastest = design.discount() * period, fastest_rate(design, bound) * period
    timetables = [(bound.batches[at].bound.timetable, count) for at, count in repeats.items()]
    steps = np.unique([(1 / n, end / one.units % 1 / n) for one, n in timetables if one for end in one.ends], axis=0)

    def over_period(before: jax.Array) -> Integrals:
        def integrand(nodes: jax.Array) -> jax.Array:
            values = [
                batch.each(design, partial(_within, batch.readings, repeats.get(at), period, before, nodes, reverse))
                for at, batch in enumerate(bound.batches)
            ]
            return multiplied(design, bound, names, values) * jnp.exp(-discount * nodes)

        occasions = Occasions(steps[:, 0], steps[:, 1], 1.0)
        values, pulled = integrate(
            design.engine, integrand, len(names), jnp.ones(1), fastest + discount, occasions, column
        )
        shrunk = jnp.exp(-discount * before)
        return Integrals(values[:, 0] * shrunk, pulled * shrunk)

    values, pulled = _series(over_period, len(names), jax.lax.stop_gradient(_HORIZON / discount), reverse)
    return Integrals(period * values, period * pulled)


def _repeats(bound: BoundComposition) -> dict[int, int]:
    """By the place of each batch with a calendar, its periods in a common one. Empty if that would not save work."""
    timetables = {at: batch.bound.timetable for at, batch in enumerate(bound.batches) if batch.bound.timetable}
    discount = bound.outline.discount
    assert discount is not None
    lengths = [operand(timetable.period)[0] for timetable in timetables.values()]
    if not lengths or not (whole := whole_numbers(lengths, limits.MAX_OCCASIONS)):
        return {}
    repeats = {at: math.lcm(*whole) // own for at, own in zip(timetables, whole, strict=True)}
    first, count = next(iter(repeats.items()))
    (rate, node), (length, unit) = operand(discount), operand(timetables[first].period)
    usual = rate * bound.typical(np.array([node]))[0] * length * bound.batches[first].bound.typical(np.array([unit]))[0]
    # Small calendars are always summed, as another design may have a far smaller discount.
    spans = sum(repeats[at] * len(timetable.ends) for at, timetable in timetables.items())
    return repeats if spans <= _FEW_PERIODS or _FEW_PERIODS * usual * count < _HORIZON else {}


def _within(
    names: list[str],
    repeats: int | None,
    unit: jax.Array,
    before: jax.Array,
    nodes: jax.Array,
    reverse: bool,
    part: Design,
) -> jax.Array:
    """A part's gauges at `before` + `nodes`, in the `unit` of time. The sum would round off a far node's place."""
    if repeats is None:
        return accumulated(part, names, before + nodes, unit).stack(names)
    if reverse:
        return by_own_jacobian(lambda part, unit: _within(names, repeats, unit, before, nodes, False, part), part, unit)
    solver = part.bound.solver()
    readout, weights = part.bound.readout(solver, names), part.weights(solver) * unit
    period = period_of(part.engine, part.bound, part.backend, solver, readout, weights, jnp.array(1 / repeats))
    return read_period(part, readout, period.evolve(period.start / unit, nodes, before * repeats)[0].T)


@cache
def _rules() -> tuple[np.ndarray, np.ndarray]:
    """By level: the periods of a block that are integrated; and weights on them for its sum and for two checks.

    The basis is Gram's polynomials, which are orthogonal over the block's periods. So the sum is the first coefficient
    of the polynomial through the nodes, and the last two show how well that fits.
    """
    nodes, weights = [np.arange(_NODES * 1.0)], [np.outer([1.0, 0.0, 0.0], np.ones(_NODES))]
    chebyshev = (1 - np.cos(np.pi * (nodes[0] + 0.5) / _NODES)) / 2
    for size in _NODES * 2.0 ** np.arange(1, _LEVELS):
        nodes.append(nodes[0] + np.round((size - _NODES) * chebyshev))
        x = (2 * nodes[-1] + 1) / size - 1
        basis = [np.ones(_NODES), x]
        for n in range(1, _NODES - 1):
            basis.append(((2 * n + 1) * x * basis[n] - n * (1 - (n / size) ** 2) * basis[n - 1]) / (n + 1))
        weights.append(size * np.linalg.inv(np.transpose(basis))[[0, -2, -1]])
    return np.array(nodes), np.array(weights)


def _series(term: Callable[[jax.Array], Integrals], rows: int, count: jax.Array, reverse: bool) -> Integrals:
    """The sum of `term(k)` from 0 to at least `count`, in blocks that double while a polynomial fits them."""
    nodes, weights = map(jnp.asarray, _rules())

    nothing = Integrals(jnp.zeros(rows), jnp.zeros(()))

    def block(state: tuple) -> tuple[tuple, jax.Array]:
        done, level, turns, total, pulled = state
        size = _NODES * 2.0**level

        def one(_: Any, k: jax.Array) -> tuple[Any, Integrals]:
            return _, jax.lax.cond((k < count) | (level > 0), term, lambda _: nothing, k)

        terms = scan(one, 0.0, done + nodes[level])[1]
        gain, *checks = weights[level] @ terms.values
        good = ~(abs(checks[0]) + abs(checks[1]) > _TOLERANCE * abs(total + gain)).any()
        longer = jnp.minimum(level + (2 * size <= done + size), _LEVELS - 1)
        total, pulled = total + jnp.where(good, gain, 0.0), pulled + good * (weights[level, 0] @ terms.pulled)
        return (done + good * size, jnp.where(good, longer, level - 1), turns + 1, total, pulled), pulled

    def going(state: tuple) -> jax.Array:
        return (state[0] < count) & (state[2] < _MOST_BLOCKS) & jnp.isfinite(state[3]).all()

    start = jnp.zeros(()), jnp.zeros((), int), 0, *nothing
    final, zero = (
        summed_slopes(going, block, start)
        if reverse
        else (while_loop(going, lambda state: block(state)[0], start), 0.0)
    )
    done, _, _, total, pulled = final
    finished = jnp.where(done >= count, 1.0, jnp.nan)
    return Integrals(total * finished, (pulled + zero) * finished)
