"""What makes one design better than another."""

from typing import NamedTuple

import numpy as np

from jaxrel.analysis.measures import higher_is_better
from jaxrel.analysis.statistics import describes_draws, is_location, measure_of, spreads
from jaxrel.analysis.table import Table, at_time
from jaxrel.core.errors import ConfigError

HEADLINE_MEASURES = ("profit_rate", "availability", "mean_time_to_failure")


class Goal(NamedTuple):
    column: str
    maximize: bool = True

    def __str__(self) -> str:
        return f"{'highest' if self.maximize else 'lowest'} {self.column}"

    def losses(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values, float) * (-1 if self.maximize else 1)


BY_RANK = Goal("rank", maximize=False)
UNRANKED = Goal("design", maximize=False)  # the file's order, in which no design is the best


def choose_goal(table: Table, maximize: str | None = None, minimize: str | None = None) -> Goal:
    """Return the goal that was named, or else the file's own, which is `UNRANKED` if no measure gives one."""
    if maximize is not None and minimize is not None:
        raise ConfigError("give a measure to maximize or one to minimize, not both")
    if (name := minimize if maximize is None else maximize) is not None:
        column = table.resolve(name)
        if table.is_text(column):
            raise ConfigError(f"{name}: it holds text, so designs cannot be ranked by it")
        return Goal(column, maximize is not None)
    if table.has_ranks:
        return BY_RANK
    return objective_goal(table) or _goal_by_measure(table)


def natural_goal(table: Table, name: str) -> Goal | None:
    """Return the goal of having a column at its better end, if it is known which end that is."""
    column = choose_goal(table, name).column
    if (aim := objective_goal(table)) and column in (aim.column, "objective"):
        return Goal(column, aim.maximize)
    if table.has_ranks and column == BY_RANK.column:
        return BY_RANK
    higher = higher_is_better(column, table.document) if column in table.measures else None
    return None if higher is None else Goal(column, higher)


def objective_goal(table: Table) -> Goal | None:
    """Return what the optimiser aimed at: a measure, or else the column of an expression's or a function's values."""
    if "objective" not in table.attrs:
        return None
    try:
        column = table.resolve(table.attrs["objective"])
    except ConfigError:
        column = "objective"
    return Goal(column, table.attrs["sense"] == "maximize")


def final_measures(table: Table) -> list[str]:
    """Return the stationary measures, and the transient ones at their last time: at the start all designs are alike."""
    return [*table.stationary, *(at_time(name, table.times.max()) for name in table.transient)]


def headline_measures(table: Table) -> tuple[str, ...]:
    """Return the measures that matter most, in order. A plant's output counts before its availability."""
    money, *others = HEADLINE_MEASURES
    produces = table.document.get("model") == "components" and "output" in table.document
    return (money, "output", *others) if produces else HEADLINE_MEASURES


def _goal_by_measure(table: Table) -> Goal:
    names = final_measures(table)
    known = spreads(names)
    measures = [measure_of(name) for name in names if is_location(name) or not describes_draws(name)]
    ordered = dict.fromkeys([*(name for name in headline_measures(table) if name in measures), *measures])
    # A deviation says how sure a measure is, not how good, so it ranks only if the study asked for nothing else.
    columns = [known[name].centre if name in known else name for name in ordered] or names
    without_values = []
    for goal in filter(None, (natural_goal(table, column) for column in columns)):
        sizes = (np.fmax.reduce(np.abs(table.read(goal.column, block))) for block in table.blocks())
        size = np.nan
        for largest in sizes:
            if (size := np.fmax(size, largest)) > 0:
                break
        if np.isnan(size):
            without_values.append(goal)
        elif size > 0 or "profit" not in goal.column:  # a config without costs has a profit of 0 in every design
            return goal
    return without_values[0] if without_values else UNRANKED
