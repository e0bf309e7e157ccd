"""What a study works out for its best designs alone, and stores so that reading the result needs no solver.

The error estimate is for the design that `jaxrel show` puts first. With uncertain inputs, the best few designs also get
their draws and sampling errors.
"""

import warnings
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import h5py
import numpy as np

from jaxrel.analysis.goals import choose_goal
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.statistics import describes_draws, is_location, statistic_of
from jaxrel.analysis.summary import key_measures
from jaxrel.analysis.table import Table
from jaxrel.config import Config
from jaxrel.core.errors import FewDrawsWarning, Status
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.core.expressions.statistic import SAMPLING_ERROR
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.accuracy.second_match import Found, by_measure
from jaxrel.store import members
from jaxrel.store.draws import Drawn
from jaxrel.store.layout import KEPT_DESIGNS, KEPT_MEASURES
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
        # What is simulated has its intervals in the file already.
        found = {one: value for one, value in self.found.items() if not system.measures.is_simulated(one.name)}
        if (self.found and not found) or not system.approximates([name for name, _ in found]):
            return None
        plain = [measure for measure in found if not system.measures.statistic(measure.name)]
        if plain and (second := system.rematched()):
            stationary = [name for name, time in plain if time is None]
            transient = list({name for name, time in plain if time is not None})
            times = list({time for _, time in plain if time is not None})
            with second.placed():
                needs = second.bytes_per_design(list(self.values), stationary, transient, times)
            require_room(needs, memory_for(second, self.memory))
        return system.errors_of(self.values, found)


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


class DrawsTask(NamedTuple):
    """Designs of one structure by their rows, the `measures` to draw, and the `statistics` to judge in the first."""

    key: str
    config: Config
    backend: str
    designs: dict[int, dict[str, float]]
    measures: list[Measure]
    statistics: list[Measure]
    held: Any = None

    def given(self, held: Any) -> "DrawsTask":
        return self._replace(held=held)

    def run(self) -> dict[int, Drawn]:
        system = system_for(self.config, self.backend, self.held)
        known = system.measures
        measures = [
            one
            for one in self.measures
            if (known.has_stationary if one.time is None else known.has_transient)(one.name)
        ]
        found: dict[int, Drawn] = {}
        for row, values in self.designs.items():
            draws = _picked(measures, system.draws, values, axis=1)
            # The study has already counted the draws that failed.
            with warnings.catch_warnings(record=True, action="always") as caught:
                errors = {} if found else self._errors(system.evaluate, values)
            doubts = tuple(str(one.message) for one in caught or () if one.category is FewDrawsWarning)
            found[row] = Drawn(dict(zip(map(str, measures), draws, strict=True)), errors, doubts)
        return found

    def _errors(self, evaluate: Callable, values: dict[str, float]) -> dict[str, float]:
        wanted = [Measure(SAMPLING_ERROR + name, time) for name, time in self.statistics]
        return dict(zip(map(str, self.statistics), map(float, _picked(wanted, evaluate, values)), strict=True))


def _picked(measures: list[Measure], solve: Callable, values: dict[str, float], axis: int = 0) -> list[np.ndarray]:
    """Solve for these measures, and return each at its own time, which runs along `axis`."""
    if not measures:
        return []
    stationary = [name for name, time in measures if time is None]
    transient = list(dict.fromkeys(name for name, time in measures if time is not None))
    times = sorted({time for _, time in measures if time is not None})
    found = solve(values, stationary, transient, times or None)
    return [
        np.asarray(found.stationary[name])
        if time is None
        else np.take(np.asarray(found.transient[name]), times.index(time), axis)
        for name, time in measures
    ]


class Wanted(NamedTuple):
    """The best rows, the measures whose draws are kept, and the statistics that the best row has."""

    rows: list[int]
    measures: list[Measure]
    statistics: list[Measure]


def wanted_draws(file: h5py.File) -> Wanted:
    table = Table(file)
    goal = choose_goal(table)
    rows = Selection(table).leading(goal, KEPT_DESIGNS)
    rows = rows[table.read("status", rows) != Status.INVALID]
    statistics = [name for name in table.measures if statistic_of(name)]
    shown = table.without_idle_money(goal.column)
    measures = list(dict.fromkeys(_described(table, [*key_measures(shown, goal), *shown.measures])))
    judged = [parse_measure(name) for name in statistics if not np.isnan(table.read(name, rows[:1])).all()]
    return Wanted(rows.tolist(), measures[:KEPT_MEASURES], judged)


def _described(table: Table, columns: list[str]) -> Iterator[Measure]:
    """Yield the measures that these columns are statistics of. Of a series in time, it is the last."""
    for column in columns:
        if statistic := statistic_of(column, table.uncertain):
            time = float(table.times.max()) if table.is_timed(column) else parse_measure(column).time
            yield Measure(statistic.measure, time)
