"""The fit of a time that gives `data` in place of its parameters."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from jaxrel.core.errors import ConfigError, reworded
from jaxrel.core.expressions.grammar import shorten
from jaxrel.distributions.families import FITTED, PARAMETERS
from jaxrel.distributions.lives import FittedTime, fit_family
from jaxrel.formats.lives import read_lives, reading_of
from jaxrel.formats.text import Attachment

READING_KEYS = ("columns", "until", "unit")  # how to read the data


def fitted_time(
    place: str, data: Attachment, family: str | None, given: Collection[str], in_steps: bool, reading: Mapping[str, Any]
) -> FittedTime:
    """The fit of the section at `place`, which has the keys `given` beside its data and their `reading`."""
    choice = f"{', '.join(FITTED[:-1])} or {FITTED[-1]}"
    if in_steps:
        raise ConfigError(f"{place}.data: lives are fitted in continuous time only, and this model counts steps")
    if family is None:
        raise ConfigError(f"{place}.family: missing; say which to fit to the data: {choice} (`jaxrel fit` ranks them)")
    if family not in FITTED:
        raise ConfigError(f"{place}.data: the family {shorten(family)} cannot be fitted; use {choice}")
    if clashing := [key for key in PARAMETERS if key in given]:
        raise ConfigError(f"{place}.{clashing[0]}: is fitted to {place}.data; give data or parameters, not both")
    try:
        return fit_family(read_lives(data.content, data.path, reading_of(**reading)), family)  # both are cached
    except ConfigError as error:
        keys = '; in a config, the options are keys of the time: columns = { NAME = "HEADING" }, until and unit'
        raise reworded(error, f"{place}.data: {error}{keys if ' --' in str(error) else ''}") from None


def fit_note(fit: FittedTime, data: Attachment) -> str:
    """What was fitted to what, and what the fit or the reader has to add."""
    parameters = " and ".join(f"{key} {value:.6g}" for key, value in fit.parameters.items())
    counts = {"failure": fit.lives.failures, "survivor": fit.lives.units - fit.lives.failures}
    lives = " and ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    fitted = f"{fit.family} with {parameters} is fitted to {lives} in {os.path.basename(data.path)}"
    return "; ".join([fitted, *fit.lives.notes, *fit.lives.warnings, *fit.warnings])
