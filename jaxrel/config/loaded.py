"""A validated config, and the inputs that can be set in it."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.config.discount import keys_of
from jaxrel.config.document.editing import assign, rivals
from jaxrel.config.document.fitted import with_fit_written_out
from jaxrel.config.document.inputs import Input, KeyPath, Use, fetch, locate, uses_in, with_sources
from jaxrel.config.document.variables import resolve_variables
from jaxrel.config.document.writing import toml_document
from jaxrel.config.facts import Declared, Truncation, facts_of
from jaxrel.config.fields import Attachment, ModelConfig, PhaseType, Section
from jaxrel.config.fields.fitted import fit_note
from jaxrel.config.fields.section import attribute, spell, walk
from jaxrel.config.fields.values import (
    CONTINUOUS,
    NUMERIC,
    OTHER_PHASES,
    SCALARS,
    WHOLE,
    Kind,
    PhaseCosts,
    Scope,
    read_number,
)
from jaxrel.config.matching import Approximation, Matched, Matching, Reading, unmatched, validate, validate_if_roomy
from jaxrel.config.registry import REPORT, Model
from jaxrel.config.shape_ranges import Shaped, default_spans, follows, shaped_times
from jaxrel.config.studies.specs import OptimizeSpec, SweepSpec
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.symbolic import Tape, require_nonnegative
from jaxrel.core.symbolic.tape import operand
from jaxrel.distributions.families import MATCHED
from jaxrel.distributions.lives import FittedTime
from jaxrel.distributions.phase_fit.match import VERSION
from jaxrel.distributions.phase_fit.range_match import RANGE_VERSION

TRUNCATION = "truncation"  # the family of an `Approximation` that is no time
SLOW_STATES = 500_000  # of a plant's chain, beyond which simulation is suggested


@dataclass(frozen=True, eq=False, repr=False)
class LoadedConfig:
    """All of a `Config` that needs no loader: what it holds, and how to find and bind its inputs."""

    document: dict[str, Any]
    model: Model
    reading: Reading
    variables: dict[str, float]
    times: tuple[float, ...]
    files: dict[str, Attachment]
    sweep: SweepSpec = dataclasses.field(default_factory=SweepSpec)
    optimize: OptimizeSpec | None = None
    axis_uses: tuple[Use, ...] = ()  # of variables, by the sections and expressions that axes list
    matching: Matching = dataclasses.field(default_factory=Matching)

    @property
    def stated(self) -> ModelConfig:
        """The model's checked keys. A plant's times are here the distributions that the config states."""
        return self.reading.stated

    @property
    def sections(self) -> ModelConfig:
        """The same keys with phases for every time, as a chain needs them."""
        return self.reading.matched.sections

    @property
    def approximated(self) -> tuple[Approximation, ...]:
        return self.reading.matched.approximations

    @property
    def truncation(self) -> Truncation | None:
        return None if self.simulated else facts_of(self.stated).truncation

    @property
    def simulated(self) -> bool:
        """Whether all measures are simulated: because the config asks for that, or since no chain would fit."""
        return self.reading.matched.simulated

    def simulation_note(self) -> str:
        """Why a plant is simulated although that was not asked for, or that it might better be; else nothing."""
        if refusal := self.reading.matched.refusal:
            return f"solver: the plant is simulated, as no chain of it fits ({refusal.split(';')[0]})"
        if (
            self.model.plant
            and not self.simulated
            and (states := self.model.sizes.largest(self.sections)) > SLOW_STATES
        ):
            return f'solver: a chain of up to {states:,} states may take minutes; solver = "simulation" takes seconds'
        return ""

    def __repr__(self) -> str:
        return f"Config(model={self.model.name!r})"

    def text(self) -> str:
        """The resolved config as TOML. Files are named by absolute paths, so it loads from any folder."""
        return toml_document(self.document)

    @property
    def _has_report(self) -> bool:
        return REPORT in self.document and REPORT in self.model.shared_keys

    @property
    def require(self) -> str | None:
        """The condition of `[report]` that a design must meet to be called the best."""
        return self.document[REPORT].get("require") if self._has_report else None

    def fingerprint(self) -> str:
        """A hash of all that decides results. Comments, layout, `[report]` and where the files lie play no part."""

        def essence(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: essence(entry) for key, entry in value.items()}
            if isinstance(value, list):
                return [essence(entry) for entry in value]
            if isinstance(value, str) and value in self.files:
                return hashlib.sha256(self.files[value].content).hexdigest()
            return int(value) if isinstance(value, float) and value.is_integer() else value

        sweep = {key: value for key, value in self.document.get("sweep", {}).items() if key != "table"}
        deciding = {key: value for key, value in self.document.items() if key != REPORT or not self._has_report}
        order = [self.sweep.inputs, list(self.optimize.over) if self.optimize else []]
        keys = json.dumps([essence({**deciding, "sweep": sweep}), order], sort_keys=True)
        digest = hashlib.sha256((keys + self.model.digest).encode())
        by_moments = self.approximated and all(time.moments for time in self.approximated)
        if self.matching.second or (not by_moments and any(f'"{family}"' in keys for family in MATCHED)):
            digest.update(f"match {VERSION} {self.matching.second}".encode())
        if self._ranged:
            digest.update(f"range {RANGE_VERSION}".encode())
        for column in self.sweep.table.values():
            numbers = column.numeric
            digest.update(column.values.astype("<f8").tobytes() if numbers else json.dumps(column.values).encode())
        if self.sweep.labels or self.sweep.units:
            digest.update(json.dumps([self.sweep.labels, self.sweep.units]).encode())
        return digest.hexdigest()

    def locate(self, name: str) -> Input:
        """The key that an input's name stands for."""
        axis = self.sweep.grid.get(name) or self.sweep.table.get(name)
        tables = axis is not None and not axis.numeric and isinstance(axis.values[0], dict)
        return self.find(name, tables)

    def find(self, name: str, table: bool) -> Input:
        """As `locate`, told whether the input's values are tables."""
        target = locate(keys_of(self.model), self.variables, name, table)
        if target.key in self._in_fixed_ratios:
            return target._replace(form=Kind.SHAPE)
        if target.form is Kind.SHAPE and target.key in self._ranged:
            return target._replace(form=Kind.REAL)
        keys = facts_of(self.stated).declared.get(target.key[0])
        if keys is None or len(target.key) != 2:
            return target
        if target.key[1] not in keys:
            known = [spell((target.key[0], key)) for key in keys]
            raise ConfigError(f"{name}: unknown input{suggestion(name, known)}")
        return target._replace(form=keys[target.key[1]].kind)

    @functools.cached_property
    def shaped(self) -> dict[KeyPath, Shaped]:
        """The times whose shape or cv can be a continuous input, by its key."""
        return shaped_times(self.stated, self.model.own_keys(self.document), self.matching.varied)

    @functools.cached_property
    def _ranged(self) -> frozenset[KeyPath]:
        """The shapes that are continuous inputs, as they have a range."""
        return frozenset(key for key, shaped in self.shaped.items() if shaped.time.span)

    @functools.cached_property
    def _declared(self) -> dict[KeyPath, Declared]:
        tables = facts_of(self.stated).declared.items()
        return {(table, key): declared for table, keys in tables for key, declared in keys.items()}

    @functools.cached_property
    def uses(self) -> tuple[Use, ...]:
        """Where the model's keys mention variables."""
        filed = facts_of(self.stated).variables_in_text.items()
        return tuple(Use(name, tuple(key.split(".")), False) for key, names in filed for name in sorted(names)) + tuple(
            use._replace(structural=self._declared[use.path].kind not in CONTINUOUS)
            if use.path in self._declared
            else use
            for use in uses_in(keys_of(self.model), self.model.own_keys(self.document))
        )

    @functools.cached_property
    def _structural_variables(self) -> set[str]:
        return self._variables_that_shape(self._ranged)

    def _variables_that_shape(self, spared: Container[KeyPath]) -> set[str]:
        """Those that a structural key depends on, other than the shapes in `spared`."""
        uses = (*(use for use in self.uses if use.path not in spared), *self.axis_uses)
        names = (use.variable for use in uses if use.structural)
        variables = self.document.get("variables", {})
        in_ratios = with_sources((use.variable for use in self.uses if use.path in self._in_fixed_ratios), variables)
        return with_sources(names, variables) | set(filter(self._changes_ratios, in_ratios))

    @functools.cached_property
    def _in_fixed_ratios(self) -> frozenset[KeyPath]:
        keys = facts_of(self.stated).fixed_ratios
        return frozenset(keys if len(keys) > 1 else ())

    def _changes_ratios(self, variable: str) -> bool:
        scope = Scope(resolve_variables({**self.document["variables"], variable: Tape().input()}))
        return len({operand(read_number(fetch(self.document, key), scope))[1] for key in self._in_fixed_ratios}) > 1

    def is_structural(self, name: str) -> bool:
        """Whether an input shapes the state space. A variable does if any structural key depends on it."""
        target = self.locate(name)
        return target.variable in self._structural_variables or target.form not in CONTINUOUS

    def can_vary(self, name: str) -> bool:
        """Whether an input can be given to `bind`: a continuous one, or a shape that a default range makes so."""
        if not self.is_structural(name):
            return True
        target = self.locate(name)
        if target.variable:
            return target.variable not in self._variables_that_shape(self.shaped)
        return target.key in self.shaped

    def value(self, name: str) -> np.ndarray:
        """The value that an input has now."""
        target = self.locate(name)
        value = fetch(self.document, target.key)
        if value is None:
            value = self._implied(target)
        if isinstance(value, dict) and target.form is Kind.COST and target.entry:
            value = value.get(str(target.entry[0] + 1), value.get(OTHER_PHASES, 0.0))
        elif target.entry and (isinstance(value, list) or target.form is not Kind.COST):
            value = fetch(value, target.entry)
        if value is None or isinstance(value, dict | Section | PhaseCosts):
            raise ConfigError(f"{name}: {'is not in the config' if value is None else 'is a table, not one value'}")
        if target.form not in NUMERIC:
            return np.asarray(value)
        numbers = np.frompyfunc(lambda entry: read_number(entry, Scope(self.variables)), 1, 1)(np.array(value, object))
        return np.rint(numbers).astype(int) if target.form in WHOLE else np.asarray(numbers, float)

    def _implied(self, target: Input) -> Any:
        """The default of a key that the document leaves out, or what the model made of it."""
        value: Any = self.sections if target.key[-1] in ("initial", "matrix") else self.stated
        for step in target.key:
            value = attribute(value, step) if isinstance(value, Section) else fetch(value, (step,))
        if value is None and target.form is Kind.COST:
            return 0.0
        if value is None and len(target.key) > 1 and fetch(self.document, target.key[:-1]) is None:
            # The whole section is left out.
            holder = self.locate(spell(target.key[:-1])).form
            info = getattr(holder, "model_fields", {}).get(target.key[-1])
            value = None if info is None or info.is_required() else info.get_default(call_default_factory=True)
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    def continuous_inputs(self) -> list[str]:
        """The path of every rate, probability and cost that the config or its file gives, and no other sets."""
        names = []
        for path, form, value in walk(keys_of(self.model), self.model.own_keys(self.document)):
            if form is Kind.COST and isinstance(value, dict):
                names += [spell((*path, int(key) - 1)) for key in value if key != OTHER_PHASES]
            elif path in self._ranged or (form in CONTINUOUS and path not in self._in_fixed_ratios):
                names.append(spell(path))
        for place, fit in self.fitted_times().items():
            names += [name for key in fit.parameters if not self.is_structural(name := f"{place}.{key}")]
        declared = self._declared.items()
        return names + [spell(path) for path, (kind, follows) in declared if kind in CONTINUOUS and not follows]

    def with_defaults(self, document: dict[str, Any], target: Input) -> dict[str, Any]:
        """Write out a key that was left to its default, so that one entry of it can be set; or a fit, likewise."""
        document = with_fit_written_out(document, target, self.files)
        if not target.entry or fetch(document, target.key) is not None:
            return document
        section = fetch(document, target.key[:-1]) or {}
        if given := [key for key in rivals(section, target.key[-1], None) if key in section]:
            raise ConfigError(f"{spell(target.path)}: no such entry, as the section has {given[0]} instead")
        value = self._implied(target)
        if target.form is Kind.COST and isinstance(value, list) and len(set(value)) == 1:
            value = value[0]  # so that it suits any number of phases
        return assign(document, Input(target.key, target.form), value)

    def bind(self, shapes: Mapping[str, tuple[int, ...]], phases: bool = True) -> tuple[Tape, ModelConfig]:
        """The sections with these continuous inputs as Symbols: one input of the tape for each scalar, in order.

        Without `phases`, and if the plant is simulated, its times are left as they are stated.
        """
        tape, document = Tape(), self.document
        bound: dict[tuple, tuple[Input, Any]] = {}
        for name, shape in shapes.items():
            if not self.can_vary(name):
                raise ConfigError(f"{name}: is structural, so it cannot vary here; set it with overrides or in a grid")
            target = self.locate(name)
            if target.path in bound:
                raise ConfigError(f"{name}: is given twice")
            bound[target.path] = target, self._symbols(tape, name, target, tuple(shape))
        for _, (target, symbols) in sorted(bound.items(), key=lambda item: len(item[0])):
            document = assign(self.with_defaults(document, target), target, symbols, spared=bound)
        scope = Scope(resolve_variables(document.get("variables", {})), self.files)
        if self.simulated or not phases:
            return tape, unmatched(self.model, self.model.own_keys(document), scope, self.matching)
        matching = self.matching._replace(stand_ins=self.fixed_phases)
        shaped = [one for key, one in self.shaped.items() if follows(self.document, key, bound)]
        sections, approximated, *_ = self._with_default_ranges(self.model.own_keys(document), scope, matching, shaped)
        varying = {spell(one.key[:-1]) for one in shaped}
        own = {time.section: time for time in self.approximated}
        for time in approximated:
            before = own.get(time.section, time)
            if self.matching.second and before.estimable and not time.estimable:
                raise ConfigError(f"{time.section}: has no second match with these inputs{time.caveat()}")
            if time.section in varying and not self.matching.second:
                if time.coarsened:
                    change = f"as its shape varies it has only {time.phases} phases"
                    warnings.warn(f"{time.section}: {change}{time.caveat()}", stacklevel=2)
            elif not self.matching.second and time.phases != before.phases:
                change = f"with these inputs it has {time.phases} phases, not {before.phases}"
                warnings.warn(f"{time.section}: {change}{time.caveat()}", stacklevel=2)
        return tape, sections

    def _with_default_ranges(
        self, document: dict[str, Any], scope: Scope, matching: Matching, varying: list[Shaped]
    ) -> Matched:
        """Validate, with generous ranges for the shapes that have none, or close ones if the chain has no room."""
        if not (open_ended := {one.key: default_spans(one) for one in varying if not one.time.span}):
            return validate(self.model, document, scope, matching)
        generous, close = (
            matching._replace(ranges=(*matching.ranges, *((key, spans[at]) for key, spans in open_ended.items())))
            for at in range(2)
        )
        if (first := validate_if_roomy(self.model, document, scope, generous._replace(second=False))) is None:
            return validate(self.model, document, scope, close)
        return validate(self.model, document, scope, generous) if matching.second else first

    def _symbols(self, tape: Tape, name: str, target: Input, shape: tuple[int, ...]) -> Any:
        given = None if target.entry else fetch(self.document, target.key)
        if target.entry or target.form in (*SCALARS, Kind.SHAPE):
            fits, wanted = shape == (), "one number"
        elif isinstance(given, list):
            fits = shape == np.shape(given) or (target.form is Kind.COST and shape == ())
            wanted = f"of shape {np.shape(given)}"
        else:
            fits = len(shape) in {Kind.COST: (0, 1), Kind.VECTOR: (1,), Kind.MATRIX: (2,)}[target.form]
            wanted = target.form.value
        if not fits:
            raise ConfigError(f"{name}: must be {wanted}, but the value has shape {shape}; use jax.vmap for a batch")
        symbols, held = np.empty(shape, object), self.held_at_zero(name, shape)
        for index in np.ndindex(shape):
            symbols[index] = symbol = tape.input()
            if index in held:
                symbols[index], place = 0.0, held[index]
                for side in (symbol, -symbol):
                    require_nonnegative(side, place, "is 0 in the config, so it must stay 0; name the entry to vary it")
        return symbols.tolist()

    def held_at_zero(self, name: str, shape: tuple[int, ...]) -> dict[tuple[int, ...], str]:
        """The names of the entries that keep the config's 0 when a whole vector or matrix is given, by their places."""
        target = self.locate(name)
        if not shape or target.form is Kind.COST or not self.stated.keeps_zeros:
            return {}
        given = fetch(self.document, target.key)
        return {index: spell((*target.key, *index)) for index in np.ndindex(shape) if fetch(given, index) == 0}

    @property
    def fixed_phases(self) -> tuple[tuple[str, int], ...]:
        """The place of each fixed time that measures are extrapolated for, and the phases that stand in for it."""
        return tuple((time.section, time.phases) for time in self.approximated if time.extrapolated)

    def approximations(self) -> tuple[Approximation, ...]:
        """A record of each time that phases only approximate. One that they match exactly has none.

        A key that leaves states out, as `max_failed` does, has a record of the family "truncation", with no phases.
        """
        cut = self.truncation
        return (*self.approximated, *([Approximation(cut.key, TRUNCATION, 0, False)] if cut else ()))

    @functools.cached_property
    def _times(self) -> dict[str, PhaseType]:
        return {spell(path): value for path, _, value in walk(None, self.sections) if isinstance(value, PhaseType)}

    def fitted_times(self) -> dict[str, FittedTime]:
        """The fit of each time that gives `data`, by the time's place in the config."""
        return {place: time.fitted for place, time in self._times.items() if time.fitted}

    def notes(self) -> list[str]:
        """What was fitted to data; and for each time that phases only approximate, how many and how good the match is.

        The model's own remarks follow.
        """
        times = self._times.items()
        fits = [f"{place}: {fit_note(time.fitted, time.data)}" for place, time in times if time.fitted and time.data]
        caveats = {time.section: time.caveat() for time in self.approximated}
        matches = [f"{place}: {note}{caveats.get(place, '')}" for place, time in times if (note := time.note())]
        how = filter(None, [self.simulation_note()])
        return [*fits, *(() if self.simulated else matches), *how, *facts_of(self.stated).remarks()]
