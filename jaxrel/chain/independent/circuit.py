"""Arithmetic circuits that only multiply and add, so that small probabilities keep their digits.

A *wire* is the number of an input or of a gate, and a gate gives a b + c d for four earlier wires.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.core.symbolic import Number
from jaxrel.core.symbolic.tape import operand

ZERO, ONE = 0, 1


class Program(NamedTuple):
    """Its wires are 0, 1, the inputs, the `numbers`, and then the gates of each step, which need only earlier steps."""

    numbers: list[Number]
    steps: np.ndarray  # by step, operand and gate
    results: np.ndarray
    size: int  # of all its wires


class Circuit:
    def __init__(self, inputs: int) -> None:
        self.inputs, self._size = np.arange(2, 2 + inputs), 2 + inputs
        self._depths = np.zeros(self._size, int)
        self._gates: list[tuple[np.ndarray, np.ndarray]] = []  # wires, and their operands
        self._numbers: dict[int, Number] = {}
        self._known = {operand(0.0): ZERO, operand(1.0): ONE}

    def numbers(self, numbers: Iterable[Number]) -> np.ndarray:
        wires = []
        for number in numbers:
            if (key := operand(number)) not in self._known:
                self._known[key] = wire = int(self._new(1)[0])
                self._numbers[wire] = number
            wires.append(self._known[key])
        return np.array(wires, int)

    def sums(self, count: int, owners: ArrayLike, left: ArrayLike, right: ArrayLike = ONE) -> np.ndarray:
        """For each of `count` owners, the sum of its products of `left` and `right`. The three are broadcast."""
        owner, a, b = (x.ravel() for x in np.broadcast_arrays(owners, left, right))
        kept = np.flatnonzero((a != ZERO) & (b != ZERO))
        kept = kept[np.argsort(owner[kept], kind="stable")]
        owner, a, b, found = owner[kept], a[kept], b[kept], np.full(count, ZERO)
        while len(owner):
            rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
            first = np.flatnonzero(rank % 2 == 0)
            second = np.minimum(first + 1, len(owner) - 1)
            paired = rank[second] % 2
            operands = np.array([a[first], b[first], a[second] * paired, b[second] * paired])
            owner, a = owner[first], operands[0] * operands[1]  # which is right for a lone product with `ONE`
            needed = (paired == 1) | (operands[:2].min(axis=0) > ONE)
            a[needed] = self._add(operands[:, needed])
            found[owner] = a
            unfinished = np.bincount(owner)[owner] > 1
            owner, a = owner[unfinished], a[unfinished]
            b = np.full(len(a), ONE)
        return found

    def dot(self, left: ArrayLike, right: ArrayLike = ONE) -> np.ndarray:
        """The sums of products along the last axis, for one row or for several."""
        shape = np.broadcast_shapes(np.shape(left), np.shape(right))[:-1]
        rows = shape[0] if shape else 1
        return self.sums(rows, np.arange(rows)[:, None], left, right).reshape(shape)

    def program(self, results: ArrayLike) -> Program:
        """The gates that these wires need, in steps of one width."""
        results, live = np.asarray(results, int), np.zeros(self._size, bool)
        live[results] = True
        for wires, operands in reversed(self._gates):
            live[operands[:, live[wires]]] = True
        wires = np.concatenate([np.zeros(0, int), *(own[live[own]] for own, _ in self._gates)])
        operands = np.hstack([np.zeros((4, 0), int), *(given[:, live[own]] for own, given in self._gates)])
        order = np.argsort(self._depths[wires], kind="stable")
        _, firsts, counts = np.unique(self._depths[wires[order]], return_index=True, return_counts=True)
        width = max(1, -(-len(wires) // max(2 * len(counts), 1)))
        padded = -(-counts // width) * width
        slots = np.arange(len(wires)) + np.repeat(np.cumsum(padded) - padded - firsts, counts)
        numbers = list(self._numbers)
        place, sources = np.arange(self._size), 2 + len(self.inputs)
        place[numbers] = sources + np.arange(len(numbers))
        place[wires[order]] = sources + len(numbers) + slots
        table = np.zeros((4, padded.sum()), np.int32)
        table[:, slots] = place[operands[:, order]]
        steps = table.reshape(4, -1, width).transpose(1, 0, 2)
        return Program(list(self._numbers.values()), steps, place[results], sources + len(numbers) + table.shape[1])

    def sources(self, wires: np.ndarray) -> np.ndarray:
        """The places that inputs and numbers have in any program."""
        return np.searchsorted(np.concatenate([[ZERO, ONE], self.inputs, list(self._numbers)]), wires)

    def _new(self, count: int) -> np.ndarray:
        self._size += count
        if self._size > len(self._depths):
            self._depths = np.append(self._depths, np.zeros(self._size, int))
        return np.arange(self._size - count, self._size)

    def _add(self, operands: np.ndarray) -> np.ndarray:
        wires = self._new(operands.shape[1])
        self._depths[wires] = 1 + self._depths[operands].max(axis=0)
        self._gates.append((wires, operands))
        return wires
