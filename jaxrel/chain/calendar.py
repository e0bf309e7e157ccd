"""Periodic events at fixed times, such as proof tests, in a continuous-time Markov chain.

An *occasion* recurs at its interval T from a first time in (0, T], and multiplies the distribution by a stochastic
matrix J of *jumps*. Between occasions the distribution follows the generator Q. If the intervals are commensurate, the
process is periodic, and its period is their least common multiple.

All this is stored as one *averaged* chain, with the generator Q + (J - I) / T summed over the occasions, which has the
right states, gauges and events. Each 1 / T is a node of its own on the tape of expressions, so a solver can tell the
jumps from Q again and make them at their true times.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxrel.chain.builder import Chain, Term
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.symbolic import ONE, Number, Sparse, Symbol, Tape
from jaxrel.core.symbolic.tape import Operation, operand

_SAME_RATIO = 1e-9  # how nearly a ratio of intervals must be a fraction
_FINEST_TICK = 10_000  # parts of the shortest interval, in which those of other chains are measured
_FINEST_FIRST = 1_000_000  # parts of an interval, in which its first time is measured
_MOST_UNITS = 10**11  # in a period, beyond which rounding would confuse neighbouring ones


class Timetable(NamedTuple):
    """One period of the calendar, cut into *spans*: stretches of time that end with occasions, or with the period."""

    period: Number
    units: int  # the period's length, in the longest unit that measures all the intervals and first times
    intervals: tuple[int, ...]  # in those units
    firsts: tuple[int, ...]  # the time of each occasion's first, likewise
    ends: np.ndarray  # of the spans, likewise
    frequencies: tuple[int, ...]  # for each occasion, the node whose value is 1 over its interval

    @property
    def due(self) -> np.ndarray:
        """By span and occasion, whether it takes place."""
        return (self.ends[:, None] - np.array(self.firsts)) % np.array(self.intervals) == 0


class Fold(NamedTuple):
    """One chain's period, cut into `layers` equal pieces that are laid on each other. Times are in whole ticks."""

    length: int
    layers: int
    begins: np.ndarray  # where an occasion of any layer falls, ascending from 0


