"""How many designs go in a batch, and how a batch is spread over devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxrel.errors import ConfigError
from jaxrel.study.memory import spell_bytes
from jaxrel.system import System

_LANES = 8  # designs that the cpu kernel solves at once on each core

# The multiply-adds of a batch, for about a tenth of a second on one device. A kill loses the batch under way.
_KERNEL_WORK = 1e9
_XLA_CPU_WORK = 2e7
_ACCELERATOR_WORK = 1e10

_MOST_ON_CPU = 2**13  # a larger batch falls out of the cache
_MOST_ON_ACCELERATOR = 2**18


def resolved_backend(system: System) -> str:
    if system.backend != "auto":
        return system.backend
    return "cpu" if jax.default_backend() == "cpu" else "xla"


def batch_size(system: System, designs: int, design_bytes: int, solves: float, memory: int) -> int:
    """Return the size of the batches for `designs` designs, each as costly as `solves` stationary solves.

    It follows from counts alone, never from timing, so that a resumed run cuts the same batches.
    """
    if design_bytes > memory:
        raise ConfigError(
            f"--memory: one design of {system.states:,} states needs {spell_bytes(design_bytes)}, "
            f"and the limit is {spell_bytes(memory)}"
        )
    devices = len(_devices(resolved_backend(system)))
    if resolved_backend(system) == "cpu":
        work, most = _KERNEL_WORK, _MOST_ON_CPU
    elif jax.default_backend() == "cpu":
        work, most = _XLA_CPU_WORK, _MOST_ON_CPU
    else:
        work, most = _ACCELERATOR_WORK, _MOST_ON_ACCELERATOR
    # Half of the memory is left for the rows that wait to be written.
    room = min(memory // 2 // design_bytes, devices * min(most, int(work / (solves * _multiply_adds(system)))))
    step = next(step for step in (_LANES * devices, devices, 1) if step <= max(1, min(room, designs)))
    steps = math.ceil(designs / step)
    batches = math.ceil(steps / max(1, room // step))
    return step * math.ceil(steps / batches)


def batched(function: Callable[[Any], Any], size: int, backend: str) -> Callable[[Any], Any]:
    """Compile a function of one design for `size` of them, which on the xla back end all local devices share."""
    devices = _devices(backend)
    if len(devices) == 1 or size % len(devices):
        return jax.jit(jax.vmap(function, axis_size=size))
    share, by_design = jax.vmap(function, axis_size=size // len(devices)), PartitionSpec("design")
    mesh = Mesh(np.array(devices), ("design",))
    return jax.jit(jax.shard_map(share, mesh=mesh, in_specs=by_design, out_specs=by_design, check_vma=False))


def _devices(backend: str) -> list[Any]:
    return jax.local_devices() if backend == "xla" else jax.local_devices()[:1]


def _multiply_adds(system: System) -> float:
    return system.states**1.7
