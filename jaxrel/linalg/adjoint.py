"""The gradient of a long-run mean, or of a total until the end, by the adjoint method.

The measure is x · r, for the sojourn times x and a reward r. Its derivative by the rate from i to j is x_i (v_j - v_i),
where v are the values (Cao and Chen, IEEE Transactions on Automatic Control 42, 1997). So one transposed solve gives
the gradient by every weight. The differences cancel where the chain seldom leaves a set of states. The flows times the
values bound that rounding, and a design for which the bound is too large is left to `Factors.differentiated`, which
differentiates the elimination itself or aggregates.
"""

from typing import Protocol, runtime_checkable

from jaxrel.linalg.arrays import Vectors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Product
from jaxrel.linalg.solver import LEAST_SHIFT, Factors
from jaxrel.linalg.subchains.subchain import Subchain

# The most by which the flows times the values may exceed the measure. Elasticities then hold to about 1e-11.
CANCELLATION = 1e5


@runtime_checkable
class Eliminating(Protocol):
    """Factors that differentiate all closed classes at once. Passes go class by class to begin with."""

    def class_by_class(
        self, subchain: Subchain, weights: Vectors, times: Vectors, reward: Vectors, gains: Vectors, eliminated: Vectors
    ) -> Vectors:
        """The `eliminated` gradient, with the slopes that it loses if there are several classes."""


def gradient(
    engine: Engine,
    subchain: Subchain,
    factors: Factors,
    weights: Vectors,
    times: Vectors,
    reward: Vectors,
    start: Vectors | None = None,
) -> Vectors:
    """That of `times · reward` by the weights and then, if the times are from a given `start`, by that."""
    xp, one = engine.xp, ones(engine, weights)
    if subchain.closed:
        # Leaving out the likeliest state's reward turns a mean near 1 into its complement.
        reward = reward - xp.take_along_axis(reward, times.argmax(axis=1, keepdims=True), axis=1)
        reward = centred = reward - engine.dot(times, reward)
        total = 0 * one
    else:
        # Paying the total back at the end takes it out of every state's value.
        total = engine.dot(times, reward)
        centred = reward - total * (engine.contract(subchain.exits, Product.RIGHT, one, weights) + LEAST_SHIFT)

    def joined(by_moves: Vectors, by_start: Vectors) -> Vectors:
        if start is None:
            return by_moves + engine.contract(subchain.start, Product.WEIGHTS, by_start, one)
        return xp.concatenate([by_moves, by_start], axis=1)

    values = factors.relative_values(centred)
    by_moves = engine.contract(subchain.generator, Product.WEIGHTS, times, values)
    if subchain.closed:
        found = by_moves
    else:
        found = joined(by_moves - total * engine.contract(subchain.exits, Product.WEIGHTS, times, one), values + total)
    flows = times * engine.contract(subchain.leaving, Product.RIGHT, one, weights)
    doubtful = ~(engine.dot(flows, values, True) <= CANCELLATION * engine.dot(times, centred, True))
    doubtful = (doubtful | (subchain.closed and factors.several_classes())) & xp.isfinite(engine.dot(times, reward))

    def carefully() -> Vectors:
        by_moves, by_start = factors.differentiated(reward, times, start)
        if subchain.closed and isinstance(factors, Eliminating):
            by_moves = factors.class_by_class(subchain, weights, times, reward, by_start, by_moves)
        return xp.where(doubtful, joined(by_moves, by_start), found)

    return engine.when(doubtful, carefully, found)
