"""What the terminal and the report both say about a result."""

import json
from collections.abc import Sequence

import numpy as np

from jaxrel.analysis.cells import (
    counted,
    printable,
    readable,
    readable_column,
    readable_within,
    shortened,
    with_interval,
)
from jaxrel.analysis.goals import BY_RANK, UNRANKED, Goal, final_measures, headline_measures, objective_goal
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.statistics import describes_draws, is_location, spreads
from jaxrel.analysis.table import Table, at_time
from jaxrel.core.errors import Status
from jaxrel.store.draws import (
    FAILED_DRAWS_KEY,
    count_failed_draws,
    read_gap,
    read_sampling_errors,
    read_sampling_warnings,
)

MAX_VALUES_LISTED = 8
MAX_KEY_STATISTICS = 6
MAX_LABEL_WIDTH = 40
_MANY_NINES = 1 - 1e-9


def status_word(code: int) -> str:
    return Status(code).name.lower().replace("_", " ")


def census(table: Table) -> str:
    """Say what was run and how it went: "sweep of drn: 12 designs, 10 good, 2 invalid"."""
    words = {Status.OK: "good", Status.PENDING: "not evaluated yet"}
    counts = [f"{count:,} {words.get(code, status_word(code))}" for code, count in table.status_counts.items() if count]
    kind = "optimisation" if table.attrs.get("kind") == "optimize" else "sweep"
    model = f" of {printable(str(table.document['model']))}" if "model" in table.document else ""
    designs = counted(table.size, "design") + (f" of {table.draws:,} draws" if table.draws else "")
    model += ", simulated (+/- is half of a 95% interval)" * bool(table.simulated)
    return f"{'' if table.complete else 'unfinished '}{kind}{model}: {', '.join([designs, *counts])}"


def draw_warnings(table: Table) -> list[str]:
    """Say if draws failed, if a few make most of a statistic, and if those of the best designs were not stored."""
    failed = count_failed_draws(table.file)
    texts = (failed and failed.described(table.draws), *read_sampling_warnings(table.file), read_gap(table.file))
    return [printable(text) for text in texts if text]


def sampling_error_rows(table: Table, names: Sequence[str] | None = None) -> list[list[str]]:
    """Return a header, then these statistics of the best design with their sampling errors; by default all."""
    if (found := read_sampling_errors(table.file)) is None:
        return []
    row = np.array([found.design])
    listed = [name for name in dict.fromkeys(found.errors if names is None else names) if name in found.errors]
    errors = {name: found.errors[name] for name in listed}
    cells = [
        [printable(name), readable_within(table.read(name, row)[0], error), readable(error, 2)]
        for name, error in errors.items()
    ]
    return [[f"statistic of design {found.design}", "value", "sampling error"], *cells] if cells else []


def ranking(table: Table, goal: Goal) -> str:
    """Say what the best designs are best at."""
    among = f", among those with {table.require}" if table.require else ""
    if goal != BY_RANK or "objective" not in table.attrs:
        return printable(f"{goal}{among}")
    conditions = " and ".join(json.loads(table.attrs.get("subject_to", "[]")))
    aim = Goal(table.attrs["objective"], table.attrs["sense"] == "maximize")
    return printable(f"{aim}, subject to {conditions}{among}" if conditions else f"{aim}{among}")


def standing(table: Table, goal: Goal) -> str:
    """Say what singles out the design that comes first."""
    if table.require and not len(Selection(table).best(goal, 1)):
        return "the first in the ranking, though no design meets report.require"
    return "the first that has a result" if goal == UNRANKED else f"the best by {ranking(table, goal)}"


def why_unranked(table: Table) -> tuple[str, str]:
    """Return why no design is the best, and a column that the user might rank by."""
    names = [name for name in final_measures(table) if "profit" not in name] or final_measures(table)
    if not names:
        return "the file has no measure", "NAME"
    if "profit" in names[0] and not describes_draws(names[0]):
        return f"{printable(names[0])} is 0 in every design", "NAME"
    others = ", or of the other measures," if len(names) > 1 else ""
    return f"it is not known whether more of {printable(names[0])}{others} is better or worse", printable(names[0])


