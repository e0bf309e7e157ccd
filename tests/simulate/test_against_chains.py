"""Random plants, simulated and solved exactly."""

import random

import numpy as np
import pytest
from enumerated.plant import Enumerated, solve
from enumerated.random_plants import random_plant
from simulated_plants import assert_agrees, exponential
from threadpoolctl import threadpool_limits

import jaxrel

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")

TIMES = [0.7, 6.0]  # the second is a date of most calendars


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):  # the matrices are small
        yield


def small_plant(seed, wanted=lambda config: True):
    """The first of this seed that is neither trivial nor large, and the same plant written out unit by unit."""
    draw = random.Random(seed)
    while True:
        config, is_up = random_plant(draw)
        for group in config["group"].values():
            group.pop("replace_at", None)  # which a chain only approximates
        if wanted(config) and len(config["group"]) > seed % 2:
            dense = Enumerated(config, is_up).dense(120)
            if dense and len(dense.start) > 6:
                return {"model": "components", **config}, dense


def is_repaired(config):
    return all("repair" in group and {"life", "mode"} & set(group) for group in config["group"].values())


def is_undated(config):
    return is_repaired(config) and "_every" not in str(config)


def simulate(config, *question, **settings):
    return jaxrel.load(config | {"solver": "simulation"}).simulate({}, *question, precision=0.03, **settings)


def exactly(config, stationary, transient=(), times=None):
    found = jaxrel.load(config).evaluate({}, stationary, transient, times)
    timed = {f"{name}@{t:g}": float(x) for name in transient for t, x in zip(times, found.transient[name], strict=True)}
    return {name: float(value) for name, value in found.stationary.items()} | timed


@pytest.mark.parametrize("seed", range(24))
def test_the_long_run_is_that_of_the_plant_written_out(seed):
    config, dense = small_plant(seed, is_repaired)
    expected = {name: late for name, (_, late) in solve(dense).items() if not name.startswith("_")}
    assert_agrees(simulate(config, list(expected), events=3e5), expected)


@pytest.mark.parametrize("seed", range(100, 107))
def test_every_default_measure(seed):
    config, _ = small_plant(seed)
    measures = jaxrel.load(config | {"solver": "simulation"}).measures
    expected = exactly(config, measures.stationary, measures.transient, TIMES)
    found = simulate(config, None, None, TIMES, events=1.5e6)
    assert_agrees(found, {name: value for name, value in expected.items() if np.isfinite(value)})


@pytest.mark.parametrize("seed", range(200, 204))
def test_rates_at_a_time(seed):
    config, _ = small_plant(seed, is_undated)
    question = [], ["hazard", "outage_rate", "repair.a_rate", "profit_rate"], [2.0]
    assert_agrees(simulate(config, *question, events=1e6), exactly(config, *question))


@pytest.mark.parametrize("life", [exponential(4), {"family": "erlang", "phases": 3, "mean": 4}])
@pytest.mark.parametrize("most", [2, 3])
def test_max_failed(life, most):
    group = {"units": 2, "needed": 1, "life": life, "repair": exponential(1.5), "crew": "x"}
    config = {"model": "components", "max_failed": most, "group": {"a": group, "b": group}, "crew": {"x": {}}}
    names = ["unavailability", "busy.x", "down.b", "repair.a_rate"]
    assert_agrees(simulate(config, names), exactly(config, names))
