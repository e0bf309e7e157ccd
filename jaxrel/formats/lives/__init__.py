"""A table of the lives of units: a CSV or .xlsx file, or columns in memory."""

import contextlib
import functools
import re
from typing import Any

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.distributions.lives.records import Lives
from jaxrel.formats.lives.column_roles import is_called
from jaxrel.formats.lives.headings import AGES, DATES, may_be, name_of
from jaxrel.formats.lives.reading import AS_WRITTEN, Reading, reading_of
from jaxrel.formats.lives.rows import lives_of
from jaxrel.formats.lives.sheet import Sheet
from jaxrel.formats.tables import open_table
from jaxrel.formats.tables.opening import OpenTable

__all__ = ["Reading", "lives_from_columns", "read_lives", "reading_of"]


@functools.lru_cache(maxsize=4)
def read_lives(content: bytes, name: str, reading: Reading = AS_WRITTEN) -> Lives:
    """The lives in a file with this content. Errors begin with `name`."""
    table = _open(content, name, reading)
    place = f"{name}, line"
    if (numbers := table.numbers()) is not None:
        lines = range(table.line + 1, table.line + 1 + len(numbers))
        return lives_of(Sheet(name, place, lines, table.headings, list(numbers.T.copy()), table.separator), reading)
    numbered, cells = table.cells(optional=table.names.values())
    return lives_of(Sheet(name, place, numbered, table.headings, list(cells), table.separator), reading)


def lives_from_columns(columns: Any, name: str = "the table", reading: Reading = AS_WRITTEN) -> Lives:
    """The lives in a DataFrame or a dict of columns. Errors count rows from 0."""
    headings, cells = [], []
    for heading, values in columns.items():
        headings.append(str(heading).strip())
        cells.append(_column(values, f"{name}, column {heading!r}"))
    if len(lengths := {len(column) for column in cells}) > 1:
        raise ConfigError(f"{name}: the columns differ in length, from {min(lengths)} to {max(lengths)}")
    if not any(lengths):
        raise ConfigError(f"{name}: no rows, so there are no lives")
    return lives_of(Sheet(name, f"{name}, row", range(len(cells[0])), headings, cells, ","), reading)


def _open(content: bytes, name: str, reading: Reading) -> OpenTable:
    """Find the header by any heading that may be read. What each one is, `layout_of` decides."""
    given = [text for _, heading in reading.columns for text in (heading, heading.rpartition(":")[0]) if text]
    spaced = re.search(rb"[0-9] +[0-9A-Za-z]+[.\s]", content[:10_000])  # then "time failed" is two headings

    def known(heading: str) -> str:
        if any(is_called(heading, text) for text in given):
            return heading
        if spaced and all(map(name_of, heading.split())):
            return name_of(heading)
        alias = any(may_be(column, heading) for column in (*AGES, *DATES, "failures"))
        return name_of(heading) or (heading if alias else "")

    try:
        return open_table(content, known, name, "there are no lives")
    except ConfigError:
        with contextlib.suppress(ConfigError):  # a title may have such words as "hours" too
            table = open_table(content, name_of, name, "there are no lives")
            if {"time", "from"} & set(table.names.values()):
                return table
        raise


def _column(values: Any, place: str) -> np.ndarray | list[str]:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(())
    if array.ndim != 1:
        raise ConfigError(f"{place}: must be a list with one value for each row")
    hidden = np.ma.getmaskarray(values) if np.ma.isMaskedArray(values) else np.zeros(len(array), bool)
    if array.dtype.kind in "biuf":
        return np.where(hidden, np.nan, array.astype(float))
    cells = ("" if masked or cell is np.ma.masked else str(cell) for cell, masked in zip(array, hidden, strict=True))
    return ["" if cell in ("None", "nan", "<NA>", "NaT") else cell.strip() for cell in cells]
