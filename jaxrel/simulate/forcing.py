"""Rare outages, by forcing failures in copies of a history.

The top-level `and` of `up` splits into *modules* that share no group. An *episode* of a module lasts from its first
failed unit until it is whole again, and every moment of downtime lies in an episode of a module that is then down.
(If several are, they share it.) The history itself runs unbiased, which keeps ages, queues and stores right.

A failure with hazard h(t) comes in dt with chance h dt. So we may ignore it where it comes by itself, and instead
make it happen in a copy at times of our choice, with the weight h over the density of those times. Episodes begin in
that way, with a cause picked by its `chance`. While a copy has its record number of failed units, it spawns one child
in each window of time, in which one more unit fails; and it is dropped if such a failure comes by itself. The first
repair is drawn with a longer tail, since long repairs make most outages. Failures that have no hazard, as at the end of
a fixed life, come only by themselves.

This is forcing with balanced failure biasing (Lewis and Bohm, 1984; Nicola, Shahabuddin and Nakayama, IEEE Transactions
on Reliability 50, 2001), done by splitting so that lives need not be exponential.
"""

from typing import Any

import numpy as np

from jaxrel.core.compiling import fragment, kernel, section
from jaxrel.simulate import records as tallies
from jaxrel.simulate.clocks import move_to, next_event, running_clock
from jaxrel.simulate.events import (
    make_shock,
    mode_rates,
    observe,
    see_failure,
    settle,
    sound_units,
    step,
    stop_unit,
    strike,
    touch,
)
from jaxrel.simulate.memory import (
    bank_at,
    cause_at,
    clock_at,
    copy_bytes,
    crew_at,
    group_at,
    index_at,
    law_at,
    mode_at,
    module_at,
    node_at,
    shock_at,
    stage_at,
    state_at,
    tally_at,
    term_at,
    tournament_at,
)
from jaxrel.simulate.records import NONE, CauseKind
from jaxrel.simulate.variates import exponential, hazard, mixed, next_bits, uniform

DEPTH = 16  # of copies of copies; in the last, failures come only by themselves
_BYTES_PER_EVENT = 2500  # that take as long to copy as an event takes to make
_MOST_EVENTS = 100_000  # of one episode with all its copies; a module that is never whole again would take for ever


@kernel
def run_forced(address: int, copies: int, until: float, most_events: int) -> bool:
    """Run a history, with `DEPTH` copies of its plant at another address. Return False if an episode did not end."""
    state = state_at(address)
    _count_modules(state)
    spawn_time = state.now + exponential(next_bits(state, state)) / state.spawn_rate
    while state.events < most_events:
        time = next_event(state)[0]
        if min(time, spawn_time) > until:
            move_to(state, until)
            break
        if spawn_time < time:
            move_to(state, spawn_time)
            spawn_time += exponential(next_bits(state, state)) / state.spawn_rate
            if not _forced_episode(state, copies):
                return False
            continue
        step(state)
        for number in range(state.module_count if state.modules_begun else 0):
            module = module_at(state, number)
            natural, module.begun = module.begun and not _is_forced(state, number), False
            if natural and _episode(state, copies, _copied(state, state, copies, 1.0), number) < 0:
                return False
        state.modules_begun = 0
    return True


@kernel
def _count_modules(state: Any) -> None:
    """They are not kept up while a history runs plainly."""
    for number in range(state.module_count):
        module_at(state, number).failed = 0
    for number in range(state.group_count):
        group = group_at(state, number)
        group.missing = group.failed + group.preventive
        if group.module != NONE:
            module_at(state, group.module).failed += group.missing


@kernel
def _copied(history: Any, parent: Any, address: int, weight: float) -> Any:
    """A copy with random numbers of its own from now on."""
    bits, child = next_bits(parent, parent), state_at(address)
    copy_bytes(child, parent, parent.changing_size)
    child.salt, child.weight, child.window_end, child.spawn_time = mixed(bits), weight, 0.0, np.inf
    history.events += np.uint64(1) + parent.changing_size // np.uint64(_BYTES_PER_EVENT)
    return child


