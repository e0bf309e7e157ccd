"""Tell a damaged result from a whole one.

HDF5 reads zeroed numbers without complaint, and its own Fletcher checksum passes a zeroed chunk. The sums here are of
values, not of the file's bytes, so a user may still add attributes and datasets to a result, or compress it.

The heaps in which HDF5 keeps text are checked before it reads them, since on a zeroed one it loops for ever. Their
layout is that of a "global heap collection" in the HDF5 file format specification.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from jaxrel.core.errors import Status
from jaxrel.store.layout import BLOCK

CHECKSUMS = "checksums"

# What h5py raises for a file that makes no sense depends on where HDF5 stumbles.
UNREADABLE = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, AttributeError, OverflowError)


def write_checksums(file: h5py.File) -> None:
    attributes = {name: _of_attribute(value) for name, value in file.attrs.items()}
    datasets = {path: _of_dataset(file[path]) for path in _dataset_paths(file)}
    file.attrs[CHECKSUMS] = json.dumps({"attributes": attributes, "datasets": datasets})


def find_damage(file: h5py.File) -> str | None:
    """Say what is wrong with a result, if anything is. This reads all of it."""
    try:
        attributes = dict(file.attrs)
        if CHECKSUMS not in attributes:
            return _find_nonsense(file)
        sums = json.loads(attributes[CHECKSUMS])
        for name, expected in sums["attributes"].items():
            if _of_attribute(attributes[name]) != expected:
                return f"its attribute {name} does not match its checksum"
        for path, expected in sums["datasets"].items():
            if _of_dataset(file[path]) != expected:
                return f"/{path} does not match its checksum"
    except UNREADABLE:
        return "a part of it is missing or cannot be read"
    return None


def _find_nonsense(file: h5py.File) -> str | None:
    """The first release wrote no checksums. Its files must at least be readable, and their codes must agree."""
    for path in _dataset_paths(file):
        _of_dataset(file[path])
    for start in range(0, len(file["status"]), BLOCK):
        status, reason = (file[name][start : start + BLOCK] for name in ("status", "reason"))
        if not np.isin(status, list(Status)).all() or reason.min() < 0 or reason.max() >= len(file["reasons"]):
            return "/status or /reason holds an unknown code"
    return None


def _dataset_paths(file: h5py.File) -> list[str]:
    paths: list[str] = []
    file.visititems(lambda path, member: paths.append(path) if isinstance(member, h5py.Dataset) else None)
    return paths


def _of_attribute(value: Any) -> int:
    return zlib.crc32(str(value).encode(errors="surrogateescape"))


def _of_dataset(dataset: h5py.Dataset) -> int:
    if not dataset.shape:
        return _of_attribute(dataset[()])
    total, step = 0, max(1, BLOCK // max(1, math.prod(dataset.shape[1:])))
    for start in range(0, len(dataset), step):
        block = dataset[start : start + step]
        total = zlib.crc32(b"\0".join(block.ravel().tolist()) + b"\0" if block.dtype == object else block, total)
    return total


_SIGNATURE = b"GCOL\x01\0\0\0"
_HEADER = struct.Struct("<H6xQ")  # an entry's index and size; a heap's own size is in the same place
_READ_BYTES = 1 << 20


def heaps_are_whole(path: Path) -> bool:
    with path.open("rb") as file:
        return all(_is_whole(file, start) for start in _starts(file))


def _starts(file: BinaryIO) -> Iterator[int]:
    for offset in range(0, os.fstat(file.fileno()).st_size, _READ_BYTES):
        file.seek(offset)
        block, at = file.read(_READ_BYTES + len(_SIGNATURE) - 1), -1
        while (at := block.find(_SIGNATURE, at + 1)) >= 0:
            yield offset + at


def _is_whole(file: BinaryIO, start: int) -> bool:
    file.seek(start + len(_SIGNATURE))
    size = int.from_bytes(file.read(8), "little")
    if start + size > os.fstat(file.fileno()).st_size:
        return False
    file.seek(start)
    heap, at = file.read(size), _HEADER.size
    while at + _HEADER.size <= size:
        index, length = _HEADER.unpack_from(heap, at)
        if not index:  # the free space, which comes last
            return at + length == size
        at += _HEADER.size + (length + 7 & ~7)
    return at <= size
