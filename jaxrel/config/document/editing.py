"""Lay one document over another, and set inputs in a document."""

import os
from collections.abc import Container, Iterable, Mapping
from datetime import date
from typing import Any

from jaxrel.config.document.inputs import Input, KeyPath
from jaxrel.config.fields.fitted import READING_KEYS
from jaxrel.config.fields.section import forms, is_section, spell
from jaxrel.config.fields.values import OTHER_PHASES, Kind
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.limits import MAX_INTEGER, MAX_LISTED, MAX_NESTING
from jaxrel.distributions.families import FAMILIES, FITTED, FIXED_TIME, KEYS, MATCHED, PARAMETERS
from jaxrel.distributions.fixed import FIXED

AXIS_TABLES = (("sweep", "grid"), ("sweep", "sample"), ("optimize", "over"))
RANGE_KEYS = ("from", "to", "count", "log")

_MATRIX = ("initial", "matrix")
_SPLIT = ("repairable", "non_repairable")
_SIZE = ("mean", "rate", "scale")


def plain(value: Any, path: KeyPath = ()) -> Any:
    """A copy made of TOML's own types: arrays and tuples become lists, and keys set to None are left out."""
    if len(path) > MAX_NESTING:
        raise LimitError(f"{spell(path[:3])}: nested more than {MAX_NESTING} deep")
    if hasattr(value, "tolist"):
        try:
            value = value.tolist()
        except TypeError:
            raise ConfigError(f"{spell(path)}: a traced value goes in `values`, not in a config") from None
    if isinstance(value, Mapping):
        return {str(key): plain(entry, (*path, str(key))) for key, entry in value.items() if entry is not None}
    if isinstance(value, range) and value[MAX_LISTED:]:
        raise LimitError(f"{spell(path)}: too long a list, as the limit is {MAX_LISTED:,}; use from, to and count")
    if isinstance(value, list | tuple | range):
        return [entry if type(entry) is float else plain(entry, (*path, index)) for index, entry in enumerate(value)]
    if isinstance(value, date) and path[-1:] == ("until",):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, int) and abs(value) >= MAX_INTEGER:
        raise LimitError(f"{spell(path)}: too large a number, as the limit is {MAX_INTEGER:g}")
    if not isinstance(value, bool | int | float | str):
        raise ConfigError(
            f"{spell(path)}: must be a number, text, true, false, a list or a table, not {shorten(value)}"
        )
    return value


def rivals(section: Mapping[str, Any], key: str, value: Any) -> Iterable[str]:
    """The keys of a section that say the same thing as `key` in another way, and so give way to it."""
    data = ("data", *(READING_KEYS if "data" in section else ()))
    if key == "family":
        kept = set(KEYS)
        if isinstance(value, str) and value in FAMILIES:
            # The phases of an Erlang time are no choice of how closely to match another.
            family, before = FAMILIES[value], section.get("family")
            kept = set(family.keys) - set(() if before in MATCHED else family.optional)
            if value == FIXED and not (before != FIXED and str(before) in FAMILIES and FAMILIES[str(before)].discrete):
                kept |= set(FIXED_TIME.keys) - set(() if before == FIXED else FIXED_TIME.optional)
        # A scale means another thing in each family, but the user who keeps it is after just that.
        return (*_MATRIX, *(other for other in KEYS if other not in kept), *(() if value in FITTED else data))
    if "family" in section and key in _MATRIX:
        return ("family", *data, *KEYS)
    if "family" in section and key in PARAMETERS:
        return (*data, *(other for other in _SIZE if key in _SIZE and other != key))
    if "family" in section and key == "data":
        return PARAMETERS
    return _SPLIT if key == "repairable_share" else ("repairable_share",) if key in _SPLIT else ()


def merge(base: Mapping[str, Any], top: Mapping[str, Any], path: KeyPath = ()) -> dict[str, Any]:
    """Tables merge, and `top` wins."""
    dropped: set[str] = set()
    if path == ("optimize",) and {"maximize", "minimize"} & set(top):
        dropped = {"maximize", "minimize"}
    elif path and path[0] not in ("variables", "sweep", "optimize"):
        dropped = {rival for key, value in top.items() for rival in rivals(base, key, value)}
    merged = {key: value for key, value in base.items() if key not in dropped}
    for key, value in top.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value, (*path, key)) if both else value
    return merged


def flatten_axes(document: dict[str, Any]) -> None:
    """Give each axis one key, whether its dotted name was quoted or TOML took it apart."""
    for study, part in AXIS_TABLES:
        if isinstance(document.get(study), dict) and isinstance(table := document[study].get(part), dict):
            axes: dict[str, Any] = {}
            for name, value in _axes(table, ""):
                if name in axes:
                    raise ConfigError(f"{study}.{part}: {name} is given twice")
                axes[name] = value
            document[study] = {**document[study], part: axes}


def _axes(table: dict[str, Any], prefix: str) -> Iterable[tuple[str, Any]]:
    for key, value in table.items():
        name = prefix + "".join(key.split())
        if isinstance(value, dict) and value and not _is_range(value):
            yield from _axes(value, f"{name}.")
        else:
            yield name, value


def _is_range(table: dict[str, Any]) -> bool:
    return any(key in RANGE_KEYS and not isinstance(entry, list | dict) for key, entry in table.items())


def assign(document: dict[str, Any], target: Input, value: Any, spared: Container[KeyPath] = ()) -> dict[str, Any]:
    """A copy of `document` with one input set, or removed if `value` is None. Keys in `spared` give way to none."""
    if is_section(target.form) and isinstance(value, dict) and "name" in value and "name" not in forms(target.form):
        # The name only labels a section in a sweep. With nothing else, it stands for "no such section".
        value = {key: entry for key, entry in value.items() if key != "name"} or None

    def placed(holder: Any, depth: int) -> Any:
        if depth == len(target.path):
            return value
        step, here = target.path[depth], target.path[:depth]
        if isinstance(step, int):
            if target.form is Kind.COST and here == target.key and not isinstance(holder, list):
                costs = holder if isinstance(holder, dict) else {OTHER_PHASES: 0 if holder is None else holder}
                return {**costs, str(step + 1): value}
            if not isinstance(holder, list) or step >= len(holder):
                size = f"has length {len(holder)}" if isinstance(holder, list) else "is not given as a list"
                raise ConfigError(f"{spell(target.path)}: no such entry, as {spell(here)} {size}")
            return [*holder[:step], placed(holder[step], depth + 1), *holder[step + 1 :]]
        if not isinstance(holder, dict | None):
            raise ConfigError(f"{spell(here)}: must be a table of keys, not {shorten(holder)}")
        new = placed((holder or {}).get(step), depth + 1)
        if new is None:
            return holder and {key: entry for key, entry in holder.items() if key != step}
        merged = merge(holder or {}, {step: None if depth + 1 < len(target.key) else new}, here)
        kept = {key: entry for key, entry in (holder or {}).items() if key in merged or (*here, key) in spared}
        return {**kept, step: new}

    return placed(document, 0)
