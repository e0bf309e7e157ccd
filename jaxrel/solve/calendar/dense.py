"""A small chain's period as one matrix, from squaring. Nothing is subtracted, so rare events keep their digits."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.solve.calendar.period import CalendarQuestion, Period, staying
from jaxrel.solve.loops import OuterEngine, counted, scan
from jaxrel.solve.transient.squaring import Squaring
from jaxrel.symbolic.algebra import LEAK, NEVER


class DensePeriod(Period):
    """Laws have one more state than the subchain, for a run that has ended."""

    def __init__(self, question: CalendarQuestion, weights: jax.Array, length: jax.Array) -> None:
        super().__init__(question, weights, length)
        self.squaring = squaring = Squaring(OuterEngine(), self.subchain, (), question.readout, 1, 1)
        self.generator, self.identity = squaring.dense(self.subchain.generator, self.between), jnp.eye(squaring.size)

    def long_run(self) -> tuple[jax.Array, jax.Array]:
        step, summed = self._whole
        passing, lasting = _visits(step, jnp.append(self.start, 0.0))[:, :-1]
        if self.subchain.closed:
            law = lasting / lasting.sum()
            means = law @ summed[:-1] / self.length
            return means - lax.stop_gradient(jnp.where(abs(means) < 1 / NEVER, means, 0.0)), law
        totals, for_ever = passing @ summed[:-1], lax.stop_gradient(lasting @ summed[:-1])
        bound = totals + for_ever / LEAK
        return jnp.where(abs(bound) > NEVER * self.length, jnp.sign(bound) * jnp.inf, totals), passing

    def evolve(self, start: jax.Array, times: jax.Array) -> jax.Array:
        periods, spans, offsets = self.locate(times)
        laws = jnp.tile(jnp.append(start, 0.0), (len(times), 1))
        laws, totals = self.squaring.powers(periods, *self._whole, laws, jnp.zeros((len(times), len(self.flowing))))
        laws, totals = self._through(laws, totals, spans)
        laws, rest = self.squaring.advance(self.generator, laws, offsets)
        return jnp.stack([laws @ self.squaring.readout * self.flowing, totals + rest * self.flowing])

    @cached_property
    def _whole(self) -> tuple[jax.Array, jax.Array]:
        """From each state, the law after one period and the totals over it."""
        spans = np.full(len(self.identity), len(self.timetable.ends))
        return self._through(self.identity, jnp.zeros(self.squaring.readout.shape), spans)

    def _through(
        self, laws: jax.Array, totals: jax.Array, spans: jax.Array | np.ndarray
    ) -> tuple[jax.Array, jax.Array]:
        """Carry each row from the beginning of a period through its own number of spans."""
        kinds, steps, sums = self._spans

        def span(state: tuple, which: tuple) -> tuple[tuple, None]:
            (laws, totals), (index, kind) = state, which
            going = (index < spans)[:, None]
            return (jnp.where(going, laws @ steps[kind], laws), totals + jnp.where(going, laws @ sums[kind], 0.0)), None

        return scan(span, (laws, totals), (np.arange(len(kinds)), kinds))[0]

    @cached_property
    def _spans(self) -> tuple[np.ndarray, jax.Array, jax.Array]:
        """The kind of each span; and for each kind, as `_whole` has for the period."""
        lengths, length_of = np.unique(np.diff(self.timetable.ends, prepend=0), return_inverse=True)
        table, kinds = np.unique(np.column_stack([length_of, self.timetable.due]), axis=0, return_inverse=True)

        def flow(length: jax.Array) -> tuple[jax.Array, jax.Array]:
            return self.squaring.advance(self.generator, self.identity, jnp.full(len(self.identity), length))

        steps, sums = jax.vmap(flow)(lengths * self.unit)
        steps, sums = steps[table[:, 0]], sums[table[:, 0]] * self.flowing
        for occasion, due in enumerate(table[:, 1:].T[:, :, None, None] > 0):
            moves = self.squaring.dense(self.subchain.generator, self.chances(occasion))
            jump = jnp.where(self.identity > 0, staying(-moves), moves)
            sums += jnp.where(due, steps @ self.squaring.readout * self.counted(occasion), 0.0)
            steps = jnp.where(due, steps @ jump, steps)
        return kinds.ravel(), steps, sums


def _visits(step: jax.Array, start: jax.Array) -> jax.Array:
    """How many periods begin in each state before a closed class is reached; and the share that do in the long run.

    GTH elimination censors the states from the last to the first. One that leads to none of the others is the anchor
    of a closed class, and is kept. Dividing by a tiny stand-in for its pivot would give the right law, but would
    magnify the rounding in that pivot's derivative beyond any true one.
    """
    size, index = len(step), jnp.arange(len(step) + 1)
    # The last row is a source. The last column has the mean number of periods that each censored step takes.
    matrix = jnp.column_stack([jnp.vstack([step, start]), jnp.ones(size + 1)])

    def eliminate(turn: jax.Array, state: tuple) -> tuple:
        (matrix, kept), pivot = state, size - 1 - turn
        others, row = kept & (index != pivot), matrix[pivot]
        onward = jnp.where(others, row, 0.0)
        leaving = onward[:-1].sum()
        anchor = leaving <= LEAK * row[-1]
        multipliers = _divided(jnp.where(others & ~anchor, matrix[:, pivot], 0.0), jnp.where(anchor, 1.0, leaving))
        censored = (index == pivot) & ~anchor
        return jnp.where(censored, multipliers[:, None], matrix + jnp.outer(multipliers, onward)), kept & ~censored

    def substitute(pivot: jax.Array, visits: jax.Array) -> jax.Array:
        return jnp.where((index == pivot) & ~kept, (visits @ factors[:, pivot])[:, None], visits)

    factors, kept = counted(size, eliminate, (matrix, index >= 0))
    anchors = kept & (index < size)
    shares = _divided(jnp.where(anchors, factors[-1], 0.0), factors[:, -1])
    return counted(size, substitute, jnp.stack([1.0 * (index == size), shares]))[:, :-1]


def _divided(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    """The quotient, scaled first so that its derivatives never hold a power of a tiny or huge denominator."""
    scale = lax.stop_gradient(1 / denominator)
    return (numerator * scale) / (denominator * scale)
