"""The places and clocks of each group, store and crew, and what their counts say. `marking` defines the terms."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from jaxrel.config import PhaseType
from jaxrel.core.symbolic import Number, is_zero
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.marking import Action, Appointment, Clock, Place, Places, clock, tokens_in
from jaxrel.models.components.plant import Mode, Plant


class Job(NamedTuple):
    """A kind of work on a group's units. Only a repair takes a part."""

    queued: Place
    in_work: Place
    is_repair: bool


class Failure(NamedTuple):
    """A way for a group's sound units to fail, and what becomes of them."""

    sources: tuple[Place, ...]  # where it strikes
    repair: Job | None
    hidden: Place | None = None  # where they stay until a test; None if the failure is seen at once


class Cause(NamedTuple):
    """A failure at a constant rate: of each unit alone, or of all together."""

    failure: Failure
    rate: Number
    together: bool = False


class StorePlaces:
    """A store's place: the parts on order, for these groups."""

    def __init__(self, plant: Plant, name: str, users: Sequence[str], places: Places) -> None:
        self.name, self.keys, self.order_event = name, plant.store[name], f"_order.{name}"
        lead_time = Clock(f"store.{name}.lead_time", self.keys.lead_time)
        most = self.keys.stock + sum(plant.group[user].units for user in users)
        self.on_order = places.add(lead_time.name, most, lead_time)
        self.users = users


class Absence:
    """The places of a crew that leaves. It has a token in one of them, or none while it is at work."""

    def __init__(self, plant: Plant, name: str, places: Places) -> None:
        keys, prefix = plant.crew[name], f"crew.{name}"
        self.threshold, self.visit_event = keys.threshold or 1, f"_visit.{name}"
        self.away = places.add(f"{prefix}.vacation", 1, clock(f"{prefix}.vacation", keys.vacation))
        self.called = places.timed(f"{prefix}.call_out", 1, keys.call_out)
        self.places = list(filter(None, (self.away, self.called)))

    def is_away(self, counts: Sequence[int]) -> bool:
        return any([counts[place.index] for place in self.places])


