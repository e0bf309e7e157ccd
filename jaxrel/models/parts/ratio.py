"""Division for derived measures."""

from typing import Any


def ratio(numerator: Any, denominator: Any) -> Any:
    """A quotient of non-negative measures: infinity for x / 0 and NaN for 0 / 0.

    These two are added as constants, so that they do not spoil the gradients of the other measures.
    """
    empty = denominator == 0
    return numerator / (denominator + empty) + 1.0 * ((numerator > 0) & empty) / (1.0 - empty)
