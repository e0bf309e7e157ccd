"""An order of elimination in blocks of states that have nearly the same neighbours in the factors.

Likely partners are found by min-wise hashing (Broder, "On the resemblance and containment of documents", 1997).
"""

from typing import Any

import numpy as np

from jaxrel.core import limits
from jaxrel.linalg.direct.plan.elimination import Elimination
from jaxrel.linalg.direct.plan.ordering import elimination_order

_HASHES = 16  # each offers a state two partners
_LEAST_RESEMBLANCE = 0.15  # of two that are joined: the share of their neighbours that they have in common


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
