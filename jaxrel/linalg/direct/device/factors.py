"""GTH factors in plain JAX operations: each schedule is one `scan` of gathered sums, with the batch innermost."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.core.symbolic.segments import take
from jaxrel.linalg.arrays import Scalars, Vectors
from jaxrel.linalg.direct.device.plan import DevicePlan, NumberPlan, TilePlan
from jaxrel.linalg.direct.device.schedule import Schedule
from jaxrel.linalg.direct.device.tiles import Mask, masks
from jaxrel.linalg.direct.factors import ROUNDING, DirectFactors
from jaxrel.linalg.direct.plan.elimination import Direction
from jaxrel.linalg.direct.plan.reversal import Seed
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Product
from jaxrel.linalg.tables import device_table
from jaxrel.linalg.xla import XlaEngine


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

    def reverse_sweep(self, seeds: Vectors) -> Vectors:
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
