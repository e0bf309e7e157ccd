"""Lay out sums of products as wide steps, for a device that runs a step's sums all at once.

Long sums are cut into trees of short *pieces*. Each piece gets a step by list scheduling, those with the longest chain
of others waiting for them first (Hu, "Parallel sequencing and assembly line problems", Operations Research 9, 1961). It
also gets a row of the store, which is reused once nothing will read it again. The steps of a *stage* are padded to one
shape, so that they are one loop.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxrel.core.symbolic.segments import spans
from jaxrel.linalg.arrays import Indices, RunStarts
from jaxrel.linalg.direct.elimination import Substitution
from jaxrel.linalg.direct.program import Program
from jaxrel.linalg.jit import compiled

_PER_SUM = 5  # numbers that a sum moves beside its terms: its scale, and its result on the way to the store
_ARITIES = (2, 3, 4, 6, 8)  # terms in a sum; a longer one becomes a tree
_STAGE_TERMS, _MOST_STAGES = 50_000, 5  # more stages leave less padding, but each takes time to compile


class Pieces(NamedTuple):
    """Short sums of products, in an order in which they can be done. The i-th gives the variable `fixed + i`."""

    starts: RunStarts
    left: Indices
    right: Indices
    scales: Indices
    fixed: int
    shared: bool  # whether `left` and `scales` are variables too, and not only `right`


@compiled
def split(
    starts: RunStarts,
    left: Indices,
    right: Indices,
    scales: Indices,
    outputs: Indices,
    fixed: int,
    shared: bool,
    unit: int,
    arity: int,
) -> tuple[np.ndarray, ...]:
    """Make each sum a tree that adds first the terms that are ready first. Also return the variables' new numbers."""
    most = len(outputs) + len(left) // (arity - 1)
    new_starts, new_scales = np.zeros(most + 1, np.int64), np.empty(most, np.int32)
    new_left, new_right = np.zeros(len(left) + most, np.int32), np.empty(len(left) + most, np.int32)
    ready, moved = np.zeros(fixed + most, np.int32), np.arange(fixed + len(outputs)).astype(np.int32)
    made, end = 0, 0
    for operation in range(len(outputs)):
        first, length = np.int64(starts[operation]), np.int64(starts[operation + 1] - starts[operation])
        times = np.empty(length, np.int32)
        for term in range(length):
            times[term] = ready[moved[right[first + term]]]
            if shared:
                times[term] = max(times[term], ready[moved[left[first + term]]])
        order, given, partial, pending = np.argsort(times), 0, fixed + made, int(length)
        while pending:
            terms, step = (pending - 2) % (arity - 1) + 2 if pending > 1 else 1, 0
            for _ in range(terms):
                if given < length and (partial == fixed + made or times[order[given]] <= ready[partial]):
                    term = first + order[given]
                    new_left[end] = moved[left[term]] if shared else np.int32(left[term])
                    new_right[end], step, given = moved[right[term]], max(step, times[order[given]]), given + 1
                else:
                    new_right[end], step, partial = partial, max(step, ready[partial]), partial + 1
                end += 1
            pending = 0 if pending == terms else pending - terms + 1
            scale = unit if pending else scales[operation]
            if shared and scale >= 0:
                scale = moved[scale]
                step = max(step, ready[scale])
            new_starts[made + 1], new_scales[made], ready[fixed + made] = end, scale, step + 1
            made += 1
        moved[outputs[operation]] = fixed + made - 1
    return new_starts[: made + 1], new_left[:end], new_right[:end], new_scales[:made], moved


@compiled
def follow_back(
    starts: RunStarts,
    left: Indices,
    right: Indices,
    scales: Indices,
    fixed: int,
    shared: bool,
    at: Indices,
    chain: bool,
) -> np.ndarray:
    """For each variable, the most that a piece which reads it has `at`; with `chain`, summed along the way."""
    most = np.zeros(fixed + len(scales), np.int32)
    for piece in range(len(scales) - 1, -1, -1):
        value = at[piece] + chain * most[fixed + piece]
        for term in range(starts[piece], starts[piece + 1]):
            most[right[term]] = max(most[right[term]], value)
            if shared:
                most[left[term]] = max(most[left[term]], value)
        if shared and scales[piece] >= 0:
            most[scales[piece]] = max(most[scales[piece]], value)
    return most


@compiled
def fill_stage(
    starts: RunStarts,
    left: Indices,
    right: Indices,
    scales: Indices,
    fixed: int,
    shared: bool,
    waiting: Indices,
    due: int,
    width: int,
    first: int,
    ready: Indices,
) -> int:
    """Give the first `due` of the `waiting` pieces the earliest steps from `first` on that have room.

    The others take what room is left in those steps. `ready` is the step after each variable's own, or -1. Return the
    number of steps.
    """
    taken, onward = np.zeros(due + 1, np.int32), np.arange(due + 1)
    length = 0
    for place, piece in enumerate(waiting):
        earliest = known = ready[scales[piece]] if shared and scales[piece] >= 0 else 0
        for term in range(starts[piece], starts[piece + 1]):
            one, two = ready[right[term]], ready[left[term]] if shared else 0
            earliest, known = max(earliest, one, two), min(known, one, two)
        if known < 0:
            continue
        step = max(earliest - first, 0)
        while onward[step] != step:
            onward[step] = onward[onward[step]]
            step = onward[step]
        if place < due or step < length:
            taken[step] += 1
            onward[step] += taken[step] == width
            ready[fixed + piece], length = first + step + 1, max(length, step + 1)
    return length


@compiled
def allocate(
    steps: np.ndarray, outputs: np.ndarray, last_read: np.ndarray, fixed: int, total: int
) -> tuple[np.ndarray, int]:
    """Give each variable a row, reusing the rows of those that nothing will read again."""
    rows, size, spare = np.arange(len(last_read)).astype(np.int32), fixed, -1
    expiring, following, released = np.full(total + 2, -1), np.full(len(last_read), -1), 0
    for step, output in zip(steps, outputs):  # noqa: B905 (Numba has no `strict`)
        while released <= step:
            while expiring[released] >= 0:
                row = expiring[released]
                expiring[released], following[row], spare = following[row], spare, row
            released += 1
        if spare < 0:
            spare, size = size, size + 1
        row, spare, until = spare, following[spare], max(last_read[output], step + 1)
        rows[output], following[row], expiring[until] = row, expiring[until], row
    return rows, size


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
