"""One unit under random inspections, whose repair or maintenance depends on the condition found. Discrete time."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np

from jaxrel.chain import FRESH, Chain
from jaxrel.chain.legend import Legend, numbered
from jaxrel.config import Cost, Count, PhaseType, Real, by_phase, model
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Array, as_array
from jaxrel.models.parts.clock import Clock, order_of, report_means
from jaxrel.models.parts.costs import JobEconomics
from jaxrel.models.parts.sections import require_between
from jaxrel.models.parts.unit import Unit, UnitConfig

EVENTS = ("repairable_failure", "maintenance", "non_repairable_failure")
MINOR = 0  # how a [[maintenance]] table names any phase that is seen to be minor


class PricedTime(PhaseType):
    cost: Cost = 0.0

    def check(self, place: str) -> None:
        by_phase(self.cost, self.order, f"{place}.cost")


class Repair(PricedTime):
    wear: list[Count]


class Maintenance(PricedTime):
    wear: Sequence[Count] = (MINOR,)
    damage: Sequence[Count] = (MINOR,)


class InspectedEconomics(JobEconomics):
    wear_minor: Real = 0.0
    wear_major: Real = 0.0


class InspectedUnit(UnitConfig):
    discrete: ClassVar[bool] = True

    repair: list[Repair]
    maintenance: Sequence[Maintenance] = ()
    economics: InspectedEconomics = InspectedEconomics()

    def check(self, place: str) -> None:
        super().check(place)
        self._check_repairs()
        self._check_maintenance()
        jobs = sum(job.order for job in (*self.repair, *self.maintenance))
        states = order_of(self.shock) * (self.conditions * order_of(self.inspection) + jobs)
        limits.require_states(states, "the phases of wear, damage, shock and inspection")

    def _check_repairs(self) -> None:
        for number, job in enumerate(self.repair, 1):
            for phase in job.wear:
                require_between(phase, 1, self.wear.order, f"repair[{number}].wear", "the phases of wear")
        for phase in range(1, self.wear.order + 1):
            _require_one_table("repair", f"wear phase {phase}", (phase in job.wear for job in self.repair))

    def _check_maintenance(self) -> None:
        orders = {"wear": self.wear.order, "damage": self.damage_phases}
        for (number, job), (key, order) in product(enumerate(self.maintenance, 1), orders.items()):
            for phase in getattr(job, key):
                require_between(phase, MINOR, order, f"maintenance[{number}].{key}", f"the phases of {key}")
        thresholds = zip(self.minor_phases(least=1), orders.values(), strict=True)
        for wear, damage in product(*([MINOR, *range(minor + 1, order + 1)] for minor, order in thresholds)):
            if (wear, damage) != (MINOR, MINOR):
                seen = f"wear = {wear} with damage = {damage} (0 is any minor phase)"
                _require_one_table(
                    "maintenance", seen, (wear in job.wear and damage in job.damage for job in self.maintenance)
                )
                if self.inspection is None:
                    raise ConfigError(
                        "inspection: missing; it is needed unless every phase of wear and damage is minor"
                    )


def _require_one_table(kind: str, case: str, lists_it: Iterable[bool]) -> None:
    tables = [str(number) for number, listed in enumerate(lists_it, 1) if listed]
    if len(tables) != 1:
        found = f"tables {' and '.join(tables)} list it" if tables else "none lists it"
        raise ConfigError(f"{kind}: {case} needs exactly one [[{kind}]] table, but {found}")


class InspectedState(NamedTuple):
    kind: str
    table: int = 0  # the job's place among the tables of its kind, from 1


OPERATIONAL = InspectedState("operational")


@model("inspected_unit", InspectedUnit)
def describe(config: InspectedUnit) -> Chain[InspectedState]:
    unit, money = Unit(config, inspected=True), config.economics
    shock, inspection = (Clock.of(time, discrete=True) for time in (config.shock, config.inspection))
    repairs = {InspectedState("repair", table): job for table, job in enumerate(config.repair, 1)}
    maintenances = {InspectedState("maintenance", table): job for table, job in enumerate(config.maintenance, 1)}
    jobs: dict[InspectedState, PricedTime] = {**repairs, **maintenances}
    wear_phase, damage_phase = unit.wear_phase + 1, unit.damage_phase + 1
    wear_seen, damage_seen = (
        np.where(unit.major_wear, wear_phase, MINOR),
        np.where(unit.major_damage, damage_phase, MINOR),
    )

    def phases(state: InspectedState) -> dict[str, Array]:
        if state == OPERATIONAL:
            return {"shock": shock.initial, "unit": unit.fresh, "inspection": inspection.initial}
        return {"shock": shock.initial, "job": jobs[state].initial}

    def operate(here: InspectedState) -> None:
        chain.reward(
            here, -1, unit=as_array([money.wear_major if major else money.wear_minor for major in unit.major_wear])
        )
        for shocked, clock in shock.outcomes("shock"):
            fates = unit.fates(wearing=True, shocked=shocked)
            chain.move(here, here, unit=fates.lost, inspection=FRESH, **clock, events=["non_repairable_failure"])
            for there, repair in repairs.items():
                broken = fates.broken * np.isin(wear_phase, repair.wear)
                chain.move(here, there, unit=broken, **clock, events=["repairable_failure"])
            for there, job in maintenances.items():
                flagged = fates.survives * (
                    unit.major & np.isin(wear_seen, job.wear) & np.isin(damage_seen, job.damage)
                )
                chain.move(here, there, unit=flagged, inspection=inspection.exits, **clock, events=["maintenance"])
            chain.move(here, here, unit=fates.sound_if(unit.major), inspection=inspection.moves, **clock)
            chain.move(here, here, unit=fates.sound_if(~unit.major), inspection=inspection.runs, **clock)

    def work(here: InspectedState, job: PricedTime) -> None:
        chain.reward(here, -1, job=by_phase(job.cost, job.order, "cost"))
        chain.move(here, here, job=job.moves, shock=shock.runs)
        chain.move(here, OPERATIONAL, job=job.exits, shock=shock.runs)

    gauges = ["availability", "occupancy.operational", "occupancy.repair", "occupancy.maintenance"]
    chain = Chain(phases, discrete=True, events=EVENTS, gauges=gauges, verified=True)
    chain.legend = Legend(phases={"unit": lambda _: numbered(unit.orders)})
    chain.start(OPERATIONAL, shock=shock.steady)
    for here in chain.explore():
        chain.gauge(f"occupancy.{here.kind}", here)
        money.record_availability(chain, here, up=here == OPERATIONAL)
        if here == OPERATIONAL:
            operate(here)
        else:
            work(here, jobs[here])

    money.pay_for_jobs(chain)
    money.pay_for_units(chain, "non_repairable_failure")
    chain.until("mean_time_to_first_event", events=EVENTS, survival="event_free_reliability")
    report_means(chain, wear=config.wear, shock=config.shock, inspection=config.inspection)
    report_means(chain, **{f"{state.kind}.{state.table}": job for state, job in jobs.items()})
    return chain
