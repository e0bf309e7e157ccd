"""The states that one question is about, and the moves among them and out of them."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import Chain, Term
from jaxrel.chain.outline import Passage
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.operators import Linear, Operator


class Subchain(ABC):
    """A whole chain, which is *closed*, or with a `passage` the part that a run can visit before it ends."""

    nodes: np.ndarray  # those of the tape whose values are the subchain's weights
    start: Operator
    written_out: bool  # whether its operators list their entries

    def __init__(self, chain: Chain, passage: Passage | None) -> None:
        self.chain, self.passage, self.closed = chain, passage, passage is None
        self.living = np.ones(chain.size, bool)
        if passage and passage.failure:
            self.living = matrices.up_states(chain)

    def keep(self, states: np.ndarray) -> None:
        """Number the chain's `states` in order, and give all the others the next number."""
        self.states, self.size = states, max(len(states), 1)  # a run that is over at once keeps a state it never enters
        self.number = np.full(self.chain.size, self.size, np.int32)
        self.number[states] = np.arange(len(states))

    def ends(self, term: Term) -> bool:
        """Whether a move carries an event that ends the run."""
        return self.passage is not None and any(event in self.passage.events for event, _ in term.events)

    def restrict(self, matrix: Sparse) -> Sparse:
        """The rows of the subchain's states, from a matrix with a row for each state of the chain."""
        kept = matrix.take(self.number[matrix.rows] < self.size)
        return kept.moved((self.size, matrix.shape[1]), self.number[kept.rows], kept.columns)

    @abstractmethod
    def moves(self, weight: matrices.Weight) -> Linear:
        """The weighted moves of a closed subchain, those from a state to itself included."""

    @property
    @abstractmethod
    def flows(self) -> Linear:
        """The generator without its diagonal."""

    @property
    @abstractmethod
    def generator(self) -> Linear:
        """In discrete time, the step matrix less the identity."""

    @property
    @abstractmethod
    def leaving(self) -> Operator:
        """The rate at which each state is left."""

    @property
    @abstractmethod
    def ending(self) -> Sparse:
        """The rate at which the run ends, in each state."""

    @cached_property
    def exits(self) -> Operator:
        """`ending`, on the subchain's weights."""
        return Operator(self.ending, self.nodes)

    @property
    def depth(self) -> int:
        """About the most moves that lie between two states. Only a long way round makes an oscillation last."""
        return self.size
