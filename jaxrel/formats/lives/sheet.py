"""The cells of a table of lives, as numbers and as words."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.numbers import BLANKS, decimal_marks, plain_columns, read_cell

DATE_HINT = "lives are durations, so name the columns of dates with --column installed=... --column removed=..."

_DATE = re.compile(
    r"[0-9]{1,4}([-/.]) ?[0-9]{1,2}\1 ?[0-9]{1,4}(?:[ T].*)?|[0-9]{4}-[0-9]{2}"
    r"|(?=.*[0-9]).*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*",
    re.IGNORECASE,
)
_GROUPED_MILLIONS = re.compile(r"[0-9]+\.[0-9]{3}\.[0-9]{3}")
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,\s'’]*(?:[eE][-+]?\d+)?\+?")
_MISSING = (*BLANKS, "*", ".")  # the last two are Minitab's and JMP's
_NEVER = ("inf", "+inf", "infinity", "∞")


@dataclass(frozen=True)
class Sheet:
    """Columns of text, or of numbers with NaN for an empty cell."""

    name: str
    row_prefix: str
    lines: Sequence[int]
    headings: list[str]
    columns: list[Any]
    separator: str

    def place(self, row: int) -> str:
        return f"{self.row_prefix} {self.lines[row]}"

    def refuse(self, bad: np.ndarray, cause: str, *columns: np.ndarray) -> None:
        """Stop at the first bad row. `cause` has a {} for its value in each of `columns`."""
        if rows := int(np.count_nonzero(bad)):
            row = int(np.argmax(bad))
            others = f" (and so in {rows - 1:,} more row{'s' * (rows > 2)})" if rows > 1 else ""
            raise ConfigError(f"{self.place(row)}: {cause.format(*(f'{c[row]:.12g}' for c in columns))}{others}")

    def numbers(self, columns: dict[str, int]) -> dict[str, np.ndarray]:
        """These columns by name, with NaN where there is no value."""
        given = {name: self.columns[column] for name, column in columns.items()}
        texts = {name: cells for name, cells in given.items() if isinstance(cells, list)}
        for name, cells in texts.items():
            if any(blank in cells for blank in ("NA", "nan", "inf", "Inf")):  # as R and NumPy write a survivor's `to`
                texts[name] = ["" if name == "to" and cell.lower() in (*BLANKS, *_NEVER) else cell for cell in cells]
        if (plain := plain_columns(texts)) is not None:
            return given | plain
        marks = decimal_marks(texts.values(), self.separator)
        for name, cells in texts.items():
            read: dict[str, float] = {}
            for row, cell in enumerate(cells):
                if cell not in read:
                    read[cell] = _number(cell, marks, f"{self.place(row)}, {name}")
            given[name] = np.array([read[cell] for cell in cells], float)
        return given

    def words(self, column: int) -> tuple[list[str], np.ndarray]:
        """The distinct cells of a column in the order of their first rows, and which of them each row has."""
        cells = self.columns[column]
        if not isinstance(cells, list):
            values, first, which = np.unique(cells, return_index=True, return_inverse=True)
            order = np.argsort(first)
            return ["" if math.isnan(value) else f"{value:.12g}" for value in values[order]], np.argsort(order)[which]
        index = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
        return list(index), np.array([index[cell] for cell in cells])

    def is_numeric(self, column: int) -> bool:
        """Whether a column begins with numbers, or is empty."""
        cells = self.columns[column]
        if not isinstance(cells, list):
            return True
        filled = (cell for cell in cells if cell and cell.lower() not in (*_MISSING, *_NEVER))
        first = list(itertools.islice(filled, 20))
        return 2 * sum(bool(_NUMERAL.fullmatch(cell)) and not _is_date(cell) for cell in first) >= len(first)

    def whole(self, column: int) -> np.ndarray | None:
        """A column of whole numbers from 0 up, with NaN where there is no value; None for any other."""
        try:
            values = self.numbers({"count": column})["count"]
        except ConfigError:
            digits = all(re.fullmatch(r"[0-9]{1,3}(?:[.,][0-9]{3})*|[0-9]*", cell) for cell in self.columns[column])
            if not digits:
                return None
            values = np.array([float(re.sub("[.,]", "", cell) or "nan") for cell in self.columns[column]])
        known = values[~np.isnan(values)]
        return values if len(known) and (known >= 0).all() and (known == np.floor(known)).all() else None

    def numbers_rows(self, column: int) -> bool:
        """Whether a column holds 1, 2, 3 and so on in any order, or the same from 0."""
        values = self.whole(column)
        if values is None or len(values) < 3:
            return False
        return bool(values.min() <= 1 and (np.diff(np.sort(values)) == 1).all())


def _is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell[:80])) and not _GROUPED_MILLIONS.fullmatch(cell)


def _number(cell: str, marks: set[str], place: str) -> float:
    if not cell or cell.lower() in _MISSING:
        return math.nan
    if cell.lower() in _NEVER:
        return math.inf
    if _is_date(cell):
        raise ConfigError(f"{place}: {shorten(cell)} is a date; {DATE_HINT}")
    if ":" in cell:
        raise ConfigError(f"{place}: {shorten(cell)} is a clock time; write a duration as a plain number, such as 12.5")
    value = None if cell.endswith("%") else read_cell(cell, marks, place)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ConfigError(f"{place}: {shorten(cell)} is not a number; write a plain one, with any unit in the heading")
    return value
