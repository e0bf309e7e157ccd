"""What can happen to a plant, in terms of how many units are doing what. The pools look after the phases."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxrel.core.symbolic import Number, is_zero
from jaxrel.models.components.chains.pools import Pool, Step
from jaxrel.models.components.plant import Group, Plant
from jaxrel.models.components.schedule import Schedule


class Units(NamedTuple):
    """How many of a group's units are in each condition."""

    sound: int  # and running
    waiting: int
    queued: int  # seen to have failed; for ever, if the group is never repaired
    in_repair: int
    hidden: tuple[int, ...]  # for each interval at which the group is tested


class Counts(NamedTuple):
    """A macro-state."""

    groups: tuple[Units, ...]
    orders: tuple[int, ...]  # outstanding, for each store


class Cause(NamedTuple):
    """A way for running units to fail."""

    rate: Number
    step: Step
    test: int | None = None  # the position in `Units.hidden` that the victims take; None if they are seen at once


class Outcome:
    """A move or a jump as it is worked out: its weight, the counts that it leads to, and what it does to the pools."""

    __slots__ = ("events", "groups", "newcomers", "orders", "pool", "step", "weight")

    def __init__(
        self, source: Counts, weight: Number = 1.0, pool: Pool | None = None, step: Step = Step.NOTHING
    ) -> None:
        self.groups, self.orders = list(source.groups), list(source.orders)
        self.weight, self.pool, self.step = weight, pool, step
        self.newcomers: dict[Pool, int] = {}
        self.events: dict[str, int] = {}

    @property
    def target(self) -> Counts:
        return Counts(tuple(self.groups), tuple(self.orders))

    def add(self, pool: Pool, count: int, event: str | None = None) -> None:
        """Let `count` clocks begin in a pool, each with this event."""
        if count:
            self.newcomers[pool] = self.newcomers.get(pool, 0) + count
            if event:
                self.events[event] = self.events.get(event, 0) + count

    def branch(self, chance: Number) -> "Outcome":
        other = Outcome(self.target, self.weight * chance, self.pool, self.step)
        other.newcomers, other.events = dict(self.newcomers), dict(self.events)
        return other


class GroupRules:
    """One group's keys, in the form that its moves need."""

    def __init__(self, name: str, keys: Group, schedule: Schedule, stores: Sequence[str]) -> None:
        self.name, self.keys = name, keys
        self.lives = Pool(f"group.{name}.life", keys.life, keys.replace_at)
        self.repairs = Pool(f"group.{name}.repair", keys.repair)
        self.store = None if keys.store is None else stores.index(keys.store)
        self.tests = sorted({schedule.ticks(mode.test_every) for mode in keys.mode} - {0})
        self.fails_waiting, self.fails_starting = not is_zero(keys.standby_rate), not is_zero(keys.fails_to_start)
        self.causes = [Cause(1.0, Step.END)] if keys.life else []
        for test, ticks in [(None, 0), *enumerate(self.tests)]:
            modes = [mode for mode in keys.mode if schedule.ticks(mode.test_every) == ticks]
            alone = Cause(sum((1 - mode.beta) * mode.rate for mode in modes), Step.LOSE_ONE, test)
            together = Cause(sum(mode.beta * mode.rate for mode in modes), Step.LOSE_ALL, test)
            self.causes += [cause for cause in (alone, together) if not is_zero(cause.rate)]

    def new(self) -> Units:
        return Units(self.keys.running, self.keys.units - self.keys.running, 0, 0, (0,) * len(self.tests))

    def vacancies(self, units: Units) -> int:
        return self.keys.running - units.sound - sum(units.hidden)

    def failed_starts(self, vacancies: int, waiting: int) -> Iterator[tuple[int, Number]]:
        """How many may fail, and with what chance, as waiting units are tried until the places are filled."""
        fails = self.keys.fails_to_start
        for failed in range(waiting + 1):
            started = min(vacancies, waiting - failed)
            # If the places are filled, the last try was a success; if not, every unit was tried.
            ways = math.comb(started + failed - (started == vacancies), failed)
            if not is_zero(chance := _binomial_term(ways, fails, failed, started)):
                yield failed, chance


