"""Which groups depend on each other, and how large their chain is. Nothing is built to find out."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxrel.chain.lumping import count_multisets
from jaxrel.config import PhaseType
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.diagram import is_up
from jaxrel.models.components.plant import Group, Plant

_PATIENCE = 300_000  # steps of counting; past them a coarser bound is given
_ASTRONOMICAL = 10**300
_NAMED = 6  # groups that a refusal lists


def independent_sets(config: Plant) -> list[tuple[str, ...]]:
    """Split the groups into sets that do not affect each other.

    Args:
        config: The plant.

    Returns:
        The groups that crews and stores join, in file order. `stop_when_down` and `max_failed` join them all.

    Examples:
        >>> from jaxrel.config import load_config
        >>> independent_sets(load_config({"model": "components", "group": {"a": {}, "b": {}}}).sections)
        [('a',), ('b',)]
    """
    if config.stop_when_down or config.max_failed is not None:
        return [tuple(config.group)]
    return _sharing(config, tuple(config.group))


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
    for group in map(config.group.__getitem__, groups):
        orders.append(_multisets(_order(group.life) * _order(group.replace_at), group.running))
        if group.crew is None:
            orders.append(_multisets(_order(group.repair), group.units))
        else:
            jobs = _multisets(_order(group.repair), min(group.units, config.crew[group.crew].size))
            by_crew[group.crew] = max(by_crew[group.crew], jobs)
    for name, store in config.store.items():
        if units := sum(config.group[group].units for group in groups if config.group[group].store == name):
            orders.append(_multisets(store.lead_time.order, store.stock + units))
    return [*orders, *by_crew.values()]


class _Tally(NamedTuple):
    """All that the groups counted so far pass on to the others."""

    failed: int = 0  # units, if `max_failed` limits them
    fatal: int = 0  # groups that are down and alone take the system down, if nothing fails after that
    crews: frozenset[tuple[str, tuple[int, bool]]] = frozenset()  # repairers at work, and whether a unit awaits one
    stores: frozenset[tuple[str, int]] = frozenset()  # queued units


class _Census:
    """Counts states group by group, by dynamic programming. Without `phases` it counts macro-states."""

    def __init__(self, plant: Plant, groups: Sequence[str], until_failure: bool, phases: bool) -> None:
        self.plant, self.until_failure = plant, until_failure
        self.names = [name for joined in _sharing(plant, groups) for name in joined]
        self.order = _order if phases else lambda time: 1

    def total(self) -> int:
        tallies, steps = Counter({_Tally(): 1}), 0
        for position, name in enumerate(self.names):
            group, later = self.plant.group[name], [self.plant.group[other] for other in self.names[position + 1 :]]
            if self._conditions(group) > _PATIENCE:
                return self._coarse()
            shares = self._shares(name)
            steps += len(tallies) * len(shares)
            if steps > _PATIENCE:
                return self._coarse()
            tallies = self._with_group(tallies, group, shares)
            if group.crew is not None and all(other.crew != group.crew for other in later):
                tallies = self._without_crew(tallies, group.crew)
            if group.store is not None and all(other.store != group.store for other in later):
                tallies = self._without_store(tallies, group.store)
        return tallies.total() + self.until_failure

    def _most_failed(self, group: Group) -> int:
        return min(group.units, self.plant.max_failed or group.units) if _can_fail(group) else 0

    def _in_repair(self, group: Group, seen: int) -> range:
        """How many of the units that are seen to have failed may be in repair."""
        most = min(seen, seen if group.crew is None else self.plant.crew[group.crew].size) if group.repair else 0
        competes = group.crew is not None and len(self.plant.served_by("crew", group.crew)) > 1
        return range(0 if competes or group.store is not None else most, most + 1)

    def _conditions(self, group: Group) -> int:
        """A bound on the ways to divide a group into seen failures, hidden ones and repairs."""
        most = self._most_failed(group)
        return (most + 1) * (min(most, group.running) + 1 if _tests(group) else 1) * len(self._in_repair(group, most))

    def _shares(self, name: str) -> Counter[tuple[int, int, int, int]]:
        """A group's states by the units failed, whether that is fatal, the units in repair and those queued."""
        plant, group = self.plant, self.plant.group[name]
        stops = (plant.stop_when_down or self.until_failure) and not is_up(plant.diagram, {name})
        most, tests, lives = self._most_failed(group), _tests(group), self._lives(group)
        shares = Counter[tuple[int, int, int, int]]()
        for seen in range(most + 1):
            repairs = self._in_repair(group, seen)
            for hidden in range(min(most - seen, group.running) + 1 if tests else 1):
                sound = min(group.running, group.units - seen) - hidden
                ways = _multisets(lives, sound) * _multisets(tests or 1, hidden)
                failed, fatal = (seen + hidden) * (plant.max_failed is not None), stops and sound < group.needed
                for busy in repairs:
                    queued = seen - busy if group.store is not None else int(group.crew is not None and seen > busy)
                    key = failed, fatal, busy * (group.crew is not None), queued
                    shares[key] += ways * _multisets(self.order(group.repair), busy)
        return shares

    def _lives(self, group: Group) -> int:
        return self.order(group.life) * self.order(group.replace_at)

    def _with_group(self, tallies: Counter[_Tally], group: Group, shares: Counter) -> Counter[_Tally]:
        grown = Counter[_Tally]()
        for tally, count in tallies.items():
            for after, ways in self._extended(tally, group, shares):
                grown[after] += count * ways
        return grown

    def _extended(self, tally: _Tally, group: Group, shares: Counter) -> Iterator[tuple[_Tally, int]]:
        most_failed, most_fatal = self.plant.max_failed or 0, 0 if self.until_failure else 1
        for (failed, fatal, busy, queued), ways in shares.items():
            if tally.failed + failed > most_failed or tally.fatal + fatal > most_fatal:
                continue
            crews, stores = dict(tally.crews), dict(tally.stores)
            if group.crew is not None:
                at_work, awaited = crews.get(group.crew, (0, False))
                if at_work + busy > self.plant.crew[group.crew].size:
                    continue
                crews[group.crew] = at_work + busy, awaited or (queued > 0 and group.store is None)
            if group.store is not None:
                stores[group.store] = stores.get(group.store, 0) + queued
            resources = frozenset(crews.items()), frozenset(stores.items())
            yield _Tally(tally.failed + failed, tally.fatal + fatal, *resources), ways

    def _without_crew(self, tallies: Counter[_Tally], name: str) -> Counter[_Tally]:
        """Close a crew's account: nobody is idle while a unit that needs no part is queued."""
        closed = Counter[_Tally]()
        for tally, count in tallies.items():
            crews = dict(tally.crews)
            at_work, awaited = crews.pop(name)
            if not awaited or at_work == self.plant.crew[name].size:
                closed[tally._replace(crews=frozenset(crews.items()))] += count
        return closed

    def _without_store(self, tallies: Counter[_Tally], name: str) -> Counter[_Tally]:
        """Close a store's account: its stock and a part for each queued unit may be on order."""
        closed, store = Counter[_Tally](), self.plant.store[name]
        order = self.order(store.lead_time)
        only_parts_delay = all(self.plant.group[user].crew is None for user in self.plant.served_by("store", name))
        for tally, count in tallies.items():
            stores = dict(tally.stores)
            queued = stores.pop(name)
            all_on_order = queued and only_parts_delay
            ways = _multisets(order if all_on_order else order + 1, store.stock + queued)
            closed[tally._replace(stores=frozenset(stores.items()))] += count * ways
        return closed

    def _coarse(self) -> int:
        """Each group and each store at its largest, whatever the others do."""
        total, groups = 1, [self.plant.group[name] for name in self.names]
        for group in groups:
            most = self._most_failed(group)
            repairs = _multisets(self.order(group.repair), self._in_repair(group, most)[-1])
            total *= self._conditions(group) * _multisets(_tests(group) or 1, min(most, group.running))
            total *= _multisets(self._lives(group), group.running) * repairs
        for name, store in self.plant.store.items():
            if queued := sum(group.units for group in groups if group.store == name):
                total *= _multisets(self.order(store.lead_time) + 1, store.stock + queued)
        return total


def _sharing(plant: Plant, groups: Sequence[str]) -> list[tuple[str, ...]]:
    joined = {name: {name} for name in groups}
    for kind in ("crew", "store"):
        for shared in getattr(plant, kind):
            merged = set().union(*(joined[name] for name in plant.served_by(kind, shared) if name in joined))
            joined |= dict.fromkeys(merged, merged)
    return list(dict.fromkeys(tuple(filter(joined[name].__contains__, groups)) for name in groups))


def _order(time: PhaseType | None) -> int:
    return time.order if time else 1


def _multisets(conditions: int, size: int) -> int:
    # With both above 500 the count is over 10^299, and working it out could take minutes.
    return count_multisets(conditions, size) if min(conditions, size) <= 500 else _ASTRONOMICAL


def _tests(group: Group) -> int:
    return len({operand(mode.test_every) for mode in group.mode if mode.test_every is not None})


def _can_fail(group: Group) -> bool:
    return bool(group.life or group.mode or group.running < group.units)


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
    if groups[1:] and len(_sharing(plant, groups)) == 1:
        advice.append("give groups crews and stores of their own")
    elif groups[1:] and plant.stop_when_down:
        advice.append("drop stop_when_down")
    return [*advice, "use fewer units"]
