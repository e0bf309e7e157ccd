"""The one continuous-time Markov chain of a whole plant, or of some of its groups.

Its macro-states are the markings that the rules reach, and a macro-state's phases are the pools of its occupied places.
Each outcome of the rules becomes one Kronecker product. The chain adds only the moves between a clock's phases.
"""

import contextlib
import gc
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Final

from jaxrel.chain import FRESH, Chain
from jaxrel.chain.independent.composition import Part
from jaxrel.core.symbolic import Array, Number
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.chains.pools import Pool, Stay
from jaxrel.models.components.chains.size import require_buildable
from jaxrel.models.components.marking import Marking, Outcome, Strike
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.readouts import EDGE, Readouts
from jaxrel.models.components.rules import Rules
from jaxrel.models.components.schedule import occasions_of
from jaxrel.models.components.sharing import independent_sets
from jaxrel.models.parts.ratio import ratio

_FAILED: Final = -1  # stands for every down state, in a chain that ends at the first of them


def joint_chain(config: Plant, groups: Sequence[str] | None = None, *, until_failure: bool = False) -> Chain:
    """Describe a plant as one chain, or raise `LimitError` at once if that would be too large.

    Args:
        config: The plant.
        groups: One or more whole `independent_sets`, or None for the plant. Their chain has their own gauges, events
            and money. In place of the system's, it has the gauge `_pattern.<mask>` for each set of them that can be
            down together (bit i is `groups[i]`), and the event `_change.<from>.<to>` when a further group goes down.
        until_failure: Whether the chain ends in one absorbing state when the system first fails. It then has the gauge
            `availability` and no patterns, and serves only for first failure. Groups outside `groups` count as up.

    Returns:
        The chain.

    Examples:
        >>> from jaxrel.config import load_config
        >>> pumps = {"units": 2, "mode": [{"rate": 0.01}], "repair": {"family": "exponential", "mean": 5}}
        >>> plant = load_config({"model": "components", "group": {"pumps": pumps}}).sections
        >>> joint_chain(plant).size, list(joint_chain(plant, ["pumps"]).gauges)[:2]
        (3, ['down.pumps', '_pattern.0'])
    """
    names = tuple(config.group if groups is None else groups)
    chosen = set(names)
    if any(0 < len(chosen.intersection(joined)) < len(joined) for joined in independent_sets(config)):
        raise ValueError(f"the groups {', '.join(names)} depend on others that are not among them")
    require_buildable(config, names, until_failure=until_failure)
    with _without_collection():
        return _Description(config, names, groups is None or until_failure, until_failure).build()


