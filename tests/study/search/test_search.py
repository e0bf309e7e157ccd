"""The minimiser on problems with known answers, and against SciPy."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.lax import stop_gradient
from search_tools import converged, solve, solve_all

from jaxrel.study.search import Verdict


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def hock_schittkowski_71(x):
    sphere = (x**2).sum() - 40
    return [x[0] * x[3] * x[:3].sum() + x[2], x.prod() - 25, sphere, -sphere]


@pytest.mark.parametrize("size", [2, 12])
def test_rosenbrock(size):
    optimum = solve(rosenbrock, [-5] * size, [5] * size, [-1.2, 1] * (size // 2), starts=2)
    np.testing.assert_allclose(converged(optimum), 1, atol=1e-6)
    assert (np.diff(optimum.path) <= 0).all()


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (0, 1e-100), (0, 1e100), (1e6, 1e3), (-0.99999, 1e-6)])
def test_units_of_the_objective_do_not_matter(offset, scale):
    optimum = solve(lambda x: offset + scale * (x[0] / 7 + 7 / x[0]), 0.01, 100, 0.02)
    np.testing.assert_allclose(converged(optimum), 7, rtol=1e-6)


@pytest.mark.parametrize(("low", "high"), [(0.01, 100), (0, 1), (-3, 1e6), (1e-9, 1e9)])
def test_optima_on_and_next_to_a_bound(low, high):
    gap = 1e-7 * (abs(low) or 1)
    targets = np.array([low - 1, low, low + gap, high * (1 - 1e-7), high + 1])
    optima = solve_all(lambda x, target: (x[0] - target) ** 2, targets, low, high, 0.5)
    found = np.array([converged(optimum)[0] for optimum in optima])
    assert (found[0], found[-1]) == (low, high)
    assert (abs(found[1:3] - targets[1:3]) < 0.01 * gap).all()
    assert found[3] == pytest.approx(targets[3], rel=1e-9)


def test_a_steep_power_reaches_its_bound_in_few_steps():
    optimum = solve(lambda x: x[0] ** -8.0, 0.01, 100, 0.01)
    assert converged(optimum) == 100
    assert len(optimum.path) < 20


def test_a_plateau_below_rounding_is_crossed():
    optimum = solve(lambda x: 1 + (x[0] - 1) * x[0], 1e-20, 1, 1e-20)
    np.testing.assert_allclose(converged(optimum), 0.5, rtol=1e-6)


def test_an_input_of_little_influence_is_still_settled():
    optimum = solve(lambda x: (x[0] - 2) ** 2 + 1e-12 * (x[1] - 3) ** 2, [0.1] * 3, [10] * 3, [5, 9, 4])
    np.testing.assert_allclose(converged(optimum), [2, 3, 4], rtol=1e-6)


def test_flat_optima():
    assert converged(solve(lambda x: (x[0] - 2) ** 4, 0.1, 10, 9)) == pytest.approx(2, abs=1e-4)
    assert converged(solve(lambda x: (x.prod() - 2) ** 2, [0.1] * 2, [10] * 2, [5, 9])).prod() == pytest.approx(2)
    assert converged(solve(lambda x: 0 * x[0], 0.1, 10, 9)) == pytest.approx(9)


def test_a_saddle_or_a_peak_is_not_an_optimum():
    saddle = solve(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [-2] * 2, [2] * 2, [1, 0])
    np.testing.assert_allclose(abs(converged(saddle)), [0, 1], atol=1e-6)
    assert converged(solve(lambda x: -(x[0] ** 2), 0, 3, 0)) == 3


def test_an_equality_written_as_two_inequalities():
    optimum = solve(hock_schittkowski_71, [1] * 4, [5] * 4, [1, 5, 5, 1])
    np.testing.assert_allclose(converged(optimum), [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
@pytest.mark.parametrize("start", [[0.1, 0.2], [2, -2]])
def test_an_active_constraint_is_met_and_not_broken(scale, start):
    optimum = solve(lambda x: [-x.sum(), scale * (1 - x @ x), x[0] + 1], [-2] * 2, [2] * 2, start)
    np.testing.assert_allclose(converged(optimum), np.sqrt(0.5), atol=1e-7)
    assert 0 <= optimum.margins[0] / scale < 1e-9


def test_a_constraint_that_holds_only_on_a_bound():
    assert converged(solve(lambda x: [x[0], x[0] - 10], 1, 10, 2)) == pytest.approx(10, rel=1e-11)


def test_infeasible_ends_where_the_violation_is_least():
    optimum = solve(lambda x: [x[0], -1e-6 - (x[0] - 3) ** 2], 1, 10, 8, starts=3)
    assert optimum.verdict is Verdict.INFEASIBLE
    assert optimum.values == pytest.approx(3, abs=1e-4)
    assert solve(lambda x: [x[0], x[0] - 5, 4 - x[0]], 1, 10, 8).verdict is Verdict.INFEASIBLE


def test_a_start_from_which_no_feasible_point_is_reached_is_not_the_last_word():
    optimum = solve(lambda x: [x[0], 4 * x[0] - (x[0] ** 2 - 4) ** 2], -3, 3, -2)
    assert converged(optimum) > 1
    assert 0 <= optimum.margins[0] < 1e-9


def test_an_infinite_margin_holds():
    assert converged(solve(lambda x: [(x[0] - 2) ** 2, jnp.inf], 1, 10, 8)) == pytest.approx(2)


@pytest.mark.parametrize("starts", [1, 4])
@pytest.mark.parametrize("tilt", [1, 1e-4])
def test_the_deeper_valley_is_found(starts, tilt):
    assert converged(solve(lambda x: (x[0] ** 2 - 4) ** 2 + tilt * x[0], -3, 3, 2, starts=starts)) < 0


def test_undefined_regions():
    def holed(x):
        return jnp.where(x[0] > 3, jnp.nan, (x[0] - 2.9) ** 2)

    assert solve(holed, 4, 100, 50).verdict is Verdict.UNDEFINED
    for starts in (1, 4):
        assert converged(solve(holed, 0.1, 100, 50, starts=starts)) == pytest.approx(2.9)
    assert solve(lambda x: jnp.where(x[0] > 3, jnp.nan, -x[0]), 0.1, 100, 1).verdict is Verdict.BLOCKED
    assert solve(lambda x: -1 / x[0], 0, 1, 0.5).verdict is not Verdict.CONVERGED
    assert converged(solve(lambda x: jnp.where(x[0] > 0, x[0], jnp.nan), 0, 1, 0.5)) < 1e-9


def test_too_few_steps_or_a_false_gradient_is_not_called_converged():
    assert solve(rosenbrock, [-5] * 2, [5] * 2, [-1.2, 1], steps=5).verdict is Verdict.OUT_OF_STEPS
    assert solve(lambda x: x[0] - 2 * stop_gradient(x[0]), 0.1, 100, 1).verdict is Verdict.STALLED


def test_noise_in_the_function_does_not_stop_convergence():
    def noisy(x):
        noise = 1e-10 * jnp.sin(1e15 * stop_gradient(x).sum())
        return [(1 + noise) * (x + 1 / x).sum(), x[0] - 2 + noise]

    for optimum in (solve(noisy, [0.01] * 2, [100] * 2, start) for start in ([50, 0.1], [0.1, 9], [3, 3])):
        np.testing.assert_allclose(converged(optimum), [2, 1], rtol=1e-4)


def random_convex(x, problem):
    size = len(x)
    shape, centre, normals = problem[:size], problem[size], problem[size + 1 :]
    bowl = ((shape @ (x - 2 * centre)) ** 2).sum() + 0.01 * jnp.exp(x).sum()
    return jnp.concatenate([bowl[None], 0.5 + normals @ x - 0.1 * x @ x])


@pytest.mark.parametrize(("size", "constraints"), [(1, 2), (3, 0), (3, 4), (8, 3)])
def test_random_convex_problems_match_scipy(size, constraints):
    problems = np.random.default_rng(size).normal(size=(12, size + 1 + constraints, size))
    optima = solve_all(random_convex, problems, [-1] * size, [2] * size, [1.5] * size)
    for problem, optimum in zip(problems, optima, strict=True):

        def terms(x, problem=problem):
            shape, centre, normals = problem[:size], problem[size], problem[size + 1 :]
            bowl = ((shape @ (x - 2 * centre)) ** 2).sum() + 0.01 * np.exp(x).sum()
            return np.array([bowl, *(0.5 + normals @ x - 0.1 * x @ x)])

        peer = scipy.optimize.minimize(
            lambda x: terms(x)[0],
            np.zeros(size),
            method="SLSQP",
            bounds=[(-1, 2)] * size,
            constraints=[{"type": "ineq", "fun": lambda x: terms(x)[1:]}] * bool(constraints),
            tol=1e-12,
        )
        converged(optimum)
        assert (optimum.margins >= 0).all()
        assert optimum.objective == pytest.approx(peer.fun, rel=1e-7, abs=1e-7)


def test_a_result_does_not_depend_on_its_neighbours():
    problems = np.random.default_rng(0).normal(size=(7, 6, 3))
    together, apart = (
        solve_all(random_convex, some, [-1] * 3, [2] * 3, [1] * 3, starts=3) for some in (problems, problems[5:])
    )
    for one, other in zip(together[5:], apart, strict=True):
        assert one.values.tobytes() == other.values.tobytes()
        assert one.path.tobytes() == other.path.tobytes()


@pytest.mark.parametrize("optimizer", [optax.adam(0.05, b1=0.7), optax.sgd(0.2, momentum=0.8)])
def test_any_optax_optimiser_meets_a_bound_and_a_constraint_unaided(optimizer):
    def terms(x):
        return [1e6 * ((x - 3) ** 2).sum(), 1e-3 * (2 - x[1])]

    optimum = solve(terms, [0.1] * 3, [1, 10, 10], [0.5, 1, 8], optimizer=optimizer, polish=False, steps=2000)
    np.testing.assert_allclose(converged(optimum), [1, 2, 3], rtol=1e-5)


def test_an_optimiser_that_stops_short_is_finished_or_reported():
    slow = {"optimizer": optax.sgd(1e-6), "steps": 30}
    assert solve(lambda x: (x[0] - 3) ** 2, 1, 10, 8, **slow, polish=False).verdict is Verdict.OUT_OF_STEPS
    optimum = solve(lambda x: (x[0] - 3) ** 2, 1, 10, 8, **slow)
    assert converged(optimum) == pytest.approx(3)
    assert optimum.path[:31] == pytest.approx(25, rel=1e-3)