@section
def _forced_episode(state: Any, copies: int) -> bool:
    share, low, high = uniform(next_bits(state, state)), 0, state.cause_count - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cause_at(state, middle).cumulative < share else (low, middle)
    cause = cause_at(state, low)
    state.events += np.uint64(1)
    rate = 0.0 if module_at(state, cause.module).failed else _hazard_of(state, cause)
    if rate > 0:
        child = _copied(state, state, copies, rate / (cause.chance * state.spawn_rate))
        child.stretch_module = cause.module
        _force(child, cause, rate)
        downtime = _episode(state, copies, child, np.int64(cause.module))
        cause.square += downtime**2 * cause.chance
        return downtime >= 0
    return True


@kernel
def _episode(history: Any, copies: int, state: Any, number: int) -> float:
    """Follow a first copy and all its children, depth first. Return their downtime, or -1 if they do not end."""
    depth, size, before = 0, np.int64(history.size), tally_at(history, tallies.DOWN).forced
    last = history.events + np.uint64(_MOST_EVENTS)
    state.record, state.had_outage = 0, False
    _credit_outage(history, state, number)
    while depth >= 0:
        state = state_at(copies + depth * size)
        failed, time = module_at(state, number).failed, next_event(state)[0]
        if not failed:
            depth -= 1
            continue
        if time == np.inf or history.events > last:
            return -1.0
        state.record = max(state.record, failed)
        forcing = failed == state.record and depth + 1 < DEPTH and not _share(state, number)
        if forcing and state.now >= state.window_end:
            _open_window(state, number)
        spawning = state.spawn_time < time
        # A window may end between events, where the next one must open.
        until = min(state.spawn_time, time, state.window_end if forcing else np.inf)
        _credit_time(history, state, number, until - state.now)
        history.events += np.uint64(1)
        if until < time:
            move_to(state, until)
            if spawning and until == state.spawn_time:
                state.spawn_time = np.inf
                if forcing and _spawn(history, state, copies + (depth + 1) * size, number):
                    depth += 1
        else:
            step(state)
            if forcing and _is_forced(state, number):
                depth -= 1
            else:
                _credit_outage(history, state, number)
    return tally_at(history, tallies.DOWN).forced - before


@section
def _open_window(state: Any, number: int) -> None:
    """It lasts until the first work on the module ends; with none under way, until the next event on real time."""
    module, end = module_at(state, number), np.inf
    for place in range(module.first_group, module.first_group + module.groups):
        group = group_at(state, index_at(state, place).value)
        bank = crew_at(state, group.crew).bank
        for at in range(bank_at(state, bank).count if group.missing else 0):
            clock = clock_at(state, running_clock(state, bank, at))
            if group_at(state, clock.owner).module == number:
                end = min(end, clock.ends)
    if end == np.inf:
        end = _next_service(state)
    state.window_end, state.window_length = end, end - state.now
    state.spawn_time = state.now + uniform(next_bits(state, state)) * state.window_length


@kernel
def _next_service(state: Any) -> float:
    """The next event on real time but for shocks, since a window must not depend on when a forced failure comes."""
    soonest, leaves = np.inf, state.leaves
    for place in range(state.shock_count, state.clock_count - state.ageing_clocks):
        soonest = min(soonest, tournament_at(state, 2 * state.ageing_leaves + leaves + place).time)
    return soonest


@section
def _spawn(history: Any, state: Any, address: int, number: int) -> bool:
    """Half of the time the cause is picked by its hazard, and half of the time evenly, so that none is overlooked."""
    module, total, possible = module_at(state, number), 0.0, 0
    for place in range(module.first_cause, module.first_cause + module.causes):
        cause = cause_at(state, place)
        cause.hazard = _hazard_of(state, cause)
        total, possible = total + cause.hazard, possible + (cause.hazard > 0)
    left, picked, chance = uniform(next_bits(state, state)), NONE, 0.0
    for place in range(module.first_cause, module.first_cause + module.causes):
        cause = cause_at(state, place)
        if cause.hazard > 0 and left > 0:
            picked, chance = place, (cause.hazard / total + 1 / possible) / 2
            left -= chance
    if picked == NONE:
        return False
    cause = cause_at(state, picked)
    child = _copied(history, state, address, state.weight * cause.hazard * state.window_length / chance)
    _force(child, cause, cause.hazard)
    _credit_outage(history, child, number)
    return True


