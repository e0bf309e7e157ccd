"""A fill-reducing order of elimination, found greedily on the unsymmetric graph of the moves.

The next pivot is the state with the least Markowitz cost, its predecessors times its successors (Markowitz, Management
Science 3, 1957). If many solves will follow, it is the one that adds the fewest edges, which is scheme 3 of Tinney and
Walker (1967). The graph is kept as lists while it is large, and then as a matrix of bits. Finding an order can cost
more than iterating would, so it is tried on the first few states, then on three times as many, and is given up as soon
as it overruns its budget. A state in which the chain is likely to be comes last.
"""

import heapq
from typing import Any

import numpy as np
from numba import types

from jaxrel.core import limits
from jaxrel.linalg.arrays import Indices
from jaxrel.linalg.jit import compiled, inlined, intrinsic, kernel

_BIT_MATRIX = 12_000  # states; with no more than this left, rows of bits are quicker than lists, and small enough
_WORTH_COUNTING = 10_000  # the largest Markowitz cost at which a pivot's fill is counted exactly
_FIRST_TRIAL = 1300  # states on which an order is first tried
_MOST_SAVED = 1.5  # a quick order seldom takes more than this many times the work of a thorough one
_GROWTH = 1 / 3  # the work for each entry grows as this power of the states, or faster: 1/2 on a grid, 1 on a lattice
_1, _6, _63 = np.uint64(1), np.uint64(6), np.uint64(63)


