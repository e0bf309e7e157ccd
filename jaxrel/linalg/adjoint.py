"""The gradient of a long-run mean, or of a total until the end, by a subchain's weights.

The derivative by the rate from i to j is the time spent in i, times the value of being in j less that of being in i
(Cao and Chen, IEEE Transactions on Automatic Control 42, 1997). One adjoint solve gives the values. Their differences
cancel where the chain seldom leaves a set of states. So the rounding is bounded, and a design for which the bound is
too large is differentiated through its elimination instead.
"""

from jaxrel.linalg.arrays import Vectors
from jaxrel.linalg.direct.factors import ROUNDING, DirectFactors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Product
from jaxrel.linalg.solver import LEAK, NEGLIGIBLE, Factors
from jaxrel.linalg.subchains.subchain import Subchain

# The most by which the flows times the values may exceed the measure. Elasticities then hold to about 1e-11.
CANCELLATION = 1e5

_LEAST_GAIN = 1e-305 / LEAK  # gains are found times the leak, so a smaller one may have underflowed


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
        centred = reward - total * (engine.contract(subchain.exits, Product.RIGHT, one, weights) + LEAK)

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
        if subchain.closed and isinstance(factors, DirectFactors):  # sweeps go class by class to begin with
            by_moves = _class_by_class(subchain, factors, weights, times, reward, by_start, by_moves)
        return xp.where(doubtful, joined(by_moves, by_start), found)

    return engine.when(doubtful, carefully, found)


def _class_by_class(
    subchain: Subchain,
    factors: DirectFactors,
    weights: Vectors,
    times: Vectors,
    reward: Vectors,
    gains: Vectors,
    eliminated: Vectors,
) -> Vectors:
    """Mend the `eliminated` gradient by weights at or near 0, if there are several closed classes.

    A state's value then includes its gain, the long-run mean from it, divided by the leak. That magnifies rounding, so
    that only the slope times its weight is accurate. Values counted from each class's own gain have no such term.
    """
    engine, several = factors.engine, factors.several_classes()
    xp = engine.xp

    def mended() -> Vectors:
        size, recurrent = engine.dot(times, reward, True), xp.where(times < NEGLIGIBLE, 0.0, times)
        excess = reward - gains
        values = factors.relative_values(excess - factors.limit(excess, False))  # less what rounding left of the gains
        within = engine.contract(subchain.generator, Product.WEIGHTS, times, values)
        slopes = within + engine.contract(subchain.generator, Product.WEIGHTS, (times - recurrent) / LEAK, gains)
        # A move from a closed class to another gain makes the long run jump, and its slope should stay huge.
        jump = engine.contract(subchain.generator, Product.WEIGHTS, recurrent, gains)
        rounding = ROUNDING * engine.contract(subchain.leaving, Product.WEIGHTS, recurrent, abs(gains) + size)
        same_elasticity = abs(weights * (slopes - eliminated)) <= ROUNDING * size
        return xp.where(several & same_elasticity & (abs(jump) <= abs(rounding) + _LEAST_GAIN), slopes, eliminated)

    return engine.when(several, mended, eliminated)
