"""`jaxrel eval`: one design, as tables or as JSON."""

import contextlib
import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.analysis.cells import printable, readable
from jaxrel.analysis.error_tables import MAX_TIMES_ACROSS
from jaxrel.analysis.sensitivity import elasticity, most_sensitive_first
from jaxrel.cli.configs import read_config, tell_approximations
from jaxrel.cli.error_estimates import print_errors, tell_warnings
from jaxrel.cli.request import Answer, read_request, times_of
from jaxrel.cli.terminal import Exit, print_table, tell
from jaxrel.config.uncertain.overlaps import is_drawn
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.evaluation import parse_assignment
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.core.progress import doing
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.structure import Structure, structure_for
from jaxrel.study.sweeps.request import Request


def run(options: Namespace) -> Exit:
    structure = structure_for(read_config(options))
    request, inputs = read_request(structure, options.measure, options.grad, options.by)
    tell_approximations(structure.config)
    _tell_overridden_draws(structure, request, options.set)

    with doing("loading JAX"):
        from jaxrel.cli.answer import answer  # only now: bad input must not wait for JAX

    found = answer(structure, options.backend, request, inputs)
    if options.json:
        transient = {"time": request.times, **found.transient}
        document = {"stationary": found.stationary, "transient": transient, "gradient": found.gradient}
        more = {"error_estimate": _estimate_as_json(estimate)} if (estimate := found.estimate_errors()) else {}
        if sampled := found.sampled:
            more["sampling_error"] = _as_json({str(measure): error for measure, error in sampled.errors.items()})
            more["draws"] = {"samples": sampled.draws, "failed": sampled.failed, "warnings": sampled.warnings}
        print(json.dumps(_as_json(document) | more, indent=2, allow_nan=False))
    else:
        _print_tables(structure, request, inputs, found)
        sys.stdout.flush()
        if (estimate := found.estimate_errors()) and (estimate.relative or estimate.missing):
            matched, cut = structure.config.approximated, structure.config.truncation
            sources = ["a second match of another order"] * bool(matched or not cut) + ([cut.gauge] if cut else [])
            print_errors(f"Error estimate, from {' and '.join(sources)}", estimate)
    tell_warnings(estimate)
    for warning in found.sampled.warnings if found.sampled else ():
        tell(f"warning: {printable(warning)}")
    for failure in found.failures:
        tell(f"jaxrel: the design failed: {failure}")
    return Exit.DESIGNS_FAILED if found.failures else Exit.DONE


def _tell_overridden_draws(structure: Structure, request: Request, settings: Sequence[str]) -> None:
    """`--set` changes the config's own value of an uncertain input, which its statistics do not use."""
    config, names = structure.config, [*request.stationary, *request.transient, *request.gradients]
    if not (config.uncertain and any(structure.measures.statistic(parse_measure(name).name) for name in names)):
        return
    for name, _ in map(parse_assignment, settings):
        with contextlib.suppress(ConfigError):  # a key such as uncertain.samples is no input
            if not config.is_structural(name) and is_drawn(config, config.uncertain, name):
                tell(f"note: {name} is uncertain, so setting it changes no statistic; change its law instead")


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_json(entry) for name, entry in value.items()}
    if np.ndim(value):
        return np.where(np.isfinite(value), np.asarray(value, float), np.array(None)).tolist()
    return float(value) if math.isfinite(value) else None


def _estimate_as_json(estimate: ErrorEstimate) -> dict[str, Any]:
    errors = _as_json({"relative": estimate.relative, "absolute": estimate.absolute})
    return errors | {"of_complement": estimate.of_complement, "warnings": estimate.warnings}


def _print_tables(structure: Structure, request: Request, inputs: dict[str, float], found: Answer) -> None:
    config = structure.config
    time = "discrete" if config.stated.discrete_time else "continuous"
    print(f"{config.model.name}: {structure.summary}, {time} time")
    errors = found.sampled.errors if found.sampled else {}
    if found.stationary:
        rows = [[printable(name), readable(value)] for name, value in found.stationary.items()]
        if errors:
            rows = [
                [*row, _margin(errors.get(Measure(name)))] for row, name in zip(rows, found.stationary, strict=True)
            ]
        print_table("\nStationary:", rows, left=(0, 1, 2))
    for first in range(0, len(request.times) if found.transient else 0, MAX_TIMES_ACROSS):
        shown = slice(first, first + MAX_TIMES_ACROSS)
        rows = [["time", *map(readable, np.array(request.times[shown]))]]
        for name, values in found.transient.items():
            rows.append([printable(name), *map(readable, values[shown])])
            if errors and any(margins := [_margin(errors.get(Measure(name, at))) for at in request.times[shown]]):
                rows.append(["", *margins])
        print_table("\nTransient:", rows, left=(0,))
    if sampled := found.sampled:
        failed = f"{sampled.failed:,}" if sampled.failed else "none"
        print(f"\nOf {sampled.draws:,} draws, {failed} failed. After +/- stands the sampling error, at 95%.")
    for name, slopes in found.gradient.items():
        levels, table = found.differentiated[name], np.array(list(slopes.values()))
        if np.ndim(levels):
            for time_index, at in enumerate(times_of(structure, request.gradients[name])):
                _print_sensitivities(f"{name}@{readable(at)}", levels[time_index], table[:, time_index], inputs, errors)
        else:
            _print_sensitivities(name, levels, table, inputs, errors)
    if found.gradient:
        print("\nAn elasticity is the change of the measure, in percent, when the input grows by 1%.")


def _margin(error: float | None) -> str:
    return "" if error is None or math.isnan(error) else f"+/- {error:.2g}"


def _print_sensitivities(
    measure: str, level: np.ndarray, slopes: np.ndarray, inputs: dict[str, float], errors: dict[Measure, float]
) -> None:
    names, values = list(inputs), np.array(list(inputs.values()))
    elasticities = elasticity(slopes, values, level)
    rows = [
        [printable(names[row]), readable(values[row]), readable(slopes[row]), readable(elasticities[row], 4)]
        for row in most_sensitive_first(elasticities, slopes)
    ]
    value = f"{readable(level[()])} {_margin(errors.get(parse_measure(measure)))}".strip()
    title = f"\nSensitivities of {printable(measure)} = {value}, the largest first:"
    print_table(title, [["input", "value", "derivative", "elasticity"], *rows], left=(0,))
