"""The designs that a report is about. Only a sample of a large result is held; the rest is read in blocks."""

import json
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxrel.analysis.cells import readable, shortened
from jaxrel.analysis.goals import BY_RANK, UNRANKED, Goal, objective_goal
from jaxrel.analysis.report.scales import Scale
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.statistics import is_location, measure_of, spreads
from jaxrel.analysis.summary import MAX_LABEL_WIDTH, key_measures
from jaxrel.analysis.table import Table
from jaxrel.analysis.ties import complement_of
from jaxrel.core.expressions.evaluation import parse_condition
from jaxrel.core.expressions.measure import parse_measure

MAX_HELD = 200_000
_LEADERS = 1000


class Field:
    """`rows` are good designs, the best first: all, or a sample with the leaders and each key column's extremes.

    `ranking` orders the designs, and `goal` is the measure that it goes by. Where the ranking is `UNRANKED`, no design
    is the `best`, and `goal` only says which of the designs that share a point of a plot is drawn.
    """

    def __init__(self, table: Table, ranking: Goal) -> None:
        aim = (objective_goal(table) or ranking) if ranking == BY_RANK else ranking
        table = table.without_idle_money(aim.column)
        self.table, self.ranking, self.goal = table, ranking, aim
        self.selection = Selection(table)
        self.measures = key_measures(table, ranking)
        if ranking == UNRANKED and self.measures:
            self.goal = Goal(self.measures[0])
        self.leaders = self.selection.best(ranking, _LEADERS)  # an optimiser also ranks the designs that failed
        self.is_sample = False
        self.rows = self._held()
        self.best = int(self.rows[0]) if len(self.rows) and self._first_may_be_best else None
        self.spreads = spreads(table.measures) if table.draws else {}

    @property
    def _first_may_be_best(self) -> bool:
        return self.ranking != UNRANKED and (self.table.require is None or self.rows[0] in self.leaders)

    def _held(self) -> np.ndarray:
        table, random = self.table, np.random.default_rng(0)  # evenly spaced rows could beat with a grid
        share = MAX_HELD / max(table.size, 1)
        numeric = [name for name in dict.fromkeys([*table.inputs, *self.measures]) if not table.is_text(name)]
        parts = [np.empty(0, np.int64)]
        for rows in self.selection.competing(self.ranking):
            kept = random.random(len(rows)) < share
            if not kept.all():
                kept |= np.isin(rows, self.leaders)
                for values in (finite(table.read(name, rows)) for name in numeric):
                    if not np.isnan(values).all():
                        kept[[np.nanargmin(values), np.nanargmax(values)]] = True
                self.is_sample |= not kept.all()
            parts.append(rows[kept])
        held = np.concatenate(parts)
        return held[np.lexsort(self.selection.sort_keys(self.ranking, held))]

    @cached_property
    def constrained(self) -> list[str]:
        """The measures that the optimiser's constraints and the config's `require` name."""
        conditions = json.loads(self.table.attrs.get("subject_to", "[]"))
        names = (str(parse_measure(name)) for text in conditions for name in parse_condition(text, "subject_to").names)
        named = dict.fromkeys([*names, *self.selection.required.columns.values()])
        return [
            name
            for name in named
            if name in self.table.columns and name not in self.table.inputs and not self.table.is_text(name)
        ]

    @property
    def lead(self) -> str:
        """What to call the first of the rows."""
        return f"design {self.rows[0]}" if self.best is None else "the best design"

    def bands(self, name: str) -> list[tuple[str, str]]:
        """The pairs of columns between which the measure of this column lies, over the uncertain inputs."""
        spread = self.spreads.get(measure_of(name))
        return spread.bands(name) if spread and (name == spread.plain or is_location(name)) else []

    def column(self, name: str) -> np.ndarray:
        return self.table.read(name, self.rows)

    def scale(self, name: str, others: Sequence[str] = (), rows: np.ndarray | None = None) -> Scale:
        """The scale that suits a column, and `others` on the same axis, at these rows or at all."""
        read = [self._with_complement(one, self.rows if rows is None else rows) for one in (name, *others)]
        values = np.concatenate([values for values, _ in read])
        complements = np.concatenate([1 - values if gaps is None else gaps for values, gaps in read])
        title = f"optimal {name}" if name in self.table.optimised else self.table.titled(name)
        return Scale.fit(self.table, title, values, None if read[0][1] is None else complements)

    def places(self, scale: Scale, name: str, rows: np.ndarray) -> np.ndarray:
        """Where these rows lie on a scale. They may have any shape, and the row -1 gives NaN."""
        places = np.full(rows.shape, np.nan)
        places[rows >= 0] = scale.place(*self._with_complement(name, rows[rows >= 0]))
        return places

    def interval(self, scale: Scale, name: str, rows: np.ndarray) -> np.ndarray:
        """Where the ends of these rows' intervals lie on a scale. What was not simulated gives NaN."""
        ends = np.full((2, *rows.shape), np.nan)
        values, gaps = self._with_complement(name, rows[rows >= 0])
        errors = finite(self.table.errors(name, rows[rows >= 0]))
        for end, shift in zip(ends, (-errors, errors), strict=True):
            end[rows >= 0] = scale.place(values + shift, None if gaps is None else gaps - shift)
        return ends

    def _with_complement(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        complement = complement_of(self.table, name)
        return self.table.read(name, rows).astype(float), self.table.read(complement, rows) if complement else None

    @cached_property
    def varying(self) -> list[str]:
        """The inputs that differ between designs."""
        return [name for name in self.table.inputs if ((values := self.column(name)) != values[:1]).any()]

    def describe(self, row: int) -> str:
        """Name a design by its first label, if it has one, and by its inputs."""
        table, rows = self.table, np.array([row])
        values = (
            f"{name} = {readable(table.read(name, rows)[0], 4)} {readable(table.units.get(name, ''))}".rstrip()
            for name in table.inputs
        )
        inputs = ", ".join(values) or "the config as it stands"
        return f"{label}: {inputs}" if (label := self.label(row)) else inputs

    def label(self, row: int) -> str:
        """What the table of designs calls this row, if anything."""
        return shortened(self.table.read(self.naming, np.array([row]))[0], MAX_LABEL_WIDTH) if self.naming else ""

    @cached_property
    def naming(self) -> str | None:
        """The label that names designs: the first, but a name before a bare index or a comment."""
        return min(self.table.labels, key=lambda name: (name.lower() != "name", name == "index"), default=None)


def finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def spread_out(rows: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of the rows, evenly spaced, with the first and the last."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]
