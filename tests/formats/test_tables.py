"""Tables of designs as people save them."""

import codecs
import contextlib
import gzip
import io

import openpyxl
import pytest
from config_samples import plant, workbook
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrel.core.errors import ConfigError
from jaxrel.study.designs.listing import Designs

CLEAN = "a,life,policy.units\n0.5,1250.25,2\n1.125,9e2,3\n"
COLUMNS = {"a": [0.5, 1.125], "life": [1250.25, 900], "policy.units": [2, 3]}
EUROPEAN = "a;life;policy.units\r\n0,5;1250,25;2\r\n1,125;9,0E+02;3\r\n"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "designs.csv"

    def columns(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = plant("", {"sweep.table": str(path)}).sweep.table
        return {name: axis.values.tolist() if axis.numeric else axis.values for name, axis in table.items()}

    return columns


SAVED = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": f"Diseños – año 2\n{CLEAN}".encode("cp1252"),
    "semicolons": EUROPEAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "declared separator": f"sep=;\r\n{EUROPEAN}",
    "thousands": EUROPEAN.replace("1250", "1.250"),
    "quoted decimal commas": '"a","life","policy.units"\n"0,5","1250,25","2"\n"1,125","900","3"',
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": f"Pump designs, second try,\n2024,,\n\n{CLEAN}",
    "title above semicolons": f"Pumps, with a, life and units;;\n{EUROPEAN}",
    "spaces and capitals": CLEAN.replace("a,life,policy.units", " A , Life,Policy.Units\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "comments and percent": CLEAN.replace("0.5", "# first\n50%"),
    "units": CLEAN.replace("a,life,policy.units", "a (1/h),Life [days],policy.units in pumps"),
    "numpy.savetxt": f"# Designs, by hand\n# {CLEAN}",
    "numpy.savetxt with spaces": f"# {CLEAN}".replace(",", " "),
    "rules between comments": CLEAN.replace("0.5", "#\n########\n#old,3,2\n#注释\n0.5"),
    "the header again": CLEAN.replace("1.125", "a,life,policy.units\n1.125"),
    "begins in column C": "".join(f",,{line}\n" for line in CLEAN.split()),
    "full-width digits": CLEAN.replace("0.5", "０．５"),
    "packed": gzip.compress(CLEAN.encode()),
    "workbook": workbook(["a", "life", "policy.units"], [0.5, 1250.25, 2], [1.125, 900, 3]),
    "whole numbers as floats": CLEAN.replace(",2\n", ",2.0\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_same_designs_however_they_are_saved(read, form):
    found = read(SAVED[form])
    assert found == COLUMNS
    assert type(found["policy.units"][0]) is int


@pytest.mark.parametrize("text", ["a\n0.5\n2\n", "A\n0,5\n\n2", "a,\n0.5,\n2,\n", "Rates\na;\n0,5;\n2;\n"])
def test_a_single_column(read, text):
    assert read(text) == {"a": [0.5, 2]}


def test_entries_flags_lists_and_words(read):
    text = (
        'repair.matrix[2,1],policy.preventive,economics.wear,wear.family\n0.1,FALSE,"[1, 2]",erlang\n0,0,[3,4],erlang'
    )
    assert read(text) == {
        "repair.matrix[2,1]": [0.1, 0],
        "policy.preventive": [False, False],
        "economics.wear": [[1, 2], [3, 4]],
        "wear.family": ["erlang", "erlang"],
    }
    assert [type(flag) for flag in read("policy.preventive\n1\n0\n")["policy.preventive"]] == [bool, bool]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty, so the sweep has no designs"),
        ("a,life\n", "no rows below the header"),
        ("1,2\n3,4\n", "no header"),
        ("a,lifee\n1,2\n", "line 1: column lifee: .*did you mean 'life'"),
        ("a,A\n1,2\n", "two columns for a"),
        ("a,life\n1,2\n3\n", "line 3: no value for life"),
        ("a,life\n0,5,2\n", "line 2: .*separate the columns by semicolons"),
        ("a;life\n1;1.250\n", "line 2, life: 1.250 is ambiguous"),
        ('a,life\n1,"1,250"\n', "line 2, life: 1,250 is ambiguous"),
        ("a;life\n0.5;1,250\n", "line 2, life: 1,250 is ambiguous"),
        ("a\tlife\n0.5\t1,250\n0,5\t2\n", "line 2, life: 1,250 is ambiguous"),
        ("a,life\n1,NaN\n", "line 2, life: 'NaN' is not a number"),
        ("a,life\n1,1e999\n", "line 2, life: must be a finite number"),
        ("a,life\n1,2024-01-02\n", "looks like a date"),
        ("a,life\n#DIV/0!,1\n2,3\n", "line 2, a: "),
        ("a,policy.units\n1,2\n1,3\n1,2.5\n", "line 4, policy.units: must be a whole number"),
        ("a,policy.units\n1,2\n\n1,2.5\n", "line 4, policy.units: must be a whole number"),
        pytest.param("a,life\n1," + "1" * 120_000 + "x\n", "line 2, life: ", id="long cell"),
        *(
            (f"life;a\n{error};12\n100;10\n", "line 2, life: .* is a spreadsheet's error value")
            for error in (
                "#¡VALOR!",
                "#¿NOMBRE?",
                "#ДЕЛ/0!",
                "#N/D",
                "#NV",
                "#HIÁNYZIK",
                "#值!",
                "#Num!",
                "#मान!",
                "####",
            )
        ),
        ("life\n90\n#¡REF!\n", "line 3, life: .* error value"),
        *((f"life{mark}a\n15.000{mark}90\n900{mark}100\n", "line 2, life: 15.000 is ambiguous") for mark in ",;\t|"),
        ("life\n12.345\n900\n", "12.345 is ambiguous"),
        ("life,a\n12.345,1\n1.234.567,2\n", "12.345 is ambiguous"),
        ("a,life\n1,20%\n2,true\n\na,life,policy.units\n1,2,3\n", "line 5: this is a second header"),
        ("a,life\n1,2*a\n\na,life,policy.units\n1,2,3\n", "line 2: this row is above the header on line 4"),
        ("life\n2*a\na;life\n1;2\n", "line 2: this row is above the header"),
        ("name,note,life\nx,y,90\n\na,life\n1,2\n", "line 2: this row is above the header"),
        ("1,2\na,life\n3,4\n", "line 1: this row is above the header"),
        ("a,life\n1,2\nLife,a\n3,4\n", "line 3: this is a second header"),
        ("repair.mean\n1\n\nlife\n3\n", "line 4: this is a second header"),
        ("life,90,100\na,1,2\n", "column 90"),
        ("name,lifee\nbase,90\n", "did you mean 'life'"),
        ("a,lifetime\n1,90 days\n", "column lifetime: unknown input"),
        ("a,duration\n1,2*life\n", "column duration: unknown input.* put label"),
        ("a,family\n1,erlang\n", "column family: unknown input"),
        ("a,wear.famly\n1,erlang\n", "did you mean 'wear.family'"),
        ("a,maintain\n1,yes\n", "column maintain: unknown input"),
        ("a,no of units\n1,2\n", "column noofunits: unknown input"),
        ("name,id\nbase,1\n", "all labels"),
        (",a\n0.5,1\n", "column 1 has no heading"),
        ("name,a\nx,1\ny,2\nTotal,3\n", "line 4: 'Total' looks like a sum"),
        ('a,note\n1,"\n2,"\n3,x\n', "a quote above is not closed"),
        ("a [%]\n95\n", "heading in percent"),
        pytest.param(workbook(["a"], [1], ["=A2*2"]), "formula in A3 has no value", id="formula"),
        ("a,life\n1,\0\n2,3\n4,5\n", "not a text file"),
        (b"PK\3\4spreadsheet", "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(ConfigError, match=f"^sweep.table: .*{cause}"):
        read(content)


def test_a_cover_sheet_is_passed_over(read, caplog):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Exported on", 2024])
    designs = book.create_sheet("Designs")
    for row in (["life"], [90]):
        designs.append(row)
    book.save(saved)
    assert read(saved.getvalue()) == {"life": [90]}
    assert "only the sheet 'Designs' is read" in caplog.text


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ('life\n"1,150.5"\n"2,300"\n', 1150.5),
        ("life\n1.150,5\n2.300\n", 1150.5),
        ('life\n"1,150,000"\n"2,300"\n', 1150000),
        ('a,life\n0.5,900\n1,"2,300"\n', 900),
        ("a;life\n0,5;900\n1;2.300\n", 900),
        ("a;life\n1;1,150.5\n1;2,300\n", 1150.5),
        ('a,life\n1,"1.150,5"\n1,2.300\n', 1150.5),
    ],
)
def test_another_cell_shows_that_a_mark_groups_thousands(read, text, first):
    assert read(text)["life"] == [first, 2300]


def test_fractions_that_only_look_like_thousands(read):
    assert read("a,life\n1.125,900\n") == {"a": [1.125], "life": [900]}
    assert read("a,life\n1.125,90.000\n2.500,80.000\n") == {"a": [1.125, 2.5], "life": [90, 80]}
    assert read(workbook(["a"], [1.125], [2])) == {"a": [1.125, 2]}


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("name,life\nbase,90\n=1+1,80\n", {"name": ["base", "=1+1"]}),
        (",life\n0,90\n1,80\n", {"index": ["0", "1"]}),
        (
            "Unnamed: 0,life,Design ID\n0,90,007\n1,80,1.500\n",
            {"Unnamed: 0": ["0", "1"], "Design ID": ["007", "1.500"]},
        ),
        ("#;life\n#1;90\n# a remark; no more\n#2;80\n", {"#": ["#1", "#2"]}),
        (
            'life,Supplier,comment\n90,ACME,"see [1,\nand 2"\n80,Foo\n',
            {"Supplier": ["ACME", "Foo"], "comment": ["see [1,\nand 2", ""]},
        ),
    ],
)
def test_labels_stay_text(tmp_path, text, labels):
    (tmp_path / "designs.csv").write_text(text)
    sweep = plant("", {"sweep.table": str(tmp_path / "designs.csv")}).sweep
    assert (sweep.labels, sweep.table["life"].values.tolist()) == (labels, [90, 80])


