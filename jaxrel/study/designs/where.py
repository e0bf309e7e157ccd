"""Which combinations of a sweep's dimensions pass `where`, and so which row each design has."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel.config import Config
from jaxrel.config.document.inputs import fetch, names_in
from jaxrel.core.errors import ConfigError
from jaxrel.study.designs.bitset import Bits
from jaxrel.study.designs.dimensions import Dimension, Swept, blocks, unravel

_BLOCK = 2**16

InputSource = tuple[int, Callable[[np.ndarray], np.ndarray]]  # a dimension, and the values at positions along it


class WhereFilter:
    """The outcome of `where`. It is not kept for the inner dimensions, which have no bearing on it."""

    def __init__(self, config: Config, dimensions: Sequence[Dimension]) -> None:
        where, lengths = config.sweep.where, [dimension.length for dimension in dimensions]
        found = {name: _source(config, dimensions, name) for name in (where.names if where else ())}
        sources = {name: source for name, source in found.items() if source}
        fixed = {name: config.value(name) for name in found if name not in sources}
        self.dimensions = frozenset(index for index, _ in sources.values())
        depth = max(self.dimensions, default=-1) + 1
        self._inner = math.prod(lengths[depth:])
        combinations = math.prod(lengths[:depth])
        self._passing = Bits(combinations)
        for indices in blocks(combinations, _BLOCK):
            positions = unravel(indices, lengths[:depth])
            values = {name: take(positions[index]) for name, (index, take) in sources.items()}
            passes = where.evaluate(fixed | values) if where else True
            self._passing.add(indices[np.broadcast_to(passes, indices.shape)])
        self.count = len(self._passing) * self._inner
        if not self.count:
            raise ConfigError("sweep.where: no combination meets the condition, so the sweep has no designs")
        self.keeps_all = len(self._passing) == combinations

    def passes(self, combinations: np.ndarray) -> np.ndarray:
        return self._passing.holds(combinations // self._inner)

    def rows(self, combinations: np.ndarray) -> np.ndarray:
        """Return the rows of combinations that pass."""
        outer = combinations // self._inner
        return combinations - (outer - self._passing.rank(outer)) * self._inner


def _source(config: Config, dimensions: Sequence[Dimension], name: str) -> InputSource | None:
    """Find the swept input that `name` is, or is a part of."""
    path = config.locate(name).path
    holders = [
        (len(target.path), index, other)
        for index, dimension in enumerate(dimensions)
        for other in dimension.inputs
        if (target := config.locate(other)).covers(path)
    ]
    if not holders:
        return None
    depth, index, other = max(holders)
    axis = dimensions[index].structural.get(other)
    if depth == len(path) or axis is None or axis.numeric:
        return index, _labelled(dimensions[index].inputs[other])
    return index, np.array([_part(value, path[depth:], name, other) for value in axis.values]).take


def _labelled(swept: Swept) -> Callable[[np.ndarray], np.ndarray]:
    if swept.column.labels is None:
        return swept.take
    labels = np.array(swept.column.labels, object)
    return lambda positions: labels[swept.take(positions)]


def _part(value: Any, path: tuple, name: str, holder: str) -> Any:
    part = fetch(value, path) if isinstance(value, list | dict) else value  # one cost stands for all phases
    if part is None or isinstance(part, list | dict):
        raise ConfigError(f"sweep.where: {name} is not a single value in every {holder} listed; test {holder} itself")
    if isinstance(part, str) and path[-1] != "family":
        instead = names_in(part) or (holder,)
        raise ConfigError(f"sweep.where: {name} is an expression in a {holder} listed; test {instead[0]} instead")
    return part
