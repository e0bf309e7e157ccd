"""Estimate what a config's approximations do to the measures, by solving again with a match of another order.

A *match* is the phase-type time that stands in for a Weibull, gamma, lognormal or fixed one. As with an embedded pair
of Runge-Kutta formulas, the difference of two answers stands for the error of one. If a measure is a with the config's
matches and b with the second ones, its error is estimated as

    SAFETY_FACTOR * |a - b| + SHARED_ERROR * min(|a|, |b|).

A probability above 1/2 is judged by its complement. For a measure at a time, `blind_spots` may raise the first term. If
states were left out of the chain, `truncation` adds its own estimate. The result is an estimate and no bound: two
matches can err alike. `Config` says what is approximated, and chooses the second matches.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from jaxrel.config import Approximation, Config
from jaxrel.config.document.inputs import fetch, split_name
from jaxrel.core.blas import one_blas_thread
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.measure import Measure
from jaxrel.evaluate.accuracy import truncation
from jaxrel.evaluate.accuracy.blind_spots import (
    NEIGHBOUR_WEIGHT,
    SHARE_SEEN,
    at_values,
    corrected,
    matched_times,
    neighbours,
    probes,
    tail_chances,
)
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.catalogue import Catalogue

# If the second match has a share q of the first one's error, their difference is only 1 - q of that error. This
# covers q up to 2/3; twice the phases of an Erlang time, the slowest to converge, give 1/2.
SAFETY_FACTOR = 3.0

# The difference cannot show the error that both matches share, so this share of the measure is added for the second
# one's own. On cold standby, the errors that the factor alone missed were at most 2e-4.
SHARED_ERROR = 5e-4

# Matches that agree to this share of a measure leave it alone, as they do a mean life, so they share no error in it.
UNAFFECTED = 1e-10
ROUNDING = 1e-14  # and a smaller difference than this is none

Found = dict[Measure, float]


class Solvable(Protocol):
    """What is needed here of a `System`."""

    config: Config

    @property
    def measures(self) -> Catalogue: ...

    @property
    def on_cpu_kernel(self) -> bool: ...

    def rematched(self) -> "Solvable | None": ...

    def evaluate(self, values: Any, stationary: Any, transient: Any, times: Any) -> Any: ...

    def on_host(self, values: Any, measures: Any) -> Any: ...

    def reasons(self, inputs: Any) -> tuple[str, ...]: ...


def by_measure(stationary: Mapping[str, Any], transient: Mapping[str, Any], times: Iterable[float]) -> Found:
    """Return each value under its measure and time."""
    found, times = {Measure(name): float(value) for name, value in stationary.items()}, list(map(float, times))
    for name, series in transient.items():
        found |= {Measure(name, at): value for at, value in zip(times, np.asarray(series).tolist(), strict=True)}
    return found


def with_complements(catalogue: Catalogue, names: Sequence[str]) -> tuple[str, ...]:
    """Add the complements of probabilities, which keep the digits that a value near 1 has lost."""
    return tuple(dict.fromkeys([*names, *(catalogue.complements.get(name, name) for name in names)]))


def estimate_errors(
    system: Solvable, values: Mapping[str, Any], found: Found, wanted: Iterable[Measure] | None = None
) -> ErrorEstimate:
    """Judge the `wanted` ones among the measures `found` at these inputs. A second match that fails raises nothing."""
    wanted = list(found if wanted is None else wanted)
    estimate = _from_second_match(system, values, found, wanted) if system.config.approximated else ErrorEstimate()
    if (cut := system.config.truncation) is None:
        return estimate
    needed = truncation.needed(cut, wanted)
    try:
        known = found if all(measure in found for measure in needed) else _solve(system, values, needed)[0]
    except (ConfigError, MemoryError) as error:
        gap = f"{cut.gauge} could not be computed: {error}"
        return replace(estimate, missing="; ".join(filter(None, [estimate.missing, gap])))
    return truncation.with_edge(estimate, cut, {measure: known[measure] for measure in needed})


def _from_second_match(
    system: Solvable, values: Mapping[str, Any], found: Found, wanted: list[Measure]
) -> ErrorEstimate:
    approximations = system.config.approximated
    advice = tuple(_advice(system.config, one) for one in approximations)
    gaps = [_why_not_estimable(one) for one in approximations if not one.estimable]
    found = {measure: value for measure, value in found.items() if not math.isnan(value)}
    judged = [measure for measure in wanted if measure in found]
    if not judged:
        return ErrorEstimate(advice=advice, missing="no measure has a value")
    try:
        if (second := system.rematched()) is None:
            return ErrorEstimate(advice=advice, missing="; ".join(map(_why_not_estimable, approximations)))
        other, failure = _solve(second, values, list(found))
        complements = second.measures.complements
        nearby = _nearby_differences(system, second, values, found)
        exact = _with_exact_tails(system, values, found, judged)
    except Exception as error:  # whatever it is, the first answer stands
        return failed(system.config, error)

    absolute, relative, of_complement = {}, {}, []
    for measure in judged:
        pair = size = found[measure], other[measure]
        near = nearby.get(measure, 0.0)
        if measure.name in complements and pair[0] > 0.5:
            complement = Measure(complements[measure.name], measure.time)
            size = 1 - pair[0], 1 - pair[1]
            if complement in found:
                pair = size = found[complement], other[complement]
                near = nearby.get(complement, 0.0)
            of_complement.append(str(measure))
        if not math.isnan(pair[1]):
            absolute[str(measure)], relative[str(measure)] = _errors(pair, size, near, exact.get(measure, ()))
    if lost := [str(measure) for measure in judged if str(measure) not in relative]:
        names = lost[0] + (f" and {len(lost) - 1:,} more" if lost[1:] else "")
        gaps.append(f"the second match has no value of {names}{failure and ': '}{failure}")
    marked = tuple(name for name in of_complement if name in relative)
    return ErrorEstimate(absolute, relative, marked, advice, "; ".join(gaps))


def failed(config: Config, error: Exception) -> ErrorEstimate:
    """Return an estimate that says only why there is none."""
    cause = str(error).partition("\n")[0]
    if isinstance(error, MemoryError):
        cause = "out of memory"
    elif not isinstance(error, ConfigError | OSError):
        cause = f"{type(error).__name__}: {cause}"
    advice = tuple(_advice(config, one) for one in config.approximated)
    return ErrorEstimate(advice=advice, missing=f"the second match failed: {cause}")


def _nearby_differences(first: Solvable, second: Solvable, values: Mapping[str, Any], found: Found) -> Found:
    """For each measure at a time, the difference that those of the matches at times near it say may be hidden."""
    timed = [(name, time) for name, time in found if time is not None]
    near_jumps = probes(first.config, values, (time for _, time in timed))
    beside = {time: neighbours(first.config, time) for _, time in timed}
    every = {Measure(name, other) for name, time in timed for other in (*near_jumps.get(time, ()), *beside[time])}
    if not every:
        return {}
    one, other = (_solve(system, values, sorted(every))[0] for system in (first, second))
    differing = (probe for probe in every if not math.isclose(one[probe], other[probe], rel_tol=UNAFFECTED))
    gaps = {probe: gap for probe in differing if math.isfinite(gap := abs(one[probe] - other[probe]))}

    def size(name: str, value: float) -> float:
        return min(abs(value), abs(1 - value)) if name in first.measures.complements else abs(value)

    hidden = {}
    for name, time in timed:
        own = size(name, found[Measure(name, time)])
        seen = [gaps.get(Measure(name, at), 0.0) / SHARE_SEEN for at in near_jumps.get(time, ())]
        for probe in filter(gaps.__contains__, (Measure(name, at) for at in beside[time])):
            # Where the measure is larger, as it is further up a tail, its difference counts in proportion.
            theirs = min(size(name, one[probe]), size(name, other[probe]))
            seen.append(NEIGHBOUR_WEIGHT * gaps[probe] * (own / theirs if theirs > own else 1.0))
        hidden[Measure(name, time)] = max(seen, default=0.0)
    return hidden


def _with_exact_tails(
    system: Solvable, values: Mapping[str, Any], found: Found, judged: list[Measure]
) -> dict[Measure, list[float]]:
    """What each chance to fail or to last would be with the exact tails of each matched time in turn.

    That of a reliability above 1/2 is given by what it lacks of 1.
    """
    failure_of = {survival: failure for failure, survival in system.measures.failures.items()}
    chances = [one for one in judged if one.time and (one.name in failure_of or one.name in failure_of.values())]
    if not chances or system.config.stated.discrete_time or not matched_times(system.config):
        return {}
    lives, answers = matched_times(at_values(system.config, values)), {}
    with one_blas_thread():
        known = {time: [tail_chances(life, time) for life in lives] for time in {one.time or 0 for one in chances}}
    for measure in chances:
        name, time = measure
        lasting, chance = (name in failure_of) == (found[measure] <= 0.5), min(found[measure], 1 - found[measure])
        if name in failure_of and not lasting:
            chance = found.get(Measure(failure_of[name], time), chance)
        side = int(lasting)
        others = [corrected(chance, matched[side], exact[side], lasting) for matched, exact in known[time or 0]]
        answers[measure] = [1 - other for other in others] if lasting and name not in failure_of else others
    return answers


def _errors(
    pair: tuple[float, float], size: tuple[float, float], nearby: float = 0.0, others: Sequence[float] = ()
) -> tuple[float, float]:
    """Return the absolute and the relative error. Two zeros or two infinities agree, as the structure decides those.

    `others` are further answers for the `size`. They count only if the matches show that the measure is affected.
    """
    first, second = pair
    if math.isclose(first, second, rel_tol=ROUNDING) and not nearby:
        return 0.0, 0.0
    # The smallest answer, or a value twelve times too large would seem to be off by no more than itself.
    difference, scale = max(abs(first - second), nearby), min(map(abs, size))
    error = SAFETY_FACTOR * difference
    if difference > UNAFFECTED * scale:
        error = max([error, *(abs(size[0] - other) for other in others)]) + SHARED_ERROR * scale
        scale = min([scale, *others])
    return float(error), float(error / scale) if 0 < scale < math.inf else math.inf


def _solve(system: Solvable, values: Mapping[str, Any], measures: Sequence[Measure]) -> tuple[Found, str]:
    """Return these measures, and why the solve failed if it did."""
    stationary = [name for name, time in measures if time is None]
    transient = list(dict.fromkeys(name for name, time in measures if time is not None))
    times = sorted({time for _, time in measures if time is not None})
    shapes = {name: np.shape(value) for name, value in values.items()}
    if values and system.on_cpu_kernel and not transient and not any(shapes.values()):
        means = system.on_host({name: np.array([value], float) for name, value in values.items()}, stationary)
        if means is not None:  # and nothing was compiled
            found = {name: column[0] for name, column in means.values.items()}
            return by_measure(found, {}, ()), system.reasons(shapes)[means.reason[0]]
    solved = system.evaluate(values, stationary, transient, times)
    return by_measure(solved.stationary, solved.transient, times), system.reasons(shapes)[int(solved.reason)]


def _advice(config: Config, one: Approximation) -> str:
    if one.moments and not one.coarsened:
        drop = f'drop {one.section}.match = "moments"'
        keys = " and ".join(one.addressed)
        return f"stop addressing single phases of {one.section} in {keys}, and {drop} if it is set" if keys else drop
    remark = " in a smaller system" if one.coarsened else ""
    remark += f", and make {' and '.join(one.addressed)} suit them" if one.addressed else ""
    # A time that the config gives as one number, such as `replace_at`, has its phases in a key beside it.
    bare = one.extrapolated and isinstance(fetch(config.document, split_name(one.section)), int | float | str)
    return f"raise {one.section}{'_' if bare else '.'}phases above {one.phases}{remark}"


def _why_not_estimable(one: Approximation) -> str:
    if one.addressed:
        return f"{one.section} has no second match, as its phases are addressed in {' and '.join(one.addressed)}"
    return f"a second match of {one.section} would take the chain past the limits"
