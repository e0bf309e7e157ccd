"""The lumped chains of random plants against the same plants written out unit by unit."""

import functools
import math
import random

import numpy as np
import pytest
from enumerated.plant import Dense, Enumerated, solve
from enumerated.random_plants import random_plant
from threadpoolctl import threadpool_limits

import jaxrel
from jaxrel.chain import matrices
from jaxrel.config.fields.values import Scope
from jaxrel.config.matching import Matching, validate
from jaxrel.config.registry import find_model
from jaxrel.models.components import count_states, independent_sets, joint_chain
from jaxrel.models.components.chains.joint import part_chain

SEEDS = range(40)
MOST_STATES = 200


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):  # the matrices are small
        yield


@functools.cache
def case(seed):
    """The first plant of this seed that is neither trivial nor too large to write out."""
    draw = random.Random(seed)
    while True:
        config, is_up = random_plant(draw)
        aged = [name for name, group in config["group"].items() if "replace_at" in group]
        stand_ins = tuple((f"group.{name}.replace_at", 2) for name in aged)
        plant = validate(find_model("components"), config, Scope(), Matching(stand_ins=stand_ins)).sections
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
        for interval, events, jumps, _ in chain.occasions.values():
            if time % round(interval) == 0:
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
