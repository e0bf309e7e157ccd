"""What can happen to a plant: what each event does to the counts in its `places`.

This is the whole description, for any solver; `marking` defines its terms. An event moves some units. `_settle` then
starts spares, backups and jobs, and `_observe` looks at the system once all that takes no time has happened. A step
that may go several ways takes outcomes and gives their branches.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

from jaxrel.core.symbolic import Number, is_zero
from jaxrel.models.components.diagram import groups_in, is_up
from jaxrel.models.components.marking import Action, Appointment, Clock, Marking, Outcome, Place, Places, tokens_in
from jaxrel.models.components.places import Absence, Failure, GroupPlaces, Job, StorePlaces, users_of
from jaxrel.models.components.plant import Plant

_Victims = tuple[GroupPlaces, Failure, Place, int]  # so many units of a place fail in this way


class _Repairers:
    """A crew, or the repairers that a group without one has to itself."""

    def __init__(self, size: int, served: Sequence[GroupPlaces], absence: Absence | None = None) -> None:
        self.size, self.absence = size, absence
        self.jobs = [(group, job) for group in served for job in group.jobs]  # in order of priority
        self.busy = tokens_in(job.in_work for _, job in self.jobs)
        self.backlog = tokens_in(job.queued for _, job in self.jobs)


class Rules:
    """The events of some groups, with the crews, stores and shocks that they name."""

    def __init__(self, plant: Plant, names: Sequence[str]) -> None:
        self.plant = plant
        self.places = places = Places()
        users = users_of(plant, "store", names)
        self.stores = {name: StorePlaces(plant, name, users[name], places) for name in plant.store if name in users}
        self.groups = [GroupPlaces(plant, name, places) for name in names]
        self._named = named = {group.name: group for group in self.groups}
        used = users_of(plant, "crew", names)
        self.crews = {
            name: [named[user] for user in crew.priority if user in named]
            for name, crew in plant.crew.items()
            if name in used
        }
        self.absences = {name: Absence(plant, name, places) for name in self.crews if plant.crew[name].leaves}
        # Who may begin a job, in the order in which they get parts.
        self._repairers = [
            *(
                _Repairers(plant.crew[name].size, served, self.absences.get(name))
                for name, served in self.crews.items()
            ),
            *(
                _Repairers(one.units, [named[name]])
                for name, one in plant.group.items()
                if name in named and not one.crew
            ),
        ]
        self.shocks = {
            name: places.add(f"shock.{name}.time", 1, Clock(f"shock.{name}.time", plant.shock[name].time))
            for name in users_of(plant, "shock", names)
        }
        # Each backup follows those that it depends on, and has the groups that decide whether it runs.
        self.backups = {
            named[name]: [named[other] for other in dict.fromkeys(groups_in(demand)) if other in named]
            for name, demand in plant.demands.items()
            if name in named
        }
        # While `up` is false, a token is in the first of these until the grace has run out, and then in the second.
        grace = places.timed("grace", 1, plant.grace)
        self.grace = grace and (grace, places.add("grace.over", 1))
        self.appointments = [appointment for group in self.groups for appointment in group.appointments()]
        # The clocks of these places stand still while the plant `is_stopped`.
        self.wearing = {stage for group in self.groups for stage in group.stages}
        self.left_out = False  # set whenever `max_failed` leaves a failure out; the caller clears it
        self._holds: dict[int, bool] = {}

    def new(self) -> Marking:
        """The plant at time 0, when every clock starts."""
        start = Outcome((0,) * len(self.places))
        for group in self.groups:
            running = group.vacancies(start.counts)
            start.move(None, group.running, running)
            start.move(None, group.waiting, group.keys.units - running)
            start.move(None, group.inspection)
        for place in (*self.shocks.values(), *(absence.away for absence in self.absences.values())):
            start.move(None, place)
        return start.target

    def pattern(self, counts: Sequence[int]) -> int:
        """The groups that are down, as bits."""
        return sum([1 << bit for bit, group in enumerate(self.groups) if group.is_down(counts)])

    def names_in(self, pattern: int) -> set[str]:
        return {group.name for bit, group in enumerate(self.groups) if pattern >> bit & 1}

    def holds(self, pattern: int) -> bool:
        """Whether `up` holds with these groups down, and all others up."""
        if pattern not in self._holds:
            self._holds[pattern] = is_up(self.plant.diagram, self.names_in(pattern))
        return self._holds[pattern]

    def is_up(self, counts: Sequence[int], pattern: int) -> bool:
        """Whether the system is up in a marking with this pattern."""
        return not counts[self.grace[1].index] if self.grace else self.holds(pattern)

    def is_stopped(self, counts: Sequence[int], pattern: int) -> bool:
        """Whether nothing wears."""
        return self.plant.stop_when_down and not self.is_up(counts, pattern)

    def shelf(self, counts: Sequence[int], store: StorePlaces) -> int:
        """The parts in a store. Each queued repair has ordered one and has not yet taken one."""
        wanted = sum([self._named[user].parts_wanted(counts) for user in store.users])
        return store.keys.stock + wanted - counts[store.on_order.index]

    def moves(self, counts: Marking, stopped: bool) -> Iterator[Outcome]:
        """The outcomes of all that can happen at a random time."""
        return map(self._observe, self._events(counts, stopped))

    def attend(self, counts: Marking, due: Sequence[Appointment]) -> list[Outcome]:
        """The outcomes of appointments that fall together; none if they find nothing to do."""
        if not any(counts[place.index] for one in due for place in one.places):
            return []
        outcomes = [Outcome(counts)]
        for action in Action:
            # Jobs begin only once all of one action is done, so that the crews' priorities hold.
            if booked := [one for one in due if one.action is action]:
                for one in booked:
                    outcomes = [branch for outcome in outcomes for branch in self._carry_out(outcome, one)]
                outcomes = self._settle(outcomes, dict.fromkeys(self._named[one.group] for one in booked))
        return list(map(self._observe, outcomes))

    # Events

    def _events(self, counts: Marking, stopped: bool) -> Iterator[Outcome]:
        room = self._room(counts)
        for group in () if stopped else self.groups:
            # With no room, a group without wear or an age limit has nothing more to tell once a failure is left out.
            if room or not self.left_out or group.age_limit or group.keys.wear:
                yield from self._wear(counts, group, room)
        yield from self._upkeep(counts)
        for name in self.shocks:
            yield from self._shock(counts, name, room, stopped)
        yield from self._waits(counts)

    def _wear(self, counts: Marking, group: GroupPlaces, room: float) -> Iterator[Outcome]:
        """A unit is replaced at its age, enters its next stage, or fails."""
        for stage, following in zip(group.stages, (*group.stages[1:], None), strict=True):
            if group.age_limit and counts[stage.index]:
                outcome = Outcome(counts, 1.0, stage, group.age_limit)
                self._send(outcome, group, stage, 1, group.replacement_event)
                yield from self._settle([outcome], [group])
            if group.keys.life and counts[stage.index]:
                outcome = Outcome.ending(counts, stage)
                if following:
                    outcome.move(stage, following)
                    yield outcome
                elif self._allows(1, room):
                    yield from self._settle(self._see_failed([outcome], group, stage, 1, group.repair), [group])
        for failure, rate, together in group.causes:
            exposed = [(group, failure, place, counts[place.index]) for place in failure.sources if counts[place.index]]
            if not together:
                for _, _, place, units in exposed if exposed and self._allows(1, room) else ():
                    yield from self._strike(Outcome(counts, rate * units), [(group, failure, place, 1)])
            elif exposed and self._allows(sum([units for *_, units in exposed]), room):
                yield from self._strike(Outcome(counts, rate), exposed)

    def _upkeep(self, counts: Marking) -> Iterator[Outcome]:
        """A job ends, a new unit arrives, or an inspection comes at random."""
        for group in self.groups:
            for place in group.returning:
                if counts[place.index]:
                    outcome = Outcome.ending(counts, place)
                    outcome.move(place, group.running if group.vacancies(counts) else group.waiting)
                    yield from self._settle([outcome], [])
            if group.inspection:
                outcome = Outcome.ending(counts, group.inspection)
                outcome.move(group.inspection, group.inspection, 1, group.inspection_event)
                for stage in group.inspected:
                    self._send(outcome, group, stage, counts[stage.index], group.service_event)
                yield from self._settle([outcome], [group])

    def _shock(self, counts: Marking, name: str, room: float, stopped: bool) -> Iterator[Outcome]:
        """Each mode in turn takes its victims from the units that those before it have spared."""
        place = self.shocks[name]
        targets = [
            (group, failure, source, mode.chance)
            for group in (() if stopped else self.groups)
            for mode, failure in group.modes
            for source in (failure.sources if mode.shock == name else ())
            if counts[source.index]
        ]
        ways: list[tuple[Number, list[_Victims]]] = [(1.0, [])]
        ignored: Number = 0.0
        for group, failure, source, chance in targets:
            earlier, ways = ways, []
            for weight, victims in earlier:
                spared = counts[source.index] - sum([units for *_, where, units in victims if where is source])
                left = room - sum([units for *_, units in victims])
                for hits, share in _binomial(spared, chance):
                    if self._allows(hits, left):
                        ways.append((weight * share, victims + [(group, failure, source, hits)] * bool(hits)))
                    else:
                        ignored += weight * share
        for weight, victims in ways if is_zero(ignored) else [*ways, (ignored, [])]:
            outcome = Outcome.ending(counts, place, weight)
            outcome.move(place, place)
            yield from self._strike(outcome, victims)

    def _waits(self, counts: Marking) -> Iterator[Outcome]:
        """A part arrives, or a crew's absence or the grace ends."""
        for store in self.stores.values():
            if counts[store.on_order.index]:
                outcome = Outcome.ending(counts, store.on_order)
                outcome.move(store.on_order, None)
                yield self.dispatch(outcome)
        for name, absence in self.absences.items():
            for place in absence.places:
                if place.clocks and counts[place.index]:
                    outcome = Outcome.ending(counts, place)
                    if sum([group.backlog(counts) for group in self.crews[name]]) >= absence.threshold:
                        outcome.move(place, None, 1, absence.visit_event)
                    else:
                        outcome.move(place, place)
                    yield self.dispatch(outcome)
        if self.grace and counts[self.grace[0].index]:
            outcome = Outcome.ending(counts, self.grace[0])
            outcome.move(*self.grace)
            yield outcome

    def _carry_out(self, outcome: Outcome, appointment: Appointment) -> list[Outcome]:
        group, first = self._named[appointment.group], appointment.places[0]
        if appointment.action is Action.TEST:
            return self._see_failed([outcome], group, first, outcome.counts[first.index], group.hidden[first])
        event = group.service_event if appointment.action is Action.INSPECTION else None
        for stage in appointment.places:
            self._send(outcome, group, stage, outcome.counts[stage.index], event)
        return [outcome]

    # What becomes of units

    def _send(self, outcome: Outcome, group: GroupPlaces, stage: Place, units: int, event: str | None) -> None:
        """Preventive work. If it takes no time, the units are made new in their places."""
        outcome.move(stage, group.service.queued if group.service else group.running, units, event)

    def _strike(self, outcome: Outcome, victims: Sequence[_Victims]) -> list[Outcome]:
        outcomes = [outcome]
        for group, failure, source, units in victims:
            if failure.hidden:
                for branch in outcomes:
                    branch.move(source, failure.hidden, units)
            else:
                outcomes = self._see_failed(outcomes, group, source, units, failure.repair)
        return self._settle(outcomes, dict.fromkeys([group for group, *_ in victims]))

    def _see_failed(
        self, outcomes: list[Outcome], group: GroupPlaces, source: Place, units: int, repair: Job | None
    ) -> list[Outcome]:
        """Units that are seen to have failed are scrapped, or join the queue, where each orders its part."""
        if group.is_scrapped:
            ways = _binomial(units, group.keys.scrap)
            branches = [(outcome.branch(chance), scrapped) for outcome in outcomes for scrapped, chance in ways]
        else:
            branches = [(outcome, 0) for outcome in outcomes]
        for outcome, scrapped in branches:
            outcome.move(
                source, group.on_order or group.lost, scrapped, group.purchase_event if group.on_order else None
            )
            outcome.move(source, repair.queued if repair else group.lost, units - scrapped)
            if repair and group.keys.store is not None:
                store = self.stores[group.keys.store]
                outcome.move(None, store.on_order, units - scrapped, store.order_event)
        return [outcome for outcome, _ in branches]

    # What follows at once

    def _settle(self, outcomes: list[Outcome], groups: Iterable[GroupPlaces]) -> list[Outcome]:
        """Start the spares of these groups, then start or stop each backup, and then begin jobs."""
        for group in groups:
            outcomes = [branch for outcome in outcomes for branch in self._start_spares(outcome, group)]
        for backup, watched in self.backups.items():
            demand, earlier, outcomes = self.plant.demands[backup.name], outcomes, []
            for outcome in earlier:
                down = {group.name for group in watched if group.is_down(outcome.counts)}
                outcomes += self.switch(outcome, backup, on=not is_up(demand, down))
        return list(map(self.dispatch, outcomes))

    def switch(self, outcome: Outcome, backup: GroupPlaces, on: bool) -> list[Outcome]:
        """Let a backup run, or let all its sound units wait."""
        assert backup.demand
        outcome.counts[backup.demand.index] = int(on)
        if not on:
            outcome.move(backup.running, backup.waiting, outcome.counts[backup.running.index])
        return self._start_spares(outcome, backup)

    def _start_spares(self, outcome: Outcome, group: GroupPlaces) -> list[Outcome]:
        """Waiting units are tried until the vacancies are filled, with a branch for each number that fail to start."""
        waiting, fails = outcome.counts[group.waiting.index], group.keys.fails_to_start
        vacancies = (waiting or group.dormant) and group.vacancies(outcome.counts)
        if not vacancies:
            return [outcome]
        room, outcomes = self._room(outcome.counts), []
        for failed in range(1 if is_zero(fails) else waiting + 1):
            # If the vacancies are filled, the last try was a success; if not, every unit was tried.
            started = min(vacancies, waiting - failed)
            if not is_zero(chance := self.chance_of_starts(fails, failed, started, started == vacancies)):
                lost = failed if self._allows(failed, room) else int(room)
                started = min(vacancies, waiting - lost)
                tried = self._try_dormant(outcome.branch(chance), group, lost + started, started == vacancies)
                for branch in self._see_failed(tried, group, group.waiting, lost, group.repair):
                    branch.move(group.waiting, group.running, started)
                    outcomes.append(branch)
        return outcomes

    def chance_of_starts(self, fails: Number, failed: int, started: int, filled: bool) -> Number:
        """The binomial chance of these tries; the negative binomial one, if the last must be a success."""
        return _chance(math.comb(failed + started - filled, failed), fails, failed, started)

    def _try_dormant(self, outcome: Outcome, group: GroupPlaces, tried: int, filled: bool) -> list[Outcome]:
        """The hidden failures that are seen as so many sound units are tried. All are, unless the places are `filled`.

        The order is random, so those that come before the last sound unit tried are negative hypergeometric.
        """
        hidden, sound = [outcome.counts[place.index] for place in group.dormant], outcome.counts[group.waiting.index]
        if not (total := sum(hidden)):
            return [outcome]
        outcomes = []
        for seen in product(*(range(0 if filled else count, count + 1) for count in hidden)):
            chance, before, after = 1.0, sum(seen), total - sum(seen)
            if filled:
                orders = math.comb(tried - 1 + before, before) * math.comb(sound - tried + after, after)
                kinds = math.prod(map(math.comb, hidden, seen)) / math.comb(total, before)
                chance = orders / math.comb(sound + total, total) * kinds
            branches = [outcome.branch(chance)]
            for place, units in zip(group.dormant, seen, strict=True):
                branches = self._see_failed(branches, group, place, units, group.hidden[place])
            outcomes += branches
        return outcomes

    def dispatch(self, outcome: Outcome) -> Outcome:
        """Begin every job that has a free repairer and its part, in order of priority. Crews come and go."""
        counts = outcome.counts
        for crew in self._repairers:
            if crew.absence and not self._is_at_work(outcome, crew, crew.absence):
                continue
            if crew.backlog(counts) and (free := crew.size - crew.busy(counts)):
                for group, job in crew.jobs:
                    if free and counts[job.queued.index]:
                        store = group.keys.store if job.is_repair else None
                        parts = free if store is None else self.shelf(counts, self.stores[store])
                        free -= self.begin_jobs(outcome, group, job, min(free, parts))
        return outcome

    def _is_at_work(self, outcome: Outcome, crew: _Repairers, absence: Absence) -> bool:
        """Let a crew leave, be called or come back, and say whether it is there."""
        counts, queued = outcome.counts, crew.backlog(outcome.counts)
        if not absence.is_away(counts):
            if not queued and not crew.busy(counts):
                outcome.move(None, absence.away)
        elif queued >= absence.threshold and counts[absence.away.index] and not absence.away.clocks:
            outcome.move(absence.away, absence.called, 1, None if absence.called else absence.visit_event)
        return not absence.is_away(counts)

    def begin_jobs(self, outcome: Outcome, group: GroupPlaces, job: Job, most: int) -> int:
        """Begin at most so many jobs of one kind, and say how many that was."""
        begun = min(most, outcome.counts[job.queued.index])
        outcome.move(job.queued, job.in_work, begun, group.repair_event if job.is_repair else None)
        return begun

    def _observe(self, outcome: Outcome) -> Outcome:
        """The grace begins when `up` turns false, and is forgotten when it holds again."""
        if self.grace:
            holder = next((place for place in self.grace if outcome.counts[place.index]), None)
            if self.holds(self.pattern(outcome.counts)):
                outcome.move(holder, None)
            elif holder is None:
                outcome.move(None, self.grace[0])
        return outcome

    def _room(self, counts: Sequence[int]) -> float:
        """How many more units may fail."""
        if self.plant.max_failed is None:
            return math.inf
        return self.plant.max_failed - sum([group.failed(counts) for group in self.groups])

    def _allows(self, failures: int, room: float) -> bool:
        self.left_out |= failures > room
        return failures <= room


def _binomial(tries: int, chance: Number) -> list[tuple[int, Number]]:
    """Each number of hits that can occur, with its chance."""
    ways = ((hits, _chance(math.comb(tries, hits), chance, hits, tries - hits)) for hits in range(tries + 1))
    return [(hits, share) for hits, share in ways if not is_zero(share)]


def _chance(ways: int, chance: Number, hits: int, misses: int) -> Number:
    # Products, unlike powers, keep the derivative finite at a chance of 0.
    return math.prod([chance] * hits + [1 - chance] * misses, start=float(ways))
