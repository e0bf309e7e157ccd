"""The stochastic search on functions with known optima and Gaussian noise."""

import numpy as np
import pytest

from jaxrel.study.search import Box, Method, Verdict
from jaxrel.study.search.stochastic import Reading, StochasticSearch


def noisy(constrained):
    """x + 4 / x + y + 9 / y, which is least at (2, 3), or with x y <= 1 at (sqrt(1 / 2), sqrt(2))."""

    def read(values, precision, seed, _):
        (x, y), random = values, np.random.default_rng([seed, *values.view(np.uint64)])
        terms = np.array([x + 4 / x + y + 9 / y, 1 - x * y])
        slopes = np.array([[1 - 4 / x**2, 1 - 9 / y**2], [-y, -x]])
        errors = precision * np.array([terms[0], x * y])
        slope_errors = errors[:, None] / values
        terms, slopes = (
            a + e / 1.96 * random.normal(size=a.shape) for a, e in ((terms, errors), (slopes, slope_errors))
        )
        return Reading(*(part[: 1 + constrained] for part in (terms, errors, slopes, slope_errors)))

    return read


@pytest.mark.parametrize(("constrained", "best"), [(False, [2, 3]), (True, [0.5**0.5, 2**0.5])])
def test_ranges_and_gaps_cover_the_truth(constrained, best):
    def loss(values):
        return (values + np.array([4, 9]) / values).sum()

    search, covered, bounded = StochasticSearch(Box([0.01] * 2, [100] * 2, [30, 0.1]), Method(), 0.02, 0), [], []
    for seed in range(20):
        read = noisy(constrained)
        found = search.solve(lambda at, precision, own, slopes: read(at, precision, own + seed, slopes))  # noqa: B023
        assert found.verdict is Verdict.CONVERGED
        assert found.values == pytest.approx(best, rel=0.15)
        covered.append((found.low <= best) & (best <= found.high))
        bounded.append(loss(found.values) - loss(np.array(best)) <= found.gap)
    assert np.mean(covered) >= 0.85
    assert np.mean(bounded) >= 0.85
