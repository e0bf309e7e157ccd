"""What can happen to a plant: its places and clocks, and what each event does to the counts.

This is the whole description, for any solver; `marking` defines its terms. A new mechanism adds its places to
`GroupRules` or `Rules`, and its outcomes to `Rules.wear`, `Rules.service` or `Rules.attend`.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from jaxrel.core.symbolic import Number, is_zero
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.diagram import is_up
from jaxrel.models.components.marking import (
    Action,
    Appointment,
    Clock,
    Marking,
    Outcome,
    Place,
    Places,
    Strike,
    Trigger,
    clock,
)
from jaxrel.models.components.plant import Mode, Plant


class Cause(NamedTuple):
    """A way for the units of the place `source` to fail."""

    source: Place
    trigger: Trigger
    weight: Number
    hidden: Place | None = None  # where they stay until a test; None if the failure is seen at once


class StoreRules:
    """A store's place: the parts on order, for these groups."""

    def __init__(self, plant: Plant, name: str, users: Sequence[str], places: Places) -> None:
        self.name, self.keys, self.order_event = name, plant.store[name], f"_order.{name}"
        self.lead_time = Clock(f"store.{name}.lead_time", self.keys.lead_time)
        most = self.keys.stock + sum(plant.group[user].units for user in users)
        self.on_order = places.add(self.lead_time.name, most, self.lead_time)
        self.users = users


class GroupRules:
    """A group's places, the ways in which its units fail, and its appointments."""

    def __init__(self, plant: Plant, name: str, places: Places) -> None:
        keys, first, prefix = plant.group[name], len(places), f"group.{name}"
        self.name, self.keys = name, keys
        self.repair_event, self.replacement_event = f"repair.{name}", f"_replacement.{name}"
        self.life, self.repair = clock(f"{prefix}.life", keys.life), clock(f"{prefix}.repair", keys.repair)
        self.age_limit = clock(f"{prefix}.replace_at", keys.replace_at)
        self.repairers = keys.units if keys.crew is None else min(keys.units, plant.crew[keys.crew].size)

        self.running = places.add(f"{prefix}.life", keys.running, self.life, self.age_limit)  # and sound
        self.waiting = places.add(f"{prefix}.waiting", keys.units - keys.running)  # sound spares
        self.queued = places.add(f"{prefix}.queued", keys.units)  # seen to have failed; for ever, without a repair
        self.in_repair = places.add(f"{prefix}.repair", self.repairers, self.repair, crew=keys.crew)
        tests = sorted({operand(mode.test_every) for mode in keys.mode if mode.test_every is not None})
        self._hidden_until = {test: places.add(f"{prefix}.hidden", keys.running) for test in tests}
        self.hidden = list(self._hidden_until.values())
        self.places = places[first:]

    @cached_property
    def causes(self) -> list[Cause]:
        causes = [Cause(self.running, self.life, 1.0)] if self.life else []
        for hidden in (None, *self.hidden):
            # The beta-factor model: that share of a mode's rate strikes all the running units at once.
            modes = [mode for mode in self.keys.mode if self._hiding_place(mode) is hidden]
            causes.append(Cause(self.running, Strike.ONE, sum((1 - mode.beta) * mode.rate for mode in modes), hidden))
            causes.append(Cause(self.running, Strike.ALL, sum(mode.beta * mode.rate for mode in modes), hidden))
        causes.append(Cause(self.waiting, Strike.ONE, self.keys.standby_rate))
        return [cause for cause in causes if not is_zero(cause.weight)]

    def appointments(self) -> Iterator[Appointment]:
        keys = self.keys
        for index, mode in enumerate(keys.mode):
            if mode.test_every is not None:
                key, hidden = ("group", self.name, "mode", index, "test_every"), operand(mode.test_every)
                yield Appointment(key, Action.TEST, self._hidden_until[hidden], mode.test_every, mode.per_test)
        if keys.overhaul_every is not None:
            overhaul = ("group", self.name, "overhaul_every")
            yield Appointment(overhaul, Action.OVERHAUL, self.running, keys.overhaul_every, keys.per_overhaul)

    def is_down(self, counts: Sequence[int]) -> bool:
        return counts[self.running.index] < self.keys.needed

    def value(self, counts: Sequence[int]) -> Number:
        """The capacity of its sound running units, or 0 while it is down."""
        return 0.0 if self.is_down(counts) else counts[self.running.index] * self.keys.capacity

    def failed(self, counts: Sequence[int]) -> int:
        """The units that `max_failed` counts."""
        return self.keys.units - counts[self.running.index] - counts[self.waiting.index]

    def busy(self, counts: Sequence[int]) -> int:
        """The repairers at work on its units."""
        return counts[self.in_repair.index]

    def backlog(self, counts: Sequence[int]) -> int:
        """The jobs that have not begun."""
        return counts[self.queued.index]

    def vacancies(self, counts: Sequence[int]) -> int:
        """How many more units may run. One with a hidden failure is taken to be running."""
        return self.keys.running - counts[self.running.index] - sum([counts[place.index] for place in self.hidden])

    def _hiding_place(self, mode: Mode) -> Place | None:
        return None if mode.test_every is None else self._hidden_until[operand(mode.test_every)]


