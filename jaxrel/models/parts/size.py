"""Refuse a system that is too large from its config alone, before anything is built."""

import math
from collections.abc import Iterable

from jaxrel.core import limits
from jaxrel.core.errors import LimitError

# Past either of these an exact count would only keep the user waiting for the refusal.
_ASTRONOMICAL = 10**100
_PATIENCE = 20_000

Group = tuple[int, int]  # a number of macro-states, and of the states in them all


def require_size(groups: Iterable[Group], place: str) -> None:
    """Add up `groups`, which may be endless, and raise LimitError if they are over the limits."""
    macro_states = states = 0
    for counted, (macros, size) in enumerate(groups):
        macro_states, states = macro_states + macros, states + size
        too_many = states > limits.MAX_STATES or macro_states > limits.MAX_MACRO_STATES
        if states > _ASTRONOMICAL or (too_many and counted > _PATIENCE):
            least = f"{states:,}" if states < 10**30 else f"10^{int(math.log10(states))}"
            raise LimitError(f"{place}: the chain would have at least {least} states{_limits()}")
    limits.require_states(states, place)
    if macro_states > limits.MAX_MACRO_STATES:
        raise LimitError(f"{place}: the chain would have {states:,} states in {macro_states:,} macro-states{_limits()}")


def require_moves(moves: int, place: str) -> None:
    if moves > limits.MAX_MOVES:
        raise LimitError(
            f"{place}: the chain would have at least {moves:,} moves, and the limit is {limits.MAX_MOVES:,}"
        )


def _limits() -> str:
    return f"; the limits are {limits.MAX_STATES:,} states and {limits.MAX_MACRO_STATES:,} macro-states"
