"""The exact evaluator of one Markov chain. That of independent chains builds on it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import numpy as np

from jaxrel.evaluate.catalogue import BREAK_EVEN, PRESENT_VALUE
from jaxrel.evaluate.evaluator import Arrays, Cost, Evaluator, Means, Question, Stacked, Workload, shapes_in
from jaxrel.evaluate.measures.calendar import calendar_work, prefers_dense
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.distribution import distribution
from jaxrel.evaluate.measures.explicit import Explicit
from jaxrel.evaluate.measures.memory import numbers_of_chain
from jaxrel.evaluate.measures.on_host import host_measures, means_on_host
from jaxrel.evaluate.measures.solver_cache import Piece, SolverCache
from jaxrel.evaluate.measures.stationary import stationary_measures
from jaxrel.evaluate.measures.transient import transient_measures
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import Inputs, Shapes, Structure, shapes_of
from jaxrel.linalg.devices import Device, default_devices, describe
from jaxrel.linalg.solver import Run, Work
from jaxrel.linalg.timing import device_is_quicker
from jaxrel.solve.loops import EAGER, TRACED, OuterEngine
from jaxrel.solve.program import compiled, tracing


class ChainEvaluator(Evaluator):
    """With `few_solves` it spends less time on planning, since few designs will be solved."""

    def __init__(self, structure: Structure, backend: str, few_solves: bool) -> None:
        self.structure, self.backend, self._few_solves = structure, backend, few_solves
        self._bound: dict[Shapes, Any] = {}
        self._compiled: dict[tuple, Callable[..., Any]] = {}

    def with_backend(self, backend: str) -> Self:
        other = copy.copy(self)
        other.backend, other._compiled = backend, {}
        return other

    def bound(self, inputs: Inputs = ()) -> Any:
        """The solvers and readouts for designs that vary these inputs."""
        shapes = shapes_of(inputs)
        if shapes not in self._bound:
            self._bound[shapes] = self._bind(shapes, many_solves=bool(shapes) and not self._few_solves)
        return self._bound[shapes]

    def _bind(self, shapes: Shapes, many_solves: bool) -> Any:
        return SolverCache(self.structure, shapes, many_solves)

    def _pieces(self, inputs: Inputs, stationary: Sequence[str] = (), transient: Sequence[str] = ()) -> list[Piece]:
        """The chains that are solved for these measures."""
        return [Piece(self.bound(inputs), 1, stationary, transient)]

    def _measures(self, design: Design, question: Question, times: Any) -> tuple[Rows, Rows]:
        stationary = stationary_measures(design, question.stationary, question.differentiated)
        return stationary, transient_measures(design, question.transient, times)

    def evaluate(self, arrays: Arrays, question: Question, times: Any) -> Stacked:
        bound, traced = self.bound(shapes_in(arrays)), tracing()
        key = (bound.shapes, question, traced)
        if key not in self._compiled:
            function = partial(self._design, TRACED, bound, question)
            if traced:
                self._compiled[key] = jax.jit(function)
            elif self._needs_no_program(shapes_in(arrays), question):
                self._compiled[key] = partial(self._eagerly, bound, question)
            else:
                self._compiled[key] = compiled(function, self.backend != "xla")
        return self._compiled[key]([arrays[name] for name, _ in bound.shapes], times)

    def _needs_no_program(self, inputs: Inputs, question: Question) -> bool:
        """Whether one design is better solved in NumPy: dense calendars compile far more slowly than they run."""
        if self.backend == "xla" or question.transient or not self.bound(inputs).outline.occasions:
            return False
        if PRESENT_VALUE in question.stationary and not isinstance(self.bound(inputs), SolverCache):
            return False  # that of independent chains is an integral of transients
        dated = [piece.cache for piece in self._pieces(inputs, question.stationary) if piece.cache.timetable]
        # A run until a failure has fewer states than its whole chain, so it is dense too.
        return all(prefers_dense(cache, cache.solver()) for cache in dated)

    @np.errstate(all="ignore")
    def _eagerly(self, bound: Any, question: Question, inputs: Sequence[Any], times: None) -> Stacked:
        return jax.device_put(self._design(EAGER, bound, question, list(map(np.asarray, inputs)), times))

    def _design(
        self, engine: OuterEngine, bound: Any, question: Question, inputs: Sequence[Any], times: Any
    ) -> Stacked:
        design = Design(bound, self.backend, [array.ravel() for array in inputs], engine)
        stationary, transient = self._measures(design, question, times)
        results = stationary.only(question.stationary, question.differentiated, engine.xp), transient
        # A product, unlike a choice, spoils the gradient too. A measure's own failed solve has spoiled it already.
        spoiled = engine.xp.where(design.faults[0].any() | design.faults[1].any(), np.nan, 1.0)
        stationary, transient = jax.tree.map(lambda block: block * spoiled, results)
        return Stacked(stationary, transient, *bound.verdict(engine.xp, design.faults, design.unsolved))

    def host_measures(self, inputs: Inputs) -> set[str]:
        return host_measures(self.bound(inputs))

    def on_host(self, values: Mapping[str, np.ndarray], measures: Sequence[str], by: Sequence[str]) -> Means:
        bound = self.bound(list(values))
        inputs = np.array(np.broadcast_arrays(*(values[name] for name, _ in bound.shapes)), float)
        return means_on_host(bound, inputs, measures, by)

    def has_loops(self, inputs: Inputs, stationary: Sequence[str]) -> bool:
        return bool(self.bound(inputs).outline.occasions) or BREAK_EVEN in stationary

    def matrices(self, arrays: Arrays) -> Explicit:
        cache = self._whole(shapes_in(arrays))
        return Explicit(cache, [arrays[name] for name, _ in cache.shapes])

    def distribution(self, arrays: Arrays, times: Any) -> jax.Array:
        cache, traced = self._whole(shapes_in(arrays)), tracing()

        def solve(inputs: Sequence[Any], times: Any) -> jax.Array:
            return distribution(Design(cache, self.backend, [array.ravel() for array in inputs]), times)

        if (key := (cache.shapes, distribution, traced)) not in self._compiled:
            self._compiled[key] = jax.jit(solve) if traced else compiled(solve, self.backend != "xla")
        return self._compiled[key]([arrays[name] for name, _ in cache.shapes], times)

    def _whole(self, inputs: Inputs) -> SolverCache:
        """The system as one chain."""
        return self.bound(inputs)

    def cost(self, inputs: Inputs) -> Cost:
        pieces = self._pieces(inputs)
        work = sum(copies * (cache.solver().work.sojourn + calendar_work(cache)) for cache, copies, *_ in pieces)
        largest = max((piece.cache for piece in pieces), key=lambda cache: cache.chain.size).solver()
        return Cost(work, sum(piece.copies for piece in pieces), largest.lanes, largest.memory.per_lane)

    def factorisation_work(self, inputs: Inputs) -> int | None:
        total = 0
        for cache, copies, *_ in self._pieces(inputs):
            if (count := cache.solver().multiply_adds) is None:
                return None
            total += count * copies
        return total

    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        on_device = batches_on_device(self.backend)
        return 8 * sum(
            copies * numbers_of_chain(cache, stationary, transient, times, gradients, on_device)
            for cache, copies, stationary, transient in self._pieces(inputs, question.stationary, question.transient)
        )

    def runs_on_device(self, inputs: Inputs) -> bool:
        return any(piece.cache.solver().for_device() for piece in self._pieces(inputs))

    def device_is_quicker(self, inputs: Inputs, device: Device, run: Workload) -> bool:
        runs = []
        for cache, copies, *_ in self._pieces(inputs):
            solves = run.solves * (1 + calendar_work(cache) / max(cache.solver().work.sojourn, 1))
            runs.append((cache.solver(), Run(device, run.designs * copies, run.batches, Work(solves, 0.0, 0.0))))
        return device_is_quicker(runs)


def batches_on_device(backend: str) -> bool:
    """Whether a large batch may be solved in plain JAX operations."""
    if backend != "auto":
        return backend == "xla"
    device = describe(default_devices()[0])
    return device.float64 and not device.is_cpu
