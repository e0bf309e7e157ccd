"""The first term of an evolution's Taylor series in time, h p Q, over the shortest mean stay h in any state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.operators import Linear, Operator, Product
from jaxrel.linalg.solver import Solver, Workload
from jaxrel.solve.loops import TRACED
from jaxrel.solve.primitive import solve
from jaxrel.solve.task import Task
from jaxrel.solve.transient.augmented import Coupling


class HeadStart(NamedTuple):
    length: jax.Array
    states: Operator  # a start that is given state by state, as these are
    blocks: list[jax.Array]  # each copy's start
    changes: list[jax.Array]  # and the term


def head_start(
    solver: Solver,
    backend: str,
    start: Operator,
    couplings: Sequence[Coupling],
    weights: jax.Array,
    starts: Sequence[jax.Array],
    coupled: Sequence[jax.Array],
) -> HeadStart:
    """The arguments are those of an `Evolution`. The result differentiates in forward mode, with the length fixed."""
    subchain, one = solver.subchain, jnp.ones(1)
    fastest = jax.lax.stop_gradient(TRACED.product(subchain.leaving, Product.RIGHT, one, weights).max())
    length = 1 / jnp.where(fastest > 0, fastest, 1.0)
    blocks = [TRACED.product(start, Product.RIGHT, one, each) for each in starts]
    flows = [_flow(_Flow(solver, subchain.generator), backend, weights, block) for block in blocks]
    for (source, target, operator), its_weights in zip(couplings, coupled, strict=True):
        flows[target] += _flow(_Flow(solver, operator), backend, its_weights, blocks[source])
    if (derived := subchain.start.derived).get(HeadStart) is None:
        every = np.arange(subchain.size)
        derived[HeadStart] = Operator.column(subchain.size, every, np.ones(subchain.size), every, subchain.size)
    return HeadStart(length, derived[HeadStart], blocks, [length * flow for flow in flows])


@dataclass(frozen=True)
class _Flow(Task):
    """A row vector times a matrix in Kronecker factors. The operands are the matrix's weights and the vector."""

    solver: Solver
    operator: Linear

    def workload(self, operands: Sequence[ByDesign]) -> Workload:
        return Workload(len(operands[0]), lambda work: work.product)

    def size(self) -> int:
        return self.subchain.size

    def workspace_size(self) -> int:
        return 2 * self.subchain.size

    def run(self, engine: Engine, *operands: Vectors) -> Vectors:
        return engine.contract(self.operator, Product.LEFT, operands[1], operands[0])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _flow(task: _Flow, backend: str, weights: jax.Array, vector: jax.Array) -> jax.Array:
    if isinstance(task.operator, Operator):
        return TRACED.product(task.operator, Product.LEFT, vector, weights)
    return solve(task, backend, weights, vector)


@_flow.defjvp
def _flow_tangent(task: _Flow, backend: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    flow = partial(_flow, task, backend)
    return flow(*primals), flow(tangents[0], primals[1]) + flow(primals[0], tangents[1])
