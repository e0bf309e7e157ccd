"""Long plain steps, and rational steps by sweeps, on chains of independent parts."""

import jax
import numpy as np
import pytest
from scipy.stats import poisson
from separate_parts import PARTS, REPAIR, down, parts
from small_chains import ladder

from jaxrel import Status
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.linalg.engine import JumpMatrix, JumpPart, PartialSum, jump_by_jump
from jaxrel.linalg.iterative import gauss_seidel
from jaxrel.linalg.operators import Operator, Product
from jaxrel.solve.transient import evolution, marching


@pytest.fixture
def steps(monkeypatch):
    """The kinds of step that a march takes."""
    taken = []
    for name in ("uniformised_step", "rational_step"):
        step = getattr(marching, name)
        monkeypatch.setattr(marching, name, lambda *given, name=name, step=step: (taken.append(name), step(*given))[1])
    return taken


@pytest.mark.parametrize("values", [1, 3, 1000])
def test_the_kernel_matches_its_twin(values):
    random, size, engine = np.random.default_rng(values), 300, CpuEngine(False)

    def operator(count, width):
        places = random.integers(size, size=count), random.integers(width, size=count)
        terms = (1 + random.integers(values, size=count)) / values, random.integers(2, size=count)
        return Operator(Sparse((size, width), *places, *terms), np.arange(2))

    flows, weights = operator(700, size), random.uniform(0, 0.1, (2, 2, 8))
    leaving = Operator(flows.matrix.row_sums(), flows.nodes)
    stay = 1 - engine.contract(leaving, Product.RIGHT, np.ones((2, 1, 8)), weights)
    coupled = [
        JumpPart(0, 0, flows, weights),
        JumpPart(1, 1, flows, weights),
        JumpPart(0, 1, operator(50, size), -weights),
    ]
    matrix, done = JumpMatrix(coupled, stay, leaving, operator(100, 1)), random.integers(4, size=(2, 1, 8))
    before = PartialSum(done, *map(list, random.random((2, 2, 2, size, 8))), random.random((2, 2, 3, 4, 8)))
    given = matrix, random.random((10, 2, 2, 3, 8)), done + random.integers(6, size=done.shape), before
    for found, expected in zip(engine.uniformise(*given), jump_by_jump(engine, *given), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-13)


def test_thousands_of_jumps_are_one_step(steps):
    times = [1e-2, 3.0, 60.0]
    found = parts("iterative").transient(times=times, measures=["all_down", "first_up"])
    np.testing.assert_allclose(found["all_down"], down(times).prod(axis=1), rtol=1e-8, atol=1e-38)
    np.testing.assert_allclose(found["first_up"], 1 - down(times)[:, 0], rtol=1e-11)
    assert steps == ["uniformised_step"]


def test_a_long_step_keeps_both_tails(monkeypatch):
    monkeypatch.setattr(marching, "_FEWEST_JUMPS", 5000)
    times = np.array([650.0, 1000.0, 1400.0, 2000.0])
    found = ladder(states=1001, birth=1.0).transient(times=times, measures=["top", "reliability"])
    np.testing.assert_allclose(found["top"], poisson.sf(999, times), rtol=1e-8, atol=1e-38)
    np.testing.assert_allclose(found["reliability"], poisson.cdf(999, times), rtol=1e-8)


@pytest.mark.parametrize("slowest", [0.05, 1e-5])
def test_sweeps_reach_a_far_horizon(slowest, steps):
    times, repair = [1e3, 1e6], np.geomspace(slowest, 20, PARTS)
    found = parts("iterative", repair=repair).transient(times=times, measures=["all_down", "first_up"])
    np.testing.assert_allclose(found["all_down"], down(times, repair=repair).prod(axis=1), rtol=1e-7)
    np.testing.assert_allclose(found["first_up"], 1 - down(times, repair=repair)[:, 0], rtol=1e-7)
    assert "rational_step" in steps and len(steps) < 20


@pytest.mark.parametrize("time", [10.0, 1e5])
def test_gradients_by_sweeps_and_jumps(time):
    system = parts("iterative")
    found = jax.grad(lambda repair: system.transient({"repair": repair}, [time], ["all_down"])["all_down"][0])(REPAIR)
    np.testing.assert_allclose(found, jax.grad(lambda repair: down([time], repair=repair).prod())(REPAIR), rtol=1e-6)


def test_sweeps_that_fail_give_up_at_once(monkeypatch, steps):
    monkeypatch.setattr(evolution, "_DENSE", 0)
    monkeypatch.setattr(gauss_seidel, "TOLERANCE", -1.0)
    monkeypatch.setattr("jaxrel.linalg.iterative.multilevel._TOLERANCE", -1.0)  # or aggregation would step in
    system = parts("iterative")
    assert system.evaluate(transient=["all_down"], times=[1e7]).status == Status.NOT_CONVERGED
    assert len(steps) < 8
    found = system.transient(times=[2e3], measures=["all_down"])["all_down"]
    np.testing.assert_allclose(found, down([2e3]).prod(axis=1), rtol=1e-8)
