"""The costs that the systems share. One that is left out is 0."""

from jaxrel.chain import Chain
from jaxrel.config import Cost, Real, Section


class Economics(Section):
    revenue: Real = 0.0
    downtime: Real = 0.0
    per_unit: Real = 0.0

    def record_availability(self, chain: Chain, macro: object, up: bool) -> None:
        """Mark `macro` as up, earning `revenue`, or as down, losing `downtime`."""
        if up:
            chain.gauge("availability", macro)
        chain.reward(macro, self.revenue if up else -self.downtime)

    def pay_for_units(self, chain: Chain, event: str, *, each_time: int = 1, at_start: int = 1) -> None:
        """Buy new units at time 0 and at each `event`."""
        chain.initial_cost = at_start * self.per_unit
        chain.cost(event, each_time * self.per_unit)


class JobEconomics(Economics):
    per_repair: Real = 0.0
    per_maintenance: Real = 0.0

    def pay_for_jobs(self, chain: Chain, repair_event: str = "repairable_failure") -> None:
        chain.cost(repair_event, self.per_repair)
        chain.cost("maintenance", self.per_maintenance)


class CrewEconomics(JobEconomics):
    """With a wage, and costs per time by the phase of wear and of each job."""

    crew: Real = 0.0
    wear: Cost = 0.0
    repair: Cost = 0.0
    maintenance: Cost = 0.0
