"""Tables that have the failures in one column and the survivors in another."""

import numpy as np

from jaxrel.formats.lives.cells import Sheet
from jaxrel.formats.lives.headings import PAIR, PAIR_COUNTS
from jaxrel.formats.lives.layout import Layout


def stacked(layout: Layout) -> Layout:
    """The same lives with a row for each filled cell of the pair: a number of units beside a time, or else an age."""
    sheet = layout.sheet
    values = sheet.numbers({name: layout.columns[name] for name in ("time", *PAIR, *PAIR_COUNTS) if layout.has(name)})
    cells = np.column_stack([values.get(name, np.full(len(sheet.lines), np.nan)) for name in PAIR])
    numbers = np.column_stack([values.get(name, np.ones(len(sheet.lines))) for name in PAIR_COUNTS])
    counted = "time" in values
    rows, sides = np.nonzero(~np.isnan(cells) & ((cells != 0) | (not counted)))
    sheet.refuse(np.full(len(cells), not len(rows)), "there are neither failures nor survivors")
    filled = cells[rows, sides]
    time, count = (values["time"][rows], filled) if counted else (filled, numbers[rows, sides])
    headings = [layout.heading("time") if counted else "time", "failed", "count"]
    lines = [sheet.lines[row] for row in rows.tolist()]
    long = Sheet(sheet.name, sheet.row_prefix, lines, headings, [time, 1.0 - sides, count], sheet.separator)
    return Layout(long, {"time": 0, "failed": 1, "count": 2})
