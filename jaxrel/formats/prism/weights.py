"""The rates, labels and rewards of an explored program, as coefficients times nodes of the tape."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxrel.core.symbolic import ONE, Number, Sparse, require_nonnegative
from jaxrel.core.symbolic.vectors import SymbolVector, distinct_rows, extreme_sums
from jaxrel.formats.prism.evaluation import Evaluator
from jaxrel.formats.prism.exploration import explore
from jaxrel.formats.prism.kernel import OUT_OF_RANGE
from jaxrel.formats.prism.program import Action, Program
from jaxrel.formats.prism.tree import Command, Expression, Place, Reward, Update

SUM_SLACK = 1e-5  # how far a command's probabilities may miss 1; PRISM's own default
RARE_SLACK = 1e-3  # and as a share of all but the largest of them, so that a slip in a rare one shows
_SUM_ROUNDING = 1e-14
# A sum that varies with the state gets a node for each of its values, unless they are more than this. Then it is
# split into terms, which takes few nodes but gives the solver more entries.
_MANY_NODES = 256

Choices = Iterator[tuple[np.ndarray, np.ndarray]]


class WeightedChain:
    """A program at these constants. A fault raises ConfigError, or becomes a check if it depends on a Symbol."""

    def __init__(self, program: Program, constants: Mapping[str, Number]) -> None:
        self._program, self._space = program, explore(program, constants)
        self._evaluator = Evaluator(constants, self._lookup)
        self.size, self.initial = len(self._space.packed), self._space.initial
        choices = iter(self._space.choices)
        self._moves = {action.name: self._action(action, choices) for action in program.actions}

    def moves(self) -> Sparse:
        """The rates, or the probabilities, of moving to another state."""
        moves = Sparse.join((self.size, self.size), list(self._moves.values()))
        return moves.take(moves.rows != moves.columns).merged()

    def marked(self, condition: Expression) -> np.ndarray:
        """1 in the states that satisfy a condition, and 0 in the others."""
        return self._evaluator.plain(condition, np.arange(self.size))

    def label(self, name: str) -> np.ndarray:
        if name == "init":
            return (np.arange(self.size) < self.initial).astype(float)
        if name == "deadlock":
            return (self._space.alternatives == 0).astype(float)
        return self.marked(self._program.labels[name])

    @np.errstate(over="ignore")
    def reward(self, items: Sequence[Reward]) -> Sparse:
        """What each state earns per time, in itself and by its transitions."""
        parts = []
        for action, guard, value, place in items:
            if action is not None and action not in self._moves:
                continue
            rates = None if action is None else self._moves[action].row_sums()
            states = np.arange(self.size) if rates is None else rates.rows[np.diff(rates.rows, prepend=-1) != 0]
            states = states[self._evaluator.holds(guard, states)]
            for summand in self._evaluator.summands(value):
                amount = self._evaluator.amount(summand, states)
                for _, size in amount.symbols():
                    require_nonnegative(size * size, str(place), "a reward is not finite")
                terms = amount.placed((self.size, 1), states, 0)
                terms = terms if rates is None else terms.row_products(rates)
                self._refuse(~np.isfinite(terms.coefficients), terms.coefficients, terms.rows, place, "a reward is {}")
                parts.append(terms)
        return Sparse.join((self.size, 1), parts).merged()

    def _lookup(self, leaf: Expression, states: np.ndarray) -> np.ndarray:
        if leaf.operator == "label":
            return self.label(leaf.value)[states]
        return self._space.layout.read(self._space.packed, leaf.value, states)

    @np.errstate(over="ignore")
    def _action(self, action: Action, choices: Choices) -> Sparse:
        """The moves of an action, self-loops included."""
        shape = (self.size, self.size)
        parties = [
            Sparse.join(shape, [terms for command in party for terms in self._command(command, choices)])
            for party in action.parties
        ]
        # Till now a column is an offset, so those of a product add up to the number of its move.
        moves = functools.reduce(Sparse.row_products, parties)
        moves = replace(moves, columns=self._space.targets[moves.columns])
        if self._program.discrete:
            return replace(moves, coefficients=moves.coefficients / self._space.alternatives[moves.rows])
        if len(parties) > 1:
            cause = f"the rates of {action.name} multiply to {{}}"
            place = action.parties[0][0].place
            self._refuse(~np.isfinite(moves.coefficients), moves.coefficients, moves.rows, place, cause)
        return moves

    def _command(self, command: Command, choices: Choices) -> list[Sparse]:
        found = [next(choices) for _ in command.updates]
        if not len(states := found[0][0]):
            return []
        weights = [self._weight(update.weight, states, command.place) for update in command.updates]
        for update, (_, offsets) in zip(command.updates, found, strict=True):
            if len(outside := states[offsets == OUT_OF_RANGE]):
                self._require_never(update, outside)
        if self._program.discrete:
            total = self._total([term for terms in weights for term in terms], states, command.place)
            self._require_rare_parts(weights, total, states, command.place)
            weights = [[term.over(total) for term in terms] for terms in weights]
        return [
            term.placed((self.size, self.size), states, offsets).take((offsets >= 0) & (term.coefficients != 0))
            for terms, (_, offsets) in zip(weights, found, strict=True)
            for term in terms
        ]

    def _weight(self, weight: Expression, states: np.ndarray, place: Place) -> list[SymbolVector]:
        """Terms that add up to a rate or a probability, which must not be negative."""
        terms = [self._evaluator.amount(summand, states) for summand in self._evaluator.summands(weight)]
        if len(terms) > 1 and len(distinct_rows(terms)[0]) <= _MANY_NODES:
            terms = [self._evaluator.amount(weight, states)]
        what = "a probability" if self._program.discrete else "a rate"
        values = np.sum([term.coefficients for term in terms], axis=0)
        fixed = np.all([term.nodes == ONE for term in terms], axis=0)
        faulty = ~np.isfinite(values) | (fixed & (values < 0))
        self._refuse(faulty, values, states, place, f"{what} must be finite and not negative, but is {{}}")
        for value in extreme_sums([term.take(~fixed) for term in terms]):
            require_nonnegative(value, str(place), f"{what} is negative or not finite")
        return terms

    def _total(self, terms: Sequence[SymbolVector], states: np.ndarray, place: Place) -> SymbolVector:
        total = SymbolVector.total(terms)
        faulty = (total.nodes == ONE) & ~(np.abs(total.coefficients - 1) <= SUM_SLACK)
        self._refuse(faulty, total.coefficients, states, place, "the probabilities must sum to 1, but sum to {}")
        for value in extreme_sums([total.take(total.nodes != ONE)], both_ends=True):
            for margin in (1 + SUM_SLACK - value, value - (1 - SUM_SLACK)):
                require_nonnegative(margin, str(place), "the probabilities do not sum to 1")
        return total

    def _require_rare_parts(
        self, weights: Sequence[list[SymbolVector]], total: SymbolVector, states: np.ndarray, place: Place
    ) -> None:
        """Refuse 0.999999 beside 1e-8, whose sum is near 1 although one of them is far from what the other leaves."""
        off = np.flatnonzero((total.nodes != ONE) | (np.abs(total.coefficients - 1) > _SUM_ROUNDING))
        if not len(off):
            return
        total, one = total.take(off), SymbolVector.constant(np.ones(len(off)))
        cause = "the probabilities miss 1 by too much beside the smaller ones"
        for terms, sign in itertools.product(weights, (1, -1)):
            own = [term.take(off).scaled(-RARE_SLACK) for term in terms]
            margin = [total.scaled(RARE_SLACK + sign), one.scaled(_SUM_ROUNDING - sign), *own]
            fixed = np.all([term.nodes == ONE for term in margin], axis=0)
            faulty = fixed & (np.sum([term.coefficients for term in margin], axis=0) < 0)
            self._refuse(faulty, total.coefficients, states[off], place, cause + ": they sum to {}")
            for value in extreme_sums([term.take(~fixed) for term in margin]):
                require_nonnegative(value, str(place), cause)

    def _require_never(self, update: Update, states: np.ndarray) -> None:
        """An update that leaves a variable's range is no fault so long as its weight is 0."""
        weight = self._evaluator.amount(update.weight, states)
        fixed = np.flatnonzero((weight.nodes == ONE) & (weight.coefficients != 0))
        cases: list[tuple[int, Number]] = [*((index, 1.0) for index in fixed[:1]), *weight.symbols()]
        for index, value in cases:
            for name, expression, place in update.assignments:
                low, high = self._space.layout.bounds(name)
                new = float(self._evaluator.plain(expression, states[index : index + 1])[0])
                if not (low <= new <= high and new.is_integer()):
                    cause = f"{name} would become {new:.12g}, which is out of its range [{low}..{high}]"
                    cause += f", in the state {self._space.spell(states[index])}"
                    for side in (value, -value):
                        require_nonnegative(side, str(place), cause)
                    break

    def _refuse(self, faulty: np.ndarray, values: np.ndarray, states: np.ndarray, place: Place, cause: str) -> None:
        if faulty.any():
            first = faulty.argmax()
            place.fail(f"{cause.format(f'{values[first]:.12g}')} in the state {self._space.spell(states[first])}")
