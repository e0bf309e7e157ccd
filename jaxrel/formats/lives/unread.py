"""The columns that are not read. One that may change the fit is refused, or gets a warning."""

import difflib
import re
from collections.abc import Iterator

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.lives.column_roles import FEW_VALUES, Layout
from jaxrel.formats.lives.dates import holds_dates, is_blank
from jaxrel.formats.lives.headings import (
    NAMES,
    PAIR,
    SECONDS,
    STATUSES,
    is_measured,
    may_be,
    name_of,
    option,
    spelt_out,
    split_unit,
    words_of,
)
from jaxrel.formats.lives.reading import IGNORE
from jaxrel.formats.lives.statuses import ANSWERS, OUTCOMES, SURE, Fate, advice, keys_of, meanings, status_key

_LABEL = re.compile(r"serial|\bid\b|site|location|plant|model|batch|\blot\b|supplier|name|comment|note|remark")
_STATUS = re.compile(r"cens|susp|surviv|\bstate|status|event|outcome|alive|running")
_CAUSE = re.compile(r"fail|mode\b|cause|defect|reason")
_CODES = {"", "-1", "0", "1", "2", "3", "ja", "nein", "oui", "non", "si", *ANSWERS}
_SOUND = {word for word, fate in OUTCOMES.items() if fate == Fate.SURVIVED} - {"right"}
_COUNT = re.compile(
    r"^(?:n|no|nr|num|number|w|wt|weights?|units|items|pieces|pcs|cases|total|amount|size|anzahl|nombre|cantidad)$"
    r"|^(?:n|no|num|number) \w|\b(?:freq|frequency|qty|quantity|cnt|failures|survivors|suspensions|at risk|inspected)\b"
    r"|^(?:case|sample|group) (?:weights?|size)$"
)
_SELDOM_COUNT = ("no", "nr", "size", "amount", "total")  # more often a label or a quantity, so not refused
_IDENTITY = re.compile(
    r"(?:unit|asset|item|serial|system|machine|engine|equipment|vehicle|tag|subject|pump)"
    r"(?: (?:id|no|number|name|tag))?"
    r"|id|sn|s n|(?!subset|group|batch|lot|site|model|mode)\w+ id"
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)


def refuse_totals(layout: Layout) -> None:
    sheet = layout.sheet
    for column in set(range(len(sheet.headings))) - set(layout.columns.values()):
        if isinstance(cells := sheet.columns[column], list) and _TOTAL.fullmatch(cells[-1]):
            raise ConfigError(f"{sheet.place(-1)}: {shorten(cells[-1])} is not a unit; remove the row")


def doubts(layout: Layout, failed: np.ndarray | None) -> Iterator[str]:
    """Warnings about the other columns. `failed` is what the table says of each row without them, if anything."""
    for column in layout.others:
        _check_units(layout, column)
        yield from _as_number(layout, column)
        if failed is not None:
            _check_removal(layout, column, failed)
            yield from (_as_second_status if layout.status else _as_status)(layout, column, failed)


def adding_ages(layout: Layout, ages: np.ndarray, failed: np.ndarray, origins: np.ndarray) -> Iterator[str]:
    """A warning if the rows of a unit look like the history of its repairs, counted from one of the `origins`."""
    sheet = layout.sheet
    labels = [column for column in layout.others if _IDENTITY.fullmatch(words_of(sheet.headings[column]))]
    for column in [layout.columns["id"]] if layout.has("id") else labels:
        words, unit = sheet.words(column)
        if len(words) == len(unit):
            continue
        order = np.lexsort((origins, unit))
        earlier, later = order[:-1], order[1:]
        same = (unit[earlier] == unit[later]) & (origins[earlier] == origins[later])
        same &= np.array([bool(word) and spelt_out(word) not in SECONDS for word in words])[unit[earlier]]
        if not same.any():
            continue
        oldest = np.zeros(len(words))
        np.maximum.at(oldest, unit, ages)
        rises = (ages[later] - ages[earlier])[same]
        repeated = np.union1d(earlier[same], later[same])
        ends = repeated[~failed[repeated]]
        # A history ends with its one survivor. With none, only the order of the rows can tell.
        ended = len(ends) and (ages[ends] == oldest[unit[ends]]).all()
        if rises.any() and (ended or (rises >= 0).all() or ((rises < 0).all() and len(rises) > FEW_VALUES)):
            yield (
                f"{shorten(words[unit[earlier[same][0]]])} has several rows under {shorten(sheet.headings[column])}, "
                "and its ages seem to add up over its repairs, but each row is fitted as a new unit. If a repair "
                "makes a unit as new, give the times between failures; if it does not, give the age at the repair "
                "before as entry"
            )
            return


