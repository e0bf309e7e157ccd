"""The calendar of a small chain, with the matrix M of one period formed in full (`period` has the notation).

Each span's exponential comes from scaling and squaring. The long run solves x M = x by GTH elimination, and a far time
takes powers of M by squaring. Nothing is subtracted, so rare events keep their digits.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from jaxrel.chain.calendar import Fold
from jaxrel.core.symbolic.algebra import NEVER, PHASE_LEAK
from jaxrel.solve.calendar.period import CalendarQuestion, Period
from jaxrel.solve.loops import OuterEngine
from jaxrel.solve.transient.squaring import Squaring


class DensePeriod(Period):
    """Distributions have one more state than the subchain, for a run that has ended."""

    def __init__(self, engine: OuterEngine, question: CalendarQuestion, weights: Any, length: Any) -> None:
        super().__init__(engine, question, weights, length)
        self.squaring = squaring = Squaring(engine, self.subchain, (), question.readout, 1, 1)
        self.generator = squaring.dense(self.subchain.generator, self.between)
        self.identity = self.xp.eye(squaring.size)
        self._all_spans = np.full(squaring.size, len(self.timetable.ends))
        # Spans are of one kind if they have the same length and end with the same occasions.
        self.lengths, length_of = np.unique(np.diff(self.timetable.ends, prepend=0), return_inverse=True)
        table, kinds = np.unique(np.column_stack([length_of, self.timetable.due]), axis=0, return_inverse=True)
        self.kinds, self.length_of, self.due = kinds.ravel(), table[:, 0], table[:, 1:].T[:, :, None, None] > 0

    def long_run(self) -> tuple[Any, Any]:
        xp, frozen, (step, summed) = self.xp, self.engine.frozen, self._whole
        passing, lasting = eliminated(self.engine, step, xp.append(self.start, 0.0)).visits[:, :-2]
        if self.subchain.closed:
            law = lasting / lasting.sum()
            means = law @ summed[:-1] / self.length
            return means - frozen(xp.where(abs(means) < 1 / NEVER, means, 0.0)), law
        return self._until_end(passing, lasting, summed), passing

    def evolve(self, start: Any, times: Any, skipped: Any = 0) -> Any:
        xp, (periods, spans, offsets) = self.xp, self.locate(times)
        laws, totals = xp.tile(xp.append(start, 0.0), (len(times), 1)), xp.zeros((len(times), len(self.flowing)))
        laws, totals = self._through(*self.squaring.powers(periods + skipped, *self._whole, laws, totals), spans)
        laws, rest = self.squaring.advance(self.generator, laws, offsets)
        return xp.stack([laws @ self.squaring.readout * self.flowing, totals + rest * self.flowing])

    def folded_laws(self, law: Any, fold: Fold) -> Any:
        """The mean distribution at the beginning of each span of the fold."""
        xp, ticks = self.xp, (fold.length * np.arange(fold.layers)[:, None] + fold.begins).ravel()
        begins = np.append(0, self.timetable.ends[:-1]) * (fold.length * fold.layers // self.timetable.units)
        spans = begins.searchsorted(ticks, "right") - 1
        rows = len(begins)
        laws = xp.tile(xp.append(law, 0.0), (rows, 1))
        laws = self._through(laws, xp.zeros((rows, len(self.flowing))), np.arange(rows))[0][spans]
        if (offsets := 1.0 * ticks - begins[spans]).any():
            laws, _ = self.squaring.advance(self.generator, laws, xp.asarray(offsets))
        return laws.reshape(fold.layers, len(fold.begins), -1).mean(axis=0)

    def read_folded(self, laws: Any, fold: Fold, times: Any) -> Any:
        _, spans, offsets = self._locate(times, 1.0, fold.length, fold.begins)
        return self.squaring.advance(self.generator, laws[spans], offsets)[0] @ self.squaring.readout * self.flowing

    def _until_end(self, passing: Any, lasting: Any, summed: Any) -> Any:
        """The totals of a run, which are infinite if it may earn for ever."""
        xp, totals = self.xp, passing @ summed[:-1]
        bound = self.engine.frozen(totals + lasting @ summed[:-1] / PHASE_LEAK)
        return xp.where(abs(bound) > NEVER * self.length, xp.sign(bound) * np.inf, totals)

    @cached_property
    def _whole(self) -> tuple[Any, Any]:
        """From each state, the distribution after one period and the totals over it."""
        steps, sums = self._stages[-1]
        if len(self.kinds) == 1:
            return steps[0], sums[0]
        return self._through(self.identity, self.xp.zeros(self.squaring.readout.shape), self._all_spans)

    def _through(self, laws: Any, totals: Any, spans: Any) -> tuple[Any, Any]:
        """Carry each row from the beginning of a period through its own number of spans."""
        if len(self.kinds) == 1:
            return laws, totals
        span, rows = partial(self._span, self._stages[-1], spans), (np.arange(len(self.kinds)), self.kinds)
        return self.engine.scan(lambda state, row: (span(state, row), None), (laws, totals), rows)[0]

    def _span(self, stage: tuple, spans: Any, state: tuple, row: tuple) -> tuple[Any, Any]:
        xp, (laws, totals), (index, kind), (steps, sums) = self.xp, state, row, stage
        going = (index < spans)[:, None]
        return xp.where(going, laws @ steps[kind], laws), totals + xp.where(going, laws @ sums[kind], 0.0)

    @cached_property
    def _stages(self) -> list[tuple[Any, Any]]:
        """For each kind of span, as `_whole` has for the period: before the jumps of each occasion, and after all."""
        xp, (steps, sums) = self.xp, self._exponentials()
        stages = [(steps[self.length_of], sums[self.length_of] * self.flowing)]
        for occasion, due in enumerate(self.due):
            steps, sums = stages[-1]
            sums = sums + xp.where(due, steps @ self.squaring.readout * self.counted(occasion), 0.0)
            stages.append((xp.where(due, steps @ self._jump(occasion), steps), sums))
        return stages

    def _exponentials(self) -> tuple[Any, Any]:
        exponential = partial(self.squaring.exponential, self.generator)
        return self.engine.map(exponential, len(self.lengths), self.lengths * self.unit)

    def _jump(self, occasion: int) -> Any:
        moves = self.squaring.dense(self.subchain.generator, self.chances(occasion))
        return self.xp.where(self.identity > 0, self.staying(-moves), moves)


class Elimination(NamedTuple):
    """The last row of the factors is a source. The last column has the mean number of periods of a censored step."""

    factors: Any  # for each state that is censored, its multipliers in its column and its onward chances in its row
    kept: Any  # the anchors, and the source
    visits: Any  # how many periods begin in each state before a closed class is reached; and the long-run shares


def eliminated(engine: OuterEngine, step: Any, start: Any) -> Elimination:
    """Where the periods begin, for a chain that takes this step in each.

    GTH elimination censors the states from the last to the first. One that leads to none of the others is the anchor
    of a closed class, and is kept. Dividing by a tiny stand-in for its pivot would give the right distribution, but
    would magnify the rounding in that pivot's derivative beyond any true one.
    """
    xp, size, index = engine.xp, len(step), np.arange(len(step) + 1)
    matrix = xp.column_stack([xp.vstack([step, start]), xp.ones(size + 1)])

    def divided(numerator: Any, denominator: Any) -> Any:
        """Scaled first, so that no derivative holds a power of a tiny or huge denominator."""
        scale = engine.frozen(1 / denominator)
        return (numerator * scale) / (denominator * scale)

    def eliminate(turn: Any, state: tuple) -> tuple:
        (matrix, kept), pivot = state, size - 1 - turn
        others, row, column = kept & (index != pivot), matrix[pivot], matrix[:, pivot]
        onward = xp.where(others, row, 0.0)
        leaving = onward[:-1].sum()
        anchor = leaving <= PHASE_LEAK * row[-1]
        multipliers = divided(xp.where(others & ~anchor, column, 0.0), xp.where(anchor, 1.0, leaving))
        matrix = _plus_outer(engine, matrix, multipliers, onward)
        return engine.set_at(matrix, np.s_[:, pivot], xp.where(others & ~anchor, multipliers, column)), others | (
            kept & anchor
        )

    def substitute(pivot: Any, visits: Any) -> Any:
        return xp.where((index == pivot) & ~kept, (visits @ factors[:, pivot])[:, None], visits)

    factors, kept = engine.counted(size, eliminate, (matrix, xp.ones(size + 1, bool)))
    shares = divided(xp.where(kept & (index < size), factors[-1], 0.0), factors[:, -1])
    return Elimination(factors, kept, engine.counted(size, substitute, xp.stack([1.0 * (index == size), shares])))


def _plus_outer(engine: OuterEngine, matrix: Any, column: Any, row: Any) -> Any:
    """The matrix must not be used again. NumPy alone would take five times as long."""
    if engine.traces:
        return matrix + engine.xp.outer(column, row)
    return dger(1.0, row, column, a=matrix.T, overwrite_a=True).T
