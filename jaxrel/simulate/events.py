"""What each event does to a plant: the rules of docs/models/components.md, for one history.

Only a unit that runs or is being worked on has a clock. The others have no age, and are only counted. An event changes
the counts of the groups that it touches. `settle` then starts spares, backups and repairs, and `observe` finds whether
the system is up once all that takes no time has happened.
"""

from typing import Any

import numpy as np

from jaxrel.core.compiling import fragment, kernel, section
from jaxrel.simulate import records as tallies
from jaxrel.simulate.clocks import (
    add_to_tally,
    close_clock,
    count_event,
    move_to,
    next_event,
    open_clock,
    running_clock,
    schedule,
    set_gauge,
)
from jaxrel.simulate.memory import (
    bank_at,
    block_at,
    clock_at,
    crew_at,
    group_at,
    index_at,
    job_at,
    law_at,
    mode_at,
    module_at,
    node_at,
    occasion_at,
    pending_at,
    shock_at,
    stack_at,
    stage_at,
    state_at,
    store_at,
)
from jaxrel.simulate.records import NONE, ClockKind, Family, NodeKind, OccasionKind
from jaxrel.simulate.variates import (
    draw,
    draw_stretched,
    exponential,
    hazard,
    mixed,
    next_bits,
    next_job_bits,
    through_phases,
    uniform,
)

ON_TIME = 1e-12  # times this close, in relative terms, are one instant of the calendar
_RETRY = 1e-3  # of its mean, after which a fixed life that `max_failed` held back tries again to end


@kernel
def begin(address: int, seed: Any, history: int, staggered: bool) -> None:
    """Begin the history of this number in a block that holds a new plant.

    If `staggered`, each unit is at a random point of its first life, so that time 0 is forgotten sooner.
    """
    state = state_at(address)
    state.salt = mixed(mixed(seed) ^ np.uint64(history))
    for number in range(state.group_count):
        group = group_at(state, number)
        for _ in range(0 if group.stopped else group.running):
            group.waiting -= 1
            slot = _start_unit(state, group)
            clock = clock_at(state, slot)
            if staggered and clock.ends < np.inf and _loses_step(state, group):
                age = uniform(next_bits(state, group)) * min(clock.ends, clock.limit)
                clock.began, clock.ends, clock.limit = -age, clock.ends - age, clock.limit - age
                schedule(state, slot, min(clock.ends, clock.limit))
        touch(state, number)
    for slot in range(state.ageing_clocks, state.clock_count):
        clock = clock_at(state, slot)
        if clock.kind == ClockKind.SHOCK or clock.kind == ClockKind.INSPECTION:
            _restart(state, slot)
        elif clock.kind == ClockKind.SURVEY and state.survey_gap > 0:
            schedule(state, slot, state.survey_gap * exponential(next_bits(state, clock)))
    for number in range(state.crew_count):
        _touch_crew(state, number)
    for number in range(state.store_count):
        _restock(state, store_at(state, number), 0)
    _schedule_calendar(state)
    set_gauge(state, tallies.ELAPSED, 1.0)
    settle(state)
    if state.output_node != NONE:
        state.full_output = node_at(state, state.output_node).value
    observe(state)


@fragment
def _loses_step(state: Any, group: Any) -> bool:
    """Whether its units drift apart in time. With fixed lives and repairs they never do, so their start matters."""
    life, repair = stage_at(state, group.first_stage).law, job_at(state, group.first_job).law
    return law_at(state, life).family != Family.FIXED or (
        repair != NONE and law_at(state, repair).family != Family.FIXED
    )


@kernel
def step(state: Any) -> None:
    """Go on to the next event, which must exist, and make it and all others of that instant."""
    state.failed_group = state.failed_shock = NONE
    time, slot = next_event(state)
    move_to(state, time)
    while time <= state.now:
        state.events += np.uint64(1)
        _ring(state, slot)
        settle(state)
        time, slot = next_event(state)
    observe(state)


