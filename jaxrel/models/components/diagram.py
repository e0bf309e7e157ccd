"""The expressions of `up`, `output`, blocks and `backs_up`, as trees. The text is only ever parsed, never run.

Every expression has a value, and is *up* while that is above 0. All numbers in one are positive, so whether it is up
depends only on which groups are: `logic` gives that part, as a reliability block diagram of gates alone.
"""

import functools
import math
import re
from collections.abc import Callable, Collection, Container, Mapping
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, TypeAlias

from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.symbolic import Number, is_zero, require_positive
from jaxrel.core.symbolic.algebra import maximum, minimum

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf""""[^"]*"|'[^']*'|{_NUMBER}(?![\w-])|[\w-]+|\S""")
_NAME = re.compile(rf""""[^"]+"|'[^']+'|{_NUMBER}|[\w-]+""")
_GRAMMAR = (
    "it combines groups and blocks with and, or, at_least(k, ...), +, *, min(...) and max(...), "
    "and an unusual name goes in quotes"
)


class Gate(NamedTuple):
    """1 while at least `needed` of its inputs are up, and else 0: all of them for `and`, and one for `or`."""

    needed: int
    inputs: tuple["Diagram", ...]


class Arithmetic(NamedTuple):
    """The "sum", "product", "min" or "max" of the values of its inputs."""

    operation: str
    inputs: tuple["Diagram", ...]


@dataclass(frozen=True, eq=False)
class Constant:
    value: Number


@dataclass(frozen=True, eq=False)
class Block:
    """A named expression. All that name it share this one object, so a walk visits it once."""

    name: str
    body: "Diagram"

    @functools.cached_property
    def logic(self) -> "Block":
        return Block(self.name, logic(self.body))

    @functools.cached_property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(groups_in(self.body)))


# A string is the name of a group. Until a tree is resolved, it may be that of a block or a variable, or a number.
Diagram: TypeAlias = Gate | Arithmetic | Constant | Block | str
ALWAYS = Gate(0, ())


@functools.lru_cache(maxsize=4096)
def parse_diagram(text: str, place: str = "up") -> Diagram:
    """Read an expression. From the loosest to the tightest, the operators are `or`, `and`, `+` and `*`.

    >>> parse_diagram("pumps and (grid or 'diesel sets')")
    Gate(needed=2, inputs=('pumps', Gate(needed=1, inputs=('grid', 'diesel sets'))))
    """
    parser = _Parser(text, place)
    diagram = parser.alternatives()
    parser.expect("", "'and', 'or' or the end")
    return diagram


class Resolver:
    """Gives the names in expressions their meanings: a group, else a block, else a number or a variable.

    `used` collects the variables that each place mentions.
    """

    def __init__(self, groups: Collection[str], blocks: Mapping[str, str], variables: Mapping[str, Number]) -> None:
        self._groups, self._texts, self._variables = groups, blocks, variables
        self._open: list[str] = []
        self._depths: dict[str, int] = {}
        self.used: dict[str, set[str]] = {}
        self.blocks: dict[str, Block] = {}
        for name in blocks:
            self._block(name)

    def resolve(self, text: str, place: str) -> Diagram:
        def resolved(tree: Diagram) -> Diagram:
            if isinstance(tree, Gate | Arithmetic):
                return tree._replace(inputs=tuple(map(resolved, tree.inputs)))
            assert isinstance(tree, str)
            return self._named(tree, place)

        return resolved(parse_diagram(text, place))

    def _named(self, name: str, place: str) -> Diagram:
        if name in self._groups:
            return name
        if name in self._texts:
            return self._block(name)
        if name in self._variables:
            self.used.setdefault(place, set()).add(name)
        elif not re.fullmatch(_NUMBER, name):
            known = [*self._groups, *self._texts]
            hint = suggestion(name, [*known, *self._variables]) or f"; there are {', '.join(known[:20])}"
            raise ConfigError(f"{place}: unknown group {shorten(name)}{hint}")
        value = self._variables[name] if name in self._variables else float(name)
        require_positive(value, place, f"{name} must be a positive number")
        return Constant(value)

    def _block(self, name: str) -> Block:
        if name in self._open:
            loop = " -> ".join([*self._open[self._open.index(name) :], name])
            raise ConfigError(f"block.{name}: is defined in a loop: {loop}")
        if name not in self.blocks and len(self._open) < limits.MAX_BLOCK_DEPTH:
            self._open.append(name)
            self._depths[name] = 1
            self.blocks[name] = Block(name, self.resolve(self._texts[name], f"block.{name}"))
            self._open.pop()
        if self._open:
            above = self._open[-1]
            self._depths[above] = max(self._depths[above], 1 + self._depths.get(name, limits.MAX_BLOCK_DEPTH))
            if self._depths[above] > limits.MAX_BLOCK_DEPTH:
                raise LimitError(
                    f"block.{above}: blocks nest more than {limits.MAX_BLOCK_DEPTH} deep, which is the limit"
                )
        return self.blocks[name]