class Rules:
    """The events of some groups, with the crews and stores that they use."""

    def __init__(self, plant: Plant, names: Sequence[str]) -> None:
        self.plant, self.places = plant, Places()
        users = users_of(plant, "store", names)
        self.stores = {name: StoreRules(plant, name, users[name], self.places) for name in plant.store if name in users}
        self.groups = [GroupRules(plant, name, self.places) for name in names]
        self._named = named = {group.name: group for group in self.groups}
        used = users_of(plant, "crew", names)
        self.crews = {
            name: [named[user] for user in crew.priority if user in named]
            for name, crew in plant.crew.items()
            if name in used
        }
        # Who may begin a repair, in the order in which they get parts: so many repairers, for these groups.
        self._repairers = [(plant.crew[name].size, served) for name, served in self.crews.items()] + [
            (keys.units, [named[name]])
            for name, keys in plant.group.items()
            if name in named and keys.repair and keys.crew is None
        ]
        self.appointments = [appointment for group in self.groups for appointment in group.appointments()]
        # The clocks of these places stand still while the plant `is_stopped`.
        self.wearing = {group.running for group in self.groups}
        self.left_out = False  # set whenever `max_failed` leaves a failure out; the caller clears it
        self._up: dict[int, bool] = {}

    def new(self) -> Marking:
        """The plant at time 0, when every clock starts."""
        start = Outcome((0,) * len(self.places))
        for group in self.groups:
            start.move(None, group.running, group.keys.running)
            start.move(None, group.waiting, group.keys.units - group.keys.running)
        return start.target

    def pattern(self, counts: Sequence[int]) -> int:
        """The groups that are down, as bits."""
        return sum([1 << bit for bit, group in enumerate(self.groups) if group.is_down(counts)])

    def is_up(self, pattern: int) -> bool:
        """Whether the system is up with these groups down, and all others up."""
        if pattern not in self._up:
            down = {group.name for bit, group in enumerate(self.groups) if pattern >> bit & 1}
            self._up[pattern] = is_up(self.plant.diagram, down)
        return self._up[pattern]

    def is_stopped(self, pattern: int) -> bool:
        """Whether nothing wears."""
        return self.plant.stop_when_down and not self.is_up(pattern)

    def shelf(self, counts: Sequence[int], store: StoreRules) -> int:
        """The parts in a store. Each queued unit has ordered one and has not yet taken one."""
        queued = sum([self._named[user].backlog(counts) for user in store.users])
        return store.keys.stock + queued - counts[store.on_order.index]

    def wear(self, counts: Marking) -> Iterator[Outcome]:
        """The outcomes in which a unit is replaced at its age, or fails. There are none while the plant is stopped."""
        room = self._room(counts)
        for group in self.groups:
            if group.age_limit and counts[group.running.index]:
                outcome = Outcome(counts, 1.0, group.running, group.age_limit)
                outcome.move(group.running, group.running, 1, group.replacement_event)
                yield outcome
            for cause in group.causes if room or not self.left_out else ():
                exposed = counts[cause.source.index]
                victims = exposed if cause.trigger is Strike.ALL else 1
                if exposed and self._allows(victims, room):
                    yield from self._failure(counts, group, cause, victims)

    def service(self, counts: Marking) -> Iterator[Outcome]:
        """The outcomes in which a repair ends or a part arrives."""
        for group in self.groups:
            if counts[group.in_repair.index]:
                outcome = Outcome(counts, 1.0, group.in_repair, group.repair)
                outcome.move(group.in_repair, group.running if group.vacancies(counts) else group.waiting)
                yield self.dispatch(outcome)
        for store in self.stores.values():
            if counts[store.on_order.index]:
                outcome = Outcome(counts, 1.0, store.on_order, store.lead_time)
                outcome.move(store.on_order, None)
                yield self.dispatch(outcome)

    def attend(self, counts: Marking, action: Action, places: Sequence[Place]) -> list[Outcome]:
        """The outcomes of an action that is due in all these places at once; none if it changes nothing."""
        occupied = tuple(place for place in places if counts[place.index])
        if not occupied:
            return []
        return {Action.TEST: self._test, Action.OVERHAUL: self._overhaul}[action](counts, occupied)

    def dispatch(self, outcome: Outcome) -> Outcome:
        """Begin every job that has a free repairer and its part, in order of priority."""
        counts = outcome.counts
        for size, served in self._repairers:
            if queues := [group for group in served if group.backlog(counts)]:
                free = size - sum([group.busy(counts) for group in served])
                for group in queues if free else ():
                    parts = free if group.keys.store is None else self.shelf(counts, self.stores[group.keys.store])
                    free -= self.begin_jobs(outcome, group, min(free, parts))
        return outcome

    def begin_jobs(self, outcome: Outcome, group: GroupRules, most: int) -> int:
        """Begin at most so many of a group's jobs, and say how many that was."""
        begun = min(most, group.backlog(outcome.counts))
        outcome.move(group.queued, group.in_repair, begun, group.repair_event)
        return begun

    def chance_of_tries(self, chance: Number, hits: int, misses: int, ends_in_miss: bool) -> Number:
        """The binomial chance of these hits and misses; the negative binomial one, if the last try must be a miss."""
        ways = math.comb(hits + misses - ends_in_miss, hits)
        # Products, unlike powers, keep the derivative finite at a chance of 0.
        return math.prod([chance] * hits + [1 - chance] * misses, start=float(ways))

    def _failure(self, counts: Marking, group: GroupRules, cause: Cause, victims: int) -> Iterator[Outcome]:
        outcome = Outcome(counts, cause.weight, cause.source, cause.trigger)
        if cause.hidden:
            outcome.move(cause.source, cause.hidden, victims)
            yield outcome
        else:
            self._see_failed(outcome, group, cause.source, victims)
            yield from map(self.dispatch, self._start_spares(outcome, group))

    def _test(self, counts: Marking, hidden: tuple[Place, ...]) -> list[Outcome]:
        """Repairs begin only once every failure has been seen, so that the crews' priorities hold."""
        seen = Outcome(counts)
        found = [(group, place) for group in self.groups for place in group.hidden if place in hidden]
        for group, place in found:
            self._see_failed(seen, group, place, counts[place.index])
        outcomes = [seen]
        for group in dict.fromkeys(group for group, _ in found):
            outcomes = [branch for outcome in outcomes for branch in self._start_spares(outcome, group)]
        return list(map(self.dispatch, outcomes))

    def _overhaul(self, counts: Marking, running: tuple[Place, ...]) -> list[Outcome]:
        outcome = Outcome(counts)
        outcome.renewed = running
        return [outcome]

    def _see_failed(self, outcome: Outcome, group: GroupRules, source: Place, units: int) -> None:
        """Units that are seen to have failed join the queue, and each orders its part."""
        outcome.move(source, group.queued, units)
        if group.keys.store is not None:
            store = self.stores[group.keys.store]
            outcome.move(None, store.on_order, units, store.order_event)

    def _start_spares(self, outcome: Outcome, group: GroupRules) -> Iterator[Outcome]:
        """Waiting units are tried until the vacancies are filled, with a branch for each number that fail to start."""
        waiting, fails = outcome.counts[group.waiting.index], group.keys.fails_to_start
        vacancies = waiting and group.vacancies(outcome.counts)
        if not vacancies or is_zero(fails):
            outcome.move(group.waiting, group.running, min(vacancies, waiting))
            yield outcome
            return
        room = self._room(outcome.counts)
        for failed in range(waiting + 1):
            # If the vacancies are filled, the last try was a success; if not, every unit was tried.
            started = min(vacancies, waiting - failed)
            if not is_zero(chance := self.chance_of_tries(fails, failed, started, started == vacancies)):
                lost, branch = failed if self._allows(failed, room) else int(room), outcome.branch(chance)
                self._see_failed(branch, group, group.waiting, lost)
                branch.move(group.waiting, group.running, min(vacancies, waiting - lost))
                yield branch

    def _room(self, counts: Sequence[int]) -> float:
        """How many more units may fail."""
        if self.plant.max_failed is None:
            return math.inf
        return self.plant.max_failed - sum([group.failed(counts) for group in self.groups])

    def _allows(self, failures: int, room: float) -> bool:
        self.left_out |= failures > room
        return failures <= room


def users_of(plant: Plant, kind: str, names: Sequence[str]) -> dict[str, list[str]]:
    """For each "crew" or "store" that these groups use, which of them do."""
    users: dict[str, list[str]] = {}
    for name in names:
        if (used := getattr(plant.group[name], kind)) is not None:
            users.setdefault(used, []).append(name)
    return users
