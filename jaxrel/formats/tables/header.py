"""Find the header of a table, below any title."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxrel.core.errors import ConfigError
from jaxrel.core.limits import MAX_TITLE_ROWS
from jaxrel.formats.numbers import DATE, NUMBER
from jaxrel.formats.tables.splitting import Row, is_comment, split_rows

DELIMITERS = ",;\t|"
ONE_TABLE = "a file holds one table, with one header above all its rows"

_SEARCHED = 1_000_000  # characters
_UNIT = re.compile(r"(.*\S)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))|(.*\S)\s+in\s+(\S+)")
_POSITION = re.compile(r"[0-9,\s]+")

Namer = Callable[[str], str]  # gives the name that a heading stands for, or ""


class Header(NamedTuple):
    delimiter: str
    line: int
    cells: list[str]


def split_unit(heading: str) -> tuple[str, str]:
    """`life [days]` as ("life", "days"). The brackets of `matrix[1,2]` hold no unit."""
    found = _UNIT.fullmatch(heading) if len(heading) < 200 else None
    unit = found and (found[2] or found[3] or found[5] or "").strip()
    return (found[1] or found[4], unit) if found and unit and not _POSITION.fullmatch(unit) else (heading, "")


def find_header(text: str, delimiters: str, named: Namer, place: str, lacking: str) -> Header:
    """The row that names most inputs. What is above it is a title, and is refused if it holds data."""
    tops = {delimiter: _top(text, delimiter, named, place) for delimiter in delimiters}
    found = [header for delimiter, rows in tops.items() for header in _candidates(rows, delimiter, named)]
    if delimiters == DELIMITERS and not any(named(cell) for header in found for cell in header.cells):
        tops[" "] = _top(text, " ", named, place)  # as numpy.savetxt separates columns
        found += [header for header in _candidates(tops[" "], " ", named) if all(map(named, header.cells))]
    if not found:
        raise ConfigError(f"{place}: the file is empty, so {lacking}")
    header = max(found, key=lambda one: (_count(named, one.cells), _count(_is_word, one.cells), -one.line))
    if not _count(_is_word, header.cells):
        raise ConfigError(f"{place}: no header; the first row must name an input for each column")
    if _count(named, header.cells):
        for delimiter, rows in tops.items():
            title = [row for row in rows if row[0] < header.line]
            _check_title(title, header, delimiter, named, place)
    return header


def _count(test: Callable[[str], object], cells: list[str]) -> int:
    return sum(bool(test(cell)) for cell in cells)


def _is_word(cell: str) -> bool:
    return bool(re.match(r"[^\W\d]", cell))


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.rstrip("% ")))


def _top(text: str, delimiter: str, named: Namer, place: str) -> list[Row]:
    """The rows among which the header is: those down to the first that has only numbers, below an input's name."""
    rows: list[Row] = []
    plain, headed = 0, False
    for line, cells in split_rows(text[:_SEARCHED], delimiter, place):
        rows.append((line, cells))
        if not _is_remark(cells):
            plain += 1
            if plain > MAX_TITLE_ROWS or (headed and all(_is_number(cell) for cell in cells if cell)):
                break
            headed = headed or any(map(named, cells))
    return rows


def _is_remark(cells: list[str]) -> bool:
    """Above the header, a lone # before other cells is the heading of row numbers."""
    return is_comment(cells, 2) and not (cells[0] == "#" and len(cells) > 1)


def _candidates(rows: list[Row], delimiter: str, named: Namer) -> Iterator[Header]:
    width = 0  # of the widest row so far that has only words
    for (line, cells), (_, below) in itertools.pairwise([*rows, (0, ["#"])]):
        if not _is_remark(cells) and (delimiter, cells[0]) != (" ", "#"):
            if not any(_is_number(cell) or DATE.fullmatch(cell) for cell in cells):
                width = max(width, len(cells))
            elif 1 < len(cells) <= width:
                continue  # a row of data, though a word in it, such as "Censored", may be a heading too
            yield Header(delimiter, line, cells)
        elif not _is_remark(below) and not any(map(named, below)):  # as numpy.savetxt writes a header
            first = cells[0].lstrip("# ")
            if any(map(named, headings := [first, *cells[1:]] if first else cells[1:])):
                yield Header(delimiter, line, headings)


def _check_title(title: list[Row], header: Header, delimiter: str, named: Namer, place: str) -> None:
    above: list[str] = []  # the latest row that may be the header of another table
    inputs = _count(named, header.cells)
    for line, cells in title:
        if _is_remark(cells):
            continue
        numbers, filled = _count(_is_number, cells), _count(bool, cells)
        like_a_row = delimiter == header.delimiter and len(cells) == len(header.cells) and numbers >= inputs
        # Below a row that names but one input, such as "Time, noon", only numbers tell a table from a title.
        fills = 1 < _count(named, above) <= filled or len(above) == len(cells) == 1
        if like_a_row or (len(cells) <= len(above) and (numbers or fills)):
            raise ConfigError(f"{place}, line {line}: this row is above the header on line {header.line}; {ONE_TABLE}")
        if not numbers and any(map(named, cells)):
            above = cells
