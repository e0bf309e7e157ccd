"""What the two kinds of step are predicted to cost one design, in a solver's multiply-adds."""

import math

from jaxrel.linalg.solver import Work
from jaxrel.solve.transient.control import StepControl
from jaxrel.solve.transient.uniformisation import usual_terms

_PER_JUMP = 0.7, 500  # products, as the rates of a jump are in the cache; and multiply-adds for its Poisson chances
_PER_TERM = 1.5, 4.0  # of a rational step: solves, as their factors are not; and products for its sums and checks
_TERMS = 36  # of a usual rational step
_FEWEST_JUMPS, _FEWEST_DISCRETE = 48, 111  # that are always plain
SHORT = 127  # jumps, which are too few to be worth a finer choice
_MOST_JUMPS = 8192  # in one plain step, whose Poisson tail then adds only a twelfth


def break_even(work: Work) -> float:
    """The jumps that cost as much as one rational step."""
    return max(_rational(work) / _jump(work), _FEWEST_JUMPS)


def longest_plain(work: Work, discrete: bool) -> int:
    """The mean number of jumps in the longest plain step."""
    return int(min(max(break_even(work), _FEWEST_DISCRETE * discrete), _MOST_JUMPS))


def of_march(work: Work, jumps: float, times: int, control: StepControl) -> float:
    """For one copy, until the last of the `times`, which is this many `jumps` away."""
    first = math.sqrt(jumps / (2 * control.e_folds)) * control.radians  # as the bound on oscillations allows
    steps = max(1 + math.log(max(jumps / max(first, 1), 1), control.growth), min(times, jumps / break_even(work)))
    # A solver may ask what the factorisations alone come to.
    return min(usual_terms(jumps) * _jump(work) if work.product else math.inf, steps * _rational(work))


def _jump(work: Work) -> float:
    return _PER_JUMP[0] * work.product + _PER_JUMP[1]


def _rational(work: Work) -> float:
    return work.sojourn + _TERMS * (_PER_TERM[0] * work.solve + _PER_TERM[1] * work.product)
