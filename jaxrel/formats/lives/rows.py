"""From the columns of a table to lives, with a check of every row.

A table with the failures in one column and the survivors in another is stacked first.
"""

from dataclasses import replace

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.limits import MAX_AGE, MAX_COUNT
from jaxrel.distributions.lives.records import Lives
from jaxrel.formats.lives.column_roles import Layout, is_last_inspection, layout_of
from jaxrel.formats.lives.dates import spans
from jaxrel.formats.lives.headings import (
    AGES,
    PAIR,
    PAIR_COUNTS,
    SECONDS,
    may_be,
    name_of,
    option,
    spelt_out,
    unit_of,
    words_of,
)
from jaxrel.formats.lives.reading import IGNORE, Reading
from jaxrel.formats.lives.sheet import DATE_HINT, Sheet
from jaxrel.formats.lives.statuses import Fate, fates, keys_of
from jaxrel.formats.lives.unread import adding_ages, doubts, refuse_totals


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


def lives_of(sheet: Sheet, reading: Reading) -> Lives:
    layout = layout_of(sheet, reading)
    refuse_totals(layout)
    if reading.until and not layout.has("installed"):
        raise ConfigError(f"{sheet.name}: until is for dates, but this table has ages; name the column installed")
    if layout.has(*PAIR):
        warnings = tuple(doubts(layout, None))
        lives = replace(_lives(stacked(layout), reading), warnings=warnings)
    else:
        lives = _lives(_with_marks_read(layout), reading)
    return replace(lives, notes=(*lives.notes, *_notes(layout)))


def _lives(layout: Layout, reading: Reading) -> Lives:
    sheet, columns = layout.sheet, layout.columns
    unit, factor = _unit(layout, reading.unit)
    values = sheet.numbers({name: column for name, column in columns.items() if name in (*AGES, "count")})
    origins = running = np.zeros(len(sheet.lines), bool)
    notes: list[str] = []
    warnings: list[str] = []
    if layout.has("installed"):
        seconds, running, origins, warnings = spans(sheet, columns["installed"], columns.get("removed"), reading.until)
        values["time"] = seconds / SECONDS[spelt_out(unit)] / factor
        notes.append(f"the ages are in {unit}")
    for name in AGES:
        if name in values:
            _check_ages(sheet, name, values[name])
    fate = _fates(layout, running)
    entry = np.nan_to_num(values.get("entry", np.zeros(len(sheet.lines))))
    if "time" in values:
        lower, upper = _times(sheet, values["time"], fate)
    else:
        lower, upper = _intervals(layout, values["from"], values["to"], fate)
    # Found failed at the first inspection: it was working when it entered.
    lower = np.where((lower == 0) & (entry < upper) & np.isfinite(upper), entry, lower)
    cause = f"entry is {{}}, which is after {'time' if 'time' in values else 'from'}, {{}}; both are ages since new"
    sheet.refuse(entry > lower, cause, entry, lower)
    warnings += doubts(layout, np.isfinite(upper))
    if not entry.any():
        warnings += adding_ages(layout, lower, np.isfinite(upper), origins)
    count = _counts(sheet, values.get("count", np.ones(len(lower))))
    if not layout.status and "time" in values:
        notes.append(f"there is no column failed, so every {'row' if fate is None else 'removal'} counts as a failure")
    kept = count > 0
    lower, upper, entry = (ages[kept] * factor for ages in (lower, upper, entry))
    return Lives(lower, upper, entry, count[kept], sheet.name, tuple(notes), unit, tuple(warnings))


def _with_marks_read(layout: Layout) -> Layout:
    """R and many books write a survivor's age as `1500+`."""
    sheet = layout.sheet
    cells = sheet.columns[layout.columns["time"]] if layout.has("time") and not layout.status else None
    if not isinstance(cells, list) or not any(cell.endswith("+") for cell in cells):
        return layout
    columns = [*sheet.columns, np.array([not cell.endswith("+") for cell in cells], float)]
    columns[layout.columns["time"]] = [cell.removesuffix("+").strip() for cell in cells]
    marked = replace(sheet, headings=[*sheet.headings, "failed"], columns=columns)
    return replace(layout, sheet=marked, columns=layout.columns | {"failed": len(sheet.columns)})


def _notes(layout: Layout) -> list[str]:
    """What was made of each heading, unless it is its column's own name or the user has said."""
    headings, notes = layout.sheet.headings, []
    found = {name: column for name, column in layout.columns.items() if column not in layout.chosen}
    if taken := [
        f"{shorten(headings[one])} as {name}"
        for name, one in found.items()
        if name not in (name_of(headings[one]), words_of(headings[one]))
    ]:
        notes.append(f"reading {', '.join(taken)}")
    if "censored" in found and "1" in keys_of(layout.sheet, found["censored"]):
        heading = headings[found["censored"]]
        notes.append(f"1 under {shorten(heading)} is a survivor; if it is a failure, give {option('failed', heading)}")
    if layout.others:
        notes.append(f"columns that are not read: {', '.join(shorten(headings[column]) for column in layout.others)}")
    return notes


def _unit(layout: Layout, wanted: str) -> tuple[str, float]:
    """The unit of the lives, and how many of it make one of the table's."""
    place = layout.sheet.name
    units = {name: unit for name in AGES if layout.has(name) and (unit := unit_of(layout.heading(name)))}
    if len(set(map(spelt_out, units.values()))) > 1:
        listed = ", ".join(f"{name} in {shorten(unit)}" for name, unit in units.items())
        raise ConfigError(f"{place}: the units differ ({listed}); give all ages in one unit")
    stated = next(iter(units.values()), "")
    if layout.has("installed") and spelt_out(wanted := wanted or "days") not in SECONDS:
        raise ConfigError(f"unit: dates give ages in {', '.join(SECONDS)}, not {shorten(wanted)}")
    if not (stated and wanted) or spelt_out(stated) == spelt_out(wanted):
        return wanted or stated, 1.0
    if not {spelt_out(stated), spelt_out(wanted)} <= set(SECONDS):
        raise ConfigError(f"{place}: the ages are in {shorten(stated)}, and cannot be given in {shorten(wanted)}")
    return wanted, SECONDS[spelt_out(stated)] / SECONDS[spelt_out(wanted)]


