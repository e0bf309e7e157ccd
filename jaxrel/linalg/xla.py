"""The XLA back end: an `Engine` of plain JAX operations, with no callback. This is what a GPU runs.

There is one group, and the lanes are the whole batch. They are innermost, so a gather reads whole rows. Sums use a
scatter-add only on a CPU, where its order is fixed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.core.symbolic.segments import segment_sums, spans, take
from jaxrel.linalg.arrays import Flags, Readings, Scalars, Vectors
from jaxrel.linalg.engine import ArrayArithmetic, Carry, JumpMatrix, PartialSum, jump_by_jump
from jaxrel.linalg.operators import Linear, Operator, Product

_JUMPS_PER_TEST = 16  # between two tests of whether to go on, each of which makes a GPU wait
_PIECE = 4  # terms that the CPU adds in one pass


class XlaEngine(ArrayArithmetic):
    xp: Any = jnp
    solves_per_test = 6

    def __init__(self, on_cpu: bool = False) -> None:
        self.on_cpu = on_cpu

    def contract(self, operator: Linear, product: Product, one: Vectors, two: Vectors) -> Vectors:
        assert isinstance(operator, Operator)
        starts, coefficients, first, second = operator.table(product)
        if not len(coefficients):
            return jnp.zeros((1, len(starts) - 1, one.shape[2]))
        if (key := (XlaEngine, product, two.shape[1] == 1)) not in operator.derived:
            operator.derived[key] = np.unique(coefficients + 1j * second * (two.shape[1] > 1), return_inverse=True)
        # Many terms share a coefficient and a weight, so each distinct product of those is formed once.
        values, which = operator.derived[key]
        scaled = values.real[:, None] * _rows(two[0], values.imag)

        def terms(index: np.ndarray) -> jax.Array:
            found = _rows(scaled, which[index]) * _rows(one[0], first[index])
            return jnp.broadcast_to(found, (*index.shape, found.shape[-1]))

        if self.on_cpu:
            return _scattered_sums(starts.astype(int), terms)[None]
        return segment_sums(jnp, starts.astype(int), terms)[None]

    def uniformise(self, matrix: JumpMatrix, chances: Any, due: Scalars, before: PartialSum) -> PartialSum:
        return jump_by_jump(self, matrix, chances, due, before, _JUMPS_PER_TEST)

    def bound(self, counts: Scalars, most: int) -> int:
        return most

    def set_at(self, array: Any, index: Any, values: Any) -> Any:
        return array.at[index].set(values, unique_indices=True)

    def put(self, readings: Readings, first: Scalars, values: Readings) -> Readings:
        def one(held: jax.Array, place: jax.Array, new: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(held, new, place, axis=2, allow_negative_indices=False)

        return jax.vmap(one, -1, -1)(readings, first[0, 0], values)

    def each(
        self, flags: Flags, compute: Callable[..., Any], vectors: Sequence[Vectors], otherwise: Vectors
    ) -> Vectors:
        def one(design: list[jax.Array]) -> jax.Array:
            return lax.cond(design[0][0], lambda: compute(*design[2:]), lambda: design[1])

        designs = [vector[0].T for vector in (flags, otherwise, *vectors)]
        return self.when(flags, lambda: lax.map(one, designs).T[None], otherwise)

    def stack(self, compute: Callable[[Any], Vectors], table: np.ndarray) -> Vectors:
        return lax.collapse(lax.map(compute, table), 0, 3)[None]

    def loop(self, going: Callable[[Carry], Any], body: Callable[[Carry], Carry], state: Carry) -> Carry:
        return lax.while_loop(going, body, state)

    def when(self, flags: Flags, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
        return lax.cond(flags.any(), compute, lambda: otherwise)

    def either(self, flags: Flags, compute: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
        return lax.cond(flags.any(), compute, otherwise)

    def unless_idle(self, flags: Flags, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
        return compute()

    def repeat(self, count: int, body: Callable[[Carry], Carry], state: Carry) -> Carry:
        return lax.scan(lambda state, _: (body(state), None), state, length=count)[0]


def _scattered_sums(starts: np.ndarray, terms: Callable[[np.ndarray], jax.Array]) -> jax.Array:
    """As `segment_sums`. The CPU does a scatter-add in order, and several times sooner than a sum along an axis."""
    counts = np.diff(starts)
    width = min(counts.max(), _PIECE)
    pieces = np.maximum(-(-counts // width), 1)
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), pieces)
    places = starts[owners] + width * spans(0 * pieces, pieces) + np.arange(width)[:, None]
    used = places < starts[owners + 1]
    first, *others = (
        terms(index) if real.all() else jnp.where(real[:, None], terms(index * real), 0.0)
        for index, real in zip(places, used, strict=True)
    )
    sums = sum(others, first)
    if len(owners) == len(counts):
        return sums
    return jax.ops.segment_sum(sums, owners, len(counts), indices_are_sorted=True, mode="promise_in_bounds")


def _rows(values: jax.Array, index: np.ndarray) -> jax.Array:
    return values[0] if len(values) == 1 else take(values, index.astype(np.int32))


def device_table(table: np.ndarray) -> jax.Array:
    """The table as an array of the program that is being traced. Indices take 32 bits where they fit.

    `solve.program` turns each large one into an argument, and equal tables into the same argument.
    """
    bounds = np.iinfo(np.int32)
    if table.dtype == np.int64 and bounds.min <= table.min(initial=0) and table.max(initial=0) <= bounds.max:
        table = table.astype(np.int32)
    return jnp.asarray(table)
