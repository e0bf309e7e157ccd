"""The transient task: p exp(tQ) R at given times t, with its integral from 0 to t, and their derivatives.

Here p is the start, Q the generator and R the readout. In discrete time (I + Q)ᵗ replaces exp(tQ). The task is solved
by `marching`; a small chain on which that fails is solved by `squaring`.

Derivatives are forward sensitivities: the derivative of the distribution is one more *copy* of the chain, fed by the
first (see `augmented`). They are marched beside it, so memory does not grow with the horizon. Reverse mode is in
`adjoint`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxrel.linalg.arrays import ByDesign, Reals, Vectors
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.solver import Solver, Work, Workload
from jaxrel.solve.primitive import solve
from jaxrel.solve.task import Task
from jaxrel.solve.transient.augmented import MOST_JUMPS, AugmentedGenerator, Coupling, Reader
from jaxrel.solve.transient.head_start import head_start
from jaxrel.solve.transient.marching import control_for, longest_plain_jumps, march, march_cost
from jaxrel.solve.transient.squaring import Squaring
from jaxrel.solve.transient.uniformisation import most_terms

MARCH_VECTORS = 16  # over the states, that a design holds for each copy

_MOST_STEPS = 6000  # steps of a march, after which a design has not converged
_DENSE = 1200  # a chain with no more states than this, in all its copies, can be squared instead
_STEPS_BEFORE_DENSE = 60  # after which a small discrete chain that is still periodic is squared
_MOST_JUMPS_UNREFINED = 1e9  # over which a derivative keeps its digits without refinement


@dataclass(frozen=True)
class Evolution(Task):
    """The operands are the weights, the ascending times, each copy's start weights, and each coupling's weights.

    In an open subchain the first feature of the readout must be the probability of survival.

    The `relative` features keep their digits however small they are, and have no negative coefficient. Each of the
    `complemented` ones is the probability of a set of states, and has a further feature after the readout's own: the
    probability of the others. Those serve for their derivatives, and are 0 until one is taken.
    """

    solver: Solver
    start: Operator
    readout: Operator
    times: int
    copies: int = 1
    couplings: tuple[Coupling, ...] = ()
    relative: tuple[int, ...] = ()
    complemented: tuple[int, ...] = ()
    order: int = 0  # of the derivative
    keeps_law: bool = False  # whether the distribution follows the features' values; there must be only one time

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Of the result: value or total, time, copy, feature."""
        features = len(self.readout.nodes) + len(self.complemented) + self.keeps_law * self.subchain.size
        return 2, self.times, self.copies, features

    def size(self) -> int:
        return int(np.prod(self.shape))

    def workspace_size(self) -> int:
        chances = 6 * int(most_terms(longest_plain_jumps(self.solver.work, self.subchain.chain.discrete)))
        return MARCH_VECTORS * self.copies * self.subchain.size + 4 * self.size() + chances * (min(self.times, 16) + 1)

    def jumps(self, operands: Sequence[ByDesign]) -> float:
        """Until the last time, with each weight at its highest."""
        weights, times = (np.where(np.isfinite(each), each, 0.0).max(axis=0, initial=0.0) for each in operands[:2])
        terms = self.subchain.leaving.matrix
        rates = np.bincount(terms.rows, terms.coefficients * weights[self.subchain.nodes.searchsorted(terms.nodes)])
        return float(times[-1] * (1.0 if self.subchain.chain.discrete else rates.max(initial=0.0)))

    def workload(self, operands: Sequence[ByDesign]) -> Workload:
        jumps = cache(lambda: self.jumps(operands))

        def multiply_adds(work: Work) -> float:
            one_copy = march_cost(work, min(jumps(), MOST_JUMPS), self.times, control_for(self.subchain))
            return one_copy * (self.copies + len(self.couplings) / 2)

        return Workload(len(operands[0]), multiply_adds)

    def with_derivative(self) -> Evolution:
        """Twice the copies: the later half is the derivative of the first, along one direction."""
        shift, kept = self.copies, self.couplings
        couplings = (
            *kept,
            *(Coupling(source + shift, target + shift, operator) for source, target, operator in kept),
            *(Coupling(source, target + shift, operator) for source, target, operator in kept),
            *(Coupling(copy, copy + shift, self.subchain.generator) for copy in range(shift)),
        )
        return replace(self, copies=2 * shift, couplings=couplings, order=self.order + 1)

    def with_complements_read(self) -> Evolution:
        """The same result, but with the complements' own values, as a derivative reads them."""
        added = range(len(self.readout.nodes), len(self.readout.nodes) + len(self.complemented))
        return replace(
            self, readout=replace(self, order=1)._features, relative=(*self.relative, *added), complemented=()
        )

    def run(self, engine: Engine, *operands: Vectors) -> Vectors:
        weights, times, *others = operands
        starts, coupled = others[: self.copies], others[self.copies :]
        chain = AugmentedGenerator(engine, self.solver, weights, list(zip(self.couplings, coupled, strict=True)))
        blocks = [engine.contract(self.start, Product.RIGHT, chain.one, start) for start in starts]

        xp, subchain, features = engine.xp, self.subchain, self._features

        dense = subchain.written_out and self.copies * subchain.size <= _DENSE and not self.keeps_law
        most_steps = self.times + (_STEPS_BEFORE_DENSE if dense else _MOST_STEPS), self.times + _MOST_STEPS
        most_jumps = MOST_JUMPS if subchain.written_out else _MOST_JUMPS_UNREFINED
        wanted = chain.fastest * times[:, -1:] <= (most_jumps if self.order else np.inf)
        results, laws = march(chain, Reader(engine, features), self._largest, blocks, times, most_steps, wanted)
        results = results.reshape(len(weights), -1, weights.shape[2])
        if dense:

            def squared(*design: Reals) -> Reals:
                return Squaring(engine, subchain, self.couplings, features, self.copies, self.copies >> self.order)(
                    *design
                )

            stuck = xp.isnan(results[:, :1]) & xp.isfinite(weights.sum(1, keepdims=True) + times[:, -1:])
            results = engine.each(stuck, squared, [weights, times, *blocks, *coupled], results)
        results = results.reshape(len(weights), -1, len(features.nodes), weights.shape[2])
        if self.keeps_law:
            kept = xp.stack([*laws, *(0 * law for law in laws)], axis=1) + 0 * results[:, :, :1]
            return xp.concatenate([results, kept], axis=2).reshape(len(weights), -1, weights.shape[2])
        unread = (0, 0), (0, 0), (0, self.shape[3] - len(features.nodes)), (0, 0)
        return xp.pad(results, unread).reshape(len(weights), -1, weights.shape[2])

    @property
    def _features(self) -> Operator:
        """What is read. It outlasts the task, as does what an engine makes of it."""
        if not (self.order and self.complemented):
            return self.readout
        if (key := ("complemented", self.complemented)) not in self.readout.derived:
            self.readout.derived[key] = self.readout.with_complements(self.complemented)
        return self.readout.derived[key]

    @cached_property
    def _largest(self) -> Reals:
        """The largest coefficient of each feature that must keep its digits, and 0 for the others."""
        terms, features = self._features.matrix.merged(), np.arange(len(self._features.nodes))
        largest = np.zeros(len(features))
        np.maximum.at(largest, terms.nodes, terms.coefficients)
        return largest * (np.isin(features, self.relative) | (features >= len(self.readout.nodes)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def evolve(task: Evolution, backend: str, weights: Any, times: Any, starts: list, coupled: list) -> jax.Array:
    """Run an evolution for one design. It differentiates in forward mode only."""
    return solve(task, backend, weights, times, *starts, *coupled).reshape(task.shape)


@partial(evolve.defjvp, symbolic_zeros=True)
def _evolve_tangent(task: Evolution, backend: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (weight_change, time_change, *others), found = tangents, evolve(task, backend, *primals)
    changes, slope = (weight_change, *others), jnp.zeros_like(found)
    if not all(isinstance(change, SymbolicZero) for change in jax.tree.leaves(changes)):
        changes = jax.tree.map(lambda x: jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x, changes)
        slope += _doubled(task, backend, *primals, *changes)[:, :, task.copies :]
    if not (isinstance(time_change, SymbolicZero) or task.subchain.chain.discrete):
        slope += _by_time(task, backend, *primals) * time_change[:, None, None]
    return found, slope


def _doubled(
    task: Evolution, backend: str, weights: Any, times: Any, starts: list, coupled: list, *changes: Any
) -> jax.Array:
    """The copies, and then their derivatives along these changes of the weights, the starts and the couplings."""
    weight_change, start_changes, coupled_changes = changes
    couplings = [*coupled, *coupled, *coupled_changes, *[weight_change] * task.copies]
    return evolve(task.with_derivative(), backend, weights, times, starts + start_changes, couplings)


def _by_time(task: Evolution, backend: str, weights: Any, times: Any, starts: list, coupled: list) -> jax.Array:
    """The slope of each result at its own time.

    That of a value is x Q R, but in a stiff chain the flows in x Q nearly cancel. The derivative by a factor on all
    rates is t x Q R, and keeps its digits. A head start of h, which grows by that factor too, makes it (t + h) x Q R.
    """
    head, states, blocks, ahead = head_start(task.solver, backend, task.start, task.couplings, weights, starts, coupled)
    doubled = _doubled(replace(task, start=states), backend, weights, times, blocks, coupled, weights, ahead, coupled)
    return jnp.stack([doubled[0, :, task.copies :] / (times + head)[:, None, None], doubled[0, :, : task.copies]])
