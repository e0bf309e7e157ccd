"""The folder of chunk files that a run fills, beside its output.

HDF5 does not survive a kill while it is being written. So rows go into plain files that are renamed into place once
whole, and the result file is put together from them at the end.
"""

import functools
import itertools
import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.progress import doing
from jaxrel.formats.saving import put_in_place
from jaxrel.store.layout import Column, Key, Layout

_LENGTH_BYTES = 8  # a part begins with the length of its JSON header
_CHECKSUM_BYTES = 4  # and ends with the CRC-32 of all before
_READ_BYTES = 1 << 20


class MissingRowsError(Exception):
    """The parts lack rows that must be there."""


class Rows(NamedTuple):
    """Some columns of some rows. The `reason` column indexes `reasons`."""

    numbers: np.ndarray
    columns: Mapping[Key, np.ndarray]
    reasons: Sequence[str] = ("",)
    backend: str = ""


class Part:
    """One chunk file: a header, the row numbers in ascending order, each column, and a checksum.

    A file that is damaged, or is of another study, raises `ValueError`. What the file is called does not matter.
    """

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path = path
        with path.open("rb") as file:
            if not _is_whole(file):
                raise ValueError(f"{path} does not match its checksum")
            file.seek(0)
            length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
            header = json.loads(file.read(length))
        if header["study"] != layout.digest:
            raise ValueError(f"{path} is of another study")
        self.name: str = header["name"]
        self.count: int = header["count"]
        self.first, self.last = header["span"]
        self.reasons: list[str] = header["reasons"]
        self.backend: str = header["backend"]
        self._start = _LENGTH_BYTES + length
        self._before = _row_format(tuple(layout.columns[index] for index in header["columns"]))

    def has(self, key: Key) -> bool:
        return key in self._before

    def numbers(self) -> np.ndarray:
        """Return the row numbers, mapped so that only those looked at are read."""
        return np.memmap(self.path, np.int64, "r", self._start, (self.count,))

    def read(self, key: Key, skip: int, into: np.ndarray) -> None:
        """Fill `into` with the rows of a column that follow the first `skip`."""
        with self.path.open("rb") as file:
            file.seek(self._start + self.count * self._before[key] + skip * (into.nbytes // len(into)))
            if file.readinto(into.data) != into.nbytes:
                raise MissingRowsError


class Parts:
    """The folder `<output>.parts`."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(output.name + ".parts")
        self.lock = self.folder / "jaxrel.lock"
        self._manifest = self.folder / "layout.manifest"

    def layout(self) -> Layout | None:
        """Return the layout of the run that has begun here, if one has."""
        try:
            return Layout.from_json(self._manifest.read_text("utf-8"), self.folder)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ConfigError:
            raise
        except (ValueError, KeyError, TypeError):
            raise ConfigError(f"{self._manifest}: the file is damaged") from None

    def begin(self, layout: Layout) -> None:
        self.clear()
        with self.replacing(self._manifest) as file:
            file.write(layout.to_json().encode())

    def clear(self) -> None:
        """Delete what runs have written here, and nothing else."""
        # The manifest goes first: without it, whatever a kill leaves behind counts for nothing.
        for path in (self._manifest, *self.files(), *self.folder.glob("*.unfinished")):
            path.unlink(missing_ok=True)

    def files(self) -> list[Path]:
        return sorted(filter(Path.is_file, self.folder.glob("*.rows")))

    @doing("checking the saved rows")
    def read(self, layout: Layout) -> list[Part]:
        """Return the parts that are whole and of this study. They may overlap, as when a sync tool has copied one."""
        parts = []
        for path in self.files():
            try:
                parts.append(Part(path, layout))
            except (ValueError, KeyError, OSError):
                continue  # its rows count as not evaluated
        return parts

    def write(self, name: str, layout: Layout, batches: Sequence[Rows]) -> None:
        """Save batches that have the same columns and reasons as one part."""
        numbers = np.concatenate([batch.numbers for batch in batches], dtype=np.int64)
        order = np.argsort(numbers, kind="stable") if (numbers[1:] < numbers[:-1]).any() else None
        columns = {index: column for index, column in enumerate(layout.columns) if column.key in batches[0].columns}
        header = {
            "study": layout.digest,
            "name": name,
            "count": len(numbers),
            "span": [int(numbers.min()), int(numbers.max())],
            "columns": list(columns),
            "reasons": list(batches[0].reasons),
            "backend": batches[0].backend,
        }
        text = json.dumps(header).encode()
        pieces = itertools.chain(
            [len(text).to_bytes(_LENGTH_BYTES, "little") + text],
            _in_order([numbers], "int64", order),
            *(_in_order([batch.columns[one.key] for batch in batches], one.dtype, order) for one in columns.values()),
        )
        with self.replacing(self.folder / f"{name}-{numbers.min():012}.rows") as file:
            checksum = 0
            for piece in pieces:
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
            file.write(checksum.to_bytes(_CHECKSUM_BYTES, "little"))

    @contextmanager
    def replacing(self, target: Path) -> Iterator[BinaryIO]:
        """Give a file that becomes `target`, in one step, once it is whole and on the disk."""
        draft = self.folder / f"{target.stem[:100]}.unfinished"
        try:
            with draft.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            put_in_place(draft, target)
        finally:
            draft.unlink(missing_ok=True)


@functools.lru_cache(maxsize=256)
def _row_format(columns: tuple[Column, ...]) -> dict[Key, int]:
    """Return the bytes of a row that come before each column. The many parts of a long run share these."""
    before, size = {}, np.dtype(np.int64).itemsize
    for column in columns:
        before[column.key], size = size, size + column.row_bytes
    return before


def _in_order(pieces: list[np.ndarray], dtype: str, order: np.ndarray | None) -> Iterator[bytes | memoryview]:
    for piece in pieces if order is None else [np.concatenate(pieces)[order]]:
        yield np.ascontiguousarray(piece, dtype).data


def _is_whole(file: BinaryIO) -> bool:
    checksum, size = 0, os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES
    for start in range(0, size, _READ_BYTES):
        checksum = zlib.crc32(file.read(min(_READ_BYTES, size - start)), checksum)
    return size > _LENGTH_BYTES and file.read() == checksum.to_bytes(_CHECKSUM_BYTES, "little")
