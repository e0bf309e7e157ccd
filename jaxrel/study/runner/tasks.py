"""What is done to the batches of one structure, and the workers that do it: the interface, and this process's own."""

import gc
import sys
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxrel.config import Config
from jaxrel.core.errors import ConfigError, LimitError, Status
from jaxrel.store.layout import REASON, STATUS
from jaxrel.store.parts import Rows
from jaxrel.study.designs.listing import Batch
from jaxrel.study.runner.best import FinalTask, T
from jaxrel.study.runner.job import BatchFunction, Outcome, StudyJob

INVALID_BATCH = 2**16
_FORGET_SECONDS = 10.0  # forgetting costs a few tenths of a second


class StructureTask(NamedTuple):
    """One structure's share of a run. No other task, of any run, has the same `key`."""

    key: str
    job: StudyJob
    config: Config
    inputs: tuple[str, ...]
    designs: int
    memory: int | None


class BatchShape(NamedTuple):
    """How the designs of a task are to be cut into batches."""

    size: int
    cost_only: frozenset[str] = frozenset()


class TaskRunner:
    """Holds the task last prepared, and runs one batch at a time: a batch takes all cores, and all the memory."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._prepared: dict[str, BatchFunction] = {}
        self._held: Any = None
        self._forgot = time.monotonic()

    def shape(self, task: StructureTask) -> BatchShape:
        with self._lock:
            evaluator = self._evaluator(task)
        return BatchShape(evaluator.size, evaluator.cost_only)

    def evaluate(self, task: StructureTask, batch: Batch) -> Rows:
        with self._lock:
            evaluator = self._evaluator(task)
            # A cluster's batch was cut for one worker, and another may have room for less.
            starts = range(0, len(batch.rows), evaluator.size)
            outcomes = [evaluator.evaluate(_padded(batch.values, start, evaluator.size)) for start in starts]
        return rows_of(batch, outcomes, evaluator.backend)

    def examine(self, task: FinalTask[T]) -> T:
        with self._lock:
            self._held = next((evaluator.system for evaluator in self._prepared.values()), self._held)
            self._prepared.clear()
            return task.given(self._held).run()

    def _evaluator(self, task: StructureTask) -> BatchFunction:
        if task.key not in self._prepared:
            follows_another = bool(self._prepared or self._held)
            self._prepared.clear()
            self._held = None
            if follows_another and time.monotonic() >= self._forgot + _FORGET_SECONDS:
                self._forget()
            self._prepared[task.key] = _prepare(task)
        return self._prepared[task.key]

    def _forget(self) -> None:
        """Free the structures that are done. JAX's caches would hold on to the chains and plans of thousands."""
        if jax := sys.modules.get("jax"):
            jax.clear_caches()
            gc.collect()
        self._forgot = time.monotonic()


def invalid(count: int, reason: str) -> Outcome:
    return Outcome({}, np.full(count, Status.INVALID, np.int32), np.ones(count, np.int32), ("", reason))


def rows_of(batch: Batch, outcomes: list[Outcome], backend: str) -> Rows:
    """Join the outcomes of a batch, and drop their padding."""
    pieces = [{**outcome.columns, STATUS.key: outcome.status, REASON.key: outcome.reason} for outcome in outcomes]
    whole = pieces[0] if len(pieces) == 1 else {key: np.concatenate([one[key] for one in pieces]) for key in pieces[0]}
    columns = {key: column[: len(batch.rows)] for key, column in whole.items()}
    return Rows(batch.rows, columns, outcomes[0].reasons, backend)


def _prepare(task: StructureTask) -> BatchFunction:
    try:
        return task.job.prepare(task.config, task.inputs, task.designs, task.memory)
    except ConfigError as error:
        if isinstance(error, LimitError):
            raise
        outcome = invalid(min(task.designs, INVALID_BATCH), str(error))
        return BatchFunction(lambda _: outcome, len(outcome.status), "")


def _padded(values: Mapping[str, np.ndarray], start: int, size: int) -> dict[str, np.ndarray]:
    cut = {name: column[start : start + size] for name, column in values.items()}
    return {
        name: part if len(part) == size else np.pad(part, (0, size - len(part)), "edge") for name, part in cut.items()
    }


class Workers(Protocol):
    def count(self) -> int:
        """Return how many batches can run at once. Warn of workers that have come to a halt."""

    def shape(self, task: StructureTask) -> Future[BatchShape]: ...

    def evaluate(self, task: StructureTask, batch: Batch) -> Future[Rows]: ...

    def examine(self, task: FinalTask[T]) -> Future[T]: ...

    def close(self) -> None: ...


class LocalWorker:
    """A thread, so that the next batch is made meanwhile, and Ctrl-C never lands inside compiled code."""

    def __init__(self) -> None:
        self._runner = TaskRunner()
        self._thread = ThreadPoolExecutor(1, "jaxrel-worker")

    def count(self) -> int:
        return 1

    def shape(self, task: StructureTask) -> Future[BatchShape]:
        return self._thread.submit(self._runner.shape, task)

    def evaluate(self, task: StructureTask, batch: Batch) -> Future[Rows]:
        return self._thread.submit(self._runner.evaluate, task, batch)

    def examine(self, task: FinalTask[T]) -> Future[T]:
        return self._thread.submit(self._runner.examine, task)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
