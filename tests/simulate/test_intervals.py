"""A 95% interval holds the exact value about 95% of the time, and allows for the start of a long run."""

import numpy as np
import pytest
from scipy import optimize, stats
from simulated_plants import assert_agrees, assert_covers, exponential, fixed, lognormal, plant, unit, weibull

import jaxrel
from jaxrel import Status


def over_seeds(system, count, *question, **settings):
    return [system.simulate({}, *question, seed=seed, **settings) for seed in range(count)]


def pairs(runs, name):
    return [(run.values[name], run.errors[name]) for run in runs]


def test_a_long_run():
    system = unit(weibull(2, 100), lognormal(2, 5), economics={"revenue": 10.0, "downtime": 50.0})
    exact = {"unavailability": 5 / 105, "outage_rate": 1 / 105, "mean_downtime": 5, "profit_rate": 750 / 105}
    runs = over_seeds(system, 80, list(exact))
    for name, value in exact.items():
        assert_covers(pairs(runs, name), value)


def test_a_first_failure():
    """A unit and a cold spare last for life (1 + 1 / p), where p is the chance that a repair outlasts a life."""
    system = plant({"a": {"units": 2, "running": 1, "life": exponential(10), "repair": fixed(2)}})
    runs = over_seeds(system, 80, ["mean_time_to_failure"])
    assert_covers(pairs(runs, "mean_time_to_failure"), 10 * (1 + 1 / -np.expm1(-0.2)))


def takacs(share, year=8760):
    """The chance that downtime is at most this share, with lives of mean 1000 and two phases of repair of mean 12."""
    failures, downtime = np.arange(1, 80), share * year
    count = stats.poisson((year - downtime) / 1000)
    return count.pmf(0) + count.pmf(failures) @ stats.gamma.cdf(downtime, 2 * failures, scale=12)


def test_the_spread_of_a_year():
    system = unit(exponential(1000), {"family": "erlang", "phases": 2, "mean": 24}, target={"availability": 0.965})
    high = optimize.brentq(lambda share: takacs(share) - 0.9, 0, 0.5)
    exact = {"missed.availability": 1 - takacs(0.035), "q90.unavailability": high, "q10.availability": 1 - high}
    runs = over_seeds(system, 80, [], list(exact), [8760], precision=0.1)
    for name, value in exact.items():
        assert_covers(pairs(runs, f"{name}@8760"), value)


def test_rare_outages():
    """Units that are repaired independently are each down for repair / (life + repair), whatever the distributions."""
    system = plant({"a": {"units": 3, "needed": 1, "life": weibull(2, 1000), "repair": lognormal(1, 1)}}, 0.1)
    runs = over_seeds(system, 12, ["unavailability"])
    assert all(run.status is Status.OK and "forced" in run.notes[0] for run in runs)
    assert_covers(pairs(runs, "unavailability"), 1001.0**-3)


def test_gradients():
    slopes = {"group.a.life.mean": -5 / 105**2, "group.a.repair.mean": 100 / 105**2}
    runs = over_seeds(unit(weibull(2, 100), lognormal(1, 5)), 30, ["unavailability"], by=list(slopes))
    for name, slope in slopes.items():
        found = np.array(
            [(run.slopes["unavailability"][name], run.slope_errors["unavailability"][name]) for run in runs]
        )
        # The allowance for the step makes these intervals wider than chance alone would.
        assert np.sum(abs(found[:, 0] - slope) <= found[:, 1]) >= 26
        assert found[:, 1].max() < 0.1 * abs(slope)


@pytest.mark.parametrize(
    ("life", "repair"),
    [
        (weibull(20, 1000), exponential(30)),
        (weibull(200, 1000), fixed(30)),
        (lognormal(0.002, 1000), fixed(30)),
        (fixed(1000), exponential(30)),
    ],
)
def test_units_that_begin_in_step_have_drifted_apart_in_the_long_run(life, repair):
    found = plant({"a": {"units": 2, "needed": 1, "life": life, "repair": repair}}).simulate(
        {}, ["unavailability"], events=5e6
    )
    assert_agrees(found, {"unavailability": (30 / 1030) ** 2})


