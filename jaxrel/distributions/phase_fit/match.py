"""Find a Coxian distribution with few phases that meets the criteria for one Weibull, gamma or lognormal time.

In the notation of `criteria`, the problem is to minimise |A(r) w - b| over the rates r and the weights w >= 0. It is a
separable least-squares problem, and is solved in four nested stages:

1. For given rates, the weights are a non-negative least-squares solution (`weighted`).
2. The logarithms of the rates move by Levenberg-Marquardt steps, from the best of a few starts (`_descend`).
3. After a near miss, the rows with the largest errors get more emphasis and the steps go on. This iterative reweighting
   leans from the least sum of squares towards the least worst error (`of_order`).
4. The number of phases, or *order*, grows until the criteria are met, and is then cut by bisection (`fewest_phases`).

`fit` is the entry. It scales the result so that the mean is exact, and caches it. The search uses no random numbers,
but another linear-algebra library may round differently, and so find another match within the same tolerances.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.blas import one_blas_thread
from jaxrel.core.limits import MAX_FITTED_PHASES
from jaxrel.distributions.coxian import Coxian
from jaxrel.distributions.phase_fit.cache import cached
from jaxrel.distributions.phase_fit.criteria import FINE, LEVELS, STANDARD, Criteria
from jaxrel.distributions.phase_fit.nonnegative import nonnegative_solution
from jaxrel.distributions.targets import ScaledFamily

# These decide how few phases a match takes and how soon it is found. The criteria alone decide its accuracy.
_PHASES_PER_E_FOLD = 0.5  # of rates that follow a fractional power of time
_STEPS, _TRIES = 30, 6  # of a descent, and of the damping of one step
_LEAST_PROGRESS = 0.02  # the share of the squared error that a step must remove for the descent to go on
_SMOOTHNESS = 10.0  # how much more a step is damped for moving neighbouring rates apart
_ROUNDS, _NEAR_MISS = 4, 2.5  # of reweighting the worst errors, and the error below which that is worth trying
_SPARE = 0.1  # the share of its phases that a Coxian may have to spare
_MOST_TUNED = 128  # phases; a longer Coxian keeps the best of its starts, as a step costs the cube of its length


class Mixture(NamedTuple):
    """Rates from the fastest, the weight of each path, and the errors over their tolerances."""

    rates: np.ndarray
    weights: np.ndarray
    errors: np.ndarray

    @property
    def worst(self) -> float:
        return float(abs(self.errors).max())


def weighted(
    criteria: Criteria, rates: np.ndarray, emphasis: np.ndarray | None = None, free: np.ndarray | None = None
) -> Mixture:
    """The best mixture of the paths of these rates, with each error multiplied by its `emphasis`."""
    paths, emphasis = criteria.of_paths(rates), np.ones(len(criteria.wanted)) if emphasis is None else emphasis
    weights = nonnegative_solution(paths * emphasis[:, None], criteria.wanted * emphasis, free)
    return Mixture(rates, weights, paths @ weights - criteria.wanted)


def fewest_phases(criteria: Criteria) -> Mixture:
    """About the shortest Coxian that meets the criteria, or the best if none within the limit does."""
    least = math.ceil(max(1 / criteria.target.variance, _early_power(criteria) - 0.01, 2))
    order = too_few = min(least + _fast_phases(criteria) // 2, MAX_FITTED_PHASES)
    best = mixture = of_order(criteria, order)
    while best.worst > 1 and order < MAX_FITTED_PHASES:
        growth = min(0.04 + 0.1 * math.log(mixture.worst), 0.4) if order < _MOST_TUNED else 0.25
        too_few, order = order, min(order + max(1, round(order * growth)), MAX_FITTED_PHASES)
        mixture = of_order(criteria, order)
        best = min(best, mixture, key=lambda found: found.worst)
    while best.worst <= 1 and order - too_few > max(1, _SPARE * order):
        mixture = of_order(criteria, middle := (order + too_few) // 2)
        best, too_few, order = (mixture, too_few, middle) if mixture.worst <= 1 else (best, middle, order)
    return best


def of_order(criteria: Criteria, order: int) -> Mixture:
    """The best Coxian found with this many phases."""
    starts = (weighted(criteria, rates) for rates in _starts(criteria, order))
    mixture = min(starts, key=lambda start: start.errors @ start.errors)
    emphasis = np.ones(len(criteria.wanted))
    best = mixture = _descend(criteria, mixture, emphasis)
    # Least squares spends phases on errors that are small enough already. This leans towards the least worst error.
    for _ in range(_ROUNDS):
        if not 1 < best.worst < _NEAR_MISS:
            break
        emphasis = emphasis * np.maximum(abs(mixture.errors) / 0.7, 1)
        mixture = _descend(criteria, weighted(criteria, mixture.rates, emphasis, mixture.weights > 0), emphasis)
        best = min(best, mixture, key=lambda found: found.worst)
    return best


def _early_power(criteria: Criteria) -> float:
    """The power of time that the chance to end follows at the earliest time."""
    return float(np.diff(np.log(criteria.target.cdf(criteria.earliest * np.exp([0, 0.01]))))[0] / 0.01)


def _fastest(criteria: Criteria) -> float:
    return 1.5 * (_early_power(criteria) + 1) / criteria.earliest


def _fast_phases(criteria: Criteria) -> int:
    """About how many rates must lie between those of the bulk and the fastest."""
    return max(round(_PHASES_PER_E_FOLD * math.log(_fastest(criteria) * min(criteria.target.variance, 1) / 2)), 0)


def _starts(criteria: Criteria, order: int) -> Iterator[np.ndarray]:
    """Rates in a geometric series, which suit a wide time; and equal rates after a few fast ones, for a narrow one."""
    target, fastest = criteria.target, _fastest(criteria)
    late = max(criteria.latest / 2, 1)
    lasting = target.tails(late * np.exp([0, 0.01]))[1]
    slowest = math.log(lasting[0] / lasting[1]) / (0.01 * late)  # the hazard far out
    yield np.geomspace(max(fastest, slowest), slowest, order)
    if target.variance > 1:
        return
    if target.family == "lognormal":
        for spread in np.linspace(0.3, 0.9, 7):
            rates = np.geomspace(1, (slowest / fastest) ** spread, order)
            yield rates * (1 / rates).sum() / (1 + (criteria.latest - 1) * spread / 2)
    most_fast = min(_fast_phases(criteria), order // 2 + 2, order - 1)
    for fast in sorted({0, most_fast // 2, most_fast}):
        for deviations in (1.0, 1.4, 1.8):
            # The longest path lies so many deviations out, of the variance that the paths do not have themselves.
            longest = 1 + deviations * math.sqrt(max(target.variance - 1 / (order - fast), 0))
            bulk = (order - fast) / longest
            yield np.append(np.geomspace(max(fastest, bulk), bulk, fast + 1)[:-1], np.full(order - fast, bulk))


def _descend(criteria: Criteria, mixture: Mixture, emphasis: np.ndarray) -> Mixture:
    """Levenberg-Marquardt steps in the logarithms of the rates, each solved together with the weights."""
    order, damping = len(mixture.rates), 1.0
    differences = np.diff(np.eye(order), axis=0)
    metric = np.vstack([np.eye(order), math.sqrt(_SMOOTHNESS) * differences])
    for step in range(_STEPS if order <= _MOST_TUNED else 0):
        loss = np.square(mixture.errors * emphasis).sum()
        slopes = criteria.slopes(mixture.rates, mixture.weights) * emphasis[:, None]
        linear = np.column_stack([criteria.of_paths(mixture.rates), criteria.wanted]) * emphasis[:, None]
        for _ in range(_TRIES):
            penalty = math.sqrt(damping * max(loss, 1e-4)) * metric
            # The best move is linear in the weights. Eliminate it, and what is left is a problem for them alone.
            moves = np.linalg.solve(slopes.T @ slopes + penalty.T @ penalty, slopes.T @ linear)
            left = np.vstack([linear - slopes @ moves, penalty @ moves])
            weights = nonnegative_solution(left[:, :-1], left[:, -1], mixture.weights > 0)
            move = moves[:, -1] - moves[:, :-1] @ weights
            rates = np.sort(mixture.rates * np.exp(move / max(1, abs(move).max())))[::-1]
            tried = weighted(criteria, rates, emphasis, weights > 0)
            if (progress := 1 - np.square(tried.errors * emphasis).sum() / loss) > 0:
                break
            damping *= 6
        else:
            break
        mixture, damping = tried, damping / 4
        if progress < _LEAST_PROGRESS and step > 2:
            break
    return mixture


VERSION = 1  # raise it with any change to this package that alters a match, so that no older one is used
_OTHER_ORDER = 1.4  # a second match has at least this many times the phases that a config asks for, or as many fewer


@dataclass(frozen=True, eq=False)
class RelativeFit(Coxian):
    """A Coxian whose rates fall from the first, which ends after phase i with probability `weights[i]`.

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
            found = fewest_phases(criteria)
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
        found = of_order(criteria, phases)
        if found.worst <= 1:
            break
    return criteria, found.rates, found.weights
