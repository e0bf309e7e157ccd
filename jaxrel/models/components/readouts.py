"""What is measured and paid in a plant, as functions of its markings and events. No solver is assumed."""

from collections.abc import Iterator
from typing import Final

from jaxrel.core.symbolic import Number
from jaxrel.models.components.marking import Marking
from jaxrel.models.components.rules import Rules

EDGE: Final = "at_max_failed"  # the gauge of the states in which `max_failed` leaves a failure out


class Readouts:
    """The gauges, events and money of some groups with their crews and stores. The system's own are not among them."""

    def __init__(self, rules: Rules) -> None:
        self._rules, plant = rules, rules.plant
        self.gauge_names = [
            *(f"down.{group.name}" for group in rules.groups),
            *(f"busy.{name}" for name in rules.crews),
            *(f"away.{name}" for name in rules.absences),
            *(f"stockout.{name}" for name in rules.stores),
            *[EDGE] * (plant.max_failed is not None),
        ]
        self.event_costs: dict[str, Number] = {}
        for group in rules.groups:
            self.event_costs[group.repair_event] = group.keys.per_repair
            if group.age_limit:
                self.event_costs[group.replacement_event] = group.keys.per_replacement
            if group.keys.inspection:
                self.event_costs[group.service_event] = group.keys.per_service
            if group.keys.inspection and group.inspection:  # on the calendar, the appointment has the fee
                self.event_costs[group.inspection_event] = group.keys.inspection.per_inspection
            if group.on_order:
                self.event_costs[group.purchase_event] = group.keys.price
        self.event_costs |= {one.visit_event: plant.crew[name].per_visit for name, one in rules.absences.items()}
        self.event_costs |= {store.order_event: store.keys.per_part for store in rules.stores.values()}
        times = {
            f"group.{one.name}.{key}": getattr(one.keys, key) for one in rules.groups for key in ("life", "repair")
        }
        times |= {f"store.{name}.lead_time": store.keys.lead_time for name, store in rules.stores.items()}
        self.mean_times = {name: time.mean for name, time in times.items() if time}
        self.purchases = sum((group.keys.price * group.keys.units for group in rules.groups), 0.0)
        upkeep = sum(group.keys.upkeep * group.keys.units for group in rules.groups)
        self.fixed_cost = upkeep + sum(plant.crew[name].wage * plant.crew[name].size for name in rules.crews)

    def gauges(self, counts: Marking) -> Iterator[tuple[str, float]]:
        """The gauges that are not 0 in a marking, except `EDGE`, which `Rules.left_out` decides."""
        rules = self._rules
        for group in rules.groups:
            if group.is_down(counts):
                yield f"down.{group.name}", 1.0
        for name, served in rules.crews.items():
            if busy := sum([group.busy(counts) for group in served]):
                yield f"busy.{name}", busy / rules.plant.crew[name].size
        for name, absence in rules.absences.items():
            if absence.is_away(counts):
                yield f"away.{name}", 1.0
        for name, store in rules.stores.items():
            if not rules.shelf(counts, store):
                yield f"stockout.{name}", 1.0

    def running_costs(self, counts: Marking) -> Iterator[Number]:
        """What is paid for each unit of time in a marking, beside `fixed_cost`."""
        for store in self._rules.stores.values():
            if parts := self._rules.shelf(counts, store):
                yield parts * store.keys.holding
