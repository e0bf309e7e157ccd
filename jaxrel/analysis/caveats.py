"""What a reader must know before taking the first design of a ranking for the best.

For one, it may lie on an edge of what was tried, so that a better design may lie beyond.
"""

import json
from collections.abc import Iterator

import numpy as np

from jaxrel.analysis.cells import listed, printable, readable
from jaxrel.analysis.goals import BY_RANK, Goal, objective_goal
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.statistics import measure_of
from jaxrel.analysis.sureness import sureness_notes
from jaxrel.analysis.table import MONEY, Table
from jaxrel.analysis.ties import SOLVED
from jaxrel.config.registry import RESERVED
from jaxrel.core.errors import Status
from jaxrel.core.expressions.measure import parse_measure
from jaxrel.store.layout import NATURAL_BOUNDS

_ON_A_BOUND = 1e-6  # relative; a search ends within this of where it is going
_AT_LEAST_ONE = (".size", ".units", ".needed", ".threshold", ".phases")
_RIM = 0.02  # the share of the samples at each end that count as its edge


def edge_notes(selection: Selection, goal: Goal, best: int) -> list[str]:
    """Return a sentence on the swept inputs that the `best` row has at an end of their range, and one on bounds."""
    table, row = selection.table, np.array([best])
    if table.read("status", row)[0] not in (Status.OK, Status.NOT_CONVERGED):
        return []
    aim = (objective_goal(table) or goal) if goal == BY_RANK else goal
    notes = []
    if edges := list(_edges(selection, aim, best)):
        where = "the grid" if all(name in table.grid for name, _ in edges) else "the values tried"
        texts = listed(text for _, text in edges)
        notes.append(f"the best design lies on an edge of {where}: {texts}. A better design may lie beyond")
    if bounds := list(_bounds(table, row)):
        notes.append(f"the best design lies on a bound of the search: {listed(bounds)}. A better design may lie beyond")
    return [printable(note) for note in notes]


def _edges(selection: Selection, goal: Goal, best: int) -> Iterator[tuple[str, str]]:
    table = selection.table
    sampled = [table.input_column(name) for name in table.document.get("sweep", {}).get("sample", {})]
    names = [name for name in (*table.grid, *sampled) if name in table.inputs and name != goal.column]
    at_best = {name: table.read(name, np.array([best]))[0] for name in names if table.inputs[name].dtype.kind in "iuf"}
    ends = {}
    for name, value in at_best.items():
        below, above = _counts_beside(table, name, value)
        rim = _RIM * table.size if name in sampled else 0
        least = 1 if name.endswith(_AT_LEAST_ONE) else 0  # nothing can be tried below it
        if (below <= rim) != (above <= rim) and (value != least or above <= rim):
            end = "highest" if above <= rim else "lowest"
            if (bound := _natural_bound(table, name, end)) is None or (value != bound and name not in sampled):
                ends[name] = end
    # An input is not pressing against its edge if changing it alone gives as good a design.
    swept = {name: table.read(name, np.array([best])) for name in table.inputs if name not in table.optimised}
    for rows in selection.tied_with(goal, best) if ends else ():
        differs = {name: table.read(name, rows) != value for name, value in swept.items()}
        in_one = np.sum(list(differs.values()), axis=0) == 1
        ends = {name: end for name, end in ends.items() if not (differs[name] & in_one).any()}
    for name, end in ends.items():
        near = "near " if name in sampled else ""
        yield name, f"{_stated(table, name, at_best[name])} is {near}the {end} value tried"


def _natural_bound(table: Table, name: str, end: str) -> float | None:
    """The value at this end of an input, if the config allows none beyond it."""
    bounds = json.loads(table.attrs.get(NATURAL_BOUNDS, "{}"))
    return next((ends.get(end) for key, ends in bounds.items() if table.input_column(key) == name), None)


def _counts_beside(table: Table, name: str, value: float) -> tuple[int, int]:
    columns = (table.read(name, block) for block in table.blocks())
    below, above = np.sum([(np.count_nonzero(one < value), np.count_nonzero(one > value)) for one in columns], axis=0)
    return below, above


