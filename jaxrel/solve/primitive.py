"""Tasks as JAX primitives, with their rules for batching, differentiation, dead code and lowering.

`solve` runs any task. JAX sees one opaque operation, so `vmap` only adds a leading axis, and the whole batch reaches
the solver at once. The back end is picked when the program is compiled, as the device and the size of the batch are
then known: the primitive is *expanded* into a callback to `host`, or into the JAX operations of `device`.

`solve_gradients` runs a `Gradients` task, with a separate result for each group of gradients. Dead-code elimination can
then drop the adjoint solves of the measures that nothing uses.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate, chain, compress, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from jaxrel.core.jax_internals import register_dead_code_rule
from jaxrel.linalg.devices import compiled_for, default_devices, describe
from jaxrel.linalg.solver import Run, Solver
from jaxrel.linalg.timing import device_is_quicker
from jaxrel.solve.device import Target, retry_failed, run_on_device
from jaxrel.solve.gradients import Gradients
from jaxrel.solve.host import run_on_host
from jaxrel.solve.long_run import LongRun
from jaxrel.solve.program import EXPANSIONS, PRUNING, Body, Graph, Program, digest, replay, without_tables
from jaxrel.solve.sharding import aligned, per_shard, unvarying
from jaxrel.solve.task import Task


def register(primitive: Primitive, expand: Callable[..., Any]) -> None:
    """`expand(target, *operands, **settings)` writes the primitive out, and "backend" is among the settings."""
    EXPANSIONS[primitive] = expand
    mlir.register_lowering(primitive, partial(_lower, primitive, None))
    mlir.register_lowering(primitive, partial(_lower, primitive, "cpu"), platform="cpu")


def with_tables(equation: Any) -> Any:
    """The equation with the tables that it needs on the default device, if this JAX would make arguments of them.

    From 0.12, JAX makes arguments of the constants of every jaxpr among an equation's settings. It looks after it has
    dropped dead code, which is when a solve's task and batch are final. So that is when the tables are added.
    """
    settings, hoists = without_tables(equation.params), getattr(jax.config, "jax_use_simplified_jaxpr_constants", True)
    if hoists and settings["backend"] != "cpu" and not PRUNING.value:
        device = describe(default_devices()[0])
        if device.float64 and (settings["backend"] == "xla" or not device.is_cpu):
            types = tuple(unvarying(atom.aval) for atom in equation.invars)
            _, tables = _expanded(equation.primitive, Target(device), types, **settings)
            settings["tables"] = jax.make_jaxpr(lambda: list(map(jnp.asarray, tables)))()
    return equation.replace(params=settings)


@lru_cache(maxsize=4)  # what `with_tables` has traced is lowered next
def _expanded(primitive: Primitive, target: Target, types: tuple, **settings: Any) -> tuple[Body, list[Any]]:
    graph = Graph(target)
    return graph.expansion(EXPANSIONS[primitive], types, settings), graph.tables


def _lower(primitive: Primitive, platform: str | None, context: Any, *operands: Any, **settings: Any) -> Any:
    """Lower a primitive in a program that is not a `Program`, such as a user's own `jax.jit`."""
    platforms = context.platforms or context.module_context.platforms
    device = compiled_for(platform or next(name for name in platforms if name != "cpu"))
    if not device.is_cpu and context.module_context.lowering_parameters.for_export:
        device = device._replace(present=False)
    types, given_tables, settings = (
        tuple(map(unvarying, context.avals_in)),
        settings.get("tables"),
        without_tables(settings),
    )
    if given_tables is None:
        rule = mlir.lower_fun(partial(EXPANSIONS[primitive], Target(device), **settings), primitive.multiple_results)
    else:
        body, tables = _expanded(primitive, Target(device), types, **settings)
        hoisted = {digest(table): table for table in given_tables.consts}
        rule = mlir.lower_fun(partial(replay, body, [hoisted.get(digest(table), table) for table in tables]))
    plain = context.replace(avals_in=types)
    results = rule(plain, *operands)
    context.set_tokens_out(plain.tokens_out)
    return results


_CALLS = 10_000  # that a compiled function is taken to get, since nothing here can know

_solve = Primitive("jaxrel_solve")  # operands and result are vectors, and may have leading axes for a batch


def solve(task: Task, backend: str, *operands: Any) -> jax.Array:
    """Run a task for one design. A `LongRun` can be differentiated in both modes, to any order."""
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
    """A `LongRun` is linear in each operand but the first, the weights, for which it has a task of its own."""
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
    """Transposing a `LongRun` only changes which of its slots is the result."""
    results: list[Any] = [None] * (1 + len(slots))
    if not isinstance(cotangent, ad.Zero):
        place = next(place for place, slot in enumerate(slots) if ad.is_undefined_primal(slot))
        filled = [slot for slot in (*slots[: task.open], cotangent, *slots[task.open :]) if slot is not slots[place]]
        opened = replace(task, open=place + (place >= task.open))
        results[1 + place] = _solve.bind(weights, *filled, task=opened, backend=backend)
    return results


