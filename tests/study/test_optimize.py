"""Optimisation of models, against closed forms and plain root finding."""

import numpy as np
import pytest
from optimize_tools import (
    CONFIGS,
    availability_at,
    best_rate,
    one_unit,
    optimized,
    profit_rate,
    profit_until,
    steps_of,
)
from scipy.optimize import brentq, minimize_scalar
from sweep_tools import availability, span

import jaxrel
from jaxrel.core.errors import ConfigError, Status


def test_the_four_unit_optimum_lies_on_its_constraint(tmp_path):
    overrides = {"sweep": {}, "optimize.subject_to": ["availability >= 0.823"]}
    found = optimized(CONFIGS / "vacation_standby_study.toml", tmp_path, overrides=overrides)
    system = jaxrel.load(CONFIGS / "vacation_standby_study.toml")
    rate = brentq(lambda rate: system.stationary({"a": rate, "b": rate})["availability"] - 0.823, 0.5, 5)
    assert found["status"] == Status.OK
    assert 0 <= found["stationary/availability"] - 0.823 < 1e-9
    np.testing.assert_allclose([found["inputs/a"], found["inputs/b"]], rate, rtol=1e-6)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_each_design_gets_its_own_optimum_inside_or_on_a_bound(tmp_path, backend):
    grid = {"a": [0.2, 0.5, 1.5], "price": [1e-4, *np.geomspace(0.1, 2, 25).tolist(), 100]}
    found = optimized(one_unit(grid, starts=2), tmp_path, backend=backend)
    a, price, b = (found[f"inputs/{name}"] for name in ("a", "price", "b"))
    assert not found["status"].any()
    np.testing.assert_allclose(b, np.clip(best_rate(a, price), 0.1, 50), rtol=1e-6)
    assert set(b[price == 100]) == {0.1}
    assert set(b[price == 1e-4]) == {50}
    np.testing.assert_allclose(found["stationary/profit_rate"], profit_rate(b, a, price), rtol=1e-11)
    np.testing.assert_allclose(found["stationary/availability"], b / (a + b), rtol=1e-12)
    assert np.argsort(found["optimize/rank"]).tolist() == np.argsort(-profit_rate(b, a, price)).tolist()
    for path, objective in zip(found["optimize/path"], found["optimize/objective"], strict=True):
        assert steps_of(path)[-1] == objective
        assert (np.diff(steps_of(path)) > -1e-12).all()


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_an_expression_as_the_objective(tmp_path, backend):
    config = one_unit(minimize="(profit_rate - 9) ** 2 / 50 - log(availability) + sqrt(wage) * exp(-a)")
    found = optimized(config, tmp_path, backend=backend)
    peer = minimize_scalar(
        lambda b: (profit_rate(b) - 9) ** 2 / 50 - np.log(b / (0.5 + b)) + np.sqrt(0.4 * b) * np.exp(-0.5), (1, 2)
    )
    assert found["inputs/b"] == pytest.approx(peer.x, rel=1e-6)
    assert found["optimize/objective"] == pytest.approx(peer.fun, rel=1e-12)


def test_the_cheapest_rate_that_meets_a_target_for_each_number_of_units(tmp_path):
    config = one_unit({"policy.units": [1, 2, 3, 4]}, minimize="wage", subject_to=["availability >= 0.999999"])
    found = optimized(config, tmp_path)
    assert found["status"].tolist() == [Status.INFEASIBLE] * 2 + [Status.OK] * 2
    assert "optimize.subject_to" in found["reason"][0]
    assert found["optimize/rank"].tolist() == [4, 3, 2, 1]
    rates = [50, 50, *(brentq(lambda b, n=n: availability(0.5, b, n) - 0.999999, 1, 50) for n in (3, 4))]
    np.testing.assert_allclose(found["inputs/b"], rates, rtol=1e-7)
    np.testing.assert_allclose(found["optimize/objective"], 0.4 * found["inputs/b"])
    assert (found["optimize/margin"] >= 0).tolist() == [False, False, True, True]


def test_an_infeasible_design_ranks_below_a_poorer_feasible_one(tmp_path):
    found = optimized(one_unit({"a": [0.1, 1, 2]}, subject_to=["mean_time_to_failure <= 5 and b <= 4 * a"]), tmp_path)
    assert found["status"].tolist() == [Status.INFEASIBLE, Status.OK, Status.OK]
    assert found["optimize/rank"].tolist() == [3, 1, 2]
    np.testing.assert_allclose(found["inputs/b"][1:], [4, best_rate(2)], rtol=1e-7)
    np.testing.assert_allclose(found["stationary/mean_time_to_failure"], [10, 1, 0.5])


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_transient_objective_and_a_transient_constraint(tmp_path, backend):
    config = one_unit({"price": [0.4, 3]}, maximize="profit@1.5", subject_to=["availability@1e0 >= 0.8"])
    found = optimized(config, tmp_path, backend=backend)
    free = minimize_scalar(lambda b: -profit_until(1.5, b), (1, 5)).x
    held = brentq(lambda b: availability_at(1, b) - 0.8, 0.1, 50)
    assert not found["status"].any()
    np.testing.assert_allclose(found["inputs/b"], [free, held], rtol=1e-6)
    np.testing.assert_allclose(found["optimize/profit@1.5"], profit_until(1.5, np.r_[free, held], price=np.r_[0.4, 3]))
    assert found["optimize/availability@1"][1] == pytest.approx(0.8, abs=1e-9)


