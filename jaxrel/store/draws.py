"""What a study with uncertain inputs adds to its file: failed draws, and the draws and errors of its best designs."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import h5py
import numpy as np

from jaxrel.store.layout import BLOCK, KEPT_DESIGNS, add_dimension, dataset_path, members

FAILED_DRAWS_KEY = ("uncertainty", "failed_draws")
_BEST, _DRAW, _DRAWS = "uncertainty/best", "uncertainty/draw", "uncertainty/draws"
_ERRORS, _GAP = "sampling_errors", "draws_missing"


class Drawn(NamedTuple):
    """One design: the value of some measures in each draw, and the sampling error of some statistics."""

    measures: dict[str, np.ndarray]
    errors: dict[str, float]
    warnings: tuple[str, ...] = ()  # on those statistics


class SamplingErrors(NamedTuple):
    """The sampling error of each statistic of one design, by its column's name."""

    design: int
    errors: dict[str, float]


class FailedDraws(NamedTuple):
    """How many designs had draws that failed, the design that had most, and how many those were."""

    designs: int
    worst: int
    most: int

    def described(self, draws: int) -> str:
        where = f"design {self.worst}" + (f", the worst of {self.designs:,} designs" if self.designs > 1 else "")
        return f"{self.most:,} of {draws:,} draws failed in {where}; the column failed_draws has each design's count"


def write_draws(file: h5py.File, designs: Mapping[int, Drawn]) -> None:
    """Store these rows' draws, and the sampling errors of the first. A measure that a design lacks is NaN."""
    assert len(designs) <= KEPT_DESIGNS
    row, best = next(iter(designs.items()))
    errors = {name: error if np.isfinite(error) else None for name, error in best.errors.items()}
    file.attrs[_ERRORS] = json.dumps({"design": row, "errors": errors, "warnings": best.warnings})
    file.create_dataset(_BEST, data=np.array(list(designs), np.int64)).make_scale("best")
    add_dimension(file, _DRAW, count := int(file.attrs["draws"]))
    group, absent = file.create_group(_DRAWS, track_order=True), np.full(count, np.nan)
    for name in best.measures:
        values = [drawn.measures.get(name, absent) for drawn in designs.values()]
        dataset = group.create_dataset(dataset_path((name,)), data=np.array(values, float))
        for axis, scale in enumerate((_BEST, _DRAW)):
            dataset.dims[axis].attach_scale(file[scale])


def forget_draws(file: h5py.File) -> None:
    """Remove all that is about the best designs."""
    for path in (_DRAWS, _DRAW, _BEST):
        file.pop(path, None)
    for name in (_ERRORS, _GAP):
        file.attrs.pop(name, None)


def write_gap(file: h5py.File, cause: str) -> None:
    """Say why the file lacks some of the draws of its best designs."""
    file.attrs[_GAP] = cause


def read_gap(file: h5py.File) -> str:
    return str(file.attrs.get(_GAP, ""))


def read_draws(file: h5py.File) -> tuple[np.ndarray, dict[str, h5py.Dataset]]:
    """Return the rows of the best designs and, for each measure, their draws."""
    return (file[_BEST][:], members(file[_DRAWS])) if _DRAWS in file else (np.empty(0, np.int64), {})


def read_sampling_errors(file: h5py.File) -> SamplingErrors | None:
    if _ERRORS not in file.attrs:
        return None
    found = json.loads(file.attrs[_ERRORS])
    errors = {name: np.nan if error is None else error for name, error in found["errors"].items()}
    return SamplingErrors(found["design"], errors)


def read_sampling_warnings(file: h5py.File) -> tuple[str, ...]:
    """Return what is said of the best design's statistics of which a few draws make most."""
    found = json.loads(file.attrs.get(_ERRORS, "{}"))
    return tuple(f"design {found['design']}: {warning}" for warning in found.get("warnings", ()))


def count_failed_draws(file: h5py.File) -> FailedDraws | None:
    """Return None if no draw of any design failed."""
    if (path := dataset_path(FAILED_DRAWS_KEY)) not in file:
        return None
    designs = worst = most = 0
    for start in range(0, len(file[path]), BLOCK):
        counts = file[path][start : start + BLOCK]
        designs += int(np.count_nonzero(counts))
        if counts.max() > most:
            worst, most = start + int(counts.argmax()), int(counts.max())
    return FailedDraws(designs, worst, most) if designs else None
