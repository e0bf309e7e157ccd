"""A plain step: uniformisation (Jensen, 1953), or in discrete time the steps themselves. Nothing is subtracted.

The Poisson chances are found outwards from the likeliest count, so that a long step's do not underflow: Fox and Glynn,
"Computing Poisson probabilities", Communications of the ACM 31 (1988).
"""

from typing import Any

import numpy as np

from jaxrel.linalg.arrays import Flags, Scalars, Vectors
from jaxrel.linalg.engine import PartialSum
from jaxrel.solve.transient.augmented import AugmentedGenerator, Reader
from jaxrel.solve.transient.error_control import Demand, Errors, TimeStep

STAY_ROUNDING = 2e-15  # a chance of staying put that is only what rounding leaves of 1 less the moves

# Standard deviations and further terms beyond the Poisson mean.
_USUAL_TAIL = 7.5, 10  # for a tail below 1e-14
_FARTHEST_TAIL = 14.0, 40  # for one below 1e-42, which serves the smallest reading
_JUDGED_JUMPS = 8  # the fewest between two judgements of a series, since they take time
# A smaller chance is 0, which spares adding its term. Only a survival keeps its digits below the second.
_UNDERFLOW, _NEGLIGIBLE = 1e-300, 1e-60


def usual_terms(mean: Any) -> Any:
    """Of a step with this many jumps on average."""
    return mean + _USUAL_TAIL[0] * mean**0.5 + _USUAL_TAIL[1]


def most_terms(mean: Any) -> Any:
    return mean + _FARTHEST_TAIL[0] * mean**0.5 + _FARTHEST_TAIL[1]


def plain_step(
    chain: AugmentedGenerator, read: Reader, demand: Demand, wanted: Flags, rate: Scalars, longest: int
) -> TimeStep:
    """Jump at `rate`, on average at most `longest` times.

    A state that is many jumps away needs that many terms, however small their weights, so they go on until the `demand`
    is met.
    """
    engine, xp, blocks, discrete = chain.engine, chain.engine.xp, demand.blocks, chain.subchain.chain.discrete
    means, stay = xp.where(wanted, rate * demand.offsets, 0.0), 1 - chain.leaving / rate
    mean = means[:, :1]
    last = (mean if discrete else most_terms(mean)).astype(int)
    jumps = np.arange(engine.bound(last, longest if discrete else int(most_terms(longest))) + 3).reshape(-1, 1, 1, 1)
    if discrete:
        stay, chances = xp.where(abs(stay) < STAY_ROUNDING, 0.0, stay), (jumps == means).astype(float)
    else:
        chances = _poisson(xp, jumps, means, last + 1, _NEGLIGIBLE if chain.subchain.closed else _UNDERFLOW)
    later = xp.cumsum(xp.concatenate([0 * chances[:1], chances[:0:-1]]), axis=0)[::-1]
    weights, matrix = xp.stack([chances, later / rate], axis=2), chain.jump_matrix(len(blocks), 1 / rate, stay, read)
    first = weights[0, ..., None, :] * read(blocks)[:, None, None]
    series = PartialSum(0 * last, blocks, [chances[0, :, :1] * block for block in blocks], first)
    if discrete:
        series = engine.uniformise(matrix, weights, last, series)
        _, ledger = demand.judge(Errors([], []), series.total, series.read)
        return TimeStep(series.total, series.read, wanted, demand.sizes, chain.one, ledger)

    def extend(state: tuple) -> tuple:
        series, due, *_ = state
        series = engine.uniformise(matrix, weights, due, series)
        # The chances that are left fall faster than a geometric series.
        tail = xp.take_along_axis(chances[:, :, :1], due[None] + 1, axis=0)[0] * (due + 2) / (due + 2 - mean)
        met, ledger = demand.judge(Errors([tail], [series.term]), series.total, series.read, truncated=True)
        further = xp.minimum(due + xp.maximum(xp.sqrt(mean).astype(int), _JUDGED_JUMPS), last)
        return series, xp.where(met | ~wanted, due, further), met, ledger

    due = xp.where(wanted, _JUDGED_JUMPS * xp.ceil(usual_terms(mean) / _JUDGED_JUMPS), 0).astype(int)
    series, _, met, ledger = engine.loop(
        lambda state: (state[1] > state[0].jumps).any(), extend, (series, due, ~wanted, demand.ledger)
    )
    return TimeStep(series.total, series.read, met, demand.sizes, chain.one, ledger)


def _poisson(xp: Any, jumps: np.ndarray, means: Vectors, last: Scalars, least: float) -> Any:
    """The chance of each count of `jumps` up to a design's own `last`, so that no neighbour changes it."""
    up = xp.cumprod(xp.where(jumps > means, (jumps <= last) * means / np.maximum(jumps, 1), 1.0), axis=0)
    down = xp.cumprod(xp.where(jumps + 1 <= means, (jumps + 1) / xp.maximum(means, 1), 1.0)[::-1], axis=0)[::-1]
    chances = up * down
    chances = xp.where((chances < least) & (jumps < means), 0.0, chances)
    return chances / chances.sum(axis=0)
