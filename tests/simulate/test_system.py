"""A simulated plant as a `System`: seeds, threads, JAX's transformations, and names."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulated_plants import assert_agrees, exponential, lognormal, plant, unit, weibull

import jaxrel
from jaxrel import ConfigError, Status

REPAIR = "group.a.repair.mean"


@pytest.fixture(scope="module")
def system():
    return unit(weibull(2, 100), lognormal(1, 5), economics={"downtime": 50.0})


@pytest.mark.parametrize("life", [20, 2000])  # without forcing, and with it
def test_threads_do_not_change_the_numbers(monkeypatch, life):
    def found(threads):
        monkeypatch.setenv("JAXREL_THREADS", threads)
        group = {"units": 3, "needed": 1, "life": weibull(2, life), "repair": lognormal(1, 3), "crew": "x"}
        run = plant({"a": group}, 0.1, crew={"x": {}}).simulate({}, ["unavailability"], ["q50.busy.x"], [10 * life])
        assert bool(run.notes) == (life == 2000)
        return run.values, run.errors, run.events

    assert found("1") == found("3")


def test_designs_share_their_random_numbers(system):
    def spread_of_difference(seed):
        first = system.simulate({REPAIR: 5.0}, ["unavailability"])
        second = system.simulate({REPAIR: 5.05}, ["unavailability"], seed=seed)
        return np.std(first.deviations["unavailability"] - second.deviations["unavailability"])

    assert spread_of_difference(0) < spread_of_difference(1) / 5


def test_jit_vmap_and_grad(system):
    def down(repair):
        return system.stationary({REPAIR: repair}, ["unavailability"])["unavailability"]

    repairs = np.array([2.0, 20.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(down)))(repairs)
    assert values.tolist() == [float(down(repair)) for repair in repairs]
    assert np.asarray(values) == pytest.approx(repairs / (100 + repairs), rel=0.05)
    assert np.asarray(slopes) == pytest.approx(100 / (100 + repairs) ** 2, rel=0.05)


def test_the_gradient_by_a_cost_is_what_it_is_paid_for(system):
    found = system.simulate({}, ["profit_rate", "unavailability"], by=["economics.downtime"])
    assert found.slopes["profit_rate"]["economics.downtime"] == pytest.approx(-found.values["unavailability"])
    assert found.slopes["unavailability"]["economics.downtime"] == 0


def test_gradients_at_a_time():
    found = unit(exponential(10), exponential(1)).simulate({}, [], ["reliability"], [5], ["group.a.life.mean"])
    slope, error = (part["reliability@5"]["group.a.life.mean"] for part in (found.slopes, found.slope_errors))
    assert abs(slope - 0.05 * np.exp(-0.5)) < 2.2 * error < 0.02


def test_an_invalid_design_leaves_the_rest_of_its_batch(system):
    found = jax.vmap(lambda repair: system.evaluate({REPAIR: repair}, ["availability"]))(jnp.array([5.0, -1.0]))
    assert found.status.tolist() == [Status.OK, Status.INVALID]
    assert np.isnan(found.stationary["availability"]).tolist() == [False, True]


def test_the_error_estimate_is_the_interval(system):
    assert system.error_estimate({}, ["unavailability"]).absolute == system.simulate({}, ["unavailability"]).errors


def test_what_cannot_be_found_is_refused_by_name(system):
    tested = {"mode": [{"rate": 0.01, "test_every": 10}], "repair": exponential(1)}
    dated, every = plant({"a": tested}, target={"availability": 0.9}), "group.a.mode[1].test_every"
    with pytest.raises(ConfigError, match=r"test_every.*calendar"):
        jax.grad(lambda x: dated.transient({every: x}, [25], ["availability"])["availability"][0])(10.0)
    with pytest.raises(ConfigError, match=r"target\.availability"):
        dated.simulate({}, [], ["missed.availability"], [25], ["target.availability"])
    with pytest.raises(ConfigError, match=r"hazard@25.*calendar"):
        dated.simulate({}, [], ["hazard"], [25])
    with pytest.raises(ConfigError, match="second derivative"):
        jax.hessian(lambda x: system.stationary({REPAIR: x}, ["availability"])["availability"])(5.0)
    with pytest.raises(ConfigError, match=r"missed\.availability.*target"):
        system.transient({}, [25], ["missed.availability"])
    with pytest.raises(ConfigError, match="break_even_time"):
        system.stationary({}, ["break_even_time"])


def test_a_gradient_by_time_is_refused(system):
    with pytest.raises(ConfigError, match="times"):
        jax.grad(lambda t: system.transient({}, t[None], ["reliability"])["reliability"][0])(jnp.array(50.0))


@pytest.mark.parametrize("name", ["target", "simulation"])
@pytest.mark.parametrize("solver", ["auto", "simulation"])
def test_a_variable_with_the_name_of_a_section(name, solver):
    group = {"life": exponential(name), "repair": exponential(5)}
    config = {"model": "components", "solver": solver, "variables": {name: 100}, "group": {"a": group}}
    assert_agrees(jaxrel.load(config, {name: 45}).simulate({}, ["unavailability"]), {"unavailability": 0.1})
    found = jaxrel.load(config).stationary({name: 20.0}, ["unavailability"])
    assert float(found["unavailability"]) == pytest.approx(0.2, rel=0.03)
