"""Which shapes of a config can be continuous inputs, and over what ranges their phases then have to serve."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.config.addressing import addressing
from jaxrel.config.document.inputs import KeyPath, fetch, names_in, with_sources
from jaxrel.config.document.variables import in_order
from jaxrel.config.fields import ModelConfig, PhaseType
from jaxrel.config.fields.section import spell, walk
from jaxrel.config.fields.values import Scope, read_number
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Symbol, Tape
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.distributions.families import MATCHED, MOMENTS, shape_key
from jaxrel.distributions.phase_fit.range_match import Span
from jaxrel.distributions.targets import scaled_family

Ranges = tuple[tuple[KeyPath, Span], ...]  # by the key of the shape or cv

DEFAULT_SPANS = {"shape": (0.5, 3.5), "cv": (0.5, 2.0)}  # for an input of which nothing more is known
MARGIN = 1.1  # a default range reaches at least this factor beyond the config's own value
_POINTS = 4096  # at which an expression is tried for its range


class Shaped(NamedTuple):
    """A time whose shape can vary, and the key of that."""

    key: KeyPath
    time: PhaseType

    @property
    def range_key(self) -> KeyPath:
        return (*self.key[:-1], f"{self.key[-1]}_range")


def shaped_times(sections: ModelConfig, document: dict[str, Any], varied: Collection[KeyPath]) -> dict[KeyPath, Shaped]:
    """The times that are matched in relative terms and whose phases no key tells apart."""
    times = ((path, time) for path, _, time in walk(None, sections) if isinstance(time, PhaseType))
    return {
        (key := (*path, shape_key(str(time.family)))): Shaped(key, time)
        for path, time in times
        if time.family in MATCHED and time.match != MOMENTS
        if not addressing(sections, document, spell(path), time, varied)
    }


def default_spans(shaped: Shaped) -> tuple[Span, Span]:
    """A generous range that holds the config's own value, and a close one for chains that have no room for it."""
    value, (low, high) = getattr(shaped.time, shaped.key[-1]), DEFAULT_SPANS[shaped.key[-1]]
    below, above = (end if within_limits(shaped, end) else value for end in (value / MARGIN, value * MARGIN))
    return (min(low, below), max(high, above)), (below, above)


def follows(document: dict[str, Any], key: KeyPath, inputs: Iterable[KeyPath]) -> list[KeyPath]:
    """Those of these inputs that set a key, as itself or through variables."""
    given, inputs = fetch(document, key), list(inputs)
    if key in inputs:
        return [key]
    kept = {name: text for name, text in document.get("variables", {}).items() if ("variables", name) not in inputs}
    sources = with_sources(names_in(given) if isinstance(given, str) else (), kept)
    return [path for path in inputs if path[0] == "variables" and path[1] in sources]


def span_over(document: dict[str, Any], key: KeyPath, boxes: Mapping[KeyPath, Span]) -> Span | None:
    """The least and the greatest positive value of a key while inputs stay in their boxes, if any of them sets it."""
    if not (sources := follows(document, key, boxes)):
        return None
    if key in boxes:
        return boxes[key]
    tape, table = Tape(), document.get("variables", {})
    table = {**table, **{name: tape.input() for _, name in sources}}
    known: dict[str, Any] = {}
    for name in filter(with_sources(names_in(fetch(document, key)), table).__contains__, in_order(table)):
        known[name] = read_number(table[name], Scope(known))
    if not isinstance(shape := read_number(fetch(document, key), Scope(known)), Symbol):
        return None
    # Half of the coordinates lie on a face, so that the corners, where most expressions peak, are among the points.
    shares = np.clip(np.random.default_rng(0).uniform(-0.5, 1.5, (len(sources), _POINTS)), 0, 1)
    lows, highs = np.array([boxes[path] for path in sources]).T[..., None]
    with np.errstate(all="ignore"):
        values = shape.coefficient * evaluate(tape, [shape.node], [lows * (1 - shares) + highs * shares])
    values = values[np.isfinite(values) & (values > 0)]
    return (float(values.min()), float(values.max())) if len(values) else None


def within_limits(shaped: Shaped, shape: float) -> bool:
    try:
        scaled_family(str(shaped.time.family), shape)
    except ConfigError:
        return False
    return True
