"""A whole long run or mean time, and its gradients, in one call of a kernel.

On a small chain, returning to Python between the factorisation, the solves and the readout would cost more than they
do. These kernels repeat `DirectFactors.sojourn` and `adjoint.gradient` for the usual case. In a closed chain only the
last state leaks, which is less work. Where that is not finite the result is NaN, and the caller takes the general way.
"""

import numpy as np

from jaxrel.linalg.adjoint import CANCELLATION
from jaxrel.linalg.arrays import ByDesign, Indices, Scalars, Vectors
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.linalg.cpu.kernels import contract, dot
from jaxrel.linalg.cpu.lanes import LANES, aligned, broadcast, load, store, unless_below, where_below
from jaxrel.linalg.direct.cpu import NO_METHOD, ReverseLayout, layout_of
from jaxrel.linalg.direct.elimination import Absorption, Direction, Elimination
from jaxrel.linalg.direct.factors import ROOT, ROUNDING
from jaxrel.linalg.direct.kernels import factorise, gather, guarded_substitute, reverse, substitute
from jaxrel.linalg.direct.panels import PanelElimination
from jaxrel.linalg.jit import inlined, kernel
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.solver import LEAST_SHIFT
from jaxrel.linalg.subchains.sparse import SparseSubchain


def read_sojourn(
    engine: CpuEngine, plan: Elimination, closed: bool, readout: Operator, weights: ByDesign, out: ByDesign
) -> None:
    layout = layout_of(plan, Absorption.LAST if closed else Absorption.LEAK, engine.repeated)
    if panels := layout.panels(len(weights), False):
        _read_by_panels(engine, panels, closed, readout, weights, out)
        return
    table = tuple(readout.table(Product.WEIGHTS))
    steps = layout.method, layout.start, layout.substitution(Direction.ROW_BACKWARD)
    work = aligned((1, len(plan.order), LANES)), aligned((1, out.shape[1], LANES)), np.ones((2, 1, 1, LANES))
    _read(layout.store(engine, 1), steps, table, weights, out, work, closed)


def _read_by_panels(
    engine: CpuEngine, panels: PanelElimination, closed: bool, readout: Operator, weights: ByDesign, out: ByDesign
) -> None:
    values, times, one = panels.store(), np.zeros((1, len(panels.plan.order), LANES)), np.ones((1, 1, LANES))
    for first in range(0, len(out), LANES):
        panels.sojourn(values, weights[first : first + LANES], times)
        sums = engine.contract(readout, Product.WEIGHTS, times, one)
        _from_lanes(sums, first, out, 0, engine.dot(times, one) if closed else one)


def gradients(
    engine: CpuEngine,
    plan: Elimination,
    subchain: SparseSubchain,
    readout: Operator,
    spans: Indices,
    weights: ByDesign,
    scales: ByDesign,
    out: ByDesign,
) -> None:
    layout = layout_of(plan, Absorption.LAST if subchain.closed else Absorption.LEAK, engine.repeated)
    panels = layout.panels(len(weights), True)
    steps = NO_METHOD if panels else layout.method, layout.start, layout.substitution(Direction.ROW_BACKWARD)
    solves = layout.pivots, *(layout.substitution(way) for way in (Direction.COLUMN_FORWARD, Direction.COLUMN_BACKWARD))
    tables = (
        tuple(readout.table(Product.WEIGHTS)),
        *(_by_varying_weights(operator) for operator in (subchain.generator, subchain.exits, subchain.start)),
        *(tuple(operator.table(Product.RIGHT)) for operator in (subchain.leaving, subchain.exits)),
    )
    work = (
        aligned((8, 1, subchain.size, LANES)),
        aligned((2, 1, scales.shape[1], LANES)),
        aligned((3, 1, weights.shape[1], LANES)),
        np.ones((6, 1, 1, LANES)),
    )

    def run(reversal: ReverseLayout, part: slice) -> bool:
        values = layout.store(engine, 1, reversal.size)
        if panels:
            panels.factorise(weights[part], values[0, layout.weights :])
        method = steps, solves, tables, reversal.tables
        return _gradients(values, method, spans, weights[part], scales[part], out[part], work, subchain.closed)

    for part in [slice(first, first + LANES) for first in range(0, len(out), LANES)] if panels else [slice(None)]:
        if not run(layout.reversal_so_far, part):
            run(layout.reversal(), part)


