"""Seven plants in tests/cases/equipment, whose figures come from an independent solver."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from enumerated.plant import Enumerated, at_time, long_run, mean_time_to_failure, present_value, stopped
from threadpoolctl import threadpool_limits

import jaxrel

CASES = sorted((Path(__file__).parents[2] / "cases" / "equipment").glob("*.toml"))
TIMES = [500, 8700]

pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: case.stem)


def figures(case):
    """The stationary figures, and the transient ones at `TIMES`."""
    rows = json.loads(case.with_suffix(".json").read_text())
    return [{row["measure"]: row["value"] for row in rows if row.get("times") == times} for times in (None, TIMES)]


def assert_equal(found, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-6, err_msg=name)


def test_the_enumeration_that_other_tests_rely_on(case):
    config, (stationary, transient) = tomllib.loads(case.read_text()), figures(case)
    with threadpool_limits(1):
        dense, discount = Enumerated(config, sort=True).dense(1000), config.get("economics", {}).get("discount")
        found = long_run(dense) | {"mean_time_to_failure": mean_time_to_failure(dense)}
        late = at_time(dense, TIMES[0]) | {"unreliability": at_time(stopped(dense), TIMES[0])["unavailability"]}
        if discount:
            found["present_value"] = present_value(dense, discount)
            late["present_value"] = at_time(dense, TIMES[0], discount)["profit"]
    assert_equal(found, stationary)
    assert_equal(late, {name: values[0] for name, values in transient.items()})


def test_by_simulation(case):
    expected, _ = figures(case)
    found = jaxrel.load(case, {"solver": "simulation"}).simulate({}, list(expected), precision=0.1, events=3e6)
    assert found.errors["unavailability"] < 0.2 * expected["unavailability"]
    for name, value in expected.items():
        assert abs(found.values[name] - value) <= 2 * found.errors[name] + 1e-9 * abs(value), name


def test_exactly(case):
    stationary, transient = figures(case)
    found = jaxrel.load(case).evaluate({}, list(stationary), list(transient), TIMES)
    assert_equal(found.stationary, stationary)
    assert_equal(found.transient, transient)
