"""How finely the values of a result can be told apart. Those that differ by less count as equal."""

import numpy as np

from jaxrel.analysis.statistics import measure_of, mirrored
from jaxrel.analysis.table import Table
from jaxrel.core.expressions.measure import parse_measure

SOLVED = 1e-10  # the relative accuracy of a measure
SEARCHED = 1e-7  # the same at an optimum, whose place is only known so well
_ROUNDING_NEAR_ONE = 2e-15  # about ten roundings of a value near 1
_COMPLEMENTS = ("unavailability", "unreliability")


def complement_name(name: str) -> str | None:
    """Return the name of what keeps the digits of a probability near 1: `unreliability@9` for `reliability@9`."""
    measure = f"un{measure_of(name)}"
    return mirrored(name, measure) if parse_measure(measure).name in _COMPLEMENTS else None


def complement_of(table: Table, column: str) -> str | None:
    """Return that column, if the file has it."""
    return name if (name := complement_name(column)) and name in table.columns else None


def shortfall(values: np.ndarray, complements: np.ndarray | None) -> np.ndarray:
    """Return 1 less the values, with the digits of their complements where these do make them up to 1."""
    plain = 1.0 - values
    return plain if complements is None else np.where(np.abs(plain - complements) < 1e-12, complements, plain)


def accuracy(table: Table) -> float:
    return SEARCHED if table.attrs.get("kind") == "optimize" else SOLVED


def noise(table: Table, values: np.ndarray) -> np.ndarray:
    """Return the least difference from each value that means something. Near 1, it is judged by the gap to 1."""
    sizes = np.abs(np.where(np.isfinite(values), values, 0.0))
    return np.minimum(accuracy(table) * sizes, accuracy(table) * np.abs(1 - sizes) + _ROUNDING_NEAR_ONE * sizes)
