"""Solve one case of `jaxrel check` on one back end, and time it."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.cli.check.cases import Case
from jaxrel.core.errors import ConfigError
from jaxrel.evaluate.system import System, jit, load
from jaxrel.linalg.cpu.threads import threads
from jaxrel.linalg.devices import default_devices, describe

_DESIGNS_ON_CPU, _DESIGNS_ON_DEVICE = 256, 8192
_TIMED_SECONDS = 0.1  # a batch is repeated for at least this long


class Trial(NamedTuple):
    states: int
    values: np.ndarray
    rate: float  # designs a second
    errors: tuple[float | None, float | None]  # the largest, relative to the closed form and to the kernel's values
    trouble: str = ""


def backends() -> list[str]:
    """Those that this machine has. The kernel comes first, as the other is compared with it."""
    return ["cpu", "xla"] if describe(default_devices()[0]).float64 else ["cpu"]


def machine() -> str:
    device = default_devices()[0]
    where = "the CPU too, as JAX finds no GPU" if device.platform == "cpu" else f"{device.device_kind} ({device})"
    xla = f"xla runs on {where}" if "xla" in backends() else f"xla is left out, as {where} has no 64-bit floats"
    return f"JAX {jax.__version__}\ncpu runs on {threads()} of the CPU's threads; {xla}"


def attempt(case: Case, backend: str, kernel: Trial | None) -> Trial:
    """A back end that cannot run the case gives a trial that says why, so that the other cases are still tried."""
    designs = _DESIGNS_ON_CPU if describe(default_devices()[0]).is_cpu else _DESIGNS_ON_DEVICE
    inputs = np.geomspace(*case.inputs, designs)
    try:
        system = load(case.config, backend=backend)
        with system.placed():
            values, rate = _timed(jit(jax.vmap(_function(system, case))), inputs)
    except (ConfigError, jax.errors.JaxRuntimeError) as error:
        return Trial(0, np.full(len(inputs), np.nan), 0, (None, None), str(error).partition("\n")[0] or repr(error))
    exact = _largest_error(values, case.exact(inputs)) if case.exact else None
    apart = _largest_error(values, kernel.values) if kernel and not kernel.trouble else None
    trouble = "" if np.isfinite(values).all() else "some designs were not solved"
    return Trial(system.states, values, rate, (exact, apart), trouble)


def _function(system: System, case: Case) -> Callable[[jax.Array], jax.Array]:
    def measure(value: jax.Array) -> jax.Array:
        if case.time is None:
            return system.stationary({case.input: value}, [case.measure])[case.measure]
        return system.transient({case.input: value}, [case.time], [case.measure])[case.measure][0]

    return jax.grad(measure) if case.gradient else measure


def _timed(batch: Callable[[np.ndarray], Any], inputs: np.ndarray) -> tuple[np.ndarray, float]:
    values = np.asarray(batch(inputs))  # this run compiles
    began, runs = time.perf_counter(), 0
    while not runs or time.perf_counter() - began < _TIMED_SECONDS:
        jax.block_until_ready(batch(inputs))
        runs += 1
    return values, runs * len(inputs) / (time.perf_counter() - began)


def _largest_error(values: np.ndarray, reference: np.ndarray) -> float:
    return float(np.max(np.abs(values / reference - 1)))
