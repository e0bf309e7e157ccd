"""GTH elimination in plain JAX operations, with no callback or scatter-add.

The factorisation is the CPU's straight-line program or, if that is too long to schedule, a program of tiles (see
`blocks`). It and each substitution become a `Schedule`, whose stages are each one `scan` of gathered sums, with the
batch innermost. `device_work` and `numbers_held` predict the cost without planning.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.core.symbolic.segments import take
from jaxrel.linalg.arrays import Scalars, Vectors
from jaxrel.linalg.direct.blocks import ZERO, Mask, masks, order_in_blocks, reverse_tiles, write_tiles
from jaxrel.linalg.direct.elimination import (
    Absorption,
    Direction,
    Elimination,
    Seed,
    plan_in_order,
    reverse_program,
    seed_terms,
)
from jaxrel.linalg.direct.factors import ROUNDING, DirectFactors
from jaxrel.linalg.direct.program import Program
from jaxrel.linalg.direct.schedule import Schedule, schedule_program, schedule_substitution
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Product
from jaxrel.linalg.solver import DeviceWork, Work
from jaxrel.linalg.xla import XlaEngine, device_table

_MOST_TERMS = 10_000_000  # of a program that is to be scheduled; each takes about 60 bytes meanwhile
_MOST_IN_SMALL_TILES = 400_000_000  # multiply-adds; tiles of 8 take a term for about each 100
# The constants of the predictions are fitted to the plans of chains of 1,500 to 9,000 states.
_LAUNCHES = 3  # of a step: its sums, their way to the store, and the count of steps
_TERM_BYTES, _ENTRY_BYTES = 24, 24  # for a multiply-add of a factorisation, and an entry of a substitution
_TERM_SECONDS = 3e-7  # of planning


class DeviceCost(NamedTuple):
    """What one design's factorisation and back substitution take."""

    steps: int
    side: int
    bytes_moved: int
    bytes_held: int


class DevicePlan(ABC):
    """`places` are those of the fill's entries in the store, which begins with a 1."""

    side: int
    zero: int  # a place that holds 0
    schedule: Schedule
    places: np.ndarray

    def __init__(self, plan: Elimination, absorption: Absorption, lower_only: bool) -> None:
        self.plan, self.absorption = plan, absorption
        self._kept = (plan.fill.columns < plan.fill.rows) | (not lower_only)
        self._substitutions: dict[Direction, Schedule] = {}

    def substitution(self, which: Direction) -> Schedule:
        if which not in self._substitutions:
            self._substitutions[which] = schedule_substitution(self.plan.substitution(which, self.places))
        return self._substitutions[which]

    @property
    @abstractmethod
    def reversal(self) -> Schedule:
        """The reverse pass, whose store begins with the factors'."""

    def cost(self) -> DeviceCost:
        back, area = self.substitution(Direction.ROW_BACKWARD), self.side**2
        moved = area * self.schedule.numbers_moved() + back.numbers_moved()
        steps = self.schedule.steps + back.steps
        return DeviceCost(steps, self.side, 8 * moved, 8 * (area * self.schedule.size + back.size))


class NumberPlan(DevicePlan):
    """The straight-line program that the CPU runs. With `lower_only`, the upper factor's rows are reused."""

    side = 1

    def __init__(self, plan: Elimination, absorption: Absorption, lower_only: bool) -> None:
        super().__init__(plan, absorption, lower_only)
        program, places = plan.program(absorption)
        self.zero, self.constants, self.places = plan.inputs(absorption), program.constants, np.zeros_like(places)
        self.schedule = schedule_program(program, self.zero, places[self._kept])
        self.places[self._kept] = self.schedule.results

    @cached_property
    def reversal(self) -> Schedule:
        """After the factors come -1 and the seeds. The results are the adjoints of the weights."""
        plan, weights = self.plan, self.plan.inputs(self.absorption)
        program, places = plan.program(self.absorption)
        reverse, results = reverse_program(program, weights, len(Seed) * len(plan.order), seed_terms(plan, places))
        stored = weights + len(program.constants) + len(program.scales)
        moved = np.arange(weights + len(reverse.constants) + len(reverse.scales)) + self.schedule.size - stored
        moved[:stored], moved[places] = np.arange(stored), self.places
        left, right, scales, outputs = (moved[field].astype(np.uint32) for field in reverse[1:5])
        known = np.full(len(reverse.constants) + self.schedule.size - stored, np.nan)
        return schedule_program(Program(reverse.starts, left, right, scales, outputs, known), weights, moved[results])