def test_labels_and_units_reach_the_file_and_its_fingerprint(tmp_path, caplog):
    table = tmp_path / "designs.csv"
    table.write_text("name,life [days],economics.downtime [EUR/h]\nbase,90,1\nshort,30,1\nlong,200,1\n")
    keys = {"sweep.table": str(table), "sweep.grid.a": [1, 2], "sweep.where": "life > 50"}
    config = plant("", keys)
    assert "the units of time differ" in caplog.text
    designs = Designs(config)
    (rows,) = designs.inputs()
    columns = {column.key: column for column in designs.columns}
    assert [columns["labels", "name"].labels[code] for code in rows.columns["labels", "name"]] == ["base", "long"] * 2
    assert columns["inputs", "life"].unit == "days"
    table.write_text(table.read_text().replace("base", "usual"))
    assert plant("", keys).fingerprint() != config.fingerprint()


numbers = st.one_of(st.floats(-1e9, 1e9), st.integers(-9999, 9999).map(lambda number: number / 1000))


@seeded
@given(
    st.lists(st.tuples(numbers, numbers), min_size=1, max_size=4),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_numbers_are_read_exactly_or_called_ambiguous(read, rows, dialect, encoding, line_end):
    delimiter, mark = dialect
    lines = [f"a{delimiter}life", *(delimiter.join(repr(cell).replace(".", mark) for cell in row) for row in rows)]
    try:
        found = read(line_end.join(lines).encode(encoding))
    except ConfigError as error:
        assert "ambiguous" in str(error)
        assert dialect != ",."
    else:
        assert list(zip(found["a"], found["life"], strict=True)) == rows


PIECES = [*',;\t|"\n\n[]{}#%-.e 019\0é', "a", "life", "policy.units", "repair", "sep=", "true", "1,5", "1.500"]


@seeded
@given(
    st.sampled_from([b"", b"a\n", b"a,life\n", b"a;policy.units\n", b"economics.wear,repair\n"]),
    st.one_of(st.binary(max_size=30), st.lists(st.sampled_from(PIECES), max_size=14).map("".join).map(str.encode)),
)
def test_any_bytes_give_a_table_or_a_config_error(read, header, body):
    with contextlib.suppress(ConfigError):
        assert len({len(column) for column in read(header + body).values()}) == 1
