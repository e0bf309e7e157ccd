"""`jaxrel eval`: one design, as tables or as JSON."""

import contextlib
import json
import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.analysis.cells import printable, readable, rounded_to, with_interval
from jaxrel.analysis.error_tables import MAX_TIMES_ACROSS
from jaxrel.analysis.sensitivity import elasticity, elasticity_error, most_sensitive_first
from jaxrel.cli.configs import read_config, tell_approximations
from jaxrel.cli.error_estimates import print_errors, tell_warnings
from jaxrel.cli.request import Answer, Intervals, read_request, times_of
from jaxrel.cli.states import likeliest, print_states, states_as_json
from jaxrel.cli.terminal import Exit, print_table, tell
from jaxrel.config.uncertain.overlaps import is_drawn
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.evaluation import parse_assignment
from jaxrel.core.expressions.measure import ERROR, Measure, parse_measure
from jaxrel.core.progress import doing
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.structure import Structure, structure_for
from jaxrel.study.sweeps.request import Request, has_interval


def run(options: Namespace) -> Exit:
    structure = structure_for(read_config(options))
    request, inputs = read_request(structure, options.measure, options.grad, options.by)
    tell_approximations(structure.config)
    _tell_overridden_draws(structure, request, options.set)

    with doing("loading JAX"):
        from jaxrel.cli.answer import answer  # only now: bad input must not wait for JAX

    states = likeliest(structure, options.backend) if options.states else None
    found = answer(structure, options.backend, request, inputs)
    if options.json:
        found = _rounded(request, found)
        transient = {"time": request.times, **found.transient}
        document = {"stationary": found.stationary, "transient": transient, "gradient": found.gradient}
        more: dict[str, Any]
        more = {"error_estimate": _estimate_as_json(estimate)} if (estimate := found.estimate_errors()) else {}
        if sampled := found.sampled:
            more["sampling_error"] = _as_json({str(measure): error for measure, error in sampled.errors.items()})
            more["draws"] = {"samples": sampled.draws, "failed": sampled.failed, "warnings": sampled.warnings}
        if simulated := found.simulated:
            more["gradient_error"] = _as_json(simulated.gradient)
            more["simulation"] = {
                "why": _why_simulated(structure),
                "events": simulated.events,
                "converged": not (simulated.shortfall or found.failures),
                "notes": [*simulated.notes, *filter(None, [simulated.shortfall])],
            }
        if options.states:
            more["states"] = states_as_json(states)
        print(json.dumps(_as_json(document) | more, indent=2, allow_nan=False))
    else:
        _print_tables(structure, request, inputs, found)
        if states:
            print_states(states)
        sys.stdout.flush()
        estimate = found.estimate_errors()
        judged = [name for name in estimate.relative if name not in estimate.simulated] if estimate else []
        if estimate and (judged or estimate.missing):
            matched, cut = structure.config.approximated, structure.config.truncation
            sources = ["a second match of another order"] * bool(matched or not cut) + ([cut.gauge] if cut else [])
            print_errors(f"Error estimate, from {' and '.join(sources)}", estimate, judged)
    if options.states and not (states or found.failures):
        found.failures.append("the probabilities of its states could not be found")
    tell_warnings(estimate)
    for warning in found.sampled.warnings if found.sampled else ():
        tell(f"warning: {printable(warning)}")
    for failure in found.failures:
        tell(f"jaxrel: the design failed: {failure}")
    for note in found.simulated.notes if found.simulated else ():
        tell(f"note: {printable(note)}")
    if shortfall := found.simulated and found.simulated.shortfall:
        tell(f"jaxrel: not converged: {shortfall}")
    return Exit.DESIGNS_FAILED if found.failures or shortfall else Exit.DONE


def _why_simulated(structure: Structure) -> str:
    if not structure.config.simulated:
        return "the plant's chains cannot give these measures"
    return "no chain of the plant fits" if structure.config.reading.matched.refusal else 'solver is "simulation"'


