"""Simulated numbers with their 95% intervals, by the method of batch means and the delta method.

Histories fall into `BATCHES` independent batches. An estimate keeps how far each batch's mean lies from the mean of
all, and arithmetic passes those deviations on to first order. So the interval of a ratio, a profit or a difference of
two designs allows for the correlation of its parts. A `bias` is an allowance for what the deviations cannot show.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

BATCHES = 64
_STUDENT = 1.998  # the 97.5% point of Student's t with 63 degrees of freedom
_FEW = 20  # batches in which a tally was seen, below which the normal approximation is too short


@dataclass(frozen=True)
class Estimate:
    """Several numbers at once. `deviations` has a row for each batch."""

    value: np.ndarray
    deviations: np.ndarray
    bias: np.ndarray

    @staticmethod
    def of_batches(totals: np.ndarray, sizes: np.ndarray, unseen: np.ndarray | float) -> "Estimate":
        """The means of quantities that are not negative, from each batch's totals and its time or histories.

        One that no batch has seen may yet be as large as `unseen`.
        """
        value, seen = totals.sum(axis=0) / sizes.sum(), (totals != 0).sum(axis=0)
        few = np.where(
            seen < _FEW, 2.6 * abs(value) / np.maximum(seen, 1), 0.0
        )  # as far as a Poisson count's is longer
        return Estimate(value, (totals - sizes[:, None] * value) / sizes.mean(), np.where(seen, few, unseen))

    @staticmethod
    def exact(value: np.ndarray) -> "Estimate":
        return Estimate(value, np.zeros((BATCHES, len(value))), np.zeros(len(value)))

    @staticmethod
    def joined(parts: Sequence["Estimate"]) -> "Estimate":
        return Estimate(*(np.concatenate([vars(part)[key] for part in parts], axis=-1) for key in vars(parts[0])))

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt((self.deviations**2).sum(axis=0) / (BATCHES * (BATCHES - 1)))

    @property
    def error(self) -> np.ndarray:
        """Half of the 95% interval."""
        return _STUDENT * self.standard_error + self.bias

    def with_bias(self, bias: np.ndarray | float) -> "Estimate":
        return Estimate(self.value, self.deviations, self.bias + bias)

    def where(self, chosen: np.ndarray, other: "Estimate") -> "Estimate":
        return Estimate(*(np.where(chosen, vars(self)[key], vars(other)[key]) for key in vars(self)))

    def sums(self, starts: np.ndarray) -> "Estimate":
        """Those of the runs that begin at these places."""
        return Estimate(*(np.add.reduceat(part, starts, axis=-1) for part in vars(self).values()))

    def log(self) -> "Estimate":
        return Estimate(np.log(self.value), self.deviations / self.value, self.bias / self.value)

    def __getitem__(self, index: np.ndarray) -> "Estimate":
        return Estimate(self.value[index], self.deviations[:, index], self.bias[index])

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value + other.value, self.deviations + other.deviations, self.bias + other.bias)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other * -1.0

    def __mul__(self, other: "Estimate | np.ndarray | float") -> "Estimate":
        if not isinstance(other, Estimate):
            return Estimate(self.value * other, self.deviations * other, self.bias * abs(other))
        first, second = self * other.value, other * self.value
        return Estimate(first.value, first.deviations + second.deviations, first.bias + second.bias)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        value = self.value / other.value
        deviations = (self.deviations - value * other.deviations) / other.value
        return Estimate(value, deviations, (self.bias + abs(value) * other.bias) / abs(other.value))


def quantile(samples: np.ndarray, share: float) -> Estimate:
    """With the interval between two order statistics, which holds for any distribution. Batches take turns."""
    reach = _STUDENT * np.sqrt(share * (1 - share) / len(samples))
    low, value, high = np.quantile(samples, np.clip([share - reach, share, share + reach], 0, 1))
    below = (samples <= value).reshape(-1, BATCHES).mean(axis=0)
    found = Estimate(np.array([value]), ((below.mean() - below) * (high - low) / (2 * reach))[:, None], np.zeros(1))
    beyond = min(share, 1 - share) * len(samples) < _FEW  # too few samples lie beyond it to place it
    return found.with_bias(np.inf if beyond else max(max(value - low, high - value) - found.error[0], 0.0))


def central_difference(lower: Estimate, middle: Estimate, upper: Estimate, step: float) -> Estimate:
    """The slope from values a `step` to either side. It is taken in logarithms, which is exact for a power law.

    The third derivative, which is what it misses, is taken to be the square of the second over the first.
    """
    positive = (lower.value > 0) & (middle.value > 0) & (upper.value > 0)
    low, mid, high = (one.log().where(positive, one) for one in (lower, middle, upper))
    rise, bend = high - low, high + low - mid * 2.0
    curved = np.maximum(abs(bend.value) - bend.error, 0.0)
    rise = rise.with_bias(np.fmin(2 / 3 * curved**2 / abs(rise.value), curved))
    return (rise * middle).where(positive, rise) * (0.5 / step)


def step_allowance(step: float) -> float:
    """The share of a slope that is allowed for a third derivative which the second does not betray."""
    return step**2 / 2
