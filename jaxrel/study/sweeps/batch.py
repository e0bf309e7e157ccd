"""The compiled function that evaluates one batch of a sweep."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import FailedDrawsWarning, FewDrawsWarning, Status
from jaxrel.core.expressions.statistic import FAILED_DRAWS
from jaxrel.evaluate.catalogue import BREAK_EVEN
from jaxrel.evaluate.evaluator import Stacked
from jaxrel.evaluate.system import System
from jaxrel.store import Key
from jaxrel.store.draws import FAILED_DRAWS_KEY
from jaxrel.study.runner.batching import (
    backend_used,
    batch_size,
    batched,
    memory_for,
    resolved_backend,
    routed,
    solve_work,
    solved_as,
)
from jaxrel.study.runner.job import BatchFunction, Outcome
from jaxrel.study.runner.memory import require_room
from jaxrel.study.sweeps.request import Request
from jaxrel.study.sweeps.simulated import simulating_evaluator

# Rough costs. They only size batches, so that one takes a fraction of a second.
_SOLVES_PER_TIME = 25
_LEAST_WORK_PER_TIME = {"cpu": 2e6, "xla": 2e5}  # multiply-adds, however small the chain
_TIMES_PER_MOMENT = 4
_TIMES_TO_BREAK_EVEN = 40

_BRIEF = 500_000  # solves on the cpu kernel, for which XLA's share takes less time than optimising it
_FEW_DESIGNS = 16  # with statistics: their draws are batches enough, and mostly need nothing compiled

Needed = tuple[tuple[str, ...], tuple[str, ...], tuple[float, ...]]
Values = Mapping[str, jax.Array]


def evaluator(
    system: System, request: Request, inputs: tuple[str, ...], designs: int, memory: int | None
) -> BatchFunction:
    simulated = request.only(system.measures.is_simulated)
    if simulated.stationary or simulated.transient or simulated.gradients:
        solver = functools.partial(_solving_evaluator, system, inputs=inputs, designs=1, memory=memory)
        return simulating_evaluator(system, request, inputs, designs, solver)
    return _solving_evaluator(system, request, inputs, designs, memory)


def _solving_evaluator(
    system: System, request: Request, inputs: tuple[str, ...], designs: int, memory: int | None
) -> BatchFunction:
    stationary, transient, _ = needed = _needed(request)
    passes, draws = min(len(request.gradients), len(inputs)), system.solves_per_design(stationary, transient)
    solves = _solves(system, solve_work(*solved_as(system, inputs, draws)), needed) * (1 + passes)
    sharing = _designs_per_chain(system, system.cost_only(inputs)) if not passes and draws == 1 else 1
    system = routed(system, inputs, draws, max(designs // sharing, 1) if inputs else 1, 1, solves)
    with system.placed():
        return _evaluator(system, request, inputs, designs, memory, solves, sharing)


def _evaluator(
    system: System,
    request: Request,
    inputs: tuple[str, ...],
    designs: int,
    memory: int | None,
    solves: float,
    sharing: int,
) -> BatchFunction:
    stationary, transient, times = _needed(request)
    passes, draws = min(len(request.gradients), len(inputs)), system.solves_per_design(stationary, transient)
    backend = resolved_backend(system)
    # A row exists up to four times: in this batch, in the last, and in each as a copy.
    row_bytes = 32 * (len(stationary) + len(transient) * len(times) + (1 + len(request.gradients)) * len(inputs) + 2)
    design_bytes = system.bytes_per_design(inputs, stationary, transient, times, passes) + row_bytes
    require_room(design_bytes, memory_for(system, memory))
    design = functools.partial(_design, system, request)
    if request.drawn and backend == "cpu" and not passes and designs <= _FEW_DESIGNS:
        size, compiled = 1, _one_at_a_time(design)
    else:
        count = designs if inputs else 1
        size = batch_size(system, count, design_bytes, solves, memory, inputs, sharing, draws, row_bytes)
        compiled = batched(design, size, backend, backend == "cpu" and designs * draws < _BRIEF, sharing)
    reasons = system.reasons(inputs)

    def evaluate(values: Mapping[str, np.ndarray]) -> Outcome:
        with system.placed():
            found, slopes = jax.tree.map(np.asarray, compiled(values))
        columns, status, reason = _columns(request, found) | slopes, found.status, found.reason
        if len(failed := np.flatnonzero(status)):
            columns = {
                key: column if key[-1] == FAILED_DRAWS else _blanked(column, failed) for key, column in columns.items()
            }
        return Outcome(columns, status, reason, reasons)

    used = backend_used(system, inputs, draws)
    return BatchFunction(evaluate, size, used, system.cost_only(inputs), system if request.drawn else None)


def _one_at_a_time(design: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return the function for batches of one design, outside any transformation."""

    def evaluate(values: Mapping[str, np.ndarray]) -> Any:
        with warnings.catch_warnings(action="ignore", category=FailedDrawsWarning):  # the file counts them
            warnings.simplefilter("ignore", FewDrawsWarning)  # and says this of the best design
            found = design({name: column[0] for name, column in values.items()})
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)

    return evaluate


