"""Search the bounds with the first few draws only, where all of them would take long."""

from jaxrel.evaluate.system import System
from jaxrel.study.optimization.terms import Terms
from jaxrel.study.runner.batching import solve_work, solved_as

# Sobol points are even in any first power of 2. These many place an optimum well enough to start from.
LEAST_DRAWS = 256
LEAST_IN_TAIL = 8  # the draws beyond a percentile
_LEAST_SAVING = 4  # as a factor

# The multiply-adds to evaluate each design once. Below this, a whole search is quicker than compiling a pilot.
_WORTH_COMPILING = 5e7
_SOLVES_PER_TRANSIENT = 100


def pilot_system(system: System, terms: Terms, inputs: tuple[str, ...], designs: int) -> System | None:
    """Return the system with fewer draws that does the starts and the screening, if one is worth having."""
    if not terms.statistics:
        return None
    count, tail = LEAST_DRAWS, min(statistic.tail for statistic in terms.statistics)
    while count * tail < LEAST_IN_TAIL:
        count *= 2
    draws = system.solves_per_design(terms.stationary, terms.transient)
    work = solve_work(*solved_as(system, inputs, draws)) * (1 + _SOLVES_PER_TRANSIENT * bool(terms.transient))
    if count * _LEAST_SAVING > system.sampler.count or designs * draws * work < _WORTH_COMPILING:
        return None
    return system.at_first_draws(count)
