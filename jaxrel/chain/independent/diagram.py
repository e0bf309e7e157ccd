"""A formula of independent parts as reduced, ordered decision diagrams, one for each of its modules.

A diagram has a level for each *variable*: a part, or a module within. A node has a child for each *outcome* of its
variable, and the terminals are the module's own outcomes, which are its distinct values. Diagrams are combined by
Bryant's "apply" (IEEE Transactions on Computers 35, 1986). Their size depends on the order, so several are tried.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrel.chain.independent.formula import DOWN, GATES, LEAVES, UP, Term, Values
from jaxrel.chain.independent.modules import Modules
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic import Number, is_zero

Outcome: TypeAlias = tuple[Number, ...]  # of a part: the value of each of its blocks

_GOOD_ENOUGH = 5_000  # branches, below which no other order is tried
_TRIAL = 100_000  # branches that each order may take, before the one that got furthest goes on alone
_FALSE, _TRUE = ~DOWN, ~UP  # while a diagram is built, a terminal is ~ the place of its value
_ABSORBING = {"and": _FALSE, "or": _TRUE, "product": _FALSE, "min": _FALSE}
_NEUTRAL = {"and": _TRUE, "or": _FALSE, "product": _TRUE, "sum": _FALSE, "max": _FALSE}


class Module(NamedTuple):
    """Nodes are numbered level by level from the root, which is 0. The terminals are a last level."""

    variables: list[int]  # by level: a part, or ~ the place of an earlier module
    children: list[np.ndarray]  # by level, node and outcome
    starts: np.ndarray  # the first node of each level, and then their count
    values: list[Number]  # of the terminals

    def level_of(self, nodes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, nodes, "right") - 1


class TooLargeError(LimitError):
    def __init__(self, place: str) -> None:
        super().__init__(
            f"{place}: its decision diagram has more than {limits.MAX_DIAGRAM_BRANCHES:,} branches, which is the "
            'limit; name fewer groups twice, or use fewer distinct capacities; solver = "simulation" works at any size'
        )


@lru_cache(maxsize=16)
def diagram_of(
    terms: tuple[Term, ...], root: int, outcomes: tuple[tuple[Outcome, ...], ...], place: str
) -> list[Module]:
    """The modules of a term, with the whole last. `outcomes` are by part, and `place` is for the error."""
    formula, values, room = Modules(terms, root), Values(), limits.MAX_DIAGRAM_BRANCHES
    modules: list[Module] = []
    inner: dict[int, tuple[int, list[int]]] = {}

    def read(leaf: int) -> tuple[int, list[int]]:
        """Its variable, and its value at each outcome of that."""
        if leaf in inner:
            return inner[leaf]
        operation, _, (part, block) = formula.terms[leaf]
        own = [outcome[block] for outcome in outcomes[part]]
        return part, [int(not is_zero(x)) if operation == "up" else values.place(x) for x in own]

    for module in formula.roots:
        operation, inputs, _ = formula.terms[module]
        direct = dict(read(one) for one in inputs if one in inner or formula.terms[one].operation in LEAVES)
        try:
            if operation not in GATES and len(inputs) == len(direct) == 2:
                built, own_values, branches = _tabulated(operation, direct, values, room)
            else:
                builder = _in_best_order(formula, module, read, values, room)
                (built, own_values), branches = builder.finished(), builder.branches
        except _NoRoomError:
            raise TooLargeError(place) from None
        room -= branches
        inner[module] = ~len(modules), own_values
        modules.append(built)
    return modules


def _in_best_order(
    formula: Modules, module: int, read: Callable[[int], tuple[int, list[int]]], values: Values, room: int
) -> "_Builder":
    best = None
    for order in formula.orders(module):
        attempt = _Builder(formula, module, {leaf: read(leaf) for leaf in order}, values)
        with suppress(_NoRoomError):
            attempt.run(best.branches if best and not best.pending else min(_TRIAL, room))
        if not best or (len(attempt.pending), attempt.branches) < (len(best.pending), best.branches):
            best = attempt
        if len(order) < 3 or (not best.pending and best.branches < _GOOD_ENOUGH):
            break
    assert best
    best.run(room)
    return best


def _tabulated(
    operation: str, variables: dict[int, list[int]], values: Values, room: int
) -> tuple[Module, list[int], int]:
    """Arithmetic on two variables is a table, and needs no search. With the places of its values, and its branches."""
    (top, few), (bottom, many) = sorted(variables.items(), key=lambda item: len(item[1]))
    if len(few) * len(many) > room:
        raise _NoRoomError
    own, table = np.unique(values.table(operation, few, many), return_inverse=True)
    starts = np.cumsum([0, 1, len(few), len(own)])
    children = [np.arange(1, starts[2])[None], starts[2] + table.reshape(len(few), -1)]
    return Module([top, bottom], children, starts, [values.numbers[x] for x in own]), own.tolist(), table.size


class _NoRoomError(Exception):
    pass


class _Builder:
    """The diagram of one module, with its variables in the order of `leaves`. `pending` has the terms yet to come."""

    def __init__(self, formula: Modules, root: int, leaves: dict[int, tuple[int, list[int]]], values: Values) -> None:
        self._terms, self._root, self._values, self.branches, self._room = formula.terms, root, values, 0, 0
        self._levels: list[int] = []
        self._children: list[tuple[int, ...]] = []
        self._unique: dict[tuple[int, tuple[int, ...]], int] = {}
        self._results: dict[str, dict[tuple[int, int], int]] = {}
        self._widths = {variable: len(own) for variable, own in leaves.values()}
        level = {variable: index for index, variable in enumerate(self._widths)}
        self._done = {leaf: self._node(level[one], tuple(~x for x in own)) for leaf, (one, own) in leaves.items()}
        needed: dict[int, None] = {}

        def visit(place: int) -> None:
            if place not in needed and place not in leaves:
                assert self._terms[place].operation not in LEAVES
                for one in self._terms[place].inputs:
                    visit(one)
                needed[place] = None

        visit(root)
        self.pending = list(needed)[::-1]

    def run(self, room: int) -> None:
        """Go on until the diagram is whole, or raise `_NoRoomError` once it has taken so many branches."""
        self._room = room
        while self.pending:
            self._done[self.pending[-1]] = self._build(self._terms[self.pending[-1]])
            self.pending.pop()

    def finished(self) -> tuple[Module, list[int]]:
        """The nodes that the root reaches, and the places of the terminals' values."""
        found, pending = {self._done[self._root]}, [self._done[self._root]]
        while pending:
            if (node := pending.pop()) >= 0:
                new = set(self._children[node]) - found
                found |= new
                pending += new
        levels: list[list[int]] = [[] for _ in range(len(self._widths) + 1)]
        for node in sorted(found, reverse=True):
            levels[self._level(node)].append(node)
        number = {node: index for index, node in enumerate(node for level in levels for node in level)}
        children = [
            np.array([number[child] for node in level for child in self._children[node]], int).reshape(-1, width)
            for level, width in zip(levels, self._widths.values(), strict=False)
        ]
        starts, own = np.cumsum([0, *map(len, levels)]), [~node for node in levels[-1]]
        return Module(list(self._widths), children, starts, [self._values.numbers[x] for x in own]), own

    def _level(self, node: int) -> int:
        return self._levels[node] if node >= 0 else len(self._widths)

    def _node(self, level: int, children: tuple[int, ...]) -> int:
        if children.count(children[0]) == len(children):
            return children[0]
        if (node := self._unique.setdefault((level, children), len(self._levels))) == len(self._levels):
            self._levels.append(level)
            self._children.append(children)
        return node

    def _build(self, term: Term) -> int:
        if term.operation == "constant":
            return ~self._values.place(term.parameter)
        # From the bottom up, so that each input goes on top of what there is and does not copy it.
        inputs = sorted((self._done[one] for one in term.inputs), key=self._level, reverse=True)
        if term.operation == "at_least":
            return self._vote(term.parameter, inputs)
        result = inputs[0]
        for one in inputs[1:]:
            result = self._apply(term.operation, one, result)
        return result

    def _vote(self, needed: int, inputs: Sequence[int]) -> int:
        at_least = [_TRUE] + [_FALSE] * needed  # so many of the inputs so far
        for taken, one in enumerate(inputs, 1):
            level, own = self._level(one), self._children[one] if one >= 0 else (0,)
            for count in range(min(taken, needed), max(needed - len(inputs) + taken, 1) - 1, -1):
                if_up, if_down = at_least[count - 1 : count + 1]
                if max(own) < 0 and level < min(self._level(if_up), self._level(if_down)):
                    self._spend(len(own))
                    at_least[count] = self._node(level, tuple(if_up if x == _TRUE else if_down for x in own))
                else:
                    at_least[count] = self._apply("or", self._apply("and", one, if_up), if_down)
        return at_least[needed]

    def _spend(self, branches: int) -> None:
        self.branches += branches
        if self.branches > self._room:
            raise _NoRoomError

    def _apply(self, operation: str, left: int, right: int) -> int:
        """A commutative operation on two diagrams. The stack is explicit, as there may be thousands of levels."""
        results, children = self._results.setdefault(operation, {}), self._children
        absorbing, neutral = _ABSORBING.get(operation), _NEUTRAL.get(operation)
        idempotent = operation not in ("sum", "product")

        def known(low: int, high: int) -> int | None:
            if absorbing in (low, high):
                return absorbing
            if low == neutral or (low == high and idempotent):
                return high
            if high == neutral:
                return low
            if high < 0 and (low, high) not in results:
                results[low, high] = ~self._values.combined(operation, ~low, ~high)
            return results.get((low, high))

        asked = min(left, right), max(left, right)
        stack = [asked] if known(*asked) is None else []
        while stack:
            low, high = pair = stack[-1]
            if pair in results:
                stack.pop()
                continue
            one, other = self._level(low), self._levels[high]
            firsts = children[low] if one <= other else (low,) * len(children[high])
            seconds = children[high] if other <= one else (high,) * len(firsts)
            row, depth = [], len(stack)
            for a, b in zip(firsts, seconds, strict=True):
                two = (a, b) if a < b else (b, a)
                if (child := known(*two)) is None:
                    stack.append(two)
                else:
                    row.append(child)
            if len(stack) == depth:
                results[stack.pop()] = self._node(min(one, other), tuple(row))
                self._spend(len(row))
        result = known(*asked)
        assert result is not None
        return result
