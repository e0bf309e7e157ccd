"""Rewrite sums such as `availability - 0.999999999` as `1e-9 - unavailability`, which keeps its digits.

Constants are added up in decimal, as they were typed. Where a measure is below a half it has more digits than its
complement, so the sum is then taken as it stands.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from decimal import Context, Decimal, localcontext
from typing import Any, NamedTuple

from jaxrel.core.expressions.evaluation import Expression
from jaxrel.core.expressions.grammar import Node
from jaxrel.core.symbolic import Symbol

NEAR_ONE = "<near one>"  # the name that `Shifted.formula` looks up: 1 to go through the complements, and else 0

_DECIMALS = Context(prec=700, traps=[])  # enough to add any two floats; an overflow gives infinity, as it does there
_TYPED_DIGITS = 15  # any decimal this long can be told from its float

Multiples = list[tuple[Decimal, Node]]


class _Sum(NamedTuple):
    """A constant, and multiples of measures that have complements and of other things."""

    constant: Decimal
    measures: Multiples
    others: Multiples

    def times(self, factor: Decimal) -> "_Sum":
        scaled = ([(factor * weight, node) for weight, node in terms] for terms in (self.measures, self.others))
        return _Sum(factor * self.constant, *scaled)

    @property
    def is_constant(self) -> bool:
        return not (self.measures or self.others)

    @property
    def at_one(self) -> float:
        """The constant, once the measures are written as 1 less their complements."""
        return float(self.constant + sum(weight for weight, _ in self.measures))


class Shifted(NamedTuple):
    """An expression as `formula + offset * NEAR_ONE`, for these `measures` near 1."""

    formula: Expression
    offset: float
    measures: tuple[str, ...]


def through_complements(expression: Expression, complements: Mapping[str, str]) -> Expression:
    """Return the same number, with its sums worked out from the `complements` of the names that have one."""
    if not complements:
        return expression
    with localcontext(_DECIMALS):
        return replace(expression, tree=_Rewriter(complements).rewritten(expression.tree))


def shifted(expression: Expression, complements: Mapping[str, str]) -> Shifted:
    """Return the expression less a constant that would hide how it varies, as the 1 in `availability` does."""
    rewriter = _Rewriter(complements)
    with localcontext(_DECIMALS):
        total = rewriter.opened(expression.tree)
        if not total.measures:
            return Shifted(through_complements(expression, complements), 0.0, ())
        tree = rewriter.closed(total, Node("name", NEAR_ONE), 0.0)
        return Shifted(replace(expression, tree=tree), total.at_one, tuple(node.value for _, node in total.measures))


class _Rewriter:
    def __init__(self, complements: Mapping[str, str]) -> None:
        self._complements = complements

    def rewritten(self, node: Node) -> Node:
        if node.kind != "arithmetic" or node.value[0] not in "+-":
            return self._within(node)
        total = self.opened(node)
        if not total.measures:
            return self._within(node)
        near = Node("function", _all_above_half, tuple(measure for _, measure in total.measures))
        return self.closed(total, near, total.at_one)

    def _within(self, node: Node) -> Node:
        return node._replace(parts=tuple(map(self.rewritten, node.parts)))

    def opened(self, node: Node) -> _Sum:
        """Multiply out the sums, and the products and quotients with constants."""
        if node.kind == "number":
            return _Sum(_decimal(node), [], [])
        if node.kind == "name" and node.value in self._complements:
            return _Sum(Decimal(0), [(Decimal(1), node)], [])
        whole = _Sum(Decimal(0), [], [(Decimal(1), node)])
        if node.kind != "arithmetic" or "**" in node.value:
            return whole
        total, *parts = map(self.opened, node.parts)
        for sign, part in zip(node.value, parts, strict=True):
            if sign in "+-":
                part = part.times(Decimal(f"{sign}1"))
                total = _Sum(total.constant + part.constant, total.measures + part.measures, total.others + part.others)
            elif part.is_constant and (sign == "*" or part.constant):
                total = total.times(part.constant if sign == "*" else 1 / part.constant)
            elif total.is_constant and sign == "*":
                total = part.times(total.constant)
            else:
                return whole
        return total

    def closed(self, total: _Sum, near: Node, at_one: float) -> Node:
        """Return the tree of a sum whose large terms come first, so that they cancel before the small are added."""
        far = Node("arithmetic", ("-",), (_number(1), near))
        large, small = [_product(_number(at_one), near), _product(_number(total.constant), far)], []
        for weight, node in total.others:
            large.append(_product(_number(weight), self._within(node)))
            if node.kind == "name":  # perhaps a target, as in `availability >= target`
                small.append(_product(_number(weight), near, Node("function", _lost_in_typing, (node,))))
        for weight, node in total.measures:
            small.append(_product(_number(-weight), near, Node("name", self._complements[node.value])))
            small.append(_product(_number(weight), far, node))
        return Node("arithmetic", ("+",) * (len(large) + len(small) - 1), (*large, *small))


def _decimal(node: Node) -> Decimal:
    return Decimal(node.typed or node.value) if node.value else Decimal(0)  # 1e-999 is 0, as it is elsewhere


def _number(value: Any) -> Node:
    return Node("number", float(value))


def _product(*factors: Node) -> Node:
    return Node("arithmetic", ("*",) * (len(factors) - 1), factors)


def _all_above_half(xp: Any, *measures: Any) -> Any:
    if any(isinstance(measure, Symbol) for measure in measures):
        return 1.0  # a tape cannot choose, and gives only derivatives, which are the same either way
    return functools.reduce(xp.logical_and, [measure > 0.5 for measure in measures]) * 1.0


def _lost_in_typing(xp: Any, value: Any) -> Any:
    """Return by how much a short decimal just below 1 exceeds its float, and 0 for any other number."""
    if isinstance(value, Symbol):
        return 0.0
    gap = 1 - xp.floor(value * 2.0**53) / 2.0**53  # exact from a half to 1, and without a derivative
    typed = xp.round(gap * 10.0**_TYPED_DIGITS) / 10.0**_TYPED_DIGITS
    return xp.where((gap >= 0) & (gap < 0.5) & (abs(gap - typed) <= 2.0**-54), gap - typed, 0.0)
