"""The solve in factors, against the direct one on chains that both can hold."""

import jax
import numpy as np
import pytest
from hard_chains import exact_parts, parts, sparse_table, two_basins
from small_chains import ladder, random_table, table

import jaxrel
from jaxrel import Status
from jaxrel.config import Count, ModelConfig, Rate
from jaxrel.core import limits
from jaxrel.linalg.kronecker import gmres


@pytest.fixture
def in_factors(monkeypatch):
    keep_in_factors(monkeypatch)


def keep_in_factors(monkeypatch):
    """With no way to write the chain out when a solve fails."""
    monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", -1)
    monkeypatch.setattr("jaxrel.linalg.choice.count_entries", lambda chain: np.inf)


def everything(system, varied, point):
    def some(value):
        return system.stationary({varied: value}, ["profit_rate", "mean_time_to_failure"])

    timed = system.transient(times=[0, 3, 40], measures=["profit", "hazard", "variance.renewal"])
    return jax.tree.leaves([system.stationary(), jax.jacrev(some)(point), jax.jacfwd(some)(point), timed])


@pytest.mark.parametrize(
    ("case", "overrides", "varied"),
    [
        ("vacation_standby", {"policy.units": 2, "policy.threshold": 1}, "shock.fatal"),
        ("k_out_of_n", {"policy.units": 2, "policy.required": 1}, "wear.matrix[1,2]"),
    ],
)
def test_it_agrees_with_the_direct_solve(case, overrides, varied, monkeypatch):
    overrides |= {"wear.repairable": None, "wear.non_repairable": None, "wear.repairable_share": 0.8}
    direct, factored = (jaxrel.load(f"configs/{case}.toml", overrides) for _ in range(2))
    point = float(direct.config.value(varied))
    expected = everything(direct, varied, point)
    keep_in_factors(monkeypatch)
    for found, value in zip(everything(factored, varied, point), expected, strict=True):
        np.testing.assert_allclose(found, value, rtol=1e-8, atol=1e-12)
    assert direct.multiply_adds() and factored.multiply_adds() is None


def test_passes_take_over_when_the_fill_is_too_large(monkeypatch):
    expected = float(jaxrel.load("configs/k_out_of_n_no_pm.toml").stationary()["profit_rate"])
    monkeypatch.setattr(limits, "MAX_FILL", 40_000)
    system = jaxrel.load("configs/k_out_of_n_no_pm.toml")
    assert system.stationary()["profit_rate"] == pytest.approx(expected, rel=1e-10)
    assert system.multiply_adds() is None


def test_several_closed_classes_and_times_that_never_come(in_factors):
    rates = [[0, "a", 0, 1, 0], [0, 0, "a", 0, 0], [0, 3, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 2, 0]]
    system = table(rates, up=[1, 1, 1, 1, 0], variables={"a": 2.0})
    found = system.stationary()
    assert found["in1"] == pytest.approx(0.4, rel=1e-10)
    assert found["mean_time_to_failure"] == found["mean_time_to_renewal"] == np.inf
    expected = float(jax.grad(lambda a: a / (a + 1) * 3 / (a + 3))(2.0))
    assert jax.grad(lambda a: system.stationary({"a": a}, ["in1"])["in1"])(2.0) == pytest.approx(expected, rel=1e-8)


def test_states_that_cannot_be_reached_do_no_harm(in_factors):
    system = table([[0, "a", 0], [3, 0, 0], [0, 0, 0]], reward=[1, 0, 50], variables={"a": 1.0})
    found = jax.value_and_grad(lambda a: system.stationary({"a": a}, ["profit_rate"])["profit_rate"])(1.0)
    assert found == pytest.approx((0.75, -3 / 16), rel=1e-10)


def test_a_stiff_transient(in_factors):
    found = table([[0, 1e4, 0], [1e4, 0, 2e-3], [0, 0, 0]]).transient(times=[100], measures=["in2"])["in2"]
    assert found[0] == pytest.approx(-np.expm1(-0.1), rel=1e-6)


def test_many_small_factors_keep_the_digits_of_long_times_small_chances_and_their_gradients(in_factors):
    system, rates, names = parts(12), np.array([0.02, 3.0, 1e-6]), ["mean_time_to_failure", "unavailability"]
    found = system.on_host({"failure": rates}, names, ["failure"])
    slopes, values = jax.vmap(jax.jacfwd(lambda rate: (exact_parts(12, rate),) * 2, has_aux=True))(rates)
    for name in names:
        np.testing.assert_allclose(found.values[name], values[name], rtol=1e-8)
        np.testing.assert_allclose(found.jacobian[name]["failure"], slopes[name], rtol=1e-7)
    assert values["mean_time_to_failure"][0] > 1e17


@pytest.mark.parametrize("seed", range(12))
def test_it_agrees_with_elimination_on_random_chains(seed, monkeypatch):
    keys, values = sparse_table(seed, seed % 3 == 0), {"a": np.array([1.0, 0.01]), "b": np.array([0.05, 1.0])}
    names = ["profit_rate", "availability", "mean_time_to_failure", "in29"]
    expected = table(**keys, variables={"a": 1, "b": 1}).on_host(values, names, ["a", "b"])
    keep_in_factors(monkeypatch)
    found = table(**keys, variables={"a": 1, "b": 1}).on_host(values, names, ["a", "b"])
    for name in names:
        np.testing.assert_allclose(found.values[name], expected.values[name], rtol=1e-8, atol=1e-200)
        for key, point in values.items():
            error = abs(found.jacobian[name][key] - expected.jacobian[name][key]) * point
            assert (error <= 1e-7 * expected.values[name] + 1e-200).all()


