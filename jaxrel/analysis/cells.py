"""Values as text: for people to read, and for CSV."""

import csv
import math
import re
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from jaxrel.analysis.table import Table

_CELLS_READ = 8_000_000  # at once; sorted rows lie all over the file, so every reading goes through all of it
_CELLS_WRITTEN = 200_000  # at once; as Python strings they take ten times the room
_FORMULA = re.compile(r"[\t\n]|\s*[=+\-@＝＋－＠]")


def readable(value: Any, digits: int = 7) -> str:
    """Write a value for a person. An availability of 0.99999999 keeps its nines and does not become 1."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float | np.floating):
        value = float(value)
        if 1e-14 < 1 - value < 0.01:
            digits = max(digits, min(16, 3 - math.floor(math.log10(1 - value))))
        if 1 <= abs(value) < 1e9:
            digits = max(digits, len(f"{abs(value):.0f}"))  # 16760 reads better than 1.676e+04
        return f"{value + 0.0:.{digits}g}"
    return printable(str(value))


def readable_within(value: float, error: float) -> str:
    """Write a value down to the second digit of its error: further digits would be noise.

    >>> readable_within(-28.30854, 0.072), readable_within(0.9804969, 0.0011)
    ('-28.309', '0.9805')
    """
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return readable(value)
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return readable(value) if digits > 7 else readable(float(f"{value:.{max(digits, 1)}g}"))


def rounded_to(value: float, error: float) -> float:
    """Round a value at the second digit of its error."""
    if error == math.inf:
        return float(f"{value:.2g}")
    return round(float(value), 1 - math.floor(math.log10(error))) + 0.0 if error > 0 else value


def with_interval(value: float, error: float, digits: int = 7) -> str:
    """Write a simulated value and half of its interval. With an error of NaN it is exact, and gets its `digits`.

    >>> with_interval(0.99999997013, 6.2e-9), with_interval(16763.2, 340.0), with_interval(3.04e-8, 6e-10)
    ('0.9999999701 +/- 6.2e-09', '16760 +/- 340', '3.040e-08 +/- 6.0e-10')
    """
    if math.isnan(error) or not math.isfinite(value):
        return readable(value, digits)
    value, margin = (
        rounded_to(value, error),
        f"{error:#.2g}" if 0 < error < 9.95 else readable(rounded_to(error, error), 2),
    )
    if not 1e-14 * abs(value) < error < math.inf or not value:
        return f"{readable(value)} +/- {margin}"
    decimals, size = 1 - math.floor(math.log10(error)), math.floor(math.log10(abs(value)))
    text = f"{value:.{max(decimals, 0)}f}" if -5 < size < 9 else f"{value:.{max(decimals + size, 0)}e}"
    return f"{text} +/- {margin}"


def shortened(text: str, width: int) -> str:
    """A user's text, short enough for a plot or a table."""
    text = printable(text)
    return text if len(text) <= width else text[: width - 1] + "…"


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def readable_column(values: np.ndarray) -> list[str]:
    """Write values to stand under each other. Numbers of about one size get the same decimals, so the points align."""
    cells = [readable(value) for value in values]
    if values.dtype.kind != "f":
        return cells
    if any("e" in cell for cell in cells):
        decimals = max(len(cell.partition("e")[0].partition(".")[2]) for cell in cells if "e" in cell)
        return [f"{value:.{decimals}e}" if "e" in cell else cell for value, cell in zip(values, cells, strict=True)]
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or sizes.max() > 100 * sizes.min():
        return cells
    decimals = max(len(cell.partition(".")[2]) for cell in cells)
    return [f"{value + 0.0:.{decimals}f}" for value in values]


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey and an image cannot hold."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def write_csv(table: Table, batches: Iterable[np.ndarray], stream: TextIO) -> None:
    """Write a header, then every column of the rows numbered in `batches`. Numbers read back exactly.

    Units come last, in columns of their own such as `unit.life`, so that a column's name is the same everywhere.
    """
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, [*table.columns, *(f"unit.{name}" for name in table.units)]))
    read, written = (max(1, cells // len(table.columns)) for cells in (_CELLS_READ, _CELLS_WRITTEN))
    for batch in batches:
        for start in range(0, len(batch), read):
            columns = [table.read(name, batch[start : start + read]) for name in table.columns]
            for first in range(0, len(columns[0]), written):
                cells = [_csv_cells(values[first : first + written]) for values in columns]
                cells += [[_inert(unit)] * len(cells[0]) for unit in table.units.values()]
                writer.writerows(zip(*cells, strict=True))


def _csv_cells(values: np.ndarray) -> list[Any]:
    if values.dtype == bool:
        return np.where(values, "true", "false").tolist()
    return list(map(_inert, values)) if values.dtype == object else values.tolist()


def _inert(text: str) -> str:
    """A spreadsheet takes a cell that starts with an apostrophe as text, whatever follows."""
    text = text.replace("\r", "\n")  # the writer would leave a bare return unquoted, and it would start a new row
    return f"'{text}" if _FORMULA.match(text) else text
