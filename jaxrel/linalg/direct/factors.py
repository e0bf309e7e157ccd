"""Solves with the triangular factors of a GTH elimination of sI - Q, on either back end.

A solve is a forward and a backward substitution. With the least shift, the last state of each closed class has a tiny
pivot, by which the classes are counted. Holding those states at 0 gives a generalised inverse of Q. From it come the
relative values, and the deviation matrix that higher derivatives need (Schweitzer, 1968).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from jaxrel.linalg.arrays import Flags, Vectors
from jaxrel.linalg.direct.elimination import Direction
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Product
from jaxrel.linalg.solver import LEAST_SHIFT, NEGLIGIBLE
from jaxrel.linalg.subchains.subchain import Subchain

ROUNDING = 1e-13  # a sum this small beside its terms is taken to be 0
ROOT = 1e150  # an inverse pivot above this belongs to the last state of a closed class: only the leak leaves it
_LEAST_GAIN = 1e-305 / LEAST_SHIFT  # gains are found times the leak, so a smaller one may have underflowed


class DirectFactors(ABC):
    """Implements `Factors`, given the substitutions."""

    def __init__(self, engine: Engine, closed: bool, inverse_pivots: Vectors) -> None:
        self.engine, self.closed, self.inverse_pivots = engine, closed, inverse_pivots
        self._sojourn: Vectors | None = None
        self._several: Vectors | None = None

    @abstractmethod
    def substitute(self, which: Direction, vectors: Sequence[Vectors], scale: Vectors | None) -> list[Vectors]:
        """Run a `Substitution`, scaling each state's sum."""

    @abstractmethod
    def guarded_substitute(self, which: Direction, vector: Vectors, scale: Vectors) -> Vectors:
        """As `substitute`, but a sum that is only `ROUNDING` becomes 0, so that a small pivot does not magnify it."""

    @abstractmethod
    def start(self) -> Vectors:
        """The start, substituted forward."""

    @abstractmethod
    def reverse_pass(self, seeds: Vectors) -> Vectors:
        """The adjoints of the weights in the moves, from the `Seed` vectors end to end."""

    def solve(self, vectors: Sequence[Vectors], transpose: bool) -> list[Vectors]:
        first, second = (self.inverse_pivots, None) if transpose else (None, self.inverse_pivots)
        return self.substitute(
            Direction((transpose, False)), self.substitute(Direction((transpose, True)), vectors, first), second
        )

    def sojourn(self) -> Vectors:
        if self._sojourn is None:
            engine, (times,) = self.engine, self.substitute(Direction.ROW_BACKWARD, [self.start()], None)
            one = ones(engine, times)
            self._share = 1 / engine.dot(times, one) if self.closed else one
            self._sojourn = engine.axpby(self._share, times, 0.0, one) if self.closed else times
        return self._sojourn

    def several_classes(self) -> Flags:
        if self._several is None:
            roots = (self.inverse_pivots >= ROOT).astype(float)
            self._several = self.engine.dot(roots, ones(self.engine, roots)) > 1
        return self._several

    def limit(self, vector: Vectors, transpose: bool) -> Vectors:
        return self._with_limit(0.0, vector, 1.0, transpose)

    def deviate(self, vector: Vectors, transpose: bool) -> Vectors:
        # Pinning one state of each closed class at 0 gives a generalised inverse, and projecting gives the right one.
        return self._with_limit(
            1.0, self._pinned(self._with_limit(1.0, vector, -1.0, transpose), transpose), -1.0, transpose
        )

    def relative_values(self, reward: Vectors) -> Vectors:
        return self._pinned(reward, False)

    def differentiated(self, reward: Vectors, times: Vectors, start: Vectors | None) -> tuple[Vectors, Vectors]:
        share = ones(self.engine, times)
        if start is None:
            share, start = self._share, self.start()
        else:
            (start,) = self.substitute(Direction.ROW_FORWARD, [start], self.inverse_pivots)
        (forward,) = self.substitute(Direction.COLUMN_FORWARD, [reward], None)
        (values,) = self.substitute(Direction.COLUMN_BACKWARD, [forward * share], self.inverse_pivots)
        return self.reverse_pass(self.engine.xp.concatenate([times, forward, start, values], axis=1)), values

    def class_by_class(
        self, subchain: Subchain, weights: Vectors, times: Vectors, reward: Vectors, gains: Vectors, eliminated: Vectors
    ) -> Vectors:
        """Mend the `eliminated` gradient by weights at or near 0, if there are several closed classes.

        A state's value then includes its gain, the long-run mean from it, over the leak. That magnifies rounding, so
        only the slope times its weight is accurate. Values counted from each class's own gain have no such term.
        """
        engine, several = self.engine, self.several_classes()
        xp = engine.xp

        def corrected() -> Vectors:
            size, recurrent = engine.dot(times, reward, True), xp.where(times < NEGLIGIBLE, 0.0, times)
            excess = reward - gains
            values = self.relative_values(excess - self.limit(excess, False))  # less the gains' rounding
            within = engine.contract(subchain.generator, Product.WEIGHTS, times, values)
            slopes = within + engine.contract(
                subchain.generator, Product.WEIGHTS, (times - recurrent) / LEAST_SHIFT, gains
            )
            # A move from a closed class to another gain makes the long run jump, and its slope should stay huge.
            jump = engine.contract(subchain.generator, Product.WEIGHTS, recurrent, gains)
            rounding = ROUNDING * engine.contract(subchain.leaving, Product.WEIGHTS, recurrent, abs(gains) + size)
            same_elasticity = abs(weights * (slopes - eliminated)) <= ROUNDING * size
            return xp.where(several & same_elasticity & (abs(jump) <= abs(rounding) + _LEAST_GAIN), slopes, eliminated)

        return engine.when(several, corrected, eliminated)

    def _pinned(self, vector: Vectors, transpose: bool) -> Vectors:
        free = (self.inverse_pivots < ROOT if self.closed else self.inverse_pivots > 0).astype(float)
        scaled = self.inverse_pivots * free
        first, second = (scaled, free) if transpose else (free, scaled)
        forward = self.guarded_substitute(Direction((transpose, True)), vector, first)
        return self.substitute(Direction((transpose, False)), [forward], second)[0]

    def _with_limit(self, own: float, vector: Vectors, share: float, transpose: bool) -> Vectors:
        """`own * vector + share * limit(vector)`."""
        engine, several, law, one = self.engine, self.several_classes(), self.sojourn(), ones(self.engine, vector)
        mean, direction = (engine.dot(vector, one), law) if transpose else (engine.dot(vector, law), one)
        simple = engine.axpby(own, vector, share * mean, direction)

        def general() -> Vectors:
            (times,) = self.solve([vector], transpose)
            return engine.xp.where(several, engine.axpby(own, vector, share * LEAST_SHIFT, times), simple)

        return engine.when(several, general, simple)
