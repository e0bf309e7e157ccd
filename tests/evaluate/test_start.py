"""The state distribution, and measures from a start that the caller gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from small_chains import generator, long_run, random_table, table

import jaxrel
from jaxrel.core import limits
from jaxrel.evaluate.measures import calendar, distribution
from jaxrel.models.components.chains import apart

TIMES = [3.0, 0.0, 1.0]


def exponential(rate):
    return {"family": "exponential", "rate": rate}


def plant(groups, **keys):
    return jaxrel.load({"model": "components", "variables": {"x": 0.5}, "group": groups, **keys})


def assert_same(found, exact, rtol=1e-8):
    assert list(found) == list(exact)
    for name in exact:
        np.testing.assert_allclose(found[name], exact[name], rtol=rtol, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_distribution_matches_dense_algebra(discrete):
    keys, start = random_table(1, discrete), np.eye(7)[4]
    system, q = table(**keys, discrete=discrete), generator(keys["rates"])
    steps = np.array([np.linalg.matrix_power(np.eye(7) + q, int(t)) if discrete else expm(t * q) for t in TIMES])
    np.testing.assert_allclose(system.distribution(), long_run(keys["rates"]), rtol=1e-10)
    np.testing.assert_allclose(system.distribution(times=TIMES), keys["start"] @ steps, rtol=1e-9)
    np.testing.assert_allclose(system.distribution(times=TIMES, start=start), steps[:, 4], rtol=1e-9)


@pytest.mark.parametrize(("adjoints", "solver"), [(1000, "auto"), (0, "direct"), (0, "iterative")])
def test_rare_states_and_their_derivatives_keep_their_digits(adjoints, solver, monkeypatch):
    monkeypatch.setattr(distribution, "_MOST_ADJOINTS", adjoints)
    group = {"units": 6, "running": 6, "needed": 1, "life": exponential("x"), "repair": exponential(1)}
    system = plant({"a": group}, solver=solver)
    failed = system.state_table({"x": 1.0})["a.in_repair"].to_numpy()

    def binomial(x, share):
        down = x / (1 + x) * share
        return np.array([1, 6, 15, 20, 15, 6, 1])[failed] * down**failed * jnp.exp((6 - failed) * jnp.log1p(-down))

    def found(x):
        return jnp.stack([system.distribution({"x": x}), system.distribution({"x": x}, [2.0])[0]])

    def exact(x):
        return jnp.stack([binomial(x, 1.0), binomial(x, -jnp.expm1(-2 * (1 + x)))])

    for x in 1e-9, 0.3:
        np.testing.assert_allclose(jax.jvp(found, (x,), (x,)), jax.jvp(exact, (x,), (x,)), rtol=1e-7)
    for state in failed.argmin(), failed.argmax():
        slope = jax.grad(lambda x, state: system.distribution({"x": x})[state])(1e-9, state)
        np.testing.assert_allclose(slope, jax.jacfwd(exact)(1e-9)[0, state], rtol=1e-7)


def test_a_chain_in_factors_leaves_out_the_states_that_it_cannot_reach(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", 0)
    system = table([[0, 0, 1.0], [1, 0, 0], [3, 0, 0]])
    assert not system.prepare().solver().subchain.written_out
    np.testing.assert_allclose(system.distribution(), [0.75, 0.25])
    np.testing.assert_allclose(system.distribution(times=[1], start=[0, 1])[0, 0], -0.75 * np.expm1(-4))


@pytest.mark.parametrize("discrete", [False, True])
def test_every_measure_is_that_of_a_model_with_the_same_start(discrete):
    """The first failure is at state 1, so the model's own start has no run through those beyond it."""
    keys = random_table(2, discrete) | {"up": [1, 0, 1, 1, 1, 0, 1], "economics": {"discount": 0.1}, "outlay": 2.0}
    keys["rates"][0, 2:] = 0
    start, system = keys.pop("start"), table(**keys | {"start": np.eye(7)[0]}, discrete=discrete)
    moments = {moment.kind: name for name, moment in system.measures.moments.items()}
    asked = (
        [*system.measures.stationary, "present_value", "in3_until_failure", "first_failure.in5"],
        [*system.measures.transient, *moments.values()],
        TIMES,
    )
    found, exact = (
        system.evaluate({}, *asked, start),
        table(**keys, start=start, discrete=discrete).evaluate({}, *asked),
    )
    assert_same(found.stationary, exact.stationary)
    assert_same(found.transient, exact.transient)


def test_the_gradient_by_the_start_is_the_value_from_each_state():
    rates, up = random_table(3, size=14)["rates"], np.arange(14) % 5 != 1
    system, q = table(rates, up=1.0 * up), generator(rates)
    exact = np.zeros((3, 14))
    exact[0, up] = np.linalg.solve(-q[up][:, up], np.ones(up.sum()))
    exact[1, up], exact[2] = expm(q[up][:, up]).sum(axis=1), expm(q) @ up

    def found(start):
        long, timed, *_ = system.evaluate({}, ["mean_time_to_failure"], ["reliability", "availability"], [1.0], start)
        return jnp.hstack([*long.values(), *timed.values()])

    start = np.eye(14)[0]
    np.testing.assert_allclose(jax.jit(jax.vmap(found))(np.eye(14)).T, exact, rtol=1e-8, atol=1e-14)
    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(jax.jit(mode(found))(start), exact, rtol=1e-7, atol=1e-10)


