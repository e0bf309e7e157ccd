"""The values of a tape's nodes in JAX, with slopes that reverse mode does not cancel."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.symbolic import Tape
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.solve.modes import through_jacobian


def traced_values(tape: Tape, nodes: np.ndarray, inputs: Sequence[jax.Array]) -> jax.Array:
    """Those that are made of the tape's `differences` go through their Jacobian, by just the inputs that they use."""
    nodes, delicate = np.asarray(nodes, int), set()
    for node in sorted(tape.ancestors(nodes.tolist())) if tape.differences else ():
        if node in tape.differences or any(operand in delicate for _, operand in tape.operands[node]):
            delicate.add(node)
    if not delicate:
        return evaluate(tape, nodes, inputs, jnp, jax.lax.stop_gradient)
    chosen, sizes = np.isin(nodes, list(delicate)), [len(vector) for vector in inputs]
    used = np.split(np.isin(tape.inputs, list(tape.ancestors(delicate))), np.cumsum(sizes)[:-1])
    places = {at: np.flatnonzero(own) for at, own in enumerate(used) if own.any()}

    def of_used(*given: jax.Array) -> jax.Array:
        vectors = [jnp.zeros(size) for size in sizes]
        for (at, own), values in zip(places.items(), given, strict=True):
            vectors[at] = vectors[at].at[own].set(values)
        return evaluate(tape, nodes[chosen], vectors, jnp, jax.lax.stop_gradient)

    plain = evaluate(tape, nodes[~chosen], inputs, jnp, jax.lax.stop_gradient)
    found = jnp.append(plain, through_jacobian(of_used)(*(inputs[at][own] for at, own in places.items())))
    return found[np.argsort(np.argsort(chosen, kind="stable"))]