def test_fixed_lives_and_repairs_stay_in_step():
    system = plant({"a": {"units": 2, "needed": 1, "life": fixed(1000), "repair": fixed(30)}})
    found = system.simulate({}, ["unavailability", "mean_time_to_failure"])
    assert found.status is Status.OK
    assert_agrees(found, {"unavailability": 30 / 1030, "mean_time_to_failure": 1000})


def test_replacement_at_an_age():
    law = stats.weibull_min(3, scale=100)
    life = {"family": "weibull", "shape": 3, "scale": 100}
    system = plant({"a": {"life": life, "repair": exponential(5), "replace_at": 60, "per_replacement": 2.0}})
    up = law.expect(lambda age: age, ub=60) + 60 * law.sf(60)
    cycle = up + 5 * law.cdf(60)
    exact = {"availability": up / cycle, "profit_rate": -2 * law.sf(60) / cycle}
    assert_agrees(system.simulate({}, list(exact)), exact)


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_unit_of_time_does_not_matter(scale):
    found = unit(weibull(2, 100 * scale), lognormal(1, 5 * scale)).simulate()
    assert found.status is Status.OK
    assert_agrees(found, {"unavailability": 5 / 105, "mean_time_to_failure": 100 * scale})


def test_a_repair_that_is_very_seldom_very_long():
    repair = {"family": "hyperexponential", "weights": [1 - 1e-5, 1e-5], "means": [1, 1e5]}
    found = unit(exponential(100), repair).simulate({}, ["unavailability"], events=4e6)
    assert_agrees(found, {"unavailability": 2 / 102})


def test_a_chance_near_1_is_not_taken_for_certain():
    found = unit(exponential(1), exponential(1)).simulate({}, [], ["reliability"], [15], events=1e5)
    assert found.status is Status.NOT_CONVERGED
    assert found.values["reliability@15"] + found.errors["reliability@15"] > np.exp(-15)


def fan_and_mill(life, repair):
    """The fan often costs a thousandth of the output, and the mill seldom all of it."""
    groups = {
        "fan": {"life": exponential(1), "repair": exponential(1)},
        "mill": {"life": exponential(life), "repair": exponential(repair)},
    }
    return jaxrel.load({"model": "components", "group": groups, "up": "mill", "output": "mill * (0.999 + 0.001 * fan)"})


def test_small_losses_of_output_do_not_hide_a_rare_total_one_in_the_long_run():
    mill = 100 / (1e6 + 100)
    exact = mill + (1 - mill) * 0.0005
    runs = over_seeds(fan_and_mill(1e6, 100), 12, ["lost_output"], precision=0.1, events=1e6)
    assert sum(abs(run.values["lost_output"] - exact) <= run.errors["lost_output"] for run in runs) >= 10


def test_small_losses_of_output_do_not_hide_a_rare_total_one_at_a_time():
    fan, mill = (-rate / (1 + rate) * np.expm1(-1 - rate) for rate in (1.0, 1e-4))
    exact = mill + (1 - mill) * 0.001 * fan
    runs = over_seeds(fan_and_mill(1e4, 1), 20, [], ["lost_output"], [1.0], precision=0.1)
    assert sum(abs(run.values["lost_output@1"] - exact) <= run.errors["lost_output@1"] for run in runs) >= 17


def test_brief_outages_do_not_hide_a_rare_long_one_when_the_events_run_out():
    groups = {
        "fan": {"life": exponential(1), "repair": exponential(1 / 2000)},
        "mill": {"life": exponential(1e7), "repair": exponential(1000)},
    }
    system = jaxrel.load({"model": "components", "group": groups, "up": "mill and fan"})
    exact = 1 - 2000 / 2001 * 1e7 / (1e7 + 1000)
    runs = over_seeds(system, 8, ["unavailability"], precision=0.1, events=1e6)
    assert sum(abs(run.values["unavailability"] - exact) <= run.errors["unavailability"] for run in runs) >= 7
