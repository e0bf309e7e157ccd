"""The plan of a direct solve: the order, the fill, and where each back end keeps the factors."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.core.progress import doing
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.arrays import Indices, RunStarts
from jaxrel.linalg.direct.plan.fill import Fill, find_fill
from jaxrel.linalg.direct.plan.ordering import elimination_order
from jaxrel.linalg.direct.plan.panels import Panels, find_panels
from jaxrel.linalg.direct.plan.program import Program, RowTerms, write_program
from jaxrel.linalg.operators import runs
from jaxrel.linalg.solver import LEAK


class Absorption(Enum):
    """What a factorisation adds to the rates of leaving the subchain."""

    LEAK = "every state leaks"
    LAST = "only the last state leaks: less work, but not finite if the chain is reducible or the last state very rare"
    SHIFT = "every state is left at the rate of one more weight"


class Direction(Enum):
    """A triangular solve: whether it is on a row vector, and whether it goes forward."""

    ROW_FORWARD = (True, True)
    ROW_BACKWARD = (True, False)
    COLUMN_FORWARD = (False, True)
    COLUMN_BACKWARD = (False, False)


class Substitution(NamedTuple):
    """In turn, `x[states[i]] += sum(store[places] * x[sources])` over the i-th run of terms."""

    starts: RunStarts
    places: Indices
    sources: Indices
    states: Indices


@dataclass(eq=False)
class Elimination:
    """`rates` has a last row for the start and a last column for leaving; its nodes count among `weights`."""

    rates: Sparse
    weights: int
    order: Indices
    fill: Fill
    layouts: dict[Any, Any] = field(default_factory=dict)  # what the back ends have made of the plan

    @cached_property
    def multiply_adds(self) -> int:
        return int(self.fill.work().sum())

    @cached_property
    def panels(self) -> Panels:
        return find_panels(self.fill)

    def inputs(self, absorption: Absorption) -> int:
        """How many weights a factorisation takes."""
        return self.weights + (absorption is Absorption.SHIFT)

    def rows(self, absorption: Absorption) -> RowTerms:
        """The terms to factorise."""
        size, rates, shifted = len(self.order), self.rates, absorption is Absorption.SHIFT
        states = (self.order[-1:] if absorption is Absorption.LAST else self.order).astype(np.int32)
        extra = np.full(len(states), 1.0 if shifted else LEAK), np.full_like(states, self.weights * shifted)
        leaving = Sparse(rates.shape, states, np.full_like(states, size), *extra)
        terms = Sparse.join(rates.shape, [rates.take(rates.rows < size) if shifted else rates, leaving])
        rank = _ranks(self.order)
        order, starts = runs(rank[terms.rows], size + 1)
        return RowTerms(
            starts, rank[terms.columns[order]], terms.coefficients[order], terms.nodes[order].astype(np.uint32)
        )

    @doing("planning the elimination")
    def program(self, absorption: Absorption) -> tuple[Program, np.ndarray]:
        return write_program(self.rows(absorption), self.fill, self.inputs(absorption))

    def substitution(self, which: Direction, places: Indices) -> Substitution:
        """One triangular solve, for factors whose entries are at these places in the store."""
        size, (transpose, forward) = len(self.order), which.value
        rows, columns = self.fill.rows, self.fill.columns
        triangle = columns > rows if transpose == forward else columns < rows
        entries = np.flatnonzero(triangle & (rows < size) & (columns < size))
        out, sources = (columns[entries], rows[entries]) if transpose else (rows[entries], columns[entries])
        order, starts = runs(out if forward else size - 1 - out, size)
        states = self.order if forward else self.order[::-1].copy()
        return Substitution(starts, places[entries[order]], self.order[sources[order]], states)

    def pivots(self, places: Indices) -> np.ndarray:
        """The place of each state's inverse pivot."""
        return places[self.fill.diagonal[_ranks(self.order)[:-1]]]

    def start(self, places: Indices) -> tuple[np.ndarray, np.ndarray]:
        """The states and places of the start's multipliers, from which back substitution gives the sojourn times."""
        entries = slice(self.fill.starts[-2], self.fill.diagonal[-1])
        return self.order[self.fill.columns[entries]], places[entries]


@doing("planning the elimination")
def plan_elimination(rates: Sparse, weights: int, last: int | None, many_solves: bool, work: int) -> Elimination | None:
    """Plan a direct solve with the state `last` eliminated last, or return None if its factors would be too large."""
    size = rates.shape[0] - 1
    edges = _edges(rates)
    if len(edges) > limits.MAX_FILL:
        return None
    inner = edges.take((edges.rows < size) & (edges.columns < size))
    if (order := elimination_order(size, inner.rows, inner.columns, last, many_solves, work)) is None:
        return None
    return plan_in_order(rates, weights, order)


def plan_in_order(rates: Sparse, weights: int, order: np.ndarray) -> Elimination | None:
    """As `plan_elimination`, in a given order."""
    edges, rank = _edges(rates), _ranks(order)
    by_row, starts = runs(rank[edges.rows], len(order) + 1)
    fill = find_fill(starts, rank[edges.columns[by_row]])
    return fill and Elimination(rates, weights, order.astype(np.uint32), fill)


def _edges(rates: Sparse) -> Sparse:
    return rates.take((np.diff(rates.rows, prepend=-1) | np.diff(rates.columns, prepend=-1)) != 0)


def _ranks(order: Indices) -> np.ndarray:
    rank = np.arange(len(order) + 1, dtype=np.uint32)
    rank[order] = np.arange(len(order))
    return rank