def test_the_start_decides_among_closed_classes():
    system = table([[0, 1.0, 3.0], [0, 0, 0], [0, 0, 0]], up=[1, 1, 0])
    np.testing.assert_allclose(system.distribution(start=[0.4, 0.6, 0]), [0, 0.7, 0.3], atol=1e-15)
    lasting = jax.grad(lambda start: system.stationary({}, ["availability"], start)["availability"])
    np.testing.assert_allclose(lasting(np.array([0.4, 0.6, 0])), [0.25, 1, 0], atol=1e-12)
    lives = [system.stationary({}, ["mean_time_to_failure"], row)["mean_time_to_failure"] for row in np.eye(3)]
    assert lives == [np.inf, np.inf, 0]


@pytest.mark.parametrize("dense", [True, False])
def test_with_a_calendar(dense, monkeypatch):
    monkeypatch.setattr(calendar, "prefers_dense", lambda *_: dense)
    system = plant({"valve": {"mode": [{"rate": 0.1, "test_every": 2}], "repair": exponential("x")}})
    q, test = np.array([[-0.1, 0.1, 0], [0, 0, 0], [0.5, 0, -0.5]]), np.eye(3)[[0, 2, 2]]  # up, hidden, in repair
    start, period = np.array([0.2, 0.7, 0.1]), expm(2 * q) @ test
    laws = [start @ period @ expm(q), start, start @ expm(q)]
    np.testing.assert_allclose(system.distribution(times=TIMES, start=start), laws, rtol=1e-8)
    mean = long_run(period) @ expm(2 * np.block([[q, np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:] / 2
    np.testing.assert_allclose(system.distribution(), mean, rtol=1e-6)
    found = system.stationary({}, ["mean_time_to_failure", "availability"], start)
    np.testing.assert_allclose(list(found.values()), [2.0, mean[0]], rtol=1e-6)


def test_a_plant_that_is_solved_apart_uses_its_joint_chain(monkeypatch):
    groups = {name: {"life": exponential(rate), "repair": exponential(1)} for name, rate in (("a", "x"), ("b", 0.2))}
    keys = {"up": "a or b", "economics": {"revenue": 3, "discount": 0.1}}
    whole, start = plant(groups, **keys), np.array([0.1, 0.2, 0.3, 0.4])
    exact, law = whole.evaluate({"x": 2.0}, None, None, TIMES, start), whole.distribution({"x": 2.0})
    monkeypatch.setattr(apart, "JOINT_STATES", 0)
    system = plant(groups, **keys)
    assert "independent" in system.structure.summary
    found = system.evaluate({"x": 2.0}, exact.stationary, exact.transient, TIMES, start)
    assert_same(found.stationary, exact.stationary)
    assert_same(found.transient, exact.transient)
    np.testing.assert_allclose(system.distribution({"x": 2.0}), law)


def test_a_traced_start_that_is_no_distribution_makes_the_design_invalid():
    system = plant({"a": {"life": exponential("x"), "repair": exponential(1)}})
    starts, xs = np.array([[0.5, 0.5], [1.5, -0.5], [0.5, 0.4], [np.nan, 1], [1, 0]]), np.array([1.0, 1, 1, 1, -1])
    found = jax.vmap(lambda x, start: system.evaluate({"x": x}, ["availability"], start=start))(xs, starts)
    assert found.status.tolist() == [0, *[jaxrel.Status.INVALID] * 4]
    assert np.isnan(found.stationary["availability"]).tolist() == [False, *[True] * 4]
    reasons = [system.reasons(["x"], start=True)[reason] for reason in found.reason]
    assert [text.startswith("start:") for text in reasons] == [False, True, True, True, False]
    assert reasons[-1] == system.reasons(["x"])[system.evaluate({"x": -1.0}, ["availability"]).reason]
    laws = jax.vmap(lambda x, start: system.distribution({"x": x}, [1.0], start))(xs, starts)
    assert np.isfinite(laws[0]).all()
    assert np.isnan(laws[1:]).all()


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([1, 0, 0], "has 3 chances, but .* has 2 states"),
        ([[1, 0]], r"has shape \(1, 2\)"),
        ([1.5, -0.5], "index 1 is -0.5"),
        ([0.5, 0.4], "add up to 1, not to 0.9"),
        ("new", "must be a real number"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(jaxrel.ConfigError, match=f"start: .*{message}"):
        table([[0, 1.0], [1, 0]]).stationary(start=start)


@pytest.mark.parametrize(
    ("keys", "repair", "measure", "message"),
    [
        ({"solver": "simulation"}, exponential(1), "availability", "simulated, so it has no states"),
        ({}, {"family": "deterministic", "mean": 1}, "availability", "extrapolated from several chains"),
        ({"uncertain": {"inputs": {"x": {"from": 1, "to": 2}}}}, exponential(1), "mean.availability", "a statistic"),
    ],
)
def test_what_is_not_of_one_chain_is_refused(keys, repair, measure, message):
    with pytest.raises(jaxrel.ConfigError, match=message):
        plant({"a": {"life": exponential("x"), "repair": repair}}, **keys).stationary({}, [measure], [1, 0])
