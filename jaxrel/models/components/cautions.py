"""What a plant's config is allowed to say, but probably does not mean."""

from collections.abc import Iterator

from jaxrel.config.facts import Caution
from jaxrel.core.symbolic import is_zero
from jaxrel.models.components.diagram import groups_in
from jaxrel.models.components.plant import Group, Plant


def remarks(plant: Plant) -> list[str]:
    """A `Caution` for each key that cannot act, and notes on rules that are easily misread."""
    idle = [(f"group.{name}.{key}", why) for name, group in plant.group.items() for key, why in _idle_keys(group)]
    if plant.max_failed is not None and plant.max_failed >= sum(group.units for group in plant.group.values()):
        idle.append(("max_failed", "the plant has no more units than that"))
    found: list[str] = [Caution(f"{key}: has no effect, as {why}") for key, why in idle]
    named = set(groups_in(plant.diagram))
    if unnamed := ", ".join(f"'{name}'" for name in plant.group if name not in named):
        found.append(f"up: leaves out {unnamed}, which the system then does not need")
    return found + [note for name, group in plant.group.items() for note in _unrevealed(name, group)]


def _idle_keys(group: Group) -> Iterator[tuple[str, str]]:
    """Each key of a group that is set and cannot act, with the cause."""
    spares = group.units > group.running
    if not spares:
        why = "no unit of the group ever waits; lower running, or give backs_up if it starts when another group fails"
        yield from ((key, why) for key in ("fails_to_start", "standby_rate") if not is_zero(getattr(group, key)))
    for fee, work in (("per_repair", "repair"), ("per_overhaul", "overhaul_every"), ("per_replacement", "replace_at")):
        if getattr(group, work) is None and not is_zero(getattr(group, fee)):
            yield fee, f"the group has no {work}"
    if group.life is None or group.life.family == "exponential":
        why = "the units do not age, so a new one is no better; only its cost counts"
        yield from ((key, why) for key in ("overhaul_every", "replace_at") if getattr(group, key) is not None)
    if group.repair and not (group.life or group.mode or (spares and not is_zero(group.standby_rate))):
        yield "repair", "the group never fails; give it a life or a mode"
    for number, mode in enumerate(group.mode, 1):
        if group.running == 1 and not is_zero(mode.beta):
            yield f"mode[{number}].beta", "a common cause strikes running units, and only one runs at a time"
        if mode.test_every is not None and not (group.repair or spares):
            yield f"mode[{number}].test_every", "what a test finds is neither repaired nor replaced; give it a repair"


def _unrevealed(name: str, group: Group) -> Iterator[str]:
    for number, mode in enumerate(group.mode, 1):
        if mode.test_every is not None and group.overhaul_every is not None and mode.test_every > group.overhaul_every:
            yield (
                f"group.{name}.overhaul_every: an overhaul does not reveal the hidden failures of mode[{number}]; "
                f"only its test does, so set test_every = {group.overhaul_every:g} if the overhaul would find them"
            )
