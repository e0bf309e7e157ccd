"""A subchain as the one recurrent chain that `Multilevel` solves: whatever leaves it comes back at the start."""

import numpy as np

from jaxrel.linalg.arrays import Reals
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.iterative.multilevel.graphs import Graphs
from jaxrel.linalg.iterative.multilevel.levels import Multilevel
from jaxrel.linalg.iterative.partition import Partition
from jaxrel.linalg.solver import FOREVER
from jaxrel.linalg.subchains.sparse import SparseSubchain


class RestartedChain:
    """If it can be left, one more state stands for the outside. Otherwise it has one closed class.

    The methods take the vectors of one design.
    """

    def __init__(
        self, subchain: SparseSubchain, plan: Partition, engine: Engine, graphs: Graphs, shifted: bool
    ) -> None:
        self.plan, self.engine, self.graphs, self.size = plan, engine, graphs, subchain.size
        self.shifted, self.restarts = shifted, shifted or not subchain.closed
        self.moves = subchain.weighted_rates.take(subchain.weighted_rates.rows < subchain.size)

    def times(self, weights: Reals, start: Reals, shift: Reals) -> Reals:
        """The time spent in each state: in all if it can be left, else in proportion."""
        xp, plan, chain = self.engine.xp, self.plan, self._chain(weights, start / start.sum(), shift)
        if self.restarts:
            x = chain.times(xp.append(start, 0.0), plan.depth)
            ends = x[-1] * FOREVER > x.sum()
            return xp.where(ends, x[:-1] * (start.sum() / x[-1]), np.nan)
        if plan.recurrent.all():
            return chain.times(start, plan.depth)
        # The long run is that of the closed class, unless rates of 0 bar the way to it.
        first = 1.0 * (xp.arange(self.size) == int(plan.states[plan.recurrent.argmax()]))
        return xp.where((chain.rates > 0).all(), chain.times(first, plan.depth), np.nan)

    def gradient(self, weights: Reals, start: Reals, times: Reals, reward: Reals) -> Reals:
        """That of `times · reward` by the weights of the moves, and then by the start."""
        xp, graphs, moves = self.engine.xp, self.graphs, self.moves
        chain, total = self._chain(weights, start, xp.zeros(1)), times @ reward
        if self.restarts:
            gains = chain.gains(xp.append(times, 1.0), xp.append(reward, -total))
        else:
            gains = chain.gains(times, reward - total)
        terms = graphs.table(moves.coefficients) * times[chain.sources[: len(moves)]] * gains[: len(moves)]
        by_start = gains[-self.size :] if self.restarts else xp.zeros(self.size)
        return xp.concatenate([graphs.sums(graphs.table(moves.nodes), terms, len(weights)), by_start])

    def _chain(self, weights: Reals, start: Reals, shift: Reals) -> Multilevel:
        xp, table, moves = self.engine.xp, self.graphs.table, self.moves
        states, outside = xp.arange(self.size, dtype=np.int32), xp.full(self.size, self.size, np.int32)
        rates = table(moves.coefficients) * weights[table(moves.nodes)]
        parts = [(table(moves.rows.astype(np.int32)), table(moves.columns.astype(np.int32)), rates)]
        if self.shifted:
            parts.append((states, outside, shift * xp.ones(self.size)))
        if self.restarts:
            parts.append((outside, states, start))
        sources, targets, rates = (xp.concatenate(column) for column in zip(*parts, strict=True))
        return Multilevel(self.engine, self.graphs, self.size + self.restarts, sources, targets, rates)
