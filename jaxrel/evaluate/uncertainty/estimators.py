"""Estimate statistics of a measure from its values at randomised quasi-Monte Carlo draws, in NumPy or JAX.

The mean and the standard deviation are those of the sample. A percentile is a kernel quantile estimator, which has a
steadier gradient than one order statistic. Sobol indices use the pick-freeze estimators of Saltelli and of Jansen: the
measure is evaluated on two samples A and B (`first` and `second`), and on A with one input taken from B (`mixed`).

The draws are not independent, so the usual standard error does not apply. They come from several independent
scramblings of one Sobol sequence, and the sampling error is the jackknife that leaves out one scrambling at a time.

Values have a row for each time and a column for each draw. `kept` marks the draws that count; the others may be NaN.
`xp` is NumPy or `jax.numpy`, and `frozen` stops a gradient.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.evaluate.uncertainty.points import SCRAMBLINGS

# A percentile averages the order statistics within this many standard deviations of its rank, with triangular weights.
# That makes its gradient steady. The bias falls as 1 / draws, faster than the sampling error.
WINDOW = 2.0

# A measure whose standard deviation is below this share of its size varies by rounding alone.
ROUNDING = 1e-14

# So many draws are few, or a twentieth of them all if that is less. The mean of a lognormal whose largest 20 of 4,096
# draws make half of it has about a fifth of its weight beyond them all, where no sampling error can see it.
FEW_DRAWS = 20
_FEWEST_JUDGED = 8  # with fewer draws in all, it means nothing that a few dominate

# Student's t at 97.5% for 1 to SCRAMBLINGS - 1 degrees of freedom, which makes a standard error a 95% interval.
_STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365)


def mean(xp: Any, values: Any, kept: Any) -> Any:
    return xp.where(kept, values, 0.0).sum(axis=-1) / xp.maximum(kept.sum(axis=-1), 1)


def _unit(xp: Any, values: Any, kept: Any) -> Any:
    """The largest size among the values. In that unit, the squares of a rare measure do not underflow."""
    largest = xp.where(kept & xp.isfinite(values), abs(values), 0.0).max(axis=-1, keepdims=True)
    return xp.where(largest > 0, largest, 1.0)


def _standardised(xp: Any, values: Any, kept: Any, frozen: Callable) -> tuple[Callable[[Any], Any], Any, Any]:
    """A function that centres and scales values like these; their variance on that scale; and the scale."""
    unit = _unit(xp, frozen(values), kept)
    scaled = xp.where(kept, values, 0.0) / unit
    centre = mean(xp, scaled, kept)[..., None]
    variance = mean(xp, (scaled - centre) ** 2, kept)
    return lambda other: other / unit - centre, variance, unit[..., 0]


def sd(xp: Any, values: Any, kept: Any, frozen: Callable) -> Any:
    """It is infinite if a draw is. The points are even and not independent, so there is no Bessel's correction."""
    _, variance, unit = _standardised(xp, xp.where(xp.isinf(values), 0.0, values), kept, frozen)
    flat = variance <= ROUNDING**2
    found = xp.where(flat, 0.0, unit * xp.sqrt(xp.where(flat, 1.0, variance)))
    return xp.where((kept & xp.isinf(values)).any(axis=-1), np.inf, found)


def percentile(xp: Any, ordered: Any, kept: Any, share: float) -> Any:
    """A kernel quantile estimator (Sheather and Marron, JASA 85, 1990). `kept` is in the order of the values."""
    count, ranks = kept.sum(axis=-1, keepdims=True), xp.cumsum(kept, axis=-1) - 1
    centre = xp.clip(share * count - 0.5, 0, count - 1)
    reach = xp.minimum(WINDOW * xp.sqrt(count * share * (1 - share)), count * min(share, 1 - share) + 0.5)
    # With a whole number for its half-width, the kernel's weights add up to 1 and are centred exactly.
    reach = xp.maximum(xp.floor(reach + 1e-9), 1.0)
    weights = xp.where(kept, xp.maximum(reach - abs(ranks - centre), 0.0), 0.0) / reach**2
    found = (weights * xp.where(weights > 0, ordered, 0.0)).sum(axis=-1)
    return xp.where((kept & xp.isnan(ordered)).any(axis=-1), np.nan, found)


def sobol(xp: Any, first: Any, mixed: Any, second: Any, kept: Any, frozen: Callable) -> Any:
    """An input's share of the variance: alone, or without a `second` sample its total. With no variance it is 0.

    The estimators are (b) and (f) in table 2 of Saltelli and others, Computer Physics Communications 181, 2010. The
    variance is that of the two samples that are compared, whose errors then partly cancel; heavy tails need that.
    """
    compared = xp.concatenate([first if second is None else second, mixed], axis=-1)
    standard, variance, _ = _standardised(xp, compared, xp.concatenate([kept, kept], axis=-1), frozen)
    first, mixed = (standard(xp.where(kept, values, 0.0)) for values in (first, mixed))
    terms = (mixed - first) * ((mixed - first) / 2 if second is None else standard(xp.where(kept, second, 0.0)))
    part = mean(xp, terms, kept)
    flat = variance <= ROUNDING**2
    return xp.where(flat, 0.0, part / xp.where(flat, 1.0, variance))


def dominant_draws(values: np.ndarray, kept: np.ndarray, of_variance: bool) -> int:
    """The fewest draws that make more than half of the mean, or of the variance, at any time; 0 unless they are few."""
    kept = kept & np.isfinite(values)
    if of_variance:
        standard, variance, _ = _standardised(np, values, kept, lambda value: value)
        terms = np.where(kept & (variance > ROUNDING**2)[..., None], standard(values) ** 2, 0.0)
    else:
        terms = np.where(kept, abs(values), 0.0)
    if (draws := terms.shape[-1]) < _FEWEST_JUDGED:
        return 0
    few = min(max(draws // FEW_DRAWS, 1), FEW_DRAWS)
    largest = -np.sort(np.partition(-terms, few, axis=-1)[..., :few], axis=-1)
    enough = (2 * largest.cumsum(axis=-1) > terms.sum(axis=-1, keepdims=True)).any(axis=0)
    return int(enough.argmax()) + 1 if enough.any() else 0


def sampling_error(xp: Any, without: Callable[[Any], Any], draws: int) -> Any:
    """Half the width of a 95% interval, by the jackknife over the scramblings.

    `without` gives the statistic for each of a column of scramblings, as it is when that one is left out.
    """
    groups = min(SCRAMBLINGS, draws)
    estimates = xp.moveaxis(without(np.arange(groups)[:, None, None]), 0, -1)
    spread = sd(xp, estimates, np.ones(groups, bool), lambda value: value)
    return _STUDENT[groups - 2] * np.sqrt(groups - 1) * spread
