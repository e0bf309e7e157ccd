"""The order in which states are eliminated: greedy Markowitz, on the unsymmetric graph."""

import heapq
from typing import Any

import numpy as np
from numba import types

from jaxrel import limits
from jaxrel.plan.compiled import compiled, intrinsic, kernel

_BIT_MATRIX = 12_000  # states; with no more than this left, rows of bits are quicker than lists, and small enough
_1, _6, _63 = np.uint64(1), np.uint64(6), np.uint64(63)


def elimination_order(size: int, sources: np.ndarray, targets: np.ndarray, last: int | None) -> np.ndarray | None:
    """Order the states of a graph without repeated edges, or return None if the factors would be too large."""
    late = np.zeros(size, bool)
    if size > 2 * _BIT_MATRIX:
        # Each elimination next to a hub would scan all its neighbours.
        late = np.bincount(sources, minlength=size) + np.bincount(targets, minlength=size) > 10 * np.sqrt(size)
    if last is not None:
        late[last] = True
    kept = ~(late[sources] | late[targets])
    sources, targets = sources[kept].astype(np.int32), targets[kept].astype(np.int32)
    step, budget = np.full(size, size), np.array([limits.MAX_FILL, limits.MAX_MULTIPLY_ADDS])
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
    number[rest], turn = np.arange(len(rest)), np.zeros(len(rest), int)
    _by_bits(number[sources], number[targets], bits, np.zeros((5, len(rest)), np.int32), turn, budget)
    step[rest] = size + turn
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
    """Number states in `step`, and return the edges among the rest. List v has v's successors, size + v the others."""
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


@intrinsic
def _ones_in(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@kernel
def _by_bits(
    sources: np.ndarray, targets: np.ndarray, bits: np.ndarray, work: np.ndarray, turn: np.ndarray, budget: np.ndarray
) -> None:
    """Number all the states in `turn`. `bits[0, v]` comes to hold v's successors, and `bits[1, v]` its predecessors."""
    size, degree, neighbours, costs = len(turn), work[:2], work[2:4], work[4]
    for edge in range(len(sources)):
        for side, state, other in ((0, sources[edge], targets[edge]), (1, targets[edge], sources[edge])):
            bits[side, state, other >> _6] |= _1 << (other & _63)
            degree[side, state] += 1
    for state in range(size):
        costs[state] = degree[0, state] * degree[1, state]
    for done in range(size):
        least, pivot = costs[0], 0
        for state in range(size):
            least = min(least, costs[state])
        while costs[pivot] != least:
            pivot += 1
        if not _affordable(budget, np.int64(degree[0, pivot]), np.int64(degree[1, pivot]), size - done):
            return
        turn[pivot], costs[pivot] = done, size * size
        for side in range(2):
            offered, found = bits[side, pivot], 0
            for index in range(len(offered)):
                word = bits[1 - side, pivot, index]
                while word:
                    state = neighbours[side, found] = 64 * index + _ones_in(~word & (word - _1))
                    row, count, word, found = bits[side, state], 0, word & (word - _1), found + 1
                    for other in range(len(row)):
                        row[other] |= offered[other]
                        count += _ones_in(row[other])
                    for other in (state, pivot):
                        bit = row[other >> 6] & _1 << np.uint64(other & 63)
                        row[other >> 6] ^= bit
                        count -= bit != 0
                    degree[side, state] = count
        for side in range(2):
            for state in neighbours[side, : degree[1 - side, pivot]]:
                costs[state] = degree[0, state] * degree[1, state]


def likely_state(sources: np.ndarray, targets: np.ndarray, rates: np.ndarray, start: np.ndarray) -> int:
    """Guess where the chain spends its time. Gradients of rare events keep their digits if that state comes last."""
    leaving = np.bincount(sources, rates, len(start))
    leaving = np.where(leaving > 0, leaving, 1e-6 * leaving[leaving > 0].min(initial=1.0))
    starts = np.searchsorted(sources, np.arange(len(start) + 1))
    return int(np.argmax(_visits(starts, targets, rates / leaving[sources], start.copy()) / leaving))


@compiled
def _visits(starts: np.ndarray, targets: np.ndarray, chances: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    size, visits = len(waiting), np.zeros(len(waiting))
    for sweep in range(40):
        for place in range(size):
            state = size - 1 - place if sweep % 2 else place
            mass, waiting[state] = waiting[state], 0.0
            visits[state] += mass
            for edge in range(starts[state], starts[state + 1]):
                waiting[targets[edge]] += mass * chances[edge]
    return visits
