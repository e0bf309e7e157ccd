"""The CPU's Gauss-Seidel passes, for the sojourn times x (sI - Q) = p and for the values (sI - Q) v = r.

The blocks of the `Partition` are solved in turn: from upstream down for x, and the other way for v. A block with a way
out is solved as the chain that re-enters it whenever it leaves, and is then scaled so that as much leaves as enters. So
the passes converge as fast for a mean time of 1e30 as for one of 10, and nothing is subtracted.

Each *turn* of a few passes ends with Anderson acceleration and, if progress is slow, with aggregation of the levels.
Eight designs share the vectors, but each stops by its own figures, whatever its neighbours do.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Scalars, Vectors
from jaxrel.linalg.cpu.lanes import LANES, broadcast, load, load_at, magnitude, store, unless_below, where_below
from jaxrel.linalg.iterative import aggregation
from jaxrel.linalg.iterative.aggregation import CORRECTION
from jaxrel.linalg.iterative.anderson import MEMORY, PASSES_PER_TURN, Mixture, find_shares, forget, mixed, stride
from jaxrel.linalg.iterative.partition import Adjacency, BlockKind, Partition
from jaxrel.linalg.jit import inlined, kernel

_1, _2 = np.arange(1, 3, dtype=np.uint64)  # unsigned indices spare Numba its test for negative ones

GOING, STALLED, CHANGE, PASSES, SLOW, _BEST, _DEADLINE, _BEFORE = range(8)  # the rows of `Workspace.progress`
PROGRESS_ROWS = 8
_PLAIN_PASSES = 30  # before any aggregation
_AGGREGATING_PASSES = 6  # between two aggregations
_PASSES_PER_LEVEL = 3  # after so many for each level, aggregation is given up
_SLOW_GAIN = 0.5  # levels are aggregated while those passes leave more than this share of the change

FLOOR = 1e-250  # of a block's flow; a state with less is not held to relative accuracy
_UNDERFLOW = 1e-280  # less is 0, since arithmetic on denormal numbers is slow
SETTLED = 0.3  # the relative change in a turn below which its results are regular enough to mix
UNSETTLED_PASSES = 60  # beyond twice the chain's depth, after which they are mixed all the same
_WORTH_AGGREGATING = 0.02  # the least relative change in a turn

TOTAL, BIAS, LIMIT = range(3)  # what `solve_values` can be asked for
SUM_ROUNDING = 1e-10  # a sum over all states that is this small beside its terms is 0


class Workspace(NamedTuple):
    """The vectors of one group of eight designs. They are by position, and no design stores a matrix."""

    rates: Vectors  # the distinct values
    shift: Scalars
    exits: Vectors  # the rate of leaving the block
    stays: Vectors  # the mean time of one stay: the reciprocal of all the rates of leaving, and the shift
    inflow: Vectors  # into each state from outside its block
    times: Vectors
    current: Vectors
    history: np.ndarray  # the results of the latest turns
    mixture: Mixture
    progress: Vectors
    coarse: np.ndarray  # for `aggregation`


@kernel
def set_rates(plan: Partition, weights: Vectors, work: Workspace) -> None:
    for value in range(len(plan.weights)):
        store(work.rates, value, broadcast(plan.coefficients[value]) * load(weights, plan.weights[value]))
    for position in range(len(plan.states)):
        exits = _total(work.rates, plan.outer_out, position)
        store(work.exits, position, exits)
        leaving = exits + _total(work.rates, plan.inner_out, position) + load(work.shift, 0)
        store(work.stays, position, broadcast(1.0) / leaving)


@inlined
def _total(rates: Vectors, moves: Adjacency, position: int) -> float:
    total = broadcast(0.0)
    for term in range(moves.starts[position], moves.starts[position + 1]):
        total = total + load_at(rates, moves.pairs[2 * term])
    return total


@inlined
def gathered(rates: Vectors, vector: Vectors, moves: Adjacency, position: int, total: float) -> float:
    pairs, at = moves.pairs, np.uint64(position)
    term, end = _2 * moves.starts[at], _2 * moves.starts[at + _1]
    while term < end:
        total, term = total + load_at(rates, pairs[term]) * load_at(vector, pairs[term + _1]), term + _2
    return total


@kernel
def begin(progress: Vectors, deadline: int) -> None:
    store(progress, GOING, broadcast(1.0))
    store(progress, _BEST, broadcast(1.0))
    store(progress, _BEFORE, broadcast(np.inf))
    store(progress, _DEADLINE, broadcast(1.0 * deadline))


@kernel
def mark_slow(progress: Vectors, passes: int, levels: int, least: float) -> bool:
    """Mark the lanes that are to be aggregated now, whose change must be at least this. Return whether any is.

    Where the levels do not follow the slow direction, aggregation can keep the passes from settling. So it ends once
    there have been a few passes for each level.
    """
    if passes % _AGGREGATING_PASSES or passes >= _PLAIN_PASSES + _PASSES_PER_LEVEL * levels:
        return False
    count = 0.0
    for lane in range(LANES):
        slow = passes >= _PLAIN_PASSES and progress[CHANGE, lane] > max(_SLOW_GAIN * progress[_BEFORE, lane], least)
        progress[SLOW, lane], progress[_BEFORE, lane] = slow * progress[GOING, lane], progress[CHANGE, lane]
        count += progress[SLOW, lane]
    return count > 0


@kernel
def judge(progress: Vectors, aim: float, passes: int, patience: int) -> tuple[int, int]:
    """Stop the lanes that have converged, or whose change has not fallen tenfold in `patience` passes.

    Return how many go on, and how many have just stopped.
    """
    going = finished = 0
    for lane in range(LANES):
        change = progress[CHANGE, lane]
        if progress[GOING, lane]:
            if change < 0.1 * progress[_BEST, lane]:
                progress[_BEST, lane], progress[_DEADLINE, lane] = change, passes + patience
            if change > aim and passes < progress[_DEADLINE, lane]:
                going += 1
            else:
                progress[GOING, lane], progress[PASSES, lane], finished = 0.0, passes, finished + 1
                progress[STALLED, lane] = max(progress[STALLED, lane], 0.0 if change <= aim else change)
    return going, finished


@kernel
def solve_times(
    plan: Partition, work: Workspace, start: Vectors, shifted: bool, warm: bool, aim: float, patience: int
) -> None:
    """The time spent in each state from a `start` that is by state, and not negative. If `warm`, go on from `times`."""
    store(work.progress, STALLED, broadcast(0.0))
    for block in range(len(plan.kinds)):
        first, end, entering = plan.blocks[block], plan.blocks[block + 1], broadcast(0.0)
        for position in range(first, end):
            inflow = gathered(work.rates, work.times, plan.outer_in, position, load(start, plan.states[position]))
            store(work.inflow, position, inflow)
            entering = entering + inflow
            if plan.kinds[block] == BlockKind.ACYCLIC.value:
                store(work.times, position, inflow * load(work.stays, position))
        if plan.kinds[block] != BlockKind.ACYCLIC.value:
            restarts = shifted or plan.kinds[block] == BlockKind.PASSING.value
            _block_times(plan, work, block, entering, restarts, warm, aim, patience)


@kernel
def _block_times(
    plan: Partition,
    work: Workspace,
    block: int,
    entering: float,
    restarts: bool,
    warm: bool,
    aim: float,
    patience: int,
) -> None:
    zero, one, x, history, mixture = broadcast(0.0), broadcast(1.0), work.current, work.history, work.mixture
    first, end, per_entry = plan.blocks[block], plan.blocks[block + 1], one / (entering + broadcast(1e-300))
    aggregates = _entered_at_first_level(plan, work, block) if restarts else one
    for position in range(first, end):
        store(x, position, load(work.times, position) if warm else zero)
    if warm:
        _normalise(work, first, end, one)
    else:
        # Coming from below, a set of states that is seldom entered keeps growing until it has its share.
        _pass(plan.inner_in, work, first, end, True, per_entry)
    leaving = _leaving(work, first, end) if restarts else zero
    begin(work.progress, plan.depth + patience)
    for turn in range(1 << 30):
        passes, samples = (turn + 1) * PASSES_PER_TURN, range(first, end, stride(end - first))
        for sample, position in enumerate(samples):
            store(mixture.before, sample, load(x, position))
        for _ in range(PASSES_PER_TURN - 1):
            leaving = _pass(plan.inner_in, work, first, end, restarts, leaving * per_entry)
        excess = _last_pass(plan.inner_in, work, first, end, restarts, leaving * per_entry, history[turn % MEMORY], aim)

        change = zero
        for sample, position in enumerate(samples):
            before, after = load(mixture.before, sample), load(x, position)
            size = where_below(before, after, after, before) + broadcast(FLOOR) * load(work.stays, position)
            store(mixture.changes[turn % MEMORY], sample, (after - before) / size)
            step = magnitude(load(mixture.changes[turn % MEMORY], sample))
            change = where_below(change, step, step, change) + zero * after
        unfinished = where_below(change, broadcast(2 * aim), broadcast(2 * aim), change)
        store(work.progress, CHANGE, where_below(zero, excess, unfinished, zero * change))
        was_going = load(work.progress, GOING)
        going, finished = judge(work.progress, aim, passes, patience)
        if finished:
            _keep_times(work, first, end, was_going - load(work.progress, GOING), entering)
        if not going:
            break

        # Passes against the way round a cycle can oscillate for ever, and only a mixture of them settles.
        if passes <= 2 * plan.depth + UNSETTLED_PASSES:
            forget(mixture, where_below(change, broadcast(SETTLED), one, zero))
        find_shares(mixture, turn, len(samples))
        for position in range(first, end):
            time = load(x, position)
            guess = mixed(history, position, time, mixture.shares, turn)
            store(x, position, where_below(zero, guess, guess, time))
        if plan.heights[block] and mark_slow(work.progress, passes, plan.heights[block], _WORTH_AGGREGATING):
            _aggregate_times(plan, work, block, aggregates * load(work.progress, SLOW))
        leaving = _leaving(work, first, end) if restarts else zero


@kernel
def _entered_at_first_level(plan: Partition, work: Workspace, block: int) -> float:
    elsewhere = zero = broadcast(0.0)
    for position in range(plan.blocks[block], plan.blocks[block + 1] * (plan.heights[block] > 0)):
        if plan.levels[position]:
            elsewhere = elsewhere + load(work.inflow, position)
    return where_below(zero, elsewhere, zero, broadcast(1.0))


@kernel
def _aggregate_times(plan: Partition, work: Workspace, block: int, wanted: float) -> None:
    x, coarse, positions = work.current, work.coarse, range(plan.blocks[block], plan.blocks[block + 1])
    aggregation.factorise_levels(plan, block, work.rates, x, work.exits, load(work.shift, 0), coarse)
    aggregation.scale_levels(plan.heights[block], wanted, coarse)
    for position in positions:
        store(x, position, load(x, position) * load(coarse[plan.levels[position]], CORRECTION))
    _normalise(work, plan.blocks[block], plan.blocks[block + 1], wanted)
    forget(work.mixture, broadcast(1.0) - wanted)


@kernel
def _normalise(work: Workspace, first: int, end: int, wanted: float) -> None:
    """Make the flow through all the states 1. Passes then keep it about there."""
    flow, one = broadcast(1e-300), broadcast(1.0)
    for position in range(first, end):
        flow = flow + load(work.current, position) / load(work.stays, position)
    scale = where_below(broadcast(0.0), wanted, one / flow, one)
    for position in range(first, end):
        store(work.current, position, load(work.current, position) * scale)


@kernel
def _leaving(work: Workspace, first: int, end: int) -> float:
    """The flow out of the block."""
    mass = leaving = broadcast(0.0)
    for position in range(first, end):
        time = load(work.current, position)
        mass, leaving = mass + time, leaving + time * load(work.exits, position)
    return leaving + mass * load(work.shift, 0)


@inlined
def _updated(moves: Adjacency, work: Workspace, position: int, restarts: bool, reentry: float) -> float:
    entering = reentry * load(work.inflow, position) if restarts else broadcast(0.0)
    inflow = gathered(work.rates, work.current, moves, position, entering)
    return unless_below(inflow, inflow, broadcast(_UNDERFLOW)) * load(work.stays, position)


@kernel
def _pass(moves: Adjacency, work: Workspace, first: int, end: int, restarts: bool, reentry: float) -> float:
    """Return what `_leaving` would, if the block restarts."""
    mass = leaving = broadcast(0.0)
    for position in range(first, end):
        time = _updated(moves, work, position, restarts, reentry)
        store(work.current, position, time)
        if restarts:
            mass, leaving = mass + time, leaving + time * load(work.exits, position)
    return leaving + mass * load(work.shift, 0)


@kernel
def _last_pass(
    moves: Adjacency, work: Workspace, first: int, end: int, restarts: bool, reentry: float, copy: Vectors, aim: float
) -> float:
    """Return a number above 0 if any state changed by more than `aim` of itself."""
    excess = broadcast(0.0)
    for position in range(first, end):
        time = _updated(moves, work, position, restarts, reentry)
        allowed = broadcast(aim) * time + broadcast(FLOOR) * load(work.stays, position)
        excess = where_below(allowed, magnitude(time - load(work.current, position)), broadcast(1.0), excess)
        store(work.current, position, time)
        store(copy, position, time)
    return excess


@kernel
def _keep_times(work: Workspace, first: int, end: int, chosen: float, entering: float) -> None:
    zero = broadcast(0.0)
    scale = where_below(zero, entering, entering / _leaving(work, first, end), entering)
    for position in range(first, end):
        time = scale * load(work.current, position)
        store(work.times, position, where_below(zero, chosen, time, load(work.times, position)))


@kernel
def solve_values(
    plan: Partition, work: Workspace, reward: Vectors, out: Vectors, rest: Vectors, mode: int, aim: float, patience: int
) -> None:
    """The reward to come from each position, by the transposed passes, once `times` are known. `reward` is by state.

    That is its `TOTAL`; or in each closed class its `BIAS` beside the class's mean; or the `LIMIT` of that mean. The
    passes stop when the residual, weighted by the times, is below `aim` of the reward: that bounds a gradient's error.
    """
    zero = broadcast(0.0)
    store(work.progress, STALLED, zero)
    store(out, len(plan.states), zero)
    for block in range(len(plan.kinds) - 1, -1, -1):
        first, end, kind = plan.blocks[block], plan.blocks[block + 1], plan.kinds[block]
        mass = earned = zero
        for position in range(end - 1, first - 1, -1):
            own = load(reward, plan.states[position])
            if mode == BIAS and kind != BlockKind.CLOSED.value:
                store(out, position, zero)
            elif mode == LIMIT and kind == BlockKind.ACYCLIC.value and plan.recurrent[position]:
                store(out, position, own)
            else:
                own = zero if mode == LIMIT and kind != BlockKind.CLOSED.value else own
                own = gathered(work.rates, out, plan.outer_out, position, own)
                store(rest[0], position, own)
                store(out, position, own * load(work.stays, position))
                mass, earned = mass + load(work.times, position), earned + load(work.times, position) * own
        closed = mode != TOTAL and kind == BlockKind.CLOSED.value
        if closed:
            mean = earned / (mass + broadcast(1e-300))
            for position in range(first, end):
                store(out, position, mean)
                store(rest[0], position, load(rest[0], position) - mean)
        if closed if mode == BIAS else kind != BlockKind.ACYCLIC.value and not closed:
            _block_values(plan, work, block, rest[0], rest[1], out, mass, closed, aim, patience)


@kernel
def _block_values(
    plan: Partition,
    work: Workspace,
    block: int,
    reward: Vectors,
    weights: Vectors,
    out: Vectors,
    mass: float,
    closed: bool,
    aim: float,
    patience: int,
) -> None:
    zero, one, tiny, values, history = broadcast(0.0), broadcast(1.0), broadcast(1e-300), work.current, work.history
    first, end = plan.blocks[block], plan.blocks[block + 1]
    per_time, earned, size, flow, entering = one / (mass + tiny), zero, zero, zero, zero
    for position in range(first, end):
        share = load(work.times, position) * per_time
        earned, size = earned + share * load(reward, position), size + share * magnitude(load(reward, position))
        store(weights, position, share / load(work.stays, position))
        store(values, position, zero)
        flow, entering = flow + load(weights, position), entering + load(work.inflow, position)
    # The reward fixes the level of the values that are entered. In a closed class, the likely ones are put at 0.
    pins, per_pin = (weights, one / (flow + tiny)) if closed else (work.inflow, one / (entering + tiny))
    level = zero if closed else unless_below(earned, magnitude(earned), broadcast(SUM_ROUNDING) * size) * mass * per_pin
    # A state that no rate leads to still has a value, for the derivative by that rate.
    unreached, per_size = flow * broadcast(1e-3 / (end - first)), one / (size + broadcast(1e-200))

    begin(work.progress, plan.depth + patience)
    if plan.heights[block]:
        for position in range(first, end):
            store(history[0], position, load(work.times, position) * per_time)
        aggregation.factorise_levels(plan, block, work.rates, history[0], work.exits, load(work.shift, 0), work.coarse)
    offset, mixture, samples = level, work.mixture, range(first, end, stride(end - first))
    for turn in range(1 << 30):
        for position in range(first, end):
            store(values, position, load(values, position) + offset)
        for sample, position in enumerate(samples):
            store(mixture.before, sample, load(values, position))
        change, copy = zero, history[turn % MEMORY]
        for left in range(PASSES_PER_TURN - 1, -1, -1):
            for position in range(end - 1, first - 1, -1):
                value = gathered(work.rates, values, plan.inner_out, position, load(reward, position))
                value = value * load(work.stays, position)
                if not left:
                    weight = where_below(zero, load(weights, position), load(weights, position), unreached)
                    change = change + weight * magnitude(value - load(values, position))
                    store(copy, position, value)
                store(values, position, value)

        store(work.progress, CHANGE, change * per_size)
        was_going, passes = load(work.progress, GOING), (turn + 1) * PASSES_PER_TURN
        going, finished = judge(work.progress, aim, passes, patience)
        if finished:
            chosen = was_going - load(work.progress, GOING)
            for position in range(first, end):
                store(out, position, where_below(zero, chosen, load(values, position), load(out, position)))
        if not going:
            break

        for sample, position in enumerate(samples):
            step = load(values, position) - load(mixture.before, sample)
            store(mixture.changes[turn % MEMORY], sample, step * load(weights, position) * per_size)
        find_shares(mixture, turn, len(samples))
        offset = level
        for position in range(first, end):
            store(values, position, mixed(history, position, load(values, position), mixture.shares, turn))
            offset = offset - per_pin * load(pins, position) * load(values, position)
        if plan.heights[block] and mark_slow(work.progress, passes, plan.heights[block], 0.0):
            _aggregate_values(plan, work, block, reward, weights)
            forget(mixture, one - load(work.progress, SLOW))
            offset = level
            for position in range(first, end):
                offset = offset - per_pin * load(pins, position) * load(values, position)


@kernel
def _aggregate_values(plan: Partition, work: Workspace, block: int, reward: Vectors, flows: Vectors) -> None:
    values, coarse, positions = work.current, work.coarse, range(plan.blocks[block], plan.blocks[block + 1])
    aggregation.clear_residuals(plan.heights[block], coarse)
    for position in positions:
        value = gathered(work.rates, values, plan.inner_out, position, load(reward, position)) * load(
            work.stays, position
        )
        flow, old = load(flows, position), load(values, position)
        aggregation.add_residual(
            plan.levels[position], flow * (value - old), flow * (magnitude(value) + magnitude(old)), coarse
        )
    aggregation.shift_levels(plan.heights[block], coarse)
    for position in positions:
        store(
            values,
            position,
            load(values, position) + load(work.progress, SLOW) * load(coarse[plan.levels[position]], CORRECTION),
        )
