"""What a plant's config is allowed to say, but probably does not mean."""

from collections.abc import Iterable, Iterator

from jaxrel.config.facts import Caution
from jaxrel.core.symbolic import Symbol, is_zero
from jaxrel.models.components.diagram import Arithmetic, Block, Diagram, Gate, groups_in, is_up
from jaxrel.models.components.plant import Group, Mode, Plant

Idle = Iterator[tuple[str, str]]  # keys that are set and cannot act, each with the cause

_NONE_WAITS = "no unit of the group ever waits; lower running, or give backs_up if it starts when another group fails"
_NEVER_FAILS = "the group never fails; give it a life or a mode"


def remarks(plant: Plant) -> list[str]:
    """A `Caution` for each key that cannot act, and notes on rules that are easily misread."""
    idle = [*_idle_in_plant(plant), *_idle_capacities(plant)]
    for name, group in plant.group.items():
        keys = (*_idle_in_failures(group), *_idle_in_modes(group), *_idle_in_maintenance(group))
        idle += [(f"group.{name}.{key}", why) for key, why in keys]
    warnings = [f"{key}: has no effect, as {why}" for key, why in idle]
    warnings += [*_unused_blocks(plant), *_unreached_thresholds(plant), *_foregone_targets(plant)]
    found: list[str] = list(map(Caution, warnings))
    named = {name for tree in _expressions(plant) for name in groups_in(tree)}
    if unnamed := ", ".join(f"'{name}'" for name in plant.group if name not in named):
        key = "output" if plant.up is None else "up"
        found.append(f"{key}: leaves out {unnamed}, which the system then does not need")
    return found + [note for name, group in plant.group.items() for note in _unrevealed(name, group)]


def _expressions(plant: Plant) -> list[Diagram]:
    return [plant.diagram, *plant.demands.values(), *([] if plant.production is None else [plant.production])]


def _reached(trees: Iterable[Diagram], through_gates: bool) -> set[str]:
    """The groups and blocks in these expressions; without `through_gates`, only those whose values count."""
    found: set[str] = set()
    pending = list(trees)
    while pending:
        tree = pending.pop()
        if isinstance(tree, str):
            found.add(tree)
        elif isinstance(tree, Block) and tree.name not in found:
            found.add(tree.name)
            pending.append(tree.body)
        elif isinstance(tree, Arithmetic) or (isinstance(tree, Gate) and through_gates):
            pending += tree.inputs
    return found


def _most_waiting(group: Group) -> int:
    return group.units if group.backs_up is not None else group.units - group.running


def _strikes(mode: Mode, group: Group) -> bool:
    return not is_zero(mode.chance) and not (mode.dormant and not _most_waiting(group))


def _idle_in_plant(plant: Plant) -> Idle:
    if plant.max_failed is not None and plant.max_failed >= sum(group.units for group in plant.group.values()):
        yield "max_failed", "the plant has no more units than that"
    if plant.output is None and not is_zero(plant.economics.per_output):
        yield "economics.per_output", "the plant has no output; give it one, or use revenue"
    if plant.grace is not None and is_up(plant.diagram, plant.group):
        yield "grace", "the system is up even with every group down"
    for name, demand in plant.demands.items():
        if is_up(demand, plant.group):
            yield f"group.{name}.backs_up", "that expression is never down, so the group never runs"
    striking = {mode.shock for group in plant.group.values() for mode in group.mode if _strikes(mode, group)}
    for name in plant.shock:
        if name not in striking:
            yield f"shock.{name}", f'it strikes nothing; give a group a mode with shock = "{name}" that can act'
    for name, crew in plant.crew.items():
        if not crew.leaves and not is_zero(crew.per_visit):
            yield f"crew.{name}.per_visit", "the crew never leaves; give it call_out, vacation or threshold"


def _idle_capacities(plant: Plant) -> Idle:
    valued = set() if plant.production is None else _reached([plant.production], through_gates=False)
    why = "the plant has no output" if plant.output is None else "output does not use the value of this group"
    for name, group in plant.group.items():
        if name not in valued:
            if not is_zero(group.capacity - 1):
                yield f"group.{name}.capacity", why
            for number, stage in enumerate(group.wear, 1):
                if not is_zero(stage.capacity - group.capacity):
                    yield f"group.{name}.wear[{number}].capacity", why


