"""The step that is best for a quadratic model within the bounds and the linearised constraints.

It is solved as a least-distance problem: Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.study.search.point import Point

_OVERSHOOT = 1e3  # in sides of the cube: cutting back a step of this length costs three digits
_LEAST_RESIDUAL = 1e-9  # the residual is 0, but for rounding, exactly if the constraints contradict each other


class Step(NamedTuple):
    move: np.ndarray
    multipliers: np.ndarray  # of the constraints; positive where one holds the step back
    pinned: np.ndarray  # which coordinates a bound holds back


def best_step(point: Point, root: np.ndarray) -> Step:
    """Return the step from a feasible point, for the inverse Hessian `root @ root.T`."""
    free = -root @ (point.gradient @ root)
    if abs(free).max() > _OVERSHOOT:
        # A step that overshoots the cube by far would lose its digits when the bounds cut it back.
        stiffness, axes = np.linalg.eigh(root.T @ (1 / _OVERSHOOT * abs(point.gradient)[:, None] * root))
        root = root @ axes / np.sqrt(1 + abs(stiffness))
        free = -root @ (point.gradient @ root)
    least = np.minimum(point.clearance - point.margins, -0.01 * point.clearance)  # standing still is always allowed
    step = nearest_step(point, free, root, least)
    return step or Step(free, np.zeros_like(least), np.zeros(free.size, bool))


def nearest_step(point: Point, free: np.ndarray, root: np.ndarray, least: np.ndarray) -> Step | None:
    """Return the move nearest to `free` that stays in the cube and raises the margins by `least`, if there is one.

    Distance is in the metric of the inverse of `root @ root.T`.
    """
    size, position = free.size, point.position
    rows = np.vstack([np.eye(size), -np.eye(size), point.normals])
    limits = np.concatenate([-position, position - 1, least])
    shortfall = limits - rows @ free
    if not (shortfall > 0).any():
        return Step(free, np.zeros_like(least), np.zeros(size, bool))
    faces = rows @ root
    multipliers = _least_distance(faces, shortfall)
    if multipliers is None:
        return None
    active, move = multipliers > 0, free
    lengths = np.linalg.norm(faces[active], axis=1)
    projection = root @ np.linalg.pinv(faces[active] / lengths[:, None]) / lengths
    for _ in range(2):  # the second pass removes the rounding of the first
        move = move + projection @ (limits - rows @ move)[active]
    lower, upper = active[:size], active[size : 2 * size]
    move = np.where(lower, -position, np.where(upper, 1 - position, move))
    return Step(move, multipliers[2 * size :], lower | upper)


def _least_distance(faces: np.ndarray, limits: np.ndarray) -> np.ndarray | None:
    """Return the multipliers of the shortest w with `faces @ w >= limits`, by Lawson and Hanson's reduction."""
    from scipy.optimize import nnls  # slow to import, and many searches never meet a bound

    lengths = np.linalg.norm(faces, axis=1)
    if ((lengths == 0) & (limits > 0)).any():
        return None
    lengths[lengths == 0] = 1
    scale = (limits / lengths).max()
    columns = np.column_stack([faces, limits / scale]).T
    norms = np.maximum(abs(columns).max(axis=0), 1e-300)
    if not np.isfinite(norms).all():
        return None
    try:
        weights, residual = nnls(columns / norms, np.eye(len(columns))[-1], maxiter=30 * len(limits))
    except RuntimeError:
        return None
    return weights / norms * scale / residual**2 if residual > _LEAST_RESIDUAL else None
