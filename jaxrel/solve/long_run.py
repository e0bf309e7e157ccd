"""Stationary means and totals until absorption, and their derivatives of any order, as sums of products of matrices.

In a closed subchain with generator Q, LIMIT is the limit of exp(Qt), and DEVIATION is the integral of exp(Qt) - LIMIT
over all t, which is the group inverse of -Q. In an open one, INVERSE is the inverse of -Q, the fundamental matrix.
None is ever formed: multiplying a vector by one takes solves with the factors of Q.

A *path* reads from a start, through matrices, to a readout. The long-run mean of r is `start · LIMIT · r`. Since

    d LIMIT     = LIMIT dQ DEVIATION + DEVIATION dQ LIMIT
    d DEVIATION = DEVIATION dQ DEVIATION - LIMIT dQ DEVIATION² - DEVIATION² dQ LIMIT
    d INVERSE   = INVERSE dQ INVERSE

a derivative is again a sum of paths, with one more *slot*: the weights of dQ. A sum of paths is linear in each slot.
One slot is left open and is the result, so transposing only changes which. These sums subtract, so they are accurate
in absolute terms only: the first derivatives of measures come from `Gradients` instead.

The identities are those of Schweitzer, Journal of Applied Probability 5 (1968), and Meyer, SIAM Review 17 (1975).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from itertools import pairwise

from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Linear, Operator, Product
from jaxrel.linalg.solver import Factors, Solver
from jaxrel.solve.task import Task


class NamedMatrix(Enum):
    START = "the subchain's own start"
    LIMIT = "the limit of exp(Qt)"
    DEVIATION = "the deviation matrix"
    INVERSE = "the inverse of -Q"


START, LIMIT, DEVIATION, INVERSE = NamedMatrix
Monomial = tuple[NamedMatrix | int, ...]  # a number is a slot: for the start if first, the readout if last, else for dQ
READOUT = 0  # the number of the readout's slot
PATH_VECTORS = 4  # over the states, that a design holds for each slot


@dataclass(frozen=True)
class LongRun(Task):
    """The operands are the weights and then the slots in order, but for the open one."""

    solver: Solver
    start: Operator
    readout: Operator
    terms: tuple[tuple[float, Monomial], ...]
    open: int = READOUT
    slots: int = 1

    @staticmethod
    def sojourn(solver: Solver, readout: Operator, start: Operator | None = None) -> LongRun:
        """For each of the readout's weights, its long-run mean or, in an open subchain, its total to the end."""
        subchain = solver.subchain
        path = (1 if start else START, LIMIT if subchain.closed else INVERSE, READOUT)
        return LongRun(solver, start or subchain.start, readout, ((1.0, path),), slots=2 if start else 1)

    @property
    def plain(self) -> bool:
        """Whether it only reads out the sojourn times from the subchain's own start."""
        return self.slots == 1 and self.open == READOUT

    @property
    def fuses(self) -> bool:
        return self.plain

    def run_fused(self, engine: Engine, operands: list[ByDesign], out: ByDesign) -> None:
        self.solver.fused_readout(engine, self.readout, operands[0], out)

    @property
    def higher_derivatives(self) -> bool:
        return not (self.open == READOUT and len(self.terms[0][1]) == 3 and len(self.terms) == 1)

    def derivative(self) -> LongRun:
        """The derivative by the weights, in a direction that is one more slot."""
        slot = self.slots
        rules: dict[NamedMatrix | int, list[tuple[float, Monomial]]] = {
            START: [(1, (slot,))] if self.subchain.start.matrix.nodes.any() else [],
            LIMIT: [(1, (LIMIT, slot, DEVIATION)), (1, (DEVIATION, slot, LIMIT))],
            DEVIATION: [
                (1, (DEVIATION, slot, DEVIATION)),
                (-1, (LIMIT, slot, DEVIATION, DEVIATION)),
                (-1, (DEVIATION, DEVIATION, slot, LIMIT)),
            ],
            INVERSE: [(1, (INVERSE, slot, INVERSE))],
        }
        terms = tuple(
            (sign * factor, (*path[:place], *change, *path[place + 1 :]))
            for sign, path in self.terms
            for place, letter in enumerate(path)
            for factor, change in rules.get(letter, ())
        )
        return replace(self, terms=terms, slots=slot + 1)

    def size(self) -> int:
        path = self.terms[0][1]
        return len(self.operator(path, path.index(self.open)).nodes)

    def workspace_size(self) -> int:
        return PATH_VECTORS * self.slots * self.subchain.size

    def solver_workspace_size(self) -> int:
        return self.solver.memory.on_device(sojourn_only=self.plain)

    def operator(self, path: Monomial, place: int) -> Linear:
        return self.start if place == 0 else self.readout if place == len(path) - 1 else self.subchain.generator

    def run(self, engine: Engine, *operands: Vectors) -> Vectors:
        factors = self.solver.factorise(engine, operands[0], sojourn_only=self.plain)
        slots = dict(zip((slot for slot in range(self.slots) if slot != self.open), operands[1:], strict=True))
        walk = _Evaluation(self, engine, factors, operands[0], slots)
        # dQ · LIMIT is 0 if there is one closed class.
        rare = [term for term in self.terms if any(isinstance(a, int) and b is LIMIT for a, b in pairwise(term[1][1:]))]
        total = walk.total([term for term in self.terms if term not in rare])
        if not rare:
            return total
        several = factors.several_classes()
        return engine.when(several, lambda: total + engine.xp.where(several, walk.total(rare), 0.0), total)


class _Evaluation:
    """Works along paths from both ends toward the open slot, remembering the parts that they share."""

    def __init__(self, task: LongRun, engine: Engine, factors: Factors, weights: Vectors, slots: dict) -> None:
        self.task, self.engine, self.factors, self.one = task, engine, factors, ones(engine, weights)
        self.weights: dict[NamedMatrix | int, Vectors] = {START: weights, **slots}
        self._known: dict[tuple[Monomial, bool], Vectors] = {}

    def total(self, terms: list[tuple[float, Monomial]]) -> Vectors:
        return sum(sign * self._value(path) for sign, path in terms)

    def _value(self, path: Monomial) -> Vectors:
        place = path.index(self.task.open)
        row, column = self._end(path[:place], True), self._end(path[:place:-1], False)
        operator = self.task.operator(path, place)
        return self.engine.contract(operator, Product.WEIGHTS, *((column, row) if place == 0 else (row, column)))

    def _end(self, letters: Monomial, transpose: bool) -> Vectors:
        """The product of the letters at one end of a path, given from that end inward."""
        if (letters, transpose) not in self._known:
            self._known[letters, transpose] = self._extend(letters, transpose) if letters else self.one
        return self._known[letters, transpose]

    def _extend(self, letters: Monomial, transpose: bool) -> Vectors:
        if letters in ((START, LIMIT), (START, INVERSE)):
            return self.factors.sojourn()
        vector, letter = self._end(letters[:-1], transpose), letters[-1]
        if letter is LIMIT:
            return self.factors.limit(vector, transpose)
        if letter is DEVIATION:
            return self.factors.deviate(vector, transpose)
        if letter is INVERSE:
            return self.factors.solve([vector], transpose)[0]
        if len(letters) == 1:
            end = self.task.start if transpose else self.task.readout
            return self.engine.contract(end, Product.RIGHT, vector, self.weights[letter])
        product = Product.LEFT if transpose else Product.RIGHT
        return self.engine.contract(self.task.subchain.generator, product, vector, self.weights[letter])
