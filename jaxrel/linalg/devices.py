"""What a device offers, and how long solves are predicted to take there and in the CPU kernel.

The figures for a GPU are a model, of an A100: the time is that of the kernel launches and of the bytes moved.
"""

from typing import Any, NamedTuple

import jax

from jaxrel.core.errors import LimitError

SHARE_OF_MEMORY = 0.8  # of what is free, that a solve may count on

_GPUS = ("gpu", "cuda", "rocm")
_UNSTATED_MEMORY = 4 << 30  # of a device that does not say
_ABSENT_MEMORY = 40 << 30  # of one that a program is only compiled for
_LAUNCH_SECONDS = {True: 5e-7, False: 5e-6}  # on the CPU, and on anything else
_BYTES_A_SECOND = {True: 3e10, False: 1.5e12}


class Device(NamedTuple):
    platform: str
    memory: int  # bytes that are free
    count: int = 1  # type: ignore[assignment]  # of such devices, which share a batch
    present: bool = True  # if not, a program is only compiled for it, and cannot call back to this process

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def float64(self) -> bool:
        """Metal has none, and a TPU imitates it with the range of float32."""
        return self.is_cpu or self.platform in _GPUS

    @property
    def batch_bytes(self) -> int:
        """What a batch may take on each. It is a power of 2, so that a little more or less room changes no batch."""
        return 1 << max(int(SHARE_OF_MEMORY * self.memory).bit_length() - 1, 0)

    def require_float64(self) -> None:
        if not self.float64:
            raise LimitError(f'backend: "xla" needs 64-bit floats, which a {self.platform} device lacks; use "auto"')

    def seconds(self, launches: float, traffic: float) -> float:
        """For so many kernels one after another, which move so many bytes in all."""
        return launches * _LAUNCH_SECONDS[self.is_cpu] + traffic / _BYTES_A_SECOND[self.is_cpu] / self.count


def describe(*devices: Any) -> Device:
    """JAX's devices of one kind, as they are now. The fullest stands for all."""
    platform = devices[0].platform.lower()
    try:
        return Device(platform, min(map(_free_memory, devices)), len(devices))
    except jax.errors.JaxRuntimeError:  # it is the description of a device, without the device
        return Device(platform, _ABSENT_MEMORY, len(devices), present=False)


def default_devices() -> list[Any]:
    """The device that `jax.default_device` names, or else all of this process."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def cpu_device() -> Any:
    """Where the programs around the CPU kernel run. If JAX has been told to leave the CPU out, its own default."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_devices()[0]


def compiled_for(platform: str) -> Device:
    """One device of the platform that JAX is lowering to, which need not be present."""
    present, platform = describe(default_devices()[0]), platform.lower()
    if platform == present.platform or {platform, present.platform} <= set(_GPUS):
        return present
    return Device("cpu", _UNSTATED_MEMORY) if platform == "cpu" else Device(platform, _ABSENT_MEMORY, present=False)


def _free_memory(device: Any) -> int:
    stats = device.memory_stats() or {}
    return max(stats["bytes_limit"] - stats.get("bytes_in_use", 0), 0) if "bytes_limit" in stats else _UNSTATED_MEMORY
