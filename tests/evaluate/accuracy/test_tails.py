"""The error estimate covers the error of a reliability at every time: where the matches cross, and far in the tails."""

import numpy as np
import pytest
from closed_forms import distribution, exponential, standby

import jaxrel

LIVES = [
    *({"family": "weibull", "shape": shape} for shape in (0.7, 1.3, 2, 3)),
    {"family": "weibull", "shape": 2, "phases": 4},
    {"family": "gamma", "shape": 2.5},
    {"family": "gamma", "shape": 2.5, "match": "moments"},
    *({"family": "lognormal", "cv": cv} for cv in (0.3, 2)),
]


def assert_covered(system, times, exact, values=None):
    """`exact` has the reliabilities, and the unreliabilities under them."""
    names = ["reliability", "unreliability"]
    found = system.transient(values, times, names)
    estimate = system.error_estimate(values, (), names[:1], times)
    side = np.where(found["reliability"] > 0.5, 1, 0), np.arange(len(times))
    errors = abs(np.array([found[name] for name in names]) - exact)[side]
    assert np.all(errors <= np.array(list(estimate.absolute.values())))
    assert np.all(errors / exact[side] <= np.array(list(estimate.relative.values())))


@pytest.mark.parametrize("life", LIVES, ids=str)
def test_one_unit_from_a_chance_of_a_millionth_to_fail_to_one_of_1e_15_to_last(life):
    life = life | {"mean": 1000}
    law = distribution(life)
    times = np.append(np.geomspace(law.ppf(1e-6), law.median(), 100), np.geomspace(1000, law.isf(1e-15), 100))
    system = jaxrel.load(standby(life, exponential(12), units=1))
    assert_covered(system, times, np.array([law.sf(times), law.cdf(times)]))


def test_a_time_at_which_the_matches_cross_is_warned_of_when_it_is_asked_for_alone():
    life = {"family": "weibull", "shape": 2, "mean": 1000}
    system, law = jaxrel.load(standby(life, exponential(12), units=1)), distribution(life)
    assert_covered(system, [2500.0], np.array([law.sf([2500]), law.cdf([2500])]))
    assert "reliability@2500" in system.error_estimate({}, (), ["reliability"], [2500]).warnings[0]
    assert not system.error_estimate({}, (), ["reliability"], [100, 1000]).warnings


def test_units_in_series_with_a_mean_life_that_is_passed():
    life = {"family": "weibull", "shape": 2, "mean": 1000}
    group = {"units": 2, "needed": 2, "life": life, "repair": exponential(12)}
    times = np.geomspace(5, 2000, 100)
    logs = 2 * distribution(life | {"mean": 400}).logsf(times)
    system = jaxrel.load({"model": "components", "group": {"pumps": group}})
    assert_covered(system, times, np.array([np.exp(logs), -np.expm1(logs)]), {"group.pumps.life.mean": 400.0})
