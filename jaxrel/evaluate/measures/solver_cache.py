"""The solvers and readouts of a described chain, each made when it is first needed."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.outline import Passage
from jaxrel.core import limits
from jaxrel.core.symbolic import Sparse
from jaxrel.evaluate.bound import BoundStructure
from jaxrel.evaluate.catalogue import DOWN
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.structure import Shapes
from jaxrel.linalg.choice import choose_solver
from jaxrel.linalg.solver import Solver

TIME = "_time"  # the gauge that is 1 everywhere
ENDING = "_ending"  # the rate at which a run ends
FAILING = "_failing."  # before a gauge: the rate of failure, weighted by its value in the state that is entered
_UNFACTORED = limits.MAX_FORMED_ENTRIES // limits.MAX_DIRECT_ENTRIES  # a chain with nothing to gain from its factors


class SolverCache(BoundStructure):
    """One chain, for designs that vary the inputs in `shapes`. With `many_solves`, more goes into planning."""

    def __init__(self, structure: Any, shapes: Shapes, many_solves: bool) -> None:
        _, tape, self.chain, self.timetable = structure.describe(shapes)
        super().__init__(structure, shapes, tape, self.chain)
        self._many_solves = many_solves

    def solver(self, passage: Passage | None = None) -> Solver:
        """For the whole chain, or for the part that a passage can visit."""

        def make() -> Solver:
            method = self.config.sections.solver_method
            solver = choose_solver(self.chain, passage, self._moves, self.typical, self._many_solves, method)
            solver.sees_repeats = bool(self.cost_only)
            return solver

        return self.once(passage, make)

    def readout(self, solver: Solver, names: Sequence[str]) -> Readout:
        """For gauges, event rates and `profit_rate`."""

        def make() -> Readout:
            return Readout.of(
                [solver.subchain.ending if n == ENDING else solver.subchain.restrict(self.vector(n)) for n in names]
            )

        return self.once((solver, *names), make)

    def states(self, solver: Solver) -> Readout:
        """Each state is a measure. Its operator also serves as a start that is given state by state."""
        return self.once((solver, Readout), lambda: Readout(Sparse.identity(solver.subchain.size)))

    def arrivals(self, event: str, solver: Solver) -> Readout:
        """The rate at which an event leads into each of a subchain's states, and last into any other."""

        def make() -> Readout:
            moves = self.solver().subchain.restrict(matrices.moves(self.chain, matrices.count_of(event)))
            return Readout(
                moves.moved(
                    (moves.shape[0], solver.subchain.size + 1), moves.rows, solver.subchain.number[moves.columns]
                )
            )

        return self.once((event, solver), make)

    @cached_property
    def _moves(self) -> Sparse | None:
        """Written out, unless they are many and their Kronecker factors are far fewer."""
        entries = matrices.count_entries(self.chain)
        stored = sum(map(len, {factor for term in self.chain.moves for factor in term.factors}))
        most = limits.MAX_DIRECT_ENTRIES * (_UNFACTORED if entries <= 2 * stored else 1)
        return matrices.moves(self.chain) if entries <= most else None

    def vector(self, name: str) -> Sparse:
        """A gauge, an event rate or `profit_rate`, state by state."""

        def make() -> Sparse:
            if name == TIME:
                return Sparse.constant((self.chain.size, 1), np.arange(self.chain.size), np.zeros(self.chain.size))
            if name == DOWN and self.catalogue.counts_down:
                down = np.flatnonzero(~matrices.up_states(self.chain))
                return Sparse.constant((self.chain.size, 1), down, np.zeros_like(down))
            if name.startswith(FAILING):
                return matrices.first_failure_vector(self.chain, self.vector(name.removeprefix(FAILING)))
            if name == "profit_rate":
                return matrices.profit_vector(self.chain)
            if name in self.catalogue.rates:
                return matrices.event_vector(self.chain, self.catalogue.rates[name])
            return matrices.gauge_vector(self.chain, name)

        return self.once(name, make)


class Piece(NamedTuple):
    """A chain that is solved for some measures, in so many copies."""

    cache: SolverCache
    copies: int
    stationary: Sequence[str]
    transient: Sequence[str]
