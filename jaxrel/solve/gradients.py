"""Long-run means, or totals until absorption, with their gradients by the adjoint method.

One factorisation of Q gives x, the expected time in each state, and a measure is x r for a reward r. One transposed
solve with the same factors gives v, what each state goes on to add to the measure. The derivative by the rate from i to
j is then x[i] (v[j] - v[i]), so all inputs together cost one more solve for each measure. `linalg.adjoint` forms these
differences without losing digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxrel.linalg.adjoint import gradient
from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.solver import Solver, Work, Workload
from jaxrel.solve.task import Task

Span = tuple[int, int]  # the features that one measure adds up
GRADIENT_VECTORS = 12  # over the states, that a design holds


@dataclass(frozen=True)
class Gradients(Task):
    """The operands are the weights, a scale for each feature of the readout, and the start's weights if it has its own.

    The result is each feature's sum, and then each measure's gradient by the weights and by that start.
    """

    solver: Solver
    readout: Operator
    spans: tuple[Span, ...]
    start: Operator | None = None

    @property
    def width(self) -> int:
        """The length of one gradient."""
        return len(self.subchain.nodes) + (len(self.start.nodes) if self.start else 0)

    @property
    def fuses(self) -> bool:
        return self.start is None

    def size(self) -> int:
        return len(self.readout.nodes) + len(self.spans) * self.width

    def workspace_size(self) -> int:
        return GRADIENT_VECTORS * self.subchain.size + 2 * self.size()

    def solver_workspace_size(self) -> int:
        return self.solver.memory.on_device(gradient=True)

    @property
    def demand(self) -> Work:
        return Work(1.0 + len(self.spans), len(self.spans), 1.0 + len(self.spans))

    @property
    def repeats(self) -> bool:
        return False  # costs are among the scales

    def workload(self, operands: Sequence[ByDesign]) -> Workload:
        return Workload(len(operands[0]), lambda work: work.sojourn + len(self.spans) * min(work.sojourn, work.solve))

    def masks(self) -> np.ndarray:
        """For each measure, which features it has."""
        features, spans = np.arange(len(self.readout.nodes)), np.reshape(self.spans, (-1, 2, 1))
        return (spans[:, 0] <= features) & (features < spans[:, 1])

    def run_fused(self, engine: Engine, operands: list[ByDesign], out: ByDesign) -> None:
        spans = np.array(self.spans, np.int64).reshape(-1, 2)
        self.solver.fused_gradients(engine, self.readout, spans, operands[0], operands[1], out)

    def run(self, engine: Engine, *operands: Vectors) -> Vectors:
        xp, (weights, scales, *given) = engine.xp, operands
        factors, one = self.solver.factorise(engine, weights), ones(engine, weights)
        start = engine.contract(self.start, Product.RIGHT, one, given[0]) if self.start else None
        times = factors.sojourn() if start is None else factors.solve([start], True)[0]

        def differentiate(mask: Vectors) -> Vectors:
            reward = engine.contract(self.readout, Product.RIGHT, one, xp.where(mask[:, None], scales, 0.0))
            return gradient(engine, self.subchain, factors, weights, times, reward, start)

        if self.subchain.closed:
            factors.several_classes()  # they remember it, and JAX lets nothing out of a loop that way
        found = engine.stack(differentiate, self.masks()) if self.spans else weights[:, :0]
        return xp.concatenate([engine.contract(self.readout, Product.WEIGHTS, times, one), found], axis=1)
