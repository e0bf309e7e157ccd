"""From a file or a dict to a Config."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxrel.config.discount import keys_of
from jaxrel.config.document.editing import AXIS_TABLES, RANGE_KEYS, assign, flatten_axes, merge, plain
from jaxrel.config.document.equipment import LIST_KEY, EquipmentList
from jaxrel.config.document.fitted import data_in_grid, with_fit_written_out
from jaxrel.config.document.inputs import Input, fetch, key_names, locate, split_name
from jaxrel.config.document.layers import beside, read_layers
from jaxrel.config.document.variables import at, resolve_variables
from jaxrel.config.fields.section import Many, forms, spell, unknown_key, walk
from jaxrel.config.fields.values import Kind, Scope
from jaxrel.config.loaded import LoadedConfig
from jaxrel.config.matching import Matching, Reading
from jaxrel.config.registry import REPORT, UNCERTAIN, Model, find_model
from jaxrel.config.shape_ranges import span_over
from jaxrel.config.studies.reading import SweepReader, read_optimize, read_times
from jaxrel.config.study_checks import checked_study
from jaxrel.config.study_shapes import ranges_in_study
from jaxrel.config.uncertain.document import INPUTS, flattened, law_path, making_way
from jaxrel.config.uncertain.overlaps import clash, unused
from jaxrel.config.uncertain.reading import check_with_study, read_uncertain
from jaxrel.config.uncertain.spec import UncertainSpec
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.expressions.evaluation import parse_condition
from jaxrel.core.expressions.grammar import shorten
from jaxrel.distributions.fixed import STAND_INS
from jaxrel.formats.text import Attachment, read_bytes


@dataclass(frozen=True, eq=False, repr=False)
class Config(LoadedConfig):
    """A config with `extends` merged and every check passed. It holds the files it names, so it can travel."""

    @functools.cached_property
    def uncertain(self) -> UncertainSpec | None:
        """What `[uncertain]` asks for, if the config has it."""
        return read_uncertain(self) if UNCERTAIN in self.document and UNCERTAIN in self.model.shared_keys else None

    def clash_with_draws(self, name: str) -> str:
        """Why a design cannot set this input when statistics are asked for; empty if it can."""
        return clash(self, self.uncertain, name) if self.uncertain else ""

    def notes(self) -> list[str]:
        idle = unused(self, self.uncertain) if self.uncertain else []
        return [*super().notes(), *(f"{name}: is uncertain, but no key of the model follows it" for name in idle)]

    def override(self, values: Mapping[str, Any]) -> "Config":
        """Set some inputs.

        Args:
            values: by the inputs' names. A table replaces the whole section, and None removes a key.

        Returns:
            A checked config with these values. This one stays as it is.

        Examples:
            >>> config = {
            ...     "model": "vacation_standby",
            ...     "policy": {"units": 1},
            ...     "wear": {"initial": [1], "matrix": [[-1]], "repairable": [1], "non_repairable": [0]},
            ...     "repair": {"family": "exponential", "rate": 9},
            ... }
            >>> slow = load_config(config)
            >>> float(slow.override({"repair.rate": 20}).value("repair.rate")), float(slow.value("repair.rate"))
            (20.0, 9.0)
        """
        if not values:
            return self
        document = _overridden(self.model, self.document, values, self.with_defaults)
        changed = _system(self.model, document, self.files, self.matching)
        # The sweep and the optimisation are read again only if they may have changed.
        if any(document.get(key) is not self.document.get(key) for key in ("sweep", "optimize", UNCERTAIN)):
            return _with_study(changed, self)
        return replace(changed, sweep=self.sweep, optimize=self.optimize, axis_uses=self.axis_uses)

    def with_shape_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> "Config":
        """Let shapes vary within one structure.

        Args:
            ranges: the least and the greatest value of some continuous inputs. Those that set no `shape` or `cv`,
                as itself or as a variable, play no part.

        Returns:
            The config with `shape_range` or `cv_range` set for each time that these inputs reach.

        Examples:
            >>> config = load_config("configs/pumps.toml").with_shape_ranges({"wear.shape": (1.5, 2.5)})
            >>> config.is_structural("wear.shape")
            False
        """
        boxes = {self.locate(name).path: (float(low), float(high)) for name, (low, high) in ranges.items()}
        spans = {one.range_key: span_over(self.document, key, boxes) for key, one in self.shaped.items()}
        return self.override({spell(key): list(span) for key, span in spans.items() if span})

    def rematched(self) -> "Config | None":
        """Match each approximated time a second time, with another number of phases.

        The second match is finer unless the chain would then pass a limit. It is kept by `override`, but not by `text`.

        Returns:
            The config whose measures, set beside this one's, show the error of the approximations. None if no time
            is approximated, or none can have a second match.

        Examples:
            >>> config = {
            ...     "model": "vacation_standby",
            ...     "policy": {"units": 2},
            ...     "wear": {"family": "weibull", "shape": 2, "mean": 90, "repairable_share": 1},
            ...     "repair": {"family": "exponential", "mean": 3},
            ... }
            >>> first = load_config(config)
            >>> first.rematched().sections.wear.order > first.sections.wear.order
            True
        """
        if any(time.estimable for time in self.approximated):
            with contextlib.suppress(LimitError):
                second = _with_matching(self, self.matching._replace(second=True))
                return second if second.approximated else None  # which makes the match now
        return None

    def coarser_stand_ins(self) -> list["Config"]:
        """This config with 3/4, 1/2 and 1/4 of the phases for its fixed times; nothing if it has none, or is such."""
        shares = range(STAND_INS - 1, 0, -1) if self.fixed_phases and not self.matching.stand_ins else ()
        fewer = (tuple((place, count * share // STAND_INS) for place, count in self.fixed_phases) for share in shares)
        return [_with_matching(self, self.matching._replace(stand_ins=phases)) for phases in fewer]


def load_config(
    source: str | os.PathLike | Mapping[str, Any] | Config, overrides: Mapping[str, Any] | None = None
) -> Config:
    """Read and check a config.

    Args:
        source: the path of a TOML file, a dict of the same keys, or a `Config`.
        overrides: values of inputs by name, as `--set` gives them.

    Returns:
        The `Config`. Bad input raises `ConfigError`.

    Examples:
        >>> config = {
        ...     "model": "vacation_standby",
        ...     "policy": {"units": 1},
        ...     "wear": {"initial": [1], "matrix": [[-1]], "repairable": [1], "non_repairable": [0]},
        ...     "repair": {"family": "exponential", "rate": 9},
        ... }
        >>> load_config(config, {"policy.units": 3}).sections.policy.units
        3
    """
    if not isinstance(overrides, Mapping | None):
        raise ConfigError(f"overrides: must be a dict of inputs and their values, not {shorten(overrides)}")
    overrides = dict(overrides or {})
    if isinstance(source, Config):
        return source.override(overrides)
    layers, given = _layers(source)
    if "model" in overrides:
        layers, given = [*layers, ({"model": overrides.pop("model")}, Path.cwd())], None
    model = given or find_model(next((layer["model"] for layer, _ in reversed(layers) if "model" in layer), None))
    if equipment := _take_equipment(model, layers, overrides):
        layers = [(equipment.layer, Path(equipment.path).parent), *layers]
    document: dict[str, Any] = {}
    for layer, folder in layers:
        layer = flattened(model, _anchored(model, layer, folder))
        document = merge(making_way(model, document, layer), layer)
    _check_outline(model, document)

    def with_defaults(edited: dict[str, Any], target: Input) -> dict[str, Any]:
        if not target.entry or fetch(edited, target.key) is not None:
            return with_fit_written_out(edited, target, {})
        try:
            config = _system(model, edited, {})
        except ConfigError:
            return edited  # other overrides may mend the config; what is still wrong is reported below
        return config.with_defaults(edited, target)

    changed = _overridden(model, document, overrides, with_defaults)
    if equipment:
        equipment.refuse_empty_rows(changed)
    with equipment.placing_errors(changed) if equipment else contextlib.nullcontext():
        return _with_study(_system(model, changed, {}))


def _take_equipment(
    model: Model, layers: list[tuple[dict[str, Any], Path]], overrides: dict[str, Any]
) -> EquipmentList | None:
    """Remove a plant's `groups` from the layers and the overrides, and read the list that the last of them names."""
    if not model.plant:
        return None
    tables = (layer.get("variables") for layer, _ in layers)
    variables = [name for table in tables if isinstance(table, dict) for name in table]
    named = [(layer.pop(LIST_KEY), folder) for layer, folder in layers if LIST_KEY in layer]
    if LIST_KEY in overrides and LIST_KEY not in variables:
        named.append((overrides.pop(LIST_KEY), Path.cwd()))
    if not named or named[-1][0] is None:
        return None
    name, folder = named[-1]
    if not isinstance(name, str | os.PathLike):
        hint = "; for one group, write [group.<name>]" * isinstance(name, dict)
        raise ConfigError(f"{LIST_KEY}: must be the path of an equipment list, not {shorten(name)}{hint}")
    return EquipmentList(beside(folder, os.fspath(name)), keys_of(model), variables)


