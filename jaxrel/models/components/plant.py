"""The keys of a plant, and their checks."""

import graphlib
from collections.abc import Collection, Iterable
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo

from jaxrel.config import Count, Flag, ModelConfig, PhaseType, Probability, Rate, Real, Section
from jaxrel.config.document.inputs import KeyPath
from jaxrel.config.fields.section import spell
from jaxrel.config.fields.values import Kind, Scope, read_number
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.symbolic import Number, Symbol, is_zero, require_nonnegative, require_positive
from jaxrel.models.components.diagram import Block, Diagram, Gate, Resolver, groups_in, logic

_FILLED_IN: Any = None


def _read_age(value: Any, info: ValidationInfo) -> PhaseType:
    age = read_number(value, info.context or Scope())
    if not isinstance(age, Symbol) and age <= 0:
        raise ConfigError("must be positive; leave it out if units are never replaced")
    return PhaseType.model_validate({"family": "deterministic", "mean": age})


# One number in the config, and a deterministic time once it is read, so that it is matched as any other time is.
Age: TypeAlias = Annotated[Any, PlainValidator(_read_age), Kind.REAL]


class Mode(Section):
    """A way to fail at a constant rate, or at a shock. With `test_every` it stays hidden until the next test."""

    rate: Rate = _FILLED_IN
    beta: Probability = 0.0
    shock: str | None = None
    chance: Probability = 1.0
    dormant: Flag = False
    repair: PhaseType | None = None
    test_every: Real | None = None
    first_test: Real | None = None
    per_test: Real = 0.0

    def check(self, place: str) -> None:
        if self.shock is None and self.rate is None:
            raise ConfigError(f"{place}.rate: missing; the config needs it, or a shock")
        for key in ("chance",) if self.shock is None else ("rate", "beta"):
            if key in self.model_fields_set:
                kind = "a mode with a shock" if self.shock is None else "a mode with no shock"
                raise ConfigError(f"{place}.{key}: belongs to {kind}; give rate and beta, or shock and chance")
        if self.rate is None:
            self.rate = 0.0
        if self.test_every is not None:
            require_positive(self.test_every, f"{place}.test_every")
        elif _is_set(self.per_test) or self.first_test is not None:
            key = "per_test" if self.first_test is None else "first_test"
            raise ConfigError(f"{place}.{key}: this mode is never tested; give it test_every")
        if self.first_test is not None and self.test_every is not None:
            require_positive(self.first_test, f"{place}.first_test")
            require_nonnegative(self.test_every - self.first_test, f"{place}.first_test", "must be at most test_every")


class Stage(Section):
    """A stage of wear, in which a unit still runs. Once the group is checked, it has a capacity."""

    time: PhaseType
    capacity: Real = _FILLED_IN


class Inspection(Section):
    """Inspections on the calendar or at random times, which send worn units for preventive work."""

    every: Real | None = None
    time: PhaseType | None = None
    from_stage: Count = 1
    per_inspection: Real = 0.0

    def check(self, place: str) -> None:
        if (self.every is None) == (self.time is None):
            raise ConfigError(f"{place}: give either every, for the calendar, or time, for random inspections")
        if self.every is not None:
            require_positive(self.every, f"{place}.every")


