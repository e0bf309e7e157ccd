"""Run a job on every design of a config, into a result file, so that a stopped run can carry on; and sum it up."""

import contextlib
import errno
import itertools
import json
import logging
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import h5py

from jaxrel.config import Config
from jaxrel.core.errors import ConfigError
from jaxrel.core.forks import require_unforked
from jaxrel.core.progress import doing
from jaxrel.evaluate.accuracy.estimate import LOGGER, ErrorEstimate
from jaxrel.store.checksums import CHECKSUMS, write_checksums
from jaxrel.store.draws import (
    Drawn,
    FailedDraws,
    count_failed_draws,
    forget_draws,
    read_sampling_warnings,
    write_draws,
    write_gap,
)
from jaxrel.store.layout import ERROR_ESTIMATE, NATURAL_BOUNDS, NOTES, REQUIRE
from jaxrel.store.output import Output
from jaxrel.store.parts import MissingRowsError, Rows
from jaxrel.store.reader import count_failures, read_error_estimate
from jaxrel.store.writer import Writer
from jaxrel.study.designs.listing import DesignGroup, Designs, GroupConfigs
from jaxrel.study.runner.bars import Bar
from jaxrel.study.runner.best import DrawsTask, EstimateTask, best_row, read_design, read_inputs, wanted_draws
from jaxrel.study.runner.cluster import Cluster
from jaxrel.study.runner.dispatch import INPUTS, Dispatcher, Saved, estimated, examined
from jaxrel.study.runner.job import StudyJob
from jaxrel.study.runner.memory import read_memory
from jaxrel.study.runner.natural_bounds import natural_bounds
from jaxrel.study.runner.planning import identity, plan
from jaxrel.study.runner.tasks import INVALID_BATCH, LocalWorker, StructureTask, Workers, invalid, rows_of

_REASONS_SHOWN = 10