def _rounded(request: Request, found: Answer) -> Answer:
    """The answer without the digits that simulation does not know."""
    if not (simulated := found.simulated):
        return found
    errors, rounded = simulated.errors, np.vectorize(rounded_to, otypes=[float])
    stationary = {name: rounded(value, errors.get(Measure(name), 0.0)) for name, value in found.stationary.items()}
    transient = {
        name: rounded(values, [errors.get(Measure(name, time), 0.0) for time in request.times])
        for name, values in found.transient.items()
    }
    gradient = {
        text: {name: rounded(slope, simulated.gradient.get(text, {}).get(name, 0.0)) for name, slope in slopes.items()}
        for text, slopes in found.gradient.items()
    }
    return found._replace(stationary=stationary, transient=transient, gradient=gradient)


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
    errors = errors | (found.simulated.errors if found.simulated else {})

    def cells(measure: Measure, value: Any) -> list[str]:
        """The value, and its margin or nothing."""
        if measure in errors and has_interval(structure.measures, measure.name):
            text, sign, error = with_interval(value, errors[measure]).partition("+/-")
            return [text.strip(), sign + error]
        is_error = structure.measures.is_simulated(measure.name) and measure.name.startswith(ERROR)
        return [readable(value, 2 if is_error else 7), _margin(errors.get(measure))]

    if found.stationary:
        rows = [[printable(name), *cells(Measure(name), value)] for name, value in found.stationary.items()]
        rows = rows if errors else [row[:2] for row in rows]
        print_table("\nStationary:", rows, left=(0, 1, 2))
    for first in range(0, len(request.times) if found.transient else 0, MAX_TIMES_ACROSS):
        shown = slice(first, first + MAX_TIMES_ACROSS)
        rows = [["time", *map(readable, np.array(request.times[shown]))]]
        for name, values in found.transient.items():
            pairs = zip(request.times[shown], values[shown], strict=True)
            texts, margins = zip(*(cells(Measure(name, at), value) for at, value in pairs), strict=True)
            rows.append([printable(name), *texts])
            if any(margins):
                rows.append(["", *margins])
        print_table("\nTransient:", rows, left=(0,))
    if sampled := found.sampled:
        failed = f"{sampled.failed:,}" if sampled.failed else "none"
        print(f"\nOf {sampled.draws:,} draws, {failed} failed. After +/- stands the sampling error, at 95%.")
        if any(has_interval(structure.measures, name) for name, _ in sampled.errors):
            print(f"Each draw was simulated, since {_why_simulated(structure)}. The errors allow for that.")
    if simulated := found.simulated:
        why = _why_simulated(structure)
        print(f"\nSimulated {simulated.events:,} events, since {why}. After +/- stands half of the 95% interval.")
    for name, slopes in found.gradient.items():
        levels, table = found.differentiated[name], np.array(list(slopes.values()))
        spreads = _slope_errors(found.simulated, name)
        if np.ndim(levels):
            for index, at in enumerate(times_of(structure, request.gradients[name])):
                own = None if spreads is None else spreads[:, index]
                _print_sensitivities(f"{name}@{readable(at)}", levels[index], table[:, index], inputs, errors, own)
        else:
            _print_sensitivities(name, levels, table, inputs, errors, spreads)
    if found.gradient:
        print("\nAn elasticity is the change of the measure, in percent, when the input grows by 1%.")


def _slope_errors(simulated: Intervals | None, name: str) -> np.ndarray | None:
    return np.array(list(simulated.gradient[name].values())) if simulated and name in simulated.gradient else None


def _margin(error: float | None) -> str:
    return "" if error is None or math.isnan(error) else f"+/- {error:.2g}"


def _print_sensitivities(
    measure: str,
    level: np.ndarray,
    slopes: np.ndarray,
    inputs: dict[str, float],
    errors: dict[Measure, float],
    margins: np.ndarray | None,
) -> None:
    names, values = list(inputs), np.array(list(inputs.values()))
    elasticities = elasticity(slopes, values, level)
    error = errors.get(parse_measure(measure), math.nan)
    if margins is None:
        value = f"{readable(level[()])} {_margin(error)}".strip()
        cells = [[readable(slope), readable(share, 4)] for slope, share in zip(slopes, elasticities, strict=True)]
    else:
        value, spreads = with_interval(float(level), error), elasticity_error(slopes, margins, values, level, error)
        columns = map(with_interval, slopes, margins), map(with_interval, elasticities, spreads)
        cells = [list(pair) for pair in zip(*columns, strict=True)]
    order = most_sensitive_first(elasticities, slopes)
    rows = [[printable(names[row]), readable(values[row]), *cells[row]] for row in order]
    title = f"\nSensitivities of {printable(measure)} = {value}, the largest first:"
    print_table(title, [["input", "value", "derivative", "elasticity"], *rows], left=(0,))
