"""Scaling and squaring in reverse mode, written out for both engines. A name that ends in `_bar` is a cotangent.

The adjoint of a squaring subtracts from each row of the cotangent its mean under that row of the power, which is the
transpose of conserving the row sums. Rounding is then not doubled with each squaring, and the derivative by a fast rate
keeps its digits. A block exponential with the transposed generator would need no record, but would lose them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.linalg.operators import Linear
from jaxrel.solve.transient.squaring import BLOCK, CHANCES, LATER, TERMS, Series, Squaring

LEVELS = 48  # of squaring that are recorded; any beyond are found again from the last of those


class Record(NamedTuple):
    """Of a loop."""

    count: Any
    states: tuple  # before each of the first turns
    last: tuple


class Exponential(NamedTuple):
    unit: Any  # the time of the series, which is squared up to the whole length
    series: Series
    squarings: Record


class Advance(NamedTuple):
    """The cotangents from an advance that borrowed the series of an exponential."""

    laws: Any
    times: Any
    generator: Any
    unit: Any  # which takes back what `first` adds to that of the unit, since an advance does not depend on it
    first: tuple  # of the step and the totals before any squaring


class SquaringAdjoint:
    """For one copy of a chain in continuous time."""

    def __init__(self, squaring: Squaring) -> None:
        self.squaring, self.engine, self.xp = squaring, squaring.engine, squaring.xp

    def dense(self, operator: Linear, matrix_bar: Any) -> Any:
        """The cotangent of the weights."""
        terms = self.squaring.terms(operator)
        parts = terms.coefficients * matrix_bar[terms.rows, terms.columns]
        return self.engine.add_at(self.xp.zeros(len(operator.nodes)), operator.nodes.searchsorted(terms.nodes), parts)

    def exponential(self, generator: Any, halvings: Any, length: Any) -> Exponential:
        """The last state of its squarings is what `Squaring.exponential` gives."""
        squaring, unit = self.squaring, length * self.xp.ldexp(1.0, -halvings)
        series = squaring.series(self.xp.eye(len(generator)) + unit * generator)
        step, summed = squaring.one_jump(series)
        return Exponential(unit, series, self._recorded(self._doubled, halvings, (step, unit * summed)))

    def exponential_back(self, generator: Any, found: Exponential, last: tuple, first: tuple) -> tuple[Any, Any]:
        """Cotangents of the generator and the unit, from those of the step and totals after and before squaring."""
        step_bar, summed_bar = self._unwound(self._doubled, self._doubled_back, found.squarings, last)
        step_bar, summed_bar = step_bar + first[0], summed_bar + first[1]
        jump_bar = self._series_back(found.series, step_bar, found.unit * summed_bar)
        unit_bar = (jump_bar * generator).sum() + (summed_bar * self.squaring.one_jump(found.series)[1]).sum()
        return found.unit * jump_bar, unit_bar

    def powers(self, steps: Any, step: Any, summed: Any, laws: Any) -> Record:
        """Its last state ends with the laws and totals of `Squaring.powers`."""
        xp, totals = self.xp, self.xp.zeros((len(laws), summed.shape[1]))
        return self._recorded(self.squaring.next_digit, xp.frexp(steps.max())[1], (steps, step, summed, laws, totals))

    def powers_back(self, record: Record, laws_bar: Any, totals_bar: Any) -> tuple[Any, Any, Any]:
        """The cotangents of the step, of what it adds to the totals, and of the laws."""
        xp = self.xp

        def back(before: tuple, after: tuple, bars: tuple) -> tuple:
            (left, power, summed, laws, _), laws_bar = before, bars[2]
            power_bar, summed_bar = self._doubled_back(before[1:3], after[1:3], bars[:2])
            odd = left[:, None] % 2 == 1
            moved = xp.where(odd, laws, 0.0).T
            earlier_bar = xp.where(odd, laws_bar @ power.T + totals_bar @ summed.T, laws_bar)
            return power_bar + moved @ laws_bar, summed_bar + moved @ totals_bar, earlier_bar

        bars = *map(xp.zeros_like, record.last[1:3]), laws_bar
        return self._unwound(self.squaring.next_digit, back, record, bars)

    def advance_back(self, generator: Any, lender: Exponential, laws: Any, times: Any, bars: tuple) -> Advance:
        """From the cotangents of what `Squaring.advance` gives. Borrowing a series saves most of the products."""
        xp, engine, squaring, unit, (laws_bar, totals_bar) = self.xp, self.engine, self.squaring, lender.unit, bars
        jump, whole = xp.eye(len(generator)) + unit * generator, xp.floor(times / unit)
        chances, later = squaring.poisson((times / unit - whole)[:, None])
        step, summed = squaring.one_jump(lender.series)
        _, terms = engine.scan(lambda term, _: (term @ jump, term), laws, np.arange(TERMS))
        value = (chances * terms).sum(axis=0)
        record = self.powers(whole, step, unit * summed, value)
        step_bar, summed_bar, value_bar = self.powers_back(record, laws_bar, totals_bar)
        earning = totals_bar @ squaring.readout.T

        def back(term_bar: Any, row: tuple) -> tuple[Any, Any]:
            return term_bar @ jump.T + row[0] * value_bar + row[1] * unit * earning, term_bar

        earlier_bar, terms_bar = engine.scan(back, xp.zeros_like(laws), (chances, later), reverse=True)
        jump_bar = xp.tensordot(terms, terms_bar, ((0, 1), (0, 1)))
        # The slope in time can be had at either end. A fast move cancels at one of them, or makes no difference.
        ends = xp.stack([laws, record.last[3]])
        drifts, sizes = self._drifts(generator, ends, xp.stack([earlier_bar, laws_bar]))
        times_bar = xp.where(sizes[0] < sizes[1], *(drifts + (ends * earning).sum(axis=2)))
        return Advance(earlier_bar, times_bar, unit * jump_bar, -(whole @ times_bar), (step_bar, summed_bar))

    def _drifts(self, generator: Any, laws: Any, values: Any) -> tuple[Any, Any]:
        """x Q v for each law x and values v, and the size to which its rounding is relative."""

        def drift(_: None, row: tuple) -> tuple[None, tuple]:
            law, value = row
            gains = generator * (value - value[:, None])
            size = law @ abs(gains).sum(axis=1) + abs(law @ generator) @ abs(value)
            return None, (law @ gains.sum(axis=1), size)

        rows = laws.reshape(-1, len(generator)), values.reshape(-1, len(generator))
        drifts, sizes = self.engine.scan(drift, None, rows)[1]
        return drifts.reshape(laws.shape[:-1]), sizes.reshape(laws.shape[:-1])

    def _series_back(self, series: Series, step_bar: Any, summed_bar: Any) -> Any:
        """The cotangent of the matrix of one jump."""
        xp, (powers, sums), size = self.xp, series, len(step_bar)
        sums_bar, power_bar, jump_bar = [xp.concatenate([step_bar, summed_bar], axis=1)], 0.0, 0.0
        for inner in sums[1:]:
            power_bar += sums_bar[-1] @ inner.T
            sums_bar.append(powers[-1].T @ sums_bar[-1])
        blocks_bar = xp.stack(sums_bar)
        chances, later = CHANCES[:-1].reshape(BLOCK, BLOCK), LATER.reshape(BLOCK, BLOCK)
        laws_bar = xp.tensordot(chances.T, blocks_bar, 1)[:, :, :size]
        totals_bar = xp.tensordot(later.T, blocks_bar[:, :, size:], 1)
        for exponent in range(BLOCK - 1, 0, -1):
            jump_bar += powers[exponent].T @ power_bar
            power_bar = power_bar @ powers[1].T + laws_bar[exponent] + totals_bar[exponent] @ self.squaring.readout.T
        return jump_bar + power_bar

    def _doubled(self, state: tuple) -> tuple:
        return self.squaring.doubled(*state)

    def _doubled_back(self, before: tuple, after: tuple, bars: tuple) -> tuple:
        (power, summed), (square_bar, summed_bar) = before, bars
        square_bar = square_bar - (square_bar * after[0]).sum(axis=1, keepdims=True)
        power_bar = square_bar @ power.T
        power_bar += power.T @ square_bar
        power_bar += summed_bar @ summed.T
        return power_bar, summed_bar + power.T @ summed_bar

    def _recorded(self, turn: Callable[[tuple], tuple], count: Any, state: tuple) -> Record:
        xp, engine = self.xp, self.engine
        levels, turns = (LEVELS, _most(count)) if engine.traces else (min(LEVELS, count), count)

        def record(carried: tuple) -> tuple:
            level, states, state = carried
            place = xp.minimum(level, levels)  # the place after the last takes what is not kept
            states = tuple(engine.set_at(rows, place, part) for rows, part in zip(states, state, strict=True))
            return level + 1, states, self._only(level < count, turn(state), state)

        states = tuple(xp.zeros((levels + 1, *part.shape)) for part in state)
        return Record(count, *engine.loop(lambda carried: carried[0] < turns, record, (0, states, state))[1:])

    def _unwound(self, turn: Callable[[tuple], tuple], back: Callable[..., tuple], record: Record, bars: tuple) -> Any:
        """`back(before, after, bars)` takes the cotangents from after a turn to before it."""
        xp, engine = self.xp, self.engine

        def unwind(carried: tuple) -> tuple:
            level, after, bars = carried
            kept = xp.minimum(level, LEVELS - 1)
            known = kept, tuple(rows[kept] for rows in record.states)
            _, before = engine.loop(lambda at: at[0] < level, lambda at: (at[0] + 1, turn(at[1])), known)
            taken = level < record.count
            return level - 1, self._only(taken, before, after), self._only(taken, back(before, after, bars), bars)

        turns = _most(record.count) if engine.traces else record.count
        return engine.loop(lambda carried: carried[0] >= 0, unwind, (turns - 1, record.last, bars))[2]

    def _only(self, taken: Any, new: tuple, old: tuple) -> tuple:
        """A design waits while others of its batch take further turns."""
        if not self.engine.traces:
            return new
        return tuple(self.xp.where(taken, one, other) for one, other in zip(new, old, strict=True))


@jax.custom_batching.custom_vmap
def _most(count: jax.Array) -> jax.Array:
    """Of any design in the batch. If their loops ended apart, JAX would copy the whole record in each turn."""
    return count


_most.def_vmap(lambda _size, _batched, counts: (_most(counts.max(initial=0)), False))
