"""Multi-colour Gauss-Seidel in plain JAX operations. Vectors are by state and design.

A state's colour is its distance from the start, modulo `COLOURS`, and all of one colour are updated at once (Saad,
Iterative Methods for Sparse Linear Systems, 2003, section 12.4). So one pass carries probability that many moves along
every direct path. As on the CPU, the passes are accelerated, and a *stage* (a block of states) is solved as the chain
that re-enters it whenever it leaves. Levels are not aggregated, so a queue of some hundreds of places may stall.

The CPU's check needs a spanning tree for each design, which a device cannot build quickly. The check here is one more,
rough solve, for about half as many passes again. With the busiest state pinned, the equations of balance have an
M-matrix A, whose inverse is not negative (Berman and Plemmons, Nonnegative Matrices in the Mathematical Sciences, 1994,
chapter 6). So if z A is at least half of each state's flow, and no state is out of balance by more than a share of its
flow, then the error is at most twice that share of z.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.chain.matrices import distances
from jaxrel.core.symbolic import Sparse
from jaxrel.core.symbolic.segments import segment_sums, spans, take
from jaxrel.linalg.arrays import Flags, Indices, Reals, RunStarts, Scalars, Vectors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.iterative.anderson import MEMORY, mixing_shares
from jaxrel.linalg.iterative.factors import TOLERANCE, VALUE_AIM, VALUE_TOLERANCE, IterativeFactors
from jaxrel.linalg.iterative.partition import BlockKind, Partition, distinct_rates
from jaxrel.linalg.iterative.passes import BIAS, FLOOR, SETTLED, SUM_ROUNDING, TOTAL, UNSETTLED_PASSES
from jaxrel.linalg.operators import Operator, Product, runs
from jaxrel.linalg.solver import LEAST_SHIFT
from jaxrel.linalg.subchains.sparse import SparseSubchain
from jaxrel.linalg.xla import device_table

COLOURS = 8  # more carry probability further in a pass, but each is a step of its own
MOST_STAGES = 16  # each costs as much as a solve of the whole chain; more closed classes are left to the CPU

_STEP_SHARE = 1 / 32  # of the states: what a step is taken to cost beside its own, in choosing their size

_PASSES_PER_TURN = 5  # more than on the host, since a mixture takes as long here as two passes
_TURNS_PER_CHECK = 2  # the host is asked whether to go on only after so many
_SAMPLES = 1000  # the fewest states that a mixture is fitted on, if there are so many

# The relative change at which passes stop. The bound grows as the busiest state's share of the flow falls, so the aim
# is the first number times that share, within the other two.
_AIM, _AIMS = 1e-9, (1e-14, 1e-12)
_ROUNDING = 1e-15  # of a state's flows: what its computed imbalance may have missed
_BOUND_AIM = 0.1  # the change of z A, beside the flows, at which its passes stop
_UNREACHED = 1e-3  # of the mean flow: the weight of a state that has none, whose value a rate of 0 needs


class Steps(NamedTuple):
    """A pass, as steps of one shape that are padded with a rate of 0. *Hubs* have too many moves for that shape."""

    states: Indices  # by step and row; one that is beyond the last is padding
    others: Indices  # by step, move and row: the state at the move's other end
    rates: Indices  # likewise, its place among the distinct rates
    hubs: Indices
    hub_starts: RunStarts
    hub_others: Indices
    hub_rates: Indices


class Colouring:
    """`rates` is as for `partition`.

    The *stages* are sets of states that are solved in turn, from upstream down: the partition's blocks or, if they are
    too many, all the passing states together. Each closed class has its own, and the absorbing states share the last.
    """

    def __init__(self, rates: Sparse, plan: Partition) -> None:
        self.size = size = rates.shape[0] - 1
        levels = distances(rates.take(runs(rates.rows, size + 1)[0]), np.array([size]))[:size]
        self._colours = (levels - 1) % COLOURS
        self._moves = rates.take((rates.rows < size) & (rates.columns < size))
        coefficients, weights, self._which = distinct_rates(self._moves)
        self.coefficients: Reals = np.append(coefficients, 0.0)
        self.weights: Indices = np.append(weights, 0).astype(np.int32)

        block = np.repeat(np.arange(len(plan.kinds)), np.diff(plan.blocks))[plan.positions]
        recurrent, closed = plan.recurrent[plan.positions], plan.kinds[block] == BlockKind.CLOSED
        self.absorbing = recurrent & ~closed
        passing = block if len(plan.kinds) <= MOST_STAGES else 0 * block
        keys = np.where(self.absorbing, 2 * len(plan.kinds), np.where(closed, len(plan.kinds) + block, passing))
        kept, self.stage = np.unique(keys, return_inverse=True)
        self.stages = np.arange(len(kept))
        self.passing = self.stages[kept < len(plan.kinds)]
        self.classes = self.stages[(kept >= len(plan.kinds)) & (kept < 2 * len(plan.kinds))]
        self._steps: dict[bool, Steps] = {}

    def steps(self, transpose: bool) -> Steps:
        """For a row vector, each state reads the moves into it. For a column it reads those out, in reverse order."""
        if transpose not in self._steps:
            moves, colours = self._moves, self._colours
            ends = (moves.columns, moves.rows, colours) if transpose else (moves.rows, moves.columns, -colours)
            self._steps[transpose] = _steps(*ends, self._which, len(self.weights) - 1)
        return self._steps[transpose]


def _steps(owners: Indices, others: Indices, colours: Indices, rates: Indices, no_rate: int) -> Steps:
    size = len(colours)
    order, starts = runs(owners, size)
    starts, counts = starts.astype(int), np.diff(starts.astype(int))
    others, rates = np.append(others[order], 0).astype(np.int32), np.append(rates[order], no_rate).astype(np.int32)
    is_hub = counts > 2 * counts.mean() + 4
    hubs, width = np.flatnonzero(is_hub), max(counts[~is_hub].max(), 1)

    members = [np.flatnonzero((colours == colour) & ~is_hub) for colour in np.unique(colours[~is_hub])]
    sizes = np.array([len(states) for states in members])
    lengths = np.unique(-(-sizes[:, None] // np.arange(1, 2 * COLOURS)))
    length = lengths[np.argmin((-(-sizes // lengths[:, None])).sum(axis=1) * (lengths + _STEP_SHARE * size))]
    padding = size + np.arange(length)
    states = np.concatenate([np.append(each, padding[: -len(each) % length]) for each in members]).reshape(-1, length)

    states = states.astype(np.int32)
    real, place = np.minimum(states, size)[:, None], np.arange(width)[:, None]
    terms = np.where(place < np.append(counts, 0)[real], starts[real] + place, len(order))
    of_hubs, hub_starts = spans(starts[hubs], counts[hubs]), np.append(0, np.cumsum(counts[hubs]))
    return Steps(
        states.astype(np.int32), others[terms], rates[terms], hubs, hub_starts, others[of_hubs], rates[of_hubs]
    )


class Moves(NamedTuple):
    """The generator's entries off the diagonal, for a row or for a column."""

    steps: Steps
    rates: jax.Array  # the distinct values

    def relax(self, x: jax.Array, source: jax.Array, stays: jax.Array, count: int = _PASSES_PER_TURN) -> jax.Array:
        """Set each state in turn to `stays * (source + product)`, so many times over."""

        def once(_: jax.Array, x: jax.Array) -> jax.Array:
            return self._update(x, lambda x: x, lambda sums, at: (sums + take(source, at)) * take(stays, at))

        return lax.fori_loop(0, count, once, x)

    def product(self, x: jax.Array) -> jax.Array:
        return self._update(jnp.zeros_like(x), lambda _: x, lambda sums, _: sums)

    def _update(self, out: jax.Array, read: Callable, finish: Callable) -> jax.Array:
        steps, last = self.steps, len(out) - 1

        def terms(out: jax.Array, rates: jax.Array, others: jax.Array) -> jax.Array:
            return take(self.rates, rates) * take(read(out), others)

        def step(out: jax.Array, tables: tuple) -> tuple[jax.Array, None]:
            states, others, rates = tables
            first, *rest = (terms(out, *pair) for pair in zip(rates, others, strict=True))
            found = finish(sum(rest, first), jnp.minimum(states, last))
            return out.at[states].set(found, mode="drop", unique_indices=True, wrap_negative_indices=False), None

        if len(steps.hubs):
            sums = segment_sums(jnp, steps.hub_starts, lambda at: terms(out, steps.hub_rates[at], steps.hub_others[at]))
            out = out.at[steps.hubs].set(finish(sums, steps.hubs), unique_indices=True)
        return lax.scan(step, out, tuple(map(device_table, steps[:3])))[0]


