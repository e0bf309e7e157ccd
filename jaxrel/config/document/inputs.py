"""Names of inputs: what they point to in a config, and which variables the config uses where."""

import functools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxrel.config.fields.section import Many, Section, forms, is_section, spell, walk
from jaxrel.config.fields.values import CONTINUOUS, NUMERIC, Kind
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.evaluation import parse_expression
from jaxrel.core.expressions.grammar import shorten

KeyPath = tuple[Any, ...]  # keys, and positions counted from 0

_STEP = re.compile(r"""\s*(?:"([^"]+)"|'([^']+)'|([\w-]+))((?:\s*\[\s*[0-9]{1,9}\s*(?:,\s*[0-9]{1,9}\s*)*\])*)\s*""")
_AXES = {Kind.VECTOR: 1, Kind.COST: 1, Kind.MATRIX: 2}


class Input(NamedTuple):
    """A key of the config with its form (see `forms`) and, for one entry of a vector or matrix, the position."""

    key: KeyPath
    form: Any
    entry: tuple[int, ...] = ()

    @property
    def path(self) -> KeyPath:
        return (*self.key, *self.entry)

    @property
    def variable(self) -> str | None:
        return self.key[1] if self.key[0] == "variables" else None

    def covers(self, path: KeyPath) -> bool:
        return path[: len(self.path)] == self.path


def split_name(name: str) -> KeyPath:
    """`repair[2].cost` as ("repair", 1, "cost")."""
    path: list[Any] = []
    position = 0
    while isinstance(name, str) and (step := _STEP.match(name, position)):
        path += [step[1] or step[2] or step[3], *(int(number) - 1 for number in re.findall("[0-9]+", step[4]))]
        if -1 in path:
            raise ConfigError(f"{name}: entries count from 1")
        if step.end() == len(name):
            # A whole name in quotes, as it would be written in [sweep.grid].
            return split_name(path[0]) if len(path) == 1 and not step[3] else tuple(path)
        if name[step.end()] != ".":
            break
        position = step.end() + 1
    raise ConfigError(f"{shorten(name)}: not the name of an input, such as a, policy.units or repair.matrix[1,2]")


def locate(schema: type[Section], variables: Iterable[str], name: str, table: bool = False) -> Input:
    """What `name` stands for. A variable hides a section of the same name, unless the value is a `table`."""
    path = split_name(name)
    if path[0] == "variables" or (len(path) == 1 and path[0] in variables and not (table and path[0] in forms(schema))):
        variable = path[-1]
        if variable not in variables or len(path) > 2:
            raise ConfigError(f"{name}: unknown variable{suggestion(str(variable), variables)}")
        return Input(("variables", variable), Kind.REAL)
    form: Any = schema
    for depth, step in enumerate(path):
        here, rest = path[:depth], path[depth:]
        if is_section(form) and step in forms(form):
            form = forms(form)[step]
        elif is_section(form) and isinstance(step, str):
            known = [*variables, *key_names(schema)]
            near = suggestion(name, known) or suggestion(name.lower(), known)
            if here:
                near = suggestion(step, forms(form)).replace(" '", f" '{spell(here)}.") or near
            raise ConfigError(f"{name}: unknown input, neither a variable nor a key of this model{near}")
        elif isinstance(form, Many) and isinstance(step, str) == form.named:
            form = form.item
        elif isinstance(form, Many) and not form.named:
            raise ConfigError(f"{name}: {spell(here)} is a list, so say which one: {spell((*here, 0, *rest))}")
        elif len(rest) == _AXES.get(form) and all(isinstance(index, int) for index in rest):
            return Input(here, form, rest)
        else:
            what = form.value if isinstance(form, Kind) else "a table" if is_section(form) else "a single value"
            raise ConfigError(f"{name}: no such entry, as {spell(here)} is {what}")
    return Input(path, form)


def key_names(schema: type[Section], depth: int = 3) -> Iterator[str]:
    """The dotted paths that a model knows, but for those inside lists."""
    for key, form in forms(schema).items():
        yield key
        if is_section(form) and depth:
            yield from (f"{key}.{inner}" for inner in key_names(form, depth - 1))


def fetch(document: Any, path: KeyPath) -> Any:
    """What a document holds at `path`, or None."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step)
        elif isinstance(document, list) and isinstance(step, int) and step < len(document):
            document = document[step]
        else:
            return None
    return document


class Use(NamedTuple):
    """A variable named by the expression at `path`."""

    variable: str
    path: KeyPath
    structural: bool


@functools.lru_cache(maxsize=4096)
def names_in(text: str) -> tuple[str, ...]:
    """The names in an expression; none if it is malformed, which validation reports in its place."""
    try:
        return parse_expression(text).names
    except ConfigError:
        return ()


def expressions_in(value: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, list | dict):
        for step, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from expressions_in(entry, (*path, step))


def uses_in(form: Any, value: Any, path: KeyPath = ()) -> Iterator[Use]:
    """Every mention of a variable in a part of a document."""
    for key, kind, held in walk(form, value, path):
        if kind in NUMERIC:
            for where, text in expressions_in(held, key):
                yield from (Use(name, where, kind not in CONTINUOUS) for name in names_in(text))


def with_sources(names: Iterable[str], variables: Mapping[str, Any]) -> set[str]:
    """These variables, and all that they are defined by."""
    found, pending = set(), list(names)
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += names_in(variables[name]) if isinstance(variables.get(name), str) else ()
    return found
