"""Fixed times against closed forms."""

import math

import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel
from jaxrel.config import load_config
from jaxrel.evaluate.accuracy.extrapolation import limit

FIXED, EXPONENTIAL = {"family": "deterministic"}, {"family": "exponential"}


def standby(units, life, repair):
    wear = life | {"repairable_share": 1}
    return {"model": "vacation_standby", "policy": {"units": units}, "wear": wear, "repair": repair}


def fixed_repair(units, load, **keys):
    return standby(units, EXPONENTIAL | {"mean": 1}, FIXED | {"mean": load} | keys)


def queue_full(room, load):
    """The chance that an M/D/1 queue with this room is full, from the chain embedded at departures."""
    with mpmath.workdps(120):
        load = mpmath.mpf(load)
        arrivals = [mpmath.exp(-load) * load**count / math.factorial(count) for count in range(room + 1)]
        left = [mpmath.mpf(1)]
        for j in range(room - 1):
            inflow = arrivals[j] + sum(left[i] * arrivals[j - i + 1] for i in range(1, j + 1))
            left.append((left[j] - inflow) / arrivals[0])
        return float(1 - 1 / (1 / sum(left) + load))


@pytest.mark.parametrize(("spares", "phases"), [(1, 32), (2, 32), (3, 32), (4, 32), (5, 32), (12, None)])
def test_a_fixed_repair_is_the_md1_queue(spares, phases):
    system = jaxrel.load(fixed_repair(spares + 1, 1, **({"phases": phases} if phases else {})))
    loads = np.array([1e-4, 0.03, 0.5, 2])
    found = system.on_host({"repair.mean": loads}, ["unavailability", "availability"]).values
    exact = [queue_full(spares + 1, load) for load in loads]
    np.testing.assert_allclose(found["unavailability"], exact, rtol=2e-3 if phases else 1e-4)
    np.testing.assert_allclose(found["availability"] + found["unavailability"], 1, rtol=1e-14)


def test_a_fixed_life_with_one_spare():
    lives = np.array([0.1, 1, 10, 30])
    system = jaxrel.load(standby(2, FIXED | {"mean": 1}, EXPONENTIAL | {"mean": 1}))
    found = system.on_host({"wear.mean": lives}, ["unavailability", "mean_time_to_failure"]).values
    late = np.exp(-lives)  # the chance that a repair outlasts a life
    np.testing.assert_allclose(found["unavailability"], late / (lives + late), rtol=2e-3)
    np.testing.assert_allclose(found["mean_time_to_failure"], lives * (1 + 1 / late), rtol=2e-3)


def test_a_fixed_vacation():
    config = standby(1, EXPONENTIAL | {"mean": 1}, EXPONENTIAL | {"mean": 1e-3})
    config |= {"vacation": FIXED | {"mean": 1, "phases": 32}, "policy": {"units": 1, "threshold": 1}}
    lengths = np.array([1e-3, 0.3, 5])
    found = jaxrel.load(config).on_host({"vacation.mean": lengths}, ["availability"]).values["availability"]
    # A cycle is as many whole vacations as the life takes, and a repair.
    np.testing.assert_allclose(1 - found, 1 - 1 / (lengths / -np.expm1(-lengths) + 1e-3), rtol=1e-4)


def test_age_replacement_is_the_renewal_reward_formula():
    life, ages = {"family": "erlang", "phases": 3, "mean": 3}, np.array([0.01, 0.5, 2, 10])
    group = {"life": life, "repair": EXPONENTIAL | {"mean": 0.1}, "replace_at": 1, "replace_at_phases": 64}
    system = jaxrel.load({"model": "components", "group": {"bearing": group}})
    found = system.on_host({"group.bearing.replace_at": ages}, ["unavailability"]).values["unavailability"]
    up = np.array([integrate.quad(stats.gamma(3).sf, 0, age)[0] for age in ages])
    down = 0.1 * stats.gamma(3).cdf(ages)
    np.testing.assert_allclose(found, down / (up + down), rtol=1e-4)
    estimate = system.error_estimate({"group.bearing.replace_at": 2}, ["unavailability"])
    assert estimate.advice == ("raise group.bearing.replace_at_phases above 64",)
    assert 0 < estimate.relative["unavailability"] < 1e-3


