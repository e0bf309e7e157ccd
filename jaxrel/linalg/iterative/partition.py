"""The order of Gauss-Seidel passes: the block triangular form of Q, with each block breadth first from the start.

The *blocks* are the strongly connected components (Tarjan, 1972). Each is solved after those that lead to it, so
several closed classes need no case of their own. Within a block, one pass carries probability along every shortest path
from the start. A *level* is the states of a block at one distance from the start.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.arrays import Indices, Reals, RunStarts
from jaxrel.linalg.cpu.kernels import packed
from jaxrel.linalg.direct.program import regroup
from jaxrel.linalg.jit import compiled
from jaxrel.linalg.operators import runs

_FEWEST_LEVELS = 48  # passes cross fewer sooner than aggregating them would help


class BlockKind(IntEnum):
    ACYCLIC = 0  # states that are never entered twice: one pass solves them
    PASSING = 1  # strongly connected, with a way out
    CLOSED = 2  # strongly connected, with none


class Adjacency(NamedTuple):
    """For each position, a run of pairs: the row of a move's rate, and the position at its other end."""

    starts: RunStarts
    pairs: Indices


class Partition(NamedTuple):
    """States are numbered by *position*. The position after the last stands for the end of the run."""

    states: Indices
    positions: Indices
    blocks: RunStarts
    kinds: Indices
    recurrent: np.ndarray  # for each position, whether it is in a class that no move leaves
    classes: int  # of those
    coefficients: Reals  # each distinct rate is one of these times a weight
    weights: Indices
    inner_in: Adjacency  # moves within a block, by target
    outer_in: Adjacency  # moves between blocks, or within an acyclic one
    inner_out: Adjacency  # likewise by source
    outer_out: Adjacency
    depth: int  # the most moves from the start to a state
    levels: Indices  # the fewest moves from the start to each position, less those to its block
    heights: Indices  # how many levels each block has, or 0 if they are not worth aggregating
    drop: int  # the most levels that a move in such a block goes down


def partition(rates: Sparse) -> Partition:
    """`rates` has a last row for the start and a last column for the end; its nodes count among the weights."""
    size = rates.shape[0] - 1
    rates = rates.take(runs(rates.rows, size + 1)[0])
    starts = np.searchsorted(rates.rows, np.arange(size + 2))
    rank, distances = _breadth_first(starts, rates.columns)
    component = _components(starts, rates.columns)
    moves = rates.take(rates.rows < size)
    cyclic = np.bincount(component)[component] > 1
    inner = np.append(component, -1)[moves.columns] == component[moves.rows]

    order = np.lexsort((rank, component))
    begins = np.append(True, (np.diff(component[order]) != 0) & (cyclic[order][1:] | cyclic[order][:-1]))
    block = np.cumsum(begins) - 1
    order = _regrouped(order, block, moves.take(moves.columns < size))
    position = np.full(size + 1, size, np.uint32)
    position[order] = np.arange(size)
    sources, targets = position[moves.rows], position[moves.columns]
    leaves = np.bincount(block[sources[~inner]], minlength=block[-1] + 1) > 0
    kinds = np.where(cyclic[order][begins], np.where(leaves, BlockKind.PASSING, BlockKind.CLOSED), BlockKind.ACYCLIC)
    absorbing = np.bincount(sources, minlength=size) == 0
    coefficients, weights, which = distinct_rates(moves)

    def adjacency(chosen: np.ndarray, owners: Indices, others: Indices) -> Adjacency:
        by_owner, starts = runs(owners[chosen], size)
        return Adjacency(starts, packed(which[chosen][by_owner], others[chosen][by_owner]))

    return Partition(
        order.astype(np.uint32),
        position[:-1],
        np.append(np.flatnonzero(begins), size),
        kinds,
        absorbing | (kinds == BlockKind.CLOSED)[block],
        int(absorbing.sum() + (kinds == BlockKind.CLOSED).sum()),
        coefficients,
        weights,
        adjacency(inner, targets, sources),
        adjacency(~inner & (targets < size), targets, sources),
        adjacency(inner, sources, targets),
        adjacency(~inner, sources, targets),
        int(distances.max()),
        *_levels(distances[order], block, sources[inner], targets[inner]),
    )


