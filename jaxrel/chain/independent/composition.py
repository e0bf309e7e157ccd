"""What a model describes in place of one chain, where its parts are independent."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxrel.chain.builder import REWARD, Chain
from jaxrel.chain.independent.diagram import Formula, diagram_of
from jaxrel.chain.matrices import gauge_values
from jaxrel.chain.outline import Outline
from jaxrel.core.symbolic import Number

OUTAGE = "outage"


class Part(NamedTuple):
    """A chain in continuous time, with gauges, events and money of its own.

    `patterns` has the gauge of each mask of blocks that can be down, and `changes` the event of each move from one
    mask to another that takes a further block down. No jump on an occasion may do that. `levels` has the gauge of
    each combination of the blocks' values, in which a block that is down has the number 0.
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
        return *patterns, *((change, events.index(name)) for change, name in self.changes.items())


class Joint(NamedTuple):
    """The one chain of all parts, for the measures that need it.

    Each function takes the keyword `until_failure`: whether the states after a first failure may be left out.
    """

    build: Callable[..., Chain]
    states: Callable[..., float]  # a quick upper bound; infinite if it cannot be built for another reason
    require: Callable[..., None]  # raises `LimitError` at once if it is too large, and says what to change


class Composition:
    """Independent parts, and the formula that says when the system is up.

    `outline` has the names of all measures and all occasions, and a model
    may `derive` more on it. A name that several parts have stands for their sum.

    Args:
        parts: in the order of the diagram's levels.
        up: a formula of the parts' blocks.
        joint: how to build the joint chain.
        earnings: money per time while the system is up, and while it is down.
        while_down: further gauges, each 1 while the system is down and a part has one of these masks.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        up: Formula,
        joint: Joint,
        earnings: tuple[Number, Number],
        while_down: Mapping[str, tuple[int, Sequence[int]]],
    ) -> None:
        self.parts, self.joint, self.earnings = parts, joint, earnings
        masks = tuple(tuple(sorted(part.patterns)) for part in parts)
        self.diagram = diagram_of(up, masks, tuple(tuple(part.changes) for part in parts))
        self.patterns = [[part.patterns[mask] for mask in own] for part, own in zip(parts, masks, strict=True)]
        self.changes = [[f"{event}_rate" for event in part.changes.values()] for part in parts]
        self.while_down = {name: (at, list(map(masks[at].index, own))) for name, (at, own) in while_down.items()}
        self.outline = self._outline()
        for part, sound in zip(parts, self.diagram.series or (), strict=False):
            gauges = part.chain.gauges
            gauges["availability"] = [term for mask in sound for term in gauges[part.patterns[mask]]]

    def gauge_values(self, name: str) -> np.ndarray | None:
        """As `matrices.gauge_values`, for the system's own gauges and those that only one part has."""
        if name == "availability":
            return np.ones(1)
        owners = [part.chain for part in self.parts if name in part.chain.gauges]
        return gauge_values(owners[0], name) if len(owners) == 1 else None

    def _outline(self) -> Outline:
        gauges, events = dict.fromkeys(["availability"]), dict.fromkeys([OUTAGE])
        for chain, patterns, changes, levels in self.parts:
            hidden = {*patterns.values(), *levels.values(), REWARD}
            gauges |= dict.fromkeys(name for name in chain.gauges if name not in hidden)
            events |= dict.fromkeys(name for name in chain.events if name not in changes.values())
        outline = Outline(events=events, gauges=[*gauges, *self.while_down])
        for index, part in enumerate(self.parts):
            outline.mean_times |= part.chain.mean_times
            outline.initial_cost += part.chain.initial_cost
            outline.occasions |= {f"{name} of part {index}": one for name, one in part.chain.occasions.items()}
        return outline
