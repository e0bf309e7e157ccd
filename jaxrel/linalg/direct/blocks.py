"""Block GTH elimination for a device: a program whose numbers are small dense matrices, called *tiles*.

A product of tiles reads each of its numbers once for a whole row of multiply-adds, and the plan has one term for it,
which keeps the planning of a large elimination short. The factors are those of elimination state by state, and nothing
is subtracted.

A block is 8 or 16 states that have nearly the same neighbours in the factors. Likely partners are found by min-wise
hashing (Broder, "On the resemblance and containment of documents", 1997). The reverse pass is as in `elimination`, with
the adjoints kept transposed so that no term need be.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.core.symbolic import Sparse
from jaxrel.core.symbolic.segments import spans
from jaxrel.linalg.direct.elimination import Absorption, Elimination, Seed
from jaxrel.linalg.direct.ordering import elimination_order
from jaxrel.linalg.direct.program import Program
from jaxrel.linalg.operators import Operator, runs

_HASHES = 16  # each offers a state two partners
_LEAST_RESEMBLANCE = 0.15  # of two that are joined: the share of their neighbours that they have in common

IDENTITY, ZERO, _ONES, LATER_ONES = range(4)  # the first tiles of the store; there is one of the last for each turn


def order_in_blocks(plan: Elimination, side: int) -> np.ndarray | None:
    """A row of `side` states for each block, padded in front with -1, or None if the blocks fill in too much.

    `side` is a power of 2. The plan's last state stays last.
    """
    size, rows, columns = len(plan.order), plan.fill.rows, plan.fill.columns
    inner = (rows < size) & (columns < size)
    filled, block_of = _pattern(plan.order[rows[inner]], plan.order[columns[inner]], size), np.arange(size)
    for _ in range(side.bit_length() - 1):
        pair_of, entries = _pairs(filled), filled.tocoo()
        filled, block_of = _pattern(pair_of[entries.row], pair_of[entries.col], pair_of.max() + 1), pair_of[block_of]

    count, rates = filled.shape[0], plan.rates
    inner = (rates.rows < size) & (rates.columns < size)
    edges = _pattern(block_of[rates.rows[inner]], block_of[rates.columns[inner]], count).tocoo()
    between, last = edges.row != edges.col, block_of[plan.order[-1]]
    order = elimination_order(count, edges.row[between], edges.col[between], last, True, limits.MAX_MULTIPLY_ADDS)
    if order is None:
        return None
    turns = np.argsort(order)[block_of[plan.order]]
    by_turn = np.argsort(turns, kind="stable")
    blocks, turns = np.full((count, side), -1), turns[by_turn]
    blocks[turns, np.arange(size) - np.searchsorted(turns, turns, side="right")] = plan.order[by_turn]
    return blocks


def _pattern(rows: np.ndarray, columns: np.ndarray, size: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows), bool), (rows.astype(np.int32), columns.astype(np.int32))), shape=(size, size))


def _pairs(filled: Any) -> np.ndarray:
    """Number the states so that at most two, which resemble each other, share a number. The diagonal is full."""
    size, sides = filled.shape[0], (filled, filled.T.tocsr())
    random = np.random.default_rng(0)
    hashes = [
        np.minimum.reduceat(random.permutation(size).astype(np.int32)[side.indices], side.indptr[:-1])
        for _ in range(_HASHES // 2)
        for side in sides
    ]
    orders = np.array([np.lexsort(np.roll(hashes, turn, axis=0)[:4]) for turn in range(_HASHES)])
    ends = np.sort([orders[:, :-1].ravel(), orders[:, 1:].ravel()], axis=0)
    first, second = np.divmod(np.unique(ends[0] * size + ends[1]), size)
    common, degrees = np.zeros(len(first)), np.diff(sides[0].indptr) + np.diff(sides[1].indptr)
    for start in range(0, len(first), size):
        some = slice(start, start + size)
        common[some] = sum(np.diff(side[first[some]].multiply(side[second[some]]).indptr) for side in sides)
    resemblance = common / (degrees[first] + degrees[second] - common)

    best = np.argsort(-resemblance, kind="stable")[: (resemblance > _LEAST_RESEMBLANCE).sum()]
    partner = list(range(size))
    for one, two in zip(first[best].tolist(), second[best].tolist(), strict=True):
        if partner[one] == one and partner[two] == two:
            partner[one], partner[two] = two, one
    return np.unique(np.minimum(partner, np.arange(size)), return_inverse=True)[1]


class Mask(IntEnum):
    """The entries that a sum keeps at one turn of the elimination of a block. See `masks`."""

    ALL = 0
    BELOW = 1  # the pivot
    LATER = 2  # columns
    LIVE = 3  # the later columns, and the rates that are final
    INVERSE = 4  # the reciprocal of the pivot
    PIVOT = 5
    MINUS_PIVOT = 6


def masks(side: int) -> np.ndarray:
    """By whether it is transposed, `Mask` and turn, flattened: what multiplies each entry of a sum."""
    turn, row, column = np.indices((side,) * 3)
    pivot = (row == turn) & (column == turn)
    kinds = [turn >= 0, (column == turn) & (row > turn), column > turn, (column > turn) | (column > row)]
    plain = np.array([*kinds, pivot, pivot, -1.0 * pivot], float)
    return np.array([plain, plain.mT]).reshape(-1, side, side)


class Writer:
    """Collects sums of products of tiles. They are done in the order of their ranks, and then as they were made."""

    def __init__(self, fixed: int) -> None:
        self.fixed = self.count = fixed
        self._sums: list[np.ndarray] = []
        self._terms: list[np.ndarray] = []

    def new(self, ranks: np.ndarray, mask: np.ndarray | int, *terms: tuple) -> np.ndarray:
        """One sum for each rank. `mask` is a place in `masks`."""
        made = np.arange(self.count, self.count + len(ranks))
        self.count += len(ranks)
        self._sums.append(np.array(np.broadcast_arrays(ranks, mask), np.int32))
        for left, right in terms:
            self.add(made, left, right)
        return made

    def add(self, sums: np.ndarray, left: np.ndarray | int, right: np.ndarray | int) -> None:
        self._terms.append(np.array(np.broadcast_arrays(sums, left, right), np.uint32))

    def program(self) -> Program:
        """Its scales are the complements of the masks, and its constants are for the caller to put in place."""
        ranks, mask = np.concatenate(self._sums, axis=1)
        used = np.zeros(self.count, bool)
        for terms in self._terms:
            used[terms[0]] = True
        self.add(self.fixed + np.flatnonzero(~used[self.fixed :]), IDENTITY, ZERO)
        sums, left, right = np.concatenate(self._terms, axis=1)
        order = np.argsort(ranks, kind="stable")
        terms, starts = runs(np.argsort(order)[sums - self.fixed], len(order))
        scales, outputs = (~mask[order]).astype(np.uint32), (self.fixed + order).astype(np.uint32)
        return Program(starts, left[terms], right[terms], scales, outputs, np.full(self.fixed - 1, np.nan))


class Seeded(NamedTuple):
    """Tiles that hold entries of the factors, with their blocks."""

    tiles: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    lower: np.ndarray


class TileProgram(NamedTuple):
    program: Program
    assembly: Operator  # a column that has the entries of the program's first tiles
    places: np.ndarray  # of the entries of the fill, among those of all tiles end to end
    seeded: Seeded


def write_tiles(plan: Elimination, blocks: np.ndarray, absorption: Absorption) -> TileProgram:
    """`blocks` are the states of the plan's order. One more row of tiles has the start, and a column the leaving."""
    (count, side), fill = blocks.shape, plan.fill
    slots = np.append(np.flatnonzero(blocks >= 0), blocks.size)
    (row_of, row_in), (column_of, column_in) = np.divmod(slots[fill.rows], side), np.divmod(slots[fill.columns], side)
    keys, tile_of = np.unique(row_of * (count + 1) + column_of, return_inverse=True)
    rows, columns = np.divmod(keys, count + 1)
    pivots, places = np.minimum(rows, columns), row_in * side + column_in
    rows_used, columns_used = np.zeros((2, len(keys)), np.int64)
    np.bitwise_or.at(rows_used, tile_of, 1 << row_in)
    np.bitwise_or.at(columns_used, tile_of, 1 << column_in)
    lower, upper, diagonal = (np.flatnonzero(some) for some in (columns < rows, columns > rows, columns == rows))
    diagonal = diagonal[:count]

    # Eliminating a block adds the product of each tile below it with each tile beside it.
    beside = np.bincount(rows[upper], minlength=count)[columns[lower]]
    left, right = np.repeat(lower, beside), spans(diagonal[columns[lower]] + 1, beside)
    meet = (columns_used[left] & rows_used[right] != 0) & (np.minimum(rows[left], columns[right]) < count)
    left, right = left[meet], right[meet]
    targets = np.searchsorted(keys, rows[left] * (count + 1) + columns[right])

    assembly, given = _assembly(plan, blocks, absorption, keys)
    writer = Writer(assembly.shape[0] // side**2)
    raw, updated = given.copy(), np.flatnonzero(np.bincount(targets, minlength=len(keys)))
    raw[updated] = writer.new(pivots[updated], Mask.ALL)
    updated = updated[given[updated] != ZERO]
    writer.add(raw[updated], IDENTITY, given[updated])
    leaving = writer.new(np.arange(count), Mask.ALL)
    writer.add(leaving[rows[upper]], raw[upper], _ONES)
    done = np.full(len(keys), ZERO)
    done[diagonal], from_left, from_right, inner = _eliminate_blocks(writer, raw[diagonal], leaving, side)
    done[upper] = writer.new(pivots[upper], Mask.ALL, (from_left[rows[upper]], raw[upper]))
    done[lower] = writer.new(pivots[lower], Mask.ALL, (raw[lower], from_right[columns[lower]]))
    writer.add(raw[targets], done[left], done[right])

    outer = np.flatnonzero((rows != columns) & (np.maximum(rows, columns) < count))
    parts = [*inner, Seeded(done[outer], rows[outer], columns[outer], columns[outer] < rows[outer])]
    seeded = Seeded(*map(np.concatenate, zip(*parts, strict=True)))
    return TileProgram(writer.program(), assembly, done[tile_of] * side**2 + places, seeded)


def _eliminate_blocks(writer: Writer, rates: np.ndarray, leaving: np.ndarray, side: int) -> tuple:
    """The tiles of each block's own factors, the inverses of its lower and upper factor, and what is `Seeded`."""
    blocks, identity = np.arange(len(rates)), np.full(len(rates), IDENTITY)
    from_left, entered, multipliers, inverses, times = identity, identity, [], [], []
    for turn in range(side):
        below, later, live, invert = (kind * side + turn for kind in (Mask.BELOW, Mask.LATER, Mask.LIVE, Mask.INVERSE))
        inverse = writer.new(blocks, invert, (rates, LATER_ONES + turn), (IDENTITY, leaving))
        inverses.append(inverse)
        times.append(time := writer.new(blocks, Mask.ALL, (entered, inverse)))
        if turn + 1 < side:
            multipliers.append(multiplier := writer.new(blocks, below, (rates, inverse)))
            entered = writer.new(blocks, later, (IDENTITY, entered), (time, rates))
            leaving = writer.new(blocks, Mask.ALL, (IDENTITY, leaving), (multiplier, leaving))
            from_left = writer.new(blocks, Mask.ALL, (IDENTITY, from_left), (multiplier, from_left))
            rates = writer.new(blocks, live, (IDENTITY, rates), (multiplier, rates))
    rates = writer.new(blocks, live, (IDENTITY, rates))
    from_right = writer.new(blocks, Mask.ALL, *((IDENTITY, time) for time in times))
    parts = [*multipliers, *inverses, rates]
    seeded = [Seeded(part, blocks, blocks, np.full(len(part), at < side - 1)) for at, part in enumerate(parts)]
    return writer.new(blocks, Mask.ALL, *((IDENTITY, part) for part in parts)), from_left, from_right, seeded


def _assembly(
    plan: Elimination, blocks: np.ndarray, absorption: Absorption, keys: np.ndarray
) -> tuple[Operator, np.ndarray]:
    """The constant tiles and the chain's distinct ones, and which of them each of the `keys` has."""
    (count, side), terms = blocks.shape, plan.rows(absorption)
    slots, spare = np.append(np.flatnonzero(blocks >= 0), blocks.size), np.flatnonzero(blocks < 0)
    # A spare place in a block is a state that nothing enters. It needs a way out.
    row_of, row_in = np.divmod(np.append(np.repeat(slots, np.diff(terms.starts)), spare), side)
    column_of, column_in = np.divmod(np.append(slots[terms.columns], np.full_like(spare, blocks.size)), side)
    coefficients, weights = np.append(terms.coefficients, np.ones(len(spare))), np.append(terms.weights, 0 * spare)
    order, starts = runs(np.searchsorted(keys, row_of * (count + 1) + column_of), len(keys))
    table = np.column_stack([row_in * side + column_in, weights, coefficients.view(np.int64)])[order]

    turn, row, _ = np.indices((side,) * 3)
    constants = np.array([np.eye(side), np.zeros((side, side)), np.ones((side, side)), *(row > turn)])
    numbers: dict[bytes, int] = {b"": ZERO}
    distinct: list[int] = []
    given = np.empty(len(keys), int)
    for tile, (start, end) in enumerate(zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)):
        if (content := table[start:end].tobytes()) not in numbers:
            numbers[content] = len(constants) + len(distinct)
            distinct.append(tile)
        given[tile] = numbers[content]
    lengths, ones = np.diff(starts).astype(int)[distinct], np.flatnonzero(constants)
    places, weights, bits = table[spans(starts[distinct].astype(int), lengths)].T
    places = np.append(ones, np.repeat(given[distinct], lengths) * side**2 + places)
    shape = (len(constants) + len(distinct)) * side**2, 1
    coefficients = np.append(np.ones(len(ones)), bits.copy().view(float))
    column = Sparse(shape, places, 0 * places, coefficients, np.append(0 * ones, weights))
    return Operator(column, np.arange(plan.inputs(absorption))), given


