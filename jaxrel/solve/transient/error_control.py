"""Error control for the march: keep each *reading*, the mean of a feature at a time, accurate in relative terms.

A norm of the error says nothing of a probability of 1e-20. So a step's error is split, state by state, in three parts:

1. A small share of the state's probability. A chain moves probability without subtracting, so this stays the same
   share of every later reading.
2. A smaller share of its probability before the step. This stays that share of an earlier reading, so it matters only
   to a reading that has since fallen.
3. The rest, or *excess*. This is absolute, and may all end up in one reading.

A step keeps its excess small beside the readings that it can see, and a `Ledger` adds the excesses up. If a later
reading is too small to bear them, the design starts again and is *strict*: it provides for readings down to SMALLEST,
which takes tens of steps in place of two or three. So a result's accuracy does not depend on what else is asked for.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.linalg.arrays import Flags, Readings, Reals, Scalars, Vectors
from jaxrel.solve.transient.augmented import AugmentedGenerator, Blocks

SMALLEST = 1e-30  # a measure keeps its digits down to here

_PER_STEP = 4e-9  # the relative error of a step that is long beside the time so far
_IN_ALL = 2e-7  # the relative error that a reading may have from all the steps before it
_OF_EARLIER = 1e-2  # of the relative error, the share that may be relative to the past instead
_LEAST_ELASTICITY = 1e-2  # the error of a smaller one is relative to this
_FADED = 1e-3  # a survival that is heading below this is strict at once, which spares it a second start


class Ledger(NamedTuple):
    """The errors of a march so far, with a row for each copy."""

    strict: Flags
    absolute: Vectors  # all that is not a share of the present probabilities
    unexplained: Vectors  # what is left of that, when a share of the earlier ones is allowed too
    of_earlier: Scalars  # that share
    peaks: Any  # group, 1, 1, copy, feature, lane: the highest readings
    doubtful: Flags  # whether a reading was too small for these


class Errors(NamedTuple):
    """A step's error: in the states, the scaled magnitudes of up to three sets of blocks; then that of its readings."""

    scales: Sequence[Scalars | float]
    blocks: Sequence[Blocks]
    read: Readings | None = None
    unseen: float = 0.0  # the solver's own, in the 1-norm and beside the blocks' sizes


class TimeStep(NamedTuple):
    """What a step of either kind gives back."""

    blocks: Blocks
    read: Readings
    accurate: Flags
    sizes: Vectors  # how large each block has been
    relative_change: Scalars  # how much the resolvent changes the blocks, beside their sizes; NaN if a solve failed
    ledger: Ledger


class Accuracy:
    """What a march must deliver. `largest` has each feature's largest coefficient, or 0 if its digits do not matter."""

    def __init__(self, chain: AugmentedGenerator, largest: Reals, copies: int, last: Scalars) -> None:
        self.chain, self.copies, self.last, xp = chain, copies, last, chain.engine.xp
        self.watched = np.flatnonzero(largest)
        self.largest = largest[self.watched, None]
        # A rate multiplies a feature only after the march.
        self.floor = SMALLEST / xp.maximum(chain.fastest, 1.0)
        # How much each copy changes the weights, in relative terms. One that is 0 is set beside the fastest rate.
        changes = [chain.one] + [0 * chain.one] * (copies - 1)
        usual = xp.where(chain.weights != 0, chain.weights, xp.where(chain.fastest > 0, chain.fastest, np.inf))
        for (source, target, _), weights in sorted(chain.generators, key=lambda pair: pair[0].target):
            change = abs(weights / usual).max(axis=1, keepdims=True)
            changes[target] = xp.maximum(changes[target], change * changes[source])
        self.changes = xp.concatenate(changes, axis=1)

    def begin(self, strict: Flags) -> Ledger:
        none = 0 * self.changes
        peaks = none[:, None, None, :, None] * self.largest
        return Ledger(strict, none, none, none[:, :1], peaks, strict & False)

    def extinction_is_doubtful(self, ledger: Ledger) -> Flags:
        """Whether the errors could hide survivors."""
        return ~ledger.strict & (ledger.absolute[:, :1] > _IN_ALL * SMALLEST) & bool(len(self.watched))


