"""Optimisation of systems that hardly ever fail, against closed forms."""

import numpy as np
import pytest
from optimize_tools import one_unit, optimized
from scipy.optimize import brentq

import jaxrel
from jaxrel.core.errors import Status

SHARE = {"x": {"from": 0.05, "to": 0.95}}
QUICKNESS = {"fix": {"from": 1e-6, "to": 1e6}}


def spares(units=4, life=1e5, fix=10, grid=None, **optimize):
    return {
        "model": "vacation_standby",
        "variables": {"x": 0.2, "target": 0.9, "life": life, "fix": fix},
        "policy": {"units": units},
        "wear": {"family": "exponential", "mean": "life", "repairable_share": 1},
        "repair": {"family": "exponential", "mean": "fix"},
        "sweep": {"grid": grid or {}},
        "optimize": optimize,
    }


def budget(**given):
    """The share x of a budget buys life, and the rest buys quick repair."""
    return spares(7, "100000 * x", "10 / (1 - x)", over=SHARE, **given)


def slowest_repair(unavailability, units=4):
    def excess(logarithm):
        return np.log(np.polyval(np.ones(units + 1), np.exp(logarithm)) * unavailability)

    return 1e5 / np.exp(brentq(excess, -40, 40, xtol=1e-14))


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_mean_time_of_1e25_is_maximised(tmp_path, backend):
    found = optimized(budget(maximize="mean_time_to_failure"), tmp_path, backend=backend)
    assert found["status"] == Status.OK
    assert found["inputs/x"] == pytest.approx(0.5384663028803187, rel=1e-7)


@pytest.mark.parametrize(
    "aim", [{"maximize": "availability"}, {"minimize": "unavailability"}, {"minimize": "log(1 - availability)"}]
)
def test_availabilities_that_round_to_one_are_optimised_and_ranked(tmp_path, aim):
    found = optimized(budget(grid={"policy.units": [6, 8, 7]}, **aim), tmp_path)
    assert not found["status"].any()
    np.testing.assert_allclose(found["inputs/x"], 0.5, rtol=1e-7)
    np.testing.assert_allclose(found["stationary/unavailability"], 2499 / (2500.0 ** np.r_[7, 9, 8] - 1), rtol=1e-10)
    assert found["optimize/rank"].tolist() == [3, 1, 2]
    if "maximize" in aim:
        assert found["optimize/objective"].tolist() == [1, 1, 1]


def test_a_sweep_ranks_availabilities_that_round_to_one(tmp_path):
    config = spares(grid={"life": [1e7, 1e9, 1e8]})
    del config["optimize"]
    with jaxrel.open_results(jaxrel.sweep(config, tmp_path / "lives.h5", progress=False).output) as results:
        assert results.best("availability", top=2)["life"].tolist() == [1e9, 1e8]
        assert results.best(minimize="availability", top=None)["life"].tolist() == [1e7, 1e8, 1e9]


def test_a_reliability_near_zero_keeps_its_digits_too(tmp_path):
    config = one_unit({"price": [1e-20, 50]}, maximize="reliability@1", over={"b": {"from": 0.1, "to": 50}})
    config["variables"]["a"] = "price * (b / 3 + 3 / b) / 2"
    found = optimized(config, tmp_path)
    assert not found["status"].any()
    np.testing.assert_allclose(found["inputs/b"], 3, rtol=1e-6)
    np.testing.assert_allclose(found["optimize/objective"], [1, np.exp(-50)], rtol=1e-6)


@pytest.mark.parametrize(
    ("condition", "unavailability"),
    [
        ("availability >= 0.999999999", 1e-9),
        ("0.99999999999999999999 <= availability", 1e-20),
        ("1 - availability <= 1e-25", 1e-25),
        ("unavailability <= 1e-20", 1e-20),
        ("(1 - availability) * 8760 < 8.76e-15", 1e-18),
        ("availability >= 0.3", 0.7),
    ],
)
def test_a_limit_is_met_as_tightly_as_its_complement(tmp_path, condition, unavailability):
    found = optimized(spares(maximize="fix", subject_to=condition, over=QUICKNESS), tmp_path)
    assert found["status"] == Status.OK
    assert found["inputs/fix"] == pytest.approx(slowest_repair(unavailability), rel=1e-9, abs=0)
    assert found["stationary/unavailability"] <= unavailability


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_swept_target_is_taken_as_typed(tmp_path, backend):
    grid = {"target": [0.999, 0.999999999999, 0.99999999999999]}
    config = spares(grid=grid, maximize="fix", subject_to="availability >= target", over=QUICKNESS)
    found = optimized(config, tmp_path, backend=backend)
    assert not found["status"].any()
    np.testing.assert_allclose(found["inputs/fix"], list(map(slowest_repair, [1e-3, 1e-12, 1e-14])), rtol=1e-9)


@pytest.mark.parametrize(("bound", "failures"), [("1 - 1e-20", 1e-20), ("1e-20", np.log(1e20))])
def test_a_limit_on_reliability_at_either_end(tmp_path, bound, failures):
    over = {"life": {"from": 1, "to": 1e30}}
    found = optimized(spares(1, minimize="life", subject_to=f"reliability@1000 >= {bound}", over=over), tmp_path)
    assert found["status"] == Status.OK
    assert found["inputs/life"] == pytest.approx(1000 / failures, rel=1e-6)
