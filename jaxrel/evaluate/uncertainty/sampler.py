"""The statistics of one structure: its draws, solved and summed up, and what becomes of those that fail."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.config import Config
from jaxrel.config.uncertain.overlaps import require_free
from jaxrel.core.errors import FailedDrawsWarning, FewDrawsWarning, LimitError, Status
from jaxrel.core.limits import MAX_DRAWN_VALUES
from jaxrel.evaluate.structure import Inputs, Shapes, Structure, shapes_of
from jaxrel.evaluate.uncertainty.draws import Sample
from jaxrel.evaluate.uncertainty.ranges import narrowed, with_drawn_shapes
from jaxrel.evaluate.uncertainty.solving import DrawSolver, Solvable, chunk_size
from jaxrel.evaluate.uncertainty.summary import Arithmetic, Plan, Solved, Summary, merged
from jaxrel.linalg.devices import default_devices, describe

WHERE_TO_ASK = "; `jaxrel eval` says why"
TOO_MANY_FAILED = f"more draws of the uncertain inputs failed than uncertain.max_failed_share allows{WHERE_TO_ASK}"
_REASONS_TOLD = 3
_COPIES = 6  # of a measure's draws, while a statistic is worked out


class Draws(NamedTuple):
    """One design at every draw. Each array has a row for each draw, and `reason` indexes `reasons`."""

    inputs: dict[str, np.ndarray]
    stationary: dict[str, np.ndarray]
    transient: dict[str, np.ndarray]
    status: np.ndarray
    reason: np.ndarray
    reasons: tuple[str, ...]


class Sampler:
    """`solvable` gives the system that solves the draws, from a config in which all that is drawn is continuous."""

    def __init__(self, structure: Structure, solvable: Callable[[Config], Solvable]) -> None:
        self._structure, self._solvable = structure, solvable
        self._sample = Sample(structure.config)
        self._spec, self.count = self._sample.spec, self._sample.spec.samples
        self._tolerated, self._is_whole = self._spec.max_failed_share, True
        self._solvers: dict[tuple, DrawSolver] = {}
        self._compiled: dict[tuple, Callable[..., Any]] = {}

    @cached_property
    def system(self) -> Any:
        return self._solvable(with_drawn_shapes(self._structure.config, self._sample.shapes()))

    def first(self, count: int) -> "Sampler":
        """The same system at only the first `count` draws. So few say little of how many fail, so half of them may."""
        fewer = Sampler(self._structure, lambda _: self.system)
        fewer._sample, fewer.count, fewer.system = self._sample, min(count, self.count), self.system
        fewer._tolerated, fewer._is_whole = max(self._tolerated, 0.5), False
        return fewer

    def narrowed(self, config: Config) -> Config:
        """Another match of the same config, whose ranges of shapes serve no more than these draws."""
        return narrowed(config, self._sample.shapes(self.count))

    def solves(self, stationary: Sequence[str], transient: Sequence[str]) -> int:
        """At how many points these statistics solve one design."""
        plans = Summary(self._structure.measures, stationary, transient).plans
        return self.count * sum(len(plan.variants) for plan in plans)

    def statistics(
        self, design: Mapping[str, Any], stationary: tuple, transient: tuple, times: Any, traced: bool
    ) -> tuple[dict[str, Any], dict[str, Any], Any]:
        """The long-run and the transient statistics of a design, and its status."""
        summary = Summary(self._structure.measures, stationary, transient)
        solvers = tuple(self._solver(design, plan, times) for plan in summary.plans)
        if traced:
            key = (solvers, stationary, transient)
            if key not in self._compiled:
                self._compiled[key] = jax.jit(partial(self._traced, solvers, summary))
            return self._compiled[key](dict(design), times)
        design = jax.device_get(dict(design))
        others = self._undrawn(design)
        solved = merged(np, [one.now(others, self._columns(one.plan, design, np), times) for one in solvers])
        with np.errstate(all="ignore"):
            found = self._summed_up(summary, solved, Arithmetic())
            dominated = summary.dominated(solved) if self._is_whole and not found[2] else {}
        for name, few in dominated.items():
            warnings.warn(self._few_draws(name, few), FewDrawsWarning, stacklevel=6)
        if solved.status.any():
            warnings.warn(self._failures(design, solved, bool(found[2])), FailedDrawsWarning, stacklevel=5)
        return *jax.device_put(found[:2]), found[2]

    def _traced(self, solvers: Sequence[DrawSolver], summary: Summary, design: Mapping[str, Any], times: Any) -> tuple:
        others = self._undrawn(design)
        solved = merged(jnp, [one.traced(others, self._columns(one.plan, design, jnp), times) for one in solvers])
        argsort = _argsort_on_host if default_devices()[0].platform == "cpu" else jnp.argsort
        return self._summed_up(summary, solved, Arithmetic(jnp, jax.lax.stop_gradient, argsort))

    def _summed_up(self, summary: Summary, solved: Solved, arithmetic: Arithmetic) -> tuple:
        xp = arithmetic.xp
        failed, invalid = (flags.any(axis=1).sum() for flags in (solved.status != 0, solved.status == Status.INVALID))
        void = failed > self._tolerated * summary.tolerance * self.count
        failure = xp.where(2 * invalid >= failed, int(Status.INVALID), int(Status.NOT_CONVERGED))
        return *summary.statistics(solved, void, arithmetic), xp.where(void, failure, int(Status.OK))

    def _failures(self, design: Mapping[str, Any], solved: Solved, void: bool) -> str:
        reasons = self.system.reasons(self.inputs({name: np.shape(value) for name, value in design.items()}))
        codes = solved.reason.max(axis=1)[solved.status.any(axis=1)]
        causes = [f"{reasons[code]} ({count:,})" for code, count in Counter(codes.tolist()).most_common()]
        told = "; ".join(causes[:_REASONS_TOLD] + ["and others"] * (len(causes) > _REASONS_TOLD))
        fate = "more than uncertain.max_failed_share allows" if void else "and the statistics leave them out"
        return f"{len(codes):,} of {self.count:,} draws failed, {fate}: {told}"

    def _few_draws(self, name: str, few: int) -> str:
        return (
            f"{name}: {few} of {self.count:,} draws make{'s' * (few == 1)} most of it, so it may be further off than "
            "its sampling error says; use percentiles, or raise uncertain.samples"
        )

    def draws(self, design: Mapping[str, Any], stationary: tuple, transient: tuple, times: Any) -> Draws:
        plan, design = Plan(stationary, transient), jax.device_get(dict(design))
        solver, columns = self._solver(design, plan, times), self._columns(plan, design, np)
        solved = jax.tree.map(lambda values: values[:, 0], solver.now(self._undrawn(design), columns, times))
        return Draws(
            {key: column[:, 0] for key, column in columns.items()},
            {name: solved.stationary[name] for name in stationary},
            {name: solved.transient[name] for name in transient},
            solved.status,
            solved.reason,
            self.system.reasons(self.inputs({name: np.shape(value) for name, value in design.items()})),
        )

    def bytes_per_design(
        self, inputs: Inputs, stationary: Sequence[str], transient: Sequence[str], times: int, gradients: int
    ) -> int:
        """One chunk of solves, and the measures of all draws."""
        summary, shapes = Summary(self._structure.measures, stationary, transient), shapes_of(inputs)
        total = 0
        for plan in summary.plans:
            solves = self._chunk(shapes, plan, times) * len(plan.variants)
            total += solves * self._solve_bytes(shapes, plan, times, gradients)
            total += 8 * self._values(plan, times) * (2 + _COPIES * summary.passes) * (1 + gradients)
        return total

    def inputs(self, design: Inputs) -> dict[str, tuple[int, ...]]:
        """The inputs of one solve, with their shapes. It refuses a design that sets what the draws do."""
        shapes = dict(shapes_of(design))
        for name in shapes:
            require_free(self._structure.config, self._spec, name)
        return self._undrawn(shapes) | dict.fromkeys(self._spec.keys, ())

    def _undrawn(self, design: Mapping[str, Any]) -> dict[str, Any]:
        """A design less the uncertain variables that it sets. Those move their own laws."""
        locate = self._structure.config.locate
        drawn = {locate(key).path for key in self._spec.keys}
        return {name: value for name, value in design.items() if locate(name).path not in drawn}

    def _columns(self, plan: Plan, design: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        return {key: column[: self.count] for key, column in self._sample.columns(plan.variants, design, xp).items()}

    def _solver(self, design: Mapping[str, Any], plan: Plan, times: Any) -> DrawSolver:
        shapes = shapes_of({name: np.shape(value) for name, value in design.items()})
        key = (shapes, plan, 0 if times is None else len(times))
        if key not in self._solvers:
            self._solvers[key] = DrawSolver(self.system, plan, self.count, self._chunk(*key))
        return self._solvers[key]

    def _values(self, plan: Plan, times: int) -> int:
        return self.count * len(plan.variants) * (len(plan.stationary) + len(plan.transient) * times + 1)

    def _chunk(self, shapes: Shapes, plan: Plan, times: int) -> int:
        values = self._values(plan, times) + self.count * len(plan.variants) * len(self._spec.keys)
        if values > MAX_DRAWN_VALUES:
            raise LimitError(
                f"uncertain.samples: one design would hold {values:,} values of inputs and measures, and the limit is "
                f"{MAX_DRAWN_VALUES:,}; ask for fewer draws, statistics or times"
            )
        device = None if self.system.on_cpu_kernel else describe(default_devices()[0])
        return chunk_size(self.count, len(plan.variants), self._solve_bytes(shapes, plan, times, 0), device)

    def _solve_bytes(self, shapes: Shapes, plan: Plan, times: int, gradients: int) -> int:
        inputs = self.inputs(dict(shapes))
        return self.system.bytes_per_design(inputs, plan.stationary, plan.transient, [0.0] * times, gradients)


def _argsort_on_host(values: jax.Array) -> jax.Array:
    """XLA's own sort on a CPU takes longer than the solves of a small chain."""
    result = jax.ShapeDtypeStruct(values.shape, np.int64)
    return jax.pure_callback(lambda given: np.argsort(np.asarray(given)), result, values, vmap_method="expand_dims")