def _by_varying_weights(operator: Operator) -> tuple:
    """Nothing is differentiated by the first weight, the constant 1, and it often has most of the terms."""
    starts, *terms = operator.table(Product.WEIGHTS)
    return np.maximum(starts, starts[1]), *terms


@kernel
def _to_lanes(rows: ByDesign, first: int, lanes: Vectors) -> None:
    """The last design fills any lanes that are left over."""
    for lane in range(LANES):
        for column in range(rows.shape[1]):
            lanes[0, column, lane] = rows[min(first + lane, len(rows) - 1), column]


@kernel
def _from_lanes(lanes: Vectors, first: int, rows: ByDesign, offset: int, total: Scalars) -> None:
    """Divide by a total. One that has overflowed gives NaN, not 0."""
    for lane in range(min(LANES, len(rows) - first)):
        for column in range(lanes.shape[1]):
            rows[first + lane, offset + column] = lanes[0, column, lane] / total[0, 0, lane] + 0 * total[0, 0, lane]


@kernel
def _sojourn(values: Vectors, steps: tuple, times: Vectors) -> None:
    method, start, backward = steps
    factorise(values, *method)
    for state in range(times.shape[1]):
        store(times, state, broadcast(0.0))
    gather(values, times, *start)
    substitute(values, times, times, times, False, *backward)


@kernel
def _read(
    values: Vectors, steps: tuple, table: tuple, weights: ByDesign, out: ByDesign, work: tuple, shares: bool
) -> None:
    times, sums, numbers = work
    one, total = numbers[0], numbers[1]
    for first in range(0, len(out), LANES):
        _to_lanes(weights, first, values)
        _sojourn(values, steps, times)
        contract(times, one, sums, *table)
        if shares:
            dot(times, one, False, total)
        _from_lanes(sums, first, out, 0, total)


@kernel
def _gradients(
    values: Vectors,
    method: tuple,
    spans: Indices,
    weights: ByDesign,
    scales: ByDesign,
    out: ByDesign,
    work: tuple,
    closed: bool,
) -> bool:
    """As `adjoint.gradient`. Return False as soon as a design needs the reverse pass, if none was given."""
    steps, (pivots, forward, backward), (readout, generator, exits, start, leaving, ending), reversal = method
    vectors, features, parts, numbers = work
    times, flows, free, scaled, reward = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    relative, sizes, unit, sums, seeds = vectors[5], vectors[6], vectors[7], features[0], features[1]
    one, mass, total, size, bound, doubtful = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5]
    minus, found, states = broadcast(-1.0), parts[0], times.shape[1]
    for first in range(0, len(out), LANES):
        _to_lanes(weights, first, values)
        _to_lanes(scales, first, seeds)
        _sojourn(values, steps, times)
        contract(times, one, sums, *readout)
        if closed:
            dot(times, one, False, mass)
        else:
            contract(one, values, unit, *ending)
        _from_lanes(sums, first, out, 0, mass)
        share = broadcast(1.0) / load(mass, 0) + broadcast(0.0) * load(mass, 0)
        gather(values, scaled, *pivots)
        contract(one, values, flows, *leaving)
        for state in range(states):
            store(times, state, share * load(times, state))
            store(flows, state, load(flows, state) * load(times, state))
            store(unit, state, broadcast(1.0) if closed else load(unit, state) + broadcast(LEAST_SHIFT))
            store(free, state, unless_below(broadcast(1.0), broadcast(ROOT if closed else np.inf), load(scaled, state)))
            store(scaled, state, load(scaled, state) * load(free, state))

        for measure in range(len(spans)):
            _reward(readout, spans[measure, 0], spans[measure, 1], seeds, reward)
            if closed:
                _less_likeliest(times, reward)
            dot(times, reward, False, total)
            for state in range(states):
                store(relative, state, load(reward, state) + minus * load(total, 0) * load(unit, state))
                if closed:
                    store(reward, state, load(relative, state))
            dot(times, relative, True, size)
            guarded_substitute(values, relative, free, relative, sizes, ROUNDING, *forward)
            substitute(values, relative, scaled, relative, True, *backward)
            dot(flows, relative, True, bound)
            contract(times, relative, found, *generator)
            if not closed:
                for state in range(states):
                    store(relative, state, load(relative, state) + load(total, 0))
                contract(times, one, parts[1], *exits)
                contract(relative, one, parts[2], *start)
                for row in range(found.shape[1]):
                    store(
                        found,
                        row,
                        load(found, row) + minus * load(total, 0) * load(parts[1], row) + load(parts[2], row),
                    )

            count = 0
            for lane in range(LANES):
                flag = np.isfinite(total[0, 0, lane]) and not bound[0, 0, lane] <= CANCELLATION * size[0, 0, lane]
                doubtful[0, 0, lane], count = flag, count + flag
            if count:
                if not len(reversal[3]):
                    return False
                _differentiated(values, method, times, reward, scaled, one, parts[1], parts[2], closed)
                for row in range(found.shape[1]):
                    for lane in range(LANES):
                        if doubtful[0, 0, lane]:
                            found[0, row, lane] = parts[1, 0, row, lane] + parts[2, 0, row, lane]
            _from_lanes(found, first, out, sums.shape[1] + measure * found.shape[1], one)
    return True


