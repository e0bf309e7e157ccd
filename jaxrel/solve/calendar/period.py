"""A chain with a periodic calendar: the problem that `dense` and `marched` both solve, for one design.

An *occasion* is a test or overhaul that recurs at one fixed interval. The occasions cut their common *period* into
*spans*. Over a span of length h the distribution is multiplied by exp(hQ), and at its end by the stochastic matrix J of
the occasions that are due. One period is thus the matrix M = exp(h₁Q) J₁ exp(h₂Q) J₂ ..., and the long run is the
solution of x M = x, averaged over a period.

The *averaged chain* has each occasion come at random, at the rate 1 / interval. Its weights describe both Q and the J.
A *fold* lays the period on a shorter one, over which it can be combined with the calendars of independent chains.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from jax.lax import optimization_barrier

from jaxrel.chain.calendar import Fold, Timetable
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.solver import Solver
from jaxrel.solve.loops import OuterEngine
from jaxrel.solve.transient.uniformisation import STAY_ROUNDING

ON_TIME = 1e-12  # a time this much of itself before an occasion is taken to be that occasion's


class CalendarQuestion(NamedTuple):
    """What all designs share. `solver` is for the averaged chain."""

    timetable: Timetable
    solver: Solver
    readout: Operator
    relative: tuple[int, ...]  # the features that must keep their digits
    weight_occasions: np.ndarray  # as `occasion_of` gives them
    feature_occasions: np.ndarray
    backend: str


class Period(ABC):
    """A feature that an occasion weighs is summed just before each of its jumps, times its interval.

    Its node then divides by that interval, as for the averaged chain. At any one time such a feature is 0.
    """

    def __init__(self, engine: OuterEngine, question: CalendarQuestion, weights: Any, length: Any) -> None:
        self.engine, self.xp = engine, engine.xp
        if engine.traces:  # where they are constants, XLA would fold whole matrices slowly, and raise alarms about it
            weights, length = optimization_barrier((weights, length))
        self.question, self.subchain, self.timetable = question, question.solver.subchain, question.timetable
        self.weights, self.length, self.unit = weights, length, length / self.timetable.units
        self.between = self.xp.where(question.weight_occasions < 0, weights, 0.0)
        self.flowing = question.feature_occasions < 0
        self.start = engine.product(self.subchain.start, Product.RIGHT, self.xp.ones(1), weights)

    def chances(self, occasion: int) -> Any:
        """The weights of an occasion's jumps."""
        interval = self.timetable.intervals[occasion] * self.unit
        return self.xp.where(self.question.weight_occasions == occasion, self.weights * interval, 0.0)

    def staying(self, leaving: Any) -> Any:
        """The chance of no jump, which is 0 where only rounding is left."""
        rest = 1 - leaving
        return rest - self.engine.frozen(self.xp.where(rest < STAY_ROUNDING, rest, 0.0))

    def counted(self, occasion: int) -> Any:
        """By feature, what one such occasion adds to the total, for each unit of its sum."""
        return (self.question.feature_occasions == occasion) * self.timetable.intervals[occasion] * self.unit

    def locate(self, times: Any) -> tuple[Any, Any, Any]:
        """For each time: the whole periods before it, its span, and how far into that it is."""
        return self._locate(times, self.unit, self.timetable.units, np.append(0, self.timetable.ends[:-1]))

    def _locate(self, times: Any, unit: Any, period: int, begins: np.ndarray) -> tuple[Any, Any, Any]:
        xp, frozen = self.xp, self.engine.frozen
        periods, within = xp.divmod(frozen(xp.floor(times / unit * (1 + ON_TIME))), period)
        spans = (within[:, None] >= begins).sum(axis=1) - 1
        offsets = times - (periods * period + xp.asarray(begins)[spans]) * unit
        return periods, spans, offsets - frozen(xp.minimum(offsets, 0.0))

    @abstractmethod
    def long_run(self) -> tuple[Any, Any]:
        """Each feature's mean over time or, in an open subchain, its total; and the x that solves x M = x."""

    @abstractmethod
    def evolve(self, start: Any, times: Any, skipped: Any = 0) -> Any:
        """By value or total, ascending time, and feature. The times count from the end of `skipped` whole periods."""

    def folded_laws(self, law: Any, fold: Fold) -> Any:
        """What `read_folded` needs of the distribution as periods begin. For both, time is in the fold's ticks."""
        return law

    def read_folded(self, laws: Any, fold: Fold, times: Any) -> Any:
        """By time and feature, the mean over all the times of a period that the fold lays on it."""
        xp = self.xp
        folds, *_ = self._locate(times, 1.0, fold.length, fold.begins)
        within = xp.maximum(times - folds * fold.length, 0.0)
        order = xp.argsort(within)
        found = self.evolve(laws, (fold.length * np.arange(fold.layers)[:, None] + within[order]).ravel())[0]
        return found.reshape(fold.layers, len(times), -1).mean(axis=0)[xp.argsort(order)]
