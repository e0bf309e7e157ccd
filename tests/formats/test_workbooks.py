"""What a workbook holds beside its cells' values: formulas, merged cells and hidden rows."""

import io
import zipfile

import openpyxl
import pytest

from jaxrel.core.errors import ConfigError
from jaxrel.formats.tables import open_table


def sheet_of(*rows, merged=()):
    sheet = openpyxl.Workbook().active
    for row in rows:
        sheet.append(row)
    for span in merged:
        sheet.merge_cells(span)
    return sheet


def read(sheet, *edits):
    """The rows of the saved sheet, after replacements in its XML that make it another program's."""
    saved, edited = io.BytesIO(), io.BytesIO()
    sheet.parent.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            xml = source.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            for old, new in edits:
                xml = xml.replace(old, new)
            target.writestr(name, xml)
    names = ("from", "to", "entry")
    table = open_table(edited.getvalue(), lambda heading: heading * (heading in names), "lives.xlsx", "")
    return [list(row) for row in zip(*table.cells(names)[1], strict=True)]


CALCULATED = (b'fullCalcOnLoad="1"', b"")


@pytest.mark.parametrize("flag", [b'fullCalcOnLoad="1"', b'fullCalcOnLoad="true"', b'calcMode="manual" calcOnSave="0"'])
def test_the_zero_that_xlsxwriter_saves_for_a_formula_is_refused(flag):
    with pytest.raises(ConfigError, match="formula in A3 has no value yet"):
        read(sheet_of(["to"], [1], ["=A2*2"], ["=A2*3"]), (b"<v/>", b"<v>0</v>"), (CALCULATED[0], flag))


def test_a_calculated_zero_is_read(caplog):
    assert read(sheet_of(["to"], [1], ["=A2-1"]), (b"<v/>", b"<v>0</v>"), CALCULATED) == [["1"], ["0"]]
    assert not caplog.text


def test_a_value_that_a_script_saved_is_read_with_a_warning(caplog):
    assert read(sheet_of(["to"], [1], ["=A2*2"]), (b"<v/>", b"<v>2</v>")) == [["1"], ["2"]]
    assert "as in A3, may be out of date" in caplog.text


@pytest.mark.parametrize(
    ("rows", "merged", "expected"),
    [
        ([[1, 9], [2], [3], [4]], ["B3:B5"], [["1", "9"], ["2", "9"], ["3", "9"], ["4", ""]]),
        ([[1, 7], [None, 8], [2], [3, 9]], ["A3:A4", "B4:B5"], [["1", "7"], ["1", "8"], ["2", "8"], ["3", "9"]]),
        ([[5], [1, 2]], ["A3:B3"], [["5", "5"], ["1", "2"]]),
        ([[1, 2], [], [3, 4]], ["A3:A4", "B3:B4"], [["1", "2"], ["3", "4"]]),
    ],
    ids=["down", "staggered", "across", "one tall row"],
)
def test_a_merged_cell_is_in_every_row_that_it_spans(rows, merged, expected):
    assert read(sheet_of([2024], ["from", "to"], *rows, merged=["A1:D1", *merged])) == expected


def test_hidden_rows_and_columns_are_read_with_a_note(caplog):
    sheet = sheet_of(["to", "entry"], [5, 1], [6, 2], [7, 3])
    for row in (3, 4, 9):
        sheet.row_dimensions[row].hidden = True
    sheet.column_dimensions.group("B", "F", hidden=True)
    assert read(sheet) == [["5", "1"], ["6", "2"], ["7", "3"]]
    assert "hidden rows are read too (row 3 and 1 more)" in caplog.text
    assert "hidden columns are read too (column B)" in caplog.text