@intrinsic
def ones_in(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@inlined
def lowest(word: np.uint64) -> int:
    """The place of the lowest bit that is set."""
    return ones_in(~word & (word - np.uint64(1)))


def elimination_order(
    size: int, sources: Indices, targets: Indices, last: int | None, many_solves: bool, work: int
) -> np.ndarray | None:
    """Order the states of a graph without repeated edges, or give up as soon as the factors look too large, or
    to take more multiply-adds than `work`.

    The order for `many_solves` saves about a seventh of each solve, and takes as long as twenty more to find.
    """
    budget = np.array([limits.MAX_FILL, min(work, limits.MAX_MULTIPLY_ADDS)])
    if work < limits.MAX_MULTIPLY_ADDS:
        if _first_states_overrun(size, sources, targets, work):
            return None
        # On a wide chain a quick order finds out in a tenth of the time.
        lenient = (_MOST_SAVED * budget).astype(np.int64)
        if many_solves and size > 3 * _FIRST_TRIAL and _order(size, sources, targets, last, False, lenient) is None:
            return None
    return _order(size, sources, targets, last, many_solves, budget)


def _first_states_overrun(size: int, sources: Indices, targets: Indices, work: int) -> bool:
    """Whether the first few states already take more than their share of the work. That is far quicker to find out."""
    count = _FIRST_TRIAL
    while 3 * count <= size:
        inside = (sources < count) & (targets < count)
        share = inside.sum() / max(len(sources), 1) * (count / size) ** _GROWTH
        budget = np.array([limits.MAX_FILL, int(work * share) + 1])
        if _order(count, sources[inside], targets[inside], None, False, budget) is None:
            return True
        count *= 3
    return False


def _order(
    size: int, sources: Indices, targets: Indices, last: int | None, many_solves: bool, budget: np.ndarray
) -> np.ndarray | None:
    late = np.zeros(size, bool)
    if size > 2 * _BIT_MATRIX:
        # Each elimination next to a hub would scan all its neighbours.
        late = np.bincount(sources, minlength=size) + np.bincount(targets, minlength=size) > 10 * np.sqrt(size)
    if last is not None:
        late[last] = True
    kept = ~(late[sources] | late[targets])
    sources, targets = sources[kept].astype(np.int32), targets[kept].astype(np.int32)
    step = np.full(size, size)
    if size > _BIT_MATRIX:
        owners = np.concatenate([sources, size + targets])
        pool, length = (
            np.append(targets, sources)[np.argsort(owners, kind="stable")],
            np.bincount(owners, minlength=2 * size),
        )
        sources, targets = _by_lists(pool, np.cumsum(length) - length, length, late, step, budget)
    if budget.min() < 0:
        return None
    rest = np.flatnonzero(~late & (step == size))
    number, bits = np.zeros(size, np.uint64), np.zeros((2, len(rest), len(rest) // 64 + 1), np.uint64)
    number[rest] = np.arange(len(rest))
    step[rest] = size + _by_bits(number[sources], number[targets], bits, budget, many_solves)
    return np.lexsort((step, np.arange(size) == last, late)) if budget.min() >= 0 else None


@kernel
def _affordable(budget: np.ndarray, outward: int, inward: int, left: int) -> bool:
    """Pay for a pivot, unless those that are left, being at least as dear, would overrun the fill or the work."""
    budget[0] -= outward + inward
    budget[1] -= outward * inward
    if (outward + inward) * left > 2 * budget[0] or outward * inward * left > 3 * budget[1]:
        budget[0] = -1
    return budget[0] >= 0


@compiled
def _by_lists(
    pool: np.ndarray, begin: np.ndarray, length: np.ndarray, late: np.ndarray, step: np.ndarray, budget: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Number states in `step` by their Markowitz cost, and return the edges among those that are left.

    List v holds v's successors, and list size + v its predecessors.
    """
    size, used, room = len(step), len(pool), length.copy()
    mark, stamp = np.zeros(size, np.int64), 0
    heap = [length[v] * length[size + v] * size + v for v in range(size) if not late[v]]
    heapq.heapify(heap)
    left = len(heap)
    while left > _BIT_MATRIX:
        cost, pivot = divmod(heapq.heappop(heap), size)
        if step[pivot] < size or cost != length[pivot] * length[size + pivot]:
            continue
        if not _affordable(budget, length[pivot], length[size + pivot], left):
            return pool[:0], pool[:0]
        step[pivot], left = size - left, left - 1
        for side in (0, size):
            offered, neighbours = pivot + side, pivot + size - side
            for at in range(length[neighbours]):
                state = pool[begin[neighbours] + at]
                own = state + side
                if length[own] + length[offered] > room[own]:
                    room[own] = 2 * (length[own] + length[offered])
                    if used + room[own] > len(pool):
                        pool = np.concatenate((pool, np.empty(used + room[own], np.int32)))
                    for entry in range(length[own]):
                        pool[used + entry] = pool[begin[own] + entry]
                    begin[own] = used
                    used += room[own]
                stamp += 1
                mark[state], end = stamp, begin[own]
                for entry in range(begin[own], begin[own] + length[own]):
                    other = pool[end] = pool[entry]
                    mark[other] = stamp
                    end += other != pivot
                for entry in range(begin[offered], begin[offered] + length[offered]):
                    other = pool[end] = pool[entry]
                    end += mark[other] != stamp
                length[own] = end - begin[own]
        for own in (pivot, pivot + size):
            for state in pool[begin[own] : begin[own] + length[own]]:
                heapq.heappush(heap, length[state] * length[size + state] * size + state)
            length[own] = 0
    sources, targets, end = np.empty(length[:size].sum(), np.int32), np.empty(length[:size].sum(), np.int32), 0
    for source in range(size):
        for entry in range(begin[source], begin[source] + length[source]):
            sources[end], targets[end], end = source, pool[entry], end + 1
    return sources, targets


@kernel
def _members(row: np.ndarray, found: np.ndarray) -> int:
    """List in `found` the bits that are set, and count them."""
    count = 0
    for index, word in enumerate(row):
        while word:
            found[count], count, word = 64 * index + lowest(word), count + 1, word & (word - _1)
    return count


@kernel
def _new_edges(bits: np.ndarray, pivot: int, work: np.ndarray) -> int:
    """How many edges eliminating this state would add."""
    successors, words, added = bits[0, pivot], 0, 0
    for index, word in enumerate(successors):
        work[0, words], words = index, words + (word != 0)
    for state in work[1, : _members(bits[1, pivot], work[1])]:
        added -= ones_in(successors[state >> 6] & _1 << np.uint64(state & 63))
        for index in work[0, :words]:
            added += ones_in(successors[index] & ~bits[0, state, index])
    return added


@compiled
def _by_bits(sources: Indices, targets: Indices, bits: np.ndarray, budget: np.ndarray, many_solves: bool) -> np.ndarray:
    """Number all the states. `bits[0, v]` comes to hold v's successors, and `bits[1, v]` its predecessors.

    A state's score is its Markowitz cost or, with `many_solves`, mostly the edges it adds less those it removes.
    Counting the added edges is slow, so it is left until a state would win without them.
    """
    size = bits.shape[1]
    degree, work = np.zeros((2, size), np.int32), np.empty((2, size + 1), np.int32)
    turn, counted, never = np.zeros(size, np.int64), np.zeros(size, np.bool_), np.int32(2**31 - 1)
    scores, floors = np.full((bits.shape[2], 64), never), np.full(bits.shape[2], never)  # no score is below its floor

    def rescore(state: Any, added: Any) -> None:
        score = degree[0, state] * degree[1, state] + 30 * many_solves * (added - degree[0, state] - degree[1, state])
        scores[state >> 6, state & 63], floors[state >> 6] = score, min(floors[state >> 6], score)

    for edge in range(len(sources)):
        for side, state, other in ((0, sources[edge], targets[edge]), (1, targets[edge], sources[edge])):
            bits[side, state, other >> _6] |= _1 << (other & _63)
            degree[side, state] += 1
    for state in range(size):
        rescore(state, 0)
    done = 0
    while done < size:
        block = floors.argmin()
        pivot = 64 * block + scores[block].argmin()
        outward, inward = np.int64(degree[0, pivot]), np.int64(degree[1, pivot])
        if floors[block] < scores[block, pivot & 63]:
            floors[block] = scores[block, pivot & 63]
        elif many_solves and not counted[pivot]:
            counted[pivot] = True
            most = min(int(outward * inward), 10**7)  # which keeps a score within 32 bits
            rescore(pivot, _new_edges(bits, pivot, work) if most < _WORTH_COUNTING else most)
        elif _affordable(budget, outward, inward, size - done):
            turn[pivot], scores[block, pivot & 63], done = done, never, done + 1
            for side in range(2):
                for state in work[side, : _members(bits[1 - side, pivot], work[side])]:
                    degree[side, state] = _merge(bits[side], np.int64(state), pivot)
                    counted[state] = False
                    rescore(state, 0)
        else:
            break
    return turn


@kernel
def _merge(rows: np.ndarray, state: int, pivot: int) -> int:
    """Give a state the pivot's neighbours in place of the pivot, and count them."""
    row, offered, count = rows[state], rows[pivot], 0
    for index in range(len(row)):
        row[index] |= offered[index]
        count += ones_in(row[index])
    for other in (state, pivot):
        bit = row[other >> 6] & _1 << np.uint64(other & 63)
        row[other >> 6] ^= bit
        count -= bit != 0
    return count


def likely_state(sources: np.ndarray, targets: np.ndarray, rates: np.ndarray, start: np.ndarray) -> int:
    """Guess where the chain spends its time. If that state comes last, a gradient seldom needs the reverse pass.

    A target beyond the states is the end of the run.
    """
    leaving = np.bincount(sources, rates, len(start))
    leaving = np.where(leaving > 0, leaving, 1e-6 * leaving[leaving > 0].min(initial=1.0))
    starts = np.searchsorted(sources, np.arange(len(start) + 1))
    return int(np.argmax(_visits(starts, targets, rates / leaving[sources], np.append(start, 0.0)) / leaving))


@compiled
def _visits(starts: np.ndarray, targets: np.ndarray, chances: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    size, visits = len(waiting) - 1, np.zeros(len(waiting) - 1)
    for turn in range(40):
        for place in range(size):
            state = size - 1 - place if turn % 2 else place
            mass, waiting[state] = waiting[state], 0.0
            visits[state] += mass
            for edge in range(starts[state], starts[state + 1]):
                waiting[targets[edge]] += mass * chances[edge]
    return visits
