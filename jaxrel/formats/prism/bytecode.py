"""Translate a program's guards and updates into the tables that the search interprets."""

from collections.abc import Iterable, Mapping, Sized

import numpy as np

from jaxrel.core import limits
from jaxrel.formats.prism.kernel import Code, Tables
from jaxrel.formats.prism.program import Program
from jaxrel.formats.prism.tree import Expression, Place

_BINARY = {
    **{"=": Code.EQUAL, "<=>": Code.EQUAL, "!=": Code.UNEQUAL, "<": Code.LESS, "<=": Code.AT_MOST},
    **{"+": Code.ADD, "*": Code.MULTIPLY, "/": Code.DIVIDE, "pow": Code.POWER, "log": Code.LOG, "mod": Code.MOD},
    **{"min": Code.MIN, "max": Code.MAX},
}
_MIRRORED = {">": Code.LESS, ">=": Code.AT_MOST}


def translate(program: Program, structural: Mapping[str, float], fields: np.ndarray) -> tuple[Tables, list[Place]]:
    """The tables for these values of the structural constants, and the line of each instruction."""
    writer, commands = _Writer(program, structural), list(program.commands())
    parties = [party for action in program.actions for party in action.parties]
    updates = [update for command in commands for update in command.updates]
    guards = [writer.routine(command.guard) for command in commands]
    possible = [writer.routine(update.weight, only_whether_zero=True) for update in updates]
    assignments = [
        (*writer.routine(value), writer.variables[name]) for update in updates for name, value, _ in update.assignments
    ]
    tables = Tables(
        _table(writer.instructions, 4),
        np.array(writer.registers),
        fields,
        _starts(action.parties for action in program.actions),
        _starts(parties),
        _starts(command.updates for command in commands),
        _starts(update.assignments for update in updates),
        _table(guards, 3),
        _table(possible, 3),
        _table(assignments, 4),
    )
    return tables, writer.places


def _table(rows: list, width: int) -> np.ndarray:
    return np.array(rows, np.int64).reshape(-1, width)


def _starts(runs: Iterable[Sized]) -> np.ndarray:
    return np.cumsum([0, *map(len, runs)], dtype=np.int64)


class _Writer:
    """The registers hold the variables, then one working value for each level of nesting, then the numbers."""

    def __init__(self, program: Program, structural: Mapping[str, float]) -> None:
        self.variables = {variable.name: index for index, variable in enumerate(program.variables)}
        self.registers = [0.0] * (len(self.variables) + limits.MAX_PRISM_DEPTH + 2)
        self.instructions: list[list[int]] = []
        self.places: list[Place] = []
        self._structural = structural
        self._numbers: dict[float, int] = {}

    def routine(self, expression: Expression, only_whether_zero: bool = False) -> tuple[int, int, int]:
        first = len(self.instructions)
        result = (self._possible if only_whether_zero else self._value)(expression, len(self.variables))
        return first, len(self.instructions), result

    def _number(self, value: float) -> int:
        if value not in self._numbers:
            self._numbers[value] = len(self.registers)
            self.registers.append(float(value))
        return self._numbers[value]

    def _emit(self, node: Expression, code: Code, result: int, left: int, right: int = 0) -> int:
        self.instructions.append([code, result, left, right])
        self.places.append(node.place)
        return result

    def _jump(self, node: Expression, code: Code, result: int, value: int) -> list[int]:
        """A jump, whose target `_land` fills in."""
        self._emit(node, code, result, value)
        return self.instructions[-1]

    def _land(self, jumps: Iterable[list[int]]) -> None:
        for jump in jumps:
            jump[3] = len(self.instructions)

    def _value(self, node: Expression, free: int) -> int:
        """Write what computes a node, using the registers from `free` on. Returns the register of its value."""
        operator, arguments = node.operator, node.arguments
        if operator == "variable":
            return self.variables[node.value]
        if not arguments:
            return self._number(node.value if operator == "literal" else self._structural[node.value])
        if operator in ("&", "|", "?"):
            return self._lazy(node, operator, arguments, free, only_whether_zero=False)
        left = self._value(arguments[0], free)
        if operator in ("!", "=>"):
            left = self._emit(node, Code.EQUAL, free, left, self._number(0))
        if operator == "=>":
            skip = self._jump(node, Code.COPY_JUMP_IF_TRUE, free, left)
            self._land([skip, self._jump(node, Code.COPY_JUMP, free, self._value(arguments[1], free))])
            return free
        if operator == "negate":
            return self._emit(node, Code.MULTIPLY, free, left, self._number(-1))
        if operator == "round":
            left = self._emit(node, Code.ADD, free, left, self._number(0.5))
        if operator in ("floor", "round", "ceil"):
            return self._emit(node, Code.CEIL if operator == "ceil" else Code.FLOOR, free, left)
        for argument in arguments[1:]:
            if operator == "+" and argument.operator == "negate":
                left = self._emit(node, Code.SUBTRACT, free, left, self._value(argument.arguments[0], free + 1))
            elif operator in _MIRRORED:
                left = self._emit(node, _MIRRORED[operator], free, self._value(argument, free + 1), left)
            else:
                left = self._emit(node, _BINARY[operator], free, left, self._value(argument, free + 1))
        return left

    def _possible(self, node: Expression, free: int) -> int:
        """As `_value`, for something that is 0 only if the node is 0 whatever the continuous constants are."""
        operator, arguments = node.operator, node.arguments
        if all(name in self._structural for name in node.names("constant")):
            return self._value(node, free)
        if operator in ("negate", "/"):
            return self._possible(arguments[0], free)
        if operator in ("*", "+", "min", "max", "?"):
            logic = "&" if operator == "*" else "?" if operator == "?" else "|"
            return self._lazy(node, logic, arguments, free, only_whether_zero=True)
        if operator == "pow" and arguments[1].operator == "literal" and arguments[1].value > 0:
            return self._possible(arguments[0], free)
        return self._number(1)

    def _lazy(
        self, node: Expression, logic: str, arguments: tuple[Expression, ...], free: int, only_whether_zero: bool
    ) -> int:
        operand, exits = self._possible if only_whether_zero else self._value, []
        if logic == "?":
            for condition, value in zip(arguments[:-1:2], arguments[1::2], strict=True):
                skip = self._jump(node, Code.COPY_JUMP_IF_FALSE, free, self._value(condition, free))
                exits.append(self._jump(node, Code.COPY_JUMP, free, operand(value, free)))
                self._land([skip])
        else:
            code = Code.COPY_JUMP_IF_FALSE if logic == "&" else Code.COPY_JUMP_IF_TRUE
            for argument in arguments[:-1]:
                exits.append(self._jump(node, code, free, operand(argument, free)))
        if (last := operand(arguments[-1], free)) != free:
            exits.append(self._jump(node, Code.COPY_JUMP, free, last))
        self._land(exits)
        return free