@section
def _ring(state: Any, slot: int) -> None:
    clock = clock_at(state, slot)
    kind, owner = clock.kind, clock.owner
    if kind == ClockKind.LIFE:
        _end_stage(state, slot)
    elif kind == ClockKind.JOB:
        group = group_at(state, owner)
        close_clock(state, slot)
        group.preventive -= job_at(state, clock.detail).preventive
        _return_unit(state, owner)
        _touch_crew(state, group.crew)
    elif kind == ClockKind.DELIVERY:
        store = store_at(state, owner)
        close_clock(state, slot)
        _restock(state, store, 1)
        for place in range(store.crews if store.shelf == 1 else 0):
            _touch_crew(state, index_at(state, store.first_crew + place).value)
    else:
        _ring_seldom(state, slot)


@section
def _ring_seldom(state: Any, slot: int) -> None:
    clock = clock_at(state, slot)
    kind, owner = clock.kind, clock.owner
    if kind == ClockKind.MODE:
        _strike_at_random(state, owner)
    elif kind == ClockKind.RESUPPLY:
        close_clock(state, slot)
        _return_unit(state, owner)
    elif kind == ClockKind.CREW:
        _end_absence(state, owner)
    elif kind == ClockKind.SHOCK:
        make_shock(state, owner)
    elif kind == ClockKind.INSPECTION:
        _restart(state, slot)
        _inspect(state, owner)
    elif kind == ClockKind.CALENDAR:
        _keep_calendar(state)
    elif kind == ClockKind.GRACE:
        schedule(state, slot, np.inf)
        clock.detail = True  # it has run out
    else:
        schedule(state, slot, state.now + state.survey_gap * exponential(next_bits(state, clock)))
        _survey(state)


@kernel
def _restart(state: Any, slot: int) -> None:
    """For a clock on real time whose `detail` is its law."""
    clock = clock_at(state, slot)
    clock.began = state.now
    schedule(state, slot, state.now + draw(state, clock.detail, next_bits(state, clock)))


# Units


@fragment
def touch(state: Any, number: int) -> None:
    group = group_at(state, number)
    if not group.pending:
        group.pending = True
        pending_at(state, state.touched).value = number
        state.touched += 1


@fragment
def sound_units(state: Any, group: Any, dormant: bool) -> int:
    """Those that wait, or those that run."""
    return group.waiting if dormant else bank_at(state, group.lives).count


@fragment
def _vacancies(state: Any, group: Any) -> int:
    return 0 if group.stopped else group.running - bank_at(state, group.lives).count - group.hidden


@kernel
def _start_unit(state: Any, group: Any) -> int:
    slot = open_clock(state, group.lives)
    clock_at(state, slot).limit = state.age + group.replace_at
    _enter_stage(state, group, slot, 0)
    return slot


@fragment
def _enter_stage(state: Any, group: Any, slot: int, number: int) -> None:
    clock, stage = clock_at(state, slot), stage_at(state, group.first_stage + number)
    stage.count += 1
    clock.detail, clock.began = number, state.age
    if state.limited and stage.law != NONE and law_at(state, stage.law).family == Family.PHASES:
        time, clock.phase = through_phases(state, law_at(state, stage.law), NONE, next_bits(state, clock))
    else:
        time = draw(state, stage.law, next_bits(state, clock))
    clock.ends = state.age + time
    schedule(state, slot, min(clock.ends, clock.limit))


@kernel
def stop_unit(state: Any, group: Any, slot: int) -> None:
    stage_at(state, group.first_stage + clock_at(state, slot).detail).count -= 1
    close_clock(state, slot)


@fragment
def _return_unit(state: Any, number: int) -> None:
    """A unit that is as new runs at once if there is a place for it, with no risk of failing to start."""
    group = group_at(state, number)
    if _vacancies(state, group) > 0:
        _start_unit(state, group)
    else:
        group.waiting += 1
    touch(state, number)


