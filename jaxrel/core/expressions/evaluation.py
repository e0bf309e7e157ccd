"""Evaluate parsed expressions and conditions, by walking their trees with a value for each name.

An `Expression` gives a number, as for a rate that depends on variables. A `Condition` gives true or false, as for the
designs that a study keeps.
"""

import functools
import itertools
import operator
import tomllib
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.grammar import Node, Parser, shorten
from jaxrel.core.symbolic import Symbol

_SIGNS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


@dataclass(frozen=True)
class Expression:
    """Arithmetic on named numbers. `definitions` say how to work out some of the names from others, in order."""

    text: str
    place: str
    tree: Node
    definitions: tuple[tuple[str, Node], ...] = ()

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names that `evaluate` looks up, in order of appearance."""
        defined = dict(self.definitions)
        found = (name for tree in (self.tree, *defined.values()) for name in _names(tree))
        return tuple(name for name in dict.fromkeys(found) if name not in defined)

    def evaluate(self, lookup: Mapping[str, Any], xp: Any = np) -> Any:
        """The value, entry by entry for arrays. It is all in floats, so an overflow gives infinity at once."""
        known: ChainMap[str, Any] = ChainMap({}, lookup)  # type: ignore[arg-type]
        try:
            with np.errstate(all="ignore"):
                for name, tree in self.definitions:
                    known[name] = _evaluate(tree, known, xp)
                return self._result(_evaluate(self.tree, known, xp))
        except (ConfigError, ZeroDivisionError) as error:
            raise ConfigError(f"{self.place}{': ' if self.place else ''}in {shorten(self.text)}, {error}") from None

    def _result(self, value: Any) -> Any:
        return _number(value, self.tree)


class Condition(Expression):
    """Comparisons joined by `and`, `or` and `not`."""

    def _result(self, value: Any) -> Any:
        return _truth(value, self.tree)

    def margins(self) -> list[Expression]:
        """Expressions that are all at least 0 where the condition holds."""
        return [Expression(self.text, self.place, tree, self.definitions) for tree in self._margins(self.tree)]

    def _margins(self, node: Node) -> Iterator[Node]:
        if node.kind == "and":
            for part in node.parts:
                yield from self._margins(part)
        elif node.kind == "compare" and not {"==", "!="} & set(node.value):
            for sign, (left, right) in zip(node.value, itertools.pairwise(node.parts), strict=True):
                yield Node("arithmetic", ("-",), (left, right) if ">" in sign else (right, left))
        else:
            raise ConfigError(f"{self.place}: {shorten(self.text)} must be inequalities (<=, >=), joined only by 'and'")


def parse_expression(text: str, place: str = "") -> Expression:
    """Read `+ - * / **`, brackets, `exp`, `log` and `sqrt`; `place` is the key that errors name."""
    parser = Parser(text, place)
    return Expression(text, place, parser.whole(parser.number))


def parse_condition(text: str, place: str = "") -> Condition:
    """Read comparisons of expressions, quoted text and `true` or `false`, with `and`, `or` and `not`."""
    parser = Parser(text, place)
    return Condition(text, place, parser.whole(parser.truth))


def parse_value(text: str, place: str) -> Any:
    """One TOML value. A bare word or expression is taken as text, since a shell strips its quotes."""
    text = text.strip()
    try:
        document = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        if text and text[0] not in "[{\"'" and "\n" not in text:
            return text
        document = {}
    if list(document) != ["value"]:
        raise ConfigError(f'{place}: {shorten(text)} is not a TOML value, such as 3, true, [1, 2] or "erlang"')
    return document["value"]


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split the `INPUT=VALUE` of `--set`."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ConfigError(f"--set {shorten(text)}: write INPUT=VALUE, such as policy.units=3")
    return name.strip(), parse_value(value, f"--set {name.strip()}")


def _names(node: Node) -> Iterator[str]:
    if node.kind == "name":
        yield node.value
    for part in node.parts:
        yield from _names(part)


def _kind(value: Any) -> str:
    """NumPy's letter for the type of a value; "U" for any text."""
    if isinstance(value, Symbol):
        return "f"
    kind = (value if hasattr(value, "dtype") else np.asarray(value)).dtype.kind
    return "U" if kind in "OSTU" else kind


def _subject(node: Node) -> str:
    return shorten(node.value) if node.kind in ("name", "text") else "a part"


def _number(value: Any, node: Node) -> Any:
    if _kind(value) == "U":
        raise ConfigError(f"{_subject(node)} is text, not a number")
    if isinstance(value, int | float):
        return np.float64(value)
    return value if _kind(value) == "f" else value * 1.0


def _truth(value: Any, node: Node) -> Any:
    if _kind(value) == "b":
        return value
    # Result files may hold true and false as 1 and 0.
    if _kind(value) == "U" or not np.isin(value, (0, 1)).all():
        raise ConfigError(f"{_subject(node)} is not true or false; compare it with something")
    return value != 0


def _compare(sign: str, left: tuple[Any, Node], right: tuple[Any, Node]) -> Any:
    if sign in ("==", "!=") and _kind(left[0]) == _kind(right[0]) == "U":
        return _SIGNS[sign](left[0], right[0])
    return _SIGNS[sign](_number(*left), _number(*right))


def _evaluate(node: Node, lookup: Mapping[str, Any], xp: Any) -> Any:
    if node.kind == "name":
        try:
            value = lookup[node.value]
        except KeyError:
            raise ConfigError(f"{shorten(node.value)} is unknown{suggestion(node.value, lookup)}") from None
        return np.asarray(value) if isinstance(value, list | tuple) else value
    if not node.parts:
        return node.value
    parts = [(_evaluate(part, lookup, xp), part) for part in node.parts]
    if node.kind == "call":
        return getattr(xp, node.value)(_number(*parts[0]))
    if node.kind == "function":
        return node.value(xp, *(_number(*part) for part in parts))
    if node.kind == "arithmetic":
        result = _number(*parts[0])
        for sign, part in zip(node.value, parts[1:], strict=True):
            result = _number(_SIGNS[sign](result, _number(*part)), node)
        return result
    if node.kind == "compare":
        truths = [_compare(sign, *pair) for sign, pair in zip(node.value, itertools.pairwise(parts), strict=True)]
    else:
        truths = [_truth(*part) for part in parts]
    if node.kind == "not":
        return xp.logical_not(truths[0])
    return functools.reduce(xp.logical_or if node.kind == "or" else xp.logical_and, truths)
