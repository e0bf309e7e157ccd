"""What a reader must know before taking the first design of a ranking for the best."""

import numpy as np

from jaxrel.analysis.cells import printable
from jaxrel.analysis.edges import edge_notes
from jaxrel.analysis.goals import BY_RANK, Goal, objective_goal
from jaxrel.analysis.resolution import SOLVED
from jaxrel.analysis.selection import Selection
from jaxrel.analysis.statistics import measure_of
from jaxrel.analysis.table import MONEY, Table
from jaxrel.config.registry import RESERVED
from jaxrel.core.expressions.measure import parse_measure

_WITH_ECONOMICS = {*RESERVED, "components"} - {"drn"}
_PRICES = ("revenue", "downtime")  # the keys of [economics] that pay for being up
_ADVICE = 'set a condition for the best, such as require = "unavailability < 1e-3" under [report]'


def caveats(selection: Selection, goal: Goal, best: int) -> list[str]:
    """Return a sentence for each doubt. A design that is only the cheapest gets no hint to go further that way."""
    return _unrewarded(selection, goal, best) or edge_notes(selection, goal, best)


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
