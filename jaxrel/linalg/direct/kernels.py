"""The loops of GTH elimination, of its reverse pass and of its triangular solves, for eight designs at once.

`values` is the store: a row of eight lanes for each weight, constant and entry of the factors. See `cpu.FactorLayout`.
"""

from typing import Any

import numpy as np

from jaxrel.linalg.arrays import Indices, Reals, RunStarts, Vectors
from jaxrel.linalg.cpu.kernels import sum_of_products
from jaxrel.linalg.cpu.lanes import broadcast, load, load_at, magnitude, store, unless_below
from jaxrel.linalg.direct.elimination import Seed
from jaxrel.linalg.direct.program import INVERT
from jaxrel.linalg.jit import fragment, kernel

_1, _2, _3, _4 = np.arange(1, 5, dtype=np.uint64)  # unsigned indices spare Numba its test for negative ones
_SEEDS = len(Seed)


@kernel
def run_program(values: Vectors, first: int, starts: RunStarts, pairs: Indices, scales: Indices) -> None:
    """Run a `Program`, whose outputs follow one another from row `first`."""
    for operation in range(len(scales)):
        total = sum_of_products(values, values, pairs, starts[operation], starts[operation + 1], broadcast(0.0))
        scale = scales[operation]
        store(values, first + operation, broadcast(1.0) / total if scale == INVERT else total * load(values, scale))


@kernel
def run_tiles(
    values: Vectors, first: int, starts: RunStarts, operands: Indices, scales: Indices, widths: np.ndarray
) -> None:
    """Run `Tiles`, whose outputs follow one another from row `first`."""
    for tile, width in enumerate(widths):
        begin, end = np.uint64(starts[tile]), np.uint64(starts[tile + 1])
        if width == 4:
            _run_tile(values, first, operands, begin, end, scales[tile], np.uint64(4))
        elif width == 3:
            _run_tile(values, first, operands, begin, end, scales[tile], np.uint64(3))
        elif width == 2:
            _run_tile(values, first, operands, begin, end, scales[tile], np.uint64(2))
        else:
            _run_tile(values, first, operands, begin, end, scales[tile], np.uint64(1))
        first += width


@fragment
def _run_tile(values: Vectors, out: int, operands: Indices, term: Any, end: Any, scale: int, width: Any) -> None:
    a = b = c = d = broadcast(0.0)
    while term < end:
        shared = load(values, operands[term])
        a = a + shared * load(values, operands[term + _1])
        if width > 1:
            b = b + shared * load(values, operands[term + _2])
        if width > 2:
            c = c + shared * load(values, operands[term + _3])
        if width > 3:
            d = d + shared * load(values, operands[term + _4])
        term += width + _1
    if width == 1 and scale == INVERT:
        store(values, out, broadcast(1.0) / a)
        return
    factor = load(values, scale)
    store(values, out, a * factor)
    if width > 1:
        store(values, out + 1, b * factor)
    if width > 2:
        store(values, out + 2, c * factor)
    if width > 3:
        store(values, out + 3, d * factor)


@kernel
def eliminate(
    values: Vectors,
    first: int,
    given: RunStarts,
    targets: Indices,
    coefficients: Reals,
    weights: Indices,
    starts: RunStarts,
    diagonal: Indices,
    columns: Indices,
) -> None:
    """GTH elimination of `RowTerms` along a `Fill`. Its entries go to the rows from `first`, then a work row."""
    zero, factors, work = broadcast(0.0), values[first:], values[first + len(columns) :]
    for row in range(len(diagonal)):
        store(work, row, zero)
    for row in range(len(diagonal)):
        for term in range(given[row], given[row + 1]):
            store(
                work,
                targets[term],
                load(work, targets[term]) + broadcast(coefficients[term]) * load(values, weights[term]),
            )
        for entry in range(starts[row], diagonal[row]):
            state = columns[entry]
            multiplier = load(work, state) * load(factors, diagonal[state])
            store(factors, entry, multiplier)
            store(work, state, zero)
            for onward in range(diagonal[state] + _1, starts[state + _1]):
                column = columns[onward]
                store(work, column, load(work, column) + multiplier * load(factors, onward))
        leaving = zero
        for entry in range(diagonal[row] + _1, starts[row + 1]):
            rate = load(work, columns[entry])
            store(factors, entry, rate)
            store(work, columns[entry], zero)
            leaving = leaving + rate
        store(work, row, zero)
        store(factors, diagonal[row], broadcast(1.0) / leaving)


