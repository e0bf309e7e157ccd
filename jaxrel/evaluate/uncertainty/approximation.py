"""What a config's approximations do to its statistics.

Both matches are solved at the same first few draws, so that their difference has almost no sampling error.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxrel.core.errors import FailedDrawsWarning
from jaxrel.core.expressions.measure import Measure
from jaxrel.core.expressions.statistic import FAILED_DRAWS, INDICES
from jaxrel.evaluate.accuracy import truncation
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.accuracy.second_match import Found, Solvable, by_measure, estimate_errors, with_complements
from jaxrel.evaluate.catalogue import DOWN, Catalogue

JUDGED_DRAWS = 128  # the fewest first draws at which both matches are solved
_DRAWS_BEYOND = 4  # at least so many of them lie beyond the furthest percentile


def statistics_errors(
    at_first_draws: Callable[[int], Solvable], catalogue: Catalogue, values: Mapping[str, Any], found: Found
) -> ErrorEstimate:
    """Judge the statistics that have a value. `at_first_draws` gives the system with only so many draws."""
    statistics = {
        measure: statistic
        for measure, value in found.items()
        if (statistic := catalogue.statistic(measure.name)) and not math.isnan(value)
        if not statistic.error and statistic.kind != FAILED_DRAWS
    }
    if not statistics:
        return ErrorEstimate()
    system = at_first_draws(max(JUDGED_DRAWS, *(math.ceil(_DRAWS_BEYOND / one.tail) for one in statistics.values())))
    stationary = with_complements(catalogue, [name for name, time in statistics if time is None])
    transient = with_complements(catalogue, [name for name, time in statistics if time is not None])
    times = sorted({time for _, time in statistics if time is not None})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FailedDrawsWarning)  # they have been reported, of all the draws
        parts = []
        if system.config.approximated:
            first = system.evaluate(values, stationary, transient, times)
            known = by_measure(first.stationary, first.transient, times)
            both = estimate_errors(system, values, known, statistics)
            # It also weighs the edge of a truncated chain, but at the config's own values.
            own = [name for name in map(str, statistics) if name in both.relative]
            absolute, relative = ({name: errors[name] for name in own} for errors in (both.absolute, both.relative))
            parts.append(replace(both, absolute=absolute, relative=relative))
        if system.config.truncation:
            parts.append(_of_truncation(system, values, list(statistics)))
    estimate = joined(parts)
    # An index is a share already. One near 0 is none the worse for an error as large as itself.
    indices = {str(measure) for measure, statistic in statistics.items() if statistic.kind in INDICES}
    shares = {name: error for name, error in estimate.absolute.items() if name in indices}
    return replace(estimate, relative=estimate.relative | shares)


def _of_truncation(system: Solvable, values: Mapping[str, Any], judged: Sequence[Measure]) -> ErrorEstimate:
    """Weigh the edge of the states that are kept against the unavailability, both by their means over the draws."""
    cut = system.config.truncation
    assert cut
    needed = truncation.needed(cut, judged)
    stationary = [f"mean.{name}" for name, time in needed if time is None]
    transient = [f"mean.{name}" for name, time in needed if time is not None]
    times = sorted({time for _, time in needed if time is not None})
    means = system.evaluate(values, stationary, transient, times)
    found = by_measure(means.stationary, means.transient, times)
    edge = truncation.with_edge(ErrorEstimate(), cut, {one: found[Measure(f"mean.{one[0]}", one[1])] for one in needed})
    absolute, relative = (
        {name.replace(DOWN, f"mean.{DOWN}"): error for name, error in errors.items()}
        for errors in (edge.absolute, edge.relative)
    )
    return replace(edge, absolute=absolute, relative=relative)


def joined(parts: Sequence[ErrorEstimate]) -> ErrorEstimate:
    """One estimate from several. Errors of the same measure add up."""

    def total(tables: Sequence[dict[str, float]]) -> dict[str, float]:
        return {name: sum(other.get(name, 0.0) for other in tables) for table in tables for name in table}

    return ErrorEstimate(
        total([part.absolute for part in parts]),
        total([part.relative for part in parts]),
        tuple(name for part in parts for name in part.of_complement),
        tuple(dict.fromkeys(advice for part in parts for advice in part.advice)),
        "; ".join(dict.fromkeys(part.missing for part in parts if part.missing)),
        simulated=tuple(name for part in parts for name in part.simulated),
    )
