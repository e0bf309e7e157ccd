"""The joint uncertainty of a fitted location and spread: their posterior distribution, tabulated on a grid.

A normal approximation at the maximum would be far off when failures are few and survivors many. So the likelihood
times the prior is computed on a grid, and sampled by the inverse Rosenblatt transformation: one uniform number gives
the spread by its marginal distribution, and a second gives the location by its distribution at that spread.

The prior is a probability-matching one, chosen so that intervals hold the truth as often as they say.
Flat in the location and the log spread, it gives exact confidence intervals for a Weibull, lognormal or exponential
sample that is complete, or was stopped at a failure. Where the watch ended by the calendar, the number of failures is
itself an observation, and the flat prior leans: with a dozen failures the true Weibull shape is above a 90% interval
one time in ten. Jeffreys' prior for that number, the root of its information about the location, mends this. It
counts in proportion to the share of such survivors.
"""

import math

import numpy as np

from jaxrel.distributions.lives.laws import Law
from jaxrel.distributions.lives.likelihood import LOG_SPREADS, Peak, Sample, gauss_points, quick_likelihood

_BINS = 4  # a prior needs only a rough picture of the survivors' ages


def log_prior(law: Law, sample: Sample, location: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Up to a constant."""
    ages, weights = sample.survivors
    stopped_at_failure = len(ages) == 1 and ages[0] == sample.exact.ages.max(initial=-np.inf)
    if not len(ages) or stopped_at_failure:
        return np.zeros(location.shape)
    share = weights.sum() / (weights.sum() + sample.failures)
    ages, weights = gauss_points(sample.survivors, _BINS)
    offset, spread = ages - location[..., None], spread[..., None]
    with np.errstate(all="ignore"):
        failed, survived = law.log_tails(offset, spread)
        information = 2 * law.log_density(offset, spread) - failed - survived  # in whether a unit fails by that age
        information = np.where(np.isfinite(information), information, -np.inf)
    return share / 2 * np.logaddexp.reduce(information + np.log(weights), axis=-1)


# The grid has a row for each spread, centred on the ridge and scaled by its width there. Both ways its nodes are even
# in the inverse sinh of standard errors: close at the peak, and far-reaching.
ROWS, COLUMNS = 33, 49
SPREAD_REACH = 10.0  # standard errors
MAX_SPREAD_FACTOR = 30.0  # from the estimate; some lives leave the spread open, and the prior must end somewhere
LOCATION_REACH = 40.0  # standard errors; with few failures one tail is only exponential
OPEN_END = 0.02  # an end of the rows with this share of the highest density cuts off enough to matter

_REFINEMENT = 16  # interpolated nodes for each computed one
_NEGLIGIBLE = -60.0  # a log density, from the highest
_LOGITS = np.linspace(-16, 16, 641)  # of the chances at which quantiles are tabulated


class Posterior:
    """Maps the unit cube to locations and spreads: the spread by its marginal, then the location given the spread."""

    def __init__(self, peak: Peak) -> None:
        likelihood = quick_likelihood(peak)
        rows, self._log_spreads = np.zeros(1), np.zeros(1)
        stretch = np.ones(1)
        if likelihood.law.dimensions == 2:
            centre, error = peak.point[1], peak.spread_error
            reach = min(SPREAD_REACH * error, math.log(MAX_SPREAD_FACTOR))
            ends = np.clip([centre - reach, centre + reach], LOG_SPREADS[0], LOG_SPREADS[-1])
            low, high = np.arcsinh((ends - centre) / error)
            places = np.linspace(low, high, (ROWS - 1) * _REFINEMENT + 1)
            self._log_spreads, stretch = centre + error * np.sinh(places), np.cosh(places)
            rows = self._log_spreads[::_REFINEMENT]
        ridge = likelihood.ridge(rows)
        widths = likelihood.widths(ridge, rows)
        places = np.linspace(-1, 1, (COLUMNS - 1) * _REFINEMENT + 1) * math.asinh(LOCATION_REACH)
        locations = ridge.locations[:, None] + np.outer(widths, np.sinh(places[::_REFINEMENT]))
        grid = likelihood(locations, rows[:, None])
        grid += log_prior(likelihood.law, peak.likelihood.sample, locations, np.exp(rows[:, None]))
        heights = grid.max(axis=1)
        with np.errstate(invalid="ignore"):
            across = _cumulative(_densities(grid - heights[:, None]) * np.cosh(places))
        self._scores = np.array([np.sinh(_quantiles(row, places)) for row in across])
        self._locations, self._widths = ridge.locations, widths
        self.is_open = False
        if len(rows) > 1:
            masses = heights + np.log(widths * across[:, -1])
            density = _densities(masses - masses.max())
            self.is_open = bool(max(density[0], density[-1]) > OPEN_END)
            self._positions = _quantiles(_cumulative(density * stretch), np.arange(len(density), dtype=float))
            self._locations, self._widths = _refined(ridge.locations), np.exp(_refined(np.log(widths)))

    def draw(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The locations and spreads at these points, which have a column for each dimension."""
        with np.errstate(divide="ignore"):
            logits = np.log(points) - np.log1p(-points)
        column, right = _cell(np.interp(logits[:, -1], _LOGITS, np.arange(len(_LOGITS))), len(_LOGITS))

        def score(row: np.ndarray | int) -> np.ndarray:
            return (1 - right) * self._scores[row, column] + right * self._scores[row, column + 1]

        if len(self._scores) == 1:
            return self._locations + self._widths * score(0), np.ones(len(points))
        position = np.interp(logits[:, 0], _LOGITS, self._positions)
        row, above = _cell(position / _REFINEMENT, ROWS)
        location, width, log_spread = (
            np.interp(position, np.arange(len(values)), values)
            for values in (self._locations, self._widths, self._log_spreads)
        )
        return location + width * ((1 - above) * score(row) + above * score(row + 1)), np.exp(log_spread)


def _cell(position: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.minimum(position.astype(int), nodes - 2)
    return index, position - index


def _refined(values: np.ndarray) -> np.ndarray:
    """Values at evenly spaced nodes along the last axis, filled in by the cubic through the nearest four."""
    nodes = values.shape[-1]
    position = np.arange((nodes - 1) * _REFINEMENT + 1) / _REFINEMENT
    first = np.clip(position.astype(int) - 1, 0, nodes - 4)
    at = position - first
    weights = (math.prod((at - other) / (node - other) for other in range(4) if other != node) for node in range(4))
    return np.sum([weight * values[..., first + node] for node, weight in enumerate(weights)], axis=0)


def _densities(logs: np.ndarray) -> np.ndarray:
    logs = np.fmax(logs, _NEGLIGIBLE)
    refined = _refined(logs)
    left, _ = _cell(np.arange(refined.shape[-1]) / _REFINEMENT, logs.shape[-1])
    return np.exp(np.minimum(refined, np.maximum(logs[..., left], logs[..., left + 1]) + 0.1))  # no bulge at a cliff


def _cumulative(densities: np.ndarray) -> np.ndarray:
    return np.cumsum(densities, axis=-1) - (densities + densities[..., :1]) / 2


def _quantiles(cumulative: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.interp(cumulative[-1] / (1 + np.exp(-_LOGITS)), cumulative, nodes)
