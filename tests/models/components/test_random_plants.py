"""The lumped chains of random plants against the same plants written out unit by unit."""

import functools
import math
import random

import numpy as np
import pytest
from enumerated.plant import Dense, Enumerated, at_time, long_run, mean_time_to_failure, present_value, solve, stopped
from enumerated.random_plants import equipped_plant, random_plant
from simulated_plants import assert_agrees
from threadpoolctl import threadpool_limits

import jaxrel
from jaxrel.chain import matrices
from jaxrel.config.fields.values import Scope
from jaxrel.config.matching import Matching, validate
from jaxrel.config.registry import find_model
from jaxrel.models.components import count_states, independent_sets, joint_chain
from jaxrel.models.components.chains.joint import part_chain

SEEDS = range(40)
EQUIPPED_SEEDS = range(60)
MOST_STATES = 200
TIMES = [2.5, 6.0]  # the second is a date of most calendars

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):  # the matrices are small
        yield


def checked(config):
    aged = [name for name, group in config["group"].items() if "replace_at" in group]
    stand_ins = tuple((f"group.{name}.replace_at", 2) for name in aged)
    keys = {key: value for key, value in config.items() if key != "model"}
    return validate(find_model("components"), keys, Scope(), Matching(stand_ins=stand_ins)).sections


@functools.cache
def case(seed):
    """The first plant of this seed that is neither trivial nor too large to write out."""
    draw = random.Random(seed)
    while True:
        config, is_up = random_plant(draw)
        plant = checked(config)
        if len(config["group"]) < min(1 + seed % 4, 2) or not 8 < count_states(plant) < MOST_STATES:
            continue
        if dense := (enumerated := Enumerated(config, is_up)).dense(MOST_STATES):
            return config, plant, enumerated, dense


def written_out(chain, names, intervals):
    size = chain.size

    def amounts(terms, name):
        def of(event):
            return matrices.row_sums(terms, size, matrices.count_of(event)).dense()[:, 0]

        if name == "profit_rate":
            return -sum((cost * of(event) for event, cost in chain.event_costs.items()), np.zeros(size))
        return of(name.removesuffix("_rate"))

    def gauge(name):
        return matrices.gauge_vector(chain, "_reward" if name == "profit_rate" else name).dense()[:, 0]

    calendar, period = [], math.lcm(*intervals)
    for time in range(1, period + 1):
        calendar.append((1, np.eye(size), {}))
        for interval, events, jumps, first in chain.occasions.values():
            if (time - round(first * interval)) % round(interval) == 0:
                matrix = matrices.expand(jumps, (size, size)).dense()
                found = {name: amounts(jumps, name) for name in names if name.endswith("_rate")}
                found["profit_rate"] = found.get("profit_rate", np.zeros(size)) - chain.event_costs[events[0][0]]
                calendar.append((0, matrix + np.diag(1 - matrix.sum(axis=1)), found))
    readouts = {name: gauge(name) + amounts(chain.moves, name) * name.endswith("_rate") for name in names}
    return Dense(matrices.start_vector(chain).dense()[:, 0], matrices.transitions(chain).dense(), readouts, calendar)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_chain_is_the_plant(seed):
    _, plant, enumerated, dense = case(seed)
    chain = joint_chain(plant)
    names = [name for name in dense.readouts if not name.startswith(("unavail", "_needed", "_birnbaum", "_critical"))]
    expected, found = solve(dense), solve(written_out(chain, names, enumerated.intervals()))
    for name in names:
        assert found[name] == pytest.approx(expected[name], rel=1e-8, abs=1e-12), name
    assert chain.size <= count_states(plant)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_the_chain_until_failure(seed):
    _, plant, enumerated, _ = case(seed)
    chain = joint_chain(plant, until_failure=True)
    found = solve(written_out(chain, ["availability"], enumerated.intervals()))
    expected = solve(enumerated.dense(MOST_STATES, until_failure=True))
    assert found["availability"] == pytest.approx(expected["availability"], rel=1e-8, abs=1e-12)
    assert chain.size <= count_states(plant, until_failure=True)


@pytest.mark.parametrize("seed", SEEDS[1::4])
def test_patterns_give_the_system_and_sets_give_their_own_groups(seed):
    _, plant, enumerated, dense = case(seed)
    expected, names = solve(dense), list(plant.group)

    def up(mask):
        return enumerated.is_up({name for bit, name in enumerate(names) if mask >> bit & 1})

    chain, patterns, changes, *_ = part_chain(plant, tuple(names))
    working = [gauge for mask, gauge in patterns.items() if up(mask)]
    outages = [f"{event}_rate" for (before, after), event in changes.items() if up(before) and not up(after)]
    found = solve(written_out(chain, working + outages, enumerated.intervals()))
    assert sum(found[name][0] for name in working) == pytest.approx(expected["availability"][0])
    assert sum(found[name][0] for name in outages) == pytest.approx(expected["outage_rate"][0])
    for groups in independent_sets(plant):
        own = [f"down.{name}" for name in groups]
        found = solve(written_out(joint_chain(plant, groups), own, enumerated.intervals()))
        assert np.allclose([found[name] for name in own], [expected[name] for name in own], rtol=1e-8)


