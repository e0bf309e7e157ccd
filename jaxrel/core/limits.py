"""Sizes beyond which jaxrel refuses at once, before it allocates anything."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

from jaxrel.core.errors import LimitError

MAX_STATES = 5_000_000
MAX_MACRO_STATES = 200_000
MAX_MOVES = 3_000_000
MAX_FACTOR_ENTRIES = 400_000_000  # stored entries of one model's Kronecker factors
MAX_FORMED_ENTRIES = 30_000_000  # of a chain written out entry by entry, as for export
MAX_DIRECT_ENTRIES = 6_000_000  # of a chain that is written out to be solved; a larger one stays in factors
MAX_FILL = 12_000_000  # entries of the direct solver's factors; with more, the solve is iterative
MAX_MULTIPLY_ADDS = 1_500_000_000  # of one direct factorisation; likewise
MAX_OCCASIONS = 1000  # in the common period of a calendar's intervals
MAX_FOLDED_OCCASIONS = 50_000  # over which the long run of independent calendars is averaged
MAX_DIAGRAM_BRANCHES = 1_000_000  # of the decision diagram over independent parts, as levels times its widest one
MAX_CLOCKS = 1_000_000  # of a simulation: running units, repairers, and parts that may be on order
MAX_DESIGNS = 1_000_000_000
MAX_RESULT_BYTES = 200 * 10**9

MAX_EXPRESSION_LENGTH = 4000  # characters
MAX_EXPRESSION_DEPTH = 32
MAX_BLOCK_DEPTH = 64  # of a plant's blocks within blocks
MAX_CONFIG_BYTES = 50 * 10**6
MAX_FILE_BYTES = 10**9  # of a file that a config names
MAX_TABLE_BYTES = 250 * 10**6
MAX_TITLE_ROWS = 50  # above the header of a table
MAX_TABLE_EVENTS = 200  # distinct events in a table of transitions
MAX_AGE = 1e100  # in a table of lives; the least but for 0 is its reciprocal
MAX_LEVEL = 0.999  # of the intervals of a fit, which are read from some 30,000 draws
MAX_PRISM_BYTES = 5 * 10**6
MAX_PRISM_DEPTH = 150  # of an expression, with its formulas written out
MAX_PRISM_TERMS = 2_000_000  # of all expressions, with formulas and renamed modules written out
MAX_PRISM_STATE_BYTES = 2 * 10**9  # of all states together, packed
MAX_PRISM_CHOICES = 100_000_000  # updates of enabled commands, summed over the states
MAX_PRISM_CANDIDATES = 100_000_000  # partial states tried for one variable, to satisfy init ... endinit
MAX_NESTING = 32  # of a config's tables and lists
MAX_LISTED = 10**7  # values of a Python range that is given as a list
MAX_INTEGER = 1e300  # of any number that is written with no point or exponent
MAX_COUNT = 10**9  # any whole number in a config
MAX_PHASES = 1000  # of one time
MAX_FITTED_PHASES = 400  # of a time that phases only approximate
MAX_CV = 1000.0  # the coefficient of variation of such a time
# The product of the phases that run at once, the longest time left out. A wider chain soon fills too much to be solved
# directly, so its matches are coarsened. Nothing is refused for it.
MAX_MATCHED_WIDTH = 150
MAX_TIMES = 100_000
MAX_STRUCTURAL_VALUES = 1_000_000  # of one axis
MAX_STRUCTURES = 100_000  # of one study
MAX_DRAWS = 2**24  # of the uncertain inputs
MAX_UNCERTAIN_INPUTS = 1000
MAX_DRAWN_VALUES = 200_000_000  # of inputs and measures, over all draws of one design
MAX_STARTS = 10_000  # of one optimisation
MAX_STEPS = 1_000_000  # of one search
MAX_EMPTY_CELLS = 100_000_000  # of results laid out as a grid


_affordable: ContextVar[int | None] = ContextVar("affordable", default=None)


@contextlib.contextmanager
def at_most_states(count: int | None) -> Iterator[None]:
    """Lower the limit of `require_states` meanwhile, to learn from a model's own checks whether its chain is small."""
    token = _affordable.set(count)
    try:
        yield
    finally:
        _affordable.reset(token)


def require_states(count: int, place: str) -> None:
    """Refuse a chain of `count` states if that is over the limit; `place` names the keys to lower."""
    if count > min(MAX_STATES, _affordable.get() or MAX_STATES):
        size = f"{count:,}" if count < 10**30 else f"about 10^{math.log10(count):.0f}"
        raise LimitError(f"{place}: the chain would have {size} states, and the limit is {MAX_STATES:,}")
