"""The tests and overhauls of some groups, as whole multiples of one unit of time."""

import math
from collections.abc import Sequence

from jaxrel.chain.calendar import common_period
from jaxrel.config.document.inputs import KeyPath
from jaxrel.config.fields.section import spell
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.symbolic import Number
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.plant import Plant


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

    def ticks(self, interval: Number | None) -> int:
        """The length of one of the groups' intervals; 0 for none."""
        return 0 if interval is None else self._ticks[operand(interval)]

    def interval(self, ticks: int) -> Number:
        """The time that these ticks take."""
        known = ticks if ticks in self._intervals else min(self._intervals)
        return self._intervals[known] * (ticks / known)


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
