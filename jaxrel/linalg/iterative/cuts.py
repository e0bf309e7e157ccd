"""The check of an iterative solve: the flows must balance across every cut, and not only at every state.

A small residual says nothing where a set of states is seldom left. So the residuals are carried along a spanning tree
to its root. The solution is exact for the chain in which each of the tree's rates is changed by the share of its flow
that it carries, and such changes move the solution by no more than their sum (O'Cinneide, Numerische Mathematik 65,
1993). The check takes the largest sum along a path: an estimate in general, and a bound for a birth-death chain.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Indices, Scalars
from jaxrel.linalg.cpu.lanes import LANES, broadcast, load, load_at, magnitude, store, where_below
from jaxrel.linalg.iterative.partition import BlockKind, Partition
from jaxrel.linalg.iterative.passes import FLOOR, Workspace, gathered
from jaxrel.linalg.jit import compiled, kernel

_ROUNDING = 1.2e-16  # of a state's flows: what its computed residual may have missed
_EXPONENTS = 2048  # of a float; the tree tells flows apart by these alone


class SpanningTree(NamedTuple):
    """One for each cyclic block, at the block's own places. Parents come first."""

    positions: Indices
    parents: Indices
    sources: Indices  # the end of the move to or from the parent at which it begins
    rates: Indices  # that move's offset among the distinct values


@compiled
def widest_tree(plan: Partition, times: np.ndarray, stays: np.ndarray, rates: np.ndarray) -> SpanningTree:
    """The tree of the largest flows of one design, by Prim's method with a bucket for each power of two."""
    size = len(plan.states)
    columns = np.zeros((4, size), np.uint32)
    tree = SpanningTree(columns[0], columns[1], columns[2], columns[3])
    best, offers = np.full(size, -1, np.int16), np.empty((size, 3), np.uint32)
    heads, room = np.full(_EXPONENTS, -1), len(plan.inner_in.pairs) + size
    queued, following, number, used = np.empty(room, np.uint32), np.empty(room, np.int32), np.empty(1), 0
    bits = number.view(np.int64)
    for block in range(len(plan.kinds)):
        first, end = plan.blocks[block], plan.blocks[block + 1]
        if plan.kinds[block] == BlockKind.ACYCLIC.value:
            continue
        position, top = first + np.argmax(times[first:end] / stays[first:end]), 0
        for place in range(first, end):
            while place > first and best[position] == _EXPONENTS:
                while heads[top] < 0:
                    top -= 1
                position, heads[top] = queued[heads[top]], following[heads[top]]
            best[position], tree.positions[place] = _EXPONENTS, position
            tree.parents[place], tree.sources[place], tree.rates[place] = offers[position]
            for outward, moves in enumerate((plan.inner_in, plan.inner_out)):
                for term in range(moves.starts[position], moves.starts[position + 1]):
                    rate, other = moves.pairs[2 * term], moves.pairs[2 * term + 1] // LANES
                    if best[other] < _EXPONENTS:
                        source = position if outward else other
                        number[0] = times[source] * rates[rate // LANES]
                        width = bits[0] >> 52 & _EXPONENTS - 1
                        if width > best[other]:
                            best[other], offers[other, 0], offers[other, 1], offers[other, 2] = (
                                width,
                                position,
                                source,
                                rate,
                            )
                            queued[used], following[used], heads[width] = other, heads[width], used
                            used, top = used + 1, max(top, width)
    return tree


@kernel
def estimate_error(plan: Partition, work: Workspace, tree: SpanningTree, out: Scalars) -> None:
    """The relative error of `work.times`, for each design. NaN if they are not finite."""
    zero, times = broadcast(0.0), work.times
    imbalance, rounding, escape, error = work.history[0], work.history[1], work.history[2], zero
    for block in range(len(plan.kinds)):
        first, end = plan.blocks[block], plan.blocks[block + 1]
        if plan.kinds[block] == BlockKind.ACYCLIC.value:
            continue
        flow = zero
        for position in range(first, end):
            inflow = gathered(work.rates, times, plan.inner_in, position, load(work.inflow, position))
            outflow = load(times, position) / load(work.stays, position)
            store(imbalance, position, inflow - outflow)
            store(rounding, position, broadcast(_ROUNDING) * outflow)
            store(escape, position, load(times, position) * (load(work.exits, position) + load(work.shift, 0)))
            flow = flow + outflow
        floor = broadcast(1e10 * FLOOR) * flow + broadcast(1e-290)
        for place in range(end - 1, first, -1):
            position, parent = tree.positions[place], tree.parents[place]
            for sums in (imbalance, rounding, escape):
                store(sums, parent, load(sums, parent) + load(sums, position))
            crossing = load(times, tree.sources[place]) * load_at(work.rates, tree.rates[place]) + load(
                escape, position
            )
            store(
                imbalance,
                position,
                (magnitude(load(imbalance, position)) + load(rounding, position)) / (crossing + floor),
            )
        store(imbalance, tree.positions[first], zero)
        worst = zero * flow
        for place in range(first + 1, end):
            path = load(imbalance, tree.positions[place]) + load(imbalance, tree.parents[place])
            store(imbalance, tree.positions[place], path)
            worst = where_below(worst, path, path, worst) + zero * path
        error = where_below(error, worst, worst, error) + zero * worst
    store(out, 0, error)
