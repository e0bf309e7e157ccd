"""`jaxrel.sweep` on real systems, against closed forms."""

import os

import h5py
import numpy as np
import pytest
from sweep_tools import TESTS, assert_same, availability, contents, pumps, span

import jaxrel
from jaxrel.core.errors import ConfigError, Status


@pytest.fixture
def swept(tmp_path):
    def run(document, **options):
        jaxrel.sweep(document, tmp_path / "result.h5", progress=False, overwrite=True, **options)
        return contents(tmp_path / "result.h5")

    return run


@pytest.mark.parametrize("backend", ["cpu", "xla"])
@pytest.mark.quick
def test_measures_and_gradients_of_a_grid_with_samples(swept, backend):
    sweep = {
        "grid": {"economics.revenue": [10, 20], "policy.units": [1, 3], "a": span(0.1, 1, 5, log=True)},
        "sample": {"b": {"from": 2, "to": 4}},
        "samples": 7,
        "where": "a * policy.units < 2",
        "gradients": ["availability", "profit_rate"],
    }
    found = swept(pumps(sweep), backend=backend)
    revenue, units, a, b = (found[f"inputs/{name}"] for name in (*sweep["grid"], "b"))
    up = availability(a, b, units)
    assert len(up) == 2 * 9 * 7
    assert not found["status"].any()
    np.testing.assert_allclose(found["stationary/availability"], up, rtol=1e-13)
    np.testing.assert_allclose(found["stationary/profit_rate"], revenue * up - 4 * (1 - up), rtol=1e-12)
    by_a = availability(a + 1e-30j, b, units).imag / 1e-30
    np.testing.assert_allclose(found["gradient/availability/a"], by_a, rtol=1e-9)
    np.testing.assert_allclose(found["gradient/profit_rate/a"], (revenue + 4) * by_a, rtol=1e-9)
    np.testing.assert_allclose(found["gradient/profit_rate/economics.revenue"], up, rtol=1e-12)
    assert not found["gradient/availability/economics.revenue"].any()
    assert "stationary/mean_time_to_failure" not in found
    only_large = [values for name, values in found.items() if "occupancy" in name and np.isnan(values).any()]
    assert only_large
    assert all(np.array_equal(np.isnan(values), units == 1) for values in only_large)


@pytest.mark.quick
def test_transient_measures_and_their_gradients(swept):
    sweep = {
        "grid": {"a": [0.2, 0.7, 3]},
        "measures": ["mean_time_to_failure"],
        "transient": ["availability"],
        "gradients": ["reliability@0.5", "mean_time_to_failure"],
    }
    found = swept(pumps(sweep, transient={"times": [2, 0, 1]}), overrides={"policy.units": 1})
    a, times = found["inputs/a"], found["transient/time"]
    assert times.tolist() == [2, 0, 1]
    expected = (2 + a[:, None] * np.exp(-np.outer(a + 2, times))) / (a[:, None] + 2)
    np.testing.assert_allclose(found["transient/availability"], expected, atol=1e-9)
    np.testing.assert_allclose(found["stationary/mean_time_to_failure"], 1 / a)
    np.testing.assert_allclose(found["gradient/mean_time_to_failure/a"], -1 / a**2)
    np.testing.assert_allclose(found["gradient/reliability@0.5/a"], -0.5 * np.exp(-0.5 * a), atol=1e-8)
    assert "transient/reliability" not in found


def test_named_sections_and_a_table(swept, tmp_path):
    (tmp_path / "rows.csv").write_text("a;policy.units\n0,5;1\n0,25;2\n1,5;1\n")
    repairs = [
        {"name": "quick", "family": "exponential", "rate": 4},
        {"name": "staged", "family": "erlang", "phases": 3, "mean": 0.5},
    ]
    found = swept(pumps({"grid": {"repair": repairs}, "table": str(tmp_path / "rows.csv")}))
    assert found["inputs/repair"].tolist() == ["quick"] * 3 + ["staged"] * 3
    assert found["inputs/policy.units"].tolist() == [1, 2, 1] * 2
    # One unit's availability depends on its repair time only through the mean.
    expected = availability(found["inputs/a"], np.repeat([4, 2], 3), found["inputs/policy.units"])
    np.testing.assert_allclose(np.delete(found["stationary/availability"], 4), np.delete(expected, 4))


def test_only_structural_axes_or_none(swept, caplog):
    found = swept(pumps({"grid": {"policy.units": [1, 2, 1]}, "gradients": ["availability"]}))
    np.testing.assert_allclose(found["stationary/availability"], availability(0.5, 2, np.array([1, 2, 1])))
    assert "no continuous input is swept" in caplog.text
    np.testing.assert_allclose(swept(pumps({}))["stationary/availability"], [availability(0.5, 2, 2)])


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_bad_design_leaves_its_neighbours_untouched(swept, backend):
    good, mixed = (
        swept(pumps({"grid": {"b": [1, middle, 3]}, "gradients": ["profit_rate"]}), backend=backend)
        for middle in (2, -2)
    )
    assert mixed["status"].tolist() == [Status.OK, Status.INVALID, Status.OK]
    assert mixed["reasons"][mixed["reason"][1]].startswith("repair")
    for name in (name for name in good if name.startswith(("stationary", "gradient"))):
        assert np.isnan(mixed[name][1]), name
        np.testing.assert_array_equal(mixed[name][::2], good[name][::2])


