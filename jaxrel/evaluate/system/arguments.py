"""Check what a caller gives a `System`, before any evaluator sees it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.forks import require_unforked
from jaxrel.evaluate.catalogue import Catalogue


def require_x64() -> None:
    """Refuse a process in which JAX cannot give right answers. Every way into a solve comes by here."""
    require_unforked()
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ConfigError(
            'jaxrel needs JAX\'s 64-bit mode, which is off: call jax.config.update("jax_enable_x64", True)'
        )


def checked_names(catalogue: Catalogue, stationary: Any, transient: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of both kinds of measure, where None stands for the default ones."""

    def checked(given: Any, default: tuple[str, ...], known: Callable[[str], bool], kind: str) -> tuple[str, ...]:
        names = default if given is None else tuple(dict.fromkeys([given] if isinstance(given, str) else given))
        for name in names:
            if not known(name):
                raise ConfigError(f"measures: no {kind} measure is called {name!r}{catalogue.suggestion(str(name))}")
        catalogue.require(names)
        return names

    return (
        checked(stationary, catalogue.stationary, catalogue.has_stationary, "stationary"),
        checked(transient, catalogue.transient, catalogue.has_transient, "transient"),
    )


def as_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise ConfigError(f"values: must map inputs to numbers, but is a {type(values).__name__}")
    arrays = {}
    for name, value in values.items():
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        try:
            array = (jnp if traced else np).asarray(value)
            if array.dtype.kind not in "fiub":
                raise TypeError
        except (TypeError, ValueError):
            raise ConfigError(f"{name}: must be a real number or an array of them, not {value!r}") from None
        arrays[name] = array.astype(float)
    return arrays
