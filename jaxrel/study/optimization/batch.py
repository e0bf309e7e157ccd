"""Optimise a batch of designs of one structure."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.config import Config, Range
from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.expressions.complements import NEAR_ONE
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.core.expressions.statistic import FAILED_DRAWS
from jaxrel.evaluate.system import System
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.devices import default_devices
from jaxrel.store import Key
from jaxrel.store.draws import FAILED_DRAWS_KEY
from jaxrel.study.optimization.pilot import pilot_system
from jaxrel.study.optimization.problem import MARGIN, OBJECTIVE, PATH, REMAINDER, Problem, column_key
from jaxrel.study.optimization.terms import Terms
from jaxrel.study.runner.batching import backend_used, batch_size, batched, memory_for, resolved_backend, routed
from jaxrel.study.runner.job import BatchFunction, Outcome
from jaxrel.study.runner.memory import require_room
from jaxrel.study.search import Box, Method, Minimizer, Optimum, Verdict, with_jacobian
from jaxrel.study.sweeps import batch as sweep_batch
from jaxrel.study.sweeps.job import SweepJob
from jaxrel.study.sweeps.request import Request

ENDINGS = {
    Verdict.CONVERGED: (Status.OK, ""),
    Verdict.OUT_OF_STEPS: (Status.NOT_CONVERGED, "optimize: the steps ran out before the optimality conditions held"),
    Verdict.STALLED: (Status.NOT_CONVERGED, "optimize: no step improves, yet the optimality conditions do not hold"),
    Verdict.BLOCKED: (Status.NOT_CONVERGED, "optimize.over: the search ran into invalid designs; narrow the bounds"),
    Verdict.BEATEN: (Status.NOT_CONVERGED, "optimize: screening kept finding better points; raise optimize.starts"),
    Verdict.INFEASIBLE: (Status.INFEASIBLE, "optimize.subject_to: no point within the bounds was found to meet it"),
    Verdict.UNDEFINED: (
        Status.INVALID,
        "optimize: the objective, a constraint or a gradient is not finite at any start",
    ),
}

# These only size batches, so that one takes under a second: a kill loses the batch under way.
_MOST_SEARCHES = 64
_SOLVES_PER_SEARCH = 10  # as `batch_size` counts them, which aims at a tenth of a second
_SOLVES_PER_COSTLY_MEASURE = 30
_LENGTH_IF_CONSTRAINED = 4  # beside a plain search: an infeasible design tries spare starts
_SCREENED_AT_ONCE = 1024
_STEPS = 30  # of a usual search

_FAR_FROM_ONE = 0.01  # as 1 less its complement, a measure below this has lost two digits


class Searcher:
    """Finds the optima of `size` designs at a time, which differ in the inputs `swept`."""

    def __init__(
        self,
        system: System,
        problem: Problem,
        report: SweepJob,
        swept: tuple[str, ...],
        designs: int,
        memory: int | None,
    ) -> None:
        spec, inputs = problem.spec, (*swept, *problem.spec.over)
        self._system, self._problem, self._inputs, self._memory = system, problem, inputs, memory
        self._reasons, backend = system.reasons(inputs), resolved_backend(system)
        catalogue = system.measures
        needed, request = problem.measures(system.config, catalogue, inputs), report.request(catalogue)
        self._drawn = any(catalogue.statistic(name) for name, _ in needed)

        # A compilation takes longer than a whole search, so there is none if NumPy will do, and else one if possible.
        means = bool(needed) and set(needed) <= set(map(Measure, system.evaluator.host_measures(inputs)))
        self._on_host = means and system.on_cpu_kernel and problem.function is None
        reported = list(map(Measure, request.stationary))
        free = {*needed, *map(Measure, () if self._on_host else catalogue.default)}
        apart = bool(request.transient or request.gradients) or not free.issuperset(reported)
        self._request = request if apart else None
        self._reporter: BatchFunction | None = None
        needed += [*([] if apart else reported), *[Measure(FAILED_DRAWS)] * self._drawn]
        self._terms = terms = Terms(system, problem, needed)

        self.backend = backend_used(system, inputs, system.solves_per_design(terms.stationary, terms.transient))
        width = _width(system, problem, terms, inputs, designs if swept else 1, memory)
        self.size = max(1, min(width // spec.starts, designs)) if swept else 1

        method = Method(spec.starts, spec.seed, problem.steps, problem.optimizer, problem.polish, terms.kinked)
        evaluate = terms.on_host if self._on_host else batched(with_jacobian(terms.traced), width, backend)
        values_only = None
        if self._on_host:
            needs = system.bytes_per_design(inputs, terms.stationary)
            values_only = terms.values_on_host, batch_size(system, _SCREENED_AT_ONCE, needs, 1, memory, inputs)
        box, pilot = search_box(system.config, spec.over), None
        if fewer := pilot_system(system, terms, inputs, designs):
            rough = Terms(fewer, problem, needed)
            wider = _width(fewer, problem, rough, inputs, self.size, memory)
            pilot = Minimizer(rough.traced, batched(with_jacobian(rough.traced), wider, backend), wider, box, method)
        self._minimizer = Minimizer(terms.traced, evaluate, width, box, method, values_only, pilot)
        self._shift = problem.shift(catalogue)

    def evaluate(self, swept: Mapping[str, np.ndarray]) -> Outcome:
        with self._system.placed():
            return self._evaluate(swept)

    def _evaluate(self, swept: Mapping[str, np.ndarray]) -> Outcome:
        problem, (optima, offsets) = self._problem, self._optima(swept)
        best = dict(zip(problem.spec.over, np.transpose([optimum.values for optimum in optima]), strict=True))
        columns: dict[Key, np.ndarray] = {("inputs", name): values for name, values in best.items()}
        for index, measure in enumerate(self._terms.measures):
            columns[column_key(measure)] = np.array([optimum.extras.measures[index] for optimum in optima])
        remainders = problem.sign * np.array([optimum.objective for optimum in optima])
        columns[OBJECTIVE] = offsets + remainders
        if self._shift:
            columns[REMAINDER] = remainders + (offsets - self._shift.offset)
        if problem.margins:
            columns[MARGIN] = np.array([optimum.margins.min() for optimum in optima])
        columns[PATH] = np.full((self.size, problem.longest_path), np.nan)
        for path, optimum, offset in zip(columns[PATH], optima, offsets, strict=True):
            path[: len(optimum.path)] = offset + problem.sign * optimum.path

        status, reason = np.array([self._ending(optimum) for optimum in optima], np.int32).T
        undefined = np.array([optimum.verdict is Verdict.UNDEFINED for optimum in optima])
        lost = [np.nan_to_num(columns[column_key(Measure(FAILED_DRAWS))])] if self._drawn else []
        if self._request:
            reported, failure, cause = self._reported(self._request, {**swept, **best})
            lost += [reported.pop(FAILED_DRAWS_KEY)] if self._request.drawn else []
            columns = reported | columns
            status, reason = np.where(status == Status.OK, [failure, cause], [status, reason])
        for column in columns.values():
            column[undefined] = np.nan
        if lost:
            columns[FAILED_DRAWS_KEY] = np.max(lost, axis=0)
        return Outcome(columns, status, reason, (*self._reasons, *(text for _, text in ENDINGS.values())))

    def _optima(self, swept: Mapping[str, np.ndarray]) -> tuple[list[Optimum], np.ndarray]:
        """Return each design's optimum, and the constant that was taken out of its objective.

        An objective is searched through complements, and again as it stands if its measures end far from 1.
        """
        near_one = np.ones(self.size)
        optima = self._minimizer.solve({**swept, NEAR_ONE: near_one}, self.size)
        if not self._shift:
            return optima, np.zeros(self.size)
        places = [self._terms.measures.index(parse_measure(name)) for name in self._shift.measures]
        least = np.array([optimum.extras.measures for optimum in optima])[:, places].min(axis=1)
        again = np.flatnonzero(least < _FAR_FROM_ONE)
        near_one[again] = 0
        designs = {name: column[again] for name, column in {**swept, NEAR_ONE: near_one}.items()}
        for row, optimum in zip(again, self._minimizer.solve(designs, len(again)), strict=True):
            optima[row] = optimum
        return optima, self._shift.offset * near_one

    def _ending(self, optimum: Optimum) -> tuple[int, int]:
        """Return the status and the reason: the engine's if it could not evaluate the design, else the search's."""
        _, status, reason = optimum.extras
        if status != Status.OK or optimum.verdict is Verdict.CONVERGED:
            return status, reason
        return ENDINGS[optimum.verdict][0], len(self._reasons) + list(ENDINGS).index(optimum.verdict)

    def _reported(self, request: Request, values: Mapping[str, np.ndarray]) -> tuple[dict[Key, np.ndarray], Any, Any]:
        """Return the columns that `[sweep]` asks for at the optima, with their status and reason."""
        plain = self._on_host and not (request.transient or request.gradients or request.drawn)
        if plain and (means := self._system.on_host(values, request.stationary)):
            found = {column_key(Measure(name)): column for name, column in means.values.items()}
            return found, means.status, means.reason
        if self._reporter is None:
            self._reporter = sweep_batch.evaluator(self._system, request, self._inputs, self.size, self._memory)
        step, pieces = self._reporter.size, []
        for first in range(0, self.size, step):
            rows = np.minimum(np.arange(first, first + step), self.size - 1)
            columns, *rest, _ = self._reporter.evaluate({name: column[rows] for name, column in values.items()})
            pieces.append((dict(columns), *rest))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.size], *pieces)


def for_searches(system: System, problem: Problem, swept: tuple[str, ...], designs: int) -> System:
    """Return the system on the back end that suits these searches. Their steps are narrow batches, in turn."""
    if system.backend == "auto" and default_devices()[0].platform == "cpu":
        return system
    inputs = (*swept, *problem.spec.over)
    terms = Terms(system, problem, problem.measures(system.config, system.measures, inputs))
    searches = problem.spec.starts * (designs if swept else 1)
    width = min(searches, max(problem.spec.starts, _MOST_SEARCHES))
    draws = system.solves_per_design(terms.stationary, terms.transient)
    return routed(system, inputs, draws, width, _STEPS * searches / width, _solves(system, problem, terms))


def _solves(system: System, problem: Problem, terms: Terms) -> int:
    """Return the cost of one step of one search, in long-run solves."""
    cheap, plain = {*system.measures.default, FAILED_DRAWS}, system.measures.plain
    costly = sum(time is not None or plain(name) not in cheap for name, time in terms.measures)
    return (2 + len(problem.margins)) * (1 + _SOLVES_PER_COSTLY_MEASURE * costly)


def _width(
    system: System, problem: Problem, terms: Terms, inputs: tuple[str, ...], designs: int, memory: int | None
) -> int:
    """Return how many searches run side by side."""
    starts, count = problem.spec.starts, 1 + len(problem.margins)
    length = (_LENGTH_IF_CONSTRAINED if problem.margins else 1) * (1 if problem.optimizer is None else 2)
    draws = system.solves_per_design(terms.stationary, terms.transient)
    solves = _SOLVES_PER_SEARCH * length * _solves(system, problem, terms)
    searches = min(starts * designs, max(starts, _MOST_SEARCHES // length))
    if (
        system.on_cpu_kernel and draws == 1
    ):  # idle lanes cost nothing, and can measure the curvature in all inputs at once
        searches = max(searches, min(len(problem.spec.over), LANES // count))
    needs = system.bytes_per_design(inputs, terms.stationary, terms.transient, terms.times, count)
    needs += 32 * problem.longest_path
    require_room(needs, memory_for(system, memory))
    return batch_size(system, searches, needs, solves, memory, inputs, draws=draws)


def search_box(config: Config, over: Mapping[str, Range]) -> Box:
    """Return the bounds, with the config's own values as the first start."""
    low, high, _ = np.transpose(list(over.values()))
    typical = (low + high) / 2
    for index, name in enumerate(over):
        with contextlib.suppress(ConfigError):  # the config need not give a value
            typical[index] = config.value(name).mean()
    return Box(low, high, typical)
