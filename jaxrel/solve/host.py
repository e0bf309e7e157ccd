"""Run a task for a batch on the CPU, in NumPy and Numba. Nothing here calls JAX.

The solver with the least predicted work is chosen, designs with equal operands are solved once, and the rest are shared
among threads in chunks. A task's fused kernel is tried first, if it has one. Designs that a solver leaves as NaN go to
the next that `Solver.after_failure` names.
"""

import numpy as np

from jaxrel.core.blas import one_blas_thread
from jaxrel.linalg.arrays import ByDesign
from jaxrel.linalg.cpu.lanes import from_lanes, to_lanes
from jaxrel.linalg.cpu.threads import share, threads
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.solver import Solver
from jaxrel.solve.task import WORTH_COMPARING, Task, failed_designs

_CACHE = 1 << 18  # numbers that one thread works on at a time, if the designs are small
_CHUNK_WORK = 4_000_000  # multiply-adds that are worth handing to a thread


def run_on_host(task: Task, *operands: ByDesign, repeated: bool = True) -> ByDesign:
    """Designs with equal operands are solved once. `repeated` says that many more calls will follow."""
    solver = task.solver.for_batch(task.workload(operands))
    if len(operands[0]) > solver.lanes and solver.work.sojourn > WORTH_COMPARING:
        distinct, copies = _distinct(np.concatenate(operands, axis=1))
        if len(distinct) < len(copies):
            return _run_with_retries(task, solver, [operand[distinct] for operand in operands], repeated)[copies]
    return _run_with_retries(task, solver, list(operands), repeated)


def _run_with_retries(task: Task, solver: Solver, operands: list[ByDesign], repeated: bool) -> ByDesign:
    """Run the task, and hand the designs that fail to each further solver in chunk."""
    out = _run(task.with_solver(solver), operands, repeated)
    while np.isnan(out).any():
        failed = failed_designs(np, out, operands)
        if not failed.any() or not (following := task.solver.after_failure(solver, failed.mean())):
            break
        solver = following
        out[failed] = _run(task.with_solver(solver), [operand[failed] for operand in operands], repeated)
    return out


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of one row of each distinct value, and for every row the place of its equal among those."""
    words = rows.view(np.uint64)
    keys = (words ^ words >> np.uint64(32)) @ np.random.default_rng(0).integers(2**64, size=rows.shape[1], dtype="u8")
    _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
    return (first, copies) if np.array_equal(words[first[copies]], words) else (np.arange(len(rows)),) * 2


def _run(task: Task, operands: list[ByDesign], repeated: bool) -> ByDesign:
    solver, designs, fuses = task.solver, len(operands[0]), task.fuses
    out, operands = np.empty((designs, task.size())), [np.array(operand, order="C") for operand in operands]
    cached = max(_CACHE // solver.lanes // (solver.memory.per_lane + task.workspace_size()), 1)

    def work(engine: Engine, part: slice) -> None:
        left, given = np.arange(part.start, part.stop), [operand[part] for operand in operands]
        if fuses:
            task.run_fused(engine, given, out[part])
            left = left[~np.isfinite(out[part].sum(axis=1)) & np.isfinite(given[0].sum(axis=1))]
        for first in range(0, len(left), solver.lanes * cached):
            _run_plain(engine, task, operands, out, left[first : first + solver.lanes * cached])

    if solver.lanes == 1:
        with np.errstate(all="ignore"), one_blas_thread():
            for design in range(designs):
                work(solver.host_engine(repeated), slice(design, design + 1))
        return out
    groups = int(_CHUNK_WORK // (solver.work.sojourn + 200)) if fuses else cached
    chunk = solver.lanes * max(min(groups, designs // solver.lanes // threads()), 1)
    share(designs, chunk, work, lambda: solver.host_engine(repeated))
    return out


def _run_plain(engine: Engine, task: Task, operands: list[ByDesign], out: ByDesign, designs: np.ndarray) -> None:
    result = task.run(engine, *(to_lanes(operand[designs], task.solver.lanes) for operand in operands))
    out[designs] = from_lanes(result, len(designs))
