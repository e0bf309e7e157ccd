"""The compiled loops that experiments call. Each takes the addresses of blocks, and releases the GIL."""

from typing import Any

import numpy as np

from jaxrel.core.compiling import kernel
from jaxrel.simulate.clocks import move_to, next_event, read_tally
from jaxrel.simulate.events import ON_TIME, begin, step
from jaxrel.simulate.memory import copy_bytes, state_at


@kernel
def run(address: int, until: float, most_events: int, ends_at_failure: bool) -> bool:
    """Run a history to just after this time. Return False if its events ran out first."""
    state = state_at(address)
    while not (ends_at_failure and state.down):
        time = next_event(state)[0]
        if time > until * (1 + ON_TIME) or time == np.inf:
            move_to(state, until)
            break
        if state.events >= most_events:
            return False
        step(state)
    return True


@kernel
def run_histories(
    new: int, address: int, seed: Any, first: int, times: Any, wanted: Any, most_events: int, out: Any, ends: Any
) -> None:
    """Run histories from a new plant, and read the `wanted` tallies at the ascending times.

    `out` is by history, time, tally, and value, total or present value. An infinite time stands for the first failure.
    `ends` gets each history's last time, its events, and whether it was cut short.
    """
    state = state_at(address)
    for history in range(len(out)):
        copy_bytes(state, state_at(new), state_at(new).size)
        begin(address, seed, first + history, np.bool_(False))
        whole = True
        for at in range(len(times)):
            whole = whole and run(address, times[at], most_events, times[at] == np.inf)
            for place in range(len(wanted)):
                value, total, present = read_tally(state, wanted[place])
                out[history, at, place, 0], out[history, at, place, 1] = value, total
                out[history, at, place, 2] = present
        ends[history, 0], ends[history, 1], ends[history, 2] = state.now, state.events, not whole