def part_chain(plant: Plant, names: tuple[str, ...]) -> Part:
    """The chain of an independent set that is known to be within the limits, with its patterns and their changes."""
    with _without_collection():
        description = _Description(plant, names, system=False, until_failure=False)
        return Part(description.build(), description.patterns, description.changes, dict(description.levels.values()))


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """A build makes many small tuples that all stay alive, which the garbage collector would visit in vain."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _Description:
    """Hands the outcomes of the rules to a chain. `system` is whether it knows the system to be up or down."""

    def __init__(self, plant: Plant, names: tuple[str, ...], system: bool, until_failure: bool) -> None:
        self.plant, self.names, self.system, self.until_failure = plant, names, system, until_failure
        self.rules = rules = Rules(plant, names)
        self.patterns: dict[int, str] = {}  # as in a `Part`
        self.changes: dict[tuple[int, int], str] = {}
        self.levels: dict[Hashable, tuple[tuple[Number, ...], str]] = {}  # equal symbols have one key
        self._occasions, self._readouts = occasions_of(rules), Readouts(rules)
        self._pools = {place: Pool(place) for place in rules.places if place.clocks}
        self._phased = {place: pool for place, pool in self._pools.items() if pool.has_phases}
        self._markings: list[Marking] = []
        self._numbers: dict[Marking, int] = {}
        fixed, money = self._readouts.fixed_cost, plant.economics
        self._earned = {True: money.revenue - fixed, False: -money.downtime - fixed} if system else {True: -fixed}
        gauges = [
            *["availability"] * system,
            *self._readouts.gauge_names,
            *(f"_both_down.{name}" for name in names if system and not until_failure),
        ]
        self.chain = Chain(self._phases, events=["outage"] * system, gauges=gauges, verified=True)

    def build(self) -> Chain:
        self._declare()
        self.chain.start(self._number(self.rules.new()))
        for here in self.chain.explore():
            if here != _FAILED:
                pattern = self.rules.pattern(self._markings[here])
                self._measure(here, pattern)
                self._leave(here, pattern)
        return self.chain

    def _number(self, counts: Marking) -> int:
        """The chain knows a macro-state by a number, which is far quicker to look up."""
        if (number := self._numbers.setdefault(counts, len(self._markings))) == len(self._markings):
            self._markings.append(counts)
        return number

    def _phases(self, macro: int) -> dict[str, Array]:
        if macro == _FAILED:
            return {}
        counts = self._markings[macro]
        return {pool.name: pool.law(size) for place, pool in self._phased.items() if (size := counts[place.index])}

    def _event(self, name: str, cost: Number | None = None) -> str:
        self.chain.events += (name,)
        if cost is not None:
            self.chain.cost(name, cost)
        return name

    def _declare(self) -> None:
        """Name the events, the occasions, and the measures that follow from others."""
        chain = self.chain
        chain.initial_cost = self._readouts.purchases
        for event, cost in self._readouts.event_costs.items():
            self._event(event, cost)
        for occasion in self._occasions:
            chain.every(occasion.name, occasion.interval, events=[self._event(f"_{occasion.name}", occasion.fee)])
        for name, mean in self._readouts.mean_times.items():
            chain.mean_time(name, mean)
        if self.system and not self.until_failure:
            chain.derive("mean_downtime", ratio, "unavailability", "outage_rate")
            for name in self.names:
                chain.derive(f"importance.{name}", ratio, f"_both_down.{name}", "unavailability")

    def _measure(self, here: int, pattern: int) -> None:
        chain, counts = self.chain, self._markings[here]
        up = not self.system or self.rules.is_up(pattern)
        if not self.system:
            chain.gauge(self.patterns.setdefault(pattern, f"_pattern.{pattern}"), here)
            if self.plant.production is not None:
                values = tuple([group.value(counts) for group in self.rules.groups])
                level = self.levels.setdefault(tuple(map(operand, values)), (values, f"_level.{len(self.levels)}"))
                chain.gauge(level[1], here)
        elif up:
            chain.gauge("availability", here)
        else:
            for bit, name in enumerate(self.names):
                if pattern >> bit & 1:
                    chain.gauge(f"_both_down.{name}", here)
        for name, value in self._readouts.gauges(counts):
            chain.gauge(name, here, value)
        chain.reward(here, self._earned[up])
        for cost in self._readouts.running_costs(counts):
            chain.reward(here, -cost)

    def _leave(self, here: int, pattern: int) -> None:
        """Describe all the moves and jumps from a macro-state."""
        chain, rules, counts = self.chain, self.rules, self._markings[here]
        stopped, rules.left_out = rules.is_stopped(pattern), False
        for place, pool in self._phased.items():
            if pool.advances and counts[place.index] and not (stopped and place in rules.wearing):
                advance: dict[str, Any] = {pool.name: pool.factor(counts[place.index], Stay.ADVANCE, 0)}
                chain.move(here, here, **advance)
        for outcome in () if stopped else rules.wear(counts):
            target = self._after_wear(outcome, pattern)
            weight, factors = self._factors(outcome, counts)
            chain.move(here, target, weight, events=outcome.events, **factors)
        for outcome in rules.service(counts):
            weight, factors = self._factors(outcome, counts)
            chain.move(here, self._number(outcome.target), weight, events=outcome.events, **factors)
        for occasion in self._occasions:
            for outcome in rules.attend(counts, occasion.action, occasion.places):
                target, (weight, factors) = self._number(outcome.target), self._factors(outcome, counts)
                if target != here or factors or outcome.events:
                    chain.jump(occasion.name, here, target, weight, events=outcome.events, **factors)
        if rules.left_out:
            chain.gauge(EDGE, here)

    def _after_wear(self, outcome: Outcome, before: int) -> int:
        """Where a move leads, once it has been given the event of taking a group or the system down."""
        if (after := self.rules.pattern(outcome.counts)) != before:
            if not self.system:
                if (before, after) not in self.changes:
                    self.changes[before, after] = self._event(f"_change.{before}.{after}")
                outcome.events[self.changes[before, after]] = 1
            elif self.rules.is_up(before) and not self.rules.is_up(after):
                outcome.events["outage"] = 1
                if self.until_failure:
                    return _FAILED
        return self._number(outcome.target)

    def _factors(self, outcome: Outcome, counts: Marking) -> tuple[Number, dict[str, Any]]:
        """An outcome's weight, and the factor of each pool that it changes. The chain draws one that was empty."""
        weight, source, trigger = outcome.weight, outcome.place, outcome.trigger
        factors: dict[str, Any] = {}
        if source and trigger:
            size, pool = counts[source.index], self._pools.get(source)
            if pool is None:
                weight = weight * size if trigger is Strike.ONE else weight
            elif pool.has_phases:
                factors[pool.name] = pool.factor(size, trigger, outcome.entered.get(source, 0))
            else:
                weight = weight * pool.rate(size, trigger)
        for place, newcomers in outcome.entered.items():
            if place is not source and place in self._phased and counts[place.index]:
                factors[place.name] = self._phased[place].factor(counts[place.index], Stay.IDLE, newcomers)
        for place in outcome.renewed:
            if place in self._phased:
                factors[place.name] = FRESH
        return weight, factors