def _layers(source: Any) -> tuple[list[tuple[dict[str, Any], Path]], Model | None]:
    """As `read_layers`. From Python, `model` may be a Model, or a System, whose keys the others then extend."""
    given = source.get("model") if isinstance(source, Mapping) else None
    if isinstance(given, Model):
        return read_layers({**source, "model": given.name}), given
    if isinstance(base := getattr(given, "config", None), Config):
        return [(base.document, Path.cwd()), *read_layers({**source, "model": base.model.name})], base.model
    return read_layers(source), None


def _check_outline(model: Model, document: Mapping[str, Any]) -> None:
    known = [*forms(keys_of(model)), *model.shared_keys]
    for key, value in document.items():
        if key not in known:
            raise ConfigError(f"{key}: {unknown_key(key, known)}")
        if key in model.shared_keys and key != "model" and not isinstance(value, dict):
            raise ConfigError(f"{key}: must be a table of keys, not {shorten(value)}")
    if REPORT in model.shared_keys:
        _check_report(document.get(REPORT, {}))


def _check_report(report: Mapping[str, Any]) -> None:
    for key, value in report.items():
        if key != "require":
            raise ConfigError(f"report.{key}: {unknown_key(key, ['require'])}")
        if not isinstance(value, str):
            raise ConfigError(f'report.require: must be a condition such as "availability > 0.9", not {shorten(value)}')
        parse_condition(value, "report.require")


