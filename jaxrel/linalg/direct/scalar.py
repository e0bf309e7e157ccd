"""The factors of a very few designs of a plan that fills in, kept and solved with one by one and not in lanes."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from jaxrel.linalg.arrays import ByDesign, Reals, Vectors
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.linalg.cpu.lanes import LANES, aligned, to_lanes
from jaxrel.linalg.direct.cpu import CpuFactors
from jaxrel.linalg.direct.elimination import Direction, Elimination
from jaxrel.linalg.direct.factors import DirectFactors
from jaxrel.linalg.direct.symbolic import Fill
from jaxrel.linalg.jit import kernel


class ScalarFactors(DirectFactors):
    """`entries` are those of the fill. Derivatives need the factors `in_lanes`, which are made when first used."""

    def __init__(
        self, engine: CpuEngine, plan: Elimination, closed: bool, entries: ByDesign, in_lanes: Callable[[], CpuFactors]
    ) -> None:
        self.plan, self.entries, self._in_lanes = plan, entries, cache(in_lanes)
        super().__init__(engine, closed, self._vectors(plan.order, plan.fill.diagonal[:-1]))

    def start(self) -> Vectors:
        entries = np.arange(self.plan.fill.starts[-2], self.plan.fill.diagonal[-1])
        return self._vectors(self.plan.order[self.plan.fill.columns[entries]], entries)

    def substitute(self, which: Direction, vectors: Sequence[Vectors], scale: Vectors | None) -> list[Vectors]:
        order, outs = self.plan.order, [aligned(self.inverse_pivots.shape) for _ in vectors]
        scales = np.ones((LANES, len(order))) if scale is None else scale[0, order].T.copy()
        for vector, out in zip(vectors, outs, strict=True):
            given = vector[0, order].T
            for lane in range(LANES):
                spare = lane >= len(self.entries)
                if not spare or (given[lane] != given[lane - 1]).any() or (scales[lane] != scales[lane - 1]).any():
                    found, entries = np.append(given[lane], 0.0), self.entries[-1 if spare else lane]
                    _substitute(entries, self.plan.fill, found, scales[lane], *which.value)
                out[0, order, lane] = found[:-1]
        return outs

    def guarded_substitute(self, which: Direction, vector: Vectors, scale: Vectors) -> Vectors:
        return self._in_lanes().guarded_substitute(which, vector, scale)

    def reverse_sweep(self, seeds: Vectors) -> Vectors:
        return self._in_lanes().reverse_sweep(seeds)

    def _vectors(self, states: np.ndarray, entries: np.ndarray) -> Vectors:
        out = aligned((1, len(self.plan.order), LANES))
        out.fill(0.0)
        out[:, states] = to_lanes(self.entries[:, entries])
        return out


@kernel
def _substitute(entries: Reals, fill: Fill, vector: Reals, scales: Reals, transpose: bool, forward: bool) -> None:
    """A triangular solve in place, with the states in elimination order. The vector's last place is for leaving."""
    size = len(scales)
    for turn in range(size):
        row = turn if forward else size - 1 - turn
        if transpose == forward:
            begin, end = fill.diagonal[row] + 1, fill.starts[row + 1]
        else:
            begin, end = fill.starts[row], fill.diagonal[row]
        factors, columns, total = entries[begin:end], fill.columns[begin:end], vector[row]
        if transpose:
            total = vector[row] = total * scales[row]
            for entry in range(len(factors)):
                vector[columns[entry]] += total * factors[entry]
        else:
            for entry in range(len(factors)):
                total += factors[entry] * vector[columns[entry]]
            vector[row] = total * scales[row]
