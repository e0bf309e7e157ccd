"""What `[sweep]` and `[optimize]` ask for."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrel.config.document.writing import toml_text
from jaxrel.core.expressions.evaluation import Condition


class Range(NamedTuple):
    low: float
    high: float
    log: bool = False


class Axis:
    """The values of one input: an array of numbers or of booleans, or else a list of TOML values."""

    def __init__(self, values: np.ndarray | list[Any]) -> None:
        self._values = values

    def __len__(self) -> int:
        return len(self._values)

    @property
    def values(self) -> Any:
        return self._values

    @property
    def numeric(self) -> bool:
        """Whether `values` is an array. If not, each value has to be set with `Config.override`."""
        return not isinstance(self._values, list)

    @functools.cached_property
    def labels(self) -> Any:
        """The values as a result file holds them: a section by its name, a list as TOML text."""
        if self.numeric:
            return self.values
        named = (value.get("name", value) if isinstance(value, dict) else value for value in self.values)
        return [value if isinstance(value, str) else toml_text(value) for value in named]

    def take(self, positions: np.ndarray) -> np.ndarray:
        """The labels at these positions."""
        return (self.values if self.numeric else np.array(self.labels, object))[positions]


class SpacedAxis(Axis):
    """Evenly spaced values, both ends included. `take` works them out as needed, so a long axis needs no memory."""

    def __init__(self, span: Range, count: int) -> None:
        super().__init__(np.empty(0))
        self.span, self.count = span, count

    def __len__(self) -> int:
        return self.count

    @property
    def values(self) -> np.ndarray:
        if not len(self._values):
            self._values = self.take(np.arange(self.count))
        return np.asarray(self._values)

    def take(self, positions: np.ndarray) -> np.ndarray:
        low, high, log = self.span
        first, last = (math.log10(low), math.log10(high)) if log else (low, high)
        values = np.asarray(positions) * ((last - first) / max(self.count - 1, 1)) + first
        values = np.where(positions == self.count - 1, high, 10.0**values if log else values)
        return np.where(positions == 0, low, values)


@dataclass(frozen=True)
class SweepSpec:
    """The designs are `grid` × `samples` × the rows of `table`, less those that fail `where`.

    `labels` holds the table's columns that are no inputs, by heading, and `units` what its headings say of inputs.
    """

    grid: dict[str, Axis] = field(default_factory=dict)
    sample: dict[str, Range] = field(default_factory=dict)
    samples: int = 1
    seed: int = 0
    table: dict[str, Axis] = field(default_factory=dict)
    where: Condition | None = None
    measures: tuple[str, ...] | None = None
    transient: tuple[str, ...] = ()
    gradients: tuple[str, ...] = ()
    labels: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def inputs(self) -> Sequence[str]:
        return (*self.grid, *self.sample, *self.table)

    @property
    def size(self) -> int:
        """The number of designs before `where`."""
        rows = max(map(len, self.table.values()), default=1)
        return math.prod(map(len, self.grid.values())) * self.samples * rows


@dataclass(frozen=True)
class OptimizeSpec:
    objective: str
    maximize: bool
    over: dict[str, Range]
    subject_to: tuple[Condition, ...] = ()
    starts: int = 1
    seed: int = 0
