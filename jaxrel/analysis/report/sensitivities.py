"""Inputs ranked by how strongly each measure responds to them."""

import numpy as np

from jaxrel.analysis.cells import readable
from jaxrel.analysis.report.canvas import BEST, BLUE, label, panels, picture
from jaxrel.analysis.report.content import Field, Picture, Rows, Section, finite, spread_out
from jaxrel.analysis.sensitivity import elasticity, most_sensitive_first

MAX_MEASURES = 6
MAX_BARS = 15
MAX_DESIGNS = 100_000  # enough for percentiles


def sensitivities(field: Field) -> Section | None:
    measures = [name for name, inputs in field.table.gradients.items() if inputs][:MAX_MEASURES]
    if not measures or not len(field.rows):
        return None
    pictures, tables = zip(*(_of_measure(field, measure) for measure in measures), strict=True)
    text = (
        "An elasticity is the change of a measure, in percent, when an input grows by 1%. Inputs are ranked by its "
        "typical size over the designs, because at an optimum it is near 0 even for an input that matters."
    )
    return Section("Sensitivities", text, pictures, tables)


def _of_measure(field: Field, measure: str) -> tuple[Picture, Rows]:
    table, rows = field.table, spread_out(field.rows, MAX_DESIGNS)
    names = list(table.gradients[measure])
    slopes = finite(np.array([table.read(column, rows) for column in table.gradients[measure].values()]))
    unknown = np.full(len(rows), np.nan)
    values = np.array([table.read(name, rows) if name in table.inputs else unknown for name in names], float)
    elasticities = elasticity(slopes, values, table.read(measure, rows) if measure in table.columns else unknown)
    typical = _percentiles(np.abs(elasticities))[1]
    order = most_sensitive_first(typical, _percentiles(np.abs(slopes))[1])

    kind, sizes = ("elasticity", elasticities) if np.isfinite(typical).any() else ("derivative", slopes)
    drawn = order[:MAX_BARS]
    figure, (axes,) = panels(height=1.3 + 0.35 * len(drawn))
    low, middle, high = _percentiles(sizes[drawn])
    places = np.arange(len(drawn))
    axes.barh(places, middle, height=0.6, color=BLUE, alpha=0.7)
    axes.hlines(places, low, high, color="black", linewidth=1)
    axes.plot(sizes[drawn, 0], places, **BEST)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.set_yticks(places, [label(names[index], 26) for index in drawn])
    axes.set(xlabel=label(f"{kind} of {measure}", 48), ylim=(len(drawn) - 0.5, -0.5))
    axes.use_sticky_edges = False
    caption = f"{measure}: a bar is the median design, a line spans the middle 80%, and a star is the best design."

    cells = [
        [
            names[index],
            *(readable(column[index], 4) for column in (values[:, 0], slopes[:, 0], elasticities[:, 0], typical)),
        ]
        for index in order
    ]
    header = ["input", "value", "derivative", "elasticity", "typical size of elasticity, all designs"]
    return picture(figure, caption), Rows([header, *cells], f"Sensitivities of {measure} at the best design", left=[0])


def _percentiles(by_input: np.ndarray) -> np.ndarray:
    known = (row[np.isfinite(row)] for row in by_input)
    return np.array([np.percentile(row, (10, 50, 90)) if len(row) else np.full(3, np.nan) for row in known]).T
