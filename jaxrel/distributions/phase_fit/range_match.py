"""Match a whole range of shapes with one set of rates, so that the shape can be swept and differentiated.

In the notation of `criteria`, the rates r are fixed, and only the weights w(s) and the scale of time depend on the
shape s. The chain then has one structure for all shapes.

The rates are found greedily. A Coxian with one more rate can stand for all that it could before, so the search starts
from the *narrow* end of the range, which has the least variance, and adds a rate wherever a wider shape is not met. The
first guesses at the rates decide only how many phases this takes, and not the accuracy.

The weights are cubic B-splines in log s, so measures have two continuous derivatives by the shape. Each coefficient is
a non-negative least-squares solution, which keeps every weight non-negative between the knots too. All shapes have the
same rows of criteria, with tolerances that are smooth in s: rows that came and went would make the error of the match
jump, and spoil those derivatives.

`fit_range` is the entry.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.blas import one_blas_thread
from jaxrel.core.errors import LimitError
from jaxrel.core.limits import MAX_FITTED_PHASES
from jaxrel.distributions.phase_fit.cache import cached
from jaxrel.distributions.phase_fit.criteria import (
    ARRIVAL_TOLERANCES,
    LEAST_SURVIVAL,
    LEAST_THIN_SURVIVAL,
    LEVELS,
    MEAN_TOLERANCE,
    RACE_TOLERANCE,
    STANDARD,
    TAIL_TOLERANCE,
    Criteria,
    Level,
    Octaves,
    arrival_kernels,
    latest_time,
    narrow_slack,
    series_generator,
    tails,
)
from jaxrel.distributions.phase_fit.match import VERSION, fit, rounded_up_percent, weighted
from jaxrel.distributions.phase_fit.nonnegative import nonnegative_solution
from jaxrel.distributions.targets import ScaledFamily, log_gamma, scaled_family, unchecked_family

_THINNING = 0.25  # from a Weibull shape of 1 to so much more, the least survival moves to that of a thin tail


class ShapeCriteria(NamedTuple):
    """The chances of one shape, and the error that each may have."""

    chances: np.ndarray
    tolerances: np.ndarray

    def solve(self, paths: np.ndarray, free: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the best mixture of these paths, and its errors over their tolerances."""
        matrix, wanted = paths / self.tolerances[:, None], self.chances / self.tolerances
        weights = nonnegative_solution(matrix, wanted, free)
        return weights, matrix @ weights - wanted


