"""Run a task on NumPy arrays, on all cores. Nothing here calls JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from jaxrel.solve.cpu import CpuEngine
from jaxrel.solve.engine import Engine
from jaxrel.solve.lanes import LANES
from jaxrel.solve.paths import Paths
from jaxrel.solve.task import Task
from jaxrel.solve.threads import share, threads

_CACHE = 1 << 18  # numbers that one thread works on at a time, if the designs are small
_TURN = 2_000_000  # multiply-adds that are worth handing to a thread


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

        engine = IterativeEngine()
        with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
            for design in range(designs):  # each product uses all the cores
                in_lanes(engine, slice(design, design + 1))
        return out
    work: Callable[[Any, slice], None] = in_lanes
    groups = _CACHE // LANES // (len(plan.fill.columns) + task.held())
    if isinstance(task, Paths) and task.plain:
        groups, weights = _TURN // (plan.multiply_adds + 200), np.array(operands[0], order="C")

        def work(engine: CpuEngine, part: slice) -> None:
            engine.sojourn_sums(task.network, task.readout, weights[part], out[part])

    share(designs, LANES * max(min(groups, designs // LANES // threads()), 1), work, lambda: CpuEngine(many))
    return out
