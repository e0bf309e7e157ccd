"""A second solver on the device, for the designs that the first could not vouch for."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxrel.core.symbolic.segments import take
from jaxrel.solve.device import Target, device_bytes, run_on_device, slice_width
from jaxrel.solve.task import Task


def retry_failed(results: jax.Array, first: Task, second: Task, target: Target, *operands: jax.Array) -> jax.Array:
    """The `results` of the first task, with those of the second where they have a NaN. All have a row for each design.

    The failed designs are taken in slices that need no more memory than the first task did. Usually there are none.
    """
    designs = len(results)
    room = slice_width(first, designs, target, False) * device_bytes(first)
    width = min(max(room // device_bytes(second), 1), designs)
    failed = jnp.isnan(results).any(axis=1) & jnp.isfinite(jnp.concatenate(operands, axis=1)).all(axis=1)
    order, count = jnp.argsort(~failed), failed.sum()

    def mend(number: jax.Array, results: jax.Array) -> jax.Array:
        places = number * width + jnp.arange(width)
        rows = take(order, jnp.minimum(places, count - 1))
        found = run_on_device(second, target, False, *(take(each, rows) for each in operands))
        return results.at[jnp.where(places < count, rows, designs)].set(found, mode="drop")

    return lax.fori_loop(0, (count + width - 1) // width, mend, results)
