"""A subchain that stays in Kronecker factors, for chains too large to write out or to eliminate."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property, reduce
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import Chain, Term
from jaxrel.chain.outline import Passage
from jaxrel.core.symbolic import ONE, Sparse
from jaxrel.linalg.arrays import Indices, Reals
from jaxrel.linalg.operators import FactorUses, KroneckerOperator, Operator, used_nodes
from jaxrel.linalg.subchains.subchain import Subchain

Made = TypeVar("Made")

_MANY_USES = 256  # of one factor by one term; listing more would be much like writing the term out


class KroneckerSubchain(Subchain):
    written_out = False

    def __init__(self, chain: Chain, passage: Passage | None) -> None:
        super().__init__(chain, passage)
        self.keep(np.flatnonzero(self.living))
        living = np.append(0, np.cumsum(self.living))
        moves = [term for term in chain.moves if living[term.source + _extent(term, 0)] > living[term.source]]
        self._going = list(_off_diagonal(term for term in moves if not self.ends(term)))
        self._ended = [term for term in moves if self.ends(term)]
        start, leaving = (
            self.restrict(v) for v in (matrices.start_vector(chain), self._sums(self._going + self._ended))
        )
        self._flows = self._operator(self._going, lambda term: 1.0, start, leaving, self.ending)
        self.nodes = self._flows.nodes
        self.start, self._leaving = Operator(start, self.nodes), Operator(leaving, self.nodes)

    def moves(self, weight: matrices.Weight) -> KroneckerOperator:
        return self._operator(self.chain.moves, weight)

    @property
    def flows(self) -> KroneckerOperator:
        return self._flows

    @cached_property
    def generator(self) -> KroneckerOperator:
        return replace(self._flows, diagonal=self._leaving)

    @property
    def leaving(self) -> Operator:
        return self._leaving

    @cached_property
    def ending(self) -> Sparse:
        partly: list[Term] = []
        whole, living = list(self._ended), np.append(0, np.cumsum(self.living))
        for term in self._going:
            width = _extent(term, 1)
            if (alive := living[term.target + width] - living[term.target]) < width:
                (partly if alive else whole).append(term)
        mixed = matrices.expand(partly, (self.chain.size, self.chain.size), into=~self.living)
        return self.restrict(Sparse.join((self.chain.size, 1), [self._sums(whole), mixed.row_sums()]))

    def entries(self) -> Sparse:
        """`flows` written out, on the same nodes."""
        shape, parts = (self.size, self.size), []
        for group in self._flows.groups:
            rows = np.repeat(group.sources, np.diff(group.starts))[:, None] + group.rows.astype(int) * group.strides[0]
            places = group.places[:, group.filled.searchsorted(group.columns)].astype(int)
            columns = group.targets[:, None] + places[group.numberings] * group.strides[1]
            rows, columns = self.number[rows], self.number[columns]
            nodes = np.broadcast_to(self.nodes[group.slots[group.classes]].astype(np.int32), rows.shape)
            kept, values = np.maximum(rows, columns) < self.size, np.outer(group.scales, group.coefficients)
            parts.append(Sparse(shape, rows[kept], columns[kept], values[kept], nodes[kept]))
        return Sparse.join(shape, parts)

    def _sums(self, terms: Iterable[Term]) -> Sparse:
        return matrices.row_sums(terms, self.chain.size)

    def _operator(self, terms: Iterable[Term], weight: matrices.Weight, *others: Sparse) -> KroneckerOperator:
        """Its weights also serve the `others`."""
        groups = list(_groups(terms, weight))
        nodes = np.union1d(used_nodes(*others), np.concatenate([[ONE], *(group.slots for group in groups)]))
        groups = [group._replace(slots=nodes.searchsorted(group.slots)) for group in groups]
        return KroneckerOperator(groups, nodes, self.states, self.chain.size)


def _extent(term: Term, axis: int) -> int:
    return math.prod(factor.shape[axis] for factor in term.factors)


def _per_factor(function: Callable[[Sparse], Made]) -> Callable[[Sparse], Made]:
    """Keep each result for as long as its factor lives, so that the subchains of a chain share it."""
    known: WeakKeyDictionary[Sparse, Made] = WeakKeyDictionary()
    return lambda factor: known[factor] if factor in known else known.setdefault(factor, function(factor))


@_per_factor
def _split(factor: Sparse) -> tuple[Sparse, Sparse]:
    """The diagonal, and the rest."""
    same = factor.rows == factor.columns
    return factor.take(same), factor.take(~same)


@_per_factor
def _entries(factor: Sparse) -> tuple[np.ndarray, tuple[Indices, Indices, Reals, Indices, Indices]]:
    """Its distinct nodes, and the first fields of `FactorUses`. Those of a constant factor are not copied."""
    nodes, classes = np.unique(factor.nodes, return_inverse=True) if factor.nodes.any() else ([ONE], factor.nodes)
    rows, columns, classes = (
        index.astype(np.int32, copy=False).view(np.uint32) for index in (factor.rows, factor.columns, classes)
    )
    filled = np.flatnonzero(np.bincount(factor.columns)).astype(np.uint32)
    return np.array(nodes), (rows, columns, factor.coefficients, classes, filled)


def _off_diagonal(terms: Iterable[Term]) -> Iterator[Term]:
    """Split each product within a macro-state by the first phase that changes, and drop the part in which none does."""
    for term in terms:
        if term.source != term.target:
            yield term
            continue
        for place, factor in enumerate(term.factors):
            factors = (*(_split(earlier)[0] for earlier in term.factors[:place]), _split(factor)[1])
            if all(map(len, factors)):
                yield term._replace(factors=factors + term.factors[place + 1 :])


def _groups(terms: Iterable[Term], weight: matrices.Weight) -> Iterator[FactorUses]:
    @cache
    def small(before: tuple[Sparse, ...], shape: tuple[int, int], after: tuple[Sparse, ...]) -> list[tuple]:
        # The other factors multiplied out, with the large one's first entry standing in for it.
        product = reduce(Sparse.kron, (*before, Sparse.constant(shape, [0], [0]), *after))
        strides = tuple(math.prod(factor.shape[axis] for factor in after) for axis in range(2))
        return [(node, strides, product.take(product.nodes == node)) for node in np.unique(product.nodes).tolist()]

    multiplied = cache(lambda factors: reduce(Sparse.kron, factors))

    @cache
    def around_largest(factors: tuple[Sparse, ...]) -> tuple[tuple[Sparse, ...], Sparse, tuple[Sparse, ...]]:
        lengths = list(map(len, factors))
        place, entries = lengths.index(max(lengths)), math.prod(lengths)
        if entries <= max(lengths) * max(*lengths, _MANY_USES):
            return factors[:place], factors[place], factors[place + 1 :]
        # No factor is large, so the last few make one, with about as many entries as uses.
        place = max(first for first in range(len(factors)) if math.prod(lengths[first:]) ** 2 >= entries)
        return factors[:place], multiplied(factors[place:]), ()

    uses, families = defaultdict(list), _Families()
    for term in terms:
        if scale := weight(term):
            before, large, after = around_largest(term.factors)
            first, numbering = families.place(large)
            for node, strides, part in small(before, large.shape, after):
                use = part, term.source, term.target, scale, numbering
                uses[first, node, strides, part.tape or large.tape].append(use)

    for (large, node, strides, tape), used in uses.items():
        parts, *by_term = zip(*used, strict=True)
        every, lengths = Sparse.join(large.shape, parts), list(map(len, parts))
        sources, targets, scales, numberings = (np.repeat(values, lengths) for values in by_term)
        sources, targets, scales = sources + every.rows, targets + every.columns, scales * every.coefficients
        order, (nodes, factor) = np.argsort(sources, kind="stable"), _entries(large)
        sources, starts = np.unique(sources[order], return_index=True)
        slots = np.array([tape.product(node, other) if tape else ONE for other in nodes.tolist()])
        placed = sources, np.append(starts, len(order)), targets[order], scales[order], numberings[order]
        yield FactorUses(*factor, np.array(families.places[large]), slots, large.shape, strides, *placed)


class _Families:
    """Factors that differ only in how their columns are numbered, and so need one multiplication between them.

    `Multisets.joined` makes such factors, and they share their other arrays.
    """

    def __init__(self) -> None:
        self.places: dict[Sparse, list[Indices]] = {}  # where each of a family puts the filled columns of its first
        self._firsts: dict[tuple[int, ...], Sparse] = {}
        self.place = cache(self._place)

    def _place(self, factor: Sparse) -> tuple[Sparse, int]:
        """The first of its family, and its own number there."""
        first = self._firsts.setdefault((id(factor.rows), id(factor.coefficients), id(factor.nodes)), factor)
        if first is not factor:
            renumbered = np.zeros(first.shape[1], np.uint32)
            renumbered[first.columns] = factor.columns
            if first.shape[0] == factor.shape[0] and np.array_equal(renumbered[first.columns], factor.columns):
                self.places[first].append(renumbered[self.places[first][0]])
                return first, len(self.places[first]) - 1
        self.places[factor] = [_entries(factor)[1][-1]]
        return factor, 0
