"""Fold the rows of a result back into the grid that they came from, a block of rows at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxrel.analysis.table import Table
from jaxrel.core.errors import LimitError
from jaxrel.core.limits import MAX_EMPTY_CELLS


class _Folding(NamedTuple):
    sizes: dict[str, int]  # of the dimensions
    first: slice | np.ndarray  # a row for each place along `point`
    cells: np.ndarray | None  # each row's place in the flattened grid; None if that is its own number


def to_dataset(table: Table, gridded: bool) -> xr.Dataset:
    """Return every column of the table. Transient measures are `transient.<measure>`, along `time`."""
    grid = table.grid if gridded else []
    others = [name for name in (*table.labels, *table.inputs) if name not in (*table.optimised, *grid)]
    if grid:
        axes = {name: _distinct(table, name) for name in grid}
        sizes, first, cells = _in_order(table, axes, others) or _with_holes(table, axes, others)
        coords: dict[str, Any] = {name: axis.to_numpy() for name, axis in axes.items()}
        coords |= {name: ("point", table.read(name, first)) for name in others}
    else:
        sizes, cells = {"design": table.size}, None
        coords = {"design": table.read("design"), **{name: ("design", table.read(name)) for name in others}}

    def variable(read: Callable[[slice], np.ndarray], *more: str) -> xr.Variable:
        # Without `fastpath`, xarray searches a column of text for dates, in six times its room.
        return xr.Variable((*sizes, *more), _gathered(table, read, cells, tuple(sizes.values())), fastpath=True)

    flat = [name for name in table.columns if name not in coords and not table.is_timed(name)]
    variables = {name: variable(partial(table.read, name)) for name in (*table.stationary, *flat)}
    for name, dataset in table.transient.items():
        variables[f"transient.{name}"] = variable(dataset.__getitem__, "time")
        coords["time"] = table.times
    for name, dataset in table.transient_errors.items():
        variables[f"error.transient.{name}"] = variable(dataset.__getitem__, "time")
    if "optimize/path" in table.file:
        variables["optimize.path"] = variable(table.file["optimize/path"].__getitem__, "step")
    dataset = xr.Dataset(variables, coords, attrs=table.attrs | {"complete": int(table.complete)})
    dataset["status"].attrs = {name: value for name, value in table.file["status"].attrs.items() if "flag" in name}
    for name, unit in table.units.items():
        dataset[name].attrs["units"] = unit
    return dataset


def _distinct(table: Table, name: str) -> pd.Index:
    """Return a column's values in order of appearance."""
    values = pd.Index(np.concatenate([pd.unique(table.read(name, block)) for block in table.blocks()]), copy=False)
    return values.unique()


def _cells(table: Table, axes: dict[str, pd.Index], block: slice) -> np.ndarray:
    cells = np.zeros(block.stop - block.start, np.int64)
    for name, axis in axes.items():
        values = table.read(name, block)
        # A hash table of a long axis would take several times its room.
        places = axis.searchsorted(values) if axis.is_monotonic_increasing else axis.get_indexer(pd.Index(values))
        cells = cells * len(axis) + places
    return cells


def _in_order(table: Table, axes: dict[str, pd.Index], others: list[str]) -> _Folding | None:
    """Fold a file that has every cell of the grid in turn, each with the same points. Most files do."""
    points, rest = divmod(table.size, math.prod(map(len, axes.values())))
    if rest:
        return None
    for block in table.blocks():
        cells, places = np.divmod(table.read("design", block), points)
        if (_cells(table, axes, block) != cells).any():
            return None
        if not all(np.array_equal(table.read(name, block), table.read(name, places)) for name in others):
            return None
    sizes = {name: len(axis) for name, axis in axes.items()}
    return _Folding(sizes | ({"point": points} if others or points > 1 else {}), slice(points), None)


def _with_holes(table: Table, axes: dict[str, pd.Index], others: list[str]) -> _Folding:
    """Fold any file. Holes upset the order in which values first appear, so then this sorts the `axes`."""
    points = _numbered({name: table.read(name) for name in others}) if others else None
    count = 1 if points is None else int(points.max()) + 1
    _require_room(table, size := math.prod(map(len, axes.values())) * count)

    def located() -> np.ndarray:
        cells = np.empty(table.size, np.int64)
        for block in table.blocks():
            cells[block] = _cells(table, axes, block) * count + (0 if points is None else points[block])
        return cells

    cells = located()
    taken = np.zeros(size, bool)
    taken[cells] = True
    if np.count_nonzero(taken) < table.size:
        # Equal designs, as from a value listed twice or two equal table rows, each keep a place of their own.
        points = _numbered({"point": cells % count, "repeat": pd.Series(cells).groupby(cells).cumcount().to_numpy()})
        count = int(points.max()) + 1
        _require_room(table, size := math.prod(map(len, axes.values())) * count)
    del cells
    if size > table.size:
        axes |= {name: axis.sort_values() for name, axis in axes.items() if not table.is_text(name)}
    sizes = {name: len(axis) for name, axis in axes.items()}
    if points is None:
        return _Folding(sizes, slice(0), located())
    return _Folding(sizes | {"point": count}, np.unique(points, return_index=True)[1], located())


def _require_room(table: Table, cells: int) -> None:
    if cells - table.size > MAX_EMPTY_CELLS:
        raise LimitError(f"the grid has {cells:,} cells for {table.size:,} designs; use gridded=False for one row each")


def _numbered(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Number the distinct rows in order of appearance."""
    return pd.DataFrame(columns).groupby(list(columns), sort=False, dropna=False).ngroup().to_numpy()


def _gathered(
    table: Table, read: Callable[[slice], np.ndarray], cells: np.ndarray | None, shape: tuple[int, ...]
) -> np.ndarray:
    like = read(slice(0))
    flat = (math.prod(shape), *like.shape[1:])
    if flat[0] == table.size:
        whole = np.empty(flat, like.dtype)
    else:
        whole = np.full(flat, "", object) if like.dtype == object else np.full(flat, np.nan)
    for block in table.blocks():
        whole[block if cells is None else cells[block]] = read(block)
    return whole.reshape(*shape, *like.shape[1:])
