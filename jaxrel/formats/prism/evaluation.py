"""The values of an expression in many states at once."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrel.core.symbolic import Number, Symbol
from jaxrel.core.symbolic.vectors import SymbolVector
from jaxrel.formats.prism.tree import ARITHMETIC, DOUBLE, Expression

BAD_MODULUS = "the divisor of mod must be positive"
NOT_FINITE = "floor, ceil or round is taken of a number that is not finite"

Lookup = Callable[[Expression, np.ndarray], np.ndarray]  # the values of a variable or of a label, in some states

_PLAIN: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "*": np.multiply,
    "/": np.divide,
    "pow": np.power,
    "log": lambda value, base: np.log(value) / np.log(base),
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
    "=": np.equal,
    "<=>": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "!": np.logical_not,
    "negate": np.negative,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": lambda value: np.floor(value + 0.5),
}
_SYMBOLIC: dict[str, Callable[[SymbolVector, SymbolVector], SymbolVector]] = {
    "*": SymbolVector.times,
    "/": SymbolVector.over,
    "pow": SymbolVector.power,
    "log": lambda value, base: value.log().over(base.log()),
    "min": SymbolVector.minimum,
    "max": SymbolVector.maximum,
}
ONCE = np.zeros(1, int)  # stands for the states, where an expression has no variables


def _no_states(leaf: Expression, states: np.ndarray) -> np.ndarray:
    leaf.place.fail(f"{leaf.value} has no value here")


class Evaluator:
    """Evaluates in states given by their numbers. As in PRISM, `? : & | =>` skip the operands that they do not need."""

    def __init__(self, constants: Mapping[str, Number], lookup: Lookup = _no_states) -> None:
        self.constants, self._lookup = constants, lookup

    def number(self, expression: Expression) -> float:
        """The value of an expression over structural constants."""
        return float(self.plain(expression, ONCE)[0])

    def holds(self, condition: Expression, states: np.ndarray) -> np.ndarray:
        return self.plain(condition, states) != 0

    @np.errstate(all="ignore")
    def plain(self, expression: Expression, states: np.ndarray) -> np.ndarray:
        """Floats, with 1 and 0 for true and false. The expression must hold no Symbol."""
        return self._plain(expression, states)

    @np.errstate(all="ignore")
    def amount(self, expression: Expression, states: np.ndarray) -> SymbolVector:
        """A rate, a probability or a reward, which may depend on continuous inputs."""
        return self._amount(expression, states)

    def summands(self, expression: Expression) -> list[Expression]:
        """Parts that add up to an expression, so that `a * x + b * y` needs two nodes, not one for each x and y."""
        operator, arguments = expression.operator, expression.arguments
        if operator not in ("+", "negate", "*", "/") or not expression.names("variable"):
            return [expression]
        if not any(isinstance(self.constants[name], Symbol) for name in expression.names("constant")):
            return [expression]
        if operator == "+":
            return [part for parts in map(self.summands, arguments) for part in parts]
        for index, argument in enumerate(arguments[:1] if operator == "/" else arguments):
            if len(parts := self.summands(argument)) > 1:
                return [expression.over((*arguments[:index], part, *arguments[index + 1 :])) for part in parts]
        return [expression]

    def _plain(self, node: Expression, states: np.ndarray) -> np.ndarray:
        operator, arguments = node.operator, node.arguments
        if operator in ("variable", "label"):
            return np.asarray(self._lookup(node, states), float)
        if not arguments:
            return np.full(len(states), node.value if operator == "literal" else self.constants[node.value], float)
        if operator == "?":
            values = np.empty(len(states))
            for branch, chosen in self._branches(node, states):
                values[chosen] = self._plain(branch, states[chosen])
            return values
        if operator in ("&", "|", "=>"):
            values, undecided = np.full(len(states), float(operator != "&")), np.arange(len(states))
            for index, argument in enumerate(arguments):
                goes_on = operator == "&" or (operator == "=>" and index == 0)
                undecided = undecided[(self._plain(argument, states[undecided]) != 0) == goes_on]
            values[undecided] = operator == "&"
            return values
        values = self._plain(arguments[0], states)
        if len(arguments) == 1:
            if operator in ("floor", "ceil", "round") and not np.isfinite(values).all():
                node.place.fail(NOT_FINITE)
            return np.asarray(_PLAIN[operator](values), float)
        for argument in arguments[1:]:
            right = self._plain(argument, states)
            if operator == "mod" and not (right > 0).all():
                node.place.fail(BAD_MODULUS)
            values = _PLAIN[operator](values, right)
        return np.asarray(values, float)

    def _amount(self, node: Expression, states: np.ndarray) -> SymbolVector:
        operator = node.operator
        if operator == "constant":
            return SymbolVector.full(len(states), self.constants[node.value])
        if operator == "?":
            branches = self._branches(node, states)
            return SymbolVector.gathered(len(states), [(at, self._amount(one, states[at])) for one, at in branches])
        if operator not in ARITHMETIC:
            return SymbolVector.constant(self._plain(node, states))
        operands = [self._amount(argument, states) for argument in node.arguments]
        if operator == "negate":
            return operands[0].scaled(-1.0)
        if operator == "+":
            # 1 - 0.9 - 0.1 is meant as 0, and must not be refused as negative.
            subtracts = any(argument.operator == "negate" for argument in node.arguments)
            return SymbolVector.total(operands, clean=subtracts and len(operands) > 2 and node.type == DOUBLE)
        return functools.reduce(_SYMBOLIC[operator], operands)

    def _branches(self, choice: Expression, states: np.ndarray) -> list[tuple[Expression, np.ndarray]]:
        """The values of `? :` that some state takes, each with the positions of those states."""
        left, branches = np.arange(len(states)), []
        for condition, value in zip(choice.arguments[:-1:2], choice.arguments[1::2], strict=True):
            taken = self._plain(condition, states[left]) != 0
            branches.append((value, left[taken]))
            if not len(left := left[~taken]):
                break
        return [(value, chosen) for value, chosen in (*branches, (choice.arguments[-1], left)) if len(chosen)]
