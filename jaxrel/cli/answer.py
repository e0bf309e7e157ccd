"""Work out what `jaxrel eval` is asked for, with little time spent on compiling."""

import contextlib
import operator
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.cli.request import Answer, Intervals, Sampled, times_of
from jaxrel.config import Config
from jaxrel.config.document.inputs import fetch
from jaxrel.config.document.variables import in_order
from jaxrel.core.errors import FailedDrawsWarning, FewDrawsWarning, Status
from jaxrel.core.expressions.evaluation import parse_expression
from jaxrel.core.expressions.measure import ERROR, Measure
from jaxrel.core.expressions.statistic import FAILED_DRAWS, SAMPLING_ERROR
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.accuracy.second_match import Found, by_measure, with_complements
from jaxrel.evaluate.structure import Structure
from jaxrel.evaluate.system import System
from jaxrel.evaluate.uncertainty.approximation import joined
from jaxrel.evaluate.uncertainty.sampler import WHERE_TO_ASK
from jaxrel.solve.program import compiled
from jaxrel.study.sweeps.request import Request
from jaxrel.study.sweeps.simulated import simulate, value_of, warn_of_many_draws


def answer(structure: Structure, backend: str, request: Request, inputs: dict[str, float]) -> Answer:
    system = System(structure, backend, few_solves=True)
    solved, simulated = request.split(structure.measures)
    with system.placed():
        warn_of_many_draws(system, solved, 1)
        if not (simulated.measures or simulated.gradients):
            return _answer(system, request, inputs)
        found = _simulated(system, simulated, inputs)
        if not (solved.measures or solved.gradients):
            return found
        return _together(request, _answer(system, solved, inputs), found)


def _simulated(system: System, request: Request, inputs: dict[str, float]) -> Answer:
    times = {text: times_of(system.structure, target) or (None,) for text, target in request.gradients.items()}
    targets = {text: [Measure(one.name, time) for time in times[text]] for text, one in request.gradients.items()}
    differentiated = [measure for measures in targets.values() for measure in measures]
    found = simulate(system, request, {}, differentiated, list(inputs))
    levels = {}
    gradient: dict[str, dict[str, np.ndarray]] = {}
    gradient_errors: dict[str, dict[str, np.ndarray]] = {}
    follows = _follows(system.config, inputs) if targets else np.zeros(0)
    for text, measures in targets.items():
        chosen = slice(None) if request.gradients[text].time is None and times[text] != (None,) else 0
        levels[text] = np.array([value_of(found, *measure) for measure in measures])[chosen, ...]
        for totals, partial, weights in (
            (gradient, found.slopes, follows),
            (gradient_errors, found.slope_errors, abs(follows)),
        ):
            rows = np.array([[partial[str(measure)][name] for name in inputs] for measure in measures])
            # An input without a derivative must not spoil those of the inputs that it does not follow.
            total = np.where(weights != 0, rows[:, :, None] * weights, 0.0).sum(axis=1)
            totals[text] = dict(zip(inputs, total[chosen].T, strict=True))
    shown = [one for one in (*request.measures, *differentiated) if not one.name.startswith(ERROR)]
    errors = {one: found.errors[str(one)] for one in shown if not np.isnan(found.errors[str(one)])}
    named = {str(measure): error for measure, error in errors.items()}
    shortfall = found.reason if found.status == Status.NOT_CONVERGED else ""
    return Answer(
        {name: np.array(value_of(found, name))[()] for name in request.stationary},
        {name: np.array([value_of(found, name, time) for time in request.times]) for name in request.transient},
        levels,
        gradient,
        [found.reason] if found.status and not shortfall else [],
        lambda: ErrorEstimate.of_intervals(found.values, named, system.measures.complements),
        simulated=Intervals(errors, gradient_errors, found.events, found.notes, shortfall),
    )


