"""Run a job on every design of a config, into a result file, so that a stopped run can carry on."""

import contextlib
import itertools
import os
import sys
import time
import uuid
from collections.abc import Iterator

from tqdm import tqdm

from jaxrel.config import Config
from jaxrel.errors import ConfigError
from jaxrel.store.output import Output
from jaxrel.store.parts import Rows
from jaxrel.store.reader import count_failures, open_finished
from jaxrel.store.writer import Writer
from jaxrel.study.cluster import Cluster
from jaxrel.study.designs import Designs, Group
from jaxrel.study.dispatch import Dispatcher
from jaxrel.study.job import Job
from jaxrel.study.memory import read_memory
from jaxrel.study.planning import Planned, configure, identity, plan
from jaxrel.study.saved import INPUTS, Saved
from jaxrel.study.summary import Summary
from jaxrel.study.tasks import INVALID_BATCH, Task, invalid, rows_of
from jaxrel.study.workers import LocalWorker, Workers

__all__ = ["Summary", "run"]

_LARGEST_PART = 32 * 2**20


def run(
    config: Config,
    job: Job,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Summary:
    """Evaluate the designs that `output` still lacks. The arguments are those of `jaxrel.sweep`."""
    started, budget, evaluated = time.perf_counter(), read_memory(memory), 0
    if "jax" in sys.modules:  # else the 64-bit mode cannot have been turned off
        from jaxrel.system import require_x64

        require_x64()
    target = Output(output, identity(config, job), overwrite)
    with target.claimed():
        if not target.is_finished():
            designs = Designs(config)
            planned = plan(config, job, designs)
            workers: Workers = LocalWorker() if scheduler is None else Cluster(scheduler)
            with contextlib.closing(workers), _explained(target):
                evaluated = _Run(config, job, designs, planned, budget).fill(target, workers, progress)
                target.publish(planned.layout, job.finish)
        with open_finished(target.path) as file:
            count, structures, failures = len(file["status"]), int(file.attrs["structures"]), count_failures(file)
            backend = file.attrs["backend"]
    return Summary(target.path, count, evaluated, structures, failures, time.perf_counter() - started, backend)


class _Run:
    def __init__(self, config: Config, job: Job, designs: Designs, planned: Planned, memory: int) -> None:
        self._config, self._job, self._designs, self._planned, self._memory = config, job, designs, planned, memory

    def fill(self, target: Output, workers: Workers, progress: bool) -> int:
        """Save the inputs and results that are not among the parts, and return how many designs that were."""
        layout = self._planned.layout
        saved = Saved(target.resume(layout), layout.designs)
        for rows in self._designs.inputs():
            if rows.numbers[0] not in saved.input_blocks:
                target.parts.write(INPUTS, layout, [rows])
        groups = list(filter(saved.lacks, self._planned.groups))
        results = Dispatcher(workers, self._designs, saved).evaluate(self._tasks(groups))
        capacity = min(self._memory // 8, _LARGEST_PART)
        bar = tqdm(total=layout.designs, initial=saved.count, unit=" designs", smoothing=0.1, disable=not progress)
        with bar, Writer(target.parts, layout, capacity) as writer:
            for group, rows in itertools.chain(self._invalid(groups), results):
                if len((rows := saved.without(rows)).numbers):
                    writer.add(str(group.number), rows)
                    bar.update(len(rows.numbers))
        return layout.designs - saved.count

    def _tasks(self, groups: list[Group]) -> Iterator[tuple[Group, Task]]:
        for group in groups:
            if group.number not in self._planned.faults:
                config = configure(self._config, group)
                yield (
                    group,
                    Task(uuid.uuid4().hex, self._job, config, self._designs.batched, group.designs, self._memory),
                )

    def _invalid(self, groups: list[Group]) -> Iterator[tuple[Group, Rows]]:
        for group in groups:
            if fault := self._planned.faults.get(group.number):
                for batch in self._designs.batches(group, INVALID_BATCH):
                    yield group, rows_of(batch, [invalid(len(batch.rows), fault)], "")


@contextlib.contextmanager
def _explained(target: Output) -> Iterator[None]:
    """Name the output in a failure to write, and leave nothing behind if a run is refused before its first result."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target.path)) from error
    except ConfigError:
        target.discard_if_empty()
        raise