def _idle_in_failures(group: Group) -> Idle:
    waits = _most_waiting(group) > 0
    if not waits:
        yield from (
            (key, _NONE_WAITS) for key in ("fails_to_start", "standby_rate") if not is_zero(getattr(group, key))
        )
    # A spare is started, and so can fail to, only once something takes a running unit out.
    started = group.backs_up is not None or bool(group.mode or group.service)
    at_rest = waits and (not is_zero(group.standby_rate) or (started and not is_zero(group.fails_to_start)))
    fails = bool(group.life or group.mode or at_rest)
    if group.repair and not fails:
        yield "repair", _NEVER_FAILS
    elif group.repair and not (group.life or at_rest) and all(mode.repair for mode in group.mode):
        yield "repair", "every mode has a repair of its own"
    elif group.repair and is_zero(1 - group.scrap):
        yield "repair", "every failed unit is scrapped"
    if not group.is_repaired and not is_zero(group.per_repair):
        yield "per_repair", "the group has no repair"
    if is_zero(group.scrap):
        if group.resupply:
            yield "resupply", "no unit is ever lost; give scrap, the chance that a failure cannot be repaired"
    elif not fails:
        yield "scrap", _NEVER_FAILS
    elif not (group.is_repaired or group.resupply):
        yield "scrap", "the group has neither repair nor resupply, so every failed unit is lost anyway"


def _idle_in_modes(group: Group) -> Idle:
    waiting = _most_waiting(group)
    for number, mode in enumerate(group.mode, 1):
        if mode.dormant and not waiting:
            yield f"mode[{number}].dormant", _NONE_WAITS
        elif not is_zero(mode.beta) and (waiting if mode.dormant else group.running) == 1:
            struck = "waiting units, and only one waits" if mode.dormant else "running units, and only one runs"
            yield f"mode[{number}].beta", f"a common cause strikes {struck} at a time"
        mended = group.repair or mode.repair or group.resupply or group.units > group.running
        if mode.test_every is not None and not mended:
            yield f"mode[{number}].test_every", "what a test finds is neither repaired nor replaced; give it a repair"


def _idle_in_maintenance(group: Group) -> Idle:
    fees = {"per_overhaul": "overhaul_every", "per_replacement": "replace_at", "per_service": "inspection"}
    for fee, work in fees.items():
        if getattr(group, work) is None and not is_zero(getattr(group, fee)):
            yield fee, f"the group has no {work}"
    planned = [work for work in fees.values() if getattr(group, work) is not None]
    if group.service and not planned:
        yield "service", "nothing calls for it; give inspection, overhaul_every or replace_at"
    if not (group.wear or group.service or (group.life and group.life.family != "exponential")):
        yield from ((key, "the units do not age, so a new one is no better; only its cost counts") for key in planned)


def _unused_blocks(plant: Plant) -> Iterator[str]:
    watched = [block for name, block in plant.blocks.items() if f"down.{name}" in plant.target]
    used = _reached([*_expressions(plant), *watched], through_gates=True)
    for name in plant.block:
        if name not in used:
            yield f"block.{name}: has no effect, as up, output and backs_up do not use it; it only has its own measures"


def _unreached_thresholds(plant: Plant) -> Iterator[str]:
    for name, crew in plant.crew.items():
        groups = [plant.group[served] for served in crew.priority]
        most = sum(group.units for group in groups)
        if plant.max_failed is not None:  # which does not count units that wait for preventive work
            most = min(most, plant.max_failed + sum(group.units for group in groups if group.service))
        if crew.threshold is not None and crew.threshold > most:
            yield (
                f"crew.{name}.threshold: is {crew.threshold}, but at most {most} of its units can be queued, "
                "so the crew never comes"
            )


def _foregone_targets(plant: Plant) -> Iterator[str]:
    """Targets at or beyond the ends of their gauges' ranges. All gauges but those of output are shares."""
    for name, level in plant.target.items():
        if isinstance(level, Symbol):
            continue
        floor, share = name in ("availability", "output"), not name.endswith("output")
        if level <= 0 if floor else share and level >= 1:
            yield f"target.{name}: has no effect, as the average is never {'below' if floor else 'above'} {level:g}"
        elif share and level > 1 if floor else level < 0:
            yield f"target.{name}: is always missed, as the average is never {'above 1' if floor else 'below 0'}"


def _unrevealed(name: str, group: Group) -> Iterator[str]:
    for number, mode in enumerate(group.mode, 1):
        if mode.test_every is not None and group.overhaul_every is not None and mode.test_every > group.overhaul_every:
            yield (
                f"group.{name}.overhaul_every: an overhaul does not reveal the hidden failures of mode[{number}]; "
                f"only its test does, so set test_every = {group.overhaul_every:g} if the overhaul would find them"
            )
