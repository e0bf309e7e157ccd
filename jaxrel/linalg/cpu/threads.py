"""Share work among the cores. The kernels release the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np

from jaxrel.core.errors import ConfigError

Tools = TypeVar("Tools")


def threads() -> int:
    """As many as the process has cores, or as JAXREL_THREADS says."""
    if given := os.environ.get("JAXREL_THREADS"):
        if not given.isdecimal() or not int(given):
            raise ConfigError(f"JAXREL_THREADS: must be a positive whole number, not {given!r}")
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share(count: int, turn: int, work: Callable[[Tools, slice], None], make_tools: Callable[[], Tools]) -> None:
    """Do `count` items, `turn` at a time. Threads draw on one queue, so a core that is busy elsewhere delays nobody."""
    firsts = iter(range(0, count, turn))

    def serve() -> None:
        tools = make_tools()
        with np.errstate(all="ignore"):
            for first in firsts:
                work(tools, slice(first, min(first + turn, count)))

    helpers = [_pool(os.getpid()).submit(serve) for _ in range(min(threads(), -(-count // turn)) - 1)]
    serve()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so each has its own pool."""
    return ThreadPoolExecutor(1024, "jaxrel")
