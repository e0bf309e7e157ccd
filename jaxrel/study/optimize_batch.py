"""Optimise a batch of designs of one structure, with one compiled function for all their searches."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.config import Config, Range
from jaxrel.errors import ConfigError, Status
from jaxrel.search import Box, Method, Minimizer, Optimum, Verdict
from jaxrel.store import Key
from jaxrel.study import sweep_batch
from jaxrel.study.batching import batch_size, batched, resolved_backend
from jaxrel.study.job import Outcome
from jaxrel.study.optimize_problem import MARGIN, OBJECTIVE, PATH, Measure, Problem, Quantities
from jaxrel.study.sweeping import SweepJob
from jaxrel.system import System

_ENDINGS = {
    Verdict.CONVERGED: (Status.OK, ""),
    Verdict.OUT_OF_STEPS: (Status.NOT_CONVERGED, "optimize: the steps ran out before the optimality conditions held"),
    Verdict.STALLED: (Status.NOT_CONVERGED, "optimize: no step improves, yet the optimality conditions do not hold"),
    Verdict.BLOCKED: (Status.NOT_CONVERGED, "optimize.over: the search ran into invalid designs; narrow the bounds"),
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


class Searcher:
    """Finds the optima of `size` designs at a time, which differ in the inputs `swept`."""

    def __init__(
        self, system: System, problem: Problem, report: SweepJob, swept: tuple[str, ...], designs: int, memory: int
    ) -> None:
        spec, catalogue = problem.spec, system.measures
        self._system, self._problem, inputs = system, problem, (*swept, *spec.over)
        self._reasons = system.reasons(inputs)
        needed, request = problem.measures(system.config, catalogue, inputs), report.request(catalogue)

        # Measures that cost nothing more come with every evaluation, which saves compiling a second function.
        free = {*needed, *map(Measure, catalogue.default)}
        reported = [Measure(name) for name in request.stationary]
        apart = bool(request.transient or request.gradients) or not free.issuperset(reported)
        self._measures = list(dict.fromkeys(needed if apart else [*needed, *reported]))
        self._stationary = tuple(measure.name for measure in self._measures if measure.time is None)
        self._transient = tuple(dict.fromkeys(measure.name for measure in needed if measure.time is not None))
        self._times = tuple(sorted({measure.time for measure in needed if measure.time is not None}))

        terms = 1 + len(problem.margins)
        length = terms * (1 + (problem.optimizer is not None) * problem.steps / 50)  # beside the plainest search
        costly = sum(measure.time is not None or measure.name not in catalogue.default for measure in needed)
        solves = _SOLVES_PER_SEARCH * (1 + terms) * length * (1 + _SOLVES_PER_COSTLY_MEASURE * costly)
        searches = min(spec.starts * (designs if swept else 1), max(spec.starts, _MOST_SEARCHES // terms))
        needs = system.bytes_per_design(inputs, self._stationary, self._transient, self._times, terms)
        width = batch_size(system, searches, needs + 32 * problem.longest_path, solves, memory)
        self.size = max(1, min(width // spec.starts, designs)) if swept else 1
        self.backend = resolved_backend(system)

        method = Method(spec.starts, spec.seed, problem.steps, problem.optimizer, problem.polish)
        compile_batch = functools.partial(batched, size=width, backend=self.backend)
        self._minimizer = Minimizer(self._terms, _box(system.config, spec.over), method, width, compile_batch)
        self._report = sweep_batch.evaluator(system, request, inputs, self.size, memory) if apart else None

    def _terms(self, point: jax.Array, design: Mapping[str, jax.Array]) -> tuple[jax.Array, Any]:
        """Return what is minimised and the margins; and beside them the measures, status and reason."""
        system, problem = self._system, self._problem
        values = {**design, **dict(zip(problem.spec.over, point, strict=True))}
        found = system.evaluate(values, self._stationary, self._transient, self._times or None)
        measured = {
            Measure(name, time): found.stationary[name] if time is None else found.transient[name][self._place(time)]
            for name, time in self._measures
        }
        objective, *margins = problem.terms(Quantities(system.config, system.measures, values, measured.get, jnp))
        terms = jnp.where(found.status == Status.OK, jnp.stack([problem.sign * objective, *margins]), jnp.nan)
        return terms, (list(measured.values()), found.status, found.reason)

    def _place(self, time: float) -> int:
        return self._times.index(time)

    def evaluate(self, swept: Mapping[str, np.ndarray]) -> Outcome:
        problem, optima = self._problem, self._minimizer.solve(dict(swept), self.size)
        best = dict(zip(problem.spec.over, np.transpose([optimum.values for optimum in optima]), strict=True))
        columns: dict[Key, np.ndarray] = {("inputs", name): values for name, values in best.items()}
        for index, measure in enumerate(self._measures):
            columns[measure.key] = np.array([optimum.extras[0][index] for optimum in optima])
        columns[OBJECTIVE] = problem.sign * np.array([optimum.objective for optimum in optima])
        if problem.margins:
            columns[MARGIN] = np.array([optimum.margins.min() for optimum in optima])
        columns[PATH] = np.full((self.size, problem.longest_path), np.nan)
        for path, optimum in zip(columns[PATH], optima, strict=True):
            path[: len(optimum.path)] = problem.sign * optimum.path

        status, reason = np.array([self._ending(optimum) for optimum in optima], np.int32).T
        undefined = np.array([optimum.verdict is Verdict.UNDEFINED for optimum in optima])
        if self._report:
            reported, failure, cause = self._reported({**swept, **best})
            columns = reported | columns
            status, reason = np.where(status == Status.OK, [failure, cause], [status, reason])
        for column in columns.values():
            column[undefined] = np.nan
        return Outcome(columns, status, reason, (*self._reasons, *(text for _, text in _ENDINGS.values())))

    def _ending(self, optimum: Optimum) -> tuple[int, int]:
        """Return the status and the reason: the engine's if it could not evaluate the design, else the search's."""
        _, status, reason = optimum.extras
        if status != Status.OK or optimum.verdict is Verdict.CONVERGED:
            return status, reason
        return _ENDINGS[optimum.verdict][0], len(self._reasons) + list(_ENDINGS).index(optimum.verdict)

    def _reported(self, values: Mapping[str, np.ndarray]) -> tuple[dict[Key, np.ndarray], np.ndarray, np.ndarray]:
        """Return the columns that `[sweep]` asks for at the optima, with their status and reason."""
        assert self._report
        step, pieces = self._report.size, []
        for first in range(0, self.size, step):
            rows = np.minimum(np.arange(first, first + step), self.size - 1)
            columns, *rest, _ = self._report.evaluate({name: column[rows] for name, column in values.items()})
            pieces.append((dict(columns), *rest))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.size], *pieces)


def _box(config: Config, over: Mapping[str, Range]) -> Box:
    """Return the bounds, with the config's own values as the first start."""
    low, high, _ = np.transpose(list(over.values()))
    typical = (low + high) / 2
    for index, name in enumerate(over):
        with contextlib.suppress(ConfigError):  # the config need not give a value
            typical[index] = config.value(name).mean()
    return Box(low, high, typical)