@kernel
def _reward(readout: tuple, begin: int, end: int, scales: Vectors, reward: Vectors) -> None:
    """The weighted sum of the features from `begin` to `end`."""
    starts, coefficients, states, _ = readout
    for state in range(reward.shape[1]):
        store(reward, state, broadcast(0.0))
    for feature in range(begin, end):
        for term in range(starts[feature], starts[feature + 1]):
            gain = broadcast(coefficients[term]) * load(scales, feature)
            store(reward, states[term], load(reward, states[term]) + gain)


@kernel
def _less_likeliest(times: Vectors, reward: Vectors) -> None:
    most, level = load(times, 0), load(reward, 0)
    for state in range(1, times.shape[1]):
        time = load(times, state)
        level, most = where_below(most, time, load(reward, state), level), where_below(most, time, time, most)
    for state in range(times.shape[1]):
        store(reward, state, load(reward, state) + broadcast(-1.0) * level)


@kernel
def _differentiated(
    values: Vectors,
    method: tuple,
    times: Vectors,
    reward: Vectors,
    inverse_pivots: Vectors,
    one: Scalars,
    by_moves: Vectors,
    by_start: Vectors,
    closed: bool,
) -> None:
    """As `Factors.differentiated`. With one closed class the start does not matter, so its seeds stay 0."""
    steps, (_, forward, backward), tables, reversal = method
    size, first = times.shape[1], reversal[2]
    for row in range(size):
        store(values, first + row, load(times, row))
        store(values, first + 2 * size + row, broadcast(0.0))
        store(values, first + 3 * size + row, broadcast(0.0))
    halfway, start, worth = _seed(values, first, 1, size), _seed(values, first, 2, size), _seed(values, first, 3, size)
    substitute(values, reward, halfway, halfway, False, *forward)
    if not closed:
        gather(values, start, *steps[1])
        substitute(values, halfway, inverse_pivots, worth, True, *backward)
    reverse(values, by_moves, reversal)
    contract(worth, one, by_start, *tables[3])


@inlined
def _seed(values: Vectors, first: int, which: int, size: int) -> Vectors:
    """One of the `Seed` vectors, in the store of a single group."""
    rows = values[0, first + which * size : first + (which + 1) * size]
    return rows.reshape((1, size, LANES))  # Numba before 0.65 cannot compile rows[None] here
