"""The solvers with XLA's optimiser on, as users run them. conftest.py turns it off for the other tests."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from derivative_cases import CASES, assert_exact
from enumerated import enumerate_states
from random_configs import random_config

TIME, STEP = 4, 1e-4
MEASURES = ["availability", "profit_rate", "mean_time_to_failure"]

PROGRAM = """
import json, sys
import jax, jaxrel

config, backend, measures, time = json.load(sys.stdin)
system = jaxrel.load(config, backend=backend)
matrix = jax.numpy.array(config["repair"]["matrix"])

def at_speed(speed):
    found = system.stationary({"repair.matrix": speed * matrix}, measures)
    return found["availability"], found

slope, long_run = jax.jit(jax.grad(at_speed, has_aux=True))(1.0)
then = jax.jit(lambda: system.transient(times=[time], measures=["availability", "profit"]))()
print(json.dumps(jax.tree.map(lambda value: value.item(), [long_run, slope, then])))
"""

SCAN = """
import json, sys
import jax, jaxrel
from derivative_cases import CASES, measures_of

name, points = json.load(sys.stdin)
measures = measures_of(jaxrel.load(CASES[name].document, backend="xla"), CASES[name])
batch = jaxrel.jit(jax.vmap(jax.jacrev(lambda point: (measures(point),) * 2, has_aux=True)))
print(json.dumps([part.tolist() for part in batch(jax.numpy.array(points))]))
"""


def run_optimised(program, *given):
    """XLA reads its flags once, so this needs a process of its own."""
    tests, environment = Path(__file__).parent, {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
    run = subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path.append({str(tests)!r})\n{program}"],
        input=json.dumps(given),
        env=environment,
        cwd=tests.parent,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def availability(config, speed):
    repair = config["repair"] | {"matrix": (speed * np.array(config["repair"]["matrix"])).tolist()}
    return enumerate_states(config | {"repair": repair}).stationary()["availability"]


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_optimised_programs_agree_with_a_dense_solve_of_the_enumerated_chain(backend):
    config = random_config("vacation_standby", 9)
    long_run, slope, then = run_optimised(PROGRAM, config, backend, MEASURES, TIME)

    plain = enumerate_states(config)
    assert long_run == pytest.approx({name: plain.stationary()[name] for name in MEASURES}, rel=1e-9)
    assert then == pytest.approx({name: plain.table.transient(TIME)[name] for name in then}, rel=1e-8)
    difference = (availability(config, 1 + STEP) - availability(config, 1 - STEP)) / (2 * STEP)
    assert abs(difference) > 1e-3
    assert slope == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("name", ["iterative", "dense calendar", "composed", "composed calendar"])
def test_optimised_scans_on_the_xla_back_end_agree_with_closed_forms(name):
    """The optimiser fuses and reorders arithmetic, and so may leave rounding where the plain program has an exact 0."""
    points = CASES[name].scan(16, seed=2)
    slopes, values = run_optimised(SCAN, name, points.tolist())
    assert_exact(CASES[name], points, values, np.array(slopes))
