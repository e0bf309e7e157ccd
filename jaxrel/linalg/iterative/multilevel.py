"""Multilevel aggregation for x Q = 0, one design at a time, on either back end.

Gauss-Seidel stalls if some parts of a plant are about 1e5 times slower than the rest. Here each state joins the one to
which most of its flow goes, and then each such *aggregate* does likewise, level by level. So a set of states that is
seldom left is one aggregate at some level, whatever the time scales are. A *cycle* relaxes the balance of each level in
turn by Jacobi's method, and solves the last by GTH elimination (Horton and Leutenegger, "A multi-level solution
algorithm for steady-state Markov chains", 1994). A level sees only the moves between its aggregates, so their flows are
not lost in the rounding of the far larger ones within.

Cycles are repeated with Anderson acceleration, since one corrects a long, slow queue by only a little. The result must
balance, and agree with a second solve from a scattered start, which is a test and not a bound. A subchain that can be
left is made recurrent by sending whatever leaves back to the start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxrel.linalg.arrays import Indices, Reals
from jaxrel.linalg.engine import Carry, Engine
from jaxrel.linalg.iterative.anderson import MEMORY, mixing_shares
from jaxrel.linalg.iterative.partition import Partition
from jaxrel.linalg.iterative.passes import SETTLED
from jaxrel.linalg.solver import FOREVER
from jaxrel.linalg.subchains.sparse import SparseSubchain

_PATIENCE = 30  # cycles in which the error must fall tenfold

_ELIMINATED = 128  # the most aggregates of the last level
_STEPS, _DAMPING = 40, 0.85  # of Jacobi's method, on each level; undamped, it can oscillate for ever
_AIM, _TOLERANCE = 1e-12, 1e-10  # an aggregate's imbalance beside its flow: to stop at, and to accept if it stalls
_SCATTER, _AGREEMENT = 0.1, 1e-7  # the relative change that makes a second start, and the most that may be left of it
_VALUE_AIM, _VALUE_TOLERANCE = 1e-11, 1e-8  # the values' residual, weighted by the times, beside the reward
_FLOOR = 1e-250  # of the whole flow; an aggregate with less is not held to relative accuracy
_LEAST_START = 1e-100  # likewise, what each state that can be reached has at first
_LARGEST_FACTOR = 1e150  # by which one correction may scale an aggregate, so that nothing overflows


class Graphs(Protocol):
    """What aggregation needs of a back end, for a graph that differs between designs. Vectors are of one design."""

    def table(self, values: np.ndarray) -> Any:
        """A constant, which may then be indexed by what is computed."""

    def sums(self, keys: Indices, values: Reals, count: int) -> Reals:
        """Of the values that have each key."""

    def maxima(self, keys: Indices, values: Any, count: int) -> Any:
        """Likewise the largest, or -1 if that is more."""

    def product(self, rows: Indices, columns: Indices, values: Reals, count: int) -> Callable[[Reals], Reals]:
        """With the square matrix of these entries, for many vectors in turn."""


class HostGraphs:
    def table(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.intp) if values.dtype.kind in "iu" else values

    def sums(self, keys: Indices, values: Reals, count: int) -> Reals:
        return np.bincount(keys, values, count)

    def maxima(self, keys: Indices, values: np.ndarray, count: int) -> np.ndarray:
        largest = np.full(count, -1, values.dtype)
        np.maximum.at(largest, keys, values)
        return largest

    def product(self, rows: Indices, columns: Indices, values: Reals, count: int) -> Callable[[Reals], Reals]:
        from scipy.sparse import csr_array  # slow to import

        kept = np.flatnonzero(values)
        return csr_array((values[kept], (rows[kept], columns[kept])), (count, count)).dot


class Cycle(NamedTuple):
    apply: Callable[[Reals], tuple[Reals, Any]]  # the next vector, and the error of this one
    subtract: Callable[[Reals, Reals], Reals]  # the change that leads to the first vector from the second
    add: Callable[[Reals, Reals], Reals]  # a change to a vector
    weights: Reals | float  # of each entry's change


class _State(NamedTuple):
    vector: Reals
    results: Reals  # of the latest cycles, the last first
    changes: Reals  # what each did, weighted
    usable: Any  # how many of them
    error: Any
    best: Any
    left: Any  # cycles, before it has stalled


def settle(engine: Engine, cycle: Cycle, start: Reals, aim: Any) -> tuple[Reals, Any]:
    """The result and the error of the cycle whose error is below `aim`, or has stalled."""
    xp = engine.xp

    def again(state: _State) -> _State:
        after, error = cycle.apply(state.vector)
        results = xp.concatenate([after[None], state.results[:-1]])
        changes = xp.concatenate([(cycle.weights * cycle.subtract(after, state.vector))[None], state.changes[:-1]])
        usable = xp.where(error < SETTLED, state.usable + 1, 0)
        shares = mixing_shares(xp, changes @ changes.T, xp.arange(MEMORY) < usable)
        mixed, gained = cycle.add(after, shares @ cycle.subtract(results, after)), error < 0.1 * state.best
        best, left = xp.where(gained, error, state.best), xp.where(gained, _PATIENCE, state.left - 1)
        return _State(mixed, results, changes, usable, error, best, left)

    history, far = xp.stack([start] * MEMORY), xp.asarray(np.inf)
    state = _State(start, history, 0 * history, xp.asarray(0), far, far, xp.asarray(_PATIENCE))
    state = engine.loop(lambda state: (state.error > aim) & (state.left > 0), again, state)
    return state.results[0], state.error


class _Level(NamedTuple):
    aggregates: Indices  # by state
    sources: Indices  # by move, the aggregate that it leaves
    targets: Indices
    number: Any


class Multilevel:
    """One design of a chain that goes on for ever, given as a list of moves among `size` states."""

    def __init__(
        self, engine: Engine, graphs: Graphs, size: int, sources: Indices, targets: Indices, rates: Reals
    ) -> None:
        self.engine, self.xp, self.graphs = engine, engine.xp, graphs
        self.size, self.sources, self.targets, self.rates = size, sources, targets, rates
        self.leaving, self.last = graphs.sums(sources, rates, size), min(size, _ELIMINATED)
        self.states = _Level(self.xp.arange(size, dtype=sources.dtype), sources, targets, 0)

    def times(self, start: Reals, depth: int) -> Reals:
        """The long run from `start`, with a whole flow of 1, or else NaN. No state is more than `depth` moves away.

        Balance proves little if the levels have missed a set that is seldom left, so a second start must agree.
        """
        xp, noise = self.xp, self.graphs.table(np.random.default_rng(0).uniform(-_SCATTER, _SCATTER, self.size))
        inflow = self.graphs.product(self.targets, self.sources, self.rates, self.size)

        def cycle(x: Reals) -> tuple[Reals, Any]:
            x = self._normalised(self._relaxed(inflow, self.leaving, x))
            state = x, self._imbalance(inflow(x), x * self.leaving)
            state, level = self._climb(self._rescale, state, lambda state: state[0])
            return self._rescale_exactly(level, state)

        def logarithm(x: Reals, base: Reals) -> Reals:
            return xp.where(xp.minimum(x, base) * self.leaving > _FLOOR, xp.log(x / base), 0.0)

        def scaled(x: Reals, change: Reals) -> Reals:
            return x * xp.exp(change.clip(-1.0, 1.0))

        def scatter(level: _Level, x: Reals) -> Reals:
            return x * (1 + noise[level.aggregates])

        def solve(runs: tuple) -> tuple:
            _, before, start, sound, aim = runs
            x, error = settle(self.engine, Cycle(cycle, logarithm, scaled, 1.0), start, aim)
            scattered, level = self._climb(scatter, x, lambda x: x)
            return before, x, scatter(level, scattered), sound & (error <= _TOLERANCE), xp.asarray(_TOLERANCE)

        def spread(pair: tuple[Reals, Any]) -> tuple[Reals, Any]:
            x, reached = pair
            return self._relaxed(inflow, self.leaving, x, steps=1), reached | (inflow(1.0 * reached) > 0)

        # Many slow moves in a row underflow, and a state without time would give its aggregate no flow to balance.
        start, reached = self.engine.repeat(depth, spread, (self._normalised(start), start > 0))
        start = xp.maximum(start, reached * self._ratio(_LEAST_START, self.leaving, 0.0))
        one, two, _, sound, _ = self.engine.repeat(2, solve, (start, start, start, xp.asarray(True), xp.asarray(_AIM)))
        agree = abs(one - two) * self.leaving <= _AGREEMENT * one * self.leaving + _FLOOR
        return xp.where(sound & agree.all(), one, np.nan)

    def gains(self, times: Reals, reward: Reals) -> Reals:
        """For each move, the value of its target less that of its source, or else NaN. `times · reward` is 0.

        The values themselves are as large as the longest stay in any aggregate, and their differences would cancel.
        So each level's correction is added to the moves that it separates. What is left is a change of the reward.
        """
        xp, graphs, size = self.xp, self.graphs, self.size
        scale = (times * abs(reward)).sum()
        flows, earned = times[self.sources] * self.rates, times * reward

        def residuals(gains: Reals) -> Reals:
            return earned + graphs.sums(self.sources, flows * gains, size)

        def shift(level: _Level, gains: Reals) -> Reals:
            crossing = xp.where(level.sources != level.targets, flows, 0.0)
            onward = graphs.product(level.sources, level.targets, crossing, size)
            given, leaving = graphs.sums(level.aggregates, residuals(gains), size), onward(xp.ones(size))
            values = self._relaxed(lambda values: given + onward(values), leaving, xp.zeros(size))
            return gains + (values[level.targets] - values[level.sources])

        def cycle(gains: Reals) -> tuple[Reals, Any]:
            gains = shift(self.states, gains)
            error = abs(residuals(gains)).sum() / xp.where(scale == 0, 1.0, scale)
            gains, level = self._climb(shift, gains, lambda _: times)
            level, matrix = self._dense(level, times)
            differences = self._differences(matrix, graphs.sums(level.aggregates, residuals(gains), self.last))
            return gains + differences[level.targets, level.sources], error

        weights = self._ratio(flows, scale, 0.0)
        gains, _ = settle(self.engine, Cycle(cycle, xp.subtract, xp.add, weights), xp.zeros_like(flows), _VALUE_AIM)
        gains = shift(self.states, gains)
        # A state that only a rate of 0 leads to has no weight in the residual, and so no value.
        unknown = (self.rates == 0) & (times[self.sources] > 0) & (times[self.targets] == 0)
        return xp.where((abs(residuals(gains)).sum() <= _VALUE_TOLERANCE * scale) & ~unknown, gains, np.nan)

    def _climb(
        self, visit: Callable[[_Level, Carry], Carry], state: Carry, times: Callable[[Carry], Reals]
    ) -> tuple[Carry, _Level]:
        """Visit each level between the states and the last, which is returned."""

        def too_many(pair: tuple[Carry, _Level]) -> Any:
            return (pair[1].aggregates.max() >= self.last) & (pair[1].number <= self.size.bit_length())

        def step(pair: tuple[Carry, _Level]) -> tuple[Carry, _Level]:
            state, level = pair[0], self._coarser(pair[1], times(pair[0]))
            return self.engine.when(too_many((state, level)), lambda: visit(level, state), state), level

        return self.engine.loop(too_many, step, (state, self.states._replace(number=self.xp.asarray(0))))

    def _coarser(self, level: _Level, times: Reals) -> _Level:
        """Join each aggregate to the one that its largest flow enters."""
        xp, graphs, size, own = self.xp, self.graphs, self.size, self.states.aggregates
        flows = xp.where(level.sources != level.targets, xp.maximum(times, _FLOOR)[self.sources] * self.rates, -2.0)
        largest = flows == graphs.maxima(level.sources, flows, size)[level.sources]
        following = graphs.maxima(level.sources, xp.where(largest, level.targets, -1), size)

        count, following = level.aggregates.max() + 1, xp.where(following < 0, own, following)
        names = self._basins(following, count)
        room = self.last - 1 - xp.where(own < count, names, 0).max()

        def refined() -> Indices:
            """The last level is solved exactly, so it is filled: a queue that drifts one way would be one aggregate."""
            return self._basins(xp.where(own % (count // room + 1) == 0, own, following), count)

        return self._renamed(level, self.engine.when(room > 0, refined, names))

    def _basins(self, following: Indices, count: Any) -> Indices:
        """For each of the first `count` aggregates, the number of the cycle in which its path ends."""
        xp, own = self.xp, self.states.aggregates

        def double(path: tuple[Indices, Indices]) -> tuple[Indices, Indices]:
            end, lowest = path
            return end[end], xp.minimum(lowest, lowest[end])

        end, lowest = self.engine.repeat(self.size.bit_length(), double, (following, own))
        return (xp.cumsum((lowest[end] == own) & (own < count), dtype=own.dtype) - 1)[lowest[end]]

    def _renamed(self, level: _Level, names: Indices) -> _Level:
        return _Level(names[level.aggregates], names[level.sources], names[level.targets], level.number + 1)

    def _rescale(self, level: _Level, state: tuple[Reals, Any]) -> tuple[Reals, Any]:
        """Scale each aggregate's times towards the balance of the flows between them, and note the worst imbalance."""
        xp, (x, error), one = self.xp, state, self.xp.ones(self.size)
        crossing = xp.where(level.sources != level.targets, x[self.sources] * self.rates, 0.0)
        inflow = self.graphs.product(level.targets, level.sources, crossing, self.size)
        outflow = self.graphs.sums(level.sources, crossing, self.size)
        factors = xp.minimum(self._relaxed(inflow, outflow, one), _LARGEST_FACTOR)
        return self._normalised(x * factors[level.aggregates]), xp.maximum(error, self._imbalance(inflow(one), outflow))

    def _rescale_exactly(self, level: _Level, state: tuple[Reals, Any]) -> tuple[Reals, Any]:
        xp, (x, error) = self.xp, state
        level, flows = self._dense(level, x)
        (matrix, pivots), places = self._eliminated(flows), xp.arange(self.last)

        def substitute(state: tuple) -> tuple:
            place, factors = state
            factor = xp.minimum(self._ratio(factors @ matrix[:, place], pivots[place], 1.0), _LARGEST_FACTOR)
            return place + 1, xp.where(places == place, factor, factors)

        _, factors = self.engine.repeat(self.last, substitute, (xp.asarray(0), xp.zeros(self.last)))
        inflow, outflow = flows.sum(axis=0), flows.sum(axis=1)
        error = xp.maximum(
            error, xp.maximum(self._imbalance(inflow, outflow), self._imbalance(factors * outflow, outflow))
        )
        return self._normalised(x * factors[level.aggregates]), error

    def _dense(self, level: _Level, times: Reals) -> tuple[_Level, Reals]:
        """The last level, with its likeliest aggregates first, and the matrix of the flows between them."""
        xp, last = self.xp, self.last
        ranks = xp.argsort(xp.argsort(-self.graphs.sums(level.aggregates, times, self.size)[:last]))
        level = self._renamed(level, ranks.astype(level.sources.dtype)[xp.minimum(self.states.aggregates, last - 1)])
        crossing = xp.where(level.sources != level.targets, times[self.sources] * self.rates, 0.0)
        return level, self.graphs.sums(level.sources * last + level.targets, crossing, last**2).reshape(last, last)

    def _eliminated(self, flows: Reals) -> tuple[Reals, Reals]:
        """By GTH elimination from the last row up: each row and column as it was at its turn, and the pivots."""
        xp, places = self.xp, self.xp.arange(self.last)

        def eliminate(state: tuple) -> tuple:
            place, matrix = state
            row, column = matrix[place] * (places < place), matrix[:, place] * (places < place)
            return place - 1, matrix + column[:, None] * self._ratio(row, row.sum(), 0.0)

        _, matrix = self.engine.repeat(self.last - 1, eliminate, (xp.asarray(self.last - 1), flows))
        return matrix, xp.tril(matrix, -1).sum(axis=1)

    def _differences(self, flows: Reals, given: Reals) -> Reals:
        """The value of each aggregate less that of each other, from what they earn, without forming the values."""
        xp, places = self.xp, self.xp.arange(self.last)
        matrix, pivots = self._eliminated(flows)

        def collect(state: tuple) -> tuple:
            place, given = state
            return place - 1, given + (places < place) * self._ratio(matrix[:, place], pivots[place], 0.0) * given[
                place
            ]

        def substitute(state: tuple) -> tuple:
            place, known = state
            row = self._ratio(given[place] + matrix[place] @ known, pivots[place], 0.0) * (places < place)
            own = places == place
            return place + 1, known + own[:, None] * row - row[:, None] * own

        _, given = self.engine.repeat(self.last - 1, collect, (xp.asarray(self.last - 1), given))
        return self.engine.repeat(self.last, substitute, (xp.asarray(0), xp.zeros_like(matrix)))[1]

    def _relaxed(self, arriving: Callable[[Reals], Reals], leaving: Reals, x: Reals, steps: int = _STEPS) -> Reals:
        """Damped steps of Jacobi's method towards `arriving(x) = leaving * x`."""
        moving = leaving > np.finfo(float).tiny
        kept, taken = self.xp.where(moving, 1 - _DAMPING, 1.0), moving * self._ratio(_DAMPING, leaving, 0.0)
        return self.engine.repeat(steps, lambda x: kept * x + taken * arriving(x), x)

    def _ratio(self, above: Any, below: Any, otherwise: float) -> Any:
        return self.xp.where(below > np.finfo(float).tiny, above / below, otherwise)

    def _imbalance(self, inflow: Reals, outflow: Reals) -> Any:
        return (abs(inflow - outflow) / (self.xp.maximum(inflow, outflow) + _FLOOR)).max()

    def _normalised(self, x: Reals) -> Reals:
        return x / (x * self.leaving).sum()


