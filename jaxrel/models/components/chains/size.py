"""An upper bound on the states of a plant's chain, found without building it.

`conditions` finds the markings of each group alone. One with n tokens in a place whose clocks have m joint phases
stands for C(n + m - 1, n) states, the multisets of those phases. The groups' counts are then convolved, keeping track
of just what couples them: repairers at work, parts awaited, units failed, and groups that have stopped the plant.
The clocks of shocks and of the grace multiply the result.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxrel.chain.lumping import count_multisets
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.models.components.chains.conditions import conditions_of
from jaxrel.models.components.chains.pools import phases_of
from jaxrel.models.components.diagram import Block, Diagram, Gate
from jaxrel.models.components.marking import Place, Places
from jaxrel.models.components.places import Absence, GroupPlaces, StorePlaces, users_of
from jaxrel.models.components.plant import Group, Plant
from jaxrel.models.components.rules import Rules
from jaxrel.models.components.sharing import independent_sets, sharing_sets

__all__ = ["count_states", "independent_sets", "pool_orders", "require_buildable"]

_PATIENCE = 300_000  # steps of the convolution; past them a coarser bound is given
_HOPELESS = 1000  # times the limit; a count that has passed this is not worth refining,
_SHORT_PATIENCE = 3000  # and gets only so many steps
_ASTRONOMICAL = 10**300
_NAMED = 6  # groups that a refusal lists


def count_states(config: Plant, groups: Sequence[str] | None = None, *, until_failure: bool = False) -> int:
    """Bound the size of a `joint_chain` from above.

    Args:
        config, groups, until_failure: As for `joint_chain`.

    Returns:
        A number of states that the chain does not exceed.

    Examples:
        >>> from jaxrel.config import load_config
        >>> pumps = {"units": 2, "life": {"family": "erlang", "phases": 3, "mean": 100}}
        >>> count_states(load_config({"model": "components", "group": {"pumps": pumps}}).sections, ["pumps"])
        10
    """
    return _Census(config, tuple(config.group if groups is None else groups), until_failure, phases=True).total()


def require_buildable(config: Plant, groups: Sequence[str], *, until_failure: bool = False) -> None:
    """Raise `LimitError` if the chain of these groups may pass the limits, saying what makes it large."""
    states = count_states(config, groups, until_failure=until_failure)
    if states <= limits.MAX_MACRO_STATES:
        return
    counts = _Census(config, groups, until_failure, phases=False).total()
    if states > limits.MAX_STATES:
        size = f"{_rounded(states)} states, and the limit is {limits.MAX_STATES:,}"
    elif counts > limits.MAX_MACRO_STATES:
        size = f"{_rounded(counts)} macro-states, and the limit is {limits.MAX_MACRO_STATES:,}"
    else:
        return
    alone = {name: _Census(config, [name], False, phases=True).total() for name in groups}
    largest = sorted(groups, key=lambda name: -alone[name])[:_NAMED]
    more = f" and {len(groups) - _NAMED} more groups" if len(groups) > _NAMED else ""
    place = ", ".join(f"group.{name}" for name in largest) + more
    shares = f" (alone they have {', '.join(_rounded(alone[name]) for name in largest)})" if groups[1:] else ""
    advice = _advice(config, groups, many_phases=states > counts, many_counts=counts > limits.MAX_MACRO_STATES)
    raise LimitError(f"{place}: the chain would have up to {size}{shares}; {', or '.join(advice)}")


def pool_orders(config: Plant, groups: Sequence[str]) -> list[int]:
    """The most phases that each of these groups' pools can have at once; of a crew's pools, only the largest."""
    orders, by_crew = [], Counter[str]()
    for place in Rules(config, groups).places:
        order = _multisets(phases_of(place), place.most)
        if place.crew is not None:
            by_crew[place.crew] = max(by_crew[place.crew], order)
        elif place.clocks:
            orders.append(order)
    return [*orders, *by_crew.values()]


class _Tally(NamedTuple):
    """All that the groups counted so far pass on to the others."""

    failed: int = 0  # units, if `max_failed` limits them
    fatal: int = 0  # groups that are down and alone take the system down, if nothing fails after that
    crews: frozenset[tuple[str, tuple[int, bool]]] = frozenset()  # repairers at work, and whether a unit awaits one
    stores: frozenset[tuple[str, int]] = frozenset()  # queued repairs


class _Share(NamedTuple):
    """What one group adds to a tally."""

    failed: int
    fatal: bool
    busy: int
    ready: bool  # whether a job that needs no part awaits its crew
    parts_wanted: int


class _Census:
    """Counts states group by group, by dynamic programming. Without `phases` it counts macro-states."""

    def __init__(self, plant: Plant, groups: Sequence[str], until_failure: bool, phases: bool) -> None:
        self.plant, self.until_failure, self.phases = plant, until_failure, phases
        names = [name for joined in sharing_sets(plant, groups) for name in joined]
        self.groups = [GroupPlaces(plant, name, Places()) for name in names]
        self.crews = users_of(plant, "crew", names)
        self.stores = {
            name: StorePlaces(plant, name, users, Places()) for name, users in users_of(plant, "store", names).items()
        }
        self.absences = {name: Absence(plant, name, Places()) for name in self.crews if plant.crew[name].leaves}
        shocks = [plant.shock[name].time.order if phases else 1 for name in users_of(plant, "shock", names)]
        grace = 1 if plant.grace is None else (plant.grace.order if phases else 1) + (not until_failure)
        self.clocks = math.prod(shocks) * grace
        # Otherwise several groups can go down at once, or while the plant is stopped.
        one_by_one = not shocks and not any(group.service or group.demand for group in self.groups)
        ends = plant.grace is None and (until_failure or (plant.stop_when_down and one_by_one))
        self.fatal = _single_points_of_failure(plant.diagram, {}) if ends else set()

    def total(self) -> int:
        return self._of_groups() * self.clocks + self.until_failure

    def _of_groups(self) -> int:
        all_shares = list(map(self._shares, self.groups))
        hopeless = _HOPELESS * (limits.MAX_STATES if self.phases else limits.MAX_MACRO_STATES)
        least, tallies, steps = self._at_least(all_shares), Counter({_Tally(): 1}), 0
        for group, shares in zip(self.groups, all_shares, strict=True):
            steps += len(tallies) * len(shares or ())
            if shares is None or steps > (_SHORT_PATIENCE if max(least, tallies.total()) > hopeless else _PATIENCE):
                return self._coarse(all_shares)
            keys = group.keys
            tallies = self._with_group(tallies, keys, shares)
            if keys.crew is not None and self.crews[keys.crew][-1] == group.name:
                tallies = self._without_crew(tallies, keys.crew)
            if keys.store is not None and self.stores[keys.store].users[-1] == group.name:
                tallies = self._without_store(tallies, keys.store)
        return tallies.total()

    def _at_least(self, all_shares: list[Counter[_Share] | None]) -> int:
        """A rough lower bound: without `max_failed`, any set of the groups can have a failure that is not fatal."""
        if self.plant.max_failed is not None:
            return 1
        harmless = (sum(ways for share, ways in shares.items() if not share.fatal) for shares in all_shares if shares)
        return 2 ** sum(states > 1 for states in harmless)

    def _order(self, place: Place) -> int:
        return phases_of(place) if self.phases else 1

    def _shares(self, group: GroupPlaces) -> Counter[_Share] | None:
        """A group's states by what they add to a tally, or None if they are too many to list."""
        if (conditions := conditions_of(self.plant, group.name)) is None:
            return None
        orders = [self._order(place) for place in group.places if place.clocks]
        has_crew, has_store = group.keys.crew is not None, group.keys.store is not None
        limited, fatal, shares = self.plant.max_failed is not None, group.name in self.fatal, Counter[_Share]()
        for (timed, failed, down, busy, backlog, repairs), markings in conditions.items():
            wanted = repairs * has_store
            share = _Share(failed * limited, fatal and down, busy * has_crew, has_crew and backlog > wanted, wanted)
            shares[share] += markings * math.prod(map(_multisets, orders, timed))
        return shares

    def _with_group(self, tallies: Counter[_Tally], group: Group, shares: Counter[_Share]) -> Counter[_Tally]:
        grown = Counter[_Tally]()
        for tally, count in tallies.items():
            for after, ways in self._extended(tally, group, shares):
                grown[after] += count * ways
        return grown

    def _extended(self, tally: _Tally, group: Group, shares: Counter[_Share]) -> Iterator[tuple[_Tally, int]]:
        most_failed, most_fatal = self.plant.max_failed or 0, 0 if self.until_failure else 1
        for (failed, fatal, busy, ready, queued), ways in shares.items():
            if tally.failed + failed > most_failed or tally.fatal + fatal > most_fatal:
                continue
            crews, stores = dict(tally.crews), dict(tally.stores)
            if group.crew is not None:
                at_work, awaited = crews.get(group.crew, (0, False))
                if at_work + busy > self.plant.crew[group.crew].size:
                    continue
                crews[group.crew] = at_work + busy, awaited or ready
            if group.store is not None:
                stores[group.store] = stores.get(group.store, 0) + queued
            resources = frozenset(crews.items()), frozenset(stores.items())
            yield _Tally(tally.failed + failed, tally.fatal + fatal, *resources), ways

    def _without_crew(self, tallies: Counter[_Tally], name: str) -> Counter[_Tally]:
        """Close a crew's account: nobody who is there is idle while a unit that needs no part is queued."""
        closed, absence = Counter[_Tally](), self.absences.get(name)
        waits_for_parts = any(self.plant.group[user].store is not None for user in self.crews[name])
        for tally, count in tallies.items():
            crews = dict(tally.crews)
            at_work, awaited = crews.pop(name)
            ways = int(not awaited or at_work == self.plant.crew[name].size)
            if absence and not at_work:
                ways = ways * waits_for_parts + max(map(self._order, absence.places))
            if ways:
                closed[tally._replace(crews=frozenset(crews.items()))] += count * ways
        return closed

    def _without_store(self, tallies: Counter[_Tally], name: str) -> Counter[_Tally]:
        """Close a store's account: its stock and a part for each queued unit may be on order."""
        closed, store = Counter[_Tally](), self.stores[name]
        order = self._order(store.on_order)
        only_parts_delay = all(self.plant.group[user].crew is None for user in store.users)
        for tally, count in tallies.items():
            stores = dict(tally.stores)
            queued = stores.pop(name)
            all_on_order = queued and only_parts_delay
            ways = _multisets(order if all_on_order else order + 1, store.keys.stock + queued)
            closed[tally._replace(stores=frozenset(stores.items()))] += count * ways
        return closed

    def _coarse(self, all_shares: list[Counter[_Share] | None]) -> int:
        """The product of the counts of each group and each store, whatever the others do."""
        counts = [
            self._unexplored(group) if shares is None else shares.total()
            for group, shares in zip(self.groups, all_shares, strict=True)
        ]
        counts += [_multisets(self._order(store.on_order) + 1, store.on_order.most) for store in self.stores.values()]
        counts += [1 + max(map(self._order, absence.places)) for absence in self.absences.values()]
        return math.prod(counts)

    def _unexplored(self, group: GroupPlaces) -> int:
        """Any unit may be in any phase of any place."""
        others = (self._order(group.inspection) if group.inspection else 1) * (2 if group.demand else 1)
        return _multisets(sum(map(self._order, group.unit_places)), group.keys.units) * others


