"""What the states of a chain stand for, in the model's own words."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from jaxrel.chain.lumping import Multisets

Columns = Mapping[str, np.ndarray]  # each with an entry for every value of one phase


def fields_of(macro: Any) -> Mapping[str, Any]:
    """The fields of a named tuple or a dataclass. Any other macro-state is the one field `state`."""
    if isinstance(macro, tuple) and hasattr(macro, "_asdict"):
        return macro._asdict()
    if dataclasses.is_dataclass(macro):
        return {field.name: getattr(macro, field.name) for field in dataclasses.fields(macro)}
    return {"state": macro}


class Legend(NamedTuple):
    """`fields` spells a macro-state. `phases` spells those of its phases that are more than the phase of one time."""

    fields: Callable[[Any], Mapping[str, Any]] = fields_of
    phases: Mapping[str, Callable[[Any], Columns]] = {}

    @staticmethod
    def of_states(columns: Callable[[], Columns]) -> "Legend":
        """For a chain of one macro-state, whose one phase is `state`."""
        return Legend(lambda _: {}, {"state": lambda _: columns()})

    def cells(self, macro: Any) -> dict[str, Any]:
        return {name: _cell(value) for name, value in self.fields(macro).items()}

    def columns(self, macro: Any, phase: str, order: int) -> Columns:
        return self.phases[phase](macro) if phase in self.phases else numbered({phase: order})


def numbered(orders: Mapping[str, int]) -> Columns:
    """The phase, counted from 1, of each of these times in their joint phase. A time of one phase has no column."""
    phases = np.indices(tuple(orders.values())).reshape(len(orders), math.prod(orders.values())) + 1
    return {f"{name}_phase": own for (name, order), own in zip(orders.items(), phases, strict=True) if order > 1}


def lumped(size: int, orders: Mapping[str, int]) -> np.ndarray:
    """Words for each multiset of `size` like units, each of which runs these times.

    >>> lumped(2, {"life": 2}).tolist()
    ['2 in life phase 1', '1 in life phase 1, 1 in life phase 2', '2 in life phase 2']
    """
    times = [[f"{name.replace('_', ' ')} {phase}" for phase in own] for name, own in numbered(orders).items()]
    conditions = [" and ".join(words) for words in zip(*times, strict=True)]
    return texts(
        [
            ", ".join(f"{members[at]} in {conditions[at]}" for at in np.flatnonzero(members))
            for members in Multisets(len(conditions)).members(size)
        ]
    )


def texts(words: Sequence[str]) -> np.ndarray:
    return np.array(words, object)


def _cell(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, tuple) and all(isinstance(entry, str) for entry in value):
        return ", ".join(value)
    return value
