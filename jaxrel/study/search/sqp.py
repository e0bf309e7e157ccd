"""One local search, by sequential quadratic programming (SQP) through feasible points.

The problem is to minimise f(x) over the unit cube, subject to c(x) >= 0. The values c(x) are the *margins*, and the
rows of their Jacobian the *normals*. The method is that of Nocedal and Wright (2006), Numerical Optimization, chapter
18, except that every point it accepts is feasible, so that f itself serves as the merit function.

1. From an infeasible start, the squared violation is minimised first, by the same steps.
2. `best_step` minimises g.d + d.B.d / 2 over the moves d that keep within the cube and the linearised constraints. Here
   g is the gradient of f, and B is a quasi-Newton Hessian of the Lagrangian, given by a `root` R with R R' = inv(B).
   This is solved as a least-distance problem: Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23.
3. `line_search` backtracks along d, and `restore` brings each trial back inside the constraints by Newton's method. The
   tests are those of Armijo (1966), Pacific J. Math. 16, and Hager and Zhang (2005), SIAM J. Optim. 16.
4. When the steps stop, B is measured by differences of gradients. The search has converged if the step is then still
   short, and no direction of negative curvature leads lower.

Functions that need values of f are generators, so that many searches can share a batch: see `point.Search`.
"""

from collections.abc import Sequence

import numpy as np

from jaxrel.study.search.curvature import guess, measure
from jaxrel.study.search.point import Point, Probe, Search, Step, Verdict

# The Newton step vanishes exactly where the optimality conditions hold, whatever the units of the objective.
# A search goes on until it is below TIGHT; if rounding stops it sooner, below LOOSE is good enough.
TIGHT = 1e-8
LOOSE = 1e-6
ON_A_KINK = 0.05  # there the slope never vanishes: the step need only be about as short as the curvature's differences
NOISE = 1e-9  # a gain that no step realises, and that is below this share of the objective, is its error


