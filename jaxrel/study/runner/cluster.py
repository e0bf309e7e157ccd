"""Evaluate batches on a Dask cluster. Configs go out and rows come back by the network, so no disk is shared."""

import errno
import functools
import logging
import pickle
import time
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack
from typing import Any

from jaxrel.config import model_files
from jaxrel.core.errors import ConfigError
from jaxrel.core.progress import doing
from jaxrel.core.version import __version__
from jaxrel.store.parts import Rows
from jaxrel.study.designs.listing import Batch
from jaxrel.study.runner.best import FinalTask, T
from jaxrel.study.runner.tasks import BatchShape, StructureTask, TaskRunner
from jaxrel.study.runner.worker_status import WorkerStatus

CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 1.0

_runner = TaskRunner()  # a worker's own, which lasts from one batch to the next
_unpack = functools.lru_cache(1)(pickle.loads)


class Cluster:
    """The workers of a scheduler. If one dies, Dask gives its batches to the others."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ConfigError("--scheduler: needs Dask; install jaxrel with its extra, dask") from None
        if not isinstance(address, str) or not address.strip():
            raise ConfigError(f"--scheduler: must be an address such as tcp://host:8786, not {address!r}")
        try:
            with doing("connecting to the scheduler"):
                self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise ConfigError(f"--scheduler: cannot connect to {address}: {error}") from None
        self._address = address
        self._executor = self._client.get_executor(pure=False)
        self._packed = ("", b"")
        self._count, self._counted = 0, -_RECOUNT_SECONDS
        self._status, self._waiting = WorkerStatus(), ExitStack()

    def count(self) -> int:
        """Workers may come, go and pause during a run."""
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._require_scheduler()
            workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
            self._count, self._counted = self._status.update(workers), time.monotonic()
            self._waiting.close()
            if not self._count:
                self._waiting.enter_context(doing(f"waiting for {self._status.awaited}"))
        return self._count

    def shape(self, task: StructureTask) -> Future[BatchShape]:
        return self._submit("shape", task)

    def evaluate(self, task: StructureTask, batch: Batch) -> Future[Rows]:
        return self._submit("evaluate", task, batch)

    def examine(self, task: FinalTask[T]) -> Future[T]:
        return self._submit("examine", task)

    def close(self) -> None:
        from distributed.utils import silence_logging_cmgr

        self._waiting.close()
        with silence_logging_cmgr(logging.CRITICAL):  # Dask logs a traceback if it was trying to reconnect
            self._client.close()

    def _submit(self, method: str, task: StructureTask | FinalTask, *arguments: Any) -> Future:
        import cloudpickle  # comes with Dask, and can send a model that a script defines

        self._require_scheduler()
        if self._packed[0] != task.key:
            for module in model_files.modules:
                cloudpickle.register_pickle_by_value(module)
            self._packed = task.key, cloudpickle.dumps(task)
        # In a partial, Dask does not search the arguments for keys and tasks of its own.
        call = functools.partial(_on_worker, __version__, method, self._packed[1], *arguments)
        outcome: Future = Future()
        self._executor.submit(call).add_done_callback(functools.partial(self._pass_on, outcome))
        return outcome

    def _pass_on(self, outcome: Future, done: Future) -> None:
        from distributed import KilledWorker

        try:
            outcome.set_result(done.result())
        except KilledWorker as error:
            cause = f"one batch killed several workers, the last at {error.last_worker.address}"
            advice = "try a lower --memory, or start them with a higher --memory-limit"
            outcome.set_exception(OSError(errno.ECONNABORTED, f"{cause}; {advice}"))
        except ImportError as error:
            outcome.set_exception(ConfigError(f"--scheduler: a worker lacks what this study needs: {error}"))
        except CancelledError:
            outcome.set_exception(self._lost())
        except BaseException as error:
            outcome.set_exception(error)

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> OSError:
        return OSError(errno.ECONNABORTED, f"lost the scheduler at {self._address}")


def _on_worker(version: str, method: str, packed: bytes, *arguments: Any) -> Any:
    if version != __version__:
        raise ConfigError(f"--scheduler: a worker has jaxrel {__version__}, and this is {version}")
    return getattr(_runner, method)(_unpack(packed), *arguments)
