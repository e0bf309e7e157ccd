"""An error estimate as rows of a table, for the terminal and the report."""

from collections.abc import Iterable

from jaxrel.analysis.cells import printable, readable
from jaxrel.core.expressions.measure import parse_measure
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate, percent

MAX_TIMES_ACROSS = 8
COMPLEMENT_MARK = "*"
COMPLEMENT_LEGEND = f"{COMPLEMENT_MARK} of what the probability lacks of 1"


def error_tables(estimate: ErrorEstimate, names: Iterable[str] | None = None, at: str = "@") -> list[list[list[str]]]:
    """Return tables of relative errors, each under a header: a row for each measure, and a column for each time.

    `at` stands before a time in the header.
    """
    marked = set(estimate.of_complement)
    columns: dict[float | None, dict[str, str]] = {}
    for text in estimate.relative if names is None else names:
        name, time = parse_measure(text)
        mark = COMPLEMENT_MARK if text in marked else " "
        columns.setdefault(time, {})[name] = percent(estimate.relative[text]) + mark
    times = [time for time in columns if time is not None]
    blocks: list[list] = [times[first : first + MAX_TIMES_ACROSS] for first in range(0, len(times), MAX_TIMES_ACROSS)]
    if None in columns:
        blocks[:1] = [[None, *times[:MAX_TIMES_ACROSS]]]
    tables = []
    for block in blocks:
        header = ["measure", *("stationary " if time is None else f"{at}{readable(time)} " for time in block)]
        measures = dict.fromkeys(name for time in block for name in columns[time])
        tables.append(
            [header, *([printable(name), *(columns[time].get(name, "") for time in block)] for name in measures)]
        )
    return tables


def chief_errors(estimate: ErrorEstimate, shown: Iterable[str]) -> list[str]:
    """Return those of the `shown` columns that have an estimate, and the measure with the largest error."""
    return [name for name in dict.fromkeys([*shown, estimate.worst or ""]) if name in estimate.relative]
