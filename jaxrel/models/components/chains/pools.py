"""The clocks of one place as one phase of a Markov chain.

Each clock's time is phase-type: the time until a small chain is absorbed. A token's clocks run side by side, so their
joint generator is the Kronecker sum of theirs. The tokens of a place are exchangeable, so a *pool* holds only how many
are in each joint phase, which is an exact lumping.
"""

import math
import operator
from functools import reduce

import numpy as np

from jaxrel.chain.lumping import Multisets
from jaxrel.core.symbolic import Array, Number, Sparse, as_array
from jaxrel.models.components.marking import Clock, Place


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
        self._moves = Sparse.join((order, order), advances)
        self._exits = {
            clock: _kronecker(dropped, at, Sparse.of(clock.time.exits[:, None]))
            for at, clock in enumerate(place.clocks)
        }
        self.advances = len(self._moves) > 0
        # A pool whose tokens bring a phase with them has no entry law, so it is held even while it is empty.
        self.inherits = place.keeps is not None and place.keeps.time.order > 1
        self._place, self._order = place, order
        self._rates = {} if self.has_phases else {clock: rates.dense()[0, 0] for clock, rates in self._exits.items()}
        self._multisets = Multisets(order, place.name)
        self._factors: dict[tuple[int, Clock | None, int, int], Sparse] = {}
        self._advances: dict[int, Sparse] = {}
        self._handed: dict[int, list[Sparse]] = {}
        self._received: dict[int, list[Sparse]] = {}
        self._laws: dict[int, Array] = {}

    def law(self, size: int) -> Array:
        """The distribution of `size` tokens that have all just entered."""
        if size not in self._laws:
            self._laws[size] = as_array(self.factor(0, None, 0, size).dense()[0])
        return self._laws[size]

    def rate(self, size: int, trigger: Clock) -> Number:
        """What stands for `factor` in a pool without phases."""
        return size * self._rates[trigger]

    def advance(self, size: int) -> Sparse:
        """The move in which one clock changes phase."""
        if size not in self._advances:
            self._advances[size] = self._multisets.any_one(size, self._moves, stays=True)
        return self._advances[size]

    def factor(self, size: int, trigger: Clock | None, kept: int, newcomers: int) -> Sparse:
        """The move of `size` tokens: one leaves by `trigger`, others at random until `kept` are left, and some join."""
        if (size, trigger, kept, newcomers) not in self._factors:
            if (size, trigger, kept, 0) not in self._factors:
                self._factors[size, trigger, kept, 0] = self._thinned(size, trigger, kept)
            for joined in range(newcomers):
                if (size, trigger, kept, joined + 1) not in self._factors:
                    smaller = self._factors[size, trigger, kept, joined]
                    grown = self._multisets.joined(smaller, kept + joined, self._initial)
                    self._factors[size, trigger, kept, joined + 1] = grown
        return self._factors[size, trigger, kept, newcomers]

    def handed_on(self, size: int) -> list[Sparse]:
        """For each phase of the second clock, the move in which the first clock of a token in that phase ends."""
        if size not in self._handed:
            first, second = (clock.time for clock in self._place.clocks)
            ends = [Sparse.of(np.kron(first.exits, phase)[:, None]) for phase in np.eye(second.order)]
            self._handed[size] = [self._multisets.any_one(size, one, stays=False) for one in ends]
        return self._handed[size]

    def received(self, size: int) -> list[Sparse]:
        """For each phase of the second clock, the move in which a token joins that is in that phase already."""
        if size not in self._received:
            first, second = (clock.time for clock in self._place.clocks)
            laws = [np.kron(first.initial, phase) for phase in np.eye(second.order)]
            self._received[size] = [self._multisets.joined(self.factor(size, None, size, 0), size, law) for law in laws]
        return self._received[size]

    def _thinned(self, size: int, trigger: Clock | None, kept: int) -> Sparse:
        multisets = self._multisets
        steps = [multisets.any_one(size, self._exits[trigger], stays=False)] if trigger else []
        if kept:
            anyone = Sparse.identity(self._order).row_sums()
            steps += [
                multisets.any_one(n, anyone.scaled(1 / n), stays=False) for n in range(size - len(steps), kept, -1)
            ]
        move = reduce(operator.matmul, steps) if steps else Sparse.identity(multisets.count(size))
        return move if kept else move.row_sums()


def _kronecker(others: list[Sparse], at: int, own: Sparse) -> Sparse:
    """The Kronecker product of `others`, with `own` in place of the one at this position."""
    return reduce(Sparse.kron, [*others[:at], own, *others[at + 1 :]])
