"""The times of a transient question."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import ConfigError


def checked_times(times: Any, discrete: bool) -> Any:
    """A vector of times. Traced ones cannot be refused, so a bad one makes the results NaN."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times))
    try:
        vector = (jnp if traced else np).array(times, float, ndmin=1)
    except (TypeError, ValueError):
        raise ConfigError(f"times: must be a list of numbers, not {times!r}") from None
    if vector.ndim > 1:
        raise ConfigError(f"times: must be a list of numbers, but has shape {vector.shape}")
    if not len(vector):
        raise ConfigError("times: none are given; pass some, or set `times` in the config's [transient]")
    if traced:
        if discrete:
            return _constant(jnp.where((vector >= 0) & (vector == vector.round()), vector, jnp.nan))
        return vector * jnp.where(vector >= 0, 1.0, jnp.nan)  # a product spoils the derivative too
    for position, time in enumerate(vector.tolist(), 1):
        if not 0 <= time < np.inf:
            raise ConfigError(f"times[{position}]: a time must be finite and not negative, but this is {time:g}")
        if discrete and not time.is_integer():
            raise ConfigError(f"times[{position}]: must be a whole number of steps in discrete time, not {time}")
    return vector


@jax.custom_jvp
def _constant(times: jax.Array) -> jax.Array:
    return times


@_constant.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ConfigError("times: in discrete time, measures cannot be differentiated by time; take a difference instead")
