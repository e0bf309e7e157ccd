"""What the user says about how a table of lives is to be read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.lives.headings import COLUMNS

IGNORE = "ignore"


class Reading(NamedTuple):
    columns: tuple[tuple[str, str], ...] = ()  # names, each with a heading
    until: str = ""
    unit: str = ""


AS_WRITTEN = Reading()


def reading_of(columns: Any = None, until: Any = None, unit: Any = None) -> Reading:
    """The arguments of `jaxrel.fit`, or the keys of a time, checked."""
    if not isinstance(columns, Mapping | None):
        raise ConfigError(f"columns: must give a heading for each name, as in time = 'hours', not {shorten(columns)}")
    pairs = []
    for name, given in (columns or {}).items():
        if name not in (names := (*COLUMNS, IGNORE)):
            hint = suggestion(str(name), names) or f"; the name comes first, and is one of {', '.join(names)}"
            raise ConfigError(f"columns: {shorten(name)} is no column of a table of lives{hint}")
        for heading in given if name == IGNORE and isinstance(given, list | tuple) else [given]:
            if not isinstance(heading, str | int) or not str(heading).strip():
                raise ConfigError(f"columns: {name} must be a heading of the table, not {shorten(heading)}")
            pairs.append((name, str(heading).strip()))
    return Reading(tuple(pairs), *("" if text is None else str(text).strip() for text in (until, unit)))
