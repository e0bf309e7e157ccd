"""The vector arithmetic and control flow that algorithms need of a back end. Each is written once, against this.

Vectors have the axes (group, row, lane), with a design in each lane of each group. The CPU's engines run at once, in
NumPy and Numba. `XlaEngine` is traced by JAX, so an algorithm must loop and branch through its engine, and not in
Python.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxrel.linalg.arrays import Flags, Readings, Scalars, Vectors
from jaxrel.linalg.operators import Linear, Operator, Product

Carry = TypeVar("Carry")


class JumpPart(NamedTuple):
    """The chances of a jump from the states of one copy of a chain to those of another, or of the same."""

    source: int
    target: int
    operator: Linear
    weights: Vectors


class JumpMatrix(NamedTuple):
    """One jump of coupled copies of a chain, and what is read from each of them."""

    parts: Sequence[JumpPart]
    stay: Vectors  # the share that each state keeps
    leaving: Operator  # states that have the same row of this keep the same share
    readout: Operator

    def apply(self, engine: "Engine", laws: Sequence[Vectors]) -> list[Vectors]:
        after = [self.stay * law for law in laws]
        for source, target, operator, weights in self.parts:
            after[target] = after[target] + engine.contract(operator, Product.LEFT, laws[source], weights)
        return after


class JumpBlock(NamedTuple):
    """So many jumps of one chain, for the adjoint of uniformisation."""

    length: int
    flows: Linear
    generator: Linear
    readout: Operator
    chances: Vectors  # the weights of the flows
    stay: Vectors

    def after_one(self, engine: "Engine", law: Vectors) -> Vectors:
        return self.stay * law + engine.contract(self.flows, Product.LEFT, law, self.chances)


class PartialSum(NamedTuple):
    """A series over the number of jumps, with a vector for each copy."""

    jumps: Scalars  # so far, as integers
    term: list[Vectors]  # the law after them
    total: list[Vectors]
    read: Readings


class Engine(Protocol):
    xp: Any  # numpy or jax.numpy
    solves_per_test: int  # that a series makes before it is worth asking whether to go on

    def contract(self, operator: Linear, product: Product, one: Vectors, two: Vectors) -> Vectors: ...

    def axpby(self, one: Scalars | float, x: Vectors, two: Scalars | float, y: Vectors) -> Vectors:
        """`one * x + two * y`, where `y` may be a number or else `two` a vector."""

    def dot(self, x: Vectors, y: Vectors, absolute: bool = False) -> Scalars:
        """The sum over rows of `x * y` or of its magnitude, where `y` may be a number."""

    def recur(self, scales: Sequence[Scalars | float], vectors: Sequence[Vectors]) -> tuple[Vectors, Vectors, Scalars]:
        """For scales a, b, c, d and vectors x, y, z, s: the term `a x + b y + c z`, `s + d term`, and its norm."""

    def excess(self, scales: Sequence[Scalars | float], vectors: Sequence[Vectors]) -> Scalars:
        """The sum of up to six scaled magnitudes, summed over the rows in which it is positive."""

    def uniformise(self, matrix: JumpMatrix, chances: Any, due: Scalars, before: PartialSum) -> PartialSum:
        """Go on until each design has made the jumps that are `due`.

        `chances` are by count of jumps, and then as `Readings` without the features. They weight each term's readout,
        and the first of them the term itself.
        """

    def jump(self, block: JumpBlock, law: Vectors) -> Vectors:
        """The law after the block's jumps."""

    def jump_back(
        self, block: JumpBlock, law: Vectors, rewards: Any, values: Vectors, gradient: Vectors
    ) -> tuple[Vectors, Vectors]:
        """The values before the block from those after it, and the gradient by the chances with the block's share.

        `law` is that before the block. `rewards` weigh the readout before each of its jumps.
        """

    def bound(self, counts: Scalars, most: int) -> int:
        """A length for an array: at least any of the `counts`, which are at `most` this."""

    def set_at(self, array: Any, index: Any, values: Any) -> Any:
        """The array with these values at the index. It must not be used again."""

    def put(self, readings: Readings, first: Scalars, values: Readings) -> Readings:
        """Write the times of `values` over those from each design's `first` on. `readings` may be changed in place."""

    def each(
        self, flags: Flags, compute: Callable[..., Any], vectors: Sequence[Vectors], otherwise: Vectors
    ) -> Vectors:
        """For each flagged design in turn, `compute` of its entries of `vectors`; for the others, `otherwise`."""

    def stack(self, compute: Callable[[Any], Vectors], table: np.ndarray) -> Vectors:
        """`compute` of each row of the table in turn, end to end."""

    def loop(self, going: Callable[[Carry], Any], body: Callable[[Carry], Carry], state: Carry) -> Carry:
        """On a GPU each test of `going` waits for the host, as does each `when` and `either`."""

    def repeat(self, count: int, body: Callable[[Carry], Carry], state: Carry) -> Carry:
        """A loop that needs no test."""

    def when(self, flags: Flags, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
        """`compute()` if any design is flagged, else `otherwise`."""

    def either(self, flags: Flags, compute: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
        """As `when`, where `otherwise` is work too."""

    def unless_idle(self, flags: Flags, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
        """`compute()`, which gives `otherwise` if no design is flagged. A device does not stop to find that out."""


class ArrayArithmetic:
    """An engine's vector arithmetic, in whatever array library its vectors come from."""

    def axpby(self, one: Scalars | float, x: Vectors, two: Scalars | float, y: Vectors) -> Vectors:
        return one * x + two * y

    def dot(self, x: Vectors, y: Vectors, absolute: bool = False) -> Scalars:
        return (abs(x * y) if absolute else x * y).sum(axis=1, keepdims=True)

    def recur(self, scales: Sequence[Scalars | float], vectors: Sequence[Vectors]) -> tuple[Vectors, Vectors, Scalars]:
        term = scales[0] * vectors[0] + scales[1] * vectors[1] + scales[2] * vectors[2]
        return term, vectors[3] + scales[3] * term, abs(term).sum(axis=1, keepdims=True)

    def excess(self, scales: Sequence[Scalars | float], vectors: Sequence[Vectors]) -> Scalars:
        rows: Vectors = sum(scale * abs(vector) for scale, vector in zip(scales, vectors, strict=True))
        return rows.clip(0.0, None).sum(axis=1, keepdims=True)

    def uniformise(self: Any, matrix: JumpMatrix, chances: Any, due: Scalars, before: PartialSum) -> PartialSum:
        return jump_by_jump(self, matrix, chances, due, before)

    def jump(self: Any, block: JumpBlock, law: Vectors) -> Vectors:
        return self.repeat(block.length, partial(block.after_one, self), law)

    def jump_back(
        self: Any, block: JumpBlock, law: Vectors, rewards: Any, values: Vectors, gradient: Vectors
    ) -> tuple[Vectors, Vectors]:
        return jump_back_by_products(self, block, law, rewards, values, gradient)


class HostControl:
    """The control flow of an engine that runs in Python."""

    xp: Any = np
    solves_per_test = 2

    def bound(self, counts: Scalars, most: int) -> int:
        return int(counts.max())

    def set_at(self, array: Any, index: Any, values: Any) -> Any:
        array[index] = values
        return array

    def put(self, readings: Readings, first: Scalars, values: Readings) -> Readings:
        if (soonest := first.min()) == first.max():
            readings[:, :, soonest : soonest + values.shape[2]] = values
        else:
            places = first + np.arange(values.shape[2])[:, None]
            np.put_along_axis(readings, places[:, None, :, None], values, axis=2)
        return readings

    def each(
        self, flags: Flags, compute: Callable[..., Any], vectors: Sequence[Vectors], otherwise: Vectors
    ) -> Vectors:
        results, known = otherwise.copy(), {}
        for group, _, lane in np.argwhere(flags):
            design = [vector[group, :, lane] for vector in vectors]
            if (key := np.concatenate(design).tobytes()) not in known:  # spare lanes repeat a design
                known[key] = compute(*design)
            results[group, :, lane] = known[key]
        return results

    def stack(self, compute: Callable[[Any], Vectors], table: np.ndarray) -> Vectors:
        return np.concatenate([compute(row) for row in table], axis=1)

    def loop(self, going: Callable[[Carry], Any], body: Callable[[Carry], Carry], state: Carry) -> Carry:
        while going(state):
            state = body(state)
        return state

    def when(self, flags: Flags, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
        return compute() if flags.any() else otherwise

    unless_idle = when

    def either(self, flags: Flags, compute: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
        return compute() if flags.any() else otherwise()

    def repeat(self, count: int, body: Callable[[Carry], Carry], state: Carry) -> Carry:
        for _ in range(count):
            state = body(state)
        return state


def jump_by_jump(
    engine: Engine, matrix: JumpMatrix, chances: Any, due: Scalars, before: PartialSum, per_test: int = 1
) -> PartialSum:
    """`Engine.uniformise`, from the engine's products. A design that has made its jumps stands still."""
    xp, one = engine.xp, ones(engine, due)

    def add(series: PartialSum) -> PartialSum:
        moving, moved = series.jumps < due, matrix.apply(engine, series.term)
        term = [xp.where(moving, new, old) for new, old in zip(moved, series.term, strict=True)]
        jumps = series.jumps + moving
        shares = xp.take_along_axis(chances, jumps[None, :, None], axis=0)[0] * moving[:, None]
        total = [x + shares[:, 0, :1] * y for x, y in zip(series.total, term, strict=True)]
        found = xp.concatenate([engine.contract(matrix.readout, Product.WEIGHTS, x, one) for x in term], axis=1)
        return PartialSum(jumps, term, total, series.read + shares[..., None, :] * found[:, None, None])

    return engine.loop(lambda series: (series.jumps < due).any(), partial(engine.repeat, per_test, add), before)


def jump_back_by_products(
    engine: Engine, block: JumpBlock, law: Vectors, rewards: Any, values: Vectors, gradient: Vectors
) -> tuple[Vectors, Vectors]:
    """`Engine.jump_back`, from the engine's products."""

    def keep(state: tuple) -> tuple:
        step, law, laws = state
        return step + 1, block.after_one(engine, law), engine.set_at(laws, step, law)

    def go_back(state: tuple) -> tuple:
        step, values, gradient = state
        gradient = gradient + engine.contract(block.generator, Product.WEIGHTS, laws[step], values)
        values = block.stay * values + engine.contract(block.flows, Product.RIGHT, values, block.chances)
        return (
            step - 1,
            values + engine.contract(block.readout, Product.RIGHT, ones(engine, law), rewards[step]),
            gradient,
        )

    *_, laws = engine.repeat(block.length, keep, (0, law, engine.xp.empty((block.length, *law.shape))))
    return engine.repeat(block.length, go_back, (block.length - 1, values, gradient))[1:]


def ones(engine: Engine, like: Vectors) -> Scalars:
    """The number 1 for each design."""
    return engine.xp.ones((like.shape[0], 1, like.shape[2]))
