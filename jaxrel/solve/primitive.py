"""Tasks as one JAX primitive, which batches and differentiates, and picks its back end when it is compiled."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.interpreters import partial_eval as pe

from jaxrel.linalg.solver import Run, Solver
from jaxrel.linalg.timing import device_is_quicker
from jaxrel.solve.device import Target, run_on_device
from jaxrel.solve.graph import without_tables
from jaxrel.solve.host import run_on_host
from jaxrel.solve.long_run import LongRun
from jaxrel.solve.lowering import register, with_tables
from jaxrel.solve.program import Program
from jaxrel.solve.reserve import retry_failed
from jaxrel.solve.sharding import aligned, by_shares
from jaxrel.solve.task import Task

_CALLS = 10_000  # that a compiled function is taken to get, since nothing here can know

_solve = Primitive("jaxrel_solve")  # operands and result are vectors, and may have leading axes for a batch


def solve(task: Task, backend: str, *operands: Any) -> jax.Array:
    """Run a task for one design. `LongRun` differentiate in both modes, to any order."""
    return _solve.bind(*aligned([jnp.asarray(operand, float) for operand in operands]), task=task, backend=backend)


def stacked(operands: Any, axes: Any) -> list[jax.Array]:
    """The operands of a batching rule, each with the batch as its first axis."""
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    return aligned([batching.bdim_at_front(operand, axis, size) for operand, axis in zip(operands, axes, strict=True)])


def device_solver(task: Task, backend: str, target: Target, designs: int) -> Solver | None:
    """The solver for a batch in plain JAX operations, or None if it is for the CPU kernel."""
    device = target.device
    run = Run(device, designs, _CALLS, task.demand, task.higher_derivatives)
    if backend == "xla":
        device.require_float64()
    elif backend == "cpu" or not device.float64 or (device.present and not device_is_quicker([(task.solver, run)])):
        return None
    return task.solver.for_run(run)


@_solve.def_abstract_eval
def _result(weights: Any, *operands: Any, task: Task, backend: str, **_: Any) -> Any:
    return weights.update(shape=(*weights.shape[:-1], task.size()), weak_type=False)


@_solve.def_impl
def _eagerly(*operands: jax.Array, task: Task, backend: str, **_: Any) -> jax.Array:
    return _compiled(task, backend)(*operands)


@lru_cache(maxsize=8)  # under `jax.disable_jit`, a loop comes here at every turn
def _compiled(task: Task, backend: str) -> Program:
    return Program(partial(_solve.bind, task=task, backend=backend))


def _batch(operands: Any, axes: Any, **settings: Any) -> tuple[jax.Array, int]:
    return _solve.bind(*stacked(operands, axes), **without_tables(settings)), 0


def _tangent(operands: Any, tangents: Any, *, task: LongRun, backend: str, **_: Any) -> tuple[jax.Array, jax.Array]:
    changes = []
    for place, tangent in enumerate(tangents):
        if isinstance(tangent, ad.Zero):
            continue
        if place:
            changes.append(_solve.bind(*operands[:place], tangent, *operands[place + 1 :], task=task, backend=backend))
        else:
            changes.append(_solve.bind(*operands, tangent, task=task.derivative(), backend=backend))
    return _solve.bind(*operands, task=task, backend=backend), sum(changes[1:], changes[0])


def _transpose(cotangent: Any, weights: jax.Array, *slots: Any, task: LongRun, backend: str, **_: Any) -> list[Any]:
    results: list[Any] = [None] * (1 + len(slots))
    if not isinstance(cotangent, ad.Zero):
        place = next(place for place, slot in enumerate(slots) if ad.is_undefined_primal(slot))
        filled = [slot for slot in (*slots[: task.open], cotangent, *slots[task.open :]) if slot is not slots[place]]
        opened = replace(task, open=place + (place >= task.open))
        results[1 + place] = _solve.bind(weights, *filled, task=opened, backend=backend)
    return results


def _expand(target: Target, *operands: jax.Array, task: Task, backend: str) -> jax.Array:
    return by_shares(partial(_of_rows, task, backend, target), *operands)


def _of_rows(task: Task, backend: str, target: Target, *operands: jax.Array) -> jax.Array:
    result = jax.ShapeDtypeStruct((len(operands[0]), task.size()), float)
    if not result.size:
        return jnp.zeros(result.shape)
    if solver := device_solver(task, backend, target, len(operands[0])):
        found = run_on_device(first := task.with_solver(solver), target, task.repeats, *operands)
        reserve = task.solver.reserve_for(solver)
        return retry_failed(found, first, task.with_solver(reserve), target, *operands) if reserve else found
    if not target.device.is_cpu:
        return jax.pure_callback(lambda *given: run_on_host(task, *map(np.asarray, given)), result, *operands)

    def in_place(_: Any, out: Any, *given: Any) -> None:
        np.asarray(out)[...] = run_on_host(task, *map(np.asarray, given))

    return buffer_callback(in_place, result)(*operands)


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # JAX 0.12 passes another argument before it
    return [any(used)] * len(equation.invars), with_tables(equation) if any(used) else None


batching.primitive_batchers[_solve] = _batch
ad.primitive_jvps[_solve] = _tangent
ad.primitive_transposes[_solve] = _transpose
pe.dce_rules[_solve] = _drop_unused
register(_solve, _expand)