def depth_of(rates: Sparse) -> int:
    """`Partition.depth`, without the rest."""
    order, starts = runs(rates.rows, rates.shape[0])
    return int(_breadth_first(starts.astype(np.int64), rates.columns[order])[1].max())


def closed_classes(rates: Sparse) -> int:
    """`Partition.classes`, without the rest."""
    moves = rates.take(rates.rows < rates.shape[0] - 1)
    order, starts = runs(moves.rows, rates.shape[0])
    component = np.append(_components(starts.astype(np.int64), moves.columns[order]), -1)
    sources, targets = component[moves.rows], component[moves.columns]
    return int(component.max()) + 1 - len(np.unique(sources[sources != targets]))


def _levels(distances: Indices, block: Indices, sources: Indices, targets: Indices) -> tuple[Indices, Indices, int]:
    firsts = np.flatnonzero(np.diff(block, prepend=-1))
    lowest = np.minimum.reduceat(distances, firsts)
    levels = distances - lowest[block]
    heights, drops = np.maximum.reduceat(levels, firsts) + 1, np.zeros(len(firsts), int)
    np.maximum.at(drops, block[sources], levels[sources] - levels[targets])
    moves = np.bincount(block[sources], minlength=len(firsts))
    worth = (lowest >= 0) & (heights >= _FEWEST_LEVELS) & (heights * drops <= 2 * moves) & (moves > 0)
    return levels.astype(np.int32), heights * worth, int(drops[worth].max(initial=0))


def distinct_rates(moves: Sparse) -> tuple[Reals, Indices, Indices]:
    """The coefficient and the weight of each distinct rate, and which of them each move has."""
    coefficients = np.unique(moves.coefficients)
    keys = coefficients.searchsorted(moves.coefficients) << 32 | moves.nodes
    kept = np.unique(keys)
    return coefficients[kept >> 32], (kept & 0xFFFFFFFF).astype(np.uint32), kept.searchsorted(keys).astype(np.uint32)


def _regrouped(order: Indices, block: Indices, moves: Sparse) -> Indices:
    """The same blocks, with rows of equal length side by side where that leaves what each row reads as it was."""
    position = np.empty(len(order), np.uint32)
    position[order] = own = np.arange(len(order), dtype=np.uint32)
    by_target, starts = runs(position[moves.columns], len(order))
    sources = position[moves.rows[by_target]]
    regrouped = regroup(starts, sources, sources, own, own, len(order))[0]
    return order[regrouped[np.argsort(block[regrouped], kind="stable")]]


@compiled
def _breadth_first(starts: RunStarts, targets: Indices) -> tuple[np.ndarray, np.ndarray]:
    """When each state is first reached, and in how many moves. Those that never are come last."""
    size = len(starts) - 2
    queue, rank, moves = np.full(size + 1, size), np.arange(size) + size + 1, np.full(size + 1, -1)
    moves[size], end = 0, 1
    for turn in range(size + 1):
        if turn == end:
            break
        for target in targets[starts[queue[turn]] : starts[queue[turn] + 1]]:
            if moves[target] < 0:
                moves[target], queue[end], rank[target], end = moves[queue[turn]] + 1, target, end, end + 1
    return rank, moves


@compiled
def _components(starts: RunStarts, targets: Indices) -> np.ndarray:
    """Strongly connected components, numbered so that no move leads to a lower one (Tarjan, 1972)."""
    size = len(starts) - 2
    entered, lowest, component = np.full(size, -1), np.zeros(size, np.int64), np.full(size, -1)
    path, waiting, following = np.empty(size, np.int64), np.empty(size, np.int64), starts.copy()
    clock = count = held = 0
    for root in range(size):
        path[0], length = root, int(entered[root] < 0)
        while length:
            state = path[length - 1]
            if entered[state] < 0:
                entered[state], lowest[state], waiting[held], clock, held = clock, clock, state, clock + 1, held + 1
            if following[state] < starts[state + 1]:
                target = targets[following[state]]
                if target < size and entered[target] < 0:
                    path[length], length = target, length + 1
                    continue
                if target < size and component[target] < 0:
                    lowest[state] = min(lowest[state], lowest[target])
                following[state] += 1
                continue
            length -= 1
            if lowest[state] == entered[state]:
                while component[state] < 0:
                    held -= 1
                    component[waiting[held]] = count
                count += 1
    return count - 1 - component
