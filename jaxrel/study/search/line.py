"""Moves from one feasible point to a better one.

The tests of a step are those of Armijo (1966), Pacific J. Math. 16, and Hager and Zhang (2005), SIAM J. Optim. 16.
"""

import numpy as np

from jaxrel.study.search.point import Point, Probe, Search
from jaxrel.study.search.quadratic import Step, nearest_step

_RESTORING_STEPS = 8  # Newton's method converges quadratically, so more would seldom help
_BACKTRACKS = 40  # most at least halve the step, which is then near rounding
_SHORTEST_MOVE = 1e-13  # in resolutions; a shorter move is rounding
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the gain that the slope promises
_SLOPE_REVERSAL = 0.8  # how steep the slope may be beyond the minimum: Hager and Zhang's 1 - 2 delta
_CLEAR_GAIN = 100  # in roundings: the gain that shows a point to be a saddle


def restore(probe: Probe, point: Point | None) -> Search[Point | None]:
    """Return a feasible point near this one, by Newton's method on the broken constraints, or None."""
    for _ in range(_RESTORING_STEPS):
        if point is None or (point.margins >= 0).all():
            return point
        margins, clearance, still = point.margins, point.clearance, np.zeros_like(point.position)
        metric = np.diag(np.where(point.position % 1 == 0, 1e-3, 1.0))  # leave a bound only if need be
        # Aiming a little beyond makes up for the bend of the constraint, and mostly saves a round.
        least = np.where(margins < 0, clearance - 1.01 * margins, np.minimum(clearance - margins, 0))
        step = nearest_step(point, still, metric, least)
        if step is None:  # the feasible set may have no inside, as between `x >= 1` and `x <= 1`
            if (margins >= -clearance).all():
                return point
            step = nearest_step(point, still, metric, -margins - clearance / 2)
        if step is None:
            return None
        point = yield from probe(np.clip(point.position + step.move, 0, 1))
    return point if point and (point.margins >= 0).all() else None


def _visit(probe: Probe, point: Point, move: np.ndarray) -> Search[Point | None]:
    return (yield from restore(probe, (yield from probe(np.clip(point.position + move, 0, 1)))))


def line_search(probe: Probe, point: Point, step: Step) -> Search[Point | None]:
    """Return a better feasible point along the step, or None."""
    slope, length = point.gradient @ step.move, 1.0
    for attempt in range(_BACKTRACKS):
        if abs(length * step.move / point.resolution).max() < _SHORTEST_MOVE:
            break
        trial = yield from _visit(probe, point, length * step.move)
        if trial is None:
            length *= 0.9 if attempt == 0 else 0.3  # often only the bound itself is invalid, as a rate of 0 is
        elif _improves(point, trial, step, length * slope):
            return (yield from _extend(probe, point, trial, step)) if attempt == 0 else trial
        elif -length * slope <= point.rounding:
            break
        else:  # to the bottom of the parabola through what is known
            length *= np.clip(-0.5 * length * slope / (trial.value - point.value - length * slope), 0.1, 0.5)
    return None


def _improves(point: Point, trial: Point, step: Step, promised: float) -> bool:
    """Armijo's test; where rounding hides the change in value, Hager and Zhang's form of it in slopes."""
    change = trial.value - point.value
    if abs(change) > point.rounding:
        return change < min(_SUFFICIENT_DECREASE * promised, 0)
    before, after = (end.lagrangian_gradient(step.multipliers) @ step.move for end in (point, trial))
    return bool(after <= _SLOPE_REVERSAL * abs(before) or change < 0)


def _extend(probe: Probe, point: Point, best: Point, step: Step) -> Search[Point]:
    """Keep doubling a step after which the slope is still steep: this crosses plateaus and exponential tails."""
    if step.multipliers.any() or best.gradient @ step.move > 0.4 * (point.gradient @ step.move):
        return best
    for length in 2.0 ** np.arange(1, 30):
        ahead = np.clip(point.position + length * step.move, 0, 1) - best.position
        if best.gradient @ ahead >= 0:
            break
        trial = yield from probe(np.clip(point.position + length * step.move, 0, 1))
        if trial is None or (trial.margins < 0).any() or trial.value > min(best.value, point.value) + best.rounding:
            break
        best = trial
    return best


def leave_saddle(probe: Probe, point: Point, downhill: np.ndarray) -> Search[Point | None]:
    """Return a clearly better point along a direction of negative curvature, or None."""
    for length in (0.1, -0.1, 0.01, -0.01, 0.001, -0.001):
        trial = yield from _visit(probe, point, length * downhill / abs(downhill).max())
        if trial and trial.value < point.value - _CLEAR_GAIN * point.rounding:
            return trial
    return None
