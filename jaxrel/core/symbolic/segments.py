"""Segmented sums: the sums of consecutive runs of terms, such as the rows of a sparse matrix.

A scatter-add would round differently from run to run on a GPU. So the segments are padded to one width, gathered and
summed along it. If their lengths are very unequal, they are cut into pieces, whose sums are summed in the same way.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

_WIDTH = 8  # terms in each piece of a long segment, when padding all to the longest would waste too much
_SMALL = 256  # for so few terms the layout costs more than the sums, and a search asks for it at every step

# The terms of each row, which of them count (None for all), and the rows of each sum (None for one each).
_SumLayout = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]


def segment_sums(xp: Any, starts: np.ndarray, terms: Callable[[np.ndarray], Any]) -> Any:
    """Sum the terms `starts[i]` up to `starts[i + 1]`. `terms(index)` gathers them, and may add trailing axes."""
    small = starts[-1] + len(starts) < _SMALL
    index, used, piece_starts = _small_layout(tuple(starts.tolist())) if small else _layout(starts)
    values = terms(index)
    if used is not None:
        values = xp.where(used.reshape(used.shape + (1,) * (values.ndim - 2)), values, 0.0)
    sums = values.sum(axis=1)
    return sums if piece_starts is None else segment_sums(xp, piece_starts, lambda index: take(sums, index))


def _layout(starts: np.ndarray) -> _SumLayout:
    counts = np.diff(starts)
    longest = int(counts.max(initial=0))
    whole = longest * len(counts) <= 2 * starts[-1] + 512 or longest <= _WIDTH
    width = longest if whole else _WIDTH
    pieces = np.ones_like(counts) if whole else -(-counts // width)
    piece_starts = np.append(0, np.cumsum(pieces))
    owner = np.repeat(np.arange(len(counts)), pieces)
    index = (starts[owner] + (np.arange(len(owner)) - piece_starts[owner]) * width)[:, None] + np.arange(width)
    used = index < starts[owner + 1, None]
    return np.where(used, index, 0).astype(np.int32), None if used.all() else used, None if whole else piece_starts


@functools.lru_cache(maxsize=256)
def _small_layout(starts: tuple[int, ...]) -> _SumLayout:
    return _layout(np.array(starts))


def spans(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges of `counts` indices from each of `starts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def take(values: Any, index: Any) -> Any:
    """`values[index]` for indices known to be in range, which spares JAX its guards."""
    if isinstance(values, np.ndarray):
        return values[index]
    if isinstance(index, np.ndarray) and index.ndim == 1 and len(index) and (np.diff(index.astype(int)) == 1).all():
        return values[int(index[0]) : int(index[-1]) + 1]
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
