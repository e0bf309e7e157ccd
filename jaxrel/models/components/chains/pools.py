"""Clocks of one kind that run side by side: the lives of a group's units, its repairs, or a store's orders.

They are exchangeable, so a pool holds only how many are in each phase.
"""

from enum import IntEnum, auto

import numpy as np

from jaxrel.chain.lumping import Multisets
from jaxrel.config import PhaseType
from jaxrel.core.symbolic import Array, Number, Sparse, as_array


class Step(IntEnum):
    """What happens in a pool, before any newcomers join it."""

    NOTHING = auto()
    ADVANCE = auto()  # one member changes phase
    END = auto()  # one member's time ends
    EXPIRE = auto()  # one member reaches its age limit
    LOSE_ONE = auto()  # any one member leaves, each at rate 1
    LOSE_ALL = auto()


class Pool:
    """Members that each run `time` and, beside it, an age `limit`. Either may be None. `name` is the chain's phase."""

    def __init__(self, name: str, time: PhaseType | None, limit: PhaseType | None = None) -> None:
        (first, moves, exits), (first_age, ageing, expiry) = _parts(time), _parts(limit)
        phases, ages = Sparse.identity(len(first)), Sparse.identity(len(first_age))
        self.name, self._initial = name, as_array(np.outer(first, first_age).ravel())
        order = len(self._initial)
        self.has_phases = order > 1
        self._of_one = {
            Step.ADVANCE: Sparse.join((order, order), [moves.kron(ages), phases.kron(ageing)]),
            Step.END: exits.kron(ages.row_sums()),
            Step.EXPIRE: phases.row_sums().kron(expiry),
            Step.LOSE_ONE: Sparse.identity(order).row_sums(),
        }
        self.advances, self.expires = len(self._of_one[Step.ADVANCE]) > 0, limit is not None
        self._rates = {} if self.has_phases else {step: rates.dense()[0, 0] for step, rates in self._of_one.items()}
        self._multisets = Multisets(order, name)
        self._factors: dict[tuple[int, Step, int], Sparse] = {}
        self._laws: dict[int, Array] = {}

    def law(self, size: int) -> Array:
        """The distribution of `size` members that have all just begun."""
        if size not in self._laws:
            self._laws[size] = as_array(self.factor(0, Step.NOTHING, size).dense()[0])
        return self._laws[size]

    def rate(self, size: int, step: Step) -> Number:
        """What stands for `factor` in a pool without phases."""
        return size * self._rates[step] if step in self._rates else 1.0

    def factor(self, size: int, step: Step, newcomers: int) -> Sparse:
        """The move of `size` members in which `step` happens and then some newcomers join."""
        if (size, step, 0) not in self._factors:
            self._factors[size, step, 0] = self._alone(size, step)
        if (size, step, newcomers) not in self._factors:
            left = {Step.NOTHING: size, Step.ADVANCE: size, Step.LOSE_ALL: 0}.get(step, size - 1)
            for joined in range(newcomers):
                if (size, step, joined + 1) not in self._factors:
                    grown = self._multisets.joined(self._factors[size, step, joined], left + joined, self._initial)
                    self._factors[size, step, joined + 1] = grown
        return self._factors[size, step, newcomers]

    def _alone(self, size: int, step: Step) -> Sparse:
        if step in self._of_one:
            return self._multisets.any_one(size, self._of_one[step], stays=step is Step.ADVANCE)
        kept = Sparse.identity(self._multisets.count(size))
        return kept if step is Step.NOTHING else kept.row_sums()


def _parts(time: PhaseType | None) -> tuple[Array, Sparse, Sparse]:
    """The first phase, the moves and the column of exits; for None, those of a time that never ends."""
    if time is None:
        return np.ones(1), Sparse.of([[0.0]]), Sparse.of([[0.0]])
    return time.initial, Sparse.of(time.moves), Sparse.of(time.exits[:, None])