@section
def _end_stage(state: Any, slot: int) -> None:
    clock = clock_at(state, slot)
    number, group = clock.owner, group_at(state, clock.owner)
    stage = stage_at(state, group.first_stage + clock.detail)
    touch(state, number)
    if clock.limit <= clock.ends:
        count_event(state, group.tally + tallies.REPLACED)
        _send_for_service(state, group, slot)
    elif clock.detail + 1 < group.stages:
        stage.count -= 1
        _enter_stage(state, group, slot, clock.detail + 1)
    elif state.limited and state.room < 1:
        _hold_back(state, law_at(state, stage.law), slot)
    else:
        state.failed_group = number if law_at(state, stage.law).has_hazard else NONE
        stop_unit(state, group, slot)
        see_failure(state, group, group.first_job)


@kernel
def _hold_back(state: Any, law: Any, slot: int) -> None:
    """`max_failed` ignores this failure, so the unit goes on from the phase or the hazard that it has reached."""
    clock = clock_at(state, slot)
    bits = next_bits(state, clock)
    if law.family == Family.PHASES:
        time, clock.phase = through_phases(state, law, clock.phase, bits)
    elif law.family == Family.FIXED:
        time = _RETRY * law.mean
    elif law.family == Family.GAMMA:
        time = law.scale * exponential(bits)
    else:
        time = exponential(bits) / hazard(law, state.age - clock.began)
    clock.ends = state.age + time
    schedule(state, slot, min(clock.ends, clock.limit))


@kernel
def see_failure(state: Any, group: Any, number: int) -> None:
    """A unit, which no count now holds, is seen to have failed. It is scrapped, or queues for this job."""
    if group.scrap > 0 and uniform(next_bits(state, group)) < group.scrap:
        if group.resupply != NONE:
            count_event(state, group.tally + tallies.BOUGHT)
            time = draw(state, group.resupply, next_bits(state, group))
            schedule(state, open_clock(state, group.supplies), state.now + time)
    elif job_at(state, number).law != NONE:
        _enqueue(state, group, number)
        if group.store != NONE:
            store = store_at(state, group.store)
            count_event(state, store.tally + tallies.ORDERED)
            schedule(state, open_clock(state, store.bank), state.now + draw(state, store.law, next_bits(state, store)))


@kernel
def _send_for_service(state: Any, group: Any, slot: int) -> None:
    """Preventive work, which is the group's last job. If it takes no time, the unit is made new in its place."""
    stop_unit(state, group, slot)
    service = group.first_job + group.jobs - 1
    if job_at(state, service).law == NONE:
        _start_unit(state, group)
    else:
        group.preventive += 1
        _enqueue(state, group, service)


@kernel
def _start_spares(state: Any, group: Any) -> None:
    """Try the waiting units in random order, until the places are filled."""
    room = state.room + group.failed - _failed_units(state, group)
    while _vacancies(state, group) > 0 and group.waiting + group.dormant > 0:
        tried = int(uniform(next_bits(state, group)) * (group.waiting + group.dormant)) if group.dormant else 0
        if tried < group.dormant:
            for number in range(group.first_mode, group.first_mode + group.modes):
                mode = mode_at(state, number)
                if mode.dormant and 0 <= tried < mode.hidden:
                    _reveal(state, mode, 1)
                    break
                tried -= mode.hidden * mode.dormant
            continue
        group.waiting -= 1
        if group.fails_to_start > 0 and uniform(next_bits(state, group)) < group.fails_to_start and room > 0:
            room -= 1
            see_failure(state, group, group.first_job)
        else:
            _start_unit(state, group)


@fragment
def _failed_units(state: Any, group: Any) -> int:
    return group.units - bank_at(state, group.lives).count - group.waiting - group.preventive


# Failure modes and shocks


