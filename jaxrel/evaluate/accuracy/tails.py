"""What the difference of two matches at one time does not show of a Weibull, gamma or lognormal time.

A match's error swings about 0 along the time, so two matches cross here and there, and agree where both are wrong. They
differ on either side. Far out in a tail neither is held to the family at all. But for a chance to fail or to last, the
family's own formula gives a third answer.
"""

import math

import numpy as np

from jaxrel.config import Config, PhaseType
from jaxrel.config.fields.section import spell, walk
from jaxrel.distributions.families import MATCHED, shape_key
from jaxrel.distributions.phase_fit.criteria import LEAST_THIN_SURVIVAL
from jaxrel.distributions.targets import unchecked_family

# Neighbours lie on one geometric ladder, so that many times share them.
RUNGS_PER_OCTAVE, REACH = 8, 2
NEIGHBOUR_WEIGHT = 0.8  # with the safety factor, about what one unit's reliability needs over families and shapes
FAR_TAIL = LEAST_THIN_SURVIVAL  # a smaller chance to last may be matched only in absolute terms
_SAME = 1e-6  # chances that differ by a smaller share are one


def neighbours(config: Config, time: float) -> list[float]:
    """The times within a fifth of this one at which the matches are compared too."""
    if time <= 0 or not any(one.family in MATCHED for one in config.approximated):
        return []
    place = RUNGS_PER_OCTAVE * math.log2(time)
    rungs = range(math.ceil(place - REACH), math.floor(place + REACH) + 1)
    around = [2.0 ** (rung / RUNGS_PER_OCTAVE) for rung in rungs]
    return [float(round(other)) for other in around] if config.stated.discrete_time else around


def matched_times(config: Config) -> list[PhaseType]:
    places = {one.section for one in config.approximated if one.family in MATCHED}
    return [time for path, _, time in walk(None, config.sections) if spell(path) in places]


def chances(life: PhaseType, time: float) -> tuple[np.ndarray, np.ndarray]:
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