def _single_points_of_failure(diagram: Diagram, known: dict[Block, set[str]]) -> set[str]:
    """The groups that alone take the system down. `known` remembers its blocks."""
    if isinstance(diagram, str):
        return {diagram}
    if isinstance(diagram, Block):
        if diagram not in known:
            known[diagram] = _single_points_of_failure(diagram.body, known)
        return known[diagram]
    assert isinstance(diagram, Gate)
    inputs_lost = Counter(name for block in diagram.inputs for name in _single_points_of_failure(block, known))
    return {name for name, lost in inputs_lost.items() if len(diagram.inputs) - lost < diagram.needed}


def _multisets(conditions: int, size: int) -> int:
    # With both above 500 the count is over 10^299, and working it out could take minutes.
    return count_multisets(conditions, size) if min(conditions, size) <= 500 else _ASTRONOMICAL


def _rounded(count: int) -> str:
    return f"{count:,}" if count < 10**12 else f"10^{math.ceil(math.log10(count))}"


def _advice(plant: Plant, groups: Sequence[str], many_phases: bool, many_counts: bool) -> list[str]:
    advice = []
    if many_counts:
        given = plant.max_failed
        advice.append("set max_failed" if given is None else f"lower max_failed from {given}")
    if many_phases:
        aged = any(plant.group[name].replace_at for name in groups)
        advice.append("give their times fewer phases" + ", or use overhaul_every in place of replace_at" * aged)
    if groups[1:] and len(sharing_sets(plant, groups)) == 1:
        advice.append("give groups crews and stores of their own")
    elif groups[1:] and plant.stop_when_down:
        advice.append("drop stop_when_down")
    elif groups[1:] and plant.grace:
        advice.append("drop grace")
    return [*advice, "use fewer units"]
