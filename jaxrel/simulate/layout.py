"""Lay a plant out as the records of one history, with a place in them for each of its numbers."""

import hashlib
import math
from collections import defaultdict
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from jaxrel.config import PhaseType
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic import Number, is_zero
from jaxrel.distributions.fixed import FIXED
from jaxrel.models.components.diagram import Arithmetic, Block, Constant, Diagram, Gate, combined, groups_in, logic
from jaxrel.models.components.plant import Group, Mode, Plant
from jaxrel.simulate import records as tallies
from jaxrel.simulate.records import (
    CHANGING,
    HEADER,
    NONE,
    SECTIONS,
    CauseKind,
    ClockKind,
    Family,
    NodeKind,
    OccasionKind,
)

_FAMILIES = {
    "exponential": Family.EXPONENTIAL,
    "weibull": Family.WEIBULL,
    "lognormal": Family.LOGNORMAL,
    "gamma": Family.GAMMA,
    "erlang": Family.GAMMA,
    FIXED: Family.FIXED,
}
_OPERATIONS = {"sum": NodeKind.SUM, "product": NodeKind.PRODUCT, "min": NodeKind.MINIMUM, "max": NodeKind.MAXIMUM}
_LEAST_SHAPE = 0.6  # below 0.5 the hazard near age 0 has no finite mean square, so forcing leaves such a life alone
_STRETCH_POWER = 3  # a stretched repair is about as long as one weighted by this power of its length
_NO_LIMIT = 2**30


class Scale(Enum):
    """How a number may be varied to find a slope."""

    POSITIVE = auto()
    PROBABILITY = auto()
    INTERVAL = auto()  # of the calendar: measures at a given time jump as it changes


class Parameter(NamedTuple):
    """A number that the course of a history depends on."""

    value: Number
    scale: Scale = Scale.POSITIVE


