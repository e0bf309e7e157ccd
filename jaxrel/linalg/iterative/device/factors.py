"""Solves by sweeps on a device, stage by stage."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.core.symbolic.segments import take
from jaxrel.linalg.arrays import Flags, Scalars, Vectors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.iterative.device.colouring import COLOURS, Colouring
from jaxrel.linalg.iterative.device.graphs import DeviceGraphs
from jaxrel.linalg.iterative.device.stage import Stage
from jaxrel.linalg.iterative.device.sweeping import Moves
from jaxrel.linalg.iterative.factors import SweptFactors
from jaxrel.linalg.iterative.partition import Partition
from jaxrel.linalg.iterative.values import BIAS, TOTAL
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.solver import LEAK
from jaxrel.linalg.subchains.sparse import SparseSubchain
from jaxrel.linalg.tables import device_table


class DeviceSweeps(SweptFactors):
    graphs = DeviceGraphs()

    def __init__(
        self,
        subchain: SparseSubchain,
        plan: Partition,
        colouring: Colouring,
        patience: int,
        engine: Engine,
        weights: Vectors,
        shift: Scalars | None,
        aggregates: Callable[[], bool],
    ) -> None:
        super().__init__(subchain, plan, engine, weights, shift, aggregates)
        self.colouring, self.patience = colouring, patience

        def by_state(rates: Operator) -> jax.Array:
            found = engine.contract(rates, Product.RIGHT, ones(engine, weights), weights)
            return (found + (LEAK if shift is None else shift))[0]

        self.rates = colouring.coefficients[:, None] * take(weights[0], colouring.weights)
        self.leaving, self.ending = by_state(subchain.leaving), by_state(subchain.exits)

    def solve(self, vectors: Sequence[Vectors], transpose: bool) -> list[Vectors]:
        if not transpose:
            return [vector * np.nan for vector in vectors]
        parts = jnp.stack([jnp.maximum(sign * vector[0], 0.0) for vector in vectors for sign in (1, -1)])
        times = lax.map(self._solve, parts)
        if not self.shifted:
            self._start, self._times = parts[-2], times[-2]
        if self.can_be_left:
            times = lax.map(lambda pair: self.mended(pair[0][None], pair[1][None])[0], (parts, times))
        return [times[None, index] - times[None, index + 1] for index in range(0, len(parts), 2)]

    def times(self, start: Vectors) -> Vectors:
        self._start, self._times = start[0], self._solve(start[0])
        return self._times[None]

    def latest_times(self) -> Vectors:
        return self._times[None]

    def swept(self) -> Flags:
        return ~jnp.isnan(self._times.sum(axis=0))[None, None]

    def values(self, reward: Vectors, mode: int) -> Vectors:
        colouring, moves, reward = self.colouring, self._moves(False), reward[0]
        known, stages = jnp.zeros_like(reward), colouring.classes if mode == BIAS else colouring.stages
        if mode not in (BIAS, TOTAL):
            known, stages, reward = self._class_means(reward), colouring.passing, known

        def solve(values: jax.Array, number: jax.Array) -> tuple[jax.Array, None]:
            stage = self._stage(number)
            times, own, inflow = self._times * stage.inside, reward * stage.inside, None
            if mode != BIAS:
                inflow = self._fed(True, self._start, self._times - times) * stage.inside
                own = self._fed(False, reward, values) * stage.inside
            return values + stage.values(moves, own, times, inflow), None

        return lax.scan(solve, known, jnp.asarray(stages), reverse=True)[0][None]

    def _solve(self, start: jax.Array) -> jax.Array:
        def solve(times: jax.Array, number: jax.Array) -> tuple[jax.Array, None]:
            stage = self._stage(number)
            exits = self._fed(False, self.ending, jnp.broadcast_to(1 - stage.inside, self.ending.shape))
            return times + stage.times(self._moves(True), exits, self._fed(True, start, times) * stage.inside), None

        return lax.scan(solve, jnp.zeros_like(start), jnp.asarray(self.colouring.stages))[0]

    def _class_means(self, reward: jax.Array) -> jax.Array:
        means = reward * self.colouring.absorbing[:, None]
        for number in self.colouring.classes:
            inside = self._stage(number).inside
            times = self._times * inside
            means += inside * (times * reward).sum(axis=0) / (times.sum(axis=0) + 1e-300)
        return means

    def _fed(self, transpose: bool, own: jax.Array, others: jax.Array) -> jax.Array:
        """`own`, with what the moves bring from the `others`, which are 0 within the stage."""
        return own if len(self.colouring.stages) == 1 else own + self._moves(transpose).product(others)

    def _moves(self, transpose: bool) -> Moves:
        return Moves(self.colouring.steps(transpose), self.rates)

    def _stage(self, number: jax.Array | np.integer) -> Stage:
        inside = (device_table(self.colouring.stage) == number).astype(float)[:, None]
        return Stage(inside, self.leaving, -(-self.plan.depth // COLOURS) + 1, self.patience)
