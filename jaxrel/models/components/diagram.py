"""The block diagram that the key `up` states, as a tree. The text is only ever parsed, never run."""

import functools
import re
from collections.abc import Callable, Container
from typing import NamedTuple, NoReturn, TypeAlias

from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.expressions.grammar import shorten

_TOKEN = re.compile(r""""[^"]*"|'[^']*'|[\w-]+|\S""")
_NAME = re.compile(r""""[^"]+"|'[^']+'|[\w-]+""")
_GRAMMAR = "it combines groups with and, or, brackets and at_least(k, ...), and an unusual name goes in quotes"


class Gate(NamedTuple):
    """Up while at least `needed` of its inputs are: all of them for `and`, and one for `or`."""

    needed: int
    inputs: tuple["Diagram", ...]


Diagram: TypeAlias = Gate | str  # a string is the name of a group


@functools.lru_cache(maxsize=64)
def parse_diagram(text: str) -> Diagram:
    """Read an `up` expression, in which `and` binds more tightly than `or`.

    >>> parse_diagram("pumps and (grid or 'diesel sets')")
    Gate(needed=2, inputs=('pumps', Gate(needed=1, inputs=('grid', 'diesel sets'))))
    """
    parser = _Parser(text)
    diagram = parser.alternatives()
    parser.expect("", "'and', 'or' or the end")
    return diagram


def is_up(diagram: Diagram, down: Container[str]) -> bool:
    """Whether the system is up while just these groups are down."""
    if isinstance(diagram, str):
        return diagram not in down
    return sum(is_up(block, down) for block in diagram.inputs) >= diagram.needed


def groups_in(diagram: Diagram) -> list[str]:
    """The groups that it names, from left to right, with repeats."""
    return [diagram] if isinstance(diagram, str) else [name for block in diagram.inputs for name in groups_in(block)]


class _Parser:
    """Recursive descent over the tokens, which are kept last first. The end is an empty token."""

    def __init__(self, text: str) -> None:
        self._tokens = [("", len(text)), *reversed([(found[0], found.start()) for found in _TOKEN.finditer(text)])]
        self._depth = 0

    def alternatives(self) -> Diagram:
        self._depth += 1
        if self._depth > limits.MAX_EXPRESSION_DEPTH:
            raise LimitError(f"up: brackets nest more than {limits.MAX_EXPRESSION_DEPTH} deep, which is the limit")
        blocks = self._separated("or", self._series)
        self._depth -= 1
        return Gate(1, blocks) if blocks[1:] else blocks[0]

    def expect(self, token: str, wanted: str) -> None:
        if not self._accept(token):
            self._refuse(wanted)

    def _series(self) -> Diagram:
        blocks = self._separated("and", self._block)
        return Gate(len(blocks), blocks) if blocks[1:] else blocks[0]

    def _block(self) -> Diagram:
        if self._accept("("):
            inner = self.alternatives()
            self.expect(")", "'and', 'or' or ')'")
            return inner
        if self._next in ("and", "or") or not _NAME.fullmatch(self._next):
            self._refuse("a group")
        name = self._tokens.pop()[0]
        if name == "at_least" and self._accept("("):
            return self._vote()
        return name[1:-1] if name[0] in "\"'" else name

    def _vote(self) -> Gate:
        if not re.fullmatch("[0-9]{1,9}", self._next):
            self._refuse("a whole number")
        needed = int(self._tokens.pop()[0])
        self.expect(",", "','")
        blocks = self._separated(",", self.alternatives)
        self.expect(")", "',' or ')'")
        if not 1 <= needed <= len(blocks):
            raise ConfigError(f"up: at_least({needed}, ...) must ask for between 1 and the {len(blocks)} that it lists")
        return Gate(needed, blocks)

    def _separated(self, separator: str, read: Callable[[], Diagram]) -> tuple[Diagram, ...]:
        blocks = [read()]
        while self._accept(separator):
            blocks.append(read())
        return tuple(blocks)

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def _accept(self, token: str) -> bool:
        if found := self._next == token:
            self._tokens.pop()
        return found

    def _refuse(self, wanted: str) -> NoReturn:
        token, position = self._tokens[-1]
        found = f"{shorten(token)} at character {position + 1}" if token else "the end"
        raise ConfigError(f"up: expected {wanted}, but found {found}; {_GRAMMAR}")
