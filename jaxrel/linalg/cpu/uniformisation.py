"""The CPU's kernel for uniformisation (Jensen, 1953), which makes many jumps in one call.

With U = I + Q/q, it forms the terms p Uⁿ and adds them up with given Poisson weights. Each jump is one pass over the
states, which also reads out the measures.

No design stores a matrix: an entry names one of the few distinct values. The states are renumbered into runs that have
equally many entries and are read out alike, so that the loops are predictable and a state is read by one addition. Four
states whose entries have the same values make a *tile*, which loads each value once.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxrel.linalg.arrays import Indices, Reals, RunStarts, Scalars, Vectors
from jaxrel.linalg.cpu.lanes import (
    LANES,
    aligned,
    broadcast,
    load,
    load_at,
    magnitude,
    store,
    unless_below,
    where_below,
)
from jaxrel.linalg.engine import JumpMatrix, PartialSum
from jaxrel.linalg.jit import inlined, kernel
from jaxrel.linalg.operators import Operator

_NEIGHBOURS = 2048  # states are regrouped only among this many, so that what they read stays in the cache
_TILE = 4  # states in a tile; the kernel is written out for so many

_1, _2, _3, _4, _5 = np.arange(1, 6, dtype=np.uint64)  # unsigned indices spare Numba its test for negative ones
_UNDERFLOW = 1e-305  # less is 0, since arithmetic on denormal numbers is slow


class JumpLayout(NamedTuple):
    """All the copies of a chain as one matrix. A state's place in it is its *position*."""

    coefficients: Reals  # of each distinct value
    weights: Indices  # and what that multiplies: the weights of each part in turn, and then the chances of staying
    staying: Indices  # a state for each distinct chance of staying
    states: Indices  # by position, counting through the copies
    entries: Indices  # each a value and its source, or in a tile four sources, as offsets
    runs: RunStarts  # of positions
    lengths: Indices  # the entries of each position in a run
    tiled: Indices  # whether a run is made of tiles
    kinds: Indices  # of each run; states of one kind are read out alike
    read_kinds: Indices  # the terms of the readout, from the probability of each kind
    read_features: Indices
    read_coefficients: Reals


