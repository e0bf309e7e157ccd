"""Sizes beyond which jaxrel refuses at once, before it allocates anything."""

import math

from jaxrel.errors import ConfigError

MAX_STATES = 5_000_000
MAX_MACRO_STATES = 200_000
MAX_MOVES = 3_000_000
MAX_FACTOR_ENTRIES = 400_000_000  # stored entries of one model's Kronecker factors
MAX_FORMED_ENTRIES = 30_000_000  # of a chain written out entry by entry, as for export
MAX_DIRECT_ENTRIES = 6_000_000  # of a chain that is solved directly; a larger one stays in factors
MAX_FILL = 12_000_000  # entries of the direct solver's factors; likewise
MAX_MULTIPLY_ADDS = 1_500_000_000  # of one direct factorisation; likewise
MAX_DESIGNS = 1_000_000_000
MAX_RESULT_BYTES = 200 * 10**9


def require_states(count: int, place: str) -> None:
    """Refuse a chain of `count` states if that is over the limit; `place` names the keys to lower."""
    if count > MAX_STATES:
        size = f"{count:,}" if count < 10**30 else f"about 10^{math.log10(count):.0f}"
        raise ConfigError(f"{place}: the chain would have {size} states, and the limit is {MAX_STATES:,}")
