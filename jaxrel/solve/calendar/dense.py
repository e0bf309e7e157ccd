"""The calendar of a small chain, with the matrix M of one period formed in full (`period` has the notation).

Each span's exponential comes from scaling and squaring. The long run solves x M = x by GTH elimination, and a far time
takes powers of M by squaring. Nothing is subtracted, so rare events keep their digits.
"""

from functools import cached_property
from typing import Any

import numpy as np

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

    def long_run(self) -> tuple[Any, Any]:
        xp, frozen, (step, summed) = self.xp, self.engine.frozen, self._whole
        passing, lasting = _visits(self.engine, step, xp.append(self.start, 0.0))[:, :-1]
        if self.subchain.closed:
            law = lasting / lasting.sum()
            means = law @ summed[:-1] / self.length
            return means - frozen(xp.where(abs(means) < 1 / NEVER, means, 0.0)), law
        totals = passing @ summed[:-1]
        bound = frozen(totals + lasting @ summed[:-1] / PHASE_LEAK)
        return xp.where(abs(bound) > NEVER * self.length, xp.sign(bound) * np.inf, totals), passing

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

    @cached_property
    def _whole(self) -> tuple[Any, Any]:
        """From each state, the distribution after one period and the totals over it."""
        kinds, steps, sums = self._spans
        if len(kinds) == 1:
            return steps[0], sums[0]
        spans = np.full(len(self.identity), len(kinds))
        return self._through(self.identity, self.xp.zeros(self.squaring.readout.shape), spans)

    def _through(self, laws: Any, totals: Any, spans: Any) -> tuple[Any, Any]:
        """Carry each row from the beginning of a period through its own number of spans."""
        if len(self.timetable.ends) == 1:
            return laws, totals
        xp, (kinds, steps, sums) = self.xp, self._spans

        def span(state: tuple, which: tuple) -> tuple[tuple, None]:
            (laws, totals), (index, kind) = state, which
            going = (index < spans)[:, None]
            return (xp.where(going, laws @ steps[kind], laws), totals + xp.where(going, laws @ sums[kind], 0.0)), None

        return self.engine.scan(span, (laws, totals), (np.arange(len(kinds)), kinds))[0]

    @cached_property
    def _spans(self) -> tuple[np.ndarray, Any, Any]:
        """The kind of each span; and for each kind, as `_whole` has for the period."""
        xp, squaring = self.xp, self.squaring
        lengths, length_of = np.unique(np.diff(self.timetable.ends, prepend=0), return_inverse=True)
        table, kinds = np.unique(np.column_stack([length_of, self.timetable.due]), axis=0, return_inverse=True)
        steps, sums = self.engine.map(
            lambda length: squaring.exponential(self.generator, length), len(lengths), lengths * self.unit
        )
        steps, sums = steps[table[:, 0]], sums[table[:, 0]] * self.flowing
        for occasion, due in enumerate(table[:, 1:].T[:, :, None, None] > 0):
            moves = squaring.dense(self.subchain.generator, self.chances(occasion))
            jump = xp.where(self.identity > 0, self.staying(-moves), moves)
            sums = sums + xp.where(due, steps @ squaring.readout * self.counted(occasion), 0.0)
            steps = xp.where(due, steps @ jump, steps)
        return kinds.ravel(), steps, sums


def _visits(engine: OuterEngine, step: Any, start: Any) -> Any:
    """How many periods begin in each state before a closed class is reached; and the share that do in the long run.

    GTH elimination censors the states from the last to the first. One that leads to none of the others is the anchor
    of a closed class, and is kept. Dividing by a tiny stand-in for its pivot would give the right distribution, but
    would magnify the rounding in that pivot's derivative beyond any true one.
    """
    xp, size, index = engine.xp, len(step), np.arange(len(step) + 1)
    # The last row is a source. The last column has the mean number of periods that each censored step takes.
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
        matrix = matrix + xp.outer(multipliers, onward)
        return engine.set_at(matrix, np.s_[:, pivot], xp.where(anchor, column, multipliers)), others | (kept & anchor)

    def substitute(pivot: Any, visits: Any) -> Any:
        return xp.where((index == pivot) & ~kept, (visits @ factors[:, pivot])[:, None], visits)

    factors, kept = engine.counted(size, eliminate, (matrix, xp.ones(size + 1, bool)))
    shares = divided(xp.where(kept & (index < size), factors[-1], 0.0), factors[:, -1])
    return engine.counted(size, substitute, xp.stack([1.0 * (index == size), shares]))[:, :-1]
