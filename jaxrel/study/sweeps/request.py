"""What a sweep, or `jaxrel eval`, asks of one structure."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxrel.core.expressions.measure import Measure


class Request(NamedTuple):
    """The measures to compute, and those to differentiate, under the names that the user gave them."""

    stationary: tuple[str, ...]
    transient: tuple[str, ...]
    times: tuple[float, ...]
    gradients: Mapping[str, Measure]
    drawn: bool = False  # whether any is a statistic, so that a sweep counts the draws that fail
