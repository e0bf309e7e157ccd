"""Long-run means of a composed system. With several calendars they are averages over time of products."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrel.chain.calendar import Fold, folds
from jaxrel.evaluate.measures.calendar import period_of
from jaxrel.evaluate.measures.composed.batches import BoundComposition
from jaxrel.evaluate.measures.composed.parts import added, earned, fastest_rate, multiplied, products, read_period
from jaxrel.evaluate.measures.composed.quadrature import Occasions, integrate
from jaxrel.evaluate.measures.composed.reverse import Integrals, Linearised, by_own_jacobian, in_both_modes
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.rows import Rows
from jaxrel.solve.calendar.period import Period


def composed_means(design: Design, names: Sequence[str]) -> Rows:
    """Gauges, event rates and `profit_rate`."""
    if not names:
        return Rows()
    bound: BoundComposition = design.bound
    system = products(bound, names)
    own = [name for name in names if name not in system]
    rows = [[*(b.readings if system else ()), *b.needed(own)] for b in bound.batches]
    # The average of a product is the product of the averages unless two of its factors vary.
    varying = sum(len(batch.members) for batch in bound.batches if batch.bound.timetable)
    if system and varying > 1:
        averages = partial(_over_folds, bound, system, own, rows)
        values = in_both_modes(design, averages, np.zeros(0), of_costs="profit_rate" in own)
    else:
        means = [b.each(design, partial(_means, asked)) for b, asked in zip(bound.batches, rows, strict=True)]
        of_system = [multiplied(design, bound, system, means)] if system else []
        values = design.xp.concatenate([*of_system, added(design.engine, bound, own, means)])
    found = Rows({(*system, *own): values[:, 0]})
    if "profit_rate" in found:
        found["profit_rate"] += earned(design, bound, found)
    return found


def _means(names: list[str], part: Design) -> jax.Array:
    if not names:
        return part.xp.zeros((0, 1))
    solver = part.bound.solver()
    return part.means(solver, part.bound.readout(solver, names), [np.arange(len(names))])[0][:, None]


def _over_folds(
    bound: BoundComposition,
    system: list[str],
    own: list[str],
    rows: list[list[str]],
    design: Design,
    _: jax.Array,
    cotangent: jax.Array | None,
) -> Integrals:
    """Time is counted in the ticks of the folds here, so that the nodes of the quadrature do not move with it."""
    engine, batches, reverse = design.engine, bound.batches, cotangent is not None
    timetables = {at: batch.bound.timetable for at, batch in enumerate(batches) if batch.bound.timetable}
    found, ticks = folds(list(timetables.values()), [len(batches[at].members) for at in timetables])
    fold_of, means, laws = dict(zip(timetables, found, strict=True)), [], {}
    for at, (batch, names) in enumerate(zip(batches, rows, strict=True)):
        if at in fold_of:
            mean, laws[at] = batch.each(design, partial(_periodic, names, fold_of[at], reverse))
        else:
            mean = batch.each(design, partial(_means, names))
        means.append(mean)

    def integrand(times: jax.Array) -> jax.Array:
        values = [
            batch.each(design, partial(_within, rows[at], fold_of[at], times), laws[at])
            if at in fold_of
            else design.xp.broadcast_to(means[at], (*means[at].shape[:2], len(times)))
            for at, batch in enumerate(batches)
        ]
        return multiplied(design, bound, system, values)

    first = next(iter(fold_of))
    tick = batches[first].each(design, partial(_tick, fold_of[first]))[0]
    steps = np.unique([(fold.length, begin) for fold in found for begin in fold.begins], axis=0).astype(float)
    occasions, end = Occasions(steps[:, 0], steps[:, 1], 1.0), design.xp.full(1, float(ticks))
    integral = partial(integrate, engine, integrand, len(system), end, fastest_rate(design, bound) * tick, occasions)
    sums, count = added(engine, bound, own, means), len(system)
    totals, pulled = integral(None if cotangent is None else cotangent[:count])
    if cotangent is not None:
        pulled = pulled / ticks + (cotangent[count:] * sums).sum()
    return Integrals(design.xp.concatenate([totals / ticks, sums]), pulled)


def _tick(fold: Fold, part: Design) -> jax.Array:
    assert part.bound.timetable
    return part.numbers([part.bound.timetable.period])[0] / (fold.length * fold.layers)


def _in_ticks(names: list[str], fold: Fold, part: Design) -> tuple[Readout, Period]:
    solver, length = part.bound.solver(), part.xp.array(1.0 * fold.length * fold.layers)
    readout, weights = part.bound.readout(solver, names), part.weights(solver)
    # This scales the start too, which does no harm, as a long run is normalised.
    return readout, period_of(
        part.engine, part.bound, part.backend, solver, readout, weights * _tick(fold, part), length
    )


def _periodic(names: list[str], fold: Fold, reverse: bool, part: Design) -> tuple[jax.Array, Any]:
    """The means, and the laws from which the fold is read. For reverse mode, those come with their Jacobian."""

    def settled(part: Design) -> tuple[jax.Array, Any]:
        period = _in_ticks(names, fold, part)[1]
        sums, law = period.long_run()
        return sums[:, None], period.folded_laws(law, fold)

    if reverse:
        of_sums, laws = map(Linearised, *Linearised.of(settled, part))
        sums = of_sums.at(part)
    else:
        sums, laws = settled(part)
    return read_period(part, part.bound.readout(part.bound.solver(), names), sums), laws


def _within(names: list[str], fold: Fold, times: jax.Array, part: Design, laws: Any) -> jax.Array:
    if isinstance(laws, Linearised):
        return by_own_jacobian(lambda part: _within(names, fold, times, part, laws.at(part)), part)
    readout, period = _in_ticks(names, fold, part)
    return read_period(part, readout, period.read_folded(laws, fold, times).T)
