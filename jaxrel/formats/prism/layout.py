"""How the variables of a state are packed into words, and the states in which a model starts."""

from collections.abc import Collection

import numpy as np

from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.formats.prism.evaluation import Evaluator
from jaxrel.formats.prism.program import Program
from jaxrel.formats.prism.tree import BOOL, Expression, Variable, literal

_WORD_BITS = 63  # the sign stays clear
_INT_RANGE = (-(2**31), 2**31 - 1)  # PRISM's integers
_CANDIDATES_AT_ONCE = 1 << 20  # words, while initial states are sought


class Layout:
    """`fields` has, for each variable: its word, its shift, its mask, and its least and greatest value."""

    def __init__(self, program: Program, constants: Evaluator) -> None:
        self._program, self._constants = program, constants
        self._fields: dict[str, tuple[int, int, int, int, int]] = {}
        word = shift = 0
        for variable in program.variables:
            low, high = self._range(variable)
            bits = (high - low).bit_length()
            if shift + bits > _WORD_BITS:
                word, shift = word + 1, 0
            self._fields[variable.name] = word, shift, (1 << bits) - 1, low, high
            shift += bits
        self.words = word + 1
        self.fields = np.array(list(self._fields.values()), np.int64).reshape(-1, 5)
        self.most_states = min(limits.MAX_STATES, limits.MAX_PRISM_STATE_BYTES // (8 * self.words))

    def bounds(self, name: str) -> tuple[int, int]:
        return self._fields[name][3:]

    def read(self, packed: np.ndarray, name: str, states: np.ndarray | int) -> np.ndarray:
        """The values of one variable in some of the `packed` states."""
        word, shift, mask, low, _ = self._fields[name]
        return (packed[:, word][states] >> shift & mask) + low

    def unpacked(self, packed: np.ndarray) -> dict[str, np.ndarray]:
        """The values of each variable in all the `packed` states."""
        states = np.arange(len(packed))
        return {
            one.name: self.read(packed, one.name, states).astype(bool if one.type == BOOL else int)
            for one in self._program.variables
        }

    def spell(self, packed: np.ndarray, state: int) -> str:
        """A state as a message shows it."""
        values = ((variable, int(self.read(packed, variable.name, state))) for variable in self._program.variables)
        shown = (f"{one.name}={str(bool(value)).lower() if one.type == BOOL else value}" for one, value in values)
        return f"({', '.join(shown)})"

    def initial_states(self) -> np.ndarray:
        packed = np.zeros((1, self.words), np.int64)
        if condition := self._program.initial:
            return self._satisfying(condition, packed)
        for name, _, _, initial, place in self._program.variables:
            word, shift, _, low, high = self._fields[name]
            value = self._constants.number(initial) if initial else 0.0 if (low, high) == _INT_RANGE else float(low)
            if not (low <= value <= high and value.is_integer()):
                place.fail(f"the initial value of {name} is {value:g}, which is out of its range [{low}..{high}]")
            packed[0, word] |= (int(value) - low) << shift
        return packed

    def _range(self, variable: Variable) -> tuple[int, int]:
        if not variable.bounds:
            return (0, 1) if variable.type == BOOL else _INT_RANGE
        low, high = map(self._constants.number, variable.bounds)
        if not all(bound.is_integer() and _INT_RANGE[0] <= bound <= _INT_RANGE[1] for bound in (low, high)):
            variable.place.fail(f"the bounds of {variable.name} must be 32-bit integers, not {low:g} and {high:g}")
        if low > high:
            variable.place.fail(f"the range of {variable.name} is empty: [{low:.0f}..{high:.0f}]")
        return int(low), int(high)

    def _satisfying(self, condition: Expression, packed: np.ndarray) -> np.ndarray:
        """Give the variables their values one by one, and drop each partial state that already fails."""
        known: set[str] = set()
        for name in dict.fromkeys([*condition.names("variable"), *self._fields]):
            known.add(name)
            word, shift, _, low, high = self._fields[name]
            relaxed, count = _relaxed(condition, known, True), len(packed) * (high - low + 1)
            if count > limits.MAX_PRISM_CANDIDATES:
                raise LimitError(
                    f"{condition.place}: finding the initial states would try {count:,} values up to {name}, "
                    f"and the limit is {limits.MAX_PRISM_CANDIDATES:,}"
                )
            kept, step = [packed[:0]], max(1, _CANDIDATES_AT_ONCE // self.words)
            for first in range(0, count, step):
                partial, values = np.divmod(np.arange(first, min(first + step, count)), high - low + 1)
                candidates = packed[partial]
                candidates[:, word] |= values << shift
                kept.append(candidates[self._holds(relaxed, candidates)])
                if sum(map(len, kept)) > self.most_states:
                    raise LimitError(f"{condition.place}: more than {self.most_states:,} states may be initial")
            packed = np.concatenate(kept)
        if not len(packed := packed[self._holds(condition, packed)]):
            condition.place.fail("no state satisfies init ... endinit")
        return packed

    def _holds(self, condition: Expression, packed: np.ndarray) -> np.ndarray:
        evaluator = Evaluator(self._constants.constants, lambda leaf, states: self.read(packed, leaf.value, states))
        return evaluator.holds(condition, np.arange(len(packed)))


def _relaxed(condition: Expression, known: Collection[str], hoped: bool) -> Expression:
    """The condition with whatever depends on other variables than those `known` taken to turn out as `hoped`."""
    arguments = condition.arguments
    if condition.operator in ("&", "|"):
        return condition.over([_relaxed(argument, known, hoped) for argument in arguments])
    if condition.operator in ("!", "=>"):
        return condition.over([_relaxed(one, known, hoped == bool(index)) for index, one in enumerate(arguments)])
    return condition if all(name in known for name in condition.names("variable")) else literal(hoped, condition.place)
