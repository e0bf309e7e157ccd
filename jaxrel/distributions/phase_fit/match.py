"""From a family and a level of accuracy, or a number of phases, to phases in a row."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.core.blas import one_blas_thread
from jaxrel.core.limits import MAX_FITTED_PHASES
from jaxrel.distributions.coxian import Coxian
from jaxrel.distributions.phase_fit import ladder
from jaxrel.distributions.phase_fit.cache import cached
from jaxrel.distributions.phase_fit.criteria import FINE, LEVELS, STANDARD, Criteria
from jaxrel.distributions.targets import ScaledFamily

VERSION = 1  # raise it with any change to this package that alters a match, so that no older one is used
_OTHER_ORDER = 1.4  # a second match has at least this many times the phases that a config asks for, or as many fewer


@dataclass(frozen=True, eq=False)
class RelativeFit(Coxian):
    """A ladder passed from its fastest rate, which ends after phase i with probability `weights[i]`.

    In this form a time starts in one phase, so that starting several at once is one move and not their product.
    """

    weights: np.ndarray
    error: float  # the largest relative error of either tail
    quantiles: tuple[float, float]  # between which it was measured

    @property
    def ending(self) -> np.ndarray:
        return _branches(self.weights)[0]

    def quality(self) -> str:
        first, last = self.quantiles
        return (
            f"the mean is exact, and both tails are within {rounded_up_percent(self.error)} "
            f"from the {first:.2g} to the {last:g} quantile"
        )


def rounded_up_percent(error: float) -> str:
    digit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{100 * digit * math.ceil(error / digit):g}%"


def _branches(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chances to end after each phase and to go on. Either may be tiny, so neither is 1 less the other."""
    reached = np.cumsum(weights[::-1])[::-1]
    divisor = np.where(reached > 0, reached, 1)
    return np.where(reached > 0, weights / divisor, 1), np.append(reached[1:], 0) / divisor


def fit(target: ScaledFamily, level: int = STANDARD, phases: int | None = None) -> RelativeFit:
    """The match with the fewest phases that meets a level, or the best with so many phases.

    Given both, a finer or coarser level than the standard stands for a match of a higher or lower order than `phases`.
    Where the limit on phases leaves no room for a finer match, the fine level is one of a lower order.
    """
    if level == STANDARD or (phases is None and level != FINE):
        return _fit(target, level, phases)
    order = phases or len(_fit(target, STANDARD, None).rates)
    more = math.ceil(order * _OTHER_ORDER)
    if level != FINE or more > MAX_FITTED_PHASES:
        return _fit(target, STANDARD, max(math.floor(order / _OTHER_ORDER), 1))
    fine = _fit(target, FINE, None)
    return fine if phases is None or len(fine.rates) >= more else _fit(target, STANDARD, more)


@functools.lru_cache(maxsize=1024)
def _fit(target: ScaledFamily, level: int, phases: int | None) -> RelativeFit:
    key = f"{VERSION} {target.family} {float(target.shape)!r} {level} {phases}"
    rates, weights, error, quantiles = cached(key, lambda: _search(target, level, phases))
    weights = np.array(weights)
    return RelativeFit(target, np.array(rates), _branches(weights)[1], weights, error, tuple(quantiles))


def _search(target: ScaledFamily, level: int, phases: int | None) -> list[Any]:
    # Threads only slow matrices this small, and their number would change the rounding.
    with one_blas_thread():
        if phases is None:
            criteria = Criteria(target, LEVELS[level])
            found = ladder.fewest_phases(criteria)
            rates, weights = found.rates, found.weights
            if found.worst * LEVELS[level].slack > LEVELS[-1].slack:
                criteria, rates, weights = _of_order(target, MAX_FITTED_PHASES)
            used = np.flatnonzero(weights)[-1] + 1
            rates, weights = rates[:used], weights[:used]
        else:
            criteria, rates, weights = _of_order(target, phases)
        weights = weights / weights.sum()
        rates = rates * (weights @ np.cumsum(1 / rates))
        quantiles = float(target.cdf(np.array([criteria.earliest]))[0]), 1 - criteria.least_survival
        return [rates.tolist(), weights.tolist(), criteria.tail_error(rates, weights), quantiles]


def _of_order(target: ScaledFamily, phases: int) -> tuple[Criteria, np.ndarray, np.ndarray]:
    """The match at the finest level that so many phases can meet: too few for a wide range would match none of it."""
    if phases * target.variance <= 1:
        # No time of so few phases is as narrow as the target, and the Erlang comes nearest.
        return Criteria(target, LEVELS[-1]), np.full(phases, float(phases)), np.eye(phases)[-1]
    for level in LEVELS:
        criteria = Criteria(target, level)
        found = ladder.of_order(criteria, phases)
        if found.worst <= 1:
            break
    return criteria, found.rates, found.weights
