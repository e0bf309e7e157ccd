"""Points all over the box, to find what a local search cannot see from a plateau or from a lesser valley."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.study.search.box import Box
from jaxrel.study.search.ranking import Grade, Standing, of_points

POINTS_PER_DECADE = 3  # the ages at which replacement beats running to failure span about a decade
LEAST_ON_A_LINE = 12
MOST_ON_A_LINE = 120
DECADES_TOWARDS_ZERO = 9  # how far below its larger bound a range that reaches 0 is screened
SPREAD_PER_INPUT = 12
MOST_VALLEYS = 2  # that are searched although no point in them is yet better than the best


class Finding(NamedTuple):
    """What a screen shows: where to search from, and its best point."""

    starts: list[np.ndarray]
    leader: np.ndarray
    standing: Standing


class Screen:
    """A line along each input through a given point and, for several inputs, a Latin hypercube."""

    def __init__(self, box: Box, seed: int) -> None:
        self._lines = [_line(box, index) for index in range(box.low.size)]
        count = SPREAD_PER_INPUT * len(self._lines) * (len(self._lines) > 1)
        shares = box.starts(count + 1, seed)[1:].T
        self._spread = np.transpose(
            [
                np.interp(share, np.linspace(0, 1, len(line)), line)
                for share, line in zip(shares, self._lines, strict=True)
            ]
        )

    def positions(self, centre: np.ndarray, spread: bool) -> np.ndarray:
        """Return the lines through `centre`, one after another, and then the hypercube if it is wanted."""
        lines = [
            np.where(np.arange(centre.size) == index, line[:, None], centre) for index, line in enumerate(self._lines)
        ]
        return np.vstack([*lines, *[self._spread] * spread])

    def read(self, centre: np.ndarray, own: Standing, positions: np.ndarray, terms: np.ndarray) -> Finding:
        """Judge the terms at these `positions` beside the standing of their centre."""
        standings = of_points(terms)
        order = sorted(range(len(standings)), key=standings.__getitem__)
        # A bound may have a value but no gradient, as a square root has at 0, so the runner-up is tried with it.
        leaders = order[: 1 + (positions[order[0]] % 1 == 0).any()]
        better = [row for row in leaders if standings[row].beats(own)]
        starts = [positions[row] for row in dict.fromkeys([*better, *self._valleys(centre, own, standings)])]
        return Finding(starts, positions[order[0]], standings[order[0]])

    def _valleys(self, centre: np.ndarray, own: Standing, standings: list[Standing]) -> list[int]:
        """Return the lowest few points that are below both neighbours on their line, of which `centre` is one."""
        found = []
        for place, line, rows in zip(centre, self._lines, self._rows(), strict=True):
            cut = int(np.searchsorted(line, place))
            order = [*rows[:cut], None, *rows[cut:]]
            along = [own if row is None else standings[row] for row in order]
            for index, row in enumerate(order):
                beside = along[max(index - 1, 0) : index] + along[index + 1 : index + 2]
                if row is not None and along[index].grade is Grade.FEASIBLE and all(map(along[index].beats, beside)):
                    found.append(row)
        return sorted(found, key=standings.__getitem__)[:MOST_VALLEYS]

    def _rows(self) -> list[range]:
        ends = np.cumsum([len(line) for line in self._lines])
        return [range(end - len(line), end) for end, line in zip(ends, self._lines, strict=True)]


def _line(box: Box, index: int) -> np.ndarray:
    """Return coordinates from bound to bound: evenly spaced, and by decades where the box is linear around 0."""
    low, high = box.low[index], box.high[index]
    if low == high:
        return np.zeros(1)
    count = np.clip(math.ceil(POINTS_PER_DECADE * box.decades[index]) + 1, LEAST_ON_A_LINE, MOST_ON_A_LINE)
    even = np.linspace(0, 1, count)
    if low > 0:
        return even
    sizes = max(-low, high) * np.logspace(-DECADES_TOWARDS_ZERO, 0, POINTS_PER_DECADE * DECADES_TOWARDS_ZERO + 1)
    values = np.concatenate([-sizes, sizes])
    near_zero = box.positions(values[(low < values) & (values < high), None])[:, index]
    zero = box.positions(np.zeros(1))[index]
    return np.union1d(even, near_zero[abs(near_zero - zero) < even[1]])
