"""Functions whose slopes jump, and searches that a cheaper function leads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from search_tools import converged, solve

from jaxrel.study.search import Box, Method, Minimizer, with_jacobian


def test_a_search_ends_on_a_kink_if_it_expects_them():
    """The mean distance to some points is least at their median."""
    points = np.random.default_rng(0).normal(size=(201, 2))
    optimum = solve(lambda x: abs(x - points).mean(), [-3, -3], [3, 3], [2, -2], kinked=True)
    assert converged(optimum) == pytest.approx(np.median(points, axis=0), abs=2e-3)


def minimizer(terms, calls, pilot=None):
    def function(values, problem):
        return jnp.stack(terms(values[0], problem)), None

    compiled = jax.jit(jax.vmap(with_jacobian(function)))
    return Minimizer(
        function, lambda batch: calls.append(1) or compiled(batch), 1, Box([-2], [2], [1]), Method(), pilot=pilot
    )


def test_a_pilot_finds_the_valley_and_is_overruled_where_it_misleads():
    def terms(x, feasible_left):
        return [(x**2 - 1) ** 2 + 0.1 * x, jnp.where(feasible_left, 1.0, (x + 1) ** 2 - 1 - (x + 1) ** 4 / 6)]

    calls = []
    main = minimizer(terms, calls, minimizer(lambda x, _: [(x**2 - 1.1) ** 2 + 0.1 * x, 1 + 0 * x], []))
    left, _, right = np.sort(np.roots([4, 0, -4, 0.1]))
    assert converged(main.solve(np.array([True]), 1)[0]) == pytest.approx([left])
    assert len(calls) < 12, "screening alone takes more"
    assert converged(main.solve(np.array([False]), 1)[0]) == pytest.approx([right])
