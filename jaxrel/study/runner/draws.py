"""The draws and sampling errors of a study's best designs, stored so that reading the result needs no solver."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

from jaxrel.analysis.goals import choose_goal
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.statistics import statistic_of
from jaxrel.analysis.summary import key_measures
from jaxrel.analysis.table import Table
from jaxrel.config import Config
from jaxrel.core.errors import FewDrawsWarning, Status
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.core.expressions.statistic import SAMPLING_ERROR
from jaxrel.store.draws import Drawn
from jaxrel.store.layout import KEPT_DESIGNS, KEPT_MEASURES
from jaxrel.study.runner.best import system_for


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
