"""The first time at which the profit is not negative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.transient import accumulated
from jaxrel.solve.loops import while_loop

_POINTS = 64  # times that are tried in each round
_WIDENING = 4.0  # so that they are at most 5% apart
_HORIZON = 1e15  # beyond this many times the first round's span, the profit is taken never to get there


class _Search(NamedTuple):
    begin: jax.Array
    end: jax.Array
    bracketed: jax.Array
    answer: jax.Array  # negative until it is known


def break_even_time(design: Design) -> jax.Array:
    time = design.solved(_search(Design(design.bound, design.backend, lax.stop_gradient(design.inputs))))
    if design.bound.chain.discrete:
        return time
    crossing = (time > 0) & (time < jnp.inf)
    anchor = jnp.where(crossing, time, 0.0)[None]

    def profit(stretch: jax.Array) -> jax.Array:
        again = Design(design.bound, design.backend, design.inputs)
        return jnp.where(crossing, accumulated(again, ["profit"], anchor, stretch)["profit"][0], stretch - 1)

    # The root is known. This gives it the derivatives that the implicit function theorem does.
    stretch = lax.custom_root(profit, 1.0, lambda _, known: known, lambda slope, change: change / slope(1.0))
    return jnp.where(crossing, anchor[0] * stretch, time)


def _search(design: Design) -> jax.Array:
    """Look at ever later spans for a change of sign, then close in on the first."""
    bound, solver, discrete = design.bound, design.bound.solver(), design.bound.chain.discrete
    readout = bound.readout(solver, ["profit_rate"])
    largest = np.zeros(len(readout.nodes))
    np.maximum.at(largest, readout.operator.matrix.nodes, abs(readout.operator.matrix.coefficients))
    largest_rate = (largest * abs(design.values(readout.nodes))).sum()
    long_run = design.sojourn(solver, readout)[0]
    soonest = design.numbers([bound.chain.initial_cost])[0] / largest_rate
    span = jnp.array(_POINTS - 1.0) if discrete else jnp.where((soonest > 0) & (soonest < jnp.inf), 2 * soonest, 1.0)

    def look(search: _Search) -> _Search:
        times = jnp.linspace(search.begin, search.end, _POINTS)
        times = times.round() if discrete else times
        found = accumulated(Design(bound, design.backend, design.inputs), ["profit", "profit_rate"], times)
        profit = found["profit"]
        even = (profit >= 0) | (search.bracketed & (times == times[-1]))
        crossed, after = even.any(), even.argmax()
        before = jnp.maximum(after - 1, 0)
        width, rise = times[after] - times[before], profit[after] - profit[before]
        share = 0.0 if discrete else jnp.where(rise > 0, jnp.clip(profit[after] / rise, 0, 1), 0.0)
        close = crossed & (width <= (1.0 if discrete else 1e-6 * times[after]))
        settled = (abs(found["profit_rate"] - long_run) <= 1e-10 * largest_rate).all() & (long_run <= 0)
        never = ~crossed & (settled | (search.end > _HORIZON * span / _POINTS))
        answer = jnp.select(
            [jnp.isnan(profit[0]), close, never], [jnp.nan, times[after] - share * width, jnp.inf], -1.0
        )
        begin, end = (
            jnp.where(crossed, times[before], search.end),
            jnp.where(crossed, times[after], _WIDENING * search.end),
        )
        return _Search(begin, end, crossed, answer)

    return while_loop(lambda search: search.answer < 0, look, _Search(0 * span, span, span < 0, -span)).answer
