"""The workshop: its kinds of job, the queue of them, and the policy that sends units there before they fail."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from jaxrel.config import Flag, PhaseType, Section, by_phase
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Array
from jaxrel.models.parts.costs import CrewEconomics
from jaxrel.models.parts.unit import UnitConfig

Queue = tuple[str, ...]  # the kinds of the jobs in the workshop, first come first


class Job(NamedTuple):
    time: PhaseType
    cost: Array  # per time in service, by phase


def jobs_of(economics: Section, **times: PhaseType | None) -> dict[str, Job]:
    """The kinds of job that are in use, each with the cost of the same name."""
    return {
        kind: Job(time, by_phase(getattr(economics, kind), time.order, f"economics.{kind}"))
        for kind, time in times.items()
        if time is not None
    }


def count_queues(jobs: Mapping[str, Job], length: int, in_service: int) -> tuple[int, int]:
    """How many queues have this length, and how many they make with the phases of the jobs in service."""
    served = min(length, in_service)
    phases = sum(job.time.order for job in jobs.values())
    return len(jobs) ** length, phases**served * len(jobs) ** (length - served)


def occupancy(units: int, queued: int) -> str:
    return f"occupancy.units{units}_queue{queued}"


def occupancies(levels: Iterable[int]) -> list[str]:
    return [occupancy(units, queued) for units in levels for queued in range(units + 1)]


class Policy(Section):
    preventive: Flag | None = None

    def maintains(self, maintenance: PhaseType | None, **also_needed: Section | None) -> bool:
        """Whether there is preventive maintenance: by default, if `[maintenance]` is there."""
        if self.preventive is False or (self.preventive is None and maintenance is None):
            return False
        for name, section in {"maintenance": maintenance, **also_needed}.items():
            if section is None:
                raise ConfigError(
                    f"policy.preventive: preventive maintenance needs the section [{name}]; "
                    "add it, or set policy.preventive = false"
                )
        return True


class WorkshopConfig(UnitConfig):
    """Several units, and a workshop that repairs them and maintains those that an inspection finds in a major phase."""

    policy: Policy
    repair: PhaseType
    maintenance: PhaseType | None = None
    economics: CrewEconomics = CrewEconomics()

    @property
    def preventive(self) -> bool:
        return self.policy.maintains(self.maintenance, inspection=self.inspection)

    @property
    def inspection_in_use(self) -> PhaseType | None:
        return self.inspection if self.preventive else None

    def job_times(self) -> dict[str, PhaseType | None]:
        return {"repair": self.repair, "maintenance": self.maintenance if self.preventive else None}

    def jobs(self) -> dict[str, Job]:
        return jobs_of(self.economics, **self.job_times())

    def times(self) -> dict[str, PhaseType | None]:
        """Each phase-type section, or None if it is not in use."""
        return {"wear": self.wear, "shock": self.shock, "inspection": self.inspection_in_use, **self.job_times()}

    def wear_cost(self) -> Array:
        return by_phase(self.economics.wear, self.wear.order, "economics.wear")

    def levels(self, fewest: int, units: int) -> range:
        """The numbers of units that can be left."""
        return range(fewest if self.loses_units() else units, units + 1)

    def check(self, place: str) -> None:
        super().check(place)
        if self.preventive:
            self.minor_phases()
        self.wear_cost()
        self.jobs()