class RangeCriteria:
    """Time is counted in means of the narrowest target."""

    def __init__(self, narrow: ScaledFamily, wide: ScaledFamily, level: Level) -> None:
        self.narrow, self.level = narrow, level
        first, last = Criteria(narrow, level), Criteria(wide, level)
        self.least_chance = first.least_chance
        self.earliest = min(first.earliest, last.earliest * self.mean(wide.shape))
        self.latest = max(first.latest, last.latest * self.mean(wide.shape))
        self._grid = Octaves(self.earliest, math.ceil(math.log2(2 * self.latest / self.earliest)), first.grid.points)
        self.times = self._grid.times
        self._early = self.times < 1

        step = min(math.sqrt(narrow.variance) / 4, 1 / 8)
        self._survey = np.exp(np.arange(math.log(level.shortest) - 14, 7, step))
        self._rivals = np.geomspace(0.3, 1 / (level.shortest * self.mean(wide.shape)), 40)
        exposure = np.outer(self._rivals, self._survey)
        self._races = exposure * np.exp(-np.minimum(exposure, 300)) * step
        self._arrivals = arrival_kernels(self.times, self.latest, level)

    def mean(self, shape: float) -> float:
        """Gamma times keep their scale, as their far tails then fall at one rate. The others keep their mean."""
        return shape / self.narrow.shape if self.narrow.family == "gamma" else 1.0

    def worst_time(self, errors: np.ndarray) -> float:
        """The time near which a tail or a race has its largest error."""
        times = np.append(self.times, 1 / self._rivals)
        return float(times[abs(errors[: len(times)]).argmax()])

    def least_survival(self, shape: float) -> float:
        share = min(max((shape - 1) / _THINNING, 0), 1) if self.narrow.family == "weibull" else 0
        ratio = LEAST_THIN_SURVIVAL / LEAST_SURVIVAL
        return float(LEAST_SURVIVAL * ratio ** (share * share * (3 - 2 * share)))

    def goal(self, shape: float) -> ShapeCriteria:
        target, mean = unchecked_family(self.narrow.family, shape), self.mean(shape)
        ended, lasting = target.tails(self.times / mean)
        races, arrivals = self._races @ target.cdf(self._survey / mean), self._arrivals @ lasting
        tail = np.minimum(ended + self.least_chance, np.maximum(lasting, self.least_survival(shape)))
        by_count = np.array(list(ARRIVAL_TOLERANCES.values()))
        tolerances = [
            TAIL_TOLERANCE * tail,
            RACE_TOLERANCE * (races + self.least_chance),
            np.repeat(by_count, len(arrivals) // len(by_count)) * arrivals,
            MEAN_TOLERANCE * np.array([1, mean]),
        ]
        chances = [np.where(self._early, ended, lasting), races, arrivals, np.array([1, mean])]
        slack = self.level.slack * narrow_slack(target)
        return ShapeCriteria(np.concatenate(chances), np.concatenate(tolerances) * slack)

    def of_paths(self, rates: np.ndarray) -> np.ndarray:
        """The chances, with a column for each path."""
        ended, lasting = tails(series_generator(rates), self._grid)
        races = np.cumprod(rates / (rates + self._rivals[:, None]), axis=1)
        either = np.where(self._early[:, None], ended, lasting)
        return np.vstack([either, races, self._arrivals @ lasting, np.ones(len(rates)), np.cumsum(1 / rates)])

    def tail_error(self, shape: float, chances: np.ndarray) -> float:
        """The largest relative error of either tail in these chances, as far out as the tails are matched."""
        ended, lasting = unchecked_family(self.narrow.family, shape).tails(self.times / self.mean(shape))
        within = (ended >= self.least_chance) & (lasting >= self.least_survival(shape))
        errors = chances[: len(ended)] - np.where(self._early, ended, lasting)
        return float((abs(errors[within]) / np.minimum(ended, lasting)[within]).max())


_BULK = 4.0  # rates up to this multiple of 1 / variance make the bulk of a time, and faster ones its early tail
_RIPPLE = 5.4  # rates a factor exp(h) apart follow a power of time with a ripple that goes as exp(-pi^2 / h)
_SLOW_STEP = 0.33  # between the logarithms of a Weibull's slow rates, times its shape
_BULK_RATES = 1.3 * 1.06 ** np.arange(24)  # those that are tried for a thin tail, times its variance


def _ripple_step(level: Level) -> float:
    return math.pi**2 / (_RIPPLE - math.log(level.slack))


def with_even_early_rates(criteria: RangeCriteria, rates: np.ndarray) -> np.ndarray:
    """Put in place of the fast rates, which suit one power of time, a geometric series that suits any."""
    narrow = criteria.narrow
    bulk = rates[rates <= max(_BULK / min(narrow.variance, 1), _BULK * np.median(rates[-len(rates) // 3 :]))]
    fastest = 1.5 * (min(narrow.shape, 4) + 1.5) / criteria.earliest
    count = max(math.ceil(math.log(fastest / bulk[0]) / _ripple_step(criteria.level)), 0)
    return np.append(np.geomspace(fastest, bulk[0], count + 1)[:-1], bulk)


def with_equal_bulk(criteria: RangeCriteria, shape: float, met: float, most: int) -> np.ndarray | None:
    """The slowest run of equal rates that, after the early ones, matches this thin-tailed shape; if any does."""
    goal, variance = criteria.goal(shape), unchecked_family("weibull", shape).variance
    for rate in _BULK_RATES / variance:
        if (count := math.ceil(rate * (1 + 2 * math.sqrt(variance)))) > most:
            break
        rates = with_even_early_rates(criteria, np.full(count, rate))
        weights, errors = goal.solve(criteria.of_paths(rates))
        if abs(errors).max() <= met:
            return rates[: np.flatnonzero(weights)[-1] + 1]
    return None


def with_slow_rates(rates: np.ndarray, first: float, wide: ScaledFamily, level: Level) -> np.ndarray:
    """Go on from a Coxian that serves the Weibull shape `first` down to the rate at which the far tail of `wide` falls.

    The heavier a tail, the further apart its rates may lie.
    """

    def far_hazard(shape: float) -> float:
        target = unchecked_family("weibull", shape)
        late = latest_time(target, level) / 2
        return float(shape * (late * target.mean_by_scale) ** shape / late)

    shapes = np.geomspace(first, wide.shape, 12)
    depths = np.maximum.accumulate([-math.log(far_hazard(shape)) for shape in shapes])
    slow, closeness = [-math.log(rates[-1])], math.sqrt(_ripple_step(level) * _RIPPLE) / math.pi
    while slow[-1] < depths[-1]:
        step = closeness * _SLOW_STEP / np.interp(slow[-1], depths, shapes)
        slow.append(slow[-1] + min(step, 0.7 * _ripple_step(level)))
    return np.append(rates, np.exp(-np.array(slow[1:])))


# In the logarithm of the shape. The least chances grow by a factor of about 2 from knot to knot, which a cubic follows.
KNOT_SPACING = 0.0125
_MET = 1.25  # the worst error over its tolerance; plain least squares leaves it this much above that of a single match
# The error climbs steeply where a Coxian stops serving, which would spoil derivatives. So it serves this much further.
_HEADROOM = 1.04

# These decide only how few phases the Coxian takes and how soon it is found.
_PROBE_SPACING = 0.04  # of the shapes that the search tries, in their logarithm
_LEAST_PROGRESS = 0.3  # the share of the loss that each further rate must remove
_HEAVY = 0.7  # the Weibull shape below which slow rates are laid down
_BULK_MET = 2.0  # as _MET, for the bulk alone; the slower rates that follow mend the rest
_STRIDE = 12  # in those shapes
_LIKE, _NEAR_MISS = 1.5, 2.0  # errors within the first factor are alike; only one within the second is let be
_PATIENCE = 2  # rates that may be added before they must show progress
_MOST_THINNED = 48  # phases; thinning a longer Coxian would double the search to save a twentieth of it
_EQUAL = 1.1  # rates within this factor count as one run
_GAPS = 7  # the widest between rates, which are tried if the likely places for another rate help little


def knots(low: float, high: float) -> np.ndarray:
    """The logarithms of the shapes at which the B-splines peak. The first and the last lie outside the range."""
    intervals = math.ceil(math.log(high / low) / KNOT_SPACING)
    return math.log(low) + math.log(high / low) / intervals * np.arange(-1, intervals + 2)


def _search(narrow: ScaledFamily, wide: ScaledFamily, level: int, phases: int | None) -> list[Any]:
    """The rates, the coefficients of the B-splines by knot and path, and the largest relative error of the tails."""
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
    met = (at for at, level in enumerate(LEVELS) if weighted(Criteria(target, level), rates).worst <= 2 * _MET)
    return next(met, len(LEVELS) - 1)


class _Trial(NamedTuple):
    """A Coxian, and its best mixture for one shape."""

    rates: np.ndarray
    paths: np.ndarray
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
    paths = criteria.of_paths(rates)
    trial = _Trial(rates, paths, *criteria.goal(first).solve(paths))
    # Where the narrowest shape has too few phases even for the coarsest level, the others need be no better.
    met = max(_MET, trial.worst) if criteria.level is LEVELS[-1] else _MET
    shapes = np.geomspace(first, last, 1 + math.ceil(abs(math.log(last / first)) / _PROBE_SPACING))
    goals = [criteria.goal(shape) for shape in shapes if not seeded or shape < _HEAVY * _HEADROOM]
    stalled = 0.0  # the error of the last shape, if more rates did not help it; its neighbour will fare no better
    # Long strides first, since small ones would add many rates that are each only a little slower than the last.
    for at in [*range(_STRIDE, len(goals) - 1, _STRIDE), *reversed(range(len(goals)))]:
        trial = best = _Trial(trial.rates, trial.paths, *goals[at].solve(trial.paths, trial.weights > 0))
        allowed = max(met, _LIKE * stalled)
        while trial.worst > allowed and len(trial.rates) < min(len(best.rates) + _PATIENCE, MAX_FITTED_PHASES):
            trial = _with_another_rate(criteria, goals[at], trial)
            if trial.loss < (1 - _LEAST_PROGRESS) ** (len(trial.rates) - len(best.rates)) * best.loss:
                best = trial
        trial, stalled = best, best.worst if met < best.worst < _NEAR_MISS * met else 0.0
    if seeded or len(trial.rates) > _MOST_THINNED:
        return trial.rates
    return _thinned(criteria, goals, trial.rates, met)


def _thinned(criteria: RangeCriteria, goals: list[ShapeCriteria], rates: np.ndarray, met: float) -> np.ndarray:
    """Put one rate in the place of two neighbours, wherever all shapes are then met as before."""
    paths, weights, probes = criteria.of_paths(rates), np.ones(len(rates)), []
    for goal in goals:
        weights, errors = goal.solve(paths, weights > 0)
        probes.append((goal, max(met, abs(errors).max() * 1.02)))  # a shape that is not met may stay as it is
    for at in reversed(range(len(rates) - 1)):
        if rates[max(at - 1, 0)] < _EQUAL * rates[min(at + 2, len(rates) - 1)]:
            continue  # within a run of equal rates, whose ends are tried
        fewer = np.concatenate([rates[:at], [math.sqrt(rates[at] * rates[at + 1])], rates[at + 2 :]])
        paths, free = criteria.of_paths(fewer), None
        for number, (goal, allowed) in enumerate(probes):
            weights, errors = goal.solve(paths, free)
            free = weights > 0
            if abs(errors).max() > allowed:
                probes = probes[number:] + probes[:number]  # the next pair is likely to fail near this shape too
                break
        else:
            rates = fewer
    return rates


def _with_another_rate(criteria: RangeCriteria, goal: ShapeCriteria, trial: _Trial) -> _Trial:
    """About the best Coxian with one more phase."""

    def best(candidates: Iterable[float]) -> _Trial:
        trials = []
        for rate in candidates:
            at = np.searchsorted(-trial.rates, -rate)
            paths = criteria.of_paths(rates := np.insert(trial.rates, at, rate))
            trials.append(_Trial(rates, paths, *goal.solve(paths, np.insert(trial.weights > 0, at, True))))
        return min(trials, key=lambda found: found.loss)

    in_use, near_fault = trial.rates[: np.flatnonzero(trial.weights)[-1] + 1], 1 / criteria.worst_time(trial.errors)
    likely = best([*in_use[-1] * np.array([0.2, 0.35, 0.55, 0.75, 1, 1.6]), *np.array([2, 6, 18]) * near_fault])
    if likely.loss < trial.loss / 2:
        return likely
    gaps = np.argsort(in_use[1:] / in_use[:-1])[:_GAPS]
    others = best([4 * in_use[0], near_fault / 2, np.median(in_use), *np.sqrt(in_use[gaps] * in_use[gaps + 1])])
    return min(likely, others, key=lambda found: found.loss)


def _splines(criteria: RangeCriteria, rates: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, float]:
    """Match at each knot what the B-splines then smooth into the target, so that no coefficient is negative."""
    shapes = np.exp([2 * at[0] - at[1], *at, 2 * at[-1] - at[-2]])
    goals, paths = [criteria.goal(shape) for shape in shapes], criteria.of_paths(rates)
    chances = np.array([goal.chances for goal in goals])
    # Exact at the knots for a chance that is exponential in the logarithm of the shape.
    sharpened = chances[1:-1] * (chances[1:-1] / np.maximum(_at_knots(chances), np.finfo(float).tiny))
    weights, rows = np.ones(len(rates)), []
    for goal, wanted in zip(goals[1:-1], sharpened, strict=True):
        rows.append(weights := goal._replace(chances=wanted).solve(paths, weights > 0)[0])
    coefficients = np.array(rows)
    matched = zip(shapes[2:-2], _at_knots(coefficients) @ paths.T, strict=True)
    return coefficients, max(criteria.tail_error(shape, found) for shape, found in matched)


def _at_knots(coefficients: np.ndarray) -> np.ndarray:
    """The values of a cubic spline at its inner knots."""
    return (coefficients[:-2] + 4 * coefficients[1:-1] + coefficients[2:]) / 6


RANGE_VERSION = 2  # as VERSION, for the matches of ranges alone

Span = tuple[float, float]

# Beyond these, a range takes hundreds of phases and a long search. A config may still state one.
AFFORDABLE_SPANS = {"weibull": (0.15, 8.0), "gamma": (0.01, 100.0), "lognormal": (0.15, 30.0)}

# Ranges are rounded outward to these, times a power of 10, so that similar ones share a match in the cache.
_ENDS = (1.05, 1.25, 1.5, 1.75, 2.25, 2.5, 2.75, 3.0, 3.5, 4.0, 4.5, 5.0, 6.0, 7.0, 8.0, 9.0)
_LAST_WEIGHT = 1e-90  # keeps every phase within reach, so that the chance to go on from it is never 0 / 0


@dataclass(frozen=True, eq=False)
class RangeFit:
    """A `RelativeFit` for every shape of `span`. Its weights are cubic B-splines in the logarithm of the shape."""

    family: str
    span: Span
    rates: np.ndarray
    coefficients: np.ndarray  # by knot and path; none is negative
    error: float  # the largest relative error of either tail

    exact = False

    def note(self) -> str:
        key, (low, high) = "cv" if self.family == "lognormal" else "shape", self.span
        return (
            f"{self.family} with {key} from {low:g} to {high:g} is approximated by {len(self.rates)} phases; "
            f"the mean is exact, and both tails are within {rounded_up_percent(self.error)}"
        )

    @functools.cached_property
    def _table(self) -> np.ndarray:
        """By knot, all that is linear in the weights: they, the chances to reach each phase, and the mean."""
        weights = self.coefficients + _LAST_WEIGHT * np.eye(len(self.rates))[-1]
        reached = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1]
        return np.column_stack([weights, reached, reached @ (1 / self.rates)])

    def phases_at(self, shape: Any) -> Any:
        """At mean 1: the rate of ending in each phase, of going on from it, the time spent in it, and mean / scale.

        `shape` is an array of NumPy or JAX, and the results lie end to end along a new first axis. A shape outside
        the span counts as the nearest end.
        """
        xp, (low, high), order = shape.__array_namespace__(), self.span, len(self.rates)
        shape = xp.where(shape.real < low, low, xp.where(shape.real > high, high, shape))
        intervals = len(self.coefficients) - 3
        position = xp.log(shape / low) * (intervals / math.log(high / low))
        first = xp.minimum(xp.floor(xp.where(position.real > 0, position.real, 0)), intervals - 1)
        after = (position - first)[..., None]
        before, table, row = 1 - after, xp.asarray(self._table), first.astype(int)
        # Sums of positive terms, so that no weight is rounded below 0.
        blend = before**3, 1 + 3 * before * (1 + before * after), 1 + 3 * after * (1 + before * after), after**3
        blend = tuple(xp.where(share.real < 0, 0, share) for share in blend)
        mixed: Any = sum(share * table[row + offset] for offset, share in enumerate(blend))
        weights, reached, mean = mixed[..., :order], mixed[..., order:-1], mixed[..., -1:]
        leaving = self.rates * (mean / reached[..., :1]) / reached
        parts = [weights * leaving, reached[..., 1:] * leaving[..., :-1], reached / self.rates / mean]
        return xp.moveaxis(xp.concatenate([*parts, self._mean_by_scale(shape, xp)[..., None]], axis=-1), -1, 0)

    def _mean_by_scale(self, shape: Any, xp: Any) -> Any:
        if self.family == "weibull":
            return xp.exp(log_gamma(1 + 1 / shape, xp))
        return shape if self.family == "gamma" else xp.ones_like(shape)


def standard_span(family: str, span: Span) -> Span:
    """The least range with standard ends that holds this one. An end stays if the next is beyond the limits."""
    low, high = span
    powers = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 1)
    ends = [float(f"{end}e{power}") for power in powers for end in _ENDS]

    def within_limits(rounded: float, given: float) -> float:
        try:
            return scaled_family(family, rounded).shape
        except LimitError:
            return scaled_family(family, given).shape

    below = max(end for end in ends if end <= low and end < high)
    return within_limits(below, low), within_limits(min(end for end in ends if end >= high), high)


def fit_range(family: str, span: Span, level: int = STANDARD, phases: int | None = None) -> RangeFit:
    """The match of all shapes in a range. `level` and `phases` are as for `fit`, and apply to the narrowest shape."""
    return _fit_range(family, standard_span(family, span), level, phases)


@functools.lru_cache(maxsize=64)
def _fit_range(family: str, span: Span, level: int, phases: int | None) -> RangeFit:
    narrow, wide = sorted((scaled_family(family, end) for end in span), key=lambda target: target.variance)
    key = f"{VERSION} range {RANGE_VERSION} {family} {span!r} {level} {phases}"
    rates, coefficients, error = cached(key, lambda: _search(narrow, wide, level, phases))
    return RangeFit(family, span, np.array(rates), np.array(coefficients), error)
