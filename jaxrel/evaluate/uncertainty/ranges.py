"""The range that one match must cover for each uncertain shape."""

import bisect
from collections.abc import Mapping
from functools import partial

import numpy as np

from jaxrel.config import Config
from jaxrel.config.document.inputs import KeyPath, fetch
from jaxrel.config.fields.section import spell
from jaxrel.core.errors import ConfigError
from jaxrel.distributions.phase_fit.range_match import AFFORDABLE_SPANS
from jaxrel.distributions.targets import scaled_family


def with_drawn_shapes(config: Config, shapes: Mapping[KeyPath, np.ndarray]) -> Config:
    """The config in which these shapes are continuous over their draws. A range that it states itself is kept.

    Draws that no phases can match, and outliers that would take hundreds, outside the range. They fail
    with a reason.
    """
    ranges = {}
    for key, drawn in shapes.items():
        shaped = config.shaped[key]
        if fetch(config.document, shaped.range_key) is None:
            ranges[spell(key)] = _matchable(str(shaped.time.family), drawn, spell(key))
    return config.with_shape_ranges(ranges) if ranges else config


def narrowed(config: Config, shapes: Mapping[KeyPath, np.ndarray]) -> Config:
    """The config with its ranges cut down to these draws, which shortens the search for their phases."""
    ranges = {}
    for key, drawn in shapes.items():
        span = config.shaped[key].time.span
        if span and len(inside := drawn[(span[0] <= drawn) & (drawn <= span[1])]):
            ranges[spell(key)] = float(inside.min()), float(inside.max())
    return config.with_shape_ranges(ranges) if ranges else config


def _matchable(family: str, drawn: np.ndarray, place: str) -> tuple[float, float]:
    """The least and the greatest draw within the family's limits. Those limits enclose 1 in every family."""
    within = partial(_within_limits, family)
    ordered = np.sort(drawn[(drawn > 0) & (drawn < np.inf)]).tolist()
    low, high = AFFORDABLE_SPANS[family]
    if ordered and low <= ordered[len(ordered) // 2] <= high:
        ordered = [shape for shape in ordered if low <= shape <= high]
    first = bisect.bisect(ordered, False, key=lambda shape: shape >= 1 or within(shape))
    last = bisect.bisect(ordered, False, key=lambda shape: shape > 1 and not within(shape)) - 1
    if first > last:
        raise ConfigError(f"uncertain.inputs: no draw of {place} is a value that a {family} time can be matched at")
    return ordered[first], ordered[last]


def _within_limits(family: str, shape: float) -> bool:
    try:
        scaled_family(family, shape)
    except ConfigError:
        return False
    return True
