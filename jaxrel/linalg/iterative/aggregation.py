"""Iterative aggregation and disaggregation, by the breadth-first levels of a block.

A pass moves probability along a long queue by about one place. This sums the flows between levels, solves the small
chain whose states are the levels, and scales each level's times to match (Takahashi, 1975; Stewart, 1994, chapter 6). A
long queue then needs about 150 passes in place of 900. For the values, it adds a constant to each level. No move skips
a level on the way up, so GTH elimination from the top level down has no fill.
"""

import numpy as np

from jaxrel.linalg.arrays import Vectors
from jaxrel.linalg.cpu.lanes import LANES, broadcast, load, load_at, magnitude, store, unless_below, where_below
from jaxrel.linalg.iterative.partition import Partition
from jaxrel.linalg.jit import kernel

# What is kept for a level. After these come the flows one level down, two, and so on.
_SIZE, CORRECTION, _EXIT, _UP, _PIVOT = range(5)
_LARGEST_FACTOR = 1e150  # by which one correction may scale a level, so that nothing overflows
_ROUNDING = 1e-13  # a sum of residuals this small beside its terms is 0, which a rare level's pivot would magnify


def coarse_shape(plan: Partition) -> tuple[int, int, int]:
    return int(plan.heights.max()) + 1, _PIVOT + 1 + plan.drop, LANES


@kernel
def factorise_levels(
    plan: Partition, block: int, rates: Vectors, times: Vectors, exits: Vectors, shift: float, coarse: np.ndarray
) -> None:
    """Sum the flows between levels, and eliminate. What leaves the block comes back at its first level."""
    zero, width = broadcast(0.0), coarse.shape[1]
    for row in range(plan.heights[block] * width):
        store(coarse, row, zero)
    starts, pairs = plan.inner_out
    for position in range(plan.blocks[block], plan.blocks[block + 1]):
        level, time = plan.levels[position], load(times, position)
        store(
            coarse, level * width + _EXIT, load(coarse, level * width + _EXIT) + time * (load(exits, position) + shift)
        )
        for term in range(starts[position], starts[position + 1]):
            row = level * width + _PIVOT + level - plan.levels[pairs[2 * term + 1] // LANES]
            store(coarse, row, load(coarse, row) + time * load_at(rates, pairs[2 * term]))
    for level in range(plan.heights[block] - 1, 0, -1):
        own, below = coarse[level], coarse[level - 1]
        pivot = load(own, _EXIT)
        for slot in range(_PIVOT + 1, width):
            pivot = pivot + load(own, slot)
        store(own, _PIVOT, pivot)
        share = where_below(zero, pivot, load(below, _UP) / pivot, zero)
        store(below, _EXIT, load(below, _EXIT) + share * load(own, _EXIT))
        for slot in range(_PIVOT + 2, width):
            store(below, slot - 1, load(below, slot - 1) + share * load(own, slot))


@kernel
def scale_levels(height: int, wanted: float, coarse: np.ndarray) -> None:
    """Find the factor by which each level's times balance the flows between levels. It is 1 unless `wanted`."""
    zero, factor, most = broadcast(0.0), broadcast(1.0), broadcast(_LARGEST_FACTOR)
    store(coarse[0], CORRECTION, factor)
    for level in range(1, height):
        up, pivot = load(coarse[level - 1], _UP), load(coarse[level], _PIVOT)
        following = where_below(zero, pivot * wanted, where_below(zero, up, factor * (up / pivot), factor), factor)
        factor = where_below(most, following, most, following)
        store(coarse[level], CORRECTION, factor)


@kernel
def clear_residuals(height: int, coarse: np.ndarray) -> None:
    for level in range(height):
        store(coarse[level], CORRECTION, broadcast(0.0))
        store(coarse[level], _SIZE, broadcast(0.0))


@kernel
def add_residual(level: int, residual: float, size: float, coarse: np.ndarray) -> None:
    """`size` is that of the terms whose difference the residual is."""
    store(coarse[level], CORRECTION, load(coarse[level], CORRECTION) + residual)
    store(coarse[level], _SIZE, load(coarse[level], _SIZE) + size)


@kernel
def shift_levels(height: int, coarse: np.ndarray) -> None:
    """Turn each level's residual into what to add to its values, which for the first level is 0."""
    zero = broadcast(0.0)
    for level in range(height - 1, 0, -1):
        own, below = coarse[level], coarse[level - 1]
        residual, size, pivot = load(own, CORRECTION), load(own, _SIZE), load(own, _PIVOT)
        residual = unless_below(residual, magnitude(residual), broadcast(_ROUNDING) * size)
        store(own, CORRECTION, residual)
        share = where_below(zero, pivot, load(below, _UP) / pivot, zero)
        add_residual(level - 1, share * residual, share * size, coarse)
    store(coarse[0], CORRECTION, zero)
    for level in range(1, height):
        own, total = coarse[level], load(coarse[level], CORRECTION)
        for drop in range(1, min(level, coarse.shape[1] - _PIVOT - 1) + 1):
            total = total + load(own, _PIVOT + drop) * load(coarse[level - drop], CORRECTION)
        before = load(coarse[level - 1], CORRECTION)
        store(own, CORRECTION, where_below(zero, load(own, _PIVOT), total / load(own, _PIVOT), before))
