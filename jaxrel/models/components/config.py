"""A plant as the loader sees it: which inputs are structural, and how finely its times can be matched."""

import math
from collections.abc import Sequence

from jaxrel.config.document.inputs import KeyPath
from jaxrel.config.fields.section import Truncation
from jaxrel.distributions.fixed import FIXED
from jaxrel.models.components.cautions import remarks
from jaxrel.models.components.joint import EDGE
from jaxrel.models.components.plant import Group, Plant
from jaxrel.models.components.schedule import Schedule, require_fixed_ratios
from jaxrel.models.components.size import count_states, independent_sets, pool_orders, require_buildable


class ComponentsConfig(Plant):
    """The keys of the `components` model."""

    def check(self, place: str) -> None:
        super().check(place)
        require_fixed_ratios(self)
        for groups in independent_sets(self) if self.intervals() else ():
            Schedule(self, groups)  # refuses intervals that have no common period

    def keys_in_fixed_ratios(self) -> Sequence[KeyPath]:
        return list(self.intervals())

    def keys_by_phase(self, time: str) -> Sequence[str]:
        return ()

    def truncation(self) -> Truncation | None:
        return None if self.max_failed is None else Truncation("max_failed", self.max_failed, EDGE)

    def remarks(self) -> Sequence[str]:
        return remarks(self)

    def states_with_fixed_times(self) -> int:
        def has_fixed_time(group: Group) -> bool:
            lead_time = None if group.store is None else self.store[group.store].lead_time
            return any(
                time and time.family == FIXED for time in (group.life, group.repair, group.replace_at, lead_time)
            )

        sets = (groups for groups in independent_sets(self) if any(has_fixed_time(self.group[name]) for name in groups))
        return sum(count_states(self, groups) for groups in sets)

    def states_in_largest_chain(self) -> int:
        return max(count_states(self, groups) for groups in independent_sets(self))

    def states_on_demand(self) -> int:
        return count_states(self, until_failure=True)

    def orders_at_once(self) -> Sequence[int]:
        sets = independent_sets(self)
        for groups in sets:
            require_buildable(self, groups)
        return max((pool_orders(self, groups) for groups in sets), key=lambda orders: math.prod(sorted(orders)[:-1]))
