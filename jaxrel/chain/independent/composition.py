"""What a model describes in place of one chain, where its parts are independent."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxrel.chain.builder import REWARD, Chain
from jaxrel.chain.independent.formula import LEAVES, below
from jaxrel.chain.independent.system import Expressions, Readings, System
from jaxrel.chain.matrices import gauge_values
from jaxrel.chain.outline import Outline
from jaxrel.core.symbolic import Number, is_zero


class Part(NamedTuple):
    """A chain in continuous time, with gauges, events and money of its own.

    `patterns` has the gauge of each mask of blocks that can be down, and `changes` the event of each move or jump from
    one mask to another that takes a further block down. `levels` has the gauge of each combination of the blocks'
    values, first that of the new part. A block that is down has the number 0.
    """

    chain: Chain
    patterns: Mapping[int, str]
    changes: Mapping[tuple[int, int], str]
    levels: Mapping[tuple[Number, ...], str] = MappingProxyType({})

    @property
    def roles(self) -> Hashable:
        """Which of the chain's gauges and events, by place, each pattern and change is."""
        gauges, events = list(self.chain.gauges), self.chain.events
        patterns = [(mask, gauges.index(name)) for mask, name in self.patterns.items()]
        changes = [(change, events.index(name)) for change, name in self.changes.items()]
        return *patterns, *changes, *map(gauges.index, self.levels.values())

    @property
    def readings(self) -> list[str]:
        """The measures that the system's are made of, in the order of `Readings`."""
        patterns = [self.patterns[mask] for mask in sorted(self.patterns)]
        return [*patterns, *(f"{event}_rate" for event in self.changes.values()), *self.levels.values()]

    @property
    def falls_on_occasions(self) -> bool:
        """Whether a jump of its calendar can take a block down."""
        jumps = (jump for occasion in self.chain.occasions.values() for jump in occasion.jumps)
        return not {event for jump in jumps for event, _ in jump.events}.isdisjoint(self.changes.values())


class Joint(NamedTuple):
    """The one chain of all parts, for the measures that need it.

    Each function takes the keyword `until_failure`: whether the states after a first failure may be left out.
    """

    build: Callable[..., Chain]
    states: Callable[..., float]  # a quick upper bound; infinite if it cannot be built for another reason
    require: Callable[..., None]  # raises `LimitError` at once if it is too large, and says what to change


class Composition:
    """Independent parts, and the expressions that make a system of them.

    `outline` has the names of all measures and all occasions, and a model
    may `derive` more on it. A name that several parts have stands for their sum.

    Args:
        parts: the chains.
        expressions: of the parts' blocks.
        joint: how to build the joint chain.
        earnings: money per time, for each unit of some of the system's gauges.
    """

    def __init__(
        self, parts: Sequence[Part], expressions: Expressions, joint: Joint, earnings: Mapping[str, Number]
    ) -> None:
        self.parts, self.joint = parts, joint
        self.earnings = {gauge: money for gauge, money in earnings.items() if not is_zero(money)}
        self.system = System(expressions, [Readings(sorted(p.patterns), [*p.changes], [*p.levels]) for p in parts])
        self.outline = self._outline()
        for part, sound in zip(parts, self.system.series or (), strict=False):
            gauges = part.chain.gauges
            gauges["availability"] = [term for mask in sound for term in gauges[part.patterns[mask]]]
        # Several parts may jump at one instant, so an outage there is no sum over the changes of one at a time.
        falling, terms = {at for at, part in enumerate(parts) if part.falls_on_occasions}, expressions.terms
        self.joint_events = [
            event
            for event, root in (self.system.outages if falling else {}).items()
            if any(terms[at].operation in LEAVES and terms[at].parameter[0] in falling for at in below(terms, root))
        ]

    def gauge_values(self, name: str) -> np.ndarray | None:
        """As `matrices.gauge_values`, for the system's own gauges and those that only one part has."""
        if name == "availability" or (name in self.system.means and name.startswith("down.")):
            return np.ones(1)
        owners = [part.chain for part in self.parts if name in part.chain.gauges]
        return gauge_values(owners[0], name) if len(owners) == 1 else None

    def _outline(self) -> Outline:
        events = dict.fromkeys(self.system.outages)
        others = {"unavailability", *(f"{event}_rate" for event in events)}
        gauges = dict.fromkeys(name for name in (*self.system.means, *self.system.others) if name not in others)
        for chain, patterns, changes, levels in self.parts:
            hidden = {*patterns.values(), *levels.values(), REWARD}
            gauges |= dict.fromkeys(name for name in chain.gauges if name not in hidden)
            events |= dict.fromkeys(name for name in chain.events if name not in changes.values())
        outline = Outline(events=events, gauges=gauges)
        for index, part in enumerate(self.parts):
            outline.mean_times |= part.chain.mean_times
            outline.initial_cost += part.chain.initial_cost
            outline.occasions |= {f"{name} of part {index}": one for name, one in part.chain.occasions.items()}
        return outline