def _bounds(table: Table, row: np.ndarray) -> Iterator[str]:
    for key, span in table.document.get("optimize", {}).get("over", {}).items():
        if (name := table.input_column(key)) not in table.optimised:
            continue
        value = table.read(name, row)[0]
        low, high = (table.number(span[end]) for end in ("from", "to"))
        for end, extreme, bound in (("lower", "lowest", low), ("upper", "highest", high)):
            if (end, bound) == ("lower", 0) or _natural_bound(table, name, extreme) is not None:
                continue
            if low < high and abs(value - bound) <= _ON_A_BOUND * min(abs(bound) or 1e-6 * (high - low), high - low):
                yield f"{_stated(table, name, bound)} is its {end} bound"


def _stated(table: Table, name: str, value: float) -> str:
    return f"{name} = {readable(value, 4)} {table.units.get(name, '')}".rstrip()


_WITH_ECONOMICS = {*RESERVED, "components"} - {"drn"}
_PRICES = ("revenue", "downtime")  # the keys of [economics] that pay for being up
_ADVICE = 'set a condition for the best, such as require = "unavailability < 1e-3" under [report]'


def caveats(selection: Selection, goal: Goal, best: int) -> list[str]:
    """Return a sentence for each doubt. A design that is only the cheapest gets no hint to go further that way."""
    doubts = _unrewarded(selection, goal, best) or edge_notes(selection, goal, best)
    return [*sureness_notes(selection.table, best), *doubts]


def none_qualifies(selection: Selection, goal: Goal) -> str:
    """Say that `require` leaves no design to be the best; nothing if it leaves one, or there was none anyway."""
    require = selection.table.require
    if require is None or len(selection.best(goal, 1)) or not len(selection.leading(goal, 1)):
        return ""
    return printable(f"no design is the best, since none meets report.require: {require}")


def _unrewarded(selection: Selection, goal: Goal, best: int) -> list[str]:
    table = selection.table
    aim = (objective_goal(table) or goal) if goal == BY_RANK else goal
    conditions = table.require or table.attrs.get("subject_to", "[]") != "[]"
    conditions = conditions or any(column in table.measures for column in selection.columns.values())
    if conditions or not table.inputs or not MONEY.fullmatch(parse_measure(measure_of(aim.column)).name):
        return []
    if not (loss := table.read(aim.column, np.array([best]))[0]) < 0:  # it earns something, or has no costs
        return []
    if table.document.get("model") in _WITH_ECONOMICS:
        if any(_is_priced(table, key, best) for key in _PRICES):
            return []
        cause = "nothing in this ranking rewards availability, so the best design is only the cheapest"
        return [f"{cause}. Give economics.downtime a price, or {_ADVICE}"]
    # The money of other models has no keys that say what it is for, so only its effect can be seen.
    if np.isfinite(loss) and _is_least_available(selection, aim, best):
        cause = "the best design is the least available one, so perhaps nothing in this ranking rewards availability"
        return [f"{cause}. Check that downtime has a price, or {_ADVICE}"]
    return []


def _is_priced(table: Table, key: str, row: int) -> bool:
    """Whether a key of [economics] is not 0 in this design, or may not be."""
    name = f"economics.{key}"
    if "economics" in table.inputs or name in table.uncertain:
        return True
    if name in table.inputs:
        return bool(table.read(name, np.array([row]))[0] != 0)
    given = table.document.get("economics", {}).get(key, 0)
    return (isinstance(given, str) and bool(table.uncertain)) or table.number(given, row) != 0


def _is_least_available(selection: Selection, goal: Goal, row: int) -> bool:
    table = selection.table
    if (name := next((one for one in ("unavailability", "availability") if one in table.stationary), None)) is None:
        return False
    better = Goal(name, maximize=name == "availability")
    own = better.losses(table.read(name, np.array([row])))[0]
    slack, beaten = SOLVED * abs(own), False
    for rows in selection.competing(goal):
        losses = better.losses(table.read(name, rows))
        if (losses > own + slack).any():
            return False
        beaten |= bool((losses < own - slack).any())
    return beaten
