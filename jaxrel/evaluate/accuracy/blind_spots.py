"""Where two phase-type matches agree and are both wrong, and what to compare there instead.

`second_match` takes the difference of two answers for the error of one. For a measure at a time t, that has three blind
spots.

1. An Erlang time of k phases smooths what happens at a fixed time t over a width of about t / sqrt(k). At the very time
   of a jump every k gives its middle, and after many periods of a sawtooth every k gives its average. The matches do
   differ just beside the jump, and while the sawtooth is fading: `probes` gives those times.
2. The error of a Weibull, gamma or lognormal match oscillates about 0 along the time, so two matches cross here and
   there. They differ on either side: `neighbours` gives those times.
3. Far out in a tail, neither match is held to the family at all. But for a chance to fail or to last, the family's own
   distribution function gives a third answer: `tail_chances` and `corrected`.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxrel.config import Config, PhaseType
from jaxrel.config.fields.section import spell, walk
from jaxrel.config.fixed_times import fixed_times
from jaxrel.distributions.families import MATCHED, shape_key
from jaxrel.distributions.phase_fit.criteria import LEAST_THIN_SURVIVAL
from jaxrel.distributions.targets import unchecked_family

OFFSETS = (-1, -0.25, 0.25, 1)  # in widths t / sqrt(k); the nearer ones serve a jump that follows many fixed times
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


# Neighbours lie on one geometric grid, so that many times share them. They reach so many points to either side.
POINTS_PER_OCTAVE, REACH = 8, 2
NEIGHBOUR_WEIGHT = 0.8  # with the safety factor, about what one unit's reliability needs over families and shapes
FAR_TAIL = LEAST_THIN_SURVIVAL  # a smaller chance to last may be matched only in absolute terms
_SAME = 1e-6  # chances that differ by a smaller share are one


def neighbours(config: Config, time: float) -> list[float]:
    """The times within a fifth of this one at which the matches are compared too."""
    if time <= 0 or not any(one.family in MATCHED for one in config.approximated):
        return []
    place = POINTS_PER_OCTAVE * math.log2(time)
    points = range(math.ceil(place - REACH), math.floor(place + REACH) + 1)
    around = [2.0 ** (point / POINTS_PER_OCTAVE) for point in points]
    return [float(round(other)) for other in around] if config.stated.discrete_time else around


def matched_times(config: Config) -> list[PhaseType]:
    places = {one.section for one in config.approximated if one.family in MATCHED}
    return [time for path, _, time in walk(None, config.sections) if spell(path) in places]


def tail_chances(life: PhaseType, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The chances to end by this time and to outlast it: those of the phases, and those of the family itself."""
    from scipy.linalg import expm  # slow to import, and seldom needed

    generator = np.zeros((life.order + 1, life.order + 1))
    generator[:-1] = np.column_stack([life.matrix, life.exits])
    reached = np.asarray(life.initial, float) @ expm(time * generator)[:-1]
    family = unchecked_family(str(life.family), float(getattr(life, shape_key(str(life.family)))))
    return np.array([reached[-1], reached[:-1].sum()]), np.ravel(family.tails(np.array([time / float(life.mean)])))


def corrected(chance: float, matched: float, exact: float, lasting: bool) -> float:
    """What a system's chance to fail, or if `lasting` to last, would be if a time had the `exact` chance to do so.

    A larger chance than the `matched` one comes about in other ways too, which stay as they are. A smaller one is taken
    to need this time; and far out in the tail, as many such times in series as explain it.
    """
    if not matched > 0 or chance > matched * (1 + _SAME):
        return chance - matched + exact
    units = math.log(chance) / math.log(matched) if lasting and chance > 0 and matched < FAR_TAIL else 1.0
    with np.errstate(over="ignore"):
        return float(min(chance * np.float64(exact / matched) ** units, 1.0))