class Descent:
    """A search from one start, of at most `steps` steps in each of its two stages."""

    def __init__(self, start: np.ndarray, steps: int, lead: Sequence[float] = ()) -> None:
        self.start, self.steps = start, steps
        self.lead = lead  # the values that another optimiser passed on its way to the start
        self.verdict = Verdict.UNDEFINED
        self.trail: list[Point] = []
        self._met_undefined = False

    @property
    def end(self) -> np.ndarray:
        """The position that the search has reached."""
        return self.trail[-1].position if self.trail else self.start

    def run(self) -> Search[None]:
        """Search, leaving the points passed in `trail` and how it ended in `verdict`."""
        point = yield from self._probe(self.start)
        if point is None:
            return
        self.trail.append(point)
        if (point.margins < 0).any():
            point = yield from self._find_feasible(point)
            if point is None:
                self.verdict = Verdict.INFEASIBLE
                return
            self.trail.append(point)
        self.verdict = yield from self._descend(self._probe, self.trail)

    def reset_idle(self, home: np.ndarray) -> Search[None]:
        """Put the inputs that make no difference at the end back to where they are at `home`."""
        if not self.trail:
            return
        last = self.trail[-1]
        position = np.where(_idle(last), home, last.position)
        if (position != last.position).any() and (point := (yield from self._probe(position))):
            same = point.value == last.value and (point.margins == last.margins).all()
            if same and (_idle(point) == _idle(last)).all():
                self.trail[-1] = point

    def _probe(self, position: np.ndarray) -> Search[Point | None]:
        (point,) = yield [position]
        self._met_undefined |= point is None
        return point

    def _find_feasible(self, point: Point) -> Search[Point | None]:
        """Minimise the squared violation, twice if need be: the constraints' sizes may change much on the way."""
        for _ in range(2):
            sizes = abs(point.margins) + abs(point.normals).sum(axis=1)
            sizes[sizes == 0] = 1

            def probe(position: np.ndarray, sizes: np.ndarray = sizes) -> Search[Point | None]:
                found = yield from self._probe(position)
                return found and _violation(found, sizes)

            trail = [_violation(point, sizes)]
            yield from self._descend(probe, trail, enough=0.0)
            point = (yield from self._probe(trail[-1].position)) or point
            if feasible := (yield from restore(self._probe, point)):
                return feasible
        self.trail.append(point)
        return None

    def _descend(self, probe: Probe, trail: list[Point], enough: float = -np.inf) -> Search[Verdict]:
        """Extend the trail from its last point, which is feasible, to an optimum or a value that is `enough`."""
        point, first = trail[-1], trail[-1].value
        curvature = guess(point)
        measured = False  # whether the curvature was measured, with no gain since
        idle = age = taken = 0  # steps: without a gain, since the last measurement, and in all
        while point.value > enough:
            step = best_step(point, curvature.root)
            spent, stale = taken >= self.steps, age >= 20 + 2 * point.position.size
            after = None
            if not (spent or stale or idle >= 3 or (self._small(point, step, first, TIGHT) and _rests(point, step))):
                after = yield from line_search(probe, point, step)
            if after is None and not measured:
                curvature = yield from measure(probe, point, step)
                measured, idle, age = True, 0, 0
                continue
            if after is None and curvature.downhill is not None:
                after = yield from leave_saddle(probe, point, curvature.downhill)
                if after and spent:
                    return Verdict.OUT_OF_STEPS
            if after is None:
                return self._judge(point, step, first, spent)
            curvature.learn(point, after, step.multipliers)
            gained = point.value - after.value > point.rounding
            measured, idle = (False, 0) if gained else (measured, idle + 1)
            trail[-1:] = point._replace(output=None), after  # an output holds on to its whole batch
            point, age, taken = after, age + 1, taken + 1
        return Verdict.CONVERGED

    def _judge(self, point: Point, step: Step, first: float, spent: bool) -> Verdict:
        """Judge a point that the search cannot leave by the step that its measured curvature gives."""
        if self._small(point, step, first, LOOSE) or _gain(point, step) <= point.rounding:
            return Verdict.CONVERGED
        if spent:
            return Verdict.OUT_OF_STEPS
        if point.kinked and self._small(point, step, first, ON_A_KINK):
            return Verdict.CONVERGED
        if _gain(point, step) <= NOISE * max(abs(point.value), 0 if self._met_undefined else first - point.value):
            return Verdict.CONVERGED
        return Verdict.BLOCKED if self._met_undefined else Verdict.STALLED

    def _small(self, point: Point, step: Step, first: float, tolerance: float) -> bool:
        # Steps also shrink towards a pole, but there each one still gains much.
        if self._met_undefined and _gain(point, step) > tolerance * max(abs(point.value), first - point.value):
            return False
        return bool((abs(step.move) <= tolerance * point.resolution).all())


def _idle(point: Point) -> np.ndarray:
    return (point.gradient == 0) & ~point.normals.any(axis=0)


def _gain(point: Point, step: Step) -> float:
    return float(abs(point.gradient @ step.move))


def _rests(point: Point, step: Step) -> bool:
    """Whether the point is already on the bounds and constraints that hold the step back."""
    return not (step.move[step.pinned].any() or (point.margins > 10 * point.clearance)[step.multipliers > 0].any())


def _violation(point: Point, sizes: np.ndarray) -> Point:
    """Return the point as one of the unconstrained problem of breaking the constraints least."""
    short = np.minimum(point.margins, 0) / sizes
    gradient = (short / sizes) @ point.normals
    unbound = point._replace(margins=point.margins[:0], normals=point.normals[:0], output=None)
    return unbound._replace(value=short @ short / 2, gradient=gradient)


_OVERSHOOT = 1e3  # in sides of the cube: cutting back a step of this length costs three digits
_LEAST_RESIDUAL = 1e-9  # the residual is 0, but for rounding, exactly if the constraints contradict each other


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
