"""A task is a computation with one linear solver, from a few vectors to one, that any back end can run for a batch.

The notation of this package:

- A *design* is one set of values of the inputs. Designs of a batch share the pattern of the generator Q.
- The *weights* are the few numbers of a design of which every entry of Q is a constant multiple.
- A *subchain* is Q on a set of states. It is *closed* if the chain never leaves the set. Otherwise it is *open*, and a
  run ends on leaving it, as at the first failure.
- Distributions are row vectors, and p is the one at time 0, the *start*.
- A *readout* is a matrix R with a row for each state. Its columns are the *features*, such as the indicator of the up
  states, so x R has the mean of each under the distribution x. Measures are sums of features.
- An `Engine` supplies the arrays and loops of a back end. Its vectors have the axes (group, row, lane), where a lane is
  one of the designs that are worked on side by side.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.solver import Solver, Work, Workload
from jaxrel.linalg.subchains.subchain import Subchain

WORTH_COMPARING = 5000  # multiply-adds; a smaller solve is quicker than finding out that an equal one has been done


def failed_designs(xp: Any, results: Any, operands: Sequence[Any]) -> Any:
    """Which designs another solver should try: those with a NaN in their result, though their operands are finite."""
    failed = xp.isnan(results).any(axis=1)
    for operand in operands:
        failed = failed & xp.isfinite(operand).all(axis=1)
    return failed


class Task(ABC):
    """A subclass must be a frozen dataclass, as JAX hashes it. Its first operand is the subchain's weights."""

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
