"""Lay out sums of products as wide steps, for a device that runs a step's sums all at once.

The steps of a *stage* have one shape, so that they are one loop.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxrel.core.symbolic.segments import spans
from jaxrel.linalg.direct.device.placing import Pieces, allocate, fill_stage, follow_back, split
from jaxrel.linalg.direct.plan.elimination import Substitution
from jaxrel.linalg.direct.plan.program import Program

_PER_SUM = 5  # numbers that a sum moves beside its terms: its scale, and its result on the way to the store
_ARITIES = (2, 3, 4, 6, 8)  # terms in a sum; a longer one becomes a tree
_STAGE_TERMS, _MOST_STAGES = 50_000, 5  # more stages leave less padding, but each takes time to compile


class Stage(NamedTuple):
    left: np.ndarray  # step, term, sum
    right: np.ndarray
    scales: np.ndarray  # step, sum
    outputs: np.ndarray


class Schedule(NamedTuple):
    """Each sum of each step sets `x[output] = scale[scales] * sum(factors[left] * x[right])`, for `x` of `size` rows.

    A negative scale names no row but something else to do, and outputs from `size` on are padding.
    """

    stages: list[Stage]
    size: int
    results: np.ndarray  # the rows of the variables that were to be kept; those of the others are reused

    @property
    def steps(self) -> int:
        return sum(len(stage.outputs) for stage in self.stages)

    def numbers_moved(self) -> int:
        """How many numbers all the steps read and write, for one design."""
        return sum(2 * stage.left.size + _PER_SUM * stage.outputs.size for stage in self.stages)


def schedule_program(program: Program, weights: int, kept: np.ndarray, unit: int = 0) -> Schedule:
    """Factors, scales and `x` are all the store. `unit` is the scale that changes nothing. `INVERT` becomes -1."""
    sums = program.starts, program.left, program.right, program.scales, program.outputs
    return _schedule(sums, weights + len(program.constants), kept, zero=weights, unit=unit, shared=True)


def schedule_substitution(substitute: Substitution) -> Schedule:
    """`x` begins with the states and a 0, the factors with a 1, and the scales are the states' and then a 1."""
    size, own, states = len(substitute.states), substitute.starts[:-1].astype(int), substitute.states
    starts = substitute.starts + np.arange(size + 1, dtype=np.uint32)
    terms = np.insert(substitute.places, own, 0), np.insert(substitute.sources + size + 1, own, states)
    sums = starts, *terms, states, states + size + 1
    return _schedule(sums, size + 1, np.arange(size) + size + 1, zero=size, unit=size, shared=False)


def _schedule(sums: tuple, fixed: int, kept: np.ndarray, zero: int, unit: int, shared: bool) -> Schedule:
    """The first `fixed` variables are given, and stay where they are."""
    starts, left, right, scales, outputs = (np.ascontiguousarray(part, np.uint32) for part in sums)
    extra = np.maximum(np.diff(starts).astype(int) - 2, 0)
    arity = min(_ARITIES, key=lambda arity: (extra // (arity - 1) + 1).sum() * (2 * arity + _PER_SUM))
    starts, left, right, scales, moved = split(
        starts, left, right, scales.view(np.int32), outputs, fixed, shared, unit, arity
    )
    pieces = Pieces(starts, left, right, scales, fixed, shared)
    steps, ends = _place(pieces, min(1 + len(left) // _STAGE_TERMS, _MOST_STAGES))

    order, last_read = np.argsort(steps, kind="stable"), follow_back(*pieces, steps, False)
    last_read[moved[kept]] = ends[-1]
    rows, size = allocate(steps[order], fixed + order, last_read, fixed, ends[-1])
    right = rows[right]
    if shared:
        left, scales = rows[left], np.where(scales < 0, scales, rows[np.maximum(scales, 0)])

    def stage(first: int, end: int) -> Stage:
        some = order[slice(*np.searchsorted(steps[order], [first, end]))]
        step, lengths = steps[some] - first, np.diff(starts)[some]
        slot = np.arange(len(some)) - np.searchsorted(step, step)
        count, width = end - first, slot.max() + 1
        made = Stage(
            np.zeros((count, lengths.max(), width), np.int32),
            np.full((count, lengths.max(), width), zero, np.int32),
            np.full((count, width), unit, np.int32),
            np.tile(np.arange(size, size + width, dtype=np.int32), (count, 1)),
        )
        terms = spans(starts[some], lengths)
        places = np.repeat(step, lengths), spans(0 * lengths, lengths), np.repeat(slot, lengths)
        made.left[places], made.right[places] = left[terms], right[terms]
        made.scales[step, slot], made.outputs[step, slot] = scales[some], rows[fixed + some]
        return made

    return Schedule([stage(*span) for span in pairwise(ends)], size, rows[moved[kept]])


def _place(pieces: Pieces, stages: int) -> tuple[np.ndarray, list[int]]:
    """Each piece's step, and the steps at which stages begin and end.

    A stage is just wide enough for the pieces that it must do if the longest chain of them is not to be delayed.
    """
    count, fixed = len(pieces.scales), pieces.fixed
    heights = follow_back(*pieces, np.ones(count, np.int32), True)[fixed:]
    ready, ends = np.repeat(np.array([0, -1], np.int32), [fixed, count]), [0]
    waiting = np.argsort(-heights, kind="stable")
    while len(waiting):
        depth = int(heights[waiting[0]]) + 1
        levels = -(-depth // (stages + 1 - len(ends)))
        due = int((heights[waiting] >= depth - levels).sum())
        ends.append(ends[-1] + fill_stage(*pieces, waiting, due, -(-due // levels), ends[-1], ready))
        waiting = waiting[ready[fixed + waiting] < 0]
    return ready[fixed:] - 1, ends
