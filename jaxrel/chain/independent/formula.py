"""Expressions of the blocks of independent parts, and the values that they take."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, Final, NamedTuple

import numpy as np

from jaxrel.core.symbolic import Number, Symbol
from jaxrel.core.symbolic.algebra import maximum, minimum
from jaxrel.core.symbolic.tape import operand

DOWN, UP = 0, 1  # the places of the numbers 0 and 1 among any `Values`
LEAVES: Final = "up", "value"
GATES: Final = "and", "or", "at_least"
_OF_FLOATS: Final = {"sum": np.add, "product": np.multiply, "min": np.minimum, "max": np.maximum}
_SAME_DIGITS = 14  # values that agree to so many differ by rounding, as 0.1 + 0.2 and 0.3 do


class Term(NamedTuple):
    """An operation on earlier terms of a formula, which are known by their places.

    "up" (1 or 0) and "value" read the block `(part, place)`, and a "constant" is its parameter. The `GATES` take
    inputs that are 1 or 0, and the parameter of "at_least" is how many. The rest are "sum", "product", "min" and "max".
    """

    operation: str
    inputs: tuple[int, ...] = ()
    parameter: Any = None


class Formula:
    """Terms, each once however often it is written."""

    def __init__(self) -> None:
        self._places: dict[Term, int] = {}

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(self._places)

    def add(self, operation: str, inputs: Iterable[int] = (), parameter: Any = None) -> int:
        """The place of a term."""
        given = tuple(inputs)
        if operation == "at_least" and not parameter:
            return self.add("constant", parameter=1.0)
        if operation == "at_least" and parameter in (1, len(given)):
            return self.add("or" if parameter == 1 else "and", dict.fromkeys(given))
        if len(given) == 1:
            return given[0]
        return self._places.setdefault(Term(operation, given, parameter), len(self._places))


def below(terms: Sequence[Term], root: int) -> list[int]:
    """A term and all that it is made of, each after its inputs."""
    found, pending = {root}, [root]
    while pending:
        new = set(terms[pending.pop()].inputs) - found
        found |= new
        pending += new
    return sorted(found)


def summands(terms: Sequence[Term], root: int) -> dict[int, Number]:
    """A term as a sum of multiples of others. Its mean then needs no law of the sum, with its many values."""
    factors: dict[int, Number] = {root: 1.0}
    for place in reversed(below(terms, root)):
        operation, inputs, _ = terms[place]
        varying = [one for one in inputs if operation == "sum" or terms[one].operation != "constant"]
        if place in factors and (operation == "sum" or (operation == "product" and len(varying) == 1)):
            factor = factors.pop(place)
            for one in inputs:
                factor = factor if one in varying else factor * terms[one].parameter
            for one in varying:
                factors[one] = factors.get(one, 0.0) + factor
    return factors


class Values:
    """Distinct numbers, known by their places. All but the first are positive."""

    def __init__(self) -> None:
        self.numbers: list[Number] = [0.0, 1.0]
        self._places = {self._key(number): place for place, number in enumerate(self.numbers)}
        self._candidates: dict[tuple[str, int], list[Number]] = {}  # of which a symbol is the "min" or the "max"

    def place(self, number: Number) -> int:
        if (place := self._places.setdefault(self._key(number), len(self.numbers))) == len(self.numbers):
            self.numbers.append(number)
        return place

    def combined(self, operation: str, left: int, right: int) -> int:
        """The result of arithmetic on two."""
        if DOWN in (left, right):
            return left + right if operation in ("sum", "max") else DOWN
        one, other = self.numbers[left], self.numbers[right]
        if operation in ("sum", "product"):
            return self.place(one + other if operation == "sum" else one * other)
        if not isinstance(one, Symbol) and not isinstance(other, Symbol):
            return left if (one < other) == (operation == "min") else right
        # Multiples of one symbol can be compared now, and the order of the rest must not make a new value.
        both = [x for place in (left, right) for x in self._candidates.get((operation, place), [self.numbers[place]])]
        both.sort(key=lambda x: abs(operand(x)[0]), reverse=operation == "min")
        by_node = {operand(x)[1]: x for x in both}
        candidates = [by_node[node] for node in sorted(by_node)]
        place = self.place(reduce(minimum if operation == "min" else maximum, candidates))
        self._candidates[operation, place] = candidates
        return place

    def table(self, operation: str, rows: Sequence[int], columns: Sequence[int]) -> np.ndarray:
        """`combined` for every two."""
        left, right = (np.array([self.numbers[place] for place in places]) for places in (rows, columns))
        if object in (left.dtype, right.dtype):
            return np.array([[self.combined(operation, row, column) for column in columns] for row in rows])
        distinct, which = np.unique(_OF_FLOATS[operation](left[:, None], right), return_inverse=True)
        return np.array([self.place(number) for number in distinct.tolist()])[which]

    @staticmethod
    def _key(number: Number) -> tuple[str, int]:
        coefficient, node = operand(number)
        return f"{coefficient:.{_SAME_DIGITS}g}", node
