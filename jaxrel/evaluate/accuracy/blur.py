"""Where to compare two matches of a fixed time, besides the times that were asked for.

An Erlang time of k phases blurs what happens at a fixed time t over about t / sqrt(k). At the very time of a jump all
stand-ins give its middle, and after many periods of a sawtooth they all give its average. So they agree and are wrong.
They differ just beside the jump, and while the sawtooth is fading.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxrel.config import Config
from jaxrel.config.fixed_times import fixed_times

OFFSETS = (-1, -0.25, 0.25, 1)  # in widths of the blur; the nearer ones serve a jump that follows many fixed times
FADING = 0.1  # after this many periods for each phase, a sawtooth has exp(-2 pi^2 / 10) = 14% of its height left
SHARE_SEEN = 0.4  # with the safety factor, covers a jump or a sawtooth from the difference that it makes at a probe


def probes(config: Config, values: Mapping[str, Any], times: Iterable[float]) -> dict[float, list[float]]:
    """For each time, the others at which a difference between the matches counts against it."""
    if not (phases := dict(config.fixed_phases)) or not (times := set(times)):
        return {}
    clocks = fixed_times(at_values(config, values).sections)
    found: dict[float, list[float]] = {time: [] for time in times}
    for place, count in phases.items():
        period = float(clocks[place].mean)
        fading = [period * (FADING * count + quarter / 4) for quarter in range(3)]
        for time in times:
            found[time] += [time * (1 + offset / math.sqrt(count)) for offset in OFFSETS]
            found[time] += fading if time > fading[0] else []
    return found


def at_values(config: Config, values: Mapping[str, Any]) -> Config:
    return config.override({name: one.tolist() if hasattr(one, "tolist") else one for name, one in values.items()})
