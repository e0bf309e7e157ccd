"""The markings that one group can reach, found by a search of its rules.

The rest of the plant acts on a group only by holding up its jobs, by leaving out some of its failures, and by calling
for it as a backup. So the group is explored alone, with any job that could be held up free to begin at any time or
never, and a backup free to start and stop. That finds every marking that it has in the plant. The search needs no
phases and no rates, so like groups share one.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from jaxrel.config import PhaseType, Section
from jaxrel.core import limits
from jaxrel.core.symbolic import Number, Symbol
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.marking import Marking, Outcome
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.rules import Rules

_GLANCE = 10_000  # outcomes that are followed in a group with more units than a chain may have macro-states
_REMEMBERED = 256  # searches


class Condition(NamedTuple):
    """What the count of states needs to know of a group's marking."""

    timed: tuple[int, ...]  # the tokens in each of its places that have clocks
    failed: int
    down: bool
    busy: int
    backlog: int
    parts_wanted: int


_searches: dict[Hashable, Counter[Condition] | None] = {}


def conditions_of(plant: Plant, name: str) -> Counter[Condition] | None:
    """How many of a group's markings are in each condition, or None if they are too many for any chain."""
    keys = plant.group[name]
    crew = None if keys.crew is None else plant.crew[keys.crew]
    several_jobs = keys.service is not None or any(mode.repair for mode in keys.mode)
    held_up = keys.store is not None or (crew is not None and (len(crew.priority) > 1 or crew.leaves or several_jobs))
    intervals = list(map(operand, plant.intervals([name]).values()))
    shocks = [mode.shock for mode in keys.mode]
    equals = tuple(map(intervals.index, intervals)), tuple(map(shocks.index, shocks))
    surroundings = _structure(crew), held_up, plant.max_failed, limits.MAX_MACRO_STATES, limits.MAX_MOVES
    if (kind := (_structure(keys), equals, surroundings)) not in _searches:
        if len(_searches) >= _REMEMBERED:
            _searches.clear()
        _searches[kind] = found = _GroupAlone(plant, name, held_up).search()
        return found
    return _searches[kind]


def _structure(value: Any) -> Hashable:
    """All of a section that can decide which markings are reached: counts, which keys are set, and any 0 or 1."""
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float):
        return value if value in (0, 1) else "number"
    if isinstance(value, Symbol):
        return "number"
    if isinstance(value, PhaseType | str):
        return "given"
    if isinstance(value, Section):
        return tuple(map(_structure, vars(value).values()))
    return tuple(_structure(item) for item in value if not isinstance(item, str))


class _GroupAlone(Rules):
    """The rules of one group, in which all that the rest of the plant decides may go either way."""

    def __init__(self, plant: Plant, name: str, held_up: bool) -> None:
        super().__init__(plant, [name])
        self._group, self._held_up = self.groups[0], held_up
        self.absences, self.backups, self.grace = {}, {}, None

    def dispatch(self, outcome: Outcome) -> Outcome:
        return outcome if self._held_up else super().dispatch(outcome)

    def chance_of_starts(self, fails: Number, failed: int, started: int, filled: bool) -> Number:
        return 1.0  # even a certain failure is left out once other groups have used up `max_failed`

    def search(self) -> Counter[Condition] | None:
        """A breadth-first search, given up once the group alone is past the limits of a chain."""
        group, found = self._group, [self.new()]
        may_fail = min(group.keys.units, self.plant.max_failed or group.keys.units)
        patience = _GLANCE if may_fail > limits.MAX_MACRO_STATES else 2 * limits.MAX_MOVES
        seen = set(found)
        for counts in found:
            for outcome in self._outcomes(counts):
                for store in self.stores.values():  # orders are counted with their store
                    outcome.counts[store.on_order.index] = 0
                if (target := outcome.target) not in seen:
                    seen.add(target)
                    found.append(target)
                patience -= 1
                if patience < 0 or len(found) > limits.MAX_MACRO_STATES:
                    return None
        timed = [place.index for place in group.places if place.clocks]
        readings = group.failed, group.is_down, group.busy, group.backlog, group.parts_wanted
        return Counter(
            Condition._make([tuple([counts[index] for index in timed]), *(read(counts) for read in readings)])
            for counts in found
        )

    def _outcomes(self, counts: Marking) -> Iterator[Outcome]:
        group = self._group
        yield from self.moves(counts, stopped=False)
        for appointment in self.appointments:
            yield from self.attend(counts, [appointment])
        if group.demand:
            yield from map(self.dispatch, self.switch(Outcome(counts), group, on=not counts[group.demand.index]))
        for job in group.jobs if self._held_up and group.busy(counts) < group.repairers else ():
            outcome = Outcome(counts)
            if self.begin_jobs(outcome, group, job, 1):
                yield outcome