def logic(diagram: Diagram) -> Diagram:
    """Gates and blocks that are up just when this expression is."""
    if isinstance(diagram, str):
        return diagram
    if isinstance(diagram, Block):
        return diagram.logic
    if isinstance(diagram, Constant):
        return ALWAYS
    inputs = list(map(logic, diagram.inputs))
    either = isinstance(diagram, Arithmetic) and diagram.operation in ("sum", "max")
    needed = diagram.needed if isinstance(diagram, Gate) else 1 if either else len(inputs)
    rest = tuple(one for one in inputs if one is not ALWAYS)
    needed -= len(inputs) - len(rest)
    return ALWAYS if needed <= 0 else Gate(needed, rest)


def is_up(diagram: Diagram, down: Container[str], known: dict[Block, bool] | None = None) -> bool:
    """Whether an expression is up while just these groups are down. `known` remembers its blocks."""
    known = {} if known is None else known
    if isinstance(diagram, str):
        return diagram not in down
    if isinstance(diagram, Block):
        if diagram not in known:
            known[diagram] = is_up(diagram.body, down, known)
        return known[diagram]
    if not isinstance(diagram, Gate):
        return is_up(logic(diagram), down, known)
    return sum([is_up(block, down, known) for block in diagram.inputs]) >= diagram.needed


def value_of(diagram: Diagram, groups: Mapping[str, Number], known: dict[Block, Number] | None = None) -> Number:
    """Its value, from those of the groups. One that is down must be the number 0, and not a symbol."""
    known = {} if known is None else known
    if isinstance(diagram, str):
        return groups[diagram]
    if isinstance(diagram, Constant):
        return diagram.value
    if isinstance(diagram, Block):
        if diagram not in known:
            known[diagram] = value_of(diagram.body, groups, known)
        return known[diagram]
    values = [value_of(block, groups, known) for block in diagram.inputs]
    up = [value for value in values if not is_zero(value)]
    if isinstance(diagram, Gate):
        return float(len(up) >= diagram.needed)
    return combined(diagram.operation, up) if len(up) == len(values) or diagram.operation in ("sum", "max") else 0.0


def combined(operation: str, values: list[Number]) -> Number:
    """The result of an `Arithmetic` operation on values that are all positive; 0 for none."""
    if operation == "sum" or not values:
        return sum(values, 0.0)
    if operation == "product":
        return math.prod(values, start=1.0)
    return functools.reduce(minimum if operation == "min" else maximum, values)


def groups_in(diagram: Diagram) -> list[str]:
    """The groups that it names, from left to right. Repeats are kept, but for those within a block."""
    if isinstance(diagram, str):
        return [diagram]
    if isinstance(diagram, Block):
        return diagram.groups
    return [] if isinstance(diagram, Constant) else [name for block in diagram.inputs for name in groups_in(block)]


class _Parser:
    """Recursive descent over the tokens, which are kept last first. The end is an empty token."""

    def __init__(self, text: str, place: str) -> None:
        self._tokens = [("", len(text)), *reversed([(found[0], found.start()) for found in _TOKEN.finditer(text)])]
        self._place, self._depth = place, 0

    def alternatives(self) -> Diagram:
        self._depth += 1
        if self._depth > (most := limits.MAX_EXPRESSION_DEPTH):
            raise LimitError(f"{self._place}: brackets nest more than {most} deep, which is the limit")
        blocks = self._separated("or", self._series)
        self._depth -= 1
        return Gate(1, blocks) if blocks[1:] else blocks[0]

    def expect(self, token: str, wanted: str) -> None:
        if not self._accept(token):
            self._refuse(wanted)

    def _series(self) -> Diagram:
        blocks = self._separated("and", self._sum)
        return Gate(len(blocks), blocks) if blocks[1:] else blocks[0]

    def _sum(self) -> Diagram:
        blocks = self._separated("+", self._product)
        return Arithmetic("sum", blocks) if blocks[1:] else blocks[0]

    def _product(self) -> Diagram:
        blocks = self._separated("*", self._block)
        return Arithmetic("product", blocks) if blocks[1:] else blocks[0]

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
        if name in ("min", "max") and self._accept("("):
            return Arithmetic(name, self._arguments())
        return name[1:-1] if name[0] in "\"'" else name

    def _vote(self) -> Gate:
        if not re.fullmatch("[0-9]{1,9}", self._next):
            self._refuse("a whole number")
        needed = int(self._tokens.pop()[0])
        self.expect(",", "','")
        if not 1 <= needed <= len(blocks := self._arguments()):
            cause = f"must ask for between 1 and the {len(blocks)} that it lists"
            raise ConfigError(f"{self._place}: at_least({needed}, ...) {cause}")
        return Gate(needed, blocks)

    def _arguments(self) -> tuple[Diagram, ...]:
        blocks = self._separated(",", self.alternatives)
        self.expect(")", "',' or ')'")
        return blocks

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
        raise ConfigError(f"{self._place}: expected {wanted}, but found {found}; {_GRAMMAR}")
