"""The result file: its format, and opening it."""

import json
import shutil
import tomllib

import h5py
import numpy as np
import pytest
import xarray as xr
from sweep_tools import TESTS, arithmetic, availability, contents, run_arithmetic

import jaxrel
from jaxrel.core.errors import ConfigError, Status
from jaxrel.store import Column, Layout, members, merge, open_file
from jaxrel.store.layout import REASON, STATUS
from jaxrel.store.parts import Parts, Rows
from jaxrel.store.reader import count_failures

# Written by jaxrel 0.1.0, from the config in its attributes. Every later version must open it: never write it anew.
FORMAT_1 = TESTS / "format1.h5"


def test_a_format_1_file_opens():
    found = contents(FORMAT_1)
    a, units, good = found["inputs/a"], found["inputs/policy.units"], found["status"] == Status.OK
    assert a.tolist() == [-1, 0.5, 1] * 4
    assert units.tolist() == [1] * 6 + [2] * 6
    assert found["inputs/repair"].tolist() == (["quick"] * 3 + ["slow"] * 3) * 2
    assert good.tolist() == (a > 0).tolist()
    rate = np.where(found["inputs/repair"] == "quick", 4, 2)
    np.testing.assert_allclose(found["stationary/availability"][good], availability(a, rate, units)[good])
    assert found["transient/availability"].shape == (12, 2)
    assert np.all(found["gradient/availability/a"][good] < 0)
    results = jaxrel.open_results(FORMAT_1)
    assert len(results) == 12
    assert sum(results.failures.values()) == 4


def test_a_newer_format_is_refused_by_name(tmp_path):
    newer = shutil.copy(FORMAT_1, tmp_path / "newer.h5")
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 2
    for attempt in (contents, lambda path: run_arithmetic(arithmetic(), path)):
        with pytest.raises(ConfigError, match=r"newer\.h5: its format_version is 2.*reads format 1"):
            attempt(newer)


def test_what_is_not_a_result_is_refused(tmp_path):
    (tmp_path / "cut.h5").write_bytes(FORMAT_1.read_bytes()[:3000])
    for name, cause in (("cut.h5", "damaged"), ("none.h5", "no such file"), (".", "not a file")):
        with pytest.raises(ConfigError, match=cause):
            contents(tmp_path / name)


def test_h5py_and_xarray_read_a_result_without_jaxrel(tmp_path):
    path = tmp_path / "result.h5"
    run_arithmetic(arithmetic(), path)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        assert tomllib.loads(file.attrs["config"]) == arithmetic()
        assert json.loads(file.attrs["versions"])["jaxrel"] == jaxrel.__version__
        flags = file["status"].attrs
        assert dict(zip(flags["flag_meanings"].split(), flags["flag_values"], strict=True))["invalid"] == 1
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert tree["transient/pair"].sizes == {"design": 60, "time": 2}
        assert tree["transient/time"].values.tolist() == [1, 2]
        assert tree["inputs/a"].dims == tree["stationary/product"].dims == tree["status"].dims == ("design",)


@pytest.mark.parametrize("seed", range(4))
def test_parts_in_any_order_and_with_any_columns_merge_by_row(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(merge, "BLOCK", 48)
    random, count = np.random.default_rng(seed), 200
    wide = Column(("transient", "a/b"), dimension="time", width=3)
    narrow, text = Column(("stationary", "x")), Column(("inputs", "name"), "int32", labels=("pump", "Ölpumpe"))
    layout = Layout(count, (text, narrow, wide, STATUS, REASON), (1.0, 2.0, 3.0), {"config": ""})
    parts = Parts(tmp_path / "result.h5")
    parts.folder.mkdir()
    parts.begin(layout)
    parts.write("inputs", layout, [Rows(np.arange(count), {text.key: np.arange(count) % 2})])
    first, second, pending = np.split(random.permutation(count), [90, 170])
    for name, rows, column in (("0", first, narrow), ("1", second, wide)):
        batches = []
        for some in np.array_split(rows, 3):
            values = np.outer(some, [1, 2, 3]) if column is wide else some
            failed = (some % 5 == 0).astype(int)
            batches.append(Rows(some, {column.key: values, STATUS.key: failed, REASON.key: failed}, ("", name)))
        parts.write(name, layout, batches)

    with open_file(tmp_path / "result.h5") as file:
        rows = np.arange(count)
        assert file["inputs/name"].asstr()[:].tolist() == ["pump", "Ölpumpe"] * 100
        np.testing.assert_array_equal(file["stationary/x"], np.where(np.isin(rows, first), rows, np.nan))
        expected = np.where(np.isin(rows, second), 3 * rows, np.nan)
        np.testing.assert_array_equal(members(file["transient"])["a/b"][:, 2], expected)
        assert np.flatnonzero(file["status"][:] == Status.PENDING).tolist() == sorted(pending)
        assert count_failures(file) == {"0": np.sum(first % 5 == 0), "1": np.sum(second % 5 == 0)}
