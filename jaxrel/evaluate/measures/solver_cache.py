"""The solvers and readouts of a described chain, each made when it is first needed."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import Passage
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.symbolic import Sparse
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.evaluate.catalogue import DOWN, Catalogue
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.structure import Structure
from jaxrel.linalg.choice import choose_solver
from jaxrel.linalg.solver import Solver

Made = TypeVar("Made")
Piece = tuple["Prepared", int, Sequence[str], Sequence[str]]  # its copies; stationary and transient measures

TIME = "_time"  # the gauge that is 1 everywhere
ENDING = "_ending"  # the rate at which a run ends
_UNFACTORED = limits.MAX_FORMED_ENTRIES // limits.MAX_DIRECT_ENTRIES  # a chain with nothing to gain from its factors


class Prepared:
    """What every design shares that varies the inputs in `shapes`."""

    def __init__(self, structure: Structure, shapes: tuple, many_solves: bool) -> None:
        self._many_solves = many_solves
        self.shapes, self.tape, self.chain, self.timetable, composition = structure.describe(shapes)
        self.composed, self._value = composition is not None, structure.value
        self.catalogue: Catalogue = structure.measures
        self._config, self._checks = (
            structure.config,
            list({check[:2]: check for check in self.tape.checks[::-1]}.values()),
        )
        self._checks.reverse()
        self.cost_only = structure.cost_only(dict(shapes))
        self._made: dict[Hashable, Any] = {}
        faults = [f"{name}: is not a finite number" for name, _ in shapes] + [check.message for check in self._checks]
        self.reasons = ("", *faults, "the solver could not reach its accuracy within its limit of work")

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def solver(self, passage: Passage | None = None) -> Solver:
        """For the whole chain, or for the part that a passage can visit."""

        def make() -> Solver:
            method = self._config.sections.solver_method
            solver = choose_solver(self.chain, passage, self._moves, self.typical, self._many_solves, method)
            solver.sees_repeats = bool(self.cost_only)
            return solver

        return self.once(passage, make)

    def whole(self) -> "Prepared":
        """The system as one chain."""
        return self

    def pieces(self, stationary: Sequence[str] = (), transient: Sequence[str] = ()) -> list[Piece]:
        """The chains that are solved for these measures."""
        return [(self, 1, stationary, transient)]

    def workspace_size(self, stationary: Sequence[str], transient: Sequence[str], times: int) -> int:
        """About how many numbers one design needs to put the `pieces` together."""
        return 0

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

    def faults(self, xp: Any, inputs: Sequence[Any], frozen: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Which inputs are not finite, and which checks fail, along the first axis and in the order of `reasons`."""
        values = evaluate(self.tape, [check.value[1] for check in self._checks], inputs, xp, frozen)
        across = (..., *(None for _ in values.shape[1:]))
        values = np.array([check.value[0] for check in self._checks])[across] * values
        strict = np.array([check.strict for check in self._checks], bool)[across]
        passed = xp.where(strict, values > 0, values >= 0) & (values < np.inf)
        return xp.array([~xp.isfinite(vector).all(axis=0) for vector in inputs], bool), ~passed

    def verdict(self, xp: Any, faults: Sequence[Any], unsolved: Any) -> tuple[Any, Any]:
        """A design's status, and its reason as an index."""
        flags = xp.concatenate([xp.zeros_like(unsolved)[None], *filter(len, faults), unsolved[None]])
        reason = xp.argmax(flags, axis=0)
        failure = xp.where(reason == len(self.reasons) - 1, int(Status.NOT_CONVERGED), int(Status.INVALID))
        return xp.where(reason == 0, int(Status.OK), failure), reason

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
            if name == "profit_rate":
                return matrices.profit_vector(self.chain)
            if name in self.catalogue.rates:
                return matrices.event_vector(self.chain, self.catalogue.rates[name])
            return matrices.gauge_vector(self.chain, name)

        return self.once(name, make)

    def typical(self, nodes: np.ndarray) -> np.ndarray:
        """The values of nodes at the config's own inputs, or a guess where it gives none of the right shape."""
        inputs = []
        for name, shape in self.shapes:
            try:
                inputs.append(np.broadcast_to(self._value(name), shape).astype(float).ravel())
            except (ConfigError, ValueError):
                inputs.append(np.full(shape, 0.5).ravel())
        with np.errstate(all="ignore"):
            return np.nan_to_num(evaluate(self.tape, nodes, inputs), posinf=0.0, neginf=0.0)
