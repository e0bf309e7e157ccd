"""GTH elimination as a straight-line program: a list of sums of products, on one array that is called the *store*.

Each entry of the factors is a sum of products of earlier ones. Three of a compiler's optimisations are applied.

- Value numbering and constant folding (`write_program`). Entries with the same products become one operation, so equal
  blocks are eliminated once, and whatever no input touches is computed in advance.
- Scheduling (`regroup`). Independent sums of equal length go side by side, so that a processor foresees where each one
  ends. A missed branch costs as much as ten terms.
- Register blocking (`tile_program`). The entries of one row of the upper factor share that row's multipliers, and the
  multipliers of one pivot share the entries above it. So the sums are taken in Crout's order, and up to four of one row
  or column make a *tile*, which loads their common factors once.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.symbolic.segments import spans
from jaxrel.linalg.arrays import Indices, Reals, RunStarts
from jaxrel.linalg.direct.symbolic import Fill
from jaxrel.linalg.jit import compiled, fragment, kernel
from jaxrel.linalg.operators import runs

INVERT = np.uint32(0xFFFFFFFF)  # in place of a scale: take the reciprocal

_WINDOW = 4096  # sums move only within one of these, which keeps their operands in the cache

WIDEST = 4  # sums in a tile; the kernel is written out for so many
_CANDIDATES = 24  # of about the same length, among which a tile takes its next sum
_OVERHEAD = 2  # of a tile, in loads
_ROW, _PIVOT, _COLUMN = range(3)  # the parts of one step of Crout's method


class RowTerms(NamedTuple):
    """Terms `coefficient * weights[weight]` by rows, numbered as in `Fill` and sorted by column."""

    starts: RunStarts
    columns: Indices
    coefficients: Reals
    weights: Indices


class Program(NamedTuple):
    """Sets `store[outputs[i]] = store[scales[i]] * sum(store[left] * store[right])` over each run of terms.

    The store begins with the weights, of which the first is 1, and then the constants, of which the first is 0.
    A term's left is a multiplier or a coefficient, and its right an entry of the upper factor or a weight.
    """

    starts: RunStarts
    left: Indices
    right: Indices
    scales: Indices
    outputs: Indices
    constants: Reals


def write_program(rows: RowTerms, fill: Fill, weights: int) -> tuple[Program, np.ndarray]:
    """Also return the place in the store of each entry of the fill."""
    terms = int(fill.work().sum()) + len(rows.columns) + 2 * len(fill.columns)
    places, values, starts, left, right, scales, outputs = _write(*rows, *fill, weights, terms)
    order, starts, moves = regroup(starts, left, right, np.where(scales == INVERT, 0, scales), outputs, len(values))
    left, right, scales, outputs = left[moves], right[moves], scales[order], outputs[order]
    constant = np.zeros(len(values), bool)
    for read in (places, left, right, scales[scales != INVERT], [weights]):
        constant[read] = True
    constant[:weights] = constant[outputs] = False
    kept = np.concatenate([np.arange(weights), np.flatnonzero(constant), outputs])
    moved = np.zeros(len(values), np.uint32)
    moved[kept] = np.arange(len(kept))
    scales[scales != INVERT] = moved[scales[scales != INVERT]]
    return Program(starts, moved[left], moved[right], scales, moved[outputs], values[constant]), moved[places]


@fragment
def _scramble(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@fragment
def _variable(known: tuple, one: np.uint64, two: np.uint64, value: float) -> Any:
    """Look a variable up by its two hashes, and add it with this value if it is new."""
    table, keys, values, counts = known
    at = one & np.uint64(len(table) - 1)
    while table[at] and (keys[table[at], 0] != one or keys[table[at], 1] != two):
        at = (at + np.uint64(1)) & np.uint64(len(table) - 1)
    if not table[at]:
        table[at], values[counts[0]], keys[counts[0], 0], keys[counts[0], 1] = counts[0], value, one, two
        counts[0] += 1
    return np.int64(table[at])


@fragment
def _constant(known: tuple, value: float) -> Any:
    return 0 if value == 1 else _variable(known, _scramble(np.float64(value).view(np.uint64)), np.uint64(0), value)


@compiled
def _write(
    given: RunStarts,
    targets: Indices,
    coefficients: Reals,
    weight_of: Indices,
    row_starts: RunStarts,
    diagonal: Indices,
    columns: Indices,
    weights: int,
    terms: int,
) -> tuple[np.ndarray, ...]:
    size, most = len(diagonal) - 1, weights + 2 + 2 * len(columns) + len(targets)
    values = np.full(most, np.nan)  # NaN for what depends on the inputs
    starts, scales, outputs = np.zeros(most, np.uint32), np.empty(most, np.uint32), np.empty(most, np.uint32)
    left, right, places = np.empty(terms, np.uint32), np.empty(terms, np.uint32), np.zeros(len(columns), np.uint32)
    table, keys = np.zeros(1 << int(np.log2(most) + 1.5), np.uint32), np.empty((most, 2), np.uint64)
    # The terms of the row in hand: a constant and a linked list for each column.
    folded, first, links = np.zeros(size + 1), np.full(size + 1, -1), np.empty((terms, 3), np.int32)
    counts = np.array([weights, 0, 0])  # variables, operations, links
    known = table, keys, values, counts

    def add(column: int, one: int, two: int) -> None:
        product = values[one] * values[two]
        if product == product:
            folded[column] += product
        elif values[one] != 0 and values[two] != 0:
            links[counts[2], 0], links[counts[2], 1], links[counts[2], 2] = one, two, first[column]
            first[column] = counts[2]
            counts[2] += 1

    def finish(column: Any, scale: Any) -> Any:
        begin = end = np.int64(starts[counts[1]])
        fixed, link, factor = folded[column], first[column], np.nan if scale == INVERT else values[scale]
        folded[column], first[column] = 0.0, -1
        if link < 0 and (scale == INVERT or fixed == 0 or factor == factor):
            return _constant(known, 1 / fixed if scale == INVERT else fixed and fixed * factor)
        if fixed:
            left[end], right[end] = _constant(known, fixed), 0
            end += 1
        while link >= 0:
            left[end], right[end] = links[link, 0], links[link, 1]
            end, link = end + 1, links[link, 2]
        if end == begin + 1 and scale == 0 and min(left[begin], right[begin]) == 0:
            return np.int64(max(left[begin], right[begin]))
        # Two sums of hashes, so that the order of the terms does not matter. 128 bits do not collide.
        one = two = _scramble(~np.uint64(scale))
        for term in range(begin, end):
            high, low = max(left[term], right[term]), min(left[term], right[term])
            word = _scramble(np.uint64(high) << np.uint64(32) | np.uint64(low))
            one, two = one + word, two + _scramble(word + np.uint64(1))
        fresh = counts[0]
        found = _variable(known, one, two, np.nan)
        if found == fresh:
            scales[counts[1]], outputs[counts[1]], starts[counts[1] + 1] = scale, found, end
            counts[1] += 1
        return found

    values[0] = 1.0
    _constant(known, 0.0)
    for row in range(size + 1):
        counts[2] = 0
        for term in range(given[row], given[row + 1]):
            add(targets[term], _constant(known, coefficients[term]), weight_of[term])
        for entry in range(row_starts[row], row_starts[row + 1]):
            column = np.int64(columns[entry])
            if column != row:
                eliminated = column < row
                places[entry] = finish(column, places[diagonal[column]] if eliminated else np.uint32(0))
                if eliminated:
                    for onward in range(diagonal[column] + 1, row_starts[column + 1]):
                        if columns[onward] != row:
                            add(columns[onward], places[entry], places[onward])
        if row < size:
            for entry in range(diagonal[row] + 1, row_starts[row + 1]):
                add(row, places[entry], 0)
            places[diagonal[row]] = finish(row, INVERT)
    count, end = counts[1], starts[counts[1]]
    operations = starts[: count + 1].copy(), left[:end], right[:end], scales[:count].copy(), outputs[:count]
    return places, values[: counts[0]], *operations


def regroup(
    starts: RunStarts, left: Indices, right: Indices, also: Indices, outputs: Indices, variables: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put independent sums of equal length side by side. Each reads its terms' `left` and `right`, and `also`.

    Return the new order of the sums, where each then starts, and the new order of the terms.
    """
    keys = np.empty(len(outputs), np.int64)
    _fill_keys(starts, left, right, also, outputs, np.zeros(variables, np.int64), keys)
    order = np.argsort(keys, kind="stable")  # outside the kernels: Numba takes longer to compile a sort than them
    new_starts, terms = np.zeros_like(starts), np.empty_like(left)
    _fill_terms(starts, order, new_starts, terms)
    return order, new_starts, terms


