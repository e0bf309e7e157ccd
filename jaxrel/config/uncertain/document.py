"""`[uncertain.inputs]` in a document: one key for each input, however its name was written."""

from collections.abc import Iterator
from typing import Any

from jaxrel.config.document.inputs import KeyPath, fetch
from jaxrel.config.fields.section import spell
from jaxrel.config.registry import UNCERTAIN, Model
from jaxrel.config.uncertain.laws import LAW_KEYS
from jaxrel.core.errors import ConfigError

INPUTS = (UNCERTAIN, "inputs")


def flattened(model: Model, document: dict[str, Any]) -> dict[str, Any]:
    """Join the dotted names that TOML took apart."""
    if UNCERTAIN not in model.shared_keys or not isinstance(table := fetch(document, INPUTS), dict):
        return document
    laws: dict[str, Any] = {}
    for name, law in _laws(table, ""):
        if name in laws:
            raise ConfigError(f"uncertain.inputs: {name} is given twice")
        laws[name] = law
    return document if list(laws) == list(table) else _with_laws(document, laws)


def _laws(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        name = prefix + "".join(key.split())
        if isinstance(value, dict) and any(isinstance(entry, dict) for entry in value.values()):
            yield from _laws(value, f"{name}.")
        else:
            yield name, value


def making_way(model: Model, document: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    """Drop the laws that `top` gives whole, so that keys of two families do not merge."""
    old, new = fetch(document, INPUTS), fetch(top, INPUTS)
    if UNCERTAIN not in model.shared_keys or not (isinstance(old, dict) and isinstance(new, dict)):
        return document
    keys = {name: set(law) for name, law in new.items() if isinstance(law, dict)}
    whole = {name for name, own in keys.items() if {"from", "to"} <= own or ("family" in own and len(own) > 2)}
    return _with_laws(document, {name: law for name, law in old.items() if name not in whole})


def law_path(document: dict[str, Any], path: KeyPath, value: Any) -> KeyPath:
    """Where an override such as `uncertain.inputs.wear.mean.cv` goes: the input's name is one key, dots and all."""
    whole = (*INPUTS, spell(path[2:]))
    one_key = len(path) > 3 and path[-1] in LAW_KEYS and not isinstance(value, dict) and not fetch(document, whole)
    return (*INPUTS, spell(path[2:-1]), path[-1]) if one_key else whole


def _with_laws(document: dict[str, Any], laws: dict[str, Any]) -> dict[str, Any]:
    return {**document, "uncertain": {**document["uncertain"], "inputs": laws}}