def test_the_derivative_by_a_rate_of_zero_sees_the_states_behind_it(in_factors):
    system = table([[0, "a", 0], [0, 0, 2], [4, 0, 0]], reward=[0, 1, 1], variables={"a": 1.0})
    found = system.on_host({"a": np.zeros(1)}, ["profit_rate"], ["a"])
    assert found.jacobian["profit_rate"]["a"][0] == pytest.approx(1 / 2 + 1 / 4, rel=1e-9)


def test_a_shifted_solve_keeps_the_digits_of_every_state(in_factors):
    solver = ladder(states=12, birth=1e-6, death=1.0).prepare().solver()
    factors = solver.factorise(solver.host_engine(False), np.ones((1, 1, 1)), np.full((1, 1, 1), 1e-3))
    # From the top down, each state's time is a fixed share of that in the state below it.
    ratios = [1e-6 / (1 + 1e-3)]
    for _ in range(10):
        ratios.append(1e-6 / (1 + 1e-6 + 1e-3 - ratios[-1]))
    expected = np.cumprod([1.0, *ratios[::-1]])
    (found,) = factors.solve([np.eye(12)[0][None, :, None]], True)
    np.testing.assert_allclose(found.ravel(), 1e3 * expected / expected.sum(), rtol=1e-10)


@pytest.mark.parametrize("leak", 10.0 ** -np.arange(1, 32, 3))
def test_a_nearly_decomposable_chain_is_right_or_has_a_status(leak, in_factors):
    found = two_basins(leak)
    if found.status:
        assert found.status == Status.NOT_CONVERGED and np.isnan(found.stationary["in0"]) and leak < 1e-7
    else:
        assert found.stationary["in0"] == pytest.approx(0.4, rel=1e-6)


class Weather(ModelConfig):
    kinds: Count
    change: Rate


@jaxrel.model("slow_weather", Weather)
def describe_weather(config):
    chain = jaxrel.Chain(lambda _: {"unit": np.array([1.0, 0.0])})
    chain.start(0)
    for kind in chain.explore():
        chain.move(kind, kind, unit=np.array([[0, 1.0 + kind], [2.0, 0]]))
        chain.move(kind, (kind + 1) % config.kinds, (1 + kind) * config.change)
        chain.gauge("availability", kind, unit=np.array([1.0, 0.0]))
    return chain


@pytest.mark.parametrize("change", [1e-9, 1e-13, 1e-30])
def test_macro_states_that_are_seldom_left_get_their_shares(change, in_factors):
    found = jaxrel.load({"model": "slow_weather", "kinds": 5, "change": change}).stationary(measures=["availability"])
    kinds = np.arange(5)
    assert found["availability"] == pytest.approx(np.average(2 / (3 + kinds), weights=1 / (1 + kinds)), rel=1e-7)


def test_a_chain_that_fits_is_written_out_where_the_factors_fail(monkeypatch):
    rates = [[0, "a", 0, 0, 0], [2, 0, 1e-20, 0, 0], [0, 3e-20, 0, 5, 0], [0, 0, 1, 0, 1e-25], [1, 0, 0, 0, 0]]
    keys = {"start": [0.5, 0, 0.5, 0, 0], "up": [1, 1, 1, 1, 0], "variables": {"a": 1.0}}
    asked = {"a": np.array([1.0, 3.0])}, ["in0", "mean_time_to_failure"], ["a"]
    expected = table(rates, **keys).on_host(*asked)
    monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", -1)
    found = table(rates, **keys).on_host(*asked)
    for name in asked[1]:
        np.testing.assert_allclose(found.values[name], expected.values[name], rtol=1e-10)
        np.testing.assert_allclose(found.jacobian[name]["a"], expected.jacobian[name]["a"], rtol=1e-8)


def test_second_derivatives_agree_with_elimination(monkeypatch):
    def curvature():
        keys = random_table(2)
        rates = [[f"{rate} * a ** {row % 2}" for rate in line] for row, line in enumerate(keys["rates"].tolist())]
        system = table(**keys | {"rates": rates}, variables={"a": 1})
        return jax.hessian(lambda a: sum(system.stationary({"a": a}, ["in1", "mean_time_to_failure"]).values()))(2.0)

    expected = float(curvature())
    keep_in_factors(monkeypatch)
    assert curvature() == pytest.approx(expected, rel=1e-8)


def test_a_solve_that_is_cut_short_gets_a_status(in_factors, monkeypatch):
    monkeypatch.setattr(gmres, "_CYCLES", 0)
    system = ladder(states=400, birth=1.0, death=1.0)
    found = jax.vmap(lambda birth: system.evaluate({"birth": birth}, ["top"]))(np.array([1.0, -1.0]))
    assert found.status.tolist() == [Status.NOT_CONVERGED, Status.INVALID]
