"""The measures of a whole system, as circuits on the chances of its parts' outcomes and the rates of their changes.

A diagram and its gates are made only once a measure asks for them.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxrel.chain.independent.circuit import ONE, ZERO, Circuit, Program
from jaxrel.chain.independent.diagram import Module, Outcome, diagram_of
from jaxrel.chain.independent.expectations import Expectations
from jaxrel.chain.independent.formula import Term, summands
from jaxrel.core.symbolic import Number, Symbol, is_zero
from jaxrel.core.symbolic.algebra import difference
from jaxrel.core.symbolic.tape import operand

OUTAGE = "outage"


class Expressions(NamedTuple):
    """What is asked of the parts' blocks. Each expression is a place in `terms`."""

    terms: tuple[Term, ...]
    blocks: Sequence[Sequence[str]]  # the names of each part's
    up: int
    subsystems: Mapping[str, int]
    output: int | None


class Readings(NamedTuple):
    """What a part gives, in this order: the chance of each mask, the rate of each change, and the chance of each level.

    The first mask and the first level are those of the new part.
    """

    masks: Sequence[int]
    changes: Sequence[tuple[int, int]]
    levels: Sequence[Outcome]


class Slopes(NamedTuple):
    """The entries of a Jacobian: the results of `program`, each in a row and by one of its sources."""

    program: Program
    rows: np.ndarray
    sources: np.ndarray


class _Variable:
    """A part's outcomes. After its own come those, of chance 0, that it would have with one block set to an extreme."""

    def __init__(
        self, own: Sequence[Outcome], chances: np.ndarray, changes: Sequence[tuple[int, int]], can_fail: bool
    ) -> None:
        outcomes = {tuple(map(operand, one)): (place, one) for place, one in enumerate(own)}

        def with_value(block: int, value: Number) -> list[int]:
            others = [(*one[:block], value, *one[block + 1 :]) for one in own]
            return [outcomes.setdefault(tuple(map(operand, one)), (len(outcomes), one))[0] for one in others]

        blocks = range(len(own[0]) if own else 0)
        self.own, self.changes = np.arange(len(own)), np.array(changes, int).reshape(-1, 2)
        self.new = np.array([with_value(block, own[0][block]) for block in blocks])  # by block and own outcome
        self.failed = np.array([with_value(block, 0.0) for block in blocks]) if can_fail else self.new
        self.outcomes = tuple(one for _, one in outcomes.values())
        self.chances, self.all_chances = chances, np.append(chances, np.full(len(outcomes) - len(own), ZERO))

    @cached_property
    def _keys(self) -> np.ndarray:
        pairs: list[Any] = [(0, self.own), (self.new, self.own), (self.own, self.failed), self.changes.T]
        return np.unique(np.concatenate([np.ravel(before * len(self.outcomes) + after) for before, after in pairs]))

    @property
    def compared(self) -> np.ndarray:
        """Rows of a better outcome and a worse, for all that measures ask."""
        return np.column_stack(np.divmod(self._keys, len(self.outcomes)))

    def row(self, before: np.ndarray | int, after: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, before * len(self.outcomes) + after)


class _Quantity:
    """One expression. Of one that is only `logic`, a rise does not offset a fall."""

    def __init__(
        self, circuit: Circuit, expressions: Expressions, root: int, parts: list[_Variable], place: str, logic: bool
    ) -> None:
        self._circuit, self.parts, self._logic = circuit, parts, logic
        self.modules = diagram_of(expressions.terms, root, tuple(part.outcomes for part in parts), place)
        self.means = Expectations(circuit, self.modules, [part.all_chances for part in parts], place)
        self._values = circuit.numbers(self.means.values)
        self.down = np.where(self._values == ZERO, ONE, ZERO)

    @cached_property
    def _falls(self) -> dict[int, np.ndarray]:
        def contrast(before: np.ndarray, after: np.ndarray) -> np.ndarray:
            if self._logic:
                return np.where(self._values[before] == ONE, self.down[after], ZERO)
            return self._circuit.dot(self._values[np.column_stack([before, after])], self._circuit.numbers([1.0, -1.0]))

        return self.means.contrasts(lambda part: self.parts[part].compared, contrast)

    @cached_property
    def _symbolic_falls(self) -> dict[int, np.ndarray]:
        """The same, with the values subtracted on the tape, where the slopes that they share can cancel."""
        values = self.means.values
        if not any(isinstance(value, Symbol) for value in values):
            return self._falls

        def contrast(before: np.ndarray, after: np.ndarray) -> np.ndarray:
            return self._circuit.numbers(difference(values[b], values[a]) for b, a in zip(before, after, strict=True))

        return self.means.contrasts(lambda part: self.parts[part].compared, contrast)

    @property
    def inputs(self) -> list[int]:
        """The parts that it depends on."""
        return [variable for module in self.modules for variable in module.variables if variable >= 0]

    def fall(self, part: int, before: np.ndarray | int, after: np.ndarray) -> np.ndarray:
        """How much less it is, on average, with one outcome of a part than with another."""
        rows = self.parts[part].row(before, after)
        return self._falls[part][rows] if part in self._falls else np.full(rows.shape, ZERO)

    def regained(self, at: int, block: int) -> np.ndarray:
        """How much more it would be, on average, if a block of one of its `inputs` were always new."""
        part = self.parts[at]
        return self._circuit.dot(part.chances, self._symbolic_falls[at][part.row(part.new[block], part.own)])

    @cached_property
    def down_given(self) -> dict[int, np.ndarray]:
        return self.means.given(self.down)

    @cached_property
    def chance_down(self) -> np.ndarray:
        return self._circuit.dot(self.means.law, self.down)


