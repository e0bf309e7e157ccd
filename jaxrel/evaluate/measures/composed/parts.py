"""From what each part gives to the measures of the whole."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxrel.evaluate.measures.composed.batches import BoundComposition
from jaxrel.evaluate.measures.composed.diagram import system_measures
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.means import by_complements
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.rows import Rows
from jaxrel.linalg.operators import Product
from jaxrel.solve.loops import OuterEngine


def products(bound: BoundComposition, names: Sequence[str]) -> list[str]:
    """The system's own gauges and rates that these need: each is a sum of products over the parts."""
    earning = bound.composition.earnings if "profit_rate" in names else ()
    return [name for name in dict.fromkeys([*names, *earning]) if name in bound.composition.system]


def multiplied(design: Design, bound: BoundComposition, names: Sequence[str], found: Sequence[jax.Array]) -> jax.Array:
    """By name and time, from each batch's values by member, measure and time, with its `readings` first."""
    batches = list(zip(bound.batches, found, strict=True))
    readings = [values[:, : len(batch.readings)].reshape(-1, values.shape[2]) for batch, values in batches]
    owners = np.concatenate([np.repeat(batch.members, len(batch.readings)) for batch, _ in batches])
    by_part = design.xp.concatenate(readings)[np.argsort(owners, kind="stable")]
    return system_measures(design, bound.composition.system, names, by_part)


def added(engine: OuterEngine, bound: BoundComposition, names: Sequence[str], found: Sequence[jax.Array]) -> jax.Array:
    """Likewise the sums over the parts, from values that end with each batch's `needed(names)`."""
    total = engine.xp.zeros((len(names), found[0].shape[2]))
    for batch, values in zip(bound.batches, found, strict=True):
        rows, members, places = batch.shares(names).T
        if len(rows):
            total = engine.add_at(total, rows, values[members, places + values.shape[1] - len(batch.needed(names))])
    return total


def earned(design: Design, bound: BoundComposition, found: Rows) -> jax.Array | float:
    """The system's own money, from its gauges or from their totals under the gauges' names."""
    earnings = bound.composition.earnings
    return sum((design.numbers([money])[0] * found[gauge] for gauge, money in earnings.items()), 0.0)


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
