"""Both tails of phase-type times, to relative accuracy, on a grid of many decades."""

import math
from typing import NamedTuple

import numpy as np

_TAYLOR_TERMS = 8
_FIRST_STEP = 1 / 32  # in mean stays of the quickest phase; those terms then leave out less than 1e-19
_NEGLIGIBLE = 1e-140  # a product of two such chances is not yet denormal, which would be slow


class Octaves(NamedTuple):
    """Times from `first`, evenly spaced within each doubling. `points`, the number in each, is a power of 2."""

    first: float
    doublings: int
    points: int

    @property
    def times(self) -> np.ndarray:
        return np.outer(self.first * 2.0 ** np.arange(self.doublings), 1 + np.arange(self.points) / self.points).ravel()


def ladder_generator(rates: np.ndarray) -> np.ndarray:
    """Phases in a row that leads down from the last to the first, and out. State 0 is the end."""
    return np.diag(rates, -1) - np.diag(np.append(0.0, rates))


def tails(generator: np.ndarray, grid: Octaves) -> tuple[np.ndarray, np.ndarray]:
    """The chances to have ended and not to have, by time and first phase, of a triangular generator ending in state 0.

    This is scaling and squaring with nothing subtracted, so that the smallest chances keep their digits.
    """
    size, rates = len(generator), -np.diagonal(generator)
    span = grid.first / grid.points
    # Some halvings even of a short span: the series alone knows no path of more phases than it has terms.
    halvings = max(math.ceil(math.log2(rates.max() * span / _FIRST_STEP)), 3)
    span /= 2**halvings
    identity = step = np.eye(size)
    shifted = (generator.T + rates.max() * identity) * span
    for term in range(_TAYLOR_TERMS, 0, -1):
        step = identity + shifted @ step / term
    step *= math.exp(-rates.max() * span)

    def double() -> None:
        nonlocal step, span
        step, span = step @ step, 2 * span
        step[step < _NEGLIGIBLE] = 0
        step.flat[:: size + 1] = np.exp(-rates * span)  # squaring would magnify the rounding of a chance near 1

    for _ in range(halvings):
        double()
    before = np.array([identity[0], 1 - identity[0]])
    while len(before) < 2 * grid.points:
        before = np.vstack([before, before @ step])
        double()
    before = before.reshape(grid.points, 2, size)
    chances = np.empty((grid.doublings, *before.shape))
    for octave in chances:
        np.matmul(before.reshape(-1, size), step, out=octave.reshape(-1, size))
        octave[octave < _NEGLIGIBLE] = 0
        before = np.concatenate([before[::2], octave[::2]])
        double()
    ended, lasting = chances.reshape(-1, 2, size)[:, :, 1:].swapaxes(0, 1)
    return ended, lasting
