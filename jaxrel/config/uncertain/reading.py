"""Read `[uncertain]`, and check its inputs against the model and against each other."""

from typing import Any

from pydantic import Field

from jaxrel.config.document.inputs import names_in, with_sources
from jaxrel.config.document.variables import at
from jaxrel.config.fields.section import Section, parse
from jaxrel.config.fields.values import NUMERIC, SCALARS, Count, Kind, Scope, Shape
from jaxrel.config.loaded import LoadedConfig
from jaxrel.config.studies.reading import Seed
from jaxrel.config.uncertain.laws import read_law
from jaxrel.config.uncertain.overlaps import overlap, require_free, shapes_reached
from jaxrel.config.uncertain.spec import UncertainInput, UncertainSpec
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.expressions.statistic import split_statistic
from jaxrel.core.limits import MAX_DRAWN_VALUES, MAX_DRAWS, MAX_UNCERTAIN_INPUTS

LEAST_DRAWS = 2


class UncertainKeys(Section):
    samples: Count = 4096
    seed: Seed = 0
    max_failed_share: Shape = 0.01
    inputs: dict[str, Any] = Field(default_factory=dict)


def read_uncertain(config: LoadedConfig) -> UncertainSpec:
    scope = Scope(config.variables, config.files)
    keys = parse(UncertainKeys, config.document["uncertain"], scope, ("uncertain",))
    if keys.samples < LEAST_DRAWS:
        raise ConfigError(f"uncertain.samples: must be at least {LEAST_DRAWS}, not {keys.samples}")
    if keys.samples > MAX_DRAWS:
        raise LimitError(f"uncertain.samples: is {keys.samples:,}, and the limit is {MAX_DRAWS:,}")
    if len(keys.inputs) > MAX_UNCERTAIN_INPUTS:
        raise LimitError(f"uncertain.inputs: there are {len(keys.inputs):,}, and the limit is {MAX_UNCERTAIN_INPUTS:,}")
    if (points := 2 * keys.samples * len(keys.inputs)) > MAX_DRAWN_VALUES:  # Sobol indices mix two samples
        raise LimitError(
            f"uncertain.samples: the draws would be {points:,} values, and the limit is {MAX_DRAWN_VALUES:,}"
        )
    if not 0 <= keys.max_failed_share < 1:
        raise ConfigError(f"uncertain.max_failed_share: must be at least 0 and below 1, not {keys.max_failed_share:g}")
    inputs = {}
    for name in sorted(keys.inputs):
        with at("uncertain.inputs"):
            _check_input(config, name)
        inputs[name] = UncertainInput(name, (name,), read_law(keys.inputs[name], scope, f"uncertain.inputs.{name}"))
    _check_apart(config, inputs)
    return UncertainSpec(keys.samples, keys.seed, inputs | _fitted(config, list(inputs)), keys.max_failed_share)


def check_with_study(config: LoadedConfig, spec: UncertainSpec) -> None:
    """Refuse a study that asks for statistics and also varies what their draws set."""
    sweep, goal = config.sweep, config.optimize
    if not spec.inputs and all(axis.numeric for axis in (sweep.grid | sweep.table).values()):  # none brings data
        raise ConfigError("uncertain: nothing is uncertain; give laws in [uncertain.inputs], or fit a time to `data`")
    named = [*(sweep.measures or ()), *sweep.transient, *sweep.gradients]
    if goal:
        named += [*names_in(goal.objective), *(name for condition in goal.subject_to for name in condition.names)]
    if not any(map(split_statistic, named)):
        return
    varied = {name: "sweep" for name in sweep.inputs} | {name: "optimize.over" for name in (goal.over if goal else ())}
    for name, place in varied.items():
        try:
            is_number = config.locate(name).form in NUMERIC
        except ConfigError:
            continue  # the check of the study reports it
        if is_number:
            with at(place):
                require_free(config, spec, name)


def _check_input(config: LoadedConfig, name: str) -> None:
    target = config.locate(name)
    if not config.can_vary(name):
        raise ConfigError(f"{name} is structural, not continuous, so it cannot be uncertain; sweep over it instead")
    if config.is_structural(name) or shapes_reached(config, target):
        return  # binding a shape would search for its phases
    if not target.entry and target.form not in (*SCALARS, Kind.COST):
        raise ConfigError(f"{name} is {target.form.value}; name one entry, or use a variable")
    if not target.variable:
        config.bind({name: ()})


def _check_apart(config: LoadedConfig, inputs: dict[str, UncertainInput]) -> None:
    """The inputs are independent, so none may set what another does, or shape its law."""
    targets = {name: config.locate(name) for name in inputs}
    definitions = config.document.get("variables", {})
    for name, one in inputs.items():
        assert one.law
        sources = with_sources(one.law.variables(), definitions)
        for other, target in targets.items():
            if other != name and overlap(config, targets[name], target):
                raise ConfigError(f"uncertain.inputs: {name} and {other} set the same thing; keep one")
            if other != name and target.variable in sources:
                raise ConfigError(
                    f"uncertain.inputs.{name}: its law names {other}, which is uncertain too, but laws are independent;"
                    " to tie two keys together, write both as expressions of one uncertain variable"
                )


def _fitted(config: LoadedConfig, named: list[str]) -> dict[str, UncertainInput]:
    """The times fitted to data, less the parameters that the config gives a law."""
    found = {}
    for section, fit in sorted(config.fitted_times().items()):
        taken = [config.locate(name) for name in named]
        keys = [f"{section}.{key}" for key in fit.parameters]
        keys = [key for key in keys if not any(overlap(config, config.locate(key), other) for other in taken)]
        if section in named:
            raise ConfigError(f"uncertain.inputs: {section} is also the name of a fitted time; rename the variable")
        if keys:
            found[section] = UncertainInput(section, tuple(keys), fit=fit)
    return found
