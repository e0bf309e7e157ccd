"""Run a task on NumPy arrays, on all cores. Nothing here calls JAX."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from jaxrel.errors import ConfigError
from jaxrel.solve.cpu import CpuEngine
from jaxrel.solve.engine import Engine
from jaxrel.solve.lanes import LANES
from jaxrel.solve.paths import Paths
from jaxrel.solve.task import Task

_CACHE = 1 << 18  # numbers that one thread works on at a time, if the designs are small
_TURN = 2_000_000  # multiply-adds that are worth handing to a thread


def threads() -> int:
    """As many as the process has cores, or as JAXREL_THREADS says."""
    if given := os.environ.get("JAXREL_THREADS"):
        if not given.isdecimal() or not int(given):
            raise ConfigError(f"JAXREL_THREADS: must be a positive whole number, not {given!r}")
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_on_host(task: Task, *operands: np.ndarray, many: bool = True) -> np.ndarray:
    """Operands and result have a row for each design. Designs with equal operands are solved once."""
    plan = task.network.elimination
    if len(operands[0]) > LANES and (plan is None or plan.multiply_adds > 5000):
        distinct, copies = _distinct(np.concatenate(operands, axis=1))
        if len(distinct) < len(copies):
            return _run(task, [operand[distinct] for operand in operands], many)[copies]
    return _run(task, list(operands), many)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for all, and which stands for each."""
    words = rows.view(np.uint64)
    keys = (words ^ words >> np.uint64(32)) @ np.random.default_rng(0).integers(2**64, size=rows.shape[1], dtype="u8")
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    return (first, copies) if np.array_equal(words[first[copies]], words) else (np.arange(len(rows)),) * 2


def _run(task: Task, operands: list[np.ndarray], many: bool) -> np.ndarray:
    plan, designs = task.network.elimination, len(operands[0])
    out, lanes = np.empty((designs, task.size())), LANES if plan else 1

    def in_lanes(engine: Engine, part: slice) -> None:
        count = part.stop - part.start
        rows = np.minimum(np.arange(part.start, part.stop + -count % lanes), part.stop - 1).reshape(-1, lanes)
        result = task.run(engine, *(np.ascontiguousarray(operand[rows].swapaxes(1, 2)) for operand in operands))
        out[part] = result.swapaxes(1, 2).reshape(rows.size, -1)[:count]

    if plan is None:
        from jaxrel.solve.iterative import IterativeEngine  # SciPy's solvers are slow to import

        _share(designs, 1, in_lanes, IterativeEngine)
        return out
    work: Callable[[Any, slice], None] = in_lanes
    groups = _CACHE // LANES // (len(plan.fill.columns) + task.held())
    if isinstance(task, Paths) and task.plain:
        groups, weights = _TURN // (plan.multiply_adds + 200), np.array(operands[0], order="C")

        def work(engine: CpuEngine, part: slice) -> None:
            engine.sojourn_sums(task.network, task.readout, weights[part], out[part])

    _share(designs, LANES * max(min(groups, designs // LANES // threads()), 1), work, lambda: CpuEngine(many))
    return out


def _share(designs: int, turn: int, work: Callable[[Any, slice], None], make_engine: Callable[[], Engine]) -> None:
    """Threads take turns from one queue, so that a core which is busy elsewhere holds nobody up."""
    firsts = iter(range(0, designs, turn))

    def serve() -> None:
        engine = make_engine()
        with np.errstate(all="ignore"):
            for first in firsts:
                work(engine, slice(first, min(first + turn, designs)))

    helpers = [_pool(os.getpid()).submit(serve) for _ in range(min(threads(), -(-designs // turn)) - 1)]
    serve()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process inherits no threads, so each has its own pool."""
    return ThreadPoolExecutor(1024, "jaxrel")
