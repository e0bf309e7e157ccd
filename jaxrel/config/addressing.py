"""Find the keys of a config that address the phases of a matched time one by one."""

from collections.abc import Collection, Iterator
from typing import Any

from jaxrel.config.document.inputs import Input, KeyPath, fetch, split_name
from jaxrel.config.fields import ModelConfig, PhaseType
from jaxrel.config.fields.section import forms, spell, walk
from jaxrel.config.fields.values import OTHER_PHASES, Kind
from jaxrel.core.errors import ConfigError
from jaxrel.distributions import moments


def addressing(
    root: ModelConfig, document: dict[str, Any], place: str, time: PhaseType, varied: Collection[KeyPath]
) -> list[Input]:
    """The keys that tell apart the phases of the time at `place`. A study varies single entries of those `varied`."""
    if (declared := root.keys_by_phase(place)) is not None and not declared:
        return []
    given = {path: form for path, form, _ in walk(type(root), document) if path}
    # Only a cost has entries though the config leaves it out.
    given |= {path: Kind.COST for path in sorted(varied, key=spell) if path not in given}
    keys = [
        Input(path, form)
        for path, form in given.items()
        if form is not Kind.COST or path in varied or isinstance(fetch(document, path), list | dict)
    ]
    if declared is None:
        return list(_likely(keys, document, place, time))
    return [key for key in keys if key.key in map(split_name, declared)]


def _likely(keys: list[Input], document: dict[str, Any], place: str, time: PhaseType) -> Iterator[Input]:
    """For a model that does not say: lists that suit the moments match, single costs, and counts inside the time."""
    shape = time.cv if time.shape is None else time.shape
    if not isinstance(shape, float) or shape <= 0:
        return
    try:
        order = time.phases or len(moments.fit(str(time.family), shape).rates)
    except ConfigError:
        return  # it is reported in its place when the time is checked
    for key in keys:
        value, holder = fetch(document, key.key), fetch(document, key.key[:-1])
        if isinstance(holder, dict) and {"family", "initial"} & set(holder) and key.key[-1] in forms(PhaseType):
            continue
        if isinstance(value, list):
            if len(value) == order:
                yield key
        elif key.form is Kind.COST or (key.form is Kind.COUNT and spell(key.key[:-1]) == place):
            yield key


def common_value(document: dict[str, Any], key: Input, varied: Collection[KeyPath]) -> float | str | None:
    """What a key gives to every phase, if it is the same for all, and so would do for any match."""
    if key.form is not Kind.COST or key.key in varied:
        return None
    cost = fetch(document, key.key)
    entries = cost if isinstance(cost, list) else [cost.get(OTHER_PHASES, 0), *cost.values()]
    return (
        entries[0] if all(isinstance(entry, int | float | str) and entry == entries[0] for entry in entries) else None
    )
