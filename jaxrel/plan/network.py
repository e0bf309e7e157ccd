"""The states that one question is about, and the moves among them and out of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import Chain, Passage, Term
from jaxrel.plan.elimination import Elimination, plan_elimination
from jaxrel.plan.operators import Operator, used_nodes
from jaxrel.plan.ordering import likely_state
from jaxrel.symbolic import Sparse

Values = Callable[[np.ndarray], np.ndarray]


def living_states(chain: Chain, passage: Passage | None) -> np.ndarray:
    """Mark the states in which a run goes on."""
    if passage and passage.failure:
        return np.bincount(matrices.gauge_vector(chain, "availability").rows, minlength=chain.size) > 0
    return np.ones(chain.size, bool)


def ends(passage: Passage | None, term: Term) -> bool:
    """Whether a move carries an event that ends the run."""
    return passage is not None and any(event in passage.events for event, _ in term.events)


class FormedNetwork:
    """The reachable part of a chain, or with a `passage`, the part that a run visits before it ends.

    `moves` is the whole chain's, and `typical(nodes)` gives their values at the config's own inputs.
    """

    def __init__(self, chain: Chain, passage: Passage | None, moves: Sparse, typical: Values) -> None:
        self.chain, self.closed, self._typical = chain, passage is None, typical
        living, whole = living_states(chain, passage), chain.size
        if passage and passage.events:
            moves = matrices.moves(chain, lambda term: not ends(passage, term))
        moves, start = moves.take(moves.rows != moves.columns), matrices.start_vector(chain)
        sources = np.arange(whole) if passage and passage.after else start.rows
        inner = moves.take(living[moves.columns])
        self.states = np.flatnonzero(matrices.reached(inner, sources[living[sources]]))
        self.size = size = max(len(self.states), 1)  # a run that is over at once keeps one state, which it never enters
        self.number = np.full(whole, size, np.int32)
        self.number[self.states] = np.arange(len(self.states))

        moves, ended = self.restrict(moves), self.restrict(matrices.outflow(chain, lambda term: ends(passage, term)))
        start, shape = self.restrict(start), (size + 1, size + 1)
        parts = [
            moves.moved(shape, moves.rows, self.number[moves.columns]),
            ended.moved(shape, ended.rows, size),
            start.moved(shape, size, start.rows),
        ]
        self._rates = Sparse.join(shape, parts).merged() if passage else Sparse.join(shape, parts)
        self.nodes = used_nodes(self._rates)
        self.start = Operator(start, self.nodes)

    def restrict(self, matrix: Sparse) -> Sparse:
        """The rows of the network's states, from a matrix with a row for each state of the chain."""
        kept = matrix.take(self.number[matrix.rows] < self.size)
        return kept.moved((self.size, matrix.shape[1]), self.number[kept.rows], kept.columns)

    def moves(self, weight: matrices.Weight) -> Operator:
        """The weighted moves of a closed network, those from a state to itself included."""
        kept = self.restrict(matrices.moves(self.chain, weight))
        return Operator(kept.moved((self.size, self.size), kept.rows, self.number[kept.columns]))

    @cached_property
    def ending(self) -> Sparse:
        """The rate at which the run ends, in each state."""
        out = self._rates.take(self._rates.columns == self.size)
        return out.moved((self.size, 1), out.rows, 0)

    @cached_property
    def leaving(self) -> Operator:
        """The rate at which each state is left."""
        out = self._rates.take(self._rates.rows < self.size)
        return Operator(out.moved((self.size, 1), out.rows, 0).merged(), self.nodes)

    @cached_property
    def flows(self) -> Operator:
        """The generator without its diagonal."""
        inner = self._rates.take((self._rates.rows < self.size) & (self._rates.columns < self.size))
        return Operator(replace(inner, shape=(self.size, self.size)), self.nodes)

    @cached_property
    def generator(self) -> Operator:
        flows, diagonal = self.flows.matrix, self.leaving.matrix.scaled(-1.0)
        diagonal = diagonal.moved(flows.shape, diagonal.rows, diagonal.rows)
        return Operator(Sparse.join(flows.shape, [flows, diagonal]), self.nodes)

    @cached_property
    def elimination(self) -> Elimination | None:
        """The plan of a direct solve, or None if it would be too large."""
        rates, last = replace(self._rates, nodes=self.nodes.searchsorted(self._rates.nodes).astype(np.int32)), None
        if self.closed:
            values, moving = rates.coefficients * self._typical(self.nodes)[rates.nodes], rates.rows < self.size
            start = np.bincount(rates.columns[~moving], values[~moving], self.size)
            last = likely_state(rates.rows[moving], rates.columns[moving], values[moving], start)
        return plan_elimination(rates, len(self.nodes), last)
Network = FormedNetwork
