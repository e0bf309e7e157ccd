"""The plan of a GTH elimination: its order and fill, its triangular solves, its derivative and its predicted time.

The matrix has one more row, for the start p, and one more column, for leaving the subchain. Factorising it therefore
also does the forward substitution of p, and one back substitution gives the sojourn times.

`reverse_program` differentiates a program in reverse mode (Griewank and Walther, Evaluating Derivatives, 2008, chapter
3); this is the *reverse pass*. Elimination only adds, multiplies and divides positive numbers. So a number's adjoint
times the number is never much larger than the measure, and rounding changes an elasticity by a few units in the last
place, however rare the event. It costs about two more factorisations.
"""

from dataclasses import dataclass, field
from enum import Enum, IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.core.progress import doing
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.arrays import Indices, RunStarts
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.direct.ordering import elimination_order
from jaxrel.linalg.direct.program import INVERT, Program, RowTerms, regroup, write_program
from jaxrel.linalg.direct.symbolic import Fill, Panels, find_fill, find_panels
from jaxrel.linalg.operators import runs
from jaxrel.linalg.solver import LEAST_SHIFT

# Times are in multiply-adds of eight lanes whose operands are in the cache. The constants are fitted to chains of 2,000
# to 33,000 states, on which they hold to about a third.
ALWAYS_IN_LANES = 2_000_000  # multiply-adds; a design of a smaller plan gives the same bytes in any batch
_BEYOND_THE_CACHE = (500_000, 1_000_000), (1.0, 2.5)  # entries of the factors, and what a multiply-add then costs
_PASS, _PRODUCT, _TERM, _UPPER_ENTRY = 0.85, 0.1, 1.2, 1.6  # what panels take for each; see `Panels.updates`
_COPY = 2.0  # of an entry from the panels to its lane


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
        extra = np.full(len(states), 1.0 if shifted else LEAST_SHIFT), np.full_like(states, self.weights * shifted)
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


class Seed(IntEnum):
    """The vectors from which the pass begins: both halves of the solve for the times, and of that for the values."""

    TIMES = 0
    REWARD_FORWARD = 1
    START_FORWARD = 2
    VALUES = 3


class SeedTerms(NamedTuple):
    """The adjoint of each of `places` gets a product of two of the given numbers."""

    places: Indices
    left: Indices
    right: Indices


def seed_terms(plan: Elimination, places: Indices) -> SeedTerms:
    """For given numbers that are the `Seed` vectors end to end."""
    size, rows, columns = len(plan.order), plan.fill.rows, plan.fill.columns
    entries = np.flatnonzero(np.maximum(rows, columns) < size)
    rows, columns, states = rows[entries], columns[entries], plan.order.astype(np.int64)
    left = states[rows] + size * np.where(columns < rows, Seed.TIMES, Seed.START_FORWARD)
    right = states[columns] + size * np.where(columns < rows, Seed.REWARD_FORWARD, Seed.VALUES)
    return SeedTerms(places[entries], left, right)


def reverse_program(program: Program, weights: int, given: int, seeds: SeedTerms) -> tuple[Program, Indices]:
    """A program that continues the store of `program` with -1, `given` numbers and the adjoints.

    What it keeps for each operation is the adjoint of its sum. Also return the places of the weights' adjoints.
    """
    first, count = weights + len(program.constants), len(program.scales)
    minus_one = first + count
    base, total = minus_one + 1 + given, count + weights
    reverse = np.full(minus_one, -1, np.int32)  # the operation that gives each adjoint; constants have none
    reverse[first:], reverse[1:weights] = np.arange(count)[::-1], count + np.arange(1, weights)
    adjoints = (base + reverse[first:]).astype(np.uint32)
    of_term = np.repeat(adjoints, np.diff(program.starts))
    inverts = program.scales == INVERT

    # For v = p s with p = 1 / r, the adjoint of the pivot r is -v times that of s. No small pivot is squared.
    scaled = np.flatnonzero(~inverts & (program.scales >= first))
    left, right = (minus_one + 1 + side for side in seeds[1:])
    parts = [
        (reverse[program.left], of_term, program.right),
        (reverse[program.right], of_term, program.left),
        (reverse[program.scales[scaled]], adjoints[scaled], first + scaled),
        (reverse[seeds.places], left, right),
    ]
    targets, left, right = (
        np.concatenate([part[k][part[0] >= 0].astype(np.uint32) for part in parts]) for k in range(3)
    )
    idle = np.flatnonzero(np.bincount(targets, minlength=total) == 0).astype(np.uint32)  # no sum may be empty
    targets, left, right = np.append(targets, idle), np.append(left, 0 * idle), np.append(right, 0 * idle + weights)
    order, starts = runs(targets, total)
    left, right, outputs = left[order], right[order], np.arange(base, base + total, dtype=np.uint32)
    scales = np.append(np.where(inverts, minus_one, program.scales)[::-1], np.zeros(weights)).astype(np.uint32)

    order, starts, terms = regroup(starts, left, right, scales, outputs, base + total)
    moved = np.arange(base + total, dtype=np.uint32)
    moved[outputs[order]] = outputs
    known = np.full(base - weights, np.nan)  # the caller puts them in place
    reversed_ = Program(starts, moved[left[terms]], moved[right[terms]], scales[order], outputs, known)
    return reversed_, moved[base + count :]


def time_in_lanes(plan: Elimination) -> float:
    """For up to eight designs side by side."""
    return plan.multiply_adds * _slowing(plan)


def time_in_panels(plan: Elimination, copied: bool) -> float:
    """For one design. Its factors must be `copied` to a lane for any solve but that of the sojourn times."""
    if plan.multiply_adds < ALWAYS_IN_LANES:
        return np.inf
    if time_in_panels not in plan.layouts:
        products, passes = plan.panels.updates()
        rest = _TERM * len(plan.rates) + _UPPER_ENTRY * plan.panels.upper
        plan.layouts[time_in_panels] = _PASS * passes + _PRODUCT * products + rest
    return plan.layouts[time_in_panels] + copied * _COPY * len(plan.fill.columns)


def prefers_panels(plan: Elimination, designs: int, copied: bool) -> bool:
    return min(designs, LANES) * time_in_panels(plan, copied) < time_in_lanes(plan)


def substitution_time(plan: Elimination) -> float:
    """Of both triangular solves. In lanes each entry is read once, so it comes from memory if the factors are large."""
    return len(plan.fill.columns) * _slowing(plan)


def sojourn_time(plan: Elimination, designs: int) -> float:
    """For up to eight designs, by the quicker way."""
    return min(min(designs, LANES) * time_in_panels(plan, False), time_in_lanes(plan))


def _slowing(plan: Elimination) -> float:
    return float(np.interp(len(plan.fill.columns), *_BEYOND_THE_CACHE))
