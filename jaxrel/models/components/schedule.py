"""The appointments of some groups on one periodic calendar, as whole multiples of one unit of time."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxrel.chain.calendar import staggered_period
from jaxrel.config.document.inputs import KeyPath
from jaxrel.config.fields.section import spell
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.symbolic import Number
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.marking import Action, Appointment
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.rules import Rules


class Occasion(NamedTuple):
    """Appointments that are kept as one jump, at `first` and after each further `interval`."""

    name: str  # for people to read
    interval: Number
    first: Number
    due: list[Appointment]
    fee: Number


class Beat(NamedTuple):
    """Times that recur, in ticks. `first` is above 0 and at most `every`."""

    every: int
    first: int

    def includes(self, other: "Beat") -> bool:
        return other.every % self.every == 0 and (other.first - self.first) % self.every == 0

    def times(self, period: int) -> range:
        return range(self.first, period + 1, self.every)


class Schedule:
    """Times in *ticks*, the longest time that measures them all, so that equal ones are known to be equal."""

    def __init__(self, plant: Plant, groups: Sequence[str]) -> None:
        given = plant.intervals(groups)
        intervals = {key: interval for key, interval in given.items() if key[-1] != "first_test"}
        firsts = [given.get((*key[:-1], "first_test"), interval) for key, interval in intervals.items()]
        self.beats: dict[KeyPath, Beat] = {}  # by the key of each interval
        self._times: dict[int, Number] = {}
        if given:
            lengths = [operand(interval)[0] for interval in intervals.values()]
            shares = [operand(first)[0] / length for first, length in zip(firsts, lengths, strict=True)]
            every, first, _ = staggered_period(lengths, shares, _first_keys(given)[1])
            self.beats = dict(zip(intervals, map(Beat, every, first), strict=True))
            self._times = dict(zip(every, intervals.values(), strict=True))
        self.period = math.lcm(*self._times)

    def time(self, ticks: int) -> Number:
        """The time that these ticks take."""
        known = ticks if ticks in self._times else min(self._times)
        return self._times[known] * (ticks / known)


def occasions_of(rules: Rules) -> list[Occasion]:
    """The calendar of some groups. Occasions that fall together take place in this order.

    Tests that fall together must be one jump, or the first to reveal a failure would get the crew whatever its
    priority. So the rarest coincidence comes first and makes them all, and the others then find nothing. Work that
    takes units from their places cannot be repeated so, and can cause an outage, which counts only once all of that
    instant has happened. So each of its instants has just one occasion, which makes the tests of that instant too.
    """
    schedule, occasions = Schedule(rules.plant, [group.name for group in rules.groups]), []
    beats = schedule.beats

    def add(name: str, beat: Beat, due: list[Appointment], paid: Iterable[Appointment]) -> None:
        fee = sum((one.fee for one in paid), 0.0)
        occasions.append(Occasion(name, schedule.time(beat.every), schedule.time(beat.first), due, fee))

    tests = [one for one in rules.appointments if one.action is Action.TEST]
    taking = [one for one in rules.appointments if one.takes_units]
    for due, times in _instants(schedule, taking, tests):
        for number, beat in enumerate(_as_beats(times, schedule.period), 1):
            add(f"{_named(due)} ({number})", beat, due, [one for one in due if one.takes_units])
    tested = {beats[one.key] for one in tests}
    for beat in sorted(_coincidences(tested) if rules.crews or rules.stores else tested, reverse=True):
        own, due = [one for one in tests if beats[one.key] == beat], [x for x in tests if beats[x.key].includes(beat)]
        add(_named(own[:1] or due), beat, due, own)
    for action in (Action.INSPECTION, Action.OVERHAUL):
        in_place = [one for one in rules.appointments if one.action is action and not one.takes_units]
        for beat in sorted({beats[one.key] for one in in_place}):
            own = [one for one in in_place if beats[one.key] == beat]
            add(_named(own[:1]), beat, own, own)
    return occasions


def require_fixed_ratios(plant: Plant) -> None:
    """Whether tests fall together decides the long run, so it has no derivative by the ratio of two intervals."""
    first_keys, place = _first_keys(plant.intervals())
    if len({node for _, node in first_keys}) > 1:
        raise ConfigError(
            f"{place}: the ratios of intervals are structural, so one cannot vary alone; "
            'write them as multiples of one variable, as in "4 * interval"'
        )


def has_common_period(plant: Plant) -> bool:
    """Whether one chain can hold the calendars of all groups."""
    try:
        Schedule(plant, list(plant.group))
    except LimitError:
        return False
    return True


def _first_keys(intervals: dict[KeyPath, Number]) -> tuple[dict[tuple[float, int], KeyPath], str]:
    """The first key that has each distinct interval, and those keys as the place of an error."""
    first_keys = {operand(interval): key for key, interval in reversed(intervals.items())}
    return first_keys, ", ".join(map(spell, reversed(first_keys.values())))


def _named(appointments: Iterable[Appointment]) -> str:
    return " with ".join(spell(one.key) for one in appointments)


def _instants(
    schedule: Schedule, leading: list[Appointment], others: list[Appointment]
) -> list[tuple[list[Appointment], list[int]]]:
    """The times in one period at which a `leading` appointment is due, by all the appointments that then are."""
    booked = [(one, schedule.beats[one.key].times(schedule.period)) for one in (*others, *leading)]
    found: dict[tuple[KeyPath, ...], tuple[list[Appointment], list[int]]] = {}
    for time in sorted({time for _, times in booked[len(others) :] for time in times}):
        due = [one for one, times in booked if time in times]
        found.setdefault(tuple(one.key for one in due), (due, []))[1].append(time)
    return list(found.values())


def _as_beats(times: Collection[int], period: int) -> Iterator[Beat]:
    """Few beats that have just these times between them, and none in common. The quickest are taken first."""
    left = set(times)
    for every in (period // count for count in range(len(times), 0, -1) if period % count == 0):
        for beat in [Beat(every, first) for first in sorted(left) if first <= every]:
            if left.issuperset(beat.times(period)):
                left.difference_update(beat.times(period))
                yield beat


def _coincidences(beats: Iterable[Beat]) -> set[Beat]:
    """The beats at which any one or more of these fall together."""
    found: set[Beat] = set()
    for beat in beats:
        for other in list(found):
            every = math.lcm(beat.every, other.every)
            found |= {both for time in other.times(every) if beat.includes(both := Beat(every, time))}
        found.add(beat)
    return found
