"""The tape: a record of the arithmetic on the inputs, as a directed acyclic graph (a Wengert list).

Arithmetic on a `Symbol` computes nothing, but adds a *node* to its `Tape`. Equal operations on equal operands share one
node, and a symbol is a constant coefficient times a node. So the thousands of rates of a chain come down to a few
nodes, and only those are evaluated for each design. The tape also holds the checks that a valid design must pass.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from enum import IntEnum
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

ONE = 0  # the node whose value is 1: a constant is a multiple of it
ROUNDING = 1e-15  # a sum this small beside its terms is what is left of 0.1 + 0.2 - 0.3

Operand = tuple[float, int]  # a coefficient times a node


class Operation(IntEnum):
    INPUT = 0
    SUM = 1
    PRODUCT = 2
    RECIPROCAL = 3
    EXP = 4
    LOG = 5
    POWER = 6
    REMAINDER = 7  # the first operand, or 0 if that is rounding beside the second
    MAGNITUDE = 8
    MINIMUM = 9
    MAXIMUM = 10
    CALL = 11  # one result of a `Call`; its operand is a sum whose terms are the call's operands


class Call(ABC):
    """A function from one vector to another, which the tape does not look into."""

    scratch = 0  # the numbers that it holds for one design while it works

    @abstractmethod
    def values(self, operands: Any) -> Any:
        """Along the first axis, in NumPy or in JAX as `operands` is."""

    @abstractmethod
    def duals(self, operands: np.ndarray) -> np.ndarray:
        """Likewise for designs along the second axis, each with its value and then its derivatives along the last."""


class Check(NamedTuple):
    """A condition on a design: `value` is finite and at least 0, or above 0 if `strict`."""

    value: Operand
    strict: bool
    message: str


class Tape:
    """Nodes in the order they were made, so that operands come before their results."""

    def __init__(self) -> None:
        self.kinds: list[Operation] = [Operation.INPUT]
        self.operands: list[tuple[Operand, ...]] = [()]
        self.inputs: list[int] = []
        self.checks: list[Check] = []
        self.calls: dict[int, Call] = {}  # by the node of their operands, which their results follow in order
        self.differences: set[int] = set()  # sums whose terms' slopes may cancel exactly; see `algebra.difference`
        self._known: dict[Any, int] = {}
        self._factors: dict[int, tuple[int, ...]] = {}

    def input(self) -> Symbol:
        """Add the next scalar input."""
        self.inputs.append(self.node(Operation.INPUT, (), key=len(self.inputs)))
        return Symbol(self, 1.0, self.inputs[-1])

    def node(self, kind: Operation, operands: tuple[Operand, ...], key: Any = None) -> int:
        index = self._known.setdefault((kind, operands if key is None else key), len(self.kinds))
        if index == len(self.kinds):
            self.kinds.append(kind)
            self.operands.append(operands)
        return index

    def call(self, call: Call, operands: Sequence[Symbol], length: int) -> np.ndarray:
        """The nodes of the `length` results of a call."""
        given = self.node(Operation.SUM, tuple(map(operand, operands)), key=call)
        self.calls[given] = call
        return np.array([self.node(Operation.CALL, ((1.0, given),), (given, k)) for k in range(length)], np.int32)

    def product(self, left: int, right: int) -> int:
        """The node of a product; the same factors in any order give the same node."""
        if ONE in (left, right):
            return left + right
        factors = tuple(sorted(self._factors.get(left, (left,)) + self._factors.get(right, (right,))))
        index = self.node(Operation.PRODUCT, ((1.0, left), (1.0, right)), key=factors)
        if len(factors) <= 256:  # repeated squaring would double the list each time
            self._factors[index] = factors
        return index

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The nodes of many products, pair by pair."""
        nodes = left + right
        if len(both := np.flatnonzero((left != ONE) & (right != ONE))):
            pairs, inverse = np.unique(left[both].astype(np.int64) << 32 | right[both], return_inverse=True)
            nodes[both] = np.array([self.product(*divmod(pair, 1 << 32)) for pair in pairs.tolist()])[inverse]
        return nodes

    def total(self, terms: Iterable[Operand]) -> Symbol | float:
        """Add up terms, cancelling those that cancel for every input."""
        by_node: dict[int, list[float]] = {}
        for coefficient, node in terms:
            # Multiplying out c * (1 - p) would lose the digits of a small complement.
            opened = self.kinds[node] is Operation.SUM and abs(coefficient) == 1
            for inner, leaf in self.operands[node] if opened else ((1.0, node),):
                by_node.setdefault(leaf, []).append(coefficient * inner)
        sums = ((math.fsum(parts), node, sum(map(abs, parts))) for node, parts in sorted(by_node.items()))
        kept = tuple((value, node) for value, node, size in sums if abs(value) > ROUNDING * size)
        if len(kept) > 1:
            return Symbol(self, 1.0, self.node(Operation.SUM, kept))
        return self.number(*kept[0]) if kept else 0.0

    def number(self, coefficient: float, node: int) -> Symbol | float:
        return Symbol(self, coefficient, node) if node != ONE and coefficient != 0 else coefficient

    def ancestors(self, nodes: Iterable[int]) -> set[int]:
        """These nodes and all that they are computed from."""
        seen, pending = set(), list(nodes)
        while pending:
            node = pending.pop()
            if node not in seen:
                seen.add(node)
                pending.extend(operand for _, operand in self.operands[node])
        return seen


