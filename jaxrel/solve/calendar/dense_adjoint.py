"""The gradients of a dense period, in reverse mode. A name that ends in `_bar` is a cotangent.

Each step is the transpose of one in `dense`, and so the gradients are as accurate as in forward mode. The elimination
too is taken back step by step, since a solve for the states' values would cancel in their differences.

The steps are written out, where JAX could derive most of them, so that NumPy can run them with nothing to compile.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.core.blas import one_blas_thread
from jaxrel.solve.calendar.dense import DensePeriod, Elimination, eliminated
from jaxrel.solve.calendar.period import CalendarQuestion, Period
from jaxrel.solve.loops import EAGER, TRACED, OuterEngine
from jaxrel.solve.transient.squaring_adjoint import Advance, SquaringAdjoint

_FEW_DESIGNS = 8  # in a batch, that NumPy takes one by one however small they are
_MANY_STATES = 100  # from which Python's share of NumPy's time is small


class Gradients(NamedTuple):
    weights: Any
    length: Any
    start: Any
    times: Any


def linearised(period: Period, cotangent: jax.Array, times: jax.Array | None = None) -> jax.Array:
    """A scalar with the gradient of the cotangent times `evolve` from the start or, with no times, `long_run()[0]`."""
    fixed = jax.lax.stop_gradient((period.weights, period.length, times, cotangent))
    found, given = _pull_back(period.question, *fixed), Gradients(period.weights, period.length, period.start, times)
    return jax.tree.reduce(jax.numpy.add, jax.tree.map(jax.numpy.vdot, found, given))


def runs_on_host(backend: str) -> bool:
    return backend == "cpu" or (backend == "auto" and jax.default_backend() == "cpu")


def _pull_back(question: CalendarQuestion, weights: Any, length: Any, times: Any, cotangent: Any) -> Gradients:
    """On the host in NumPy, which spares seconds of compiling."""

    def run(engine: OuterEngine, weights: Any, length: Any, times: Any, cotangent: Any) -> Gradients:
        adjoint = DenseAdjoint(engine, question, weights, length)
        return adjoint.long_run_back(cotangent) if times is None else adjoint.evolve_back(times, cotangent)

    def in_numpy(*arguments: Any) -> Gradients:
        with one_blas_thread(), np.errstate(all="ignore"):  # an invalid design has NaN weights
            return run(EAGER, *jax.tree.map(np.asarray, arguments))

    def on_host(weights: Any, length: Any, times: Any, cotangent: Any) -> Gradients:
        start = np.zeros(question.solver.subchain.size)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, float), Gradients(weights, length, start, times))
        return jax.pure_callback(in_numpy, shapes, weights, length, times, cotangent, vmap_method="sequential")

    def for_designs(designs: int, function: Any, traced: Any) -> Any:
        """`function`, unless `vmap` makes it so many small designs that it pays to compile."""
        if designs > _FEW_DESIGNS and question.solver.subchain.size < _MANY_STATES:
            return traced
        chosen = jax.custom_batching.custom_vmap(function)

        @chosen.def_vmap
        def batch(size: int, batched: Any, *arguments: Any) -> tuple[Gradients, Any]:
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
            found = for_designs(designs * size, jax.vmap(function, axes), jax.vmap(traced, axes))(*arguments)
            return found, jax.tree.map(lambda _: True, found)

        return chosen

    traced = partial(run, TRACED)
    if not runs_on_host(question.backend) or jax.sharding.get_abstract_mesh().manual_axes:
        return traced(weights, length, times, cotangent)
    return for_designs(1, on_host, traced)(weights, length, times, cotangent)


class DenseAdjoint(DensePeriod):
    """A period that records its squarings."""

    def long_run_back(self, cotangent: Any) -> Gradients:
        xp, (step, summed, laws) = self.xp, self._whole_recorded
        elimination = eliminated(self.engine, step, xp.append(self.start, 0.0))
        passing, lasting = elimination.visits[:, :-2]
        if self.subchain.closed:
            law, cotangent = lasting / lasting.sum(), cotangent / self.length
            values = summed[:-1] @ cotangent
            visits_bar = xp.stack([0 * values, (values - law @ values) / lasting.sum()])
            length_bar = -(law @ values) / self.length
        else:
            law, length_bar = passing, 0.0
            cotangent = xp.where(xp.isinf(self._until_end(passing, lasting, summed)), 0.0, cotangent)
            visits_bar = xp.stack([summed[:-1] @ cotangent, 0 * law])
        step_bar, start_bar = _eliminated_back(self.engine, elimination, xp.pad(visits_bar, ((0, 0), (0, 2))))
        steps_bar, sums_bar = self._whole_back(laws, step_bar, xp.outer(xp.append(law, 0.0), cotangent))
        weights_bar, unit_bar = self._stages_back(steps_bar, sums_bar, None)
        return Gradients(weights_bar, length_bar + unit_bar / self.timetable.units, start_bar[:-1], None)

    def evolve_back(self, times: Any, cotangent: Any) -> Gradients:
        xp, adjoint, (step, summed, whole) = self.xp, self._adjoint, self._whole_recorded
        (periods, spans, offsets), (values_bar, totals_bar) = self.locate(times), cotangent
        powers = adjoint.powers(periods, step, summed, xp.tile(xp.append(self.start, 0.0), (len(times), 1)))
        (laws, _), within = self._through_recorded(powers.last[3], powers.last[4], spans)
        laws_bar = values_bar * self.flowing @ self.squaring.readout.T
        longest = jax.tree.map(lambda by_length: by_length[-1], self._records)
        advance = adjoint.advance_back(self.generator, longest, laws, offsets, (laws_bar, totals_bar * self.flowing))
        laws_bar, steps_bar, sums_bar = self._through_back(within, spans, advance.laws, totals_bar)
        step_bar, summed_bar, laws_bar = adjoint.powers_back(powers, laws_bar, totals_bar)
        more_steps, more_sums = self._whole_back(whole, step_bar, summed_bar)
        weights_bar, unit_bar = self._stages_back(steps_bar + more_steps, sums_bar + more_sums, advance)
        unit_bar -= advance.times @ (periods * self.timetable.units + xp.append(0, self.timetable.ends[:-1])[spans])
        return Gradients(weights_bar, unit_bar / self.timetable.units, laws_bar.sum(axis=0)[:-1], advance.times)

    @cached_property
    def _adjoint(self) -> SquaringAdjoint:
        return SquaringAdjoint(self.squaring)

    @cached_property
    def _halvings(self) -> Any:
        """Of the longest span, which serve for all."""
        return self.squaring.halvings(self.generator, self.lengths[-1] * self.unit)

    @cached_property
    def _records(self) -> Any:
        """An `Exponential` for each length of span."""
        exponential = partial(self._adjoint.exponential, self.generator, self._halvings)
        lengths = self.lengths * self.unit
        if self.engine.traces:
            return jax.vmap(exponential)(lengths)
        return np.fromiter(map(exponential, lengths), object)  # stacking would copy them

    def _exponentials(self) -> tuple[Any, Any]:
        return self.engine.map(lambda record: record.squarings.last, len(self.lengths), self._records)

    @property
    def _whole_recorded(self) -> tuple[Any, Any, Any]:
        """As `_whole`, and the laws as each span begins."""
        if len(self.kinds) == 1:
            return *self._whole, None
        whole, laws = self._through_recorded(self.identity, self.xp.zeros(self.squaring.readout.shape), self._all_spans)
        return *whole, laws

    def _whole_back(self, laws: Any, step_bar: Any, summed_bar: Any) -> tuple[Any, Any]:
        if len(self.kinds) == 1:
            return step_bar[None], summed_bar[None]
        return self._through_back(laws, self._all_spans, step_bar, summed_bar)[1:]

    def _through_recorded(self, laws: Any, totals: Any, spans: Any) -> tuple[tuple[Any, Any], Any]:
        if len(self.kinds) == 1:
            return (laws, totals), None
        span, rows = partial(self._span, self._stages[-1], spans), (np.arange(len(self.kinds)), self.kinds)
        return self.engine.scan(lambda state, row: (span(state, row), state[0]), (laws, totals), rows)

    def _through_back(self, recorded: Any, spans: Any, laws_bar: Any, totals_bar: Any) -> tuple[Any, Any, Any]:
        """The cotangents of the first laws, and of the steps and sums of each kind of span."""
        xp, engine, (steps, sums) = self.xp, self.engine, self._stages[-1]
        bars = laws_bar, xp.zeros_like(steps), xp.zeros_like(sums)
        if len(self.kinds) == 1:
            return bars

        def span(bars: tuple, row: tuple) -> tuple[tuple, None]:
            (laws_bar, steps_bar, sums_bar), (index, kind, laws) = bars, row
            going = (index < spans)[:, None]
            moved = xp.where(going, laws, 0.0).T
            steps_bar = engine.set_at(steps_bar, kind, steps_bar[kind] + moved @ laws_bar)
            sums_bar = engine.set_at(sums_bar, kind, sums_bar[kind] + moved @ totals_bar)
            laws_bar = xp.where(going, laws_bar @ steps[kind].T + totals_bar @ sums[kind].T, laws_bar)
            return (laws_bar, steps_bar, sums_bar), None

        return engine.scan(span, bars, (np.arange(len(self.kinds)), self.kinds, recorded), reverse=True)[0]

    def _stages_back(self, steps_bar: Any, sums_bar: Any, advance: Advance | None) -> tuple[Any, Any]:
        """The cotangents of the weights and of the unit of time."""
        xp, adjoint, question, readout = self.xp, self._adjoint, self.question, self.squaring.readout
        weights_bar, unit_bar = 0.0, 0.0
        for occasion, due in reversed(list(enumerate(self.due))):
            steps, counted = self._stages[occasion][0], xp.where(due, sums_bar, 0.0) * self.counted(occasion)
            jump_bar = xp.tensordot(xp.where(due, steps, 0.0), steps_bar, ((0, 1), (0, 1)))
            own = xp.where(question.weight_occasions == occasion, adjoint.dense(self.subchain.generator, jump_bar), 0.0)
            weights_bar += own * self.timetable.intervals[occasion] * self.unit
            unit_bar += (own @ self.chances(occasion) + (counted * (steps @ readout)).sum()) / self.unit
            steps_bar = xp.where(due, steps_bar @ self._jump(occasion).T, steps_bar) + counted @ readout.T
        bars = tuple(
            self.engine.add_at(xp.zeros((len(self.lengths), *bar.shape[1:])), self.length_of, bar)
            for bar in (steps_bar, sums_bar * self.flowing)
        )
        advance, longest = advance or Advance(None, None, 0.0, 0.0, (0.0, 0.0)), self.lengths == self.lengths[-1]
        first = tuple(longest[:, None, None] * bar for bar in advance.first)
        back = partial(adjoint.exponential_back, self.generator)
        generators_bar, units_bar = self.engine.map(back, len(self.lengths), self._records, bars, first)
        unit_bar += xp.ldexp((units_bar + longest * advance.unit) @ self.lengths, -self._halvings)
        between_bar = adjoint.dense(self.subchain.generator, advance.generator + generators_bar.sum(axis=0))
        return xp.where(question.weight_occasions < 0, between_bar, weights_bar), unit_bar


def _eliminated_back(engine: OuterEngine, elimination: Elimination, visits_bar: Any) -> tuple[Any, Any]:
    """The cotangents of the step, off its diagonal, and of the start."""
    xp, (factors, kept, visits) = engine.xp, elimination
    size, index = len(kept) - 1, np.arange(len(kept))
    others = ((index[:, None] < index) | kept[:, None]) & ~kept  # by column, the states left as its own is censored
    multipliers, onward = xp.where(others, factors, 0.0), xp.where(others.T, factors, 0.0)
    leaving = xp.where(kept, 1.0, onward[:, :-1].sum(axis=1))

    def substitute(turn: Any, bar: Any) -> Any:
        pivot = size - 1 - turn
        return bar + xp.outer(bar[:, pivot], multipliers[:, pivot])

    def restore(pivot: Any, bar: Any) -> Any:
        left, column = others[:, pivot], multipliers[:, pivot]
        column_bar = xp.where(left, bar[:, pivot] + bar @ onward[pivot], 0.0) / leaving[pivot]
        row_bar = column @ bar - (index < size) * (column @ column_bar)
        bar = engine.set_at(bar, np.s_[:, pivot], xp.where(left, column_bar, bar[:, pivot]))
        return engine.set_at(bar, pivot, xp.where(left, row_bar, bar[pivot]))

    visits_bar, anchors = engine.counted(size, substitute, visits_bar), kept & (index < size)
    arriving_bar = xp.where(anchors, visits_bar[1] / xp.where(anchors, factors[:, -1], 1.0), 0.0)
    bar = xp.where(others, visits.T @ visits_bar, 0.0)
    bar += xp.outer(index == size, arriving_bar) - xp.outer(arriving_bar * visits[1], index == size)
    bar = engine.counted(size, restore, bar)
    return bar[:-1, :-1], bar[-1, :-1]
