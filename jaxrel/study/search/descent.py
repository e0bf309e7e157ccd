"""One local search: first to a feasible point, then by feasible quasi-Newton steps to an optimum.

The steps are those of sequential quadratic programming: Nocedal and Wright (2006), Numerical Optimization, chapter 18.
"""

from collections.abc import Sequence

import numpy as np

from jaxrel.study.search.curvature import guess, measure
from jaxrel.study.search.line import leave_saddle, line_search, restore
from jaxrel.study.search.point import Point, Probe, Search, Verdict
from jaxrel.study.search.quadratic import Step, best_step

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
