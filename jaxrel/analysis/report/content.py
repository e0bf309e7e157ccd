"""What the sections of a report return."""

from collections.abc import Sequence
from typing import NamedTuple


class Picture(NamedTuple):
    source: str  # a data URI
    caption: str
    wide: bool = False


class ReportTable(NamedTuple):
    """A table whose first row is its header. Columns are flush right but for those in `left`."""

    cells: Sequence[Sequence[str]]
    caption: str = ""
    left: Sequence[int] = ()
    folded: bool = False


class Block(NamedTuple):
    """A group in a block diagram."""

    left: float
    top: float
    name: str
    short_name: str
    voting: str
    importance: str
    share: float  # of its bar that is filled
    repeated: bool


class BlockDiagram(NamedTuple):
    """What the page draws as SVG, in pixels."""

    size: tuple[float, float]
    block_size: tuple[float, float]
    voter_width: float
    blocks: Sequence[Block]
    voters: Sequence[tuple[tuple[float, float], str]]
    wires: str  # a path
    frames: Sequence[tuple[tuple[float, float], tuple[float, float], str]]  # of named blocks: corner, size and name


class Chapter(NamedTuple):
    title: str
    text: str
    pictures: Sequence[Picture] = ()
    tables: Sequence[ReportTable] = ()
    diagram: BlockDiagram | None = None
