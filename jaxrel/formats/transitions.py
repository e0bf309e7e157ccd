"""A table of a chain's transitions, as a CSV or .xlsx file."""

import functools
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.tables import Vocabulary, read_table
from jaxrel.formats.text import Attachment

_NEEDED = ("from", "to", "rate")
_HEADINGS = {
    **{name: name for name in (*_NEEDED, "event")},
    **{"source": "from", "target": "to", "chance": "rate", "probability": "rate"},
}


class TransitionRows(NamedTuple):
    """The columns. A rate is a number or an expression, and a row without an event has ""."""

    lines: Sequence[int]
    sources: list[str]
    targets: list[str]
    rates: list[Any]
    events: list[str]


@functools.lru_cache(maxsize=4)
def read_transitions(file: Attachment) -> TransitionRows:
    lines, columns, _, _ = read_table(
        file.content,
        _column,
        Vocabulary(_HEADINGS),
        file.path,
        texts=("from", "to", "event"),
        optional=("event",),
        lacking="the chain has no transitions",
    )
    for name in _NEEDED:
        if name not in columns:
            raise ConfigError(f"{file.path}: no column '{name}'; the columns are from, to, rate and, if wanted, event")
    for line, source, target in zip(lines, columns["from"], columns["to"], strict=True):
        if hidden := next((state for state in (source, target) if state.startswith("#")), None):
            raise ConfigError(f"{file.path}, line {line}: {shorten(hidden)} cannot name a state, as # begins a comment")
    events = columns.get("event", [""] * len(lines))
    states = _encoded_alike([*columns["from"], *columns["to"]])
    return TransitionRows(lines, states[: len(lines)], states[len(lines) :], columns["rate"], _encoded_alike(events))


def _encoded_alike(names: list[str]) -> list[str]:
    """Unicode has two ways to write é, which no one can tell apart. A name that comes in both takes the usual one."""
    present = set(names)
    return [usual if (usual := unicodedata.normalize("NFC", name)) in present else name for name in names]


def _column(heading: str) -> str:
    if (name := heading.lower()) not in _HEADINGS:
        hint = suggestion(name, _HEADINGS) or "; the columns are from, to, rate and, if wanted, event"
        raise ConfigError(f"{shorten(heading)} is unknown{hint}")
    return _HEADINGS[name]
