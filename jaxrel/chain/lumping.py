"""Exact (strong) lumping of identical units that move independently, by their symmetry.

Such units are exchangeable, so it is enough to know how many are in each condition: a *multiset* of conditions. With
9 conditions, 6 units make 3,003 multisets instead of 531,441 ordered lists. A model holds the multiset as one phase,
and gives the matrices made here as that phase's factors. In continuous time they move one at a time, by
`Multisets.any_one`; in discrete time all at once, by a `LumpedStep`.

>>> pairs = Multisets(conditions=2)  # of two units: {0, 0}, {0, 1} and {1, 1}
>>> step = LumpedStep(pairs, stay=Sparse.of([[0.5, 0.25], [0, 0.5]]), exits=[[0.25, 0.5]])
>>> step.of(2)[1,].dense()  # one of the two leaves, and the other is then in condition 0 or 1
array([[0.25 , 0.125],
       [0.25 , 0.25 ],
       [0.   , 0.5  ]])
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic import Sparse, as_array
from jaxrel.core.symbolic.tape import Operation

Departures = tuple[int, ...]  # how many units leave by each exit
_ENOUGH_TO_FORECAST = 20_000  # entries; the growth of fewer says little


def count_multisets(conditions: int, size: int) -> int:
    """The ways to put `size` like units into so many conditions."""
    return math.comb(conditions + size - 1, size)


class _Size(NamedTuple):
    """The multisets of one size, in order of their highest member and then of the rest."""

    highest: np.ndarray  # for each multiset
    rest: np.ndarray  # its number without that member, among those one smaller
    first: np.ndarray  # for each condition, the first multiset in which it is the highest; then their count
    grown: np.ndarray  # [a multiset one smaller, a condition] -> the multiset of the two together


class Multisets:
    """Ranks the multisets of each size over this many conditions, in colexicographic order.

    `place` is the key of the config that an error names if the matrices grow too large.
    """

    def __init__(self, conditions: int, place: str = "the lumped units") -> None:
        self.conditions, self.place = conditions, place
        zero = np.zeros(1, np.int32)
        self._sizes = [_Size(zero, zero, zero, np.zeros((1, conditions), np.int32))]
        self.entries = 0

    def count(self, size: int) -> int:
        return count_multisets(self.conditions, size)

    def total(self, size: int, values: np.ndarray) -> np.ndarray:
        """For each multiset, the sum over its members of `values`, which has one for each condition."""
        totals = np.zeros(1)
        for numbered in map(self._numbered, range(1, size + 1)):
            totals = totals[numbered.rest] + values[numbered.highest]
        return totals

    def joined(self, move: Sparse, size: int, law: Any) -> Sparse:
        """`move`, which leaves `size` units, after which one more joins them in a condition drawn from `law`."""
        newcomer, grown = Sparse.of([law]), self._numbered(size + 1).grown
        shape = (move.shape[0], self.count(size + 1))
        if len(newcomer) == 1 and newcomer.tape is None and newcomer.coefficients[0] == 1:
            # The condition is certain, so only the columns change and the rest of a large factor is shared.
            return replace(move, shape=shape, columns=grown[move.columns, newcomer.columns[0]])
        self.reserve(len(move) * len(newcomer))
        pairs = move.kron(newcomer)
        return pairs.moved(shape, pairs.rows, grown.ravel()[pairs.columns]).merged()

    def drawn(self, size: int, law: Any) -> Sparse:
        """The law, as one row, of `size` units whose conditions are drawn independently from `law`."""
        row = Sparse.identity(1)
        for smaller in range(size):
            row = self.joined(row, smaller, law)
        return row

    def any_one(self, size: int, one: Sparse, stays: bool) -> Sparse:
        """The rates at which any one of `size` units moves by `one`. If it leaves and not `stays`, that is a column."""
        smaller, grown = self.count(size - 1), self._numbered(size).grown
        self.reserve(smaller * len(one))
        others, terms = np.divmod(np.arange(smaller * len(one)), max(len(one), 1))
        moves = one.take(terms)
        rows = grown[others, moves.rows]
        # Each of the units in the mover's condition may be the one that moves.
        movers = self.members(size - 1)[others, moves.rows] + 1
        columns = grown[others, moves.columns] if stays else others
        shape = self.count(size), self.count(size - 1 + stays)
        return replace(moves, coefficients=moves.coefficients * movers).moved(shape, rows, columns).merged()

    def members(self, size: int) -> np.ndarray:
        """By multiset and condition, how many members are in it."""
        members = np.zeros((1, self.conditions), np.int32)
        for numbered in map(self._numbered, range(1, size + 1)):
            members = members[numbered.rest]
            members[np.arange(len(members)), numbered.highest] += 1
        return members

    def extended(self, size: int, others: Sparse, one: Sparse, remain: int, stays: bool) -> Sparse:
        """The move of `size` units in which the highest moves by `one` and the rest by `others`, sorted by row.

        `remain` units are left after it. The highest is among them if it `stays`; if not, `one` is a column.
        """
        first = self._numbered(size).first
        # The multisets that can lie below a given highest member come first, so their terms are a leading slice.
        lengths = np.searchsorted(others.rows, np.diff(first)[one.rows])
        self.reserve(int(lengths.sum()), keep=False)
        of_one = np.repeat(np.arange(len(one)), lengths)
        of_others = np.arange(len(of_one)) - (np.cumsum(lengths) - lengths)[of_one]
        terms = others.paired(of_others, one, of_one)
        columns = self._numbered(remain).grown[terms.columns, one.columns[of_one]] if stays else terms.columns
        return terms.moved((self.count(size), self.count(remain)), terms.rows + first[one.rows][of_one], columns)

    def reserve(self, entries: float, keep: bool = True) -> None:
        """Refuse `entries` more if that is over the limit on a model's factors; `keep` counts them from now on."""
        if self.entries + entries > limits.MAX_FACTOR_ENTRIES:
            raise LimitError(
                f"{self.place}: the moves would take more than {limits.MAX_FACTOR_ENTRIES:,} entries, which is the "
                "limit; use fewer units or phases, or vary fewer of the unit's inputs at once"
            )
        if keep:
            self.entries += int(entries)

    def _numbered(self, size: int) -> _Size:
        while len(self._sizes) <= size:
            smaller, each = self._sizes[-1], np.arange(self.conditions)
            first = np.array([count_multisets(below, len(self._sizes)) for below in range(self.conditions + 1)])
            highest = np.repeat(each, np.diff(first))
            on_top = first[each] + np.arange(len(smaller.highest))[:, None]
            beneath = first[smaller.highest, None] + smaller.grown[smaller.rest]
            grown = np.where(each >= smaller.highest[:, None], on_top, beneath).astype(np.int32)
            self._sizes.append(_Size(highest, np.arange(len(highest)) - first[highest], first, grown))
        return self._sizes[size]


