"""How many designs go in a batch, and how a batch is spread over devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxrel.errors import ConfigError
from jaxrel.solve.host import threads
from jaxrel.solve.lanes import LANES
from jaxrel.study.memory import spell_bytes
from jaxrel.system import System

# The multiply-adds of a batch, for about a tenth of a second on one core or device. A kill loses the batch under way.
_KERNEL_WORK = 1e9
_XLA_CPU_WORK = 2e7
_ACCELERATOR_WORK = 1e10
_OVERHEAD = 2000  # what a design costs beside its factorisation

_MOST_ON_CPU = 2**13  # a larger batch falls out of the cache
_MOST_ON_ACCELERATOR = 2**18


def resolved_backend(system: System) -> str:
    if system.backend != "auto":
        return system.backend
    return "cpu" if jax.default_backend() == "cpu" else "xla"


def batch_size(
    system: System,
    designs: int,
    design_bytes: int,
    solves: float,
    memory: int,
    inputs: Sequence[str] = (),
    designs_per_chain: int = 1,
) -> int:
    """Return the size of the batches for `designs` designs, each as costly as `solves` stationary solves.

    It follows from counts alone, never from timing, so that a resumed run cuts the same batches.
    """
    if design_bytes > memory:
        raise ConfigError(
            f"--memory: one design needs {spell_bytes(design_bytes)}, and the limit is {spell_bytes(memory)}"
        )
    budget = memory // 2  # the rest is for the rows that wait to be written
    backend, plan = resolved_backend(system), system.prepare(inputs).network().elimination
    devices = len(_devices(backend))
    if plan is None:
        quick = designs_per_chain  # an iterative solve may take minutes
    elif backend == "cpu":
        # Each thread holds the factors of a full set of lanes, however few designs it is given.
        lane_sets = max(1, budget // (8 * LANES * (len(plan.fill.columns) + 1)))
        chains = max(LANES, int(_KERNEL_WORK / (solves * (plan.multiply_adds + _OVERHEAD))))
        chains = chains * threads() if lane_sets >= threads() else lane_sets * LANES
        quick = min(chains * designs_per_chain, _MOST_ON_CPU)
    else:
        on_cpu = jax.default_backend() == "cpu"
        work, most = (_XLA_CPU_WORK, _MOST_ON_CPU) if on_cpu else (_ACCELERATOR_WORK, _MOST_ON_ACCELERATOR)
        quick = devices * min(most, max(1, int(work / (solves * (plan.multiply_adds + _OVERHEAD)))))
    return _even_size(designs, max(1, min(budget // design_bytes, quick)), devices)


def _even_size(designs: int, room: int, devices: int) -> int:
    """Return a size up to `room` that fills lanes and devices, and leaves little padding in the last batch."""
    step = next(step for step in (LANES * devices, devices, 1) if step <= min(room, designs))
    steps = math.ceil(designs / step)
    return step * math.ceil(steps / math.ceil(steps / (room // step)))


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
