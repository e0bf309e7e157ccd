"""A result file seen as one flat table, read a block of rows at a time."""

import copy
import json
import re
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import h5py
import numpy as np

from jaxrel.analysis.statistics import statistic_of
from jaxrel.core.errors import ConfigError, Status, suggestion
from jaxrel.core.expressions.measure import ERROR, Measure, parse_measure
from jaxrel.core.expressions.statistic import SAMPLING_ERROR
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.store import dataset_path, members
from jaxrel.store.draws import FAILED_DRAWS_KEY
from jaxrel.store.layout import BLOCK, REQUIRE
from jaxrel.store.reader import read_error_estimate

_FEW_ROWS = 64  # up to this many are quicker to pick out than to read whole blocks for

MONEY = re.compile(r"profit(?:_rate|_average)?|cycle_profit_rate|profit_until_failure|present_value")
_OF_MONEY = re.compile(f"{MONEY.pattern}|break_even_time")


class _Source(NamedTuple):
    dataset: h5py.Dataset
    time_index: int | None = None


class Table:
    """Columns are named as in conditions: `a`, `profit_rate`, `profit@1000`, `gradient.profit_rate.a`.

    An input that has the name of another column, such as a variable `maintenance_rate`, is `input.maintenance_rate`.
    Likewise a label, which is a column of text that a table of designs brought along, may be `label.status`.
    """

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.size = len(file["status"])
        self.attrs: dict[str, Any] = {
            name: value.item() if isinstance(value, np.generic) else value for name, value in file.attrs.items()
        }
        self.draws = int(self.attrs.get("draws", 0))  # for each design; 0 if the study has no statistics
        self.uncertain: list[str] = json.loads(self.attrs.get("uncertain_inputs", "[]"))
        self.complete = bool(self.attrs.get("complete", True))
        self.require: str | None = self.attrs.get(REQUIRE)
        self.reasons: np.ndarray = file["reasons"].asstr()[:]
        self.stationary = self._group("stationary")
        self.transient = self._group("transient")
        self.times: np.ndarray = self.transient.pop("time")[:] if self.transient else np.empty(0)

        outcome = {name: dataset for name, dataset in self._group("optimize").items() if dataset.ndim == 1}
        rank = {"rank": outcome.pop("rank")} if "rank" in outcome else {}
        self.has_ranks = bool(rank)  # an input may be called `rank` too
        if dataset_path(FAILED_DRAWS_KEY) in file and FAILED_DRAWS_KEY[-1] not in self.stationary:
            outcome[FAILED_DRAWS_KEY[-1]] = file[dataset_path(FAILED_DRAWS_KEY)]
        dimensions = ["design", "point", *(["time"] if self.transient else []), *(["step"] if rank else [])]
        self._taken = {*dimensions, "status", "reason", *rank, *outcome, *self.stationary}

        self.inputs = {self.input_column(name): dataset for name, dataset in self._group("inputs").items()}
        self.grid = [self.input_column(name) for name in json.loads(self.attrs.get("grid", "[]"))]
        self.units = {name: str(data.attrs["units"]) for name, data in self.inputs.items() if data.attrs.get("units")}
        self.gradients: dict[str, dict[str, str]] = {}  # the column for each measure and input

        flat = rank | self.inputs | self.stationary | outcome
        self._sources = {name: _Source(dataset) for name, dataset in flat.items()}
        for name, dataset in self.transient.items():
            self._sources |= {at_time(name, time): _Source(dataset, index) for index, time in enumerate(self.times)}
        for measure, group in self._group("gradient").items():
            self.gradients[measure] = {self.input_column(name): f"gradient.{measure}.{name}" for name in members(group)}
            self._sources |= {f"gradient.{measure}.{name}": _Source(slopes) for name, slopes in members(group).items()}
        self.transient_errors = self._group("error/transient")
        errors = {name: _Source(one) for name, one in self._group("error").items() if isinstance(one, h5py.Dataset)}
        for name, dataset in self.transient_errors.items():
            errors |= {at_time(name, time): _Source(dataset, index) for index, time in enumerate(self.times)}
        for measure, group in self._group("error/gradient").items():
            errors |= {f"gradient.{measure}.{name}": _Source(dataset) for name, dataset in members(group).items()}
        self.simulated = {name: ERROR + name for name in errors}  # each with the column of its half-intervals
        self._sources |= {ERROR + name: source for name, source in errors.items()}
        self._sources |= {name: _Source(file[name]) for name in ("status", "reason")}
        self.labels: list[str] = []
        for name, dataset in self._group("labels").items():
            while name in self._sources or name in (*self._taken, "rank", FAILED_DRAWS_KEY[-1]):
                name = f"label.{name}"
            self.labels.append(name)
            self._sources[name] = _Source(dataset)
        self.columns = list(dict.fromkeys(["design", *rank, *self.labels, *self._sources]))

    @cached_property
    def measures(self) -> list[str]:
        """The columns that hold a measure, at a time or in the long run."""
        timed = (name for name in self._sources if "@" in name and not name.startswith("gradient."))
        timed = (name for name in timed if not (name.startswith(ERROR) and name.removeprefix(ERROR) in self.simulated))
        return [*self.stationary, *(name for name in timed if name not in self.inputs and name not in self.labels)]

    def without_idle_money(self, ranked_by: str) -> "Table":
        """Return the table without its measures of money, if the model has none and they do not rank the designs."""

        def plain(column: str) -> str:
            column = column.removeprefix(SAMPLING_ERROR)
            return found.measure if (found := statistic_of(column, self.uncertain)) else parse_measure(column).name

        idle = {name for name in (*self.measures, *self.transient, *self.gradients) if _OF_MONEY.fullmatch(plain(name))}
        sums = [name for name in self.measures if name in idle and MONEY.fullmatch(plain(name))]
        if not sums or ranked_by in idle or idle.issuperset(self.measures):
            return self
        if any((np.abs(self.read(name, block)) > 0).any() for block in self.blocks() for name in sums):
            return self
        table = copy.copy(self)
        table.measures = [name for name in self.measures if name not in idle]
        for group in ("stationary", "transient", "gradients"):
            setattr(table, group, {name: data for name, data in getattr(self, group).items() if name not in idle})
        if estimate := self.error_estimate:
            kept = {name: error for name, error in estimate.relative.items() if name not in idle}
            table.error_estimate = replace(estimate, relative=kept)
        return table

    def _group(self, name: str) -> dict[str, Any]:
        return members(self.file[name]) if name in self.file else {}

    def input_column(self, name: str) -> str:
        return f"input.{name}" if name in self._taken else name

    def titled(self, name: str) -> str:
        """Return a column's name with its unit, if it has one: `life [days]`."""
        return f"{name} [{self.units[name]}]" if name in self.units else name

    @cached_property
    def document(self) -> dict[str, Any]:
        """The config, as plain data: reading results must not need the model that made them."""
        try:
            return tomllib.loads(self.attrs["config"])
        except tomllib.TOMLDecodeError:
            return {}

    def number(self, given: Any, row: int | None = None) -> float:
        """Work out a number or an expression of the config, with the swept variables of `row`; NaN if it cannot be."""
        if not isinstance(given, str):
            return float(given)
        from jaxrel.config.document.variables import resolve_variables
        from jaxrel.config.fields.values import Scope, read_number

        variables = dict(self.document.get("variables", {}))
        for name in variables if row is not None else ():
            if (column := self.input_column(name)) in self.inputs:
                value = self.read(column, np.array([row]))[0]
                variables[name] = value if isinstance(value, str) else float(value)
        try:
            return float(read_number(given, Scope(resolve_variables(variables))))  # type: ignore[arg-type]
        except ConfigError:
            return np.nan

    @cached_property
    def optimised(self) -> list[str]:
        """The inputs that the optimiser chose, as opposed to those that were swept."""
        over = self.document.get("optimize", {}).get("over", {}) if self.attrs.get("kind") == "optimize" else {}
        return [column for name in over if (column := self.input_column(name)) in self.inputs]

    @cached_property
    def error_estimate(self) -> ErrorEstimate | None:
        return read_error_estimate(self.file)

    @cached_property
    def status_counts(self) -> dict[Status, int]:
        counts = sum(np.bincount(self.read("status", block), minlength=len(Status)) for block in self.blocks())
        return {status: int(np.asarray(counts)[status]) if self.size else 0 for status in Status}

    def resolve(self, name: str) -> str:
        """Return the column that a user means, or raise `ConfigError` with the nearest one."""
        measure = parse_measure(name)
        spellings = (name.replace(" ", ""), name.removeprefix("input."), f"input.{name}", str(measure))
        for candidate in (name, *spellings):
            if candidate in self.columns:
                return candidate
        if measure.name in self.transient:
            choices = ", ".join(dict.fromkeys(at_time(measure.name, time) for time in self.times[:8]))
            raise ConfigError(f"{name}: the file has this measure only at its own times; name one, as in {choices}")
        hint = suggestion(name, self.columns) or f"; it has {', '.join([*self.inputs, *self.stationary][:12])}, ..."
        raise ConfigError(f"{name}: the file has no such input or measure{hint}")

    def is_text(self, name: str) -> bool:
        return name == "reason" or (name != "design" and self._sources[name].dataset.dtype.kind in "OS")

    def is_timed(self, name: str) -> bool:
        """Whether a column is one time of a dataset in `transient`."""
        return name != "design" and self._sources[name].time_index is not None

    def errors(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Return the half-intervals of a column: NaN where it was not simulated."""
        return self.read(self.simulated[name], rows) if name in self.simulated else np.full(len(rows), np.nan)

    def has_values(self, block: slice) -> np.ndarray:
        """Whether each design is good, or was simulated and only fell short of its precision."""
        status = self.read("status", block)
        kept = status == Status.OK
        if (short := status == Status.NOT_CONVERGED).any():
            for column in self.simulated.values():
                kept |= short & ~np.isnan(self.read(column, block))
        return kept

    def blocks(self) -> Iterator[slice]:
        return (slice(start, min(start + BLOCK, self.size)) for start in range(0, self.size, BLOCK))

    def read(self, name: str, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return a column at a slice of the rows, or at row numbers in any order. Text comes as Python strings."""
        if name == "design":
            return np.arange(*rows.indices(self.size)) if isinstance(rows, slice) else rows
        dataset, time_index = self._sources[name]
        values = pick(dataset, rows, time_index)
        return self.reasons[values] if name == "reason" else values


def pick(dataset: h5py.Dataset, rows: slice | np.ndarray, time_index: int | None = None) -> np.ndarray:
    """Read rows of a dataset, holding no more than a block of others. `time_index` takes one entry of each row."""
    source = dataset.asstr() if dataset.dtype.kind in "OS" else dataset
    entry = () if time_index is None else (time_index,)
    if isinstance(rows, slice) or not len(rows):
        return source[(rows if isinstance(rows, slice) else slice(0), *entry)]
    wanted, places = (rows, slice(None)) if (rows[1:] > rows[:-1]).all() else np.unique(rows, return_inverse=True)
    if len(wanted) <= _FEW_ROWS:
        return source[(wanted, *entry)][places]
    step = BLOCK if entry or dataset.ndim == 1 else max(1, BLOCK // dataset.shape[1])
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted // step)) + 1)
    return np.concatenate([source[(slice(run[0], run[-1] + 1), *entry)][run - run[0]] for run in runs])[places]


def at_time(measure: str, time: float) -> str:
    """Name a transient measure at one time: `profit@1000`."""
    return str(Measure(measure, time))
