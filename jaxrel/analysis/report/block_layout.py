"""Lay out a reliability block diagram, in pixels, from left to right."""

from typing import NamedTuple

from jaxrel.models.components.diagram import Block, Diagram, Gate

BLOCK_WIDTH, BLOCK_HEIGHT = 148, 54
GAP = 14  # between blocks, and from a block to a junction
VOTER_WIDTH = 52
TITLE_HEIGHT = 24  # of the frame around a named block
PAGE_WIDTH = 1040  # a longer series goes on in the next row

Point = tuple[float, float]


class Drawing(NamedTuple):
    """`entry` and `exit` are the heights at which its wire meets the left and the right edge."""

    width: float
    height: float
    entry: float
    exit: float
    blocks: list[tuple[Point, str]]  # top left corners
    voters: list[tuple[Point, str]]  # centres
    wires: list[list[Point]]
    frames: list[tuple[Point, Point, str]]  # top left corners, and sizes

    def place(self, part: "Drawing", left: float, top: float) -> None:
        self.blocks.extend(((x + left, y + top), name) for (x, y), name in part.blocks)
        self.voters.extend(((x + left, y + top), text) for (x, y), text in part.voters)
        self.wires.extend([(x + left, y + top) for x, y in wire] for wire in part.wires)
        self.frames.extend(((x + left, y + top), size, name) for (x, y), size, name in part.frames)


def _blank(width: float, height: float, entry: float, exit: float) -> Drawing:
    return Drawing(width, height, entry, exit, [], [], [], [])


def lay_out(tree: Diagram) -> Drawing:
    """The logic of an expression, with a lead at each end. A named block is drawn in full once, and then as a box."""
    inner = _part(tree, PAGE_WIDTH - 4 * GAP, set())
    whole = _blank(inner.width + 4 * GAP, inner.height + 2 * GAP, inner.entry + GAP, inner.exit + GAP)
    whole.place(inner, 2 * GAP, GAP)
    whole.wires.append([(0, whole.entry), (2 * GAP, whole.entry)])
    whole.wires.append([(whole.width - 2 * GAP, whole.exit), (whole.width, whole.exit)])
    return whole


def _part(tree: Diagram, room: float, opened: set[str]) -> Drawing:
    if isinstance(tree, Block) and tree.name not in opened:
        opened.add(tree.name)
        return _framed(_part(tree.body, room - 2 * GAP, opened), tree.name)
    if isinstance(tree, str | Block):
        box = _blank(BLOCK_WIDTH, BLOCK_HEIGHT, BLOCK_HEIGHT / 2, BLOCK_HEIGHT / 2)
        box.blocks.append(((0, 0), tree if isinstance(tree, str) else tree.name))
        return box
    assert isinstance(tree, Gate)
    if not tree.inputs:  # always up
        wire = _blank(BLOCK_WIDTH, 0, 0, 0)
        wire.wires.append([(0, 0), (BLOCK_WIDTH, 0)])
        return wire
    if tree.needed < len(tree.inputs):
        return _parallel(tree, room, opened)
    rows: list[list[Drawing]] = [[]]
    for part in (_part(part, room - 2 * GAP, opened) for part in tree.inputs):
        if rows[-1] and sum(other.width + GAP for other in rows[-1]) + part.width > room - 2 * GAP:
            rows.append([])
        rows[-1].append(part)
    return _row(rows[0]) if len(rows) == 1 else _wrapped(list(map(_row, rows)))


def _framed(inner: Drawing, name: str) -> Drawing:
    width, height = inner.width + 2 * GAP, inner.height + TITLE_HEIGHT + GAP / 2
    whole = _blank(width, height, inner.entry + TITLE_HEIGHT, inner.exit + TITLE_HEIGHT)
    whole.frames.append(((GAP / 2, 0), (width - GAP, height), name))
    whole.place(inner, GAP, TITLE_HEIGHT)
    whole.wires.append([(0, whole.entry), (GAP, whole.entry)])
    whole.wires.append([(width - GAP, whole.exit), (width, whole.exit)])
    return whole


def _row(parts: list[Drawing]) -> Drawing:
    tops, level = [], 0.0
    for part in parts:
        tops.append(level - part.entry)
        level += part.exit - part.entry
    entry, left = -min(tops), 0.0
    height = entry + max(top + part.height for top, part in zip(tops, parts, strict=True))
    row = _blank(sum(part.width + GAP for part in parts) - GAP, height, entry, entry + level)
    for top, part in zip(tops, parts, strict=True):
        row.place(part, left, entry + top)
        if left:
            row.wires.append([(left - GAP, entry + top + part.entry), (left, entry + top + part.entry)])
        left += part.width + GAP
    return row


def _wrapped(rows: list[Drawing]) -> Drawing:
    width, height = max(row.width for row in rows) + 2 * GAP, sum(row.height + 2 * GAP for row in rows) - 2 * GAP
    whole = _blank(width, height, rows[0].entry, height - rows[-1].height + rows[-1].exit)
    wire: list[Point] = [(0, whole.entry)]
    top = 0.0
    for row in rows:
        if top:  # back to the left, between the rows
            right, level = wire[0][0] + GAP / 2, wire[0][1]
            wire += [(right, level), (right, top - GAP), (GAP / 2, top - GAP), (GAP / 2, top + row.entry)]
        whole.place(row, GAP, top)
        whole.wires.append([*wire, (GAP, top + row.entry)])
        wire = [(GAP + row.width, top + row.exit)]
        top += row.height + 2 * GAP
    whole.wires.append([*wire, (width, whole.exit)])
    return whole


def _parallel(gate: Gate, room: float, opened: set[str]) -> Drawing:
    voter = (VOTER_WIDTH + GAP) * (gate.needed > 1)
    parts = [_part(part, room - 4 * GAP - voter, opened) for part in gate.inputs]
    inner, height = max(part.width for part in parts), sum(part.height + GAP for part in parts) - GAP
    last, join = height - parts[-1].height, inner + 3 * GAP
    entry, exit = (parts[0].entry + last + parts[-1].entry) / 2, (parts[0].exit + last + parts[-1].exit) / 2
    whole, top = _blank(join + GAP + voter, height, entry, exit), 0.0
    for part in parts:
        left = 2 * GAP + (inner - part.width) / 2
        whole.place(part, left, top)
        whole.wires.append([(0, entry), (GAP, entry), (GAP, top + part.entry), (left, top + part.entry)])
        out = top + part.exit
        whole.wires.append([(left + part.width, out), (join, out), (join, exit), (whole.width, exit)])
        top += part.height + GAP
    if voter:
        whole.voters.append(((join + GAP + VOTER_WIDTH / 2, exit), f"{gate.needed} of {len(parts)}"))
    return whole
