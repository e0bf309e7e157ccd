"""Anderson's acceleration of a fixed-point iteration (Anderson, 1965; Walker and Ni, SIAM J. Numer. Anal. 49, 2011)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxrel.linalg.iterative.anderson import MEMORY, RIDGE, gauss_jordan
from jaxrel.solve.loops import while_loop

_QUICK = 0.25  # of the last residual, below which the next one shows that plain iteration will do
_ITERATIONS = 80  # after which it has not converged


def fixed_point(
    changes: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    guess: jax.Array,
    weights: jax.Array,
    settled: Callable[[jax.Array, jax.Array], jax.Array],
    least: float,
) -> jax.Array:
    """Iterate until `settled(x, correction)`, keeping x from falling below `least`. NaN if that is never.

    `changes(x)` gives the residual, and the correction that a preconditioner makes of it. The residual itself is added
    for as long as it shrinks quickly: a preconditioner for slow modes only does harm where there are none.
    """

    def turn(state: tuple) -> tuple:
        count, mixed, before, x, results, errors, _ = state
        residual, change = changes(x)
        size, row = abs(residual).sum(), mixed % MEMORY
        plain = (mixed == 0) & (size < _QUICK * before)
        results, errors = results.at[row].set(x + change), errors.at[row].set(weights * change)
        known, products = jnp.arange(MEMORY) <= mixed, errors @ errors.T
        diagonal = jnp.where(known, RIDGE * jnp.diag(products) + 1e-300, 1.0)
        mixture = gauss_jordan(jnp, products + jnp.diag(diagonal), 1.0 * known, lax.fori_loop)
        done = settled(x, change)
        following = x + change + jnp.where(done, 0.0, mixture / mixture.sum() @ (results - (x + change)))
        following = jnp.maximum(jnp.where(plain & ~done, x + residual, following), least)
        return count + 1, mixed + ~plain, size, following, results, errors, done

    def going(state: tuple) -> jax.Array:
        return ~state[-1] & (state[0] < _ITERATIONS) & jnp.isfinite(state[3].sum())

    history = jnp.zeros((MEMORY, len(guess)))
    *_, x, _, _, done = while_loop(going, turn, (0, 0, jnp.inf, guess, history, history, False))
    return jnp.where(done, x, jnp.nan)