def reverse_tiles(
    tiled: TileProgram, rows: np.ndarray, stored: int, shape: tuple[int, ...]
) -> tuple[Program, np.ndarray]:
    """A program that continues the `stored` tiles with one for each `Seed` and block, and then with the adjoints.

    `rows` says where each tile of the elimination is stored. Seeds of times and of the start are first rows, and the
    others first columns. Also return the adjoints of the assembled tiles.
    """
    (count, side), program, seeded = shape, tiled.program, tiled.seeded
    writer, first = Writer(stored + len(Seed) * count), len(rows) - len(program.outputs)
    ranks, kinds, turns = np.zeros((3, len(rows)), int)
    ranks[program.outputs] = -1 - np.arange(len(program.outputs))
    kinds[program.outputs], turns[program.outputs] = np.divmod(~program.scales, side)
    inverses = np.flatnonzero(kinds == Mask.INVERSE)
    kinds[inverses] = Mask.PIVOT
    of_tiles = writer.new(ranks, (len(Mask) + kinds) * side + turns)

    # The adjoint of a pivot is -p a p, where its inverse p has the adjoint a. No small pivot is squared.
    of_sums, inverse = of_tiles.copy(), rows[inverses]
    half = writer.new(ranks[inverses], Mask.ALL, (inverse, of_tiles[inverses]))
    of_sums[inverses] = writer.new(ranks[inverses], Mask.MINUS_PIVOT * side + turns[inverses], (half, inverse))

    of_terms, chain = np.repeat(of_sums[program.outputs], np.diff(program.starts)), LATER_ONES + side
    left, right = program.left >= chain, program.right >= chain
    writer.add(of_tiles[program.left[left]], rows[program.right[left]], of_terms[left])
    writer.add(of_tiles[program.right[right]], of_terms[right], rows[program.left[right]])
    writer.add(
        of_sums[seeded.tiles],
        stored + count * np.where(seeded.lower, Seed.REWARD_FORWARD, Seed.VALUES) + seeded.columns,
        stored + count * np.where(seeded.lower, Seed.TIMES, Seed.START_FORWARD) + seeded.rows,
    )
    return writer.program(), of_tiles[:first]
