"""What the tests of the minimiser share."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.study.search import Box, Method, Minimizer, Verdict, with_jacobian


def solve_all(terms, problems, low, high, start, width=8, **method):
    def function(values, problem):
        return jnp.atleast_1d(jnp.asarray(terms(values, problem))), None

    evaluate = jax.jit(jax.vmap(with_jacobian(function)))
    minimizer = Minimizer(function, evaluate, width, Box(low, high, start), Method(**method))
    return minimizer.solve(np.asarray(problems, float), len(problems))


def solve(terms, low, high, start, **method):
    return solve_all(lambda values, _: terms(values), [0], low, high, start, **method)[0]


def converged(optimum):
    assert optimum.verdict is Verdict.CONVERGED
    assert optimum.path[-1] == optimum.objective
    return optimum.values
