"""What a phase-type approximation of a time T must get right, and how those quantities are computed.

A redundant system fails when a life ends unusually early or a repair runs unusually late, so matching moments is not
enough. These chances are matched instead, each in relative terms, with T scaled to a mean of 1:

- the *tails*: P(T <= t) below the median, and P(T > t) above it;
- the *races*: P(T < E) for exponential times E of many rates, the *rivals*;
- the *arrivals*: the chances that a Poisson process has at least 2, ..., 6 events within T.

The approximation is a Coxian distribution with rates r_1 >= ... >= r_n. Its *path* j is the hypoexponential time
Exp(r_1) + ... + Exp(r_j), and it takes that path with the probability w_j, its *weight*. Every acyclic phase-type time
of n phases has this canonical form (Cumani, 1982). Each chance above is linear in the weights, so the criteria read
A(r) w = b. Every row is divided by its tolerance, and a match is good enough if no entry of A(r) w - b is above 1 in
size. `Criteria.of_paths` is A(r), and `Criteria.wanted` is b.

The tails of the paths come from the matrix exponential, by scaling and squaring on a grid of many decades.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.distributions.targets import ScaledFamily

_TAYLOR_TERMS = 8  # of the exponential's series over the first step
_FIRST_STEP = 1 / 32  # in mean stays of the quickest phase; those terms then leave out less than 1e-19
_NEGLIGIBLE = 1e-140  # a product of two such chances is not yet denormal, which would be slow


class Octaves(NamedTuple):
    """Times from `first`, evenly spaced within each doubling. `points`, the number in each, is a power of 2."""

    first: float
    doublings: int
    points: int

    @property
    def times(self) -> np.ndarray:
        return np.outer(self.first * 2.0 ** np.arange(self.doublings), 1 + np.arange(self.points) / self.points).ravel()


def series_generator(rates: np.ndarray) -> np.ndarray:
    """Phases in a row that leads down from the last to the first, and out. State 0 is the end."""
    return np.diag(rates, -1) - np.diag(np.append(0.0, rates))


def tails(generator: np.ndarray, grid: Octaves) -> tuple[np.ndarray, np.ndarray]:
    """The chances to have ended and not to have, by time and first phase, of a triangular generator ending in state 0.

    This is scaling and squaring with nothing subtracted, so that the smallest chances keep their digits.
    """
    size, rates = len(generator), -np.diagonal(generator)
    span = grid.first / grid.points
    # Some halvings even of a short span: the series alone knows no path of more phases than it has terms.
    halvings = max(math.ceil(math.log2(rates.max() * span / _FIRST_STEP)), 3)
    span /= 2**halvings
    identity = step = np.eye(size)
    shifted = (generator.T + rates.max() * identity) * span
    for term in range(_TAYLOR_TERMS, 0, -1):
        step = identity + shifted @ step / term
    step *= math.exp(-rates.max() * span)

    def double() -> None:
        nonlocal step, span
        step, span = step @ step, 2 * span
        step[step < _NEGLIGIBLE] = 0
        step.flat[:: size + 1] = np.exp(-rates * span)  # squaring would magnify the rounding of a chance near 1

    for _ in range(halvings):
        double()
    before = np.array([identity[0], 1 - identity[0]])
    while len(before) < 2 * grid.points:
        before = np.vstack([before, before @ step])
        double()
    before = before.reshape(grid.points, 2, size)
    chances = np.empty((grid.doublings, *before.shape))
    for octave in chances:
        np.matmul(before.reshape(-1, size), step, out=octave.reshape(-1, size))
        octave[octave < _NEGLIGIBLE] = 0
        before = np.concatenate([before[::2], octave[::2]])
        double()
    ended, lasting = chances.reshape(-1, 2, size)[:, :, 1:].swapaxes(0, 1)
    return ended, lasting


# The relative errors allowed, so that measures hold to 1%.
TAIL_TOLERANCE = 0.008  # of the chance to end by a time below the median, or to outlast one above it
RACE_TOLERANCE = 0.002  # of the chance to end before an exponential time; each spare adds this error once more
ARRIVAL_TOLERANCES = {2: 0.003, 3: 0.004, 4: 0.005, 5: 0.006, 6: 0.007}  # of so many Poisson arrivals, or more, in it
MEAN_TOLERANCE = 1e-5  # of the mean and the sum of the weights, before both are scaled to be exact

# Below this chance to last, its error is absolute. A thin tail would take several times the phases for each decade.
LEAST_SURVIVAL, LEAST_THIN_SURVIVAL = 1e-3, 0.1
# The phases that a thin tail needs grow fast as it narrows. So from the variance of a Weibull of shape 3.5 to that of
# shape 5, the tolerances widen threefold.
_NARROW_VARIANCES, _NARROW_SLACKS = (0.052, 0.1), (3.0, 1.0)

# A lognormal's early tail is no power of time, and costs phases all the way. Its least chance has this exponent.
_LOGNORMAL_REACH = 0.7
_LONG_REACH = 5  # a heavy tail counts this much beyond its longest rival, by the time that it outlasts that

_SURVEY = np.exp(np.arange(-32, 32, 1 / 64))  # times fine and wide enough for any quantile or integral needed here


class Level(NamedTuple):
    """How far out and how closely a time is matched."""

    shortest: float  # the times that it may compete with are from this many means to the inverse of that
    least_chance: float  # no smaller chance of an early end is matched
    slack: float  # multiplies the tolerances


# From the finest. The standard level covers rivals of 1e-6 means, which are often shorter than their own mean.
LEVELS = (Level(1e-8, 1e-42, 0.2), Level(5e-7, 1e-30, 1), Level(1e-4, 1e-15, 4), Level(1e-2, 1e-7, 16))
FINE, STANDARD = 0, 1  # places in LEVELS; the fine match serves the error estimate


def narrow_slack(target: ScaledFamily) -> float:
    """What multiplies the tolerances of a narrow target, at any level."""
    return float(np.interp(target.variance, _NARROW_VARIANCES, _NARROW_SLACKS)) if target.thin_tail else 1.0


def latest_time(target: ScaledFamily, level: Level) -> float:
    """Beyond this, the tail adds nothing to any chance that is matched."""
    share = target.tails(_SURVEY)[1] * np.minimum(_SURVEY, _LONG_REACH / level.shortest) ** max(ARRIVAL_TOLERANCES)
    return float(_SURVEY[share > 1e-5 * share.max()][-1])


def arrival_kernels(times: np.ndarray, latest: float, level: Level) -> np.ndarray:
    """Rows whose products with survival at `times` go as the chances of n arrivals or more, by n and intensity.

    Such a chance is the integral of survival against an Erlang density. Target and match share one quadrature, whose
    own error therefore cancels.
    """
    least = max(1 / (_LONG_REACH / level.shortest), 0.3 / latest)
    expected = np.outer(np.geomspace(least, 3, 8 + int(math.log(latest))), times)
    density = np.exp(-np.minimum(expected, 300)) * np.gradient(times)
    return np.vstack([expected ** (count - 1) * density for count in ARRIVAL_TOLERANCES])


class Criteria:
    """The chances of one target, each over its tolerance, so that a match is good enough if no error is above 1."""

    def __init__(self, target: ScaledFamily, level: Level) -> None:
        self.target = target
        surveyed = target.cdf(_SURVEY)
        least_chance = level.least_chance ** (_LOGNORMAL_REACH if target.family == "lognormal" else 1)
        self.least_chance = least_chance
        self.earliest = max(level.shortest, _SURVEY[np.argmax(surveyed >= least_chance)])
        self.latest = latest_time(target, level)
        points = max(8, 2 ** math.ceil(math.log2(2 / math.sqrt(target.variance))))
        self.grid = Octaves(self.earliest, math.ceil(math.log2(2 * self.latest / self.earliest)), points)

        times = self.grid.times
        ended, lasting = target.tails(times)
        self.least_survival = LEAST_THIN_SURVIVAL if target.thin_tail else LEAST_SURVIVAL
        self._early = np.flatnonzero((ended <= 0.5) & ((ended > 1e-3) | (np.arange(len(times)) % 2 == 0)))
        self._late = np.flatnonzero((ended > 0.5) & (lasting > self.least_survival / 1000))

        rivals = np.geomspace(0.3, 1 / level.shortest, 40)
        exposure = np.outer(rivals, _SURVEY[::2])
        races = (exposure * np.exp(-np.minimum(exposure, 300))) @ surveyed[::2] * math.log(_SURVEY[2] / _SURVEY[0])
        self._rivals, races = rivals[races > least_chance], races[races > least_chance]

        kernels = arrival_kernels(times, self.latest, level)
        self._arrivals = kernels / (kernels @ lasting)[:, None]

        tolerances = [
            TAIL_TOLERANCE * ended[self._early],
            TAIL_TOLERANCE * np.maximum(lasting[self._late], self.least_survival),
            RACE_TOLERANCE * races,
            np.repeat(list(ARRIVAL_TOLERANCES.values()), len(kernels) // len(ARRIVAL_TOLERANCES)),
            [MEAN_TOLERANCE] * 2,
        ]
        self._tolerances = np.concatenate(tolerances) * level.slack * narrow_slack(target)
        chances = [ended[self._early], lasting[self._late], races, np.ones(len(kernels) + 2)]
        self.wanted = np.concatenate(chances) / self._tolerances

    def of_paths(self, rates: np.ndarray) -> np.ndarray:
        """The chances, with a column for each path."""
        ended, lasting = tails(series_generator(rates), self.grid)
        return self._stacked(ended, lasting, self._races(rates), np.ones(len(rates)), np.cumsum(1 / rates))

    def slopes(self, rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivatives of a mixture's chances, with a column for the logarithm of each rate.

        For the paths that have a phase, that is their chances less those with the phase passed twice.
        """
        order = len(rates)
        passing = np.triu(np.tile(weights, (order, 1)))
        share = passing.sum(axis=1)
        generator = np.diag(-np.concatenate([[0.0], rates, rates]))
        generator[: order + 1, : order + 1] = series_generator(rates)
        generator[order + 1 :, 1 : order + 1] = passing * (rates / np.where(share > 0, share, 1))[:, None]
        ended, lasting = (tail[:, :order] @ passing.T - tail[:, order:] * share for tail in tails(generator, self.grid))
        races = self._races(rates) @ passing.T / (1 + rates / self._rivals[:, None])
        return self._stacked(ended, lasting, races, np.zeros(order), -share / rates)

    def _races(self, rates: np.ndarray) -> np.ndarray:
        return np.cumprod(rates / (rates + self._rivals[:, None]), axis=1)

    def _stacked(self, ended: np.ndarray, lasting: np.ndarray, *others: np.ndarray) -> np.ndarray:
        races, total, mean = others
        rows = [ended[self._early], lasting[self._late], races, self._arrivals @ lasting, total, mean]
        return np.vstack(rows) / self._tolerances[:, None]

    def tail_error(self, rates: np.ndarray, weights: np.ndarray) -> float:
        """The largest relative error of either tail, from `earliest` to `least_survival`, on a finer grid."""
        grid = self.grid._replace(points=8 * self.grid.points)
        ended, lasting = self.target.tails(grid.times)
        matched = np.where(ended <= 0.5, *(tail @ weights for tail in tails(series_generator(rates), grid)))
        within = slice(np.count_nonzero(lasting >= self.least_survival) + 1)
        return float(abs(matched[within] / np.minimum(ended, lasting)[within] - 1).max())
