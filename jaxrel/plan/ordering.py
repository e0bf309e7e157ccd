"""The order in which states are eliminated: greedy Markowitz, on the unsymmetric graph."""

import heapq

import numpy as np

from jaxrel import limits
from jaxrel.plan.compiled import compiled


def elimination_order(size: int, sources: np.ndarray, targets: np.ndarray, last: int | None) -> np.ndarray | None:
    """Order the states of a graph without repeated edges, or return None if the factors would be too large."""
    late = np.zeros(size, bool)
    if size > 20_000:
        # Each elimination next to a hub would scan all its neighbours.
        late = np.bincount(sources, minlength=size) + np.bincount(targets, minlength=size) > 10 * np.sqrt(size)
    if last is not None:
        late[last] = True
    kept = ~(late[sources] | late[targets])
    owners = np.concatenate([sources[kept], size + targets[kept]])
    pool = np.concatenate([targets[kept], sources[kept]])[np.argsort(owners, kind="stable")].astype(np.int32)
    length = np.bincount(owners, minlength=2 * size)
    step = np.full(size, size)
    if not _markowitz(pool, np.cumsum(length) - length, length, late, step, limits.MAX_FILL, limits.MAX_MULTIPLY_ADDS):
        return None
    return np.lexsort((length[:size] * length[size:], step, np.arange(size) == last, late))


@compiled
def _markowitz(
    pool: np.ndarray, begin: np.ndarray, length: np.ndarray, late: np.ndarray, step: np.ndarray, fill: int, work: int
) -> bool:
    """Number the states in `step` until the rest are dense. List v holds v's successors, size + v its predecessors."""
    size, used, room = len(step), len(pool), length.copy()
    mark, stamp = np.zeros(size, np.int64), 0
    heap = [length[v] * length[size + v] * size + v for v in range(size) if not late[v]]
    heapq.heapify(heap)
    left, done = len(heap), 0
    while left:
        cost, pivot = divmod(heapq.heappop(heap), size)
        if step[pivot] < size or cost != length[pivot] * length[size + pivot]:
            continue
        degree = length[pivot] + length[size + pivot]
        if cost * left > 3 * work or degree * left > 2 * fill:
            return False
        if 2 * cost > left * left:
            break
        step[pivot], done, left, work, fill = done, done + 1, left - 1, work - cost, fill - degree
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
                for other in pool[begin[own] : begin[own] + length[own]]:
                    mark[other], pool[end] = stamp, other
                    end += other != pivot
                for other in pool[begin[offered] : begin[offered] + length[offered]]:
                    pool[end] = other
                    end += mark[other] != stamp
                length[own] = end - begin[own]
        for own in (pivot, pivot + size):
            for state in pool[begin[own] : begin[own] + length[own]]:
                heapq.heappush(heap, length[state] * length[size + state] * size + state)
    return True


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