def _follows(config: Config, inputs: dict[str, float]) -> np.ndarray:
    """How much each input, by row, moves with a change of each."""

    def values(changes: jax.Array) -> jax.Array:
        return jnp.stack(list(_changed(config, inputs, changes).values()))

    return np.asarray(compiled(jax.jacfwd(values), True)(np.zeros(len(inputs))))


def _together(request: Request, solved: Answer, simulated: Answer) -> Answer:
    """Both as one answer, in the order of the request."""
    orders = request.stationary, request.transient, request.gradients, request.gradients
    parts: list[Any] = list(map(operator.or_, solved[:4], simulated[:4]))
    stationary, transient, levels, gradient = (
        {name: part[name] for name in order} for order, part in zip(orders, parts, strict=True)
    )

    def estimate() -> ErrorEstimate:
        return joined([part for one in (solved, simulated) if (part := one.estimate_errors())])

    failures = list(dict.fromkeys([*solved.failures, *simulated.failures]))
    return Answer(stationary, transient, levels, gradient, failures, estimate, solved.sampled, simulated.simulated)


def _answer(system: System, request: Request, inputs: dict[str, float]) -> Answer:
    structure = system.structure
    catalogue, asked = structure.measures, [request.stationary, request.transient]
    statistics = [tuple(filter(catalogue.statistic, names)) for names in asked]
    approximate = system.approximates([*asked[0], *asked[1], *(target.name for target in request.gradients.values())])
    approximate = approximate and not system.config.simulated  # the sampling errors allow for simulation
    if approximate:
        asked = [with_complements(catalogue, names) for names in asked]
    if any(statistics):
        errors = [tuple(filter(catalogue.statistic, (SAMPLING_ERROR + name for name in names))) for names in statistics]
        asked = [(*asked[0], *errors[0], FAILED_DRAWS), (*asked[1], *errors[1])]
    with _remarks_on_draws() as remarks:
        found = jax.device_get(system.evaluate({}, asked[0], asked[1], request.times))
        sampled = [by_measure(found.stationary, found.transient, request.times)] * any(statistics)
        # A traced derivative tells of neither failed draws nor the sampling error.
        sampled += [_with_error(system, one) for one in request.gradients.values() if catalogue.statistic(one.name)]
    failures = [_why(system, (), found.reason)] if found.status else []
    levels, gradient = {}, {}
    for name, target in request.gradients.items():
        slopes, levels[name], failure = _differentiate(system, target, times_of(structure, target), inputs)
        gradient[name] = dict(zip(inputs, slopes.T, strict=True))
        failures += [failure] if failure and failure not in failures else []
    # JAX sorts the keys of a dict.
    stationary = {name: found.stationary[name][()] for name in request.stationary}
    transient = {name: found.transient[name] for name in request.transient}

    def estimate() -> ErrorEstimate | None:
        if not approximate:
            return None
        differentiated = _levels(structure, request, levels)
        shown = by_measure(stationary, transient, request.times) | differentiated
        known = differentiated | by_measure(found.stationary, found.transient, request.times)
        with system.placed():
            return system.errors_of({}, known, shown)

    return Answer(stationary, transient, levels, gradient, failures, estimate, _sampled(system, sampled, remarks))


@contextlib.contextmanager
def _remarks_on_draws() -> Iterator[list[str]]:
    """Collect what is said of draws that fail or dominate meanwhile. Other warnings pass."""
    remarks: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FailedDrawsWarning)
        warnings.simplefilter("always", FewDrawsWarning)
        yield remarks
    for one in caught:
        if one.category in (FailedDrawsWarning, FewDrawsWarning):
            remarks.append(str(one.message))
        else:
            warnings.showwarning(one.message, one.category, one.filename, one.lineno)


