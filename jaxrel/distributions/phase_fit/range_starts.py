"""First guesses at the parts of a ladder for a range of shapes. They decide its length, and not its accuracy."""

import math

import numpy as np

from jaxrel.distributions.phase_fit.criteria import Level, latest_time
from jaxrel.distributions.phase_fit.range_criteria import RangeCriteria
from jaxrel.distributions.targets import ScaledFamily, unchecked_family

_BULK = 4.0  # rates up to this multiple of 1 / variance make the bulk of a time, and faster ones its early tail
_RIPPLE = 5.4  # rates a factor exp(h) apart follow a power of time with a ripple that goes as exp(-pi^2 / h)
_SLOW_STEP = 0.33  # between the logarithms of a Weibull's slow rates, times its shape
_BULK_RATES = 1.3 * 1.06 ** np.arange(24)  # those that are tried for a thin tail, times its variance


def _ripple_step(level: Level) -> float:
    return math.pi**2 / (_RIPPLE - math.log(level.slack))


def with_even_early_rates(criteria: RangeCriteria, rates: np.ndarray) -> np.ndarray:
    """Put in place of the fast rates, which suit one power of time, a geometric series that suits any."""
    narrow = criteria.narrow
    bulk = rates[rates <= max(_BULK / min(narrow.variance, 1), _BULK * np.median(rates[-len(rates) // 3 :]))]
    fastest = 1.5 * (min(narrow.shape, 4) + 1.5) / criteria.earliest
    count = max(math.ceil(math.log(fastest / bulk[0]) / _ripple_step(criteria.level)), 0)
    return np.append(np.geomspace(fastest, bulk[0], count + 1)[:-1], bulk)


def with_equal_bulk(criteria: RangeCriteria, shape: float, met: float, most: int) -> np.ndarray | None:
    """The slowest run of equal rates that, after the early ones, matches this thin-tailed shape; if any does."""
    goal, variance = criteria.goal(shape), unchecked_family("weibull", shape).variance
    for rate in _BULK_RATES / variance:
        if (count := math.ceil(rate * (1 + 2 * math.sqrt(variance)))) > most:
            break
        rates = with_even_early_rates(criteria, np.full(count, rate))
        weights, errors = goal.solve(criteria.of_rungs(rates))
        if abs(errors).max() <= met:
            return rates[: np.flatnonzero(weights)[-1] + 1]
    return None


def with_slow_rates(rates: np.ndarray, first: float, wide: ScaledFamily, level: Level) -> np.ndarray:
    """Go on from a ladder that serves the Weibull shape `first` down to the rate at which the far tail of `wide` falls.

    The heavier a tail, the further apart its rates may lie.
    """

    def far_hazard(shape: float) -> float:
        target = unchecked_family("weibull", shape)
        late = latest_time(target, level) / 2
        return float(shape * (late * target.mean_by_scale) ** shape / late)

    shapes = np.geomspace(first, wide.shape, 12)
    depths = np.maximum.accumulate([-math.log(far_hazard(shape)) for shape in shapes])
    slow, closeness = [-math.log(rates[-1])], math.sqrt(_ripple_step(level) * _RIPPLE) / math.pi
    while slow[-1] < depths[-1]:
        step = closeness * _SLOW_STEP / np.interp(slow[-1], depths, shapes)
        slow.append(slow[-1] + min(step, 0.7 * _ripple_step(level)))
    return np.append(rates, np.exp(-np.array(slow[1:])))
