"""The simulated part of a request. One run gives its measures, their derivatives and all the intervals."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.expressions.measure import ERROR, Measure
from jaxrel.core.expressions.statistic import FAILED_DRAWS, SAMPLING_ERROR
from jaxrel.evaluate.system import System
from jaxrel.linalg.cpu.threads import threads
from jaxrel.store import Key
from jaxrel.store.layout import error_key
from jaxrel.study.runner.job import BatchFunction, Outcome
from jaxrel.study.sweeps.request import Request, has_interval

if TYPE_CHECKING:
    from jaxrel.evaluate.simulated import Simulated

# Rough costs, for a warning of a long wait.
_EVENTS_PER_SECOND = 4e6  # on one thread
_SECONDS_PER_RUN = 0.02
_MANY_RUNS, _LONG_SECONDS = 100, 60


def simulate(
    system: System, request: Request, values: Mapping[str, Any], targets: Sequence[Measure], by: Sequence[str]
) -> "Simulated":
    """Simulate the request's measures, and the `targets` with their derivatives."""

    def run(measures: Sequence[Measure], inputs: Sequence[str]) -> "Simulated":
        stationary = list(dict.fromkeys(name for name, time in measures if time is None))
        transient = list(dict.fromkeys(name for name, time in measures if time is not None))
        times = sorted({time for _, time in measures if time is not None})
        return system.simulate(values, stationary, transient, times or None, inputs)

    try:
        return run([*request.measures, *targets], by if targets else ())
    except ConfigError:  # a measure that is not a target may have no derivative by one of the inputs
        if not (targets and request.measures):
            raise
    sloped, found = run(targets, by), run(request.measures, ())
    return max(found, sloped, key=lambda one: one.status)._replace(
        values=sloped.values | found.values,
        errors=sloped.errors | found.errors,
        slopes=sloped.slopes,
        slope_errors=sloped.slope_errors,
        events=found.events + sloped.events,
        notes=tuple(dict.fromkeys([*found.notes, *sloped.notes])),
    )


def value_of(found: "Simulated", name: str, time: float | None = None) -> float:
    """Return a measure, which may be the `error.` of another."""
    return (found.errors if name.startswith(ERROR) else found.values)[str(Measure(name.removeprefix(ERROR), time))]


def warn_of_many_draws(system: System, request: Request, designs: int) -> None:
    """Say how long statistics will take if that is long, as judged by one run at the config's own values."""
    catalogue = system.measures
    statistics = request.only(lambda name: bool(catalogue.statistic(name)) and has_interval(catalogue, name))
    runs = designs * system.solves_per_design(statistics.stationary, statistics.transient)
    if not statistics.measures or runs < _MANY_RUNS:
        return
    stationary, transient = (list(dict.fromkeys(map(catalogue.plain, names))) for names in statistics[:2])
    events = system.simulate({}, stationary, transient, request.times or None).events
    if (seconds := runs * (_SECONDS_PER_RUN + events / _EVENTS_PER_SECOND / threads())) > _LONG_SECONDS:
        logging.getLogger("jaxrel").warning(
            "Every draw is simulated: %s runs, which may take %s minutes. "
            "Fewer uncertain.samples or a looser simulation.precision take less.",
            f"{runs:,}",
            f"{float(f'{seconds / 60:.1g}'):,.0f}",
        )


def simulating_evaluator(
    system: System, request: Request, inputs: tuple[str, ...], designs: int, solver: Callable[[Request], BatchFunction]
) -> BatchFunction:
    """A batch is one design: that takes all cores, and a kill loses no more. `solver` does what one run cannot."""
    catalogue = system.measures
    solved, simulated = request.split(catalogue)
    warn_of_many_draws(system, solved, designs)
    # The sampling error of a statistic allows for the simulation's.
    stationary, transient = ([name for name in names if has_interval(catalogue, name)] for names in solved[:2])
    solved = solved._replace(
        stationary=tuple(dict.fromkeys([*solved.stationary, *(SAMPLING_ERROR + name for name in stationary)])),
        transient=tuple(dict.fromkeys([*solved.transient, *(SAMPLING_ERROR + name for name in transient)])),
    )
    rest = solver(solved) if solved.measures or solved.gradients else None

    def evaluate(values: Mapping[str, np.ndarray]) -> Outcome:
        columns: dict[Key, np.ndarray] = {}
        status, reason = Status.OK, ""
        if rest:
            outcome = rest.evaluate(values)
            columns |= outcome.columns
            status, reason = Status(outcome.status[0]), outcome.reasons[outcome.reason[0]]
            for group, names, asked in (("stationary", stationary, request[0]), ("transient", transient, request[1])):
                for name in names:
                    take = columns.__getitem__ if SAMPLING_ERROR + name in asked else columns.pop
                    columns[error_key((group, name))] = take((group, SAMPLING_ERROR + name))
        columns |= _columns(simulated, None, inputs)
        if not status and (simulated.measures or simulated.gradients):
            design = {name: column[0] for name, column in values.items()}
            found = simulate(system, simulated, design, list(simulated.gradients.values()), inputs)
            status, reason = found.status, found.reason
            columns |= _columns(simulated, found, inputs)
            if status == Status.INVALID:
                columns = {key: one if key[-1] == FAILED_DRAWS else one * np.nan for key, one in columns.items()}
        return Outcome(columns, np.array([status], np.int32), np.array([bool(status)], np.int32), ("", reason))

    return BatchFunction(evaluate, 1, rest.backend if rest else "cpu", system=rest and rest.system)


def _columns(request: Request, found: "Simulated | None", inputs: Sequence[str]) -> dict[Key, np.ndarray]:
    """The row of one design, with NaN if it was not simulated."""
    row: dict[Key, Any] = {}
    for group, names, times in (
        ("stationary", request.stationary, [None]),
        ("transient", request.transient, request.times),
    ):
        for name in names:
            keys = {name: (group, name)} | ({} if name.startswith(ERROR) else {ERROR + name: error_key((group, name))})
            for own, key in keys.items():
                series = [value_of(found, own, time) if found else np.nan for time in times]
                row[key] = series if group == "transient" else series[0]
    for text, target in request.gradients.items():
        for name in inputs:
            row["gradient", text, name] = found.slopes[str(target)][name] if found else np.nan
            row[error_key(("gradient", text, name))] = found.slope_errors[str(target)][name] if found else np.nan
    return {key: np.array([value], float) for key, value in row.items()}
