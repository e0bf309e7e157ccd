"""Sweeps in processes of their own: flat memory, several devices, and a cluster on loopback."""

import gc
import json
import os
import signal
import socket
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from sweep_tools import (
    Arithmetic,
    arithmetic,
    assert_same,
    availability,
    contents,
    pumps,
    run_arithmetic,
    span,
    start_python,
    wait_until,
)

import jaxrel
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError
from jaxrel.study.designs import listing
from jaxrel.study.designs.listing import Designs
from jaxrel.study.runner import cluster
from jaxrel.study.runner.planning import plan
from jaxrel.study.sweeps.job import SweepJob


def last_line(script, **options):
    with start_python("-c", f"from sweep_tools import *; import jaxrel\n{script}", **options) as process:
        printed, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return json.loads(printed.splitlines()[-1])


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_memory_does_not_grow_with_ten_times_the_designs(tmp_path):
    script = f"""
peaks = []
for count in (300, 3000):
    grid = dict(a=span(0.1, 1, count), b=span(2, 3, 1000))
    document = pumps(dict(grid=grid, measures=["availability", "profit_rate"]))
    jaxrel.sweep(document, {str(tmp_path / "result.h5")!r}, overwrite=True, memory="32MB", progress=False)
    peaks.append(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024)
print(peaks)"""
    fewer, more = last_line(script)
    assert more < 1e9
    assert more - fewer < 40e6  # the further rows take 108 MB
    found = contents(tmp_path / "result.h5")
    (tmp_path / "result.h5").unlink()
    np.testing.assert_allclose(found["stationary/availability"], availability(found["inputs/a"], found["inputs/b"], 2))


def test_memory_does_not_grow_with_the_structures_that_are_planned(monkeypatch):
    monkeypatch.setattr(listing, "_KEPT", 2)
    monkeypatch.setattr("jaxrel.study.runner.job._KEPT_STRUCTURES", 2)

    def held(structures):
        config = load_config(pumps({"grid": {"economics.revenue": [f"a + {one}" for one in range(structures)]}}))
        designs, sweep = Designs(config), SweepJob.of(config, "auto")
        configs = listing.GroupConfigs(config, designs)
        tracemalloc.start()
        try:
            assert len(plan(config, sweep, designs, configs, False).groups) == structures
            gc.collect()
            return tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    fewer, more = held(4), held(24)
    assert more - fewer < 20 * 3000


def test_the_chains_of_structures_that_are_done_are_freed(tmp_path):
    script = f"""
import gc
from jaxrel.linalg.subchains.subchain import Subchain
from jaxrel.study.runner import tasks
tasks._FORGET_SECONDS, prepare, alive = 0, tasks._prepare, []
def counting(task):
    gc.collect()
    alive.append(sum(Subchain in type(one).__mro__ for one in gc.get_objects()))
    return prepare(task)
tasks._prepare = counting
document = pumps(dict(grid={{"policy.units": [1, 2, 3], "a": [1, 2]}}, measures=["availability"]))
jaxrel.sweep(document, {str(tmp_path / "result.h5")!r}, progress=False)
print(alive)"""
    assert last_line(script) == [0, 0, 0]


def test_the_xla_back_end_shards_a_batch_over_all_devices(tmp_path):
    script = f"""
from jaxrel.study.sweeps import batch as sweep_batch
batched, shards = sweep_batch.batched, []
def watched(*given):
    def call(values, compiled=batched(*given)):
        outcome = compiled(values)
        shards.append([len(shard.data) for shard in outcome[0].status.addressable_shards])
        return outcome
    return call
sweep_batch.batched = watched
document = pumps(dict(grid=dict(a=span(-0.1, 1, 61)), gradients=["availability"]))
jaxrel.sweep(document, {str(tmp_path / "result.h5")!r}, backend="xla", progress=False)
print(shards)"""
    assert last_line(script, environment={"JAX_NUM_CPU_DEVICES": "3"}) == [[24, 24, 24]]
    found = contents(tmp_path / "result.h5")
    a = np.where(found["inputs/a"] < 0, np.nan, found["inputs/a"])
    assert np.array_equal(found["status"] != 0, np.isnan(a))
    np.testing.assert_allclose(found["stationary/availability"], availability(a, 2, 2), rtol=1e-13)
    good = found["status"] == 0
    slope = availability(a[good] + 1e-30j, 2, 2).imag / 1e-30
    np.testing.assert_allclose(found["gradient/availability/a"][good], slope, rtol=1e-9)