@fragment
def mode_rates(state: Any, mode: Any) -> tuple[float, float]:
    """At which one unit fails alone, and at which all fail together."""
    count = sound_units(state, group_at(state, mode.group), mode.dormant)
    return mode.rate * (1 - mode.beta) * count, mode.rate * mode.beta * (count > 0)


@section
def _strike_at_random(state: Any, number: int) -> None:
    group = group_at(state, number)
    left, picked, common = uniform(next_bits(state, group)) * group.rate, NONE, False
    for place in range(group.first_mode, group.first_mode + group.modes):
        alone, together = mode_rates(state, mode_at(state, place))
        if left > 0 and alone + together > 0:
            left, picked, common = left - alone - together, place, left > alone and together > 0
    mode = mode_at(state, picked)
    victims = sound_units(state, group, mode.dormant) if common else 1
    state.failed_group = number
    strike(state, mode, victims if victims <= state.room else 0)


@kernel
def strike(state: Any, mode: Any, victims: int) -> None:
    """So many of the units that a mode can strike fail, chosen at random."""
    group = group_at(state, mode.group)
    touch(state, mode.group)
    for _ in range(victims):
        if mode.dormant:
            group.waiting -= 1
        else:
            place = int(uniform(next_bits(state, group)) * bank_at(state, group.lives).count)
            stop_unit(state, group, running_clock(state, group.lives, place))
        if mode.tested:
            mode.hidden += 1
            group.dormant += mode.dormant
            group.hidden += not mode.dormant
        else:
            see_failure(state, group, mode.job)


@kernel
def _reveal(state: Any, mode: Any, count: int) -> None:
    group = group_at(state, mode.group)
    for _ in range(count):
        mode.hidden -= 1
        group.dormant -= mode.dormant
        group.hidden -= not mode.dormant
        see_failure(state, group, mode.job)


@kernel
def make_shock(state: Any, number: int) -> None:
    """A unit that two modes would strike fails by the first. The modes of one group stand together."""
    shock, total = shock_at(state, number), 0
    _restart(state, shock.clock)
    state.failed_shock = number if law_at(state, shock.law).has_hazard else NONE
    last, running, waiting = NONE, 0, 0
    for place in range(0 if state.frozen else shock.modes):
        mode = mode_at(state, index_at(state, shock.first_mode + place).value)
        group = group_at(state, mode.group)
        if mode.group != last:
            last, running, waiting = mode.group, bank_at(state, group.lives).count, group.waiting
        mode.victims = 0
        for _ in range(waiting if mode.dormant else running):
            mode.victims += uniform(next_bits(state, group)) < mode.chance
        waiting -= mode.victims * mode.dormant
        running -= mode.victims * (not mode.dormant)
        total += mode.victims
    for place in range(shock.modes if 0 < total <= state.room else 0):
        mode = mode_at(state, index_at(state, shock.first_mode + place).value)
        strike(state, mode, mode.victims)


# Tests, inspections and overhauls


@section
def _keep_calendar(state: Any) -> None:
    for kind in (OccasionKind.TEST.value, OccasionKind.INSPECTION.value, OccasionKind.OVERHAUL.value):
        for number in range(state.occasion_count):
            occasion = occasion_at(state, number)
            if occasion.kind == kind and occasion.first + occasion.due * occasion.every <= state.now * (1 + ON_TIME):
                occasion.due += 1
                count_event(state, occasion.tally)
                if kind == OccasionKind.TEST:
                    mode = mode_at(state, occasion.owner)
                    if mode.hidden:
                        _reveal(state, mode, mode.hidden)
                        touch(state, mode.group)
                elif kind == OccasionKind.INSPECTION:
                    _inspect(state, occasion.owner)
                else:
                    _send_from_stage(state, occasion.owner, np.int32(0))
        settle(state)
    _schedule_calendar(state)


