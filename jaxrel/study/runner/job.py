"""What a study does to each design. The runner does the rest: designs, batches, the file, resuming and clusters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np

from jaxrel.config import Config
from jaxrel.evaluate.structure import Structure, structure_for
from jaxrel.store import Column, Key

_KEPT_MOVES = 100_000  # about 50 MB
_KEPT_STRUCTURES = 32  # each takes some 400 kB, however few its moves


class Outcome(NamedTuple):
    """The results of one batch, as NumPy arrays with a row for each design. `reason` indexes `reasons`."""

    columns: Mapping[Key, np.ndarray]
    status: np.ndarray
    reason: np.ndarray
    reasons: Sequence[str]


class BatchFunction(NamedTuple):
    """A job made ready for one structure.

    `evaluate` is always given `size` values of each input, so it compiles once. `size` must not depend on timing,
    because XLA may round differently for another shape. The inputs in `cost_only` change fastest within a batch.
    """

    evaluate: Callable[[Mapping[str, np.ndarray]], Outcome]
    size: int
    backend: str
    cost_only: frozenset[str] = frozenset()
    system: Any = None  # with statistics, the `System`: the best designs are solved again at the end


class Descriptions:
    """Structures that a job's `columns` has built, kept so that `prepare` need not again. They stay in this process."""

    def __init__(self) -> None:
        self._structures: dict[str, Structure] = {}
        self._moves = 0

    def __reduce__(self) -> tuple:
        return Descriptions, ()

    def describe(self, structure: Structure, inputs: Sequence[str]) -> None:
        self._moves += structure.build(inputs)
        if self._moves <= _KEPT_MOVES and len(self._structures) < _KEPT_STRUCTURES:
            self._structures[structure.config.fingerprint()] = structure

    def take(self, config: Config) -> Structure:
        kept = self._structures.pop(config.fingerprint(), None)
        return kept or structure_for(config)


class StudyJob(ABC):
    """Must pickle, to reach a cluster's workers. Only `prepare` may import JAX."""

    kind: str
    backend: str = "auto"

    @abstractmethod
    def columns(self, config: Config, structure: Structure) -> list[Column]:
        """Return the columns that this structure fills. The file has those of all structures."""

    @abstractmethod
    def check(self, columns: Sequence[Column], structure: Structure) -> None:
        """Raise `ConfigError` if no structure gave a column that was asked for. `structure` is one of them."""

    @abstractmethod
    def prepare(self, config: Config, inputs: tuple[str, ...], designs: int, memory: int | None) -> BatchFunction:
        """Make ready for `designs` designs of one structure that differ in `inputs`, with `memory` bytes to work in.

        With None, the memory is the default of the device that it runs on.
        A `ConfigError` from here makes these designs invalid, unless it is about a limit.
        """

    def attributes(self) -> dict[str, str]:
        """Return root attributes for the file. A run resumes only if they are as they were."""
        return {}

    def finish(self, file: h5py.File) -> None:  # noqa: B027
        """Add to the whole file, before it is renamed into place."""
