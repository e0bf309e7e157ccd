"""Means over a decision diagram, as wires of a circuit.

A pass down gives the chance of reaching each node, and so each module's law. A pass up gives the mean below each node.
Importances and the frequency of outages need the difference between the means below two nodes, which would lose its
digits in a subtraction. So the pass up also runs on *pairs* of nodes, and subtracts only at the terminals.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.chain.independent.circuit import ONE, ZERO, Circuit
from jaxrel.chain.independent.diagram import Module, TooLargeError
from jaxrel.core import limits

_PAIRS_PER_BRANCH = 10  # pairs are handled in arrays, so more of them are allowed
_SAME = -1  # the key of any pair of a node with itself


class _Pairs(NamedTuple):
    """The pairs of nodes in a module, by their keys."""

    own: list[np.ndarray]  # by level, ascending
    children: list[np.ndarray]  # by level, pair and outcome
    contrasts: list[np.ndarray]  # by level, two outcomes that are compared, and node
    ends: np.ndarray  # the two outcomes of each pair of terminals


class Expectations:
    """`chances` has the wires of each part's outcomes. `place` is for an error."""

    def __init__(self, circuit: Circuit, modules: list[Module], chances: Sequence[np.ndarray], place: str) -> None:
        self._circuit, self._modules, self._place = circuit, modules, place
        self._chances = dict(enumerate(chances))  # by variable
        self._reach = [self._descend(index, module) for index, module in enumerate(modules)]
        self.values, self.law = modules[-1].values, self._chances[~(len(modules) - 1)]

    def given(self, weights: np.ndarray) -> dict[int, np.ndarray]:
        """For each part in the diagram, and each of its outcomes, the mean of the `weights` of `values`."""
        circuit, found = self._circuit, {~(len(self._modules) - 1): weights}
        for index, module in reversed(list(enumerate(self._modules))):
            starts, levels = module.starts, list(enumerate(zip(module.variables, module.children, strict=True)))
            means = np.append(np.full(starts[-2], ZERO), found.pop(~index))
            for level, (variable, children) in reversed(levels):
                means[starts[level] : starts[level + 1]] = circuit.dot(means[children], self._chances[variable])
            # The paths that skip a level add the same to each outcome. They are kept by the level where they land.
            landing = np.full(len(starts) - 1, ZERO)
            landing[module.level_of(np.array(0))] = means[0]
            for level, (variable, children) in levels:
                landing[level] = ZERO
                reach, live = self._reach[index][level], np.flatnonzero(landing)
                shares = circuit.dot(means[children].reshape(-1, 1), np.repeat(reach, children.shape[1])[:, None])
                shares, skipping = shares.reshape(children.shape), circuit.dot(landing[live])
                found[variable] = circuit.dot(np.vstack([shares, np.full(children.shape[1], skipping)]).T)
                landing = circuit.sums(
                    len(landing),
                    np.append(live, module.level_of(children)),
                    np.append(landing[live], shares),
                    np.append(np.full(len(live), ONE), np.broadcast_to(self._chances[variable], children.shape)),
                )
        return found

    def contrasts(
        self, compared: Callable[[int], np.ndarray], difference: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> dict[int, np.ndarray]:
        """For each part in the diagram, and each row of two outcomes in `compared(part)`, the mean `difference`.

        That gives wires from places in `values`, with the first outcome and with the second.
        """
        asked = {part: compared(part) for module in self._modules for part in module.variables if part >= 0}
        pairs, room = [], _PAIRS_PER_BRANCH * limits.MAX_DIAGRAM_BRANCHES
        for index, module in enumerate(self._modules):
            own, room = self._pairs(module, asked, room)
            asked[~index] = own.ends
            pairs.append(own)
        circuit, found = self._circuit, {~(len(pairs) - 1): difference(*pairs[-1].ends.T)}
        for index, module in reversed(list(enumerate(self._modules))):
            own, children, contrasts, ends = pairs[index]
            keys, starts = np.concatenate([[_SAME], *own]), np.cumsum([1, *map(len, own)])
            means = np.append(np.full(len(keys) - len(ends), ZERO), found.pop(~index))
            for level, variable in reversed(list(enumerate(module.variables))):
                below = means[np.searchsorted(keys, children[level])]
                means[starts[level] : starts[level + 1]] = circuit.dot(below, self._chances[variable])
                found[variable] = circuit.dot(means[np.searchsorted(keys, contrasts[level])], self._reach[index][level])
        return found

    def _descend(self, index: int, module: Module) -> list[np.ndarray]:
        """By level, the chance of reaching each node."""
        reach, edges = [], np.array([[0], [ONE], [ONE]])  # each has a node, and two factors
        for level, (start, stop) in enumerate(zip(module.starts, module.starts[1:], strict=False)):
            (nodes, above, chances), edges = edges[:, edges[0] < stop], edges[:, edges[0] >= stop]
            reach.append(self._circuit.sums(stop - start, nodes - start, above, chances))
            if level < len(module.variables):
                new = module.children[level], reach[-1][:, None], self._chances[module.variables[level]]
                edges = np.hstack([edges, np.reshape(np.broadcast_arrays(*new), (3, -1))])
        self._chances[~index] = reach[-1]
        return reach

    def _pairs(self, module: Module, asked: Mapping[int, np.ndarray], room: int) -> tuple[_Pairs, int]:
        """All that the comparisons lead to, and the room that is left. A key orders pairs by their upper level."""
        size, pending = int(module.starts[-1]), np.zeros(0, int)
        own, below, contrasts = [], [], []

        def key(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.where(one == other, _SAME, (module.level_of(np.minimum(one, other)) * size + one) * size + other)

        for level, (variable, children) in enumerate(zip(module.variables, module.children, strict=True)):
            here = pending < (level + 1) * size**2
            own.append(np.unique(pending[here]))
            room -= len(own[-1]) * children.shape[1] + len(asked[variable]) * len(children)
            if room < 0:
                raise TooLargeError(self._place)
            nodes = np.array([own[-1] // size % size, own[-1] % size])
            after, decided = np.repeat(nodes[..., None], children.shape[1], 2), nodes < module.starts[level + 1]
            after[decided] = children[nodes[decided] - module.starts[level]]
            below.append(key(*after))
            contrasts.append(key(*children.T[asked[variable].T]))
            new = np.append(below[-1], contrasts[-1])
            pending = np.append(pending[~here], new[new != _SAME])
        own.append(np.unique(pending))
        ends = np.column_stack([own[-1] // size % size, own[-1] % size]) - module.starts[-2]
        return _Pairs(own, below, contrasts, ends), room