@kernel
def eliminate_reversed(
    values: Vectors,
    first: int,
    seeds: int,
    order: Indices,
    given: RunStarts,
    targets: Indices,
    coefficients: Reals,
    weights: Indices,
    starts: RunStarts,
    diagonal: Indices,
    columns: Indices,
) -> None:
    """The reverse pass of `eliminate`. The `Seed` vectors begin at row `seeds`; the adjoints of the weights, those of
    the entries and a work row follow them. A pivot's place holds its adjoint negated.
    """
    size, zero, minus = len(order), broadcast(0.0), broadcast(-1.0)
    factors, vectors, by_weights = values[first:], values[seeds:], values[seeds + _SEEDS * size :]
    adjoints, work = by_weights[first:], by_weights[first + len(columns) :]
    for row in range(first + len(columns) + size + 1):
        store(by_weights, row, zero)
    for row in range(size - 1, -1, -1):
        time = load(vectors, Seed.TIMES.value * size + order[row])
        start = load(vectors, Seed.START_FORWARD.value * size + order[row])
        value = load(vectors, Seed.VALUES.value * size + order[row])
        pivot = minus * (load(adjoints, diagonal[row]) + start * value)
        for entry in range(diagonal[row] + _1, starts[row + 1]):
            column = columns[entry]
            value = load(vectors, Seed.VALUES.value * size + order[column]) if column < size else zero
            store(work, column, load(adjoints, entry) + start * value + pivot)
        store(work, row, zero)
        for entry in range(np.int64(diagonal[row]) - 1, np.int64(starts[row]) - 1, -1):
            state, multiplier = columns[entry], load(factors, entry)
            total = time * load(vectors, Seed.REWARD_FORWARD.value * size + order[state])
            for onward in range(diagonal[state] + _1, starts[state + _1]):
                adjoint = load(work, columns[onward])
                total = total + adjoint * load(factors, onward)
                store(adjoints, onward, load(adjoints, onward) + multiplier * adjoint)
            total = total * load(factors, diagonal[state])
            store(work, state, total)
            store(adjoints, diagonal[state], load(adjoints, diagonal[state]) + total * multiplier)
        for term in range(given[row], given[row + 1]):
            change = broadcast(coefficients[term]) * load(work, targets[term])
            store(by_weights, weights[term], load(by_weights, weights[term]) + change)


@kernel
def substitute(
    values: Vectors,
    given: Vectors,
    scale: Vectors,
    out: Vectors,
    scaled: bool,
    starts: RunStarts,
    pairs: Indices,
    states: Indices,
) -> None:
    """Run a `Substitution` from `given` to `out`, which may be the same. If `scaled`, each state's sum is scaled."""
    for group in range(len(out)):
        factors, before, after, scales = values[group], given[group], out[group], scale[group]
        for turn in range(len(states)):
            state = states[turn]
            total = sum_of_products(factors, after, pairs, starts[turn], starts[turn + 1], load(before, state))
            store(after, state, total * load(scales, state) if scaled else total)


@kernel
def guarded_substitute(
    values: Vectors,
    given: Vectors,
    scale: Vectors,
    out: Vectors,
    sizes: Vectors,
    rounding: float,
    starts: RunStarts,
    pairs: Indices,
    states: Indices,
) -> None:
    """As `substitute`, but a sum that is only the `rounding` of its terms becomes 0."""
    for group in range(len(out)):
        factors, before, after, scales = values[group], given[group], out[group], scale[group]
        for turn in range(len(states)):
            state = states[turn]
            total = load(before, state)
            size = magnitude(total)
            for term in range(starts[turn], starts[turn + 1]):
                factor, source = load_at(factors, pairs[_2 * term]), pairs[_2 * term + _1]
                total, size = total + factor * load_at(after, source), size + factor * load_at(sizes, source)
            store(after, state, unless_below(total, magnitude(total), broadcast(rounding) * size) * load(scales, state))
            store(sizes, state, size * load(scales, state))


@kernel
def gather(values: Vectors, out: Vectors, states: Indices, places: Indices) -> None:
    """`out[:, states] = values[:, places]`."""
    for group in range(len(out)):
        factors, outs = values[group], out[group]
        for index in range(len(places)):
            store(outs, states[index], load(factors, places[index]))


@kernel
def factorise(values: Vectors, program: tuple, tiles: tuple, rows: tuple, first: int) -> None:
    """Factorise each group in the one way whose tables are not empty, if there is any. See `FactorLayout`."""
    starts, short_operands, operands, scales, widths = tiles
    for group in range(len(values)):
        if len(short_operands):
            run_tiles(values[group], first, starts, short_operands, scales, widths)
        elif len(operands):
            run_tiles(values[group], first, starts, operands, scales, widths)
        elif len(program[0]):
            run_program(values[group], first, *program)
        elif len(rows[0]):
            eliminate(values[group], first, *rows)


@kernel
def reverse(values: Vectors, out: Vectors, reversal: tuple) -> None:
    """The reverse pass of `factorise`, in a store that has the room and the seeds. See `ReverseLayout`."""
    program, first, seeds, order, results, rows = reversal
    for group in range(len(values)):
        if len(program[0]):
            store(values[group], seeds - 1, broadcast(-1.0))
            run_program(values[group], first, *program)
        else:
            eliminate_reversed(values[group], first, seeds, order, *rows)
        for weight in range(len(results)):
            store(out[group], weight, load(values[group], results[weight]))