@kernel
def _schedule_calendar(state: Any) -> None:
    soonest = np.inf
    for number in range(state.occasion_count):
        occasion = occasion_at(state, number)
        soonest = min(soonest, occasion.first + occasion.due * occasion.every)
    schedule(state, state.calendar_clock, soonest)


@kernel
def _inspect(state: Any, number: int) -> None:
    group = group_at(state, number)
    count_event(state, group.tally + tallies.INSPECTED)
    for _ in range(_send_from_stage(state, number, group.from_stage)):
        count_event(state, group.tally + tallies.SENT)


@kernel
def _send_from_stage(state: Any, number: int, stage: int) -> int:
    """Send every running unit that is in this stage or a later one, and return how many."""
    group, sent = group_at(state, number), 0
    for place in range(bank_at(state, group.lives).count - 1, -1, -1):
        slot = running_clock(state, group.lives, place)
        if clock_at(state, slot).detail >= stage:
            _send_for_service(state, group, slot)
            sent += 1
    if sent:
        touch(state, number)
    return sent


# Crews and stores


@fragment
def _touch_crew(state: Any, number: int) -> None:
    crew = crew_at(state, number)
    state.crews_touched += not crew.pending
    crew.pending, state.last_crew = True, number


@fragment
def _enqueue(state: Any, group: Any, job: int) -> None:
    crew = crew_at(state, group.crew)
    crew.hint = min(crew.hint, group.rank) if crew.queued else group.rank
    job_at(state, job).queued += 1
    group.queued += 1
    crew.queued += 1
    _touch_crew(state, group.crew)


@fragment
def _restock(state: Any, store: Any, parts: int) -> None:
    store.shelf += parts
    set_gauge(state, store.tally + tallies.SHELF, store.shelf)
    set_gauge(state, store.tally + tallies.STOCKOUT, store.shelf == 0)


@kernel
def _dispatch(state: Any, number: int) -> None:
    """Let a crew begin all the work that it can, by priority. No group before its `hint` has a queue."""
    crew = crew_at(state, number)
    crew.pending = False
    if crew.away and not crew.called and crew.vacation == NONE and crew.queued >= crew.threshold:
        if crew.call_out == NONE:
            _come_back(state, crew)
        else:
            crew.called = True
            _restart(state, crew.clock)
    at_work, rank, unseen = bank_at(state, crew.bank), crew.hint, 0 if crew.away else crew.queued
    while unseen and at_work.count < crew.size:
        group = group_at(state, index_at(state, crew.first_group + rank).value)
        rank, unseen = rank + 1, unseen - group.queued
        for place in range(group.first_job, group.first_job + group.jobs * (group.queued > 0)):
            job = job_at(state, place)
            needs_part = group.store != NONE and not job.preventive
            while job.queued and at_work.count < crew.size and (not needs_part or store_at(state, group.store).shelf):
                if needs_part:
                    _restock(state, store_at(state, group.store), -1)
                _begin_job(state, crew, group, place)
    set_gauge(state, crew.tally + tallies.BUSY, at_work.count / crew.size)
    if crew.leaves and not (crew.away or crew.queued or at_work.count):
        crew.away = True
        set_gauge(state, crew.tally + tallies.AWAY, 1.0)
        if crew.vacation != NONE:
            _restart(state, crew.clock)


@section
def _begin_job(state: Any, crew: Any, group: Any, number: int) -> None:
    job, slot, bits = job_at(state, number), open_clock(state, crew.bank), next_job_bits(state, group)
    job.queued -= 1
    group.queued -= 1
    crew.queued -= 1
    if not job.preventive:
        count_event(state, group.tally + tallies.REPAIRED)
    if state.stretch_module != NONE and state.stretch_module == group.module:  # see forcing.py
        time, ratio = draw_stretched(state, job.law, bits)
        state.weight, state.stretch_module = state.weight * ratio, NONE
    else:
        time = draw(state, job.law, bits)
    clock = clock_at(state, slot)
    clock.owner, clock.detail, clock.ends = job.group, number, state.now + time
    schedule(state, slot, clock.ends)


