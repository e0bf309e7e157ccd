"""Measures at given times, against closed forms and dense exponentials."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from small_chains import BACKENDS, generator, ladder, propagator, random_table, slope, table

import jaxrel
from jaxrel import ConfigError, Status
from jaxrel.solve.transient import evolution, marching


@pytest.mark.parametrize("reward", [1, -10])
def test_one_jump_at_rate_six(reward):
    profit = table([[0, 6], [0, 0]], reward=[reward, 0]).transient(times=[0.1])["profit"]
    assert profit[0] == pytest.approx(reward * 0.0751980606509956, rel=1e-13)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("backend", "seed"), [("cpu", 0), ("cpu", 1), ("cpu", 2), ("xla", 3)])
def test_a_random_chain_matches_dense_powers(backend, seed, discrete):
    keys = random_table(seed, discrete, size=9)
    keys["rates"][:, -1] *= 0.01  # so that survival lasts
    times = [700, 0, 3, 3, 1, 20_000, *range(40, 2000, 45)]
    found = table(discrete=discrete, backend=backend, outlay=2.0, **keys).transient(times=times)
    matrix, events = generator(keys["rates"]), (keys["rates"] * keys["first"]).sum(axis=1)
    for place, time in enumerate(times):
        law, total = (keys["start"] @ part for part in propagator(matrix, time, discrete))
        alive = keys["start"][:-1] @ propagator(matrix[:-1, :-1], time, discrete)[0]
        expected = {
            "in2": law[2],
            "in2_total": total[2] + discrete * law[2],
            "first_rate": law @ events,
            "first_count": total @ events,
            "profit": (total + discrete * law) @ keys["reward"] - 2,
            "reliability": alive.sum(),
            "hazard": alive @ matrix[:-1, -1] / alive.sum(),
        }
        assert {name: found[name][place] for name in expected} == pytest.approx(expected, rel=1e-8, abs=1e-10)
        assert found["reliability"][place] == pytest.approx(alive.sum(), rel=1e-8, abs=0)


@pytest.mark.parametrize(("phases", "times"), [(5, [0.3, 2, 50]), (60, [0.4, 7.3, 20.1]), (600, [100.2])])
def test_a_cycle_of_erlang_phases_keeps_oscillating(phases, times):
    found = ladder(states=phases, birth=phases, wrap=phases).transient(times=times, measures=["lower_half"])
    modes = np.exp(-2j * np.pi * np.arange(phases) / phases)
    laws = np.fft.ifft(np.exp(phases * np.outer(times, modes - 1))).real
    np.testing.assert_allclose(found["lower_half"], laws[:, : phases // 2].sum(axis=1), rtol=0, atol=1e-9)


@pytest.mark.parametrize("share", [1e-4, 1e-6, 1e-8])
def test_a_faint_oscillation_is_not_mistaken_for_a_dead_one(share):
    size, times = 121, np.array([3.0, 40.0])
    rates = 120 * np.pad(np.roll(np.eye(120), 1, axis=1), (0, 1))
    start = share * np.eye(size)[0] + (1 - share) * np.eye(size)[-1]
    found = table(rates, start=start, reward=1.0 * (np.arange(size) < 60)).transient(
        times=times, measures="profit_rate"
    )
    expected = [(start @ propagator(generator(rates), time, False)[0])[:60].sum() for time in times]
    np.testing.assert_allclose(found["profit_rate"], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_periodic_chain_after_a_billion_steps(backend):
    times = np.array([10**9, 10**9 + 1, 5])
    found = ladder(states=7, birth=1, wrap=1, discrete=True, backend=backend).transient(
        times=times, measures=["top", "renewal_count"]
    )
    np.testing.assert_allclose(found["top"], times % 7 == 6, atol=1e-12)
    np.testing.assert_allclose(found["renewal_count"], times // 7, rtol=1e-12)


@pytest.mark.parametrize("stay", [1e-2, 1e-4, 1e-7])
def test_a_nearly_periodic_chain(stay):
    rates, times = np.array([[0, 1 - stay], [1, 0]]), np.array([301, 20_000, 3_000_001])
    found = table(rates, discrete=True).transient(times=times, measures=["in1"])["in1"]
    np.testing.assert_allclose(found, (1 - stay) / (2 - stay) * (1 - (stay - 1) ** times), rtol=0, atol=1e-9)


@pytest.fixture
def solves(monkeypatch):
    """Counts the steps that a march takes."""
    steps = []
    for name in ("uniformised_step", "rational_step"):
        step = getattr(marching, name)
        monkeypatch.setattr(marching, name, lambda *given, step=step: (steps.append(step), step(*given))[1])
    return steps


def test_a_stiff_chain_at_a_far_horizon_takes_few_steps(solves):
    system = jaxrel.load("configs/vacation_sweep.toml", {"a": 1e5, "b": 1e5, "policy.units": 3})
    found = system.transient(times=[1e6], measures=["availability", "crew_away", "return_rate"])
    for name, value in found.items():
        assert value[0] == pytest.approx(float(system.stationary()[name]), rel=1e-9)
    assert len(solves) <= 6
    assert system.transient(times=[1e6], measures=["reliability"])["reliability"][0] == 0
    assert len(solves) <= 14


def test_slow_decay_beside_fast_rates():
    system = table([[0, 1e6, 0], [1e6, 0, 2e-6], [0, 0, 0]], up=[1, 1, 0])
    times = np.array([1e3, 1e6, 1e8, 5e8])
    found = system.transient(times=times)
    np.testing.assert_allclose(found["reliability"], np.exp(-1e-6 * times), rtol=1e-8)
    np.testing.assert_allclose(found["hazard"], 1e-6, rtol=1e-9)
    np.testing.assert_allclose(found["availability_total"], -1e6 * np.expm1(-1e-6 * times), rtol=1e-9)


def test_a_billion_steps_take_few(solves):
    system = jaxrel.load("configs/k_out_of_n_no_pm.toml")
    found = system.transient(times=[1e9], measures=["availability", "profit_average", "reliability"])
    assert found["reliability"][0] == 0
    assert found["availability"][0] == pytest.approx(float(system.stationary()["availability"]), rel=1e-10)
    assert found["profit_average"][0] == pytest.approx(float(system.stationary()["profit_rate"]), rel=1e-5)
    assert len(solves) <= 20


def test_an_early_failure_probability_keeps_its_digits():
    found = ladder(states=6, birth=1.0).transient(times=[1e-3])["top"][0]
    assert found == pytest.approx(
        sum(1e-3**k / math.factorial(k) for k in range(5, 12)) / math.exp(1e-3), rel=1e-12, abs=0
    )


def test_hazard_is_undefined_once_nothing_survives():
    found = ladder(states=3, birth=1.0, discrete=True).transient(times=[0, 1, 2, 1000])
    np.testing.assert_array_equal(found["reliability"], [1, 1, 0, 0])
    np.testing.assert_array_equal(found["hazard"], [0, 1, np.nan, np.nan])
    down = table([[0, 1e6], [1e6, 0]], up=[0, 1]).evaluate(transient=None, times=[0, 1e3])
    assert down.status == Status.OK and not down.transient["reliability"].any()


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
def test_gradients_at_time_zero_and_at_certainty(jacobian):
    times, system = np.array([0, 1, 2, 500]), ladder(states=2, birth=0.5, discrete=True)
    slopes = jax.jit(jacobian(lambda p: system.transient({"birth": p}, times, ["top", "reliability"])))
    for chance in (0.0, 1.0):
        expected = times * (1 - chance) ** np.maximum(times - 1, 0)
        np.testing.assert_allclose(slopes(chance)["top"], expected, rtol=1e-9)
        np.testing.assert_allclose(slopes(chance)["reliability"], -expected, rtol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
def test_batched_gradients_match_a_closed_form(backend):
    system, times = ladder(states=2, birth=1.0, death=2.0, backend=backend), np.array([0, 0.2, 30, 1e7])

    def measure(rates):
        return system.transient({"birth": rates[0], "death": rates[1]}, times, ["top_total"])["top_total"]

    def exact(rates):
        return rates[0] / rates.sum() * (times + jnp.expm1(-rates.sum() * times) / rates.sum())

    designs = np.array([[1, 2], [1e-4, 3e-3], [0, 5], [1e4, 10]])
    np.testing.assert_allclose(*(jax.vmap(jax.jacrev(f))(designs) for f in (measure, exact)), rtol=1e-8, atol=1e-12)


def test_a_design_does_not_depend_on_its_neighbours():
    system = jaxrel.load("configs/pumps.toml")
    batch = jax.jit(jax.vmap(lambda time: system.transient({"repair_time": time}, measures=["profit", "hazard"])))
    one, other = batch(np.array([12.0, 1e-4, -1.0, 500.0])), batch(np.array([3.0, 7.0, 9.0, 12.0]))
    for name in one:
        np.testing.assert_array_equal(one[name][0], other[name][3])


def test_a_march_that_runs_out_of_steps_gets_a_status(monkeypatch):
    monkeypatch.setattr(evolution, "_MOST_STEPS", 3)
    monkeypatch.setattr(evolution, "_DENSE", 100)
    system = ladder(states=200, birth=200, wrap=200)
    found = system.evaluate(transient=["top"], times=[50])
    assert found.status == Status.NOT_CONVERGED and np.isnan(found.transient["top"]).all()
    assert "accuracy" in system.reasons()[found.reason]


def test_times_may_be_traced():
    system = ladder(states=2, birth=6.0)
    found = jax.jit(lambda times: system.transient(times=times, measures=["bottom"])["bottom"])
    np.testing.assert_allclose(found(np.array([0.3, 0.1])), np.exp([-1.8, -0.6]), rtol=1e-12)
    assert np.isnan(found(np.array([0.3, -1.0]))).all()
    np.testing.assert_allclose(jax.jacfwd(found)(np.ones(2)), -6 * np.exp(-6.0) * np.eye(2), rtol=1e-9)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, -2], r"times\[2\].*not negative"),
        ([1.5], "whole number"),
        ([np.inf], "finite"),
        ([], "none"),
        ("x", "list"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(ConfigError, match=message):
        ladder(states=2, birth=0.5, discrete=True).transient(times=times)


@pytest.mark.parametrize("backend", BACKENDS)
def test_break_even_time_is_the_first_crossing(backend):
    # The profit rises through 0 and later falls for good.
    system = table([[0, "a"], [0, 0]], reward=[3, -1], outlay=1.0, variables={"a": 0.5}, backend=backend)

    def found(a):
        return system.stationary({"a": a}, ["break_even_time"])["break_even_time"]

    def exact(a):
        return brentq(lambda t: -4 * math.expm1(-a * t) / a - t - 1, 0, math.log(4) / a, xtol=1e-15)

    np.testing.assert_allclose(
        jax.vmap(found)(np.array([0.5, 0.01, 2.0])), [exact(0.5), exact(0.01), np.inf], rtol=1e-9
    )
    if backend == "cpu":
        assert jax.grad(found)(0.5) == pytest.approx(slope(exact, 0.5), rel=1e-7)
        assert jax.hessian(found)(0.5) == pytest.approx(slope(lambda a: slope(exact, a, 1e-3), 0.5, 1e-3), rel=1e-5)


def test_break_even_time_in_steps():
    system = table([[0.0]], discrete=True, reward=[2.0], outlay=1.0)
    found = jax.vmap(lambda outlay: system.stationary({"outlay": outlay}, ["break_even_time"])["break_even_time"])
    assert found(np.array([0, 2, 2.5, 127, 2e6 + 1])).tolist() == [0, 0, 1, 63, 10**6]
