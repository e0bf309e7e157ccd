"""A plant as the loader sees it: which inputs are structural, and how finely its times can be matched."""

import math
from collections.abc import Sequence
from functools import partial

from jaxrel.config.facts import Truncation, facts_of
from jaxrel.config.registry import Sizes
from jaxrel.distributions.fixed import FIXED
from jaxrel.models.components.cautions import remarks
from jaxrel.models.components.chains.joint import EDGE
from jaxrel.models.components.chains.size import count_states, independent_sets, pool_orders, require_buildable
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.rules import Rules
from jaxrel.models.components.schedule import Schedule, require_fixed_ratios


class ComponentsConfig(Plant):
    """The keys of the `components` model."""

    def check(self, place: str) -> None:
        super().check(place)
        require_fixed_ratios(self)
        facts = facts_of(self)
        facts.fixed_ratios, facts.remarks = tuple(self.intervals()), partial(remarks, self)
        facts.variables_in_text = {key: frozenset(names) for key, names in self.variables_in_expressions.items()}
        facts.truncation = None if self.max_failed is None else Truncation("max_failed", self.max_failed, EDGE)

    def keys_by_phase(self, time: str) -> Sequence[str]:
        return ()

    def orders_at_once(self) -> Sequence[int]:
        sets = independent_sets(self)
        for groups in sets:
            require_buildable(self, groups)
        return max((pool_orders(self, groups) for groups in sets), key=lambda orders: math.prod(sorted(orders)[:-1]))


def require_chains(plant: Plant) -> None:
    """Raise `LimitError` if an independent set of groups has too many states, or intervals with no common period."""
    for groups in independent_sets(plant):
        Schedule(plant, groups)
        require_buildable(plant, groups)


def _states_in_largest_chain(plant: Plant) -> int:
    return max(count_states(plant, groups) for groups in independent_sets(plant))


def _states_with_fixed_times(plant: Plant) -> int:
    def has_fixed_time(groups: Sequence[str]) -> bool:
        return any(clock.time.family == FIXED for place in Rules(plant, groups).places for clock in place.clocks)

    return sum(count_states(plant, groups) for groups in independent_sets(plant) if has_fixed_time(groups))


SIZES = Sizes(_states_in_largest_chain, _states_with_fixed_times, partial(count_states, until_failure=True))
