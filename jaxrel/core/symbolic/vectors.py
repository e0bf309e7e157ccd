"""Long vectors of numbers that depend on the inputs. Each distinct operation among their entries is recorded once."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.symbolic.algebra import Number, maximum, minimum, remainder, require_positive
from jaxrel.core.symbolic.sparse import Sparse
from jaxrel.core.symbolic.tape import ONE, ROUNDING, Symbol, Tape, operand

_FLAT = 1e-12  # a direction in which points spread this little, beside the widest, is rounding
_HULL_DIMENSIONS = 5  # beyond these a convex hull costs more than it saves


class SymbolVector(NamedTuple):
    """Entries `coefficient * node`. One whose coefficient is 0 has the node ONE."""

    coefficients: np.ndarray
    nodes: np.ndarray
    tape: Tape | None = None

    @staticmethod
    def constant(values: np.ndarray) -> SymbolVector:
        return SymbolVector(values, np.zeros(len(values), np.int32))

    @staticmethod
    def full(length: int, value: Number) -> SymbolVector:
        coefficient, node = operand(value)
        tape = value.tape if isinstance(value, Symbol) else None
        return SymbolVector(np.full(length, coefficient), np.full(length, node, np.int32), tape)

    @staticmethod
    def gathered(length: int, parts: Sequence[tuple[np.ndarray, SymbolVector]]) -> SymbolVector:
        """From parts, each with the positions that it fills."""
        coefficients, nodes = np.zeros(length), np.zeros(length, np.int32)
        for positions, part in parts:
            coefficients[positions], nodes[positions] = part.coefficients, part.nodes
        return SymbolVector(coefficients, nodes, _tape([part for _, part in parts]))

    @staticmethod
    def total(terms: Sequence[SymbolVector], clean: bool = False) -> SymbolVector:
        """The sum. If `clean`, it is 0 where only rounding is left."""

        def of_floats(*values: np.ndarray) -> np.ndarray:
            total = functools.reduce(np.add, values)
            return np.where(np.abs(total) < ROUNDING * sum(map(np.abs, values)), 0.0, total) if clean else total

        def of_symbols(*values: Any) -> Number:
            if unbounded := [value for value in values if not (isinstance(value, Symbol) or math.isfinite(value))]:
                return sum(unbounded)
            if clean:
                return remainder(values[0], [-value for value in values[1:]])
            return next(value.tape for value in values if isinstance(value, Symbol)).total(map(operand, values))

        return _elementwise(of_floats, of_symbols, terms)

    def entry(self, index: int) -> Number:
        coefficient = float(self.coefficients[index])
        return self.tape.number(coefficient, int(self.nodes[index])) if self.tape else coefficient

    def take(self, which: np.ndarray) -> SymbolVector:
        return SymbolVector(self.coefficients[which], self.nodes[which], self.tape)

    def symbols(self) -> Iterator[tuple[int, Symbol]]:
        """Each node but ONE, with the first position that has it."""
        if self.tape:
            nodes, positions = np.unique(self.nodes, return_index=True)
            found = zip(positions.tolist(), nodes.tolist(), strict=True)
            yield from ((position, Symbol(self.tape, 1.0, node)) for position, node in found if node != ONE)

    def placed(self, shape: tuple[int, int], rows: np.ndarray, columns: Any) -> Sparse:
        """The entries as the terms of a matrix."""
        return Sparse(shape, rows, rows, self.coefficients, self.nodes, self.tape).moved(shape, rows, columns)

    def scaled(self, factor: float) -> SymbolVector:
        return self._replace(coefficients=self.coefficients * factor)

    def times(self, other: SymbolVector) -> SymbolVector:
        return self._product(self.coefficients * other.coefficients, other)

    def over(self, other: SymbolVector) -> SymbolVector:
        inverse = other
        if other.tape:
            inverse = _elementwise(
                np.reciprocal, lambda value: 1 / value, [other._replace(coefficients=np.ones(len(other.nodes)))]
            )
        return self._product(self.coefficients / other.coefficients, inverse)

    def power(self, exponent: SymbolVector) -> SymbolVector:
        return _elementwise(np.power, pow, [self, exponent])

    def log(self) -> SymbolVector:
        return _elementwise(np.log, Symbol.log, [self])

    def minimum(self, other: SymbolVector) -> SymbolVector:
        return _elementwise(np.minimum, minimum, [self, other])

    def maximum(self, other: SymbolVector) -> SymbolVector:
        return _elementwise(np.maximum, maximum, [self, other])

    def _product(self, coefficients: np.ndarray, other: SymbolVector) -> SymbolVector:
        """These coefficients, with my nodes times the other's."""
        if not (tape := self.tape or other.tape):
            return self._replace(coefficients=coefficients)
        product = SymbolVector(coefficients, tape.products(self.nodes, other.nodes), tape)
        # An infinite coefficient would spoil derivatives. In min(1, a / 0) all that matters of a is its sign.
        unbounded = ~np.isfinite(coefficients)
        for _, symbol in product.take(unbounded).symbols():
            require_positive(symbol, "model", "a number that is divided by 0 must be positive")
        product.nodes[unbounded | (coefficients == 0)] = ONE
        return product


