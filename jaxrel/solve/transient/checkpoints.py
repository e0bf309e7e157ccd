"""Visit the states of a recurrence from the last to the first, without keeping them all.

A few states are kept as checkpoints, and each stretch between two is run again when its turn comes. With w checkpoints
on each of k levels, wᵏ steps are reversed in the memory of kw states and the time of k runs (Griewank, "Achieving
logarithmic growth of temporal and spatial complexity in reverse automatic differentiation", 1992).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxrel.linalg.arrays import Vectors
from jaxrel.linalg.engine import Carry, Engine

_NUMBERS = 1 << 18  # that one design's checkpoints may hold on a level
_FEWEST, _MOST = 16, 1024  # checkpoints on a level


class Checkpoints(NamedTuple):
    width: int
    levels: int

    @staticmethod
    def of(steps: int, size: int) -> "Checkpoints":
        """For at most so many steps, of a vector of this size."""
        width, levels = min(max(_NUMBERS // size, _FEWEST), _MOST, max(steps, 1)), 1
        while width**levels < steps:
            levels += 1
        return Checkpoints(width, levels)

    @property
    def vectors(self) -> int:
        return self.width * self.levels

    def backwards(
        self,
        engine: Engine,
        count: Any,
        advance: Callable[[Any, Vectors], Vectors],
        visit: Callable[[Any, Vectors, Carry], Carry],
        first: Vectors,
        carried: Carry,
    ) -> Carry:
        """`visit(n, xₙ, carried)` for n from `count - 1` down to 0. x₀ is `first`, and xₙ₊₁ is `advance(n, xₙ)`."""
        xp = engine.xp

        def run(begin: Any, end: Any, x: Vectors) -> Vectors:
            return engine.loop(lambda at: at[0] < end, lambda at: (at[0] + 1, advance(*at)), (begin, x))[1]

        def reverse(stride: int, begin: Any, end: Any, x: Vectors, carried: Carry) -> Carry:
            def keep(state: tuple) -> tuple:
                piece, x, kept = state
                x = run(begin + (piece - 1) * stride, begin + piece * stride, x)
                return piece + 1, x, engine.set_at(kept, piece, x)

            def go_back(state: tuple[Any, Carry]) -> tuple[Any, Carry]:
                piece, carried = state
                at = begin + piece * stride
                if stride == 1:
                    return piece - 1, visit(at, kept[piece], carried)
                return piece - 1, reverse(stride // self.width, at, xp.minimum(at + stride, end), kept[piece], carried)

            pieces, kept = (end - begin + stride - 1) // stride, engine.set_at(xp.empty((self.width, *x.shape)), 0, x)
            *_, kept = engine.loop(lambda state: state[0] < pieces, keep, (1, x, kept))
            return engine.loop(lambda state: state[0] >= 0, go_back, (pieces - 1, carried))[1]

        return reverse(self.width ** (self.levels - 1), 0, count, first, carried)
