"""The dimensions whose product a sweep is: each grid axis, then the sample, then the table."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.config import Axis, Config, Range
from jaxrel.config.document.writing import toml_text
from jaxrel.config.studies.specs import SweepSpec
from jaxrel.store import Column, Key

_BITS = 30  # enough for the most designs that a sweep may have
_LOW_BITS = 15  # half of them, so that both tables stay small


class Sobol:
    """The first `count` points of SciPy's sequence.

    The digits of a point are linear, under exclusive or, in the bits of its index. So the points at the powers of two
    give all others, through one table for the low bits and one for the high bits.
    """

    def __init__(self, dimensions: int, count: int, seed: int) -> None:
        from scipy.stats import qmc  # slow, and only samples need it

        engine = qmc.Sobol(dimensions, bits=_BITS, rng=seed)
        origin, steps = _digits(engine.random(1)), []
        for bit in range((count - 1).bit_length()):
            engine.fast_forward(2**bit - engine.num_generated)
            steps.append(_digits(engine.random(1)) ^ origin)
        self._low = _combinations(origin, steps[:_LOW_BITS])
        self._high = _combinations(np.zeros_like(origin), steps[_LOW_BITS:])

    def take(self, dimension: int, span: Range, indices: np.ndarray) -> np.ndarray:
        """Return one coordinate of the points at `indices`, spread over `span`."""
        digits = self._low[dimension][indices & (2**_LOW_BITS - 1)] ^ self._high[dimension][indices >> _LOW_BITS]
        share = digits * 2.0**-_BITS
        if span.log:
            values = np.exp(np.log(span.low) + share * (np.log(span.high) - np.log(span.low)))
        else:
            values = span.low + share * (span.high - span.low)
        return np.clip(values, span.low, span.high)


def _digits(point: np.ndarray) -> np.ndarray:
    return (point.T * 2**_BITS).astype(np.uint32)


def _combinations(origin: np.ndarray, steps: list[np.ndarray]) -> np.ndarray:
    table = origin
    for step in steps:
        table = np.hstack([table, table ^ step])
    return table


_LONGEST_KEPT = 2**16  # values of a longer range are worked out as needed

Positions = range | np.ndarray


class Swept(NamedTuple):
    """One input: its column in the file, and `take`, which gives what the column holds at some positions."""

    column: Column
    take: Callable[[np.ndarray], np.ndarray]


class Setting(NamedTuple):
    """Values of a dimension's structural inputs, and the positions that have them."""

    values: dict[str, Any]
    positions: Positions


@dataclass(frozen=True)
class Dimension:
    """Inputs that change together. Those in `structural` are set in the config, and the others are batched.

    `labels` go into the file with them, and set nothing.
    """

    length: int
    inputs: dict[str, Swept]
    structural: dict[str, Axis]
    labels: tuple[Swept, ...] = ()

    @property
    def stored(self) -> list[Swept]:
        return [*self.inputs.values(), *self.labels]

    @property
    def batched(self) -> list[str]:
        return [name for name in self.inputs if name not in self.structural]

    @functools.cached_property
    def settings(self) -> list[Setting]:
        """Each distinct setting, in order of appearance."""
        if not self.structural:
            return [Setting({}, range(self.length))]
        columns = (axis.values.tolist() if axis.numeric else axis.values for axis in self.structural.values())
        found: dict[Any, tuple[tuple, list[int]]] = {}
        for position, row in enumerate(zip(*columns, strict=True)):
            key = tuple(toml_text(value) if isinstance(value, list | dict) else value for value in row)
            found.setdefault(key, (row, []))[1].append(position)
        return [Setting(dict(zip(self.structural, row, strict=True)), np.array(at)) for row, at in found.values()]


def dimensions_of(config: Config) -> list[Dimension]:
    spec, batched = config.sweep, batched_inputs(config)
    dimensions = [_listed(batched, {name: axis}) for name, axis in spec.grid.items()]
    if spec.sample:
        points = Sobol(len(spec.sample), spec.samples, spec.seed)
        sampled = {
            name: Swept(Column(("inputs", name)), functools.partial(points.take, index, span))
            for index, (name, span) in enumerate(spec.sample.items())
        }
        dimensions.append(Dimension(spec.samples, sampled, {}))
    if spec.table:
        dimensions.append(_table(batched, spec))
    return dimensions


def batched_inputs(config: Config) -> tuple[str, ...]:
    """Return the inputs that vary within a batch: those that are continuous, and swept over numbers."""
    axes = config.sweep.grid | config.sweep.table
    listed = {name for name, axis in axes.items() if not axis.numeric}
    return tuple(name for name in config.sweep.inputs if name not in listed and not config.is_structural(name))


def unravel(indices: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    """Return the position along each dimension, the last changing fastest."""
    positions = []
    for length in reversed(lengths):
        # Several times faster than np.unravel_index, which does not vectorise its divisions.
        outer = indices // length
        positions.append(indices - outer * length)
        indices = outer
    return positions[::-1]


def blocks(count: int, size: int) -> Iterator[np.ndarray]:
    """Yield the numbers below `count`, `size` at a time."""
    for start in range(0, count, size):
        yield np.arange(start, min(start + size, count))


def _listed(batched: Sequence[str], axes: dict[str, Axis]) -> Dimension:
    structural = {name: axis for name, axis in axes.items() if name not in batched}
    inputs = {name: _swept(name, axis, name in structural) for name, axis in axes.items()}
    return Dimension(len(next(iter(axes.values()))), inputs, structural)


def _table(batched: Sequence[str], spec: SweepSpec) -> Dimension:
    listed = _listed(batched, spec.table)
    inputs = {
        name: swept._replace(column=replace(swept.column, unit=spec.units.get(name, "")))
        for name, swept in listed.inputs.items()
    }
    labels = tuple(_texts(("labels", heading), cells) for heading, cells in spec.labels.items())
    return replace(listed, inputs=inputs, labels=labels)


def _texts(key: Key, texts: Sequence[str]) -> Swept:
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return Swept(Column(key, "int32", labels=tuple(codes)), np.array([codes[text] for text in texts]).take)


def _swept(name: str, axis: Axis, structural: bool) -> Swept:
    key = ("inputs", name)
    if not axis.numeric:
        return _texts(key, axis.labels)
    if structural:
        return Swept(Column(key, axis.values.dtype.name), axis.values.take)
    return Swept(Column(key), axis.take if len(axis) > _LONGEST_KEPT else axis.values.take)
