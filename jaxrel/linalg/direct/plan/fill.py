"""Where the factors have entries."""

import heapq
from typing import NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.linalg.arrays import Indices, RunStarts
from jaxrel.linalg.direct.plan.bits import lowest
from jaxrel.linalg.jit import compiled

_1 = np.uint64(1)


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
