"""What a simulation says when it cannot reach its precision, or has nothing to find."""

import numpy as np
import pytest
from simulated_plants import assert_agrees, exponential, fixed, plant, unit, weibull

from jaxrel import ConfigError, Status

RARE = {"a": {"units": 4, "needed": 1, "life": exponential(1000), "repair": exponential(1)}}


def test_an_outage_that_was_never_seen_gives_a_bound():
    found = plant(RARE).simulate({}, ["unavailability", "availability", "outage_rate"], events=1e5)
    assert found.status is Status.NOT_CONVERGED and "no outage" in found.reason
    assert 1001.0**-4 < found.values["unavailability"] < 1e-4
    assert found.values["availability"] == pytest.approx(1 - found.values["unavailability"], abs=1e-15)
    assert found.values["outage_rate"] > 4 * 1001.0**-4


def test_a_failure_that_was_never_seen_gives_a_bound():
    found = plant(RARE).simulate({}, ["mean_time_to_failure"], ["unreliability"], [100], events=1e5)
    assert found.status is Status.NOT_CONVERGED and "no outage" in found.reason
    assert 1000 < found.values["mean_time_to_failure"] < 2.5e11
    assert 4e-10 < found.values["unreliability@100"] <= 1


@pytest.mark.parametrize("question", [(["unavailability"],), ([], ["unavailability"], [500])])
def test_a_budget_that_ends_keeps_values_and_intervals(question):
    found = unit(exponential(100), exponential(5)).simulate({}, *question, precision=1e-4, events=2e5)
    assert found.status is Status.NOT_CONVERGED and "ran out" in found.reason
    assert 1e5 < found.events < 2.2e5
    assert_agrees(found, dict.fromkeys(found.values, 5 / 105))
    assert all(0 < error < 0.01 for error in found.errors.values())


def test_a_plant_that_is_never_repaired():
    found = plant({"a": {"units": 2, "running": 1, "life": weibull(2, 50)}}).simulate(events=1e6)
    assert found.status is Status.OK
    assert_agrees(found, {"unavailability": 1, "mean_time_to_failure": 100})


@pytest.mark.parametrize(
    "group",
    [{"mode": [{"rate": 0}]}, {"life": fixed(10), "replace_at": 5}, {"life": fixed(10), "units": 2, "running": 1}],
)
def test_a_plant_that_never_fails_has_no_finite_life(group):
    found = plant({"a": {"repair": fixed(1), **group}}).simulate(events=3e5)
    assert found.status is Status.OK or "no outage" in found.reason
    assert found.values["unavailability"] <= found.errors["unavailability"] < 1e-3
    assert np.isinf(found.values["mean_time_to_failure"] + found.errors["mean_time_to_failure"])


@pytest.mark.parametrize("mean", [-1.0, 0.0, np.nan, np.inf])
def test_an_invalid_design(mean):
    found = unit(weibull(2, 100), exponential(5)).simulate({"group.a.life.mean": mean}, ["availability"])
    assert found.status is Status.INVALID and "group.a.life" in found.reason
    assert np.isnan(found.values["availability"])


@pytest.mark.parametrize("settings", [{"precision": 0}, {"precision": 2}, {"events": 3}, {"seed": -1}, {"sed": 1}])
def test_bad_settings_are_refused_by_name(settings):
    with pytest.raises(ConfigError, match=next(iter(settings))):
        unit(exponential(100), exponential(5), simulation=settings)
    with pytest.raises(ConfigError, match=next(iter(settings))):
        unit(exponential(100), exponential(5)).simulate({}, ["availability"], **{"events": 1e5} | settings)