class GroupPlaces:
    """A group's places, the ways in which its units fail, and its appointments."""

    def __init__(self, plant: Plant, name: str, places: Places) -> None:
        keys, first, prefix = plant.group[name], len(places), f"group.{name}"
        self.name, self.keys = name, keys
        self.repair_event, self.replacement_event = f"repair.{name}", f"_replacement.{name}"
        self.service_event, self.inspection_event = f"service.{name}", f"_inspection.{name}"
        self.purchase_event = f"_purchase.{name}"
        self.repairers = keys.units if keys.crew is None else min(keys.units, plant.crew[keys.crew].size)
        self.is_scrapped = not is_zero(keys.scrap)

        # Sound units run in one of the stages, of which the first is `life`, or they wait.
        self.age_limit = age = clock(f"{prefix}.replace_at", keys.replace_at)
        self.running = places.add(f"{prefix}.life", keys.running, clock(f"{prefix}.life", keys.life), age)
        worn = [Clock(f"{prefix}.wear[{number}]", stage.time) for number, stage in enumerate(keys.wear, 1)]
        self.stages = (self.running, *(places.add(one.name, keys.running, one, age, keeps=age) for one in worn))
        self.waiting = places.add(f"{prefix}.waiting", keys.units)
        self.lost = places.add(f"{prefix}.lost", keys.units)  # for good
        self.on_order = places.timed(f"{prefix}.resupply", keys.units, keys.resupply)

        def job(key: str, time: PhaseType | None, is_repair: bool = True) -> Job | None:
            in_work = places.timed(f"{prefix}.{key}", self.repairers, time, crew=keys.crew)
            return Job(places.add(f"{prefix}.{key}.queued", keys.units), in_work, is_repair) if in_work else None

        self.repair = job("repair", keys.repair)
        own = [job(f"mode[{number}].repair", mode.repair) for number, mode in enumerate(keys.mode, 1)]
        self.service = job("service", keys.service, is_repair=False)
        self.jobs = list(filter(None, (self.repair, *own, self.service)))  # in order of priority

        # Modes whose failures come to the same end share one `Failure`, and so one hiding place.
        alike: dict[Hashable, Failure] = {}
        self.modes: list[tuple[Mode, Failure]] = []
        for mode, repair in zip(keys.mode, own, strict=True):
            test = mode.test_every is not None and (operand(mode.test_every), operand(_first_test(mode)))
            if (kind := (mode.dormant, repair, test)) not in alike:
                hidden = places.add(f"{prefix}.hidden", keys.units) if test else None
                alike[kind] = Failure((self.waiting,) if mode.dormant else self.stages, repair or self.repair, hidden)
            self.modes.append((mode, alike[kind]))
        self.hidden = {failure.hidden: failure.repair for failure in alike.values() if failure.hidden}
        self.dormant = [one.hidden for one in alike.values() if one.hidden and self.waiting in one.sources]
        self.unit_places = places[first:]

        self.inspection = places.timed(
            f"{prefix}.inspection.time", 1, keys.inspection.time if keys.inspection else None
        )
        self.inspected = self.stages[keys.inspection.from_stage :] if keys.inspection else ()
        self.demand = None if keys.backs_up is None else places.add(f"{prefix}.backs_up", 1)  # full while it runs
        self.places = places[first:]

        # A backup counts on its waiting units: none is left while it runs with a vacancy.
        self._sound = tokens_in((*self.stages, *[self.waiting] * bool(self.demand)))
        self._in_place = tokens_in(place for place in (*self.stages, *self.hidden) if place not in self.dormant)
        self._unfailed = tokens_in((*self.stages, self.waiting, *(self.service[:2] if self.service else ())))
        self.busy = tokens_in(job.in_work for job in self.jobs)  # the repairers at work on its units
        self.backlog = tokens_in(job.queued for job in self.jobs)  # the jobs that have not begun
        self.parts_wanted = tokens_in(job.queued for job in self.jobs if job.is_repair)
        self.returning = list(filter(None, (*(job.in_work for job in self.jobs), self.on_order)))

    @cached_property
    def causes(self) -> list[Cause]:
        causes = []
        for failure in dict.fromkeys(failure for _, failure in self.modes):
            # The beta-factor model: that share of a mode's rate strikes all the units at once.
            modes = [mode for mode, its in self.modes if its is failure]
            causes.append(Cause(failure, sum((1 - mode.beta) * mode.rate for mode in modes)))
            causes.append(Cause(failure, sum(mode.beta * mode.rate for mode in modes), together=True))
        causes.append(Cause(Failure((self.waiting,), self.repair), self.keys.standby_rate))
        return [cause for cause in causes if not is_zero(cause.rate)]

    def appointments(self) -> Iterator[Appointment]:
        keys, takes_units = self.keys, self.service is not None
        for index, (mode, failure) in enumerate(self.modes):
            if mode.test_every is not None and failure.hidden:
                key, times = ("group", self.name, "mode", index, "test_every"), (mode.test_every, _first_test(mode))
                yield Appointment(key, Action.TEST, self.name, (failure.hidden,), *times, mode.per_test, False)
        if keys.inspection and (every := keys.inspection.every) is not None:
            inspection, fee = ("group", self.name, "inspection", "every"), keys.inspection.per_inspection
            yield Appointment(inspection, Action.INSPECTION, self.name, self.inspected, every, every, fee, takes_units)
        if (every := keys.overhaul_every) is not None:
            overhaul, fee = ("group", self.name, "overhaul_every"), keys.per_overhaul
            yield Appointment(overhaul, Action.OVERHAUL, self.name, self.stages, every, every, fee, takes_units)

    def is_down(self, counts: Sequence[int]) -> bool:
        return self._sound(counts) < self.keys.needed

    def value(self, counts: Sequence[int]) -> Number:
        """The capacity of its sound running units, or of those that a backup would start; 0 while it is down."""
        if self.is_down(counts):
            return 0.0
        sound = min(self.keys.running, self._sound(counts))
        # Units of one capacity are added up first, so that wear which costs no output leaves no rounding either.
        others = [(counts[place.index], capacity) for place, capacity in self._other_capacities]
        usual = sound - sum([count for count, _ in others])
        return sum([count * capacity for count, capacity in [(usual, self.keys.capacity), *others] if count], 0.0)

    @cached_property
    def _other_capacities(self) -> list[tuple[Place, Number]]:
        worn = zip(self.stages[1:], (stage.capacity for stage in self.keys.wear), strict=True)
        return [(place, capacity) for place, capacity in worn if operand(capacity) != operand(self.keys.capacity)]

    @property
    def full_value(self) -> Number:
        return self.keys.running * self.keys.capacity

    def failed(self, counts: Sequence[int]) -> int:
        """The units that `max_failed` counts."""
        return self.keys.units - self._unfailed(counts)

    def vacancies(self, counts: Sequence[int]) -> int:
        """How many more units may run. One that failed unseen as it ran is taken to be running."""
        if self.demand and not counts[self.demand.index]:
            return 0
        return self.keys.running - self._in_place(counts)


def _first_test(mode: Mode) -> Number:
    assert mode.test_every is not None
    return mode.test_every if mode.first_test is None else mode.first_test


def users_of(plant: Plant, kind: str, names: Sequence[str]) -> dict[str, list[str]]:
    """For each "crew", "store" or "shock" that these groups name, which of them do."""
    users: dict[str, list[str]] = {}
    for name in names:
        group = plant.group[name]
        for used in dict.fromkeys(mode.shock for mode in group.mode) if kind == "shock" else [getattr(group, kind)]:
            if used is not None:
                users.setdefault(used, []).append(name)
    return users
