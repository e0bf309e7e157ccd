"""The folder of chunk files that a run fills, beside its output.

HDF5 does not survive a kill while it is being written. So rows go into plain files that are renamed into place once
whole, and the result file is put together from them at the end.
"""

import functools
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from jaxrel.errors import ConfigError
from jaxrel.store.layout import Column, Key, Layout

_LENGTH_BYTES = 8  # a part begins with the length of its JSON header


class Rows(NamedTuple):
    """Some columns of some rows. The `reason` column indexes `reasons`."""

    numbers: np.ndarray
    columns: Mapping[Key, np.ndarray]
    reasons: Sequence[str] = ("",)
    backend: str = ""


class Part:
    """One chunk file: a header, the row numbers in ascending order, then each column."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.name = path, path.name.partition("-")[0]
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
            header = json.loads(file.read(min(length, size)))
        self.count: int = header["count"]
        self.first, self.last = header["span"]
        self.reasons: list[str] = header["reasons"]
        self.backend: str = header["backend"]
        self._start = _LENGTH_BYTES + length
        self._before, row_bytes = _row_format(tuple(layout.columns[index] for index in header["columns"]))
        if self._start + self.count * row_bytes != size:
            raise ValueError(f"{path} is cut short")

    def has(self, key: Key) -> bool:
        return key in self._before

    def numbers(self) -> np.ndarray:
        """Return the row numbers, mapped so that only those looked at are read."""
        return np.memmap(self.path, np.int64, "r", self._start, (self.count,))

    def read(self, key: Key, skip: int, into: np.ndarray) -> None:
        """Fill `into` with the rows of a column that follow the first `skip`."""
        with self.path.open("rb") as file:
            file.seek(self._start + self.count * self._before[key] + skip * (into.nbytes // len(into)))
            file.readinto(into.data)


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
        for path in (self._manifest, *self.folder.glob("*.rows"), *self.folder.glob("*.unfinished")):
            path.unlink(missing_ok=True)

    def read(self, layout: Layout) -> list[Part]:
        """Return the parts that are whole. The rows of a damaged one count as not evaluated."""
        parts = []
        for path in sorted(self.folder.glob("*.rows")):
            try:
                parts.append(Part(path, layout))
            except (ValueError, KeyError, IndexError, TypeError):
                continue
        return parts

    def write(self, name: str, layout: Layout, batches: Sequence[Rows]) -> None:
        """Save batches that have the same columns and reasons as one part."""
        numbers = np.concatenate([batch.numbers for batch in batches], dtype=np.int64)
        order = np.argsort(numbers, kind="stable") if (numbers[1:] < numbers[:-1]).any() else None
        columns = {index: column for index, column in enumerate(layout.columns) if column.key in batches[0].columns}
        header = {
            "count": len(numbers),
            "span": [int(numbers.min()), int(numbers.max())],
            "columns": list(columns),
            "reasons": list(batches[0].reasons),
            "backend": batches[0].backend,
        }
        text = json.dumps(header).encode()
        with self.replacing(self.folder / f"{name}-{numbers.min():012}.rows") as file:
            file.write(len(text).to_bytes(_LENGTH_BYTES, "little") + text)
            _write_column(file, [numbers], "int64", order)
            for column in columns.values():
                _write_column(file, [batch.columns[column.key] for batch in batches], column.dtype, order)

    @contextmanager
    def replacing(self, target: Path) -> Iterator[BinaryIO]:
        """Give a file that becomes `target`, in one step, once it is whole and on the disk."""
        draft = self.folder / f"{target.stem[:100]}.unfinished"
        try:
            with draft.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@functools.lru_cache(maxsize=256)
def _row_format(columns: tuple[Column, ...]) -> tuple[dict[Key, int], int]:
    """Return the bytes of a row that come before each column, and in all. The many parts of a long run share these."""
    before, size = {}, np.dtype(np.int64).itemsize
    for column in columns:
        before[column.key], size = size, size + column.row_bytes
    return before, size


def _write_column(file: BinaryIO, pieces: Iterable[np.ndarray], dtype: str, order: np.ndarray | None) -> None:
    for piece in pieces if order is None else [np.concatenate(list(pieces))[order]]:
        file.write(np.ascontiguousarray(piece, dtype).data)