class Group(Section):
    """Identical units, of which `running` run and `needed` must be sound."""

    units: Count = 1
    needed: Count = 1
    running: Count = _FILLED_IN
    capacity: Real = 1.0
    life: PhaseType | None = None
    wear: list[Stage] = Field(default_factory=list)
    mode: list[Mode] = Field(default_factory=list)
    standby_rate: Rate = 0.0
    fails_to_start: Probability = 0.0
    repair: PhaseType | None = None
    scrap: Probability = 0.0
    resupply: PhaseType | None = None
    backs_up: str | None = None
    inspection: Inspection | None = None
    service: PhaseType | None = None
    crew: str | None = None
    store: str | None = None
    overhaul_every: Real | None = None
    replace_at: Age = None
    replace_at_phases: Count | None = None
    upkeep: Real = 0.0
    per_repair: Real = 0.0
    per_overhaul: Real = 0.0
    per_replacement: Real = 0.0
    per_service: Real = 0.0
    price: Real = 0.0

    @property
    def is_repaired(self) -> bool:
        """Whether any of its failures has a repair."""
        return self.repair is not None or any(mode.repair for mode in self.mode)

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
            if getattr(self, key) is not None and not (self.is_repaired or (key == "crew" and self.service)):
                raise ConfigError(f"{place}.{key}: the group is never repaired; give it a repair time, or drop {key}")
        if self.overhaul_every is not None:
            require_positive(self.overhaul_every, f"{place}.overhaul_every")
        self._check_wear(place)
        if self.backs_up is not None:
            self._check_backup(place)

    def _check_wear(self, place: str) -> None:
        require_positive(self.capacity, f"{place}.capacity")
        if self.wear and self.life is None:
            raise ConfigError(f"{place}.wear: its stages follow life, and the group has none")
        for number, stage in enumerate(self.wear, 1):
            if stage.capacity is None:
                stage.capacity = self.capacity
            require_positive(stage.capacity, f"{place}.wear[{number}].capacity")
        if self.inspection and self.inspection.from_stage > len(self.wear):
            stages = f"wear has {len(self.wear)}" if self.wear else "the group has no wear"
            raise ConfigError(f"{place}.inspection.from_stage: is stage {self.inspection.from_stage}, but {stages}")

    def _check_backup(self, place: str) -> None:
        aged = [key for key in ("wear", "replace_at", "overhaul_every") if getattr(self, key) not in (None, [])]
        if self.life and self.life.family != "exponential":
            aged.append("life")
        if aged:
            raise ConfigError(
                f"{place}.{aged[0]}: a group with backs_up does not age, so it can have only an exponential life"
            )
        for number, mode in enumerate(self.mode, 1):
            if mode.test_every is not None and not mode.dormant:
                raise ConfigError(
                    f"{place}.mode[{number}].test_every: with backs_up, only a dormant mode may be hidden"
                )


class Crew(Section):
    """Repairers whom groups share. Once the plant is checked, `priority` lists all those groups."""

    size: Count = 1
    priority: list[str] = _FILLED_IN
    threshold: Count | None = None
    call_out: PhaseType | None = None
    vacation: PhaseType | None = None
    wage: Real = 0.0
    per_visit: Real = 0.0

    @property
    def leaves(self) -> bool:
        """Whether it is away whenever it has nothing to do."""
        return any(key is not None for key in (self.threshold, self.call_out, self.vacation))

    def check(self, place: str) -> None:
        if self.threshold == 0:
            raise ConfigError(f"{place}.threshold: must be at least 1")
        if self.call_out and self.vacation:
            raise ConfigError(f"{place}: give either call_out or vacation, not both")
        if not self.size:
            raise ConfigError(f"{place}.size: must be at least 1")


class Store(Section):
    """Spare parts, reordered one for one."""

    stock: Count
    lead_time: PhaseType
    holding: Real = 0.0
    per_part: Real = 0.0


class Shock(Section):
    """What strikes the modes that name it, in any groups."""

    time: PhaseType


