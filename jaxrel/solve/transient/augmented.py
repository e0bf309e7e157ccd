"""The augmented generator: copies of a chain that feed one another, for derivatives and moments of counts.

If x' = x Q, its derivative d along a change dQ obeys d' = d Q + x dQ. So the pair is one linear system,

    (x, d)' = (x, d) [[Q, dQ],
                      [0,  Q]],

and the methods for exp(tQ) serve it unchanged. Higher derivatives and moments of counts add more copies in the same
way. Each copy's row vector is a *block*, and each matrix off the diagonal is a *coupling*. A shifted system is solved
by forward substitution over the blocks, with the factors of Q alone.

Van Loan, "Computing integrals involving the matrix exponential", IEEE Transactions on Automatic Control 23 (1978).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.arrays import Flags, Scalars, Vectors
from jaxrel.linalg.engine import Carry, Engine, JumpMatrix, JumpPart, ones
from jaxrel.linalg.operators import Linear, Operator, Product
from jaxrel.linalg.solver import Factors, Solver
from jaxrel.linalg.subchains.subchain import Subchain

# A derivative loses a rounding at each jump within the time of a solve. Beyond each of these, it is refined once more.
_REFINED_BEYOND = (1e6, 1e14)
MOST_JUMPS = 1e23  # over which a derivative keeps its digits, with both refinements
Blocks = list[Vectors]  # a row vector over the states for each copy
Guard = Callable[[Flags, Callable[[], Any], Any], Any]  # `Engine.when` or `Engine.unless_idle`


class Coupling(NamedTuple):
    """A block off the diagonal of the generator, from one copy to a later one."""

    source: int
    target: int
    operator: Linear


class Reader(NamedTuple):
    """Gives the features of each block in turn."""

    engine: Engine
    features: Operator

    def __call__(self, blocks: Blocks) -> Vectors:
        engine, one = self.engine, ones(self.engine, blocks[0])
        return engine.xp.concatenate([engine.contract(self.features, Product.WEIGHTS, x, one) for x in blocks], axis=1)


class AugmentedGenerator:
    """The block-triangular generator with the subchain's own on its diagonal, for a batch of designs."""

    def __init__(
        self, engine: Engine, solver: Solver, weights: Vectors, couplings: Sequence[tuple[Coupling, Vectors]]
    ) -> None:
        self.engine, self.solver, self.weights, self.couplings = engine, solver, weights, couplings
        self.subchain = subchain = solver.subchain
        self.one = ones(engine, weights)
        self.leaving = engine.contract(subchain.leaving, Product.RIGHT, self.one, weights)
        self.fastest = self.leaving.max(axis=1, keepdims=True)
        # A caller may scale all the weights, but a solver takes the first to be the constant 1.
        self._scale = engine.xp.where(weights[:, :1] > 0, weights[:, :1], 1.0)
        self.per_scale = 1 / self._scale
        self.solve_error = solver.relative_error
        self.generators = [pair for pair in couplings if pair[0].operator is subchain.generator]

    def norms(self, blocks: Blocks) -> Vectors:
        """The 1-norm of each block, as rows."""
        return self.engine.xp.concatenate([self.engine.dot(block, self.one, True) for block in blocks], axis=1)

    def mass(self, blocks: Blocks) -> Scalars:
        """The first block's norm or, where a derivative has outlived it, that of them all."""
        norms = self.norms(blocks)
        return self.engine.xp.where(norms[:, :1] > 0, norms[:, :1], norms.sum(axis=1, keepdims=True))

    def jump_matrix(self, copies: int, length: Scalars | float, stay: Vectors, read: Reader) -> JumpMatrix:
        """Each state keeps the share `stay`, and receives what flows into it over this length of time."""
        parts = [JumpPart(copy, copy, self.subchain.flows, self.weights * length) for copy in range(copies)]
        parts += [JumpPart(*coupling, weights * length) for coupling, weights in self.couplings]
        return JumpMatrix(parts, stay, self.subchain.leaving, read.features)

    def refined_if_needed(self, shift: Scalars, solves: Callable[[Guard | None], Carry]) -> Carry:
        """Decide once for many `solves` whether any design needs refinement, so that a device never asks among them."""
        if not (self.subchain.written_out and self.generators):
            return solves(None)
        needed = self.fastest / shift > _REFINED_BEYOND[0]
        return self.engine.either(needed, lambda: solves(self.engine.unless_idle), lambda: solves(None))

    def factorise(self, shift: Scalars) -> Factors:
        """The factors that `solve` takes: those of `shift - Q`, over the scale of the weights."""
        return self.solver.factorise(self.engine, self.weights / self._scale, shift / self._scale)

    def _solved(self, factors: Factors, vectors: Blocks) -> Blocks:
        return factors.solve([self.engine.axpby(self.per_scale, x, 0.0, self.one) for x in vectors], True)

    def solve(self, factors: Factors, shift: Scalars, blocks: Blocks, guard: Guard | None) -> Blocks:
        """Apply the inverse of `shift - generator`. Blocks that do not feed one another are solved together.

        Derivatives are refined under the `guard`, if there is one.
        """
        guard = guard if self.subchain.written_out else None
        depths = [0] * len(blocks)
        for coupling, _ in sorted(self.couplings, key=lambda pair: pair[0].target):
            depths[coupling.target] = max(depths[coupling.target], depths[coupling.source] + 1)
        solved = list(blocks)
        for depth in sorted(set(depths)):
            level = [index for index in range(len(blocks)) if depths[index] == depth]
            results = self._solved(factors, [self._fed(index, solved, blocks[index]) for index in level])
            for index, result in zip(level, results, strict=True):
                solved[index] = result
                if guard and any(coupling.target == index for coupling, _ in self.generators):
                    solved[index] = self._refined(factors, shift, index, blocks[index], solved, guard)
        return solved

    def _refined(
        self, factors: Factors, shift: Scalars, target: int, given: Vectors, solved: Blocks, guard: Guard
    ) -> Vectors:
        """A derivative after iterative refinement, for the designs that jump so often that it needs that."""
        engine, jumps, limits = self.engine, self.fastest / shift, self.engine.xp.asarray(_REFINED_BEYOND)

        def refine(state: tuple) -> tuple:
            turn, block = state
            needed = jumps > limits[turn]
            return turn + 1, guard(needed, lambda: engine.xp.where(needed, block + correction(block), block), block)

        def correction(block: Vectors) -> Vectors:
            residual, products = given - shift * block, [(block, self.weights)]
            for (source, fed, operator), weights in self.couplings:
                if fed == target and operator is self.subchain.generator:
                    products.append((solved[source], weights))
                elif fed == target:
                    residual = residual + engine.contract(operator, Product.LEFT, solved[source], weights)
            return self._solved(factors, [residual + self._net_flows.net(engine, products)])[0]

        return engine.repeat(len(_REFINED_BEYOND), refine, (0, solved[target]))[1]

    @cached_property
    def _net_flows(self) -> NetFlows:
        return NetFlows(self.subchain)

    def _fed(self, target: int, blocks: Blocks, total: Vectors) -> Vectors:
        for coupling, weights in self.couplings:
            if coupling.target == target:
                flow = self.engine.contract(coupling.operator, Product.LEFT, blocks[coupling.source], weights)
                total = total + flow
        return total


