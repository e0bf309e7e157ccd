"""What uncertain inputs do to the best designs: the distribution of their measures, and the Sobol indices."""

import numpy as np
from matplotlib.axes import Axes

from jaxrel.analysis.cells import counted, listed, readable, shortened
from jaxrel.analysis.goals import BY_RANK
from jaxrel.analysis.report.canvas import BLUE, COLOURS, axis_title, panels, picture
from jaxrel.analysis.report.content import Chapter, Picture, ReportTable
from jaxrel.analysis.report.field import Field, finite, spread_out
from jaxrel.analysis.report.scales import Scale
from jaxrel.analysis.statistics import statistic_of
from jaxrel.analysis.summary import design_rows, sampling_error_rows, status_word
from jaxrel.analysis.table import Table
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.store.draws import FAILED_DRAWS_KEY, count_failed_draws, read_draws, read_sampling_errors

MAX_CURVE_POINTS = 400
MAX_NAME = 40  # a design whose inputs take more letters goes by its number
MAX_BARS = 15
MAX_SOBOL_MEASURES = 6
MAX_ERRORS_UNFOLDED = 12
MAX_ERRORS = 500
MAX_FAILING_DESIGNS = 10

_NEAR_ONE = 0.9999
_BOX = (5, 25, 50, 75, 95)
_SHOWN = (0.5, 99.5)  # percentiles: a long tail would squeeze the rest into a line
_INDICES = {"sobol": ("first-order: alone", BLUE), "sobol_total": ("total: with its interactions", COLOURS[1])}


def distributions(field: Field) -> Chapter | None:
    table = field.table
    rows, measures = read_draws(table.file)
    if not len(rows):
        return None
    names = [field.describe(row) for row in rows]
    if len(set(names)) < len(names) or max(map(len, names)) > MAX_NAME or not table.inputs:
        names = [f"design {row}" for row in rows]
    marks = [f", ({status_word(code)})" if code else "" for code in table.read("status", rows)]
    marks = [mark or ", (best)" * bool(row == field.best) for row, mark in zip(rows, marks, strict=True)]
    names = [shortened(name, MAX_NAME) + mark for name, mark in zip(names, marks, strict=True)]
    # A complement shows nothing new, unless its probability is too near 1 to be read.
    repeats = [f"un{name}" for name, dataset in measures.items() if not (dataset[0] > _NEAR_ONE).any()]
    measures = {name: dataset for name, dataset in measures.items() if name not in repeats}
    drawn = (_distribution(table, measure, names, dataset[:]) for measure, dataset in measures.items())
    designs = design_rows(field.selection, field.ranking, rows)
    tables = [ReportTable(designs, "Show the designs drawn", folded=True)] * (len(rows) > 1)
    if errors := sampling_error_rows(table)[: 1 + MAX_ERRORS]:
        folded = len(errors) > 1 + MAX_ERRORS_UNFOLDED
        caption = "Show the sampling errors" if folded else "Sampling errors"
        tables.append(ReportTable(errors, caption, left=[0], folded=folded))
    text = (
        f"Some inputs are not known exactly{f' ({listed(table.uncertain)})' if table.uncertain else ''}. A draw is one "
        f"possible set of their values, and every design was solved for the same {table.draws:,} draws. A sampling "
        "error says how far, with 95% confidence, a statistic could move if there were many more draws."
    )
    title = f"Uncertainty of the {'best designs' if rows[0] == field.best or field.ranking == BY_RANK else 'designs'}"
    return Chapter(title, text, [one for one in drawn if one], tables)


def _distribution(table: Table, measure: str, names: list[str], draws: np.ndarray) -> Picture | None:
    known = {place: np.sort(row[np.isfinite(row)]) for place, row in enumerate(draws) if np.isfinite(row).any()}
    if not known:
        return None
    figure, (boxes, curves) = panels(2)
    ends = np.array([np.percentile(values, _SHOWN) for values in known.values()])
    scale = Scale.fit(table, measure, np.append(ends, [np.percentile(values, _BOX) for values in known.values()]))
    for place, values in known.items():
        _box(boxes, scale, place, values)
        points = spread_out(np.arange(len(values)), MAX_CURVE_POINTS)
        shares = 100 * (points + 0.5) / len(values)
        curves.plot(scale.place(values[points]), shares, color=COLOURS[place], zorder=3 - place / 10)
    low, high = scale.place(np.array([ends.min(), ends.max()]))
    for axes in (boxes, curves):
        scale.show(axes.xaxis)
    if low < high:
        curves.set_xlim(low, high)
    boxes.set_yticks(range(len(names)), [name.replace(", ", "\n") for name in names])
    boxes.set_ylim(len(names) - 0.5, -0.5)
    curves.set(ylabel="draws below this value, %", ylim=(0, 100))
    caption = (
        f"{measure} over the draws. Left: a line spans the middle 90% of them and a bar the middle half; the black "
        "stroke is the median, and the diamond the mean. Right: the cumulative distribution, in the same colours."
    )
    if lost := int(np.count_nonzero(~np.isfinite(draws[list(known)]))):
        caption += f" It leaves out {counted(lost, 'draw')} with no finite value."
    return picture(figure, caption)


