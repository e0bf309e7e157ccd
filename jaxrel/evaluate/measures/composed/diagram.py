"""A system's measures from what its parts give, by running the circuits of its decision diagrams."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain.independent.circuit import Program
from jaxrel.chain.independent.system import System
from jaxrel.evaluate.measures.design import Design
from jaxrel.solve.loops import TRACED, OuterEngine


def system_measures(design: Design, system: System, names: Sequence[str], readings: jax.Array) -> jax.Array:
    """By name and time. `readings` are by input of the circuit, and time."""
    xp, times = design.xp, readings.shape[1]

    def sources(program: Program) -> jax.Array:
        numbers = xp.broadcast_to(design.numbers(program.numbers)[:, None], (len(program.numbers), times))
        return xp.concatenate([xp.zeros((1, times)), xp.ones((1, times)), readings, numbers])

    means = tuple(name for name in names if name in system.means and design.engine.traces)
    others, found = tuple(name for name in names if name not in means), []
    if means:
        found.append(_means(system, means, sources(system.program(means))))
    if others:
        found.append(_run(design.engine, system.program(others), sources(system.program(others))))
    place = {name: index for index, name in enumerate(means + others)}
    values = xp.concatenate(found)[np.array([place[name] for name in names])]
    is_chance = np.array([name in system.means and not name.endswith("output") for name in names])
    excess = design.engine.frozen(xp.where(is_chance[:, None], xp.maximum(values - 1, 0.0), 0.0))  # from rounding
    return values - excess


def _run(engine: OuterEngine, program: Program, sources: jax.Array) -> jax.Array:
    """A program that was made later than its sources may have further numbers, which it does not use."""
    xp, (count, _, width) = engine.xp, program.steps.shape
    wires = xp.concatenate([sources, xp.zeros((program.size - len(sources), sources.shape[1]))])

    def step(wires: jax.Array, row: Any) -> tuple[jax.Array, None]:
        first, operands = row
        a, b, c, d = wires[operands]
        if engine.traces:
            return jax.lax.dynamic_update_slice_in_dim(wires, a * b + c * d, first, 0), None
        return engine.set_at(wires, slice(first, first + width), a * b + c * d), None

    if count:
        wires, _ = engine.scan(step, wires, (program.size - width * np.arange(count, 0, -1), program.steps))
    return wires[program.results]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _means(system: System, names: tuple[str, ...], sources: jax.Array) -> jax.Array:
    return _run(TRACED, system.program(names), sources)


@_means.defjvp
def _tangent(system: System, names: tuple[str, ...], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    program, rows, sources = system.slopes(names)
    values = _means(system, names, *primals)
    return values, jnp.zeros_like(values).at[rows].add(_run(TRACED, program, *primals) * tangents[0][sources])
