"""Choose rows: those that meet a condition, the best by a measure, and the Pareto front of two."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxrel.analysis.goals import BY_RANK, Goal
from jaxrel.analysis.table import Table
from jaxrel.analysis.ties import accuracy, complement_of, noise, shortfall
from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.expressions.evaluation import parse_condition

_TINY = np.finfo(float).tiny


class Selection:
    """The rows of a table that meet a condition, or all of them. Each method goes through the file block by block."""

    def __init__(self, table: Table, where: str | None = None, place: str = "where") -> None:
        self.table = table
        self._condition = None if where is None else parse_condition(where, place)
        try:
            self.columns = {name: table.resolve(name) for name in (self._condition.names if self._condition else ())}
        except ConfigError as error:
            raise ConfigError(f"{place}: {error}") from None
        # Comparing text with a number must be refused before anything is printed.
        self._meets(slice(0, min(1, table.size)))

    @cached_property
    def required(self) -> "Selection":
        """The rows that may be called the best."""
        return Selection(self.table, self.table.require, "report.require")

    def _meets(self, rows: slice | np.ndarray) -> np.ndarray:
        lookup = {name: self.table.read(column, rows) for name, column in self.columns.items()}
        count = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        return np.broadcast_to(self._condition.evaluate(lookup) if self._condition else True, count)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield the row numbers in the file's order, failed designs too."""
        return (block.start + np.flatnonzero(self._meets(block)) for block in self.table.blocks())

    def count(self) -> int:
        return sum(map(len, self.blocks()))

    def competing(self, goal: Goal) -> Iterator[np.ndarray]:
        """Yield the rows of the designs that have a value for this goal."""
        for block in self.table.blocks():
            fit = self._meets(block) & ~np.isnan(goal.losses(self.table.read(goal.column, block)))
            yield block.start + np.flatnonzero(fit & self.table.has_values(block))

    def sort_keys(self, goal: Goal, rows: np.ndarray) -> np.ndarray:
        """Return keys for `np.lexsort`. Availabilities that all round to 1 still differ in their unavailabilities.

        Designs that do not meet the table's `require` come last, after those that did not converge.
        """
        complement = complement_of(self.table, goal.column)
        goals = [Goal(complement, not goal.maximize), goal] if complement else [goal]
        keys = [one.losses(self.table.read(one.column, rows)) for one in goals]
        if self.table.simulated and goal != BY_RANK:
            keys.append(self.table.read("status", rows) != Status.OK)
        return np.array(keys if self.table.require is None else [*keys, ~self.required._meets(rows)])

    def best(self, goal: Goal, top: int | None = None) -> np.ndarray:
        """Return those of the `leading` rows that meet the table's `require`."""
        rows = self.leading(goal, top)
        return rows[self.required._meets(rows)]

    def leading(self, goal: Goal, top: int | None = None) -> np.ndarray:
        """Return row numbers, the best first. Ties go by the goal's complement, and then by the file's order."""
        rows = [np.empty(0, np.int64)]
        keys = [self.sort_keys(goal, rows[0])]
        # The optimiser's ranking already has the failed designs last.
        for found in self.blocks() if goal == BY_RANK else self.competing(goal):
            rows.append(found)
            keys.append(self.sort_keys(goal, found))
            if top is not None:
                joined = np.hstack(keys)
                kept = _least(joined, top)
                rows, keys = [np.concatenate(rows)[kept]], [joined[:, kept]]
        return np.concatenate(rows)[np.lexsort(np.hstack(keys))]

    def tied_with(self, goal: Goal, row: int) -> Iterator[np.ndarray]:
        """Yield the rows that are as good as this one, to the solver's accuracy."""
        loss, slack = self._losses(goal, np.array([row]))
        for rows in self.competing(goal):
            losses = self._losses(goal, rows)[0]
            yield rows[(loss - slack <= losses) & (losses <= loss + slack) & self.required._meets(rows)]

    def pareto(self, first: Goal, second: Goal, *, among: np.ndarray | None = None) -> np.ndarray:
        """Return the rows that no other beats on one goal without losing on the other, the best on `first` first.

        Values that are equal to the solver's accuracy count as equal. Only the rows `among` compete, if given.
        """
        steps = [np.empty((2, 0))]
        for _, losses, _ in self._pairs(first, second, among):
            steps.append(_staircase(losses))
            if sum(part.shape[1] for part in steps[1:]) > steps[0].shape[1]:  # so a long front is seldom sorted again
                steps = [_staircase(np.hstack(steps))]
        front = _staircase(np.hstack(steps))
        steps.clear()
        found, order = [np.empty(0, np.int64)], [np.empty(0)]
        for rows, losses, slack in self._pairs(first, second, among):
            kept = ~_beaten(front, losses, slack)
            found.append(rows[kept])
            order.append(losses[0, kept])
        return np.concatenate(found)[np.argsort(np.concatenate(order), kind="stable")]

    def _pairs(
        self, first: Goal, second: Goal, among: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for rows in self.competing(first) if among is None else [among]:
            losses, slack = map(np.array, zip(self._losses(first, rows), self._losses(second, rows), strict=True))
            known = ~np.isnan(losses[1])
            yield rows[known], losses[:, known], slack[:, known]

    def _losses(self, goal: Goal, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how bad each row is, and the least difference from that which counts."""
        table = self.table
        values = table.read(goal.column, rows).astype(float)
        if goal.column in table.inputs and goal.column not in table.optimised:
            return goal.losses(values), np.zeros(len(rows))
        if (complement := complement_of(table, goal.column)) is None:
            return goal.losses(values), noise(table, values)
        # The log of the odds keeps the digits at both ends of a probability.
        gaps = shortfall(values, table.read(complement, rows))
        odds = np.log(np.maximum(values, _TINY)) - np.log(np.maximum(gaps, _TINY))
        return goal.losses(odds), np.full(len(rows), accuracy(table))


def _least(keys: np.ndarray, count: int) -> np.ndarray:
    """Return the first places of `np.lexsort(keys)`, without sorting the others."""
    near = np.arange(keys.shape[1])
    if count < len(near):
        near = np.flatnonzero(keys[-1] <= np.partition(keys[-1], count)[count])
    return near[np.lexsort(keys[:, near])[:count]]


def _staircase(losses: np.ndarray) -> np.ndarray:
    """Return the exact front of these points, each once: the first loss rises along it, and the second falls."""
    ordered = losses[:, np.lexsort(losses[::-1])]
    improves = np.ones(ordered.shape[1], bool)
    improves[1:] = ordered[1, 1:] < np.minimum.accumulate(ordered[1])[:-1]
    return ordered[:, improves]


def _beaten(front: np.ndarray, losses: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Whether a point of the front is clearly better in one loss, and not clearly worse in the other."""
    low, high = losses - slack, losses + slack
    no_worse = np.searchsorted(front[0], high[0], "right") - 1
    better = np.searchsorted(front[0], low[0], "left") - 1
    return (front[1, no_worse] < low[1]) | ((better >= 0) & (front[1, better] <= high[1]))