class Rules:
    """The moves and jumps of some groups, with the crews and stores that they use."""

    def __init__(self, plant: Plant, names: Sequence[str]) -> None:
        self.plant, self.schedule = plant, Schedule(plant, names)
        keys, position = [plant.group[name] for name in names], {name: index for index, name in enumerate(names)}
        self.stores = [name for name in plant.store if any(group.store == name for group in keys)]
        self.groups = [GroupRules(name, plant.group[name], self.schedule, self.stores) for name in names]
        self.deliveries = [Pool(f"store.{name}.lead_time", plant.store[name].lead_time) for name in self.stores]
        self.crews = {
            name: [position[group] for group in crew.priority]
            for name, crew in plant.crew.items()
            if crew.priority[0] in position
        }
        self._customers = [[position[group] for group in plant.served_by("store", name)] for name in self.stores]
        # Who may begin a repair, in the order in which they get parts: so many repairers, for these groups.
        self._repairers = [(plant.crew[name].size, served) for name, served in self.crews.items()] + [
            (group.units, [position[name]])
            for name, group in plant.group.items()
            if name in position and group.repair and group.crew is None
        ]
        self._units = sum(group.units for group in keys)
        self.left_out = False  # set whenever `max_failed` leaves a failure out; the caller clears it

    def new(self) -> Counts:
        return Counts(tuple(group.new() for group in self.groups), (0,) * len(self.stores))

    def sizes(self, counts: Counts) -> dict[Pool, int]:
        """How many members each pool has."""
        sizes = dict(zip(self.deliveries, counts.orders, strict=True))
        for group, units in zip(self.groups, counts.groups, strict=True):
            sizes[group.lives], sizes[group.repairs] = units.sound, units.in_repair
        return sizes

    def shelf(self, counts: Counts | Outcome, store: int) -> int:
        """The parts in a store. Each queued unit has ordered one and has not yet taken one."""
        queued = sum(counts.groups[index].queued for index in self._customers[store])
        return self.plant.store[self.stores[store]].stock + queued - counts.orders[store]

    def wear(self, counts: Counts) -> Iterator[Outcome]:
        """The moves in which a unit ages, is replaced at its age, or fails."""
        room = self._room(counts)
        for index, (group, units) in enumerate(zip(self.groups, counts.groups, strict=True)):
            if units.sound:
                if group.lives.advances:
                    yield Outcome(counts, 1.0, group.lives, Step.ADVANCE)
                if group.lives.expires:
                    outcome = Outcome(counts, 1.0, group.lives, Step.EXPIRE)
                    outcome.add(group.lives, 1, f"_replacement.{group.name}")
                    yield outcome
                for cause in group.causes if room or not self.left_out else ():
                    victims = units.sound if cause.step is Step.LOSE_ALL else 1
                    if self._allows(victims, room):
                        yield from self._failure(counts, index, cause, victims)
            if units.waiting and group.fails_waiting and self._allows(1, room):
                outcome = Outcome(counts, units.waiting * group.keys.standby_rate)
                self._queue(outcome, index, units._replace(waiting=units.waiting - 1), 1)
                yield self._begin_repairs(outcome)

    def service(self, counts: Counts) -> Iterator[Outcome]:
        """The moves of repairs and deliveries."""
        for index, (group, units) in enumerate(zip(self.groups, counts.groups, strict=True)):
            if units.in_repair:
                if group.repairs.advances:
                    yield Outcome(counts, 1.0, group.repairs, Step.ADVANCE)
                outcome, runs = Outcome(counts, 1.0, group.repairs, Step.END), int(group.vacancies(units) > 0)
                sound, waiting, queued, in_repair, hidden = units
                outcome.groups[index] = Units(sound + runs, waiting + 1 - runs, queued, in_repair - 1, hidden)
                outcome.add(group.lives, runs)
                yield self._begin_repairs(outcome)
        for store, pool in enumerate(self.deliveries):
            if counts.orders[store]:
                if pool.advances:
                    yield Outcome(counts, 1.0, pool, Step.ADVANCE)
                outcome = Outcome(counts, 1.0, pool, Step.END)
                outcome.orders[store] -= 1
                yield self._begin_repairs(outcome)

    def test(self, counts: Counts, ticks: int) -> list[Outcome]:
        """The jumps of all the tests that are due at this time. Repairs begin once every failure has been seen."""
        outcome, revealed = Outcome(counts), []
        for index, (group, units) in enumerate(zip(self.groups, counts.groups, strict=True)):
            hidden = tuple(
                count if ticks % every else 0 for count, every in zip(units.hidden, group.tests, strict=True)
            )
            if hidden != units.hidden:
                self._queue(outcome, index, units._replace(hidden=hidden), sum(units.hidden) - sum(hidden))
                revealed.append(index)
        outcomes = [outcome] if revealed else []
        for index in revealed:
            outcomes = list(itertools.chain.from_iterable(self._start_spares(one, index) for one in outcomes))
        return list(map(self._begin_repairs, outcomes))

    def _room(self, counts: Counts | Outcome) -> int:
        """How many more units may fail."""
        if self.plant.max_failed is None:
            return self._units
        return self.plant.max_failed - self._units + sum(units.sound + units.waiting for units in counts.groups)

    def _allows(self, failures: int, room: int) -> bool:
        self.left_out |= failures > room
        return failures <= room

    def _failure(self, counts: Counts, index: int, cause: Cause, victims: int) -> Iterator[Outcome]:
        outcome = Outcome(counts, cause.rate, self.groups[index].lives, cause.step)
        sound, waiting, queued, in_repair, hidden = counts.groups[index]
        if cause.test is None:
            self._queue(outcome, index, Units(sound - victims, waiting, queued, in_repair, hidden), victims)
            yield from map(self._begin_repairs, self._start_spares(outcome, index))
        else:
            hidden = tuple(count + victims * (test == cause.test) for test, count in enumerate(hidden))
            outcome.groups[index] = Units(sound - victims, waiting, queued, in_repair, hidden)
            yield outcome

    def _queue(self, outcome: Outcome, index: int, others: Units, failed: int) -> None:
        """Add to a group's `others` these units that are seen to have failed, and order their parts."""
        sound, waiting, queued, in_repair, hidden = others
        outcome.groups[index] = Units(sound, waiting, queued + failed, in_repair, hidden)
        if (store := self.groups[index].store) is not None:
            outcome.orders[store] += failed
            outcome.add(self.deliveries[store], failed, f"_order.{self.stores[store]}")

    def _start_spares(self, outcome: Outcome, index: int) -> Iterator[Outcome]:
        group, units = self.groups[index], outcome.groups[index]
        if not units.waiting:
            yield outcome
            return
        vacancies, room = group.vacancies(units), self._room(outcome)
        for failed, chance in group.failed_starts(vacancies, units.waiting) if group.fails_starting else [(0, 1.0)]:
            lost = failed if self._allows(failed, room) else room
            started, branch = min(vacancies, units.waiting - lost), outcome.branch(chance)
            others = units._replace(sound=units.sound + started, waiting=units.waiting - started - lost)
            self._queue(branch, index, others, lost)
            branch.add(group.lives, started)
            yield branch

    def _begin_repairs(self, outcome: Outcome) -> Outcome:
        groups = outcome.groups
        for size, served in self._repairers:
            if queues := [index for index in served if groups[index].queued]:
                free = size - sum([groups[index].in_repair for index in served])
                for index in queues if free else ():
                    group, (sound, waiting, queued, in_repair, hidden) = self.groups[index], groups[index]
                    begun = min(free, queued, queued if group.store is None else self.shelf(outcome, group.store))
                    groups[index] = Units(sound, waiting, queued - begun, in_repair + begun, hidden)
                    outcome.add(group.repairs, begun, f"repair.{group.name}")
                    free -= begun
        return outcome


def _binomial_term(ways: int, chance: Number, hits: int, misses: int) -> Number:
    """ways * chance^hits * (1 - chance)^misses, by products, which keep the derivative finite at a chance of 0."""
    return math.prod([chance] * hits + [1 - chance] * misses, start=float(ways))
