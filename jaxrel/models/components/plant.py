"""The keys of a plant, and their checks."""

from collections.abc import Collection, Iterable
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo

from jaxrel.config import Count, Flag, ModelConfig, PhaseType, Probability, Rate, Real, Section
from jaxrel.config.document.inputs import KeyPath
from jaxrel.config.fields.section import spell
from jaxrel.config.fields.values import Kind, Scope, read_number
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.symbolic import Number, Symbol, is_zero, require_positive
from jaxrel.models.components.diagram import Diagram, Gate, groups_in, parse_diagram

_FILLED_IN: Any = None


def _read_age(value: Any, info: ValidationInfo) -> PhaseType:
    age = read_number(value, info.context or Scope())
    if not isinstance(age, Symbol) and age <= 0:
        raise ConfigError("must be positive; leave it out if units are never replaced")
    return PhaseType.model_validate({"family": "deterministic", "mean": age})


# One number in the config, and a deterministic time once it is read, so that it is matched as any other time is.
Age: TypeAlias = Annotated[Any, PlainValidator(_read_age), Kind.REAL]


class Mode(Section):
    """A way to fail at a constant rate. With `test_every` it stays hidden until the next test."""

    rate: Rate
    beta: Probability = 0.0
    test_every: Real | None = None
    per_test: Real = 0.0

    def check(self, place: str) -> None:
        if self.test_every is not None:
            require_positive(self.test_every, f"{place}.test_every")
        elif _is_set(self.per_test):
            raise ConfigError(f"{place}.per_test: this mode is never tested; give it test_every")


class Group(Section):
    """Identical units, of which `running` run and `needed` must be sound."""

    units: Count = 1
    needed: Count = 1
    running: Count = _FILLED_IN
    life: PhaseType | None = None
    mode: list[Mode] = Field(default_factory=list)
    standby_rate: Rate = 0.0
    fails_to_start: Probability = 0.0
    repair: PhaseType | None = None
    crew: str | None = None
    store: str | None = None
    overhaul_every: Real | None = None
    replace_at: Age = None
    replace_at_phases: Count | None = None
    upkeep: Real = 0.0
    per_repair: Real = 0.0
    per_overhaul: Real = 0.0
    per_replacement: Real = 0.0

    def model_post_init(self, context: Any) -> None:
        if self.replace_at is not None:  # now, as times are matched before they are checked
            self.replace_at.phases = self.replace_at_phases

    def check(self, place: str) -> None:
        if self.replace_at is None and self.replace_at_phases is not None:
            raise ConfigError(f"{place}.replace_at_phases: the group has no replace_at")
        limit = "units" if self.running is None else "running"
        if self.running is None:
            self.running = self.units
        for key in ("units", "running", "needed"):
            if not getattr(self, key):
                raise ConfigError(f"{place}.{key}: must be at least 1")
        if self.running > self.units:
            raise ConfigError(f"{place}.running: is {self.running}, which is more than units ({self.units})")
        if self.needed > self.running:
            raise ConfigError(
                f"{place}.needed: is {self.needed}, which is more than {limit} ({self.running}), "
                "so the group would never be up"
            )
        for key in ("crew", "store"):
            if getattr(self, key) is not None and self.repair is None:
                raise ConfigError(f"{place}.{key}: the group is never repaired; give it a repair time, or drop {key}")
        if self.overhaul_every is not None:
            require_positive(self.overhaul_every, f"{place}.overhaul_every")


class Crew(Section):
    """Repairers whom groups share. Once the plant is checked, `priority` lists all those groups."""

    size: Count = 1
    priority: list[str] = _FILLED_IN
    wage: Real = 0.0

    def check(self, place: str) -> None:
        if not self.size:
            raise ConfigError(f"{place}.size: must be at least 1")


class Store(Section):
    """Spare parts, reordered one for one."""

    stock: Count
    lead_time: PhaseType
    holding: Real = 0.0
    per_part: Real = 0.0


class Economics(Section):
    """Money for each unit of time that the system is up, and that it is down."""

    revenue: Real = 0.0
    downtime: Real = 0.0


def _dotted(table: Any) -> Any:
    """TOML reads `down.pumps = 0.1` as a table in a table, where the gauge's name is meant."""
    if not isinstance(table, dict):
        return table
    nested = {key: _dotted(inner) for key, inner in table.items() if isinstance(inner, dict)}
    flat = {f"{key}.{rest}": value for key, inner in nested.items() for rest, value in inner.items()}
    return {key: value for key, value in table.items() if key not in nested} | flat


class SimulationKeys(Section):
    """How precise a simulated measure must be, and how many events one design may take for that."""

    precision: float = 0.02
    seed: Count = 0
    events: float = 2e9

    def check(self, place: str) -> None:
        if not 0 < self.precision < 1:
            raise ConfigError(f"{place}.precision: must be a share between 0 and 1, such as 0.02 for 2%")
        if self.events < 1000:
            raise ConfigError(f"{place}.events: must be at least 1,000")