class Economics(Section):
    """Money for each unit of time that the system is up, that it is down, and for each unit of output."""

    revenue: Real = 0.0
    downtime: Real = 0.0
    per_output: Real = 0.0
    discount: Real | None = None

    def check(self, place: str) -> None:
        if self.discount is not None:
            require_positive(self.discount, f"{place}.discount")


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
    output: str | None = None
    block: dict[str, str] = Field(default_factory=dict)
    grace: PhaseType | None = None
    stop_when_down: Flag = False
    max_failed: Count | None = None
    group: dict[str, Group]
    crew: dict[str, Crew] = Field(default_factory=dict)
    store: dict[str, Store] = Field(default_factory=dict)
    shock: dict[str, Shock] = Field(default_factory=dict)
    economics: Economics = Field(default_factory=Economics)
    simulation: SimulationKeys = Field(default_factory=SimulationKeys)
    target: Annotated[dict[str, Real], BeforeValidator(_dotted)] = Field(default_factory=dict)

    @property
    def solver_method(self) -> str:
        return self.solver

    @property
    def diagram(self) -> Diagram:
        """When the system is up, as gates and blocks: by `up`, or while `output` is, or else while all groups are."""
        return self._diagram

    @property
    def production(self) -> Diagram | None:
        """The expression of `output`."""
        return self._production

    @property
    def blocks(self) -> dict[str, Block]:
        return {name: self._resolver.blocks[name] for name in self.block}

    @property
    def demands(self) -> dict[str, Diagram]:
        """For each group with `backs_up`, the logic of what it backs up. Each follows those that it depends on."""
        return self._demands

    @property
    def variables_in_expressions(self) -> dict[str, set[str]]:
        return self._resolver.used

    def model_post_init(self, context: Any) -> None:
        self._variables = context.variables if context else {}

    def intervals(self, groups: Iterable[str] | None = None) -> dict[KeyPath, Number]:
        """The times that set the calendar of these groups, or of all, by their keys. First tests are among them."""
        found: dict[KeyPath, Number | None] = {}
        for name in self.group if groups is None else groups:
            for index, mode in enumerate(self.group[name].mode):
                found["group", name, "mode", index, "test_every"] = mode.test_every
                found["group", name, "mode", index, "first_test"] = mode.first_test
            if inspection := self.group[name].inspection:
                found["group", name, "inspection", "every"] = inspection.every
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
        leaving = [name for name, crew in self.crew.items() if crew.leaves]
        kinds = ("down", [*self.group, *self.block]), ("busy", self.crew), ("away", leaving), ("stockout", self.store)
        named = (f"{kind}.{name}" for kind, names in kinds for name in names)
        return ["availability", "unavailability", *named, *["output", "lost_output"] * (self.output is not None)]

    def served_by(self, kind: str, name: str) -> list[str]:
        """The groups that use this "crew" or "store", in file order."""
        return [user for user, group in self.group.items() if getattr(group, kind) == name]

    def check(self, place: str) -> None:
        if not self.group:
            raise ConfigError("group: a plant needs at least one, such as [group.pumps]")
        if self.max_failed == 0:
            raise ConfigError("max_failed: must be at least 1; leave it out to keep every failure")
        for kind in ("group", "crew", "store", "block", "shock"):
            for name in getattr(self, kind):
                if not name.strip() or not name.isprintable():
                    raise ConfigError(f"{kind}: {shorten(name)} cannot be a name; use visible characters")
        self._resolve_expressions()
        for name, group in self.group.items():
            for index, mode in enumerate(group.mode):
                if mode.shock is not None:
                    _require_known(mode.shock, self.shock, spell(("group", name, "mode", index, "shock")), "shock")
        for kind in ("crew", "store"):
            self._check_users(kind)
        for name, crew in self.crew.items():
            self._settle_priority(name, crew)
        for name in self.target:
            if name not in (gauges := self.gauges()):
                raise ConfigError(f"target: {shorten(name)} is no gauge{suggestion(name, gauges)}")

    def _resolve_expressions(self) -> None:
        if twins := [name for name in self.block if name in self.group]:
            raise ConfigError(f"block.{twins[0]}: a group has this name")
        self._resolver = resolver = Resolver(self.group, self.block, self._variables)
        self._production = None if self.output is None else resolver.resolve(self.output, "output")
        stated = self._production if self.up is None else resolver.resolve(self.up, "up")
        self._diagram = Gate(len(self.group), tuple(self.group)) if stated is None else logic(stated)
        backups = {name: group.backs_up for name, group in self.group.items() if group.backs_up is not None}
        demands = {name: logic(resolver.resolve(text, f"group.{name}.backs_up")) for name, text in backups.items()}
        needs = {name: [other for other in groups_in(demand) if other in demands] for name, demand in demands.items()}
        try:
            self._demands = {name: demands[name] for name in graphlib.TopologicalSorter(needs).static_order()}
        except graphlib.CycleError as error:
            loop = error.args[1][::-1]
            raise ConfigError(f"group.{loop[0]}.backs_up: backups depend on each other: {' -> '.join(loop)}") from None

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
