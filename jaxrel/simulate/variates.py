"""Random times, their hazards and their densities.

Random numbers are counter-based: the n-th draw of a stream is SplitMix64's hash (Steele, Lea and Flood, 2014) of the
stream's key, n, and the history's `salt`. Each clock has a stream of its own, keyed by its name in the config. So no
number depends on the order in which threads work, and designs that differ share their random numbers.
"""

import math
from typing import Any

import numpy as np

from jaxrel.core.compiling import fragment, kernel
from jaxrel.simulate.memory import law_at, real_at
from jaxrel.simulate.records import NONE, Family

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@fragment
def mixed(bits: Any) -> Any:
    """The next of a run of random words."""
    bits += _STEP
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@fragment
def next_bits(state: Any, owner: Any) -> Any:
    """A random word from the `stream` of a record."""
    owner.stream += _STEP
    return mixed(owner.stream ^ state.salt)


@fragment
def next_job_bits(state: Any, group: Any) -> Any:
    group.job_stream += _STEP
    return mixed(group.job_stream ^ state.salt)


@fragment
def uniform(bits: Any) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@fragment
def exponential(bits: Any) -> float:
    return -math.log(uniform(bits))


@fragment
def _normal(bits: Any) -> float:
    """Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(bits) - 1, 2 * uniform(mixed(bits)) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)
        bits = mixed(mixed(bits))


@kernel
def _gamma(shape: float, bits: Any) -> float:
    """Marsaglia and Tsang's method (ACM TOMS 26, 2000), with its power of a uniform for a shape below 1."""
    boost = uniform(bits) ** (1 / shape) if shape < 1 else 1.0
    level = shape + (shape < 1) - 1 / 3
    while True:
        bits = mixed(bits ^ _FIRST)
        normal = _normal(bits)
        cube = (1 + normal / math.sqrt(9 * level)) ** 3
        if cube > 0 and -exponential(mixed(bits ^ _SECOND)) < normal**2 / 2 + level * (1 - cube + math.log(cube)):
            return boost * level * cube


@kernel
def _pick(state: Any, first: int, count: int, bits: Any) -> tuple[int, float]:
    """One of these weights in proportion to its size, and their sum."""
    total = 0.0
    for place in range(count):
        total += real_at(state, first + place).value
    left, picked = uniform(bits) * total, count - 1
    for place in range(count):
        weight = real_at(state, first + place).value
        if weight > 0 and left > 0:
            left, picked = left - weight, place
    return picked, total


@kernel
def through_phases(state: Any, law: Any, phase: int, bits: Any) -> tuple[float, int]:
    """The time to absorption from a phase, or from the start for NONE; and the phase in which it ends.

    The law's reals are the first phase's chances, and for each phase its rates to the others and then its exit rate.
    """
    time, order = 0.0, law.order
    if phase == NONE:
        phase, _ = _pick(state, law.first, order, bits)
    while True:
        bits = mixed(bits)
        following, rate = _pick(state, law.first + order + phase * (order + 1), order + 1, bits)
        bits = mixed(bits)
        time += exponential(bits) / rate
        if following == order or time > 1e100:
            return time, phase
        phase = following


@kernel
def draw(state: Any, number: int, bits: Any) -> float:
    """A time from the law with this number. That of NONE never ends."""
    if number == NONE:
        return np.inf
    law = law_at(state, number)
    if law.family == Family.WEIBULL:
        return law.scale * math.exp(law.power * math.log(exponential(bits)))
    if law.family == Family.LOGNORMAL:
        return law.scale * math.exp(law.power * _normal(bits))
    if law.family == Family.EXPONENTIAL:
        return law.mean * exponential(bits)
    if law.family == Family.GAMMA:
        return law.scale * _gamma(law.shape, bits)
    if law.family == Family.FIXED:
        return law.mean
    return through_phases(state, law, NONE, bits)[0]


@kernel
def draw_stretched(state: Any, number: int, bits: Any) -> tuple[float, float]:
    """A time from an even mixture of a law and the same law stretched, and its likelihood ratio, which is below 2."""
    law, time = law_at(state, number), draw(state, number, bits)
    if law.stretch == 1:
        return time, 1.0
    if uniform(mixed(bits ^ _STEP)) < 0.5:
        time *= law.stretch
    stretched = math.exp(_log_density(law, time / law.stretch) - _log_density(law, time)) / law.stretch
    return time, 2 / (1 + stretched)


@kernel
def _log_density(law: Any, time: float) -> float:
    """Up to a constant."""
    scaled = max(time / law.scale, 1e-300)
    if law.family == Family.LOGNORMAL:
        return -math.log(scaled) - (math.log(scaled) / law.power) ** 2 / 2
    return (law.shape - 1) * math.log(scaled) - (scaled**law.shape if law.family == Family.WEIBULL else scaled)


@kernel
def hazard(law: Any, age: float) -> float:
    """Of a law that `has_hazard`."""
    scaled = max(age / law.scale, 1e-300)
    if law.family == Family.EXPONENTIAL:
        return 1 / law.mean
    if law.family == Family.WEIBULL:
        return law.shape / law.scale * scaled ** (law.shape - 1)
    if law.family == Family.LOGNORMAL:
        score = math.log(scaled) / law.power
        density = math.exp(-score * score / 2) / (math.sqrt(2 * math.pi) * law.power * scaled * law.scale)
        return density / (math.erfc(score / math.sqrt(2)) / 2)
    return _gamma_hazard(law.shape, scaled) / law.scale


@kernel
def _gamma_hazard(shape: float, x: float) -> float:
    """From the series of the lower incomplete gamma function or, far out, the continued fraction of the upper one."""
    if x < shape + 1:
        density = math.exp((shape - 1) * math.log(x) - x - math.lgamma(shape))
        term = total = 1 / shape
        count = 0
        while term > 1e-16 * total:
            count += 1
            term *= x / (shape + count)
            total += term
        return density / (1 - density * x * total)
    fraction = 0.0
    for depth in range(60 + int(4 * math.sqrt(shape)), 0, -1):
        fraction = depth * (shape - depth) / (x + 2 * depth + 1 - shape + fraction)
    return (x + 1 - shape + fraction) / x
