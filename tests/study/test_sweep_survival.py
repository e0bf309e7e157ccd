"""A run against kills, full disks, changed configs and other runs."""

import errno
import os
import random
import signal
import time
from dataclasses import replace

import h5py
import numpy as np
import pytest
from sweep_tools import (
    Arithmetic,
    arithmetic,
    assert_same,
    contents,
    leave_unfinished,
    run_arithmetic,
    saved_parts,
    start_arithmetic,
    wait_until,
)

from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, Status
from jaxrel.store import open_file

LONG = arithmetic(3000)
SLOWLY = Arithmetic(pause=0.01)  # LONG takes 13 s so


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "result.h5"
    run_arithmetic(LONG, path)
    return path


@pytest.fixture
def output(tmp_path):
    return tmp_path / "result.h5"


def test_rows_statuses_and_summary(output):
    summary = run_arithmetic(arithmetic(5), output)
    found = contents(output)
    product = np.outer([-1, 0, 1, 2, 3], [1, 2, 3]).ravel()
    assert found["stationary/product"].tolist() == product.tolist()
    assert found["transient/pair"].tolist() == np.c_[product, -product].tolist()
    assert found["reasons"][found["reason"]].tolist() == ["a: is negative"] * 3 + [""] * 12
    assert (summary.designs, summary.evaluated, summary.structures, summary.failed) == (15, 15, 3, 3)
    assert "3 designs failed:\n  3: a: is negative" in str(summary)
    assert os.listdir(output.parent) == [output.name]


def test_kills_at_seeded_moments_end_byte_for_byte_as_an_unbroken_run(output, unbroken):
    moments, saved = random.Random(1), 0
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        before = len(saved_parts(output))
        with start_arithmetic(LONG, output, SLOWLY) as process:
            wait_until(lambda before=before: len(saved_parts(output)) > before, process)
            time.sleep(moments.uniform(0, 0.6))
            process.send_signal(stop)
            assert process.wait(60) == -stop
        done = np.count_nonzero(contents(output)["status"] != Status.PENDING)
        assert saved < done < 9000
        saved = done
    assert run_arithmetic(LONG, output).evaluated == 9000 - saved
    assert output.read_bytes() == unbroken.read_bytes()
    assert os.listdir(output.parent) == [output.name]


def test_a_running_sweep_can_be_read_but_not_joined(output, unbroken):
    with start_arithmetic(LONG, output, SLOWLY) as process:
        try:
            wait_until(lambda: saved_parts(output), process)
            for overwrite in (False, True):
                with pytest.raises(ConfigError, match="another run is writing"):
                    run_arithmetic(LONG, output, overwrite=overwrite)
            with open_file(output) as file:
                assert not file.attrs["complete"]
            partial = contents(output)
        finally:
            process.kill()
    whole, done = contents(unbroken), partial["status"] != Status.PENDING
    assert 0 < done.sum() < len(done)
    assert np.array_equal(partial["inputs/a"], whole["inputs/a"])
    assert np.array_equal(partial["stationary/product"], np.where(done, whole["stationary/product"], np.nan), True)


def test_a_batch_is_saved_while_the_next_one_is_still_under_way(output):
    class Waiting(Arithmetic):
        def prepare(self, *arguments):
            evaluator = super().prepare(*arguments)

            def evaluate(values):
                wait_until(lambda: values["a"][0] < 0 or saved_parts(output))
                return evaluator.evaluate(values)

            return evaluator._replace(evaluate=evaluate)

    assert run_arithmetic(arithmetic(), output, Waiting()).evaluated == 60


@pytest.mark.parametrize("room", [100, 30_000, 200_000, 400_000])
def test_a_full_disk_at_any_stage_is_reported_and_resumed(output, unbroken, room):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(OSError) as caught:
            run_arithmetic(LONG, output)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(output))
    assert not output.exists()
    assert run_arithmetic(LONG, output).evaluated == (0 if room == 400_000 else 9000)
    assert output.read_bytes() == unbroken.read_bytes()


def test_damaged_parts_are_evaluated_again_even_with_another_batch_size(output, unbroken):
    leave_unfinished(LONG, output, memory=200_000)
    parts = saved_parts(output)
    for path in (parts[1], next(parts[0].parent.glob("inputs*"))):
        path.write_bytes(path.read_bytes()[:-5])
    parts[-1].write_bytes(b"")
    assert 0 < run_arithmetic(LONG, output, Arithmetic(size=1000)).evaluated < 4500
    assert_same(output, unbroken)


