"""Warn when a whole vector or matrix is differentiated, though some of its entries are held at the config's 0."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax

from jaxrel.config import Config

_NAMED = 3


class HeldZeros:
    """It speaks once of each input, and only when a derivative is taken: the values themselves are right."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._told: set[str] = set()

    def watched(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        watched = dict(arrays)
        for name, array in arrays.items():
            if isinstance(array, jax.core.Tracer) and array.ndim and name not in self._told:
                held = self._config.held_at_zero(name, array.shape)
                watched[name] = _noticing(partial(self._tell, name, list(held.values())), array) if held else array
        return watched

    def _tell(self, name: str, entries: list[str]) -> None:
        if name in self._told:
            return
        self._told.add(name)
        listed = ", ".join(entries[:_NAMED]) + (f" and {len(entries) - _NAMED:,} more" if entries[_NAMED:] else "")
        warnings.warn(
            f"{name}: entries that are 0 in the config are held at 0, so the derivative by them is given as 0: "
            f'{listed}. For the true derivative, name the entry on its own, as in {{"{entries[0]}": 0.0}}',
            stacklevel=2,
        )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _noticing(notice: Callable[[], None], array: Any) -> Any:
    return array


@_noticing.defjvp
def _notice(notice: Callable[[], None], primals: tuple, tangents: tuple) -> tuple:
    notice()
    return primals[0], tangents[0]
