"""Tables of a config, and the walk that validates them."""

import functools
import types
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from jaxrel.config.fields.values import Kind, Scope, require_range
from jaxrel.core.errors import ConfigError, reworded, suggestion
from jaxrel.core.expressions.grammar import shorten


class Section(BaseModel):
    """A table of a config. Declare its keys as annotated attributes; any other key is an error."""

    model_config = ConfigDict(extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True)

    @property
    def discrete_time(self) -> bool:
        """Whether the model that holds this section counts time in steps."""
        return self.__dict__.get("_in_steps", getattr(self, "discrete", False))

    def check(self, place: str) -> None:
        """Check the keys against each other and fill in what follows from them. Inner sections are done first.

        `place` is the dotted path of the section, for messages; it is empty for the whole config.
        """

    def _complete(self, place: str) -> None:
        """What a library section does before `check`, so that a subclass need not remember `super()`."""

    def __setattr__(self, name: str, value: Any) -> None:
        # `check` may keep what it derives under names that are not keys.
        if name in type(self).model_fields or name in self.__private_attributes__:
            super().__setattr__(name, value)
        else:
            object.__setattr__(self, name, value)


class ModelConfig(Section):
    """The keys of one model. Set `discrete = True` if it counts time in steps."""

    discrete: ClassVar[bool] = False
    keeps_zeros: ClassVar[bool] = True  # whether a vector or matrix that varies as a whole keeps the config's zeros

    solver: Literal["auto", "direct", "iterative"] = "auto"

    @property
    def solver_method(self) -> str:
        """The key `solver`, unless the model has given that name a meaning of its own."""
        shared = type(self).model_fields["solver"].annotation == ModelConfig.model_fields["solver"].annotation
        return self.solver if shared else "auto"

    def keys_by_phase(self, time: str) -> Sequence[str] | None:
        """The dotted keys that can address the phases of the section `time` one by one. None leaves it to a guess.

        A config that uses one, other than as one cost for all phases, has that time matched by its moments.
        """
        return None

    def orders_at_once(self) -> Sequence[int]:
        """The numbers of phases of the times that run together, once checked. Too many make the matches coarser."""
        return ()


class Many(NamedTuple):
    """A list of values of one form, or a table of them under names that the user chooses."""

    item: Any
    named: bool = False
    or_file: bool = False  # whether the path of a file may stand in its place


SomeSection = TypeVar("SomeSection", bound=Section)


def is_section(form: Any) -> bool:
    return isinstance(form, type) and issubclass(form, Section)


def _form(annotation: Any) -> Any:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return next((mark for mark in arguments if isinstance(mark, Kind | Many)), None) or _form(arguments[0])
    if origin in (Union, types.UnionType):
        return next(filter(None, map(_form, arguments)), None)
    if origin is dict:
        return Many(_form(arguments[1]), named=True)
    if origin in (list, tuple, Sequence):
        return Many(_form(arguments[0]))
    return annotation if is_section(annotation) else None


@functools.lru_cache(maxsize=512)
def forms(section: type[Section]) -> dict[str, Any]:
    """What each key holds: a Kind, a Section class, a Many, or None for any other structural value."""
    section.model_rebuild()
    return {info.alias or name: _form(info.rebuild_annotation()) for name, info in section.model_fields.items()}


def attribute(section: Section, key: str) -> Any:
    """The value of a key, which may be an alias of its attribute. None if the section has no such key."""
    fields = type(section).model_fields
    name = key if key in fields else next((name for name in fields if fields[name].alias == key), None)
    return None if name is None else getattr(section, name)


def inner_form(form: Any, step: str | int) -> Any:
    return form.item if isinstance(form, Many) else forms(form).get(str(step)) if is_section(form) else None


def spell(path: tuple[str | int, ...]) -> str:
    """A path as users write it, counting from 1: ("repair", 1, "matrix", 0, 1) is `repair[2].matrix[1,2]`."""
    text = "".join(f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in path)
    return text.replace("][", ",").removeprefix(".")


def walk(form: Any, value: Any, path: tuple = ()) -> Iterator[tuple[tuple, Any, Any]]:
    """Yield the path, form and value of everything in a document or a Section, inner things first."""
    inner: Any = ()
    if isinstance(value, Section):
        form = type(value)
        inner = [(key, attribute(value, key)) for key in forms(form)]
    elif isinstance(value, dict) and (is_section(form) or isinstance(form, Many)):
        inner = value.items()
    elif isinstance(value, list | tuple) and isinstance(form, Many):
        inner = enumerate(value)
    for step, entry in inner:
        if entry is not None:
            yield from walk(inner_form(form, step), entry, (*path, step))
    yield path, form, value


def parse(schema: type[SomeSection], document: Any, scope: Scope, path: tuple = ()) -> SomeSection:
    """Read the keys one by one, without `check`."""
    try:
        return schema.model_validate(document, context=scope)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing; name the cause, not the effect.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise explain(schema, faults[0], path) from None


def complete(root: SomeSection) -> SomeSection:
    """Run every check on a model's parsed keys."""
    for path, form, value in walk(type(root), root):
        if isinstance(form, Kind):
            require_range(form, value, spell(path))
        elif isinstance(value, Section):
            value.__dict__["_in_steps"] = root.discrete_time
            value._complete(spell(path))
            value.check(spell(path))
    return root


def unknown_key(key: str, known: Any) -> str:
    near = suggestion(key, known) or suggestion(key.lower(), known)
    return f"unknown key{near or '; the keys here are ' + ', '.join(known)}"


def explain(schema: type[Section], fault: Any, path: tuple) -> ConfigError:
    """One of pydantic's findings as an error that says "place: cause"."""
    steps, given = fault["loc"], shorten(fault["input"])
    error = fault.get("ctx", {}).get("error")
    match fault["type"]:
        case "extra_forbidden":
            holder = functools.reduce(inner_form, steps[:-1], schema)
            cause = unknown_key(steps[-1], forms(holder)) if is_section(holder) else "unknown key"
        case "missing":
            cause = "missing; the config needs it"
        case "model_type" | "dict_type":
            cause = f"must be a table of keys, not {given}"
        case "list_type" | "tuple_type":
            form = functools.reduce(inner_form, steps, schema)
            tables = isinstance(fault["input"], dict) and isinstance(form, Many) and is_section(form.item)
            cause = f"write it as [[{spell(steps)}]], in double brackets" if tables else f"must be a list, not {given}"
        case _:
            cause = str(error) if error else f"{fault['msg'].replace('Input should', 'must')}, not {given}"
    return reworded(error, f"{spell((*path, *steps, *getattr(error, 'index', ()))) or 'config'}: {cause}")
