"""Each family's random times and hazards, against SciPy."""

import math

import numpy as np
import pytest
from scipy import special, stats
from simulated_plants import exponential, lognormal, unit, weibull

from jaxrel.simulate.records import SECTIONS


def weibull_pair(shape):
    return weibull(shape, 7), stats.weibull_min(shape, scale=7 / special.gamma(1 + 1 / shape))


def gamma_pair(shape):
    return {"family": "gamma", "shape": shape, "mean": 7}, stats.gamma(shape, scale=7 / shape)


def lognormal_pair(cv):
    return lognormal(cv, 7), stats.lognorm(math.sqrt(math.log1p(cv**2)), scale=7 / math.hypot(1, cv))


FAMILIES = [
    (exponential(7), stats.expon(scale=7)),
    ({"family": "erlang", "phases": 4, "mean": 7}, stats.gamma(4, scale=7 / 4)),
    *map(weibull_pair, (0.4, 0.8, 2.5, 60)),
    *map(gamma_pair, (0.2, 0.7, 3.3, 900)),
    *map(lognormal_pair, (0.02, 1, 6)),
]
PHASES = [
    (
        {"family": "hyperexponential", "weights": [0.2, 0.8], "means": [30, 1]},
        lambda t: 1 - 0.2 * np.exp(-t / 30) - 0.8 * np.exp(-t),
    ),
    ({"initial": [1, 0], "matrix": [[-1, 1], [0, -2]]}, lambda t: (1 - np.exp(-t)) ** 2),
]


def assert_distribution(life, times, shares):
    found = unit(life, exponential(1)).simulate({}, [], ["unreliability"], times, precision=0.005, events=2e5)
    values, errors = (np.array(list(part.values())) for part in (found.values, found.errors))
    assert np.all(abs(values - shares) <= 2.2 * errors) and errors.max() < 0.02


@pytest.mark.parametrize(("life", "law"), FAMILIES)
def test_lives_have_the_distribution_of_their_family(life, law):
    shares = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    assert_distribution(life, law.ppf(shares), shares)


@pytest.mark.parametrize(("life", "cdf"), PHASES)
def test_lives_of_phases(life, cdf):
    times = np.array([0.2, 1, 3])
    assert_distribution(life, times, cdf(times))


@pytest.mark.parametrize(("life", "law"), FAMILIES)
def test_hazards(life, law):
    from jaxrel.simulate.layout import _FAMILIES, _complete_law
    from jaxrel.simulate.variates import hazard

    record = np.zeros(1, SECTIONS["law"])[0]
    record["family"], record["mean"] = _FAMILIES[life["family"]], life["mean"]
    record["shape"] = next((life[key] for key in ("shape", "cv", "phases") if key in life), 1)
    _complete_law(record)
    ages = np.append(law.ppf([1e-9, 0.01, 0.5]), law.isf([0.3, 0.01, 1e-12]))
    assert [hazard(record, age) for age in ages] == pytest.approx(law.pdf(ages) / law.sf(ages), rel=1e-8, abs=0)
