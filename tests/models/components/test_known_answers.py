"""Plants with a closed form, and the safety architectures of IEC 61508-6, annex B."""

import math

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxrel
from jaxrel.config import load_config
from jaxrel.core.errors import LimitError
from jaxrel.models.components import count_states, joint_chain


def exponential(mean):
    return {"family": "exponential", "mean": mean}


def erlang(phases, mean):
    return {"family": "erlang", "phases": phases, "mean": mean}


def plant(groups, **keys):
    return {"model": "components", "group": groups, **keys}


def long_run(config, *names):
    found = jaxrel.load(config).stationary(measures=names)
    return [float(found[name]) for name in names]


def parts(count, **keys):
    """Different parts in series, with one repairer. Part i fails at i / 100,000 of the rate of its repair."""
    groups = {
        f"p{i}": {"life": exponential(1e5 / i), "repair": exponential(1), "crew": "c"} for i in range(1, count + 1)
    }
    return plant(groups, crew={"c": {}}, **keys)


@pytest.mark.parametrize(("needed", "units"), [(1, 1), (1, 2), (2, 2), (2, 3), (1, 3)])
def test_safety_architectures(needed, units):
    undetected, detected, beta, beta_detected, interval, repair = 2e-7, 1.8e-6, 0.02, 0.01, 8760, 8
    total = undetected + detected

    def down_time(order):
        return (undetected * (interval / (order + 1) + repair) + detected * repair) / total

    if needed == units:
        expected, beta, beta_detected = units * total * down_time(1), 0, 0
    else:
        failures, alone = units - needed + 1, (1 - beta) * undetected + (1 - beta_detected) * detected
        expected = math.perm(units, failures) * alone**failures * math.prod(map(down_time, range(1, failures + 1)))
        expected += beta_detected * detected * repair + beta * undetected * (interval / 2 + repair)
    modes = [{"rate": undetected, "beta": beta, "test_every": interval}, {"rate": detected, "beta": beta_detected}]
    config = plant({"channels": {"units": units, "needed": needed, "mode": modes, "repair": exponential(repair)}})
    # The formulas keep only the leading terms, and repair a common failure in the time of one channel.
    assert long_run(config, "unavailability") == pytest.approx([expected], rel=0.01)


def test_units_with_repairers_of_their_own_feel_only_mean_times():
    """Independent units are down for repair / (life + repair), whatever the shapes."""
    units = {"units": 5, "needed": 3, "life": erlang(3, 90), "repair": erlang(2, 10)}
    expected = sum(math.comb(5, down) * 0.1**down * 0.9 ** (5 - down) for down in (3, 4, 5))
    assert long_run(plant({"g": units}), "unavailability", "repair.g_rate") == pytest.approx([expected, 5 / 100])
    # With no stock, the wait for a part is a further stage of each repair.
    store = {"s": {"stock": 0, "lead_time": erlang(2, 6)}}
    config = plant({"g": units | {"repair": erlang(2, 4), "store": "s"}}, store=store)
    assert long_run(config, "unavailability") == pytest.approx([expected])


def test_spares_that_may_not_start():
    spares = {"units": 4, "running": 1, "life": exponential(50), "fails_to_start": "p"}
    system = jaxrel.load(plant({"g": spares}, variables={"p": 0.0}))
    life = jax.value_and_grad(lambda p: system.stationary({"p": p}, ["mean_time_to_failure"])["mean_time_to_failure"])
    assert np.allclose([life(0.25), life(0.0)], [(50 * (1 + 3 * 0.75), -150), (200, -150)])


def test_age_replacement():
    def survival(age):
        return math.exp(-age / 50) * (1 + age / 50)

    running, fails = quad(survival, 0, 60)[0], 1 - survival(60)
    unit = {"life": erlang(2, 100), "repair": exponential(3), "replace_at": 60, "per_replacement": 1, "per_repair": 9}
    expected = np.array([3 * fails, -(1 - fails) - 9 * fails]) / (running + 3 * fails)
    assert long_run(plant({"g": unit}), "unavailability", "profit_rate") == pytest.approx(expected, rel=1e-5)


def test_a_series_that_stops_has_one_part_down_at_a_time():
    config = parts(40, stop_when_down=True)
    assert count_states(load_config(config).sections) == 41
    assert long_run(config, "availability") == pytest.approx([1 / (1 + sum(range(41)) / 1e5)], rel=1e-12)


@pytest.mark.parametrize(("most", "warned"), [(1, True), (2, False)])
def test_max_failed_reports_its_edge(most, warned):
    # With equal repair rates, a set of k parts down weighs k! times the product of their loads.
    weights = np.poly(-np.arange(1, 21) / 1e5) * [float(math.factorial(k)) for k in range(21)]
    kept, system = weights[: most + 1], jaxrel.load(parts(20, max_failed=most))
    found = system.stationary(measures=["unavailability", "at_max_failed"])
    assert found["unavailability"] == pytest.approx(kept[1:].sum() / kept.sum(), rel=1e-10)
    assert found["at_max_failed"] == pytest.approx(kept[-1] / kept.sum(), rel=1e-10)
    estimate = system.error_estimate(stationary=["availability"])
    assert estimate.absolute["unavailability"] > abs(found["unavailability"] - weights[1:].sum() / weights.sum())
    assert [f"raise max_failed above {most}" in text for text in estimate.warnings] == [True] * warned


def test_a_common_cause_that_max_failed_leaves_out_is_warned_of():
    group = {"units": 3, "mode": [{"rate": 1e-5, "beta": 0.1}], "repair": exponential(1)}
    assert "raise max_failed" in jaxrel.load(plant({"g": group}, max_failed=2)).error_estimate().warnings[0]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (parts(20), r"group\.p1, .* and 14 more groups: .* 10,485,761 states.*set max_failed"),
        (plant({"few": {}, "many": {"units": 60, "life": erlang(9, 5)}}), r"group\.many, group\.few: .*fewer phases"),
        (plant({"g": {"units": 10**9, "life": erlang(900, 5)}}), r"group\.g: .* 10\^"),
    ],
)
def test_a_plant_too_large_is_refused_before_it_is_built(config, message):
    with pytest.raises(LimitError, match=message):
        joint_chain(load_config(config).sections)


def test_first_failure_of_a_long_series_needs_few_states():
    assert joint_chain(load_config(parts(60)).sections, until_failure=True).size == 2
