"""A plain step, p exp(hQ), by uniformisation (Jensen, 1953).

With q at least the fastest rate of leaving a state, U = I + Q/q is a stochastic matrix, and

    p exp(hQ) = Σ Poisson(n; qh) p Uⁿ,

where n counts *jumps*. The integral over the step weights the same terms by the chance of more than n jumps, over q. In
discrete time the jumps are the chain's own steps. Nothing is subtracted, so small probabilities keep their digits.

The Poisson chances are found outwards from the likeliest count, so that a long step's do not underflow: Fox and Glynn,
"Computing Poisson probabilities", Communications of the ACM 31 (1988).
"""

from typing import Any

import numpy as np

from jaxrel.linalg.arrays import Flags, Scalars, Vectors
from jaxrel.linalg.engine import PartialSum
from jaxrel.solve.transient.augmented import AugmentedGenerator, Reader
from jaxrel.solve.transient.error_control import Errors, StepRequest, TimeStep

STAY_ROUNDING = 2e-15  # a chance of staying put that is only what rounding leaves of 1 less the moves

# Standard deviations and further terms beyond the Poisson mean.
_USUAL_TAIL = 7.5, 10  # for a tail below 1e-14
_FARTHEST_TAIL = 14.0, 40  # for one below 1e-42, which serves the smallest reading
_JUMPS_PER_CHECK = 8  # the fewest between two checks of a series, since they take time
# A smaller chance is 0, which spares adding its term. Only a survival keeps its digits below the second.
_UNDERFLOW, _NEGLIGIBLE = 1e-300, 1e-60


def usual_terms(mean: Any) -> Any:
    """Of a step with this many jumps on average."""
    return mean + _USUAL_TAIL[0] * mean**0.5 + _USUAL_TAIL[1]


def most_terms(mean: Any) -> Any:
    return mean + _FARTHEST_TAIL[0] * mean**0.5 + _FARTHEST_TAIL[1]


def uniformised_step(
    chain: AugmentedGenerator, read: Reader, request: StepRequest, wanted: Flags, rate: Scalars, longest: int
) -> TimeStep:
    """Jump at `rate`, on average at most `longest` times.

    A state that is many jumps away needs that many terms, however small their weights, so they go on until the
    `request` is met.
    """
    engine, xp, blocks, discrete = chain.engine, chain.engine.xp, request.blocks, chain.subchain.chain.discrete
    means, stay = xp.where(wanted, rate * request.offsets, 0.0), 1 - chain.leaving / rate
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
        _, ledger = request.check(Errors([], []), series.total, series.read)
        return TimeStep(series.total, series.read, wanted, request.sizes, chain.one, ledger)

    def extend(state: tuple) -> tuple:
        series, due, *_ = state
        series = engine.uniformise(matrix, weights, due, series)
        # The chances that are left fall faster than a geometric series.
        tail = xp.take_along_axis(chances[:, :, :1], due[None] + 1, axis=0)[0] * (due + 2) / (due + 2 - mean)
        met, ledger = request.check(Errors([tail], [series.term]), series.total, series.read, truncated=True)
        further = xp.minimum(due + xp.maximum(xp.sqrt(mean).astype(int), _JUMPS_PER_CHECK), last)
        return series, xp.where(met | ~wanted, due, further), met, ledger

    due = xp.where(wanted, _JUMPS_PER_CHECK * xp.ceil(usual_terms(mean) / _JUMPS_PER_CHECK), 0).astype(int)
    series, _, met, ledger = engine.loop(
        lambda state: (state[1] > state[0].jumps).any(), extend, (series, due, ~wanted, request.ledger)
    )
    return TimeStep(series.total, series.read, met, request.sizes, chain.one, ledger)


def _poisson(xp: Any, jumps: np.ndarray, means: Vectors, last: Scalars, least: float) -> Any:
    """The chance of each count of `jumps` up to a design's own `last`, so that no neighbour changes it."""
    up = xp.cumprod(xp.where(jumps > means, (jumps <= last) * means / np.maximum(jumps, 1), 1.0), axis=0)
    down = xp.cumprod(xp.where(jumps + 1 <= means, (jumps + 1) / xp.maximum(means, 1), 1.0)[::-1], axis=0)[::-1]
    chances = up * down
    chances = xp.where((chances < least) & (jumps < means), 0.0, chances)
    return chances / chances.sum(axis=0)
