"""Register blocking of a program: sums that have most of their factors in common load them once.

The entries of one row of the upper factor share that row's multipliers, and the multipliers of one pivot share the
entries above it. So the sums are taken in Crout's order, and those of one row or column are put in *tiles*.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.core.symbolic.segments import spans
from jaxrel.linalg.arrays import Indices, Reals, RunStarts
from jaxrel.linalg.direct.plan.fill import Fill
from jaxrel.linalg.direct.plan.program import INVERT, Program
from jaxrel.linalg.jit import compiled
from jaxrel.linalg.operators import runs

WIDEST = 4  # sums in a tile; the kernel is written out for so many
_CANDIDATES = 24  # of about the same length, among which a tile takes its next sum
_OVERHEAD = 2  # of a tile, in loads
_ROW, _PIVOT, _COLUMN = range(3)  # the parts of one step of Crout's method


class Tiles(NamedTuple):
    """A tile's run of `operands` has, for each term, the shared factor and then the other one of each of its sums.

    That is the constant 0 if a sum lacks the term. The sums have one scale, and follow those of the tile before.
    """

    starts: RunStarts
    operands: Indices
    scales: Indices
    widths: np.ndarray

    def program(self, weights: int, constants: Reals) -> Program:
        """The same sums one by one."""
        widths = self.widths.astype(np.int64)
        tile = np.repeat(np.arange(len(widths)), widths)
        outputs, lengths = np.arange(len(tile)), (np.diff(self.starts) // (widths + 1))[tile]
        sides, owner = outputs - (np.cumsum(widths) - widths)[tile] + 1, np.repeat(outputs, lengths)
        lines = self.starts[tile][owner] + spans(0 * lengths, lengths) * (widths + 1)[tile][owner]
        left, right = self.operands[lines], self.operands[lines + sides[owner]]
        present = right != weights
        starts = np.append(0, np.cumsum(np.bincount(owner[present]))).astype(np.uint32)
        outputs = outputs + weights + len(constants)
        return Program(starts, left[present], right[present], self.scales[tile], outputs, constants)


def tile_program(program: Program, places: Indices, fill: Fill, weights: int) -> tuple[Tiles, Indices]:
    """Also return the new `places` of the fill's entries."""
    first, size = weights + len(program.constants), len(fill.diagonal)
    rows, columns = fill.rows.astype(np.int64), fill.columns.astype(np.int64)
    earlier, (by_later, starts) = np.minimum(rows, columns), runs(np.maximum(rows, columns), size)
    turns = _depth_first(starts, earlier[by_later], np.bincount(earlier) - 1)
    steps = np.full(first + len(program.scales), 3 * size)  # the first at which each sum is needed
    np.minimum.at(steps, places, 3 * turns[earlier] + _PIVOT + np.sign(rows - columns))
    steps, lengths = steps[first:], np.diff(program.starts).astype(np.int64)

    # The sums of a row share their left factors and those of a column their right ones, but any may share a weight.
    parts = np.repeat((steps % 3).astype(np.uint8), lengths)
    swapped = (parts == _COLUMN) | (parts == _ROW) & (program.right < weights)
    shared, own = np.where(swapped, program.right, program.left), np.where(swapped, program.left, program.right)
    order = np.argsort((steps << 32) - lengths, kind="stable")
    starts, operands, scales, widths = _gather(
        program.starts, shared, own, program.scales, steps, order, first, weights
    )

    moved = np.arange(first + len(order), dtype=np.uint32)
    moved[first + order] = program.outputs
    scales[scales != INVERT] = moved[scales[scales != INVERT]]
    return Tiles(starts, moved[operands], scales, widths), moved[places]


@compiled
def _depth_first(starts: RunStarts, earlier: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    """Each state's turn, such that it comes soon after its earlier neighbours, whose entries are then in the cache.

    `waiting` counts each state's later neighbours. Every state has the last, which is the start, among them.
    """
    turns, ready = np.empty(len(waiting), np.int64), [len(waiting) - 1]
    for turn in range(len(waiting) - 1, -1, -1):
        state = ready.pop()
        turns[state] = turn
        for neighbour in earlier[starts[state] : starts[state + 1]]:
            waiting[neighbour] -= 1
            if not waiting[neighbour]:
                ready.append(neighbour)
    return turns


@compiled
def _gather(
    starts: RunStarts,
    shared: Indices,
    own: Indices,
    scales: Indices,
    steps: np.ndarray,
    order: np.ndarray,
    first: int,
    zero: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Make tiles greedily, the longest sum first, each taking the sum that saves most loads. Reorder `order` so."""
    count, longest = len(order), len(shared)  # pages that are never written cost nothing
    tile_starts, operands = np.zeros(count + 1, np.uint32), np.empty((WIDEST + 1) * len(shared), np.uint32)
    tile_scales, widths = np.empty(count, np.uint32), np.empty(count, np.uint8)
    # The tile in hand has a line for each term. A factor that one sum has twice takes two lines, which are linked.
    lines, links = np.empty((longest, WIDEST + 1), np.uint32), np.empty(longest, np.int64)
    line_of = np.full(first + count, -1, np.int32)
    done = tiles = 0
    while done < count:
        leader, width, height = order[done], 0, 0
        while True:
            width += 1
            for term in range(starts[order[done]], starts[order[done] + 1]):
                line = line_of[shared[term]]
                while line >= 0 and lines[line, width] != zero:
                    line = links[line]
                if line < 0:
                    line, height = height, height + 1
                    for side in range(WIDEST):
                        lines[line, 1 + side] = zero
                    lines[line, 0], links[line], line_of[shared[term]] = shared[term], line_of[shared[term]], line
                lines[line, width] = own[term]
            done += 1
            best, most = -1, 0
            for place in range(done, min(done + _CANDIDATES, count) if width < WIDEST else done):
                other = order[place]
                if steps[other] != steps[leader] or scales[other] != scales[leader] or scales[other] == INVERT:
                    break
                length, new = np.int64(starts[other + 1] - starts[other]), 0
                for term in range(starts[other], starts[other + 1]):
                    new += line_of[shared[term]] < 0
                saved = 2 * length - height - new * (width + 2) + _OVERHEAD
                if saved > most:
                    best, most = place, int(saved)
            if best < 0:
                break
            for place in range(best, done, -1):
                order[place], order[place - 1] = order[place - 1], order[place]
        end = np.int64(tile_starts[tiles])
        for line in range(height):
            line_of[lines[line, 0]] = -1
            for side in range(width + 1):
                operands[end], end = lines[line, side], end + 1
        tile_starts[tiles + 1], tile_scales[tiles], widths[tiles] = end, scales[leader], width
        tiles += 1
    return tile_starts[: tiles + 1], operands[: tile_starts[tiles]], tile_scales[:tiles], widths[:tiles]
