"""How long the steps of a march may be."""

from typing import NamedTuple

from jaxrel.linalg.subchains.subchain import Subchain
from jaxrel.solve.transient.faber import STRETCH


class StepControl(NamedTuple):
    """Every number that decides the length of a step, and with it the accuracy."""

    tolerance: float  # of a step, in the 1-norm; less for one that is short beside the time so far
    growth: float  # the most that a step may be of the longest so far
    radians: float  # the most that an oscillation may turn in the first rational step
    least_share: float = 0.003  # of the tolerance, which even the shortest step gets
    open_share: float = 0.1  # of the tolerance, where the error is relative to a survival
    shrink: float = 3.0  # divides a step that failed
    plain_shrink: float = 1.5  # divides the longest plain step, when its terms did not reach far enough
    growth_after_failure: float = 1.3
    growth_recovery: float = 1.15  # multiplies the growth at each step that succeeds
    plain_recovery: float = 1.2  # multiplies the allowed length at each plain step, so rational ones are tried again
    at_rest: float = 1e-11  # a law that changes less than this hides no oscillation
    span: float = 3.0  # the latest time that a rational step serves, over the soonest
    shortest_discrete: float = 127.0  # steps; the expansion leaves out modes that outlast fewer
    e_folds: float = 23.0  # after which a mode is below the tolerance


# Round a cycle of up to 30 phases, or 14 steps, any oscillation that a step can overlook dies within it.
_SHALLOW, _DEEP = StepControl(1e-10, 16.0, 8 * STRETCH), StepControl(1e-11, 3.0, 2 * STRETCH)
_SHALLOW_PHASES, _SHALLOW_STEPS = 30, 14


def control_for(subchain: Subchain) -> StepControl:
    return _DEEP if subchain.depth > (_SHALLOW_STEPS if subchain.chain.discrete else _SHALLOW_PHASES) else _SHALLOW
