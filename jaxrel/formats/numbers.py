"""Numbers in the cells of a table, with the decimal marks and groups of digits of any country."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.evaluation import parse_value
from jaxrel.core.expressions.grammar import shorten

BLANKS = ("nan", "na", "n/a", "null", "none", "-")  # how tools write "no value"

NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
DATE = re.compile(r"[0-9]+([-/.])[0-9]+\1[0-9]+.*")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234: a thousand and more, or one and a bit?
_GROUPS = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '\u00a0\u202f’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_POINTED = re.compile(rb"(?<![0-9])[0-9]*+\.[0-9eE]*")
_ERROR_VALUE = re.compile(r"#[^\s\d#].{0,30}")
_PLAIN = {ord("−"): "-", **{code: chr(code - 0xFEE0) for code in range(0xFF05, 0xFF1A)}}  # full-width digits and signs
_BY_COMMAS = "commas"  # stands for a decimal point that only the commas between the columns speak for
_DISPUTED = "disputed"  # the delimiter speaks for the other decimal mark than the cells do
_OTHER = {".": ",", ",": "."}


def is_error_value(cell: str) -> bool:
    """Whether a spreadsheet wrote this for a formula that failed, in any language: #N/A, #¡VALOR!, #ДЕЛ/0!, ####."""
    if not _ERROR_VALUE.fullmatch(cell):
        return bool(cell) and not cell.strip("#")
    return (
        cell[-1] in "!?！？"
        or (cell == cell.upper() and cell.count(" ") < 2)
        or cell.lower().startswith(("#n/a", "#error"))
    )


def refuse_error_value(cell: str, place: str) -> None:
    if is_error_value(cell):
        raise ConfigError(f"{place}: {shorten(cell)} is a spreadsheet's error value; mend the cell or remove the row")


def may_be_grouped(cell: str) -> bool:
    return bool(_GROUPED.fullmatch(cell))


def points_are_decimal(numbers: bytes) -> bool:
    """Whether a text of plain numbers has no points, or one that cannot group thousands."""
    return b"." not in numbers or any(not may_be_grouped(found[0].decode()) for found in _POINTED.finditer(numbers))


def decimal_marks(columns: Iterable[Iterable[str]], delimiter: str) -> set[str]:
    """The decimal marks that the table uses beyond doubt or, failing that, what its delimiter suggests."""
    distinct = [set(cells) - {""} for cells in columns]
    marks = {mark for cells in distinct for cell in cells for mark in _shown_marks(cell)}
    if (delimiter, marks) in ((",", {","}), (";", {"."})):
        both = (cell for cells in distinct for cell in cells if "." in cell and "," in cell)
        return marks if any(map(_shown_marks, both)) else marks | {_DISPUTED}
    if marks or delimiter != ",":
        return marks
    for cells in distinct:  # as the format %.3f writes them
        if all("." in cell and may_be_grouped(cell) for cell in cells) and any(cell[-1] != "0" for cell in cells):
            return {"."}
    return {_BY_COMMAS}


def _shown_marks(cell: str) -> set[str]:
    cell = cell.translate(_PLAIN).rstrip("% ")
    if NUMBER.fullmatch(cell):
        return set() if may_be_grouped(cell) else set(cell) & set(".,")
    groups = _GROUPS.fullmatch(cell)
    return set(groups[2] or _OTHER.get(groups[1], "")) if groups else set()


def read_cell(cell: str, marks: set[str], place: str) -> Any:
    refuse_error_value(cell, place)
    if cell.lower() in BLANKS:
        raise ConfigError(f"{place}: {shorten(cell)} is not a number; fill in the cell or remove the row")
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    text = cell.translate(_PLAIN)
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if doubtful := _GROUPED.fullmatch(text):
        mark = doubtful[1]
        if marks == {_OTHER[mark]}:
            text = text.replace(mark, "")
        # Among commas 1.125 is how any program writes a fraction, but 15.000 is not.
        elif marks - {_DISPUTED} != {mark} and not (marks == {_BY_COMMAS} and mark == "." and text[-1] != "0"):
            whole, fraction = text.replace(mark, ""), f"{text}0"
            raise ConfigError(f"{place}: {cell} is ambiguous; write {whole} or, if it is a fraction, {fraction}")
    elif groups := _GROUPS.fullmatch(text):
        text = text.replace(groups[1], "")
    if not NUMBER.fullmatch(text):
        if DATE.fullmatch(cell) or re.fullmatch(r"\([0-9.,]+\)", cell):
            raise ConfigError(
                f"{place}: {shorten(cell)} looks like a date or an accounting figure; write a plain number"
            )
        return parse_value(cell, place)
    if percent:
        return float(f"{text.replace(',', '.')}e-2") if "e" not in text.lower() else float(text.replace(",", ".")) / 100
    return int(text) if text.lstrip("+-").isdecimal() and len(text) < 18 else float(text.replace(",", "."))


def plain_columns(columns: Mapping[str, Sequence[str]]) -> dict[str, np.ndarray] | None:
    """Columns at NumPy's speed, with NaN for an empty cell, if all are numbers with one beyond-doubt decimal mark."""
    text = "".join("".join(cells) for cells in columns.values())
    marks = [mark for mark in ".," if mark in text]
    if len(marks) > 1 or text.encode(errors="replace").translate(None, b"0123456789.,eE+-"):
        return None
    if marks:  # it may group thousands, unless some cell shows otherwise
        marked = (cell for cells in columns.values() for cell in cells if marks[0] in cell)
        if not any(marks[0] in _shown_marks(cell) for cell in marked):
            return None
    try:
        return {
            name: np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
            for name, cells in columns.items()
        }
    except ValueError:
        return None
