"""The designs of a sweep, grouped by structure and generated a block at a time, and the config of each group."""

import contextlib
import itertools
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.config import Config
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.limits import MAX_STRUCTURES
from jaxrel.store.layout import BLOCK, Column
from jaxrel.store.parts import Rows
from jaxrel.study.designs.dimensions import Positions, blocks, dimensions_of, unravel
from jaxrel.study.designs.where import WhereFilter

_LEAST_BLOCK = 2**13  # fewer combinations at a time would be slow where few of them pass


class DesignGroup(NamedTuple):
    """The designs that share a structure: its inputs, and the positions along each dimension that have them."""

    number: int
    settings: dict[str, Any]
    positions: tuple[Positions, ...]
    designs: int


class Batch(NamedTuple):
    """Some designs of one group: their rows in the file, and their continuous inputs."""

    rows: np.ndarray
    values: dict[str, np.ndarray]


class Designs:
    """All designs of a config, in memory that does not grow with their number."""

    def __init__(self, config: Config) -> None:
        self._dimensions = dimensions_of(config)
        structures = math.prod(len(dimension.settings) for dimension in self._dimensions)
        if structures > MAX_STRUCTURES:
            names = ", ".join(name for dimension in self._dimensions for name in dimension.structural)
            raise LimitError(f"sweep: {names} make {structures:,} structures, and the limit is {MAX_STRUCTURES:,}")
        self._selection = WhereFilter(config, self._dimensions)
        self.count = self._selection.count
        self.batched = tuple(name for dimension in self._dimensions for name in dimension.batched)

    @property
    def columns(self) -> list[Column]:
        return [swept.column for dimension in self._dimensions for swept in dimension.stored]

    def groups(self) -> Iterator[DesignGroup]:
        """Yield the structures that have any design."""
        for number, settings in enumerate(itertools.product(*(dimension.settings for dimension in self._dimensions))):
            positions = tuple(setting.positions for setting in settings)
            if designs := self._count(positions):
                values = {name: value for setting in settings for name, value in setting.values.items()}
                yield DesignGroup(number, values, positions, designs)

    def inputs(self) -> Iterator[Rows]:
        """Yield the inputs and labels of all designs, in the order of the file."""
        everywhere = [range(dimension.length) for dimension in self._dimensions]
        for rows, positions in self._walk(everywhere, range(len(everywhere)), BLOCK):
            pairs = zip(self._dimensions, positions, strict=True)
            yield Rows(rows, {swept.column.key: swept.take(at) for dim, at in pairs for swept in dim.stored})

    def group_of(self, row: int, groups: Iterable[DesignGroup]) -> DesignGroup:
        """Return the one among `groups` that has the design in this row of the file."""
        everywhere = [range(dimension.length) for dimension in self._dimensions]
        if self._selection.keeps_all:
            places = [at[0] for at in unravel(np.array([row]), list(map(len, everywhere)))]
        else:
            walk = self._walk(everywhere, range(len(everywhere)), BLOCK)
            rows, positions = next(block for block in walk if block[0][-1] >= row)
            places = [at[row - rows[0]] for at in positions]
        return next(group for group in groups if all(map(operator.contains, group.positions, map(int, places))))

    def batches(self, group: DesignGroup, size: int, cost_only: Collection[str] = ()) -> Iterator[Batch]:
        """Yield a group's designs, `size` at a time. Those that differ only in `cost_only` are neighbours."""
        dimensions = self._dimensions
        order = sorted(range(len(dimensions)), key=lambda at: all(name in cost_only for name in dimensions[at].batched))
        walk = self._walk(group.positions, order, size * -(-_LEAST_BLOCK // size))
        for rows, *positions in _regrouped(([rows, *positions] for rows, positions in walk), size):
            pairs = zip(dimensions, positions, strict=True)
            values = {name: dim.inputs[name].take(at) for dim, at in pairs for name in dim.batched}
            yield Batch(rows, {name: np.asarray(column, float) for name, column in values.items()})

    def _count(self, positions: Sequence[Positions]) -> int:
        if self._selection.keeps_all:
            return math.prod(map(len, positions))
        tested = [among if at in self._selection.dimensions else among[:1] for at, among in enumerate(positions)]
        passing = sum(len(rows) for rows, _ in self._walk(tested, range(len(tested)), BLOCK))
        return passing * math.prod(map(len, positions)) // math.prod(map(len, tested))

    def _walk(
        self, among: Sequence[Positions], order: Sequence[int], step: int
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield the rows and positions of the designs `among` some positions, with dimensions nested in `order`."""
        lengths = [len(among[at]) for at in order]
        for indices in blocks(math.prod(lengths), step):
            places = dict(zip(order, unravel(indices, lengths), strict=True))
            positions = [places[at] if isinstance(some, range) else some[places[at]] for at, some in enumerate(among)]
            combinations = np.zeros_like(indices)
            for dimension, position in zip(self._dimensions, positions, strict=True):
                combinations = combinations * dimension.length + position
            if self._selection.keeps_all:
                yield combinations, positions
            elif (kept := self._selection.passes(combinations)).any():
                yield self._selection.rows(combinations[kept]), [position[kept] for position in positions]


def _regrouped(pieces: Iterable[list[np.ndarray]], size: int) -> Iterator[list[np.ndarray]]:
    """Cut and join columns of any length into columns of `size`, and a rest."""
    rest: list[np.ndarray] = []
    for piece in pieces:
        columns = [np.concatenate(pair) for pair in zip(rest, piece, strict=True)] if rest else piece
        whole = len(columns[0]) // size * size
        for start in range(0, whole, size):
            yield [column[start : start + size] for column in columns]
        rest = [column[whole:] for column in columns] if whole < len(columns[0]) else []
    if rest:
        yield rest


_KEPT = 32  # each takes some 200 kB, and making one again takes little beside compiling its structure
_LOOKED_AT = 2**16  # the first designs of a group, among which a valid one is sought
_TRIED = 9  # of those, evenly spaced; each try checks a whole config


class GroupConfigs:
    def __init__(self, config: Config, designs: Designs) -> None:
        # The table is too large to go to a cluster with every batch.
        self._base = replace(config, sweep=replace(config.sweep, table={}, labels={}))
        self._designs = designs
        self._kept: dict[int, Config] = {}

    def of(self, group: DesignGroup) -> Config:
        """Return the config with a group's structural inputs set, or raise `ConfigError` if they make no system."""
        config = self._kept.get(group.number) or self._configured(group)
        if len(self._kept) < _KEPT:
            self._kept[group.number] = config
        return config

    def _configured(self, group: DesignGroup) -> Config:
        try:
            return self._base.override(group.settings)
        except ConfigError as error:
            if isinstance(error, LimitError) or not self._designs.batched:
                raise
            # The fault may be a key that a continuous axis sets. Any valid design then stands for them all.
            rows, values = next(self._designs.batches(group, _LOOKED_AT))
            for at in np.unique(np.linspace(0, len(rows) - 1, _TRIED, dtype=int)):
                with contextlib.suppress(ConfigError):
                    return self._base.override(group.settings | {name: some[at] for name, some in values.items()})
            raise
