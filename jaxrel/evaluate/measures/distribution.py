"""The chance of each state that a chain can reach: in the long run, or at given times."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain import matrices
from jaxrel.core.symbolic import Sparse
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.means import snapped
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.measures.solver_cache import SolverCache
from jaxrel.solve.transient.evolution import Evolution

# Up to this many states, each has an adjoint solve, so that the derivative of a rare one keeps its digits.
_MOST_ADJOINTS = 1000


def distribution(design: Design, times: jax.Array | None) -> jax.Array:
    """Over the rows of the generator; with `times`, one for each. It is NaN for an invalid design."""
    readout = design.bound.once(distribution, lambda: _each_state(design.bound))
    found = _long_run(design, readout) if times is None else _at_times(design, readout, times)
    return found * jnp.where(design.faults[0].any() | design.faults[1].any(), jnp.nan, 1.0)


def _each_state(bound: SolverCache) -> Readout:
    subchain = bound.solver().subchain
    # A subchain that stays in factors keeps the states that cannot be reached.
    states = subchain.number[matrices.reachable(bound.chain)]
    readout = Readout(Sparse.constant((subchain.size, len(states)), states, np.arange(len(states))))
    readout.sets = readout.sets[:0]  # their complements would make a dense matrix
    return readout


def _long_run(design: Design, readout: Readout) -> jax.Array:
    solver, count = design.bound.solver(), len(readout.nodes)
    if design.bound.timetable:
        return _conserved(design.means(solver, readout, [np.arange(count)])[0])
    if count > _MOST_ADJOINTS:
        return _conserved(design.sojourn(solver, readout))
    return design.means(solver, readout, [np.arange(count)])[0]


def _at_times(design: Design, readout: Readout, times: jax.Array) -> jax.Array:
    solver, order = design.bound.solver(), jnp.argsort(times)
    every = tuple(range(len(readout.nodes)))
    task = Evolution(solver, solver.subchain.start, readout.operator, len(times), relative=every)
    return _conserved(design.evolve(task, readout, times[order])[:, 0].T)[jnp.argsort(order)]


def _conserved(laws: jax.Array) -> jax.Array:
    """Remove the rounding in the sum. A state with most of the mass takes its derivative from all the others."""
    laws = snapped(laws, laws < 0, 0.0)
    laws /= laws.sum(axis=-1, keepdims=True)
    likely = laws > 0.5
    others = jnp.where(likely, 0.0, laws).sum(axis=-1, keepdims=True)
    return jnp.where(likely, snapped(-others, True, jax.lax.stop_gradient(laws)), laws)
