"""`jaxrel.optimize`: the best continuous inputs of every design, and the designs ranked."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from jaxrel.config import Config, load_config
from jaxrel.core.backends import require_backend
from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.limits import MAX_STEPS
from jaxrel.evaluate.structure import Structure, structure_for
from jaxrel.store import Column
from jaxrel.store.layout import create_column
from jaxrel.study.optimization.problem import MARGIN, OBJECTIVE, PATH, REMAINDER, Objective, Problem, column_key
from jaxrel.study.runner.job import BatchFunction, StudyJob
from jaxrel.study.runner.running import Summary, run
from jaxrel.study.sweeps.job import SweepJob

_FEW_DESIGNS = 64  # of one structure: they take too few solves to repay a thorough plan


def optimize(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config,
    output: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    backend: str = "auto",
    overwrite: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    optimizer: Any = None,
    objective: Objective | None = None,
    steps: int | None = None,
    polish: bool = True,
) -> Summary:
    """Solve the config's `[optimize]` for each design of its `[sweep]`, into an HDF5 file. Called again, it resumes.

    Args:
        config, output, overrides, backend, overwrite, memory, scheduler, progress: as for `jaxrel.sweep`.
        optimizer: any optax optimiser, to run before L-BFGS; on a simulated plant, in place of Adam.
        objective: a function from a mapping of measures and inputs, named as in the config, to one number. It
            replaces what `maximize` or `minimize` names, and keeps the direction.
        steps: the most steps that an optimiser takes from one start.
        polish: whether L-BFGS, or on a simulated plant Newton's method, finishes from where `optimizer` stops.

    Returns:
        A `Summary`. The optima and their ranks are in the file.

    Examples:
        >>> import tempfile
        >>> config = {
        ...     "model": "vacation_standby",
        ...     "policy": {"units": 1},
        ...     "wear": {"initial": [1], "matrix": [[-1]], "repairable": [1], "non_repairable": [0]},
        ...     "repair": {"family": "exponential", "rate": 9},
        ...     "optimize": {
        ...         "maximize": "16 * availability - repair.rate",
        ...         "over": {"repair.rate": {"from": 1, "to": 9}},
        ...     },
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     summary = optimize(config, f"{folder}/best.h5", progress=False)
        ...     with h5py.File(summary.output) as file:
        ...         print(file["inputs/repair.rate"][0].round(4))
        3.0
    """
    require_backend(backend)
    if not (objective is None or callable(objective)):
        raise ConfigError(f"objective: must be a function of the measures, not {objective!r}")
    if not (steps is None or (isinstance(steps, int | np.integer) and 1 <= steps <= MAX_STEPS)):
        raise ConfigError(f"steps: must be a whole number from 1 to {MAX_STEPS:,}, not {steps!r}")
    loaded = load_config(config, overrides)
    if loaded.optimize is None:
        raise ConfigError("optimize: missing; add [optimize] with maximize or minimize, and [optimize.over]")
    steps = int(steps or (200 + 20 * len(loaded.optimize.over) if optimizer is None else 500))
    problem = Problem(loaded.optimize, objective, optimizer, steps, bool(polish))
    job = OptimizeJob(problem, _report(loaded, problem, backend), _attributes(loaded, problem), backend)
    return run(loaded, job, output, overwrite=overwrite, memory=memory, scheduler=scheduler, progress=progress)


@dataclass
class OptimizeJob(StudyJob):
    problem: Problem
    report: SweepJob  # what `[sweep]` asks for, at each optimum
    identity: dict[str, str]
    backend: str = "auto"
    kind = "optimize"

    def columns(self, config: Config, structure: Structure) -> list[Column]:
        problem, reported = self.problem, self.report.columns(config, structure)
        try:
            measures = problem.measures(config, structure.measures, self.report.batched)
        except ConfigError:
            return reported  # these designs will be invalid; `check` refuses the study if all are
        drawn = any(structure.measures.statistic(measure.name) for measure in measures)
        simulated = [measure for measure in measures if structure.measures.is_simulated(measure.name)]
        return [
            *(Column(("inputs", name)) for name in problem.spec.over),
            *reported,
            *(Column(column_key(measure)) for measure in measures),
            *(self.report.draw_columns(config) if drawn else ()),
            Column(OBJECTIVE),
            *([Column(REMAINDER)] if problem.shift(structure.measures) else []),
            *([Column(MARGIN)] if problem.margins else []),
            *(Column(("error", str(measure))) for measure in simulated),
            *map(Column, problem.doubt_keys if simulated else ()),
            Column(PATH, dimension="step", width=problem.longest_path),
        ]

    def check(self, columns: Sequence[Column], structure: Structure) -> None:
        if Column(OBJECTIVE) not in columns:
            self.problem.measures(structure.config, structure.measures, self.report.batched)
        self.report.check(columns, structure)

    def prepare(self, config: Config, inputs: tuple[str, ...], designs: int, memory: int | None) -> BatchFunction:
        from jaxrel.evaluate.system import System
        from jaxrel.study.optimization.batch import Searcher, for_searches

        system = System(self.report.described.take(config), self.backend, few_solves=designs <= _FEW_DESIGNS)
        measures = self.problem.measures(system.config, system.measures, (*inputs, *self.problem.spec.over))
        if any(system.measures.is_simulated(name) for name, _ in measures):
            from jaxrel.study.optimization.simulated import SimulatedSearcher

            noisy = SimulatedSearcher(system, self.problem, self.report, inputs, memory)
            return BatchFunction(noisy.evaluate, noisy.size, noisy.backend)
        system = for_searches(system, self.problem, inputs, designs)
        with system.placed():
            searcher = Searcher(system, self.problem, self.report, inputs, designs, memory)
        return BatchFunction(
            searcher.evaluate, searcher.size, searcher.backend, system=system if config.uncertain else None
        )

    def attributes(self) -> dict[str, str]:
        return self.identity

    def finish(self, file: h5py.File) -> None:
        """Rank the designs: converged, then not converged, each by objective; then the infeasible, nearest first."""
        status, losses = file["status"][:], self.problem.sign * file["optimize/objective"][:]
        if self.problem.margins:
            losses = np.where(status == Status.INFEASIBLE, -file["optimize/margin"][:], losses)
        # Availabilities that all round to 1 still differ in their remainders.
        ties = [self.problem.sign * file["optimize/remainder"][:]] if "optimize/remainder" in file else []
        order = np.lexsort((*ties, losses, status, status == Status.INVALID, np.isnan(losses)))
        create_column(file, Column(("optimize", "rank"), "int64"))[:] = np.argsort(order) + 1


def _report(config: Config, problem: Problem, backend: str) -> SweepJob:
    """Return a sweep in which the optimised inputs vary too, so that gradients are also by them."""
    sweep = dataclasses.replace(config.sweep, sample=config.sweep.sample | problem.spec.over)
    return SweepJob.of(dataclasses.replace(config, sweep=sweep), backend)


def _attributes(config: Config, problem: Problem) -> dict[str, str]:
    method: dict[str, Any] = {"steps": problem.steps}
    if problem.function or problem.optimizer is not None:
        from jaxrel.study.optimization import functions  # it imports JAX

        if problem.function:
            method["objective"] = functions.objective_digest(problem.function, structure_for(config).measures.default)
        if problem.optimizer is not None:
            method |= {"optimizer": functions.optimizer_digest(problem.optimizer), "polish": problem.polish}
    return {
        "objective": problem.label,
        "sense": problem.sense,
        "subject_to": json.dumps([condition.text for condition in problem.spec.subject_to]),
        "method": json.dumps(method),
    }
