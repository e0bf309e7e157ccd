"""Whether the best of some simulated designs can be told from the others."""

import numpy as np

from jaxrel.analysis.cells import counted, listed, printable
from jaxrel.analysis.goals import BY_RANK, Goal, objective_goal
from jaxrel.analysis.selection import Selection

_RIVALS_NAMED = 5


def rival_notes(selection: Selection, goal: Goal, best: int) -> list[str]:
    """Name the designs that simulation has not shown to be worse.

    Their errors are taken as independent, which errs towards doubt where shared random numbers move designs alike.
    """
    table, row = selection.table, np.array([best])
    aim = (objective_goal(table) or goal) if goal == BY_RANK else goal
    if aim.column not in table.simulated:
        return []
    loss, error = aim.losses(table.read(aim.column, row)), np.fmax(table.errors(aim.column, row), 0.0)
    rows = selection.best(aim)
    reach = np.hypot(error, np.fmax(table.errors(aim.column, rows), 0.0))
    rivals = rows[(rows != best) & (reach > 0) & (aim.losses(table.read(aim.column, rows)) <= loss + reach)]
    if not len(rivals):
        return []
    names = [str(one) for one in rivals[:_RIVALS_NAMED]]
    names += [counted(rest, "other")] if (rest := len(rivals) - _RIVALS_NAMED) > 0 else []
    others = f"design{'s' * (len(rivals) > 1)} {listed(names)}"
    advice = "A smaller simulation.precision, or more simulation.events, may part them"
    return [printable(f"design {best} cannot be told apart from {others} by the intervals of {aim.column}. {advice}")]
