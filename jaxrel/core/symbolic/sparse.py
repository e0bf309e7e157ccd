"""Sparse matrices whose entries may depend on the inputs, in coordinate (COO) form.

Each term is a row, a column, a constant coefficient and a node of the tape. Products work on whole arrays of terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxrel.core.symbolic.algebra import Array, as_array
from jaxrel.core.symbolic.segments import spans
from jaxrel.core.symbolic.tape import Symbol, Tape, operand


@dataclass(frozen=True, eq=False)
class Sparse:
    """Terms `coefficient * node` at (row, column). Terms at the same place add up."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray
    nodes: np.ndarray
    tape: Tape | None = None

    @staticmethod
    def constant(shape: tuple[int, int], rows: Any, columns: Any, values: Any = 1.0) -> Sparse:
        rows, columns = np.asarray(rows, np.int32), np.asarray(columns, np.int32)
        return Sparse(shape, rows, columns, np.full(len(rows), values, float), np.zeros(len(rows), np.int32))

    @staticmethod
    def identity(size: int) -> Sparse:
        return Sparse.constant((size, size), np.arange(size), np.arange(size))

    @staticmethod
    def of(matrix: Any) -> Sparse:
        """From a dense matrix of floats and Symbols."""
        dense = as_array(matrix)
        shape = (dense.shape[0], dense.shape[1])
        if dense.dtype != object:
            rows, columns = np.nonzero(dense)
            return Sparse.constant(shape, rows, columns, dense[rows, columns])
        coefficients, nodes = (np.reshape(part, shape) for part in zip(*map(operand, dense.flat), strict=True))
        pattern = Sparse.of(coefficients)
        tape = next(entry.tape for entry in dense.flat if isinstance(entry, Symbol))
        return replace(pattern, nodes=nodes[pattern.rows, pattern.columns].astype(np.int32), tape=tape)

    @staticmethod
    def join(shape: tuple[int, int], parts: Sequence[Sparse]) -> Sparse:
        """The sum of `parts`, term by term, in a matrix of this shape."""
        parts = [Sparse.constant(shape, [], []), *parts]
        fields = zip(*((part.rows, part.columns, part.coefficients, part.nodes) for part in parts), strict=True)
        rows, columns, coefficients, nodes = map(np.concatenate, fields)
        return Sparse(shape, rows, columns, coefficients, nodes, next((p.tape for p in parts if p.tape), None))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Any) -> Sparse:
        """Only these terms."""
        if isinstance(which, np.ndarray) and which.dtype == bool and which.all():
            return self
        return Sparse(
            self.shape, self.rows[which], self.columns[which], self.coefficients[which], self.nodes[which], self.tape
        )

    def moved(self, shape: tuple[int, int], rows: Any, columns: Any) -> Sparse:
        """The same terms at other places."""
        places = np.empty((2, len(self)), np.int32)
        places[0], places[1] = rows, columns
        return Sparse(shape, places[0], places[1], self.coefficients, self.nodes, self.tape)

    def merged(self) -> Sparse:
        """Sorted by row, column and node, with like terms added and zeros dropped."""
        if not len(self):
            return self
        keys, nodes = self.rows.astype(np.int64), int(self.nodes.max()) + 1
        keys *= self.shape[1]
        keys += self.columns
        if self.shape[0] * self.shape[1] * nodes >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys *= nodes
        keys += self.nodes
        terms = self
        if not (keys[1:] > keys[:-1]).all():
            order = np.argsort(keys, kind="stable")
            terms, keys = self.take(order), keys[order]
            if (repeated := keys[1:] == keys[:-1]).any():
                first = np.flatnonzero(np.append(True, ~repeated))
                terms = replace(terms.take(first), coefficients=np.add.reduceat(terms.coefficients, first))
        return terms.take(terms.coefficients != 0)

    def row_sums(self) -> Sparse:
        return self._row_sums

    @cached_property
    def _row_sums(self) -> Sparse:
        return self.moved((self.shape[0], 1), self.rows, 0).merged()

    def paired(self, mine: np.ndarray, other: Sparse, theirs: np.ndarray) -> Sparse:
        """My terms `mine`, each multiplied by the matching one of the other's terms `theirs`."""
        terms, tape = self.take(mine), self.tape or other.tape
        left, right = terms.nodes, other.nodes[theirs]
        nodes = tape.products(left, right) if tape else left + right
        return replace(terms, coefficients=terms.coefficients * other.coefficients[theirs], nodes=nodes, tape=tape)

    def kron(self, other: Sparse) -> Sparse:
        mine, theirs = np.divmod(np.arange(len(self) * len(other)), max(len(other), 1))
        height, width = other.shape
        return self.paired(mine, other, theirs).moved(
            (self.shape[0] * height, self.shape[1] * width),
            self.rows[mine] * height + other.rows[theirs],
            self.columns[mine] * width + other.columns[theirs],
        )

    def row_products(self, other: Sparse) -> Sparse:
        """Each of my terms times each of the other's in the same row, in the sum of their columns."""
        order, mine = np.argsort(other.rows, kind="stable"), np.argsort(self.rows, kind="stable")
        starts, ends = (np.searchsorted(other.rows[order], self.rows[mine], side) for side in ("left", "right"))
        theirs = order[spans(starts, ends - starts)]
        terms = self.paired(np.repeat(mine, ends - starts), other, theirs)
        return replace(terms, columns=terms.columns + other.columns[theirs])

    def __matmul__(self, other: Sparse) -> Sparse:
        order = np.argsort(other.rows, kind="stable")
        starts = np.searchsorted(other.rows[order], np.arange(other.shape[0] + 1))
        counts = np.diff(starts)[self.columns]
        mine = np.repeat(np.arange(len(self)), counts)
        theirs = order[spans(starts[self.columns], counts)]
        terms = self.paired(mine, other, theirs)
        return terms.moved((self.shape[0], other.shape[1]), terms.rows, other.columns[theirs]).merged()

    def scaled(self, factor: Any) -> Sparse:
        if isinstance(factor, Symbol):
            return self.kron(Sparse.of([[factor]]))
        return replace(self, coefficients=self.coefficients * factor) if factor else self.take(slice(0))

    def dense(self) -> Array:
        """A dense matrix of floats and Symbols."""
        matrix = np.zeros(self.shape, object if self.tape else float)
        terms = zip(self.coefficients.tolist(), self.nodes.tolist(), strict=True)
        values: Any = [self.tape.number(*term) for term in terms] if self.tape else self.coefficients
        np.add.at(matrix, (self.rows, self.columns), values)
        return matrix