class LumpedStep:
    """One step of any number of units. Each moves by `stay`, or leaves by one of `exits`, a vector by condition."""

    def __init__(self, multisets: Multisets, stay: Sparse, exits: Sequence[Any]) -> None:
        self._multisets = multisets
        self._stay, *self._exits = _with_fewest_nodes([stay, *(Sparse.of(as_array(way)[:, None]) for way in exits)])
        self._steps = [{(0,) * len(exits): Sparse.identity(1)}]

    def of(self, size: int) -> dict[Departures, Sparse]:
        """For each count of departures that can occur, the move from `size` units to those that remain."""
        while len(self._steps) <= size:
            self._steps.append(self._with_one_more(len(self._steps)))
        return self._steps[size]

    def count(self, size: int, most: int) -> int:
        """How many moves `of(size)` has in which `most` units or fewer take the last exit, without making them."""
        *others, last = (len(column) > 0 for column in self._exits)
        ways, most = sum(others), min(most, size) * last
        return math.comb(size + ways + 1, ways + 1) - math.comb(size - most + ways, ways + 1)

    def _with_one_more(self, size: int) -> dict[Departures, Sparse]:
        ways: dict[Departures, list[tuple[Sparse, Sparse, bool]]] = defaultdict(list)
        for gone, others in self._steps[size - 1].items():
            ways[gone].append((others, self._stay, True))
            for way, column in enumerate(self._exits):
                if len(column):
                    ways[(*gone[:way], gone[way] + 1, *gone[way + 1 :])].append((others, column, False))
        steps = {}
        for gone, alternatives in ways.items():
            remain = size - sum(gone)
            parts = [self._multisets.extended(size, others, one, remain, stays) for others, one, stays in alternatives]
            if len(step := Sparse.join(parts[0].shape, parts).merged()):
                self._multisets.reserve(len(step))
                steps[gone] = step
        return steps


def build_together(multisets: Multisets, steps: Sequence[LumpedStep], size: int) -> None:
    """Build `steps` up to `size` units side by side, and refuse as soon as their growth points past the limit."""
    for built in range(1, size):
        before = multisets.entries
        for step in steps:
            step.of(built)
        if before > _ENOUGH_TO_FORECAST:
            # The entries for s units grow like the multisets of s, by a factor of 1 + degree / s.
            degree = built * (multisets.entries / before - 1)
            growth = math.prod(1 + degree / later for later in range(built + 1, size + 1))
            multisets.reserve(multisets.entries * (growth - 1), keep=False)


def _with_fewest_nodes(outcomes: list[Sparse]) -> list[Sparse]:
    """Write sums out term by term if fewer distinct nodes are then left.

    An entry of a lumped step has a term for each distinct product of nodes, so their number decides its size.
    """

    def distinct(matrices: list[Sparse]) -> int:
        return len(np.unique(np.concatenate([matrix.nodes for matrix in matrices])))

    return min(outcomes, [_written_out(matrix) for matrix in outcomes], key=distinct)


def _written_out(matrix: Sparse) -> Sparse:
    tape = matrix.tape
    if tape is None or not len(matrix):
        return matrix
    terms: list[tuple] = []
    for index, node in enumerate(matrix.nodes.tolist()):
        # A difference stays whole: multiplied out, it would lose the digits of a small result.
        adds = tape.kinds[node] is Operation.SUM and all(weight > 0 for weight, _ in tape.operands[node])
        terms += [(index, *term) for term in (tape.operands[node] if adds else [(1.0, node)])]
    indices, weights, nodes = map(np.array, zip(*terms, strict=True))
    whole = matrix.take(indices)
    return replace(whole, coefficients=whole.coefficients * weights, nodes=nodes.astype(np.int32)).merged()
