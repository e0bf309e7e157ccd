"""A Markovian arrival process."""

import numpy as np

from jaxrel.config.fields.section import Section
from jaxrel.config.fields.values import Matrix, Vector
from jaxrel.core.symbolic import is_zero, require_nonnegative
from jaxrel.distributions.checks import moves_of, require_distribution, require_rest, require_square


class ArrivalProcess(Section):
    """Phases that move by `hidden` without an arrival, and by `arrival` with one."""

    initial: Vector
    hidden: Matrix
    arrival: Matrix

    @property
    def order(self) -> int:
        return len(self.initial)

    def _complete(self, place: str) -> None:
        require_distribution(self.initial, f"{place}.initial")
        require_square(self.hidden, self.order, f"{place}.hidden")
        require_square(self.arrival, self.order, f"{place}.arrival")
        require_nonnegative(self.arrival, f"{place}.arrival")
        moves = moves_of(self.hidden, self.discrete_time, f"{place}.hidden")
        total = int(self.discrete_time)
        for phase in range(self.order):
            arrives, wanders = sum(self.arrival[phase]), sum(np.delete(moves[phase], phase), 0.0)
            left = total - sum(self.hidden[phase])
            cause = f"row {phase + 1} of hidden + arrival must sum to {total}"
            scale = wanders if is_zero(arrives) else arrives
            require_rest(arrives, left, arrives + sum(moves[phase]), f"{place}.hidden", cause, scale)
