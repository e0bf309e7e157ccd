"""Cycles are repeated with Anderson's acceleration, since one corrects a long, slow queue by only a little."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Reals
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.iterative.extrapolation import MEMORY, RIDGE
from jaxrel.linalg.iterative.times import SETTLED

_PATIENCE = 30  # cycles in which the error must fall tenfold


class Cycle(NamedTuple):
    apply: Callable[[Reals], tuple[Reals, Any]]  # the next vector, and the error of this one
    subtract: Callable[[Reals, Reals], Reals]  # the change that leads to the first vector from the second
    add: Callable[[Reals, Reals], Reals]  # a change to a vector
    weights: Reals | float  # of each entry's change


class _State(NamedTuple):
    vector: Reals
    results: Reals  # of the latest cycles, the last first
    changes: Reals  # what each did, weighted
    usable: Any  # how many of them
    error: Any
    best: Any
    left: Any  # cycles, before it has stalled


def settle(engine: Engine, cycle: Cycle, start: Reals, aim: Any) -> tuple[Reals, Any]:
    """The result and the error of the cycle whose error is below `aim`, or has stalled."""
    xp = engine.xp

    def again(state: _State) -> _State:
        after, error = cycle.apply(state.vector)
        results = xp.concatenate([after[None], state.results[:-1]])
        changes = xp.concatenate([(cycle.weights * cycle.subtract(after, state.vector))[None], state.changes[:-1]])
        usable = xp.where(error < SETTLED, state.usable + 1, 0)
        shares = _shares(xp, changes @ changes.T, xp.arange(MEMORY) < usable)
        mixed, gained = cycle.add(after, shares @ cycle.subtract(results, after)), error < 0.1 * state.best
        best, left = xp.where(gained, error, state.best), xp.where(gained, _PATIENCE, state.left - 1)
        return _State(mixed, results, changes, usable, error, best, left)

    history, far = xp.stack([start] * MEMORY), xp.asarray(np.inf)
    state = _State(start, history, 0 * history, xp.asarray(0), far, far, xp.asarray(_PATIENCE))
    state = engine.loop(lambda state: (state.error > aim) & (state.left > 0), again, state)
    return state.results[0], state.error


def _shares(xp: Any, products: Reals, usable: Any) -> Reals:
    """Of the usable results, in the mixture that would change least; all 0 where the normal equations fail."""
    identity = np.eye(MEMORY)
    rows = xp.where(usable[:, None] & usable, products * (1 + RIDGE * identity), identity)
    rows = xp.concatenate([rows, 1.0 * usable[:, None]], axis=1)
    for pivot in range(MEMORY):
        row = rows[pivot] / rows[pivot, pivot]
        rows = xp.where(identity[:, pivot, None] == 1, row, rows - rows[:, pivot, None] * row)
    total = rows[:, -1].sum()
    return xp.where((total > 0) & (total < np.inf), rows[:, -1] / total, 0.0)
