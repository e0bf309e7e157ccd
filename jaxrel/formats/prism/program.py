"""A PRISM file with every check passed that needs no value of a constant."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxrel.core import limits
from jaxrel.core.errors import LimitError, suggestion
from jaxrel.formats.prism import tree
from jaxrel.formats.prism.resolution import Names, Resolver, in_order
from jaxrel.formats.prism.tree import BOOL, DOUBLE, INT, Command, Definition, Expression, Module, Place, Variable
from jaxrel.formats.text import Attachment, decode

BUILT_IN_LABELS = ("init", "deadlock")

Declaration = TypeVar("Declaration")


class Action(NamedTuple):
    """A move takes one enabled command from each of the `parties`. All commands without an action are one party."""

    name: str
    parties: tuple[tuple[Command, ...], ...]


@functools.lru_cache(maxsize=4)
def read_program(file: Attachment) -> "Program":
    """Parse and check a file, or raise ConfigError with the line and the cause."""
    from jaxrel.formats.prism.syntax import parse_file  # only a PRISM model waits for lark

    if len(file.content) > limits.MAX_PRISM_BYTES:
        raise LimitError(f"{file.path} is larger than the limit of {limits.MAX_PRISM_BYTES // 10**6:,} MB")
    return Program(file.path, parse_file(decode(file.content, file.path), file.path))


class Program:
    """The resolved declarations. Each of the `constants` comes after those that define it."""

    def __init__(self, path: str, declarations: Sequence[Any]) -> None:
        def declared(kind: type[Declaration]) -> list[Declaration]:
            return [entry for entry in declarations if isinstance(entry, kind)]

        self.path = path
        if not (model_type := _only(declared(tree.ModelType), "the model type")):
            Place(path, 1).fail("the file gives no model type, which to PRISM means an mdp; begin with ctmc or dtmc")
        self.discrete: bool = model_type.discrete
        modules = _modules([entry for entry in declarations if isinstance(entry, Module | tree.RenamedModule)])
        if not modules:
            model_type.place.fail("the model has no module")
        shared = declared(Variable)
        variables = [*shared, *(variable for module, _ in modules for variable in module.variables)]
        definitions = [entry for entry in declared(Definition) if entry.kind != "label"]
        _by_name([*definitions, *variables], "the name")
        constants = {entry.name: ("constant", entry.type) for entry in definitions if entry.kind == "constant"}
        self._names = Names(constants | {variable.name: ("variable", variable.type) for variable in variables})
        resolver = Resolver(self._names)

        self.constants = self._definitions(resolver, {entry.name: entry for entry in definitions})
        self.labels = self._labels(resolver, [entry for entry in declared(Definition) if entry.kind == "label"])
        self.variables = [_variable(resolver, variable) for variable in shared]
        self.initial: Expression | None = None
        if initial := _only(declared(tree.InitialStates), "init ... endinit"):
            self.initial = resolver.resolve(initial.condition, BOOL, "the condition of the initial states")
            if own := next((variable for variable in variables if variable.initial), None):
                own.place.fail(f"{own.name} cannot have an initial value, as the model has init ... endinit")
        commands = []
        for module, renaming in modules:
            if formula := next((name for pair in renaming.items() for name in pair if self._is_formula(name)), None):
                module.place.fail(f"the formula {formula} cannot be in a renaming; rename the names inside it")
            resolver.rename(renaming)
            self.variables += [_variable(resolver, variable) for variable in module.variables]
            writable = {variable.name: variable.type for variable in (*shared, *module.variables)}
            commands.append([self._command(resolver, one, module, renaming, writable) for one in module.commands])
        resolver.rename({})
        self.actions = _actions(commands)
        self.rewards = self._rewards(resolver, declared(tree.Rewards))

    def commands(self) -> Iterator[Command]:
        return (command for action in self.actions for party in action.parties for command in party)

    def condition(self, text: str, key: str) -> Expression:
        """The states that the config's `key` names, by a label or by an expression."""
        from jaxrel.formats.prism.syntax import parse_expression

        labels = [*BUILT_IN_LABELS, *self.labels]
        if len(text) > limits.MAX_PRISM_BYTES:
            raise LimitError(f"{key}: is longer than the limit of {limits.MAX_PRISM_BYTES:,} characters")
        parsed = Expression("label", (), Place(key), text, BOOL) if text in labels else parse_expression(text, key)
        return Resolver(self._names, labels).resolve(parsed, BOOL, "the condition")

    def _is_formula(self, name: str) -> bool:
        return name in self._names.formulas

    def _definitions(self, resolver: Resolver, definitions: Mapping[str, Definition]) -> dict[str, Definition]:
        constants = {}
        for entry in in_order(definitions):
            if entry.kind == "formula" and entry.value:
                resolver.resolve(entry.value, "", "a formula")
                self._names.formulas[entry.name] = self._names.expanded(entry.value)
            else:
                value = entry.value and resolver.resolve(entry.value, entry.type, f"the value of {entry.name}", True)
                constants[entry.name] = entry._replace(value=value)
        return constants

    def _labels(self, resolver: Resolver, labels: Sequence[Definition]) -> dict[str, Expression]:
        for label in _by_name(labels, "the label").values():
            if label.name in BUILT_IN_LABELS:
                label.place.fail(f'the label "{label.name}" is built in')
        return {label.name: resolver.resolve(label.value, BOOL, "a label") for label in labels if label.value}

    def _command(
        self, resolver: Resolver, command: Command, module: Module, renaming: Mapping[str, str], types: dict[str, str]
    ) -> Command:
        guard, updates = resolver.resolve(command.guard, BOOL, "a guard"), []
        for update in command.updates:
            weight = resolver.resolve(update.weight, DOUBLE, "a probability" if self.discrete else "a rate")
            assignments: dict[str, tree.Assignment] = {}
            for written, value, place in update.assignments:
                name = renaming.get(written, written)
                if self._names.leaves.get(name, ("",))[0] != "variable":
                    place.fail(f"{name} is not a variable{suggestion(name, types)}")
                if name not in types:
                    place.fail(f"the module {module.name} cannot change {name}, which belongs to another module")
                if name in assignments:
                    place.fail(f"{name} is set twice in one update")
                value = resolver.resolve(value, types[name], f"the new value of {name}")
                assignments[name] = tree.Assignment(name, value, place)
            updates.append(tree.Update(weight, tuple(assignments.values())))
        return Command(renaming.get(command.action, command.action), guard, tuple(updates), command.place)

    def _rewards(self, resolver: Resolver, structures: Sequence[tree.Rewards]) -> dict[str, list[tree.Reward]]:
        taken = set(_by_name([structure for structure in structures if structure.name], "the reward structure"))
        actions = {action.name for action in self.actions}
        rewards: dict[str, list[tree.Reward]] = {}
        for position, (name, items, place) in enumerate(structures, 1):
            if not name:
                if (name := f"default{position}" if "default" in taken else "default") in taken:
                    place.fail(f'this reward structure needs a name, as "{name}" is taken')
                taken.add(name)
            rewards[name] = []
            for item in items:
                if item.action and item.action not in actions:
                    item.place.fail(f"no command has the action {item.action}{suggestion(item.action, actions)}")
                guard = resolver.resolve(item.guard, BOOL, "the guard of a reward")
                rewards[name].append(item._replace(guard=guard, value=resolver.resolve(item.value, DOUBLE, "a reward")))
        return rewards


