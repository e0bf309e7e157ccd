"""Ages from the dates on which units were installed and removed."""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.lives.sheet import Sheet
from jaxrel.formats.lives.statuses import OUTCOMES, Fate, status_key
from jaxrel.formats.numbers import BLANKS

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/. ,]+([0-9]{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/. ,]+([0-9]{1,4})\.?"
    r"(?:[t ,]+([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:\.[0-9]+)?)? ?([ap]m)?(?: utc)?)?"
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_YEAR, _LAST_YEAR = 1901, 2999  # beyond these, a database means "no date"


class Spans(NamedTuple):
    seconds: np.ndarray
    running: np.ndarray
    installed: np.ndarray
    warnings: list[str]


def readings(cell: str) -> tuple[datetime | None, datetime | None]:
    """The date with its day before its month, and after it. Both are the same where the form leaves no doubt."""
    try:
        if re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}$", cell):
            date = datetime.fromisoformat(cell)
            return (date.replace(tzinfo=date.tzinfo or UTC),) * 2
    except ValueError:
        pass
    if not (found := _WRITTEN.fullmatch(" ".join(cell[:80].casefold().split()))):
        return None, None
    first, second, third, hour, minute, seconds, half = found.groups()
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    clock = timedelta(hours=hours, minutes=int(minute or 0), seconds=int(seconds or 0))
    if len(first) == 4 and first.isdecimal():
        return (_date(first, second, third, clock),) * 2
    day_first, month_first = _date(third, second, first, clock), _date(third, first, second, clock)
    return (day_first, month_first) if (first + second).isdecimal() else (day_first or month_first,) * 2


def holds_dates(sheet: Sheet, column: int) -> bool:
    """Whether a column has dates, or nothing at all."""
    filled = [word for word in sheet.words(column)[0][:50] if not is_blank(word)]
    return not filled or any(any(readings(word)) for word in filled)


def is_blank(cell: str) -> bool:
    return cell.casefold() in ("", "nat", "0000-00-00", *BLANKS) or OUTCOMES.get(status_key(cell)) == Fate.SURVIVED


def spans(sheet: Sheet, installed: int, removed: int | None, until: str) -> Spans:
    """For how long each unit was in service."""
    columns = {"installed": installed} | ({} if removed is None else {"removed": removed})
    read, warnings = _read(sheet, columns)
    start, end = read["installed"], read.get("removed", np.full(len(sheet.lines), np.nan))
    running = np.isnan(end)
    sheet.refuse(np.isnan(start), "no date for installed; fill in the cell or remove the row")
    sheet.refuse(end < start, "the unit was removed before it was installed")
    if not until:
        cause = "no date for removed, so the unit is still running; give the last day of the records, as --until DATE"
        sheet.refuse(running, cause)
        return Spans(end - start, running, start, warnings)
    dates = set(filter(None, readings(until)))
    if len(dates) != 1:
        raise ConfigError(f"until: {shorten(until)} is {'ambiguous' if dates else 'no date'}; write it as 2024-12-31")
    last = _seconds(dates.pop())
    # The records hold all of their last day.
    sheet.refuse(np.fmax(start, end) >= last + 86_400, "this row has a date after --until, the last day of the records")
    return Spans(np.where(running, np.maximum(last, start), end) - start, running, start, warnings)


def _read(sheet: Sheet, columns: dict[str, int]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns in seconds, with NaN for no date. All their cells have the day and the month in one order."""
    cells = {name: sheet.words(column) for name, column in columns.items()}
    dates: dict[str, tuple[datetime | None, datetime | None]] = {}
    first_rows: dict[str, tuple[str, int]] = {}
    for name, (words, which) in cells.items():
        for word, row in zip(words, np.unique(which, return_index=True)[1], strict=True):
            if word not in dates and not is_blank(word):
                dates[word], first_rows[word] = readings(word), (name, int(row))

    def cite(word: str) -> str:
        name, row = first_rows[word]
        return f"{sheet.place(row)}, {name}: {shorten(word)}"

    for word in (word for word, both in dates.items() if not any(both)):
        raise ConfigError(f"{cite(word)} is not a date; write it as 2024-12-31, or format the cell as a date")
    against = [next((word for word, both in dates.items() if not both[order]), None) for order in (0, 1)]
    if against[0] and against[1]:
        raise ConfigError(f"{cite(against[0])} has the month first, but {shorten(against[1])} has the day first")
    if not any(against):
        for word in (word for word, both in dates.items() if both[0] != both[1]):
            raise ConfigError(
                f"{cite(word)} is ambiguous, as no row shows whether the day or the month comes first; "
                "write the dates as 2024-12-31"
            )
    chosen = {word: both[bool(against[0])] for word, both in dates.items()}
    seconds = {word: _seconds(date) for word, date in chosen.items() if date and _FIRST_YEAR <= date.year <= _LAST_YEAR}
    short = next((word for word in seconds if not re.search("[0-9]{4}", word)), None)
    warnings = [f"{cite(short)} has no full year, and is read as {chosen[short]:%Y-%m-%d}"] if short else []
    read = {
        name: np.array([seconds.get(word, np.nan) for word in words])[which] for name, (words, which) in cells.items()
    }
    return read, warnings


def _date(year: str, month: str, day: str, clock: timedelta) -> datetime | None:
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month))
    century = {2: 1900 if year >= "69" else 2000, 4: 0}.get(len(year))
    if century is None or clock > timedelta(days=1):
        return None
    try:
        return datetime(century + int(year), next(named, 0) or int(month), int(day), tzinfo=UTC) + clock
    except (ValueError, OverflowError):
        return None


def _seconds(date: datetime) -> float:
    return (date - _EPOCH).total_seconds()