def test_what_the_sweep_asks_for_is_reported_at_the_optimum(tmp_path):
    asked = {"measures": ["mean_time_to_failure"], "transient": ["availability"], "gradients": ["profit_rate"]}
    found = optimized(one_unit({"price": [0.2, 0.4, 0.8]}, asked) | {"transient": {"times": [2, 0.5]}}, tmp_path)
    b = best_rate(price=found["inputs/price"])
    assert {name for name in found if name.startswith("stationary/")} == {
        "stationary/mean_time_to_failure",
        "stationary/profit_rate",
    }
    np.testing.assert_allclose(found["transient/availability"], availability_at(np.r_[2, 0.5], b[:, None]), rtol=1e-7)
    np.testing.assert_allclose(found["gradient/profit_rate/price"], -b, rtol=1e-6)
    np.testing.assert_allclose(found["gradient/profit_rate/b"], 0, atol=1e-6)


def test_invalid_starts_and_designs_spoil_no_others(tmp_path):
    # The rate is negative in half of the range, and at the config's own value of x for the last design.
    config = one_unit({"a": [0.5, -1], "shift": [0, -3]}, over={"x": {"from": -20, "to": 20}}, starts=6)
    config["variables"] |= {"x": 2, "shift": 0, "b": "x + shift"}
    found = optimized(config, tmp_path)
    assert found["status"].tolist() == [Status.OK] * 2 + [Status.INVALID] * 2
    np.testing.assert_allclose(found["inputs/x"][:2], best_rate() + np.r_[0, 3], rtol=1e-6)
    assert found["reason"][2].startswith(("wear", "repair"))
    assert found["optimize/rank"][2:].tolist() == [3, 4]
    for name in ("inputs/x", "stationary/availability", "optimize/objective", "optimize/path"):
        assert np.isnan(found[name][2:]).all()


def test_a_search_that_is_cut_short_is_not_called_converged(tmp_path):
    found = optimized(one_unit({"price": span(0.1, 100, 2)}), tmp_path, overrides={"b": 0.1}, steps=1)
    assert found["status"].tolist() == [Status.NOT_CONVERGED, Status.OK]
    assert "steps ran out" in found["reason"][0]
    assert found["optimize/rank"].tolist() == [2, 1]


def test_a_design_that_lacks_the_measure_is_invalid(tmp_path):
    config = one_unit({"policy.units": [1, 2]}, maximize="profit_rate - occupancy.units2_queue2_present")
    found = optimized(config, tmp_path)
    assert found["status"].tolist() == [Status.INVALID, Status.OK]
    assert found["optimize/rank"].tolist() == [2, 1]


def test_discrete_time_and_a_key_as_the_input(tmp_path):
    case, name = CONFIGS / "k_out_of_n_basic.toml", "economics.revenue"
    optimize = {"minimize": name, "subject_to": ["profit@50 >= 0"], "over": {name: {"from": 0, "to": 1000}}}
    found = optimized(case, tmp_path, overrides={"optimize": optimize})
    system = jaxrel.load(case)
    low, high = (system.transient({name: revenue}, [50], ["profit"])["profit"][0] for revenue in (0.0, 1.0))
    assert found[f"inputs/{name}"] == pytest.approx(float(low / (low - high)), rel=1e-8)
    with pytest.raises(ConfigError, match="whole number of steps"):
        optimized(case, tmp_path, overrides={"optimize": optimize | {"minimize": "profit@0.5"}}, overwrite=True)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (one_unit(maximize="profit_rat"), "optimize.maximize: .*did you mean 'profit_rate'"),
        (one_unit(minimize="profit"), "optimize.minimize: .*needs a time"),
        (one_unit(maximize="mean_time_to_failure@3"), "does not depend on time"),
        (one_unit(maximize="profit@1e999"), "finite"),
        (one_unit(maximize="profit@-1"), "optimize.maximize: cannot read"),
        (one_unit(maximize="3"), "is a constant"),
        (one_unit(subject_to=["availabilty@3 > 0.9"]), "optimize.subject_to: .*did you mean 'availability'"),
        (one_unit(subject_to=["wear.matrix < 1"]), "is a list"),
        (one_unit(sweep={"measures": ["nothing"]}), "sweep.measures"),
        ({key: value for key, value in one_unit().items() if key != "optimize"}, "optimize: missing"),
    ],
)
def test_bad_input_names_its_place_and_writes_nothing(tmp_path, config, message):
    with pytest.raises(ConfigError, match=message):
        optimized(config, tmp_path)
    assert not list(tmp_path.iterdir())
