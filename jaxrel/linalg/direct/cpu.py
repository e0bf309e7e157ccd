"""GTH factors on the CPU: which kernel makes them, and where it keeps them.

The elimination takes one of four forms. The first three solve eight designs in each vector register.

- A *program* does one sum at a time. It is written if many solves will follow, unless it is long and shares little.
- *Tiles* do up to four sums at a time, for a program of many long sums.
- *Rows* is elimination row by row, with no program to write.
- *Panels* take the place of rows, one design at a time, where that is predicted to be quicker for the designs at hand.

So the form can depend on the size of the batch, and so can a result's rounding.
"""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Scalars, Vectors
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.linalg.cpu.kernels import packed
from jaxrel.linalg.cpu.lanes import LANES, aligned
from jaxrel.linalg.direct import kernels
from jaxrel.linalg.direct.elimination import (
    Absorption,
    Direction,
    Elimination,
    Seed,
    prefers_panels,
    reverse_program,
    seed_terms,
)
from jaxrel.linalg.direct.factors import ROUNDING, DirectFactors
from jaxrel.linalg.direct.panels import PanelElimination
from jaxrel.linalg.direct.program import Program, RowTerms, Tiles, regroup, tile_program

_ALWAYS_A_PROGRAM = 2_000_000  # multiply-adds; a longer program outgrows the cache, and must share much to pay
_NEVER_A_PROGRAM = 30_000_000  # nor is one tried beyond this, even if most rates are constant
_WORTH_TILING = 50_000  # terms of a program
_LONG_SUM = 4  # terms on average; shorter sums have too few factors in common
_lock = threading.Lock()


class ReverseLayout(NamedTuple):
    """The store of a reverse pass continues that of the factors."""

    size: int
    seeds: int  # the row at which the `Seed` vectors begin
    tables: tuple  # as `kernels.reverse` takes them


_INDICES, _SHORT = np.zeros(0, np.uint32), np.zeros(0, np.uint16)
_NO_PROGRAM = (_INDICES,) * 3
_NO_TILES = _INDICES, _SHORT, _INDICES, _INDICES, np.zeros(0, np.uint8)
_NO_ROWS = _INDICES, _INDICES, np.zeros(0), *(_INDICES,) * 4
NO_METHOD = _NO_PROGRAM, _NO_TILES, _NO_ROWS, 0  # for factors that are there already
NO_REVERSAL = ReverseLayout(0, 0, (_NO_PROGRAM, 0, 0, _INDICES, _INDICES, _NO_ROWS))


class FactorLayout:
    """The store is the weights, then `constants`, then the factors. `method` is as `kernels.factorise` takes it.

    A program runs up to three times as fast as plain rows, but takes tens of solves to write, so these must be
    `repeated`. The tables of every method have the same types, so that the kernels are compiled once.
    """

    def __init__(self, plan: Elimination, absorption: Absorption, repeated: bool) -> None:
        self.plan, self.weights = plan, plan.inputs(absorption)
        self._substitutions: dict[Direction, tuple] = {}
        self.reversal_so_far = NO_REVERSAL
        self._form: Program | Tiles | RowTerms
        self.method: tuple
        work = plan.multiply_adds
        mostly_constant = (
            absorption is not Absorption.SHIFT and np.count_nonzero(plan.rates.nodes) < len(plan.rates) / 4
        )
        if repeated and self.weights > 1 and work < (_NEVER_A_PROGRAM if mostly_constant else _ALWAYS_A_PROGRAM):
            program, self.places = plan.program(absorption)
            if work < _ALWAYS_A_PROGRAM or len(program.left) < 0.6 * work:
                self._lay_out(program)
                return
        self.constants, self.size = np.zeros(0), self.weights + len(plan.fill.columns) + len(plan.fill.diagonal)
        self.places = np.arange(self.weights, self.weights + len(plan.fill.columns), dtype=np.uint32)
        self._form = plan.rows(absorption)
        self.method = _NO_PROGRAM, _NO_TILES, (*self._form, *plan.fill), self.weights

    def _lay_out(self, program: Program) -> None:
        self.constants, first = program.constants, self.weights + len(program.constants)
        self.size, terms = first + len(program.scales), len(program.left)
        if terms < max(_WORTH_TILING, _LONG_SUM * len(program.scales)):
            self._form, self.method = program, (_steps(program), _NO_TILES, _NO_ROWS, first)
            return
        self._form, self.places = tile_program(program, self.places, self.plan.fill, self.weights)
        starts, operands, scales, widths = self._form
        either = (operands.astype(np.uint16), _INDICES) if self.size <= 1 << 16 else (_SHORT, operands)
        self.method = _NO_PROGRAM, (starts, *either, scales, widths), _NO_ROWS, first

    def panels(self, designs: int, copied: bool) -> PanelElimination | None:
        """The elimination of one design at a time, if that is quicker for so many. See `time_in_panels`."""
        return self._panels if isinstance(self._form, RowTerms) and prefers_panels(self.plan, designs, copied) else None

    def factorise(self, values: Vectors) -> None:
        """Make the factors of each group from the weights at the head of its store."""
        if not self.panels(1, True):
            kernels.factorise(values, *self.method)
            return
        for group in range(len(values)):
            weights = values[group, : self.weights].T
            designs = _designs_in(values[group, : self.weights])
            if panels := self.panels(designs, True):
                panels.factorise(weights[:designs], values[group, self.weights :])
            else:
                kernels.factorise(values[group : group + 1], *self.method)

    @cached_property
    def _panels(self) -> PanelElimination:
        assert isinstance(self._form, RowTerms)
        return PanelElimination(self.plan, self._form)

    def store(self, engine: CpuEngine, groups: int, rows: int = 0) -> Vectors:
        """Room for the factors, or for more `rows` than they need, with the constants in place."""

        def fill(values: Vectors) -> None:
            values[:, self.weights : self.weights + len(self.constants)] = self.constants[:, None]

        return engine.workspace(self, (groups, max(self.size, rows), LANES), fill)

    def reversal(self) -> ReverseLayout:
        """Few chains need it, so it is written when first asked for."""
        with _lock:
            if self.reversal_so_far is NO_REVERSAL:
                self.reversal_so_far = self._reversed()
        return self.reversal_so_far

    def _reversed(self) -> ReverseLayout:
        plan, form = self.plan, self._form
        seeds, given = self.size + 1, len(Seed) * len(plan.order)
        if isinstance(form, RowTerms):
            results = np.arange(seeds + given, seeds + given + self.weights, dtype=np.uint32)
            tables = _NO_PROGRAM, self.weights, seeds, plan.order, results, (*form, *plan.fill)
            return ReverseLayout(seeds + given + self.size, seeds, tables)
        forward = form.program(self.weights, self.constants) if isinstance(form, Tiles) else form
        program, results = reverse_program(forward, self.weights, given, seed_terms(plan, self.places))
        tables = _steps(program), seeds + given, seeds, plan.order, results, _NO_ROWS
        return ReverseLayout(seeds + given + len(program.scales), seeds, tables)

    def substitution(self, which: Direction) -> tuple:
        if which not in self._substitutions:
            starts, places, sources, states = self.plan.substitution(which, self.places)
            order, starts, terms = regroup(starts, sources, sources, states, states, len(states))
            self._substitutions[which] = starts, packed(places[terms], sources[terms]), states[order]
        return self._substitutions[which]

    @cached_property
    def pivots(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.plan.order), dtype=np.uint32), self.plan.pivots(self.places)

    @cached_property
    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return self.plan.start(self.places)


