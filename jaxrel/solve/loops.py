"""Arrays and control flow for the code around the solves, such as a calendar's periods, written once for two engines.

`TRACED` uses JAX operations, which can be compiled, batched and differentiated. `EAGER` uses NumPy and Python loops,
for one design that would take longer to compile than to run.

Under `shard_map`, JAX requires a loop's state to vary over the same mesh axes before and after each turn. A state that
begins as a constant does not, so `while_loop` and `scan` cast it first.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.linalg.engine import Carry, HostControl
from jaxrel.linalg.operators import Linear, Operator, Product
from jaxrel.linalg.xla import XlaEngine
from jaxrel.solve.host import run_on_host
from jaxrel.solve.primitive import solve
from jaxrel.solve.sharding import varying_axes
from jaxrel.solve.task import Task


class TracedEngine(XlaEngine):
    """One design in JAX operations, which can be batched and differentiated."""

    traces = True

    def loop(self, condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], state: Carry) -> Carry:
        return while_loop(condition, body, state)

    def repeat(self, count: int, body: Callable[[Carry], Carry], state: Carry) -> Carry:
        return super().repeat(count, body, _with_loop_axes(body, state))

    def scan(self, step: Callable, state: Carry, rows: Any, reverse: bool = False) -> tuple[Carry, Any]:
        return scan(step, state, rows, reverse)

    def counted(self, count: int, body: Callable[[Any, Carry], Carry], state: Carry) -> Carry:
        return lax.fori_loop(0, count, body, _with_loop_axes(lambda state: body(0, state), state))

    def map(self, function: Callable[..., Any], count: int, *arguments: Any) -> Any:
        """`function` of each of `count` rows of the arguments."""
        return jax.vmap(function, axis_size=count)(*arguments)

    def frozen(self, value: Any) -> Any:
        return lax.stop_gradient(value)

    def add_at(self, array: Any, index: Any, values: Any) -> Any:
        """The array must not be used again, and an index may repeat."""
        return array.at[index].add(values)

    def product(self, operator: Linear, which: Product, one: Any, two: Any) -> Any:
        return self.contract(operator, which, one[None, :, None], two[None, :, None])[0, :, 0]

    def solve(self, task: Task, backend: str, *operands: Any) -> Any:
        return solve(task, backend, *operands)


class EagerEngine(HostControl):
    """The same in NumPy, for one plain design whose program would take far longer to compile than to run."""

    traces = False

    def scan(self, step: Callable, state: Carry, rows: Any, reverse: bool = False) -> tuple[Carry, Any]:
        order, results = slice(None, None, -1 if reverse else 1), []
        for row in list(zip(*rows, strict=True) if isinstance(rows, tuple) else rows)[order]:
            state, result = step(state, row)
            results.append(result)
        return state, _stacked(results[order])

    def counted(self, count: int, body: Callable[[Any, Carry], Carry], state: Carry) -> Carry:
        for turn in range(count):
            state = body(turn, state)
        return state

    def map(self, function: Callable[..., Any], count: int, *arguments: Any) -> Any:
        return _stacked([function(*jax.tree.map(itemgetter(row), arguments)) for row in range(count)])

    def frozen(self, value: Any) -> Any:
        return value

    def add_at(self, array: Any, index: Any, values: Any) -> Any:
        np.add.at(array, index, values)
        return array

    def product(self, operator: Linear, which: Product, one: Any, two: Any) -> Any:
        assert isinstance(operator, Operator)
        starts, coefficients, first, second = operator.table(which)
        owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return np.bincount(owners, coefficients * one[first] * two[second], len(starts) - 1).astype(float)

    def solve(self, task: Task, backend: str, *operands: Any) -> Any:
        return run_on_host(task, *(operand[None] for operand in operands), repeated=False)[0]


OuterEngine: TypeAlias = TracedEngine | EagerEngine
TRACED, EAGER = TracedEngine(), EagerEngine()


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def while_loop(condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], state: Carry) -> Carry:
    return lax.while_loop(condition, body, _with_loop_axes(body, state))


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], state: Carry, rows: Any, reverse: bool = False
) -> tuple[Carry, Any]:
    state = _with_loop_axes(lambda state: step(state, jax.tree.map(lambda x: x[:1].sum(0, x.dtype), rows))[0], state)
    return lax.scan(step, state, rows, reverse=reverse)


def _with_loop_axes(body: Callable[[Carry], Carry], state: Carry) -> Carry:
    """The state, varying over every axis that the body brings into any part of it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    state = jax.tree.map(jnp.asarray, state)
    types = [*map(jax.typeof, jax.tree.leaves(state)), *jax.make_jaxpr(body)(state).out_avals]
    axes = frozenset().union(*map(varying_axes, types))

    def cast(x: jax.Array) -> jax.Array:
        lacking = tuple(sorted(axes - varying_axes(jax.typeof(x)), key=str))
        return lax.pcast(x, lacking, to="varying") if lacking else x

    return jax.tree.map(cast, state)
