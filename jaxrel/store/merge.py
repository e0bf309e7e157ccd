"""Put a result file together from its parts, a block of rows at a time."""

import errno
import os
from collections.abc import Callable, Sequence
from typing import IO, NamedTuple

import h5py
import numpy as np

from jaxrel.core.progress import doing
from jaxrel.store.checksums import write_checksums
from jaxrel.store.layout import BLOCK, KEPT_DESIGNS, KEPT_MEASURES, REASON, STATUS, Column, Layout
from jaxrel.store.parts import MissingRowsError, Part

Finish = Callable[[h5py.File], None]


class _Piece(NamedTuple):
    """The rows that one part has in a block: how many of its rows come before, and their places in the block."""

    part: Part
    skip: int
    places: np.ndarray


@doing("putting the result together")
def merge(target: IO[bytes], layout: Layout, parts: Sequence[Part], finish: Finish | None = None) -> None:
    """Write the result file. Without `finish`, which has the last word on it, the file is marked as partial.

    Raises `MissingRowsError` if a result lacks its inputs, or if a file that is not partial would lack any row.
    """
    # Sorted, so that the file does not depend on the order in which the parts were written.
    reasons = sorted({"", *(reason for part in parts for reason in part.reasons)})
    codes = {reason: code for code, reason in enumerate(reasons)}
    step = max(1, BLOCK // max(column.width for column in layout.columns))
    # From the format of HDF5 1.8 on, the file's own structure has checksums.
    with h5py.File(target, "w", libver=("v108", "v108")) as file:
        _reserve(target, layout)
        datasets = layout.create(file)
        file.attrs["backend"] = backend_of(parts)
        file.attrs["complete"] = finish is not None
        file.create_dataset("reasons", data=reasons, dtype=h5py.string_dtype()).make_scale("reasons")
        for start in range(0, layout.designs, step):
            stop = min(start + step, layout.designs)
            pieces = _pieces(parts, start, stop)
            _require_rows(pieces, stop - start, finish is not None)
            for column in layout.columns:
                datasets[column.key][start:stop] = _gather(column, pieces, stop - start, codes)
        if finish:
            finish(file)
            write_checksums(file)


def backend_of(parts: Sequence[Part]) -> str:
    """Name the back end that evaluated the parts, or several joined by a plus."""
    return "+".join(sorted({part.backend for part in parts} - {""}))


def _reserve(target: IO[bytes], layout: Layout) -> None:
    """Meet a full disk here: HDF5 cannot close a file after a failed write. It trims what it does not use."""
    if not hasattr(os, "posix_fallocate"):
        return
    headers = 2**16 + sum(2048 + 8 * len(str(one.key)) for one in layout.columns) + len(str(layout.attributes).encode())
    # The ranks, the errors, which name each number of one row up to four times, and the best designs' draws.
    added_by_finish = 8 * layout.designs + sum(4 * (64 + len(str(one.key))) * one.width for one in layout.columns)
    added_by_finish += 8 * KEPT_DESIGNS * KEPT_MEASURES * layout.attributes.get("draws", 0)
    try:
        os.posix_fallocate(target.fileno(), 0, layout.file_bytes + headers + added_by_finish)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise


def _pieces(parts: Sequence[Part], start: int, stop: int) -> list[_Piece]:
    pieces = []
    for part in parts:
        if part.first < stop and part.last >= start:
            numbers = part.numbers()
            low, high = map(int, np.searchsorted(numbers, [start, stop]))
            if low < high:
                pieces.append(_Piece(part, low, np.asarray(numbers[low:high]) - start))
    return pieces


def _require_rows(pieces: Sequence[_Piece], rows: int, whole: bool) -> None:
    inputs, results = np.zeros((2, rows), bool)
    for part, _, places in pieces:
        (results if part.has(STATUS.key) else inputs)[places] = True
    if (results & ~inputs).any() or (whole and not results.all()):
        raise MissingRowsError


def _gather(column: Column, pieces: Sequence[_Piece], rows: int, codes: dict[str, int]) -> np.ndarray:
    block = np.full(column.shape(rows), column.missing, column.dtype)
    for part, skip, places in pieces:
        if not part.has(column.key):
            continue
        if column != REASON and places[-1] - places[0] + 1 == len(places):
            part.read(column.key, skip, block[places[0] : places[-1] + 1])
            continue
        values = np.empty(column.shape(len(places)), column.dtype)
        part.read(column.key, skip, values)
        block[places] = np.array([codes[reason] for reason in part.reasons])[values] if column == REASON else values
    return block if column.labels is None else np.array(column.labels, object)[block]