def jump_layout(matrix: JumpMatrix, copies: int) -> JumpLayout:
    size, features, readout = matrix.stay.shape[1], len(matrix.readout.nodes), _by_weight(matrix.readout)
    (staying, stay_of), (examples, kind_of) = _distinct_rows(_by_weight(matrix.leaving)), _distinct_rows(readout)
    everywhere, parts, first_weight = np.arange(copies * size), [], 0
    for source, target, operator, weights in matrix.parts:
        assert isinstance(operator, Operator)
        terms = operator.matrix
        values = terms.coefficients + 1j * (first_weight + operator.nodes.searchsorted(terms.nodes))
        parts.append((source * size + terms.rows, target * size + terms.columns, values))
        first_weight += weights.shape[1]
    parts.append((everywhere, everywhere, 1 + 1j * (first_weight + np.tile(stay_of, copies))))
    sources, targets, values = map(np.concatenate, zip(*parts, strict=True))
    values, value_of = np.unique(values, return_inverse=True)

    lengths, kinds = np.bincount(targets), everywhere // size * len(examples) + np.tile(kind_of, copies)
    states, tiled = _tiles([everywhere // _NEIGHBOURS, kinds, lengths], targets, value_of)
    positions, lengths, kinds = np.argsort(states), lengths[states], kinds[states]
    runs = np.flatnonzero(_changes([tiled, kinds, lengths]))
    entries = _entries(positions[sources], positions[targets], value_of, lengths, tiled)
    read = scipy.sparse.block_diag([readout[examples]] * copies, "coo") if features else scipy.sparse.coo_array((0, 0))
    by_run = np.append(runs, len(states)), lengths[runs], tiled[runs], kinds[runs]
    indices = values.imag, staying, states, entries, *by_run
    whole: list = [np.asarray(each).astype(np.uint32) for each in (*indices, read.row, read.col)]
    return JumpLayout._make([values.real.copy(), *whole, read.data.astype(float)])


def _tiles(keys: list[Indices], targets: Indices, values: Indices) -> tuple[Indices, Indices]:
    """The states in the order of the `keys`, and which of those are in tiles."""
    patterns = np.zeros(len(keys[0]), np.uint64)  # a sum of random 64-bit words stands for a state's values
    np.add.at(patterns, targets, np.random.default_rng(0).integers(2**64, size=values.max() + 1, dtype="u8")[values])
    order = np.lexsort((patterns, *keys[::-1]))
    first = np.flatnonzero(_changes([key[order] for key in (*keys, patterns)]))
    counts = np.diff(first, append=len(order))
    tiled = np.arange(len(order)) < np.repeat(first + counts // _TILE * _TILE, counts)
    regrouped = np.lexsort((tiled, *(key[order] for key in keys[::-1])))
    return order[regrouped], tiled[regrouped]


def _entries(sources: Indices, targets: Indices, values: Indices, lengths: Indices, tiled: Indices) -> Indices:
    order = np.argsort(targets * (values.max() + 1) + values, kind="stable")
    sources, targets, values = sources[order], targets[order], values[order]
    place, stride = np.where(tiled, (np.cumsum(tiled) - 1) % _TILE, 0), np.where(tiled, _TILE + 1, 2)
    ends = np.cumsum((place == 0) * lengths * stride)
    rank = np.arange(len(targets)) - (np.cumsum(lengths) - lengths)[targets]
    at, entries = (ends - lengths * stride)[targets] + rank * stride[targets], np.empty(ends[-1], np.uint32)
    entries[at], entries[at + 1 + place[targets]] = LANES * values, LANES * sources
    return entries


def _changes(keys: list[Indices]) -> np.ndarray:
    """Where any of the keys differs from the one before."""
    return np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0))


def _by_weight(column: Operator) -> scipy.sparse.csr_array:
    terms = column.matrix
    places = terms.rows, column.nodes.searchsorted(terms.nodes)
    return scipy.sparse.csr_array((terms.coefficients, places), (column.shape[0], len(column.nodes)))


def _distinct_rows(matrix: scipy.sparse.csr_array) -> tuple[Indices, Indices]:
    """Rows that stand for all, and which stands for each."""
    keys = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    _, examples, which = np.unique(keys, return_index=True, return_inverse=True)
    # A row that only shares its key with another stands for itself.
    others = np.unique((matrix != matrix[examples[which]]).tocoo().row)
    which[others] = len(examples) + np.arange(len(others))
    return np.append(examples, others), which


def uniformise(
    layout: JumpLayout, matrix: JumpMatrix, chances: np.ndarray, due: Scalars, before: PartialSum
) -> PartialSum:
    """`Engine.uniformise`."""
    weights = np.concatenate([*(part.weights for part in matrix.parts), matrix.stay[:, layout.staying]], axis=1)
    laws, read = np.stack([np.concatenate(blocks, axis=1) for blocks in (before.term, before.total)], 1), before.read
    read, vectors = np.array(read, order="C"), aligned((3, len(layout.states), LANES))
    values, by_kind = aligned((len(layout.weights), LANES)), aligned((int(layout.kinds.max()) + 1, LANES))
    small, chances = np.empty((read.shape[3] + 2 * read.shape[2] + 1, LANES)), np.ascontiguousarray(chances)
    for group, (done, last) in enumerate(zip(before.jumps[:, 0], due[:, 0], strict=True)):
        np.multiply(layout.coefficients[:, None], weights[group, layout.weights], out=values)
        _jump(layout, values, chances, group, done, last, laws[group], read[group], vectors, by_kind, small)
    term, total = (np.split(laws[:, which], len(before.term), axis=1) for which in (0, 1))
    return PartialSum(due, term, total, read)


@kernel
def _jump(
    layout: JumpLayout,
    values: Vectors,
    chances: np.ndarray,
    group: int,
    done: Indices,
    due: Indices,
    laws: Vectors,
    read: np.ndarray,
    vectors: Vectors,
    by_kind: Vectors,
    small: Vectors,
) -> None:
    """Each lane goes on from its own count of jumps. `laws` has the term and the total; the last three are scratch."""
    times, features, zero, turns = read.shape[1], read.shape[2], broadcast(0.0), 0
    found, shares, moving = small[:features], small[features:-1], small[-1:]
    for position in range(len(layout.states)):
        store(vectors[0], position, load(laws[0], layout.states[position]))
        store(vectors[2], position, load(laws[1], layout.states[position]))
    for lane in range(LANES):
        turns = max(turns, due[lane] - done[lane])
    for turn in range(turns):
        adds = np.bool_(False)  # a literal would have `_one_jump` compiled a second time
        for lane in range(LANES):
            jump = min(done[lane] + turn + 1, due[lane])
            moving[0, lane] = done[lane] + turn < due[lane]
            for row in range(2 * times):
                shares[row, lane] = moving[0, lane] * chances[jump, group, row // times, row % times, lane]
            adds |= shares[0, lane] != 0
        before, after = vectors[turn % 2], vectors[1 - turn % 2]
        _one_jump(layout, values, before, after, vectors[2], by_kind, load(moving, 0), load(shares, 0), adds)
        for feature in range(features):
            store(found, feature, zero)
        for term in range(len(layout.read_kinds)):
            part = broadcast(layout.read_coefficients[term]) * load(by_kind, layout.read_kinds[term])
            store(found, layout.read_features[term], load(found, layout.read_features[term]) + part)
        for row in range(2 * times):
            for feature in range(features):
                place = row * features + feature
                store(read, place, load(read, place) + load(shares, row) * load(found, feature))
    for position in range(len(layout.states)):
        store(laws[0], layout.states[position], load(vectors[turns % 2], position))
        store(laws[1], layout.states[position], load(vectors[2], position))


@kernel
def _one_jump(
    layout: JumpLayout,
    values: Vectors,
    before: Vectors,
    after: Vectors,
    total: Vectors,
    by_kind: Vectors,
    moving: float,
    chance: float,
    adds: bool,
) -> None:
    zero, entries, at = broadcast(0.0), layout.entries, np.uint64(0)
    for kind in range(len(by_kind)):
        store(by_kind, kind, zero)
    for run in range(len(layout.lengths)):
        length, mass = np.uint64(layout.lengths[run]), zero
        first, end = np.int64(layout.runs[run]), np.int64(layout.runs[run + 1])
        span = _2 * length
        for position in range(first, end - 3, 4):  # four sums side by side hide the latency of their additions
            one = two = three = four = zero
            if layout.tiled[run]:
                last = at + _5 * length
                while at < last:
                    value = load_at(values, entries[at])
                    one = one + value * load_at(before, entries[at + _1])
                    two = two + value * load_at(before, entries[at + _2])
                    three = three + value * load_at(before, entries[at + _3])
                    four = four + value * load_at(before, entries[at + _4])
                    at += _5
            else:
                last = at + span
                while at < last:
                    one = one + _flow(values, before, entries, at)
                    two = two + _flow(values, before, entries, at + span)
                    three = three + _flow(values, before, entries, at + _2 * span)
                    four = four + _flow(values, before, entries, at + _3 * span)
                    at += _2
                at += _3 * span
            _arrive(before, after, total, position, one, moving, chance, adds)
            _arrive(before, after, total, position + 1, two, moving, chance, adds)
            _arrive(before, after, total, position + 2, three, moving, chance, adds)
            _arrive(before, after, total, position + 3, four, moving, chance, adds)
            mass = mass + ((one + two) + (three + four))
        for position in range(end - (end - first) % 4, end):
            one, last = zero, at + span
            while at < last:
                one, at = one + _flow(values, before, entries, at), at + _2
            _arrive(before, after, total, position, one, moving, chance, adds)
            mass = mass + one
        store(by_kind, layout.kinds[run], load(by_kind, layout.kinds[run]) + mass)


@inlined
def _flow(values: Vectors, before: Vectors, entries: Indices, at: int) -> float:
    return load_at(values, entries[at]) * load_at(before, entries[at + _1])


@inlined
def _arrive(
    before: Vectors,
    after: Vectors,
    total: Vectors,
    position: int,
    value: float,
    moving: float,
    chance: float,
    adds: bool,
) -> None:
    value = unless_below(value, magnitude(value), broadcast(_UNDERFLOW))
    store(after, position, where_below(broadcast(0.0), moving, value, load(before, position)))
    if adds:
        store(total, position, load(total, position) + chance * value)
