"""The future events of a history, and the tallies of its past.

Clocks stand in two tournament trees: those that run on the plant's age, and those that run on real time. A leaf has a
clock's end, and each inner node the earlier of its two children, so the root has the next event.
"""

import math
from typing import Any

import numpy as np

from jaxrel.core.compiling import fragment, kernel
from jaxrel.simulate.memory import bank_at, clock_at, select, tally_at, tournament_at


@kernel
def schedule(state: Any, number: int, time: float) -> None:
    """Set when a clock runs out, on its own scale of time."""
    base, place = 0, state.ageing_leaves + number
    if number >= state.ageing_clocks:
        base, place = 2 * state.ageing_leaves, state.leaves + number - state.ageing_clocks
    tournament_at(state, base + place).time = time
    while place > 1:
        rival = tournament_at(state, base + (place ^ 1))
        number = select(rival.time < time, rival.clock, number)
        time = rival.time if rival.time < time else time
        place >>= 1
        parent = tournament_at(state, base + place)
        parent.time, parent.clock = time, number


@fragment
def next_event(state: Any) -> tuple[float, int]:
    """Its time and its clock. At a tie, a repair ends before a life does."""
    ageing, real = tournament_at(state, 1), tournament_at(state, 2 * state.ageing_leaves + 1)
    if ageing.time + state.paused < real.time and not state.frozen:
        return ageing.time + state.paused, ageing.clock
    return real.time, real.clock


@fragment
def move_to(state: Any, time: float) -> None:
    state.now = max(time, state.now)
    if state.frozen:
        state.paused = state.now - state.age
    else:
        state.age = state.now - state.paused
    if state.discount > 0:
        state.discount_factor = math.exp(-state.discount * state.now)


@fragment
def open_clock(state: Any, number: int) -> int:
    """An idle clock of a bank, which now counts as running."""
    bank = bank_at(state, number)
    bank.count += 1
    return clock_at(state, bank.first + bank.count - 1).member


@fragment
def running_clock(state: Any, number: int, place: int) -> int:
    return clock_at(state, bank_at(state, number).first + place).member


@fragment
def close_clock(state: Any, number: int) -> None:
    """Stop a bank's clock. The last that runs takes its place, so go through a bank from the end."""
    clock = clock_at(state, number)
    bank = bank_at(state, clock.bank)
    bank.count -= 1
    last = clock_at(state, bank.first + bank.count)
    clock_at(state, bank.first + clock.place).member = last.member
    clock_at(state, last.member).place = clock.place
    last.member, clock.place = number, bank.count
    schedule(state, number, np.inf)


@fragment
def set_gauge(state: Any, number: int, value: float) -> None:
    tally = tally_at(state, number)
    tally.total += tally.value * (state.now - tally.since)
    if state.discount > 0:  # as if the new value were to last for ever
        tally.present += (value - tally.value) * state.discount_factor / state.discount
    tally.value, tally.since = value, state.now


@fragment
def add_to_tally(state: Any, number: int, amount: float) -> None:
    tally_at(state, number).total += amount


@fragment
def count_event(state: Any, number: int) -> None:
    tally = tally_at(state, number)
    tally.total += 1
    tally.present += state.discount_factor


@fragment
def read_tally(state: Any, number: int) -> tuple[float, float, float]:
    """Its value now, its total so far, and that total discounted to time 0."""
    tally = tally_at(state, number)
    total = tally.total + tally.value * (state.now - tally.since)
    if state.discount > 0:
        return tally.value, total, tally.present - tally.value * state.discount_factor / state.discount
    return tally.value, total, total
