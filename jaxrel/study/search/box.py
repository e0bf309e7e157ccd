"""The bounds, as a map from the unit cube in which every search runs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_TINY = 1e-100  # keeps the ratio of a bound to the knee finite
_LEAST_KNEE = 1e-6  # of the larger bound: a range through 0 is logarithmic over at most six decades
_NEAR_ZERO = 0.01  # in sides of the cube
_FINEST_GRAIN = 1e-30  # ends a search for a bound of 0 at which the function is not defined


class Box:
    """Ranges from `low` to `high`, with a `typical` value for each.

    A range above zero is logarithmic. One that reaches zero is linear up to the size of its typical value and
    logarithmic beyond, so that 0 to 1e6 is not all spent on large values.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, typical: ArrayLike) -> None:
        self.low, self.high = np.array(low, float, ndmin=1), np.array(high, float, ndmin=1)
        self.typical = np.clip(np.asarray(typical, float), self.low, self.high)
        reach = np.maximum(np.maximum(abs(self.low), abs(self.high)), _TINY)
        size = np.where(self.typical == 0, np.minimum(reach, 1.0), np.maximum(abs(self.typical), _LEAST_KNEE * reach))
        self._knee = np.where(self.low > 0, np.maximum(self.low, _TINY * reach), size)
        self._origin = np.arcsinh(self.low / self._knee)
        self._length = np.arcsinh(self.high / self._knee) - self._origin
        self.decades = self._length / np.log(10)

    def values(self, position: Any, xp: Any = np) -> Any:
        """Return the values at a position in the cube; its faces give the bounds exactly."""
        inside = self._knee * xp.sinh(self._origin + self._length * position)
        inside = xp.where(inside < self.low, self.low, xp.where(inside > self.high, self.high, inside))
        return xp.where(position <= 0, self.low, xp.where(position >= 1, self.high, inside))

    def slopes(self, position: np.ndarray) -> np.ndarray:
        """Return the derivative of each value by its coordinate."""
        return self._knee * self._length * np.cosh(self._origin + self._length * position)

    def grain(self, position: np.ndarray) -> np.ndarray:
        """Return 1 for each coordinate, or less near a lower bound of 0, where tolerances are relative to the value."""
        return np.where(self.low == 0, np.clip(position / _NEAR_ZERO, _FINEST_GRAIN, 1), 1.0)

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Return where in the cube these values are, or else the nearest face."""
        length = np.where(self._length > 0, self._length, 1.0)
        return np.clip((np.arcsinh(values / self._knee) - self._origin) / length, 0, 1)

    def starts(self, count: int, seed: int) -> np.ndarray:
        """Return `count` positions: that of the typical values, then a Latin hypercube (McKay et al., 1979)."""
        first, random = self.positions(self.typical), np.random.default_rng(seed)
        strata = random.permuted(np.tile(np.arange(count - 1.0), (first.size, 1)), axis=1).T
        return np.vstack([first, (strata + random.random(strata.shape)) / max(count - 1, 1)])
