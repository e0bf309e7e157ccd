"""The calendar of a large chain, by preconditioned fixed-point iteration (`period` has the notation).

The matrix M of one period is never formed: x M is found by marching through the spans. Repeating x ← x M could take
hundreds of periods to settle. The averaged chain has nearly the same slow modes, so a solve with it turns the residual
x M - x into a correction, whose size also estimates the error. Anderson acceleration mixes the iterates, and
derivatives come from the implicit function theorem.

In an open subchain, a run that ends is taken to begin again with the next period, so a long mean time keeps its digits.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.linalg.arrays import ByDesign, Vectors
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.iterative.partition import closed_classes
from jaxrel.linalg.operators import Linear, Operator, Product
from jaxrel.linalg.solver import NEGLIGIBLE, Solver, Workload
from jaxrel.linalg.subchains.sparse import SparseSubchain
from jaxrel.solve.calendar.anderson import fixed_point
from jaxrel.solve.calendar.period import CalendarQuestion, Period
from jaxrel.solve.long_run import LongRun
from jaxrel.solve.loops import TRACED, scan, while_loop
from jaxrel.solve.primitive import solve
from jaxrel.solve.task import Task
from jaxrel.solve.transient.evolution import Evolution, evolve

_TOLERANCE = 1e-7  # of the last correction, relative to each state's probability; any excess, to the smallest feature
_SLOWEST = 1e-6  # the least decay in a period that the correction allows for; it magnifies rounding by the reciprocal
_FLOOR = 1e-32  # a smaller feature is not held to relative accuracy
_WINDOW = 64  # times that are read in one march
_FEW_TIMES = 8  # which are quicker to visit one by one
MOST_SPANS = 20_000  # that one transient may cross, after which a design has not converged


class MarchedTasks:
    """What all designs share. A march watches the mass, the features, and the flow that ends a run by each weight."""

    def __init__(self, question: CalendarQuestion) -> None:
        solver, subchain, size = question.solver, question.solver.subchain, question.solver.subchain.size
        states, terms, ending = np.arange(size), question.readout.matrix, subchain.ending
        self.states = Operator.column(size, states, np.ones(size), states, size)
        self.exits, exit_of = np.unique(subchain.nodes.searchsorted(ending.nodes), return_inverse=True)
        count = 1 + len(question.readout.nodes)
        watched = Operator.column(
            size,
            np.concatenate([states, terms.rows, ending.rows]),
            np.concatenate([np.ones(size), terms.coefficients, ending.coefficients]),
            np.concatenate([0 * states, 1 + terms.nodes, count + exit_of]),
            count + len(self.exits),
        )
        flowing = [1 + feature for feature in question.relative if question.feature_occasions[feature] < 0]
        relative = (*flowing, *(() if subchain.closed else (0, *range(count, len(watched.nodes)))))
        self.advance = Evolution(solver, self.states, watched, 1, relative=relative, keeps_law=True)
        self.read = Evolution(solver, self.states, watched, _WINDOW, relative=relative)
        self.jumps = [
            (_only(subchain.flows, chosen), _only(subchain.leaving, chosen))
            for chosen in np.equal.outer(np.arange(len(question.timetable.intervals)), question.weight_occasions)
        ]

    @cached_property
    def several_classes(self) -> bool:
        subchain = self.advance.subchain
        assert isinstance(subchain, SparseSubchain)
        return subchain.closed and closed_classes(subchain.rates) > 1


def _only(operator: Linear, weights: np.ndarray) -> Operator:
    assert isinstance(operator, Operator)
    terms = operator.matrix
    return Operator(terms.take(weights[operator.nodes.searchsorted(terms.nodes)]), operator.nodes)


class MarchedPeriod(Period):
    """Totals have one more entry than the features: the chance that the run has ended."""

    def __init__(self, question: CalendarQuestion, tasks: MarchedTasks, weights: jax.Array, length: jax.Array) -> None:
        super().__init__(TRACED, question, weights, length)
        self.tasks, self.features = tasks, len(question.readout.nodes)
        self.lengths, self.due = np.diff(self.timetable.ends, prepend=0) * self.unit, jnp.asarray(self.timetable.due)

    def long_run(self) -> tuple[jax.Array, jax.Array]:
        question, begun = self.question, self.start.sum()
        entry, weights = self.start / jnp.where(begun > 0, begun, 1.0), lax.stop_gradient(self.weights)
        usual = solve(LongRun.sojourn(question.solver, self.tasks.states), question.backend, weights)
        usual = usual / jnp.where(begun > 0, usual.sum(), 1.0)
        sizes = TRACED.product(self.tasks.advance.readout, Product.WEIGHTS, usual, jnp.ones(1))[
            np.array([0, *self.tasks.advance.relative])
        ]
        smallest = jnp.maximum(jnp.where(sizes > NEGLIGIBLE, sizes, 1.0).min(), _FLOOR)
        scale = lax.stop_gradient(self.length)

        def change(law: jax.Array) -> jax.Array:
            later, totals = self._period(law)
            return later + totals[-1] * entry - law

        def corrected(residual: jax.Array, law: jax.Array) -> jax.Array:
            if self.tasks.several_classes:  # the averaged chain would end in each with other chances
                return residual
            # A period's rounding gains or loses a little mass, which the nearly singular solve would magnify.
            residual = residual - residual.sum() * law / jnp.maximum(law.sum(), NEGLIGIBLE)
            shift = jnp.reshape(_SLOWEST / scale, 1)
            both = residual + solve(Resolvent(question.solver), question.backend, weights, shift, residual / scale)
            return both - both.sum() * law

        def solved(residual: Callable, guess: jax.Array, law: jax.Array | None) -> jax.Array:
            def settled(x: jax.Array, correction: jax.Array) -> jax.Array:
                size = abs(x).sum()
                excess = jnp.maximum(abs(correction) - _TOLERANCE * (size * usual + abs(x)), 0.0)
                return excess.sum() <= _TOLERANCE * size * smallest

            def changes(x: jax.Array) -> tuple[jax.Array, jax.Array]:
                left = residual(x)
                return left, corrected(left, x if law is None else law)

            return fixed_point(changes, guess, 1 / (usual + smallest), settled, 0.0 if law is None else -np.inf)

        def tangent(linear: Callable, wanted: jax.Array) -> jax.Array:
            return lax.custom_linear_solve(linear, wanted, lambda f, b: solved(lambda x: f(x) - b, 0 * b, usual))

        guess = lax.stop_gradient(entry) if self.tasks.several_classes else usual
        law = lax.custom_root(change, guess, lambda f, x: solved(f, x, None), tangent)
        law = law / jnp.where(begun > 0, law.sum(), 1.0)
        _, totals = self._period(law)
        if self.subchain.closed:
            return totals[:-1] / self.length, law
        ends = totals[-1] > NEGLIGIBLE
        endless = jnp.where(abs(totals[:-1]) > NEGLIGIBLE, jnp.sign(totals[:-1]) * jnp.inf, totals[:-1])
        return jnp.where(ends, begun * totals[:-1] / jnp.where(ends, totals[-1], 1.0), endless), law

    def evolve(self, start: jax.Array, times: jax.Array, skipped: jax.Array | int = 0) -> jax.Array:
        periods, spans, offsets = self.locate(times)
        count, places = len(times), (periods + skipped) * len(self.lengths) + spans
        window = np.arange(1 if count <= _FEW_TIMES else _WINDOW)

        def step(state: tuple) -> tuple:
            """Go on to the next time or, if that is in a later span, to the end of this one."""
            served, place, passed, law, totals, results = state
            upcoming, span = jnp.minimum(served + window, count - 1), place % len(self.lengths)
            here = (places[upcoming] == place) & (served + window < count)
            until = jnp.where(here[0], offsets[upcoming[0]], self.lengths[span])
            law, gained = self._advance(law, until - passed)
            totals = totals + gained
            if len(window) == 1:
                found = jnp.stack([self._read(law) * self.flowing, totals[:-1]])[:, None]
            else:
                gaps = lax.cummax(jnp.where(here, times[upcoming] - times[upcoming[0]], 0.0))
                found = evolve(self.tasks.read, self.question.backend, self.between, gaps, [law], [])
                found = (
                    found[:, :, 0, 1 : 1 + self.features] * self.flowing + jnp.stack([0 * totals, totals])[:, None, :-1]
                )
            results = results.at[:, jnp.where(here, upcoming, count)].set(found, mode="drop")
            law, gained = self._jump(law, self.due[span] & ~here[0])
            return served + here.sum(), place + ~here[0], jnp.where(here[0], until, 0.0), law, totals + gained, results

        def going(state: tuple) -> jax.Array:
            return (state[0] < count) & (places[-1] <= MOST_SPANS) & jnp.isfinite(state[3].sum())

        results = jnp.full((2, count, self.features), jnp.nan)
        return while_loop(going, step, (0, 0, 0.0, start, jnp.zeros(self.features + 1), results))[-1]

    def _period(self, law: jax.Array) -> tuple[jax.Array, jax.Array]:
        def span(law: jax.Array, which: tuple) -> tuple[jax.Array, jax.Array]:
            law, flowed = self._advance(law, which[0])
            law, jumped = self._jump(law, which[1])
            return law, flowed + jumped

        law, totals = scan(span, law, (self.lengths, self.due))
        return law, totals.sum(axis=0)

    def _advance(self, law: jax.Array, length: jax.Array) -> tuple[jax.Array, jax.Array]:
        task, length = self.tasks.advance, length - lax.stop_gradient(jnp.minimum(length, 0.0))
        weights, watched = self.between * length, len(task.readout.nodes)
        values, totals = evolve(task, self.question.backend, weights, jnp.ones(1), [law], [])[:, 0, 0]
        ended = totals[1 + self.features : watched] @ weights[self.tasks.exits]
        return values[watched:], jnp.append(totals[1 : 1 + self.features] * length * self.flowing, ended)

    def _jump(self, law: jax.Array, due: jax.Array) -> tuple[jax.Array, jax.Array]:
        one, totals = jnp.ones(1), jnp.zeros(self.features + 1)
        for occasion, (moves, leaving) in enumerate(self.tasks.jumps):
            chances = self.chances(occasion) * due[occasion]
            ended = law @ TRACED.product(self.subchain.exits, Product.RIGHT, one, chances)
            totals += jnp.append(self._read(law) * self.counted(occasion) * due[occasion], ended)
            law = TRACED.product(moves, Product.LEFT, law, chances) + law * self.staying(
                TRACED.product(leaving, Product.RIGHT, one, chances)
            )
        return law, totals

    def _read(self, law: jax.Array) -> jax.Array:
        return TRACED.product(self.question.readout, Product.WEIGHTS, law, jnp.ones(1))


@dataclass(frozen=True)
class Resolvent(Task):
    """The preconditioner's solve, x (sI - Q) = b. The operands are the weights, the shift s and the row vector b."""

    solver: Solver

    def workload(self, operands: Sequence[ByDesign]) -> Workload:
        return Workload(len(operands[0]), lambda work: max(work.sojourn, work.solve))

    def size(self) -> int:
        return self.subchain.size

    def workspace_size(self) -> int:
        return 4 * self.subchain.size

    def run(self, engine: Engine, *operands: Vectors) -> Vectors:
        weights, shift, vector = operands
        return self.solver.factorise(engine, weights, shift).solve([vector], True)[0]
