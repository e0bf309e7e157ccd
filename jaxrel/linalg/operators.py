"""Matrices that are linear in a short vector of weights, and the three products that they take part in.

Such a matrix is A_ij = sum over k of T_ijk w_k, for a sparse constant tensor T and a design's weights w. Contracting T
with two vectors gives x A, or A v, or the gradient of x A v by w. An `Operator` lists the entries of T, and a
`KroneckerOperator` keeps it as a sum of Kronecker products.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxrel.core.symbolic import ONE, Sparse
from jaxrel.linalg.arrays import Indices, Reals, RunStarts


class Product(Enum):
    """Which of a matrix's three indices a product leaves open."""

    LEFT = "columns"  # row vector, weights -> row vector
    RIGHT = "rows"  # column vector, weights -> column vector
    WEIGHTS = "weights"  # row vector, column vector -> the gradient by the weights


class Contraction(NamedTuple):
    """`out[i] = sum(coefficients * one[first] * two[second])` over the i-th run of terms."""

    starts: RunStarts
    coefficients: Reals
    first: Indices
    second: Indices


def used_nodes(*matrices: Sparse) -> np.ndarray:
    """The nodes of the tape that these matrices mention, after the one that is always 1."""
    return np.flatnonzero(np.bincount(np.concatenate([[ONE], *(matrix.nodes for matrix in matrices)])))


class Operator:
    """A sparse matrix whose weights are the values of `nodes`, or anything else of that length."""

    def __init__(self, matrix: Sparse, nodes: Indices | None = None) -> None:
        self.matrix, self.shape = matrix, matrix.shape
        self.nodes = used_nodes(matrix) if nodes is None else nodes
        self.layouts: dict[Product, tuple] = {}  # what the CPU back end has made of the tables
        self.derived: dict[Hashable, Any] = {}  # what others have made of it, to last as long as it does
        self._tables: dict[Product, Contraction] = {}

    @staticmethod
    def column(size: int, rows: Indices, coefficients: Reals, weights: Indices, count: int) -> "Operator":
        """A vector over the states that depends on `count` weights of its own."""
        return Operator(Sparse((size, 1), rows, np.zeros_like(rows), coefficients, weights), np.arange(count))

    def with_complements(self, sets: Sequence[int] | Indices) -> "Operator":
        """For a `column` whose weights are features: with one more for each of these, that is 1 in the other states."""
        terms, size, count = self.matrix, self.shape[0], len(self.nodes)
        others = [np.setdiff1d(np.arange(size), terms.rows[terms.nodes == feature]) for feature in sets]
        rows = np.concatenate([terms.rows, *others])
        features = np.append(terms.nodes, count + np.repeat(np.arange(len(others)), list(map(len, others))))
        coefficients = np.append(terms.coefficients, np.ones(len(rows) - len(terms)))
        return Operator.column(size, rows, coefficients, features.astype(int), count + len(others))

    def table(self, product: Product) -> Contraction:
        if product not in self._tables:
            rows, columns, weights = self.matrix.rows, self.matrix.columns, self.nodes.searchsorted(self.matrix.nodes)
            out, count, first, second = {
                Product.LEFT: (columns, self.shape[1], rows, weights),
                Product.RIGHT: (rows, self.shape[0], columns, weights),
                Product.WEIGHTS: (weights, len(self.nodes), rows, columns),
            }[product]
            order, starts = runs(out, count)
            first, second = first[order].astype(np.uint32), second[order].astype(np.uint32)
            self._tables[product] = Contraction(starts, self.matrix.coefficients[order], first, second)
        return self._tables[product]


class FactorUses(NamedTuple):
    """All the uses of one large factor at one weight.

    Entry e of the factor is `coefficients[e] * weights[slots[classes[e]]]`. Use u takes its rows at
    `sources[u] + row * strides[0]`. For each of its terms, from `starts[u]`, it puts `scales` times the filled columns
    at `targets + places[numberings] * strides[1]`.
    """

    rows: Indices
    columns: Indices
    coefficients: Reals
    classes: Indices
    filled: Indices  # the columns that have an entry
    places: Indices  # a row for each numbering of those
    slots: Indices
    shape: tuple[int, int]
    strides: tuple[int, int]
    sources: Indices
    starts: RunStarts
    targets: Indices
    scales: Reals
    numberings: Indices


@dataclass(frozen=True, eq=False)
class KroneckerOperator:
    """The sum of the groups, on these `states` of a chain that has `whole`, less a diagonal."""

    groups: list[FactorUses]
    nodes: Indices
    states: Indices
    whole: int
    diagonal: Operator | None = None


Linear: TypeAlias = Operator | KroneckerOperator


def runs(keys: Indices, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order that sorts by key, and where each key's run begins."""
    # NumPy sorts 16-bit keys by radix, in linear time.
    order = np.argsort(keys.astype(np.uint16) if count < 1 << 16 else keys, kind="stable")
    return order, np.append(0, np.cumsum(np.bincount(keys, minlength=count))).astype(np.uint32)
