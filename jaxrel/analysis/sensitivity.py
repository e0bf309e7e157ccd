"""Make derivatives by inputs of different units comparable."""

import numpy as np


def elasticity(slope: np.ndarray, value: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the relative change of a measure at `level` for a relative change of an input at `value`.

    It is NaN where the measure is 0 or infinite.
    """
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(level) & (level != 0), slope * value / level, np.nan)


def most_sensitive_first(elasticities: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the order by size of elasticity, and by size of derivative where that is equal or undefined."""
    return np.lexsort([-np.nan_to_num(np.abs(sizes), nan=-1) for sizes in (slopes, elasticities)])


def elasticity_error(
    slopes: np.ndarray, slope_errors: np.ndarray, values: np.ndarray, level: np.ndarray, error: np.ndarray | float
) -> np.ndarray:
    """Return the half-intervals of elasticities. The relative errors of the slope and of the level add up."""
    with np.errstate(all="ignore"):
        return np.abs(values / level) * (slope_errors + np.abs(slopes * error / level))
