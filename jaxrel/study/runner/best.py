"""The error estimate of a study, which is for one design: the one that `jaxrel show` puts first."""

from collections.abc import Container
from typing import Any, NamedTuple, Protocol, TypeVar

import h5py
import numpy as np

from jaxrel.analysis.goals import choose_goal
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.statistics import describes_draws, is_location
from jaxrel.analysis.table import Table
from jaxrel.config import Config
from jaxrel.core.errors import Status
from jaxrel.core.expressions.measure import parse_measure
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.accuracy.second_match import Found, by_measure
from jaxrel.store import members
from jaxrel.study.runner.memory import require_room

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class FinalTask(Protocol[T_co]):
    """Work on the best designs, once all are known. No other task, of any run, has the same `key`."""

    @property
    def key(self) -> str: ...

    def given(self, held: Any) -> "FinalTask[T_co]":
        """Return the task with the `System` that its worker used last, if there is one."""

    def run(self) -> T_co: ...


class EstimateTask(NamedTuple):
    """One design, and the measures that the study found for it."""

    key: str
    config: Config
    backend: str
    values: dict[str, float]
    found: Found
    memory: int | None
    held: Any = None

    def given(self, held: Any) -> "EstimateTask":
        return self._replace(held=held)

    def run(self) -> ErrorEstimate | None:
        from jaxrel.study.runner.batching import memory_for  # which loads JAX

        system = system_for(self.config, self.backend, self.held, few_solves=True)
        if not system.approximates([name for name, _ in self.found]):
            return None
        plain = [measure for measure in self.found if not system.measures.statistic(measure.name)]
        if plain and (second := system.rematched()):
            stationary = [name for name, time in plain if time is None]
            transient = list({name for name, time in plain if time is not None})
            times = list({time for _, time in plain if time is not None})
            with second.placed():
                needs = second.bytes_per_design(list(self.values), stationary, transient, times)
            require_room(needs, memory_for(second, self.memory))
        return system.errors_of(self.values, self.found)


def system_for(config: Config, backend: str, held: Any, few_solves: bool = False) -> Any:
    """Return the `held` system if it is this config's, which saves building and planning it again; or a new one."""
    from jaxrel.evaluate.system import System

    if held is not None and (held.backend, held.config.fingerprint()) == (backend, config.fingerprint()):
        return held
    return System(config, backend, few_solves=few_solves)


def best_row(file: h5py.File) -> int | None:
    """Return the row of the best design, if any has a result; of the leading one if none meets `require`."""
    table = Table(file)
    rows = Selection(table).leading(choose_goal(table), 1)
    return int(rows[0]) if len(rows) and file["status"][rows[0]] != Status.INVALID else None


def read_inputs(file: h5py.File, row: int, settings: Container[str]) -> dict[str, float]:
    """Return a design's inputs but for the structural `settings`."""
    return {name: float(column[row]) for name, column in members(file["inputs"]).items() if name not in settings}


def read_design(file: h5py.File, row: int, settings: Container[str]) -> tuple[dict[str, float], Found]:
    """Return a design's inputs, as `read_inputs` does, and those of its measures that an approximation is judged by."""
    stationary, transient, optimum = (
        members(file[group]) if group in file else {} for group in ("stationary", "transient", "optimize")
    )
    times = transient.pop("time", ())
    long_run, timed = ({name: data[row] for name, data in group.items()} for group in (stationary, transient))
    found = by_measure(long_run, timed, times)
    found |= {parse_measure(name): float(data[row]) for name, data in optimum.items() if "@" in name}
    judged = [one for one in found if is_location(one.name) or not describes_draws(one.name)]
    # A structure has NaN for the measures that only others have.
    return read_inputs(file, row, settings), {one: found[one] for one in judged if not np.isnan(found[one])}
