"""Products with a matrix that is a sum of Kronecker products, without writing it out.

In each product one factor is taken to be large, and the others are multiplied out. Each entry of theirs is a *use* of
the large factor, on a strided slice of the vector (see `FactorUses`). Eight uses are gathered into the lanes of a
register, go through the factor at once, and are scattered back.
"""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np

from jaxrel.linalg.arrays import Indices, Reals, Vectors
from jaxrel.linalg.cpu.lanes import LANES, aligned, broadcast, load, store
from jaxrel.linalg.cpu.threads import share
from jaxrel.linalg.engine import ArrayArithmetic, HostControl
from jaxrel.linalg.jit import kernel
from jaxrel.linalg.operators import FactorUses, KroneckerOperator, Linear, Operator, Product

_PARTS = 4  # summed in a fixed order, so that the result does not depend on the number of threads
_WORTH_SHARING = 200_000  # multiply-adds
_parts: "WeakKeyDictionary[KroneckerOperator, list[Terms]]" = WeakKeyDictionary()
_NO_TALLY = np.zeros((0, 0)), np.zeros(0, np.int32), np.zeros(0, bool)


class OneDesignEngine(ArrayArithmetic, HostControl):
    def contract(self, operator: Linear, product: Product, one: Vectors, two: Vectors) -> Vectors:
        return contract(operator, product, one.ravel(), two.ravel())[None, :, None]


def contract(operator: Linear, product: Product, one: Reals, two: Reals) -> Reals:
    """As `Engine.contract`, on the flat vectors of one design."""
    if isinstance(operator, Operator):
        starts, coefficients, first, second = operator.table(product)
        terms = np.append(coefficients * one[first] * two[second], 0.0)
        return np.where(np.diff(starts) > 0, np.add.reduceat(terms, starts[:-1]), 0.0)
    result, diagonal = _off_diagonal(operator, product, one, two), operator.diagonal
    if diagonal is None:
        return result
    if product is Product.WEIGHTS:
        return result - contract(diagonal, product, one * two, np.ones(1))
    return result - one * column(diagonal, two)


def column(operator: Operator, weights: Reals) -> Reals:
    """The values of an operator that has one column."""
    return contract(operator, Product.RIGHT, np.ones(1), weights)


def whole(operator: KroneckerOperator, vector: Reals) -> Reals:
    """A vector on the operator's states, with 0 for the chain's others."""
    padded = np.zeros(operator.whole)
    padded[operator.states] = vector[: len(operator.states)]
    return padded


def _off_diagonal(operator: KroneckerOperator, product: Product, one: Reals, two: Reals) -> Reals:
    by_weights = product is Product.WEIGHTS
    vector, other = whole(operator, one), whole(operator, two) if by_weights else np.array(two)
    if operator not in _parts:
        count = _PARTS if Terms(operator.groups).work > _WORTH_SHARING else 1
        _parts[operator] = [Terms(operator.groups[first::count]) for first in range(count)]
    parts = _parts[operator]
    outs = np.zeros((len(parts), len(operator.nodes) if by_weights else operator.whole))

    def work(_: None, part: slice) -> None:
        terms = parts[part.start]
        terms.add(product, vector, other, outs[part.start], aligned((terms.room, LANES)))

    share(len(parts), 1, work, lambda: None)
    return outs.sum(axis=0) if by_weights else np.resize(outs.sum(axis=0)[operator.states], len(one))


