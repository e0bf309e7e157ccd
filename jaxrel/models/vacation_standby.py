"""Cold standby with loss of units, and a repairperson who takes vacations. Continuous time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.chain import FRESH, Chain
from jaxrel.chain.legend import Legend, numbered
from jaxrel.config import Cost, Count, PhaseType, Real, by_phase, model
from jaxrel.core.symbolic import Array
from jaxrel.models.parts.clock import Clock, order_of, report_means
from jaxrel.models.parts.costs import CrewEconomics
from jaxrel.models.parts.sections import require_between, require_units
from jaxrel.models.parts.size import Group, require_size
from jaxrel.models.parts.unit import Unit
from jaxrel.models.parts.workshop import Policy, Queue, WorkshopConfig, count_queues, occupancies, occupancy

EVENTS = (
    "repairable_failure",
    "maintenance",
    "non_repairable_failure",
    "return",
    "extended_vacation",
    "vacation_after_repair",
    "renewal",
)


class VacationPolicy(Policy):
    units: Count
    threshold: Count | None = None


class VacationEconomics(CrewEconomics):
    damage: Cost = 0.0
    crew_away: Real = 0.0
    per_return: Real = 0.0


class VacationStandby(WorkshopConfig):
    policy: VacationPolicy
    vacation: PhaseType | None = None
    economics: VacationEconomics = VacationEconomics()

    def may_be_away(self, sound: int) -> bool:
        return self.vacation is not None and sound >= (self.policy.threshold or 0)

    def damage_cost(self) -> Array:
        return by_phase(self.economics.damage, self.damage_phases, "economics.damage")

    def check(self, place: str) -> None:
        super().check(place)
        require_units(self.policy.units)
        if self.vacation is not None:
            require_between(self.policy.threshold, 1, self.policy.units, "policy.threshold", "policy.units")
        self.damage_cost()
        require_size(self.groups(), "policy.units")

    def orders_at_once(self) -> list[int]:
        crew = max(map(order_of, (self.vacation, *self.job_times().values())))
        return [self.wear.order, self.damage_phases, order_of(self.shock), order_of(self.inspection_in_use), crew]

    def groups(self) -> Iterator[Group]:
        jobs, online = self.jobs(), self.conditions * order_of(self.inspection_in_use)
        for units in self.levels(1, self.policy.units):
            for queued in range(units + 1):
                phases = order_of(self.shock) * (online if queued < units else 1)
                queues, served = count_queues(jobs, queued, in_service=1)
                if self.may_be_away(units):
                    yield queues, queues * order_of(self.vacation) * phases
                if not self.may_be_away(units - queued):
                    yield queues, served * phases


class VacationState(NamedTuple):
    units: int
    queue: Queue
    away: bool

    @property
    def sound(self) -> int:
        return self.units - len(self.queue)


@model("vacation_standby", VacationStandby)
def describe(config: VacationStandby) -> Chain[VacationState]:
    unit, jobs, money = Unit(config, config.preventive), config.jobs(), config.economics
    shock, inspection, vacation = (
        Clock.of(time, discrete=False) for time in (config.shock, config.inspection_in_use, config.vacation)
    )
    worn, struck = unit.fates(wearing=True, shocked=False), unit.fates(wearing=False, shocked=True)
    running_cost = config.wear_cost()[unit.wear_phase] + config.damage_cost()[unit.damage_phase]
    new_system = VacationState(config.policy.units, (), away=config.vacation is not None)

    def phases(state: VacationState) -> dict[str, Array]:
        held = {"shock": shock.initial}
        if state.away:
            held["vacation"] = vacation.initial
        elif state.queue:
            held["job"] = jobs[state.queue[0]].time.initial
        if state.sound:
            held |= {"unit": unit.fresh, "inspection": inspection.initial}
        return held

    def online_unit(here: VacationState) -> None:
        for fates, cause in ((worn, {}), (struck, {"shock": shock.exits})):
            chain.move(here, here, unit=fates.sound, **cause)
            broken = here._replace(queue=(*here.queue, "repair"))
            chain.move(here, broken, unit=fates.broken, inspection=FRESH, **cause, events=["repairable_failure"])
            lose_unit(here, unit=fates.lost, inspection=FRESH, **cause)
        chain.move(here, here, inspection=inspection.moves)
        chain.move(here, here, inspection=inspection.exits, unit=np.diag(~unit.major))
        if config.preventive:
            maintained = here._replace(queue=(*here.queue, "maintenance"))
            chain.move(here, maintained, inspection=inspection.exits, unit=unit.major, events=["maintenance"])

    def lose_unit(here: VacationState, **cause: Any) -> None:
        left = here.units - 1
        if not left:
            chain.move(here, new_system, vacation=FRESH, **cause, events=["non_repairable_failure", "renewal"])
        elif here.away and not config.may_be_away(left):
            chain.move(
                here, VacationState(left, here.queue, False), **cause, events=["non_repairable_failure", "return"]
            )
        else:
            chain.move(here, here._replace(units=left), **cause, events=["non_repairable_failure"])

    def on_vacation(here: VacationState) -> None:
        chain.gauge("crew_away", here)
        chain.move(here, here, vacation=vacation.moves)
        if config.may_be_away(here.sound):
            chain.move(here, here, vacation=vacation.exits, events=["extended_vacation"])
        else:
            chain.move(here, here._replace(away=False), vacation=vacation.exits, events=["return"])

    def at_work(here: VacationState) -> None:
        job, leaves = jobs[here.queue[0]], config.may_be_away(here.sound + 1)
        chain.gauge("crew_busy", here)
        chain.reward(here, -1, job=job.cost)
        chain.move(here, here, job=job.time.moves)
        done = VacationState(here.units, here.queue[1:], away=leaves)
        chain.move(here, done, job=job.time.exits, events=["vacation_after_repair"] if leaves else [])

    places = [f"{name}_{crew}" for name in occupancies(range(1, new_system.units + 1)) for crew in ("present", "away")]
    gauges = ["availability", "crew_away", "crew_busy", "crew_idle", *places]
    chain = Chain(phases, events=EVENTS, gauges=gauges, verified=True)
    chain.legend = Legend(phases={"unit": lambda _: numbered(unit.orders)})
    chain.start(new_system, shock=shock.steady)
    for here in chain.explore():
        chain.gauge(f"{occupancy(here.units, len(here.queue))}_{'away' if here.away else 'present'}", here)
        money.record_availability(chain, here, up=here.sound > 0)
        chain.reward(here, -(money.crew_away if here.away else money.crew))
        chain.move(here, here, shock=shock.moves if here.sound else shock.runs)
        if here.sound:
            chain.reward(here, -1, unit=running_cost)
            online_unit(here)
        if here.away:
            on_vacation(here)
        elif here.queue:
            at_work(here)
        else:
            chain.gauge("crew_idle", here)

    money.pay_for_jobs(chain)
    money.pay_for_units(chain, "renewal", each_time=new_system.units, at_start=new_system.units)
    chain.cost("return", money.per_return)
    chain.cost("extended_vacation", money.per_return)
    report_means(chain, **config.times(), vacation=config.vacation)
    return chain
