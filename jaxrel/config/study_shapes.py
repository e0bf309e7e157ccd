"""The ranges of the shapes that a sweep or an optimisation takes through many values."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from jaxrel.config.document.editing import assign
from jaxrel.config.document.inputs import Input, KeyPath
from jaxrel.config.document.variables import resolve_variables
from jaxrel.config.fields.section import spell
from jaxrel.config.fields.values import Scope
from jaxrel.config.loaded import LoadedConfig
from jaxrel.config.matching import ROOMY_STATES, validate_if_roomy
from jaxrel.config.shape_ranges import Ranges, Shaped, follows, span_over, within_limits
from jaxrel.config.studies.specs import OptimizeSpec, SweepSpec
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Tape
from jaxrel.distributions.phase_fit.range_match import Span
from jaxrel.distributions.targets import scaled_family

FEW_SHAPES = 8  # a list of no more is a structure for each, as a single shape takes fewer phases
_LEAST_LISTED_VARIANCE = 0.03  # a narrower time in a list takes too many phases to burden the others with

Given = TypeVar("Given")


def ranges_in_study(config: LoadedConfig, sweep: SweepSpec, optimize: OptimizeSpec | None) -> Ranges:
    """A range for each shape that follows an input with a range, or lists that are worth one structure."""
    if not config.shaped:
        return ()
    sampled = _by_path(config, {**sweep.sample, **(optimize.over if optimize else {})})
    spans = {path: (min(span[:2]), max(span[:2])) for path, span in sampled.items()}
    listed = _by_path(config, {**sweep.grid, **sweep.table})
    axes = {path: axis for path, axis in listed.items() if axis.numeric}
    found = []
    for key, shaped in config.shaped.items():
        sources = follows(config.document, key, [*spans, *axes])
        lists = {path: np.unique(axes[path].values).astype(float) for path in sources if path in axes}
        boxes = {**spans, **{path: _extremes(values, path) for path, values in lists.items()}}
        if (span := span_over(config.document, key, boxes)) is None:
            continue
        if len(lists) == len(sources):
            # A list can do without a range, so it gets one only where that costs no accuracy and fails no design.
            others = {path: axis for path, axis in axes.items() if path not in lists}
            if any(key[: len(path)] == path or path[:-1] == key[:-1] for path in listed if path not in axes):
                continue  # another axis changes what kind of time this is
            if not (_are_many(shaped, span, list(lists.values())) and _has_room(config, key, span, others)):
                continue
        found.append((key, span))
    return tuple(found)


def _by_path(config: LoadedConfig, by_name: Mapping[str, Given]) -> dict[KeyPath, Given]:
    found = {}
    for name, given in by_name.items():
        with contextlib.suppress(ConfigError):  # the check of the study reports it, with its place
            found[config.find(name, False).path] = given
    return found


def _extremes(values: np.ndarray, path: KeyPath) -> Span:
    usable = values[np.isfinite(values) & ((values > 0) | (path[0] == "variables"))]
    return (float(usable.min()), float(usable.max())) if len(usable) else (1.0, 1.0)


def _are_many(shaped: Shaped, span: Span, lists: list[np.ndarray]) -> bool:
    """Whether there are enough shapes to share a ladder, and none that is better off alone."""
    family = str(shaped.time.family)
    if math.prod(map(len, lists)) <= FEW_SHAPES or not all(within_limits(shaped, end) for end in span):
        return False
    if family == "gamma" and all((values % 1 == 0).all() for values in (*lists, np.array(span))):
        return False  # Erlang times, which their own phases match exactly
    return min(scaled_family(family, end).variance for end in span) >= _LEAST_LISTED_VARIANCE


def _has_room(config: LoadedConfig, key: KeyPath, span: Span, others: Mapping[KeyPath, Any]) -> bool:
    """Whether the ladder of a range leaves the chain small, even with the structural ones of `others` at their most."""
    target = Input(key, None)
    own = largest = assign(config.with_defaults(config.document, target), target, Tape().input())
    for path, axis in others.items():
        if config.is_structural(spell(path)):
            largest = assign(largest, Input(path, None), axis.values.max().item())
    matching = config.matching._replace(ranges=((key, span),))
    for document in (own, largest):
        with contextlib.suppress(ConfigError):  # the largest values need not make a system together
            scope = Scope(resolve_variables(document.get("variables", {})), config.files)
            matched = validate_if_roomy(config.model, config.model.own_keys(document), scope, matching)
            if matched is None or config.model.sizes.on_demand(matched.sections) > ROOMY_STATES:
                return False
    return True
