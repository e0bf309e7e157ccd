"""How many designs go in a batch, and how a batch is broadcast over devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxrel.core.backends import unoptimised_options
from jaxrel.evaluate.evaluator import Workload
from jaxrel.evaluate.system import System
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.cpu.threads import threads
from jaxrel.linalg.devices import default_devices, describe
from jaxrel.solve.program import Program
from jaxrel.study.runner.memory import DEFAULT_MEMORY, require_room

# The multiply-adds of a batch, for about a tenth of a second on one core or device. A kill loses the batch under way.
_KERNEL_WORK = 1e9
_XLA_CPU_WORK = 1e8
_ACCELERATOR_WORK = 1e11  # about a second, since a narrower batch would leave it idle
_OVERHEAD = 2000  # what a design costs beside its factorisation

_MOST_ON_CPU = 2**13  # a larger batch falls out of the cache
_MOST_ON_ACCELERATOR = 2**18


def resolved_backend(system: System) -> str:
    return "cpu" if system.on_cpu_kernel else "xla"


def routed(system: System, inputs: Sequence[str], draws: int, width: int, batches: float, solves: float) -> System:
    """Return the system on the back end for so many `batches` of `width` chains, each with `draws` of `solves` solves.

    "auto" takes the one that is predicted to end first, planning and compiling included.
    """
    device = describe(*default_devices())
    if system.backend == "xla":
        device.require_float64()
    if system.backend != "auto" or device.is_cpu or not device.float64:
        return system
    solving, inputs = solved_as(system, inputs, draws)
    quicker = solving.evaluator.device_is_quicker(inputs, device, Workload(width * draws, batches, solves))
    return system.on_xla() if quicker else system


def backend_used(system: System, inputs: Sequence[str], draws: int) -> str:
    """Return what solves the chains. The kernel stands in for the XLA back end where that has no solver."""
    if system.on_cpu_kernel:
        return "cpu"
    system, inputs = solved_as(system, inputs, draws)
    return "xla" if system.evaluator.runs_on_device(inputs) else "cpu"


def batch_size(
    system: System,
    designs: int,
    design_bytes: int,
    solves: float,
    memory: int | None,
    inputs: Sequence[str],
    designs_per_chain: int = 1,
    draws: int = 1,
    row_bytes: int = 0,
) -> int:
    """Return the size of the batches for `designs` designs of `draws` draws, each as costly as `solves` solves.

    With no `memory` given, a GPU's free memory takes its place, and only the `row_bytes` of a design count on the host.
    The size follows from counts and memory, never from timing, so that a resumed run mostly cuts the same batches.
    """
    require_room(design_bytes, memory_for(system, memory))
    budget = (memory or DEFAULT_MEMORY) // 2  # the rest is for the rows that wait to be written
    fitting, backend = budget // design_bytes, backend_used(system, inputs, draws)
    system, inputs = solved_as(system, inputs, draws)
    cost, design_work = system.evaluator.cost(inputs), solves * solve_work(system, inputs)
    devices = len(_devices(resolved_backend(system)))
    if backend == "cpu":
        # Each thread holds the factors of a full set of lanes, however few designs it is given.
        lane_sets = max(1, budget // (8 * cost.lanes * cost.numbers_per_lane))
        chains = max(cost.lanes, int(_KERNEL_WORK / design_work))
        chains = chains * threads() if lane_sets >= threads() else lane_sets * cost.lanes
        quick = min(chains * designs_per_chain, _MOST_ON_CPU)
    elif (device := describe(*default_devices())).is_cpu:
        quick = devices * min(_MOST_ON_CPU, max(1, int(_XLA_CPU_WORK / design_work)) * designs_per_chain)
    else:
        quick = devices * min(_MOST_ON_ACCELERATOR, max(1, int(_ACCELERATOR_WORK / design_work)) * designs_per_chain)
        on_host = fitting if memory else budget // max(row_bytes, 1)
        fitting = min(on_host, devices * (device.batch_bytes // design_bytes))
    quick = max(quick // draws, devices) if draws > 1 else quick
    return _even_size(designs, max(1, min(fitting, quick)), devices)


def memory_for(system: System, memory: int | None) -> int:
    """Return the bytes that one design may take: those given, or by default what is free on its device."""
    if memory or system.on_cpu_kernel or (device := describe(*default_devices())).is_cpu:
        return memory or DEFAULT_MEMORY
    return device.memory


def _even_size(designs: int, room: int, devices: int) -> int:
    """Return a size up to `room` that fills lanes and devices, and leaves little padding in the last batch."""
    step = next(step for step in (LANES * devices, devices, 1) if step <= min(room, designs))
    steps = math.ceil(designs / step)
    return step * math.ceil(steps / math.ceil(steps / (room // step)))


def batched(
    function: Callable[[Any], Any], size: int, backend: str, brief: bool = False, sharing: int = 1
) -> Callable[[Any], Any]:
    """Compile a function of one design for `size` of them, which on the xla back end all local devices share.

    If its use will be `brief`, optimising it would take longer than it saves. `sharing` neighbours share a solve.
    """
    devices, options = _devices(backend), {}
    if devices[0].platform == "cpu":
        # XLA hands large sums to a library that rounds otherwise, which would make results depend on `size`.
        optimised = {} if brief else {"xla_backend_optimization_level": 2}
        options = unoptimised_options(xla_cpu_experimental_ynn_fusion_type="", **optimised)
    if backend == "cpu":
        return jax.jit(jax.vmap(function, axis_size=size), compiler_options=options)
    if len(devices) == 1 or size % len(devices):
        return Program(jax.vmap(function, axis_size=size), options, sharing)
    share = jax.vmap(function, axis_size=size // len(devices))
    return Program(share, options, sharing, Mesh(np.array(devices), ("design",)))


def solved_as(system: System, inputs: Sequence[str], draws: int) -> tuple[System, tuple[str, ...]]:
    """Return the system that does most of the solves, and its inputs. With draws, more of them vary."""
    return (system.sampler.system, tuple(system.sampler.inputs(inputs))) if draws > 1 else (system, tuple(inputs))


def solve_work(system: System, inputs: Sequence[str]) -> int:
    """Return what one stationary solve costs, as multiply-adds."""
    cost = system.evaluator.cost(inputs)
    return int(cost.multiply_adds) + cost.parts * _OVERHEAD


def _devices(backend: str) -> list[Any]:
    return default_devices() if backend == "xla" else default_devices()[:1]
