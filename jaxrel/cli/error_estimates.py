"""Print an error estimate. Its figures are results, and its warnings are messages."""

import sys
from collections.abc import Sequence

from jaxrel.analysis.cells import printable
from jaxrel.analysis.error_tables import COMPLEMENT_LEGEND, chief_errors, error_tables
from jaxrel.analysis.goals import choose_goal
from jaxrel.analysis.summary import key_measures, standing
from jaxrel.analysis.table import Table
from jaxrel.cli.terminal import print_table, tell
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate


def print_errors(title: str, estimate: ErrorEstimate, names: Sequence[str] | None = None) -> None:
    for rows in error_tables(estimate, names):
        print_table(f"\n{title}:", rows, left=(0,))
    if any(names is None or name in names for name in estimate.of_complement):
        print(f"  {COMPLEMENT_LEGEND}")


def print_errors_of_best(table: Table, more: Sequence[str] = ()) -> None:
    """Print a study's estimate for the measures in its table of designs, and for the one with the largest error."""
    if (estimate := table.error_estimate) is not None:
        goal = choose_goal(table)
        title = f"Error estimate for design {estimate.design}, {standing(table, goal)}"
        print_errors(title, estimate, chief_errors(estimate, [*key_measures(table, goal), *more]))


def tell_warnings(estimate: ErrorEstimate | None) -> None:
    sys.stdout.flush()  # so that they come last in a shared log too
    for warning in estimate.warnings if estimate else ():
        tell(f"warning: {printable(warning)}")