def distinct_rows(vectors: Sequence[SymbolVector]) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct combination of the vectors' entries, and which of them each position has."""
    return _distinct([column for vector in vectors for column in (vector.coefficients, vector.nodes)])


def extreme_sums(terms: Sequence[SymbolVector], both_ends: bool = False) -> Iterator[Number]:
    """A few entries of the sum of `terms`: if none of them is negative, then no entry is, whatever the inputs.

    With `both_ends`, the least and the greatest entry are among them.
    """
    if not (tape := _tape(terms)) or not len(terms[0].nodes):
        return
    points = np.stack([term.coefficients for term in terms], axis=1)
    if len(terms) == 1 and not both_ends:
        points = np.sign(points)
    _, group = _distinct([term.nodes for term in terms])
    order = np.argsort(group, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        for index in members[_corners(points[members])].tolist():
            yield tape.total(zip(points[index].tolist(), (int(term.nodes[index]) for term in terms), strict=True))


def _corners(points: np.ndarray) -> np.ndarray:
    """The vertices of the convex hull, where any linear function has its extremes."""
    if len(points) == 1 or (points == points[0]).all():
        return np.zeros(1, int)
    scaled = points / np.maximum(np.abs(points).max(axis=0), np.finfo(float).tiny)
    spread, widths, _ = np.linalg.svd(scaled - scaled[0], full_matrices=False)
    spread = spread[:, widths >= _FLAT * widths[0]]
    if spread.shape[1] == 1:
        return np.array([spread.argmin(), spread.argmax()])
    if spread.shape[1] <= _HULL_DIMENSIONS:
        from scipy.spatial import ConvexHull, QhullError  # slow, and seldom needed

        try:
            return ConvexHull(spread).vertices
        except QhullError:
            pass
    return _distinct(list(points.T))[0]


def _distinct(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    first, group = np.zeros(min(1, len(columns[0])), int), np.zeros(len(columns[0]), int)
    for column in columns:
        if (column != column[first][group]).any():
            values, codes = np.unique(column, return_inverse=True)
            _, first, group = np.unique(group * len(values) + codes, return_index=True, return_inverse=True)
    return first, group


def _tape(vectors: Sequence[SymbolVector]) -> Tape | None:
    return next((vector.tape for vector in vectors if vector.tape), None)


def _elementwise(
    of_floats: Callable[..., np.ndarray], of_symbols: Callable[..., Number], operands: Sequence[SymbolVector]
) -> SymbolVector:
    with np.errstate(all="ignore"):
        result = SymbolVector.constant(np.array(of_floats(*(vector.coefficients for vector in operands))))
    if not (tape := _tape(operands)):
        return result
    varying = np.flatnonzero(functools.reduce(np.bitwise_or, (vector.nodes for vector in operands)))
    operands = [vector.take(varying) for vector in operands]
    first, group = distinct_rows(operands)
    found = [operand(of_symbols(*(vector.entry(index) for vector in operands))) for index in first.tolist()]
    result.coefficients[varying], result.nodes[varying] = np.reshape(found, (-1, 2))[group].T
    return result._replace(tape=tape)
