"""Warm standby under Markovian arrivals, where an inspection replaces the failed units once there are enough of them.

Continuous time. A macro-state is the number of failed units.
"""

from typing import Any

from jaxrel.chain import Chain
from jaxrel.chain.legend import Legend
from jaxrel.config import ArrivalProcess, Count, ModelConfig, Real, Section, model
from jaxrel.core.symbolic import Array
from jaxrel.models.parts.costs import Economics
from jaxrel.models.parts.ratio import ratio
from jaxrel.models.parts.sections import require_between, require_units
from jaxrel.models.parts.size import require_size

EVENTS = (
    "online_failure",
    "standby_failure",
    "non_repairable_failure",
    "system_failure",
    "inspection",
    "replacement",
    "replaced_unit",
    "renewal",
)


class ReplacementPolicy(Section):
    units: Count
    replace_at: Count


class ReplacementEconomics(Economics):
    per_inspection: Real = 0.0
    per_restart: Real = 0.0


class ReplacementStandby(ModelConfig):
    policy: ReplacementPolicy
    online_shock: ArrivalProcess
    standby_shock: ArrivalProcess | None = None
    inspection: ArrivalProcess
    economics: ReplacementEconomics = ReplacementEconomics()

    def check(self, place: str) -> None:
        units = self.policy.units
        require_units(units)
        require_between(self.policy.replace_at, 1, units, "policy.replace_at", "policy.units")
        standby = 1 if self.standby_shock is None else self.standby_shock.order
        states = self.inspection.order * (1 + self.online_shock.order * (1 + (units - 1) * standby))
        require_size([(units + 1, states)], "policy.units")


@model("replacement_standby", ReplacementStandby)
def describe(config: ReplacementStandby) -> Chain[int]:
    units, money = config.policy.units, config.economics
    inspections = config.inspection.arrival.sum(axis=1)

    def streams(failed: int) -> dict[str, ArrivalProcess]:
        running = {"inspection": config.inspection}
        if failed < units:
            running["online"] = config.online_shock
        if failed < units - 1 and config.standby_shock is not None:
            running["standby"] = config.standby_shock
        return running

    def phases(failed: int) -> dict[str, Array]:
        return {name: stream.initial for name, stream in streams(failed).items()}

    gauges = ["availability", *(f"occupancy.failed{failed}" for failed in range(units + 1))]
    chain = Chain(phases, events=EVENTS, gauges=[*gauges, "_inspections_up", "_inspection_bill"], verified=True)
    chain.legend = Legend(lambda failed: {"failed": failed})
    chain.start(0)
    for failed in chain.explore():
        up, replaced = failed < units, failed if failed >= config.policy.replace_at else 0
        chain.gauge(f"occupancy.failed{failed}", failed)
        money.record_availability(chain, failed, up)
        for name, stream in streams(failed).items():
            hidden, arrival = {name: stream.hidden}, {name: stream.arrival}
            chain.move(failed, failed, **hidden)
            if name == "inspection":
                events = {"inspection": 1, "replacement": replaced > 0, "replaced_unit": replaced, "renewal": not up}
                chain.move(failed, failed - replaced, **arrival, events=events)
            else:
                events = {f"{name}_failure": 1, "non_repairable_failure": 1, "system_failure": failed + 1 == units}
                chain.move(failed, failed + 1, **arrival, events=events)
        if up:
            chain.gauge("_inspections_up", failed, inspection=inspections)
            chain.gauge("_inspection_bill", failed, money.per_inspection, inspection=inspections)
            chain.gauge("_inspection_bill", failed, replaced * money.per_unit, inspection=inspections)

    money.pay_for_units(chain, "replaced_unit", at_start=units)
    chain.cost("inspection", money.per_inspection)
    chain.cost("renewal", money.per_restart)
    _report_cycles(chain, config)
    return chain


def _report_cycles(chain: Chain[int], config: ReplacementStandby) -> None:
    """A cycle is an up period, which a renewal begins, and the down period after it."""
    money, down, cycles = config.economics, f"occupancy.failed{config.policy.units}", "system_failure_rate"
    chain.derive("mean_up_time", ratio, "availability", cycles)
    chain.derive("mean_down_time", ratio, down, cycles)
    chain.derive("mean_cycle_time", ratio, 1.0, cycles)
    chain.derive("inspections_per_up_period", ratio, "_inspections_up", cycles)

    first_bill = "_first_inspection:_inspection_bill"
    chain.until("_first_inspection", failure=True, events=["inspection"], after="renewal")
    chain.derive("first_inspection_cost", lambda bill: bill, first_bill)

    def cycle_profit_rate(*values: Any) -> Any:
        revenue, up, downtime, down, bill, inspections, per_restart, cycles = values
        return revenue * up - downtime * down - bill * inspections - per_restart * cycles

    earnings = (money.revenue, "availability", money.downtime, down)
    chain.derive(
        "cycle_profit_rate", cycle_profit_rate, *earnings, first_bill, "_inspections_up", money.per_restart, cycles
    )
