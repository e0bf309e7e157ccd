"""Open a result, whether its run has finished or not."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.progress import doing
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.store.checksums import UNREADABLE, find_damage, heaps_are_whole
from jaxrel.store.layout import BLOCK, ERROR_ESTIMATE, NOTES, require_known_format
from jaxrel.store.merge import merge
from jaxrel.store.parts import MissingRowsError, Parts


@contextmanager
def open_file(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Give the result at `path` as an HDF5 file, to read.

    For a run that is under way or was stopped, that is a temporary file of what has been saved so far: its attribute
    `complete` is false, and designs still to come have the status `PENDING`.
    """
    path = Path(path)
    with ExitStack() as stack:
        if not os.path.exists(path):
            snapshot = stack.enter_context(tempfile.TemporaryFile())
            # A run that ends meanwhile deletes its parts, but only after its result is in place.
            if _assemble(path, snapshot) and not path.exists():
                yield stack.enter_context(h5py.File(snapshot, "r"))
                return
        yield stack.enter_context(open_finished(path))


def open_finished(path: Path) -> h5py.File:
    """Open a result, having checked all of it."""
    if not os.path.exists(path):
        raise ConfigError(f"{path}: no such file")
    if not path.is_file():
        raise ConfigError(f"{path}: not a jaxrel result: it is not a file")
    try:
        file = h5py.File(path, "r")
    except UNREADABLE as error:
        code = getattr(error, "errno", None)
        cause = os.strerror(code) if code else "not a jaxrel result: it is not HDF5, or is damaged"
        raise ConfigError(f"{path}: {cause}") from None
    try:
        _require_result(file, path)
    except BaseException:
        file.close()
        raise
    return file


@doing("checking the result file")
def _require_result(file: h5py.File, path: Path) -> None:
    try:
        version = file.attrs["format_version"] if "format_version" in file.attrs else None  # noqa: SIM401
        is_result = "status" in file and "config" in file.attrs
    except UNREADABLE:
        raise ConfigError(f"{path}: the result file is damaged: its contents cannot be listed") from None
    if isinstance(version, int | np.integer):
        require_known_format(int(version), path)
    if not isinstance(version, int | np.integer) or not is_result:
        raise ConfigError(f"{path}: not a jaxrel result: it is some other HDF5 file, or is damaged")
    if damage := find_damage(file) if heaps_are_whole(path) else "its text cannot be read":
        raise ConfigError(f"{path}: the result file is damaged: {damage}")


def has_pending(file: h5py.File) -> bool:
    status = file["status"]
    return any((status[start : start + BLOCK] == Status.PENDING).any() for start in range(0, len(status), BLOCK))


def count_failures(file: h5py.File) -> dict[str, int]:
    """Return how many designs failed for each reason, the commonest first."""
    reasons = file["reasons"].asstr()[:]
    counts = np.zeros(len(reasons), np.int64)
    if len(reasons) > 1:
        for start in range(0, len(file["reason"]), BLOCK):
            counts += np.bincount(file["reason"][start : start + BLOCK], minlength=len(reasons))
    return {reasons[code]: int(counts[code]) for code in np.argsort(-counts, kind="stable") if code and counts[code]}


def read_notes(file: h5py.File) -> list[str]:
    return json.loads(file.attrs.get(NOTES, "[]"))


def read_error_estimate(file: h5py.File) -> ErrorEstimate | None:
    return ErrorEstimate.from_json(file.attrs[ERROR_ESTIMATE]) if ERROR_ESTIMATE in file.attrs else None


def _assemble(path: Path, target: IO[bytes]) -> bool:
    parts = Parts(Path(os.path.realpath(path)))
    if (layout := parts.layout()) is None:
        return False
    try:
        begun = bool(parts.files())
        if not (whole := parts.read(layout)) and begun:
            raise MissingRowsError
        merge(target, layout, whole)
    except FileNotFoundError:
        return False
    except MissingRowsError:
        if not path.exists():
            raise ConfigError(
                f"{path}: the unfinished run in {parts.folder.name} is damaged, or is of an earlier jaxrel; "
                "run its command again to finish it"
            ) from None
    return True
