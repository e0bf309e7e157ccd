"""Write out formulas, apply a module's renaming, and give every expression its type."""

import graphlib
from collections.abc import Collection, Mapping

from jaxrel.core.errors import suggestion
from jaxrel.formats.prism.tree import BOOL, DOUBLE, INT, Definition, Expression, Place, require_size

# The least and the most arguments of each built-in function.
FUNCTIONS = {
    **dict.fromkeys(("min", "max"), (1, None)),
    **dict.fromkeys(("floor", "ceil", "round"), (1, 1)),
    **dict.fromkeys(("pow", "mod", "log"), (2, 2)),
}
_WANTED = {BOOL: "true or false", INT: "an integer", DOUBLE: "a number"}
_FOUND = {BOOL: "a Boolean", INT: "an integer", DOUBLE: "a double"}


def in_order(definitions: Mapping[str, Definition]) -> list[Definition]:
    """Constants and formulas, each after those that define it."""
    needs = {name: entry.value.names("name") if entry.value else [] for name, entry in definitions.items()}
    try:
        return [definitions[name] for name in graphlib.TopologicalSorter(needs).static_order() if name in definitions]
    except graphlib.CycleError as error:
        loop = error.args[1]
    definitions[loop[0]].place.fail(f"{loop[0]} is defined by itself, in the loop {' -> '.join(loop)}")


class Names:
    """What the names of one file stand for. `leaves` holds the kind and the type of each constant and variable."""

    def __init__(self, leaves: Mapping[str, tuple[str, str]]) -> None:
        self.leaves = leaves
        self.formulas: dict[str, Expression] = {}  # with the formulas inside them written out

    def expanded(self, expression: Expression) -> Expression:
        if expression.operator == "name":
            return self.formulas.get(expression.value, expression)
        return expression.over(map(self.expanded, expression.arguments)) if expression.arguments else expression


class Resolver:
    """Resolves expressions, and counts their terms against the limit."""

    def __init__(self, names: Names, labels: Collection[str] = ()) -> None:
        self.names, self._labels, self._size = names, labels, 0
        self.rename({})

    def rename(self, renaming: Mapping[str, str]) -> None:
        """Apply this renaming from now on. As in PRISM, it reaches inside formulas."""
        self._renaming = renaming
        self._done: dict[Expression, Expression] = {}

    def resolve(self, expression: Expression, wanted: str, role: str, constant: bool = False) -> Expression:
        """The typed expression. It must suit the type `wanted`, if one is, and name no variable if `constant`."""
        expanded = self.names.expanded(expression)
        self._size += expanded.size
        require_size(self._size, expression.place)
        typed = self._typed(expanded)
        if wanted:
            _require(typed, wanted, role, expression.place)
        if constant and (variables := typed.names("variable")):
            expression.place.fail(f"{role} must be constant, but depends on the variable {variables[0]}")
        return typed

    def _typed(self, node: Expression) -> Expression:
        if node not in self._done:
            if node.operator in ("name", "label", "literal"):
                self._done[node] = self._leaf(node)
            else:
                operator = _function(node) if node.operator == "call" else node.operator
                arguments = tuple(map(self._typed, node.arguments))
                typed = Expression(operator, arguments, node.place, type=_type(operator, arguments, node))
                self._done[node] = arguments[0] if operator in ("min", "max") and len(arguments) == 1 else typed
        return self._done[node]

    def _leaf(self, node: Expression) -> Expression:
        if node.operator == "label" and node.value not in self._labels:
            if not self._labels:
                node.place.fail(f'the label "{node.value}" cannot be used inside the model; use a formula')
            node.place.fail(f'unknown label "{node.value}"{suggestion(node.value, self._labels)}')
        if node.operator != "name":
            return node
        name = self._renaming.get(node.value, node.value)
        if name not in self.names.leaves:
            known = [*self.names.leaves, *self.names.formulas, *(f'"{label}"' for label in self._labels)]
            node.place.fail(f"unknown name {name}{suggestion(name, known)}")
        kind, held = self.names.leaves[name]
        return Expression(kind, (), node.place, name, held)


def _function(call: Expression) -> str:
    if call.value not in FUNCTIONS:
        call.place.fail(f"unknown function {call.value}; there are {', '.join(FUNCTIONS)}")
    least, most = FUNCTIONS[call.value]
    if len(call.arguments) < least or (most and len(call.arguments) > most):
        count = f"{least} argument{'s' * (least > 1)}{'' if most else ' or more'}"
        call.place.fail(f"{call.value} takes {count}, not {len(call.arguments)}")
    return call.value


def _require(expression: Expression, wanted: str, role: str, place: Place) -> None:
    if expression.type != wanted and (wanted, expression.type) != (DOUBLE, INT):
        hint = "; use floor, ceil or round" if (wanted, expression.type) == (INT, DOUBLE) else ""
        place.fail(f"type error: {role} must be {_WANTED[wanted]}, but is {_FOUND[expression.type]}{hint}")


def _type(operator: str, arguments: tuple[Expression, ...], node: Expression) -> str:
    if operator == "?":
        for condition in arguments[:-1:2]:
            _require(condition, BOOL, "the condition before ?", node.place)
        arguments = (*arguments[1::2], arguments[-1])
    either = operator in ("?", "=", "!=")
    logical = operator in ("!", "&", "|", "=>", "<=>") or (either and arguments[0].type == BOOL)
    wanted = BOOL if logical else INT if operator == "mod" else DOUBLE
    for argument in arguments:
        _require(argument, wanted, f"an operand of {'-' if operator == 'negate' else operator}", node.place)
    if logical or operator in ("=", "!=", "<", "<=", ">", ">="):
        return BOOL
    if operator in ("floor", "ceil", "round"):
        return INT
    return DOUBLE if operator in ("/", "log") or any(argument.type == DOUBLE for argument in arguments) else INT
