"""The order of a device's sweeps: a few colours of states, each of which is updated at once.

A state's colour is its distance from the start, modulo `COLOURS`. So one sweep carries probability that many moves
along every direct path. Multi-colour sweeps are in Saad, Iterative Methods for Sparse Linear Systems (2003), section
12.4.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.chain.matrices import distances
from jaxrel.core.symbolic import Sparse
from jaxrel.core.symbolic.segments import spans
from jaxrel.linalg.arrays import Indices, Reals, RunStarts
from jaxrel.linalg.iterative.partition import BlockKind, Partition, distinct_rates
from jaxrel.linalg.operators import runs

COLOURS = 8
MOST_STAGES = 16  # each costs as much as a solve of the whole chain

_STEP_SHARE = 1 / 32  # of the states: what a step is taken to cost beside its own, in choosing their size


class Steps(NamedTuple):
    """A sweep, as steps of one shape that are padded with a rate of 0. *Hubs* have too many moves for that shape."""

    states: Indices  # by step and row; one that is beyond the last is padding
    others: Indices  # by step, move and row: the state at the move's other end
    rates: Indices  # likewise, its place among the distinct rates
    hubs: Indices
    hub_starts: RunStarts
    hub_others: Indices
    hub_rates: Indices


class Colouring:
    """`rates` is as for `partition`.

    The *stages* are sets of states that are solved in turn, from upstream down: the partition's blocks or, if they are
    too many, all the passing states together. Each closed class has its own, and the absorbing states share the last.
    """

    def __init__(self, rates: Sparse, plan: Partition) -> None:
        self.size = size = rates.shape[0] - 1
        levels = distances(rates.take(runs(rates.rows, size + 1)[0]), np.array([size]))[:size]
        self._colours = (levels - 1) % COLOURS
        self._moves = rates.take((rates.rows < size) & (rates.columns < size))
        coefficients, weights, self._which = distinct_rates(self._moves)
        self.coefficients: Reals = np.append(coefficients, 0.0)
        self.weights: Indices = np.append(weights, 0).astype(np.int32)

        block = np.repeat(np.arange(len(plan.kinds)), np.diff(plan.blocks))[plan.positions]
        recurrent, closed = plan.recurrent[plan.positions], plan.kinds[block] == BlockKind.CLOSED
        self.absorbing = recurrent & ~closed
        passing = block if len(plan.kinds) <= MOST_STAGES else 0 * block
        keys = np.where(self.absorbing, 2 * len(plan.kinds), np.where(closed, len(plan.kinds) + block, passing))
        kept, self.stage = np.unique(keys, return_inverse=True)
        self.stages = np.arange(len(kept))
        self.passing = self.stages[kept < len(plan.kinds)]
        self.classes = self.stages[(kept >= len(plan.kinds)) & (kept < 2 * len(plan.kinds))]
        self._steps: dict[bool, Steps] = {}

    def steps(self, transpose: bool) -> Steps:
        """For a row vector, each state reads the moves into it. For a column it reads those out, in reverse order."""
        if transpose not in self._steps:
            moves, colours = self._moves, self._colours
            ends = (moves.columns, moves.rows, colours) if transpose else (moves.rows, moves.columns, -colours)
            self._steps[transpose] = _steps(*ends, self._which, len(self.weights) - 1)
        return self._steps[transpose]


def _steps(owners: Indices, others: Indices, colours: Indices, rates: Indices, no_rate: int) -> Steps:
    size = len(colours)
    order, starts = runs(owners, size)
    starts, counts = starts.astype(int), np.diff(starts.astype(int))
    others, rates = np.append(others[order], 0).astype(np.int32), np.append(rates[order], no_rate).astype(np.int32)
    is_hub = counts > 2 * counts.mean() + 4
    hubs, width = np.flatnonzero(is_hub), max(counts[~is_hub].max(), 1)

    members = [np.flatnonzero((colours == colour) & ~is_hub) for colour in np.unique(colours[~is_hub])]
    sizes = np.array([len(states) for states in members])
    lengths = np.unique(-(-sizes[:, None] // np.arange(1, 2 * COLOURS)))
    length = lengths[np.argmin((-(-sizes // lengths[:, None])).sum(axis=1) * (lengths + _STEP_SHARE * size))]
    padding = size + np.arange(length)
    states = np.concatenate([np.append(each, padding[: -len(each) % length]) for each in members]).reshape(-1, length)

    states = states.astype(np.int32)
    real, place = np.minimum(states, size)[:, None], np.arange(width)[:, None]
    terms = np.where(place < np.append(counts, 0)[real], starts[real] + place, len(order))
    of_hubs, hub_starts = spans(starts[hubs], counts[hubs]), np.append(0, np.cumsum(counts[hubs]))
    return Steps(
        states.astype(np.int32), others[terms], rates[terms], hubs, hub_starts, others[of_hubs], rates[of_hubs]
    )
