"""The `[variables]` table, whose entries may be expressions over each other."""

import graphlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jaxrel.config.document.inputs import names_in
from jaxrel.config.fields.values import Scope, read_number
from jaxrel.core.errors import ConfigError, reworded
from jaxrel.core.expressions.grammar import WORDS, shorten
from jaxrel.core.symbolic import Number


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put `place` in front of any ConfigError."""
    try:
        yield
    except ConfigError as error:
        raise reworded(error, f"{place}: {error}") from None


def in_order(table: Mapping[str, Any]) -> list[str]:
    """The variables, each after those that define it."""
    needs = {name: names_in(value) if isinstance(value, str) else () for name, value in table.items()}
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in table]
    except graphlib.CycleError as error:
        loop = error.args[1]
        raise ConfigError(f"variables.{loop[0]}: defined by itself, in the loop {' -> '.join(loop)}") from None


def resolve_variables(table: Mapping[str, Any]) -> dict[str, Number]:
    values: dict[str, Number] = dict.fromkeys(table, 0.0)
    for name in in_order(table):
        if not re.fullmatch(r"[^\W\d]\w*", name) or name in (*WORDS, "True", "False"):
            raise ConfigError(f"variables: {shorten(name)} cannot be a name; use letters, digits and _, and no keyword")
        with at(f"variables.{name}"):
            values[name] = read_number(table[name], Scope(values))
    return values
