"""The types of single keys: how each is read, and whether it is continuous or structural."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from jaxrel.core.errors import ConfigError, LimitError, suggestion
from jaxrel.core.expressions.evaluation import parse_expression
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.limits import MAX_COUNT, MAX_PHASES
from jaxrel.core.symbolic import Array, Number, Symbol, as_array, require_nonnegative
from jaxrel.formats.text import Attachment
from jaxrel.formats.typo_hints import mend_of_flag, mend_of_number

OTHER_PHASES = "others"  # in a cost that singles out phases: { others = 5, 2 = 7 }


class Kind(Enum):
    REAL = "a number"
    RATE = "a rate"
    PROBABILITY = "a probability"
    VECTOR = "a list of numbers"
    MATRIX = "a matrix"
    COST = "a number, or one for each phase"
    COUNT = "a whole number"
    INTEGER = "a whole number of either sign"
    SHAPE = "a number that shapes the state space"
    FLAG = "true or false"
    FILE = "a file"


SCALARS = (Kind.REAL, Kind.RATE, Kind.PROBABILITY)
CONTINUOUS = (*SCALARS, Kind.VECTOR, Kind.MATRIX, Kind.COST)
WHOLE = (Kind.COUNT, Kind.INTEGER)
NUMERIC = (*CONTINUOUS, *WHOLE, Kind.SHAPE)


@dataclass(frozen=True)
class Scope:
    """What the keys of a config can refer to."""

    variables: Mapping[str, Number] = field(default_factory=dict)
    files: Mapping[str, Attachment] = field(default_factory=dict)


@dataclass(frozen=True)
class PhaseCosts:
    """One cost for all phases but a few, before the number of phases is known. `by_phase` makes it a vector."""

    others: Number
    phases: dict[int, Number]


class EntryError(ConfigError):
    """A fault in one entry of a vector or matrix."""

    def __init__(self, cause: str, index: tuple[int, ...] = ()) -> None:
        super().__init__(cause)
        self.index = index


def read_number(value: Any, scope: Scope) -> Number:
    """A finite float, or a Symbol, from a number or an expression."""
    number = value
    if isinstance(value, str):
        try:
            expression = parse_expression(value)
        except ConfigError:
            if mend := mend_of_number(value):
                raise ConfigError(f"{shorten(value)} is not a number{mend}") from None
            raise
        for name in expression.names:
            if name not in scope.variables:
                hint = suggestion(name, scope.variables) or "; define it in [variables]"
                raise ConfigError(f"unknown variable {shorten(name)}{hint}")
        number = expression.evaluate(scope.variables)
    if isinstance(number, Symbol):
        return number
    if isinstance(number, bool) or not isinstance(number, int | float):
        raise ConfigError(f"must be a number or an expression, not {shorten(value)}")
    if not abs(number) < 1e308:
        raise ConfigError(f"must be a finite number, not {shorten(value)}" + (f" = {number}" * isinstance(value, str)))
    return float(number)


def _entries(values: Any, scope: Scope, *row: int) -> list[Number]:
    if not isinstance(values, list) or not values:
        raise EntryError(f"must be a list of numbers, not {shorten(values)}", row)
    numbers = []
    for index, value in enumerate(values):
        try:
            numbers.append(read_number(value, scope))
        except ConfigError as error:
            raise EntryError(str(error), (*row, index)) from None
    return numbers


def read_vector(value: Any, scope: Scope) -> Array:
    return as_array(_entries(value, scope))


def read_matrix(value: Any, scope: Scope) -> Array:
    if not isinstance(value, list) or not value or not all(isinstance(row, list) for row in value):
        raise ConfigError(f"must be a matrix, written as a list of rows such as [[1, 0], [0, 1]], not {shorten(value)}")
    if len(value) > MAX_PHASES:
        raise LimitError(f"has {len(value):,} rows, and the limit is {MAX_PHASES:,}")
    for index, row in enumerate(value):
        if len(row) != len(value[0]):
            raise ConfigError(
                f"rows must be of one length, but row 1 has {len(value[0])} entries and row {index + 1} has {len(row)}"
            )
    return as_array([_entries(row, scope, index) for index, row in enumerate(value)])


def read_cost(value: Any, scope: Scope) -> Number | Array | PhaseCosts:
    if not isinstance(value, dict):
        return read_vector(value, scope) if isinstance(value, list) else read_number(value, scope)
    phases = {key: read_number(entry, scope) for key, entry in value.items()}
    others = phases.pop(OTHER_PHASES, 0.0)
    if not all(key.isdecimal() and len(key) < 9 and int(key) > 0 for key in phases):
        raise ConfigError(f"must be one number or a list with one for each phase, not {shorten(value)}")
    return PhaseCosts(others, {int(key): entry for key, entry in phases.items()})


def read_shape(value: Any, scope: Scope) -> float:
    number = read_number(value, scope)
    if isinstance(number, Symbol):
        raise ConfigError("is structural, so it cannot follow a continuous input")
    return number


def read_span(value: Any, scope: Scope) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2 or any(isinstance(end, str) for end in value):
        raise ConfigError(f"must be a list of two numbers, such as [0.8, 2.5], not {shorten(value)}")
    return read_shape(value[0], scope), read_shape(value[1], scope)


def read_integer(value: Any, scope: Scope) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float | str | Symbol):
        raise ConfigError(f"must be a whole number, not {shorten(value)}")
    number = read_shape(value, scope)
    if not math.isclose(number, round(number), rel_tol=1e-12):
        raise ConfigError(f"must be a whole number, not {number}")
    return round(number)


def read_count(value: Any, scope: Scope) -> int:
    number = read_integer(value, scope)
    if number < 0:
        raise ConfigError("must not be negative")
    if number > MAX_COUNT:
        raise LimitError(f"is {number:g}, and the limit is {MAX_COUNT:,}")
    return number


def read_flag(value: Any, scope: Scope) -> bool:
    if not isinstance(value, bool):
        raise ConfigError(f"must be true or false, not {shorten(value)}{mend_of_flag(str(value))}")
    return value


def read_number_or_flag(value: Any, scope: Scope) -> Number | bool:
    if isinstance(value, str) and value not in scope.variables and (mend := mend_of_flag(value)):
        raise ConfigError(f"{shorten(value)} is text{mend}")
    return value if isinstance(value, bool) else read_number(value, scope)


def read_file(value: Any, scope: Scope) -> Attachment:
    if not isinstance(value, str) or value not in scope.files:
        raise ConfigError(f"must be the path of a file, not {shorten(value)}")
    return scope.files[value]


def _scoped(read: Callable[[Any, Scope], Any]) -> Callable[[Any, ValidationInfo], Any]:
    def validate(value: Any, info: ValidationInfo) -> Any:
        return read(value.tolist() if isinstance(value, np.ndarray) else value, info.context or Scope())

    return validate


Real: TypeAlias = Annotated[Number, PlainValidator(_scoped(read_number)), Kind.REAL]
Rate: TypeAlias = Annotated[Number, PlainValidator(_scoped(read_number)), Kind.RATE]
Probability: TypeAlias = Annotated[Number, PlainValidator(_scoped(read_number)), Kind.PROBABILITY]
Vector: TypeAlias = Annotated[Array, PlainValidator(_scoped(read_vector)), Kind.VECTOR]
Matrix: TypeAlias = Annotated[Array, PlainValidator(_scoped(read_matrix)), Kind.MATRIX]
Cost: TypeAlias = Annotated[Any, PlainValidator(_scoped(read_cost)), Kind.COST]
Count: TypeAlias = Annotated[int, BeforeValidator(_scoped(read_count)), Kind.COUNT]
Integer: TypeAlias = Annotated[int, BeforeValidator(_scoped(read_integer)), Kind.INTEGER]
Shape: TypeAlias = Annotated[float, BeforeValidator(_scoped(read_shape)), Kind.SHAPE]
# Structural, unless the config or a call gives it a range.
ShapeOfTime: TypeAlias = Annotated[Number, PlainValidator(_scoped(read_number)), Kind.SHAPE]
Span: TypeAlias = Annotated[Any, PlainValidator(_scoped(read_span))]
Flag: TypeAlias = Annotated[bool, BeforeValidator(_scoped(read_flag)), Kind.FLAG]
# For the keys of a table whose kinds the model gives in `declared_keys`.
NumberOrFlag: TypeAlias = Annotated[Number, PlainValidator(_scoped(read_number_or_flag)), Kind.SHAPE]
File: TypeAlias = Annotated[Attachment, PlainValidator(_scoped(read_file)), Kind.FILE]


def require_range(kind: Kind, value: Any, place: str) -> None:
    """Check what the type of a key promises, now for a constant and design by design for a Symbol."""
    if kind in (Kind.RATE, Kind.PROBABILITY):
        cause = "must not be negative" if kind is Kind.RATE else "a probability must be between 0 and 1"
        require_nonnegative(value, place, cause)
        if kind is Kind.PROBABILITY:
            require_nonnegative(1 - value, place, cause)
    elif kind in (Kind.REAL, Kind.COST):
        entries = [value.others, *value.phases.values()] if isinstance(value, PhaseCosts) else np.ravel(value)
        for entry in entries:
            if isinstance(entry, Symbol):
                require_nonnegative(entry * entry, place, "must be a finite number")


def by_phase(cost: Any, order: int, place: str) -> Array:
    """A `Cost` as a vector with one entry for each of `order` phases."""
    if isinstance(cost, PhaseCosts):
        if (last := max(cost.phases, default=0)) > order:
            raise ConfigError(f"{place}[{last}]: no such entry, as the number of phases is {order}")
        return as_array([cost.phases.get(phase + 1, cost.others) for phase in range(order)])
    if np.ndim(cost) == 0:
        return as_array([cost] * order)
    if len(cost) != order:
        raise ConfigError(f"{place}: must be one number or one for each phase ({order}), but has {len(cost)} entries")
    return as_array(cost)
