"""A table whose header has been found, and its cells as text."""

import contextlib
import functools
import io
import logging
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.numbers import points_are_decimal
from jaxrel.formats.tables.header import DELIMITERS, ONE_TABLE, Namer, find_header, split_unit
from jaxrel.formats.tables.splitting import is_comment, split_rows, swallows_rows
from jaxrel.formats.tables.workbook import table_text

INDEX = "index"  # stands for the heading that pandas and R leave out above their row names


class OpenTable(NamedTuple):
    text: str
    place: str
    lacking: str
    named: Namer
    delimiter: str
    line: int  # of the header
    written: list[str]  # its cells
    names: dict[int, str]  # by column, but for those with no heading or no name

    @property
    def headings(self) -> list[str]:
        """The header, with `INDEX` in an empty cell just before its first heading."""
        first = next(column for column, heading in enumerate(self.written) if heading)
        return [INDEX if column == first - 1 else heading for column, heading in enumerate(self.written)]

    @property
    def separator(self) -> str:
        """The delimiter. One column alone shows none, so a comma in it can only be part of a number."""
        return self.delimiter if len(self.written) > 1 else ""

    def numbers(self) -> np.ndarray | None:
        """The rows at NumPy's speed, if they are nothing but numbers that can be read in only one way."""
        body = self._body().rstrip().encode(errors="replace")
        if not body or not all(self.headings) or body.translate(None, b"0123456789.eE+- \n" + self.delimiter.encode()):
            return None
        if not points_are_decimal(body):
            return None
        try:
            numbers = np.loadtxt(io.BytesIO(body), delimiter=self.delimiter, ndmin=2)
        except ValueError:
            return None
        whole = numbers.shape == (body.count(b"\n") + 1, len(self.written))
        return numbers if whole and np.isfinite(numbers).all() else None

    def cells(self, optional: Collection[str]) -> tuple[Sequence[int], list[list[str]]]:
        """The line of each row, and the text of each column. Only the `optional` names may lack a value."""
        needed = {column: name for column, name in self.names.items() if name not in optional}
        if (even := self._even_cells()) and all(all(even[column]) for column in needed):
            return range(self.line + 1, self.line + 1 + len(even[0])), even
        headings, spelt = self.headings, self._spellings()
        width, labelled = len(headings), min(self.names, default=0) if headings[0] else 0
        quoted, last = '"' in self.text, self.line
        lines, flat = [], []
        for line, cells in split_rows(self.text, self.delimiter, self.place):
            if line <= self.line:
                continue
            if quoted and line > last + 1:
                self._check_quotes(cells, line)
            apart, last = line > last + 1, line
            if cells == self.written or is_comment(cells, width, labelled):
                continue
            if apart or not spelt.isdisjoint(map(str.lower, cells)):
                self._refuse_second_header(cells, line)
            cells += [""] * (width - len(cells))
            self._check_row(cells, headings, needed, line)
            lines.append(line)
            flat += cells
        if not lines:
            raise ConfigError(f"{self.place}: no rows below the header, so {self.lacking}")
        if labelled:
            self._warn_of_hashes(lines, flat[::width])
        return lines, [flat[column::width] for column in range(width)]

    def _body(self) -> str:
        return "".join(self.text.split("\n", self.line)[self.line :])

    def _spellings(self) -> set[str]:
        return {*(heading.lower() for heading in self.written if heading), *self.names.values()}

    def _even_cells(self) -> list[list[str]] | None:
        """The columns at the speed of `split`, if each line is a row with a cell for each heading and nothing odd."""
        body, width = self._body().rstrip("\n"), len(self.written)
        if not all(self.headings) or self.delimiter == " " or any(odd in body for odd in '"[{#\u200b\ufeff'):
            return None
        if any(row.count(self.delimiter) != width - 1 for row in body.split("\n")):
            return None
        cells = list(map(str.strip, body.replace("\n", self.delimiter).split(self.delimiter)))
        if not self._spellings().isdisjoint(map(str.lower, cells)):
            return None
        columns = [cells[column::width] for column in range(width)]
        return columns if all(columns[0]) or all(map(any, zip(*columns, strict=True))) else None

    def _check_quotes(self, cells: list[str], line: int) -> None:
        for cell in cells:
            if "\n" in cell and swallows_rows(cell, self.delimiter, len(self.written)):
                raise ConfigError(
                    f"{self.place}, line {line}: a quote above is not closed, so one cell holds several rows: "
                    f"{shorten(cell)}"
                )

    def _warn_of_hashes(self, lines: list[int], labels: list[str]) -> None:
        """If only some labels begin with #, their rows may have been meant as comments."""
        hashed = [line for line, label in zip(lines, labels, strict=True) if label.startswith("#")]
        if 0 < len(hashed) < len(lines):
            advice = "begins with #, but is read as a row with that label; to leave it out, delete it"
            logging.getLogger("jaxrel").warning("%s, line %d: %s", self.place, hashed[0], advice)

    def _refuse_second_header(self, cells: list[str], line: int) -> None:
        """Its names could pass for variables, and the rows below would be read under the wrong headings."""
        labels = {heading.lower() for column, heading in enumerate(self.written) if column not in self.names}
        others = [cell for cell in cells if cell and cell.lower() not in labels]
        if len(others) >= len(self.names) > 0 and all(map(self.named, others)):
            raise ConfigError(f"{self.place}, line {line}: this is a second header; {ONE_TABLE}")

    def _check_row(self, cells: list[str], headings: list[str], needed: dict[int, str], line: int) -> None:
        for column, cell in enumerate(cells):
            if cell and (column >= len(headings) or not headings[column]):
                hint = "; with decimal commas, separate the columns by semicolons" if self.delimiter == "," else ""
                raise ConfigError(
                    f"{self.place}, line {line}: {shorten(cell)} is in column {column + 1}, which has no heading{hint}"
                )
        for column, name in needed.items():
            if not cells[column]:
                raise ConfigError(f"{self.place}, line {line}: no value for {name}")


def open_table(content: bytes, name_of: Callable[[str], str], place: str, lacking: str) -> OpenTable:
    """Find the header. `name_of` gives a heading's name; for one that has none it gives "" or raises ConfigError."""

    @functools.lru_cache(maxsize=4096)
    def named(heading: str) -> str:
        if re.search(r"[^\W\d_eE]|^[eE]", heading):  # numbers are many, and name nothing
            for attempt in dict.fromkeys((heading, split_unit(heading)[0])):
                with contextlib.suppress(ConfigError):
                    return name_of(attempt)
        return ""

    text, delimiters = table_text(content, place, named), DELIMITERS
    if declared := re.match(r'"?sep=([^\n"])"?[^\n\w]*(?=\n)', text, re.IGNORECASE):
        delimiters, text = declared[1], text[declared.end() :]
    delimiter, line, headings = find_header(text, delimiters, named, place, lacking)
    if len(headings) == 1 and delimiter == "," and not text.split("\n", line)[line - 1].rstrip().endswith(","):
        delimiter = ";"  # a lone column is not split at its decimal commas
    names: dict[int, str] = {}
    for column, name in enumerate(map(named, headings)):
        if name in names.values():
            raise ConfigError(f"{place}, line {line}: there are two columns for {name}")
        if name:
            names[column] = name
    return OpenTable(text, place, lacking, named, delimiter, line, headings, names)
