"""The state of a plant and its changes, in the terms of a stochastic Petri net. No solver is assumed.

A *place* is a condition, such as running or in repair, and holds *tokens*: units, or orders for parts. The *marking*
counts the tokens in each place. A token that enters a place starts its own copy of each of the place's *clocks*, and
drops them when it leaves. An *outcome* says what sets off a change, and where the tokens then go. What is not a unit
or a part, such as a shock or a crew's absence, is a single token.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from jaxrel.config import PhaseType
from jaxrel.config.document.inputs import KeyPath
from jaxrel.core.symbolic import Number

Marking: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Clock:
    """A time with the distribution that the config gives under the key `name`."""

    name: str
    time: PhaseType


@dataclass(frozen=True, eq=False)
class Place:
    """A condition that tokens can be in."""

    index: int  # in a marking
    name: str
    most: int  # tokens that it can hold
    clocks: tuple[Clock, ...]
    crew: str | None  # of which each token keeps one member busy
    keeps: Clock | None  # one that does not start again as a token enters, but runs on from the place before


class Places(list[Place]):
    """All the places of a net, in the order of its markings."""

    def add(
        self, name: str, most: int, *clocks: Clock | None, crew: str | None = None, keeps: Clock | None = None
    ) -> Place:
        self.append(Place(len(self), name, most, tuple(filter(None, clocks)), crew, keeps))
        return self[-1]

    def timed(self, name: str, most: int, time: PhaseType | None, crew: str | None = None) -> Place | None:
        """The place in which tokens spend the time of this key, unless that is left out."""
        return None if time is None else self.add(name, most, Clock(name, time), crew=crew)


def tokens_in(places: Iterable[Place]) -> Callable[[Sequence[int]], int]:
    """The function that adds up the tokens of these places. A build calls it for every outcome, so it must be quick."""
    indices = [place.index for place in places]
    if not indices:
        return lambda counts: 0
    pick = itemgetter(*indices)
    return (lambda counts: sum(pick(counts))) if indices[1:] else pick


def clock(name: str, time: PhaseType | None) -> Clock | None:
    """The clock of a key that may be left out."""
    return None if time is None else Clock(name, time)


class Action(Enum):
    """What the calendar can call for, in the order in which things are done at one instant."""

    TEST = "test"
    INSPECTION = "inspection"
    OVERHAUL = "overhaul"


class Appointment(NamedTuple):
    """An action on some of a group's places, at `first` and after each `interval`, which the config has under `key`."""

    key: KeyPath
    action: Action
    group: str
    places: tuple[Place, ...]
    interval: Number
    first: Number
    fee: Number
    takes_units: bool  # whether sound units leave their places for it


class Outcome:
    """One way in which a marking changes, filled in as the rules work it out.

    If the clock `trigger` sets it off, its token is the first to leave `place`. Any others that leave a place are drawn
    at random. `weight` is the chance of this outcome, times the rate of its cause if that is no clock or appointment.
    """

    __slots__ = ("counts", "entered", "events", "place", "trigger", "weight")

    def __init__(
        self, source: Marking, weight: Number = 1.0, place: Place | None = None, trigger: Clock | None = None
    ) -> None:
        self.counts, self.weight, self.place, self.trigger = list(source), weight, place, trigger
        self.entered: dict[Place, int] = {}  # for each place with clocks that changes, how many of its tokens are new
        self.events: dict[str, int] = {}

    @staticmethod
    def ending(source: Marking, place: Place, chance: Number = 1.0) -> "Outcome":
        """One that is set off as a token's time in this place ends."""
        return Outcome(source, chance, place, place.clocks[0])

    @property
    def target(self) -> Marking:
        return tuple(self.counts)

    def move(self, source: Place | None, target: Place | None, tokens: int = 1, event: str | None = None) -> None:
        """Move tokens between places, each with this event. None stands for the world outside the plant."""
        if not tokens:
            return
        if source:
            self.counts[source.index] -= tokens
            if source.clocks:
                self.entered[source] = min(self.entered.get(source, 0), self.counts[source.index])
        if target:
            self.counts[target.index] += tokens
            if target.clocks:
                self.entered[target] = self.entered.get(target, 0) + tokens
        if event:
            self.events[event] = self.events.get(event, 0) + tokens

    def branch(self, chance: Number) -> "Outcome":
        """A copy, for one of several ways to go on."""
        other = Outcome(self.target, self.weight * chance, self.place, self.trigger)
        other.entered, other.events = dict(self.entered), dict(self.events)
        return other
