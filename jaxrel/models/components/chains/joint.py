"""The one chain of a whole plant, or of some of its groups."""

import contextlib
import gc
from collections.abc import Iterator, Sequence
from typing import Any, Final

from jaxrel.chain import FRESH, Chain
from jaxrel.core.symbolic import Array, Number
from jaxrel.models.components.chains.pools import Pool, Step
from jaxrel.models.components.chains.size import independent_sets, require_buildable
from jaxrel.models.components.diagram import is_up
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.rules import Counts, Outcome, Rules
from jaxrel.models.components.schedule import coincidences
from jaxrel.models.parts.ratio import ratio

EDGE: Final = "at_max_failed"  # the gauge of the states in which `max_failed` leaves a failure out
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
    if any(0 < len(set(names).intersection(joined)) < len(joined) for joined in independent_sets(config)):
        raise ValueError(f"the groups {', '.join(names)} depend on others that are not among them")
    require_buildable(config, names, until_failure=until_failure)
    with _without_collection():
        return _Description(config, names, groups is None or until_failure, until_failure).build()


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
        self._needed = [group.keys.needed for group in rules.groups]
        self._counts: list[Counts] = []
        self._numbers: dict[Counts, int] = {}
        self._up: dict[int, bool] = {}
        self._tests: dict[str, int] = {}
        self._overhauls: dict[str, list[Pool]] = {}
        gauges = [
            *["availability"] * system,
            *(f"down.{name}" for name in names),
            *(f"busy.{name}" for name in rules.crews),
            *(f"stockout.{name}" for name in rules.stores),
            *[EDGE] * (plant.max_failed is not None),
            *(f"_both_down.{name}" for name in names if system and not until_failure),
        ]
        self.chain = Chain(self._phases, events=["outage"] * system, gauges=gauges, verified=True)

    def build(self) -> Chain:
        self._name_events()
        self._name_occasions()
        self._name_measures()
        self.chain.start(self._number(self.rules.new()))
        for here in self.chain.explore():
            if here != _FAILED:
                self._describe(here)
        return self.chain

    def _number(self, counts: Counts) -> int:
        """The chain knows a macro-state by a number, which is far quicker to look up."""
        if (number := self._numbers.setdefault(counts, len(self._counts))) == len(self._counts):
            self._counts.append(counts)
        return number

    def _phases(self, macro: int) -> dict[str, Array]:
        sizes = {} if macro == _FAILED else self.rules.sizes(self._counts[macro])
        return {pool.name: pool.law(size) for pool, size in sizes.items() if size and pool.has_phases}

    def _event(self, name: str, cost: Number | None = None) -> str:
        if name not in self.chain.events:
            self.chain.events += (name,)
        if cost is not None:
            self.chain.cost(name, cost)
        return name

    def _name_events(self) -> None:
        for group in self.rules.groups:
            self._event(f"repair.{group.name}", group.keys.per_repair)
            if group.keys.replace_at:
                self._event(f"_replacement.{group.name}", group.keys.per_replacement)
        for name in self.rules.stores:
            self._event(f"_order.{name}", self.plant.store[name].per_part)

    def _name_occasions(self) -> None:
        groups, schedule = self.rules.groups, self.rules.schedule
        intervals = {ticks for group in groups for ticks in group.tests}
        modes = [mode for group in groups for mode in group.keys.mode]
        # Tests that fall together must be one jump, or the first to reveal a failure would get the crew whatever its
        # priority. So the rarest coincidence comes first and makes them all, and the others then find nothing.
        for ticks in coincidences(intervals) if self.rules.crews or self.rules.stores else sorted(intervals)[::-1]:
            name, fees = f"test.{ticks}", [mode.per_test for mode in modes if schedule.ticks(mode.test_every) == ticks]
            self.chain.every(name, schedule.interval(ticks), events=[self._event(f"_{name}", sum(fees, 0.0))])
            self._tests[name] = ticks
        for ticks in sorted({schedule.ticks(group.keys.overhaul_every) for group in groups} - {0}):
            due = [group for group in groups if schedule.ticks(group.keys.overhaul_every) == ticks]
            name, fee = f"overhaul.{ticks}", sum(group.keys.per_overhaul for group in due)
            self.chain.every(name, schedule.interval(ticks), events=[self._event(f"_{name}", fee)])
            self._overhauls[name] = [group.lives for group in due if group.lives.has_phases]

    def _name_measures(self) -> None:
        chain, plant, rules = self.chain, self.plant, self.rules
        for group in rules.groups:
            for key, time in (("life", group.keys.life), ("repair", group.keys.repair)):
                if time:
                    chain.mean_time(f"group.{group.name}.{key}", time.mean)
        for name in rules.stores:
            chain.mean_time(f"store.{name}.lead_time", plant.store[name].lead_time.mean)
        if self.system and not self.until_failure:
            chain.derive("mean_downtime", ratio, "unavailability", "outage_rate")
            for name in self.names:
                chain.derive(f"importance.{name}", ratio, f"_both_down.{name}", "unavailability")
        upkeep = sum(group.keys.upkeep * group.keys.units for group in rules.groups)
        fixed = upkeep + sum(plant.crew[name].wage * plant.crew[name].size for name in rules.crews)
        money = plant.economics
        self._earned = {True: money.revenue - fixed, False: -money.downtime - fixed} if self.system else {True: -fixed}

    def _pattern(self, counts: Counts | Outcome) -> int:
        """The groups that are down, as bits."""
        return sum([1 << index for index, units in enumerate(counts.groups) if units.sound < self._needed[index]])

    def _is_up(self, pattern: int) -> bool:
        if pattern not in self._up:
            down = {name for index, name in enumerate(self.names) if pattern >> index & 1}
            self._up[pattern] = is_up(self.plant.diagram, down)
        return self._up[pattern]

    def _describe(self, here: int) -> None:
        chain, rules, counts = self.chain, self.rules, self._counts[here]
        pattern, sizes = self._pattern(counts), rules.sizes(counts)
        self._measure(here, pattern)
        rules.left_out = False
        if not self.plant.stop_when_down or self._is_up(pattern):
            for outcome in rules.wear(counts):
                target = self._after_wear(outcome, pattern)
                weight, factors = _factors(outcome, sizes)
                chain.move(here, target, weight, events=outcome.events, **factors)
        for outcome in rules.service(counts):
            weight, factors = _factors(outcome, sizes)
            chain.move(here, self._number(outcome.target), weight, events=outcome.events, **factors)
        for occasion, ticks in self._tests.items():
            for outcome in rules.test(counts, ticks):
                weight, factors = _factors(outcome, sizes)
                chain.jump(occasion, here, self._number(outcome.target), weight, events=outcome.events, **factors)
        for occasion, pools in self._overhauls.items():
            renewed: dict[str, Any] = {pool.name: FRESH for pool in pools if sizes[pool]}
            if renewed:
                chain.jump(occasion, here, here, **renewed)
        if rules.left_out:
            chain.gauge(EDGE, here)

    def _after_wear(self, outcome: Outcome, before: int) -> int:
        """Where a move leads, once it has been given the event of taking a group or the system down."""
        if (after := self._pattern(outcome)) != before:
            if not self.system:
                outcome.events[self._event(f"_change.{before}.{after}")] = 1
            elif self._is_up(before) and not self._is_up(after):
                outcome.events["outage"] = 1
                if self.until_failure:
                    return _FAILED
        return self._number(outcome.target)

    def _measure(self, here: int, pattern: int) -> None:
        chain, rules, counts = self.chain, self.rules, self._counts[here]
        up = not self.system or self._is_up(pattern)
        if up:
            chain.gauge("availability" if self.system else f"_pattern.{pattern}", here)
        for index, name in enumerate(self.names):
            if pattern >> index & 1:
                chain.gauge(f"down.{name}", here)
                if not up:
                    chain.gauge(f"_both_down.{name}", here)
        for name, served in rules.crews.items():
            if busy := sum(counts.groups[index].in_repair for index in served):
                chain.gauge(f"busy.{name}", here, busy / self.plant.crew[name].size)
        chain.reward(here, self._earned[up])
        for store, name in enumerate(rules.stores):
            if parts := rules.shelf(counts, store):
                chain.reward(here, -parts * self.plant.store[name].holding)
            else:
                chain.gauge(f"stockout.{name}", here)


def _factors(outcome: Outcome, sizes: dict[Pool, int]) -> tuple[Number, dict[str, Any]]:
    """The weight of an outcome, and the factor of each pool that it changes. The chain draws one that was empty."""
    weight, factors, mover = outcome.weight, {}, outcome.pool
    if mover and mover.has_phases:
        factors[mover.name] = mover.factor(sizes[mover], outcome.step, outcome.newcomers.get(mover, 0))
    elif mover:
        weight = weight * mover.rate(sizes[mover], outcome.step)
    for pool, newcomers in outcome.newcomers.items():
        if pool is not mover and pool.has_phases and sizes[pool]:
            factors[pool.name] = pool.factor(sizes[pool], Step.NOTHING, newcomers)
    return weight, factors
