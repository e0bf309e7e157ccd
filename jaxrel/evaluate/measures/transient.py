"""Gauges, event counts, money and survival at given times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain.builder import REWARD
from jaxrel.chain.discount import DISCOUNTED
from jaxrel.chain.matrices import start_vector
from jaxrel.chain.outline import Passage
from jaxrel.evaluate.catalogue import PRESENT_VALUE
from jaxrel.evaluate.measures.counts import count_moments
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.means import by_complements, snapped
from jaxrel.evaluate.measures.solver_cache import ENDING, TIME
from jaxrel.evaluate.rows import Rows
from jaxrel.linalg.solver import Solver
from jaxrel.solve.transient.evolution import Evolution
from jaxrel.solve.transient.marching import EXTINCT


class _Survival(NamedTuple):
    """At each time, the chances that a run lasts beyond it and that it does not, and the rate at which it then ends."""

    survival: jax.Array
    failure: jax.Array
    hazard: jax.Array


def transient_measures(design: Design, names: Sequence[str], times: jax.Array) -> Rows:
    if not names:
        return Rows()
    catalogue, order = design.bound.catalogue, jnp.argsort(times)
    ascending, survivals = times[order], catalogue.survivals
    # Each measure of a run: the survival that it belongs to, and which part of that it is.
    parts = {name: (name, "survival") for name in survivals}
    parts |= {name: (survival, "failure") for name, survival in catalogue.failures.items()}
    parts |= {"hazard": ("reliability", "hazard")} if "reliability" in survivals else {}
    parts = {name: parts[name] for name in names if name in parts}
    moments = {name: catalogue.moments[name] for name in names if name in catalogue.moments}
    found = Rows(count_moments(design, moments, ascending))
    runs = {
        survival: _survival(design, catalogue.passages[survivals[survival]], ascending)
        for survival in dict.fromkeys(survival for survival, _ in parts.values())
    }
    found.update({name: getattr(runs[survival], part) for name, (survival, part) in parts.items()})
    if any(map(catalogue.is_present_value, names)):
        money = discounted_money_until(design, design.discount(), ascending)
        found[PRESENT_VALUE] = money - design.numbers([design.bound.chain.initial_cost])
    found.update(accumulated(design, [name for name in names if name not in found], ascending))
    return Rows({tuple(names): found.stack(names)[:, jnp.argsort(order)]})


def accumulated(design: Design, names: Sequence[str], times: jax.Array, stretch: jax.Array | None = None) -> Rows:
    """Gauges, rates, their totals and profit. In continuous time, the times may be multiplied by a `stretch`."""
    if not names:
        return Rows()
    chain, catalogue, solver = design.bound.chain, design.bound.catalogue, design.bound.solver()
    money = {"profit", "profit_average"}.intersection(names)
    sources = [catalogue.totals.get(name) or catalogue.counts.get(name, name) for name in names if name not in money]
    means = list(dict.fromkeys([TIME, *sources] + ["profit_rate", *[REWARD] * chain.discrete] * bool(money)))
    values, totals = _evolved(design, solver, means, times, stretch)
    found, total = Rows({tuple(means): values}), Rows({tuple(means): totals})
    # In discrete time a gauge's total includes step t itself, and a count does not include the step from it.
    if gauges := {name: catalogue.totals[name] for name in names if name in catalogue.totals}:
        summed = list(gauges.values())
        found[list(gauges)] = total.stack(summed) + chain.discrete * found.stack(summed)
    if rates := {name: catalogue.counts[name] for name in names if name in catalogue.counts}:
        found[list(rates)] = total.stack(list(rates.values()))
    if money:
        last_reward = found[REWARD] if chain.discrete else 0.0
        found["profit"] = total["profit_rate"] + last_reward - design.numbers([chain.initial_cost])
        found["profit_average"] = found["profit"] / (times + 1)
    return found


def discounted_money_until(design: Design, discount: jax.Array, times: jax.Array) -> jax.Array:
    """Up to the ascending times, without the purchases."""
    solver = design.bound.solver(DISCOUNTED)
    if not design.bound.chain.discrete:
        return _evolved(design, solver, [TIME, "profit_rate"], times)[1][1]
    # With its weights so shrunk, the run's step is the chain's own over 1 + discount, and its totals shrink alike.
    values, totals = _evolved(design, solver, [TIME, "profit_rate", REWARD], times, 1 / (1 + discount))
    return totals[1] + discount * totals[2] + values[2]


def _evolved(
    design: Design,
    solver: Solver,
    names: Sequence[str],
    times: jax.Array,
    stretch: jax.Array | None = None,
    start: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Each measure at the times, and its total up to them. The first must be `TIME`."""
    readout, closed = design.bound.readout(solver, names), solver.subchain.closed
    # Money is a sum of terms of either sign, and a closed chain's mass is 1, so neither can be rare.
    plenty = [place for place, name in enumerate(names) if name in ("profit_rate", REWARD) or (closed and name == TIME)]
    relative = readout.nonnegative & ~np.isin(readout.measure, plenty)
    sets = readout.sets if closed else readout.sets[:0]
    starter = solver.subchain.start if start is None else design.bound.states(solver).operator
    task = Evolution(
        solver,
        starter,
        readout.operator,
        len(times),
        relative=tuple(np.flatnonzero(relative)),
        complemented=tuple(sets),
    )
    found, count = design.evolve(task, readout, times, stretch, start), len(readout.nodes)
    if closed:
        # Probability is conserved. Dividing by it removes the rounding that a derivative gathers over a far horizon.
        whole = jnp.stack([jnp.ones(len(times)), times if stretch is None else times * stretch])
        found *= jnp.where(whole > 0, whole / jnp.where(whole > 0, found[0], 1.0), 1.0)
        found = by_complements(found, count, sets, whole)
    found = snapped(found, (found < 0) & readout.nonnegative[:, None, None], 0.0)
    measures = readout.combine(jnp, found, design.values(readout.nodes)[:, None, None])
    return measures[:, 0], measures[:, 1]


def _survival(design: Design, passage: Passage, times: jax.Array) -> _Survival:
    solver = design.bound.solver(passage)
    start, over_at_once, defined = _beginning(design, passage)
    (survival, ending), (_, ended) = _evolved(design, solver, (TIME, ENDING), times, start=start)
    alive = survival >= EXTINCT
    # Scaling first keeps the square of a small survival out of the derivative.
    scale = jax.lax.stop_gradient(jnp.where(alive, survival, 1.0))
    hazard = jnp.where(alive, (ending / scale) / jnp.where(alive, survival / scale, 1.0), jnp.nan)
    # Only the smaller of the two has its digits, and those of its derivatives.
    failure, likely = over_at_once + ended, survival > 0.5
    survival, failure = jnp.where(likely, 1 - failure, survival), jnp.where(likely, failure, 1 - survival)
    return _Survival(jnp.where(defined, survival, jnp.nan), jnp.where(defined, failure, jnp.nan), hazard)


def _beginning(design: Design, passage: Passage) -> tuple[jax.Array | None, Any, Any]:
    """Where a run begins, if not at the chain's start; the chance that it is over at once; and if it ever begins."""
    if passage.after:
        shares, defined = design.arrivals(passage)
        return shares[:-1], shares[-1], defined
    bound = design.bound
    start = bound.once(start_vector, lambda: start_vector(bound.chain))
    down = start.take(~bound.solver(passage).subchain.living[start.rows])
    return None, (down.coefficients * design.values(down.nodes)).sum() if len(down) else 0.0, True