@pytest.mark.parametrize("calendar", [False, True])
def test_a_loaded_plant_has_the_same_long_run(calendar):
    config, _, _, dense = next(
        one
        for one in map(case, SEEDS)
        if bool(one[2].intervals()) == calendar
        and all("repair" in group and "replace_at" not in group for group in one[0]["group"].values())
    )
    expected = {name: late for name, (_, late) in solve(dense).items()}
    down = 1 - expected["availability"]
    expected |= {"importance.a": expected["_both_down.a"] / down, "mean_downtime": down / expected["outage_rate"]}
    expected = {name: value for name, value in expected.items() if not name.startswith("_")}
    found = jaxrel.load({"model": "components", **config}).stationary(measures=list(expected))
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, rel=1e-7, abs=1e-12)


@functools.cache
def equipped(seed, wanted=lambda config: True):
    """The first equipped plant of this seed that is neither trivial nor large."""
    draw = random.Random(seed)
    while True:
        config = equipped_plant(draw)
        units = [group["units"] for group in config["group"].values()]
        if (
            len(units) == (1, 2, 2, 1, 2, 3)[seed % 6]
            and sum(units) < 5
            and wanted(config)
            and count_states(checked(config)) < 250
        ):
            dense = (enumerated := Enumerated(config, sort=True)).dense(MOST_STATES)
            if dense and len(dense.start) > 6:
                return config, enumerated, dense


def is_lasting(config):
    """Whether every unit comes back, and has no fixed age, which a chain only approximates."""
    groups = config["group"].values()
    return all(
        "repair" in one and ("scrap" in one) == ("resupply" in one) and "replace_at" not in one for one in groups
    )


def is_joint(config):
    return is_lasting(config) and len(independent_sets(checked(config))) == 1


def is_apart(config):
    return is_lasting(config) and "output" in config and len(independent_sets(checked(config))) > 1


def at_times(dense):
    """By measure, its values at `TIMES`."""
    rows = [at_time(dense, t) | {"unreliability": at_time(stopped(dense), t)["unavailability"]} for t in TIMES]
    names = [name for name in rows[0] if not name.startswith("_") and not name.endswith("_rate")]
    return {name: [row[name] for row in rows] for name in names}


def test_the_equipped_plants_have_every_key():
    text = str([equipped(seed)[0] for seed in EQUIPPED_SEEDS])
    keys = (
        "output block grace capacity wear every from_stage service dormant first_test shock chance scrap resupply "
        "threshold call_out vacation backs_up per_output price per_service per_inspection per_visit max_failed"
    )
    assert [key for key in keys.split() if text.count(f"'{key}':") < 4] == []


@pytest.mark.parametrize("seed", EQUIPPED_SEEDS)
def test_the_chain_is_the_equipped_plant(seed):
    config, enumerated, dense = equipped(seed)
    chain = joint_chain(plant := checked(config))
    names = [name for name in dense.readouts if not name.startswith(("unavail", "_needed", "_birnbaum", "_critical"))]
    expected, found = solve(dense), solve(written_out(chain, names, enumerated.intervals()))
    for name in names:
        assert found[name] == pytest.approx(expected[name], rel=1e-8, abs=1e-12), name
    assert chain.size <= count_states(plant)


@pytest.mark.parametrize("seed", EQUIPPED_SEEDS[::2])
def test_the_equipped_chain_until_failure(seed):
    config, enumerated, dense = equipped(seed)
    chain = joint_chain(plant := checked(config), until_failure=True)
    found = solve(written_out(chain, ["availability"], enumerated.intervals()))
    assert found["availability"] == pytest.approx(solve(stopped(dense))["availability"], rel=1e-8, abs=1e-12)
    assert chain.size <= count_states(plant, until_failure=True)


def test_the_long_run_of_sets_that_a_calendar_takes_down():
    config, _, dense = equipped(11, is_apart)
    expected = long_run(dense)
    found = jaxrel.load(config).stationary({}, list(expected))
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, rel=1e-7, abs=1e-11)


@pytest.mark.parametrize(("seed", "kind"), [(1, is_joint), (1, is_apart), (4, is_apart)])
def test_every_measure_of_a_loaded_equipped_plant(seed, kind):
    """With no calendar, which takes long to compile; test_equipment_cases.py has those."""
    config, _, dense = equipped(seed, lambda config: "every" not in str(config) and kind(config))
    stationary, transient = long_run(dense), at_times(dense)
    stationary |= {"mean_time_to_failure": mean_time_to_failure(dense), "present_value": present_value(dense, 0.1)}
    transient["present_value"] = [at_time(dense, time, 0.1)["profit"] for time in TIMES]
    found = jaxrel.load(config, {"economics.discount": 0.1}).evaluate({}, list(stationary), list(transient), TIMES)
    for values, expected in ((found.stationary, stationary), (found.transient, transient)):
        for name in expected:
            np.testing.assert_allclose(values[name], expected[name], rtol=1e-7, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("seed", range(12))
def test_a_simulated_equipped_plant(seed):
    config, _, dense = equipped(seed, is_lasting)
    stationary, transient = long_run(dense), at_times(dense)
    system = jaxrel.load(config | {"solver": "simulation"})
    found = system.simulate({}, list(stationary), list(transient), TIMES, precision=0.03, events=4e5)
    timed = {f"{name}@{t:g}": x for name, row in transient.items() for t, x in zip(TIMES, row, strict=True)}
    assert_agrees(found, stationary | timed)


def test_criticality_alone_can_be_simulated():
    unit = {key: {"family": "exponential", "mean": 1} for key in ("life", "repair")}
    config = {"model": "components", "solver": "simulation", "group": {"a": unit, "b": unit}}
    assert_agrees(jaxrel.load(config).simulate({}, ["criticality.a"], events=4e5), {"criticality.a": 1 / 3})