def test_a_finished_result_is_left_alone(output):
    run_arithmetic(arithmetic(), output)
    written = output.stat()
    again = run_arithmetic(arithmetic(), output)
    assert (again.designs, again.evaluated, again.failed) == (60, 0, 15)
    assert (output.stat().st_ino, output.stat().st_mtime_ns) == (written.st_ino, written.st_mtime_ns)
    assert run_arithmetic(arithmetic(), output, overwrite=True).evaluated == 60


@pytest.mark.parametrize("begin", [run_arithmetic, leave_unfinished])
def test_a_changed_config_is_refused_unless_overwriting(output, begin):
    begin(arithmetic(), output)
    before = contents(output)["stationary/product"]
    with pytest.raises(ConfigError, match=r"different config.*--overwrite"):
        run_arithmetic(arithmetic(low=0), output)
    assert np.array_equal(contents(output)["stationary/product"], before)
    assert run_arithmetic(arithmetic(low=0), output, overwrite=True).evaluated == 60
    assert contents(output)["stationary/product"].min() == 0


def test_the_old_result_survives_until_the_new_one_is_whole(output):
    run_arithmetic(arithmetic(), output)
    old = output.read_bytes()
    leave_unfinished(arithmetic(30), output, overwrite=True)
    assert output.read_bytes() == old
    assert run_arithmetic(arithmetic(), output).evaluated == 0
    summary = run_arithmetic(arithmetic(30), output, overwrite=True)
    assert (summary.designs, summary.evaluated) == (90, 0)


@pytest.mark.parametrize("kind", ["text", "empty", "hdf5"])
def test_an_unrelated_file_is_refused_unless_overwriting(output, kind):
    if kind == "hdf5":
        h5py.File(output, "w").close()
    else:
        output.write_text("my thesis" if kind == "text" else "")
    before = output.read_bytes()
    with pytest.raises(ConfigError, match=r"not a jaxrel result.*--overwrite"):
        run_arithmetic(arithmetic(), output)
    assert output.read_bytes() == before
    assert os.listdir(output.parent) == [output.name]
    assert run_arithmetic(arithmetic(), output, overwrite=True).designs == 60


def test_outputs_that_cannot_be_written(tmp_path):
    causes = {tmp_path: "is a folder", tmp_path / "no" / "x.h5": "no folder", tmp_path / "my.toml": "name of an input"}
    for path, cause in causes.items():
        with pytest.raises(ConfigError, match=cause):
            run_arithmetic(arithmetic(), path, overwrite=True)
    assert not os.listdir(tmp_path)


def test_a_link_is_written_through(output, tmp_path):
    (tmp_path / "latest.h5").symlink_to(output)
    run_arithmetic(arithmetic(), tmp_path / "latest.h5")
    assert (tmp_path / "latest.h5").is_symlink()
    assert len(contents(output)["status"]) == 60


def test_an_invalid_structure_fails_only_its_own_designs(output):
    document = arithmetic(2, low=1)
    document["sweep"]["grid"]["policy.units"] = [0, 2]
    (reason,) = run_arithmetic(document, output).failures
    found = contents(output)
    assert reason.startswith("policy.units")
    assert found["status"].tolist() == [Status.INVALID, Status.OK] * 2
    assert np.array_equal(found["stationary/product"], [np.nan, 2, np.nan, 6], equal_nan=True)


@pytest.mark.parametrize(
    ("units", "message"), [([0, 0], "no design is valid; with policy.units = 0"), ([2, 10**7], "states.*the limit")]
)
def test_structures_that_refuse_the_whole_run(output, units, message):
    document = arithmetic()
    document["sweep"]["grid"]["policy.units"] = units
    with pytest.raises(ConfigError, match=message):
        run_arithmetic(document, output)
    assert not os.listdir(output.parent)


def test_limits_on_designs_and_on_the_file(output):
    class Wide(Arithmetic):
        def columns(self, config, structure):
            return [replace(column, width=100) for column in super().columns(config, structure)[1:]]

    with pytest.raises(ConfigError, match="3,000,000,000 designs, and the limit"):
        run_arithmetic(arithmetic(limits.MAX_DESIGNS), output)
    with pytest.raises(ConfigError, match="would take 742 GB, and the limit is 200 GB"):
        run_arithmetic(arithmetic(300_000_000), output, Wide())
    assert not os.listdir(output.parent)
