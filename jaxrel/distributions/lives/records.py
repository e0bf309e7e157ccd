"""What is known of the lives of some units."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Lives:
    """A row stands for `count` units that were watched from the age `entry` and failed between `lower` and `upper`.

    The two are equal for a failure at a known age, and `upper` is infinite for a survivor.
    """

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    count: np.ndarray
    name: str = "the lives"
    notes: tuple[str, ...] = ()  # on how the table was read
    unit: str = ""  # of the ages, if their heading gives one
    warnings: tuple[str, ...] = ()  # on what the table may mean instead

    @property
    def failed(self) -> np.ndarray:
        return np.isfinite(self.upper)

    @property
    def units(self) -> int:
        return int(self.count.sum())

    @property
    def failures(self) -> int:
        return int(self.count[self.failed].sum())

    @property
    def exposure(self) -> float:
        """The total time for which units were seen to work."""
        return float((self.count * (self.lower - self.entry)).sum())

    def least_mean(self, level: float) -> float:
        """With no failures: the exponential mean at which seeing none has the chance 1 - level."""
        return self.exposure / -math.log1p(-level)

    def least_scale(self, level: float, shape: float) -> float:
        """The same for the scale of a Weibull of this shape."""
        if not (oldest := float(self.lower.max())):
            return 0.0
        exposure = float((self.count * ((self.lower / oldest) ** shape - (self.entry / oldest) ** shape)).sum())
        return oldest * (exposure / -math.log1p(-level)) ** (1 / shape)
