"""The distributions that phases only approximate, scaled to mean 1."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import LimitError
from jaxrel.core.limits import MAX_CV, MAX_FITTED_PHASES

_STIRLING_SHIFT, _STIRLING_TERMS = 10, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


class ScaledFamily(NamedTuple):
    """A distribution scaled to mean 1. The `shape` of a lognormal is its coefficient of variation."""

    family: str
    shape: float
    variance: float
    third_moment: float
    mean_by_scale: float

    @property
    def name(self) -> str:
        return f"{self.family} with {'cv' if self.family == 'lognormal' else 'shape'} {self.shape:g}"

    @property
    def erlang_phases(self) -> int | None:
        """The phases of the Erlang time that this is, if it is one."""
        whole = (self.family == "gamma" and self.shape % 1 == 0) or (self.family, self.shape) == ("weibull", 1)
        return int(self.shape) if whole else None

    @property
    def thin_tail(self) -> bool:
        """Whether the chance to last falls faster than any exponential, as that of phases cannot."""
        return self.family == "weibull" and self.shape > 1

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return self.tails(times)[0]

    def tails(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances to end by these times and to outlast them, each to full relative accuracy."""
        if self.family == "gamma":
            from scipy.special import gammainc, gammaincc  # slow to import, and seldom needed

            return gammainc(self.shape, times * self.shape), gammaincc(self.shape, times * self.shape)
        if self.family == "weibull":
            with np.errstate(over="ignore"):
                hazard = (times * self.mean_by_scale) ** self.shape
            return -np.expm1(-hazard), np.exp(-hazard)
        spread = math.log1p(self.variance)
        score, erfc = (np.log(times) + spread / 2) / math.sqrt(2 * spread), np.vectorize(math.erfc)
        return erfc(-score) / 2, erfc(score) / 2


def log_gamma(x: Any, xp: Any) -> Any:
    """For x >= 1, to 1e-13, in NumPy or JAX: Stirling's series, once the recurrence has moved x far enough up."""
    shifted = x + _STIRLING_SHIFT
    inverse_square = 1 / (shifted * shifted)
    series = functools.reduce(lambda inner, term: term + inner * inverse_square, reversed(_STIRLING_TERMS))
    passed = xp.log(x[..., None] + np.arange(_STIRLING_SHIFT)).sum(axis=-1)
    return (shifted - 0.5) * xp.log(shifted) - shifted + math.log(2 * math.pi) / 2 + series / shifted - passed


def unchecked_family(family: str, shape: float) -> ScaledFamily:
    if family == "gamma":
        return ScaledFamily(family, shape, 1 / shape, (1 + 1 / shape) * (1 + 2 / shape), shape)
    if family == "lognormal":
        return ScaledFamily(family, shape, shape**2, (1 + shape**2) ** 3, 1.0)
    first, second, third = (math.lgamma(1 + power / shape) for power in (1, 2, 3))
    return ScaledFamily(family, shape, math.expm1(second - 2 * first), math.exp(third - 3 * first), math.exp(first))


def scaled_family(family: str, shape: float) -> ScaledFamily:
    """This family and shape at mean 1, if it is within the limits."""
    try:
        target = unchecked_family(family, shape)
    except OverflowError:
        target = None
    if target is None or not target.variance <= MAX_CV**2:
        raise LimitError(f"at {shape:g} the coefficient of variation is above {MAX_CV:g}, which is the limit")
    if target.variance * MAX_FITTED_PHASES < 1 - 1e-12:
        raise LimitError(
            f"at {shape:g} the time is so nearly constant that it would need more than {MAX_FITTED_PHASES} phases, "
            "which is the limit; use the erlang family with as many phases as you can afford"
        )
    return target
