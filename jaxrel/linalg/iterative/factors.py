"""`Factors` by iteration: what Gauss-Seidel has in common on the CPU and on a device.

A back end gives the times and the values. This turns them into the long run and what a gradient needs, and retries by
multilevel aggregation a design whose passes stall or whose values cancel. With several closed classes nothing is
aggregated, and the gradient is found class by class, from each class's mean and the *bias* of its states beside that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from jaxrel.linalg.adjoint import CANCELLATION
from jaxrel.linalg.arrays import Flags, Scalars, Vectors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.iterative.multilevel import Graphs, RestartedChain
from jaxrel.linalg.iterative.partition import Partition
from jaxrel.linalg.iterative.passes import BIAS, LIMIT, TOTAL
from jaxrel.linalg.operators import Product
from jaxrel.linalg.solver import NEGLIGIBLE
from jaxrel.linalg.subchains.sparse import SparseSubchain

TOLERANCE = 3e-7  # the largest estimate of a relative error that is accepted; the true error is usually far less
VALUE_AIM, VALUE_TOLERANCE = 1e-9, 1e-7  # an adjoint's weighted residual: to stop at, and to accept if it stalls


class IterativeFactors(ABC):
    """With `solve`, implements `Factors`, but for what only higher derivatives need.

    A design that the passes fail on is aggregated across its weak couplings, if `aggregates()` when it comes to that.
    """

    graphs: Graphs

    def __init__(
        self,
        subchain: SparseSubchain,
        plan: Partition,
        engine: Engine,
        weights: Vectors,
        shift: Scalars | None,
        aggregates: Callable[[], bool],
    ) -> None:
        self.aggregates = aggregates
        self.shift, self.shifted = shift, shift is not None
        self.can_be_left = self.shifted or not subchain.closed
        self.subchain, self.plan, self.engine, self.weights = subchain, plan, engine, weights
        self._sojourn: Vectors | None = None
        self._doubtful: Flags | bool = True  # whether the latest relative values are lost, or their differences are

    @abstractmethod
    def times(self, start: Vectors) -> Vectors:
        """The time spent in each state, from a `start` that is not negative. NaN where the passes fail."""

    @abstractmethod
    def latest_times(self) -> Vectors:
        """What `times` last gave."""

    @abstractmethod
    def iterated(self) -> Flags:
        """Whether the passes found those."""

    @abstractmethod
    def values(self, reward: Vectors, mode: int) -> Vectors:
        """As for `solve_values`, given the latest times."""

    def retry_failed(self, start: Vectors, times: Vectors) -> Vectors:
        """The `times` from this start, by aggregation where they are NaN."""
        engine, xp = self.engine, self.engine.xp
        if not self.can_be_left and self.plan.classes > 1:
            return times
        shift = ones(engine, start) * (0.0 if self.shift is None else self.shift)
        given = shift + start.sum(axis=1, keepdims=True) + self.weights.sum(axis=1, keepdims=True)
        failed = xp.isnan(times.sum(axis=1, keepdims=True)) & xp.isfinite(given)
        return self._aggregated(failed, RestartedChain.times, [self.weights, start, shift], times)

    def sojourn(self) -> Vectors:
        if self._sojourn is None:
            engine, one = self.engine, ones(self.engine, self.weights)
            start = self._own_start()
            times = self.retry_failed(start, self.times(start))
            self._sojourn = engine.axpby(1 / engine.dot(times, one), times, 0.0, one) if self.subchain.closed else times
        return self._sojourn

    def several_classes(self) -> Flags:
        return ones(self.engine, self.weights) < self.plan.classes

    def limit(self, vector: Vectors, transpose: bool) -> Vectors:
        return vector * np.nan

    deviate = limit

    def relative_values(self, reward: Vectors) -> Vectors:
        engine, xp, iterated = self.engine, self.engine.xp, self.iterated()
        values = xp.where(iterated, self._iterated_values(xp.where(iterated, reward, 0.0)), np.nan)
        times = self.sojourn() if self.subchain.closed else self.latest_times()
        leaving = engine.contract(self.subchain.leaving, Product.RIGHT, ones(engine, times), self.weights)
        self._doubtful = ~(engine.dot(times * leaving, values, True) <= CANCELLATION * engine.dot(times, reward, True))
        return values

    def _iterated_values(self, reward: Vectors) -> Vectors:
        if not self.subchain.closed:
            return self.values(reward, TOTAL)
        # Rates of 0 may hold a design in states that the pattern says it passes through.
        stuck = self.sojourn()[:, self.plan.states[~self.plan.recurrent]].sum(axis=1, keepdims=True)
        return self.values(reward, BIAS) * self.engine.xp.where(stuck < NEGLIGIBLE, 1.0, np.nan)

    def differentiated(self, reward: Vectors, times: Vectors, start: Vectors | None) -> tuple[Vectors, Vectors]:
        if self.subchain.closed and self.plan.classes > 1:
            return self._differentiated_by_class(reward, times)
        engine, xp, count = self.engine, self.engine.xp, self.weights.shape[1]
        wanted = self._doubtful & xp.isfinite(engine.dot(times, reward))
        vectors = [self.weights, self._own_start() if start is None else start, times, reward]
        unknown = xp.concatenate([self.weights, times], axis=1) * np.nan
        found = self._aggregated(wanted, RestartedChain.gradient, vectors, unknown)
        return found[:, :count], found[:, count:]

    def _own_start(self) -> Vectors:
        return self.engine.contract(self.subchain.start, Product.RIGHT, ones(self.engine, self.weights), self.weights)

    def _aggregated(self, flags: Flags, solve: Callable, vectors: list[Vectors], otherwise: Vectors) -> Vectors:
        """`solve` is a method of `RestartedChain`, for each flagged design in turn."""

        def each() -> Vectors:
            if not self.aggregates():
                return otherwise
            chain = RestartedChain(self.subchain, self.plan, self.engine, self.graphs, self.shifted)
            with np.errstate(all="ignore"):
                return self.engine.each(flags, partial(solve, chain), vectors, otherwise)

        return self.engine.unless_idle(flags, each, otherwise)

    def _differentiated_by_class(self, reward: Vectors, times: Vectors) -> tuple[Vectors, Vectors]:
        engine, subchain = self.engine, self.subchain
        passing = self.latest_times() * ~self.plan.recurrent[self.plan.positions, None]
        limit = self.values(reward, LIMIT)
        # Where rates of 0 have closed a class that the pattern leaves open, its times overflow the bound below.
        pairs = (times, self.values(reward, BIAS)), (passing, limit)
        leaving = engine.contract(subchain.leaving, Product.RIGHT, ones(engine, times), self.weights)
        rounding = sum(engine.dot(x * leaving, y, True) for x, y in pairs)
        by_moves = sum(engine.contract(subchain.generator, Product.WEIGHTS, x, y) for x, y in pairs)
        return engine.xp.where(rounding <= CANCELLATION * engine.dot(times, reward, True), by_moves, np.nan), limit
