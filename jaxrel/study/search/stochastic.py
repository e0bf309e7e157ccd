"""Minimise a function that can only be estimated, within bounds and constraints, and say how sure the answer is.

1. A rough screen, on common random numbers, chooses where to begin.
2. An optax optimiser takes projected steps on an augmented Lagrangian, each with new random numbers. When it only
   wanders, its last positions are averaged (Polyak and Juditsky, 1992, SIAM J. Control Optim. 30).
3. Newton steps finish, at a precision that tightens. Each is the best for a quadratic model within the bounds and the
   linearised constraints. There is no line search, as noise would defeat it.
4. The last model is drawn again and again from the errors of its coefficients: a parametric bootstrap. The optima of
   those models show where the true one may be, and how much better.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrel.core.limits import MAX_COUNT
from jaxrel.study.search.augmented_lagrangian import PENALTY
from jaxrel.study.search.box import Box
from jaxrel.study.search.multistart import Method, Screen, Standing, standings_of
from jaxrel.study.search.point import Point, Step, Verdict
from jaxrel.study.search.sqp import nearest_step

_SIGMAS = 1.96  # in half of a 95% interval
_ROUGH, _ROUGHEST = 4.0, 0.1  # the first precision, as a multiple of the last; and its limit
_REACH, _LONGEST_REACH = 0.25, 0.15  # over which a quadratic model is trusted: in logarithms, and in sides of the cube
_STRIDE = 3.0  # the longest Newton step, in reaches
_WINDOW = 8  # steps that are judged and averaged together
_WANDERING = 0.4  # the share of its path that a window must advance by
_DUAL_RATE = 0.3  # how far the multipliers follow the forces in a step, which smooths their noise
_NEWTON_STEPS = 16
_REPLICATIONS = 4  # of the last slopes, which alone decide where the optimum is
_BACK_OFF = 2.0  # half-intervals inside a constraint, so that an independent run mostly shows it to hold
_CLEARANCE = 1e-9  # inside a constraint that has no noise, in sides of the cube
_OFF_ZERO = 1e-3  # in sides of the cube: a rate of 0 has no relative step to find a slope by
_RESTORING_STEPS = 8
_DRAWS = 400
_MISFIT = 0.15  # the relative error of a Newton step within a reach
_FLAT = 1e-9  # of the largest slope: the least curvature, which keeps a model's optimum unique


class Reading(NamedTuple):
    """The objective and then the margins, with a row of slopes for each. Errors are halves of 95% intervals."""

    terms: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    slope_errors: np.ndarray

    @property
    def standing(self) -> Standing:
        return standings_of(self.terms[None])[0]

    @staticmethod
    def pooled(readings: Sequence["Reading"]) -> "Reading":
        """The mean of independent readings."""
        terms, errors, slopes, slope_errors = (np.array(part) for part in zip(*readings, strict=True))
        errors, slope_errors = (np.linalg.norm(part, axis=0) / len(readings) for part in (errors, slope_errors))
        return Reading(terms.mean(axis=0), errors, slopes.mean(axis=0), slope_errors)


# Of the values, a precision, a seed, and whether slopes are wanted. The terms are NaN where the design is invalid.
Read = Callable[[np.ndarray, float, int, bool], Reading]


class NoisyOptimum(NamedTuple):
    """At 95% confidence, each input of the true optimum is from `low` to `high`, and it is at most `gap` better."""

    verdict: Verdict
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    gap: float
    path: list[float]


class _Model(NamedTuple):
    """The terms near a position: linear, but for the Hessian of the Lagrangian."""

    position: np.ndarray
    reading: Reading
    hessian: np.ndarray
    hessian_errors: np.ndarray


class _Undefined(Exception):
    """The function is not finite where a model of it is needed."""


class StochasticSearch:
    """Searches one problem at a time. Its seeds follow from `seed` and the method's, and so are alike for all."""

    def __init__(self, box: Box, method: Method, precision: float, seed: int) -> None:
        self._box, self._method, self._precision, self._seed = box, method, precision, seed
        self._rough = max(precision, min(_ROUGH * precision, _ROUGHEST))
        self._free = box.low < box.high
        self._reach = _REACH / np.maximum(box.decades * math.log(10), _REACH / _LONGEST_REACH)
        optimizer = optax.with_extra_args_support(method.optimizer or optax.adam(self._reach.min() / 2, b1=0.5, b2=0.9))

        def update(gradient: jax.Array, state: Any, position: jax.Array) -> tuple[Any, Any]:
            def model(at: jax.Array) -> jax.Array:  # for an optimiser with a line search, which noise would defeat
                return gradient @ (at - position) + ((at - position) ** 2 / self._reach).sum()

            return optimizer.update(gradient, state, position, value=jnp.zeros(()), grad=gradient, value_fn=model)

        self._begin, self._update = jax.jit(optimizer.init), jax.jit(update)
        self._polish = method.polish or method.optimizer is None

    @np.errstate(all="ignore")
    def solve(self, read: Read) -> NoisyOptimum:
        self._read, self._random = read, np.random.default_rng([self._seed, self._method.seed])
        first, *others = self._box.starts(self._method.starts, self._method.seed)
        ends = [self._descend(start) for start in (self._screened(first), *others)]
        position, path = ends[self._best([end for end, _ in ends]) if others else 0]
        try:
            verdict, position, model = self._finish(position, path)
        except _Undefined:
            unknown, verdict = np.full(position.size, np.nan), Verdict.BLOCKED if path else Verdict.UNDEFINED
            return NoisyOptimum(verdict, self._box.values(position), unknown, unknown, np.nan, path)
        position = self._restored(position, model.reading)
        low, high, gap = self._doubt(model, position)
        idle = ~np.vstack([model.reading.slopes, model.reading.slope_errors, model.hessian]).any(axis=0)
        if idle.any():  # an input that makes no difference may be anywhere, and keeps the config's value if it can
            low, high, both = (
                np.where(idle, 0, low),
                np.where(idle, 1, high),
                [np.where(idle, first, position), position],
            )
            position = both[self._best(both)]
        values, low, high = map(self._box.values, (position, low, high))
        return NoisyOptimum(verdict, values, low, high, gap, path)

    def _new_seed(self) -> int:
        return int(self._random.integers(MAX_COUNT))

    def _reading(self, position: np.ndarray, precision: float, seed: int | None = None) -> Reading:
        """With slopes by the coordinates of the cube."""
        at = np.where((self._box.values(position) == 0) & (position == 0), _OFF_ZERO, position)
        found = self._read(self._box.values(at), precision, self._new_seed() if seed is None else seed, True)
        if not np.isfinite(found.terms).all():
            raise _Undefined
        scale = self._box.slopes(at)
        slopes = found.slopes * scale
        return Reading(found.terms + slopes @ (position - at), found.errors, slopes, found.slope_errors * scale)

    def _best(self, positions: Sequence[np.ndarray]) -> int:
        """Which is best, roughly, on common random numbers. Of equals, the first."""
        seed = self._new_seed()
        standings = [self._read(self._box.values(at), self._rough, seed, False).standing for at in positions]
        return standings.index(min(standings))

    def _screened(self, start: np.ndarray) -> np.ndarray:
        positions = [start, *Screen(self._box, self._method.seed + 2).positions(start, spread=True)]
        return positions[self._best(positions)]

    def _descend(self, position: np.ndarray) -> tuple[np.ndarray, list[float]]:
        """Return the average of the optimiser's last positions, and the objective at each step."""
        state, precision, trail, since = self._begin(position), self._rough, [position], 0
        path: list[float] = []
        sizes = multipliers = np.zeros(0)
        for _ in range(self._method.steps):
            try:
                reading = self._reading(position, precision)
            except _Undefined:
                if not path:
                    break
                position = (position + trail[-1]) / 2
                continue
            if not path:  # so that a learning rate means the same in any units
                sizes, multipliers = np.zeros(len(reading.terms)), np.zeros(len(reading.terms) - 1)
            if len(path) < _WINDOW:
                sizes = np.maximum(sizes, (abs(reading.slopes) + reading.slope_errors).sum(axis=1))
            units = np.where(sizes > 0, sizes, 1.0)
            trail, since = [*trail, position], since + 1
            path.append(float(reading.terms[0]))
            forces = np.maximum(multipliers - PENALTY * (reading.terms / units)[1:], 0)
            multipliers = multipliers + _DUAL_RATE * (forces - multipliers)
            move, state = self._update(np.append(1, -forces) / units @ reading.slopes, state, position)
            position = np.clip(position + np.nan_to_num(np.asarray(move)), 0, 1)
            if since >= _WINDOW and self._wanders(np.array(trail[-_WINDOW:])):
                if self._polish or precision <= self._precision:
                    break
                precision, since = max(precision / 2, self._precision), 0
        return np.mean(trail[-max(1, min(_WINDOW, len(trail) // 2)) :], axis=0), path

    def _wanders(self, trail: np.ndarray) -> bool:
        """Whether no coordinate keeps to one direction."""
        advance, length = abs(trail[-1] - trail[0]), abs(np.diff(trail, axis=0)).sum(axis=0)
        return bool((advance <= np.maximum(_WANDERING * length, self._polish * self._reach / 2)).all())

    def _finish(self, position: np.ndarray, path: list[float]) -> tuple[Verdict, np.ndarray, _Model]:
        """Take Newton steps until one is short or within its noise. Without polish, only judge the position."""
        last, measured_at, blocked = not self._polish, None, False
        for count in range(rounds := min(_NEWTON_STEPS, self._method.steps)):
            last = last or count >= rounds - _NEWTON_STEPS // 4
            precision = self._precision if last else min(2 * self._precision, self._rough)
            reading = Reading.pooled([self._reading(position, precision) for _ in range(_REPLICATIONS if last else 1)])
            path.append(float(reading.terms[0]))
            if measured_at is None or (abs(position - measured_at) > self._reach).any():
                hessians, measured_at = self._hessians(position, reading, precision), position
            model, move = self._newton(position, reading, *hessians)
            length = abs(move / self._reach).max()
            settled = length <= 0.5 or self._is_noise(model, move)
            if not self._polish:
                return Verdict.CONVERGED if settled else Verdict.OUT_OF_STEPS, position, model
            ahead = self._valid(position, move / max(length / _STRIDE, 1))
            if settled and last:  # a long step that may be all noise leads where the model says little
                return Verdict.CONVERGED, ahead if length <= 1 else position, model
            blocked = bool((ahead == position).all())
            position, last = ahead, last or settled or blocked
        return Verdict.BLOCKED if blocked else Verdict.OUT_OF_STEPS, position, model

    def _valid(self, position: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The end of the move, or of as much of it as leads to a valid design."""
        for share in (1.0, 0.9, 0.5, 0.2):
            ahead = np.clip(position + share * move, 0, 1)
            if np.isfinite(self._read(self._box.values(ahead), self._rough, self._seed, False).terms).all():
                return ahead
        return position

    def _hessians(self, position: np.ndarray, here: Reading, precision: float) -> tuple[np.ndarray, np.ndarray]:
        """That of each term and its errors, by differences of slopes across a reach to either side."""
        hessians, errors = np.zeros((2, len(here.terms), position.size, position.size))
        seed = self._new_seed()
        for index in np.flatnonzero(self._free):
            sides = []
            for sign in (-1, 1):
                at = np.clip(position + sign * self._reach * (np.arange(position.size) == index), 0, 1)
                try:
                    sides.append((at[index], self._reading(at, precision, seed)))
                except _Undefined:
                    sides.append((position[index], here))
            (start, below), (end, above) = sides
            if end > start:
                hessians[:, index] = (above.slopes - below.slopes) / (end - start)
                errors[:, index] = np.hypot(above.slope_errors, below.slope_errors) / (end - start)
        # A mixed derivative is found twice, and by a cost far more precisely than by a rate.
        weights = np.nan_to_num(errors.mT**2 / (errors**2 + errors.mT**2), nan=0.5)
        errors = np.minimum(errors, errors.mT)
        return weights * hessians + (1 - weights) * hessians.mT, errors

    def _newton(
        self, position: np.ndarray, reading: Reading, hessians: np.ndarray, errors: np.ndarray
    ) -> tuple[_Model, np.ndarray]:
        """The model and its step. Its Hessian needs the multipliers of the step, so the two take turns."""
        weights = np.eye(len(reading.terms))[0]
        for _ in range(3):
            model = _Model(position, reading, np.tensordot(weights, hessians, 1), np.tensordot(abs(weights), errors, 1))
            # No less curvature than its error is assumed, nor so little that the step would be beyond a stride.
            noise = model.hessian_errors.diagonal() * self._reach**2 / _SIGMAS
            least = np.maximum(noise, abs(weights @ reading.slopes) * self._reach / _STRIDE)
            step, met = self._step(position, reading, self._root(model.hessian, reading, least), self._aims(reading))
            weights = np.append(1, -step.multipliers * met)
        return model, step.move

    def _aims(self, reading: Reading) -> np.ndarray:
        """The margins to keep. The errors of a reading may be those of several runs, and the last run is single."""
        single = math.sqrt(_REPLICATIONS) * reading.errors[1:]
        return _BACK_OFF * single + _CLEARANCE * abs(reading.slopes[1:]).sum(axis=1)

    def _root(self, hessian: np.ndarray, reading: Reading, least: np.ndarray) -> np.ndarray:
        """R with R R' the inverse of the Hessian, once its curvatures, in reaches, are raised to `least`."""
        bends, axes = np.linalg.eigh(hessian * np.outer(self._reach, self._reach))
        flat = _FLAT * max(abs(bends).max(), abs(reading.slopes[0] * self._reach).max()) or 1.0
        return self._reach[:, None] * axes / np.sqrt(np.maximum(bends, np.maximum(least @ axes**2, flat)))

    def _step(self, position: np.ndarray, reading: Reading, root: np.ndarray, aims: Any) -> tuple[Step, bool]:
        """The best step that keeps these margins, and whether there is one; else one that goes far towards them."""
        terms, slopes = reading.terms, reading.slopes
        point = Point(position, terms[0], slopes[0], terms[1:], slopes[1:], np.ones(position.size))
        free = -root @ (point.gradient @ root)
        # A constraint on which nothing has any effect here cannot guide the step.
        least = np.where(point.normals.any(axis=1), aims - point.margins, 0.0)
        for share in (*0.7 ** np.arange(16), 0.0):
            if step := nearest_step(point, free, root, np.where(least > 0, share * least, least)):
                return step, share == 1
        return Step(0 * free, 0 * least, np.zeros(position.size, bool)), False

    def _is_noise(self, model: _Model, move: np.ndarray) -> bool:
        """Whether the constraints hold, and the slope along the move is within its interval."""
        reading = model.reading
        holds = (reading.terms[1:] >= self._aims(reading) / 2).all()
        return bool(holds and abs(reading.slopes[0] @ move) <= np.linalg.norm(reading.slope_errors[0] * move))

    def _restored(self, position: np.ndarray, reading: Reading) -> np.ndarray:
        """Mend the constraints that have no noise, which a step along their bend may have broken a little."""
        exact = np.append(False, reading.errors[1:] == 0)
        for _ in range(_RESTORING_STEPS * bool(exact.any())):
            try:
                found = self._reading(position, self._rough)
            except _Undefined:
                break
            if (found.terms[exact] >= 0).all():
                break
            slopes = found.slopes * exact[:, None]
            mended = found._replace(errors=0 * found.errors, slopes=slopes)
            step, _ = self._step(position, mended, np.diag(self._reach), self._aims(mended))
            position = np.clip(position + step.move, 0, 1)
        return position

    def _doubt(self, model: _Model, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The range of the true optimum's position, and how much better than `chosen` it may be."""
        reading, offset, ends, gains = model.reading, chosen - model.position, [], []

        def drawn(value: np.ndarray, error: np.ndarray) -> np.ndarray:
            return value + error / _SIGMAS * self._random.standard_normal(value.shape)

        for _ in range(_DRAWS):
            terms, slopes = drawn(reading.terms, reading.errors), drawn(reading.slopes, reading.slope_errors)
            upper = np.triu(drawn(model.hessian, model.hessian_errors))
            one = reading._replace(terms=terms, slopes=slopes)
            # With this curvature a slope alone leads a few sides of the cube, and so to a bound.
            root = self._root(upper + np.triu(upper, 1).T, one, 0.1 * abs(slopes[0]) * self._reach**2)
            step, _ = self._step(model.position, one, root, 0.0)
            ends.append(np.clip(model.position + step.move, 0, 1))
            bend = [(np.linalg.solve(root, move) ** 2).sum() / 2 for move in (offset, step.move)]
            gains.append(slopes[0] @ (offset - step.move) + bend[0] - bend[1])
        low, high = np.quantile(ends, [0.025, 0.975], axis=0)
        # The model is only quadratic, so even without noise its optimum errs by some share of the step to it.
        slack = _MISFIT * abs(offset) * (chosen % 1 != 0)
        low, high = np.minimum(low - slack, chosen), np.maximum(high + slack, chosen)
        return low, high, max(float(np.quantile(gains, 0.95)), 0.0)