class Iteration(NamedTuple):
    """A fixed point to be found."""

    passes: Callable[[jax.Array], jax.Array]  # those of one turn
    weights: Callable[[jax.Array, jax.Array], jax.Array]  # of each state's change, from its values before and after
    norm: Callable[..., jax.Array]  # of the weighted changes: `jnp.max` or `jnp.sum`
    aim: Callable[[jax.Array], jax.Array | float]  # for that norm, given the values
    projected: Callable[[jax.Array, jax.Array], jax.Array] = lambda mixed, last: mixed  # back to what is allowed
    regular: Callable[[jax.Array, jax.Array], jax.Array | bool] = lambda change, passes: True  # enough to be mixed


class _State(NamedTuple):
    turn: jax.Array
    x: jax.Array
    results: jax.Array  # of the latest turns, each in the slot of its number modulo `MEMORY`
    changes: jax.Array  # what each did to the sampled states, weighted
    products: jax.Array  # of each two slots' changes
    usable: jax.Array
    going: jax.Array
    best: jax.Array
    deadline: jax.Array


def settle(iteration: Iteration, start: jax.Array, patience: int) -> jax.Array:
    """Repeat passes, with Anderson's acceleration. The result is not checked.

    A design stops at its aim, or when its change has not fallen tenfold in `patience` passes, whatever the others do.
    """
    stride, slots = len(start) // _SAMPLES | 1, np.arange(MEMORY)[:, None]

    def turn(aim: jax.Array | float, state: _State) -> _State:
        slot, passes = state.turn % MEMORY, (state.turn + 1) * _PASSES_PER_TURN
        after = iteration.passes(state.x)
        weighted = (after - state.x) * iteration.weights(state.x, after)
        change = iteration.norm(abs(weighted), axis=0)
        gained = change < 0.1 * state.best
        deadline = jnp.where(gained, passes + patience, state.deadline)
        going = state.going & (change > aim) & (passes < deadline)

        results = lax.dynamic_update_index_in_dim(state.results, after, slot, 0)
        changes = lax.dynamic_update_index_in_dim(state.changes, weighted[::stride], slot, 0)
        usable = (slots == slot) | (state.usable & iteration.regular(change, passes))
        latest = (changes * weighted[::stride]).sum(axis=1)
        products = jnp.where(
            (slots == slot)[:, None], latest, jnp.where(slots == slot, latest[:, None], state.products)
        )
        shares = mixing_shares(jnp, products, usable, lax.fori_loop)
        # Mixing differences from the last result keeps the rounding as small as they are.
        mixed = iteration.projected(after + sum(shares[i] * (results[i] - after) for i in range(MEMORY)), after)
        x = jnp.where(going, mixed, jnp.where(state.going, after, state.x))
        best = jnp.where(gained, change, state.best)
        return _State(state.turn + 1, x, results, changes, products, usable, going, best, deadline)

    def turns(state: _State) -> _State:
        aim = iteration.aim(state.x)
        return lax.fori_loop(0, _TURNS_PER_CHECK, lambda _, state: turn(aim, state), state)

    each, results = start.shape[1:], jnp.zeros((MEMORY, *start.shape))
    state = _State(
        turn=jnp.array(0),
        x=start,
        results=results,
        changes=results[:, ::stride],
        products=jnp.zeros((MEMORY, MEMORY, *each)),
        usable=jnp.zeros((MEMORY, *each), bool),
        going=jnp.ones(each, bool),
        best=jnp.full(each, np.inf),
        deadline=jnp.full(each, patience),
    )
    return lax.while_loop(lambda state: state.going.any(), turns, state).x


