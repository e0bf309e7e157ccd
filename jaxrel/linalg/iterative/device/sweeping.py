"""One multi-colour sweep, and the loop that repeats and mixes sweeps until each design has settled."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.core.symbolic.segments import segment_sums, take
from jaxrel.linalg.iterative.device.colouring import Steps
from jaxrel.linalg.iterative.extrapolation import MEMORY, RIDGE
from jaxrel.linalg.tables import device_table

_SWEEPS_PER_TURN = 5  # more than on the host, since a mixture takes as long here as two sweeps
_TURNS_PER_CHECK = 2  # the host is asked whether to go on only after so many
_SAMPLES = 1000  # the fewest states that a mixture is fitted on, if there are so many


class Moves(NamedTuple):
    """The generator's entries off the diagonal, for a row or for a column."""

    steps: Steps
    rates: jax.Array  # the distinct values

    def sweep(self, x: jax.Array, source: jax.Array, stays: jax.Array, count: int = _SWEEPS_PER_TURN) -> jax.Array:
        """Set each state in turn to `stays * (source + product)`, so many times over."""

        def once(_: jax.Array, x: jax.Array) -> jax.Array:
            return self._update(x, lambda x: x, lambda sums, at: (sums + take(source, at)) * take(stays, at))

        return lax.fori_loop(0, count, once, x)

    def product(self, x: jax.Array) -> jax.Array:
        return self._update(jnp.zeros_like(x), lambda _: x, lambda sums, _: sums)

    def _update(self, out: jax.Array, read: Callable, finish: Callable) -> jax.Array:
        steps, last = self.steps, len(out) - 1

        def terms(out: jax.Array, rates: jax.Array, others: jax.Array) -> jax.Array:
            return take(self.rates, rates) * take(read(out), others)

        def step(out: jax.Array, tables: tuple) -> tuple[jax.Array, None]:
            states, others, rates = tables
            first, *rest = (terms(out, *pair) for pair in zip(rates, others, strict=True))
            found = finish(sum(rest, first), jnp.minimum(states, last))
            return out.at[states].set(found, mode="drop", unique_indices=True, wrap_negative_indices=False), None

        if len(steps.hubs):
            sums = segment_sums(jnp, steps.hub_starts, lambda at: terms(out, steps.hub_rates[at], steps.hub_others[at]))
            out = out.at[steps.hubs].set(finish(sums, steps.hubs), unique_indices=True)
        return lax.scan(step, out, tuple(map(device_table, steps[:3])))[0]


class Iteration(NamedTuple):
    """A fixed point to be found."""

    sweeps: Callable[[jax.Array], jax.Array]  # those of one turn
    weights: Callable[[jax.Array, jax.Array], jax.Array]  # of each state's change, from its values before and after
    norm: Callable[..., jax.Array]  # of the weighted changes: `jnp.max` or `jnp.sum`
    aim: Callable[[jax.Array], jax.Array | float]  # for that norm, given the values
    mended: Callable[[jax.Array, jax.Array], jax.Array] = lambda mixed, last: mixed
    regular: Callable[[jax.Array, jax.Array], jax.Array | bool] = lambda change, sweeps: True  # enough to be mixed


class _State(NamedTuple):
    turn: jax.Array
    x: jax.Array
    results: jax.Array  # of the latest turns, each in the slot of its number modulo `MEMORY`
    changes: jax.Array  # what each did to the sampled states, weighted
    products: jax.Array  # of each two slots' changes
    usable: jax.Array
    going: jax.Array
    best: jax.Array
    deadline: jax.Array


def settle(iteration: Iteration, start: jax.Array, patience: int) -> jax.Array:
    """Sweep, with Anderson's acceleration. The result is not checked.

    A design stops at its aim, or when its change has not fallen tenfold in `patience` sweeps, whatever the others do.
    """
    stride, slots = len(start) // _SAMPLES | 1, np.arange(MEMORY)[:, None]

    def turn(aim: jax.Array | float, state: _State) -> _State:
        slot, sweeps = state.turn % MEMORY, (state.turn + 1) * _SWEEPS_PER_TURN
        after = iteration.sweeps(state.x)
        weighted = (after - state.x) * iteration.weights(state.x, after)
        change = iteration.norm(abs(weighted), axis=0)
        gained = change < 0.1 * state.best
        deadline = jnp.where(gained, sweeps + patience, state.deadline)
        going = state.going & (change > aim) & (sweeps < deadline)

        results = lax.dynamic_update_index_in_dim(state.results, after, slot, 0)
        changes = lax.dynamic_update_index_in_dim(state.changes, weighted[::stride], slot, 0)
        usable = (slots == slot) | (state.usable & iteration.regular(change, sweeps))
        latest = (changes * weighted[::stride]).sum(axis=1)
        products = jnp.where(
            (slots == slot)[:, None], latest, jnp.where(slots == slot, latest[:, None], state.products)
        )
        shares = _shares(products, usable)
        # Mixing differences from the last result keeps the rounding as small as they are.
        mixed = iteration.mended(after + sum(shares[i] * (results[i] - after) for i in range(MEMORY)), after)
        x = jnp.where(going, mixed, jnp.where(state.going, after, state.x))
        best = jnp.where(gained, change, state.best)
        return _State(state.turn + 1, x, results, changes, products, usable, going, best, deadline)

    def turns(state: _State) -> _State:
        aim = iteration.aim(state.x)
        return lax.fori_loop(0, _TURNS_PER_CHECK, lambda _, state: turn(aim, state), state)

    each, results = start.shape[1:], jnp.zeros((MEMORY, *start.shape))
    state = _State(
        turn=jnp.array(0),
        x=start,
        results=results,
        changes=results[:, ::stride],
        products=jnp.zeros((MEMORY, MEMORY, *each)),
        usable=jnp.zeros((MEMORY, *each), bool),
        going=jnp.ones(each, bool),
        best=jnp.full(each, np.inf),
        deadline=jnp.full(each, patience),
    )
    return lax.while_loop(lambda state: state.going.any(), turns, state).x


def _shares(products: jax.Array, usable: jax.Array) -> jax.Array:
    """Of the usable slots, in the mixture that would change least; all 0 where the normal equations fail."""
    identity = np.eye(MEMORY)[:, :, None]
    products = products * (1 + RIDGE * identity)
    rows = jnp.concatenate([jnp.where(usable[:, None] & usable, products, identity), 1.0 * usable[:, None]], axis=1)

    def eliminate(pivot: jax.Array, rows: jax.Array) -> jax.Array:
        row = rows[pivot] / rows[pivot, pivot]
        return jnp.where(np.arange(MEMORY)[:, None, None] == pivot, row, rows - rows[:, pivot, None] * row)

    shares = lax.fori_loop(0, MEMORY, eliminate, rows)[:, -1]
    total = shares.sum(axis=0)
    return jnp.where((total > 0) & (total < np.inf), shares / total, 0.0)
