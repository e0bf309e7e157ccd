"""From what each part gives to the measures of the whole."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxrel.chain.independent.composition import OUTAGE
from jaxrel.evaluate.catalogue import DOWN
from jaxrel.evaluate.measures.composed.batches import BoundComposition
from jaxrel.evaluate.measures.composed.diagram import system_state
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.means import by_complements
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.linalg.operators import Product
from jaxrel.solve.loops import OuterEngine


def products(bound: BoundComposition, names: Sequence[str]) -> list[str]:
    """The system's own gauges and rates that these need: each is a sum of products over the parts."""
    composition = bound.composition
    earns = "profit_rate" in names and any(not isinstance(x, int | float) or x for x in composition.earnings)
    own = ["availability", DOWN, f"{OUTAGE}_rate", *composition.while_down]
    return [name for name in own if name in names or (earns and name in own[:2])]


def multiplied(
    engine: OuterEngine, bound: BoundComposition, names: Sequence[str], found: Sequence[jax.Array]
) -> jax.Array:
    """By name and time, from each batch's values by member, measure and time, with patterns and changes first."""
    diagram, order = bound.composition.diagram, np.argsort(np.hstack([b.members for b in bound.batches]))
    xp, patterns = engine.xp, diagram.children.shape[2]

    def padded(values: jax.Array, width: int) -> jax.Array:
        return xp.pad(values, ((0, 0), (0, width - values.shape[1]), (0, 0)))

    chances, rates = [], []
    for batch, values in zip(bound.batches, found, strict=True):
        own, moves, _ = xp.split(values, np.cumsum([len(batch.patterns), len(batch.changes)]), axis=1)
        chances.append(padded(own, patterns))
        rates.append(padded(moves, diagram.contrasts.shape[2] - 2 * patterns))
    state = system_state(engine, diagram, xp.concatenate(chances)[order], xp.concatenate(rates)[order])
    rows = {"availability": state.up, DOWN: state.down, f"{OUTAGE}_rate": state.outages}
    results = [rows[name][None] for name in names if name in rows]
    if others := [bound.composition.while_down[name] for name in names if name not in rows]:
        chosen = np.array([np.isin(np.arange(patterns), places) for _, places in others])
        results.append((state.down_with[np.array([part for part, _ in others])] * chosen[..., None]).sum(axis=1))
    return xp.concatenate(results)


def added(engine: OuterEngine, bound: BoundComposition, names: Sequence[str], found: Sequence[jax.Array]) -> jax.Array:
    """Likewise the sums over the parts, from values that end with each batch's `needed(names)`."""
    total = engine.xp.zeros((len(names), found[0].shape[2]))
    for batch, values in zip(bound.batches, found, strict=True):
        rows, members, places = batch.shares(names).T
        if len(rows):
            total = engine.add_at(total, rows, values[members, places + values.shape[1] - len(batch.needed(names))])
    return total


def earned(design: Design, bound: BoundComposition, up: jax.Array | None, down: jax.Array | None) -> jax.Array | float:
    """The system's own money, from its shares of time or its times up and down."""
    if up is None or down is None:
        return 0.0
    earnings = design.numbers(bound.composition.earnings)
    return earnings[0] * up + earnings[1] * down


def fastest_rate(design: Design, bound: BoundComposition) -> jax.Array:
    """The largest rate at which any part leaves a state."""

    def of_part(part: Design) -> jax.Array:
        solver = part.bound.solver()
        return part.engine.product(solver.subchain.leaving, Product.RIGHT, part.xp.ones(1), part.weights(solver)).max()

    return design.xp.concatenate([batch.each(design, of_part) for batch in bound.batches]).max()


def read_period(part: Design, readout: Readout, sums: jax.Array) -> jax.Array:
    """By measure and time, from the features of a `Period`."""
    sums = by_complements(sums, len(readout.nodes), readout.sets, 1.0)
    return readout.combine(part.xp, sums, part.values(readout.nodes)[:, None])
