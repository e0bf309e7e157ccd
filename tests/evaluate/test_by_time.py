"""Derivatives of transient measures by their times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from small_chains import generator, random_table, table

import jaxrel
from jaxrel.core import limits
from jaxrel.evaluate.measures import calendar
from jaxrel.models.components.chains import apart

TIMES = np.array([2.0, 0.0, 1e-9, 0.5, 2.0, 7.0])


def slopes(function):
    return lambda times: jax.jvp(function, (times,), (jnp.ones_like(times),))[1]


def at_times(system, names, values=None):
    return lambda times: jnp.stack(list(system.transient(values, times, names).values()))


def exponential(rate):
    return {"family": "exponential", "rate": rate}


def test_values_and_totals_have_two_derivatives():
    keys = random_table(1)
    q, found = generator(keys["rates"]), at_times(table(**keys), ["in3", "in3_total"])
    laws = np.array([keys["start"] @ expm(time * q) for time in TIMES])
    value, first, second = ((laws @ np.linalg.matrix_power(q, order))[:, 3] for order in range(3))
    np.testing.assert_allclose(jax.jacfwd(found)(TIMES), [np.diag(first), np.diag(value)], rtol=1e-7)
    np.testing.assert_allclose(slopes(slopes(found))(TIMES), [second, first], rtol=1e-6)


def test_on_xla():
    found = jax.jit(slopes(at_times(table([[0, 2.0], [0, 0]], backend="xla"), ["in1"])))(TIMES)
    np.testing.assert_allclose(found[0], 2 * np.exp(-2 * TIMES), rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize("count", [1, 20])  # on either side of where the adjoint takes over
def test_reverse_mode_by_times_and_inputs_together(count):
    plant = {"model": "components", "variables": {"rate": 1.0}, "group": {"unit": {"life": exponential("rate")}}}
    system, times = jaxrel.load(plant), np.linspace(0.5, 3, count)

    def found(point):
        return system.transient({"rate": point[0]}, point[1:], ["reliability"])["reliability"].sum()

    def exact(point):
        return jnp.exp(-point[0] * point[1:]).sum()

    def both(function):
        return jax.jit(lambda point: jnp.vstack([jax.grad(function)(point), jax.hessian(function)(point)]))

    point = np.append(0.7, times)
    np.testing.assert_allclose(both(found)(point), both(exact)(point), rtol=1e-7, atol=1e-12)


def test_a_stiff_chain_keeps_the_digits_of_a_slow_drift():
    """Two states swap a million million times as fast as they leak."""
    fast, slow, times = 1e6, 1e-6, np.array([1.0, 1e3, 1e6])
    system = table([[0, fast, slow], [fast, 0, slow], [0, 0, 0]], up=[1, 1, 0])
    found = slopes(at_times(system, ["in0", "availability", "unreliability"]))(times)
    density = slow * np.exp(-slow * times)
    np.testing.assert_allclose(found[1:], [-density, density], rtol=1e-7)
    np.testing.assert_allclose(found[0] * times, -density / 2 * times, rtol=1e-7, atol=1e-10)  # of a value near 1/2


def test_a_rare_failure_keeps_the_digits_of_its_density():
    rate, times = 1e-9, np.array([0.0, 1.0, 1e3])
    system = table(rate * np.eye(4, k=1), up=[1, 1, 1, 0])
    density = rate**3 * times**2 / 2 * np.exp(-rate * times)
    found = slopes(at_times(system, ["reliability", "availability", "in3"]))(times)
    np.testing.assert_allclose(found, [-density, -density, density], rtol=1e-7)


def test_the_distribution_obeys_the_forward_equation():
    keys = random_table(2)
    laws, found = jax.jvp(lambda times: table(**keys).distribution(times=times), (TIMES,), (np.ones(6),))
    np.testing.assert_allclose(found, laws @ generator(keys["rates"]), rtol=1e-7, atol=1e-11)


def test_a_chain_in_factors(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", 0)
    keys = random_table(3)
    system, q = table(**keys), generator(keys["rates"])
    assert not system.prepare().solver().subchain.written_out
    exact = [(keys["start"] @ expm(time * q) @ q)[3] for time in TIMES]
    np.testing.assert_allclose(slopes(at_times(system, ["in3"]))(TIMES)[0], exact, rtol=1e-6)


def test_moments_of_counts_match_differences():
    system, times, step = table(**random_table(4)), np.array([0.5, 3.0]), 1e-4
    kinds = {moment.kind: name for name, moment in system.measures.moments.items()}
    found = at_times(system, list(kinds.values()))
    exact = (found(times + step) - found(times - step)) / (2 * step)
    np.testing.assert_allclose(slopes(found)(times), exact, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("dense", [True, False])
def test_between_and_just_after_proof_tests(dense, monkeypatch):
    monkeypatch.setattr(calendar, "prefers_dense", lambda *_: dense)
    rate, times = 0.01, np.array([0.0, 3.0, 10.0, 25.0, 25.0, *np.linspace(26, 29, 6)])
    valve = {"mode": [{"rate": rate, "test_every": 10}], "repair": exponential(0.5)}
    system = jaxrel.load({"model": "components", "group": {"valve": valve}})
    q, test = np.array([[-rate, rate, 0], [0, 0, 0], [0.5, 0, -0.5]]), np.eye(3)[[0, 2, 2]]  # up, hidden, in repair
    laws = np.array([(np.linalg.matrix_power(expm(10 * q) @ test, int(t // 10)) @ expm(t % 10 * q))[0] for t in times])
    found = slopes(at_times(system, ["availability", "availability_total"]))
    first, second = jax.jit(lambda times: (found(times), jax.jacfwd(found)(times)))(times)
    np.testing.assert_allclose(first, [(laws @ q)[:, 0], laws[:, 0]], rtol=1e-7)
    np.testing.assert_allclose(second, [np.diag((laws @ q @ q)[:, 0]), np.diag((laws @ q)[:, 0])], rtol=1e-6)


def test_a_plant_that_is_solved_apart(monkeypatch):
    monkeypatch.setattr(apart, "JOINT_STATES", 0)
    groups = {name: {"life": exponential(rate), "repair": exponential(1)} for name, rate in (("a", "x"), ("b", 0.2))}
    economics = {"revenue": 3, "discount": 0.1}
    system = jaxrel.load({"model": "components", "variables": {"x": 0.5}, "group": groups, "economics": economics})
    assert "independent" in system.structure.summary
    names, times = ["availability", "availability_total", "present_value"], np.array([2.0, 0.0, 0.5])

    def found(x, times):
        return at_times(system, names, {"x": x})(times)

    def up(x, times):
        return jnp.prod(jnp.array([(1 + rate * jnp.exp(-(1 + rate) * times)) / (1 + rate) for rate in (x, 0.2)]), 0)

    def exact(x, times):
        value, slope = jax.jvp(lambda times: up(x, times), (times,), (jnp.ones(3),))
        return jnp.stack([slope, value, 3 * value * jnp.exp(-0.1 * times)])

    first = jax.grad(lambda x, times: found(x, times).sum(), 1)
    along = (0.5, times), (2.0, np.ones(3))
    np.testing.assert_allclose(jax.jvp(first, *along), np.sum(jax.jvp(exact, *along), axis=1), rtol=1e-6)


def test_a_statistic_over_uncertain_inputs():
    plant = {"model": "components", "variables": {"rate": 1.0}, "group": {"unit": {"life": exponential("rate")}}}
    system = jaxrel.load(plant | {"uncertain": {"samples": 16, "inputs": {"rate": {"from": 1, "to": 2}}}})
    rates = system.draws({}, (), ["reliability"], [1.0]).inputs["rate"]
    found = jax.grad(lambda time: at_times(system, ["mean.reliability"])(time).sum())(0.5)
    np.testing.assert_allclose(found, -(rates * np.exp(-0.5 * rates)).mean(), rtol=1e-7)


def test_steps_and_simulations_are_refused():
    with pytest.raises(jaxrel.ConfigError, match="in discrete time"):
        slopes(at_times(table(**random_table(1, True), discrete=True), ["in3"]))(np.ones(1))
    simulated = jaxrel.load("configs/three_pumps.toml", {"solver": "simulation"})
    with pytest.raises(jaxrel.ConfigError, match="simulated measure cannot be differentiated by time"):
        slopes(at_times(simulated, ["availability"]))(np.ones(1))


def test_a_bad_time_spoils_the_derivative():
    assert np.isnan(slopes(at_times(table(**random_table(1)), ["in3"]))(np.array([-1.0]))).all()
