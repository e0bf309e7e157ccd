"""The block diagram of a `components` plant, and its groups in order of blame at the best design."""

import math
from collections import Counter
from typing import Any

from jaxrel.analysis.cells import printable, shortened
from jaxrel.analysis.report.block_layout import BLOCK_HEIGHT, BLOCK_WIDTH, VOTER_WIDTH, Drawing, lay_out
from jaxrel.analysis.report.content import Block, BlockDiagram, Chapter, ReportTable
from jaxrel.analysis.report.field import Field
from jaxrel.core.errors import ConfigError
from jaxrel.models.components.diagram import Gate, Resolver, logic

MAX_BLOCKS = 2000
NAME_WIDTH = 18  # characters that fit in a block

# By the measure's prefix: its name in words, and what it is.
_SHARES = {
    "criticality": ("criticality", "the share of the system's downtime that restoring that group alone would end"),
    "importance": ("importance", "the share of the system's downtime in which that group is down"),
    "loss_share": ("share of lost output", "what restoring that group alone would regain"),
}

Shares = dict[str, dict[str, float]]  # by prefix, and then by group


def block_diagram(field: Field) -> Chapter | None:
    document = field.table.document
    if document.get("model") != "components" or not len(field.rows):
        return None
    groups = document.get("group", {})
    swept = {key: _at_best(field, key, None) for key in ("up", "output") if key in field.table.inputs}
    up, output = (swept.get(key, document.get(key)) for key in ("up", "output"))  # `output` is also a measure
    blocks = {name: _at_best(field, f"block.{name}", text) for name, text in document.get("block", {}).items()}
    try:
        resolver = Resolver(groups, blocks, dict.fromkeys(document.get("variables", {}), 1.0))  # logic needs no values
        tree = logic(resolver.resolve(stated, "up")) if (stated := up or output) else Gate(len(groups), tuple(groups))
    except ConfigError:
        return None
    drawing = lay_out(tree)
    voting = {name: _voting(field, name, keys) for name, keys in groups.items()}
    # A lone group causes all downtime.
    kinds = [kind for kind in _SHARES if len(groups) > 1 and (output or kind != "loss_share")]
    every = {kind: {name: float(_at_best(field, f"{kind}.{name}", math.nan)) for name in groups} for kind in kinds}
    shares = {kind: own for kind, own in every.items() if not all(map(math.isnan, own.values()))}
    preferred = ("importance", "criticality") if up else ("loss_share", "importance", "criticality")
    shown = next((kind for kind in preferred if kind in shares), None)

    text = (
        f"For {field.lead} ({field.describe(field.rows[0])}). A box is a group of like units, and "
        '"2 of 3" means that it is up while 2 of its 3 units work. '
        f"The system {'has some output' if output and not up else 'is up'} "
        "while a path of boxes that are up joins the two ends."
    )
    if drawing.frames:
        text += " A frame is a named block."
    if len({name for _, name in drawing.blocks} - set(blocks)) < len(drawing.blocks):
        text += " A dashed box is one group or block that is drawn more than once."
    text += "".join(f" A group's {_SHARES[kind][0]} is {_SHARES[kind][1]}." for kind in shares)
    if shown:
        text += f" The boxes show the {_SHARES[shown][0]}."
    for kind in kinds:
        exists = kind != "criticality" or "grace" not in document
        if exists and any(f"{kind}.{name}" not in field.table.columns for name in groups):
            text += f' The file lacks the {_SHARES[kind][0]} of some groups: add "{kind}.<group>" to the measures.'
    tables = _rankings(shares, voting)
    if len(drawing.blocks) > MAX_BLOCKS:
        return Chapter("Block diagram", f"{text} Its {len(drawing.blocks):,} boxes are too many to draw.", (), tables)
    return Chapter("Block diagram", text, tables=tables, diagram=_drawn(drawing, voting, shares.get(shown or "", {})))


def _rankings(shares: Shares, voting: dict[str, str]) -> list[ReportTable]:
    """One table for downtime and one for lost output, each in the order of its first measure."""
    tables = []
    for wanted in (("criticality", "importance"), ("loss_share",)):
        if kinds := [kind for kind in wanted if kind in shares]:
            first = shares[kinds[0]]
            ranked = sorted(first, key=lambda name: math.inf if math.isnan(first[name]) else -first[name])
            rows = ([printable(n), voting[n], *(_percent(shares[kind][n]) for kind in kinds)] for n in ranked)
            cells = [["group", "units", *(_SHARES[kind][0] for kind in kinds)], *rows]
            tables.append(ReportTable(cells, f"Groups by {cells[0][2]}", left=[0, 1], folded=len(cells) > 15))
    return tables


def _drawn(drawing: Drawing, voting: dict[str, str], shares: dict[str, float]) -> BlockDiagram:
    times = Counter(name for *_, name in (*drawing.blocks, *drawing.frames))
    boxes = []
    for (left, top), name in drawing.blocks:
        share = shares.get(name, math.nan)
        texts = printable(name), shortened(name, NAME_WIDTH), voting.get(name, "block"), _percent(share)
        boxes.append(Block(left, top, *texts, min(share, 1.0) if share > 0 else 0.0, repeated=times[name] > 1))
    wires = " ".join("M" + "L".join(f"{x:g} {y:g}" for x, y in wire) for wire in drawing.wires)
    frames = [
        (corner, size, shortened(name, int(NAME_WIDTH * size[0] / BLOCK_WIDTH)))
        for corner, size, name in drawing.frames
    ]
    sizes = (drawing.width, drawing.height), (BLOCK_WIDTH, BLOCK_HEIGHT), VOTER_WIDTH
    return BlockDiagram(*sizes, boxes, drawing.voters, wires, frames)


def _at_best(field: Field, column: str, otherwise: Any) -> Any:
    return field.table.read(column, field.rows[:1])[0] if column in field.table.columns else otherwise


def _voting(field: Field, name: str, keys: dict[str, Any]) -> str:
    """Such as "2 of 3", if the file says. A count may be swept, or follow from variables that are."""
    table = field.table
    if f"group.{name}" in table.inputs:
        return ""
    counts = (_at_best(field, f"group.{name}.{key}", keys.get(key, 1)) for key in ("needed", "units"))
    needed, units = (table.number(count, field.rows[0]) for count in counts)
    return "" if math.isnan(needed + units) else f"{round(needed)} of {round(units)}"


def _percent(share: float) -> str:
    if math.isnan(share):
        return ""
    return "<0.01%" if 0 < share < 1e-4 else f"{100 * share:.3g}%"