@kernel
def _fill_keys(
    starts: RunStarts,
    left: Indices,
    right: Indices,
    also: Indices,
    outputs: Indices,
    depth: np.ndarray,
    keys: np.ndarray,
) -> None:
    for operation, output in enumerate(outputs):
        deepest = max(operation - operation % _WINDOW, depth[also[operation]])
        for term in range(starts[operation], starts[operation + 1]):
            deepest = max(deepest, depth[left[term]], depth[right[term]])
        depth[output] = deepest + 1
        keys[operation] = deepest << 32 | np.int64(starts[operation + 1] - starts[operation])


@kernel
def _fill_terms(starts: RunStarts, order: np.ndarray, new_starts: RunStarts, terms: Indices) -> None:
    end = 0
    for place, operation in enumerate(order):
        for term in range(starts[operation], starts[operation + 1]):
            terms[end], end = term, end + 1
        new_starts[place + 1] = end


class Tiles(NamedTuple):
    """A tile's run of `operands` has, for each term, the shared factor and then the other one of each of its sums.

    That is the constant 0 if a sum lacks the term. The sums have one scale, and follow those of the tile before.
    """

    starts: RunStarts
    operands: Indices
    scales: Indices
    widths: np.ndarray

    def program(self, weights: int, constants: Reals) -> Program:
        """The same sums one by one."""
        widths = self.widths.astype(np.int64)
        tile = np.repeat(np.arange(len(widths)), widths)
        outputs, lengths = np.arange(len(tile)), (np.diff(self.starts) // (widths + 1))[tile]
        sides, owner = outputs - (np.cumsum(widths) - widths)[tile] + 1, np.repeat(outputs, lengths)
        lines = self.starts[tile][owner] + spans(0 * lengths, lengths) * (widths + 1)[tile][owner]
        left, right = self.operands[lines], self.operands[lines + sides[owner]]
        present = right != weights
        starts = np.append(0, np.cumsum(np.bincount(owner[present]))).astype(np.uint32)
        outputs = outputs + weights + len(constants)
        return Program(starts, left[present], right[present], self.scales[tile], outputs, constants)


def tile_program(program: Program, places: Indices, fill: Fill, weights: int) -> tuple[Tiles, Indices]:
    """Also return the new `places` of the fill's entries."""
    first, size = weights + len(program.constants), len(fill.diagonal)
    rows, columns = fill.rows.astype(np.int64), fill.columns.astype(np.int64)
    earlier, (by_later, starts) = np.minimum(rows, columns), runs(np.maximum(rows, columns), size)
    turns = _depth_first(starts, earlier[by_later], np.bincount(earlier) - 1)
    steps = np.full(first + len(program.scales), 3 * size)  # the first at which each sum is needed
    np.minimum.at(steps, places, 3 * turns[earlier] + _PIVOT + np.sign(rows - columns))
    steps, lengths = steps[first:], np.diff(program.starts).astype(np.int64)

    # The sums of a row share their left factors and those of a column their right ones, but any may share a weight.
    parts = np.repeat((steps % 3).astype(np.uint8), lengths)
    swapped = (parts == _COLUMN) | (parts == _ROW) & (program.right < weights)
    shared, own = np.where(swapped, program.right, program.left), np.where(swapped, program.left, program.right)
    order = np.argsort((steps << 32) - lengths, kind="stable")
    starts, operands, scales, widths = _gather(
        program.starts, shared, own, program.scales, steps, order, first, weights
    )

    moved = np.arange(first + len(order), dtype=np.uint32)
    moved[first + order] = program.outputs
    scales[scales != INVERT] = moved[scales[scales != INVERT]]
    return Tiles(starts, moved[operands], scales, widths), moved[places]


@compiled
def _depth_first(starts: RunStarts, earlier: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    """Each state's turn, such that it comes soon after its earlier neighbours, whose entries are then in the cache.

    `waiting` counts each state's later neighbours. Every state has the last, which is the start, among them.
    """
    turns, ready = np.empty(len(waiting), np.int64), [len(waiting) - 1]
    for turn in range(len(waiting) - 1, -1, -1):
        state = ready.pop()
        turns[state] = turn
        for neighbour in earlier[starts[state] : starts[state + 1]]:
            waiting[neighbour] -= 1
            if not waiting[neighbour]:
                ready.append(neighbour)
    return turns


@compiled
def _gather(
    starts: RunStarts,
    shared: Indices,
    own: Indices,
    scales: Indices,
    steps: np.ndarray,
    order: np.ndarray,
    first: int,
    zero: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Make tiles greedily, the longest sum first, each taking the sum that saves most loads. Reorder `order` so."""
    count, longest = len(order), len(shared)  # pages that are never written cost nothing
    tile_starts, operands = np.zeros(count + 1, np.uint32), np.empty((WIDEST + 1) * len(shared), np.uint32)
    tile_scales, widths = np.empty(count, np.uint32), np.empty(count, np.uint8)
    # The tile in hand has a line for each term. A factor that one sum has twice takes two lines, which are linked.
    lines, links = np.empty((longest, WIDEST + 1), np.uint32), np.empty(longest, np.int64)
    line_of = np.full(first + count, -1, np.int32)
    done = tiles = 0
    while done < count:
        leader, width, height = order[done], 0, 0
        while True:
            width += 1
            for term in range(starts[order[done]], starts[order[done] + 1]):
                line = line_of[shared[term]]
                while line >= 0 and lines[line, width] != zero:
                    line = links[line]
                if line < 0:
                    line, height = height, height + 1
                    for side in range(WIDEST):
                        lines[line, 1 + side] = zero
                    lines[line, 0], links[line], line_of[shared[term]] = shared[term], line_of[shared[term]], line
                lines[line, width] = own[term]
            done += 1
            best, most = -1, 0
            for place in range(done, min(done + _CANDIDATES, count) if width < WIDEST else done):
                other = order[place]
                if steps[other] != steps[leader] or scales[other] != scales[leader] or scales[other] == INVERT:
                    break
                length, new = np.int64(starts[other + 1] - starts[other]), 0
                for term in range(starts[other], starts[other + 1]):
                    new += line_of[shared[term]] < 0
                saved = 2 * length - height - new * (width + 2) + _OVERHEAD
                if saved > most:
                    best, most = place, int(saved)
            if best < 0:
                break
            for place in range(best, done, -1):
                order[place], order[place - 1] = order[place - 1], order[place]
        end = np.int64(tile_starts[tiles])
        for line in range(height):
            line_of[lines[line, 0]] = -1
            for side in range(width + 1):
                operands[end], end = lines[line, side], end + 1
        tile_starts[tiles + 1], tile_scales[tiles], widths[tiles] = end, scales[leader], width
        tiles += 1
    return tile_starts[: tiles + 1], operands[: tile_starts[tiles]], tile_scales[:tiles], widths[:tiles]
