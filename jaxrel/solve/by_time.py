"""Derivatives by time, in forward mode and to any order, of results that each depend on one of many times.

The Jacobian by the times is diagonal, so one derivative, the *slope*, serves for all of them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Function = Callable[..., jax.Array]  # of the times, and then of other arrays


def slope_of(function: Function) -> Function:
    """The derivative as all the times grow together."""

    def slope(times: jax.Array, *others: jax.Array) -> jax.Array:
        return jax.jvp(lambda moved: function(moved, *others), (times,), (jnp.ones_like(times),))[1]

    return slope


def with_slope(function: Function, slope: Function, axis: int) -> Function:
    """The function, which is itself never differentiated by time. Its result has the times along `axis`."""

    def moving(times: jax.Array, *others: jax.Array) -> jax.Array:
        return _moved(slope, axis, function(jax.lax.stop_gradient(times), *others), times, *others)

    return moving


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moved(slope: Function, axis: int, held: jax.Array, times: jax.Array, *others: jax.Array) -> jax.Array:
    """A result that was found with its times `held` still."""
    return held


@partial(_moved.defjvp, symbolic_zeros=True)
def _tangent(slope: Function, axis: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (held, times, *others), (change, time_change, *changes) = primals, tangents
    change = jnp.zeros_like(held) if isinstance(change, SymbolicZero) else change
    if live := {place: each for place, each in enumerate(changes) if not isinstance(each, SymbolicZero)}:

        def mixed(times: jax.Array, *both: jax.Array) -> jax.Array:
            """The slope of the derivative by the others."""
            at, along = dict(enumerate(both[: len(others)])), list(both[len(others) :])

            def of_live(*moved: jax.Array) -> jax.Array:
                return slope(times, *(at | dict(zip(live, moved, strict=True))).values())

            return jax.jvp(of_live, [at[place] for place in live], along)[1]

        change = _moved(mixed, axis, change, times, *others, *live.values())
    if not isinstance(time_change, SymbolicZero):
        slopes = with_slope(slope, slope_of(slope), axis)(times, *others)
        change += jnp.moveaxis(jnp.moveaxis(slopes, axis, -1) * time_change, -1, axis)
    return _moved(slope, axis, *primals), change
