"""Times that are fitted to data, in a document: setting their parameters, and the files that a grid lists."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from jaxrel.config.document.editing import assign
from jaxrel.config.document.inputs import Input, KeyPath, fetch, locate
from jaxrel.config.document.variables import at
from jaxrel.config.fields.fitted import READING_KEYS, fitted_time
from jaxrel.config.fields.section import Section, spell, walk
from jaxrel.config.fields.values import NUMERIC, Kind
from jaxrel.core.errors import ConfigError
from jaxrel.distributions.families import FITTED, PARAMETERS
from jaxrel.formats.text import Attachment, read_bytes


def with_fit_written_out(document: dict[str, Any], target: Input, files: Mapping[str, Attachment]) -> dict[str, Any]:
    """If `target` is a parameter of a fitted time, put the estimates in place of the data, so that one can change."""
    path, section = target.key[:-1], fetch(document, target.key[:-1])
    if target.key[-1] not in PARAMETERS or target.variable or not isinstance(section, dict):
        return document
    if not isinstance(name := section.get("data"), str) or section.get("family") not in FITTED:
        return document
    with at(spell((*path, "data"))):
        data = files.get(name) or Attachment(name, read_bytes(name))
    reading = {key: section[key] for key in READING_KEYS if key in section}
    fit = fitted_time(spell(path), data, section["family"], section, in_steps=False, reading=reading)
    kept = {key: value for key, value in section.items() if key != "data" and key not in reading}
    return assign(document, Input(path, None), {**kept, **fit.parameters})


def data_in_grid(schema: type[Section], document: dict[str, Any]) -> Iterator[tuple[KeyPath, str]]:
    """The place and the name of each file of lives in the values of `[sweep.grid]`."""
    grid = fetch(document, ("sweep", "grid"))
    for name, values in grid.items() if isinstance(grid, dict) else ():
        with contextlib.suppress(ConfigError):  # the check of the study reports it, with its place
            target = locate(schema, (), name)
            for position, value in enumerate(values if isinstance(values, list) and target.form not in NUMERIC else ()):
                for path, form, held in walk(target.form, value):
                    if form is Kind.FILE and isinstance(held, str) and (*target.key, *path)[-1] == "data":
                        yield ("sweep", "grid", name, position, *path), held
