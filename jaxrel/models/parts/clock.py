"""Phase-type times as the factors that a move needs."""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.chain import Chain
from jaxrel.config import PhaseType
from jaxrel.core.symbolic import Array, is_zero


class Clock(NamedTuple):
    """A time that starts again whenever it ends, as that between shocks does."""

    initial: Array
    moves: Array
    exits: Array
    steady: Array  # the phase of a clock that has been running for ever
    runs: Array  # a move or a restart, for where an exit has no effect

    @staticmethod
    def of(time: PhaseType | None, discrete: bool) -> "Clock":
        """The clock of a section. That of a section left out never fires, so a model needs no case for it."""
        if time is None:
            still = np.eye(1) if discrete else np.zeros((1, 1))
            return Clock(np.ones(1), still, np.zeros(1), np.ones(1), still)
        return Clock(time.initial, time.moves, time.exits, time.steady, time.moves + np.outer(time.exits, time.initial))

    def outcomes(self, phase: str) -> list[tuple[bool, dict[str, Any]]]:
        """The things that one step can do: whether the clock fires, and the factor of `phase` that says so."""
        both = ((False, self.moves), (True, self.exits))
        return [(fires, {phase: factor}) for fires, factor in both if not is_zero(factor)]


def order_of(time: PhaseType | None) -> int:
    return 1 if time is None else time.order


def report_means(chain: Chain, **times: PhaseType | None) -> None:
    """Report `mean_time.<name>` for each of these that is in use."""
    for name, time in times.items():
        if time is not None:
            chain.mean_time(name, time.mean)
