"""Which column of a table of lives is which: as the user says, by its name, or as other programs call it."""

import re
from dataclasses import dataclass, field

import numpy as np

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.lives.dates import holds_dates
from jaxrel.formats.lives.headings import (
    DATES,
    LAYOUT,
    PAIR,
    PAIR_COUNTS,
    STATUSES,
    is_measured,
    may_be,
    name_of,
    option,
    split_unit,
    words_of,
)
from jaxrel.formats.lives.reading import IGNORE, Reading
from jaxrel.formats.lives.sheet import Sheet
from jaxrel.formats.lives.statuses import OUTCOMES, SURE, keys_of, meanings

FEW_VALUES = 4  # a column with no more may be a status, or a setting of a test

_VAGUE = ("age", "distance", "day", "week", "t", "x")  # a life only if no other column could be
_STARTS, _ENDS = r"(?:t ?)?(?:start|begin)(?: time)?|time ?1", r"(?:t ?)?(?:end|stop)(?: time)?|time ?2"


@dataclass
class Layout:
    sheet: Sheet
    columns: dict[str, int] = field(default_factory=dict)  # by name
    chosen: set[int] = field(default_factory=set)  # those that the user named, if only to ignore them
    codes: list[str] = field(default_factory=list)  # the cells for which the chosen status holds

    @property
    def status(self) -> str | None:
        return next((name for name in STATUSES if name in self.columns), None)

    @property
    def others(self) -> list[int]:
        """The columns of which nothing has been said."""
        taken = {*self.columns.values(), *self.chosen}
        return [column for column, heading in enumerate(self.sheet.headings) if heading and column not in taken]

    def has(self, *names: str) -> bool:
        return any(name in self.columns for name in names)

    def heading(self, name: str) -> str:
        return self.sheet.headings[self.columns[name]]

    def like(self, name: str) -> list[int]:
        return [column for column in self.others if may_be(name, self.sheet.headings[column])]

    def adopt(self, name: str, candidates: list[int]) -> None:
        if len(candidates) > 1:
            options = " or ".join(option(name, self.sheet.headings[column]) for column in candidates[:4])
            raise ConfigError(f"{self.sheet.name}: more than one column could be {name}; give {options}")
        if candidates:
            self.columns[name] = candidates[0]


def layout_of(sheet: Sheet, reading: Reading) -> Layout:
    layout = Layout(sheet)
    _as_chosen(layout, reading)
    _by_name(layout)
    if not layout.has("time"):
        _find_ages(layout)
    _find_pair(layout)
    _check_ages(layout)
    if not layout.has(*PAIR):
        if not layout.status:
            _find_status(layout)
        if not layout.has("count"):
            layout.adopt("count", [column for column in layout.like("count") if _is_plain_count(sheet, column)])
    if not layout.has("entry", "installed"):
        layout.adopt("entry", list(filter(sheet.is_numeric, layout.like("entry"))))
    return layout


def is_called(heading: str, given: str) -> bool:
    """Whether the user means this heading, whatever its case and its unit."""
    return given.casefold() in (heading.casefold(), split_unit(heading)[0], words_of(heading))


def _as_chosen(layout: Layout, reading: Reading) -> None:
    sheet = layout.sheet

    def matches(given: str) -> list[int]:
        exact = [column for column, heading in enumerate(sheet.headings) if heading == given]
        return exact or [column for column, heading in enumerate(sheet.headings) if is_called(heading, given)]

    for name, given in reading.columns:
        if not matches(given) and name in ("failed", "censored") and ":" in given:
            given, _, codes = given.rpartition(":")
            layout.codes = [code.strip() for code in codes.split(",")]
        if not (found := matches(given)):
            hint = suggestion(given, sheet.headings) or f" among {_listed(sheet)}"
            raise ConfigError(f"{sheet.name}: for {name}, there is no column {shorten(given)}{hint}")
        if name != IGNORE and len(found) > 1:
            raise ConfigError(f"{sheet.name}: there are two columns {shorten(given)}; rename one")
        if found[0] in layout.chosen or (name in STATUSES and layout.status):
            raise ConfigError(f"{sheet.name}: {option(name, given)} clashes with another choice of a column")
        layout.chosen.update(found)
        if name != IGNORE:
            layout.columns[name] = found[0]


