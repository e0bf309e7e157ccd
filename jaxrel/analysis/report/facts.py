"""The parts of a report that need no plot: the best designs, their error, the failures, and what was run."""

import json

import numpy as np

from jaxrel.analysis.caveats import caveats, none_qualifies
from jaxrel.analysis.cells import counted, printable, readable, readable_within, with_interval
from jaxrel.analysis.error_tables import COMPLEMENT_MARK, chief_errors, error_tables
from jaxrel.analysis.goals import UNRANKED, choose_goal
from jaxrel.analysis.measures import meaning
from jaxrel.analysis.report.content import Chapter, ReportTable
from jaxrel.analysis.report.field import Field
from jaxrel.analysis.rivals import rival_notes
from jaxrel.analysis.summary import design_rows, input_rows, ranking, standing, status_word, why_unranked
from jaxrel.analysis.table import Table
from jaxrel.core.errors import Status
from jaxrel.store.draws import read_sampling_errors
from jaxrel.store.reader import count_failures, read_notes

MAX_BEST = 10
MAX_OPTIMA = 50
MAX_REASONS = 20
MAX_ERROR_TABLES = 20
MAX_CONFIG_CHARACTERS = 200_000

_AT = "t = "


def headline(field: Field) -> tuple[str, list[tuple[str, str, str]]] | None:
    """Return the best design's inputs, and the name, value and meaning of its key measures."""
    if field.best is None:
        return None
    found = read_sampling_errors(field.table.file)
    errors = found.errors if found and found.design == field.best else {}
    figures = []
    for name in dict.fromkeys([*field.measures, *field.constrained]):
        value, error = field.table.read(name, field.rows[:1])[0], errors.get(name, 0.0)
        text = readable_within(value, error) if error > 1e-6 * abs(value) else readable(value, 5)
        if name in field.table.simulated:
            text = with_interval(value, field.table.errors(name, field.rows[:1])[0], 5)
        figures.append((name, text, meaning(name)))
    return field.describe(field.best), figures


def notes(field: Field) -> list[str]:
    """Say why there is no best design, or why to doubt it."""
    if field.best is not None:
        return [note for find in (rival_notes, caveats) for note in find(field.selection, field.ranking, field.best)]
    if note := none_qualifies(field.selection, field.ranking):
        return [note]
    if not len(field.rows) or field.table.size == 1 or field.ranking != UNRANKED:
        return []
    why, name = why_unranked(field.table)
    return [f"no design is the best, since {why}. To rank them, give jaxrel report --max {name} or --min {name}"]


def best_designs(field: Field) -> Chapter:
    table = field.table
    if not len(field.leaders):
        unmet = none_qualifies(field.selection, field.ranking)
        return Chapter("Best designs", "No design meets report.require." if unmet else "No design has a result.")
    rows = field.leaders[: MAX_OPTIMA if table.optimised else MAX_BEST]
    tables = [ReportTable(design_rows(field.selection, field.ranking, rows, field.constrained))]
    numbering = "A design's number is its row in the file, counted from 0."
    if field.ranking == UNRANKED:
        return Chapter("Designs", f"The first {counted(len(rows), 'design')} with a result. {numbering}", tables=tables)
    return Chapter("Best designs", f"Ranked by {ranking(table, field.ranking)}. {numbering}", tables=tables)


def warnings(table: Table) -> list[str]:
    return [printable(warning) for warning in table.error_estimate.warnings] if table.error_estimate else []


def approximation(field: Field) -> Chapter | None:
    notes, estimate = read_notes(field.table.file), field.table.error_estimate
    if not notes and estimate is None:
        return None
    tables = [ReportTable([["notes"], *([printable(note)] for note in notes)], left=[0])] if notes else []
    if estimate is None or estimate.design is None or not estimate.relative:
        return Chapter("Approximation", " ".join(warnings(field.table)), tables=tables)
    chief = chief_errors(estimate, field.measures)
    tables += [ReportTable(rows, "Error estimate", left=[0]) for rows in error_tables(estimate, chief, _AT)]
    if len(estimate.relative) > len(chief):
        everything = error_tables(estimate, at=_AT)[:MAX_ERROR_TABLES]
        tables += [ReportTable(rows, _span(rows[0]), left=[0], folded=True) for rows in everything]
    text = (
        "A part of the system is modelled approximately. The error estimate says how far "
        f"each measure may be off because of that, in percent of its value. It is for design {estimate.design} "
        f"({field.describe(estimate.design)}), {standing(field.table, choose_goal(field.table))}."
    )
    if notes:
        text += " Phases are exponential steps which, one after another, imitate a time of another distribution."
    if estimate.of_complement:
        text += (
            f" A figure marked {COMPLEMENT_MARK} is in percent of what the probability lacks of 1: for an availability "
            "of 0.99, 1% means 0.0001."
        )
    return Chapter("Approximation", text, tables=tables)


