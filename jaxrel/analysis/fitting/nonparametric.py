"""The share that has failed by each age, with no family assumed.

Turnbull's self-consistent estimate, written in hazards so that survivors and late entry need no imputation. Where all
failures have known ages, its first step is the Kaplan-Meier estimate, and its last.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.distributions.lives import Lives

MAX_INSPECTION_AGES = 1000  # with more, intervals are widened to a grid of GRID_AGES, which a plot cannot show
GRID_AGES = 300
MAX_STEPS = 3000  # of Turnbull's iteration, which converges only linearly
SETTLED = 1e-8  # the largest change of a share in one step


class Steps(NamedTuple):
    """The share that has failed just before and by each age, of the units that reach the age `start`."""

    method: str
    start: float
    ages: np.ndarray
    before: np.ndarray
    after: np.ndarray
    left_out: int  # units, watched at ages that no other unit links to these


def failed_share(lives: Lives) -> Steps:
    kept = _linked(lives)
    lower, upper, entry, count = (column[kept] for column in (lives.lower, lives.upper, lives.entry, lives.count))
    failed = np.isfinite(upper)
    inspected = bool((lower < upper)[failed].any())
    ages = np.unique(np.concatenate([lower, upper[failed], entry]))
    if inspected and len(ages) > MAX_INSPECTION_AGES:
        ranks = np.round((len(ages) - 1) / (1 + np.exp(-np.linspace(-1, 1, GRID_AGES) * np.log(2 * len(ages)))))
        ages = ages[np.unique(ranks.astype(int))]
    # Cell j holds the ages above ages[j - 1], up to ages[j]. A failure lies in one of the cells from first to last.
    cells = len(ages)
    passed = np.searchsorted(ages, lower, side="right")
    last = np.searchsorted(ages, upper[failed])
    first = passed[failed] = np.minimum(passed[failed], last)
    joined = np.minimum(np.searchsorted(ages, entry, side="right"), passed)
    present = np.cumsum(np.bincount(joined, count, cells + 1) - np.bincount(passed, count * ~failed, cells + 1))[:-1]
    spans, which = np.unique(first * cells + last, return_inverse=True)
    first, last, weights = spans // cells, spans % cells, np.bincount(which, count[failed])

    # Moving a failure later, up to the end of an interval or to an entry, never lowers the likelihood.
    possible = (np.bincount(last, minlength=cells) + np.bincount(joined, minlength=cells + 2)[1:-1]) > 0
    masses, after = possible / possible.sum(), np.zeros(cells)
    for _ in range(MAX_STEPS if inspected else 1):
        deaths = _expected_deaths(masses, first, last, weights) if inspected else np.bincount(last, weights, cells)
        at_risk = present - np.cumsum(deaths) + deaths
        hazards = np.divide(deaths, np.maximum(at_risk, deaths), out=np.zeros(cells), where=deaths > 0)
        surviving = np.cumprod(1 - hazards)
        masses = hazards * np.concatenate([[1], surviving[:-1]])
        change, after = np.abs(1 - surviving - after).max(), 1 - surviving
        if change < SETTLED:
            break
    steps = deaths > 0.01  # of a unit; less is what the iteration has not yet moved away
    method = "Turnbull" if inspected else "Kaplan-Meier"
    left_out = lives.units - int(count.sum())
    return Steps(method, float(entry.min()), ages[steps], (after - masses)[steps], after[steps], left_out)


def _expected_deaths(masses: np.ndarray, first: np.ndarray, last: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Share out each failure among its cells, in proportion to their masses."""
    beyond = np.append(np.cumsum(masses[::-1])[::-1], 0)
    rates = weights / np.maximum(beyond[first] - beyond[last + 1], 1e-300)
    changes = np.bincount(first, rates, len(beyond)) - np.bincount(last + 1, rates, len(beyond))
    return masses * np.maximum(np.cumsum(changes)[:-1], 0)


def _linked(lives: Lives) -> np.ndarray:
    """The rows of the stretch of ages with most failures. Nothing is known across an age with no unit watched."""
    order = np.argsort(lives.entry, kind="stable")
    reached = np.maximum.accumulate(lives.lower[order])
    stretch = np.empty(len(order), int)
    stretch[order] = np.concatenate([[0], np.cumsum(lives.entry[order][1:] > reached[:-1])])
    return stretch == np.argmax(np.bincount(stretch, lives.count * lives.failed))
