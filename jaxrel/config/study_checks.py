"""Check the inputs of a sweep and of an optimisation against the model and against each other."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import ValidationError

from jaxrel.config.document.editing import AXIS_TABLES
from jaxrel.config.document.inputs import Input, Use, expressions_in, fetch, names_in, uses_in, with_sources
from jaxrel.config.document.variables import at, in_order
from jaxrel.config.fields import PhaseType
from jaxrel.config.fields.section import explain, is_section, spell
from jaxrel.config.fields.values import NUMERIC, SCALARS, Kind, Scope, read_matrix, read_vector
from jaxrel.config.loaded import LoadedConfig
from jaxrel.config.studies.specs import Axis
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.evaluation import Condition, parse_expression
from jaxrel.core.expressions.grammar import Node
from jaxrel.distributions.families import find_family

SomeConfig = TypeVar("SomeConfig", bound=LoadedConfig)


def checked_study(config: SomeConfig, in_laws: Iterable[str] = ()) -> SomeConfig:
    """The config, with what its axes bring to it, once no fault is found. Uncertain inputs use `in_laws`."""
    places = dict(_varied(config))
    targets: dict[str, Input] = {}
    for name, place in _varied(config):
        with at(place):
            target = config.locate(name)
        if twin := next((other for other, known in targets.items() if known.path == target.path), None):
            first = next(where for other, where in _varied(config) if other == twin)
            raise ConfigError(f"{place}: {name} is already varied in {first}; an input can be in only one place")
        targets[name] = target
    listed = {name: axis for name, axis in {**config.sweep.grid, **config.sweep.table}.items() if not axis.numeric}
    uses: set[Use] = set()
    for name, axis in listed.items():
        _check_listed(config, targets[name], axis, f"{places[name]}.{name}")
        uses.update(use for value in axis.values for use in uses_in(targets[name].form, value, targets[name].path))
    config = replace(config, axis_uses=tuple(uses))
    _check_ranges(config, targets, places)
    _check_used(config, targets, places, in_laws)
    _check_shared(config, targets, places)
    _check_bound(config, targets, places, set(listed))
    if config.sweep.where:
        config = replace(config, sweep=replace(config.sweep, where=_over_axes(config, config.sweep.where, targets)))
    return config


def _varied(config: LoadedConfig) -> Iterator[tuple[str, str]]:
    for part in ("grid", "sample", "table"):
        yield from ((name, f"sweep.{part}") for name in getattr(config.sweep, part))
    if config.optimize:
        yield from ((name, "optimize.over") for name in config.optimize.over)


def _check_listed(config: LoadedConfig, target: Input, axis: Axis, place: str) -> None:
    """Refuse misspelt keys and malformed numbers. Values that are merely out of range make a failed design."""
    scope = Scope(config.variables, config.files)
    discrete = config.stated.discrete_time
    names_family = (
        target.key[-1] == "family" and len(target.key) > 1 and _is_time(config.locate(spell(target.key[:-1])))
    )
    for position, value in enumerate(axis.values):
        if names_family:
            find_family(value, discrete, f"{place}[{position + 1}]")
        elif is_section(target.form):
            if _is_time(target) and "family" in value:
                find_family(value["family"], discrete, f"{place}[{position + 1}].family")
            try:
                target.form.model_validate({key: value[key] for key in value if key != "name"}, context=scope)
            except ValidationError as error:
                # Another axis may bring a key that is missing.
                if faults := [fault for fault in error.errors() if fault["type"] != "missing"]:
                    raise explain(target.form, faults[0], (place, position)) from None
        elif isinstance(value, list) and target.form in NUMERIC:
            with at(f"{place}[{position + 1}]"):
                (read_matrix if target.form is Kind.MATRIX else read_vector)(value, scope)


def _is_time(target: Input) -> bool:
    return is_section(target.form) and issubclass(target.form, PhaseType)


def _check_ranges(config: LoadedConfig, targets: dict[str, Input], places: dict[str, str]) -> None:
    for name, target in targets.items():
        if places[name] in ("sweep.sample", "optimize.over"):
            if config.is_structural(name):
                raise ConfigError(
                    f"{places[name]}: {name} is structural, not continuous; list its values in [sweep.grid]"
                )
            if not target.entry and target.form not in (*SCALARS, Kind.COST):
                raise ConfigError(f"{places[name]}: {name} is {target.form.value}; name one entry, or use a variable")


def _check_used(
    config: LoadedConfig, targets: dict[str, Input], places: dict[str, str], in_laws: Iterable[str]
) -> None:
    """Refuse to vary a variable that changes nothing, in the model or in the laws of uncertain inputs."""
    replaced = [use for use in config.uses if any(target.covers(use.path) for target in targets.values())]
    uses = {*config.uses} - {*replaced} | {*config.axis_uses}
    named = [*in_laws, *(use.variable for use in uses)]
    if goal := config.optimize:
        named += [*names_in(goal.objective), *(name for condition in goal.subject_to for name in condition.names)]
    used = with_sources(named, _definitions(config, targets))
    for name, target in targets.items():
        if target.variable and target.variable not in used:
            hidden = any(use.variable == target.variable for use in replaced)
            cause = "other axes replace every key that uses it" if hidden else "no expression in the model uses it"
            raise ConfigError(f"{places[name]}: the variable {name} is unused, so varying it changes nothing: {cause}")


def _check_shared(config: LoadedConfig, targets: dict[str, Input], places: dict[str, str]) -> None:
    """Refuse to vary a variable that the times or another input's range depend on: those are worked out only once."""
    shared: dict[tuple, Any] = {("transient", "times"): fetch(config.document, ("transient", "times"))}
    for table in AXIS_TABLES:
        axes = fetch(config.document, table) or {}
        shared |= {(*table, name): given for name, given in axes.items() if isinstance(given, dict)}
    definitions = _definitions(config, targets)
    for path, given in shared.items():
        sources = with_sources((name for _, text in expressions_in(given) for name in names_in(text)), definitions)
        for name, target in targets.items():
            if target.variable in sources and path[2:] != (name,):
                raise ConfigError(f"{places[name]}: {name} sets {spell(path)}, which must be the same for all designs")


