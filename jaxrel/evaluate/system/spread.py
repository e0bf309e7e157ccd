"""Evaluate a design as one step, so that a batch along an explicit mesh axis is split before any loop sees it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.solve.modes import through_jacobian
from jaxrel.solve.sharding import mapped_by_shares


def spread(evaluate: Callable[[Mapping[str, Any], Any], Any], arrays: Mapping[str, Any], times: Any) -> Any:
    """`evaluate(arrays, times)`. Its derivatives come from its Jacobian by the inputs that are differentiated."""
    times = jnp.zeros(0) if times is None else jnp.asarray(times)
    leaves, tree = jax.tree.flatten(jax.eval_shape(evaluate, dict(arrays), times))
    shapes = {name: array.shape for name, array in arrays.items()}

    def flat(times: jax.Array, *vectors: jax.Array) -> jax.Array:
        given = {name: vector.reshape(shape) for (name, shape), vector in zip(shapes.items(), vectors, strict=True)}
        return jnp.concatenate([1.0 * leaf.ravel() for leaf in jax.tree.leaves(evaluate(given, times))])

    joined = through_jacobian(flat, mapped_by_shares)(times, *map(jnp.ravel, arrays.values()))
    parts = jnp.split(joined, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(one.shape).astype(one.dtype) for part, one in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(tree, shaped)