def test_gradients_batches_and_statuses_follow():
    system, loads = jaxrel.load(fixed_repair(4, 1, phases=32)), np.array([1e-5, 0.5, -1])

    def availability(load):
        found = system.evaluate({"repair.mean": load}, ["availability"])
        return found.stationary["availability"], found.status

    slopes, status = jax.jit(jax.vmap(jax.grad(availability, has_aux=True)))(loads)
    host = system.on_host({"repair.mean": loads}, ["availability"], ["repair.mean"])
    exact = [(queue_full(4, load * 0.9999) - queue_full(4, load * 1.0001)) / (2e-4 * load) for load in loads[:2]]
    np.testing.assert_allclose(slopes[:2], exact, rtol=1e-3)
    np.testing.assert_allclose(host.jacobian["availability"]["repair.mean"], [*slopes[:2], np.nan], rtol=1e-8)
    assert status.tolist() == host.status.tolist() == [0, 0, jaxrel.Status.INVALID]


@pytest.mark.parametrize("phases", [4, 12, 64])
def test_the_estimate_covers_the_error(phases):
    system, values = jaxrel.load(fixed_repair(6, 1, phases=phases)), {"repair.mean": 0.01}
    error = abs(float(system.stationary(values, ["unavailability"])["unavailability"]) / queue_full(6, 0.01) - 1)
    estimate = system.error_estimate(values, ["unavailability"])
    assert error < estimate.relative["unavailability"] < 5 * error + 1e-3


def test_a_jump_stays_a_probability_and_its_error_is_covered():
    system = jaxrel.load(standby(1, FIXED | {"mean": 10, "phases": 64}, EXPONENTIAL | {"mean": 1}))
    times = [0, 5, 8, 9, 9.9, 10, 10.1, 11, 12, 20]
    found = np.asarray(system.transient(times=times, measures=["reliability"])["reliability"])
    assert ((found >= 0) & (found <= 1)).all()
    estimate = system.error_estimate(stationary=(), transient=["reliability"], times=times)
    assert (abs(found - np.less(times, 10)) <= list(estimate.absolute.values())).all()
    assert estimate.warnings


def test_a_sawtooth_that_every_stand_in_has_lost_is_warned_of():
    system = jaxrel.load(standby(1, FIXED | {"mean": 1, "phases": 16}, EXPONENTIAL | {"mean": 1e-3}))
    assert system.error_estimate(stationary=(), transient=["unavailability"], times=[50.5]).warnings


def test_a_measure_that_passes_through_zero_is_extrapolated_as_it_is():
    values = np.array([[-0.01 + 1 / phases, np.inf, 0] for phases in (64, 48, 32, 16)])
    np.testing.assert_allclose(limit(np, values, -np.inf, np.inf)[0], [-0.01, np.inf, 0])


def test_phases_suit_the_chain():
    configs = [fixed_repair(3, 1), fixed_repair(300, 1), fixed_repair(3, 1, phases=10)]
    configs.append(standby(3, FIXED | {"mean": 9}, FIXED | {"mean": 1}))
    assert [load_config(config).sections.repair.order for config in configs] == [384, 64, 12, 64]


def test_a_change_of_family_keeps_the_mean():
    config = load_config(standby(2, EXPONENTIAL | {"mean": 9}, {"family": "erlang", "phases": 2, "mean": 3}))
    repair = config.override({"repair.family": "deterministic"}).sections.repair
    assert (repair.mean, repair.phases) == (3, None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"steps": 3}, "repair.steps: not a key"), ({"phases": 0}, "repair.phases"), ({"phases": 5000}, "1,000")],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(jaxrel.ConfigError, match=message):
        load_config(fixed_repair(2, 1, **keys))


def test_independent_groups_are_extrapolated_too():
    group = {"units": 4, "running": 1, "life": EXPONENTIAL | {"mean": 1}, "repair": FIXED | {"mean": 0.1, "phases": 32}}
    groups, crews = {name: group | {"crew": name} for name in "ab"}, {"a": {}, "b": {}}
    system = jaxrel.load({"model": "components", "up": "a or b", "group": groups, "crew": crews})
    found, down = system.stationary({}, ["unavailability", "down.a", "busy.a"]), queue_full(4, 0.1)
    np.testing.assert_allclose(list(found.values()), [down**2, down, 0.1 * (1 - down)], rtol=1e-4)
