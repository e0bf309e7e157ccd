"""Supernodal GTH elimination of one design at a time, with eight of its rows in each vector register.

Where the factors are large, eight designs' overflow the cache, and a batch of one would waste seven lanes. Here each
panel of eight rows is updated by the earlier pivots that it needs, up to four in one pass, and then eliminated within
itself. `symbolic` finds the panels and the supernodes.
"""

from functools import cached_property

import numpy as np

from jaxrel.linalg.arrays import ByDesign, Indices, Reals, Vectors
from jaxrel.linalg.cpu.lanes import LANES, aligned, broadcast, load, store
from jaxrel.linalg.direct.elimination import Elimination
from jaxrel.linalg.direct.program import RowTerms
from jaxrel.linalg.direct.symbolic import END, OFFSET, OUTER, OWN, Panels, entry_places
from jaxrel.linalg.jit import fragment, kernel

_1 = np.uint64(1)  # unsigned indices spare Numba its test for negative ones


class PanelElimination:
    """The store of one design is vectors: the lower factor, the upper one, and a work column for each state."""

    def __init__(self, plan: Elimination, terms: RowTerms) -> None:
        self.plan, self.terms, self.panels = plan, terms, plan.panels
        self._work = self.panels.lower + -(-self.panels.upper // LANES)

    def store(self) -> Vectors:
        return aligned((self._work + len(self.plan.order) + 1, LANES))

    def sojourn(self, values: Vectors, weights: ByDesign, times: Vectors) -> None:
        """Put the times of up to eight designs in their lanes."""
        for lane, design in enumerate(weights):
            lower, _, work = self._factorise(values, design)
            _substitute_back(lower, work, self.panels, self.plan.order, times[0], lane)

    def factorise(self, weights: ByDesign, factors: Vectors) -> None:
        """Put the entries of the fill, for up to eight designs, in their lanes. The last design fills the rest."""
        values, last = self.store(), len(weights) - 1
        for lane in range(last, -1, -1):
            self._factorise(values, weights[lane])
            _copy(values.ravel(), self._places, factors, lane, lane == last)

    def _factorise(self, values: Vectors, weights: Reals) -> list[Vectors]:
        lower, upper, work = parts = np.split(values, [self.panels.lower, self._work])
        _eliminate(lower, upper.ravel(), work, np.ascontiguousarray(weights), self.terms, self.panels)
        return parts

    @cached_property
    def _places(self) -> Indices:
        return entry_places(self.plan.fill, self.panels, self.panels.lower)


@kernel
def _eliminate(lower: Vectors, upper: Reals, work: Vectors, weights: Reals, terms: RowTerms, panels: Panels) -> None:
    """Whatever is read from `work` is cleared. The padding only ever adds 0 to it."""
    pivots, columns, starts, turns = panels
    size = len(pivots)
    for column in range(size + 1):
        store(work, column, broadcast(0.0))
    for panel in range(len(starts) - 1):
        first = panel * LANES
        for row in range(first, min(first + LANES, size + 1)):
            lane = np.uint64(row - first)
            for term in range(terms.starts[row], terms.starts[row + 1]):
                work[terms.columns[term], lane] += terms.coefficients[term] * weights[terms.weights[term]]

        begin = np.uint64(starts[panel])
        for turn in range(begin, starts[panel + 1]):
            pivot, following = turns[turn], turn + _1
            _multiply(lower, turn, upper, work, pivots, columns, pivot)
            if following == starts[panel + 1] or pivots[turns[following], END] != pivots[pivot, END]:
                members, applied = turns[begin:following], lower[begin:]
                if len(members) > 3:
                    _update(applied, upper, work, pivots, columns, members, 4)
                elif len(members) > 2:
                    _update(applied, upper, work, pivots, columns, members, 3)
                elif len(members) > 1:
                    _update(applied, upper, work, pivots, columns, members, 2)
                else:
                    _update(applied, upper, work, pivots, columns, members, 1)
                begin = following

        for row in range(first, min(first + LANES, size)):
            offset, own, lane, leaving = pivots[row, OFFSET], pivots[row, OWN], np.uint64(row - first), 0.0
            work[row, lane] = 0.0
            for position in range(own + _1, pivots[row, END]):
                rate = upper[offset + position] = work[columns[position], lane]
                work[columns[position], lane] = 0.0
                leaving += rate
            upper[offset + own], needed = 1 / leaving, False
            for later in range(LANES):
                needed |= work[row, later] != 0
            if needed:
                multipliers = _multiply(lower, len(turns) + row, upper, work, pivots, columns, row)
                for position in range(pivots[row, OUTER], pivots[row, END]):
                    column = columns[position]
                    store(work, column, load(work, column) + multipliers * broadcast(upper[offset + position]))
            else:
                store(lower, len(turns) + row, broadcast(0.0))


@fragment
def _multiply(
    lower: Vectors, place: int, upper: Reals, work: Vectors, pivots: np.ndarray, columns: Indices, pivot: int
) -> float:
    """Find a panel's multipliers for a pivot, and apply them within its supernode."""
    offset, own = pivots[pivot, OFFSET], pivots[pivot, OWN]
    multipliers = load(work, pivot) * broadcast(upper[offset + own])
    store(lower, place, multipliers)
    store(work, pivot, broadcast(0.0))
    for position in range(own + _1, pivots[pivot, OUTER]):
        column = columns[position]
        store(work, column, load(work, column) + multipliers * broadcast(upper[offset + position]))
    return multipliers


@fragment
def _update(
    lower: Vectors, upper: Reals, work: Vectors, pivots: np.ndarray, columns: Indices, members: Indices, count: int
) -> None:
    """Apply pivots of one supernode to the states beyond it. Their `count` is a constant, so its tests cost nothing."""
    second, third, fourth = min(1, count - 1), min(2, count - 1), count - 1
    a, row_a = load(lower, 0), upper[pivots[members[0], OFFSET] :]
    b, row_b = load(lower, second), upper[pivots[members[second], OFFSET] :]
    c, row_c = load(lower, third), upper[pivots[members[third], OFFSET] :]
    d, row_d = load(lower, fourth), upper[pivots[members[fourth], OFFSET] :]
    for position in range(pivots[members[0], OUTER], pivots[members[0], END]):
        total = load(work, columns[position]) + a * broadcast(row_a[position])
        if count > 1:
            total = total + b * broadcast(row_b[position])
        if count > 2:
            total = total + c * broadcast(row_c[position])
        if count > 3:
            total = total + d * broadcast(row_d[position])
        store(work, columns[position], total)


@kernel
def _substitute_back(lower: Vectors, work: Vectors, panels: Panels, order: Indices, times: Vectors, lane: int) -> None:
    """The start, whose time is 1, is the last row. `work` gathers each state's time in eight parts."""
    size, turns = len(order), panels.turns
    for column in range(size + 1):
        store(work, column, broadcast(0.0))
    for panel in range(len(panels.starts) - 2, -1, -1):
        first = panel * LANES
        store(work, size, broadcast(0.0))  # the times of the panel's own rows
        for row in range(min(first + LANES - 1, size), first - 1, -1):
            time = 1.0
            if row < size:
                time = 0.0
                for part in range(LANES):
                    time += work[row, part] + work[size, part] * lower[len(turns) + row, part]
                times[order[row], lane] = time
            work[size, row - first] = time
        own = load(work, size)
        for turn in range(panels.starts[panel], panels.starts[panel + 1]):
            store(work, turns[turn], load(work, turns[turn]) + own * load(lower, turn))


@kernel
def _copy(numbers: Reals, places: Indices, factors: Vectors, lane: int, everywhere: bool) -> None:
    for entry in range(len(places)):
        if everywhere:
            store(factors, entry, broadcast(numbers[places[entry]]))
        else:
            factors[entry, lane] = numbers[places[entry]]
