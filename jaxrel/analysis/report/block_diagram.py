"""The block diagram of a `components` plant, with each group's importance at the best design."""

import math
from typing import Any

from jaxrel.analysis.cells import printable, shortened
from jaxrel.analysis.report.block_layout import BLOCK_HEIGHT, BLOCK_WIDTH, VOTER_WIDTH, lay_out
from jaxrel.analysis.report.content import Block, BlockDiagram, Chapter, ReportTable
from jaxrel.analysis.report.field import Field
from jaxrel.core.errors import ConfigError
from jaxrel.models.components.diagram import Gate, groups_in, parse_diagram

MAX_BLOCKS = 2000
NAME_WIDTH = 18  # characters that fit in a block


def block_diagram(field: Field) -> Chapter | None:
    document = field.table.document
    if document.get("model") != "components" or not len(field.rows):
        return None
    groups, up = document.get("group", {}), _at_best(field, "up", document.get("up"))
    try:
        tree = parse_diagram(up) if up else Gate(len(groups), tuple(groups))
    except ConfigError:
        return None
    drawn = groups_in(tree)
    shares = {name: float(_at_best(field, f"importance.{name}", math.nan)) for name in dict.fromkeys([*drawn, *groups])}
    voting = {name: _voting(field, name, groups.get(name, {})) for name in shares}
    text = (
        f"For {field.lead} ({field.describe(field.rows[0])}). A block is a group of like units, and "
        '"2 of 3" means that it is up while 2 of its 3 units work. '
        "The system is up while a path of blocks that are up joins the two ends."
    )
    compared = len(shares) > 1
    if not compared:  # a lone group causes all downtime
        shares = dict.fromkeys(shares, math.nan)
    else:
        text += " A group's importance is the share of the system's downtime in which that group is down."
    if len(set(drawn)) < len(drawn):
        text += " A dashed block is one group that is drawn more than once."
    if compared and any(f"importance.{name}" not in field.table.columns for name in shares):
        text += (
            ' The file lacks the importance of some groups: add "importance.<group>" to the measures, and run again.'
        )
    ranked = sorted(shares, key=lambda name: -shares[name] if shares[name] >= 0 else math.inf)
    cells = [["group", "units", "importance"], *([printable(n), voting[n], _percent(shares[n])] for n in ranked)]
    tables = [ReportTable(cells, "Groups by importance", left=[0, 1], folded=len(cells) > 15)]
    if len(drawn) > MAX_BLOCKS:
        return Chapter("Block diagram", f"{text} Its {len(drawn):,} blocks are too many to draw.", tables=tables)

    drawing, blocks = lay_out(tree), []
    for (left, top), name in drawing.blocks:
        share = min(shares[name], 1.0) if shares[name] > 0 else 0.0
        texts = printable(name), shortened(name, NAME_WIDTH), voting[name], _percent(shares[name])
        blocks.append(Block(left, top, *texts, share, repeated=drawn.count(name) > 1))
    wires = " ".join("M" + "L".join(f"{x:g} {y:g}" for x, y in wire) for wire in drawing.wires)
    sizes = (drawing.width, drawing.height), (BLOCK_WIDTH, BLOCK_HEIGHT), VOTER_WIDTH
    if all(map(math.isnan, shares.values())):
        tables = []
    return Chapter("Block diagram", text, tables=tables, diagram=BlockDiagram(*sizes, blocks, drawing.voters, wires))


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
