"""Gauges, counts and money of a composed system at given times, and the survival of parts in series."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.catalogue import SURVIVAL
from jaxrel.evaluate.measures.composed.batches import BoundComposition
from jaxrel.evaluate.measures.composed.parts import added, earned, fastest_rate, multiplied, products, read_period
from jaxrel.evaluate.measures.composed.quadrature import Occasions, integrate
from jaxrel.evaluate.measures.composed.reverse import Integrals, by_own_jacobian, in_both_modes
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.transient import accumulated, transient_measures
from jaxrel.evaluate.rows import Rows
from jaxrel.solve.by_time import with_slope
from jaxrel.solve.loops import scan


def composed_transient(design: Design, names: Sequence[str], times: jax.Array) -> Rows:
    if not names:
        return Rows()
    bound, order = design.bound, jnp.argsort(times)
    found = Rows(_in_series(design, bound, times[order]) if set(names) & set(SURVIVAL) else {})
    found.update(_accumulated(design, bound, [name for name in names if name not in found], times[order]))
    return Rows({tuple(names): found.stack(names)[:, jnp.argsort(order)]})


def _accumulated(design: Design, bound: BoundComposition, names: list[str], times: jax.Array) -> Rows:
    if not names:
        return Rows()
    sources = bound.catalogue.totals | bound.catalogue.counts | {"profit": "profit_rate"}
    system = products(bound, names)
    summed = products(bound, [sources[name] for name in names if name in sources])
    own = [name for name in names if name not in system and sources.get(name) not in summed]
    values = [
        batch.each(design, partial(_at, [*(batch.readings if system else ()), *batch.needed(own)], times))
        for batch in bound.batches
    ]
    found, totals = Rows({tuple(own): added(design.engine, bound, own, values)}), Rows()
    if system:
        found[system] = multiplied(design, bound, system, values)
    if summed:
        totals[summed] = in_both_modes(design, partial(_totals, bound, summed), times)
        named = {name: source for name, source in sources.items() if source in totals}
        found[list(named)] = totals.stack(list(named.values()))
    if "profit_rate" in found:
        found["profit_rate"] += earned(design, bound, found)
    if "profit" in found:
        gained = earned(design, bound, totals)
        found["profit"] += gained - design.numbers([bound.outline.initial_cost])
    return found


def _at(names: list[str], times: jax.Array, part: Design) -> jax.Array:
    return accumulated(part, names, times).stack(names) if names else jnp.zeros((0, len(times)))


def _at_nodes(names: list[str], nodes: jax.Array, reverse: bool, part: Design) -> jax.Array:
    """Only one mode is needed here, which spares a calendar's large graph a second Jacobian."""
    if not part.bound.timetable:
        return _at(names, nodes, part)
    if reverse:
        return by_own_jacobian(partial(_at_nodes, names, nodes, False), part)
    readout = part.bound.readout(part.bound.solver(), names)
    period = part.period(part.bound.solver(), readout)
    return read_period(part, readout, period.evolve(period.start, nodes)[0].T)


def _totals(
    bound: BoundComposition, names: list[str], design: Design, times: jax.Array, cotangent: jax.Array | None
) -> Integrals:
    integrand, fastest = partial(gauges_at, bound, names), fastest_rate(design, bound)
    at = partial(integrand, design, cotangent is not None)
    found = integrate(design.engine, at, len(names), times, fastest, occasions_of(bound, design), cotangent)
    return growing(found, integrand, design, times)


def growing(found: Integrals, integrand: Callable[..., jax.Array], design: Design, times: jax.Array) -> Integrals:
    """Integrals up to the times, with their slope, which is `integrand(design, reverse, times)`."""

    def slope(times: jax.Array, *inputs: jax.Array) -> jax.Array:
        return integrand(Design(design.bound, design.backend, inputs), False, times)

    return found._replace(values=with_slope(lambda *_: found.values, slope, -1)(times, *design.inputs))


def gauges_at(bound: BoundComposition, names: list[str], design: Design, reverse: bool, nodes: jax.Array) -> jax.Array:
    """The system's own gauges and rates at the nodes of a quadrature."""
    values = [batch.each(design, partial(_at_nodes, batch.readings, nodes, reverse)) for batch in bound.batches]
    return multiplied(design, bound, names, values)


def occasions_of(bound: BoundComposition, design: Design) -> Occasions | None:
    """Every interval is a multiple of one number, so the calendars need no common period."""
    if not (intervals := [occasion.interval for occasion in bound.outline.occasions.values()]):
        return None
    firsts = [occasion.first % 1 for occasion in bound.outline.occasions.values()]
    ratios = [operand(interval)[0] / operand(intervals[0])[0] for interval in intervals]
    periods, shares = np.unique([ratios, firsts], axis=1)
    return Occasions(periods, periods * shares, design.numbers(intervals[:1])[0])


def _in_series(design: Design, bound: BoundComposition, times: jax.Array) -> dict[str, jax.Array]:
    """The system lasts while every part does. The first part that has not lasted takes the blame for a failure."""

    def of_part(part: Design) -> jax.Array:
        return transient_measures(part, SURVIVAL, times).stack(SURVIVAL)

    def both(sofar: jax.Array, part: jax.Array) -> tuple[jax.Array, None]:
        return jnp.stack([sofar[0] * part[0], sofar[1] + sofar[0] * part[1], sofar[2] + part[2]]), None

    parts = jnp.concatenate([batch.each(design, of_part) for batch in bound.batches])
    (survival, failure, hazard), _ = scan(both, parts[0], parts[1:])
    likely = survival > 0.5  # only the smaller of the two has the digits of its derivatives
    found = jnp.where(likely, 1 - failure, survival), jnp.where(likely, failure, 1 - survival), hazard
    return dict(zip(SURVIVAL, found, strict=True))
