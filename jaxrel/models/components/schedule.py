"""The appointments of some groups on one periodic calendar, as whole multiples of one unit of time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxrel.chain.calendar import common_period
from jaxrel.config.document.inputs import KeyPath
from jaxrel.config.fields.section import spell
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.symbolic import Number
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.marking import Action, Place
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.rules import Rules


class Occasion(NamedTuple):
    """The appointments of one action that fall together at each multiple of `interval`."""

    name: str  # for people to read
    interval: Number
    action: Action
    places: list[Place]
    fee: Number


class Schedule:
    """Intervals in *ticks*, the longest time that measures them all, so that equal ones are known to be equal."""

    def __init__(self, plant: Plant, groups: Sequence[str]) -> None:
        given = plant.intervals(groups)
        self._ticks: dict[tuple[float, int], int] = {}
        self._intervals: dict[int, Number] = {}
        if given:
            first_keys, place = _first_keys(given)
            ticks, _ = common_period([coefficient for coefficient, _ in first_keys], place)
            self._ticks = dict(zip(first_keys, ticks, strict=True))
            self._intervals = {self.ticks(interval): interval for interval in given.values()}

    def ticks(self, interval: Number) -> int:
        """The length of one of the groups' intervals."""
        return self._ticks[operand(interval)]

    def interval(self, ticks: int) -> Number:
        """The time that these ticks take."""
        known = ticks if ticks in self._intervals else min(self._intervals)
        return self._intervals[known] * (ticks / known)


def occasions_of(rules: Rules) -> list[Occasion]:
    """The calendar of some groups. Occasions that fall together take place in this order."""
    schedule, occasions = Schedule(rules.plant, [group.name for group in rules.groups]), []
    for action in Action:
        booked = [(schedule.ticks(one.interval), one) for one in rules.appointments if one.action is action]
        intervals = {ticks for ticks, _ in booked}
        # Tests that fall together must be one jump, or the first to reveal a failure would get the crew whatever its
        # priority. So the rarest coincidence comes first and makes them all, and the others then find nothing.
        together = action is Action.TEST
        competing = together and (rules.crews or rules.stores)
        for ticks in coincidences(intervals) if competing else sorted(intervals, reverse=together):
            own = [one for every, one in booked if every == ticks]
            due = [one for every, one in booked if ticks % every == 0] if together else own
            name = " with ".join(spell(one.key) for one in own[:1] or due)
            places, fee = list(dict.fromkeys(one.place for one in due)), sum((one.fee for one in own), 0.0)
            occasions.append(Occasion(name, schedule.interval(ticks), action, places, fee))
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


def coincidences(intervals: set[int]) -> list[int]:
    """The intervals at which any one or more of these fall together, longest first."""
    found: set[int] = set()
    for interval in intervals:
        found |= {interval, *(math.lcm(interval, other) for other in found)}
    return sorted(found, reverse=True)
