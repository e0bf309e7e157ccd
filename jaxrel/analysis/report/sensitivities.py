"""Inputs ranked by how strongly each measure responds to them."""

import numpy as np
from matplotlib.figure import Figure

from jaxrel.analysis.cells import readable, shortened, with_interval
from jaxrel.analysis.report.canvas import BLUE, GREY, RED, panels, picture
from jaxrel.analysis.report.content import Chapter, Picture, ReportTable
from jaxrel.analysis.report.field import Field, finite, spread_out
from jaxrel.analysis.sensitivity import elasticity, elasticity_error, most_sensitive_first

MAX_MEASURES = 6
MAX_BARS = 15
MAX_DESIGNS = 100_000  # enough for a median


def sensitivities(field: Field) -> Chapter | None:
    measures = [name for name, inputs in field.table.gradients.items() if inputs][:MAX_MEASURES]
    if not measures or not len(field.rows):
        return None
    pictures, tables = zip(*(_of_measure(field, measure) for measure in measures), strict=True)
    text = (
        "An elasticity is the change of a measure, in percent, when an input grows by 1%. Inputs are ranked by its "
        "median size over the designs, because at an optimum it is near 0 even for an input that matters."
    )
    return Chapter("Sensitivities", text, pictures, tables)


def _of_measure(field: Field, measure: str) -> tuple[Picture, ReportTable]:
    table, rows = field.table, spread_out(field.rows, MAX_DESIGNS)
    names = list(table.gradients[measure])
    slopes = finite(np.array([table.read(column, rows) for column in table.gradients[measure].values()]))
    unknown = np.full(len(rows), np.nan)
    values = np.array([table.read(name, rows) if name in table.inputs else unknown for name in names], float)
    levels = table.read(measure, rows) if measure in table.columns else unknown
    elasticities = elasticity(slopes, values, levels)
    errors = np.array([table.errors(column, rows) for column in table.gradients[measure].values()])
    spreads = elasticity_error(slopes, errors, values, levels, table.errors(measure, rows))
    typical, typical_slopes = _typical_size(elasticities), _typical_size(slopes)
    order = most_sensitive_first(typical, typical_slopes)
    drawn = order[:MAX_BARS]
    kind, sizes = ("elasticity", typical) if np.isfinite(typical).any() else ("derivative", typical_slopes)
    bars = _bars([names[index] for index in drawn], sizes[drawn], slopes[drawn], f"median size of the {kind}")
    cells = [
        [
            table.titled(names[index]),
            readable(values[index, 0], 4),
            with_interval(slopes[index, 0], errors[index, 0], 4),
            with_interval(elasticities[index, 0], spreads[index, 0], 4),
            with_interval(typical[index], _typical_size(spreads)[index], 4),
        ]
        for index in order
    ]
    header = ["input", "value", "derivative", "elasticity", "median size over all designs"]
    rows_of_best = ReportTable([header, *cells], f"Sensitivities of {measure} at {field.lead}", left=[0])
    return picture(bars, f"What moves {measure} most."), rows_of_best


def _bars(names: list[str], sizes: np.ndarray, slopes: np.ndarray, title: str) -> Figure:
    figure, (axes,) = panels(height=1.4 + 0.35 * len(names))
    rises, falls = (slopes > 0).any(axis=1), (slopes < 0).any(axis=1)
    directions = {"more raises it": rises & ~falls, "more lowers it": falls & ~rises, "either way": rises & falls}
    for (direction, chosen), colour in zip(directions.items(), (BLUE, RED, GREY), strict=True):
        if chosen.any():
            axes.barh(np.flatnonzero(chosen), sizes[chosen], height=0.6, color=colour, label=direction)
    axes.set_yticks(range(len(names)), [shortened(name, 26) for name in names])
    axes.set(xlabel=title, ylim=(len(names) - 0.5, -0.5))
    if axes.containers:
        figure.legend(loc="outside upper center", ncols=3)
    return figure


def _typical_size(by_input: np.ndarray) -> np.ndarray:
    known = (np.abs(row[np.isfinite(row)]) for row in by_input)
    return np.array([np.median(row) if len(row) else np.nan for row in known])