@dataclass(frozen=True)
class Summary:
    """What `jaxrel.sweep` and `jaxrel.optimize` return.

    Args:
        output: the result file.
        designs: how many the whole file has.
        evaluated: how many this call evaluated.
        structures: how many state spaces the designs have.
        failures: the failed designs of the whole file, counted by reason.
        seconds: how long this call took.
        backend: the back end that ran.
        error_estimate: that of the best design, if its config approximates anything.
        draws: how many draws of the uncertain inputs each design has; 0 if no statistic was asked for.
        failed_draws: if any failed, in how many `designs`, and the `worst` of these with the `most` that failed.
        sampling_warnings: one for each statistic of the best design of which a few draws make most.

    Examples:
        >>> print(Summary(Path("study.h5"), 1000, 1000, 2, {"a: is negative": 3}, 0.5, "cpu"))
        1,000 designs (2 structures) in 0.5 s, 2,000 designs/s -> study.h5
        3 designs failed:
          3: a: is negative
    """

    output: Path
    designs: int
    evaluated: int
    structures: int
    failures: dict[str, int]
    seconds: float
    backend: str
    error_estimate: ErrorEstimate | None = None
    draws: int = 0
    failed_draws: FailedDraws | None = None
    sampling_warnings: tuple[str, ...] = ()

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    @property
    def rate(self) -> float:
        """Designs per second, with compiling and writing counted in."""
        return self.evaluated / self.seconds

    def __str__(self) -> str:
        each = f" of {self.draws:,} draws" if self.draws else ""
        whole = f"{_counted(self.designs, 'design')}{each} ({_counted(self.structures, 'structure')})"
        rate = f"{self.rate:,.0f}" if self.rate >= 100 else f"{self.rate:.3g}"
        speed = f"in {self.seconds:.1f} s, {rate} designs/s -> {self.output}"
        if not self.evaluated:
            lines = [f"{whole} were already evaluated -> {self.output}"]
        elif self.evaluated < self.designs:
            lines = [f"{whole}, resumed: the last {self.evaluated:,} {speed}"]
        else:
            lines = [f"{whole} {speed}"]
        if self.failed:
            lines.append(f"{_counted(self.failed, 'design')} failed:")
            lines += [f"  {count:,}: {reason}" for reason, count in list(self.failures.items())[:_REASONS_SHOWN]]
        if len(self.failures) > _REASONS_SHOWN:
            lines.append(f"  and {_counted(len(self.failures) - _REASONS_SHOWN, 'other reason')}")
        if self.failed_draws:
            lines.append(f"warning: {self.failed_draws.described(self.draws)}")
        lines += [f"warning: {warning}" for warning in self.sampling_warnings]
        return "\n".join(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


_LARGEST_PART = 32 * 2**20
_ATTEMPTS = 3  # at a whole set of parts


def run(
    config: Config,
    job: StudyJob,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Summary:
    """Evaluate the designs that `output` still lacks. The arguments are those of `jaxrel.sweep`."""
    started, budget, evaluated = time.perf_counter(), None if memory is None else read_memory(memory), 0
    require_unforked()
    if "jax" in sys.modules:  # else the 64-bit mode cannot have been turned off
        from jaxrel.evaluate.system import require_x64

        require_x64()
    target = Output(output, identity(config, job), overwrite)
    with target.claimed():
        finished = target.is_finished()
        if not finished or _stored_require(target) != config.require:
            study = _Study(config, job, budget, progress)
            workers: Workers = LocalWorker() if scheduler is None else Cluster(scheduler)
            with contextlib.closing(workers), _explained(target):
                if finished:
                    study.rank_again(target, workers)
                else:
                    evaluated = study.complete(target, workers)
        with h5py.File(target.path) as file:  # which has just been checked, or written
            count, structures, failures = len(file["status"]), int(file.attrs["structures"]), count_failures(file)
            backend, estimate = file.attrs["backend"], read_error_estimate(file)
            draws, lost = int(file.attrs.get("draws", 0)), count_failed_draws(file)
            doubts = read_sampling_warnings(file)
    for warning in (*(estimate.warnings if estimate else ()), *doubts):
        logging.getLogger(LOGGER).warning("%s: %s", target.path, warning)
    seconds = time.perf_counter() - started
    return Summary(target.path, count, evaluated, structures, failures, seconds, backend, estimate, draws, lost, doubts)


def _stored_require(target: Output) -> str | None:
    with h5py.File(target.path) as file:
        return file.attrs.get(REQUIRE)


class _Study:
    """A job and its designs, checked and laid out."""

    @doing("planning the study")
    def __init__(self, config: Config, job: StudyJob, memory: int | None, progress: bool) -> None:
        self._job, self._memory, self._designs, self._progress = job, memory, Designs(config), progress
        self._config, self._configs = config, GroupConfigs(config, self._designs)
        self.layout, self._groups, self._faults, self._noted = plan(config, job, self._designs, self._configs, progress)

    def complete(self, target: Output, workers: Workers) -> int:
        """Publish the result, and return how many designs were evaluated. Parts may be lost while the run goes on."""
        evaluated = 0
        for _ in range(_ATTEMPTS):
            evaluated += self._fill(target, workers)
            with contextlib.suppress(MissingRowsError, FileNotFoundError):
                target.publish(self.layout, partial(self._finish, workers))
                return min(evaluated, self.layout.designs)
            logging.getLogger("jaxrel").warning("Some saved rows were lost or damaged in %s.", target.parts.folder)
        raise OSError(errno.EIO, "saved rows keep being lost or damaged; choose an output on another disk")

    @doing("examining the best designs")
    def rank_again(self, target: Output, workers: Workers) -> None:
        """Give a whole result this config's `require`, which may make another design the best. Nothing else is new."""
        with target.parts.replacing(Path(os.path.realpath(target.path))) as draft:
            with target.path.open("rb") as old:
                shutil.copyfileobj(old, draft)
            with h5py.File(draft, "r+") as file:
                forget_draws(file)
                for name in (REQUIRE, NOTES, ERROR_ESTIMATE, NATURAL_BOUNDS, CHECKSUMS):
                    file.attrs.pop(name, None)
                given = self.layout.attributes
                file.attrs.update({name: given[name] for name in ("config", REQUIRE) if name in given})
                self._examine_best(workers, file)
                write_checksums(file)

    @doing("evaluating designs")
    def _fill(self, target: Output, workers: Workers) -> int:
        """Save the inputs and results that are not among the parts, and return how many designs were evaluated."""
        layout = self.layout
        saved = Saved(target.resume(layout), layout.designs)
        for rows in self._designs.inputs():
            if rows.numbers[0] not in saved.input_blocks:
                target.parts.write(INPUTS, layout, [rows])
        groups = list(filter(saved.lacks, self._groups))
        results = Dispatcher(workers, self._designs, saved).evaluate(self._tasks(groups))
        capacity = min(read_memory(self._memory) // 8, _LARGEST_PART)
        each = f"{layout.attributes['draws']:,} draws each" if "draws" in layout.attributes else None
        bar = Bar(layout.designs, "designs", self._progress, initial=saved.count, postfix=each)
        with bar, Writer(target.parts, layout, capacity) as writer:
            for group, rows in itertools.chain(self._invalid(groups), results):
                if len((rows := saved.without(rows)).numbers):
                    writer.add(str(group.number), rows)
                    bar.update(len(rows.numbers))
        return layout.designs - saved.count

    @doing("examining the best designs")
    def _finish(self, workers: Workers, file: h5py.File) -> None:
        self._job.finish(file)
        self._examine_best(workers, file)

    def _examine_best(self, workers: Workers, file: h5py.File) -> None:
        """Add the draws, natural bounds, notes and error estimate of the best design."""
        if drawn := "draws" in self.layout.attributes:
            self._keep_draws(workers, file)
        noted = self._noted is not None or drawn
        if (row := best_row(file)) is None:
            if noted:
                file.attrs[NOTES] = json.dumps(self._noted.notes() if self._noted else [])
            return
        group = self._designs.group_of(row, self._groups)
        config = self._configs.of(group)
        if bounds := natural_bounds(self._config, config, read_inputs(file, row, group.settings) | group.settings):
            file.attrs[NATURAL_BOUNDS] = json.dumps(bounds)
        if not noted:
            return
        file.attrs[NOTES] = json.dumps(config.notes())
        if config.approximations() or (drawn and config.shaped):  # a shape that is matched exactly may be drawn
            values, found = read_design(file, row, group.settings)
            task = EstimateTask(uuid.uuid4().hex, config, self._job.backend, values, found, self._memory)
            if estimate := estimated(workers, task):
                file.attrs[ERROR_ESTIMATE] = replace(estimate, design=row).to_json()

    def _keep_draws(self, workers: Workers, file: h5py.File) -> None:
        rows, measures, statistics = wanted_draws(file)
        groups = {row: self._designs.group_of(row, self._groups) for row in rows}
        found: dict[int, Drawn] = {}
        try:
            for row, group in groups.items():
                if row not in found:
                    alike = [other for other in rows if groups[other].number == group.number]
                    designs = {other: read_inputs(file, other, group.settings) for other in alike}
                    judged = [] if found else statistics
                    config, backend = self._configs.of(group), self._job.backend
                    found |= examined(workers, DrawsTask(uuid.uuid4().hex, config, backend, designs, measures, judged))
        except Exception as error:  # whatever it is, the run's results must still be written
            write_gap(file, f"the draws of the best designs could not all be stored: {str(error) or repr(error)}")
        if found:
            write_draws(file, {row: found[row] for row in rows if row in found})

    def _tasks(self, groups: list[DesignGroup]) -> Iterator[tuple[DesignGroup, StructureTask]]:
        for group in groups:
            if group.number not in self._faults:
                config, inputs = self._configs.of(group), self._designs.batched
                yield group, StructureTask(uuid.uuid4().hex, self._job, config, inputs, group.designs, self._memory)

    def _invalid(self, groups: list[DesignGroup]) -> Iterator[tuple[DesignGroup, Rows]]:
        for group in groups:
            if fault := self._faults.get(group.number):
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