def _check_units(layout: Layout, column: int) -> None:
    sheet, heading = layout.sheet, layout.sheet.headings[column]
    if not sheet.is_numeric(column) and re.search(r"\b(?:units?|uom)$", words_of(heading)):
        units = {spelt_out(word) for word in sheet.words(column)[0][:20]} & {*SECONDS, "km", "miles", "cycles"}
        if len(units) > 1:
            raise ConfigError(
                f"{sheet.name}: the units differ under {shorten(heading)}; give all ages in one unit, "
                f"or {option(IGNORE, heading)} if they are not the units of the ages"
            )


def _as_number(layout: Layout, column: int) -> Iterator[str]:
    sheet, heading = layout.sheet, layout.sheet.headings[column]
    if not sheet.is_numeric(column) or not any(sheet.words(column)[0]):
        return
    words, near = words_of(heading), _near(heading)
    ignore = f"if not, give {option(IGNORE, heading)}"
    if words == "tr" and may_be("time", layout.heading("time") if layout.has("time") else "x"):
        raise ConfigError(f"{sheet.name}: 'tr' may be a right truncation, which cannot be fitted; {ignore}")
    for name in ("count", "entry"):
        if (name in near or name in words.split()) and not layout.has(name):
            raise ConfigError(
                f"{sheet.name}: the column {shorten(heading)} is unknown; did you mean '{name}'? "
                f"If so, give {option(name, heading)}; {ignore}"
            )
    if is_measured(heading):
        return
    named = bool(_COUNT.search(words)) or may_be("count", heading)
    if (values := sheet.whole(column)) is None:
        if may_be("count", heading) and not layout.has("count"):
            yield f"{shorten(heading)} is not read as a count, as not all of it is whole numbers"
        return
    if (values == 1).all() or (layout.has("count") and not any(may_be(name, heading) for name in PAIR)):
        return
    doubt = f"{shorten(heading)} may be the number of units in each row; if so, give {option('count', heading)}"
    if layout.has("count", *PAIR):
        if named and np.nanmax(values) > 1:
            yield f"{shorten(heading)} may be a count, but is not read; give {option(IGNORE, heading)} to confirm"
    elif sheet.numbers_rows(column):
        if may_be("count", heading):
            yield f"{doubt}; it is taken for the number of the row"
    elif named and np.nanmax(values) > 1:
        if words not in _SELDOM_COUNT:
            raise ConfigError(f"{sheet.name}: {doubt}; {ignore}")
        yield f"{doubt}; {ignore}"
    elif not (_LABEL.search(words) or _IDENTITY.fullmatch(words)) and _is_like_counts(values):
        yield f"{doubt}; {ignore}"


def _is_like_counts(values: np.ndarray) -> bool:
    """Grouped lives have many rows of one unit and some of many, unlike the codes 1, 2, 3 of a kind or a place."""
    return bool((values == 1).mean() >= 0.25 and values.min() == 1 and values.max() > len(np.unique(values)) + 1)


