"""Optimise one design at a time of a structure whose objective or constraints are simulated."""

from collections.abc import Mapping

import numpy as np

from jaxrel.core.errors import Status
from jaxrel.evaluate.system import System
from jaxrel.store import Key
from jaxrel.study.optimization.batch import ENDINGS, search_box
from jaxrel.study.optimization.noisy import NoisyTerms, Observation
from jaxrel.study.optimization.problem import MARGIN, OBJECTIVE, PATH, REMAINDER, Problem, column_key
from jaxrel.study.runner.batching import resolved_backend
from jaxrel.study.runner.job import Outcome
from jaxrel.study.search import Method, Verdict
from jaxrel.study.search.stochastic import NoisyOptimum, Reading, StochasticSearch
from jaxrel.study.sweeps import batch as sweep_batch
from jaxrel.study.sweeps.job import SweepJob

_STEP_SHARE = 1 / 20  # of `simulation.events`, for one of a search's many runs at the full precision


class SimulatedSearcher:
    """Finds an optimum, and then simulates it afresh, so that the luck that chose it does not flatter its measures."""

    size = 1  # the simulator itself uses all cores

    def __init__(
        self, system: System, problem: Problem, report: SweepJob, swept: tuple[str, ...], memory: int | None
    ) -> None:
        spec, inputs = problem.spec, (*swept, *problem.spec.over)
        self._system, self._problem, self.backend = system, problem, resolved_backend(system)
        self._settings = settings = system.config.stated.simulation  # type: ignore[attr-defined]
        self._terms = NoisyTerms(system, problem, problem.measures(system.config, system.measures, inputs))
        method = Method(spec.starts, spec.seed, problem.steps, problem.optimizer, problem.polish)
        self._search = StochasticSearch(search_box(system.config, spec.over), method, settings.precision, settings.seed)
        self._reporter = sweep_batch.evaluator(system, report.request(system.measures), inputs, 1, memory)

    def evaluate(self, swept: Mapping[str, np.ndarray]) -> Outcome:
        settings, over = self._settings, list(self._problem.spec.over)

        def design(point: np.ndarray) -> dict[str, float]:
            chosen = dict(zip(over, point.tolist(), strict=True))
            return {name: float(column[0]) for name, column in swept.items()} | chosen

        def read(point: np.ndarray, precision: float, seed: int, slopes: bool) -> Reading:
            events = _STEP_SHARE * settings.events * (settings.precision / precision) ** 2
            found = self._terms.observe(design(point), precision, seed, events, over if slopes else ())
            errors = np.nan_to_num(found.terms.error, nan=np.inf)
            errors = np.where(np.isinf(errors), abs(found.terms.value), errors)  # nothing is known but its size
            return Reading(found.terms.value, errors, found.slopes, found.slope_errors)

        with self._system.placed():
            optimum = self._search.solve(read)
            values = design(optimum.values)
            last = self._terms.observe(values, settings.precision, settings.seed, settings.events)
            reported = self._reporter.evaluate({name: np.array([value]) for name, value in values.items()})
        status, reason = _ending(optimum, last)
        if status == Status.OK and reported.status[0]:
            status, reason = Status(int(reported.status[0])), reported.reasons[reported.reason[0]]
        columns = {**reported.columns, **self._columns(optimum, last)}
        if status == Status.INVALID:
            columns = {key: column * np.nan if column.dtype.kind == "f" else column for key, column in columns.items()}
        return Outcome(columns, np.array([status], np.int32), np.array([bool(reason)], np.int32), ("", reason))

    def _columns(self, optimum: NoisyOptimum, last: Observation) -> dict[Key, np.ndarray]:
        problem, catalogue = self._problem, self._system.measures
        shift, (objective, *margins), (error, *errors) = problem.shift(catalogue), last.terms.value, last.terms.error
        offset = shift.offset if shift else 0.0
        row: dict[Key, float | np.ndarray] = {OBJECTIVE: offset + problem.sign * objective}
        row |= zip((("inputs", name) for name in problem.spec.over), optimum.values, strict=True)
        for measure, value, width in zip(self._terms.measures, last.measures.value, last.measures.error, strict=True):
            row[column_key(measure)] = value
            if catalogue.is_simulated(measure.name):
                row["error", str(measure)] = width
        if shift:
            row[REMAINDER] = problem.sign * objective
        if margins:
            row[MARGIN] = min(margins)
        doubts, pairs = (
            [error, optimum.gap, *np.ravel([optimum.low, optimum.high], "F")],
            zip(margins, errors, strict=True),
        )
        for condition in problem.spec.subject_to:  # of a chain of inequalities, the one most in doubt
            doubts += min((next(pairs) for _ in condition.margins()), key=lambda pair: pair[0] - pair[1])
        row |= zip(problem.doubt_keys, doubts, strict=True)
        path = offset + problem.sign * np.array([*optimum.path[: problem.longest_path - 1], objective])
        row[PATH] = np.pad(path, (0, problem.longest_path - len(path)), constant_values=np.nan)
        return {key: np.array([value], float) for key, value in row.items()}


def _ending(optimum: NoisyOptimum, last: Observation) -> tuple[Status, str]:
    """A design is infeasible only if it breaks a constraint beyond that one's interval."""
    if not np.isfinite(last.terms.value).all():
        return (last.status, last.reason) if last.status else ENDINGS[Verdict.UNDEFINED]
    if (last.terms.value + last.terms.error < 0)[1:].any():
        return ENDINGS[Verdict.INFEASIBLE]
    if last.status or optimum.verdict is Verdict.CONVERGED:
        return last.status, last.reason
    return ENDINGS[Verdict.BLOCKED if optimum.verdict is Verdict.UNDEFINED else optimum.verdict]
