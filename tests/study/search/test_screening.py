"""Plateaus, and objectives and constraints that span many decades."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from search_tools import converged, solve, solve_all

from jaxrel.study.search import Verdict


def dip(x):
    """Least at `LEAST`, steep below, and exactly flat from about 7 up, like the cost of replacing at an age."""
    return 1 + (1 / x - 3) * jnp.exp(-(x**2))


LEAST = max(np.roots([6, -2, 0, -1]).real)


@pytest.mark.parametrize(("low", "high", "start"), [(0.01, 100, 100), (1e-12, 1e15, 1e9), (0, 1e7, 5e6)])
def test_a_plateau_is_left(low, high, start):
    scales = np.geomspace(0.1, 10, 9)
    optima = solve_all(lambda x, scale: dip(x[0] / scale), scales, low, high, start)
    np.testing.assert_allclose([converged(optimum)[0] for optimum in optima], LEAST * scales, rtol=1e-6)


def test_a_plateau_in_a_range_below_zero():
    assert converged(solve(lambda x: dip(-x[0]), -1e6, 0, -1e5)) == pytest.approx(-LEAST)


def test_each_of_many_inputs_leaves_its_plateau():
    scales = np.geomspace(0.01, 100, 12)
    optimum = solve(lambda x: dip(x / scales).sum(), [1e-4] * 12, [1e5] * 12, [1e4] * 12)
    np.testing.assert_allclose(converged(optimum), LEAST * scales, rtol=1e-6)


def test_a_plateau_that_no_one_input_leaves_and_an_input_that_does_nothing():
    optimum = solve(lambda x: -(x[:2] * jnp.exp(-(x[:2] ** 2))).prod(), [0.01] * 3, [100] * 3, [90, 90, 7])
    np.testing.assert_allclose(converged(optimum), [0.5**0.5, 0.5**0.5, 7], rtol=1e-6)


def test_a_better_point_that_breaks_a_constraint_is_not_taken():
    assert converged(solve(lambda x: [dip(x[0]), x[0] - 1], 0.01, 1e4, 1e3)) == pytest.approx(1)


def test_a_constraint_on_a_plateau_is_met():
    optimum = solve(lambda x: [-x[0], 1 - np.exp(-1) * 2 - dip(x[0])], 1e-6, 1e12, 1e9)
    assert converged(optimum) == pytest.approx(1)


def test_a_better_bound_without_a_gradient_does_not_hide_the_points_beside_it():
    optimum = solve(lambda x: jnp.minimum(jnp.sqrt(x[0]), 0.01), 0, 1, 0.5)
    assert optimum.objective < 1e-4


def test_another_optimiser_leaves_a_plateau_or_is_not_called_converged():
    def search(optimizer, **method):
        return solve(lambda x: dip(x[0]), 0.01, 1e4, 1e3, optimizer=optimizer, steps=30, **method)

    assert converged(search(optax.adam(0.01))) == pytest.approx(LEAST)
    thrown = search(optax.sgd(5.0), polish=False)
    assert thrown.verdict is Verdict.OUT_OF_STEPS
    assert thrown.objective < 0.5


def test_a_valley_twenty_decades_down_is_told_from_one_beside_it():
    def valleys(x):
        return jnp.exp(3 * (x[0] ** 2 - 4) ** 2 + x[0] - 75)

    for start in (3, -3):
        assert converged(solve(valleys, -3, 3, start, starts=3)) == pytest.approx(min(np.roots([12, 0, -48, 1])))


@pytest.mark.parametrize("start", [0, 1e-3, 1])
def test_an_optimum_just_above_a_bound_of_zero_keeps_its_digits(start):
    sizes = 10.0 ** np.arange(-15, 0, 3)
    for terms in (
        lambda x, size: [-x[0], size - x[0] / (1 + x[0] ** 9)],
        lambda x, size: [-x[0], size**2 - x[0] ** 2],
        lambda x, size: x[0] / size + 4 * size / (x[0] + size),
    ):
        found = [converged(optimum)[0] for optimum in solve_all(terms, sizes, 0, 1, start)]
        np.testing.assert_allclose(found, sizes, rtol=1e-7)


def powers(seed, count=12):
    random = np.random.default_rng(seed)
    return np.column_stack([random.uniform(1, 7, (count, 2)), 10 ** random.uniform(-2, 2, count)])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("sign", [1, -1])
def test_objectives_that_span_decades(scale, sign):
    def terms(x, problem):
        rise, fall, best = problem
        return sign * scale * (((x / best) ** rise / rise + (x / best) ** -fall / fall).prod()) ** sign

    problems = powers(0)
    for problem, optimum in zip(problems, solve_all(terms, problems, [1e-3] * 2, [1e3] * 2, [1e3, 1e-3]), strict=True):
        np.testing.assert_allclose(converged(optimum), problem[2], rtol=1e-6)


@pytest.mark.parametrize("start", [[1e-4, 1e-4], [1e4, 1e4], [1e4, 1e-4]])
@pytest.mark.parametrize("sign", [1, -1], ids=["a small probability", "a long mean time"])
def test_constraints_that_span_decades_are_met_in_relative_terms(start, sign):
    def terms(x, problem):
        first, second, size = problem
        risk = 1e-20 * (x[0] / (size * first)) ** -first * (x[1] / (size * second)) ** -second
        return [x.sum(), sign * (1e-20**sign - risk**sign)]

    problems = powers(1)
    for problem, optimum in zip(problems, solve_all(terms, problems, [1e-4] * 2, [1e4] * 2, start), strict=True):
        np.testing.assert_allclose(converged(optimum), problem[2] * problem[:2], rtol=1e-6)
        assert 0 <= optimum.margins[0] < 1e-8 * 1e-20**sign