class _Summand(NamedTuple):
    """A term of a mean: a weight for each value of a quantity, which grows by `slope` as that falls by 1."""

    quantity: _Quantity
    weights: np.ndarray
    slope: int


class System:
    """`means` and `others` name the measures. The derivatives of the first come from `slopes`."""

    def __init__(self, expressions: Expressions, readings: Sequence[Readings]) -> None:
        self._expressions, self._readings = expressions, readings
        sizes = [len(reading) for own in readings for reading in own]
        self._circuit = circuit = Circuit(sum(sizes))
        self._minus_one = int(circuit.numbers([-1.0])[0])
        wires = np.split(circuit.inputs, np.cumsum(sizes)[:-1])
        self._patterns, self._rates, self._level_chances = [], wires[1::3], wires[2::3]
        for (masks, changes, _), names, chances in zip(readings, expressions.blocks, wires[::3], strict=True):
            place = {mask: index for index, mask in enumerate(masks)}
            outcomes = [tuple(1.0 - (mask >> bit & 1) for bit in range(len(names))) for mask in masks]
            self._patterns.append(_Variable(outcomes, chances, [(place[a], place[b]) for a, b in changes], True))
        self._conditions: dict[int, _Quantity] = {}
        self._programs: dict[tuple[str, ...], Program] = {}
        self._slopes: dict[tuple[str, ...], Slopes] = {}
        self._up = self._condition(expressions.up, "up")

        self.means: dict[str, Callable[[], list[_Summand]]] = {
            "availability": lambda: [_Summand(self._up, ONE - self._up.down, self._minus_one)]
        }
        self.others: dict[str, Callable[[], np.ndarray]] = {}
        conditions = [("unavailability", OUTAGE, expressions.up, "up")]
        conditions += [(f"down.{n}", f"{OUTAGE}.{n}", root, f"block.{n}") for n, root in expressions.subsystems.items()]
        self.outages = {event: root for _, event, root, _ in conditions}
        for gauge, event, root, key in conditions:
            self.means[gauge] = partial(self._down, root, key)
            self.others[f"{event}_rate"] = partial(self._outage_rate, root, key)
        of_blocks = {"_both_down": self._both_down, "_critical": self._critical, "_birnbaum": self._birnbaum}
        of_blocks["_down_without"] = self._down_without
        if expressions.output is not None:
            self.means |= {"output": partial(self._output, False), "lost_output": partial(self._output, True)}
            of_blocks["_regained"] = self._regained
        for kind, measure in of_blocks.items():
            for part, names in enumerate(expressions.blocks):
                self.others |= {f"{kind}.{name}": partial(measure, part, block) for block, name in enumerate(names)}

    def __contains__(self, name: str) -> bool:
        return name in self.means or name in self.others

    def program(self, names: Sequence[str]) -> Program:
        if (key := tuple(names)) not in self._programs:
            wires = [self._mean(name) if name in self.means else self.others[name]() for name in names]
            self._programs[key] = self._circuit.program(wires)
        return self._programs[key]

    def slopes(self, names: Sequence[str]) -> Slopes:
        """Of some `means`. The slope by a chance is Birnbaum's importance, in which no large terms cancel."""
        if (key := tuple(names)) not in self._slopes:
            entries = []
            for row, name in enumerate(names):
                for quantity, weights, slope in self.means[name]():
                    entries.append(np.broadcast_arrays(row, weights, quantity.means.law, ONE))
                    for at in quantity.inputs:
                        part = quantity.parts[at]
                        entries.append(np.broadcast_arrays(row, part.chances, quantity.fall(at, 0, part.own), slope))
            table = np.hstack(entries)
            rows, sources, *factors = table[:, (table[1] > ONE) & (table[2] != ZERO)]
            values = self._circuit.sums(len(rows), np.arange(len(rows)), *factors)
            self._slopes[key] = Slopes(self._circuit.program(values), rows, self._circuit.sources(sources))
        return self._slopes[key]

    @cached_property
    def series(self) -> list[list[int]] | None:
        """If the system is up just while each part is: the masks in which each is."""
        modules, up = self._up.modules, np.array([not is_zero(value) for value in self._up.means.values])
        sound = [np.ones(len(part.own), bool) for part in self._patterns]
        # With the others new, a part decides alone. `ends` is where each node then leads.
        ends, verdicts = _ends_when_new(modules), {~(len(modules) - 1): up}
        for index, module in reversed(list(enumerate(modules))):
            node, holds = 0, verdicts[~index][ends[index]]
            for level, (variable, children) in enumerate(zip(module.variables, module.children, strict=True)):
                decides = node < module.starts[level + 1]
                row = children[node - module.starts[level]] if decides else np.full(children.shape[1], node)
                verdicts[variable], node = holds[row], row[ends[~variable][0] if variable < 0 else 0]
        for part in self._up.inputs:
            sound[part] = verdicts[part][: len(sound[part])]
        possible = {part: np.flatnonzero(own) for part, own in enumerate(sound)}
        for index, module in enumerate(modules):
            reached = np.arange(module.starts[-1]) == 0
            for level, (variable, children) in enumerate(zip(module.variables, module.children, strict=True)):
                reached[children[reached[module.starts[level] : module.starts[level + 1]]][:, possible[variable]]] = (
                    True
                )
            possible[~index] = np.flatnonzero(reached[module.starts[-2] :])
        if not up[possible[~(len(modules) - 1)]].all():
            return None
        return [[own.masks[place] for place in possible[part].tolist()] for part, own in enumerate(self._readings)]

    def _condition(self, root: int, place: str) -> _Quantity:
        if root not in self._conditions:
            self._conditions[root] = _Quantity(self._circuit, self._expressions, root, self._patterns, place, True)
        return self._conditions[root]

    def _mean(self, name: str) -> np.ndarray:
        terms = [(summand.quantity.means.law, summand.weights) for summand in self.means[name]()]
        return self._circuit.dot(*np.hstack(terms))

    def _down(self, root: int, place: str) -> list[_Summand]:
        condition = self._condition(root, place)
        return [_Summand(condition, condition.down, ONE)]

    def _outage_rate(self, root: int, place: str) -> np.ndarray:
        condition = self._condition(root, place)
        terms = [(self._rates[at], condition.fall(at, *self._patterns[at].changes.T)) for at in condition.inputs]
        return self._circuit.dot(*np.hstack([np.zeros((2, 0), int), *terms]))

    def _both_down(self, at: int, block: int) -> np.ndarray:
        part, given = self._patterns[at], self._up.down_given.get(at)
        down = np.where(part.failed[block] == part.own, part.chances, ZERO)
        return self._circuit.dot(down, self._up.chance_down if given is None else given[part.own])

    def _critical(self, at: int, block: int) -> np.ndarray:
        """The block is down, and the system with it, but would be up with it."""
        part = self._patterns[at]
        return self._circuit.dot(part.chances, self._up.fall(at, part.new[block], part.own))

    def _vital(self, at: int, block: int) -> np.ndarray:
        """The block is up, and the system with it, but would be down with it."""
        part = self._patterns[at]
        return self._circuit.dot(part.chances, self._up.fall(at, part.own, part.failed[block]))

    def _birnbaum(self, at: int, block: int) -> np.ndarray:
        return self._circuit.dot([self._critical(at, block), self._vital(at, block)])

    def _down_without(self, at: int, block: int) -> np.ndarray:
        return self._circuit.dot([self._up.chance_down, self._vital(at, block)])

    @cached_property
    def _outputs(self) -> list[tuple[_Quantity, Number]]:
        """The output is the sum of these multiples."""
        expressions = self._expressions
        assert expressions.output is not None
        parts = [
            _Variable(own.levels, chances, (), False)
            for own, chances in zip(self._readings, self._level_chances, strict=True)
        ]
        return [
            (_Quantity(self._circuit, expressions, root, parts, "output", False), factor)
            for root, factor in summands(expressions.terms, expressions.output).items()
        ]

    def _output(self, lost: bool) -> list[_Summand]:
        found = []
        for quantity, factor in self._outputs:
            values = quantity.means.values
            full = values[_ends_when_new(quantity.modules)[-1][0]]
            weights = self._circuit.numbers(factor * (difference(full, value) if lost else value) for value in values)
            found.append(_Summand(quantity, weights, self._circuit.numbers([factor if lost else -factor])[0]))
        return found

    def _regained(self, at: int, block: int) -> np.ndarray:
        gains, factors = [], []
        for quantity, factor in self._outputs:
            if at in quantity.inputs:
                gains.append(quantity.regained(at, block))
                factors.append(factor)
        return self._circuit.dot(np.array(gains, int), self._circuit.numbers(factors))


def _ends_when_new(modules: list[Module]) -> list[np.ndarray]:
    """By module and node, the outcome to which it leads while every part is new."""
    found: list[np.ndarray] = []
    for variables, children, starts, _ in modules:
        ends = np.arange(starts[-1]) - starts[-2]
        for level, variable in reversed(list(enumerate(variables))):
            outcome = found[~variable][0] if variable < 0 else 0
            ends[starts[level] : starts[level + 1]] = ends[children[level][:, outcome]]
        found.append(ends)
    return found
