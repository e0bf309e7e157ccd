"""The clocks of one place as one phase of a Markov chain.

Each clock's time is phase-type: the time until a small chain is absorbed. A token's clocks run side by side, so their
joint generator is the Kronecker sum of theirs. The tokens of a place are exchangeable, so a *pool* holds only how many
are in each joint phase, which is an exact lumping.
"""

import math
from enum import Enum, auto
from functools import reduce
from typing import TypeAlias

import numpy as np

from jaxrel.chain.lumping import Multisets
from jaxrel.core.symbolic import Array, Number, Sparse, as_array
from jaxrel.models.components.marking import Place, Strike, Trigger


class Stay(Enum):
    """The steps in which no token leaves a pool."""

    IDLE = auto()
    ADVANCE = auto()  # one clock changes phase


Step: TypeAlias = Trigger | Stay  # what happens in a pool, before any newcomers join it


def phases_of(place: Place) -> int:
    """How many joint phases the clocks of one token have."""
    return math.prod(clock.time.order for clock in place.clocks)


class Pool:
    """The Kronecker factors of a place that has clocks, for any number of tokens."""

    def __init__(self, place: Place) -> None:
        times, order = [clock.time for clock in place.clocks], phases_of(place)
        self.name, self.has_phases = place.name, order > 1
        self._initial = as_array(reduce(lambda a, b: np.outer(a, b).ravel(), [time.initial for time in times]))
        kept = [Sparse.identity(time.order) for time in times]
        dropped = [matrix.row_sums() for matrix in kept]
        advances = [_kronecker(kept, at, Sparse.of(time.moves)) for at, time in enumerate(times)]
        self._of_one: dict[Step, Sparse] = {
            Stay.ADVANCE: Sparse.join((order, order), advances),
            Strike.ONE: Sparse.identity(order).row_sums(),
        }
        for at, clock in enumerate(place.clocks):
            self._of_one[clock] = _kronecker(dropped, at, Sparse.of(clock.time.exits[:, None]))
        self.advances = len(self._of_one[Stay.ADVANCE]) > 0
        self._rates = {} if self.has_phases else {step: rates.dense()[0, 0] for step, rates in self._of_one.items()}
        self._multisets = Multisets(order, place.name)
        self._factors: dict[tuple[int, Step, int], Sparse] = {}
        self._laws: dict[int, Array] = {}

    def law(self, size: int) -> Array:
        """The distribution of `size` tokens that have all just entered."""
        if size not in self._laws:
            self._laws[size] = as_array(self.factor(0, Stay.IDLE, size).dense()[0])
        return self._laws[size]

    def rate(self, size: int, step: Step) -> Number:
        """What stands for `factor` in a pool without phases."""
        return size * self._rates[step] if step in self._rates else 1.0

    def factor(self, size: int, step: Step, newcomers: int) -> Sparse:
        """The move of `size` tokens in which `step` happens and then some newcomers join."""
        if (size, step, 0) not in self._factors:
            self._factors[size, step, 0] = self._alone(size, step)
        if (size, step, newcomers) not in self._factors:
            left = size if isinstance(step, Stay) else 0 if step is Strike.ALL else size - 1
            for joined in range(newcomers):
                if (size, step, joined + 1) not in self._factors:
                    grown = self._multisets.joined(self._factors[size, step, joined], left + joined, self._initial)
                    self._factors[size, step, joined + 1] = grown
        return self._factors[size, step, newcomers]

    def _alone(self, size: int, step: Step) -> Sparse:
        if step in self._of_one:
            return self._multisets.any_one(size, self._of_one[step], stays=step is Stay.ADVANCE)
        kept = Sparse.identity(self._multisets.count(size))
        return kept if step is Stay.IDLE else kept.row_sums()


def _kronecker(others: list[Sparse], at: int, own: Sparse) -> Sparse:
    """The Kronecker product of `others`, with `own` in place of the one at this position."""
    return reduce(Sparse.kron, [*others[:at], own, *others[at + 1 :]])