def _only(declarations: Sequence[Any], what: str) -> Any:
    if len(declarations) > 1:
        declarations[1].place.fail(f"{what} is given twice")
    return declarations[0] if declarations else None


def _by_name(declarations: Iterable[Any], what: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for entry in sorted(declarations, key=lambda entry: entry.place):
        if entry.name in found:
            entry.place.fail(f"{what} {entry.name} is already declared in line {found[entry.name].place.line}")
        found[entry.name] = entry
    return found


def _modules(declared: Sequence[Module | tree.RenamedModule]) -> list[tuple[Module, dict[str, str]]]:
    """Each module with its variables' own names, and the renaming that its expressions and commands still need."""
    by_name, modules, size = _by_name(declared, "the module"), [], 0
    for entry in declared:
        base, seen = entry, {entry.name}
        renaming: dict[str, str] = {}
        while isinstance(base, tree.RenamedModule):
            if base.base not in by_name:
                base.place.fail(f"unknown module {base.base}{suggestion(base.base, by_name)}")
            if base.base in seen:
                base.place.fail(f"the module {base.name} is a renaming of itself")
            seen.add(base.base)
            renaming = renaming | {old: renaming.get(new, new) for old, new in base.renaming.items()}
            base = by_name[base.base]
            tree.require_size(size := size + len(renaming), entry.place)
        variables = base.variables
        if base is not entry:
            if kept := next((variable.name for variable in variables if variable.name not in renaming), None):
                entry.place.fail(f"the module {entry.name} must rename the variable {kept}")
            variables = tuple(one._replace(name=renaming[one.name], place=entry.place) for one in variables)
        modules.append((Module(entry.name, variables, base.commands, entry.place), renaming))
    return modules


def _variable(resolver: Resolver, variable: Variable) -> Variable:
    name, kind, bounds, initial, _ = variable
    return variable._replace(
        bounds=tuple(resolver.resolve(bound, INT, f"a bound of {name}", True) for bound in bounds),
        initial=initial and resolver.resolve(initial, kind, f"the initial value of {name}", True),
    )


def _actions(modules: Sequence[Sequence[Command]]) -> list[Action]:
    parties: dict[str, dict[int, list[Command]]] = {}
    writers: dict[tuple[str, str], int] = {}
    for module, commands in enumerate(modules):
        for command in commands:
            party = module if command.action else 0
            parties.setdefault(command.action, {}).setdefault(party, []).append(command)
            for name, _, place in (assignment for update in command.updates for assignment in update.assignments):
                if writers.setdefault((command.action, name), party) != party:
                    place.fail(f"two modules that synchronise on {command.action} both change the global {name}")
    return [Action(name, tuple(map(tuple, parties[name].values()))) for name in sorted(parties, key=bool)]
