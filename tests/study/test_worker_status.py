"""Workers that pause or leave are named, once each."""

from jaxrel.study.runner.worker_status import WorkerStatus

RUNNING, PAUSED = {"status": "running"}, {"status": "paused", "memory_limit": 250_000_000}


def test_paused_and_absent_workers_are_named_and_not_counted(caplog):
    status = WorkerStatus()
    states = [{}, {}, {"a": RUNNING, "b": RUNNING}, {"a": RUNNING, "b": PAUSED}, {"b": PAUSED}, {"b": PAUSED}]
    assert [status.update(workers) for workers in states] == [0, 0, 2, 1, 0, 0]
    assert status.awaited == "the paused worker at b"
    empty, paused, left = caplog.messages
    assert "no workers" in empty
    assert "at b is paused" in paused and "250 MB" in paused and "--memory-limit" in paused
    assert "at a has left" in left
