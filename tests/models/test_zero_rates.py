"""Derivatives where a rate is 0 or near it, so that a time which depends on it never ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel

WEAR, BREAKS = 0.1, 0.5

# At c = 0, the shocks never come: the phase goes round, or stays in the last or in the first.
SHOCKS = {
    "round": lambda a, b, c: ([1, 0], [[0, a], [b, 0]], [0, c]),
    "last": lambda a, b, c: ([0.3, 0.7], [[0, a], [0, 0]], [b, c]),
    "first": lambda a, b, c: ([0.2, 0.3, 0.5], [[0, 0, 0], [a, 0, b], [0, b, 0]], [c, 0, a]),
}


def dense_life(initial, moves, exits):
    """The mean life of one unit, from the long-run phase of the shocks."""
    initial, moves, exits = (jnp.array(part, float) for part in (initial, moves, exits))
    waiting, restarts, size = moves - jnp.diag(moves.sum(axis=1) + exits), jnp.outer(exits, initial), len(initial)
    steady = jnp.linalg.solve((waiting + restarts).T + 1, jnp.ones(size))
    return steady @ jnp.linalg.solve(WEAR * jnp.eye(size) - waiting - (1 - BREAKS) * restarts, jnp.ones(size))


@pytest.mark.parametrize("name", SHOCKS)
def test_slopes_by_a_rate_of_shocks_down_to_zero(name):
    initial, matrix, exits = SHOCKS[name](*"abc")
    for phase, row in enumerate(matrix):
        row[phase] = "".join(f"-{rate}" for rate in (*row, exits[phase]) if rate)
    config = {
        "model": "vacation_standby",
        "policy": {"units": 1},
        "wear": {"family": "exponential", "rate": WEAR, "repairable_share": 1},
        "repair": {"family": "exponential", "mean": 1},
        "shock": {"initial": initial, "matrix": matrix, "wear_repairable": [BREAKS], "wear_matrix": [[1 - BREAKS]]},
        "variables": dict.fromkeys("abc", 1),
    }
    system, points = jaxrel.load(config), np.array([[0.37, 0.71, c] for c in (0, 1e-40, 1e-14, 1e-7, 0.3)])

    def life(point):
        return system.stationary(dict(zip("abc", point, strict=True)), ["mean_time_to_failure"])["mean_time_to_failure"]

    def derivatives(f):
        return jax.jit(jax.vmap(lambda x: (f(x), jax.grad(f)(x), jax.jacfwd(f)(x), jax.hessian(f)(x))))(points)

    *found, curvature = derivatives(life)
    *expected, exact_curvature = derivatives(lambda point: dense_life(*SHOCKS[name](*point)))
    for one, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, exact, rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(curvature, exact_curvature, rtol=1e-6, atol=1e-6)
