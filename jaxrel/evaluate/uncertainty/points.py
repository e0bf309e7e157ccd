"""Sobol points with a linear matrix scrambling and a digital shift, as `scipy.stats.qmc.Sobol` makes them.

The binary digits of a Sobol point are the exclusive or of the *direction numbers* that its index picks, in Gray code.
Multiplying those by a random triangular matrix of bits, and adding a random shift, makes each point uniform and keeps
the points evenly spread.

Importing `scipy.stats` would take a quarter of a whole `jaxrel eval`, so only its table of direction numbers is read.
That file is private to SciPy, and `directions_from_file` alone knows of it. Without it, the public interface gives the
same numbers.
"""

import functools
from importlib import resources

import numpy as np

from jaxrel.core.limits import MAX_DRAWS

# The draws are dealt in turn from this many independent scramblings, whose disagreement is the sampling error.
# More would steady that estimate, but shorter sequences are less even.
SCRAMBLINGS = 8

_BITS = 30  # binary digits of a coordinate, as in SciPy
_PLACES = np.arange(_BITS)[::-1]  # of the binary digits, from the first
_STEPS = (MAX_DRAWS // SCRAMBLINGS - 1).bit_length()  # the doublings of the longest sequence


@functools.lru_cache(maxsize=2)
def sobol_points(dimensions: int, count: int, seed: int) -> np.ndarray:
    """Points inside the unit cube, a row for each. Row i belongs to the scrambling i modulo `SCRAMBLINGS`."""
    each, directions = -(-count // SCRAMBLINGS), direction_numbers(dimensions)
    generators = (parent.spawn(1)[0] for parent in np.random.default_rng(seed).spawn(SCRAMBLINGS))
    digits = np.stack([_scrambled(directions, each, generator) for generator in generators], axis=1)
    return (digits.reshape(-1, dimensions)[:count] + 0.5) * 2.0**-_BITS  # off the faces, so no quantile is infinite


def _scrambled(directions: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """The digits of the first points of one scrambling, in the order of the Gray code."""
    shift = generator.integers(2, size=(len(directions), _BITS), dtype=np.uint32) @ (1 << _PLACES[::-1])
    coins = generator.integers(2, size=(len(directions), _BITS, _BITS), dtype=np.uint32)
    mixing = np.tril(coins, -1) + np.eye(_BITS, dtype=int)
    steps = (1 << _PLACES) @ (mixing @ (directions[:, None] >> _PLACES[:, None] & 1) % 2)
    digits = shift[None]
    for step in steps.T[: (count - 1).bit_length()]:
        digits = np.vstack([digits, digits[::-1] ^ step])
    return digits[:count]


@functools.lru_cache(maxsize=8)
def direction_numbers(dimensions: int) -> np.ndarray:
    """Those of Joe and Kuo (2008), by dimension: the digits of the points at the powers of two."""
    try:
        return directions_from_file(dimensions)
    except (OSError, KeyError):
        return directions_from_engine(dimensions)


def directions_from_file(dimensions: int) -> np.ndarray:
    """Extend the first numbers of SciPy's private table, by the recurrence of each dimension's primitive polynomial."""
    with (resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file:
        table = np.load(file)
        polynomials, starts = table["poly"][1:dimensions].tolist(), table["vinit"][1:dimensions].tolist()
    rows = [[1] * _STEPS]
    for polynomial, start in zip(polynomials, starts, strict=True):
        degree = polynomial.bit_length() - 1
        rows.append(row := start[:degree])
        while len(row) < _STEPS:
            terms = (row[-back] << back for back in range(1, degree + 1) if polynomial >> (degree - back) & 1)
            row.append(functools.reduce(int.__xor__, terms, row[-degree]))
    return np.array(rows) << _PLACES[:_STEPS]


def directions_from_engine(dimensions: int) -> np.ndarray:
    """The same numbers through SciPy's public interface, which counts its points in Gray code."""
    from scipy.stats import qmc

    engine, columns = qmc.Sobol(dimensions, scramble=False), []
    for bit in range(_STEPS):
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        columns.append(engine.random(1)[0] * 2**_BITS)
    return np.transpose(columns).astype(int)
