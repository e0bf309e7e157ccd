"""Anderson acceleration of a fixed-point iteration x <- g(x), which saves a factor of two to five in passes.

A *turn* is one application of g, here a few Gauss-Seidel passes. Let f_i be the weighted change g(x_i) - x_i in each of
the latest turns. The next iterate is the mixture sum_i a_i g(x_i), whose *shares* a sum to 1 and minimise the norm of
sum_i a_i f_i. So a is proportional to the solution of G a = 1, where G_ij = f_i · f_j (Anderson, 1965; Walker and Ni,
SIAM Journal on Numerical Analysis 49, 2011). The changes are taken on a sample of the states, each relative to its own
size, so small probabilities keep their digits.

`mixing_shares` finds a in NumPy or JAX. The kernels after it do so for eight designs on the CPU.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Vectors
from jaxrel.linalg.cpu.lanes import LANES, aligned, broadcast, load, store, where_below
from jaxrel.linalg.jit import inlined, kernel

PASSES_PER_TURN = 3  # on the CPU
MEMORY = 6  # results that are mixed
_SAMPLES = 400  # the fewest states that the mixture is fitted on, if there are so many
RIDGE = 1e-12  # keeps the normal equations regular once the changes are nearly parallel


def _unrolled(first: int, end: int, body: Callable[[int, Any], Any], state: Any) -> Any:
    for index in range(first, end):
        state = body(index, state)
    return state


def gauss_jordan(xp: Any, matrix: Any, vector: Any, loop: Callable[..., Any] = _unrolled) -> Any:
    """Solve a small positive definite system in NumPy or JAX, with no call of a library, so on any device.

    Any further axes are designs. `loop` has the signature of `lax.fori_loop`.
    """
    numbers = np.arange(len(vector)).reshape(-1, *[1] * vector.ndim)

    def eliminate(pivot: Any, rows: Any) -> Any:
        row = rows[pivot] / rows[pivot, pivot]
        return xp.where(numbers == pivot, row, rows - rows[:, pivot, None] * row)

    return loop(0, len(vector), eliminate, xp.concatenate([matrix, vector[:, None]], axis=1))[:, -1]


def mixing_shares(xp: Any, products: Any, usable: Any, loop: Callable[..., Any] = _unrolled) -> Any:
    """The shares a of the `usable` results, from the matrix G of `products`. They are all 0 where the solve fails."""
    identity = np.eye(MEMORY).reshape(MEMORY, MEMORY, *[1] * (usable.ndim - 1))
    matrix = xp.where(usable[:, None] & usable, products * (1 + RIDGE * identity), identity)
    shares = gauss_jordan(xp, matrix, 1.0 * usable, loop)
    total = shares.sum(axis=0)
    return xp.where((total > 0) & (total < np.inf), shares / total, 0.0)


class Mixture(NamedTuple):
    """Each turn has the slot of its number modulo `MEMORY`."""

    before: Vectors  # the sampled states as the turn began
    changes: np.ndarray  # for each slot, what its turn did to them, weighted
    products: Vectors  # of each two slots' changes
    usable: Vectors  # by slot: 1, or 0 for a design that is to forget it
    shares: Vectors  # by slot
    equations: Vectors

    @staticmethod
    def empty() -> "Mixture":
        samples, (products, equations) = aligned((MEMORY + 1, 2 * _SAMPLES, LANES)), aligned((2, MEMORY**2, LANES))
        return Mixture(samples[0], samples[1:], products, aligned((MEMORY, LANES)), aligned((MEMORY, LANES)), equations)


@kernel
def stride(states: int) -> int:
    """The step between sampled states. It is odd, since states often alternate in kind."""
    return states // _SAMPLES | 1


@kernel
def forget(mixture: Mixture, kept: float) -> None:
    """In the lanes where `kept` is 0."""
    for slot in range(MEMORY):
        store(mixture.usable, slot, where_below(broadcast(0.0), kept, load(mixture.usable, slot), kept))


@kernel
def find_shares(mixture: Mixture, turn: int, samples: int) -> None:
    """Take in this turn's changes, and solve the normal equations. A lane in which that fails keeps its last result."""
    _, changes, products, usable, shares, matrix = mixture
    slot, count, one, zero = turn % MEMORY, min(turn + 1, MEMORY), broadcast(1.0), broadcast(0.0)
    store(usable, slot, one)
    for other in range(count):
        total = zero
        for sample in range(samples):
            total = total + load(changes[slot], sample) * load(changes[other], sample)
        store(products, max(slot, other) * MEMORY + min(slot, other), total)
    for row in range(count):
        store(shares, row, load(usable, row))
        for column in range(row + 1):
            entry = load(products, row * MEMORY + column) * load(usable, row) * load(usable, column)
            ridged = entry * broadcast(1 + RIDGE) + (one - load(usable, row))
            store(matrix, row * MEMORY + column, ridged if row == column else entry)

    for pivot in range(count):
        for row in range(pivot + 1, count):
            multiplier = load(matrix, row * MEMORY + pivot) / load(matrix, pivot * (MEMORY + 1))
            store(shares, row, load(shares, row) - multiplier * load(shares, pivot))
            for column in range(pivot + 1, row + 1):
                place = row * MEMORY + column
                store(matrix, place, load(matrix, place) - multiplier * load(matrix, column * MEMORY + pivot))
    for pivot in range(count - 1, -1, -1):
        share = load(shares, pivot)
        for row in range(pivot + 1, count):
            share = share - load(matrix, row * MEMORY + pivot) * load(shares, row)
        store(shares, pivot, share / load(matrix, pivot * (MEMORY + 1)))
    for lane in range(LANES):
        scale = 1 / shares[:count, lane].sum()
        for row in range(count):
            shares[row, lane] = shares[row, lane] * scale if 0 < scale < np.inf else 0.0


@inlined
def mixed(history: np.ndarray, position: int, last: float, shares: Vectors, turn: int) -> float:
    """One state's value after `turn`. Mixing differences from the `last` keeps the rounding as small as they are."""
    change = broadcast(0.0)
    for slot in range(min(turn + 1, MEMORY)):
        change = change + load(shares, slot) * (load(history, slot * history.shape[1] + position) - last)
    return last + change
