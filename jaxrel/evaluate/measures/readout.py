"""Measures that are linear in the states, split so that the solver never sees a cost."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxrel.core.symbolic import ONE, Sparse
from jaxrel.core.symbolic.segments import segment_sums, take
from jaxrel.linalg.operators import Operator


class Readout:
    """A matrix with a column for each measure, as constant *features*: one for each measure and node of the tape.

    The solver sums the features over the states. `combine` weighs the sums by their nodes' values.
    """

    def __init__(self, matrix: Sparse) -> None:
        span = int(matrix.nodes.max(initial=0)) + 1
        keys = matrix.columns.astype(np.int64) * span + matrix.nodes
        features = np.union1d(keys, [0])  # never none, so that a failed solve has somewhere to show
        self.measure, self.nodes = np.divmod(features, span)
        self.starts = np.searchsorted(self.measure, np.arange(matrix.shape[1] + 1))
        self.operator = Operator.column(
            matrix.shape[0], matrix.rows, matrix.coefficients, features.searchsorted(keys), len(features)
        )
        self.nonnegative = np.bincount(self.operator.matrix.nodes, matrix.coefficients < 0, len(features)) == 0

    @staticmethod
    def of(vectors: Sequence[Sparse]) -> "Readout":
        shape = (vectors[0].shape[0], len(vectors))
        return Readout(Sparse.join(shape, [vector.moved(shape, vector.rows, i) for i, vector in enumerate(vectors)]))

    @cached_property
    def sets(self) -> np.ndarray:
        """The features that are a whole measure, and the probability of a set of states."""
        terms = self.operator.matrix.merged()
        weighted = np.bincount(terms.nodes, terms.coefficients != 1, len(self.nodes)) > 0
        return np.flatnonzero(~weighted & (self.nodes == ONE) & (np.diff(self.starts) == 1)[self.measure])

    def spans(self, measures: Iterable[int]) -> tuple[tuple[int, int], ...]:
        """Where the features of each of these measures begin and end."""
        return tuple((int(self.starts[measure]), int(self.starts[measure + 1])) for measure in measures)

    def combine(self, xp: Any, sums: Any, values: Any) -> Any:
        """The measures along the first axis, from the features' sums and the values of `nodes`."""
        terms = sums * values
        if np.array_equal(self.starts, np.arange(len(self.nodes) + 1)):
            return terms
        return segment_sums(xp, self.starts, lambda index: take(terms, index))
