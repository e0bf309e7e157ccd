"""The structure function of a coherent system, as an ordered multi-valued decision diagram.

The system has independent *parts*, each with one or more blocks of the reliability block diagram. A part's *pattern* is
the bit mask of its blocks that are down. The diagram has a level for each part, and is built by Shannon expansion: a
node is what remains of the function once the patterns above it are known, and has a child for each pattern of its own
part (Bryant, IEEE Transactions on Computers 35, 1986). The chance of a node is the mean of its children's.

Importances and the frequency of outages need P(f is up and g is down) for two nodes f and g. As a difference of two
probabilities that would lose its digits. So the same recursion runs on *pairs* of nodes, and only ever adds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from jaxrel.core import limits
from jaxrel.core.errors import LimitError

DOWN, UP = 0, 1  # the first two nodes of every level
IMPOSSIBLE, CERTAIN = 0, 1  # the first two pairs of every level


class BlockUp(NamedTuple):
    """True while this bit of a part's pattern is clear."""

    part: int
    bit: int


class AtLeast(NamedTuple):
    """True while `needed` of the terms are."""

    needed: int
    terms: tuple[BlockUp | AtLeast, ...]


Formula = BlockUp | AtLeast | bool


class Diagram(NamedTuple):
    """Tables by level, padded with zeros. A pattern is known by its place in its part's list, where 0 is all up.

    Each *contrast* names a pair of the next level. They are, for each pattern, the system being down with it; for
    each pattern, being down with it but up with pattern 0; and for each change, being up before it and down after.
    """

    root: int
    children: np.ndarray  # by level, node and pattern: a node of the next level
    pairs: np.ndarray  # by level, pair and pattern: a pair of the next level
    contrasts: np.ndarray  # by level, node and contrast
    up_and_down: tuple[int, int]  # the first level's pairs for the system
    series: tuple[tuple[int, ...], ...] | None  # if the system is up just while each part is: the patterns in which


@lru_cache(maxsize=16)
def diagram_of(
    formula: Formula, patterns: tuple[tuple[int, ...], ...], changes: tuple[tuple[tuple[int, int], ...], ...]
) -> Diagram:
    """For each part, `patterns` has its masks, and `changes` the masks before and after each of its moves."""
    root, levels = _nodes(formula, patterns)
    known = {(DOWN, DOWN): IMPOSSIBLE, (UP, DOWN): CERTAIN}
    system = _pair(known, root, DOWN), _pair(known, UP, root)
    most, pairs, contrasts = max(map(len, patterns)), [], []
    for children, masks, moves in zip(levels, patterns, changes, strict=True):
        above, known = known, {(DOWN, DOWN): IMPOSSIBLE, (UP, DOWN): CERTAIN}
        pairs.append([[_pair(known, *two) for two in zip(children[a], children[b], strict=True)] for a, b in above])
        padding, places = [IMPOSSIBLE] * (most - len(masks)), [tuple(map(masks.index, move)) for move in moves]
        contrasts.append(
            [
                [
                    *(_pair(known, UP, child) for child in row),
                    *padding,
                    *(_pair(known, row[0], child) for child in row),
                    *padding,
                    *(_pair(known, row[before], row[after]) for before, after in places),
                ]
                for row in children
            ]
        )
        _require_room(len(levels) * len(known) * most)
    return Diagram(root, _padded(levels), _padded(pairs), _padded(contrasts), system, _series(root, levels, patterns))


def _nodes(formula: Formula, patterns: Sequence[Sequence[int]]) -> tuple[int, list[list[list[int]]]]:
    """The root, and each level's children. A node is what is left of the formula once the parts above are known."""
    known: dict[Formula, int] = {False: DOWN, True: UP}
    root, levels, most = known.setdefault(formula, len(known)), [], max(map(len, patterns))
    for part, masks in enumerate(patterns):
        above, known = known, {False: DOWN, True: UP}
        columns = [[known.setdefault(rest, len(known)) for rest in _given(above, part, mask)] for mask in masks]
        levels.append([list(row) for row in zip(*columns, strict=True)])
        _require_room(len(patterns) * len(known) * most)
    return root, levels


def _given(formulas: dict[Formula, int], part: int, mask: int) -> list[Formula]:
    """The cofactors: what remains of each formula once this part has this pattern."""

    @cache
    def rest(formula: Formula) -> Formula:
        if isinstance(formula, bool):
            return formula
        if isinstance(formula, BlockUp):
            return not mask >> formula.bit & 1 if formula.part == part else formula
        terms = list(map(rest, formula.terms))
        needed, undecided = formula.needed - terms.count(True), tuple(t for t in terms if not isinstance(t, bool))
        if not 0 < needed <= len(undecided):
            return needed <= 0
        return undecided[0] if len(undecided) == 1 else AtLeast(needed, undecided)

    return list(map(rest, formulas))


def _pair(known: dict[tuple[int, int], int], up: int, down: int) -> int:
    """The number of the event that the node `up` is up while the node `down` is down."""
    return IMPOSSIBLE if up in (down, DOWN) or down == UP else known.setdefault((up, down), len(known))


def _series(
    node: int, levels: list[list[list[int]]], patterns: Sequence[Sequence[int]]
) -> tuple[tuple[int, ...], ...] | None:
    found = []
    for children, masks in zip(levels, patterns, strict=True):
        row = children[node]
        if len(set(row) - {DOWN}) != 1:
            return None
        found.append(tuple(mask for mask, child in zip(masks, row, strict=True) if child != DOWN))
        node = max(row)
    return tuple(found)


def _padded(levels: list[list[list[int]]]) -> np.ndarray:
    table = np.zeros((len(levels), max(map(len, levels)), max(len(rows[0]) for rows in levels)), np.int32)
    for level, rows in zip(table, levels, strict=True):
        level[: len(rows), : len(rows[0])] = rows
    return table


def _require_room(branches: int) -> None:
    if branches > limits.MAX_DIAGRAM_BRANCHES:
        raise LimitError(
            f"up: its decision diagram has more than {limits.MAX_DIAGRAM_BRANCHES:,} branches, which is the limit; "
            "repeat fewer blocks, or write those that belong together side by side"
        )