class NetFlows:
    """The net flow into each state, summed so that no probability is made or lost. It needs an explicit matrix.

    A derivative is fed by flows in and out of each state that nearly cancel. Rounding a flow is as harmless as rounding
    a rate. Rounding their sum makes probability from nothing at every jump, and that adds up over a long step. So the
    sums are exact to twice the usual digits, by the extraction of Rump, Ogita and Oishi, "Accurate floating-point
    summation part I", SIAM Journal on Scientific Computing 31 (2008). A step with them is about four times slower.
    """

    def __init__(self, subchain: Subchain) -> None:
        assert isinstance(subchain.flows, Operator)
        inner, ending = subchain.flows.matrix, subchain.ending
        self._sources, self._inner = np.append(inner.rows, ending.rows), len(inner)
        self._coefficients = np.append(inner.coefficients, ending.coefficients)[:, None]
        self._weights = subchain.nodes.searchsorted(np.append(inner.nodes, ending.nodes))
        self._states = np.append(inner.columns, self._sources)  # each flow arrives, and then each leaves
        count = len(self._states)
        self._sum = Operator(Sparse.constant((count, subchain.size), np.arange(count), self._states))

    def net(self, engine: Engine, products: Sequence[tuple[Vectors, Vectors]]) -> Vectors:
        """The sum of row vectors times generators, each given as the vector and the generator's weights."""
        xp, one = engine.xp, ones(engine, products[0][0])

        def by_state(terms: Vectors) -> Vectors:
            return engine.contract(self._sum, Product.LEFT, terms, one)

        flows = self._coefficients * sum(
            vector[:, self._sources] * weights[:, self._weights] for vector, weights in products
        )
        terms = xp.concatenate([flows[:, : self._inner], -flows], axis=1)
        # Adding and taking away a larger number leaves the leading digits, whose sum is exact.
        larger = 4 * by_state(abs(terms))[:, self._states]
        leading = (larger + terms) - larger
        return by_state(leading) + by_state(terms - leading)
