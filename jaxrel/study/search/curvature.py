"""The inverse Hessian of the Lagrangian: learnt by optax's L-BFGS along the way, and measured to judge the end.

L-BFGS is from Liu and Nocedal (1989), Math. Program. 45. The damping is from Powell (1978), "A fast algorithm for
nonlinearly constrained optimization calculations".
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrel.core.backends import unoptimised_options
from jaxrel.study.search.point import Point, Probe, Search, Step, together

_LEAST_BEND = 0.2  # Powell's share of the expected curvature, below which a secant pair is damped
_LEAST_SPREAD = 1e-12  # of the largest eigenvalue: keeps the inverse Hessian invertible
_NUDGE = 1e-6  # in resolutions: the step of the differences, well above the rounding of a gradient
_KINKED_NUDGE = 0.03  # the same across many kinks, whose jumps are a part of the curvature
_SOFT = 1e-3  # the least curvature assumed beside a slope, or across an active constraint
_FLAT = 1e-8  # a relative curvature that the differences cannot tell from 0
_SADDLE = 1e-4  # a negative relative curvature beyond this is no error of the differences
_RANK_TOLERANCE = 1e-10  # active constraints with a smaller singular value count as dependent

_LBFGS = optax.scale_by_lbfgs(memory_size=20)


@cache
def _empty_memory(size: int) -> Any:
    """Return optax's first state without compiling anything, counted as after a step so that it takes a pair."""
    shapes = jax.eval_shape(_LBFGS.init, np.zeros(size))
    return optax.tree.set(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes), count=np.int32(1))


@cache
def _compiled_remember() -> Any:
    return jax.jit(_remember, compiler_options=unoptimised_options())


def _remember(state: Any, move: jax.Array, change: jax.Array) -> tuple[jax.Array, Any]:
    """Add a secant pair to the L-BFGS memory, and return the inverse Hessian that it now stands for.

    optax takes the pair as differences from the state's last parameters and gradient, and only gives products.
    Those and the count are documented fields of `optax.ScaleByLBFGSState`; the memory is left to optax.
    """

    def times(vector: jax.Array) -> tuple[Any, Any]:
        return _LBFGS.update(vector, optax.tree.set(state, params=0 * move, updates=vector - change), move)

    columns, states = jax.vmap(times)(jnp.eye(move.size))
    return columns, jax.tree.map(lambda leaf: leaf[0], states)


class Curvature:
    """An inverse Hessian `root @ root.T`. L-BFGS runs in the coordinates in which the first one is the identity."""

    def __init__(self, root: np.ndarray, downhill: np.ndarray | None = None) -> None:
        self.root = self._basis = root
        self.downhill = downhill  # a direction of negative curvature, if one was measured
        self._state = _empty_memory(len(root))

    def learn(self, before: Point, after: Point, multipliers: np.ndarray) -> None:
        """Take in one step."""
        move = after.position - before.position
        change = after.lagrangian_gradient(multipliers) - before.lagrangian_gradient(multipliers)
        change[(move == 0) & (after.position % 1 == 0)] = 0  # coordinates resting on a bound take no part
        inverse = np.linalg.inv(self.root)
        expected = (inverse @ move) @ inverse
        bend, expected_bend = move @ change, move @ expected
        if bend < _LEAST_BEND * expected_bend:  # Powell's damping keeps the model convex
            share = (1 - _LEAST_BEND) * expected_bend / (expected_bend - bend)
            change = share * change + (1 - share) * expected
        move, change = np.linalg.solve(self._basis, move), change @ self._basis
        size = abs(change).max()
        columns, state = _compiled_remember()(self._state, move / size, change / size)
        matrix = np.asarray(columns)
        if np.isfinite(matrix).all():
            spread, axes = np.linalg.eigh(matrix)
            if spread[-1] > 0:
                self.root, self._state = (
                    self._basis @ axes * np.sqrt(np.maximum(spread, _LEAST_SPREAD * spread[-1])),
                    state,
                )


def guess(point: Point) -> Curvature:
    """Return a curvature that makes the first step a tenth of the cube."""
    return Curvature(np.eye(point.position.size) * np.sqrt(0.1 / (abs(point.gradient).max() or 1.0)))


def measure(probe: Probe, point: Point, step: Step) -> Search[Curvature]:
    """Measure the curvature by differences of exact gradients, and make it convex.

    L-BFGS knows nothing of directions it has not moved in, so its short step does not prove an optimum.
    """
    size = point.position.size
    gradient = point.lagrangian_gradient(step.multipliers)

    def column(index: int) -> Search[np.ndarray]:
        nudge = np.copysign((_KINKED_NUDGE if point.kinked else _NUDGE) * point.resolution, -gradient) * (
            np.arange(size) == index
        )
        for position in (point.position + nudge, point.position - nudge):
            if 0 <= position[index] <= 1 and (near := (yield from probe(position))):
                return (near.lagrangian_gradient(step.multipliers) - gradient) / (position - point.position)[index]
        return np.zeros(size)

    hessian = np.array((yield from together([column(index) for index in range(size)])))
    hessian = (hessian + hessian.T) / 2

    # Each coordinate gets its own unit, so that one with little influence is still settled.
    stiffness = np.maximum(abs(hessian.diagonal()), _SOFT * abs(point.gradient) + _FLAT * abs(hessian).max(axis=0))
    unit = 1 / np.sqrt(np.where(stiffness > 0, stiffness, stiffness.max() or 1.0))
    hessian *= np.outer(unit, unit)

    # Only the curvature along the active bounds and constraints need be positive, so treat it apart.
    held = np.vstack([np.eye(size)[step.pinned], point.normals[step.multipliers > 0] * unit])
    _, weights, axes = np.linalg.svd(held / np.linalg.norm(held, axis=1, keepdims=True))
    across, along = np.split(axes.T, [int((weights > _RANK_TOLERANCE).sum())], axis=1)
    bends, turns = np.linalg.eigh(along.T @ hessian @ along)
    along = along @ turns
    steep = np.maximum(abs((across.T @ hessian @ across).diagonal()), _SOFT)
    root = np.hstack([across / np.sqrt(steep), along / np.sqrt(np.maximum(abs(bends), _FLAT))])
    return Curvature(unit[:, None] * root, unit * along[:, 0] if (bends < -_SADDLE).any() else None)