@fragment
def _unit_hazard(state: Any, group: Any, slot: int) -> float:
    clock = clock_at(state, slot)
    if clock.detail + 1 < group.stages:
        return 0.0
    law = law_at(state, stage_at(state, group.first_stage + clock.detail).law)
    return hazard(law, state.age - clock.began) if law.has_hazard else 0.0


@kernel
def _hazard_of(state: Any, cause: Any) -> float:
    if cause.kind == CauseKind.SHOCK:
        shock = shock_at(state, cause.owner)
        law = law_at(state, shock.law)
        return hazard(law, state.now - clock_at(state, shock.clock).began) if law.has_hazard else 0.0
    if state.frozen:
        return 0.0
    if cause.kind != CauseKind.LIFE:
        alone, together = mode_rates(state, mode_at(state, cause.owner))
        return alone if cause.kind == CauseKind.ALONE else together
    group, total = group_at(state, cause.owner), 0.0
    for place in range(bank_at(state, group.lives).count):
        total += _unit_hazard(state, group, running_clock(state, group.lives, place))
    return total


@kernel
def _force(state: Any, cause: Any, rate: float) -> None:
    if cause.kind == CauseKind.SHOCK:
        make_shock(state, cause.owner)
    elif cause.kind == CauseKind.LIFE:
        group = group_at(state, cause.owner)
        left, place = uniform(next_bits(state, state)) * rate, bank_at(state, group.lives).count - 1
        while place > 0:
            left -= _unit_hazard(state, group, running_clock(state, group.lives, place))
            if left <= 0:
                break
            place -= 1
        stop_unit(state, group, running_clock(state, group.lives, place))
        see_failure(state, group, group.first_job)
        touch(state, cause.owner)
    else:
        mode = mode_at(state, cause.owner)
        common = cause.kind == CauseKind.COMMON
        strike(state, mode, sound_units(state, group_at(state, mode.group), mode.dormant) if common else 1)
    settle(state)
    observe(state)


@kernel
def _is_forced(state: Any, number: int) -> bool:
    """Whether the last event is one that forcing makes for this module."""
    if state.failed_group != NONE:
        return group_at(state, state.failed_group).module == number
    module = module_at(state, number)
    for place in range(module.first_cause, module.first_cause + module.causes * (state.failed_shock != NONE)):
        if cause_at(state, place).kind == CauseKind.SHOCK and cause_at(state, place).owner == state.failed_shock:
            return True
    return False


@kernel
def _share(state: Any, number: int) -> float:
    """Of the terms that are down, those of this module."""
    own = down = 0
    for place in range(0 if state.up else state.term_count):
        term = term_at(state, place)
        if node_at(state, term.node).value <= 0:
            own, down = own + (term.module == number), down + 1
    return own / max(down, 1)


@kernel
def _credit_time(history: Any, state: Any, number: int, time: float) -> None:
    module, amount = module_at(state, number), state.weight * time
    for place in range(module.first_group, module.first_group + module.groups):
        group = group_at(state, index_at(state, place).value)
        tally_at(history, group.tally + tallies.GROUP_DOWN).forced += amount * group.down
    if state.down:
        amount *= _share(state, number)
        tally_at(history, tallies.DOWN).forced += amount
        for place in range(state.group_count):
            group = group_at(state, place)
            tally_at(history, group.tally + tallies.BOTH_DOWN).forced += amount * group.down


@kernel
def _credit_outage(history: Any, state: Any, number: int) -> None:
    if state.outage_now:
        amount = state.weight * _share(state, number)
        tally_at(history, tallies.OUTAGE).forced += amount
        tally_at(history, tallies.FIRST_OUTAGE).forced += amount * (not state.had_outage)
        state.had_outage |= amount > 0
