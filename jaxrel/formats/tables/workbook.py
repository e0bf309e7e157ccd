"""The text of a table, whether it was saved as text or as a workbook."""

import csv
import io
import itertools
import logging
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.limits import MAX_FILE_BYTES, MAX_TABLE_BYTES, MAX_TITLE_ROWS
from jaxrel.formats.numbers import NUMBER, may_be_grouped
from jaxrel.formats.tables.header import Namer
from jaxrel.formats.text import decode, unpacked

# openpyxl's quick reader passes over what these find in the XML. Some programs put a prefix on each tag.
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col)\s(?=[^<>]*hidden=["'](?:1|true))([^<>]*)""")
_POSITION = re.compile(rb"""\b(?:r|min|max)=["']([0-9]+)""")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")

_RECALCULATE = "open the file in a spreadsheet, recalculate it (in LibreOffice, with Ctrl+Shift+F9) and save it"
_log = logging.getLogger("jaxrel")


def table_text(content: bytes, path: str, named: Namer) -> str:
    """A file as CSV text. Of a workbook that is one sheet, with a line for each row."""
    if len(content) > MAX_TABLE_BYTES:
        raise LimitError(f"{path} is larger than the limit of {MAX_TABLE_BYTES // 10**6:,} MB")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ConfigError(f"{path} is an old .xls workbook, or has a password; save it as .xlsx or CSV")
    if not (content.startswith(b"PK\3\4") and zipfile.is_zipfile(io.BytesIO(content))):
        return decode(unpacked(content, path, MAX_TABLE_BYTES), path)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise LimitError(f"{path}, unpacked, is larger than the limit of {MAX_FILE_BYTES // 10**6:,} MB")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            sheet = _chosen(_sheets(content, values=True), path, named)
            xml = archive.read(sheet._worksheet_path)
            rows: set[int] = set()  # the numbers of those that hold anything
            columns: set[int] = set()
            for number, row in enumerate(_unmerged(sheet.iter_rows(values_only=True), xml, named), 1):
                writer.writerow(texts := _texts(row))
                if any(texts):
                    rows.add(number)
                    columns.update(itertools.compress(itertools.count(1), texts))
                if text.tell() > MAX_TABLE_BYTES:
                    raise LimitError(f"{path}, as CSV, is larger than the limit of {MAX_TABLE_BYTES // 10**6:,} MB")
            if _FORMULA.search(xml):
                books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
                calculated = not any(_NOT_CALCULATED.search(archive.read(name)) for name in books)
                _check_formulas(sheet, _sheets(content, values=False)[sheet.title], calculated, path)
            _note_hidden(xml, rows, columns, path)
    except ConfigError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise ConfigError(f"{path} cannot be read as an .xlsx workbook ({error}); save it as .xlsx or CSV") from None
    return text.getvalue()


def _sheets(content: bytes, values: bool) -> dict[str, Any]:
    """The visible sheets by name, with values or with formulas."""
    import openpyxl  # slow, and seldom needed

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
    sheets = {sheet.title: sheet for sheet in book.worksheets if sheet.sheet_state == "visible"}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs record them wrongly
    return sheets


def _chosen(sheets: dict[str, Any], path: str, named: Namer) -> Any:
    """The first sheet that has a heading, so that a cover sheet is passed over."""
    first, *others = sheets

    def has_heading(title: str) -> bool:
        rows = sheets[title].iter_rows(max_row=MAX_TITLE_ROWS + 1, values_only=True)
        return any(named(cell.strip()) for row in rows for cell in row if isinstance(cell, str))

    headed = (others and list(filter(has_heading, sheets))) or [first]
    if headed != [first]:
        _log.warning("%s: only the sheet %s is read", path, shorten(headed[0]))
    return sheets[headed[0]]


def _texts(row: Sequence[Any]) -> list[str]:
    texts = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
    if row and isinstance(row[0], float) and not any(texts[1:]) and may_be_grouped(texts[0]):
        texts[0] += "0"  # one column has no commas to show that 1.125 is a fraction
    return texts


def _unmerged(rows: Iterable[Sequence[Any]], xml: bytes, named: Namer) -> Iterator[Sequence[Any]]:
    """The rows, with a merged cell's value in each that it spans. It is saved only in its top left corner.

    A row with nothing of its own only makes the one above taller, and stays empty. Across columns only a number below
    the header is repeated, since words there are a title.
    """
    from openpyxl.worksheet.cell_range import CellRange

    beginning = defaultdict(list)
    for found in _MERGED.finditer(xml):
        span = CellRange(found[1].decode())
        beginning[span.min_row].append(span)
    if not beginning:
        yield from rows
        return
    spans: list[tuple[Any, Any]] = []  # those that reach this row, each with its value
    headed, width = False, 0
    for number, row in enumerate(rows, 1):
        width = max(width, len(row))
        cells = [*row, *[None] * (width - len(row))]
        spans = [(span, value) for span, value in spans if span.max_row >= number]
        spans += [(span, cells[span.min_col - 1]) for span in beginning.pop(number, ()) if span.min_col <= width]
        covered = {
            column: value if column == span.min_col - 1 or (headed and NUMBER.fullmatch(str(value))) else None
            for span, value in spans
            for column in range(span.min_col - 1, min(span.max_col, width))
        }
        own = any(span.min_row == number and value is not None for span, value in spans) or any(
            cell is not None for column, cell in enumerate(cells) if column not in covered
        )
        yield [covered.get(column, cell) for column, cell in enumerate(cells)] if own else []
        headed = headed or any(named(cell.strip()) for cell in cells if isinstance(cell, str))


def _check_formulas(by_value: Any, by_formula: Any, calculated: bool, path: str) -> None:
    """Refuse a formula that a script wrote and no spreadsheet has worked out. It would pass for empty, or for 0."""
    first = ""
    for values, formulas in zip(by_value.iter_rows(), by_formula.iter_rows(), strict=True):
        for saved, formula in zip(values, formulas, strict=True):
            if formula.data_type == "f":
                if not saved.value and (not calculated or (saved.value is None and saved.data_type == "n")):
                    raise ConfigError(f"{path}: the formula in {formula.coordinate} has no value yet; {_RECALCULATE}")
                first = first or formula.coordinate
    if first and not calculated:
        _log.warning("%s: the saved values of formulas, as in %s, may be out of date; %s", path, first, _RECALCULATE)


def _note_hidden(xml: bytes, rows: set[int], columns: set[int], path: str) -> None:
    """Say which of these rows and columns are hidden, as by a filter: the user may take them to be left out."""
    from openpyxl.utils import get_column_letter

    hidden_rows, hidden_columns = set(), set()
    for tag, attributes in _HIDDEN.findall(xml) if b"hidden" in xml else ():
        if ends := [int(end) for end in _POSITION.findall(attributes)]:
            if tag == b"row":
                hidden_rows |= rows & {ends[0]}
            else:
                hidden_columns |= {column for column in columns if min(ends) <= column <= max(ends)}
    for kind, hidden, name in (("row", hidden_rows, str), ("column", hidden_columns, get_column_letter)):
        if hidden:
            which = f"{kind} {name(min(hidden))}" + (f" and {len(hidden) - 1:,} more" if len(hidden) > 1 else "")
            _log.warning("%s: hidden %ss are read too (%s); to leave them out, delete them", path, kind, which)
