"""An output that cannot be written, or that has the wrong kind of name."""

import errno
from pathlib import Path

import pytest
from sweep_tools import TESTS, Arithmetic, arithmetic, contents, run_arithmetic

import jaxrel
from jaxrel.formats.saving import replacing


def hold_open(monkeypatch, held):
    """Refuse to replace this file, as Windows does while it is open."""
    replace = Path.replace

    def refusing(draft, target):
        if Path(target).name == held.name:
            raise PermissionError(errno.EACCES, "Access is denied", str(draft), None, str(target))
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", refusing)


@pytest.mark.parametrize("named", [False, True])
def test_a_failed_write_names_the_output_and_keeps_the_old_one(named, tmp_path):
    (page := tmp_path / "page.html").write_text("old")
    with pytest.raises(OSError, match="File too large") as raised, replacing(page, []) as draft:
        draft.write_text("half")
        raise OSError(errno.EFBIG, "File too large", *[str(draft)] * named)
    assert raised.value.filename == str(page)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_sweep_over_an_open_result_loses_nothing(tmp_path, monkeypatch):
    output, log = tmp_path / "result.h5", tmp_path / "batches"
    run_arithmetic(arithmetic(4), output)
    with monkeypatch.context() as patch:
        hold_open(patch, output)
        with pytest.raises(PermissionError, match=r"close it there and run again.*kept in result\.h5\.parts") as raised:
            run_arithmetic(arithmetic(5), output, Arithmetic(log=str(log)), overwrite=True)
    assert raised.value.filename == str(output)
    assert len(contents(output)["status"]) == 12
    evaluated = log.read_text()
    run_arithmetic(arithmetic(5), output, Arithmetic(log=str(log)), overwrite=True)
    assert len(contents(output)["status"]) == 15
    assert log.read_text() == evaluated


@pytest.mark.parametrize(("name", "warned"), [("figure.pdf", True), ("page.HTML", False)])
def test_a_report_under_another_format_s_name_gets_a_warning(name, warned, tmp_path, caplog):
    with jaxrel.open_results(TESTS / "format1.h5") as results:
        results.report(tmp_path / name)
    assert "<html" in (tmp_path / name).read_text("utf-8")
    assert (f"{name}: a report is an HTML page" in caplog.text) is warned
