"""Estimate what leaving states out does to the unavailability, from the weight of those at the edge.

While units are repaired sooner than the next one fails, each further layer of states weighs less than the one before,
so the last layer that is kept outweighs all that are left out. If they are not, the edge is heavy and says so.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from jaxrel.config.facts import Truncation
from jaxrel.core.expressions.measure import Measure
from jaxrel.evaluate.accuracy.estimate import TOLERANCE, ErrorEstimate
from jaxrel.evaluate.catalogue import DOWN


def needed(cut: Truncation, judged: Iterable[Measure]) -> list[Measure]:
    """The measures that `with_edge` reads, in the long run and at each time that is judged."""
    times = dict.fromkeys(measure.time for measure in judged)
    return [Measure(name, time) for time in times for name in (DOWN, cut.gauge)]


def with_edge(estimate: ErrorEstimate, cut: Truncation, found: Mapping[Measure, float]) -> ErrorEstimate:
    """Add the weight of the edge to the error of each unavailability in `found`."""
    absolute, relative, matters = dict(estimate.absolute), dict(estimate.relative), False
    for measure, down in found.items():
        if measure.name == DOWN and (edge := found[Measure(cut.gauge, measure.time)]) >= 0:
            share = edge / down if down > 0 else math.inf if edge else 0.0
            absolute[str(measure)] = absolute.get(str(measure), 0.0) + edge
            relative[str(measure)] = relative.get(str(measure), 0.0) + share
            matters |= share > TOLERANCE / 2  # then it may be the larger part of an error that is warned of
    advice = (f"raise {cut.key} above {cut.limit}, as {cut.gauge} is not negligible",) * matters
    return replace(estimate, absolute=absolute, relative=relative, advice=(*advice, *estimate.advice))