@pytest.fixture
def loopback(tmp_path):
    """The address of a scheduler, and its two workers, each started in an empty folder."""
    pytest.importorskip("distributed")
    processes, card = [], tmp_path / "scheduler.json"

    def start(name, command, *arguments):
        (tmp_path / name).mkdir()
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        with (tmp_path / f"{name}.log").open("w") as log:
            line = ("-m", f"distributed.cli.dask_{command}", *arguments, *local)
            processes.append(start_python(*line, cwd=tmp_path / name, stdout=log, stderr=log))

    try:
        start("scheduler", "scheduler", "--port", 0, "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"), *processes)
        address = json.loads(card.read_text())["address"]
        for name in "ab":
            start(name, "worker", address, "--no-nanny", "--nthreads", 1, "--memory-limit", 0, "--local-directory", ".")
        wait_until(lambda: all("Registered to" in (tmp_path / f"{name}.log").read_text() for name in "ab"), *processes)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(loopback, tmp_path):
    address, workers = loopback
    log = tmp_path / "batches.log"
    log.touch()

    def kill_one_at_work():
        wait_until(lambda: log.read_text().split().count(str(workers[0].pid)) > 3)
        workers[0].send_signal(signal.SIGKILL)

    killer = threading.Thread(target=kill_one_at_work, daemon=True)
    killer.start()
    job = Arithmetic(pause=0.02, log=str(log))
    run_arithmetic(arithmetic(300), tmp_path / "spread.h5", job, scheduler=address)
    assert workers[0].poll() == -signal.SIGKILL
    assert {int(line.split()[0]) for line in log.read_text().splitlines()} == {worker.pid for worker in workers}
    run_arithmetic(arithmetic(300), tmp_path / "local.h5")
    assert_same(tmp_path / "spread.h5", tmp_path / "local.h5")

    # A real system, whose table is gone before any worker could read it.
    table = tmp_path / "rows.csv"
    table.write_text("b,policy.units\n2,1\n3,2\n-1,2\n")
    config = load_config(pumps({"grid": {"a": span(0.1, 1, 99)}, "table": str(table)}))
    table.unlink()
    for name, scheduler in (("spread.h5", address), ("local.h5", None)):
        summary = jaxrel.sweep(config, tmp_path / name, overwrite=True, scheduler=scheduler, progress=False)
        assert summary.failed == 99
    assert_same(tmp_path / "spread.h5", tmp_path / "local.h5")

    config = pumps({"grid": {"a": [1, 2]}}, repair={"family": "weibull", "shape": 2, "mean": 1})
    spread, local = (
        jaxrel.sweep(config, tmp_path / name, overwrite=True, scheduler=scheduler, progress=False).error_estimate
        for name, scheduler in (("spread.h5", address), ("local.h5", None))
    )
    assert spread == local and spread.relative

    # Statistics over a fit to lives that are gone too.
    table.write_text("time\n1\n3\n2\n0.5\n")
    sweep = {"grid": {"a": [1, 2]}, "measures": ["p05.availability"]}
    config = load_config(pumps(sweep, repair={"family": "exponential", "data": str(table)}, uncertain={"samples": 64}))
    table.unlink()
    kept = []
    for name, scheduler in (("spread.h5", address), ("local.h5", None)):
        jaxrel.sweep(config, tmp_path / name, overwrite=True, scheduler=scheduler, progress=False)
        with jaxrel.open_results(tmp_path / name) as results:
            kept.append((results.draws["availability"][0].tolist(), results.sampling_errors))
    assert_same(tmp_path / "spread.h5", tmp_path / "local.h5")
    assert kept[0] == kept[1] and len(set(kept[0][0])) == 64


def test_a_scheduler_that_does_not_answer_is_refused(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ConfigError, match="--scheduler: cannot connect"):
            run_arithmetic(arithmetic(), tmp_path / "result.h5", scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert not os.listdir(tmp_path)