def _fates(layout: Layout, running: np.ndarray) -> np.ndarray | None:
    sheet, status = layout.sheet, layout.status
    if status is None:
        return np.where(running, Fate.SURVIVED, Fate.FAILED) if layout.has("installed") else None
    column = layout.columns[status]
    fate = fates(sheet, column, status, layout.codes if column in layout.chosen else None, running)
    if layout.codes and status == "censored":  # the user has listed only the removals that were no failures
        fate[running] = Fate.SURVIVED
    sheet.refuse(running & (fate != Fate.SURVIVED), "the unit failed, but has no date for removed")
    removal = layout.heading("removed") if layout.has("removed") and column not in layout.chosen else ""
    if may_be("removed", removal) and "fail" in words_of(removal):  # the status may be today's, after a repair
        choices = f"{option(status, sheet.headings[column])} or {option(IGNORE, sheet.headings[column])}"
        choices = choices.replace("{", "{{").replace("}", "}}")
        cause = f"the unit has a date of failure, but the status of a survivor; give {choices}"
        sheet.refuse(~running & (fate == Fate.SURVIVED), cause)
    return fate


def _check_ages(sheet: Sheet, name: str, ages: np.ndarray) -> None:
    sheet.refuse(ages < 0, f"{name} is {{}}, but an age cannot be negative", ages)
    odd = (ages > MAX_AGE) | ((ages > 0) & (ages < 1 / MAX_AGE))
    if name == "to":
        odd &= np.isfinite(ages)
    sheet.refuse(odd, f"{name} is {{}}, but an age must be 0 or between {1 / MAX_AGE:g} and {MAX_AGE:g}", ages)
    known = ages[np.isfinite(ages)]
    if len(known) > 2 and known.min() > 1950_00_00 and known.max() < 2100_00_00:
        month, day = known // 100 % 100, known % 100
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (day % 1 == 0)).all():
            sheet.refuse(np.isfinite(ages), f"{name} is {{}}, which is a date; {DATE_HINT}", ages)


def _times(sheet: Sheet, times: np.ndarray, fate: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    sheet.refuse(np.isnan(times), "no value for time; fill in the cell or remove the row")
    lower = upper = times
    if fate is not None:
        sheet.refuse(fate == Fate.INTERVAL, "a failure within an interval needs the columns from and to")
        lower, upper = np.where(fate == Fate.LEFT, 0.0, times), np.where(fate == Fate.SURVIVED, np.inf, times)
    _refuse_failures_at_0(sheet, upper)
    return lower, upper


def _intervals(
    layout: Layout, lower: np.ndarray, upper: np.ndarray, fate: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    sheet = layout.sheet
    upper = np.where(np.isnan(upper), np.inf, upper)
    if fate is not None:
        left, sound, closed = fate == Fate.LEFT, fate == Fate.SURVIVED, np.isfinite(upper)
        cause = "the unit is left-censored, but from is {} and to is {}; write 0 for from, or call it an interval"
        sheet.refuse(left & closed & (lower > 0) & (lower != upper), cause, lower, upper)
        cause = "the unit failed within an interval, but from and to are both {}"
        sheet.refuse((fate == Fate.INTERVAL) & (lower == upper), cause, lower)
        upper = np.where(left & ~closed & (lower > 0), lower, upper)
        at_end = np.isnan(lower) | (is_last_inspection(layout.heading("from")) & (lower < upper))
        lower = np.where(left, 0.0, np.where(sound & closed & at_end, upper, lower))
    if name_of(layout.heading("from")) != "from":  # R, Minitab and JMP leave out the start of a first interval
        first = np.isfinite(upper) & (True if fate is None else fate != Fate.FAILED)
        lower = np.where(np.isnan(lower) & first, 0.0, lower)
    sheet.refuse(np.isnan(lower), "no value for from; write 0 for a unit found failed at its first inspection")
    sheet.refuse(upper < lower, "to is {}, which is before from, {}; leave it empty for a survivor", upper, lower)
    if fate is not None:
        sheet.refuse(~sound & np.isinf(upper), "the unit failed, but to is empty; for a known age, repeat from")
        found = np.isfinite(upper) & (upper > lower)
        sheet.refuse(sound & found, "the unit did not fail, but to is {}; leave it empty for a survivor", upper)
        upper = np.where(sound, np.inf, upper)
    _refuse_failures_at_0(sheet, upper)
    return lower, upper


def _refuse_failures_at_0(sheet: Sheet, upper: np.ndarray) -> None:
    sheet.refuse(
        upper == 0,
        "a failure at the age 0 fits no life distribution; remove units that never worked, "
        "or use the columns from and to for a failure between 0 and the first inspection",
    )


def _counts(sheet: Sheet, count: np.ndarray) -> np.ndarray:
    sheet.refuse(np.isnan(count), "no value for count; write 1 for a single unit")
    bad = (count < 0) | (count > MAX_COUNT) | (count != np.floor(count))
    sheet.refuse(bad, f"count is {{}}, but must be a whole number from 0 to {MAX_COUNT:,}", count)
    if not count.any():
        raise ConfigError(f"{sheet.name}: every count is 0, so there are no lives")
    return count