def _by_name(layout: Layout) -> None:
    settled = set(layout.columns)
    for names, rivals in (
        ((*STATUSES, *PAIR), STATUSES),
        (("time", *DATES), ("time", "from", "to")),
        (("from", "to"), ("time",)),
    ):
        settled.update(rivals if layout.has(*names) else ())
    for column in layout.others:
        name = name_of(layout.sheet.headings[column])
        if name and name not in settled and layout.columns.setdefault(name, column) != column:
            raise ConfigError(f"{layout.sheet.name}: there are two columns for {name}")
    for name in [name for name in STATUSES if name in layout.columns][1:]:
        del layout.columns[name]


def _find_ages(layout: Layout) -> None:
    sheet = layout.sheet
    said = layout.has("from", "to", *DATES)
    numeric = {name: list(filter(sheet.is_numeric, layout.like(name))) for name in ("time", "from", "to")}
    times = [column for column in numeric["time"] if column not in (*numeric["from"], *numeric["to"])]
    dated = {name: [column for column in layout.like(name) if holds_dates(sheet, column)] for name in DATES}
    if layout.has("failed") and not layout.has("removed") and holds_dates(sheet, layout.columns["failed"]):
        dated["removed"].append(layout.columns["failed"])
    if layout.has(*DATES) or (not said and all(dated.values())):
        if times and not said:
            raise ConfigError(
                f"{sheet.name}: the ages could come from a column or from the dates; give "
                f"{option('time', sheet.headings[times[0]])} or "
                f"{option('installed', sheet.headings[dated['installed'][0]])}"
            )
        for name in DATES:
            layout.adopt(name, [] if layout.has(name) else dated[name])
        if layout.has("failed") and layout.columns["failed"] == layout.columns.get("removed"):
            del layout.columns["failed"]
    elif said or numeric["from"]:
        layout.adopt("from", [] if layout.has("from") else numeric["from"])
        if not layout.has("to"):
            inspected = layout.has("from") and is_last_inspection(layout.heading("from"))
            layout.adopt("to", numeric["to"] or (times if inspected else []))
    elif not (len(times) == 1 and words_of(sheet.headings[times[0]]) in _VAGUE and len(_measured(layout)) > 1):
        layout.adopt("time", [] if _is_pair_of_ages(layout) else times)


def is_last_inspection(heading: str) -> bool:
    """Weibull++ gives the last inspection and the end time, and a survivor is sound up to the second."""
    return words_of(heading).startswith("last inspect")


def _measured(layout: Layout) -> list[int]:
    """The columns that could hold ages."""
    sheet = layout.sheet
    return [
        column
        for column in layout.others
        if sheet.is_numeric(column)
        and (may_be("time", sheet.headings[column]) or len(sheet.words(column)[0]) > FEW_VALUES)
        and (may_be("time", sheet.headings[column]) or not sheet.numbers_rows(column))
        and not may_be("count", sheet.headings[column])
    ]


def _is_pair_of_ages(layout: Layout) -> bool:
    headings = [heading for heading in layout.sheet.headings if words_of(heading) not in ("index", *PAIR_COUNTS)]
    return layout.has(*PAIR) or (len(headings) == 2 and all(map(may_be, PAIR, headings)))