class TilePlan(DevicePlan):
    """A program of tiles, in the order of `blocks`. What only a reverse pass reads is kept only if one can follow."""

    def __init__(self, plan: Elimination, blocks: np.ndarray, absorption: Absorption, lower_only: bool) -> None:
        super().__init__(plan, absorption, lower_only)
        self.blocks, self.side, tiled = blocks, blocks.shape[1], write_tiles(plan, blocks, absorption)
        self.assembly, self.zero = tiled.assembly, ZERO * self.side**2
        tiles, within = np.divmod(tiled.places, self.side**2)
        self._rows = np.zeros(1 + len(tiled.program.constants) + len(tiled.program.outputs), np.int32)
        kept = np.full(len(self._rows), absorption is Absorption.LEAK and not lower_only)
        kept[tiles[self._kept]] = True
        self.schedule = schedule_program(tiled.program, 1, np.flatnonzero(kept), unit=-1)
        self._rows[kept] = self.schedule.results
        self.places = (self._rows[tiles] * self.side**2 + within).astype(np.uint32)

    @cached_property
    def reversal(self) -> Schedule:
        """See `reverse_tiles`."""
        assert self.absorption is Absorption.LEAK
        tiled = write_tiles(self.plan, self.blocks, self.absorption)
        reverse, results = reverse_tiles(tiled, self._rows, self.schedule.size, self.blocks.shape)
        return schedule_program(reverse, 1, results, unit=-1)


def device_plan(plan: Elimination, absorption: Absorption = Absorption.LEAK, lower_only: bool = False) -> DevicePlan:
    key = (DevicePlan, absorption, lower_only)
    if key not in plan.layouts:
        tiling = _tiling(plan)
        made = TilePlan(*tiling, absorption, lower_only) if tiling else NumberPlan(plan, absorption, lower_only)
        plan.layouts[key] = made
    return plan.layouts[key]


def _tiling(plan: Elimination) -> tuple[Elimination, np.ndarray] | None:
    """The plan in the order of its blocks, and those. If that fills in too much, they are runs of its own order."""
    if (side := tile_side(plan)) == 1:
        return None
    if _tiling not in plan.layouts:
        blocks = order_in_blocks(plan, side)
        if blocks is None or not (reordered := plan_in_order(plan.rates, plan.weights, blocks[blocks >= 0])):
            reordered, blocks = plan, np.append(np.full(-len(plan.order) % side, -1), plan.order).reshape(-1, side)
        plan.layouts[_tiling] = reordered, blocks
    return plan.layouts[_tiling]


class XlaFactors(DirectFactors):
    def __init__(self, engine: Engine, plan: DevicePlan, closed: bool, weights: Vectors, shift: Scalars | None) -> None:
        designs = weights.shape[2]
        self._number_step = partial(_number_step, isinstance(engine, XlaEngine) and engine.on_cpu)
        if shift is not None:
            weights = jnp.concatenate([weights, jnp.broadcast_to(shift, (1, 1, designs))], axis=1)
        if isinstance(plan, TilePlan):
            known = engine.contract(plan.assembly, Product.RIGHT, ones(engine, weights), weights)
            store = _run(plan.schedule, known.reshape(-1, plan.side, plan.side, designs), _tile_step)
        else:
            assert isinstance(plan, NumberPlan)
            constants = jnp.broadcast_to(device_table(plan.constants)[:, None], (len(plan.constants), designs))
            store = _run(plan.schedule, jnp.concatenate([weights[0], constants]), self._number_step)
        self.plan, self.store = plan, store.reshape(-1, designs)
        super().__init__(engine, closed, take(self.store, device_table(plan.plan.pivots(plan.places)))[None])

    def start(self) -> Vectors:
        states, places = self.plan.plan.start(self.plan.places)
        rows = np.full(len(self.plan.plan.order), self.plan.zero)
        rows[states] = places
        return take(self.store, device_table(rows))[None]

    def substitute(self, which: Direction, vectors: Sequence[Vectors], scale: Vectors | None) -> list[Vectors]:
        substituted = self._substitute(which, jnp.stack([vector[0] for vector in vectors], 1), scale, lambda sums: sums)
        return [substituted[None, :, index] for index in range(len(vectors))]

    def guarded_substitute(self, which: Direction, vector: Vectors, scale: Vectors) -> Vectors:
        def guard(sums: jax.Array) -> jax.Array:
            # A size is never below a share of itself, so one test serves both.
            return jnp.where(abs(sums) < ROUNDING * sums[:, 1:], 0.0, sums)

        return self._substitute(which, jnp.stack([vector[0], abs(vector[0])], 1), scale, guard)[None, :, 0]

    def reverse_pass(self, seeds: Vectors) -> Vectors:
        plan, schedule, one = self.plan, self.plan.reversal, ones(self.engine, seeds)
        if not isinstance(plan, TilePlan):
            known = jnp.concatenate([self.store, -one[0], seeds[0]])
            return _results(schedule, known, self._number_step)[None]
        shape, size = (plan.side, plan.side, seeds.shape[2]), len(plan.plan.order)
        rows = np.full((len(Seed), *plan.blocks.shape, plan.side), len(Seed) * size)  # which will hold 0
        for seed in Seed:
            tiles = rows[seed] if seed in (Seed.TIMES, Seed.START_FORWARD) else rows[seed].mT
            tiles[:, 0][plan.blocks >= 0] = seed * size + plan.blocks[plan.blocks >= 0]
        given = take(jnp.pad(seeds[0], ((0, 1), (0, 0))), device_table(rows.ravel()))
        known = jnp.concatenate([self.store, given]).reshape(-1, *shape)
        adjoints = _results(schedule, known, _tile_step).swapaxes(1, 2)
        return self.engine.contract(plan.assembly, Product.WEIGHTS, adjoints.reshape(1, -1, shape[2]), one)

    def _substitute(self, which: Direction, stacked: jax.Array, scale: Vectors | None, guard: Callable) -> jax.Array:
        factors, schedule = self.store[:, None], self.plan.substitution(which)
        scale = None if scale is None else jnp.pad(scale[0], ((0, 1), (0, 0)), constant_values=1.0)[:, None]

        def step(x: jax.Array, left: jax.Array, right: jax.Array, scales: jax.Array) -> jax.Array:
            sums = guard(_products(factors, left, x, right))
            return sums if scale is None else sums * take(scale, scales)

        return _results(schedule, stacked, step)