class PlantLayout:
    """`block(values)` gives a new plant, from a value for each of the `parameters`.

    `gauges` and `events` have the tally of each name, and `prices` what each tally earns.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.gauges: dict[str, int] = {"unavailability": tallies.DOWN}
        self.events: dict[str, int] = {"outage": tallies.OUTAGE}
        self.prices: list[tuple[int, Number]] = []
        self.group_tallies: dict[str, int] = {}
        self._rows: dict[str, list[dict[str, Any]]] = {name: [] for name in SECTIONS}
        self._header: dict[str, Any] = {}
        self._tallies(tallies.SYSTEM_TALLIES)
        self._lay_out()
        self._pack()

    def block(self, values: np.ndarray) -> np.ndarray:
        block = self._new.copy()
        block.view(np.float64)[self._words] = values
        for law in self.section(block, "law"):
            _complete_law(law)
        if self._has_constants:
            _complete_nodes(self.section(block, "node"), self.section(block, "index")["value"])
        return block

    def header(self, blocks: np.ndarray) -> np.ndarray:
        """The headers of blocks that lie along the last axis."""
        return blocks[..., : HEADER.itemsize].view(HEADER)[..., 0]

    def section(self, blocks: np.ndarray, name: str) -> np.ndarray:
        first = self._header[f"{name}_offset"]
        return blocks[..., first : first + SECTIONS[name].itemsize * len(self._rows[name])].view(SECTIONS[name])

    def is_gauge(self, wanted: np.ndarray) -> np.ndarray:
        both = (tally + tallies.BOTH_DOWN for tally in self.group_tallies.values())
        return np.isin(wanted, [*self.gauges.values(), *both])

    def forced_tallies(self) -> tuple[list[int], list[int]]:
        """Those that forcing estimates: of the system, and of the groups that it needs."""
        groups = self._rows["group"]
        of_system = [tallies.DOWN, tallies.OUTAGE, tallies.FIRST_OUTAGE]
        of_system += [group["tally"] + tallies.BOTH_DOWN for group in groups]
        return of_system, [group["tally"] + tallies.GROUP_DOWN for group in groups if group["module"] != NONE]

    def _add(self, section: str, **fields: Any) -> int:
        self._rows[section].append(fields)
        return len(self._rows[section]) - 1

    def _listed(self, numbers: list[int]) -> int:
        first = len(self._rows["index"])
        self._rows["index"] += [{"value": number} for number in numbers]
        return first

    def _tallies(self, count: int) -> int:
        first = len(self._rows["tally"])
        self._rows["tally"] += [{}] * count
        return first

    def _price(self, tally: int, cost: Number) -> None:
        if not is_zero(cost):
            self.prices.append((tally, -cost))

    def _clock(self, kind: ClockKind, name: str, owner: int = NONE, **fields: Any) -> int:
        if len(self._rows["clock"]) >= limits.MAX_CLOCKS:
            raise LimitError(f"{name}: a simulation may have {limits.MAX_CLOCKS:,} units, repairers and parts in all")
        return self._add("clock", kind=kind, owner=owner, stream=_key(name), **fields)

    def _bank(self, kind: ClockKind, name: str, owner: int, size: int) -> int:
        first = len(self._rows["clock"])
        bank = self._add("bank", first=first)
        for place in range(size):
            self._clock(kind, f"{name}[{place + 1}]", owner, bank=bank, place=place, member=first + place)
        return bank

    def _law(self, time: PhaseType | None) -> int:
        if time is None:
            return NONE
        family = _FAMILIES.get(time.family or "", Family.PHASES)
        shape = next(
            (x for x in (time.shape, time.cv) if x is not None), time.phases if time.family == "erlang" else None
        )
        first = len(self._rows["real"])
        if family == Family.PHASES:
            rates = np.column_stack([time.moves, time.exits])
            self._rows["real"] += [{"value": Parameter(number)} for number in (*time.initial, *rates.flat)]
        numbers = {"mean": Parameter(time.mean), "shape": Parameter(1.0 if shape is None else shape)}
        return self._add("law", family=family, order=time.order, first=first, **numbers)

    def _lay_out(self) -> None:
        plant = self.plant
        self._numbers = {name: number for number, name in enumerate(plant.group)}
        for name, group in plant.group.items():
            self._lay_out_units(name, group)
        self._header["ageing_clocks"] = len(self._rows["clock"])
        self._lay_out_shocks()  # their clocks come first among those on real time, as forcing expects
        for name, group in plant.group.items():
            self._lay_out_supplies(name, group)
        discount = plant.economics.discount
        self._header |= {
            "calendar_clock": self._clock(ClockKind.CALENDAR, "calendar"),
            "grace": self._law(plant.grace),
            "grace_clock": self._clock(ClockKind.GRACE, "grace"),
            "stretch_module": NONE,
            "stream": _key("forcing"),
            "discount": 0.0 if discount is None else Parameter(discount),
            "discount_factor": 1.0,
            "up": True,
            "blocks_changed": True,
            "room": plant.max_failed or _NO_LIMIT,
            "limited": plant.max_failed is not None,
            "stops_when_down": plant.stop_when_down,
        }
        self._clock(ClockKind.SURVEY, "survey")
        self._lay_out_crews()
        self._lay_out_stores()
        self._lay_out_diagram()
        self._lay_out_modules()
        self._rows["pending"], self._rows["stack"] = [{}] * len(plant.group), [{}] * len(self._rows["node"])

    def _lay_out_units(self, name: str, group: Group) -> None:
        number, place, tally = self._numbers[name], f"group.{name}", self._tallies(tallies.GROUP_TALLIES)
        self.group_tallies[name] = tally
        self.gauges[f"down.{name}"] = tally + tallies.GROUP_DOWN
        self.events[f"repair.{name}"] = tally + tallies.REPAIRED
        self._price(tally + tallies.REPAIRED, group.per_repair)
        self._price(tally + tallies.REPLACED, group.per_replacement)
        first_stage = self._add("stage", law=self._law(group.life), capacity=Parameter(group.capacity))
        for stage in group.wear:
            self._add("stage", law=self._law(stage.time), capacity=Parameter(stage.capacity))
        repair = self._add("job", group=number, law=self._law(group.repair))
        first_mode = len(self._rows["mode"])
        for mode in group.mode:
            self._lay_out_mode(number, mode, repair)
        if not is_zero(group.standby_rate):
            self._add("mode", group=number, job=repair, shock=NONE, dormant=True, rate=Parameter(group.standby_rate))
        self._add("job", group=number, law=self._law(group.service), preventive=True)
        if (every := group.overhaul_every) is not None:
            self._occasion(OccasionKind.OVERHAUL, number, every, every, group.per_overhaul)
        modes = len(self._rows["mode"]) - first_mode
        self._add(
            "group",
            units=group.units,
            running=group.running,
            needed=group.needed,
            waiting=group.units,
            fails_to_start=Parameter(group.fails_to_start, Scale.PROBABILITY),
            replace_at=Parameter(group.replace_at.mean) if group.replace_at else np.inf,
            stream=_key(place),
            job_stream=_key(f"{place}.repair"),
            lives=self._bank(ClockKind.LIFE, f"{place}.life", number, group.running),
            clock=self._clock(ClockKind.MODE, f"{place}.mode", number) if modes else NONE,
            first_stage=first_stage,
            stages=len(self._rows["stage"]) - first_stage,
            first_mode=first_mode,
            modes=modes,
            first_job=repair,
            jobs=len(self._rows["job"]) - repair,
            scrap=Parameter(group.scrap, Scale.PROBABILITY),
            resupply=self._law(group.resupply),
            stopped=group.backs_up is not None,
            store=NONE,
            module=NONE,
            node=self._add("node", kind=NodeKind.LEAF),
            tally=tally,
        )

    def _lay_out_mode(self, group: int, mode: Mode, repair: int) -> None:
        """`repair` is the group's own job. The mode's, if it has one, is the next in priority."""
        own = self._add(
            "mode",
            group=group,
            job=repair if mode.repair is None else self._add("job", group=group, law=self._law(mode.repair)),
            shock=NONE if mode.shock is None else list(self.plant.shock).index(mode.shock),
            rate=Parameter(mode.rate),
            beta=Parameter(mode.beta, Scale.PROBABILITY),
            chance=Parameter(mode.chance, Scale.PROBABILITY),
            dormant=mode.dormant,
            tested=mode.test_every is not None,
        )
        if mode.test_every is not None:
            first = mode.test_every if mode.first_test is None else mode.first_test
            self._occasion(OccasionKind.TEST, own, mode.test_every, first, mode.per_test)

    def _lay_out_shocks(self) -> None:
        for number, (name, shock) in enumerate(self.plant.shock.items()):
            struck, law = (
                [at for at, mode in enumerate(self._rows["mode"]) if mode["shock"] == number],
                self._law(shock.time),
            )
            clock = self._clock(ClockKind.SHOCK, f"shock.{name}", number, detail=law)
            self._add("shock", law=law, clock=clock, first_mode=self._listed(struck), modes=len(struck))

    def _lay_out_supplies(self, name: str, group: Group) -> None:
        """What a group has on real time, beside its repairs: new units on order, and inspections."""
        number, place, tally = self._numbers[name], f"group.{name}", self.group_tallies[name]
        if group.resupply:
            self._rows["group"][number]["supplies"] = self._bank(ClockKind.RESUPPLY, place, number, group.units)
            self._price(tally + tallies.BOUGHT, group.price)
        if inspection := group.inspection:
            self._rows["group"][number]["from_stage"] = inspection.from_stage
            self.events[f"service.{name}"] = tally + tallies.SENT
            self._price(tally + tallies.SENT, group.per_service)
            self._price(tally + tallies.INSPECTED, inspection.per_inspection)
            if inspection.every is None:
                self._clock(ClockKind.INSPECTION, f"{place}.inspection", number, detail=self._law(inspection.time))
            else:
                self._occasion(OccasionKind.INSPECTION, number, inspection.every, inspection.every, 0.0)

    def _occasion(self, kind: OccasionKind, owner: int, every: Number, first: Number, fee: Number) -> None:
        times = {"every": Parameter(every, Scale.INTERVAL), "first": Parameter(first, Scale.INTERVAL)}
        self._price(tally := self._tallies(1), fee)
        self._add("occasion", kind=kind, owner=owner, tally=tally, **times)

    def _lay_out_crews(self) -> None:
        """A group without a crew gets one of its own, with a repairer for each unit. Those come last for parts."""
        plant = self.plant
        crews = [(f"crew.{name}", crew.size, crew.priority) for name, crew in plant.crew.items()]
        crews += [(f"group.{name}", one.units, [name]) for name, one in plant.group.items() if one.crew is None]
        for number, (place, size, served) in enumerate(crews):
            for rank, name in enumerate(served):
                self._rows["group"][self._numbers[name]] |= {"crew": number, "rank": rank}
            self._add(
                "crew",
                size=size,
                bank=self._bank(ClockKind.JOB, place, NONE, min(size, sum(plant.group[x].units for x in served))),
                first_group=self._listed([self._numbers[name] for name in served]),
                groups=len(served),
                call_out=NONE,
                vacation=NONE,
                tally=self._tallies(3),
            )
        for number, ((name, crew), row) in enumerate(zip(plant.crew.items(), self._rows["crew"], strict=False)):
            self.gauges[f"busy.{name}"] = row["tally"] + tallies.BUSY
            if crew.leaves:
                self.gauges[f"away.{name}"] = row["tally"] + tallies.AWAY
                self._price(row["tally"] + tallies.VISITS, crew.per_visit)
                row |= {"leaves": True, "threshold": crew.threshold or 1}
            if absence := crew.call_out or crew.vacation:
                row["call_out" if crew.call_out else "vacation"] = law = self._law(absence)
                row["clock"] = self._clock(ClockKind.CREW, f"crew.{name}", number, detail=law)

    def _lay_out_stores(self) -> None:
        for number, (name, store) in enumerate(self.plant.store.items()):
            users = [self._rows["group"][self._numbers[user]] for user in self.plant.served_by("store", name)]
            crews, tally = sorted({user["crew"] for user in users}), self._tallies(3)
            for user in users:
                user["store"] = number
            orders = store.stock + sum(user["units"] for user in users)
            self._add(
                "store",
                stream=_key(f"store.{name}"),
                shelf=store.stock,
                bank=self._bank(ClockKind.DELIVERY, f"store.{name}", number, orders),
                law=self._law(store.lead_time),
                first_crew=self._listed(crews),
                crews=len(crews),
                tally=tally,
            )
            self.gauges[f"stockout.{name}"] = tally + tallies.STOCKOUT
            self._price(tally + tallies.SHELF, store.holding)
            self._price(tally + tallies.ORDERED, store.per_part)

    def _lay_out_diagram(self) -> None:
        """Every group's node begins at 0, and `begin` then passes on its value."""
        plant, rows, parents = self.plant, self._rows["node"], defaultdict(list)
        known: dict[Diagram, int] = {name: self._rows["group"][at]["node"] for name, at in self._numbers.items()}
        self._has_constants = False

        def node_of(diagram: Diagram) -> int:
            if diagram in known:
                return known[diagram]
            if isinstance(diagram, Block):
                number = node_of(diagram.body)
            elif isinstance(diagram, Constant):
                number, self._has_constants = (
                    self._add("node", kind=NodeKind.LEAF, value=Parameter(diagram.value)),
                    True,
                )
            else:
                assert isinstance(diagram, Gate | Arithmetic)
                children = list(map(node_of, diagram.inputs))
                number = self._add("node", first_child=self._listed(children), children=len(children))
                if isinstance(diagram, Gate):
                    rows[number] |= {"kind": NodeKind.AT_LEAST, "needed": diagram.needed}
                    self._has_constants |= not children
                else:
                    rows[number]["kind"] = _OPERATIONS[diagram.operation]
                for child in children:
                    parents[child].append(number)
            return known.setdefault(diagram, number)

        self._header |= {"up_node": node_of(plant.diagram), "output_node": NONE}
        self._terms = [(node_of(term), names) for term in _terms_in_series(plant.diagram) if (names := groups_in(term))]
        if plant.production is not None:
            self._header["output_node"] = node_of(plant.production)
            rows[self._header["output_node"]]["watched"] = True
            self.gauges |= {"output": tallies.OUTPUT, "lost_output": tallies.LOST_OUTPUT}
            self._price(tallies.OUTPUT, -plant.economics.per_output)
        for name, block in plant.blocks.items():
            node, tally = node_of(logic(block)), self._tallies(2)
            rows[node]["watched"] = True
            self._add("block", node=node, tally=tally)
            self.gauges[f"down.{name}"] = tally + tallies.BLOCK_DOWN
            self.events[f"outage.{name}"] = tally + tallies.BLOCK_OUTAGE
        for name, demand in plant.demands.items():
            self._rows["group"][self._numbers[name]]["demand"] = node_of(demand)
        backups = [self._numbers[name] for name in plant.demands]
        self._header |= {"first_backup": self._listed(backups), "backups": len(backups)}
        for number, above in parents.items():
            self._rows["node"][number] |= {"first_parent": self._listed(above), "parents": len(above)}

    def _lay_out_modules(self) -> None:
        """Terms of the top-level `and` that share a group are one module. See forcing.py."""
        joined: dict[str, set[str]] = {}
        for _, named in self._terms:
            merged = set(named).union(*(joined[name] for name in named if name in joined))
            joined |= dict.fromkeys(merged, merged)
        groups = self._rows["group"]
        for number, names in enumerate({id(names): names for names in joined.values()}.values()):
            members, first = sorted(self._numbers[name] for name in names), len(self._rows["cause"])
            for member in members:
                groups[member]["module"] = number
            for kind, owner in dict.fromkeys(cause for member in members for cause in self._causes(member)):
                self._add("cause", kind=kind, owner=owner, module=number)
            causes = len(self._rows["cause"]) - first
            self._add(
                "module", first_cause=first, causes=causes, first_group=self._listed(members), groups=len(members)
            )
        for node, named in self._terms:
            self._add("term", node=node, module=groups[self._numbers[named[0]]]["module"])

    def _causes(self, number: int) -> list[tuple[CauseKind, int]]:
        group, found = self._rows["group"][number], []
        law = self._rows["stage"][group["first_stage"] + group["stages"] - 1]["law"]
        if law != NONE and self._rows["law"][law]["family"] not in (Family.FIXED, Family.PHASES):
            found.append((CauseKind.LIFE, number))
        for place in range(group["first_mode"], group["first_mode"] + group["modes"]):
            mode = self._rows["mode"][place]
            found.append((CauseKind.ALONE, place) if mode["shock"] == NONE else (CauseKind.SHOCK, mode["shock"]))
            if "beta" in mode and not is_zero(mode["beta"].value):
                found.append((CauseKind.COMMON, place))
        return found

    def _pack(self) -> None:
        ageing, clocks = self._header["ageing_clocks"], len(self._rows["clock"])
        for key, first, count in (("ageing_leaves", 0, ageing), ("leaves", ageing, clocks - ageing)):
            # With a power of 2, every way to the root is as long, which the processor can predict.
            leaves = self._header[key] = max(1 << (count - 1).bit_length(), 2)
            self._rows["tournament"] += [
                {"time": np.inf, "clock": first + max(at - leaves, 0)} for at in range(2 * leaves)
            ]
        size = HEADER.itemsize
        for name, record in SECTIONS.items():
            self._header |= {f"{name}_offset": size, f"{name}_count": len(self._rows[name])}
            size += -(-record.itemsize * len(self._rows[name]) // 8) * 8
            if name in CHANGING:
                self._header["changing_size"] = size
        self._header["size"] = self.size = -(-size // 64) * 64  # so that no two threads write to one line of cache
        self._new, self.parameters, words = np.zeros(self.size, np.uint8), [], []
        tables = [(self.header(self._new)[None], 0, [self._header])]
        tables += [
            (self.section(self._new, name), self._header[f"{name}_offset"], self._rows[name]) for name in SECTIONS
        ]
        for table, offset, rows in tables:
            for field in {field: None for row in rows for field in row}:
                assert table.dtype.fields
                column, at = [row.get(field, 0) for row in rows], offset + table.dtype.fields[field][1]
                for place, entry in enumerate(column):
                    if isinstance(entry, Parameter):
                        self.parameters.append(entry)
                        words.append((at + place * table.dtype.itemsize) // 8)
                        column[place] = 0
                table[field] = np.array(column, table.dtype[field])
        self._words = np.array(words, int)


def _terms_in_series(diagram: Diagram) -> list[Diagram]:
    if isinstance(diagram, Block):
        return _terms_in_series(diagram.body)
    if isinstance(diagram, Gate) and diagram.needed == len(diagram.inputs):
        return list(dict.fromkeys(term for block in diagram.inputs for term in _terms_in_series(block)))
    return [diagram]


def _key(name: str) -> int:
    """That of a stream of random numbers. It follows the name, so that like parts of other designs have the same."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())


def _complete_nodes(nodes: np.ndarray, index: np.ndarray) -> None:
    """Give each node the value that the constants give it while every group is at 0. Children come first."""
    operations = {kind: name for name, kind in _OPERATIONS.items()}
    for node in nodes:
        if node["kind"] != NodeKind.LEAF:
            values = nodes["value"][index[node["first_child"] : node["first_child"] + node["children"]]]
            node["up"] = (values > 0).sum()
            gate = node["kind"] == NodeKind.AT_LEAST
            node["value"] = (
                node["up"] >= node["needed"] if gate else combined(operations[node["kind"]], values.tolist())
            )


def _complete_law(law: Any) -> None:
    """Fill in the forms of its mean and shape that drawing takes."""
    family, mean, shape = law["family"], float(law["mean"]), float(law["shape"])
    scale, power, stretch = mean, 0.0, 1.0
    if family == Family.WEIBULL:
        scale, power = mean * math.exp(-math.lgamma(1 + 1 / shape)), 1 / shape
        stretch = math.exp(min(math.log1p(_STRETCH_POWER / shape) / shape, 10))
    elif family == Family.LOGNORMAL:
        variance = math.log1p(shape**2)
        scale, power, stretch = mean * math.exp(-variance / 2), math.sqrt(variance), math.exp(_STRETCH_POWER * variance)
    elif family in (Family.GAMMA, Family.EXPONENTIAL):
        scale, stretch = mean / shape, 1 + _STRETCH_POWER / shape
    law["scale"], law["power"], law["stretch"] = scale, power, stretch
    law["has_hazard"] = family == Family.LOGNORMAL or (family < Family.FIXED and shape >= _LEAST_SHAPE)
