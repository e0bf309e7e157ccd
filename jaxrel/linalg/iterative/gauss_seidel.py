"""Solve x (sI - Q) = p by accelerated Gauss-Seidel iteration. Every solve is checked, or else gives NaN.

A *pass* sets each state's time in turn to its inflow over its rate of leaving, x_j = (p_j + sum_i x_i q_ij) / (s -
q_jj), with the newest x_i (Stewart, Introduction to the Numerical Solution of Markov Chains, 1994, chapter 3). Nothing
is subtracted. The passes stop when no state changes by more than the first of `_AIMS`. That proves little if a set of
states is seldom left, so `cuts` estimates the error, and a design that fails goes on to the next aim.
"""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from jaxrel.linalg.arrays import Flags, Scalars, Vectors
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.linalg.cpu.lanes import LANES, aligned
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.iterative import anderson
from jaxrel.linalg.iterative.aggregation import coarse_shape
from jaxrel.linalg.iterative.cuts import SpanningTree, estimate_error, widest_tree
from jaxrel.linalg.iterative.device import MOST_STAGES, Colouring, DeviceGaussSeidel
from jaxrel.linalg.iterative.factors import TOLERANCE, VALUE_AIM, VALUE_TOLERANCE, IterativeFactors
from jaxrel.linalg.iterative.multilevel import HostGraphs
from jaxrel.linalg.iterative.partition import Partition, depth_of, partition
from jaxrel.linalg.iterative.passes import PROGRESS_ROWS, STALLED, Workspace, set_rates, solve_times, solve_values
from jaxrel.linalg.solver import ITERATIVE_ERROR, LEAST_SHIFT, DeviceWork, Factors, Memory, Solver, Work
from jaxrel.linalg.subchains.sparse import SparseSubchain

_AIMS = (1e-11, 1e-13, 2e-15)  # relative changes at which the passes stop to be checked, in turn
_USUAL_PASSES = 50  # that a solve is predicted to take, beside one for each move of the chain's depth
_PATIENCE = 250  # passes, beside the chain's depth, in which the change must fall tenfold
_PER_STATE = 4  # what a pass spends on a state, in multiply-adds
_VECTORS = anderson.MEMORY + 8  # those of a `Workspace`, and the three of `solve_values`
_DEVICE_VECTORS = anderson.MEMORY + 16  # that a device holds at once
_DEVICE_PASSES = 60  # of a solve and its check, beside those for the chain's depth
_DIFFUSION = 10  # moves; a chain that is k times as deep takes about k² passes more
_PASS_LAUNCHES, _PASS_VECTORS = 50, 12  # a pass's kernels, and the vectors that it moves beside its gathers
_PLANNING = 3e-7  # seconds for each entry


class GaussSeidelSolver(Solver):
    """With more `patience`, it goes on for longer while the passes gain little.

    `aggregates(on_device)` says whether a design that they fail on is to be aggregated, or left to another solver.
    """

    subchain: SparseSubchain
    lanes, runs_on_device, higher_derivatives = LANES, True, False
    relative_error = ITERATIVE_ERROR

    def __init__(
        self,
        subchain: SparseSubchain,
        patience: int = 1,
        like: "GaussSeidelSolver | None" = None,
        aggregates: Callable[[bool], bool] = lambda on_device: True,
    ) -> None:
        super().__init__(subchain)
        self.aggregates = aggregates
        self.patience, self._plan, self._lock = patience, like.plan if like else None, threading.Lock()
        self.tree: SpanningTree | None = None  # the latest, which usually serves the next designs too

    @property
    def plan(self) -> Partition:
        with self._lock:
            self._plan = self._plan or partition(self.subchain.weighted_rates)
        return self._plan

    @cached_property
    def colouring(self) -> Colouring:
        return Colouring(self.subchain.weighted_rates, self.plan)

    @property
    def patient_passes(self) -> int:
        return self.patience * (_PATIENCE + self.plan.depth)

    @cached_property
    def device_work(self) -> DeviceWork:
        entries, size, depth = len(self.subchain.rates), self.subchain.size, self.plan.depth
        # A device does not aggregate levels, so probability crosses a deep chain as by diffusion.
        passes = len(self.colouring.stages) * (_DEVICE_PASSES + depth + (depth / _DIFFUSION) ** 2)
        launches, traffic = passes * _PASS_LAUNCHES, 8 * passes * (entries + _PASS_VECTORS * size)
        return DeviceWork(
            Work(launches, 2 * launches, 3), Work(traffic, 2 * traffic, 8 * (entries + size)), _PLANNING * entries
        )

    def for_device(self) -> Solver | None:
        return self if len(self.colouring.classes) <= MOST_STAGES else None

    @cached_property
    def work(self) -> Work:
        entries = len(self.subchain.rates)
        solve = (_USUAL_PASSES + depth_of(self.subchain.rates)) * (entries + _PER_STATE * self.subchain.size)
        return Work(solve, 2 * solve, entries)

    @property
    def memory(self) -> Memory:
        return Memory(_VECTORS * self.subchain.size, _DEVICE_VECTORS * self.subchain.size)

    def host_engine(self, repeated: bool) -> Engine:
        return CpuEngine(repeated)

    def factorise(
        self, engine: Engine, weights: Vectors, shift: Scalars | None = None, sojourn_only: bool = False
    ) -> Factors:
        if isinstance(engine, CpuEngine):
            return _CpuGaussSeidel(self, engine, np.ascontiguousarray(weights), shift)
        aggregates = partial(self.aggregates, True)
        return DeviceGaussSeidel(
            self.subchain, self.plan, self.colouring, self.patient_passes, engine, weights, shift, aggregates
        )


