"""No command is long silent, and each ends on Ctrl-C."""

import os
import signal
import sys

import pytest
from sweep_tools import arithmetic, run_arithmetic, start_python

from jaxrel.cli import main
from jaxrel.core import progress
from jaxrel.study.runner import planning

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals, and calls the C library")

COMMAND = """
import ctypes, sys, threading, time
from jaxrel.cli import configs, main, watching
from jaxrel.core.progress import bar_drawn, doing
watching.SILENT_SECONDS = watching.GRACE_SECONDS = 0.05
def example(options):
    {}
configs.example = example
sys.argv[1:] = ["example"]
sys.exit(main())
"""
READY = "print(flush=True)"


def start(*lines):
    return start_python("-c", COMMAND.format("\n    ".join(lines)))


def test_a_step_is_named_while_a_library_holds_the_interpreter_and_not_after_a_kill():
    with start("with doing('planning'): bar_drawn(); ctypes.PyDLL(None).sleep(60)") as process:
        said = [process.stderr.readline()]
        while said[-1] and not said[-1].startswith("still planning ("):
            said.append(process.stderr.readline())
        process.kill()
        assert process.communicate(timeout=60)[0] == ""  # which waits for the heartbeat to end too
    assert said[-1].startswith("still planning (")


@pytest.mark.parametrize(
    "lines",
    [
        ["threading.Thread(target=time.sleep, args=(600,)).start()", READY, "time.sleep(600)"],
        [f"try: {READY}; time.sleep(600)", "except KeyboardInterrupt: time.sleep(600)"],
        [f"try: {READY}; time.sleep(600)", "except KeyboardInterrupt: raise ImportError"],
    ],
    ids=["a thread is left", "it is swallowed", "it becomes another error"],
)
def test_ctrl_c_ends_a_command(lines):
    with start(*lines) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert [line for line in errors.splitlines() if not line.startswith("still ")] == ["jaxrel: interrupted"]


class Heard(list):
    step = list.append

    def drawn(self, open_line):
        self.append(open_line)


def test_steps_nest_and_a_plan_shows_its_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "listeners", [heard := Heard()])
    monkeypatch.setattr(planning, "_UNSHOWN_SECONDS", 0)
    run_arithmetic(arithmetic(), tmp_path / "result.h5", progress=True)
    assert heard[heard.index("putting the result together") + 1 :][:2] == [
        "examining the best designs",
        "putting the result together",
    ]
    assert {"evaluating designs", "planning the study", True, False} <= set(heard)
    assert "building: 100%" in capsys.readouterr().err
    assert main(["show", str(tmp_path / "result.h5")]) == 0
    assert {"reading the result", "checking the result file"} <= set(heard)


def test_a_command_runs_where_no_process_can_be_started(monkeypatch, capsys):
    monkeypatch.setattr(sys, "executable", "")
    assert main(["example"]) == 0
    assert "pumps" in capsys.readouterr().out
