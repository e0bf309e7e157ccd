"""A set of design numbers at one bit each."""

import functools

import numpy as np

_ONE = np.uint64(1)


class Bits:
    """A set of whole numbers below `size`."""

    def __init__(self, size: int) -> None:
        self._words = np.zeros(-(-size // 64), np.uint64)

    def __len__(self) -> int:
        return int(np.bitwise_count(self._words).sum())

    def add(self, numbers: np.ndarray) -> None:
        np.bitwise_or.at(self._words, numbers >> 6, _bit(numbers))

    def holds(self, numbers: np.ndarray) -> np.ndarray:
        return (self._words[numbers >> 6] & _bit(numbers)) != 0

    def rank(self, numbers: np.ndarray) -> np.ndarray:
        """Return how many members are below each number. Add none after asking."""
        words = numbers >> 6
        return self._before[words].astype(np.int64) + np.bitwise_count(self._words[words] & (_bit(numbers) - _ONE))

    @functools.cached_property
    def _before(self) -> np.ndarray:
        counts = np.bitwise_count(self._words)
        return np.cumsum(counts, dtype=np.uint32) - counts


def _bit(numbers: np.ndarray) -> np.ndarray:
    return _ONE << (numbers & 63).astype(np.uint64)
