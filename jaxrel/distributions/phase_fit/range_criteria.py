"""The criteria of `criteria.py` for a range of shapes: the same rows for all, weighed smoothly in the shape.

Rows that came and went with the shape would make the error of the match jump, and spoil derivatives by the shape.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.distributions.phase_fit import criteria
from jaxrel.distributions.phase_fit.criteria import Criteria, Level
from jaxrel.distributions.phase_fit.curves import Octaves, ladder_generator, tails
from jaxrel.distributions.phase_fit.nonnegative import nonnegative_solution
from jaxrel.distributions.targets import ScaledFamily, unchecked_family

_THINNING = 0.25  # from a Weibull shape of 1 to so much more, the least survival moves to that of a thin tail


class Goal(NamedTuple):
    """The chances of one shape, and the error that each may have."""

    chances: np.ndarray
    tolerances: np.ndarray

    def solve(self, rungs: np.ndarray, free: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the best mixture of these rungs, and its errors over their tolerances."""
        matrix, wanted = rungs / self.tolerances[:, None], self.chances / self.tolerances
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
        self._arrivals = criteria.arrival_kernels(self.times, self.latest, level)

    def mean(self, shape: float) -> float:
        """Gamma times keep their scale, as their far tails then fall at one rate. The others keep their mean."""
        return shape / self.narrow.shape if self.narrow.family == "gamma" else 1.0

    def worst_time(self, errors: np.ndarray) -> float:
        """The time near which a tail or a race has its largest error."""
        times = np.append(self.times, 1 / self._rivals)
        return float(times[abs(errors[: len(times)]).argmax()])

    def least_survival(self, shape: float) -> float:
        share = min(max((shape - 1) / _THINNING, 0), 1) if self.narrow.family == "weibull" else 0
        ratio = criteria.LEAST_THIN_SURVIVAL / criteria.LEAST_SURVIVAL
        return float(criteria.LEAST_SURVIVAL * ratio ** (share * share * (3 - 2 * share)))

    def goal(self, shape: float) -> Goal:
        target, mean = unchecked_family(self.narrow.family, shape), self.mean(shape)
        ended, lasting = target.tails(self.times / mean)
        races, arrivals = self._races @ target.cdf(self._survey / mean), self._arrivals @ lasting
        tail = np.minimum(ended + self.least_chance, np.maximum(lasting, self.least_survival(shape)))
        by_count = np.array(list(criteria.ARRIVAL_TOLERANCES.values()))
        tolerances = [
            criteria.TAIL_TOLERANCE * tail,
            criteria.RACE_TOLERANCE * (races + self.least_chance),
            np.repeat(by_count, len(arrivals) // len(by_count)) * arrivals,
            criteria.MEAN_TOLERANCE * np.array([1, mean]),
        ]
        chances = [np.where(self._early, ended, lasting), races, arrivals, np.array([1, mean])]
        slack = self.level.slack * criteria.narrow_slack(target)
        return Goal(np.concatenate(chances), np.concatenate(tolerances) * slack)

    def of_rungs(self, rates: np.ndarray) -> np.ndarray:
        """The chances, with a column for each rung."""
        ended, lasting = tails(ladder_generator(rates), self._grid)
        races = np.cumprod(rates / (rates + self._rivals[:, None]), axis=1)
        either = np.where(self._early[:, None], ended, lasting)
        return np.vstack([either, races, self._arrivals @ lasting, np.ones(len(rates)), np.cumsum(1 / rates)])

    def tail_error(self, shape: float, chances: np.ndarray) -> float:
        """The largest relative error of either tail in these chances, as far out as the tails are matched."""
        ended, lasting = unchecked_family(self.narrow.family, shape).tails(self.times / self.mean(shape))
        within = (ended >= self.least_chance) & (lasting >= self.least_survival(shape))
        errors = chances[: len(ended)] - np.where(self._early, ended, lasting)
        return float((abs(errors[within]) / np.minimum(ended, lasting)[within]).max())
