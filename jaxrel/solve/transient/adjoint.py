"""Reverse mode for the transient task: the gradient of a weighted sum of its readings, by all weights at once.

Let x(s) be the distribution at time s, and v(s) the *values*: what each state then goes on to add to the sum. The
gradient by the rate from i to j is the integral of xᵢ (vⱼ - vᵢ), and that by the start is v(0). Distributions are found
forwards and values backwards, with `checkpoints` between them, in whichever of two ways is predicted to be cheaper:

- Uniformisation, as one series for all the times. It is exact, and costs four products for each jump.
- Implicit Euler steps, whose cost does not depend on how stiff the chain is. The gradient is extrapolated over their
  number (Deuflhard, SIAM Review 27, 1985). These steps damp an oscillation that they cannot follow, so the sum is
  extrapolated too, and must agree with that of a march.

Neither subtracts in x or v, so the gradient of a rare measure keeps its digits. A design gets NaN if the extrapolation
does not settle, or if the differences of the values cancel; it is then left to forward mode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from jaxrel.linalg.adjoint import CANCELLATION
from jaxrel.linalg.arrays import ByDesign, Flags, Reals, Scalars, Vectors
from jaxrel.linalg.engine import Engine, JumpBlock
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.solver import NEGLIGIBLE, Solver, Work, Workload
from jaxrel.solve.primitive import solve
from jaxrel.solve.task import Task
from jaxrel.solve.transient.augmented import AugmentedGenerator
from jaxrel.solve.transient.checkpoints import Checkpoints
from jaxrel.solve.transient.error_control import tree_where
from jaxrel.solve.transient.evolution import Evolution
from jaxrel.solve.transient.uniformisation import STAY_ROUNDING, most_terms

_MOST_JUMPS = 50_000  # of a series; the logarithms of its Poisson chances then lose five digits
_STEPS = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384])  # between two times (Bulirsch)
_USUAL_STEPS, _USUAL_TRIES = 450, 12  # in all, until the extrapolation has settled
_FEWEST_TRIES = 5
_BLOCK = 64  # jumps that an engine reverses in one call
_PRODUCTS = 4  # for each jump: two forwards, one backwards and one for the gradient
_PER_JUMP, _PER_STEP = 2000, 15_000  # multiply-adds that the rest of a jump or a step takes as long as
_TOLERANCE = 1e-7  # of the last change in the extrapolated gradient, which is some twenty times its error
_LEAST_ELASTICITY = 1e-2  # the error of a smaller one is relative to this
_AGREEMENT = 1e-8  # of the extrapolated sum with the march's


def pull_back(
    task: Evolution, backend: str, weights: jax.Array, times: jax.Array, start: jax.Array, cotangent: jax.Array
) -> list[jax.Array]:
    """The gradients by the weights and the start, for a cotangent by value or total, time and feature."""
    adjoint = EvolutionAdjoint(task.solver, task.with_complements_read())
    return jnp.split(solve(adjoint, backend, weights, times, start, cotangent.ravel()), [len(weights)])


@dataclass(frozen=True)
class EvolutionAdjoint(Task):
    """The operands are those of an evolution of one copy, and then the cotangent of its result."""

    solver: Solver
    evolution: Evolution

    def size(self) -> int:
        return len(self.subchain.nodes) + len(self.evolution.start.nodes)

    def workspace_size(self) -> int:
        kept = max(self.over_blocks.vectors + self.block_length, self.over_times.vectors + self.over_steps.vectors)
        return self.evolution.workspace_size() + kept * self.subchain.size + len(_STEPS) * self.size()

    def workload(self, operands: Sequence[ByDesign]) -> Workload:
        def multiply_adds(work: Work) -> float:
            series = most_terms(self.evolution.jumps(operands)) * _PRODUCTS * work.product
            return min(series if work.product else math.inf, self._stepping_cost(work))

        return Workload(len(operands[0]), multiply_adds)

    @cached_property
    def can_step(self) -> bool:
        return self.solver.higher_derivatives and self.subchain.written_out and not self.subchain.chain.discrete

    @cached_property
    def most_jumps(self) -> int:
        """For which a series is used."""
        work = self.solver.work
        stepping = self._stepping_cost(work) + _PER_STEP * _USUAL_STEPS * self.evolution.times
        return (
            min(int(stepping / (_PRODUCTS * work.product + _PER_JUMP)), _MOST_JUMPS) if self.can_step else _MOST_JUMPS
        )

    @cached_property
    def block_length(self) -> int:
        return Checkpoints.of(_BLOCK, self.subchain.size).width

    @cached_property
    def log_factorials(self) -> Reals:
        """Of every count of jumps that a series may reach."""
        return gammaln(np.arange(most_terms(self.most_jumps) + self.block_length + 1) + 1)

    @cached_property
    def readout(self) -> Operator:
        """The evolution's, with a feature for each state if it keeps its law."""
        own, states = self.evolution.readout, np.arange(self.subchain.size)
        if not self.evolution.keeps_law:
            return own
        terms, count = own.matrix, len(own.nodes)
        features = np.append(own.nodes.searchsorted(terms.nodes), count + states)
        coefficients = np.append(terms.coefficients, np.ones(len(states)))
        return Operator.column(len(states), np.append(terms.rows, states), coefficients, features, count + len(states))

    @cached_property
    def over_blocks(self) -> Checkpoints:
        return Checkpoints.of(len(self.log_factorials) // self.block_length, self.subchain.size)

    @cached_property
    def over_times(self) -> Checkpoints:
        return Checkpoints.of(self.evolution.times, self.subchain.size)

    @cached_property
    def over_steps(self) -> Checkpoints:
        return Checkpoints.of(int(_STEPS[-1]), self.subchain.size)

    def _stepping_cost(self, work: Work) -> float:
        return self.evolution.times * (_USUAL_TRIES * work.sojourn + _USUAL_STEPS * (2 * work.solve + work.product))

    def run(self, engine: Engine, *operands: Vectors) -> Vectors:
        xp, problem = engine.xp, _Problem(self, engine, *operands)
        jumps, found = (
            problem.rate * problem.times[:, -1:],
            xp.full_like(problem.one, np.nan) * np.ones((self.size(), 1)),
        )
        valid = xp.isfinite(jumps + sum(operand.sum(axis=1, keepdims=True) for operand in operands))
        short, long = valid & (jumps <= self.most_jumps), valid & (jumps > self.most_jumps)
        plain = engine.when(short, lambda: xp.where(short, problem.uniformised(short), np.nan), found)
        if not self.can_step:
            return plain
        return engine.when(long, lambda: xp.where(long, problem.extrapolated(long), plain), plain)


class _Values(NamedTuple):
    """What implicit steps carry backwards. The values are `relative + level`."""

    relative: Vectors
    level: Scalars
    gradient: Vectors  # by the weights, so far
    flows: Scalars  # times the values, so far; this bounds the rounding in the gradient


class _Problem:
    """The adjoint of some designs. `at_times` and `until_times` are cotangents by group, time, feature and lane."""

    def __init__(self, task: EvolutionAdjoint, engine: Engine, *operands: Vectors) -> None:
        self.task, self.engine, self.xp, self.subchain = task, engine, engine.xp, task.subchain
        self.weights, self.times, self.start_weights, self.cotangent = operands
        self.evolution = evolution = replace(task.evolution, solver=task.solver)
        self.chain = chain = AugmentedGenerator(engine, task.solver, self.weights, [])
        self.one, last, count = chain.one, self.times[:, -1:], len(evolution.readout.nodes)
        slowest = 1 / self.xp.where(last > 0, last, 1.0)
        self.rate = self.one if self.subchain.chain.discrete else self.xp.maximum(chain.fastest, slowest)
        self.start = engine.contract(evolution.start, Product.RIGHT, self.one, self.start_weights)
        shaped = self.cotangent.reshape(len(last), 2, evolution.times, -1, last.shape[2])
        has_total = np.arange(shaped.shape[3])[:, None] < count  # the law has none
        self.at_times, self.until_times = shaped[:, 0], shaped[:, 1] * has_total

    def reward(self, by_feature: Vectors) -> Vectors:
        return self.engine.contract(self.task.readout, Product.RIGHT, self.one, by_feature)

    def by_weights(self, law: Vectors, values: Vectors) -> Vectors:
        return self.engine.contract(self.subchain.generator, Product.WEIGHTS, law, values)

    def joined(self, by_weights: Vectors, values: Vectors) -> Vectors:
        by_start = self.engine.contract(self.evolution.start, Product.WEIGHTS, values, self.one)
        return self.xp.concatenate([by_weights, by_start], axis=1)

    def uniformised(self, wanted: Flags) -> Vectors:
        engine, xp, subchain, length = self.engine, self.xp, self.subchain, self.task.block_length
        discrete, means = subchain.chain.discrete, xp.where(wanted, self.rate * self.times, 0.0)[:, :, None]
        logarithms = xp.where(means > 0, xp.log(xp.where(means > 0, means, 1.0)), -1e290)
        factorials, stay = xp.asarray(self.task.log_factorials), 1 - self.chain.leaving / self.rate
        stay = xp.where(abs(stay) < STAY_ROUNDING, 0.0, stay) if discrete else stay
        block = JumpBlock(length, subchain.flows, subchain.generator, self.task.readout, self.weights / self.rate, stay)
        per_jump = self.until_times / self.rate[:, None]

        def visit(number: Any, law: Vectors, state: tuple) -> tuple:
            (values, gradient, beyond), jumps = state, number * length + np.arange(length).reshape(-1, 1, 1, 1, 1)
            chances = 1.0 * (means == jumps) if discrete else xp.exp(jumps * logarithms - means - factorials[jumps])
            later = xp.cumsum(xp.concatenate([beyond[None], chances[::-1]]), axis=0)[::-1]
            rewards = (chances * self.at_times + later[1:] * per_jump).sum(axis=2)
            return *engine.jump_back(block, law, rewards, values, gradient), later[0]

        blocks = xp.asarray(means.max() if discrete else most_terms(means.max())).astype(int) // length + 1
        nothing = xp.zeros_like(self.start), xp.zeros_like(self.weights), xp.zeros_like(means)
        values, gradient, _ = self.task.over_blocks.backwards(
            engine, blocks, lambda _, law: engine.jump(block, law), visit, self.start, nothing
        )
        return self.joined(gradient / self.rate, values)

    def extrapolated(self, wanted: Flags) -> Vectors:
        engine, xp, steps, table = self.engine, self.xp, self.xp.asarray(_STEPS), self.xp.asarray(_extrapolation())
        times = xp.where(wanted, self.times, 0.0)
        terms = self.cotangent * self.evolution.run(engine, self.weights, times, self.start_weights)
        marched, scale = terms.sum(axis=1, keepdims=True), abs(terms).sum(axis=1, keepdims=True)
        # What turns a slope into an elasticity. A weight of 0 is set beside the slowest change that the times can show.
        by_rate = xp.where(self.weights != 0, abs(self.weights), 1 / xp.where(wanted, times[:, -1:], 1.0))
        by_start = xp.where(self.start_weights != 0, abs(self.start_weights), 1.0)
        units = xp.concatenate([by_rate, by_start], axis=1)

        def attempt(state: tuple) -> tuple:
            turn, tried, before, going = state
            found, flows = self._stepped(times, steps[turn])
            tried = engine.set_at(tried, turn, found)
            best = (table[turn][:, None, None, None] * tried).sum(axis=0)
            change, size = abs(best[:, 1:] - before) * units, abs(best[:, 1:]) * units + _LEAST_ELASTICITY * scale
            settled = (change <= _TOLERANCE * size).all(axis=1, keepdims=True) & (turn + 1 >= _FEWEST_TRIES)
            settled &= abs(best[:, :1] - marched) <= _AGREEMENT * scale
            hopeless = ~(flows <= 10 * CANCELLATION * scale) & (turn + 1 >= _FEWEST_TRIES)
            hopeless |= ~settled & (turn + 1 == len(_STEPS))
            kept = xp.where(going, xp.where(hopeless, np.nan, best[:, 1:]), before)
            return turn + 1, tried, kept, going & ~settled & ~hopeless

        tried = xp.zeros((len(_STEPS), len(units), 1 + units.shape[1], units.shape[2]))
        return engine.loop(lambda state: state[3].any(), attempt, (0, tried, xp.zeros_like(units), wanted))[2]

    def _stepped(self, times: Vectors, steps: Any) -> tuple[Vectors, Scalars]:
        """The sum and its gradient, with so many steps between two times; and the flows times the values."""
        engine, xp, chain, one = self.engine, self.xp, self.chain, self.one
        lengths = xp.diff(times, axis=1, prepend=0.0)
        running = xp.cumsum(self.until_times[:, ::-1], axis=1)[:, ::-1]

        def stepper(interval: Any) -> tuple[Flags, Scalars, Any]:
            length = lengths[:, interval][:, None]
            shift = steps / xp.where(length > 0, length, 1.0)
            factors, gain = chain.factorise(shift), shift * chain.per_scale

            def step(vector: Vectors, forwards: bool, added: Vectors = 0 * one) -> Vectors:
                return factors.solve([engine.axpby(gain, vector, chain.per_scale, added)], forwards)[0]

            return length > 0, shift, step

        def cross(interval: Any, law: Vectors) -> Vectors:
            lasts, _, step = stepper(interval)
            _, after = engine.loop(lambda at: at[0] < steps, lambda at: (at[0] + 1, step(at[1], True)), (0, law))
            return xp.where(lasts, after, law)

        def cross_back(interval: Any, law: Vectors, after: _Values) -> _Values:
            lasts, shift, step = stepper(interval)
            after = after._replace(relative=after.relative + self.reward(self.at_times[:, interval]))
            reward, leaving = self.reward(running[:, interval]), chain.leaving / shift

            def visit(_: Any, law: Vectors, later: _Values) -> _Values:
                values, level = step(later.relative, False, reward), later.level
                if self.subchain.closed:  # only differences matter, so their mean is kept apart
                    mean = engine.dot(law, values) / mass
                    values, level = values - mean, level + mean
                gradient = engine.axpby(1 / shift, self.by_weights(law, values), one, later.gradient)
                return _Values(values, level, gradient, later.flows + engine.dot(law * leaving, values, True))

            before = self.task.over_steps.backwards(
                engine, steps, lambda _, law: step(law, True), visit, step(law, True), after
            )
            return tree_where(xp, lasts, before, after)

        mass = xp.maximum(engine.dot(self.start, one, True), NEGLIGIBLE)
        ending = _Values(xp.zeros_like(self.start), 0 * one, xp.zeros_like(self.weights), 0 * one)
        found = self.task.over_times.backwards(engine, self.evolution.times, cross, cross_back, self.start, ending)
        values = found.relative + found.level
        return xp.concatenate([engine.dot(self.start, values), self.joined(found.gradient, values)], 1), found.flows


def _extrapolation() -> Reals:
    """Row k weighs the results of the first k + 1 numbers of steps: their Lagrange polynomial, at a step of 0."""
    table = np.zeros((len(_STEPS), len(_STEPS)))
    for row in range(len(_STEPS)):
        steps = _STEPS[: row + 1].tolist()
        table[row, : row + 1] = [math.prod(n / (n - other) for other in steps if other != n) for n in steps]
    return table
