"""One unit that wears and takes shocks, and a repairperson who takes vacations. Continuous time."""

from typing import Any

import numpy as np

from jaxrel.chain import FRESH, Chain
from jaxrel.chain.legend import Legend
from jaxrel.config import Count, ModelConfig, PhaseType, Real, by_phase, model
from jaxrel.core import limits
from jaxrel.core.symbolic import Array
from jaxrel.models.parts.clock import Clock, order_of, report_means
from jaxrel.models.parts.costs import CrewEconomics
from jaxrel.models.parts.sections import TimeToFailure, Wear, require_between, usual_keys_by_phase
from jaxrel.models.parts.workshop import Job, Policy, jobs_of

EVENTS = (
    "repairable_failure",
    "non_repairable_failure",
    "maintenance",
    "repair",
    "return",
    "extended_vacation",
    "renewal",
)
# The unit works in the first two, where `occupancy` tells its levels of wear apart as well.
AWAY, PRESENT, BROKEN, LOST = "away", "present", "repairable_away", "non_repairable_away"
LEVELS = {AWAY: ("minor", "moderate", "major"), PRESENT: ("minor", "moderate")}
_WORDS = {  # for the unit, and for the repairperson
    AWAY: ("working", "away"),
    PRESENT: ("working", "idle"),
    BROKEN: ("awaiting repair", "away"),
    LOST: ("awaiting replacement", "away"),
    "repair": ("in repair", "busy"),
    "maintenance": ("in maintenance", "busy"),
}


class GradedWear(Wear):
    minor: Count
    moderate: Count | None = None


class VacationUnitEconomics(CrewEconomics):
    per_return: Real = 0.0


class VacationUnit(ModelConfig):
    policy: Policy = Policy()
    wear: GradedWear
    shock: TimeToFailure | None = None
    vacation: PhaseType
    repair: PhaseType
    maintenance: PhaseType | None = None
    economics: VacationUnitEconomics = VacationUnitEconomics()

    @property
    def preventive(self) -> bool:
        return self.policy.maintains(self.maintenance)

    def jobs(self) -> dict[str, Job]:
        return jobs_of(self.economics, repair=self.repair, maintenance=self.maintenance if self.preventive else None)

    def wear_cost(self) -> Array:
        return by_phase(self.economics.wear, self.wear.order, "economics.wear")

    def levels(self) -> dict[str, Array]:
        """The phases of wear at each level. Without maintenance none is major."""
        minor = require_between(self.wear.minor, 0, self.wear.order, "wear.minor", "the phases of wear")
        moderate = self.wear.order - minor
        if self.preventive:
            moderate = require_between(
                self.wear.moderate, 0, moderate, "wear.moderate", "the phases that are not minor"
            )
        level = np.digitize(np.arange(self.wear.order), [minor, minor + moderate])
        return {name: level == index for index, name in enumerate(LEVELS[AWAY])}

    def keys_by_phase(self, time: str) -> list[str]:
        return usual_keys_by_phase(time)

    def orders_at_once(self) -> list[int]:
        return [self.wear.order, order_of(self.shock), self.vacation.order]

    def check(self, place: str) -> None:
        self.levels()
        self.wear_cost()
        working = self.wear.order * (self.vacation.order + 1)
        down = 2 * self.vacation.order + sum(job.time.order for job in self.jobs().values())
        limits.require_states(order_of(self.shock) * (working + down), "the phases of wear, shock and vacation")


@model("vacation_unit", VacationUnit)
def describe(config: VacationUnit) -> Chain[str]:
    wear, vacation, money = config.wear, config.vacation, config.economics
    shock, jobs, level = Clock.of(config.shock, discrete=False), config.jobs(), config.levels()
    causes: list[list[dict[str, Any]]] = [[{"wear": rates} for rates in wear.failures()]]
    if config.shock is not None:
        causes.append([{"wear": FRESH, "shock": rates} for rates in config.shock.failures()])

    def phases(state: str) -> dict[str, Array]:
        held = {"shock": shock.initial}
        if state in LEVELS:
            held["wear"] = wear.initial
        if state in jobs:
            held["job"] = jobs[state].time.initial
        elif state != PRESENT:
            held["vacation"] = vacation.initial
        return held

    places = [*(f"{name}_{crew}" for crew in LEVELS for name in LEVELS[crew]), BROKEN, LOST, "repair", "maintenance"]
    gauges = ["availability", "crew_away", "crew_busy", "crew_idle", *(f"occupancy.{place}" for place in places)]
    chain = Chain(phases, events=EVENTS, gauges=gauges, verified=True)
    chain.legend = Legend(lambda state: dict(zip(("unit", "crew"), _WORDS[state], strict=True)))
    chain.start(AWAY, shock=shock.steady)
    for here in chain.explore():
        up, away = here in LEVELS, here in (AWAY, BROKEN, LOST)
        money.record_availability(chain, here, up)
        chain.move(here, here, shock=shock.moves if up else shock.runs)
        if up:
            chain.reward(here, -1, wear=config.wear_cost())
            for name in LEVELS[here]:
                chain.gauge(f"occupancy.{name}_{here}", here, wear=level[name])
        else:
            chain.gauge(f"occupancy.{here}", here)
        if away:
            chain.gauge("crew_away", here)
            chain.move(here, here, vacation=vacation.moves)
        else:
            chain.gauge("crew_idle" if up else "crew_busy", here)
            chain.reward(here, -money.crew)

        back = {"vacation": vacation.exits}
        if here == AWAY:
            chain.move(here, here, wear=wear.moves)
            for breaks, is_lost in causes:
                chain.move(here, BROKEN, **breaks, events=["repairable_failure"])
                chain.move(here, LOST, **is_lost, events=["non_repairable_failure"])
            chain.move(here, here, **back, wear=np.diag(level["minor"]), events=["extended_vacation"])
            chain.move(here, PRESENT, **back, wear=np.diag(level["moderate"]), events=["return"])
            if config.preventive:
                chain.move(here, "maintenance", **back, wear=level["major"], events=["return", "maintenance"])
        elif here == PRESENT:
            chain.move(here, here, wear=wear.moves * ~level["major"])
            if config.preventive:
                chain.move(here, "maintenance", wear=wear.moves * level["major"], events=["maintenance"])
            for breaks, is_lost in causes:
                chain.move(here, "repair", **breaks, events=["repairable_failure", "repair"])
                chain.move(here, AWAY, **is_lost, events=["non_repairable_failure", "renewal"])
        elif here == BROKEN:
            chain.move(here, "repair", **back, events=["return", "repair"])
        elif here == LOST:
            chain.move(here, AWAY, **back, events=["extended_vacation", "renewal"])
        else:
            chain.reward(here, -1, job=jobs[here].cost)
            chain.move(here, here, job=jobs[here].time.moves)
            chain.move(here, AWAY, job=jobs[here].time.exits)

    money.pay_for_jobs(chain, repair_event="repair")
    money.pay_for_units(chain, "renewal")
    chain.cost("return", money.per_return)
    chain.cost("extended_vacation", money.per_return)
    report_means(chain, wear=wear, shock=config.shock, vacation=vacation, **{kind: jobs[kind].time for kind in jobs})
    return chain