class _CpuGaussSeidel(IterativeFactors):
    graphs = HostGraphs()

    def __init__(self, solver: GaussSeidelSolver, engine: CpuEngine, weights: Vectors, shift: Scalars | None) -> None:
        super().__init__(solver.subchain, solver.plan, engine, weights, shift, partial(solver.aggregates, False))
        self.solver, self.patience = solver, solver.patient_passes
        self._iterated = np.zeros((len(weights), 1, LANES), bool)
        size = solver.subchain.size
        store = engine.workspace(solver, (len(weights), _VECTORS, size + 1, LANES), lambda values: None)
        self.spare, self.groups, mixture = store[0, -3:], [], anderson.Mixture.empty()
        for group, (exits, stays, inflow, times, *_) in enumerate(store):
            work = Workspace(
                rates=aligned((len(self.plan.weights), LANES)),
                shift=np.full((1, LANES), LEAST_SHIFT if shift is None else shift[group]),
                exits=exits,
                stays=stays,
                inflow=inflow,
                times=times,
                current=store[0, 4],
                history=store[0, 5:-3],
                mixture=mixture,
                progress=np.zeros((PROGRESS_ROWS, LANES)),
                coarse=aligned(coarse_shape(self.plan)),
            )
            set_rates(self.plan, weights[group], work)
            self.groups.append(work)

    def solve(self, vectors: Sequence[Vectors], transpose: bool) -> list[Vectors]:
        if not transpose:
            return [vector * np.nan for vector in vectors]

        def times(start: Vectors) -> Vectors:
            found = self.times(start)
            return self.retry_failed(start, found) if self.can_be_left and not self._iterated.all() else found

        return [times(np.maximum(x, 0.0)) - times(np.maximum(-x, 0.0)) if (x < 0).any() else times(x) for x in vectors]

    def iterated(self) -> Flags:
        return self._iterated

    def latest_times(self) -> Vectors:
        return np.stack([work.times[self.plan.positions] for work in self.groups])

    def times(self, start: Vectors) -> Vectors:
        out, start = aligned(start.shape), np.ascontiguousarray(start)
        for group, work in enumerate(self.groups):
            pending = np.isfinite(self.weights[group].sum(axis=0))
            settled, kept = np.zeros(LANES, bool), None
            for turn, aim in enumerate(_AIMS):
                solve_times(self.plan, work, start[group], self.shifted, turn > 0, aim, self.patience)
                if kept is not None:  # so that no design depends on its neighbours
                    work.times[:, settled], work.inflow[:, settled] = kept
                settled |= self._checked(work, pending)
                pending &= ~settled & (work.progress[STALLED] == 0)
                if not pending.any():
                    break
                kept = work.times[:, settled], work.inflow[:, settled]
            np.take(work.times, self.plan.positions, axis=0, out=out[group], mode="clip")
            out[group][:, ~settled] = np.nan
            self._iterated[group] = settled
        return out

    def _checked(self, work: Workspace, pending: np.ndarray) -> np.ndarray:
        """Which of these lanes pass. A poor tree can only refuse a good solve, so a lane that fails gets its own."""
        passed, untried, error, tree = np.zeros(LANES, bool), pending.copy(), np.empty((1, LANES)), self.solver.tree
        while True:
            if tree:
                estimate_error(self.plan, work, tree, error)
                passed |= pending & (error[0] <= TOLERANCE)
                untried &= ~passed & ~np.isnan(error[0])
            if not untried.any():
                return passed
            lane = untried.argmax()
            own = [np.ascontiguousarray(vector[:, lane]) for vector in (work.times, work.stays, work.rates)]
            tree = self.solver.tree = widest_tree(self.plan, *own)
            untried &= (work.rates != work.rates[:, [lane]]).any(axis=0)  # spare lanes repeat a design

    def values(self, reward: Vectors, mode: int) -> Vectors:
        out, reward, (values, _, _) = aligned(reward.shape), np.ascontiguousarray(reward), self.spare
        for group, work in enumerate(self.groups):
            solve_values(self.plan, work, reward[group], values, self.spare[1:], mode, VALUE_AIM, self.patience)
            np.take(values, self.plan.positions, axis=0, out=out[group], mode="clip")
            out[group][:, work.progress[STALLED] > VALUE_TOLERANCE] = np.nan
        return out
