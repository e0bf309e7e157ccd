"""Parse arithmetic and conditions into trees, by recursive descent. Nothing here is handed to Python's own parser."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

FUNCTIONS = ("exp", "log", "sqrt")
WORDS = ("and", "or", "not", "true", "false")
COMPARISONS = ("<=", ">=", "==", "!=", "<", ">")

_NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""(?P<number>{_NUMBER})
    | (?P<name>[^\W\d]\w*(?:\.\w+|\[[0-9, ]+\])*(?:@{_NUMBER})?)
    | (?P<quoted>`[^`]+`)
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<sign>\*\*|[<>=!]=|[-+*/()<>])
    | (?P<stray>\S)""",
    re.VERBOSE,
)
_HINTS = {"^": "**", "=": "==", "&": "and", "|": "or", "!": "not", ",": "a decimal point", "−": "-", "×": "*"}


class Node(NamedTuple):
    """`value` is a constant, a name, a function, or the signs between `parts`, which apply from left to right."""

    kind: str  # number, text, flag, name, call, function (ours, never a user's), arithmetic, compare, and, or, not
    value: Any = None
    parts: tuple["Node", ...] = ()
    typed: str = ""  # a number's digits, which may be more than a float holds


def shorten(value: Any) -> str:
    """A user's value as a message may quote it."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."


class Parser:
    """Recursive descent, with Python's order of operations."""

    def __init__(self, text: str, place: str) -> None:
        self.text, self.place = text, place
        if not isinstance(text, str):
            self.fail("it must be text, in quotes")
        if len(text) > MAX_EXPRESSION_LENGTH:
            self.fail(f"it is longer than {MAX_EXPRESSION_LENGTH:,} characters")
        self.tokens = [(str(match.lastgroup), match.group()) for match in _TOKEN.finditer(text)] + [("end", "")]
        self.position = self.depth = 0

    def fail(self, cause: str) -> NoReturn:
        raise ConfigError(f"{self.place}{': ' if self.place else ''}cannot read {shorten(self.text)}: {cause}")

    def whole(self, expect: Callable[[Node], Node]) -> Node:
        tree = self.disjunction()
        if self.tokens[self.position][0] != "end":
            self.unexpected()
        return expect(tree)

    def unexpected(self) -> NoReturn:
        kind, token = self.tokens[self.position]
        hint = f"; use {_HINTS[token]}" if token in _HINTS else ""
        self.fail("it ends too soon" if kind == "end" else f"unexpected {shorten(token)}{hint}")

    def accept(self, *wanted: str) -> str | None:
        token = self.tokens[self.position][1]
        self.position += token in wanted
        return token if token in wanted else None

    def number(self, node: Node) -> Node:
        if node.kind not in ("number", "name", "call", "arithmetic"):
            self.fail(f"a number is needed where it has {'quoted text' if node.kind == 'text' else 'a condition'}")
        return node

    def truth(self, node: Node) -> Node:
        if node.kind not in ("flag", "name", "compare", "and", "or", "not"):
            self.fail("a condition needs a comparison, such as <=")
        return node

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_EXPRESSION_DEPTH:
            self.fail(f"it is nested more than {MAX_EXPRESSION_DEPTH} deep")
        node = rule()
        self.depth -= 1
        return node

    def series(self, kind: str, signs: tuple[str, ...], rule: Callable[[], Node], expect: Callable) -> Node:
        parts, found = [rule()], []
        while sign := self.accept(*signs):
            found.append(sign)
            parts.append(rule())
        return Node(kind, tuple(found), tuple(map(expect, parts))) if found else parts[0]

    def disjunction(self) -> Node:
        return self.series("or", ("or",), self.conjunction, self.truth)

    def conjunction(self) -> Node:
        return self.series("and", ("and",), self.negation, self.truth)

    def negation(self) -> Node:
        if self.accept("not"):
            return Node("not", None, (self.truth(self.nested(self.negation)),))
        return self.series("compare", COMPARISONS, self.sum, lambda node: node)

    def sum(self) -> Node:
        return self.series("arithmetic", ("+", "-"), self.product, self.number)

    def product(self) -> Node:
        return self.series("arithmetic", ("*", "/"), self.signed, self.number)

    def signed(self) -> Node:
        if sign := self.accept("-", "+"):
            return Node(
                "arithmetic", ("*",), (Node("number", float(f"{sign}1")), self.number(self.nested(self.signed)))
            )
        base = self.atom()
        if self.accept("**"):
            return Node("arithmetic", ("**",), (self.number(base), self.number(self.nested(self.signed))))
        return base

    def bracketed(self) -> Node:
        inner = self.nested(self.disjunction)
        if not self.accept(")"):
            self.unexpected()
        return inner

    def atom(self) -> Node:
        if self.accept("("):
            return self.bracketed()
        if flag := self.accept("true", "false", "True", "False"):
            return Node("flag", flag.lower() == "true")
        kind, token = self.tokens[self.position]
        if kind in ("sign", "stray", "end") or token in WORDS:
            self.unexpected()
        self.position += 1
        if kind == "number":
            if not math.isfinite(float(token)):
                self.fail(f"{shorten(token)} is too large")
            return Node("number", float(token), typed=token)
        if kind != "name":
            return Node("text" if kind == "text" else "name", token[1:-1])
        if not self.accept("("):
            return Node("name", token.replace(" ", ""))
        if token not in FUNCTIONS:
            self.fail(f"the functions are exp, log and sqrt, not {shorten(token)}{suggestion(token, FUNCTIONS)}")
        return Node("call", token, (self.number(self.bracketed()),))