def test_an_entry_that_one_section_lacks_fails_only_that_section(swept):
    repairs = [
        {"name": "one", "initial": [1], "matrix": [[-1]]},
        {"name": "two", "initial": [1, 0], "matrix": [[-2, 1], [0, -2]]},
    ]
    found = swept(pumps({"grid": {"repair": repairs, "repair.matrix[1,2]": [0, 2]}}))
    assert found["status"].tolist() == [Status.INVALID] * 2 + [Status.OK] * 2
    np.testing.assert_allclose(found["stationary/mean_time.repair"], [np.nan, np.nan, 0.5, 1])


def test_an_axis_may_bring_a_key_that_a_section_lacks(swept):
    repairs = [{"name": "staged", "family": "erlang", "phases": 2}]
    found = swept(pumps({"grid": {"repair": repairs, "repair.mean": [-1, 2, 3]}}))
    assert found["status"].tolist() == [Status.INVALID, Status.OK, Status.OK]
    np.testing.assert_allclose(found["stationary/mean_time.repair"], [np.nan, 2, 3])


def test_each_structure_is_traced_once_and_memory_sets_the_batches(tmp_path, monkeypatch):
    from jaxrel.study.sweeps import batch as sweep_batch

    sizes, traces = [], []
    batched, design = sweep_batch.batched, sweep_batch._design
    monkeypatch.setattr(sweep_batch, "batched", lambda *given: sizes.append(given[1]) or batched(*given))
    monkeypatch.setattr(sweep_batch, "_design", lambda *given: traces.append(1) or design(*given))
    document = {
        "extends": str(TESTS.parent / "configs" / "vacation_unit.toml"),
        "sweep": {"grid": {"vacation.matrix[1,2]": span(4, 5, 4001), "policy.preventive": [True, False]}},
    }
    for name, memory in (("ample.h5", None), ("scarce.h5", "2MB")):
        jaxrel.sweep(document, tmp_path / name, overrides={"sweep.gradients": "profit_rate"}, memory=memory)
    assert len(traces) == 4
    assert min(sizes[:2]) >= 4001 > 2 * max(sizes[2:])
    assert_same(tmp_path / "ample.h5", tmp_path / "scarce.h5")


def test_progress_goes_to_standard_error_and_the_file_names_its_back_end(tmp_path, capsys):
    summary = jaxrel.sweep(pumps({"grid": {"a": span(0.1, 1, 50)}}), tmp_path / "result.h5")
    printed = capsys.readouterr()
    assert not printed.out
    assert "50/50" in printed.err
    assert str(summary).startswith("50 designs (1 structure) in")
    with h5py.File(summary.output) as file:
        assert file.attrs["backend"] == summary.backend in ("cpu", "xla")


@pytest.mark.parametrize(
    ("sweep", "options", "message"),
    [
        ({"measures": ["availabilty"]}, {}, "sweep.measures: unknown measure 'availabilty'.*'availability'"),
        ({"measures": ["reliability"]}, {}, "it is a transient measure"),
        ({"gradients": ["proft_rate"]}, {}, "sweep.gradients: unknown measure.*'profit_rate'"),
        ({"gradients": ["profit@-1"]}, {}, "sweep.gradients: in 'profit@-1'"),
        ({"transient": ["availability"]}, {}, "sweep.transient: there are no times"),
        ({}, {"backend": "gpu"}, "backend: must be one of"),
        ({}, {"memory": 10}, "--memory: one design needs"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, sweep, options, message):
    with pytest.raises(ConfigError, match=message):
        jaxrel.sweep(pumps({"grid": {"a": [1, 2]}, **sweep}), tmp_path / "result.h5", progress=False, **options)
    assert not os.listdir(tmp_path)


def test_axes_that_change_only_costs_need_no_new_solve(swept, monkeypatch):
    from jaxrel.solve import host

    solved, run = [], host._run
    monkeypatch.setattr(host, "_run", lambda task, rows, *more: solved.append(len(rows[0])) or run(task, rows, *more))
    grid = {"economics.revenue": span(0, 99, 100), "shock.fatal": span(0, 1, 5)}
    document = {"extends": str(TESTS.parent / "configs" / "vacation_standby.toml"), "sweep": {"grid": grid}}
    found = swept(document, overrides={"policy.units": 3}, memory="2MB", backend="cpu")
    assert len(solved) > 1
    assert sum(solved) < 5 + len(solved)  # a chain is solved again only if it spans two batches
    profit, up = (found[f"stationary/{name}"].reshape(100, 5) for name in ("profit_rate", "availability"))
    np.testing.assert_allclose(np.diff(profit, axis=0), up[1:], rtol=1e-10)


def test_a_sweep_refuses_to_run_without_64_bit_mode(swept):
    import jax

    with jax.enable_x64(False), pytest.raises(ConfigError, match="64-bit"):
        swept(pumps({}))
