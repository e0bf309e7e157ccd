"""A subchain that is written out entry by entry."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import Chain
from jaxrel.chain.outline import Passage
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.operators import Operator, used_nodes
from jaxrel.linalg.subchains.subchain import Subchain


class SparseSubchain(Subchain):
    """Holds only the states that can be reached. `moves` is the whole chain's.

    `rates` has a last row for the start, and a last column for the end of the run.
    """

    written_out = True

    def __init__(self, chain: Chain, passage: Passage | None, moves: Sparse) -> None:
        super().__init__(chain, passage)
        if passage and passage.events:
            moves = matrices.moves(chain, lambda term: not self.ends(term))
        moves, start = moves.take(moves.rows != moves.columns), matrices.start_vector(chain)
        sources = np.arange(chain.size) if passage and passage.after else start.rows
        inner = moves.take(self.living[moves.columns]) if passage else moves
        self.keep(np.flatnonzero(matrices.reached(inner, sources[self.living[sources]])))

        moves, start, shape = self.restrict(moves), self.restrict(start), (self.size + 1, self.size + 1)
        parts = [moves.moved(shape, moves.rows, self.number[moves.columns]), start.moved(shape, self.size, start.rows)]
        self.rates = Sparse.join(shape, parts)
        if passage:
            ended = self.restrict(matrices.row_sums(chain.moves, chain.size, self.ends))
            self.rates = Sparse.join(shape, [self.rates, ended.moved(shape, ended.rows, self.size)]).merged()
        self.nodes = used_nodes(self.rates)
        self.start = Operator(start, self.nodes)

    @staticmethod
    def like(other: Subchain, flows: Sparse) -> "SparseSubchain":
        """With the states and weights of another, whose `flows` these are, so that the two can share vectors."""
        made, size = SparseSubchain.__new__(SparseSubchain), other.size
        Subchain.__init__(made, other.chain, other.passage)
        made.keep(other.states)
        shape, start, ending = (size + 1, size + 1), other.start.matrix, other.ending
        parts = [flows, start.moved(shape, size, start.rows), ending.moved(shape, ending.rows, size)]
        made.rates, made.nodes, made.start = Sparse.join(shape, parts).merged(), other.nodes, other.start
        return made

    def moves(self, weight: matrices.Weight) -> Operator:
        kept = self.restrict(matrices.moves(self.chain, weight))
        return Operator(kept.moved((self.size, self.size), kept.rows, self.number[kept.columns]))

    @cached_property
    def weighted_rates(self) -> Sparse:
        """`rates`, with each node replaced by its place among the weights."""
        return replace(self.rates, nodes=self.nodes.searchsorted(self.rates.nodes).astype(np.int32))

    @cached_property
    def flows(self) -> Operator:
        inner = self.rates.take((self.rates.rows < self.size) & (self.rates.columns < self.size))
        return Operator(replace(inner, shape=(self.size, self.size)), self.nodes)

    @cached_property
    def generator(self) -> Operator:
        flows, diagonal = self.flows.matrix, self.leaving.matrix.scaled(-1.0)
        diagonal = diagonal.moved(flows.shape, diagonal.rows, diagonal.rows)
        return Operator(Sparse.join(flows.shape, [flows, diagonal]), self.nodes)

    @cached_property
    def leaving(self) -> Operator:
        out = self.rates.take(self.rates.rows < self.size)
        return Operator(out.moved((self.size, 1), out.rows, 0).merged(), self.nodes)

    @cached_property
    def ending(self) -> Sparse:
        out = self.rates.take(self.rates.columns == self.size)
        return out.moved((self.size, 1), out.rows, 0)

    @cached_property
    def depth(self) -> int:
        outward = matrices.distances(self.flows.matrix, self.start.matrix.rows)
        return max(outward.max(), matrices.distances(self.flows.matrix, np.array([outward.argmax()])).max())