def _named_files(model: Model, document: dict[str, Any]) -> list[tuple[tuple, str]]:
    found = walk(keys_of(model), model.own_keys(document))
    texts = (entry for entry in found if isinstance(entry[2], str))
    own = ((path, name) for path, form, name in texts if form is Kind.FILE or (isinstance(form, Many) and form.or_file))
    return [*own, *data_in_grid(keys_of(model), document)]


def _anchored(model: Model, document: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The document with absolute paths, which stay right when it is merged with one from another folder."""
    for path, name in [*_named_files(model, document), (("sweep", "table"), fetch(document, ("sweep", "table")))]:
        if isinstance(name, str) and not (os.path.isabs(name) and os.path.normpath(name) == name):
            document = assign(document, Input(path, None), beside(folder, name))
    return document


def _overridden(
    model: Model, document: dict[str, Any], values: Mapping[str, Any], with_defaults: Callable[[dict, Input], dict]
) -> dict[str, Any]:
    changes = []
    for name, given in values.items():
        value = None if given is None else plain(given, (str(name),))
        if name == "variables" and isinstance(value, dict):
            document = merge(document, {"variables": value})
        else:
            changes.append((name, value))
    targets = [(_target(model, document, name, value), value) for name, value in changes]
    spared = {target.key for target, _ in targets}
    # A whole section goes in before the keys inside it.
    for target, value in sorted(targets, key=lambda change: len(change[0].path)):
        document = assign(with_defaults(document, target), target, value, spared)
    if any(target.key[0] in ("sweep", "optimize") for target, _ in targets):
        flatten_axes(document)
    _check_outline(model, document)
    return flattened(model, _anchored(model, document, Path())) if targets else document


def _target(model: Model, document: dict[str, Any], name: str, value: Any) -> Input:
    path, variables = split_name(name), document.get("variables", {})
    if model.plant and path == (LIST_KEY,) and name not in variables:
        raise ConfigError(f"{name}: the list is read as the config is loaded; give it there, or with --set")
    if path[0] not in model.shared_keys or (path[0] == "variables" and len(path) > 1) or name in variables:
        return locate(keys_of(model), variables, name, isinstance(value, dict))
    if path[0] in ("model", "extends"):
        raise ConfigError(f"{name}: cannot be overridden here; change it in the config")
    if path[:2] == INPUTS and len(path) > 2:
        path = law_path(document, path, value)
    elif path[:2] in AXIS_TABLES and len(path) > 2:
        # The name of an axis is one key, dots and all.
        within = len(path) > 3 and path[-1] in RANGE_KEYS and not isinstance(value, list | dict)
        path = (*path[:2], spell(path[2:-1]), path[-1]) if within else (*path[:2], spell(path[2:]))
    return Input(path, None)


def _system(
    model: Model, document: dict[str, Any], known: Mapping[str, Attachment], matching: Matching | None = None
) -> Config:
    """A Config without its sweep and its optimisation."""
    files = {}
    for path, name in _named_files(model, document):
        with at(spell(path)):
            files[name] = known.get(name) or Attachment(name, read_bytes(name))
    variables: dict[str, Any] = resolve_variables(document.get("variables", {}))
    scope = Scope(variables, files)
    matching = matching or Matching()
    reading = Reading(model, model.own_keys(document), scope, matching)
    times = read_times(document.get("transient", {}), scope, reading.stated.discrete_time)
    return Config(document, model, reading, variables, times, files, matching=matching)


def _with_matching(config: Config, matching: Matching) -> Config:
    if matching == config.matching:
        return config
    scope = Scope(config.variables, config.files)
    reading = Reading(config.model, config.model.own_keys(config.document), scope, matching)
    return replace(config, reading=reading, matching=matching)


def _with_study(config: Config, before: Config | None = None) -> Config:
    document, scope = config.document, Scope(config.variables, config.files)
    reader = SweepReader(scope, config.find, list(key_names(keys_of(config.model))))
    same_table = before is not None and fetch(before.document, ("sweep", "table")) == fetch(
        document, ("sweep", "table")
    )
    sweep = reader.read(document.get("sweep", {}), before.sweep if before and same_table else None)
    optimize = read_optimize(document["optimize"], scope) if "optimize" in document else None
    varied = set()
    for name in (*sweep.inputs, *(optimize.over if optimize else ())):
        with contextlib.suppress(ConfigError):  # the check of the study reports it, with its place
            if (target := config.locate(name)).entry:
                varied.add(target.key)
    config = _with_matching(config, config.matching._replace(varied=frozenset(varied)))
    config = _with_matching(config, config.matching._replace(ranges=ranges_in_study(config, sweep, optimize)))
    config = replace(config, sweep=sweep, optimize=optimize)
    if config.uncertain:
        check_with_study(config, config.uncertain)
    return checked_study(config, config.uncertain.variables if config.uncertain else ())
