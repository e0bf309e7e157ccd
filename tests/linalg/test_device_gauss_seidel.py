"""The iterative solver in plain JAX operations, against closed forms and elimination."""

import jax
import numpy as np
import pytest
from hard_chains import exact_parts, parts, sparse_table
from small_chains import table

import jaxrel
from jaxrel import Status
from jaxrel.linalg.cpu.lanes import to_lanes
from jaxrel.linalg.xla import XlaEngine


def on_device(system):
    return jaxrel.load(system.config, backend="xla")


def test_fifteen_parts_keep_the_digits_of_a_long_time_and_its_gradient():
    system, rates, name = on_device(parts(15, "iterative")), np.array([0.06, 1e-4, 3.0]), "mean_time_to_failure"
    found = jax.vmap(jax.value_and_grad(lambda rate: system.stationary({"failure": rate}, [name])[name]))
    lowered = jax.jit(found).lower(rates)
    values, slopes = lowered.compile()(rates)
    np.testing.assert_allclose(values, [exact_parts(15, rate)[name] for rate in rates], rtol=1e-9)
    np.testing.assert_allclose(slopes, [exact_parts(15, x + 1e-30j)[name].imag * 1e30 for x in rates], rtol=1e-7)
    assert values[0] > 1e17 and "callback" not in lowered.as_text()


def test_several_closed_classes_and_a_state_that_all_others_enter():
    """Two classes of 40 states and one that absorbs, from three that pass; the first class returns to a hub."""
    random, rates = np.random.default_rng(0), np.zeros((84, 84))
    for states in (np.arange(3), np.arange(3, 43), np.arange(43, 83)):
        rates[states, np.roll(states, -1)] = 1.0
        rates[states, random.permutation(states)] += random.random(len(states))
    rates[4:43, 3], rates[[0, 1, 2], [10, 50, 83]] = 0.5, [0.1, 0.2, 0.3]
    np.fill_diagonal(rates, 0.0)
    text = [[f"{x} * a ** {(i + j) % 2}" if x else 0 for j, x in enumerate(row)] for i, row in enumerate(rates)]
    keys, points = {"rates": text, "reward": random.random(84), "variables": {"a": 1}}, np.array([1.0, 0.05])
    system, name = on_device(table(**keys, solver="iterative")), "profit_rate"
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda a: system.stationary({"a": a}, [name])[name])))(points)
    expected = table(**keys, solver="direct").on_host({"a": points}, [name], ["a"])
    np.testing.assert_allclose(values, expected.values[name], rtol=1e-9)
    np.testing.assert_allclose(slopes, expected.jacobian[name]["a"], rtol=1e-6)
    colouring = system.prepare(["a"]).solver().iterative.colouring
    assert len(colouring.classes) == 2 and len(colouring.steps(True).hubs)


def test_a_shifted_solve_of_mixed_signs_matches_a_dense_one():
    keys = sparse_table(5, False)
    choice = table(**keys, variables={"a": 1, "b": 1}).prepare(["a", "b"]).solver()
    subchain, random = choice.subchain, np.random.default_rng(1)
    weights, shifts = random.uniform(0.5, 2, len(subchain.nodes)), np.array([1e-4, 0.01, 50.0])
    vector, terms = random.normal(size=subchain.size), subchain.generator.matrix
    generator = np.zeros(terms.shape)
    np.add.at(
        generator, (terms.rows, terms.columns), terms.coefficients * weights[subchain.nodes.searchsorted(terms.nodes)]
    )

    def solve(weights, shifts, vector):
        return choice.iterative.factorise(XlaEngine(), weights, shifts).solve([vector], True)[0][0].T

    found = jax.jit(solve)(to_lanes(weights[None], 3), shifts[None, None], to_lanes(vector[None], 3))
    for row, shift in zip(found, shifts, strict=True):
        expected = np.linalg.solve((shift * np.eye(len(vector)) - generator).T, vector)
        np.testing.assert_allclose(row, expected, atol=1e-9 * abs(expected).max(), rtol=0)


@pytest.mark.parametrize("solver", ["iterative", "auto"])
def test_a_nearly_decomposable_chain_is_eliminated_or_aggregated(solver, monkeypatch):
    """Both basins fill from the start, so the passes settle at once, with the wrong share in each."""
    monkeypatch.setattr("jaxrel.linalg.choice.SolverChoice.for_run", lambda self, run: self.iterative)
    rates = [[0, 1, 0, 0], [2, 0, "leak", 0], [0, "3 * leak", 0, 5], [0, 0, 1, 0]]
    system = on_device(table(rates, start=[0.5, 0, 0.5, 0], variables={"leak": 1}, solver=solver))
    leaks = 10.0 ** -np.arange(1, 32)
    found = jaxrel.jit(jax.vmap(lambda leak: system.evaluate({"leak": leak}, stationary=["in0"])))(leaks)
    np.testing.assert_allclose(found.stationary["in0"], 0.4, rtol=1e-6)
    assert (np.asarray(found.status) == Status.OK).all()
