"""The one continuous-time Markov chain of a whole plant, or of some of its groups.

Its macro-states are the markings that the rules reach, and a macro-state's phases are the pools of its occupied places.
Each outcome of the rules becomes a Kronecker product. The chain adds only the moves between a clock's phases.
"""

import contextlib
import gc
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Final, NamedTuple

from jaxrel.chain import FRESH, Chain
from jaxrel.chain.independent.composition import Part
from jaxrel.core.symbolic import Array, Number
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.chains.importance import add_importances, output_gauges
from jaxrel.models.components.chains.legend import plant_legend
from jaxrel.models.components.chains.pools import Pool
from jaxrel.models.components.chains.size import require_buildable
from jaxrel.models.components.diagram import Block, is_up
from jaxrel.models.components.marking import Marking, Outcome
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


class _Standing(NamedTuple):
    """What is up and down in a marking."""

    pattern: int
    up: bool  # the system; always, in the chain of only some groups
    blocks_down: tuple[str, ...]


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
        self._standings: list[_Standing] = []
        self._numbers: dict[Marking, int] = {}
        self._whole = whole = system and not until_failure  # whether it has all the plant's measures
        self._blocks = plant.blocks if whole else {}
        self._blocks_down: dict[int, tuple[str, ...]] = {}
        self._output = plant.production if whole else None
        self._outputs: dict[Hashable, dict[str, Number]] = {}
        fixed, money = self._readouts.fixed_cost, plant.economics
        self._earned = {True: money.revenue - fixed, False: -money.downtime - fixed} if system else {True: -fixed}
        gauges = self._readouts.gauge_names
        if whole:
            listed = [name for name in plant.gauges() if name != "unavailability"]
            kinds = ["_both_down", *["_regained"] * (self._output is not None)]
            gauges = [*listed, *gauges, *(f"{kind}.{name}" for kind in kinds for name in names)]
        events = [*["outage"] * system, *(f"outage.{name}" for name in self._blocks)]
        self.chain = Chain(self._phases, events=events, gauges=[*["availability"] * system, *gauges], verified=True)

    def build(self) -> Chain:
        chain = self.chain
        self._declare()
        chain.start(self._number(self.rules.new()))
        for here in chain.explore():
            if here != _FAILED:
                self._measure(here)
                self._leave(here)
        if self._whole:
            chain.legend = plant_legend(self.rules, self._markings)
        if self._whole and self.plant.grace is None:
            terms = {pattern: chain.gauges.pop(name) for pattern, name in self.patterns.items()}
            add_importances(chain, self.plant, self.names, terms)
        return chain

    def _number(self, counts: Marking) -> int:
        """The chain knows a macro-state by a number, which is far quicker to look up."""
        if (number := self._numbers.setdefault(counts, len(self._markings))) == len(self._markings):
            rules, pattern = self.rules, self.rules.pattern(counts)
            if self._blocks and pattern not in self._blocks_down:
                down, known = rules.names_in(pattern), dict[Block, bool]()
                blocks = (name for name, block in self._blocks.items() if not is_up(block.logic, down, known))
                self._blocks_down[pattern] = tuple(blocks)
            up = not self.system or rules.is_up(counts, pattern)
            self._markings.append(counts)
            self._standings.append(_Standing(pattern, up, self._blocks_down.get(pattern, ())))
        return number

    def _phases(self, macro: int) -> dict[str, Array]:
        if macro == _FAILED:
            return {}
        counts, pools = self._markings[macro], self._phased.items()
        return {pool.name: pool.law(size) for place, pool in pools if (size := counts[place.index]) or pool.inherits}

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
            fee = self._event(f"_{occasion.name}", occasion.fee)
            chain.every(occasion.name, occasion.interval, occasion.first, events=[fee])
        for name, mean in self._readouts.mean_times.items():
            chain.mean_time(name, mean)
        if self._whole:
            chain.derive("mean_downtime", ratio, "unavailability", "outage_rate")
            for name in self.names:
                chain.derive(f"importance.{name}", ratio, f"_both_down.{name}", "unavailability")
            for name in self.names if self._output is not None else ():
                chain.derive(f"loss_share.{name}", ratio, f"_regained.{name}", "lost_output")

    def _measure(self, here: int) -> None:
        chain, counts, (pattern, up, blocks_down) = self.chain, self._markings[here], self._standings[here]
        if not self.system or (self._whole and self.plant.grace is None):
            chain.gauge(self.patterns.setdefault(pattern, f"_pattern.{pattern}"), here)
        if not up:
            for name in self.rules.names_in(pattern):
                chain.gauge(f"_both_down.{name}", here)
        elif self.system:
            chain.gauge("availability", here)
        for name in blocks_down:
            chain.gauge(f"down.{name}", here)
        for name, value in self._readouts.gauges(counts):
            chain.gauge(name, here, value)
        chain.reward(here, self._earned[up])
        for cost in self._readouts.running_costs(counts):
            chain.reward(here, -cost)
        if self.plant.production is not None and not self.until_failure:
            self._measure_output(here)

    def _measure_output(self, here: int) -> None:
        """The plant's output or, in the chain of only some groups, the level of their values."""
        chain, groups = self.chain, self.rules.groups
        values = tuple([group.value(self._markings[here]) for group in groups])
        level = tuple(map(operand, values))
        if self._output is None:
            chain.gauge(self.levels.setdefault(level, (values, f"_level.{len(self.levels)}"))[1], here)
            return
        if level not in self._outputs:
            full = {group.name: group.full_value for group in groups}
            self._outputs[level] = dict(output_gauges(self._output, dict(zip(self.names, values, strict=True)), full))
        for name, value in self._outputs[level].items():
            chain.gauge(name, here, value)
        if "output" in self._outputs[level]:
            chain.reward(here, self._outputs[level]["output"] * self.plant.economics.per_output)

    def _leave(self, here: int) -> None:
        """Describe all the moves and jumps from a macro-state."""
        chain, rules, counts = self.chain, self.rules, self._markings[here]
        stopped, rules.left_out = rules.is_stopped(counts, self._standings[here].pattern), False
        for place, pool in self._phased.items():
            if pool.advances and counts[place.index] and not (stopped and place in rules.wearing):
                advance: dict[str, Any] = {pool.name: pool.advance(counts[place.index])}
                chain.move(here, here, **advance)
        for outcome in rules.moves(counts, stopped):
            for target, weight, factors in self._terms(here, outcome):
                chain.move(here, target, weight, events=outcome.events, **factors)
        for occasion in self._occasions:
            for outcome in rules.attend(counts, occasion.due):
                for target, weight, factors in self._terms(here, outcome):
                    chain.jump(occasion.name, here, target, weight, events=outcome.events, **factors)
        if rules.left_out:
            chain.gauge(EDGE, here)

    def _arrive(self, here: int, outcome: Outcome) -> int:
        """Where an outcome leads, once it has been given the events of taking a group, a block or the system down."""
        target = self._number(outcome.target)
        before, after = self._standings[here], self._standings[target]
        if not self.system and after.pattern & ~before.pattern:
            if (change := (before.pattern, after.pattern)) not in self.changes:
                self.changes[change] = self._event(f"_change.{before.pattern}.{after.pattern}")
            outcome.events[self.changes[change]] = 1
        for name in after.blocks_down:
            if name not in before.blocks_down:
                outcome.events[f"outage.{name}"] = 1
        if before.up and not after.up:
            outcome.events["outage"] = 1
        return _FAILED if self.until_failure and not after.up else target

    def _terms(self, here: int, outcome: Outcome) -> list[tuple[int, Number, dict[str, Any]]]:
        """An outcome's Kronecker products, each with its target, its weight and the factors of the pools that change.

        The chain itself draws a pool that was empty. An outcome that changes and counts nothing has no product.
        """
        counts, target, weight = self._markings[here], self._arrive(here, outcome), outcome.weight
        source, trigger = outcome.place, outcome.trigger
        factors: dict[str, Any] = {}
        if source and trigger and source not in self._phased:
            weight = weight * self._pools[source].rate(counts[source.index], trigger)
        for place, newcomers in outcome.entered.items():
            if pool := self._phased.get(place):
                size, kept = counts[place.index], outcome.counts[place.index] - newcomers
                if source and pool.inherits and newcomers:
                    # A unit takes its age to the next stage, which needs a product for each phase of that age.
                    left = self._phased[source]
                    pairs = zip(left.handed_on(counts[source.index]), pool.received(size), strict=True)
                    return [(target, weight, {left.name: out, pool.name: into}) for out, into in pairs]
                if place is source or kept:
                    factors[pool.name] = pool.factor(size, trigger if place is source else None, kept, newcomers)
                elif size:
                    factors[pool.name] = FRESH
        return [(target, weight, factors)] if target != here or factors or outcome.events else []