class Stage(NamedTuple):
    inside: jax.Array
    leaving: jax.Array  # all the rates of leaving each state, and the shift
    depth: int
    patience: int

    @property
    def stays(self) -> jax.Array:
        return self.inside / self.leaving

    def times(self, moves: Moves, exits: jax.Array, inflow: jax.Array) -> jax.Array:
        """From an `inflow` that is not negative. `exits` are the rates of leaving the stage, with the shift."""
        entering, stays = inflow.sum(axis=0), self.stays
        entry = _shares(inflow)

        def reentry(x: jax.Array) -> jax.Array:
            return entry * (x * exits).sum(axis=0)

        def aim(x: jax.Array) -> jax.Array:
            flows = x * self.leaving
            return jnp.clip(_AIM * flows.max(axis=0) / (flows.sum(axis=0) + FLOOR), *_AIMS)

        # Coming from below, a set of states that is seldom entered keeps growing until it has its share.
        x = moves.relax(jnp.zeros_like(entry), entry, stays, self.depth)
        iteration = Iteration(
            passes=lambda x: moves.relax(x, reentry(x), stays),
            weights=lambda before, after: 1 / (jnp.maximum(before, after) + FLOOR / self.leaving),
            norm=jnp.max,
            aim=aim,
            projected=lambda mixed, last: jnp.where(mixed > 0, mixed, last),
            regular=lambda change, passes: (change < SETTLED) | (passes > 2 * self.depth + UNSETTLED_PASSES),
        )
        x = settle(iteration, _shares(x * self.leaving) * stays, self.patience)

        flows = x * self.leaving
        sizes = flows + FLOOR * flows.sum(axis=0) + np.finfo(float).tiny
        pinned = np.arange(len(x))[:, None] == flows.argmax(axis=0)
        source = flows - pinned * flows.sum(axis=0)
        iteration = Iteration(
            lambda z: moves.relax(z, source + reentry(z), stays),
            lambda *_: self.leaving / sizes,
            jnp.max,
            lambda _: _BOUND_AIM,
        )
        z = settle(iteration, jnp.zeros_like(x), self.patience)

        def imbalance(y: jax.Array, given: jax.Array | float) -> jax.Array:
            return abs(given + self.inside * moves.product(y) + reentry(y) - y * self.leaving) / sizes

        spread = z * self.leaving / sizes
        spread = spread.max(axis=0, initial=0.0) - spread.min(axis=0, initial=0.0)
        error = 2 * (imbalance(x, 0.0).max(axis=0) + _ROUNDING) * spread
        sound = (error <= TOLERANCE) & (pinned | (imbalance(z, source) <= 0.5)).all(axis=0)
        shares = _shares(x)
        times = shares * (entering / (shares * exits).sum(axis=0))
        return jnp.where(entering == 0, 0.0, jnp.where(sound & jnp.isfinite(times.sum(axis=0)), times, np.nan))

    def values(self, moves: Moves, reward: jax.Array, times: jax.Array, inflow: jax.Array | None) -> jax.Array:
        """The `reward` to come, given the stage's `times` and `inflow`; in a closed class, which has none, its bias.

        The residual is weighted by the times, since that bounds the error of a gradient.
        """
        mass, stays = times.sum(axis=0), self.stays
        shares = _shares(jnp.where(mass > 0, times, self.inside))
        earned = (shares * reward).sum(axis=0)
        if inflow is None:
            reward = (reward - earned) * self.inside
        size, flows = (shares * abs(reward)).sum(axis=0), shares * self.leaving
        weights = jnp.where(flows > 0, flows, self.inside * _UNREACHED * flows.mean(axis=0)) / (size + 1e-200)
        # The reward fixes the level of the values that are entered. In a closed class, the likely ones are put at 0.
        pins, level = _shares(flows), jnp.zeros_like(earned)
        if inflow is not None:
            counts = (abs(earned) >= SUM_ROUNDING * size) & (mass > 0)
            pins, level = _shares(inflow), jnp.where(counts, earned * (mass / inflow.sum(axis=0)), 0.0)

        def levelled(values: jax.Array) -> jax.Array:
            return values + self.inside * (level - (pins * values).sum(axis=0))

        iteration = Iteration(
            lambda values: moves.relax(values, reward, stays),
            lambda *_: weights,
            jnp.sum,
            lambda _: VALUE_AIM,
            lambda mixed, _: levelled(mixed),
        )
        values = settle(iteration, self.inside * level, self.patience)
        residual = (weights * abs((reward + moves.product(values)) * stays - values)).sum(axis=0)
        return jnp.where(residual <= VALUE_TOLERANCE, values, np.nan)