def _find_pair(layout: Layout) -> None:
    """Failures and survivors in a column each: their numbers beside a time, and otherwise their ages."""
    sheet = layout.sheet
    if layout.has("from", "to", "count", *DATES, *PAIR) or layout.columns.get(layout.status or "") in layout.chosen:
        return
    free = sorted({*layout.others, *(layout.columns[name] for name in ("failed", "censored") if layout.has(name))})
    counted = {} if layout.has("time") else {words_of(sheet.headings[one]): one for one in free}
    counted = {name: counted[name] for name in PAIR_COUNTS if name in counted}
    free = [column for column in free if column not in counted.values()]
    found = [[one for one in free if may_be(name, sheet.headings[one]) and sheet.is_numeric(one)] for name in PAIR]
    if [len(columns) for columns in found] != [1, 1]:
        return
    (failures,), (survivors,) = found
    if layout.has("time"):
        counts = [sheet.whole(column) for column in (failures, survivors)]
        plain = counts[0] is not None and counts[1] is not None and np.nanmax(np.fmax(counts[0], counts[1])) > 1
    else:
        plain = _is_pair_of_ages(layout)
    if plain and layout.columns.get(layout.status or "", failures) in (failures, survivors):
        layout.columns = {name: column for name, column in layout.columns.items() if name not in STATUSES}
        layout.columns |= {"failures": failures, "survivors": survivors, **counted}


def _is_plain_count(sheet: Sheet, column: int) -> bool:
    """`n` may also number the rows, `N` be cycles, and `frequency` be 50 or 60."""
    heading, values = sheet.headings[column], sheet.whole(column)
    if values is None or is_measured(heading) or sheet.numbers_rows(column):
        return False
    return " " in words_of(heading) or np.nanmin(values) < 10


def _find_status(layout: Layout) -> None:
    """The first column whose every cell is plain. Any other is compared with it later."""
    sheet = layout.sheet
    lifelines = layout.has("time") and layout.heading("time") == "T"
    candidates = [(name, column) for name in STATUSES for column in layout.like(name)]
    for name, column in [*candidates, *(("", column) for column in layout.others if not sheet.is_numeric(column))]:
        keys = keys_of(sheet, column) - ({""} if layout.has("installed") else set())
        if name:
            plain = keys <= set(meanings(keys, name)) and (lifelines or words_of(sheet.headings[column]) != "e")
        else:
            plain = keys <= set(OUTCOMES) and (keys == {"f", "s"} or any(map(SURE.search, keys)))
        if keys and plain:
            layout.columns[name or "status"] = column
            return


def _check_ages(layout: Layout) -> None:
    sheet = layout.sheet
    given = [name for name in ("time", "from", "to", *DATES) if layout.has(name)]
    if layout.has(*PAIR) and (given not in ([], ["time"]) or layout.has("count", "entry", *STATUSES)):
        raise ConfigError(f"{sheet.name}: the columns failures and survivors go with time alone, or with no other")
    if given in (["time"], ["from", "to"], ["installed"], list(DATES)) or layout.has(*PAIR):
        return
    if len(given) > 1:
        raise ConfigError(f"{sheet.name}: there are columns for both {given[0]} and {given[1]}; {LAYOUT}")
    missing = {"from": "to", "to": "from", "removed": "installed"}[given[0]] if given else "time"
    raise ConfigError(f"{sheet.name}: no column '{missing}' among {_listed(sheet)}; {_hint(layout, missing)}; {LAYOUT}")


def _hint(layout: Layout, missing: str) -> str:
    sheet = layout.sheet
    numeric = [sheet.headings[one] for one in _measured(layout) or filter(sheet.is_numeric, layout.others)]
    dates = [sheet.headings[one] for one in layout.others if any(sheet.words(one)[0]) and holds_dates(sheet, one)]
    if missing == "time":
        start, end = ([one for one in sheet.headings if re.fullmatch(form, words_of(one))] for form in (_STARTS, _ENDS))
        if len(dates) > 1:
            return f"if these are the dates, give {option('installed', dates[0])} {option('removed', dates[1])}"
        if start and end:
            return (
                f"give {option('from', start[0])} {option('to', end[0])} if units failed between these ages, or "
                f"{option('entry', start[0])} {option('time', end[0])} if they were watched between them"
            )
        if layout.like("installed") and layout.like("removed"):
            return "if these are dates, format their cells as dates, or write them as 2024-12-31"
    options = [option(missing, heading) for heading in (dates if missing == "installed" else numeric)[:4]]
    return f"say which it is, as with {' or '.join(options) or option(missing, 'HEADING')}"


def _listed(sheet: Sheet) -> str:
    return ", ".join(shorten(heading) for heading in sheet.headings[:12] if heading)
