"""The state of a plant and its changes, in the terms of a stochastic Petri net. No solver is assumed.

A *place* is a condition, such as running or in repair, and holds *tokens*: units, or orders for parts. The *marking*
counts the tokens in each place. A token that enters a place starts its own copy of each of the place's *clocks*, and
drops them when it leaves. An *outcome* says what sets off a change, and where the tokens then go.
"""

from dataclasses import dataclass
from enum import Enum, auto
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


class Places(list[Place]):
    """All the places of a net, in the order of its markings."""

    def add(self, name: str, most: int, *clocks: Clock | None, crew: str | None = None) -> Place:
        self.append(Place(len(self), name, most, tuple(filter(None, clocks)), crew))
        return self[-1]


def clock(name: str, time: PhaseType | None) -> Clock | None:
    """The clock of a key that may be left out."""
    return None if time is None else Clock(name, time)


class Strike(Enum):
    """A trigger with a constant rate, which needs no clock."""

    ONE = auto()  # each token of the place is struck at that rate
    ALL = auto()  # they are struck together


Trigger: TypeAlias = Clock | Strike


class Action(Enum):
    """What the calendar can call for, in the order in which things are done at one instant."""

    TEST = "test"
    OVERHAUL = "overhaul"


class Appointment(NamedTuple):
    """An action on the tokens of a place at each multiple of `interval`, which the config gives under `key`."""

    key: KeyPath
    action: Action
    place: Place
    interval: Number
    fee: Number


class Outcome:
    """One way in which a marking changes, filled in as the rules work it out.

    `trigger` takes one token, or all, out of `place`; an appointment has neither. `weight` is the chance of this
    outcome once it is triggered, times the rate if the trigger is a `Strike`.
    """

    __slots__ = ("counts", "entered", "events", "place", "renewed", "trigger", "weight")

    def __init__(
        self, source: Marking, weight: Number = 1.0, place: Place | None = None, trigger: Trigger | None = None
    ) -> None:
        self.counts, self.weight, self.place, self.trigger = list(source), weight, place, trigger
        self.entered: dict[Place, int] = {}  # tokens that start their clocks
        self.renewed: tuple[Place, ...] = ()  # places in which every token starts its clocks again
        self.events: dict[str, int] = {}

    @property
    def target(self) -> Marking:
        return tuple(self.counts)

    def move(self, source: Place | None, target: Place | None, tokens: int = 1, event: str | None = None) -> None:
        """Move tokens between places, each with this event. None stands for the world outside the plant."""
        if not tokens:
            return
        if source:
            self.counts[source.index] -= tokens
        if target:
            self.counts[target.index] += tokens
            if target.clocks:
                self.entered[target] = self.entered.get(target, 0) + tokens
        if event:
            self.events[event] = self.events.get(event, 0) + tokens

    def branch(self, chance: Number) -> "Outcome":
        """A copy, for one of several ways to go on."""
        other = Outcome(self.target, self.weight * chance, self.place, self.trigger)
        other.entered, other.renewed, other.events = dict(self.entered), self.renewed, dict(self.events)
        return other