def _as_status(layout: Layout, column: int, failed: np.ndarray) -> Iterator[str]:
    """Where no status is read, the rows that count as failures may not all be."""
    sheet, heading = layout.sheet, layout.sheet.headings[column]
    if layout.has("installed") and holds_dates(sheet, column):
        return
    words, keys = words_of(heading), keys_of(sheet, column, failed)
    if not keys or (len(keys) == 1 and layout.has("from") and not failed.all() and not keys & {"left", "right"}):
        return
    mixed = 1 < len(keys) <= FEW_VALUES
    named = _is_named_status(heading) or (mixed and any(may_be(name, heading) for name in STATUSES))
    coded = (keys - {""} and keys <= {"", *ANSWERS}) or (mixed and keys <= _CODES and keys & {"-1", "ja", "oui", "si"})
    worded = keys & {"f", "s"} or any(SURE.search(key) or (len(key) > 1 and key in _SOUND) for key in keys)
    gaps = "" in keys and len(keys_of(sheet, column)) > 1 and _CAUSE.search(words)  # a survivor has no cause
    few = mixed and len(keys) < failed.sum() and not (_LABEL.search(words) or _IDENTITY.fullmatch(words))
    few = few and (not sheet.is_numeric(column) or keys <= _CODES or "0" in keys)  # and not the settings of a test
    signs = bool(named or coded or worded or gaps)
    if layout.has("time"):
        refused, doubted = signs or bool(few), False
    elif layout.has("from"):  # if some rows have no `to`, the table has its own way to show a survivor
        refused = signs and bool(failed.all() or keys & {"left", "right"})
        doubted = signs or bool(few and failed.all())
    elif layout.has("removed") and "fail" in words_of(layout.heading("removed")):
        refused, doubted = False, bool(named or coded or keys & _SOUND)
    else:
        refused, doubted = signs, bool(few)
    doubt = (
        f"there is no column failed, but {shorten(heading)} may say which units failed; "
        f"{advice(heading, keys_of(sheet, column))}; if it is no status, give {option(IGNORE, heading)}"
    )
    if refused:
        raise ConfigError(f"{sheet.name}: {doubt}")
    if doubted:
        yield doubt


def _as_second_status(layout: Layout, column: int, failed: np.ndarray) -> Iterator[str]:
    sheet, heading = layout.sheet, layout.sheet.headings[column]
    words, which = sheet.words(column)
    worded = all(status_key(word) in OUTCOMES for word in words) and any(SURE.search(word.lower()) for word in words)
    if not (worded or _is_named_status(heading)):
        return
    keys, read = list(map(status_key, words)), layout.heading(str(layout.status))
    known = meanings(keys, next((name for name in STATUSES if may_be(name, heading)), "status"))
    choice = f"give {option(IGNORE, heading)} to confirm that"
    inspected = layout.has("time") and max(known.values(), default=0) > Fate.FAILED
    if inspected or ("left" in known and "left" not in keys_of(sheet, layout.columns[str(layout.status)])):
        if layout.columns[str(layout.status)] not in layout.chosen and layout.has("time"):
            raise ConfigError(
                f"{sheet.name}: {shorten(heading)} has failures found at inspections, which {shorten(read)} does not "
                f"show; give {option('status', heading)}, or {option(IGNORE, heading)}"
            )
        yield f"{shorten(heading)} has failures found at inspections, but the status is {shorten(read)}; {choice}"
        return
    says = np.array([min(known.get(key, -1), 1) for key in keys])[which]
    mixed = np.intersect1d(which[failed], which[~failed]).size
    if (mixed and len(keys) > 1) or ((says >= 0) & (says != failed)).any():
        yield f"{shorten(heading)} looks like a status and disagrees with {shorten(read)}, which is read; {choice}"


def _check_removal(layout: Layout, column: int, failed: np.ndarray) -> None:
    """A unit with another date of removal has not run until the end of the records."""
    sheet, heading = layout.sheet, layout.sheet.headings[column]
    if not (layout.has("installed") and may_be("removed", heading) and holds_dates(sheet, column)):
        return
    blanks = [
        np.array(list(map(is_blank, words)))[which]
        for words, which in map(sheet.words, (column, layout.columns.get("removed", column)))
    ]
    if (ended := ~blanks[0] & blanks[1] & ~failed).any():
        raise ConfigError(
            f"{sheet.place(int(np.argmax(ended)))}: the unit counts as still running, but has a date under "
            f"{shorten(heading)}; put all removals in one column with a status, or give {option(IGNORE, heading)}"
        )


def _is_named_status(heading: str) -> bool:
    words = words_of(heading)
    alias = len(words) > 1 and words not in ("code", "condition", "result", "delta")
    alias = alias and any(may_be(name, heading) for name in STATUSES)
    return bool(alias or name_of(heading) in STATUSES or _near(heading) & set(STATUSES) or _STATUS.search(words))


def _near(heading: str) -> set[str]:
    return {NAMES[name] for name in difflib.get_close_matches(split_unit(heading)[0], NAMES, cutoff=0.75)}
