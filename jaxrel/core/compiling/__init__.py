"""How jaxrel compiles its loops. Importing this imports Numba."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from jaxrel.core.compiling.cache import cache_on_disk
from jaxrel.core.progress import doing


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk if there is anywhere to keep it."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}  # no kernel is passed as a value
    dispatcher = numba.njit(**options)(function)
    cache_on_disk(dispatcher, function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a loop that allocates nothing: counting references to its arrays would cost more than it."""
    return compiled(function, _nrt=False)


def fragment(function: Callable[..., Any]) -> Any:
    """Part of a kernel that LLVM copies into each caller, so that tests of its constant arguments cost nothing."""
    return compiled(function, _nrt=False, forceinline=True)


def section(function: Callable[..., Any]) -> Any:
    """Part of a kernel that Numba copies into its one caller. Alone, it would be compiled with all that it calls."""
    return compiled(function, _nrt=False, inline="always")


class _Announcer(event.Listener):
    """Names the step while Numba compiles, which it does in one thread at a time."""

    def __init__(self) -> None:
        self._steps: list[contextlib.ExitStack] = []

    def on_start(self, _: event.Event) -> None:
        self._steps.append(step := contextlib.ExitStack())
        step.enter_context(doing("compiling kernels, which is needed only on first use"))

    def on_end(self, _: event.Event) -> None:
        if self._steps:
            self._steps.pop().close()


event.register("numba:compile", _Announcer())