def _definitions(config: LoadedConfig, targets: dict[str, Input]) -> dict[str, Any]:
    """The variables that keep their definitions."""
    varied = {target.variable for target in targets.values()}
    return {name: value for name, value in config.document.get("variables", {}).items() if name not in varied}


def _check_bound(config: LoadedConfig, targets: dict[str, Input], places: dict[str, str], listed: set[str]) -> None:
    """Try each continuous key, unless a structural axis may be what makes room for it."""
    structural = {targets[name].key[0] for name in targets if name in listed or config.is_structural(name)}
    shapes: dict[str, tuple[int, ...]] = {}
    for name, target in targets.items():
        settled = fetch(config.document, target.key[:1]) is not None and not (target.form is Kind.COST and target.entry)
        if not target.variable and target.key[0] not in structural and (settled or not structural):
            shapes[name] = ()
    if shapes:
        with at(" and ".join(dict.fromkeys(places[name] for name in shapes))):
            config.bind(shapes)


def _over_axes(config: LoadedConfig, where: Condition, targets: dict[str, Input]) -> Condition:
    """The condition, told how the inputs that it names follow from those that are swept."""
    swept = {target.path: name for name, target in targets.items() if name in config.sweep.inputs}
    variables = config.document.get("variables", {})
    derived = {name: text for name, text in variables.items() if ("variables", name) not in swept}
    keys: dict[str, Node] = {}
    needed = []
    for name in where.names:
        with at("sweep.where"):
            target = config.locate(name)
            if target.path not in swept and not any(other.covers(target.path) for other in targets.values()):
                if config.value(name).ndim:
                    raise ConfigError(f"{name} is a list; name one entry, such as {name}[1]")
                given = fetch(config.document, target.path)
                if target.variable:
                    needed.append(target.variable)
                elif isinstance(given, str) and target.form in NUMERIC:
                    keys[name] = parse_expression(given).tree
                    needed += names_in(given)
        if swept.get(target.path, name) != name:
            keys[name] = Node("name", swept[target.path])
        elif target.variable and target.variable != name and target.path not in swept:
            keys[name] = Node("name", target.variable)
    sources = with_sources(needed, derived)
    definitions: dict[str, Node] = {}
    for name in filter(sources.__contains__, in_order(variables)):
        if swept.get(("variables", name), name) != name:
            definitions[name] = Node("name", swept["variables", name])
        elif isinstance(derived.get(name), str):
            definitions[name] = parse_expression(derived[name]).tree
    return replace(where, definitions=tuple({**definitions, **keys}.items()))