def _needed(request: Request) -> Needed:
    """Return the stationary measures, the transient ones and the times, with those that only gradients need last."""
    timed = [(name, time) for name, time in request.gradients.values() if time is not None]
    stationary = (*request.stationary, *(name for name, time in request.gradients.values() if time is None))
    stationary += (FAILED_DRAWS,) * request.drawn
    transient = (*request.transient, *(measure for measure, _ in timed))
    times = (*request.times, *dict.fromkeys(time for _, time in timed if time not in request.times))
    return tuple(dict.fromkeys(stationary)), tuple(dict.fromkeys(transient)), times


def _design(system: System, request: Request, values: Values) -> tuple[Stacked, dict[Key, jax.Array]]:
    """Return the measures of one design, and the columns of its gradients."""
    stationary, transient, times = _needed(request)

    differentiated = [measure for measure, time in request.gradients.values() if time is None]

    def targets(point: Values) -> tuple[dict[str, Any], Any]:
        found = system.stacked(point, stationary, transient, times or None, differentiated)
        chosen = {
            name: found.stationary[measure] if time is None else found.transient[measure][times.index(time)]
            for name, (measure, time) in request.gradients.items()
        }
        return chosen, (chosen, found)

    jacobian = jax.jacrev if len(request.gradients) <= len(values) else jax.jacfwd
    slopes, (chosen, found) = (jacobian(targets, has_aux=True) if request.gradients else targets)(values)
    columns: dict[Key, jax.Array] = {}
    unsolved = jnp.array(False)
    for measure, by_input in slopes.items():
        for name, slope in by_input.items():
            columns["gradient", measure, name] = jnp.where(jnp.isfinite(chosen[measure]), slope, jnp.nan)
        # A solver that gives up on a derivative spoils them all. One NaN is the input's own, as at the root of 0.
        unsolved |= jnp.isfinite(chosen[measure]) & jnp.isnan(jnp.array(list(by_input.values()))).all() & bool(by_input)
    unsolved &= found.status == Status.OK
    status = jnp.where(unsolved, int(Status.NOT_CONVERGED), found.status)
    reason = jnp.where(unsolved, len(system.reasons(list(values))) - 1, found.reason)
    return found._replace(status=status, reason=reason), columns


def _columns(request: Request, batch: Stacked) -> dict[Key, np.ndarray]:
    """Cut the measures apart on the host, since each result of a compiled function adds to its compiling."""
    long_run, timed = jax.tree.map(lambda block: np.moveaxis(block, 0, -1), batch[:2])
    columns: dict[Key, np.ndarray] = {("stationary", name): long_run[name] for name in request.stationary}
    columns |= {("transient", name): timed[name][: len(request.times)].T for name in request.transient}
    if request.drawn:
        columns[FAILED_DRAWS_KEY] = long_run[FAILED_DRAWS]
    return {key: np.ascontiguousarray(column) for key, column in columns.items()}


def _blanked(column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    column = column.copy()
    column[rows] = np.nan
    return column


def _solves(system: System, work: int, needed: Needed) -> float:
    """Return the rough cost of a design, or of one of its draws, in stationary solves of this `work`."""
    catalogue, times = system.measures, needed[2]
    stationary, transient = (set(map(catalogue.plain, names)) for names in needed[:2])
    passages = len(stationary - {*catalogue.default, BREAK_EVEN, FAILED_DRAWS})
    moments = sum(name in catalogue.moments for name in transient)
    steps = len(times) * (1 + _TIMES_PER_MOMENT * moments) + _TIMES_TO_BREAK_EVEN * (BREAK_EVEN in stationary)
    return 1 + passages + steps * max(_SOLVES_PER_TIME, _LEAST_WORK_PER_TIME[resolved_backend(system)] / work)


def _designs_per_chain(system: System, cost_only: frozenset[str]) -> int:
    """Return how many neighbours in a batch are sure to differ only in costs, and so share a solve."""
    spec = system.config.sweep
    tested = set(spec.where.names if spec.where else ())
    sure = cost_only - tested
    count = math.prod(len(axis) for name, axis in spec.grid.items() if name in sure)
    return count * (spec.samples if sure.issuperset(spec.sample) else 1)