def _box(axes: Axes, scale: Scale, place: int, values: np.ndarray) -> None:
    lowest, low, median, high, highest = scale.place(np.percentile(values, _BOX))
    axes.hlines([place] * 2, [lowest, low], [highest, high], color=COLOURS[place], linewidths=[1.5, 12])
    axes.plot(median, place, "|", color="black", markersize=15, mew=1)
    axes.plot(scale.place(values.mean()), place, "D", color="black", markersize=4)


def sobol_indices(field: Field) -> Chapter | None:
    table, indices = field.table, _indices(field)
    if not indices or not len(field.rows):
        return None
    found = read_sampling_errors(table.file)
    errors = found.errors if found and found.design == field.rows[0] else {}
    pictures = [_bars(field, *pair, errors) for pair in list(indices.items())[:MAX_SOBOL_MEASURES]]
    text = (
        f"A Sobol index is the share of a measure's variance that is due to one uncertain input, here at design "
        f"{field.rows[0]} ({field.describe(field.rows[0])}). Better data on the inputs with long bars would narrow "
        "the intervals most."
    )
    return Chapter("Sobol indices", text + " Black lines span a sampling error either way." * bool(errors), pictures)


def _indices(field: Field) -> dict[str, dict[str, dict[str, str]]]:
    """Return the column for each measure, input and kind of index. Of a series in time, it is the last."""
    table = field.table
    found: dict[str, dict[str, dict[str, str]]] = {}
    for column in table.measures:
        statistic, time = statistic_of(column, table.uncertain), parse_measure(column).time
        if statistic and statistic.kind in _INDICES and not (table.is_timed(column) and time != table.times.max()):
            by_input = found.setdefault(str(Measure(statistic.measure, time)), {})
            by_input.setdefault(statistic.input, {})[statistic.kind] = column
    return found


def _bars(field: Field, measure: str, columns: dict[str, dict[str, str]], errors: dict[str, float]) -> Picture:
    every = [column for kinds in columns.values() for column in kinds.values()]
    value = {column: float(finite(field.table.read(column, field.rows[:1]))[0]) for column in every}
    size = {name: np.nan_to_num([value[column] for column in kinds.values()]).max() for name, kinds in columns.items()}
    names = sorted(columns, key=lambda name: -size[name])[:MAX_BARS]
    kinds = [kind for kind in _INDICES if any(kind in columns[name] for name in names)]
    figure, (axes,) = panels(height=1.4 + 0.3 * len(names) * len(kinds))
    height = 0.8 / len(kinds)
    for turn, kind in enumerate(kinds):
        own = {place: columns[name][kind] for place, name in enumerate(names) if kind in columns[name]}
        shares = [value[column] for column in own.values()]
        bars = axes.barh(
            np.array(list(own)) + height * (turn - (len(kinds) - 1) / 2),
            np.nan_to_num(shares),
            height,
            xerr=np.nan_to_num([errors.get(column, 0.0) for column in own.values()]),
            label=_INDICES[kind][0],
            color=_INDICES[kind][1],
        )
        texts = ["no value" if np.isnan(share) else readable(round(share, 3)) for share in shares]
        axes.bar_label(bars, texts, padding=4, size=9)
    axes.set_yticks(range(len(names)), [shortened(name, 26) for name in names])
    axes.set(xlabel=axis_title("share of the variance"), ylim=(len(names) - 0.5, -0.5))
    axes.set_xlim(right=1.15 * max(1.0, *size.values()))
    figure.legend(loc="outside upper center", ncols=2)
    rest = f" These are the largest {len(names)} of {len(columns)}." if len(names) < len(columns) else ""
    return picture(figure, f"What the uncertainty of {measure} comes from.{rest}")


def failed_draws(field: Field) -> Chapter | None:
    table = field.table
    if (failed := count_failed_draws(table.file)) is None:
        return None
    rows, counts = np.empty((2, 0), np.int64)
    for block in table.blocks():
        rows = np.append(rows, table.read("design", block))
        counts = np.append(counts, np.nan_to_num(table.read(FAILED_DRAWS_KEY[-1], block)).astype(np.int64))
        worst = np.argsort(-counts, kind="stable")[: min(failed.designs, MAX_FAILING_DESIGNS)]
        rows, counts = rows[worst], counts[worst]
    cells = [[f"{count:,}", f"design {row}: {field.describe(row)}"] for row, count in zip(rows, counts, strict=True)]
    text = (
        f"In {counted(failed.designs, 'design')}, some of the {table.draws:,} draws were no valid system or could "
        "not be solved. Check that the distributions of the inputs stay within what the model allows."
    )
    return Chapter("Failed draws", text, tables=[ReportTable([["failed draws", "in"], *cells], left=[1])])
