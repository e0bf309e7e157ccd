"""Search for the rates of a ladder. Its weights are then a linear problem.

With its rates in order, a ladder can stand for any acyclic phase-type time of as many phases (Cumani, 1982).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel.core.limits import MAX_FITTED_PHASES
from jaxrel.distributions.phase_fit.criteria import Criteria
from jaxrel.distributions.phase_fit.nonnegative import nonnegative_solution

# These decide how few phases a match takes and how soon it is found. The criteria alone decide its accuracy.
_RUNGS_PER_E_FOLD = 0.5  # of rates that follow a fractional power of time
_STEPS, _TRIES = 30, 6  # of a descent, and of the damping of one step
_LEAST_PROGRESS = 0.02  # the share of the squared error that a step must remove for the descent to go on
_SMOOTHNESS = 10.0  # how much more a step is damped for moving neighbouring rates apart
_ROUNDS, _NEAR_MISS = 4, 2.5  # of stressing the worst errors, and the error below which that is worth trying
_SPARE = 0.1  # the share of its phases that a ladder may have to spare
_MOST_TUNED = 128  # phases; a longer ladder keeps the best of its starts, as a step costs the cube of its length


class Ladder(NamedTuple):
    """Rates from the fastest, the weight of each rung, and the errors over their tolerances."""

    rates: np.ndarray
    weights: np.ndarray
    errors: np.ndarray

    @property
    def worst(self) -> float:
        return float(abs(self.errors).max())


def weighted(
    criteria: Criteria, rates: np.ndarray, stress: np.ndarray | None = None, free: np.ndarray | None = None
) -> Ladder:
    """The best mixture of the rungs of these rates, with each error multiplied by its `stress`."""
    rungs, stress = criteria.of_rungs(rates), np.ones(len(criteria.wanted)) if stress is None else stress
    weights = nonnegative_solution(rungs * stress[:, None], criteria.wanted * stress, free)
    return Ladder(rates, weights, rungs @ weights - criteria.wanted)


def fewest_phases(criteria: Criteria) -> Ladder:
    """About the shortest ladder that meets the criteria, or the best if none within the limit does."""
    least = math.ceil(max(1 / criteria.target.variance, _early_power(criteria) - 0.01, 2))
    order = too_few = min(least + _fast_rungs(criteria) // 2, MAX_FITTED_PHASES)
    best = ladder = of_order(criteria, order)
    while best.worst > 1 and order < MAX_FITTED_PHASES:
        growth = min(0.04 + 0.1 * math.log(ladder.worst), 0.4) if order < _MOST_TUNED else 0.25
        too_few, order = order, min(order + max(1, round(order * growth)), MAX_FITTED_PHASES)
        ladder = of_order(criteria, order)
        best = min(best, ladder, key=lambda found: found.worst)
    while best.worst <= 1 and order - too_few > max(1, _SPARE * order):
        ladder = of_order(criteria, middle := (order + too_few) // 2)
        best, too_few, order = (ladder, too_few, middle) if ladder.worst <= 1 else (best, middle, order)
    return best


def of_order(criteria: Criteria, order: int) -> Ladder:
    """The best ladder found with this many phases."""
    starts = (weighted(criteria, rates) for rates in _starts(criteria, order))
    ladder = min(starts, key=lambda start: start.errors @ start.errors)
    stress = np.ones(len(criteria.wanted))
    best = ladder = _descend(criteria, ladder, stress)
    # Least squares spends phases on errors that are small enough already. This leans towards the least worst error.
    for _ in range(_ROUNDS):
        if not 1 < best.worst < _NEAR_MISS:
            break
        stress = stress * np.maximum(abs(ladder.errors) / 0.7, 1)
        ladder = _descend(criteria, weighted(criteria, ladder.rates, stress, ladder.weights > 0), stress)
        best = min(best, ladder, key=lambda found: found.worst)
    return best


def _early_power(criteria: Criteria) -> float:
    """The power of time that the chance to end follows at the earliest time."""
    return float(np.diff(np.log(criteria.target.cdf(criteria.earliest * np.exp([0, 0.01]))))[0] / 0.01)


def _fastest(criteria: Criteria) -> float:
    return 1.5 * (_early_power(criteria) + 1) / criteria.earliest


def _fast_rungs(criteria: Criteria) -> int:
    """About how many rates must lie between those of the bulk and the fastest."""
    return max(round(_RUNGS_PER_E_FOLD * math.log(_fastest(criteria) * min(criteria.target.variance, 1) / 2)), 0)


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
    rungs = min(_fast_rungs(criteria), order // 2 + 2, order - 1)
    for fast in sorted({0, rungs // 2, rungs}):
        for deviations in (1.0, 1.4, 1.8):
            # The longest rung lies so many deviations out, of the variance that the rungs do not have themselves.
            longest = 1 + deviations * math.sqrt(max(target.variance - 1 / (order - fast), 0))
            bulk = (order - fast) / longest
            yield np.append(np.geomspace(max(fastest, bulk), bulk, fast + 1)[:-1], np.full(order - fast, bulk))


def _descend(criteria: Criteria, ladder: Ladder, stress: np.ndarray) -> Ladder:
    """Levenberg-Marquardt steps in the logarithms of the rates, each solved together with the weights."""
    order, damping = len(ladder.rates), 1.0
    differences = np.diff(np.eye(order), axis=0)
    metric = np.vstack([np.eye(order), math.sqrt(_SMOOTHNESS) * differences])
    for step in range(_STEPS if order <= _MOST_TUNED else 0):
        loss = np.square(ladder.errors * stress).sum()
        slopes = criteria.slopes(ladder.rates, ladder.weights) * stress[:, None]
        linear = np.column_stack([criteria.of_rungs(ladder.rates), criteria.wanted]) * stress[:, None]
        for _ in range(_TRIES):
            penalty = math.sqrt(damping * max(loss, 1e-4)) * metric
            # The best move is linear in the weights. Eliminate it, and what is left is a problem for them alone.
            moves = np.linalg.solve(slopes.T @ slopes + penalty.T @ penalty, slopes.T @ linear)
            left = np.vstack([linear - slopes @ moves, penalty @ moves])
            weights = nonnegative_solution(left[:, :-1], left[:, -1], ladder.weights > 0)
            move = moves[:, -1] - moves[:, :-1] @ weights
            rates = np.sort(ladder.rates * np.exp(move / max(1, abs(move).max())))[::-1]
            tried = weighted(criteria, rates, stress, weights > 0)
            if (progress := 1 - np.square(tried.errors * stress).sum() / loss) > 0:
                break
            damping *= 6
        else:
            break
        ladder, damping = tried, damping / 4
        if progress < _LEAST_PROGRESS and step > 2:
            break
    return ladder
