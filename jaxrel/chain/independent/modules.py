"""The modules of a formula: terms whose parts occur nowhere else, so that each can stand as one independent variable.

A depth-first walk dates its visits. A term is a module if all visits to what is below it fall between its entry and its
exit (Dutuit and Rauzy, IEEE Transactions on Reliability 45, 1996). Inputs of one associative operation that have their
parts to themselves are then gathered into further modules.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

from jaxrel.chain.independent.formula import GATES, LEAVES, Term, below


class Modules:
    """A formula, rewritten. `roots` has the modules, each after those within it, and last the whole."""

    def __init__(self, terms: Sequence[Term], root: int) -> None:
        self.terms = list(terms)
        self.roots: dict[int, None] = {}
        self.parts: dict[int, int] = {}  # below each term, as a bit mask
        places = below(terms, root)
        self.uses = Counter(one for place in places for one in terms[place].inputs)
        for place in places:
            term = terms[place]
            self.parts[place] = 1 << term.parameter[0] if term.operation in LEAVES else self._parts_of(term.inputs)
        self._date(places)
        for place in places:
            if terms[place].inputs:
                self._rewrite(place)
        self.roots[root] = None

    def orders(self, module: int) -> Iterator[list[int]]:
        """Orders in which to take a module's leaves and inner modules: depth first, by several rules of thumb."""

        def size(place: int) -> int:
            return 1 if place in self.roots else self.parts[place].bit_count()

        def known_share(place: int, seen: int) -> float:
            return (self.parts[place] & seen).bit_count() / max(self.parts[place].bit_count(), 1)

        rules: list[Callable[[int, int], Any]] = [
            lambda place, seen: (-self.uses[place], -size(place)),
            lambda place, seen: (-known_share(place, seen), -size(place)),
            lambda place, seen: (-known_share(place, seen), size(place)),
            lambda place, seen: 0,
            lambda place, seen: -size(place),
            lambda place, seen: size(place),
        ]
        for rule in rules:
            order, visited, seen, pending = [], set(), 0, [module]
            while pending:
                if (place := pending.pop()) in visited:
                    continue
                visited.add(place)
                if self.terms[place].operation in LEAVES or (place in self.roots and place != module):
                    order.append(place)
                    seen |= self.parts[place]
                else:
                    pending += sorted(self.terms[place].inputs, key=lambda one: rule(one, seen))[::-1]
            yield order

    def _parts_of(self, places: Sequence[int]) -> int:
        mask = 0
        for place in places:
            mask |= self.parts[place]
        return mask

    def _date(self, places: list[int]) -> None:
        """When each term is entered and left, and the first and the last visit to any of its parts or inputs."""
        clock, first, last = count(), {}, {}
        self._stays: dict[int, tuple[int, int]] = {}

        def visit(place: int) -> None:
            if place not in first:
                first[place] = next(clock)
                for one in inputs(place):
                    visit(one)
                self._stays[place] = first[place], next(clock)
            last[place] = next(clock)

        def inputs(place: int) -> list[int]:  # a part is ~part here
            if place < 0:
                return []
            term = self.terms[place]
            return [~term.parameter[0]] if term.operation in LEAVES else [one for one in term.inputs if self.parts[one]]

        visit(places[-1])
        self._spans: dict[int, tuple[float, float]] = dict.fromkeys(places, (math.inf, -math.inf))
        for place in sorted(first):
            spans = [(first[place], last[place]), *(self._spans[one] for one in inputs(place))]
            self._spans[place] = min(span[0] for span in spans), max(span[1] for span in spans)

    def _is_within(self, inputs: Sequence[int], place: int) -> bool:
        entered, left = self._stays.get(place, (0, 0))
        return all(entered < self._spans[one][0] and self._spans[one][1] < left for one in inputs)

    def _rewrite(self, place: int) -> None:
        operation, given, _ = self.terms[place]
        is_module = self._is_within(given, place)
        if operation != "at_least":
            inputs: list[int] = []
            for one in given:
                merges = self.terms[one].operation == operation and self.uses[one] == 1 and one not in self.roots
                inputs += self.terms[one].inputs if merges else [one]
            clusters, shared, private = self._clusters(inputs), set(), []
            for cluster in clusters:
                if len(clusters) > 1 and self._is_within(cluster, place):
                    private.append(self._module(operation, cluster))
                else:
                    shared.update(cluster)
            if operation in GATES and shared and private:
                private = [self._module(operation, private)]
            # Two at a time, so that only the distinct partial results are told apart.
            while operation not in GATES and len(private) > (1 if shared else 2):
                private[:2] = [self._module(operation, private[:2])]
            self.terms[place] = Term(operation, (*(one for one in inputs if one in shared), *private))
        if is_module:
            self.roots[place] = None

    def _clusters(self, inputs: Sequence[int]) -> list[list[int]]:
        """The inputs, in sets that have no part in common."""
        clusters: list[tuple[int, list[int]]] = []
        seen = 0
        for one in inputs:
            mask, members = self.parts[one], [one]
            if mask & seen:
                members = [other for parts, others in clusters if parts & mask for other in others] + members
                clusters = [cluster for cluster in clusters if not cluster[0] & mask]
            clusters.append((self._parts_of(members), members))
            seen |= mask
        return [members for _, members in clusters]

    def _module(self, operation: str, inputs: list[int]) -> int:
        if len(inputs) == 1:
            return inputs[0]
        place = len(self.terms)
        self.terms.append(Term(operation, tuple(inputs)))
        self.parts[place], self.roots[place] = self._parts_of(inputs), None
        self._spans[place] = min(self._spans[one][0] for one in inputs), max(self._spans[one][1] for one in inputs)
        return place
