"""A shifted solve on its own, to precondition with."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.solver import Solver, Workload
from jaxrel.solve.task import Task


@dataclass(frozen=True)
class Resolvent(Task):
    """The operands are the weights, a shift, and a row vector to multiply by the inverse of `shift - generator`."""

    solver: Solver

    def workload(self, operands: Sequence[ByDesign]) -> Workload:
        return Workload(len(operands[0]), lambda work: max(work.sojourn, work.solve))

    def size(self) -> int:
        return self.subchain.size

    def workspace_size(self) -> int:
        return 4 * self.subchain.size

    def run(self, engine: Engine, *operands: Vectors) -> Vectors:
        weights, shift, vector = operands
        return self.solver.factorise(engine, weights, shift).solve([vector], True)[0]
