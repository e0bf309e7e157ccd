"""`optimize` on simulated plants, against the optima that the exact search finds for the same plants."""

import jax.numpy as jnp
import optax
import pytest

import jaxrel
from jaxrel.cli import main

FIX, LIFE = {"from": 5, "to": 400}, {"from": 100, "to": 3000}
PLANT = {
    "model": "components",
    "variables": {"life": 500, "fix": 10, "fee": 1},
    "economics": {"downtime": 1000},
    "crew": {"fitter": {"wage": "3000 / fix + life / 20 + fee + 9 / fee"}},
    "group": {
        "pair": {
            "units": 2,
            "running": 1,
            "crew": "fitter",
            "life": {"family": "erlang", "phases": 2, "mean": "life"},
            "repair": {"family": "exponential", "mean": "fix"},
        }
    },
    "target": {"availability": 0.98},
    "simulation": {"precision": 0.04},
}
SIMULATED = {"solver": "simulation"}
PROFIT = {"maximize": "profit_rate", "over": {"fix": FIX}}
PROBLEMS = {
    "one input": PROFIT,
    "three inputs, one a cost": PROFIT | {"over": {"fix": FIX, "life": LIFE, "fee": {"from": 0.1, "to": 50}}},
    "on a bound": PROFIT | {"over": {"fix": {"from": 5, "to": 60}}},
    "binding": PROFIT | {"over": {"fix": FIX, "life": LIFE}, "subject_to": ["availability >= 0.99"]},
    "an exact constraint": PROFIT | {"over": {"fix": FIX, "life": LIFE}, "subject_to": ["fix * life <= 30000"]},
}


def optimum(path, problem, more=None, **arguments):
    jaxrel.optimize(PLANT | {"optimize": problem} | (more or {}), path, progress=False, overwrite=True, **arguments)
    with jaxrel.open_results(path) as results:
        return results.to_pandas().iloc[0]


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_exact_optimum_is_within_what_is_stated(tmp_path, name):
    problem = PROBLEMS[name]
    exact, found = optimum(tmp_path / "a.h5", problem), optimum(tmp_path / "b.h5", problem, SIMULATED)
    assert found["status"] == 0
    for key in problem["over"]:
        low, high = found[f"low.{key}"], found[f"high.{key}"]
        assert found[key] == pytest.approx(exact[key], rel=0.1)
        assert low <= found[key] <= high < 1.3 * low
        assert abs(exact[key] - (low + high) / 2) <= high - low + 1e-6 * high  # twice the 95% range
    truth = jaxrel.load(PLANT).stationary({key: found[key] for key in problem["over"]})
    assert abs(found["objective"] - truth["profit_rate"]) <= 2 * found["error.objective"]
    assert exact["objective"] - truth["profit_rate"] <= 2 * found["gap"] + 1e-6
    if name == "binding":
        assert 0.99 <= truth["availability"] < 0.992
    if name == "an exact constraint":
        assert found["fix"] * found["life"] <= 30000


def test_a_chance_of_missing_a_target_constrains_an_exact_plant(tmp_path):
    found = optimum(tmp_path / "a.h5", PROFIT | {"subject_to": ["missed.availability@8760 <= 0.1"]})
    system, at = jaxrel.load(PLANT), {"fix": found["fix"]}
    check = system.simulate(at, [], ["missed.availability"], [8760], precision=0.02, seed=99)
    assert (found["status"], found["error.objective"]) == (0, 0)
    assert 0.085 < check.values["missed.availability@8760"] < 0.1
    assert found["objective"] == pytest.approx(float(system.stationary(at)["profit_rate"]), rel=1e-9)


def test_an_impossible_constraint_is_infeasible(tmp_path):
    problem = PROFIT | {"over": {"fix": {"from": 100, "to": 400}}, "subject_to": ["unavailability <= 1e-3"]}
    found = optimum(tmp_path / "a.h5", problem, SIMULATED)
    assert found["status"] == jaxrel.Status.INFEASIBLE
    assert found["fix"] == pytest.approx(100, rel=0.02)


def test_a_seed_fixes_the_answer_whatever_else_is_swept(tmp_path):
    alone = optimum(tmp_path / "a.h5", PROFIT, SIMULATED | {"sweep": {"grid": {"life": [400]}}})
    optimum(tmp_path / "b.h5", PROFIT, SIMULATED | {"sweep": {"grid": {"life": [300, 400]}}})
    with jaxrel.open_results(tmp_path / "b.h5") as results:
        second = results.to_pandas().set_index("life").loc[400]
    assert (second["fix"], second["objective"]) == (alone["fix"], alone["objective"])


@pytest.mark.parametrize("polish", [True, False])
def test_an_objective_and_an_optimiser_from_python(tmp_path, polish):
    def objective(measures):
        return -jnp.log(measures["unavailability"]) - 150 / measures["fix"]

    exact = optimum(tmp_path / "a.h5", PROFIT, objective=objective)
    arguments = {"objective": objective, "optimizer": optax.adam(0.02), "steps": 60, "polish": polish}
    assert optimum(tmp_path / "b.h5", PROFIT, SIMULATED, **arguments)["fix"] == pytest.approx(exact["fix"], rel=0.1)


def test_show_says_how_sure_it_is(tmp_path, capsys):
    optimum(tmp_path / "a.h5", PROFIT | {"subject_to": ["unavailability <= 0.5"]}, SIMULATED)
    main(["show", str(tmp_path / "a.h5")])
    text = capsys.readouterr().out
    assert "At 95% confidence" in text
    assert "unavailability <= 0.5 holds beyond its interval" in text


def test_statistics_of_simulated_measures_are_refused(tmp_path):
    uncertain = {"uncertain": {"samples": 16, "inputs": {"life": {"family": "lognormal", "mean": 500, "cv": 0.2}}}}
    with pytest.raises(jaxrel.ConfigError, match="cannot take a statistic"):
        optimum(tmp_path / "a.h5", PROFIT | {"maximize": "mean.profit_rate"}, SIMULATED | uncertain)


def test_an_input_without_effect_keeps_its_value_and_may_be_anywhere(tmp_path):
    problem = {"minimize": "unavailability + 1 / fix", "over": {"fix": FIX, "fee": {"from": 0.5, "to": 5}}}
    found = optimum(tmp_path / "a.h5", problem, SIMULATED)
    assert [found["low.fee"], found["fee"], found["high.fee"]] == pytest.approx([0.5, 1, 5])
