"""Maximum-likelihood estimation from censored and left-truncated lives.

The parameters are the location m and the spread s of the log life (see `laws`). With density f, distribution function
F and survival function S = 1 - F, a unit adds to the log-likelihood

    log f(t)              if it failed at the age t,
    log S(t)              if it still worked at t (right-censored),
    log F(t)              if it had failed by t (left-censored),
    log (F(u) - F(t))     if it failed between t and u (interval-censored),

less log S(e) if it was watched only from the age e (left-truncated). A `Sample` holds the ages of each kind.

A long table is first compressed to a *summary*: its ages are binned, and each bin is replaced by the two-point Gauss
quadrature rule of its own ages. The cost of a likelihood then does not grow with the table.

The *ridge* is the best m for each s, and its height is the profile likelihood of s. `find_peak` traces it by
golden-section search on a grid of log s, climbs to its top, and finishes by Newton's method with finite differences.
If the profile rises to an end of the grid, there is no maximum.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.distributions.lives.laws import Law, log_complement
from jaxrel.distributions.lives.records import Lives

# An interval this narrow, as a share of its age, counts by the density at its middle: its two tails would cancel.
NARROW = 1e-7


class Points(NamedTuple):
    ages: np.ndarray  # logarithms; for intervals, a row of lower ends and a row of upper ends
    weights: np.ndarray


class Sample(NamedTuple):
    """The log-likelihood is `constant` plus a weighted sum over each set of points of a smooth function."""

    exact: Points
    survivors: Points
    entries: Points
    before: Points  # left-censored
    between: Points  # each counts by the mean density over its interval, which is smooth as that closes
    constant: float

    @property
    def size(self) -> int:
        return sum(len(points.weights) for points in self[:5])

    @property
    def failures(self) -> float:
        return float(sum(points.weights.sum() for points in (self.exact, self.before, self.between)))

    def summary(self, bins: int, interval_bins: int) -> "Sample":
        """A sample with fewer points and nearly the same likelihood. A set that is already short stays as it is."""
        singles = (self.exact, self.survivors, self.entries, self.before)
        exact, survivors, entries, before = (gauss_points(points, bins) for points in singles)
        return Sample(exact, survivors, entries, before, _sigma_points(self.between, interval_bins), self.constant)


@functools.lru_cache(maxsize=2)
def sample_of(lives: Lives) -> Sample:
    failed, count = lives.failed, lives.count
    with np.errstate(divide="ignore"):
        lower, upper, entry = np.log(lives.lower), np.log(lives.upper), np.log(lives.entry)
    before = failed & (lives.lower == 0)
    bounded = failed & ~before
    narrow = bounded & (upper - lower < NARROW)
    between = bounded & ~narrow
    watched = failed | (lives.lower > lives.entry)
    survivors, late = watched & ~failed, watched & (lives.entry > 0)
    exact = bounded & (lives.lower == lives.upper)
    widths = np.log1p((lives.upper[bounded & ~exact] - lives.lower[bounded & ~exact]) / lives.lower[bounded & ~exact])
    return Sample(
        _distinct((lower[narrow] + upper[narrow]) / 2, count[narrow]),
        _distinct(lower[survivors], count[survivors]),
        _distinct(entry[late], count[late]),
        _distinct(upper[before], count[before]),
        _distinct_pairs(lower[between], upper[between], count[between]),
        float((count[bounded & ~exact] * np.log(widths)).sum() - (count[exact] * lower[exact]).sum()),
    )


def _distinct(ages: np.ndarray, weights: np.ndarray) -> Points:
    distinct, which = np.unique(ages, return_inverse=True)
    return Points(distinct, np.bincount(which, weights, len(distinct)))


def _distinct_pairs(lower: np.ndarray, upper: np.ndarray, weights: np.ndarray) -> Points:
    (lowers, first), (uppers, second) = (np.unique(ends, return_inverse=True) for ends in (lower, upper))
    pairs, summed = _distinct(first * len(uppers) + second, weights)
    return Points(np.stack([lowers[pairs // max(len(uppers), 1)], uppers[pairs % max(len(uppers), 1)]]), summed)


def _bin_of(ages: np.ndarray, bins: int) -> np.ndarray:
    """Up to twice `bins` bins: none is wide, none holds many points, and those at the ends hold fewest."""
    ordered = np.sort(ages)
    ranks = (1 - np.cos(np.linspace(0, np.pi, bins + 1))) / 2 * (len(ages) - 1)
    edges = np.union1d(ordered[ranks.astype(int)], np.linspace(ordered[0], ordered[-1], bins + 1))
    return np.searchsorted(edges[1:-1], ages)


class _Cells:
    """Weighted means over the cells that hold any point."""

    def __init__(self, cell: np.ndarray, weights: np.ndarray) -> None:
        self.cell = (np.cumsum(np.bincount(cell) > 0) - 1)[cell]
        self.weights, self.totals = weights, np.bincount(self.cell, weights)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, self.weights * values) / self.totals


def gauss_points(points: Points, bins: int) -> Points:
    """Two points for each bin, with its weight and its first three moments."""
    if len(points.weights) <= 4 * bins:
        return points
    cells = _Cells(_bin_of(points.ages, bins), points.weights)
    mean = cells.mean(points.ages)
    apart = points.ages - mean[cells.cell]
    variance = np.maximum(cells.mean(apart * apart), 1e-40)
    lean = cells.mean(apart * apart * apart) / (2 * variance)
    reach = np.sqrt(variance + lean**2)
    ages = np.concatenate([mean + lean - reach, mean + lean + reach])
    weights = np.concatenate([cells.totals * (1 + lean / reach), cells.totals * (1 - lean / reach)]) / 2
    return Points(ages[weights > 0], weights[weights > 0])


def _sigma_points(points: Points, bins: int) -> Points:
    """Four intervals for each cell of lower and upper ends, with its weight, mean and covariance."""
    if len(points.weights) <= 2 * bins**2:
        return points
    lower, upper = points.ages
    cells = _Cells(_bin_of(lower, bins) * (2 * bins + 2) + _bin_of(upper, bins), points.weights)
    mean = np.stack([cells.mean(lower), cells.mean(upper)])
    apart = points.ages - mean[:, cells.cell]
    covariance = np.array([[cells.mean(first * second) for first in apart] for second in apart])
    variances, axes = np.linalg.eigh(covariance.transpose(2, 0, 1))
    steps = (axes * np.sqrt(np.maximum(variances, 0))[:, None, :]).transpose(2, 1, 0)
    corners = [mean + one * steps[0] + other * steps[1] for one in (-1, 1) for other in (-1, 1)]
    ends = np.sort(np.concatenate(corners, axis=1), axis=0)  # a mean density is the same from either end
    ends[1] = np.maximum(ends[1], ends[0] + NARROW)
    return Points(ends, np.tile(cells.totals / 4, 4))


_TERMS_AT_ONCE = 50_000  # so that the arrays stay in the cache
_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 42  # narrow a bracket by 1e-9, to well within the standard error of a billion failures


class Ridge(NamedTuple):
    locations: np.ndarray
    heights: np.ndarray


@dataclass(frozen=True)
class Likelihood:
    """A function of the location and the log spread. `tilt` adds a slope in each, measured from `pivot`."""

    law: Law
    sample: Sample
    tilt: tuple[float, float] = (0.0, 0.0)
    pivot: tuple[float, float] = (0.0, 0.0)

    def __call__(self, location: Any, log_spread: Any) -> np.ndarray:
        location, log_spread = np.broadcast_arrays(location, log_spread)
        locations, spreads = location.reshape(-1, 1), np.exp(log_spread).reshape(-1, 1)
        step = max(1, _TERMS_AT_ONCE // self.sample.size)
        parts = [slice(at, at + step) for at in range(0, len(spreads), step)]
        with np.errstate(all="ignore"):
            sums = [self._sum(locations[part], spreads[part]) for part in parts]
        total = np.concatenate(sums).reshape(location.shape)
        total = total + self.tilt[0] * (location - self.pivot[0]) + self.tilt[1] * (log_spread - self.pivot[1])
        return np.where(np.isfinite(total), total, -np.inf)  # a hazard overflowed, so these lives are impossible

    def _sum(self, location: np.ndarray, spread: np.ndarray) -> np.ndarray:
        law, sample = self.law, self.sample
        total = np.zeros(len(location))
        for (ages, weights), term, sign in (
            (sample.exact, law.log_density, 1),
            (sample.survivors, law.log_survival, 1),
            (sample.entries, law.log_survival, -1),
            (sample.before, lambda offset, spread: law.log_tails(offset, spread)[0], 1),
        ):
            if len(weights):
                total += sign * (term(ages - location, spread) * weights).sum(axis=1)
        (lower, upper), weights = sample.between
        if len(weights):
            failed_before, reached = law.log_tails(lower - location, spread)
            failed_by, outlasted = law.log_tails(upper - location, spread)
            early = failed_by < reached  # the difference of the smaller tails does not cancel
            whole, part = np.where(early, failed_by, reached), np.where(early, failed_before, outlasted)
            total += ((whole + log_complement(part - whole) - np.log(upper - lower)) * weights).sum(axis=1)
        return total

    def ridge(self, log_spreads: np.ndarray) -> Ridge:
        """A golden-section search for all spreads at once, which needs no start and no derivative."""
        ages = np.concatenate([points.ages.ravel() for points in self.sample[:5]])
        middle, spreads = (ages.min() + ages.max()) / 2, np.exp(log_spreads)

        def located(place: np.ndarray) -> np.ndarray:
            return middle + spreads * np.sinh(place)

        # Heavy censoring or truncation puts the location many spreads, or squared spreads, away from all ages.
        high = np.arcsinh(np.ptp(ages) / spreads + 100 + 1000 * spreads)
        low = -high
        best = low + _GOLDEN * (high - low)
        height = self(located(best), log_spreads)
        for _ in range(_GOLDEN_STEPS):
            upward = high - best > best - low
            trial = best + (1 - _GOLDEN) * (np.where(upward, high, low) - best)
            found = self(located(trial), log_spreads)
            better = (found > height) | ((found == height) & upward)  # hazards overflow only at low locations
            loser = np.where(better, best, trial)
            low, high = np.where(better == upward, loser, low), np.where(better == upward, high, loser)
            best, height = np.where(better, trial, best), np.where(better, found, height)
        return Ridge(located(best), height)

    def widths(self, ridge: Ridge, log_spreads: np.ndarray) -> np.ndarray:
        """The standard error of the location at each spread: how far from the ridge the function is lower by 1/2."""
        widths = np.exp(log_spreads) / math.sqrt(self.sample.failures)
        for _ in range(4):
            sides = self(ridge.locations + np.outer([-1, 1], widths), log_spreads)
            with np.errstate(invalid="ignore"):
                drop = np.nan_to_num(2 * ridge.heights - sides.sum(axis=0), nan=1.0)
            widths = widths / np.clip(drop, 0.01, 100) ** 0.4  # a little short of the square root, so as to settle
        return widths


# Log spreads that are searched: Weibull shapes from 0.03 to 20,000.
LOG_SPREADS = np.arange(-10, 3.75, 0.5)
# Bins for ages and for the ends of intervals. The maximum is that of the fine summary. The search for it, and its
# uncertainty, use the first rough one whose curvature there is within CURVATURE_TOLERANCE.
FINE_BINS = (2048, 96)
ROUGH_BINS = ((24, 8), (96, 20), (384, 48))
CURVATURE_TOLERANCE = 0.01
FLAT = 1e-7  # a rise of the log-likelihood that may be rounding

_STEP = 0.01  # of finite differences, in standard errors
_SETTLED = 1e-4  # a Newton step this short, in standard errors, leaves an error of about its square
_MAX_NEWTON_STEPS = 40  # a likelihood that has not settled by then counts as having no maximum


class NoMaximumError(Exception):
    """The likelihood rises for ever as the spread falls (`narrowing`) or grows."""

    def __init__(self, narrowing: bool) -> None:
        self.narrowing = narrowing


class Peak(NamedTuple):
    point: np.ndarray  # the location and the log spread
    axes: np.ndarray  # a column for each dimension, about one standard error long: across the ridge, then along it
    curvature: np.ndarray  # along those axes
    likelihood: Likelihood

    @property
    def spread_error(self) -> float:
        """The standard error of the log spread."""
        return float(np.sqrt(self.axes[1] @ np.linalg.solve(self.curvature, self.axes[1])))


def find_peak(law: Law, sample: Sample) -> Peak:
    fine = Likelihood(law, sample.summary(*FINE_BINS))
    point, axes = _near_peak(Likelihood(law, fine.sample.summary(*ROUGH_BINS[0])))
    for _ in range(_MAX_NEWTON_STEPS):
        height, slope, curvature = _derivatives(fine, point, axes)
        if not np.isfinite(curvature).all():
            break
        concave = np.linalg.eigvalsh(curvature)[0] > 0
        step = np.linalg.solve(curvature, slope) if concave else slope
        if concave and slope @ step < _SETTLED**2:
            return Peak(point + axes @ step, axes, curvature, fine)
        trials = point[:, None] + np.outer(axes @ step, 0.5 ** np.arange(12))
        point = next((trial for trial in trials.T if fine(*trial) > height - FLAT), point)
        if not LOG_SPREADS[0] < point[1] < LOG_SPREADS[-1]:
            break
    raise NoMaximumError(narrowing=point[1] < 0)


def quick_likelihood(peak: Peak) -> Likelihood:
    """A likelihood of few points with the same peak and the same curvature there."""
    fine = peak.likelihood
    for bins in ROUGH_BINS:
        rough = Likelihood(fine.law, fine.sample.summary(*bins))
        if rough.sample.size >= fine.sample.size:
            break
        _, slope, curvature = _derivatives(rough, peak.point, peak.axes)
        if np.abs(np.linalg.solve(peak.curvature, curvature - peak.curvature)).max() < CURVATURE_TOLERANCE:
            tilt = -np.linalg.pinv(peak.axes.T) @ slope
            return replace(rough, tilt=(tilt[0], tilt[1]), pivot=(peak.point[0], peak.point[1]))
    return fine


def _near_peak(likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """A point on the ridge near its top, and axes there."""
    if likelihood.law.dimensions == 1:
        ridge = likelihood.ridge(np.zeros(1))
        return np.array([ridge.locations[0], 0]), np.array([likelihood.widths(ridge, np.zeros(1)), [0]])
    top = _climb(likelihood.ridge(LOG_SPREADS).heights)
    log_spreads, step = np.linspace(LOG_SPREADS[top - 1], LOG_SPREADS[top + 1], 13, retstep=True)
    ridge = likelihood.ridge(log_spreads)
    top = 1 + int(np.argmax(ridge.heights[1:-1]))
    bend = (2 * ridge.heights[top] - ridge.heights[top - 1] - ridge.heights[top + 1]) / step**2
    along = np.array([(ridge.locations[top + 1] - ridge.locations[top - 1]) / (2 * step), 1]) / np.sqrt(max(bend, 1))
    across = [likelihood.widths(ridge, log_spreads)[top], 0]
    return np.array([ridge.locations[top], log_spreads[top]]), np.column_stack([across, along])


def _climb(heights: np.ndarray) -> int:
    """The top that is reached from a spread of 1. Far from it a summary may be wrong, so it is not just the highest."""
    at = int(np.searchsorted(LOG_SPREADS, 0))
    way = 1 if heights[at + 1] > heights[at] else -1
    while heights[at + way] > heights[at] - FLAT * max(1, abs(heights[at]) / 100):
        at += way
        if at in (0, len(heights) - 1):
            raise NoMaximumError(narrowing=way < 0)
    if heights[at] < heights[at - way] + FLAT and heights[at] < heights[at - 2 * way] + FLAT:
        raise NoMaximumError(narrowing=way < 0)  # a plateau, which only rounding ended
    return at


def _derivatives(likelihood: Likelihood, point: np.ndarray, axes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The height, the slope to fourth order, and minus the second derivatives, along the axes."""
    lines = np.column_stack([axes, axes.sum(axis=1)]) if axes.shape[1] == 2 else axes
    height = float(likelihood(*point))
    with np.errstate(invalid="ignore"):
        rises = likelihood(*(point[:, None, None] + _STEP * lines[:, :, None] * np.array([-2, -1, 1, 2]))) - height
        slopes = rises @ np.array([1, -8, 8, -1]) / (12 * _STEP)
        bends = rises @ np.array([1, -16, -16, 1]) / (12 * _STEP**2)
        if len(bends) == 1:
            return height, slopes, bends[:, None]
        mixed = (bends[2] - bends[0] - bends[1]) / 2
    return height, slopes[:2], np.array([[bends[0], mixed], [mixed, bends[1]]])