@section
def _end_absence(state: Any, number: int) -> None:
    crew = crew_at(state, number)
    if crew.queued >= crew.threshold:
        schedule(state, crew.clock, np.inf)
        _come_back(state, crew)
        _touch_crew(state, number)
    else:
        _restart(state, crew.clock)


@kernel
def _come_back(state: Any, crew: Any) -> None:
    crew.away = crew.called = False
    set_gauge(state, crew.tally + tallies.AWAY, 0.0)
    count_event(state, crew.tally + tallies.VISITS)


# What follows at once


@kernel
def settle(state: Any) -> None:
    for place in range(state.touched):
        _refresh(state, group_at(state, pending_at(state, place).value))
    state.touched = 0
    for place in range(state.backups):  # each after those that it depends on
        group = group_at(state, index_at(state, state.first_backup + place).value)
        if (node_at(state, group.demand).value > 0) != group.stopped:
            group.stopped = not group.stopped
            while group.stopped and bank_at(state, group.lives).count:
                stop_unit(state, group, running_clock(state, group.lives, 0))
                group.waiting += 1
            _refresh(state, group)
    if state.crews_touched == 1:
        _dispatch(state, state.last_crew)
    elif state.crews_touched:
        for number in range(state.crew_count):  # the first gets the last part
            if crew_at(state, number).pending:
                _dispatch(state, number)
    state.crews_touched = 0


@kernel
def _refresh(state: Any, group: Any) -> None:
    """Start a group's spares, and pass on what its counts now are."""
    group.pending = False
    if group.waiting + group.dormant > 0:
        _start_spares(state, group)
    failed = _failed_units(state, group)
    state.room -= failed - group.failed
    group.failed = failed
    if group.module != NONE and state.spawn_rate > 0:
        _count_in_module(state, group)
    if group.modes:
        group.rate = 0.0
        for number in range(group.first_mode, group.first_mode + group.modes):
            alone, together = mode_rates(state, mode_at(state, number))
            group.rate += alone + together
        schedule(
            state, group.clock, state.age + exponential(next_bits(state, clock_at(state, group.clock))) / group.rate
        )
    sound, value = bank_at(state, group.lives).count, 0.0
    for number in range(group.first_stage, group.first_stage + group.stages):
        value += stage_at(state, number).count * stage_at(state, number).capacity
    if group.stopped:
        sound = min(group.running, group.waiting)
        value = sound * stage_at(state, group.first_stage).capacity
    if (sound < group.needed) != group.down:
        group.down = not group.down
        set_gauge(state, group.tally + tallies.GROUP_DOWN, group.down)
        if state.down:
            set_gauge(state, group.tally + tallies.BOTH_DOWN, group.down)
    _set_leaf(state, group.node, 0.0 if group.down else value)


@fragment
def _count_in_module(state: Any, group: Any) -> None:
    module, missing = module_at(state, group.module), group.failed + group.preventive
    if missing and not module.failed:
        module.begun, state.modules_begun = True, state.modules_begun + 1
    module.failed += missing - group.missing
    group.missing = missing


@kernel
def _set_leaf(state: Any, number: int, value: float) -> None:
    """Give a group's node its value, and bring up to date all the expressions that depend on it."""
    depth = _set_node(state, number, value, 0)
    while depth:
        depth -= 1
        number = stack_at(state, depth).value
        node = node_at(state, number)
        node.stacked = False
        depth = _set_node(state, number, node_value(state, node), depth)


