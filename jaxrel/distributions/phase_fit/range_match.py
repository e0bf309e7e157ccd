"""A match whose shape is an input: one ladder, with weights that are smooth functions of the shape."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.core.errors import LimitError
from jaxrel.distributions.phase_fit import range_ladder
from jaxrel.distributions.phase_fit.cache import cached
from jaxrel.distributions.phase_fit.criteria import STANDARD
from jaxrel.distributions.phase_fit.match import VERSION, rounded_up_percent
from jaxrel.distributions.targets import log_gamma, scaled_family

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
    coefficients: np.ndarray  # by knot and rung; none is negative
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
    rates, coefficients, error = cached(key, lambda: range_ladder.search(narrow, wide, level, phases))
    return RangeFit(family, span, np.array(rates), np.array(coefficients), error)
