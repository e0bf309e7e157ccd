"""Read `[transient]`, `[sweep]` and `[optimize]`."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, StrictInt

from jaxrel.config.document.inputs import Input, names_in
from jaxrel.config.document.variables import at
from jaxrel.config.fields.section import Many, Section, is_section, parse
from jaxrel.config.fields.values import (
    NUMERIC,
    SCALARS,
    Count,
    Flag,
    Kind,
    Scope,
    Shape,
    read_count,
    read_flag,
    read_integer,
    read_shape,
)
from jaxrel.config.studies.specs import Axis, OptimizeSpec, Range, SpacedAxis, SweepSpec
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError, reworded
from jaxrel.core.expressions.evaluation import parse_condition
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.limits import MAX_STARTS, MAX_STRUCTURAL_VALUES, MAX_TABLE_BYTES, MAX_TIMES
from jaxrel.formats.tables import Vocabulary, read_table
from jaxrel.formats.tables.units import warn_of_mixed_times
from jaxrel.formats.text import read_bytes

_one_or_more = BeforeValidator(lambda value: [value] if isinstance(value, str | int | float) else value)
Names = Annotated[list[str], _one_or_more]
Seed = Annotated[StrictInt, Field(ge=0, lt=2**63)]


class TransientKeys(Section):
    times: Annotated[list[Shape], _one_or_more] = Field(default_factory=list)


class RangeKeys(Section):
    low: Shape = Field(alias="from")
    high: Shape = Field(alias="to")
    log: Flag = False


class SpacedKeys(RangeKeys):
    count: Count


class SweepKeys(Section):
    grid: dict[str, Any] = Field(default_factory=dict)
    sample: dict[str, RangeKeys] = Field(default_factory=dict)
    samples: Count | None = None
    seed: Seed = 0
    table: str | None = None
    where: str | None = None
    measures: Names | None = None
    transient: Names = Field(default_factory=list)
    gradients: Names = Field(default_factory=list)


class OptimizeKeys(Section):
    maximize: str | None = None
    minimize: str | None = None
    subject_to: Names = Field(default_factory=list)
    starts: Annotated[Count, Field(ge=1, le=MAX_STARTS)] = 1
    seed: Seed = 0
    over: dict[str, RangeKeys] = Field(default_factory=dict)


def read_times(table: Any, scope: Scope, discrete: bool) -> tuple[float, ...]:
    if isinstance(given := table.get("times"), dict):
        keys = parse(SpacedKeys, given, scope, ("transient", "times"))
        if keys.count > MAX_TIMES:
            raise LimitError(f"transient.times.count: is {keys.count:,}, and the limit is {MAX_TIMES:,}")
        spaced = SpacedAxis(_range(keys, "transient.times", ordered=False), keys.count).values
        whole = np.isclose(spaced, spaced.round(), rtol=1e-12, atol=0)
        table = {**table, "times": np.where(whole, spaced.round(), spaced).tolist()}
    times = parse(TransientKeys, table, scope, ("transient",)).times
    for position, time in enumerate(times, 1):
        if time < 0:
            raise ConfigError(f"transient.times[{position}]: a time must not be negative, but this is {time:g}")
        if discrete and not time.is_integer():
            raise ConfigError(
                f"transient.times[{position}]: must be a whole number of steps in discrete time, not {time}"
            )
    return tuple(times)


def _range(keys: RangeKeys, place: str, ordered: bool = True) -> Range:
    if keys.log and min(keys.low, keys.high) <= 0:
        raise ConfigError(f"{place}: with log = true, from and to must be positive")
    if ordered and keys.low > keys.high:
        raise ConfigError(f"{place}: from ({keys.low:g}) must not be above to ({keys.high:g})")
    if not np.isfinite(keys.high - keys.low):
        raise ConfigError(f"{place}: from and to are too far apart")
    return Range(keys.low, keys.high, keys.log)


def read_optimize(table: Any, scope: Scope) -> OptimizeSpec:
    keys = parse(OptimizeKeys, table, scope, ("optimize",))
    if keys.maximize is not None and keys.minimize is not None:
        raise ConfigError("optimize: give either maximize or minimize, not both")
    if not (objective := (keys.maximize or keys.minimize or "").strip()):
        raise ConfigError('optimize: needs maximize or minimize, such as maximize = "profit_rate"')
    if not keys.over:
        raise ConfigError("optimize.over: missing; name the inputs to optimise, such as a = { from = 0.1, to = 10 }")
    conditions = tuple(parse_condition(text, "optimize.subject_to") for text in keys.subject_to)
    for condition in conditions:
        condition.margins()
    over = {name: _range(span, f"optimize.over.{name}") for name, span in keys.over.items()}
    return OptimizeSpec(objective, keys.maximize is not None, over, conditions, keys.starts, keys.seed)


def _takes_any_number(target: Input) -> bool:
    return bool(target.entry) or target.form in (*SCALARS, Kind.COST, Kind.SHAPE)


class SweepReader:
    """Turns the lists, ranges and table of `[sweep]` into axes whose values suit their inputs."""

    def __init__(self, scope: Scope, locate: Callable[[str, bool], Input], keys: Collection[str]) -> None:
        self.scope, self.locate = scope, locate
        self.vocabulary = Vocabulary([*scope.variables, *keys], scope.variables)
        lowered = Counter(name.lower() for name in scope.variables)
        self.spellings = {name.lower(): name for name in scope.variables if lowered[name.lower()] == 1}

    def read(self, table: Any, before: SweepSpec | None = None) -> SweepSpec:
        """The spec. `before` is one with the same table of designs, which then is not read again."""
        keys = parse(SweepKeys, table, self.scope, ("sweep",))
        if keys.sample and not keys.samples:
            cause = "missing" if keys.samples is None else "with 0 the sweep has no designs"
            raise ConfigError(f"sweep.samples: {cause}; say how many points of [sweep.sample] to draw")
        if keys.samples is not None and not keys.sample:
            raise ConfigError("sweep.samples: there is no [sweep.sample] to draw from")
        spec = SweepSpec(
            grid={name: self._grid_axis(name, given) for name, given in keys.grid.items()},
            sample={name: _range(span, f"sweep.sample.{name}") for name, span in keys.sample.items()},
            samples=keys.samples or 1,
            seed=keys.seed,
            where=None if keys.where is None else parse_condition(keys.where, "sweep.where"),
            measures=None if keys.measures is None else tuple(dict.fromkeys(keys.measures)),
            transient=tuple(dict.fromkeys(keys.transient)),
            gradients=tuple(dict.fromkeys(keys.gradients)),
        )
        if keys.table is not None:
            listed = before or self._table(keys.table)
            spec = replace(spec, table=listed.table, labels=listed.labels, units=listed.units)
        if spec.size > limits.MAX_DESIGNS:
            raise LimitError(f"sweep: it has {spec.size:,} designs, and the limit is {limits.MAX_DESIGNS:,}")
        return spec

    def _grid_axis(self, name: str, given: Any) -> Axis:
        place = f"sweep.grid.{name}"
        with at("sweep.grid"):
            target = self.locate(name, isinstance(given, list) and any(isinstance(value, dict) for value in given))
        if isinstance(given, dict):
            keys = parse(SpacedKeys, given, self.scope, ("sweep", "grid", name))
            if not keys.count:
                raise ConfigError(f"{place}.count: with 0 the sweep has no designs")
            axis = SpacedAxis(_range(keys, place, ordered=False), keys.count)
            if _takes_any_number(target):
                return axis
            if keys.count > MAX_STRUCTURAL_VALUES:
                raise LimitError(f"{place}.count: the limit for a structural input is {MAX_STRUCTURAL_VALUES:,}")
            given = axis.values.tolist()
        if not isinstance(given, list):
            raise ConfigError(
                f"{place}: must be a list of values or a range with from, to and count, not {shorten(given)}"
            )
        if not given:
            raise ConfigError(f"{place}: the list is empty, so the sweep has no designs")
        return self._axis(target, given, lambda position: f"{place}[{position + 1}]")

    def _table(self, path: str) -> SweepSpec:
        with at("sweep.table"):
            content = read_bytes(path, MAX_TABLE_BYTES)
            lines, columns, labels, units = read_table(content, self._column_name, self.vocabulary, path)
            axes = {name: self._column(name, cells, lines, path) for name, cells in columns.items()}
        warn_of_mixed_times(units, path)
        return SweepSpec(table=axes, labels=labels, units=units)

    def _column(self, name: str, cells: list[Any] | np.ndarray, lines: Sequence[int], path: str) -> Axis:
        target = self.locate(name, isinstance(cells[0], dict))
        if isinstance(cells, list):
            return self._axis(target, cells, lambda row: f"{path}, line {lines[row]}, {name}", spreadsheet=True)
        if _takes_any_number(target):
            return Axis(cells)
        distinct, first_rows, positions = np.unique(cells, return_index=True, return_inverse=True)
        written = [int(value) if value.is_integer() else value for value in distinct.tolist()]
        return Axis(self._column(name, written, [lines[row] for row in first_rows], path).values[positions])

    def _column_name(self, heading: str) -> str:
        """The input that a heading names, whatever its spaces and, unless they tell variables apart, its capitals."""
        name = "".join(heading.split()).strip("\"'")
        lowered = "_".join(heading.lower().split())
        for attempt in (name, self.spellings.get(name.lower()), name.lower(), self.spellings.get(lowered), lowered):
            try:
                self.locate(attempt or name, False)
                return attempt or name
            except ConfigError:
                continue
        self.locate(name, False)
        return name

    def _axis(self, target: Input, given: list[Any], place: Callable[[int], str], spreadsheet: bool = False) -> Axis:
        values = []
        for position, value in enumerate(given):
            try:
                values.append(self._value(target, value, spreadsheet))
            except ConfigError as error:
                raise reworded(error, f"{place(position)}: {error}") from None
        if {type(value) for value in values} in ({bool}, {int}, {float}, {int, float}):
            return Axis(np.array(values))
        named: dict[str, Any] = {}
        for position, value in enumerate(values):
            if is_section(target.form) and named.setdefault(value["name"], value) != value:
                raise ConfigError(f"{place(position)}: two different sections are named {shorten(value['name'])}")
        return Axis(values)

    def _value(self, target: Input, value: Any, spreadsheet: bool) -> Any:
        form = Kind.REAL if target.entry else target.form
        if form is Kind.FILE:
            raise ConfigError("a file cannot be swept; run one sweep for each")
        if form is Kind.FLAG:
            words = {"1": True, "0": False, "yes": True, "no": False} if spreadsheet else {}
            return read_flag(words.get(str(value).lower(), value), self.scope)
        if is_section(form):
            if not isinstance(value, dict) or not isinstance(value.get("name"), str):
                raise ConfigError(f'must be a whole section with a name, {{ name = "...", ... }}, not {shorten(value)}')
        elif form in (Kind.VECTOR, Kind.MATRIX) or (isinstance(form, Many) and not form.named):
            if not isinstance(value, list):
                raise ConfigError(f"each value of this input must be a list, not {shorten(value)}")
        elif form in NUMERIC and not (form is Kind.COST and isinstance(value, list)):
            if isinstance(value, str) and names_in(value) and target.variable not in names_in(value):
                read_shape(value, self.scope)
                return value  # it follows variables, which other axes may set
            return {Kind.COUNT: read_count, Kind.INTEGER: read_integer}.get(form, read_shape)(value, self.scope)
        return value