def _designs_in(weights: np.ndarray) -> int:
    """How many lanes of one group are in use. The spare ones repeat the last design."""
    bits = weights.view(np.uint64)
    return 2 + int(np.flatnonzero((bits != bits[:, -1:]).any(axis=0)).max(initial=-1))


def _steps(program: Program) -> tuple:
    return program.starts, packed(program.left, program.right), program.scales


def layout_of(plan: Elimination, absorption: Absorption, repeated: bool) -> FactorLayout:
    key = (FactorLayout, absorption, repeated)
    with _lock:
        if key not in plan.layouts:
            plan.layouts[key] = FactorLayout(plan, absorption, repeated)
    return plan.layouts[key]


class CpuFactors(DirectFactors):
    def __init__(
        self, engine: CpuEngine, plan: Elimination, closed: bool, weights: Vectors, shift: Scalars | None
    ) -> None:
        self.layout = layout = layout_of(plan, Absorption.LEAK if shift is None else Absorption.SHIFT, engine.repeated)
        self.values, self.shape = layout.store(engine, len(weights)), (len(weights), len(plan.order), LANES)
        self.values[:, : weights.shape[1]] = weights
        if shift is not None:
            self.values[:, weights.shape[1] : layout.weights] = shift
        layout.factorise(self.values)
        super().__init__(engine, closed, aligned(self.shape))
        kernels.gather(self.values, self.inverse_pivots, *layout.pivots)

    def start(self) -> Vectors:
        out = aligned(self.shape)
        out.fill(0.0)
        kernels.gather(self.values, out, *self.layout.start)
        return out

    def substitute(self, which: Direction, vectors: Sequence[Vectors], scale: Vectors | None) -> list[Vectors]:
        outs, table = [aligned(self.shape) for _ in vectors], self.layout.substitution(which)
        for vector, out in zip(vectors, outs, strict=True):
            kernels.substitute(
                self.values,
                np.ascontiguousarray(vector),
                out if scale is None else scale,
                out,
                scale is not None,
                *table,
            )
        return outs

    def guarded_substitute(self, which: Direction, vector: Vectors, scale: Vectors) -> Vectors:
        out, sizes = aligned(self.shape), aligned((1, *self.shape[1:]))
        kernels.guarded_substitute(self.values, vector, scale, out, sizes, ROUNDING, *self.layout.substitution(which))
        return out

    def reverse_pass(self, seeds: Vectors) -> Vectors:
        layout, reversal = self.layout, self.layout.reversal()
        values, out = aligned((1, reversal.size, LANES)), aligned((len(seeds), layout.weights, LANES))
        for group in range(len(seeds)):
            values[0, : layout.size] = self.values[group]
            values[0, reversal.seeds : reversal.seeds + seeds.shape[1]] = seeds[group]
            kernels.reverse(values, out[group : group + 1], reversal.tables)
        return out
