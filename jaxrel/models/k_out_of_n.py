"""Of n identical units, all in use at once, k are needed; one repairperson serves them. Discrete time.

The sound units are lumped: one phase, `sound`, holds the multiset of their conditions.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np

from jaxrel.chain import FRESH, Chain
from jaxrel.chain.legend import Legend, lumped
from jaxrel.chain.lumping import build_together, count_multisets
from jaxrel.config import Count, model
from jaxrel.core.symbolic import Array, sojourn_times
from jaxrel.models.parts.clock import Clock, order_of, report_means
from jaxrel.models.parts.ratio import ratio
from jaxrel.models.parts.sections import Wear, require_between, require_units
from jaxrel.models.parts.size import Group, require_moves, require_size
from jaxrel.models.parts.sound_units import SoundUnits
from jaxrel.models.parts.unit import Unit
from jaxrel.models.parts.workshop import Policy, Queue, WorkshopConfig, count_queues, occupancies, occupancy

EVENTS = ("repairable_failure", "maintenance", "non_repairable_failure", "renewal")


class RequiredPolicy(Policy):
    units: Count
    required: Count


class KOutOfN(WorkshopConfig):
    discrete: ClassVar[bool] = True

    policy: RequiredPolicy

    def check(self, place: str) -> None:
        super().check(place)
        require_units(self.policy.units)
        require_between(self.policy.required, 1, self.policy.units, "policy.required", "policy.units")
        require_size(self.groups(), "policy.units")

    def groups(self) -> Iterator[Group]:
        jobs = self.jobs()
        for units in self.levels(self.policy.required, self.policy.units):
            for queued in range(units + 1):
                queues, served = count_queues(jobs, queued, in_service=1)
                clocks = order_of(self.shock) * (order_of(self.inspection_in_use) if queued < units else 1)
                yield queues, served * clocks * count_multisets(self.conditions, units - queued)


class KOutOfNState(NamedTuple):
    sound: int
    queue: Queue


@model("k_out_of_n", KOutOfN)
def describe(config: KOutOfN) -> Chain[KOutOfNState]:
    units, required, money = config.policy.units, config.policy.required, config.economics
    unit, jobs = Unit(config, config.preventive), config.jobs()
    shock, inspection = (Clock.of(time, discrete=True) for time in (config.shock, config.inspection_in_use))
    together, new_system = _sound_units(config, unit, shock, inspection), KOutOfNState(units, ())
    new_units = cache(lambda sound: together.multisets.drawn(sound, unit.fresh).dense().ravel())
    in_wear_phase = cache(lambda sound, phase: together.multisets.total(sound, unit.wear_phase == phase))

    def phases(state: KOutOfNState) -> dict[str, Array]:
        held = {"shock": shock.initial}
        if state.sound:
            held["inspection"] = inspection.initial
        if state.queue:
            held["job"] = jobs[state.queue[0]].time.initial
        return held | {"sound": new_units(state.sound)}

    def step(here: KOutOfNState, up: bool, may_lose: int) -> None:
        inspections = inspection.outcomes("inspection") if here.sound else [(False, {})]
        work = Clock.of(jobs[here.queue[0]].time, discrete=True).outcomes("job") if here.queue else [(False, {})]
        for shocked, shock_clock in shock.outcomes("shock"):
            for lost, move in together.renewals(here.sound, up, shocked).items():
                if lost > may_lose:
                    events = {"non_repairable_failure": lost, "renewal": 1}
                    chain.move(here, new_system, sound=move, inspection=FRESH, **shock_clock, events=events)
            for (inspected, inspection_clock), (ended, job) in product(inspections, work):
                outcomes = together.outcomes(here.sound, up, shocked, inspected, ended)
                for (broken, maintained, lost), move in outcomes.items():
                    if lost <= may_lose:
                        queue = here.queue[ended:] + ("repair",) * broken + ("maintenance",) * maintained
                        there = KOutOfNState(here.sound - broken - maintained - lost + ended, queue)
                        events = {
                            "repairable_failure": broken,
                            "maintenance": maintained,
                            "non_repairable_failure": lost,
                        }
                        chain.move(here, there, sound=move, **shock_clock, **inspection_clock, **job, events=events)

    levels = range(required, units + 1)
    gauges = ["availability", "crew_busy", "crew_idle", *(f"occupancy.units{n}" for n in levels), *occupancies(levels)]
    chain = Chain(phases, discrete=True, events=EVENTS, gauges=gauges, verified=True)
    conditions = cache(lambda sound: {"sound_phases": lumped(sound, unit.orders)} if len(unit.fresh) > 1 else {})
    chain.legend = Legend(phases={"sound": lambda state: conditions(state.sound)})
    chain.start(new_system, shock=shock.steady)
    for here in chain.explore():
        up, left = here.sound >= required, here.sound + len(here.queue)
        chain.gauge(f"occupancy.units{left}", here)
        chain.gauge(occupancy(left, len(here.queue)), here)
        chain.gauge("crew_busy" if here.queue else "crew_idle", here)
        money.record_availability(chain, here, up)
        chain.reward(here, -money.crew)
        if here.queue:
            chain.reward(here, -1, job=jobs[here.queue[0]].cost)
        if up:
            for phase, cost in enumerate(config.wear_cost()):
                chain.reward(here, -cost, sound=in_wear_phase(here.sound, phase))
        step(here, up, may_lose=left - required)

    money.pay_for_jobs(chain)
    money.pay_for_units(chain, "renewal", each_time=units, at_start=units)
    report_means(chain, **config.times())
    _report_wear_by_outcome(chain, config.wear)
    return chain


def _sound_units(config: KOutOfN, unit: Unit, shock: Clock, inspection: Clock) -> SoundUnits:
    """The moves grow far faster than the states, so a system that has room for its states may yet be refused here."""
    units, required, kinds = config.policy.units, config.policy.required, len(config.jobs())
    place = f"policy.units ({sum(states for _, states in config.groups()):,} states)"
    together = SoundUnits(unit, units, place)
    clocks = product(shock.outcomes("shock"), inspection.outcomes("inspection"))
    steps = [together.step(True, shocked, inspected) for (shocked, _), (inspected, _) in clocks]
    moves_while_up = (
        kinds**queued * (2 if queued else 1) * step.count(left - queued, most=left - required)
        for left in config.levels(required, units)
        for queued, step in product(range(left - required + 1), steps)
    )
    require_moves(sum(moves_while_up), place)
    build_together(together.multisets, steps, units)
    return together


def _report_wear_by_outcome(chain: Chain[KOutOfNState], wear: Wear) -> None:
    """The mean life under wear alone, given that it ends in a repairable failure, and given that it does not."""
    visits = sojourn_times(wear.initial, wear.moves, wear.exits)
    weighted_by_age = sojourn_times(visits, wear.moves, wear.exits)
    for name, failure in zip(("repairable", "non_repairable"), wear.failures(), strict=True):
        chain.derive(f"mean_time.wear_{name}", ratio, np.dot(weighted_by_age, failure), np.dot(visits, failure))