class RestartedChain:
    """A subchain as the one recurrent chain that `Multilevel` solves: whatever leaves it comes back at the start.

    If it can be left, one more state stands for the outside. Otherwise it has one closed class.

    The methods take the vectors of one design.
    """

    def __init__(
        self, subchain: SparseSubchain, plan: Partition, engine: Engine, graphs: Graphs, shifted: bool
    ) -> None:
        self.plan, self.engine, self.graphs, self.size = plan, engine, graphs, subchain.size
        self.shifted, self.restarts = shifted, shifted or not subchain.closed
        self.moves = subchain.weighted_rates.take(subchain.weighted_rates.rows < subchain.size)

    def times(self, weights: Reals, start: Reals, shift: Reals) -> Reals:
        """The time spent in each state: in all if it can be left, else in proportion."""
        xp, plan, chain = self.engine.xp, self.plan, self._chain(weights, start / start.sum(), shift)
        if self.restarts:
            x = chain.times(xp.append(start, 0.0), plan.depth)
            ends = x[-1] * FOREVER > x.sum()
            return xp.where(ends, x[:-1] * (start.sum() / x[-1]), np.nan)
        if plan.recurrent.all():
            return chain.times(start, plan.depth)
        # The long run is that of the closed class, unless rates of 0 bar the way to it.
        first = 1.0 * (xp.arange(self.size) == int(plan.states[plan.recurrent.argmax()]))
        return xp.where((chain.rates > 0).all(), chain.times(first, plan.depth), np.nan)

    def gradient(self, weights: Reals, start: Reals, times: Reals, reward: Reals) -> Reals:
        """That of `times · reward` by the weights of the moves, and then by the start."""
        xp, graphs, moves = self.engine.xp, self.graphs, self.moves
        chain, total = self._chain(weights, start, xp.zeros(1)), times @ reward
        if self.restarts:
            gains = chain.gains(xp.append(times, 1.0), xp.append(reward, -total))
        else:
            gains = chain.gains(times, reward - total)
        terms = graphs.table(moves.coefficients) * times[chain.sources[: len(moves)]] * gains[: len(moves)]
        by_start = gains[-self.size :] if self.restarts else xp.zeros(self.size)
        return xp.concatenate([graphs.sums(graphs.table(moves.nodes), terms, len(weights)), by_start])

    def _chain(self, weights: Reals, start: Reals, shift: Reals) -> Multilevel:
        xp, table, moves = self.engine.xp, self.graphs.table, self.moves
        states, outside = xp.arange(self.size, dtype=np.int32), xp.full(self.size, self.size, np.int32)
        rates = table(moves.coefficients) * weights[table(moves.nodes)]
        parts = [(table(moves.rows.astype(np.int32)), table(moves.columns.astype(np.int32)), rates)]
        if self.shifted:
            parts.append((states, outside, shift * xp.ones(self.size)))
        if self.restarts:
            parts.append((outside, states, start))
        sources, targets, rates = (xp.concatenate(column) for column in zip(*parts, strict=True))
        return Multilevel(self.engine, self.graphs, self.size + self.restarts, sources, targets, rates)
