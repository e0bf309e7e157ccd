"""Run any optax optimiser, which knows neither bounds nor constraints, on a batch of starts.

Bounds become a change of variable, position = (1 - cos(angle)) / 2, which reaches them at a finite angle.
Constraints c(x) >= 0 go into an augmented Lagrangian (Rockafellar, 1973, J. Optim. Theory Appl. 12). The optimiser
minimises f(x) + |max(y - p c(x), 0)|^2 / 2p, where p is the penalty, and every few steps the multipliers y are replaced
by max(y - p c(x), 0).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

PENALTY = 5.0  # on squared violations, which are scaled to slopes of about 1
STEPS_PER_MULTIPLIER_UPDATE = 20  # lets the optimiser near the minimum for the present multipliers
_OFF_BOUND = 1e-3  # how far inside the cube a start is put
_SETTLED = 1e-9  # a run ends when its scaled gradient and the change of its multipliers are below this


class _Run(NamedTuple):
    angles: jax.Array
    state: Any  # the optimiser's
    multipliers: jax.Array
    sizes: jax.Array  # of the objective and each margin, so that a learning rate means the same in any units
    last: jax.Array  # the last position at which the function was finite
    done: jax.Array


def _position(angles: jax.Array) -> jax.Array:
    return (1 - jnp.cos(angles)) / 2


class AugmentedLagrangian:
    """`terms(position, problem)` gives the objective and then the margins."""

    def __init__(self, terms: Callable[[Any, Any], jax.Array], optimizer: Any, steps: int) -> None:
        self._terms, self._steps = terms, steps
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._begin_all = jax.jit(jax.vmap(self._begin))
        self._advance_all = jax.jit(jax.vmap(self._advance, in_axes=(0, 0, None)))

    def run(self, starts: np.ndarray, problems: Any) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return where each start ends, and the objective at each point before that."""
        runs, values = self._begin_all(starts, problems), []
        for count in range(1, self._steps + 2):
            runs, value = self._advance_all(runs, problems, count % STEPS_PER_MULTIPLIER_UPDATE == 0)
            values.append(np.asarray(value))
            if np.asarray(runs.done).all():
                break
        return np.asarray(runs.last), [path[np.isfinite(path)][:-1] for path in np.transpose(values)]

    def _begin(self, start: jax.Array, problem: Any) -> _Run:
        angles = jnp.arccos(
            1 - 2 * jnp.clip(start, _OFF_BOUND, 1 - _OFF_BOUND)
        )  # on a bound the gradient by the angle is 0
        sizes = jnp.abs(jax.jacrev(self._terms)(_position(angles), problem)).sum(axis=1)
        sizes = jnp.where(sizes > 0, sizes, 1.0)
        return _Run(angles, self._optimizer.init(angles), jnp.zeros(len(sizes) - 1), sizes, start, jnp.array(False))

    def _advance(self, run: _Run, problem: Any, update_multipliers: jax.Array) -> tuple[_Run, jax.Array]:
        def merit(angles: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            terms = self._terms(_position(angles), problem)
            scaled = terms / run.sizes
            forces = jnp.maximum(run.multipliers - PENALTY * scaled[1:], 0)
            return scaled[0] + forces @ forces / (2 * PENALTY), (terms[0], forces)

        (value, (objective, forces)), gradient = jax.value_and_grad(merit, has_aux=True)(run.angles)
        updates, state = self._optimizer.update(
            gradient, run.state, run.angles, value=value, grad=gradient, value_fn=lambda angles: merit(angles)[0]
        )
        alive = ~run.done & jnp.isfinite(value) & jnp.isfinite(gradient).all()
        settled = jnp.abs(jnp.concatenate([gradient, forces - run.multipliers])).max() < _SETTLED
        multipliers = jnp.where(update_multipliers, forces, run.multipliers)
        moved = _Run(run.angles + updates, state, multipliers, run.sizes, _position(run.angles), settled)
        kept = jax.tree.map(lambda new, old: jnp.where(alive, new, old), moved, run._replace(done=jnp.array(True)))
        return kept, jnp.where(alive, objective, jnp.nan)