class Terms:
    """A sum of groups of uses. Those that read the same states come together, so that the states are gathered once."""

    def __init__(self, groups: Iterable[FactorUses]) -> None:
        self.readers: dict[tuple, list[FactorUses]] = {}
        self.room = self.work = 0  # rows of lanes that a product needs, and its multiply-adds of eight lanes
        for group in groups:
            self.readers.setdefault((group.shape[0], group.strides[0], group.sources.tobytes()), []).append(group)
            batches = -(-len(group.sources) // LANES)
            self.room = max(self.room, batches * group.shape[0] + group.shape[1])
            self.work += batches * len(group.rows) + len(group.targets) * len(group.filled)

    def add(
        self, product: Product, vector: Reals, other: Reals, out: Reals, room: Vectors, tally: tuple = _NO_TALLY
    ) -> None:
        """Add a product to `out`. `other` is the column vector if there are both, and else the weights.

        A `tally` of a left product is a matrix of flows to add to, each state's row in it, and the targets that count.
        """
        has_row, has_column = product is not Product.RIGHT, product is not Product.LEFT
        for groups in self.readers.values():
            first = groups[0]
            if has_row:
                _gather(vector, room, first.sources, first.shape[0], first.strides[0])
            else:
                room[: -(-len(first.sources) // LANES) * first.shape[0]] = 0.0
            for group in groups:
                _apply(vector, other, out, room, has_row, has_column, *tally, *group)
            if not has_row:
                _scatter(room, out, first.sources, first.shape[0], first.strides[0])


@kernel
def _gather(vector: Reals, room: Vectors, sources: Indices, rows: int, stride: int) -> None:
    for first in range(0, len(sources), LANES):
        near, lanes = room[first // LANES * rows :], min(LANES, len(sources) - first)
        for row in range(rows):
            store(near, row, broadcast(0.0))
            for lane in range(lanes):
                near[row, lane] = vector[np.uint64(sources[first + lane] + row * stride)]


@kernel
def _scatter(room: Vectors, out: Reals, sources: Indices, rows: int, stride: int) -> None:
    for use in range(len(sources)):
        near = room[use // LANES * rows :]
        for row in range(rows):
            out[np.uint64(sources[use] + row * stride)] += near[row, use % LANES]


@kernel
def _apply(
    vector: Reals,
    other: Reals,
    out: Reals,
    room: Vectors,
    has_row: bool,
    has_column: bool,
    flows: np.ndarray,
    aggregates: Indices,
    counted: np.ndarray,
    rows: Indices,
    columns: Indices,
    coefficients: Reals,
    classes: Indices,
    filled: Indices,
    places: Indices,
    slots: Indices,
    shape: tuple[int, int],
    strides: tuple[int, int],
    sources: Indices,
    starts: Indices,
    targets: Indices,
    scales: Reals,
    numberings: Indices,
) -> None:
    """`room` begins with the rows of all the uses, gathered or to be scattered."""
    far, column_vector = room[-(-len(sources) // LANES) * shape[0] :], other if has_row else vector
    for first in range(0, len(sources), LANES):
        near, lanes = room[first // LANES * shape[0] :], min(LANES, len(sources) - first)
        for place in filled:
            store(far, place, broadcast(0.0))
        for lane in range(lanes * has_column):
            for term in range(starts[first + lane], starts[first + lane + 1]):
                scale, target, placed = scales[term], targets[term], places[numberings[term]]
                for index in range(len(filled)):
                    far[filled[index], lane] += scale * column_vector[np.uint64(target + placed[index] * strides[1])]

        if has_row and has_column:
            for entry in range(len(rows)):
                total = 0.0
                for lane in range(lanes):
                    total += near[rows[entry], lane] * far[columns[entry], lane]
                out[slots[classes[entry]]] += coefficients[entry] * total
            continue
        given, taken, made, put = (near, rows, far, columns) if has_row else (far, columns, near, rows)
        if len(slots) == 1:
            weight = other[slots[0]]
            for entry in range(len(rows)):
                value = broadcast(coefficients[entry] * weight)
                store(made, put[entry], load(made, put[entry]) + value * load(given, taken[entry]))
        else:
            for entry in range(len(rows)):
                value = broadcast(coefficients[entry] * other[np.uint64(slots[classes[entry]])])
                store(made, put[entry], load(made, put[entry]) + value * load(given, taken[entry]))

        for lane in range(lanes * has_row):
            for term in range(starts[first + lane], starts[first + lane + 1]):
                scale, target, placed = scales[term], targets[term], places[numberings[term]]
                for index in range(len(filled)):
                    out[np.uint64(target + placed[index] * strides[1])] += scale * far[filled[index], lane]
                if len(flows):
                    total = 0.0
                    for index in range(len(filled)):
                        total += far[filled[index], lane] * counted[np.uint64(target + placed[index] * strides[1])]
                    flows[aggregates[sources[first + lane]], aggregates[target]] += scale * total