def _products(
    one: jax.Array, left: jax.Array, two: jax.Array, right: jax.Array, times: Callable = jnp.multiply
) -> jax.Array:
    first, *others = (times(take(one, a), take(two, b)) for a, b in zip(left, right, strict=True))
    return sum(others, first)


def _number_step(on_cpu: bool, store: jax.Array, left: jax.Array, right: jax.Array, scales: jax.Array) -> jax.Array:
    sums, scale = _products(store, left, store, right), take(store, jnp.maximum(scales, 0))
    if on_cpu:
        return jnp.where(scales[:, None] < 0, 1 / sums, sums * scale)
    # XLA's GPU compiler would cut that into two kernels and store operands between them. This is slower on the CPU.
    sums = lax.optimization_barrier(sums * scale)
    return jnp.where(scales[:, None] < 0, 1 / sums, sums)


def _tile_step(store: jax.Array, left: jax.Array, right: jax.Array, scales: jax.Array) -> jax.Array:
    side = store.shape[1]

    def times(one: jax.Array, two: jax.Array) -> jax.Array:
        first, *others = (one[:, :, inner, None] * two[:, None, inner] for inner in range(side))
        return sum(others, first)

    sums, mask = _products(store, left, store, right, times), take(device_table(masks(side)), ~scales)[..., None]
    inverts = (~scales // side == Mask.INVERSE)[:, None, None, None]
    return jnp.where(mask == 0, 0.0, jnp.where(inverts, 1 / sums, mask * sums))


def _run(schedule: Schedule, known: jax.Array, compute: Callable[..., jax.Array]) -> jax.Array:
    def step(x: jax.Array, tables: list[jax.Array]) -> tuple[jax.Array, None]:
        *operands, outputs = tables
        rows = x.at[outputs]
        return rows.set(compute(x, *operands), mode="drop", unique_indices=True, wrap_negative_indices=False), None

    x = jnp.concatenate([known, jnp.zeros((schedule.size - len(known), *known.shape[1:]))])
    for stage in schedule.stages:
        x, _ = lax.scan(step, x, [device_table(table) for table in stage])
    return x


def _results(schedule: Schedule, known: jax.Array, compute: Callable[..., jax.Array]) -> jax.Array:
    return take(_run(schedule, known, compute), device_table(schedule.results))


def tile_side(plan: Elimination) -> int:
    """1 for a program of numbers."""
    if plan.multiply_adds <= _MOST_TERMS:
        return 1
    return 8 if plan.multiply_adds <= _MOST_IN_SMALL_TILES else 16


def numbers_held(plan: Elimination) -> tuple[int, int, int]:
    """By one design: with both factors, with the lower one alone, and with a reverse pass."""
    entries, side = len(plan.fill.columns), tile_side(plan)
    lower = entries // 2 + min(plan.multiply_adds // 64, 2 * entries)  # with what of the upper is still to be read
    if side == 1:
        both = max(lower, 3 * entries // 4)
        return both, lower, 2 * both
    both = side * entries // 2 + lower  # tiles have zeros, and a reverse pass reads them before and after scaling
    return both, 2 * lower, 3 * both


def device_work(plan: Elimination, moves: int) -> DeviceWork:
    """`moves` are the entries of the generator."""
    entries, side, substitution = len(plan.fill.columns), tile_side(plan), _LAUNCHES * _height(plan)
    launches = Work((4.5 if side == 1 else 9.0) * substitution, 2.0 * substitution, 4.0)
    traffic = Work(_TERM_BYTES * plan.multiply_adds + _ENTRY_BYTES * entries / 2, _ENTRY_BYTES * entries, 24 * moves)
    return DeviceWork(launches, traffic, _TERM_SECONDS * (plan.multiply_adds / side**2 + 3 * entries))


def _height(plan: Elimination) -> int:
    """The longest chain of states of which each waits for the one before, in the lower factor."""
    fill, heights = plan.fill, np.zeros(len(plan.fill.diagonal), np.int32)
    for state, (first, end) in enumerate(zip(fill.starts[:-1].tolist(), fill.diagonal.tolist(), strict=True)):
        heights[state] = heights[fill.columns[first:end]].max(initial=0) + 1
    return int(heights.max())