class StepRequest(NamedTuple):
    """What is asked of one step.

    `offsets` has a row for each time that it serves, counted from its beginning. The blocks are advanced to the first.
    For all of them the step gives the readout, and then its total over the step.
    """

    accuracy: Accuracy
    ledger: Ledger
    now: Scalars
    blocks: Blocks
    totals: Any  # group, 1, feature, lane
    sizes: Vectors
    offsets: Vectors
    reported: Vectors  # which of the offsets are times that were asked for
    share: Scalars  # of the error of a long step

    def check(
        self, errors: Errors, blocks: Blocks, read: Readings, kept: Vectors | None = None, truncated: bool = False
    ) -> tuple[Flags, Ledger]:
        """Whether a step that gives these `blocks` and readings is accurate enough, and the ledger after it.

        The blocks, their errors and the errors of their readings lack the decay `kept`. The errors are counted without
        it, as they may be in states that do not decay. In a `truncated` series, a 0 may be a state not yet reached.
        """
        accuracy, ledger, xp = self.accuracy, self.ledger, self.accuracy.chain.engine.xp
        if not len(accuracy.watched):
            return accuracy.chain.one > 0, ledger
        tolerance, weights, elapsed = _PER_STEP * self.share, self._weights(), self.now + self.offsets
        per_time = 1 / xp.where(elapsed > 0, elapsed, 1.0)
        scale = xp.stack([xp.ones_like(elapsed), per_time], axis=1)[:, :, :, None, None]

        # A total is compared as a mean over time. Readings at the step's beginning have no error of its making.
        found = abs(self._watched(xp.stack([read[:, 0], read[:, 1] + self.totals], axis=1)))
        found += (weights * (np.arange(accuracy.copies) > 0)[:, None])[:, None, None, :, None] * found[:, :, :, :1]
        floors = (self._floor(read)[:, :, None] * weights[:, None])[:, None, :, :, None] / xp.maximum(
            accuracy.largest, 1
        )
        counted = (self.offsets > 0)[:, None, :, None, None] if truncated else found > 0
        levels = xp.where(counted, xp.maximum(found, floors) * scale, np.inf)
        peaks = xp.maximum(ledger.peaks, (found * scale).max(axis=(1, 2), keepdims=True))

        strict = ledger.strict | self._fading(read)
        earlier = xp.where(strict, 0.0, _OF_EARLIER)
        eased = xp.maximum(levels, _each(earlier) * peaks)
        # Later values may be as small as the floor. A total does not fall, though its mean does.
        remains = xp.where(elapsed > 0, elapsed / accuracy.last, 1.0)
        lowest = xp.minimum(floors[:, 0], eased[:, 1] * remains[:, :, None, None])
        need = xp.where(strict, lowest.min(axis=(1, 3)), eased.min(axis=(1, 2, 4)))

        absolute = self._excess(errors, blocks, weights, tolerance, 0.0)
        unexplained = accuracy.chain.engine.unless_idle(
            (absolute > 0) & ~strict, lambda: self._excess(errors, blocks, weights, tolerance, earlier), absolute
        )
        unseen = errors.unseen * self.sizes
        met = (unexplained <= xp.maximum(tolerance * need, unseen)).all(axis=1, keepdims=True)
        ledger = ledger._replace(
            absolute=ledger.absolute + absolute + unseen,
            unexplained=ledger.unexplained + unexplained + unseen,
            of_earlier=ledger.of_earlier + tolerance * earlier,
            peaks=peaks,
        )
        carried = xp.minimum(_each(ledger.absolute), _each(ledger.unexplained) + _each(ledger.of_earlier) * peaks)
        if errors.read is not None:
            spans = xp.stack([xp.ones_like(elapsed) if kept is None else kept, self.offsets * per_time], axis=1)
            own = self._watched(errors.read) * spans[:, :, :, None, None]
            met &= _all(own <= xp.maximum(_each(tolerance) * eased, _each(unseen)))
            carried = carried + own
        sure = _all((carried <= _IN_ALL * levels) | (found == 0) | ~self.reported[:, None, :, None, None])
        return met, ledger._replace(doubtful=~sure & ~ledger.strict)

    def _watched(self, read: Readings) -> Any:
        """By group, value or total, time, copy, feature and lane, as if no coefficient were above 1."""
        accuracy = self.accuracy
        by_copy = read.reshape(*read.shape[:3], accuracy.copies, -1, read.shape[-1])
        return by_copy[..., accuracy.watched, :] / accuracy.largest

    def _weights(self) -> Vectors:
        """For each copy, the multiple of the distribution itself beside which its error is small."""
        accuracy, xp = self.accuracy, self.accuracy.chain.engine.xp
        relative = self.sizes / xp.where(self.sizes[:, :1] > 0, self.sizes[:, :1], 1.0)
        slopes = _LEAST_ELASTICITY * xp.maximum(accuracy.changes, relative)
        return xp.where(np.arange(accuracy.copies)[:, None] > 0, slopes, 1.0)

    def _floor(self, read: Readings) -> Vectors:
        """At each offset. A hazard is a reading over the survival, so it needs a lower one."""
        accuracy, survival = self.accuracy, read[:, 0, :, 0]
        if accuracy.chain.subchain.closed:
            return accuracy.floor + 0 * self.offsets
        return accuracy.floor * accuracy.chain.engine.xp.where(survival > SMALLEST, survival, 1.0)

    def _fading(self, read: Readings) -> Flags:
        """Whether little will survive until the last time, if the decay goes on as in this step."""
        chain, length = self.accuracy.chain, self.offsets[:, :1]
        if chain.subchain.closed:
            return chain.one < 0
        xp, before = chain.engine.xp, chain.mass(self.blocks)
        fall = xp.log(xp.maximum(read[:, 0, :1, 0] / before, SMALLEST))
        return fall * (self.accuracy.last - self.now) < length * xp.log(_FADED / before)

    def _excess(self, errors: Errors, blocks: Blocks, weights: Vectors, tolerance: Scalars, earlier: Any) -> Vectors:
        """For each copy, the sum over the states of what the error has beyond its share of their probability."""
        engine, sums = self.accuracy.chain.engine, []
        for copy, (new, old) in enumerate(zip(blocks, self.blocks, strict=True)):
            scales = [*errors.scales, -tolerance, -tolerance * earlier]
            vectors = [*(each[copy] for each in errors.blocks), new, old]
            if copy:
                scales, vectors = [*scales, -tolerance * weights[:, copy : copy + 1]], [*vectors, blocks[0]]
            sums.append(engine.excess(scales, vectors))
        return engine.xp.concatenate(sums, axis=1)


def tree_where(xp: Any, flags: Flags, new: Any, old: Any) -> Any:
    """`where` on two pytrees of the same structure: `new` for the designs that are flagged, and `old` for the rest."""

    def choose(x: Any, y: Any) -> Any:
        return xp.where(flags.reshape(len(flags), *[1] * (x.ndim - 2), -1), x, y)

    return jax.tree.map(choose, new, old)


def _each(by_copy: Vectors) -> Any:
    return by_copy[:, None, None, :, None]


def _all(flags: Any) -> Flags:
    return flags.all(axis=(1, 2, 3, 4))[:, None]
