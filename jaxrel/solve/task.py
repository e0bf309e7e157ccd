"""A computation with one solver, from a few vectors to one, that any back end can run for a batch."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.solver import Solver, Work, Workload
from jaxrel.linalg.subchains.subchain import Subchain


class Task(ABC):
    """Must be hashable. Its first operand is the subchain's weights."""

    solver: Solver

    @property
    def subchain(self) -> Subchain:
        return self.solver.subchain

    @property
    def fuses(self) -> bool:
        """Whether `run_fused` is worth trying."""
        return False

    @property
    def demand(self) -> Work:
        """About how many factorisations, further solves and products a design takes, whatever its operands."""
        return Work(1.0, 0.0, 1.0)

    @property
    def higher_derivatives(self) -> bool:
        """Whether it needs what `Solver.higher_derivatives` promises."""
        return False

    @property
    def repeats(self) -> bool:
        """Whether designs of a batch may well have equal operands."""
        return self.solver.sees_repeats

    def workload(self, operands: Sequence[ByDesign]) -> Workload:
        """What it asks of a solver, for these designs."""
        return Workload(len(operands[0]), lambda work: work.sojourn, self.higher_derivatives)

    def with_solver(self, solver: Solver) -> Self:
        return replace(self, solver=solver)  # type: ignore[type-var]  # every task is a dataclass

    @abstractmethod
    def size(self) -> int:
        """The rows of the result."""

    @abstractmethod
    def workspace_size(self) -> int:
        """About how many numbers a design needs at once, beside the solver's own."""

    def solver_workspace_size(self) -> int:
        """And the solver's own, on a device."""
        return self.solver.memory.on_device()

    @abstractmethod
    def run(self, engine: Engine, *operands: Vectors) -> Vectors: ...

    def run_fused(self, engine: Engine, operands: list[ByDesign], out: ByDesign) -> None:
        """A short cut on the host. It leaves NaN for the designs that need `run` after all."""
        out.fill(np.nan)
