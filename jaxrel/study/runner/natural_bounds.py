"""Which ends of a study's inputs are natural bounds, as 1 is for a probability: the config refuses what lies beyond.

Asking the config finds them for a variable too, and for a model of the user's own.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from jaxrel.config import Config
from jaxrel.config.studies.specs import SpacedAxis
from jaxrel.core.errors import ConfigError, LimitError

_STEP = 1e-6  # relative
_NEAR = 0.05  # of an input's range


def natural_bounds(study: Config, own: Config, design: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    """Return the "lowest" and "highest" value of each input, where they are bounds. `own` is the config of `design`.

    Each try checks a whole config, so only the ends at 1 and those near this design are tried.
    """
    found: dict[str, dict[str, float]] = {}
    for name, low, high in _ranges(study):
        if not low < high or name not in design:
            continue
        whole = study.is_structural(name)
        for end, value, sign in (("lowest", low, -1), ("highest", high, 1)):
            if (whole and value % 1) or (value != 1 and abs(design[name] - value) > _NEAR * (high - low)):
                continue
            beyond = int(value) + sign if whole else value + sign * _STEP * (abs(value) or high - low)
            others = {other: given for other, given in design.items() if not study.is_structural(other)}
            if _is_refused(own, others | {name: beyond}) and not _is_refused(own, others):
                found.setdefault(name, {})[end] = float(value)
    return found


def _ranges(config: Config) -> Iterator[tuple[str, float, float]]:
    for name, axis in {**config.sweep.grid, **config.sweep.table}.items():
        if isinstance(axis, SpacedAxis):
            yield name, min(axis.span[:2]), max(axis.span[:2])
        elif axis.numeric and axis.values.dtype.kind in "iuf":
            yield name, float(axis.values.min()), float(axis.values.max())
    for name, span in {**config.sweep.sample, **(config.optimize.over if config.optimize else {})}.items():
        yield name, span.low, span.high


def _is_refused(config: Config, values: Mapping[str, Any]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            config.override(values)
    except Exception as error:  # whatever a user's model raises, the run's results must still be written
        return isinstance(error, ConfigError) and not isinstance(error, LimitError)
    return False