@fragment
def _set_node(state: Any, number: int, value: float, depth: int) -> int:
    node = node_at(state, number)
    if value != node.value:
        change = (value > 0) - (node.value > 0)
        node.value = value
        state.blocks_changed |= node.watched
        for place in range(node.first_parent, node.first_parent + node.parents):
            parent = node_at(state, index_at(state, place).value)
            parent.up += change
            unmoved = parent.kind == NodeKind.AT_LEAST and (parent.up >= parent.needed) == (parent.value > 0)
            if not (unmoved or parent.stacked):
                parent.stacked = True
                stack_at(state, depth).value = index_at(state, place).value
                depth += 1
    return depth


@fragment
def node_value(state: Any, node: Any) -> float:
    if node.kind == NodeKind.AT_LEAST:
        return 1.0 * (node.up >= node.needed)
    value = node_at(state, index_at(state, node.first_child).value).value
    for place in range(node.first_child + 1, node.first_child + node.children):
        other = node_at(state, index_at(state, place).value).value
        if node.kind == NodeKind.SUM:
            value += other
        elif node.kind == NodeKind.PRODUCT:
            value *= other
        else:
            value = min(value, other) if node.kind == NodeKind.MINIMUM else max(value, other)
    return value


@kernel
def observe(state: Any) -> None:
    if state.blocks_changed:
        _observe_blocks(state)
    up = node_at(state, state.up_node).value > 0
    down = not up
    if state.grace != NONE:
        clock = clock_at(state, state.grace_clock)
        if up != state.up:
            clock.detail = False
            time = np.inf if up else state.now + draw(state, state.grace, next_bits(state, clock))
            schedule(state, state.grace_clock, time)
        down = down and clock.detail != 0
    state.up, state.outage_now = up, down and not state.down
    if down != state.down:
        state.down, state.frozen = down, down and state.stops_when_down
        set_gauge(state, tallies.DOWN, down)
        if down:
            count_event(state, tallies.OUTAGE)
            set_gauge(state, tallies.HAS_FAILED, 1.0)
        for number in range(state.group_count):
            group = group_at(state, number)
            if group.down:
                set_gauge(state, group.tally + tallies.BOTH_DOWN, down)


@kernel
def _observe_blocks(state: Any) -> None:
    state.blocks_changed = False
    if state.output_node != NONE:
        output = node_at(state, state.output_node).value
        set_gauge(state, tallies.OUTPUT, output)
        set_gauge(state, tallies.LOST_OUTPUT, state.full_output - output)
    for number in range(state.block_count):
        block = block_at(state, number)
        if (node_at(state, block.node).value <= 0) != block.down:
            block.down = not block.down
            set_gauge(state, block.tally + tallies.BLOCK_DOWN, block.down)
            if block.down:
                count_event(state, block.tally + tallies.BLOCK_OUTAGE)


@section
def _survey(state: Any) -> None:
    """Ask how `up` and `output` turn on each group. Surveys come as a Poisson process, so they see time averages."""
    count_event(state, tallies.SURVEYED)
    if not state.up:
        count_event(state, tallies.SURVEYED_DOWN)
    root, producing = node_at(state, state.up_node), state.output_node != NONE
    output = node_at(state, state.output_node).value if producing else 0.0
    add_to_tally(state, tallies.SURVEYED_LOSS, state.full_output - output)
    for number in range(state.group_count):
        group = group_at(state, number)
        value, up = node_at(state, group.node).value, root.value > 0
        _set_leaf(state, group.node, 1.0 * group.down)
        with_it, without = (root.value > 0, up) if group.down else (up, root.value > 0)
        if producing:
            _set_leaf(state, group.node, group.running * stage_at(state, group.first_stage).capacity)
            add_to_tally(state, group.tally + tallies.REGAINED, node_at(state, state.output_node).value - output)
        _set_leaf(state, group.node, value)
        if not without:
            count_event(state, group.tally + tallies.FATAL)
        if with_it and not without:
            count_event(state, group.tally + tallies.CRITICAL)
            if group.down:
                count_event(state, group.tally + tallies.CRITICAL_AND_DOWN)