def _expand(target: Target, *operands: jax.Array, task: Task, backend: str) -> jax.Array:
    return per_shard(partial(_of_rows, task, backend, target), *operands)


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


def _drop_unused(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    return [any(used)] * len(equation.invars), with_tables(equation) if any(used) else None


batching.primitive_batchers[_solve] = _batch
ad.primitive_jvps[_solve] = _tangent
ad.primitive_transposes[_solve] = _transpose
register_dead_code_rule(_solve, _drop_unused)
register(_solve, _expand)


_gradients = Primitive("jaxrel_gradients")  # operands and results may have leading axes, for a batch
_gradients.multiple_results = True


def solve_gradients(task: Gradients, groups: tuple[int, ...], backend: str, *operands: jax.Array) -> list[jax.Array]:
    """The features' sums, and then a matrix of gradients for each group of so many measures."""
    return _gradients.bind(*aligned(operands), task=task, groups=groups, backend=backend)


def _over_leading_axes(function: Any, operands: Any) -> Any:
    for _ in operands[0].shape[1:]:
        function = jax.vmap(function)
    return function


def _split(sums: jax.Array, gradients: jax.Array, groups: tuple[int, ...]) -> list[jax.Array]:
    return [sums, *(gradients[first:end] for first, end in pairwise(accumulate(groups, initial=0)))]


@_gradients.def_impl
def _run_gradients(
    *operands: jax.Array, task: Gradients, groups: tuple[int, ...], backend: str, **_: Any
) -> list[jax.Array]:
    def one(weights: jax.Array, scales: jax.Array, *start: jax.Array) -> list[jax.Array]:
        if not groups:
            return [solve(LongRun.sojourn(task.solver, task.readout, task.start), backend, weights, *start)]
        sums, gradients = jnp.split(solve(task, backend, weights, scales, *start), [len(scales)])
        return _split(sums, gradients.reshape(-1, task.width), groups)

    return _over_leading_axes(one, operands)(*operands)


@_gradients.def_abstract_eval
def _gradients_types(
    weights: Any, scales: Any, *others: Any, task: Gradients, groups: tuple[int, ...], **_: Any
) -> list[Any]:
    sharding = weights.sharding.update(spec=PartitionSpec(*weights.sharding.spec, None))
    matrices = [weights.update(shape=(*weights.shape[:-1], count, task.width), sharding=sharding) for count in groups]
    return [result.update(weak_type=False) for result in (scales, *matrices)]


def _batch_gradients(operands: Any, axes: Any, **settings: Any) -> tuple[list[jax.Array], list[int]]:
    results = _gradients.bind(*stacked(operands, axes), **without_tables(settings))
    return results, [0] * len(results)


def _gradients_tangent(
    operands: Any, tangents: Any, *, task: Gradients, groups: tuple[int, ...], backend: str, **_: Any
) -> tuple[Any, Any]:
    """Higher derivatives are those of the same numbers as `LongRun` gives them."""
    plain = LongRun.sojourn(task.solver, task.readout, task.start)

    def as_long_run(weights: jax.Array, scales: jax.Array, *start: jax.Array) -> list[jax.Array]:
        sums, pull_back = jax.vjp(lambda *given: solve(plain, backend, *given), weights, *start)
        return _split(sums, jnp.concatenate(jax.vmap(pull_back)(task.masks() * scales), axis=1), groups)

    _, changes = jax.jvp(
        _over_leading_axes(as_long_run, operands), tuple(operands), tuple(map(ad.instantiate_zeros, tangents))
    )
    return solve_gradients(task, groups, backend, *operands), changes


def _drop_unused_gradients(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    if not any(used):
        return [False] * len(equation.invars), None
    task, groups = equation.params["task"], equation.params["groups"]
    wanted = chain.from_iterable([use] * count for use, count in zip(used[1:], groups, strict=True))
    kept = {
        "task": replace(task, spans=tuple(compress(task.spans, wanted))),
        "groups": tuple(compress(groups, used[1:])),
    }
    results = [equation.outvars[0], *compress(equation.outvars[1:], used[1:])]
    return [True] * len(equation.invars), with_tables(equation.replace(outvars=results, params=equation.params | kept))


batching.primitive_batchers[_gradients] = _batch_gradients
ad.primitive_jvps[_gradients] = _gradients_tangent
register_dead_code_rule(_gradients, _drop_unused_gradients)
register(_gradients, lambda _, *operands, **settings: _run_gradients(*operands, **settings))