def key_measures(table: Table, goal: Goal) -> list[str]:
    """Return the few measures that a reader looks at first, beginning with the one that decides the ranking."""
    aim = objective_goal(table) if goal.column == "rank" else goal
    names = [aim.column] if aim and aim.column not in ("design", *table.inputs) else []
    # A short list was chosen by the user, and a long one is the default.
    if table.draws and (located := [name for name in table.measures if is_location(name)]):
        names = list(dict.fromkeys([*names, *_key_statistics(table, located)]))[:MAX_KEY_STATISTICS]
    elif len(table.stationary) > 5 and set(headline_measures(table)) & set(table.stationary):
        names += [name for name in headline_measures(table) if name in table.stationary]
        if {"availability", "unavailability"} <= set(table.stationary) and _has_many_nines(table):
            names.insert(names.index("availability") + 1, "unavailability")
    else:
        names += list(table.stationary)[:5]
    if len(set(names)) < 2:
        names += [at_time(name, table.times.max()) for name in list(table.transient)[:2]]
    return list(dict.fromkeys(names))


def _has_many_nines(table: Table) -> bool:
    """Whether an availability is too near 1 to be read, though the system does go down."""
    return any(
        ((table.read("availability", block) > _MANY_NINES) & (table.read("unavailability", block) > 0)).any()
        for block in table.blocks()
    )


def _key_statistics(table: Table, located: list[str]) -> list[str]:
    """Return each measure's centre and outer percentiles, at the last of its times; and then the plain measures."""
    last = at_time("", table.times.max()) if table.transient else ""
    known = spreads(name for name in located if not table.is_timed(name) or name.endswith(last))
    if "objective" in table.attrs:  # the optimiser adds the complement of a probability, which says the same again
        known = {name: one for name, one in known.items() if not (name.startswith("un") and name[2:] in known)}
    names = []
    for spread in known.values():
        edges = list(spread.percentiles.values())
        names += [spread.centre, *edges[:1], *edges[-1:]]
    plain = [name for name in table.stationary if not describes_draws(name)]
    return names + (plain if len(plain) <= 5 else [name for name in plain if name in known])


def column_cells(table: Table, name: str, rows: np.ndarray) -> list[str]:
    """Write a column at these rows, with the intervals of what was simulated."""
    values = table.read(name, rows)
    if name in table.simulated:
        return list(map(with_interval, values, table.errors(name, rows)))
    return [readable(value, 2) for value in values] if name in table.simulated.values() else readable_column(values)


def design_rows(selection: Selection, goal: Goal, rows: np.ndarray, more: Sequence[str] = ()) -> list[list[str]]:
    """Return a header, then the inputs and key measures of these designs, `more`, and what the condition looks at."""
    table = selection.table
    lead = ["rank"] if table.has_ranks else []
    names = [
        *lead,
        "design",
        *table.labels,
        *table.inputs,
        *key_measures(table, goal),
        *more,
        *selection.columns.values(),
        *selection.required.columns.values(),
    ]
    if FAILED_DRAWS_KEY[-1] in table.columns and table.read(FAILED_DRAWS_KEY[-1], rows).any():
        names.append(FAILED_DRAWS_KEY[-1])
    columns = {printable(table.titled(name)): column_cells(table, name, rows) for name in names}
    for name in map(printable, table.labels):
        columns[name] = [shortened(text, MAX_LABEL_WIDTH) for text in columns[name]]
    statuses = table.read("status", rows)
    if lead or statuses.any():
        good = "converged" if lead else "good"
        columns["status"] = [status_word(code) if code else good for code in statuses]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def input_rows(table: Table) -> list[list[str]]:
    """Return each input with the values that it takes: all of a few, or their range."""
    return [[printable(table.titled(name)), _values_taken(table, name)] for name in table.inputs]


def _values_taken(table: Table, name: str) -> str:
    values: list = []
    for block in table.blocks():
        column = table.read(name, block)
        if column.dtype == object:
            values = list(dict.fromkeys([*values, *column]))[: MAX_VALUES_LISTED + 1]
        else:
            distinct = np.unique(np.append(column[~np.isnan(column)], np.array(values, column.dtype)))
            values = [*distinct[:-1][:MAX_VALUES_LISTED], *distinct[-1:]]
    if len(values) <= MAX_VALUES_LISTED:
        text = ", ".join(readable(value, 4) for value in values) or "none yet"
    elif table.is_text(name):
        text = ", ".join([*map(readable, values[:-1]), "..."])
    else:
        text = f"{readable(values[0], 4)} to {readable(values[-1], 4)}"
    return f"{text} (optimised)" if name in table.optimised else text
