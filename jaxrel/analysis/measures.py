"""What the name of a measure says: whether more of it is better, and what it means in plain words."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxrel.analysis.cells import readable
from jaxrel.analysis.statistics import statistic_of
from jaxrel.core.expressions.measure import parse_measure, parse_spread


class _Kind(NamedTuple):
    pattern: str
    higher_is_better: bool | None
    meaning: str  # `{}` stands for the pattern's group


_FAILURES = (
    r"(?:(?:system|online|standby|repairable|non_repairable)_)?failure(?:_shock|_wear)?|unit_lost_(?:shock|wear)"
)

# The first that matches counts. A name that a user chose, such as `reward.cost`, is not guessed at.
_KINDS = (
    _Kind(r"error\.(.+)", None, "half of the 95% interval of {}"),
    _Kind(r"missed\.(.+)", False, "the chance that the average of {} so far misses its target"),
    _Kind(r"q(\d\d)\.(.+)", None, "in {}% of histories, the average of {} so far is below this"),
    _Kind("profit_rate", True, "revenue less costs, per unit of time"),
    _Kind("profit", True, "revenue less costs, added up"),
    _Kind("profit_average", True, "revenue less costs, per step so far"),
    _Kind("cycle_profit_rate", True, "revenue less costs per unit of time, from the means of one cycle"),
    _Kind("present_value", True, "revenue less costs and purchases, discounted to time 0"),
    _Kind("output", True, "the mean output"),
    _Kind("output_total", True, "the output, added up"),
    _Kind("lost_output", False, "the output of the new plant, less the mean output"),
    _Kind("lost_output_total", False, "the output that is lost, added up"),
    _Kind("present_value", True, "revenue less costs, discounted to time 0"),
    _Kind("profit_until_failure", True, "revenue less costs until the system first fails"),
    _Kind("(.+)_until_failure", None, "{}, added up until the system first fails"),
    _Kind(r"first_failure\.(.+)", None, "the mean of {} as the system first fails"),
    _Kind("availability", True, "the chance that the system is up"),
    _Kind("unavailability", False, "the chance that the system is down"),
    _Kind("availability_total", True, "the time spent up"),
    _Kind("unavailability_total", False, "the time spent down"),
    _Kind("reliability", True, "the chance that the system has not yet failed"),
    _Kind("event_free_reliability", True, "the chance of no repair, maintenance or replacement yet"),
    _Kind("unreliability", False, "the chance that the system has failed at least once"),
    _Kind("hazard", False, "the failure rate of a system that has not yet failed"),
    _Kind("mean_time_to_failure", True, "the mean time until the system first fails"),
    _Kind("mean_time_to_first_event", True, "the mean time until the first repair, maintenance or replacement"),
    _Kind("mean_time_to_renewal", None, "the mean time until the system is first replaced by a new one"),
    _Kind("mean_up_time", True, "the mean time from a restart to the next failure"),
    _Kind("mean_down_?time", False, "the mean length of an outage"),
    _Kind("break_even_time", False, "the time at which revenue has first paid for the costs"),
    _Kind("outage_rate", False, "outages per unit of time"),
    _Kind("outage_count", False, "the mean number of outages"),
    _Kind(r"outage\.(.+)_rate", False, "outages of the block {} per unit of time"),
    _Kind(r"outage\.(.+)_count", False, "the mean number of outages of the block {}"),
    _Kind(f"({_FAILURES})_rate", False, "events of the kind {} per unit of time"),
    _Kind(f"({_FAILURES})_count", False, "the mean number of events of the kind {}"),
    _Kind(r"down\.(.+)_total", False, "the time that the group or block {} spends down"),
    _Kind(r"down\.(.+)", False, "the chance that the group or block {} is down"),
    _Kind(r"stockout\.(.+)_total", False, "the time that the store {} spends empty"),
    _Kind(r"stockout\.(.+)", False, "the chance that the store {} is empty"),
    _Kind(r"mean_time\.(.+)", None, "the mean of the time {}"),
    _Kind("(.+)_total", None, "{}, added up over time"),
    _Kind(r"importance\.(.+)", None, "the share of the system's downtime in which the group {} is down"),
    _Kind(r"birnbaum\.(.+)", None, "the chance that the system is up if the group {} is, and down if it is not"),
    _Kind(r"criticality\.(.+)", None, "the share of the system's downtime that restoring the group {} would end"),
    _Kind(r"raw\.(.+)", None, "the factor by which unavailability grows while the group {} is down"),
    _Kind(r"loss_share\.(.+)", None, "the share of lost output that restoring the group {} alone would regain"),
    _Kind(r"away\.(.+)", None, "the chance that the crew {} is away"),
    _Kind(r"busy\.(.+)", None, "the share of the crew {} that is at work"),
    _Kind(r"(?:state|occupancy)\.(.+)", None, "the chance of being in {}"),
    _Kind(r"label\.(.+)", None, "the chance of being in a state labelled {}"),
    _Kind(r"reward\.(.+)", None, "the reward {}, per unit of time"),
    _Kind("crew_(away|busy|idle)", None, "the mean number of repairers who are {}"),
    _Kind("renewal_rate", None, "replacements of the whole system per unit of time"),
    _Kind(r"repair\.(.+)_rate", None, "repairs in the group {} per unit of time"),
    _Kind(r"service\.(.+)_rate", None, "units of the group {} that inspections send for work, per unit of time"),
    _Kind("(.+)_rate", None, "events of the kind {} per unit of time"),
    _Kind("(.+)_count", None, "the mean number of events of the kind {}"),
)
_OF_STATES = re.compile(r"(?:label|state)\.(.+?)(?:_total)?")


def higher_is_better(column: str, config: Mapping[str, Any]) -> bool | None:
    """Say which way a measure or a statistic of it is better, or None if that is not known.

    >>> [higher_is_better(name, {"down": "broken"}) for name in ("p05.reliability@9", "label.broken", "label.idle")]
    [True, False, None]
    """
    name = parse_measure(column).name
    if statistic := statistic_of(column):
        if statistic.kind not in ("mean", "percentile"):
            return False if statistic.kind == "sd" else None
        name = statistic.measure
    if (spread := parse_spread(name)) and spread[1] is not None:
        name = spread[0]
    if states := _OF_STATES.fullmatch(name):
        return _is_up(states[1], config)
    return _kind(name)[0]


def _is_up(name: str, config: Mapping[str, Any]) -> bool | None:
    """One of several states that are up may be a degraded one, so more of it need not be better."""
    up, down = ([given] if isinstance(given := config.get(key, []), str) else given for key in ("up", "down"))
    names = {name, f'"{name}"'}
    if names & set(down) or (config.get("model") == "table" and up and name not in up):
        return False
    return True if len(up) == 1 and up[0] in names else None


def meaning(column: str) -> str:
    """Say what a column holds, or nothing if its name does not tell."""
    name, time = parse_measure(column)
    at = "" if time is None else f", at the time {readable(time)}"
    if (statistic := statistic_of(column)) is None:
        return words + at if (words := _kind(name)[1]) else ""
    if statistic.kind == "percentile":
        return f"{statistic.measure} is below this in {statistic.percent:f}% of the draws{at}"
    if statistic.kind in ("mean", "sd"):
        kind = "mean" if statistic.kind == "mean" else "standard deviation"
        return f"the {kind} of {statistic.measure} over the draws{at}"
    others = "alone" if statistic.kind == "sobol" else "with its interactions"
    return f"the share of the variance that is due to this input, {others}{at}"


def _kind(name: str) -> tuple[bool | None, str]:
    for kind in _KINDS:
        if found := re.fullmatch(kind.pattern, name):
            return kind.higher_is_better, kind.meaning.format(*found.groups())
    return None, ""
