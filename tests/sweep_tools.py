"""What the tests of sweeps share: a small system, a job that needs no JAX, and a reader of whole files."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from jaxrel.config import load_config
from jaxrel.store import Column, open_file
from jaxrel.study.runner.job import BatchFunction, Outcome, StudyJob
from jaxrel.study.runner.running import run

TESTS = Path(__file__).parent


def pumps(sweep, **more):
    """Cold standby with one mechanic. Lives have the rate `a` and repairs the rate `b`; no unit is ever lost."""
    return {
        "model": "vacation_standby",
        "variables": {"a": 0.5, "b": 2.0},
        "policy": {"units": 2},
        "wear": {"initial": [1], "matrix": [["-a"]], "repairable": ["a"], "non_repairable": [0]},
        "repair": {"initial": [1], "matrix": [["-b"]]},
        "economics": {"revenue": 10, "downtime": 4},
        "sweep": sweep,
        **more,
    }


def availability(a, b, units):
    """That of `pumps`, whose queue is M/M/1/n."""
    load = a / b
    return 1 - load**units * (1 - load) / (1 - load ** (units + 1))


def span(low, high, count, **more):
    return {"from": low, "to": high, "count": count, **more}


@dataclass
class Arithmetic(StudyJob):
    """Reports `a * units`, and fails a negative `a`. Each batch takes `pause` seconds, and is noted in `log`."""

    size: int = 7
    pause: float = 0.0
    log: str | None = None
    kind = "sweep"

    def columns(self, config, structure):
        return [Column(("stationary", "product")), Column(("transient", "pair"), dimension="time", width=2)]

    def check(self, columns, structure):
        pass

    def prepare(self, config, inputs, designs, memory):
        def evaluate(values):
            time.sleep(self.pause)
            product = values["a"] * config.value("policy.units")
            columns = {("stationary", "product"): product, ("transient", "pair"): np.c_[product, -product]}
            if self.log:
                with open(self.log, "a") as log:
                    log.write(f"{os.getpid()} {time.time()}\n")
            failed = (product < 0).astype(int)
            return Outcome(columns, failed, failed, ("", "a: is negative"))

        return BatchFunction(evaluate, self.size, "cpu")


def arithmetic(count=20, low=-1.0):
    grid = {"a": span(low, 3, count), "policy.units": [1, 2, 3]}
    return pumps({"grid": grid}, transient={"times": [1, 2]})


def run_arithmetic(document, output, job=None, **options):
    return run(load_config(document), job or Arithmetic(), output, **{"progress": False} | options)


class StoppedError(Exception):
    pass


class Unfinishing(Arithmetic):
    def finish(self, file):
        raise StoppedError


def leave_unfinished(document, output, size=7, **options):
    """Save all parts, and stop short of the result."""
    with contextlib.suppress(StoppedError):
        run_arithmetic(document, output, Unfinishing(size), **options)
        raise AssertionError("the run finished")


def start_arithmetic(document, output, job, **options):
    """Run in a process of its own."""
    call = f"run_arithmetic(json.loads({json.dumps(document)!r}), {str(output)!r}, {job!r}, **{options!r})"
    return start_python("-c", f"from sweep_tools import *; {call}")


def start_python(*arguments, environment=None, **options):
    paths = os.pathsep.join([str(TESTS), str(TESTS.parent), *filter(None, [os.environ.get("PYTHONPATH")])])
    variables = {**os.environ, "PYTHONPATH": paths, **(environment or {})}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A background shell ignores SIGINT, and children would inherit that. They do not inherit a handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen([sys.executable, *map(str, arguments)], env=variables, **pipes | options)
    finally:
        signal.signal(signal.SIGINT, before)


def wait_until(condition, *processes):
    deadline = time.monotonic() + 120
    while not condition():
        for process in processes:
            assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def saved_parts(output):
    """The parts with results that a run has saved so far."""
    return sorted(Path(f"{output}.parts").glob("[0-9]*.rows"))


def contents(path):
    """Every dataset of a result, by its path."""
    found = {}

    def note(name, member):
        if isinstance(member, h5py.Dataset):
            found[name] = member.asstr()[:] if h5py.check_string_dtype(member.dtype) else member[:]

    with open_file(path) as file:
        file.visititems(note)
    return found


def assert_same(path, other):
    first, second = contents(path), contents(other)
    assert list(first) == list(second)
    for name, values in first.items():
        if values.dtype == object:
            assert values.tolist() == second[name].tolist(), name
        else:
            assert values.tobytes() == second[name].tobytes(), name
