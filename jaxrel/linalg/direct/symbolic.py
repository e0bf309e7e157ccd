"""Symbolic factorisation: where the triangular factors have entries, and how those form small dense blocks.

The *fill* of row i is its own pattern, joined with the upper part of each earlier row that it comes to have an entry
in.

The blocks serve for eliminating one design at a time. A *panel* is eight consecutive rows, which share a vector
register. A *supernode* is a few pivots that lead to nearly the same states, padded with zeros until they do, so that
one pass over those states applies them all.
"""

import heapq
from typing import NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.linalg.arrays import Indices, RunStarts
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.direct.ordering import lowest
from jaxrel.linalg.jit import compiled

_1 = np.uint64(1)

SUPERNODE = 4  # pivots at most; the kernel is written out for so many
OFFSET, OWN, OUTER, END = range(4)  # the columns of `Panels.pivots`
_OPEN = 32  # supernodes that can take another pivot
_PADDING = 1.3  # a supernode's columns, over those of its shortest row


class Fill(NamedTuple):
    """The entries of both factors, by rows, with the states in elimination order.

    Row i holds its multipliers, then its inverse pivot at `diagonal[i]`, then its rates to later states. Its last
    column, numbered as the states are many, is the rate of leaving the subchain. An extra last row holds the start.
    """

    starts: RunStarts
    diagonal: Indices
    columns: Indices

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.diagonal), dtype=np.uint32), np.diff(self.starts))

    def work(self) -> np.ndarray:
        """The multiply-adds that eliminating each state takes."""
        below = np.bincount(self.columns[self.columns < self.rows], minlength=len(self.diagonal))
        return (below * (self.starts[1:] - self.diagonal - 1))[:-1]


def find_fill(starts: RunStarts, columns: Indices) -> Fill | None:
    """The fill of a pattern given by rows, the start's last, or None if it is too large."""
    fill = Fill(*_fill(starts, columns, limits.MAX_FILL, limits.MAX_MULTIPLY_ADDS))
    return fill if len(fill.columns) else None


