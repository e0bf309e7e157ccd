"""The families, as laws of the logarithm of a life, so that nothing depends on the unit of time.

Each has a location, which shifts the log life, and a spread, which is about its standard deviation. An `offset` is a
log life less the location. All chances are logarithms, and keep their relative accuracy far into both tails.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

_LARGEST_LOG = 700.0  # of a float
_UNDERFLOW = 1e-250  # below this, a tail of the gamma comes from its continued fraction
_FRACTION_DEPTH = 8  # so far out, that is exact to rounding
_STIRLING_FROM = 100.0  # the shape from which three terms of Stirling's series are exact to rounding


def special() -> Any:
    import scipy.special  # slow to import, and the Weibull does without

    return scipy.special


def log_complement(log_chance: np.ndarray) -> np.ndarray:
    """log(1 - p) from log p."""
    return np.where(log_chance > -math.log(2), np.log(-np.expm1(log_chance)), np.log1p(-np.exp(log_chance)))


def bounded_exp(logarithm: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logarithm, -_LARGEST_LOG, _LARGEST_LOG))


class Law(ABC):
    dimensions = 2

    @abstractmethod
    def log_density(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Of the log life."""

    @abstractmethod
    def log_tails(self, offset: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the chances to have failed, and to have survived."""

    def log_survival(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self.log_tails(offset, spread)[1]

    @abstractmethod
    def quantile(self, chance: Any, spread: np.ndarray) -> np.ndarray:
        """The offset by which this share has failed."""

    @abstractmethod
    def mean(self, spread: np.ndarray) -> np.ndarray:
        """The offset of the mean life."""

    @abstractmethod
    def parameters(self, location: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        """By their keys in a config."""


class Weibull(Law):
    """The location is the log scale, and the spread is 1 / shape."""

    def log_density(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        score = offset / spread
        return score - np.exp(score) - np.log(spread)

    def log_tails(self, offset: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score = offset / spread
        survival = -np.exp(score)
        return np.where(score < -_LARGEST_LOG, score, log_complement(survival)), survival

    def log_survival(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return -np.exp(offset / spread)

    def quantile(self, chance: Any, spread: np.ndarray) -> np.ndarray:
        return spread * np.log(-np.log1p(-chance))

    def mean(self, spread: np.ndarray) -> np.ndarray:
        return np.vectorize(math.lgamma, otypes=[float])(1 + spread)

    def parameters(self, location: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        return {"shape": 1 / spread, "scale": bounded_exp(location)}


class Exponential(Weibull):
    """The spread is always 1."""

    dimensions = 1

    def parameters(self, location: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        return {"mean": bounded_exp(location)}


class WeibullOfShape(Weibull):
    """The shape is known. As for the exponential, the spread that is passed is always 1."""

    dimensions = 1

    def __init__(self, shape: float) -> None:
        self.shape = shape

    def log_density(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return super().log_density(offset, spread / self.shape)

    def log_tails(self, offset: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().log_tails(offset, spread / self.shape)

    def log_survival(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return super().log_survival(offset, spread / self.shape)

    def quantile(self, chance: Any, spread: np.ndarray) -> np.ndarray:
        return super().quantile(chance, spread / self.shape)

    def mean(self, spread: np.ndarray) -> np.ndarray:
        return super().mean(spread / self.shape)

    def parameters(self, location: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        return {"shape": np.full_like(location, self.shape), "scale": bounded_exp(location)}


class Lognormal(Law):
    """The location and the spread are the mean and the standard deviation of the log life."""

    def log_density(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return -((offset / spread) ** 2) / 2 - np.log(spread * math.sqrt(2 * math.pi))

    def log_tails(self, offset: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        smaller = special().log_ndtr(-np.abs(offset / spread))
        larger = np.log1p(-np.exp(smaller))
        return np.where(offset < 0, smaller, larger), np.where(offset < 0, larger, smaller)

    def log_survival(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return special().log_ndtr(-offset / spread)

    def quantile(self, chance: Any, spread: np.ndarray) -> np.ndarray:
        return spread * special().ndtri(chance)

    def mean(self, spread: np.ndarray) -> np.ndarray:
        return spread**2 / 2

    def parameters(self, location: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        cv = np.sqrt(np.expm1(np.minimum(spread**2, _LARGEST_LOG)))
        return {"mean": bounded_exp(location + self.mean(spread)), "cv": cv}


class Gamma(Law):
    """The location is the log mean, and the spread is the coefficient of variation: 1 / sqrt(shape)."""

    def log_density(self, offset: np.ndarray, spread: np.ndarray) -> np.ndarray:
        shape = spread**-2.0
        stirling = np.log(shape / (2 * math.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3) - 1 / (1260 * shape**5)
        at_mean = np.where(shape > _STIRLING_FROM, stirling, shape * (np.log(shape) - 1) - special().gammaln(shape))
        return at_mean - shape * (np.expm1(offset) - offset)

    def log_tails(self, offset: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset, spread = np.broadcast_arrays(offset, spread)
        shape = spread**-2.0
        age = shape * np.exp(np.minimum(offset, _LARGEST_LOG / 2))
        early = age < np.maximum(shape, 1.1)  # one tail gives the other; SciPy's upper one is slow below 1.1
        chance = np.empty(age.shape)
        chance[early] = special().gammainc(shape[early], age[early])
        chance[~early] = special().gammaincc(shape[~early], age[~early])
        tail = np.log(chance)
        for side, fraction in ((early, _lower_fraction), (~early, _upper_fraction)):
            if (far := side & ((chance < _UNDERFLOW) | (age < _UNDERFLOW))).any():
                tail[far] = self.log_density(offset[far], spread[far]) - np.log(fraction(shape[far], age[far]))
        other = log_complement(tail)
        return np.where(early, tail, other), np.where(early, other, tail)

    def quantile(self, chance: Any, spread: np.ndarray) -> np.ndarray:
        shape = spread**-2.0
        age = special().gammaincinv(shape, chance)
        power_law = (np.log(chance) + special().gammaln(shape + 1)) / shape
        return np.where(age < _UNDERFLOW, power_law, np.log(np.maximum(age, _UNDERFLOW))) - np.log(shape)

    def mean(self, spread: np.ndarray) -> np.ndarray:
        return np.zeros_like(spread)

    def parameters(self, location: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        return {"shape": spread**-2.0, "mean": bounded_exp(location)}


def _lower_fraction(shape: np.ndarray, age: np.ndarray) -> np.ndarray:
    """age^shape exp(-age) over the lower incomplete gamma function, as a continued fraction."""
    value = shape + 2 * _FRACTION_DEPTH
    for term in range(_FRACTION_DEPTH, 0, -1):
        value = shape + 2 * term - 2 - (shape + term - 1) * age / (shape + 2 * term - 1 + term * age / value)
    return value


def _upper_fraction(shape: np.ndarray, age: np.ndarray) -> np.ndarray:
    """The same over the upper function: Legendre's continued fraction."""
    value = age + 2 * _FRACTION_DEPTH + 1 - shape
    for term in range(_FRACTION_DEPTH, 0, -1):
        value = age + 2 * term - 1 - shape - term * (term - shape) / value
    return value


FAMILIES: dict[str, Law] = {
    "exponential": Exponential(),
    "weibull": Weibull(),
    "gamma": Gamma(),
    "lognormal": Lognormal(),
}
