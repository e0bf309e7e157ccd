"""What `jaxrel eval` is asked for, checked before JAX is imported."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.cli.terminal import tell
from jaxrel.config import Config
from jaxrel.config.fields.values import SCALARS, Kind
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.structure import Structure
from jaxrel.study.sweeps.request import Request


class Sampled(NamedTuple):
    """What goes with statistics. `errors` are by the names of the statistics."""

    draws: int
    failed: int
    errors: dict[Measure, float]
    warnings: list[str]


class Intervals(NamedTuple):
    """What goes with simulated measures. `errors` and `gradient` are halves of 95% intervals."""

    errors: dict[Measure, float]
    gradient: dict[str, dict[str, np.ndarray]]
    events: int
    notes: tuple[str, ...]
    shortfall: str  # why the precision was not reached, if it was not


class Answer(NamedTuple):
    stationary: dict[str, np.ndarray]
    transient: dict[str, np.ndarray]
    differentiated: dict[str, np.ndarray]  # the values of the measures in `gradient`
    gradient: dict[str, dict[str, np.ndarray]]
    failures: list[str]
    estimate_errors: Callable[[], ErrorEstimate | None]  # left for later, so that the answer can be printed first
    sampled: Sampled | None = None
    simulated: Intervals | None = None


def read_request(
    structure: Structure, measures: Sequence[str], gradients: Sequence[str], by: Sequence[str]
) -> tuple[Request, dict[str, float]]:
    """Return the request, and the inputs to differentiate by, with their values."""
    if by and not gradients:
        raise ConfigError("--by: name the measure to differentiate with --grad")
    config, catalogue = structure.config, structure.measures
    targets = {text: _measure(structure, text, "--grad") for text in gradients}
    of_draws = any(catalogue.statistic(target.name) for target in targets.values())
    inputs = _inputs(config, by, of_draws) if gradients else {}
    if not measures:
        if config.uncertain and not of_draws:
            tell(f"note: these are at the config's own values; {_how_to_get_statistics(structure)}")
        if left_out := [name for name in catalogue.left_out if config.times or catalogue.has_stationary(name)]:
            tell(f"note: {catalogue.why_left_out(left_out)}")
        return Request(catalogue.stationary, catalogue.transient if config.times else (), config.times, targets), inputs

    stationary, transient = [], []
    times: dict[float, None] = {}
    for measure in (_measure(structure, text, "--measure") for text in measures):
        if not (own := times_of(structure, measure)):
            stationary.append(measure.name)
        if at := own or (config.times if catalogue.plain(measure.name) in catalogue.transient else ()):
            transient.append(measure.name)
            times |= dict.fromkeys(at)
    return Request(tuple(dict.fromkeys(stationary)), tuple(dict.fromkeys(transient)), tuple(times), targets), inputs


def _how_to_get_statistics(structure: Structure) -> str:
    name = "availability" if structure.measures.has_stationary("availability") else structure.measures.default[0]
    assert structure.config.uncertain
    examples = [
        f"mean.{name}",
        f"p05.{name}",
        *[f"sobol.{name}.{one}" for one in structure.config.uncertain.inputs][:1],
    ]
    return f"for statistics over the uncertain inputs, name them: --measure {' --measure '.join(examples)}"


def times_of(structure: Structure, measure: Measure) -> tuple[float, ...]:
    """The measure's own time if it has one; else none if it is stationary, and all the config's if it is not."""
    if measure.time is not None:
        return (measure.time,)
    return () if structure.measures.has_stationary(measure.name) else structure.config.times


def _measure(structure: Structure, text: str, flag: str) -> Measure:
    config, catalogue = structure.config, structure.measures
    name, time = measure = parse_measure(text)
    catalogue.require([name])
    if time is None and catalogue.has_stationary(name):
        return measure
    if not catalogue.has_transient(name):
        if catalogue.has_stationary(name):
            raise ConfigError(f"{flag} {text}: {name} does not depend on time; leave out {text[text.index('@') :]}")
        raise ConfigError(f"{flag} {text}: unknown measure{catalogue.suggestion(name)}")
    if time is None and not config.times:
        raise ConfigError(f"{flag} {text}: it needs a time; write {name}@100, or give [transient] times")
    return measure.checked(config.stated.discrete_time, f"{flag} {text}")


def _inputs(config: Config, named: Sequence[str], of_draws: bool) -> dict[str, float]:
    """With `of_draws`, a statistic is differentiated, and so not by what its draws set."""
    for name in named:
        if not config.can_vary(name):
            raise ConfigError(f"--by {name}: it shapes the state space, so there is no derivative by it")
        if of_draws and (cause := config.clash_with_draws(name)):
            raise ConfigError(f"--by {name}: a statistic has no derivative by it, since {cause}")
        if config.value(name).ndim:
            raise ConfigError(f"--by {name}: it is not one number; name an entry, as in wear[2] or matrix[1,2]")
    if not named:
        named = [name for name in config.variables if not config.is_structural(name)]
        if structural := [name for name in config.variables if name not in named]:
            tell(f"note: no derivative by what shapes the state space: {', '.join(structural)}")
        if drawn := [name for name in named if of_draws and config.clash_with_draws(name)]:
            tell(f"note: no derivative of a statistic by what its draws set: {', '.join(drawn)}")
            named = [name for name in named if name not in drawn]
    if not named:
        named = [name for name in _free_numbers(config) if not (of_draws and config.clash_with_draws(name))]
        if not named:
            raise ConfigError("--grad: the config has no variables to differentiate by; name an input with --by")
        tell("note: the config has no variables to differentiate by, so its single numbers and costs are used")
    return {name: float(config.value(name)) for name in named}


def _free_numbers(config: Config) -> list[str]:
    """Entries of vectors and matrices are left out: their sums are tied, so most cannot change alone."""
    names = []
    for name in config.continuous_inputs():
        if config.locate(name).form in (*SCALARS, Kind.COST):
            value = config.value(name)
            names += [f"{name}[{phase}]" for phase in range(1, len(value) + 1)] if value.ndim else [name]
    return names
