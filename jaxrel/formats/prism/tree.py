"""The parts of a PRISM file, as the parser finds them and as they are once their names are resolved."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple, NoReturn

from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError

INT: Final = "int"
DOUBLE: Final = "double"
BOOL: Final = "bool"

# What a tape can record. A constant under any other operator is structural.
ARITHMETIC = ("+", "negate", "*", "/", "pow", "log", "min", "max")


class Place(NamedTuple):
    """A line of a file, or with no line a key of the config."""

    source: str
    line: int = 0

    def __str__(self) -> str:
        return f"{self.source}, line {self.line}" if self.line else self.source

    def fail(self, cause: str) -> NoReturn:
        raise ConfigError(f"{self}: {cause}")


@dataclass(eq=False, slots=True)
class Expression:
    """An operator with its arguments, or a leaf with a `value`.

    A leaf is a "literal", a "label" or a "name"; resolving makes a name a "constant" or a "variable", and gives each
    node its type. `+ * & | min max` take any number of arguments, so that long chains stay shallow. So does "?":
    conditions and values in turn, then the value for all other cases.
    """

    operator: str
    arguments: tuple[Expression, ...]
    place: Place
    value: Any = None
    type: str = ""
    depth: int = field(init=False)
    size: int = field(init=False)  # a formula counts each time that it is used

    def __post_init__(self) -> None:
        self.depth = 1 + max((argument.depth for argument in self.arguments), default=0)
        self.size = 1 + sum(argument.size for argument in self.arguments)
        if self.depth > limits.MAX_PRISM_DEPTH:
            raise LimitError(f"{self.place}: an expression is nested more than {limits.MAX_PRISM_DEPTH} deep")
        require_size(self.size, self.place)

    def over(self, arguments: Iterable[Expression]) -> Expression:
        """The same operator with other arguments."""
        return Expression(self.operator, tuple(arguments), self.place, self.value, self.type)

    def walk(self) -> Iterator[Expression]:
        """Each distinct node once, from left to right."""
        seen, pending = {self}, [self]
        while pending:
            yield (node := pending.pop())
            fresh = [argument for argument in dict.fromkeys(node.arguments) if argument not in seen]
            seen.update(fresh)
            pending += reversed(fresh)

    def names(self, kind: str) -> list[str]:
        """Those of its leaves of one kind."""
        return list(dict.fromkeys(node.value for node in self.walk() if node.operator == kind))


def literal(value: float, place: Place) -> Expression:
    kind = BOOL if isinstance(value, bool) else INT if isinstance(value, int) else DOUBLE
    return Expression("literal", (), place, float(value), kind)


def require_size(size: int, place: Place) -> None:
    if size > limits.MAX_PRISM_TERMS:
        raise LimitError(
            f"{place}: with formulas and renamed modules written out, the model has more than "
            f"{limits.MAX_PRISM_TERMS:,} terms, which is the limit"
        )


class Definition(NamedTuple):
    """A constant, a formula or a label. Only a constant may go without a value."""

    kind: str
    name: str
    type: str
    value: Expression | None
    place: Place


class Variable(NamedTuple):
    name: str
    type: str
    bounds: tuple[Expression, ...]  # none for a Boolean, or for an integer with no range
    initial: Expression | None
    place: Place


class Assignment(NamedTuple):
    variable: str
    value: Expression
    place: Place


class Update(NamedTuple):
    weight: Expression  # a rate or a probability
    assignments: tuple[Assignment, ...]


class Command(NamedTuple):
    action: str  # empty for []
    guard: Expression
    updates: tuple[Update, ...]
    place: Place


class Module(NamedTuple):
    name: str
    variables: tuple[Variable, ...]
    commands: tuple[Command, ...]
    place: Place


class RenamedModule(NamedTuple):
    name: str
    base: str
    renaming: dict[str, str]
    place: Place


class Reward(NamedTuple):
    action: str | None  # None for a reward of states
    guard: Expression
    value: Expression
    place: Place


class Rewards(NamedTuple):
    name: str  # empty if it has none
    items: tuple[Reward, ...]
    place: Place


class ModelType(NamedTuple):
    discrete: bool
    place: Place


class InitialStates(NamedTuple):
    condition: Expression
    place: Place