class Plant(ModelConfig):
    """Groups of units, with the crews and stores that they share."""

    solver: Literal["auto", "direct", "iterative", "simulation"] = "auto"  # type: ignore[assignment]
    up: str | None = None
    stop_when_down: Flag = False
    max_failed: Count | None = None
    group: dict[str, Group]
    crew: dict[str, Crew] = Field(default_factory=dict)
    store: dict[str, Store] = Field(default_factory=dict)
    economics: Economics = Field(default_factory=Economics)
    simulation: SimulationKeys = Field(default_factory=SimulationKeys)
    target: Annotated[dict[str, Real], BeforeValidator(_dotted)] = Field(default_factory=dict)

    @property
    def solver_method(self) -> str:
        return self.solver

    @property
    def diagram(self) -> Diagram:
        """When the system is up; by default, while all groups are."""
        return Gate(len(self.group), tuple(self.group)) if self.up is None else parse_diagram(self.up)

    def intervals(self, groups: Iterable[str] | None = None) -> dict[KeyPath, Number]:
        """The intervals of the tests and overhauls of these groups, or of all, by their keys."""
        found: dict[KeyPath, Number | None] = {}
        for name in self.group if groups is None else groups:
            for index, mode in enumerate(self.group[name].mode):
                found["group", name, "mode", index, "test_every"] = mode.test_every
            found["group", name, "overhaul_every"] = self.group[name].overhaul_every
        return {key: interval for key, interval in found.items() if interval is not None}

    def times(self) -> dict[str, PhaseType]:
        """The times whose means are reported, by their keys."""
        found = {
            f"group.{name}.{key}": getattr(one, key) for name, one in self.group.items() for key in ("life", "repair")
        }
        found |= {f"store.{name}.lead_time": store.lead_time for name, store in self.store.items()}
        return {key: time for key, time in found.items() if time is not None}

    def gauges(self) -> list[str]:
        """The names of the gauges, each of which may have a target."""
        kinds = ("down", self.group), ("busy", self.crew), ("stockout", self.store)
        return ["availability", "unavailability", *(f"{kind}.{name}" for kind, names in kinds for name in names)]

    def served_by(self, kind: str, name: str) -> list[str]:
        """The groups that use this "crew" or "store", in file order."""
        return [user for user, group in self.group.items() if getattr(group, kind) == name]

    def check(self, place: str) -> None:
        if not self.group:
            raise ConfigError("group: a plant needs at least one, such as [group.pumps]")
        if self.max_failed == 0:
            raise ConfigError("max_failed: must be at least 1; leave it out to keep every failure")
        for kind in ("group", "crew", "store"):
            for name in getattr(self, kind):
                if not name.strip() or not name.isprintable():
                    raise ConfigError(f"{kind}: {shorten(name)} cannot be a name; use visible characters")
        for name in groups_in(self.diagram):
            _require_known(name, self.group, "up", "group")
        for kind in ("crew", "store"):
            self._check_users(kind)
        for name, crew in self.crew.items():
            self._settle_priority(name, crew)
        for name in self.target:
            if name not in (gauges := self.gauges()):
                raise ConfigError(f"target: {shorten(name)} is no gauge{suggestion(name, gauges)}")

    def _check_users(self, kind: str) -> None:
        for name, group in self.group.items():
            if (used := getattr(group, kind)) is not None:
                _require_known(used, getattr(self, kind), spell(("group", name, kind)), kind)
        for name in getattr(self, kind):
            if not self.served_by(kind, name):
                raise ConfigError(f'{kind}.{name}: serves no group; give a group {kind} = "{name}", or remove it')

    def _settle_priority(self, name: str, crew: Crew) -> None:
        served, place = self.served_by("crew", name), f"crew.{name}.priority"
        if crew.priority is None:
            crew.priority = served
        for group in crew.priority:
            _require_known(group, self.group, place, "group")
            if group not in served:
                raise ConfigError(f"{place}: lists '{group}', which this crew does not repair")
            if crew.priority.count(group) > 1:
                raise ConfigError(f"{place}: lists '{group}' twice")
        if missing := [group for group in served if group not in crew.priority]:
            raise ConfigError(f"{place}: leaves out '{missing[0]}', which this crew repairs")


def _is_set(cost: Number) -> bool:
    return not isinstance(cost, Symbol) and not is_zero(cost)


def _require_known(name: str, known: Collection[str], place: str, kind: str) -> None:
    if name not in known:
        hint = suggestion(name, known) or (f"; there are {', '.join(known)}" if known else f"; add [{kind}.{name}]")
        raise ConfigError(f"{place}: unknown {kind} {shorten(name)}{hint}")
