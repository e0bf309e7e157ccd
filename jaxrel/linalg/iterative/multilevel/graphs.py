"""What aggregation needs of a back end, for a graph that differs between designs. Vectors are of one design."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jaxrel.linalg.arrays import Indices, Reals


class Graphs(Protocol):
    def table(self, values: np.ndarray) -> Any:
        """A constant, which may then be indexed by what is computed."""

    def sums(self, keys: Indices, values: Reals, count: int) -> Reals:
        """Of the values that have each key."""

    def maxima(self, keys: Indices, values: Any, count: int) -> Any:
        """Likewise the largest, or -1 if that is more."""

    def product(self, rows: Indices, columns: Indices, values: Reals, count: int) -> Callable[[Reals], Reals]:
        """With the square matrix of these entries, for many vectors in turn."""


class HostGraphs:
    def table(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.intp) if values.dtype.kind in "iu" else values

    def sums(self, keys: Indices, values: Reals, count: int) -> Reals:
        return np.bincount(keys, values, count)

    def maxima(self, keys: Indices, values: np.ndarray, count: int) -> np.ndarray:
        largest = np.full(count, -1, values.dtype)
        np.maximum.at(largest, keys, values)
        return largest

    def product(self, rows: Indices, columns: Indices, values: Reals, count: int) -> Callable[[Reals], Reals]:
        from scipy.sparse import csr_array  # slow to import

        kept = np.flatnonzero(values)
        return csr_array((values[kept], (rows[kept], columns[kept])), (count, count)).dot
