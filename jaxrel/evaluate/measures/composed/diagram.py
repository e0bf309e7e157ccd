"""A system's availability and outages from its parts' patterns, by one pass down its decision diagram and one up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain.independent.diagram import CERTAIN, Diagram
from jaxrel.solve.loops import OuterEngine


class SystemState(NamedTuple):
    """Each has time as its last axis."""

    up: jax.Array
    down: jax.Array
    outages: jax.Array
    down_with: jax.Array  # by part and pattern, the chance of that pattern with the system down


def system_state(engine: OuterEngine, diagram: Diagram, chances: jax.Array, rates: jax.Array) -> SystemState:
    """`chances` are by part, pattern and time; `rates` by part, change and time."""
    xp, scan = engine.xp, engine.scan
    patterns, times = chances.shape[1:]

    def descend(reach: jax.Array, level: Any) -> tuple[jax.Array, jax.Array]:
        children, chance = level
        return engine.add_at(xp.zeros_like(reach), children, reach[:, None] * chance), reach

    def ascend(below: jax.Array, level: Any) -> tuple[jax.Array, jax.Array]:
        pairs, contrasts, reach, chance = level
        return (below[pairs] * chance).sum(axis=1), (below[contrasts] * reach[:, None]).sum(axis=0)

    def only(row: int, rows: int) -> jax.Array:
        return engine.set_at(xp.zeros((rows, times)), row, 1.0)

    _, reach = scan(descend, only(diagram.root, diagram.children.shape[1]), (diagram.children, chances))
    levels = diagram.pairs, diagram.contrasts, reach, chances
    top, contrasts = scan(ascend, only(CERTAIN, diagram.pairs.shape[1]), levels, reverse=True)
    down_given, critical, fatal = xp.split(contrasts, [patterns, 2 * patterns], axis=1)
    both = xp.minimum(top[np.array(diagram.up_and_down)], 1.0)
    up, down = _by_importance(both, chances, critical) if engine.traces else both
    return SystemState(up, down, (rates * fatal).sum(axis=(0, 1)), chances * down_given)


@jax.custom_jvp
def _by_importance(up_and_down: jax.Array, chances: jax.Array, critical: jax.Array) -> jax.Array:
    """The first argument, differentiated through Birnbaum's importances, which no large terms cancel in."""
    return up_and_down


@_by_importance.defjvp
def _tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    slope = (tangents[1] * primals[2]).sum(axis=(0, 1))
    return _by_importance(*primals), jnp.stack([-slope, slope])
