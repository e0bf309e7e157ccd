"""Small probabilities at given times, and their gradients, in relative terms."""

from functools import cache

import jax
import numpy as np
import pytest
from exact_transient import exact, stiff_table
from scipy.special import gammainc, gammaincc
from scipy.stats import binom, poisson
from small_chains import ladder, table

from jaxrel.core import limits
from jaxrel.solve.transient import evolution

SIZE = 5
NAMES = ("in0", "in2", "in3_total", "availability", "unavailability", "reliability", "unreliability", "hazard")


def close(found, expected, rtol=1e-7):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-37)


@pytest.fixture
def marching_only(monkeypatch):
    monkeypatch.setattr(evolution, "_DENSE", 0)


@cache
def with_slopes(discrete, backend, names=NAMES):
    """The measures of any table, and their derivatives by the logarithm of the rates that are `scaled`."""
    system = table(np.full((SIZE, SIZE), 0.1), discrete=discrete, up=1 - np.eye(SIZE)[-1], backend=backend)

    def measures(rates, scaled, times):
        return jax.jvp(lambda x: system.transient({"rates": rates * (1 + x * scaled)}, times, names), (0.0,), (1.0,))

    return jax.jit(measures)


def check(rates, scaled, times, discrete, backend="cpu", names=NAMES):
    found, slopes = with_slopes(discrete, backend, names)(rates, scaled, times)
    values, expected = exact(rates, times, discrete, scaled)
    for name in names:
        smaller = np.minimum(values[name], values.get(f"un{name}", np.inf))
        known, steep = values[name] > 1e-30, smaller > 1e-30
        close(found[name][known], values[name][known])
        assert (abs(slopes[name] - expected[name]) <= 1e-7 * (abs(expected[name]) + smaller / 100))[steep].all(), name


@pytest.mark.parametrize("seed", range(6))
def test_a_stiff_chain_matches_high_precision(seed):
    random, discrete = np.random.default_rng(seed), seed >= 4
    rates = stiff_table(seed, discrete, SIZE)
    times = 10 ** random.uniform([-4, 5], [3, 15]) / rates.max()
    check(rates, 1.0 * (random.random(rates.shape) < 0.4), np.ceil(times) if discrete else times, discrete)


@pytest.mark.parametrize(("backend", "names"), [("cpu", NAMES), ("xla", ("unreliability",))])
@pytest.mark.parametrize("failure", [1e-5, 1e-7])
def test_gradients_near_a_mean_time_of_very_many_jumps(failure, backend, names):
    """The first is refined and the second squared."""
    rates = failure * np.eye(SIZE, k=1) + np.diag([1.0, 1.0, 1.0, 0.0], -1)
    check(rates, np.eye(SIZE, k=-1), np.array([10, 0.3 / failure**4]), False, backend, names)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_march_that_runs_out_of_steps_is_squared(discrete, monkeypatch):
    monkeypatch.setattr(evolution, "_MOST_STEPS", -2)
    monkeypatch.setattr(evolution, "_STEPS_BEFORE_DENSE", -2)
    check(stiff_table(3, discrete, SIZE), np.eye(SIZE, k=1), np.array([5 if discrete else 1e-3, 1e9]), discrete)


def test_a_gradient_beyond_refinement_is_nan(marching_only):
    system = ladder(states=3, birth=1e-14, death=1.0)
    close(system.transient(times=[1e28], measures=["reliability"])["reliability"], np.exp(-1.0))
    slope = jax.grad(lambda death: system.transient({"death": death}, [1e28], ["reliability"])["reliability"][0])
    assert np.isnan(slope(1.0))


@pytest.mark.parametrize("phases", [12, 60, 400])
def test_both_tails_of_an_erlang_time(phases, marching_only):
    system = ladder(states=phases + 1, birth=1.0)
    for times in np.array([[0.002, 0.02, 0.15], [0.55, 0.7, 1], [1.7, 3.5, 8]]) * phases:
        found = system.transient(times=times, measures=["top", "bottom", "unreliability", "reliability"])
        close(found["top"], gammainc(phases, times))
        close(found["unreliability"], gammainc(phases, times))
        close(found["reliability"], gammaincc(phases, times))
        close(found["bottom"], poisson.pmf(0, times))


def test_both_tails_of_a_count_of_steps(marching_only):
    times = np.array([8, 50, 1e4, 1e6, 9e6])
    found = ladder(states=7, birth=1e-5, discrete=True).transient(times=times)
    close(found["top"], binom.sf(5, times, 1e-5))
    close(found["unreliability"], binom.sf(5, times, 1e-5))
    close(found["reliability"], binom.cdf(5, times, 1e-5))


def test_a_few_survivors_outlast_the_rest():
    system = table([[0, 1e-22, 1], [0, 0, 1e-9], [0, 0, 0]], up=[1, 1, 0])
    for times in ([1e9], [10, 40, 1e3, 1e9]):
        expected = np.exp(-np.array(times)) + 1e-22 * np.exp(-1e-9 * np.array(times))
        found = system.transient(times=times, measures=["reliability", "availability", "hazard"])
        close(found["reliability"], expected)
        close(found["availability"], expected)
        close(found["hazard"][-1], 1e-9)


def test_a_start_that_is_down_counts_as_failed():
    system = table([[0, 1e-20], [1, 0]], start=[1, 1e-18], up=[1, 0])
    close(system.transient(times=[0, 100])["unreliability"], [1e-18, 2e-18])


@pytest.mark.parametrize(("discrete", "period", "time"), [(True, 3, 3000), (False, 120, 4800)])
def test_an_oscillation_among_rare_states_is_followed(discrete, period, time, marching_only):
    rates, start = np.pad(np.roll(np.eye(period), 1, axis=1), (0, 1)), np.r_[1e-20, np.zeros(period - 1), 1]
    found = table(rates, start=start, discrete=discrete).transient(times=[time], measures=["in0"])["in0"]
    close(found, 1e-20 * (1 if discrete else poisson.pmf(np.arange(0, 2 * time, period), time).sum()))


def test_a_rare_design_does_not_depend_on_its_neighbours():
    system = ladder(states=5, birth=1e-6, death=1.0)
    batch = jax.jit(jax.vmap(lambda x: system.transient({"birth": x}, [0.1, 50, 1e6], ["top", "bottom"])))
    one, other = batch(np.array([1e-6, 1e8, 1.0])), batch(np.array([1e-3, 1e8, 1e-6]))
    for name in one:
        np.testing.assert_array_equal(one[name][:2], other[name][np.array([2, 1])])


def test_a_chain_in_factors_keeps_the_digits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", 0)
    monkeypatch.setattr(evolution, "_MOST_STEPS", 150)
    system, rates = ladder(states=SIZE, birth=1e-6, death=1.0), 1e-6 * np.eye(SIZE, k=1) + np.eye(SIZE, k=-1)
    expected = exact(rates, [5000], False, 0)[0]["unavailability"]
    close(system.transient(times=[5000], measures=["top"])["top"], expected)
    close(system.transient(times=[1e9], measures=["top"])["top"], [1e-24 / (1 + 1e-6 + 1e-12)])