def operand(value: Any) -> Operand:
    return (value.coefficient, value.node) if isinstance(value, Symbol) else (float(value), ONE)


class Symbol:
    """A real number that depends on the inputs. It has `+ - * / **`, `np.exp`, `np.log` and `np.sqrt`."""

    __slots__ = ("coefficient", "node", "tape")

    def __init__(self, tape: Tape, coefficient: float, node: int) -> None:
        self.tape, self.coefficient, self.node = tape, coefficient, node

    def _apply(self, kind: Operation, *arguments: Any) -> Symbol:
        return Symbol(self.tape, 1.0, self.tape.node(kind, tuple(map(operand, arguments))))

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Symbol | Real):
            return NotImplemented
        return self.tape.total([operand(self), operand(other)])

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Symbol | Real):
            return NotImplemented
        coefficient, node = operand(other)
        return self.tape.number(self.coefficient * coefficient, self.tape.product(self.node, node))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Symbol:
        return Symbol(self.tape, -self.coefficient, self.node)

    def __pos__(self) -> Symbol:
        return self

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Real):
            return self.tape.number(self.coefficient / float(other), self.node)
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply(Operation.RECIPROCAL, Symbol(self.tape, 1.0, self.node)) / self.coefficient * other

    def __pow__(self, other: Any) -> Any:
        if not isinstance(other, Symbol | Real):
            return NotImplemented
        if isinstance(other, Real) and other in range(65):
            # Products keep every derivative finite at a base of 0.
            return math.prod([self] * int(float(other)), start=1.0)
        return self._apply(Operation.POWER, self, other)

    def __rpow__(self, other: Any) -> Any:
        return self._apply(Operation.POWER, other, self) if isinstance(other, Real) else NotImplemented

    def exp(self) -> Symbol:
        return self._apply(Operation.EXP, self)

    def log(self) -> Symbol:
        return self._apply(Operation.LOG, self)

    def sqrt(self) -> Symbol:
        return self._apply(Operation.POWER, self, 0.5)

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError(
            "this number depends on a continuous input, so a model can only do arithmetic with it, in NumPy: "
            "use `is_zero` to skip what cannot happen, and `require_nonnegative` to check a value"
        )

    __bool__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def __repr__(self) -> str:
        return f"Symbol({self.coefficient} * node {self.node})"
