"""Run a task for a batch in plain JAX operations, as on a GPU.

The batch is cut into slices that fit the device's memory. As in `host`, designs with equal operands are solved once,
and those that fail get a second solver. But a compiled program has fixed shapes, so both are done by sorting the
designs that need work to the front, and looping over only as many slices as they fill.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.core.symbolic.segments import take
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.devices import SHARE_OF_MEMORY, Device
from jaxrel.linalg.xla import XlaEngine
from jaxrel.solve.task import WORTH_COMPARING, Task, failed_designs

_CACHE_BYTES = 2 << 20  # what one slice may take on the CPU, so that it stays in the cache
_NARROWEST = 2 * LANES  # designs in a slice on the CPU, however large they are, to fill the vector registers
_MOST_SLICES = 8  # that a batch on a GPU is cut into, in the hope that most are not needed

Operands = Sequence[jax.Array]


class Target(NamedTuple):
    """What a program is made for. `sharing` neighbours in a batch differ only in costs; None if that is unknown."""

    device: Device
    sharing: int | None = None


def device_bytes(task: Task) -> int:
    """About what one design takes on the XLA back end."""
    return 8 * (task.solver_workspace_size() + task.workspace_size())


def slice_width(task: Task, designs: int, target: Target, repeats: bool) -> int:
    """How many designs are solved side by side. With `repeats`, fewer may be left than there are."""
    device, each = target.device, device_bytes(task)
    width = int(SHARE_OF_MEMORY * device.memory) // each
    if device.is_cpu:
        width = min(width, max(_CACHE_BYTES // each // LANES * LANES, _NARROWEST))
    if repeats and target.sharing:
        designs = min(designs // target.sharing + 2 * bool(designs % target.sharing), designs)  # a run may be cut
    elif repeats and not device.is_cpu:
        # At this width the launches take as long as the bytes, so a batch with no repeats takes at most twice as long.
        launches, traffic, _ = task.solver.device_work
        balanced = device.seconds(launches.sojourn, 0) / device.seconds(0, max(traffic.sojourn, 1))
        width = min(width, max(int(balanced), -(-designs // _MOST_SLICES)))
    if width >= designs or device.is_cpu:
        return max(min(width, designs), 1)
    return -(-designs // -(-designs // max(width, 1)))


def run_on_device(task: Task, target: Target, repeats: bool, *operands: jax.Array) -> jax.Array:
    """Operands and result have a row for each design. `repeats` says that some may be equal."""
    engine, designs = XlaEngine(target.device.is_cpu), len(operands[0])
    repeats = repeats and task.solver.work.sojourn > WORTH_COMPARING
    width = slice_width(task, designs, target, repeats)

    def run(operands: Operands) -> jax.Array:
        # Without the barrier, XLA would work out a design of constants in its slow interpreter.
        return task.run(engine, *lax.optimization_barrier([operand.T[None] for operand in operands]))[0].T

    if width == designs:
        return run(operands)
    if repeats:
        return _solve_distinct(run, operands, width, task.size())
    padding = (0, -designs % width), (0, 0)
    slices = [jnp.pad(rows, padding, "edge").reshape(-(-designs // width), width, -1) for rows in operands]
    return lax.collapse(lax.map(run, slices), 0, 2)[:designs]


def _solve_distinct(run: Callable[[Operands], jax.Array], operands: Operands, width: int, size: int) -> jax.Array:
    """Shapes are fixed, but the number of slices is not: there are only as many as the distinct designs fill."""
    distinct, count, copies = _distinct(jnp.concatenate(operands, axis=1))

    def solve_slice(number: jax.Array, out: jax.Array) -> jax.Array:
        rows = take(distinct, jnp.minimum(number * width + jnp.arange(width), count - 1))
        return lax.dynamic_update_slice_in_dim(out, run([take(each, rows) for each in operands]), number * width, 0)

    out = jnp.zeros((len(copies) + -len(copies) % width, size))
    return take(lax.fori_loop(0, (count + width - 1) // width, solve_slice, out), copies)


def _distinct(rows: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The indices of the distinct rows, their count, and for every row the place of its bitwise equal among them."""
    words = lax.bitcast_convert_type(rows, np.uint64)
    mixers = np.random.default_rng(0).integers(2**64, size=rows.shape[1], dtype=np.uint64)
    order = jnp.argsort(((words ^ words >> np.uint64(32)) * mixers).sum(axis=1))
    words = take(words, order)
    fresh = jnp.append(True, (words[1:] != words[:-1]).any(axis=1))
    number = jnp.cumsum(fresh) - 1
    distinct = jnp.zeros_like(order).at[jnp.where(fresh, number, len(order))].set(order, mode="drop")
    return distinct, number[-1] + 1, jnp.zeros_like(number).at[order].set(number, unique_indices=True)


def retry_failed(results: jax.Array, first: Task, second: Task, target: Target, *operands: jax.Array) -> jax.Array:
    """The `results` of the first task, with those of the second where they have a NaN. All have a row for each design.

    The failed designs are taken in slices that need no more memory than the first task did. Usually there are none.
    """
    designs = len(results)
    room = slice_width(first, designs, target, False) * device_bytes(first)
    width = min(max(room // device_bytes(second), 1), designs)
    failed = failed_designs(jnp, results, operands)
    order, count = jnp.argsort(~failed), failed.sum()

    def retry_slice(number: jax.Array, results: jax.Array) -> jax.Array:
        places = number * width + jnp.arange(width)
        rows = take(order, jnp.minimum(places, count - 1))
        found = run_on_device(second, target, False, *(take(each, rows) for each in operands))
        return results.at[jnp.where(places < count, rows, designs)].set(found, mode="drop")

    return lax.fori_loop(0, (count + width - 1) // width, retry_slice, results)
