"""Words for the states of a plant's chain. Each column is `<subject>.<condition>`, as in `pumps.in_repair`."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

from jaxrel.chain.legend import Columns, Legend, lumped, numbered
from jaxrel.models.components.marking import Marking, Place
from jaxrel.models.components.places import GroupPlaces
from jaxrel.models.components.rules import Rules

_Named = tuple[Place | None, str, Sequence[str]]  # a place, its condition, and a word for each of its clocks


def plant_legend(rules: Rules, markings: Sequence[Marking]) -> Legend:
    """For a chain whose macro-states are numbers into `markings`, and whose phases are named after places."""
    named = [
        (subject, place, condition, clocks)
        for subject, own in _subjects(rules)
        for place, condition, clocks in own
        if place
    ]
    units = {place for group in rules.groups for place in group.unit_places}

    @cache
    def counted() -> dict[str, int]:
        """The places that say something: those that ever hold a unit, and the others if their count changes."""
        seen = [set(counts) for counts in zip(*markings, strict=True)]
        return {
            f"{subject}.{condition}": place.index
            for subject, place, condition, _ in named
            if (any(seen[place.index]) if place in units else len(seen[place.index]) > 1)
        }

    @cache
    def pool(at: int, size: int) -> Columns:
        subject, place, condition, clocks = named[at]
        orders = {word: clock.time.order for word, clock in zip(clocks, place.clocks, strict=False)}
        if not size:
            return {}
        if place.most > 1:
            return {f"{subject}.{condition}_phases": lumped(size, orders)}
        return {f"{subject}.{name}": phases for name, phases in numbered(orders).items()}

    def held(at: int, macro: int) -> Columns:
        return pool(at, markings[macro][named[at][1].index])

    phases: dict[str, Callable[[int], Columns]] = {one[1].name: partial(held, at) for at, one in enumerate(named)}
    return Legend(lambda macro: {name: markings[macro][index] for name, index in counted().items()}, phases)


def _subjects(rules: Rules) -> Iterator[tuple[str, Sequence[_Named]]]:
    for group in rules.groups:
        yield group.name, list(_of_group(group))
    for name, store in rules.stores.items():
        yield name, [(store.on_order, "parts_on_order", ["lead_time"])]
    for name, absence in rules.absences.items():
        yield name, [(absence.away, "away", ["vacation"]), (absence.called, "called_out", ["call_out"])]
    for name, place in rules.shocks.items():
        yield name, [(place, "shock_to_come", ["shock"])]
    if isinstance(rules.grace, tuple):
        yield "system", [(rules.grace[0], "in_grace", ["grace"]), (rules.grace[1], "past_grace", [])]


def _of_group(group: GroupPlaces) -> Iterator[_Named]:
    life = ["life"] * (group.keys.life is not None)
    yield group.running, "running", [*life, "age"]
    for number, stage in enumerate(group.stages[1:], 1):
        yield stage, f"in_wear_stage_{number}", [f"wear_{number}", "age"]
    yield group.waiting, "on_standby", []
    for place in group.hidden:
        mode = next(number for number, (_, failure) in enumerate(group.modes, 1) if failure.hidden is place)
        yield place, f"failed_unseen_by_mode_{mode}" if len(group.hidden) > 1 else "failed_unseen", []
    jobs = {failure.repair: f"repair_of_mode_{number}" for number, (_, failure) in enumerate(group.modes, 1)}
    jobs |= {group.repair: "repair", group.service: "service"}
    for job in group.jobs:
        yield job.queued, f"awaiting_{jobs[job]}", []
        yield job.in_work, f"in_{jobs[job]}", [jobs[job]]
    yield group.on_order, "on_order", ["resupply"]
    yield group.lost, "lost", []
    yield group.inspection, "inspection_to_come", ["inspection"]
    yield group.demand, "call_for_backup", []
