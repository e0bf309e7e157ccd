"""The chance of each state that a chain can reach: in the long run, or at given times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain import matrices
from jaxrel.core.symbolic import Sparse
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.means import MeansQuery, snapped, solve_means
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.measures.solver_cache import SolverCache
from jaxrel.solve.transient.evolution import Evolution

_MOST_ADJOINTS = 1000  # states, of which each can have an adjoint solve of its own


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
    bound, backend, solver, every = design.bound, design.backend, design.bound.solver(), np.arange(len(readout.nodes))

    def by_state(*inputs: jax.Array) -> jax.Array:
        """Its derivative takes an adjoint solve for each state."""
        return Design(bound, backend, inputs).means(solver, readout, [every])[0]

    if bound.timetable:
        return _conserved(by_state(*design.inputs))
    if len(every) <= _MOST_ADJOINTS:
        return by_state(*design.inputs)

    def at_once(*inputs: jax.Array) -> jax.Array:
        return _conserved(Design(bound, backend, inputs).sojourn(solver, readout))

    def tangent(primals: Any, tangents: Any) -> Any:
        """One solve differentiates all states, but an iterative one would lose the digits of the rare ones."""
        return jax.jvp(by_state if solver.multiply_adds is None else at_once, primals, tangents)

    def backward(design: Design, _: jax.Array, cotangent: jax.Array, *__: jax.Array) -> jax.Array:
        """The cotangent is a reward, so one adjoint solve serves."""
        reward = bound.once((Readout, readout), lambda: Readout(readout.operator.matrix))  # as one measure
        return solve_means(MeansQuery(solver, reward, None, [0], backend), cotangent, design.weights(solver))[0][0]

    forward = jax.custom_jvp(by_state)
    forward.defjvp(tangent)
    return design.forward(lambda design, _: forward(*design.inputs), np.zeros(0), backward=backward, fewest=1)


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
