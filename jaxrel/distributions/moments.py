"""Match gamma, Weibull and lognormal times of mean 1 with phases in a row (Coxian distributions).

Mean and variance are always exact, which takes at least 1 / cv² phases. The third moment is matched too if that takes
at most `SPARE_PHASES` more and brings the distribution function closer.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.distributions.coxian import Coxian
from jaxrel.distributions.targets import ScaledFamily, scaled_family

SPARE_PHASES = 2  # how many more than two moments need may be spent on matching the third


@dataclass(frozen=True, eq=False)
class Fit(Coxian):
    """A match of two or three moments."""

    @property
    def generator(self) -> np.ndarray:
        return np.diag((self.rates * self.onward)[:-1], 1) - np.diag(self.rates)

    @functools.cached_property
    def third_moment_error(self) -> float:
        moment = 6 * np.linalg.matrix_power(np.linalg.inv(-self.generator), 3)[0].sum()
        return float(moment / self.target.third_moment - 1)

    @functools.cached_property
    def gap(self) -> float:
        """The largest difference between the two distribution functions, on a grid whose step keeps doubling."""
        step, now, phase = 2.0**-20 / self.rates.max(), 0.0, np.eye(1, len(self.rates))[0]
        # exp(step * generator) less the identity, which keeps its digits as it is squared.
        change = self.generator * step
        change += change @ change / 2
        times, ended = [], []
        while now < 50:
            for _ in range(64):
                now, phase = now + step, phase + phase @ change
                times.append(now)
                ended.append(1 - phase.sum())
            step, change = 2 * step, 2 * change + change @ change
            change[abs(change) < 1e-100] = 0  # denormal numbers are slow
        return float(np.abs(self.target.cdf(np.array(times)) - ended).max())

    def quality(self) -> str:
        match = "mean, variance and third moment match exactly"
        if abs(self.third_moment_error) > 1e-9:
            match = f"mean and variance match exactly, the third moment is off by {self.third_moment_error:+.2%}"
        return f"{match}; the largest error of the CDF is {self.gap:.2g}"


def _two_parts(target: ScaledFamily, head: int, head_mean: float, chance: float, tail: int, tail_mean: float) -> Fit:
    """An Erlang time of `head` phases and then, with probability `chance`, another of `tail` phases."""
    onward = np.ones(head + tail)
    onward[head - 1], onward[-1] = chance, 0.0
    return Fit(target, np.repeat([head / head_mean, tail / tail_mean], [head, tail]), onward)


def _two_moments(target: ScaledFamily) -> Fit:
    variance = target.variance
    order = round(1 / variance)
    if math.isclose(order * variance, 1, rel_tol=1e-12):
        return Fit(target, np.full(order, float(order)), np.append(np.ones(order - 1), 0.0))
    if variance > 1:
        return _two_parts(target, 1, 0.5, 0.5 / variance, 1, variance)
    # Erlang times of order - 1 and order phases, at one rate.
    order = math.ceil(1 / variance)
    short = (order * variance - math.sqrt(order * (1 + variance - order * variance))) / (1 + variance)
    rate = order - short
    return _two_parts(target, order - 1, (order - 1) / rate, 1 - short, 1, 1 / rate)


def _three_moments(target: ScaledFamily, head: int, tail: int) -> Iterator[Fit]:
    """Fits in two parts. Given the odds of the tail's share of the mean, the variance settles the rest."""

    def parts(odds: Any) -> tuple[Any, Any, Any]:
        head_mean, share = 1 / (1 + odds), odds / (1 + odds)
        return head_mean, share, (target.variance - head_mean**2 / head + share**2) / (share * (1 + 1 / tail))

    def excess(odds: Any) -> Any:
        head_mean, share, tail_mean = parts(odds)
        head_2, tail_2 = head_mean**2 * (1 + 1 / head), share * tail_mean * (1 + 1 / tail)
        head_3, tail_3 = head_2 * head_mean * (1 + 2 / head), tail_2 * tail_mean * (1 + 2 / tail)
        return head_3 + 3 * head_2 * share + 3 * head_mean * tail_2 + tail_3 - target.third_moment

    grid = np.geomspace(1e-7, 1e7, 4001)
    for index in np.flatnonzero(np.diff(excess(grid) > 0)):
        low, high = grid[index : index + 2]
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if (excess(middle) > 0) == (excess(low) > 0) else (low, middle)
        head_mean, share, tail_mean = parts(low)
        if share <= tail_mean:
            yield _two_parts(target, head, head_mean, share / tail_mean, tail, tail_mean)


@functools.lru_cache(maxsize=256)
def fit(family: str, shape: float) -> Fit:
    """The phases that stand for this family and shape (for a lognormal, coefficient of variation) at mean 1."""
    target = scaled_family(family, shape)
    plain = _two_moments(target)
    if abs(plain.third_moment_error) < 1e-10:
        return plain
    fewest = len(plain.rates)
    for order in range(max(fewest, 2), fewest + SPARE_PHASES + 1):
        fits = [found for head in sorted({1, order - 1}) for found in _three_moments(target, head, order - head)]
        best = min(fits, key=lambda found: found.gap, default=None)
        if best and best.gap < plain.gap:
            return best
    return plain
