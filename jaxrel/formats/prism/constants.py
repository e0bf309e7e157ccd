"""Which constants shape the state space, and the values of all."""

import functools
from collections.abc import Iterable, Iterator, Mapping

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.symbolic import Number, Symbol
from jaxrel.formats.prism.evaluation import ONCE, Evaluator
from jaxrel.formats.prism.program import Program
from jaxrel.formats.prism.tree import ARITHMETIC, BOOL, INT, Definition, Expression

_WHOLE = 1e-12  # how far an expression of the config may miss a whole number, in relative terms


@functools.lru_cache(maxsize=16)
def structural_constants(program: Program, condition: Expression | None = None) -> frozenset[str]:
    """Those that reach anything but the arithmetic of rates and rewards, in the program or in one more condition."""
    updates = [update for command in program.commands() for update in command.updates]
    rewards = [item for items in program.rewards.values() for item in items]
    amounts = [*(update.weight for update in updates), *(item.value for item in rewards)]
    amounts += [constant.value for constant in program.constants.values() if constant.value]
    shaping = [
        condition,
        program.initial,
        *program.labels.values(),
        *(part for variable in program.variables for part in (*variable.bounds, variable.initial)),
        *(command.guard for command in program.commands()),
        *(assignment.value for update in updates for assignment in update.assignments),
        *(item.guard for item in rewards),
        *_beyond_arithmetic(amounts),
    ]
    found = {name for expression in shaping if expression for name in expression.names("constant")}
    for name, constant in reversed(program.constants.items()):
        if name in found or constant.type == BOOL:
            found.update([name], constant.value.names("constant") if constant.value else ())
    return frozenset(found)


def _beyond_arithmetic(amounts: Iterable[Expression]) -> Iterator[Expression]:
    pending = list(amounts)
    while pending:
        node = pending.pop()
        if node.operator in ARITHMETIC or (node.operator == "?" and node.type != BOOL):
            pending += node.arguments
        elif node.arguments or node.type == BOOL:
            yield node


def constant_values(program: Program, given: Mapping[str, Number], structural: frozenset[str]) -> dict[str, Number]:
    """Every constant: as the config gives it, or else as the file defines it from the others."""
    for name in given:
        require_constant(program, name)
    if missing := [entry for entry in program.constants.values() if entry.value is None and entry.name not in given]:
        names = ", ".join(f"constants.{entry.name}" for entry in missing)
        raise ConfigError(f"{names}: missing; {missing[0].place} leaves {missing[0].name} undefined")
    values: dict[str, Number] = {}
    evaluator = Evaluator(values)
    for name, constant in program.constants.items():
        if name in given or constant.value is None:
            values[name] = _checked(constant, given[name], name in structural)
        elif name not in structural:
            values[name] = evaluator.amount(constant.value, ONCE).entry(0)
        else:
            value = evaluator.number(constant.value)
            if constant.type == INT and not value.is_integer():
                constant.place.fail(f"{name} is an int, but its value is {value:g}")
            values[name] = bool(value) if constant.type == BOOL else value
    return values


def require_constant(program: Program, name: str) -> None:
    if name not in program.constants:
        hint = suggestion(name, program.constants) or f"; it has {', '.join(program.constants) or 'none'}"
        raise ConfigError(f"constants.{name}: {program.path} has no such constant{hint}")


def _checked(constant: Definition, value: Number, structural: bool) -> Number:
    key, declared = f"constants.{constant.name}", f"as {constant.place} declares it {constant.type}"
    if isinstance(value, bool) != (constant.type == BOOL):
        raise ConfigError(f"{key}: must be {'true or false' if constant.type == BOOL else 'a number'}, {declared}")
    if not structural:
        return value
    if isinstance(value, Symbol):
        raise ConfigError(f"{key}: is structural, so it cannot follow a continuous input")
    if constant.type == INT and abs(value - round(value)) > _WHOLE * abs(value):
        raise ConfigError(f"{key}: must be a whole number, {declared}, not {value}")
    return float(round(value)) if constant.type == INT else value