@compiled
def _fill(given: RunStarts, targets: Indices, limit: int, work: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows are merged 64 columns at a time: each row of the upper factor is also kept as its words that are not 0."""
    size = len(given) - 2
    starts, diagonal = np.zeros(size + 2, np.uint32), np.zeros(size + 1, np.uint32)
    columns, used = np.empty(limit + size + 1, np.uint32), 0  # pages that are never written cost nothing
    words, places, runs = np.empty(len(columns), np.uint64), np.empty(len(columns), np.uint32), np.zeros_like(starts)
    found, pending = np.zeros(size // 64 + 1, np.uint64), [np.int64(size)]  # the row in hand, and a heap of its words

    def include(place: int, word: np.uint64) -> None:
        if not found[place]:
            heapq.heappush(pending, np.int64(place))
        found[place] |= word

    pending.clear()
    for row in range(size + 1):
        include(row >> 6, _1 << np.uint64(row & 63))
        include(size >> 6, _1 << np.uint64(size & 63))
        for target in targets[given[row] : given[row + 1]]:
            include(target >> 6, _1 << np.uint64(target & 63))
        end = np.int64(runs[row])
        while pending:
            place, seen, upper = heapq.heappop(pending), np.uint64(0), np.uint64(0)
            while found[place] != seen:
                offset = lowest(found[place] & ~seen)
                column, bit = 64 * place + offset, _1 << np.uint64(offset)
                columns[used], seen = column, seen | bit
                if column < row:
                    for at in range(runs[column], runs[column + 1]):
                        include(places[at], words[at])
                    work -= int(np.int64(starts[column + 1]) - np.int64(diagonal[column])) - 1
                elif column == row:
                    diagonal[row] = used
                else:
                    upper |= bit
                used += 1
            found[place] = 0
            if upper:
                words[end], places[end], end = upper, place, end + 1
        starts[row + 1], runs[row + 1] = used, end
        if used > limit or work < 0:
            return starts, diagonal, columns[:0].copy()
    return starts, diagonal, columns[:used].copy()


class Panels(NamedTuple):
    """The upper factor is stored by rows, and the lower as one vector for each turn and then one for each pivot.

    A supernode's run of `columns` has its own pivots, and from OUTER to END the states that they lead to. A pivot is
    at OWN in that run. Its entry for position p is at OFFSET + p in the upper factor, the inverse pivot included.
    A panel's run of `turns` has the earlier pivots that any of its rows needs, those of one supernode side by side.
    """

    pivots: np.ndarray
    columns: Indices
    starts: RunStarts
    turns: Indices

    @property
    def upper(self) -> int:
        """The numbers in the upper factor."""
        return int((self.pivots[:, OFFSET] + self.pivots[:, END]).max())

    @property
    def lower(self) -> int:
        """The vectors in the lower factor."""
        return len(self.turns) + len(self.pivots)

    def updates(self) -> tuple[int, int]:
        """The vector multiply-adds of the turns, and the loads and stores of a panel's column that they take."""
        lengths, ends = (self.pivots[:, END] - self.pivots[:, OUTER])[self.turns], self.pivots[self.turns, END]
        return int(lengths.sum()), int(lengths[1:][ends[1:] != ends[:-1]].sum())


def find_panels(fill: Fill) -> Panels:
    last = _supernodes(*fill)
    order = np.argsort(last, kind="stable")  # in which pivots may be applied: none leads to an earlier one
    return Panels(*_upper(*fill, last, order), *_turns(*fill, order))


@compiled
def _supernodes(starts: RunStarts, diagonal: Indices, columns: Indices) -> np.ndarray:
    """For each pivot, the last of its supernode. One that leads to the pivot in hand must take it in, or close."""
    size = len(diagonal) - 1
    first, last = np.arange(size), np.arange(size)
    holds, shared = np.zeros((size + 1, _OPEN), np.uint8), np.zeros(_OPEN, np.int32)
    members, counts = np.zeros((_OPEN, SUPERNODE), np.int64), np.zeros(_OPEN, np.int64)
    widths, shortest = np.zeros(_OPEN, np.int64), np.zeros(_OPEN, np.int64)

    def close(slot: int) -> None:
        for member in members[slot, : counts[slot]]:
            for column in columns[diagonal[member] + 1 : starts[member + 1]]:
                holds[column, slot] = 0
        counts[slot] = widths[slot] = 0

    for pivot in range(size):
        row = columns[diagonal[pivot] + 1 : starts[pivot + 1]]
        shared[:] = 0
        for column in row:
            for slot in range(_OPEN):
                shared[slot] += holds[column, slot]
        best, least = -1, _PADDING
        for slot in range(_OPEN):
            padding = (widths[slot] + len(row) - shared[slot]) / (min(shortest[slot], len(row)) + SUPERNODE)
            if counts[slot] and padding < least:
                best, least = slot, padding
        for slot in range(_OPEN):
            if slot != best and holds[pivot, slot]:
                close(slot)
        if best < 0:
            best = int(np.argmin(np.where(counts > 0, members[:, 0], -1)))  # a free slot, or else the oldest
            close(best)
            shared[best], shortest[best] = 0, len(row)
        members[best, counts[best]] = pivot
        first[pivot] = members[best, 0]
        last[first[pivot]] = pivot
        counts[best] += 1
        widths[best] += len(row) - shared[best]
        shortest[best] = min(shortest[best], len(row))
        for column in row:
            holds[column, best] = 1
        if counts[best] == SUPERNODE:
            close(best)
    return last[first]


@compiled
def _upper(
    starts: RunStarts, diagonal: Indices, columns: Indices, last: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = len(order)
    pivots, union, seen = np.empty((size, 4), np.uint64), np.empty(len(columns), np.uint32), np.full(size + 1, -1)
    begin = used = stored = 0
    for end in range(1, size + 1):
        if last[order[end - 1]] != order[end - 1]:
            continue
        own = used
        for pivot in order[begin:end]:
            union[used], seen[pivot], used = pivot, end, used + 1
        outer = used
        for pivot in order[begin:end]:
            for column in columns[diagonal[pivot] + 1 : starts[pivot + 1]]:
                if seen[column] != end:
                    union[used], seen[column], used = column, end, used + 1
        for pivot in order[begin:end]:
            pivots[pivot, OFFSET], pivots[pivot, OWN] = stored - own, own
            pivots[pivot, OUTER], pivots[pivot, END] = outer, used
            stored, own = stored + used - own, own + 1
        begin = end
    return pivots, union[:used].copy()


@compiled
def _turns(starts: RunStarts, diagonal: Indices, columns: Indices, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the panels that need each pivot, and transpose that."""
    size, panels = len(order), len(order) // LANES + 1
    seen, needed, runs = np.full(size, -1), np.empty(len(columns), np.uint32), np.zeros(panels + 1, np.uint32)
    by_pivot, used = np.zeros(size + 1, np.int64), 0
    for row in range(size + 1):
        panel = row // LANES
        for pivot in columns[starts[row] : diagonal[row]]:
            if seen[pivot] != panel and pivot < panel * LANES:
                needed[used], seen[pivot], used = pivot, panel, used + 1
                by_pivot[pivot + 1] += 1
        runs[panel + 1] = used
    by_pivot = np.cumsum(by_pivot)
    users, free = np.empty(used, np.uint32), by_pivot.copy()
    for panel in range(panels):
        for pivot in needed[runs[panel] : runs[panel + 1]]:
            users[free[pivot]] = panel
            free[pivot] += 1
    turns, next_turn = np.empty(used, np.uint32), runs.copy()
    for pivot in order:
        for panel in users[by_pivot[pivot] : by_pivot[pivot + 1]]:
            turns[next_turn[panel]] = pivot
            next_turn[panel] += 1
    return runs, turns


@compiled
def entry_places(fill: Fill, panels: Panels, lower: int) -> np.ndarray:
    """Where each entry of the fill is, in a store of numbers that has the upper factor after `lower` vectors."""
    size, pivots = len(panels.pivots), panels.pivots
    places, where = np.zeros(len(fill.columns), np.uint32), np.zeros((2, size + 1), np.int64)
    for row in range(size + 1):
        panel, lane = divmod(row, LANES)
        if not lane:
            for turn in range(panels.starts[panel], panels.starts[panel + 1]):
                where[0, panels.turns[turn]] = turn
        for entry in range(fill.starts[row], fill.diagonal[row]):
            places[entry] = where[0, fill.columns[entry]] * LANES + lane
        if row < size:
            where[0, row] = len(panels.turns) + row
            for position in range(pivots[row, OWN], pivots[row, END]):
                where[1, panels.columns[position]] = pivots[row, OFFSET] + position
            for entry in range(fill.diagonal[row], fill.starts[row + 1]):
                places[entry] = lower * LANES + where[1, fill.columns[entry]]
    return places
