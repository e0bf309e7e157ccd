"""The columns of a table as values, with the labels beside them."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.numbers import NUMBER, decimal_marks, plain_columns, read_cell, refuse_error_value
from jaxrel.formats.tables.header import split_unit
from jaxrel.formats.tables.labels import HINT, Vocabulary, is_label
from jaxrel.formats.tables.opening import OpenTable, open_table

TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe)\W*", re.IGNORECASE)
_PERCENT = re.compile(r"(?:in )?(?:%|per ?cent|pct)", re.IGNORECASE)


class Table(NamedTuple):
    lines: Sequence[int]  # of the rows
    columns: dict[str, Any]  # by name: a list, or an array if the table is all plain numbers
    labels: dict[str, list[str]]  # the other columns, by heading
    units: dict[str, str]  # by name, where the heading gives one


def read_table(
    content: bytes,
    name_of: Callable[[str], str],
    vocabulary: Vocabulary,
    place: str,
    *,
    texts: Collection[str] = (),
    optional: Collection[str] = (),
    lacking: str = "the sweep has no designs",
) -> Table:
    """Read a table whose columns are inputs or labels.

    `name_of` gives the input of a heading, or raises ConfigError. The cells of the columns in `texts` stay text. In
    those that are `optional` an empty cell is "". `lacking` says what an empty table means.
    """
    table = open_table(content, name_of, place, lacking)
    names = table.names
    units = {name: unit for column, name in names.items() if (unit := split_unit(table.written[column])[1])}
    percent = {name for name, unit in units.items() if _PERCENT.fullmatch(unit)}
    units = {name: unit for name, unit in units.items() if name not in percent}
    plain = len(names) == len(table.written) and not percent and not any(name in texts for name in names.values())
    if plain and (numbers := table.numbers()) is not None:
        lines = range(table.line + 1, table.line + 1 + len(numbers))
        return Table(lines, dict(zip(names.values(), numbers.T.copy(), strict=True)), {}, units)
    if not names:
        headings = [heading for heading in table.written if heading]
        inputs = (heading for heading in headings if not is_label(heading, ["1"], vocabulary))
        if heading := next(inputs, ""):
            raise _unknown(table, heading, name_of)
        raise ConfigError(f"{place}, line {table.line}: the columns are all labels, so {lacking}")
    numbered, cells = table.cells(optional)
    labels = _labels(table, cells, name_of, vocabulary)
    for label in labels.values():
        if len(label) > 2 and TOTAL.fullmatch(label[-1]):
            raise ConfigError(f"{place}, line {numbered[-1]}: {shorten(label[-1])} looks like a sum; remove the row")
    if not (texts or percent or optional):
        arrays = plain_columns({name: cells[column] for column, name in names.items()})
        if arrays and all(np.isfinite(array).all() for array in arrays.values()):
            return Table(numbered, arrays, labels, units)
    numeric = [column for column, name in names.items() if name not in texts]
    marks = decimal_marks([cells[column] for column in numeric], table.separator)
    columns: dict[str, Any] = {}
    for column, name in names.items():
        read: dict[str, Any] = {}
        for line, cell in zip(numbered, cells[column], strict=True):
            if column not in numeric:
                if cell.startswith("#"):
                    refuse_error_value(cell, f"{place}, line {line}, {name}")
            elif cell and cell not in read:
                read[cell] = read_cell(cell, marks, where := f"{place}, line {line}, {name}")
                if name in percent and not cell.endswith("%"):
                    raise ConfigError(
                        f"{where}: under a heading in percent, {shorten(cell)} could be read in two ways; "
                        "write % in each cell, or write fractions and take it out of the heading"
                    )
        columns[name] = [read.get(cell, cell) for cell in cells[column]]
    return Table(list(numbered), columns, labels, units)


def _labels(
    table: OpenTable, cells: list[list[str]], name_of: Callable[[str], str], vocabulary: Vocabulary
) -> dict[str, list[str]]:
    """The columns that name no input, once none of them looks as if it were meant to."""
    labels: dict[str, list[str]] = {}
    for column, heading in enumerate(table.headings):
        if column in table.names or not (table.written[column] or any(cells[column])):
            continue
        if not table.written[column]:
            fractions = (cell for cell in cells[column] if NUMBER.fullmatch(cell) and not cell.isdecimal())
            if fraction := next(fractions, ""):
                raise ConfigError(
                    f"{table.place}, line {table.line}: column {column + 1} has no heading, "
                    f"and {shorten(fraction)} in it is no row number"
                )
        elif not is_label(heading, cells[column], vocabulary):
            raise _unknown(table, heading, name_of, f" ({HINT})")
        heading = " ".join(heading.split())
        while heading in labels or heading in table.names.values():
            heading += "_"
        labels[heading] = cells[column]
    return labels


def _unknown(table: OpenTable, heading: str, name_of: Callable[[str], str], advice: str = "") -> ConfigError:
    cause = f"{shorten(heading)} is unknown"
    try:
        name_of(split_unit(heading)[0])
    except ConfigError as error:
        cause = str(error)
    return ConfigError(f"{table.place}, line {table.line}: column {cause}{advice}")