def _shares(x: jax.Array) -> jax.Array:
    total = x.sum(axis=0)
    return x / jnp.where(total == 0, 1.0, total)


class DeviceGraphs:
    """`multilevel.Graphs` in JAX. Shapes are fixed, so a level of few aggregates costs as much as the first."""

    def table(self, values: np.ndarray) -> Any:
        return jnp.asarray(device_table(values))

    def sums(self, keys: Any, values: Any, count: int) -> Any:
        return jax.ops.segment_sum(values, keys, count, mode="promise_in_bounds")

    def maxima(self, keys: Any, values: Any, count: int) -> Any:
        return jnp.full(count, -1, values.dtype).at[keys].max(values, mode="promise_in_bounds")

    def product(self, rows: Any, columns: Any, values: Any, count: int) -> Callable[[Any], Any]:
        return lambda vector: self.sums(rows, values * take(vector, columns), count)


class DeviceGaussSeidel(IterativeFactors):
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
            return (found + (LEAST_SHIFT if shift is None else shift))[0]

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
            times = lax.map(lambda pair: self.retry_failed(pair[0][None], pair[1][None])[0], (parts, times))
        return [times[None, index] - times[None, index + 1] for index in range(0, len(parts), 2)]

    def times(self, start: Vectors) -> Vectors:
        self._start, self._times = start[0], self._solve(start[0])
        return self._times[None]

    def latest_times(self) -> Vectors:
        return self._times[None]

    def iterated(self) -> Flags:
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