def folds(timetables: Sequence[Timetable], copies: Sequence[int]) -> tuple[list[Fold], int]:
    """For the long run of independent chains: the fold of each calendar, and the ticks after which all folds repeat.

    Take a time at random. Given its remainder by the least common multiple of the pairwise greatest common divisors
    of the periods, its remainders by the periods are independent (the Chinese remainder theorem). So each chain can
    be averaged over all the times with that remainder before the chains are multiplied. A weekly and a 20-year test
    then share one day, where their common period is 140 years.
    """
    sizes = [operand(timetable.period)[0] / timetable.units for timetable in timetables]
    scales = whole_numbers(sizes, _FINEST_TICK)
    if scales:
        periods = [scale * timetable.units for scale, timetable in zip(scales, timetables, strict=True)]
        listed = [period for period, count in zip(periods, copies, strict=True) for _ in range(min(count, 2))]
        shared = math.lcm(*(math.gcd(*pair) for pair in combinations(listed, 2)))
        found = []
        for scale, period, timetable in zip(scales, periods, timetables, strict=True):
            length = math.gcd(period, shared)
            found.append(Fold(length, period // length, np.unique(timetable.ends * scale % length)))
        spans = max(len(fold.begins) * max(fold.layers, shared // fold.length) for fold in found)
        if spans <= limits.MAX_FOLDED_OCCASIONS:
            return found, shared
    ratios = ", ".join(dict.fromkeys(f"{operand(timetable.period)[0]:g}" for timetable in timetables))
    raise LimitError(
        f"test_every: the long run of calendars that repeat after {ratios} needs more than "
        f"{limits.MAX_FOLDED_OCCASIONS:,} occasions, which is the limit; round the intervals, to whole days for example"
    )


def whole_numbers(ratios: Sequence[float], most: int) -> tuple[int, ...]:
    """The least whole numbers in these ratios, if each over the smallest is a fraction with at `most` this below."""
    exact = [ratio / min(ratios) for ratio in ratios]
    fractions = [Fraction(ratio).limit_denominator(most) for ratio in exact]
    scale = math.lcm(*(fraction.denominator for fraction in fractions))
    if not np.allclose(list(map(float, fractions)), exact, _SAME_RATIO, 0):
        return ()
    return tuple(int(fraction * scale) for fraction in fractions)


def common_period(ratios: Sequence[float], place: str) -> tuple[tuple[int, ...], np.ndarray]:
    """Intervals in these ratios as whole numbers, and the times of their occasions within one period."""
    most = limits.MAX_OCCASIONS
    intervals = whole_numbers(ratios, most)
    if intervals and (units := math.lcm(*intervals)) <= most * min(intervals):
        ends = np.unique(np.concatenate([np.arange(step, units + 1, step) for step in intervals]))
        if len(ends) <= most:
            return intervals, ends
    listed = ", ".join(f"{ratio:g}" for ratio in dict.fromkeys(ratios))
    raise LimitError(
        f"{place}: the intervals {listed} have no common period of at most {most:,} occasions, which is the limit; "
        "round them so that each is a multiple of the shortest"
    )


def staggered_period(
    ratios: Sequence[float], firsts: Sequence[float], place: str
) -> tuple[tuple[int, ...], tuple[int, ...], np.ndarray]:
    """As `common_period`, with first times that are given in intervals: whole intervals, first times and span ends."""
    coarse, _ = common_period(ratios, place)
    shares = [Fraction(first).limit_denominator(_FINEST_FIRST) for first in firsts]
    scale = math.lcm(*((share * step).denominator for share, step in zip(shares, coarse, strict=True)))
    intervals = tuple(step * scale for step in coarse)
    whole, units = tuple(int(share * step) for share, step in zip(shares, intervals, strict=True)), math.lcm(*intervals)
    if units <= _MOST_UNITS and np.allclose(list(map(float, shares)), firsts, _SAME_RATIO, 0):
        times = [np.arange(first, units + 1, step) for first, step in zip(whole, intervals, strict=True)]
        if len(ends := np.unique(np.concatenate([*times, [units]]))) <= limits.MAX_OCCASIONS:
            return intervals, whole, ends
    raise LimitError(
        f"{place}: with these first times there is no common period of at most {limits.MAX_OCCASIONS:,} occasions, "
        "which is the limit; round each to a simple fraction of its interval"
    )


def add_calendar(chain: Chain, tape: Tape) -> Timetable | None:
    """Add each jump as a move at the rate 1 / T, which gives the averaged chain, and lay out one period."""
    if not chain.occasions:
        return None
    _refuse_runs_that_depend_on_the_date(chain)
    coefficients, nodes = zip(*(operand(occasion.interval) for occasion in chain.occasions.values()), strict=True)
    place = "occasions " + ", ".join(f"'{name}'" for name in chain.occasions)
    if len(set(nodes)) > 1:
        raise ConfigError(
            f"{place}: the ratios of different intervals are structural, so one cannot vary alone; "
            'write them as multiples of one variable, as in "4 * interval"'
        )
    intervals, firsts, ends = staggered_period(coefficients, [one.first for one in chain.occasions.values()], place)
    frequencies = []
    for name, (interval, events, jumps, _) in chain.occasions.items():
        frequencies.append(tape.node(Operation.POWER, (operand(interval), (-1.0, ONE)), key=("occasion", name)))
        rate = Sparse.of([[Symbol(tape, 1.0, frequencies[-1])]])
        everywhere = [Term(0, 0, (Sparse.identity(chain.size),), events)] if events else []
        chain.moves += [term._replace(factors=(rate, *term.factors)) for term in (*jumps, *everywhere)]
    period = tape.number(coefficients[0] * (int(ends[-1]) // intervals[0]), nodes[0])
    return Timetable(period, int(ends[-1]), intervals, firsts, ends, tuple(frequencies))


def occasion_of(timetable: Timetable, tape: Tape, nodes: np.ndarray) -> np.ndarray:
    """For each node, the occasion whose jumps it weighs, or -1."""
    owner = dict(zip(timetable.frequencies, range(len(timetable.frequencies)), strict=True))
    for node in sorted(tape.ancestors(nodes.tolist())):
        for _, source in tape.operands[node]:
            if source in owner:
                owner[node] = owner[source]
    return np.array([owner.get(node, -1) for node in nodes.tolist()], int)


def _refuse_runs_that_depend_on_the_date(chain: Chain) -> None:
    dated = {event for occasion in chain.occasions.values() for event, _ in occasion.events}
    for name, passage in chain.passages.items():
        if passage.after:
            raise ConfigError(f"measure '{name}': with a calendar, a run cannot begin after an event")
        if both := dated.intersection(passage.events):
            raise ConfigError(
                f"measure '{name}': '{min(both)}' is an occasion's own event; let a jump carry it instead"
            )
