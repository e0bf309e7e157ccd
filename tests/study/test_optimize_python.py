"""Objectives and optimisers from Python, and optimisations that are stopped and resumed."""

import json
import math
import random
import time

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optimize_tools import CONFIGS, best_rate, one_unit, optimized, profit_rate, profit_until, steps_of
from scipy.optimize import minimize_scalar
from sweep_tools import assert_same, contents, saved_parts, span, start_python, wait_until

import jaxrel
from jaxrel.core.errors import ConfigError, Status

# A pause before each batch, so that the kill finds the run unfinished on any machine.
SLOWLY = """
import json, sys, time, jaxrel
from jaxrel.study.optimization.batch import Searcher
evaluate = Searcher.evaluate
Searcher.evaluate = lambda *arguments: time.sleep(0.6) or evaluate(*arguments)
jaxrel.optimize(json.loads(sys.argv[1]), sys.argv[2], progress=False)
"""


def test_an_objective_of_measures_times_and_inputs(tmp_path):
    def utility(measures):
        down = sum(share for name, share in measures.items() if name.startswith("occupancy.units1_queue1"))
        return measures["profit@2"] - jnp.exp(20 * down) - measures["wage"] + measures.get("no_such_rate", 0)

    found = optimized(one_unit(), tmp_path, objective=utility)
    peer = minimize_scalar(lambda b: np.exp(10 / (0.5 + b)) + 0.4 * b - profit_until(2, b), (2, 9))
    assert found["status"] == Status.OK
    assert found["inputs/b"] == pytest.approx(peer.x, rel=1e-6)
    assert found["optimize/objective"] == pytest.approx(-peer.fun, rel=1e-9)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05, b1=0.7), optax.lbfgs()])
def test_another_optimiser_finds_the_optimum_unaided(tmp_path, optimizer):
    found = optimized(one_unit({"price": [0.4, 1]}), tmp_path, optimizer=optimizer, polish=False)
    assert not found["status"].any()
    np.testing.assert_allclose(found["inputs/b"], best_rate(price=np.r_[0.4, 1]), rtol=1e-5)
    assert steps_of(found["optimize/path"][0])[0] == pytest.approx(profit_rate(2))


def test_a_result_is_only_reused_for_the_same_objective_and_optimiser(tmp_path):
    def run(weight, rate, **options):
        def objective(measures):
            return measures["profit_rate"] + weight * measures["availability"]

        method = {"objective": objective, "optimizer": optax.sgd(rate), "steps": 20}
        return jaxrel.optimize(one_unit(), tmp_path / "optima.h5", progress=False, **method | options)

    assert run(1.0, 0.1).evaluated == 1
    assert run(1.0, 0.1).evaluated == 0
    for weight, rate, options in [(1 + 1e-12, 0.1, {}), (1.0, 0.2, {}), (1.0, 0.1, {"objective": None})]:
        with pytest.raises(ConfigError, match="overwrite"):
            run(weight, rate, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "profit_rate"}, "objective: must be a function"),
        ({"objective": lambda measures: measures["profit_rat"]}, "objective: .*did you mean 'profit_rate'"),
        ({"objective": lambda measures: math.log(measures["availability"])}, "objective: JAX cannot"),
        ({"objective": lambda measures: measures["availability"] > 0.9}, "objective: must return one real number"),
        ({"objective": lambda measures: None}, "objective: must return one real number"),
        ({"optimizer": optax.adam}, "optimizer: must be an optax optimiser"),
        ({"steps": 0}, "steps: must be"),
        ({"memory": 100}, "--memory"),
    ],
)
def test_bad_arguments(tmp_path, options, message):
    with pytest.raises(ConfigError, match=message):
        optimized(one_unit(), tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_a_killed_optimisation_ends_bit_for_bit_as_an_unbroken_one(tmp_path):
    config, output = one_unit({"price": span(0.1, 2, 600)}), tmp_path / "killed.h5"
    with start_python("-c", SLOWLY, json.dumps(config), output) as process:
        wait_until(lambda: saved_parts(output), process)
        time.sleep(random.Random(3).uniform(0, 0.6))
        process.kill()
    done = np.count_nonzero(contents(output)["status"] == Status.OK)
    assert 0 < done < 600
    assert jaxrel.optimize(config, output, progress=False).evaluated == 600 - done
    assert_same(output, jaxrel.optimize(config, tmp_path / "unbroken.h5", progress=False).output)


def test_the_script_with_an_objective_of_its_own(tmp_path):
    with start_python(CONFIGS.parent / "sweeps" / "own_objective.py", cwd=tmp_path) as process:
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    found = contents(tmp_path / "own_objective.h5")
    assert not found["status"].any()
    assert (found["optimize/margin"] >= 0).all()