def _span(header: list[str]) -> str:
    return f"Show all measures: {' to '.join(dict.fromkeys([header[1].strip(), header[-1].strip()]))}"


def failures(field: Field) -> Chapter | None:
    table = field.table
    if not (counts := count_failures(table.file)):
        return None
    cells = [["designs", "status", "reason", "the first of them"]]
    for reason, count in list(counts.items())[:MAX_REASONS]:
        row = _first_with(table, list(table.reasons).index(reason))
        status = status_word(table.read("status", np.array([row]))[0])
        cells.append([f"{count:,}", status, printable(reason), f"design {row}: {field.describe(row)}"])
    text = f"{sum(counts.values()):,} of {counted(table.size, 'design')} failed. They have no part in the plots."
    if table.simulated:
        text += " But one that was simulated and did not converge keeps its values, and is ranked after the others."
    if len(counts) > MAX_REASONS:
        text += f" These are the commonest {MAX_REASONS} of {len(counts):,} reasons."
    return Chapter("Failed designs", text, tables=[ReportTable(cells, left=[1, 2, 3])])


def _first_with(table: Table, reason: int) -> int:
    found = (block.start + np.flatnonzero(table.file["reason"][block] == reason) for block in table.blocks())
    return int(next(rows[0] for rows in found if len(rows)))


def ranges(field: Field) -> Chapter | None:
    table = field.table
    if not table.stationary or not len(field.rows):
        return None
    extremes = {name: np.full((2, 2), np.nan) for name in table.stationary}  # at each end, a value and its error
    for block in table.blocks():
        good = block.start + np.flatnonzero(table.read("status", block) == Status.OK)
        for name, ends in extremes.items():
            found = np.vstack([ends, np.column_stack([table.read(name, good), table.errors(name, good)])])
            if not np.isnan(found[:, 0]).all():
                extremes[name] = found[[np.nanargmin(found[:, 0]), np.nanargmax(found[:, 0])]]
    several = table.status_counts[Status.OK] > 1
    cells = [["measure", field.lead.removeprefix("the "), *["lowest", "highest"] * several, "meaning"]]
    for name, ends in extremes.items():
        first = table.read(name, field.rows[:1])[0], table.errors(name, field.rows[:1])[0]
        cells.append([name, *(with_interval(*pair) for pair in (first, *(ends if several else ()))), meaning(name)])
    folded = len(cells) > 15
    caption = f"Show {len(table.stationary)} measures" if folded else ""
    rows = ReportTable(cells, caption, left=[0, len(cells[0]) - 1], folded=folded)
    text = (
        "A stationary measure does not depend on the time: most are averages over the long run. "
        "Times and money are in the units of the config."
    )
    return Chapter("All stationary measures", text, tables=[rows])


def provenance(field: Field) -> Chapter:
    table = field.table
    made_by = [f"{name} {version}" for name, version in json.loads(table.attrs.get("versions", "{}")).items()]
    text = f"Back end: {table.attrs.get('backend') or 'none yet'}. Versions: {', '.join(made_by) or 'not recorded'}."
    inputs = [ReportTable([["input", "values"], *input_rows(table)], left=[0, 1])] if table.inputs else []
    return Chapter("What was run", text, tables=inputs)


def config_text(table: Table) -> str:
    text = str(table.attrs["config"])
    return text if len(text) <= MAX_CONFIG_CHARACTERS else f"{text[:MAX_CONFIG_CHARACTERS]}\n# (cut short here)"
