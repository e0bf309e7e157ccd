"""What a result file holds, and where."""

import functools
import hashlib
import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxrel.core.errors import ConfigError, Status

FORMAT_VERSION = 1
BLOCK = 1 << 18  # rows handled at once wherever all rows are gone through

# Root attributes of a finished study whose config approximates something, both JSON.
NOTES = "notes"
ERROR_ESTIMATE = "error_estimate"

REQUIRE = "require"  # the condition that a design must meet to be called the best, if there is one
NATURAL_BOUNDS = "natural_bounds"  # JSON: the ends of inputs beyond which the config allows no value

# With uncertain inputs, the draws of so many measures are kept for so many of the best designs.
KEPT_MEASURES, KEPT_DESIGNS = 3, 5

Key = tuple[str, ...]  # a dataset's place, such as ("gradient", "profit_rate", "shock.fatal")

# netCDF's mark for a dimension without values, which therefore takes no room.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


@dataclass(frozen=True)
class Column:
    """One dataset, with a row for each design.

    With a `dimension`, a row has `width` entries along it. With `labels`, the values are indices into them, and the
    file holds the text.
    """

    key: Key
    dtype: str = "float64"
    dimension: str | None = None
    width: int = 1
    labels: tuple[str, ...] | None = None
    unit: str = ""

    def shape(self, rows: int) -> tuple[int, ...]:
        return (rows, self.width) if self.dimension else (rows,)

    @property
    def row_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * self.width

    @property
    def file_bytes(self) -> int:
        """The most that a row takes in the result file. HDF5 keeps each text on a heap, with two headers."""
        return self.row_bytes if self.labels is None else 48 + max(len(label.encode()) for label in self.labels)

    @property
    def missing(self) -> float:
        """The value in rows that nothing has filled."""
        if self == STATUS:
            return int(Status.PENDING)
        return math.nan if np.dtype(self.dtype).kind == "f" else 0


STATUS = Column(("status",), "int32")
REASON = Column(("reason",), "int32")


@dataclass(frozen=True)
class Layout:
    """All of a result file that is known before the first design is evaluated."""

    designs: int
    columns: tuple[Column, ...]
    times: tuple[float, ...]
    attributes: dict[str, Any]

    @property
    def file_bytes(self) -> int:
        return self.designs * sum(column.file_bytes for column in self.columns)

    @functools.cached_property
    def digest(self) -> str:
        """Marks the parts of this study. The config's text is left out: its fingerprint says what matters of it."""
        deciding = {name: value for name, value in self.attributes.items() if name != REQUIRE}
        return _digest(asdict(self) | {"attributes": deciding | {"config": ""}})

    def to_json(self) -> str:
        fields = {"format_version": FORMAT_VERSION, **asdict(self)}
        return json.dumps(fields | {"checksum": _digest(fields)})

    @classmethod
    def from_json(cls, text: str, path: Path) -> "Layout":
        found = json.loads(text)
        require_known_format(found["format_version"], path)
        if "checksum" in found and found.pop("checksum") != _digest(found):
            raise ValueError("the layout does not match its checksum")
        columns = tuple(
            Column(**column | {"key": tuple(column["key"]), "labels": column["labels"] and tuple(column["labels"])})
            for column in found["columns"]
        )
        return cls(found["designs"], columns, tuple(found["times"]), found["attributes"])

    def create(self, file: h5py.File) -> dict[Key, h5py.Dataset]:
        """Write the attributes and dimensions, and return the datasets, still empty."""
        file.attrs.update({"format_version": FORMAT_VERSION, **self.attributes})
        for name in ("inputs", "stationary"):
            file.create_group(name, track_order=True)
        add_dimension(file, "design", self.designs)
        return {column.key: create_column(file, column, self.times) for column in self.columns}


def error_key(key: Key) -> Key:
    """Return where the half-intervals of a simulated column are."""
    return ("error", *key[key[0] == "stationary" :])


def error_column(column: Column) -> Column:
    """Its times get a dimension at the root, since netCDF does not look for one in another group."""
    return Column(error_key(column.key), dimension=column.dimension and "instant", width=column.width)


def _digest(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()


def create_column(file: h5py.File, column: Column, times: tuple[float, ...] = ()) -> h5py.Dataset:
    """Add an empty dataset to a result file, with the named dimensions that xarray needs."""
    for depth in range(1, len(column.key)):
        if (group := dataset_path(column.key[:depth])) not in file:
            file.create_group(group, track_order=True)
    dtype = column.dtype if column.labels is None else h5py.string_dtype()
    dataset = file.create_dataset(dataset_path(column.key), column.shape(len(file["design"])), dtype)
    dataset.dims[0].attach_scale(file["design"])
    if column.dimension == "time":
        if "transient/time" not in file:
            file.create_dataset("transient/time", data=np.array(times, float)).make_scale("time")
        dataset.dims[1].attach_scale(file["transient/time"])
    elif column.dimension:
        if column.dimension not in file:
            add_dimension(file, column.dimension, column.width)
        dataset.dims[1].attach_scale(file[column.dimension])
    if column.unit:
        dataset.attrs["units"] = column.unit
    if column == STATUS:
        dataset.attrs["flag_values"] = np.array(list(Status), column.dtype)
        dataset.attrs["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    return dataset


def dataset_path(key: Key) -> str:
    """Return the HDF5 path of a column. A slash in a name would start a group, so it is written `%2F`."""
    return "/".join(name.replace("/", "%2F") for name in key)


def members(group: h5py.Group) -> dict[str, Any]:
    """Return what a group holds, in order, by the names that the user gave."""
    return {name.replace("%2F", "/"): member for name, member in group.items()}


def require_known_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise ConfigError(
            f"{path}: its format_version is {version}, and this jaxrel reads format {FORMAT_VERSION}; "
            "a newer jaxrel wrote it, so upgrade"
        )


def add_dimension(file: h5py.File, name: str, length: int) -> None:
    file.create_dataset(name, (length,), "int8").make_scale(f"{_BARE_DIMENSION}{length:10}")
