"""One family fitted to lives."""

import functools
import math
from typing import Any

import numpy as np

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.distributions.lives.laws import FAMILIES, WeibullOfShape, bounded_exp
from jaxrel.distributions.lives.likelihood import Likelihood, NoMaximumError, Peak, find_peak, sample_of
from jaxrel.distributions.lives.posterior import MAX_SPREAD_FACTOR, Posterior
from jaxrel.distributions.lives.records import Lives

LEVEL = 0.9  # of intervals, unless another is asked for
# Pairs of Fibonacci numbers: how many draws an interval is read from, and the stride of their lattice.
_LATTICE = (28_657, 17_711)
_BAND_LATTICE = (1597, 987)  # fewer, for a band along a whole curve


class FittedTime:
    """The maximum-likelihood member of a family, and how sure that is.

    Attributes:
        family: "exponential", "weibull", "gamma" or "lognormal".
        parameters: the estimates, by their keys in a config.
        dimensions: how many parameters were fitted.
        lives: what it was fitted to.
    """

    def __init__(self, family: str, lives: Lives, peak: Peak) -> None:
        self.family, self.lives, self._peak = family, lives, peak
        self._law = peak.likelihood.law
        self._location, self._spread = peak.point[:1], np.exp(peak.point[1:])
        self.dimensions = self._law.dimensions
        self.parameters = _numbers(self._law.parameters(self._location, self._spread))

    def __repr__(self) -> str:
        return f"<{self.family}: {', '.join(f'{name} = {value:.7g}' for name, value in self.parameters.items())}>"

    @functools.cached_property
    def log_likelihood(self) -> float:
        sample = sample_of(self.lives)
        return float(Likelihood(self._law, sample)(*self._peak.point)) + sample.constant

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.dimensions - 2 * self.log_likelihood

    @property
    def estimates(self) -> dict[str, float]:
        """The parameters, the mean life, and `b10`: the age by which a tenth have failed."""
        return _numbers(self._quantities(self._location, self._spread))

    @property
    def warnings(self) -> list[str]:
        """Why its intervals and draws should not be trusted, if so."""
        if not self._posterior.is_open:
            return []
        return [
            f"these lives say too little about the spread of a {self.family}, so its intervals and draws stop at an "
            f"arbitrary limit, {MAX_SPREAD_FACTOR:g} times off the estimated spread, and are only a rough guide"
        ]

    def intervals(self, level: float = LEVEL) -> dict[str, tuple[float, float]]:
        """For each of `estimates`, the interval that leaves out (1 - level) / 2 of the draws on either side."""
        drawn = self._quantities(*self._even_draws(*_LATTICE))
        return {name: _central(values, level) for name, values in drawn.items()}

    def band(self, shares: Any, level: float = LEVEL) -> np.ndarray:
        """The interval of `quantile` at each of these shares, as a row."""
        location, spread = self._even_draws(*_BAND_LATTICE)
        ends = [_central(location + self._law.quantile(share, spread), level) for share in shares]
        return bounded_exp(np.array(ends))

    def draw(self, points: Any) -> dict[str, np.ndarray]:
        """Parameters that follow the fit's joint uncertainty, from uniform points of shape (n, dimensions).

        The map is continuous, so Sobol points keep their evenness. The shape or `cv` is monotone in the first column.
        """
        return self._law.parameters(*self._posterior.draw(np.asarray(points, float).reshape(-1, self.dimensions)))

    def cdf(self, ages: Any) -> np.ndarray:
        """The share that has failed by these ages."""
        with np.errstate(all="ignore"):
            offsets = np.log(np.maximum(np.atleast_1d(ages), 0.0)) - self._location
            return np.exp(self._law.log_tails(offsets, self._spread)[0]).reshape(np.shape(ages))

    def quantile(self, shares: Any) -> np.ndarray:
        """The ages by which these shares have failed."""
        offsets = self._law.quantile(np.asarray(shares, float), self._spread)
        return bounded_exp(self._location + offsets).reshape(np.shape(shares))

    @functools.cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._peak)

    def _even_draws(self, size: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
        return self._posterior.draw((np.outer(np.arange(size), [1, stride][: self.dimensions]) % size + 0.5) / size)

    def _quantities(self, location: np.ndarray, spread: np.ndarray) -> dict[str, np.ndarray]:
        return {
            **self._law.parameters(location, spread),
            "mean": bounded_exp(location + self._law.mean(spread)),
            "b10": bounded_exp(location + self._law.quantile(0.1, spread)),
        }


def require_family(family: str) -> None:
    if family not in FAMILIES:
        hint = suggestion(family, FAMILIES) or f"; the families that can are {', '.join(FAMILIES)}"
        raise ConfigError(f"the family {family!r} cannot be fitted to lives{hint}")


@functools.lru_cache(maxsize=8)
def fit_family(lives: Lives, family: str, shape: float | None = None) -> FittedTime:
    """Fit one family, or the Weibull of a known `shape`.

    Raise `ConfigError`, with the cause but not the file, if these lives do not determine it.
    """
    require_family(family)
    law = FAMILIES[family] if shape is None else WeibullOfShape(shape)
    if not lives.failures:
        raise ConfigError(describe_no_failures(lives, LEVEL, shape))
    if not lives.exposure:
        raise ConfigError(
            "no unit was seen to work for any time, so the shorter a life the better it fits, and there is no estimate"
        )
    if lives.failures < law.dimensions:
        raise ConfigError(f"one failure cannot fix the two parameters of a {family}; only an exponential can be fitted")
    try:
        return FittedTime(family, lives, find_peak(law, sample_of(lives)))
    except NoMaximumError as error:
        cause = (
            "the lives agree with all units failing at nearly one age, so the less spread the better it fits"
            if error.narrowing
            else "the more spread the better it fits, as when failures do not grow with age or no unit was seen young"
        )
        raise ConfigError(f"the likelihood of a {family} has no maximum: {cause}") from None


def lower_bounds(lives: Lives, level: float, shape: float) -> dict[str, float]:
    """With no failures: the least scale, mean and `b10` of a Weibull of this shape."""
    scale = lives.least_scale(level, shape)
    return {"scale": scale, "mean": scale * math.gamma(1 + 1 / shape), "b10": scale * (-math.log(0.9)) ** (1 / shape)}


def describe_no_failures(lives: Lives, level: float, shape: float | None = None) -> str:
    text = "no unit has failed, so no family can be fitted"
    if not (bound := lives.least_mean(level)):
        return text
    if shape is not None:
        scale, mean, b10 = lower_bounds(lives, level, shape).values()
        return (
            f"{text}; if lives are Weibull with the shape {shape:g}, their scale is at least {scale:.7g}, "
            f"their mean {mean:.7g} and B10 {b10:.7g}, with {100 * level:g}% confidence"
        )
    return f"{text}; if lives are exponential, their mean is at least {bound:.7g} with {100 * level:g}% confidence"


def _central(values: np.ndarray, level: float) -> tuple[float, float]:
    low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], method="hazen")
    return float(low), float(high)


def _numbers(arrays: dict[str, np.ndarray]) -> dict[str, float]:
    return {name: float(values[0]) for name, values in arrays.items()}