def _with_error(system: System, statistic: Measure) -> Found:
    """The sampling error of one statistic, and the count of failed draws."""
    names = [name for name in (statistic.name, SAMPLING_ERROR + statistic.name) if system.measures.statistic(name)]
    times = times_of(system.structure, statistic)
    found = system.evaluate({}, [FAILED_DRAWS, *([] if times else names)], names if times else [], times)
    return by_measure(found.stationary, found.transient, times)


def _sampled(system: System, evaluations: list[Found], remarks: list[str]) -> Sampled | None:
    if not evaluations:
        return None
    errors = {
        Measure(name.removeprefix(SAMPLING_ERROR), time): error
        for found in evaluations
        for (name, time), error in found.items()
        if (statistic := system.measures.statistic(name)) and statistic.error
    }
    draws, statistics = system.sampler.count, {name: system.measures.statistic(name) for name, _ in errors}
    beyond = [name for name, statistic in statistics.items() if statistic and statistic.tail * draws < 1]
    remarks = remarks + [f"{name} lies beyond all {draws:,} draws; raise uncertain.samples" for name in beyond]
    failed = max(int(found[Measure(FAILED_DRAWS)]) for found in evaluations)
    return Sampled(draws, failed, errors, list(dict.fromkeys(remarks)))


def _why(system: System, inputs: Sequence[str], reason: Any) -> str:
    """The reason for a status, less its advice to run this very command."""
    return system.reasons(inputs)[reason].removesuffix(WHERE_TO_ASK)


def _levels(structure: Structure, request: Request, levels: dict[str, np.ndarray]) -> Found:
    """The values that stand above the tables of sensitivities."""
    found: Found = {}
    for name, target in request.gradients.items():
        measures = (Measure(target.name, time) for time in times_of(structure, target) or [None])
        found |= zip(measures, np.ravel(levels[name]).tolist(), strict=True)
    return found


def _differentiate(
    system: System, target: Measure, times: tuple[float, ...], inputs: dict[str, float]
) -> tuple[np.ndarray, np.ndarray, str]:
    """Return the derivatives, the measure itself, and why it failed if it did."""

    def measure(changes: jax.Array) -> tuple[jax.Array, Any]:
        values = _changed(system.config, inputs, changes)
        if times:
            found = system.evaluate(values, (), (target.name,), times)
            level = found.transient[target.name][slice(None) if target.time is None else 0]
        else:
            found = system.evaluate(values, (target.name,))
            level = found.stationary[target.name]
        return level, (level, found.status, found.reason)

    unchanged = np.zeros(len(inputs))
    differentiate = compiled(jax.jacrev(measure, has_aux=True), system.on_cpu_kernel)
    slopes, (level, status, reason) = jax.device_get(differentiate(unchanged))
    failure = _why(system, list(_changed(system.config, inputs, unchanged)), reason) if status else ""
    if not failure and (np.isfinite(level) & np.isnan(slopes).all(axis=-1)).any() and inputs:
        failure = f"the derivatives of {target.name} could not be found to the solver's accuracy"
    return np.where(np.isfinite(level)[..., None], slopes, np.nan), level, failure


def _changed(config: Config, inputs: dict[str, float], changes: Any) -> dict[str, Any]:
    """The inputs with a change added to each. One that variables define follows them, so derivatives are total."""
    variables: dict[str, Any] = {}
    places = {name: config.locate(name) for name in inputs}
    change_at = {place.path: changes[index] for index, place in enumerate(places.values())}

    def changed(path: tuple, given: Any, value: float) -> Any:
        followed = parse_expression(given).evaluate(variables, jnp) if isinstance(given, str) else value
        return followed + change_at.get(path, 0.0)

    definitions = config.document.get("variables", {})
    for name in in_order(definitions):
        variables[name] = changed(("variables", name), definitions[name], config.variables[name])
    values = {}
    for name, place in places.items():
        # One expression may stand for all the entries of a cost.
        given = fetch(config.document, place.path) or fetch(config.document, place.key)
        values[name] = changed(place.path, given, inputs[name])
    return values
