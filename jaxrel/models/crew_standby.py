"""Cold or warm standby with loss of units, and a crew whose size depends on the units left. Discrete time."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, ClassVar, Literal, NamedTuple

from jaxrel.chain import FRESH, Chain
from jaxrel.chain.legend import Legend, numbered
from jaxrel.config import Cost, Count, PhaseType, Probability, Real, Section, model
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Array, Number, Sparse, is_zero, remainder
from jaxrel.models.parts.clock import Clock, order_of, report_means
from jaxrel.models.parts.costs import CrewEconomics
from jaxrel.models.parts.crew import Service
from jaxrel.models.parts.sections import require_between, require_units
from jaxrel.models.parts.size import Group, require_size
from jaxrel.models.parts.unit import Unit
from jaxrel.models.parts.workshop import Policy, Queue, WorkshopConfig, count_queues, occupancies, occupancy

EVENTS = (
    *("repairable_failure", "repairable_failure_wear", "repairable_failure_shock"),
    *("maintenance", "maintenance_wear", "maintenance_damage", "maintenance_both"),
    *("non_repairable_failure", "unit_lost_wear", "unit_lost_shock"),
    *("renewal", "renewal_wear", "renewal_shock"),
    "standby_failure",
)
CREW_GAUGES = ("crew_busy", "crew_idle", "crew_on_repair", "crew_on_maintenance", "crew_on_standby_repair")


class CrewPolicy(Policy):
    units: Count
    crew: list[Count]


class Standby(Section):
    failure: Probability = 0.0


class StandbyEconomics(CrewEconomics):
    standby_repair: Cost = 0.0
    per_standby_repair: Real = 0.0


class CrewStandby(WorkshopConfig):
    discrete: ClassVar[bool] = True

    policy: CrewPolicy
    standby: Standby | None = None
    standby_repair: PhaseType | None = None
    economics: StandbyEconomics = StandbyEconomics()

    @property
    def spare_fails(self) -> Number:
        return 0.0 if self.standby is None else self.standby.failure

    def job_times(self) -> dict[str, PhaseType | None]:
        return super().job_times() | {"standby_repair": None if is_zero(self.spare_fails) else self.standby_repair}

    def crew(self, units: int) -> int:
        return self.policy.crew[units - 1]

    def check(self, place: str) -> None:
        super().check(place)
        units, crews = self.policy.units, self.policy.crew
        require_units(units)
        if self.standby_repair is None and not is_zero(self.spare_fails):
            raise ConfigError("standby.failure: spares that can fail need the section [standby_repair]")
        for left, crew in enumerate(crews, 1):
            require_between(crew, 1, left, f"policy.crew[{left}]", "the units left")
        # Before the length of `crew`, which is no use to mend if even the smallest crew is too much.
        require_size(self.groups(), "policy.units")
        if len(crews) != units:
            raise ConfigError(f"policy.crew: has {len(crews)} entries, but needs one for each of the {units} units")

    def groups(self) -> Iterator[Group]:
        jobs, online = self.jobs(), self.conditions * order_of(self.inspection_in_use)
        for units in self.levels(1, self.policy.units):
            crew = self.crew(units) if units <= len(self.policy.crew) else 1
            for queued in range(units + 1):
                queues, served = count_queues(jobs, queued, in_service=crew)
                yield queues, served * order_of(self.shock) * (online if queued < units else 1)


class CrewState(NamedTuple):
    units: int
    queue: Queue


class StepOutcome(NamedTuple):
    """One thing that a step can do to the shock clock and the online unit."""

    fate: Literal["stays", "repair", "maintenance", "lost"]
    cause: str
    factors: dict[str, Any]


def _online_outcomes(unit: Unit, shock: Clock, inspection: Clock, spare_left: bool) -> list[StepOutcome]:
    """An inspection judges the condition that the step began in, and takes the unit only if there is a spare."""
    wear, damage = unit.major_wear & spare_left, unit.major_damage & spare_left
    outcomes = []
    for shocked, clock in shock.outcomes("shock"):
        fates = unit.fates(wearing=True, shocked=shocked)
        outcomes += [
            StepOutcome("stays", "", {"unit": fates.sound_if(~wear & ~damage), "inspection": inspection.runs, **clock}),
            StepOutcome("stays", "", {"unit": fates.sound_if(wear | damage), "inspection": inspection.moves, **clock}),
        ]
        for cause, flagged in (("wear", wear & ~damage), ("damage", damage & ~wear), ("both", wear & damage)):
            factors = {"unit": fates.survives * flagged, "inspection": inspection.exits}
            outcomes.append(StepOutcome("maintenance", cause, factors | clock))
        outcomes += [
            StepOutcome("repair", "wear", {"unit": fates.broken_by_wear, "inspection": FRESH, **clock}),
            StepOutcome("repair", "shock", {"unit": fates.broken_by_shock, "inspection": FRESH, **clock}),
            StepOutcome("lost", "wear", {"unit": fates.lost_by_wear, "inspection": FRESH, **clock}),
            StepOutcome("lost", "shock", {"unit": fates.lost_by_shock, "inspection": FRESH, **clock}),
        ]
    return [outcome for outcome in outcomes if _can_happen(outcome.factors["unit"])]


def _can_happen(factor: Any) -> bool:
    return len(factor) > 0 if isinstance(factor, Sparse) else not is_zero(factor)


def _binomial(trials: int, chance: Number) -> dict[int, Number]:
    miss = remainder(1.0, [chance])
    law = {hits: math.comb(trials, hits) * chance**hits * miss ** (trials - hits) for hits in range(trials + 1)}
    return {hits: value for hits, value in law.items() if not is_zero(value)}


@model("crew_standby", CrewStandby)
def describe(config: CrewStandby) -> Chain[CrewState]:
    unit, jobs, money = Unit(config, config.preventive), config.jobs(), config.economics
    shock, inspection = (Clock.of(time, discrete=True) for time in (config.shock, config.inspection_in_use))
    service, new_system = Service(jobs), CrewState(config.policy.units, ())
    service.require_room(max(map(config.crew, config.levels(1, new_system.units))), "policy.crew")
    online_outcomes = cache(lambda spare_left: _online_outcomes(unit, shock, inspection, spare_left))
    spares_failing = cache(lambda spares: _binomial(spares, config.spare_fails))
    running_cost = config.wear_cost()[unit.wear_phase]

    def served(state: CrewState) -> Queue:
        return state.queue[: config.crew(state.units)]

    def phases(state: CrewState) -> dict[str, Array]:
        held = {"shock": shock.initial, "service": service.initial(served(state))}
        if len(state.queue) < state.units:
            held |= {"unit": unit.fresh, "inspection": inspection.initial}
        return held

    def settle(units: int, outcome: StepOutcome) -> tuple[int, Queue, tuple[str, ...]]:
        """The units left after the online unit's fate, the job that it brings, and the events."""
        if outcome.fate == "repair":
            return units, ("repair",), ("repairable_failure", f"repairable_failure_{outcome.cause}")
        if outcome.fate == "maintenance":
            return units, ("maintenance",), ("maintenance", f"maintenance_{outcome.cause}")
        if outcome.fate == "lost" and units > 1:
            return units - 1, (), ("non_repairable_failure", f"unit_lost_{outcome.cause}")
        if outcome.fate == "lost":
            return new_system.units, (), ("non_repairable_failure", "renewal", f"renewal_{outcome.cause}")
        return units, (), ()

    def step(here: CrewState, up: bool) -> None:
        in_service, spares = served(here), here.units - len(here.queue) - up
        for unfinished, (failed, chance) in product(service.progress(in_service), spares_failing(spares).items()):
            ended, waiting = len(in_service) - len(unfinished), here.queue[len(in_service) :]
            outcomes = (
                online_outcomes(spares - failed + ended >= 1)
                if up
                else [StepOutcome("stays", "", {"shock": shock.runs})]
            )
            for outcome in outcomes:
                units, job, happened = settle(here.units, outcome)
                there = CrewState(units, unfinished + waiting + job + ("standby_repair",) * failed)
                work = service.move(in_service, unfinished, served(there))
                events = dict.fromkeys(happened, 1) | {"standby_failure": failed}
                chain.move(here, there, chance, service=work, **outcome.factors, events=events)

    gauges = ["availability", *CREW_GAUGES, *occupancies(range(1, new_system.units + 1))]
    chain = Chain(phases, discrete=True, events=EVENTS, gauges=gauges, verified=True)
    chain.legend = Legend(
        phases={"unit": lambda _: numbered(unit.orders), "service": lambda state: service.columns(served(state))}
    )
    chain.start(new_system, shock=shock.steady)
    for here in chain.explore():
        up, crew, in_service = len(here.queue) < here.units, config.crew(here.units), served(here)
        chain.gauge(occupancy(here.units, len(here.queue)), here)
        chain.gauge("crew_busy", here, len(in_service))
        chain.gauge("crew_idle", here, crew - len(in_service))
        for kind in jobs:
            chain.gauge(f"crew_on_{kind}", here, in_service.count(kind))
        money.record_availability(chain, here, up)
        chain.reward(here, -crew * money.crew)
        chain.reward(here, -1, service=service.cost(in_service))
        if up:
            chain.reward(here, -1, unit=running_cost)
        step(here, up)

    money.pay_for_jobs(chain)
    money.pay_for_units(chain, "renewal", each_time=new_system.units, at_start=new_system.units)
    chain.cost("standby_failure", money.per_standby_repair)
    report_means(chain, **config.times() | {"standby_repair": config.standby_repair})
    return chain
