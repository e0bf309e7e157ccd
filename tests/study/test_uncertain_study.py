"""Sweeps and optima of statistics, for a unit whose availability is life / (life + work / speed)."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from uncertain_tools import one_unit

import jaxrel
from jaxrel.cli import main
from jaxrel.core.errors import ConfigError
from jaxrel.study.optimization import pilot
from jaxrel.study.runner import best as best_designs
from jaxrel.study.runner import tasks
from jaxrel.study.sweeps import batch

WORK = {"work": {"from": 5, "to": 20}}
SPEEDS = np.array([1.0, 4.0, 2.0])


def study(inputs=WORK, samples=1024, measures=("mean.availability", "p05.availability")):
    return one_unit(inputs, samples) | {"sweep": {"measures": list(measures), "grid": {"speed": SPEEDS.tolist()}}}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A finished sweep, and the sizes of its batches."""
    sizes, evaluate = [], tasks.TaskRunner.evaluate
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch, "_FEW_DESIGNS", 0)
        patch.setattr(tasks.TaskRunner, "evaluate", lambda *given: sizes.append(len(given[2].rows)) or evaluate(*given))
        return jaxrel.sweep(study(samples=8192), tmp_path_factory.mktemp("swept") / "s.h5", progress=False), sizes


def test_statistics_agree_with_closed_forms_within_their_stored_errors(swept):
    summary, sizes = swept
    assert (summary.draws, summary.failed_draws, sum(sizes)) == (8192, None, 3)
    assert max(sizes) < 3, "a batch counts the draws of its designs"
    up = 90 * SPEEDS
    exact = {"mean.availability": up / 15 * np.log((up + 20) / (up + 5)), "p05.availability": up / (up + 19.25)}
    with jaxrel.open_results(summary.output) as results:
        assert results["failed_draws"].tolist() == [0, 0, 0]
        for name, values in exact.items():
            assert results[name] == pytest.approx(values, rel=1e-4)
            assert abs(results[name][1] - values[1]) <= 2 * results.sampling_errors[name] < 1e-4


def test_the_file_keeps_the_same_draws_of_each_best_design(swept):
    with jaxrel.open_results(swept[0].output) as results:
        kept, means = results.draws["availability"], results["mean.availability"]
    assert list(kept) == [1, 2, 0]
    works = [90 * SPEEDS[row] * (1 / values - 1) for row, values in kept.items()]
    assert np.ptp(works, axis=0).max() < 1e-9
    assert stats.kstest(works[0], stats.uniform(5, 15).cdf).statistic < 2e-3
    assert [values.mean() for values in kept.values()] == pytest.approx(means[list(kept)], rel=1e-12)
    with xr.open_datatree(swept[0].output, engine="h5netcdf") as tree:
        assert dict(tree["uncertainty/draws/availability"].sizes) == {"best": 3, "draw": 8192}


def test_other_draws_are_another_study(swept):
    assert jaxrel.sweep(study(samples=8192), swept[0].output).evaluated == 0
    for change in ({"uncertain.seed": 1}, {"uncertain.samples": 64}, {"uncertain.inputs.work.to": 21}):
        with pytest.raises(ConfigError, match="different config"):
            jaxrel.sweep(study(samples=8192), swept[0].output, overrides=change)


def test_an_input_that_the_draws_set_is_refused_before_anything_is_solved(tmp_path):
    with pytest.raises(ConfigError, match="work: a design cannot set it"):
        jaxrel.sweep(study(), tmp_path / "s.h5", overrides={"sweep.grid": {"work": [5, 6]}})
    assert not list(tmp_path.iterdir())


def test_failed_draws_are_counted_and_reported_and_results_outlive_a_failure_at_the_end(tmp_path, capsys, monkeypatch):
    """The repair time is negative in none, 1/128 and half of the draws."""
    config = study({"work": {"from": 0, "to": 16}}) | {"repair": {"family": "exponential", "mean": "work - speed"}}
    config["sweep"]["grid"]["speed"] = [0, 0.125, 8]
    monkeypatch.setattr(best_designs.DrawsTask, "run", lambda *_: [][0])
    summary = jaxrel.sweep(config, tmp_path / "s.h5", progress=False)
    warning = "512 of 1,024 draws failed in design 2, the worst of 2 designs"
    assert summary.failed == 1
    assert warning in str(summary)
    with jaxrel.open_results(summary.output) as results:
        assert results["failed_draws"].tolist() == [0, 8, 512]
        assert np.isnan(results["mean.availability"]).tolist() == [False, False, True]
        results.report(tmp_path / "page.html")
    main(["show", str(summary.output)])
    for text in (capsys.readouterr().err, (tmp_path / "page.html").read_text("utf-8")):
        assert warning in text
        assert "could not all be stored: list index" in text


def test_a_chance_constraint_is_met_tightly_by_all_draws_after_a_search_with_few(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(pilot, "_WORTH_COMPILING", 0)
    aim = {"minimize": "speed", "subject_to": ["p05.availability >= 0.999999999"]}
    config = one_unit(WORK) | {"optimize": aim | {"over": {"speed": {"from": 1, "to": 1e10}}}}
    summary = jaxrel.optimize(config, tmp_path / "o.h5", progress=False)
    assert not summary.failed
    with h5py.File(summary.output) as file:
        speed = file["inputs/speed"][0]
    assert speed == pytest.approx(19.25 / 90e-9, rel=1e-3)
    found = jaxrel.load(config).stationary({"speed": speed}, ["p95.unavailability"])["p95.unavailability"]
    assert 1e-9 * (1 - 1e-6) < found <= 1e-9 * (1 + 1e-12)
    main(["show", str(summary.output)])
    assert "sampling error" in capsys.readouterr().out
