"""Search for one ladder that serves a range of shapes, and for its weights as splines in the shape.

A ladder with one more rate can stand for all that it could before. So the search starts from the match of the
narrowest shape, and adds a rate wherever a wider shape is not met.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.blas import one_blas_thread
from jaxrel.core.limits import MAX_FITTED_PHASES
from jaxrel.distributions.phase_fit import ladder
from jaxrel.distributions.phase_fit.criteria import LEVELS, Criteria
from jaxrel.distributions.phase_fit.match import fit
from jaxrel.distributions.phase_fit.range_criteria import Goal, RangeCriteria
from jaxrel.distributions.phase_fit.range_starts import with_equal_bulk, with_even_early_rates, with_slow_rates
from jaxrel.distributions.targets import ScaledFamily, unchecked_family

# In the logarithm of the shape. The least chances grow by a factor of about 2 from knot to knot, which a cubic follows.
KNOT_SPACING = 0.0125
_MET = 1.25  # the worst error over its tolerance; plain least squares leaves it this much above that of a single match
# The error climbs steeply where a ladder stops serving, which would spoil derivatives. So it serves this much further.
_HEADROOM = 1.04

# These decide only how few phases the ladder takes and how soon it is found.
_PROBE_SPACING = 0.04  # of the shapes that the search tries, in their logarithm
_LEAST_PROGRESS = 0.3  # the share of the loss that each further rate must remove
_HEAVY = 0.7  # the Weibull shape below which slow rates are laid down
_BULK_MET = 2.0  # as _MET, for the bulk alone; the slower rates that follow mend the rest
_STRIDE = 12  # in those shapes
_LIKE, _NEAR_MISS = 1.5, 2.0  # errors within the first factor are alike; only one within the second is let be
_PATIENCE = 2  # rates that may be added before they must show progress
_MOST_THINNED = 48  # phases; thinning a longer ladder would double the search to save a twentieth of it
_EQUAL = 1.1  # rates within this factor count as one run
_GAPS = 7  # the widest between rates, which are tried if the likely places for another rate help little


def knots(low: float, high: float) -> np.ndarray:
    """The logarithms of the shapes at which the B-splines peak. The first and the last lie outside the range."""
    intervals = math.ceil(math.log(high / low) / KNOT_SPACING)
    return math.log(low) + math.log(high / low) / intervals * np.arange(-1, intervals + 2)


def search(narrow: ScaledFamily, wide: ScaledFamily, level: int, phases: int | None) -> list[Any]:
    """The rates, the coefficients of the B-splines by knot and rung, and the largest relative error of the tails."""
    with one_blas_thread():
        start = unchecked_family("weibull", narrow.shape * _HEADROOM) if narrow.thin_tail else narrow
        rates = None if phases is None else fit(start, level, phases).rates
        accuracy = LEVELS[level if rates is None else _level_met(narrow, rates)]
        # A heavy tail takes many slow rates, which are better laid down at once than searched for one by one.
        heavy = narrow.family == "weibull" and wide.shape < _HEAVY
        middle = unchecked_family("weibull", min(_HEAVY, narrow.shape / _HEADROOM)) if heavy else wide
        criteria = RangeCriteria(narrow, middle, accuracy)
        if rates is None and narrow.thin_tail:
            rates = with_equal_bulk(criteria, start.shape, _BULK_MET, MAX_FITTED_PHASES // 2)
        if rates is None:
            rates = fit(start, level).rates
            rates = rates if narrow.family == "lognormal" else with_even_early_rates(criteria, rates)
        rates = _extended(criteria, rates, middle)
        if heavy:
            criteria = RangeCriteria(narrow, wide, accuracy)
            rates = _extended(criteria, with_slow_rates(rates, middle.shape, wide, accuracy), wide, seeded=True)
        coefficients, error = _splines(criteria, rates, knots(*sorted((narrow.shape, wide.shape))))
    used = np.flatnonzero(coefficients.any(axis=0))[-1] + 1
    return [rates[:used].tolist(), coefficients[:, :used].tolist(), error]


def _level_met(target: ScaledFamily, rates: np.ndarray) -> int:
    met = (at for at, level in enumerate(LEVELS) if ladder.weighted(Criteria(target, level), rates).worst <= 2 * _MET)
    return next(met, len(LEVELS) - 1)


class _Trial(NamedTuple):
    """A ladder, and its best mixture for one shape."""

    rates: np.ndarray
    rungs: np.ndarray
    weights: np.ndarray
    errors: np.ndarray

    @property
    def worst(self) -> float:
        return float(abs(self.errors).max())

    @property
    def loss(self) -> float:
        """Nearly the worst error, but it also falls when one of several equal faults is mended."""
        return float((self.errors**4).sum())


def _extended(criteria: RangeCriteria, rates: np.ndarray, wide: ScaledFamily, seeded: bool = False) -> np.ndarray:
    """These rates and as many more as the range needs. If `seeded`, they are meant to serve already."""
    outward = _HEADROOM if wide.shape > criteria.narrow.shape else 1 / _HEADROOM
    first, last = criteria.narrow.shape / outward, wide.shape * outward
    rungs = criteria.of_rungs(rates)
    trial = _Trial(rates, rungs, *criteria.goal(first).solve(rungs))
    # Where the narrowest shape has too few phases even for the coarsest level, the others need be no better.
    met = max(_MET, trial.worst) if criteria.level is LEVELS[-1] else _MET
    shapes = np.geomspace(first, last, 1 + math.ceil(abs(math.log(last / first)) / _PROBE_SPACING))
    goals = [criteria.goal(shape) for shape in shapes if not seeded or shape < _HEAVY * _HEADROOM]
    stalled = 0.0  # the error of the last shape, if more rates did not help it; its neighbour will fare no better
    # Long strides first, since small ones would add many rates that are each only a little slower than the last.
    for at in [*range(_STRIDE, len(goals) - 1, _STRIDE), *reversed(range(len(goals)))]:
        trial = best = _Trial(trial.rates, trial.rungs, *goals[at].solve(trial.rungs, trial.weights > 0))
        allowed = max(met, _LIKE * stalled)
        while trial.worst > allowed and len(trial.rates) < min(len(best.rates) + _PATIENCE, MAX_FITTED_PHASES):
            trial = _with_another_rate(criteria, goals[at], trial)
            if trial.loss < (1 - _LEAST_PROGRESS) ** (len(trial.rates) - len(best.rates)) * best.loss:
                best = trial
        trial, stalled = best, best.worst if met < best.worst < _NEAR_MISS * met else 0.0
    if seeded or len(trial.rates) > _MOST_THINNED:
        return trial.rates
    return _thinned(criteria, goals, trial.rates, met)


def _thinned(criteria: RangeCriteria, goals: list[Goal], rates: np.ndarray, met: float) -> np.ndarray:
    """Put one rate in the place of two neighbours, wherever all shapes are then met as before."""
    rungs, weights, probes = criteria.of_rungs(rates), np.ones(len(rates)), []
    for goal in goals:
        weights, errors = goal.solve(rungs, weights > 0)
        probes.append((goal, max(met, abs(errors).max() * 1.02)))  # a shape that is not met may stay as it is
    for at in reversed(range(len(rates) - 1)):
        if rates[max(at - 1, 0)] < _EQUAL * rates[min(at + 2, len(rates) - 1)]:
            continue  # within a run of equal rates, whose ends are tried
        fewer = np.concatenate([rates[:at], [math.sqrt(rates[at] * rates[at + 1])], rates[at + 2 :]])
        rungs, free = criteria.of_rungs(fewer), None
        for number, (goal, allowed) in enumerate(probes):
            weights, errors = goal.solve(rungs, free)
            free = weights > 0
            if abs(errors).max() > allowed:
                probes = probes[number:] + probes[:number]  # the next pair is likely to fail near this shape too
                break
        else:
            rates = fewer
    return rates


def _with_another_rate(criteria: RangeCriteria, goal: Goal, trial: _Trial) -> _Trial:
    """About the best ladder with one more phase."""

    def best(candidates: Iterable[float]) -> _Trial:
        trials = []
        for rate in candidates:
            at = np.searchsorted(-trial.rates, -rate)
            rungs = criteria.of_rungs(rates := np.insert(trial.rates, at, rate))
            trials.append(_Trial(rates, rungs, *goal.solve(rungs, np.insert(trial.weights > 0, at, True))))
        return min(trials, key=lambda found: found.loss)

    in_use, near_fault = trial.rates[: np.flatnonzero(trial.weights)[-1] + 1], 1 / criteria.worst_time(trial.errors)
    likely = best([*in_use[-1] * np.array([0.2, 0.35, 0.55, 0.75, 1, 1.6]), *np.array([2, 6, 18]) * near_fault])
    if likely.loss < trial.loss / 2:
        return likely
    gaps = np.argsort(in_use[1:] / in_use[:-1])[:_GAPS]
    others = best([4 * in_use[0], near_fault / 2, np.median(in_use), *np.sqrt(in_use[gaps] * in_use[gaps + 1])])
    return min(likely, others, key=lambda found: found.loss)


def _splines(criteria: RangeCriteria, rates: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, float]:
    """Match at each knot what the B-splines then blur into the target, so that no coefficient is negative."""
    shapes = np.exp([2 * at[0] - at[1], *at, 2 * at[-1] - at[-2]])
    goals, rungs = [criteria.goal(shape) for shape in shapes], criteria.of_rungs(rates)
    chances = np.array([goal.chances for goal in goals])
    # Exact at the knots for a chance that is exponential in the logarithm of the shape.
    sharpened = chances[1:-1] * (chances[1:-1] / np.maximum(_blurred(chances), np.finfo(float).tiny))
    weights, rows = np.ones(len(rates)), []
    for goal, wanted in zip(goals[1:-1], sharpened, strict=True):
        rows.append(weights := goal._replace(chances=wanted).solve(rungs, weights > 0)[0])
    coefficients = np.array(rows)
    matched = zip(shapes[2:-2], _blurred(coefficients) @ rungs.T, strict=True)
    return coefficients, max(criteria.tail_error(shape, found) for shape, found in matched)


def _blurred(coefficients: np.ndarray) -> np.ndarray:
    """The values of a cubic spline at its inner knots."""
    return (coefficients[:-2] + 4 * coefficients[1:-1] + coefficients[2:]) / 6
