"""Curves of the best designs: transient measures over time, and the objective over the optimiser's steps."""

import h5py
import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxrel.analysis.cells import counted, readable, shortened, with_interval
from jaxrel.analysis.goals import objective_goal
from jaxrel.analysis.measures import meaning
from jaxrel.analysis.report.canvas import (
    GREY,
    about_bands,
    panels,
    picture,
    shade,
    use_log,
)
from jaxrel.analysis.report.content import Chapter, Picture, ReportTable
from jaxrel.analysis.report.field import Field, finite, spread_out
from jaxrel.analysis.report.levels import looks_logarithmic
from jaxrel.analysis.report.scales import Scale
from jaxrel.analysis.statistics import spreads
from jaxrel.analysis.summary import design_rows, status_word
from jaxrel.analysis.table import Table, pick
from jaxrel.analysis.ties import SOLVED, complement_name
from jaxrel.core.errors import Status
from jaxrel.store.layout import BLOCK

MAX_CURVES = 5
MAX_MEASURES = 12
MAX_TIMES_DRAWN = 500
MAX_TIMES_LISTED = 8


def transients(field: Field) -> Chapter | None:
    # The few best designs of a fine sweep would lie on one curve.
    table, rows = field.table, spread_out(field.rows, MAX_CURVES)
    if not table.transient or not len(rows):
        return None
    order = np.unique(table.times, return_index=True)[1]  # times may be unsorted or repeated
    curves = _curves(field)
    drawn = list(curves)[: MAX_MEASURES if len(order) > 1 else 0]
    pictures = [_over_time(field, name, curves[name], rows, spread_out(order, MAX_TIMES_DRAWN)) for name in drawn]
    listed = spread_out(order, MAX_TIMES_LISTED)
    cells = [
        [name, *map(with_interval, dataset[rows[0]][listed], _errors(table, name, rows[0])[listed])]
        for name, dataset in table.transient.items()
    ]
    header = ["measure", *(f"t = {readable(time)}" for time in table.times[listed])]
    tables = [ReportTable([header, *cells], f"At {field.lead} ({field.describe(rows[0])})", left=[0])]
    text = "Time counts from the start." if pictures else "The study asked for one time, so there are no curves."
    if pictures and len(rows) > 1:
        text = f"Lines are {len(rows)} designs{'' if field.best is None else ', from the best to the worst'}."
        text += "" if all(curves[name] for name in drawn) else " The grey band spans all designs."
        tables.insert(
            0, ReportTable(design_rows(field.selection, field.ranking, rows), "Show the designs drawn", folded=True)
        )
    if pictures and len(drawn) < len(curves):
        text += f" The first {len(drawn)} measures are drawn."
    return Chapter("Over time", text, pictures, tables)


def _curves(field: Field) -> dict[str, list[tuple[str, str]]]:
    """Return the series to draw, each with the pairs of percentiles that are shaded around it and not drawn apart."""
    names = list(field.table.transient)
    banded = {one.centre: one.bands(one.centre) for one in spreads(names).values()} if field.table.draws else {}
    edges = {edge for bands in banded.values() for band in bands for edge in band}
    return {name: banded.get(name, []) for name in names if name in banded or name not in edges}


def _errors(table: Table, name: str, row: int) -> np.ndarray:
    dataset = table.transient_errors.get(name)
    return np.full(len(table.times), np.nan) if dataset is None else dataset[row]


def _name(field: Field, row: int) -> str:
    return f"design {row}" + (f": {shortened(label, 20)}" if (label := field.label(row)) else "")


def _series(table: Table, name: str, rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the curves of these rows, and under them 1 less those, with all digits if the file has them."""
    values = pick(table.transient[name], rows)[:, order]
    complement = table.transient.get(complement_name(name) or "")
    return np.array([values, 1 - values if complement is None else pick(complement, rows)[:, order]])


def _over_time(field: Field, name: str, bands: list[tuple[str, str]], rows: np.ndarray, order: np.ndarray) -> Picture:
    table, times = field.table, field.table.times[order]
    figure, (axes,) = panels(height=3.8)
    curves = {one: _series(table, one, rows, order) for one in (name, *(edge for band in bands for edge in band))}
    extremes = _extremes(table, table.transient[name])[:, order]
    complement = table.transient.get(complement_name(name) or "")
    span = np.array([extremes, 1 - extremes if complement is None else _extremes(table, complement)[::-1, order]])
    values, complements = np.concatenate([span, *curves.values()], axis=1)
    scale = Scale.fit(table, name, values, None if complement is None else complements)
    if not bands:
        axes.fill_between(times, *scale.place(*span), color=GREY, alpha=0.35, linewidth=0)
    places = {one: scale.place(*pair) for one, pair in curves.items()}
    for turn, row in enumerate(rows):
        label = _name(field, row) + " (best)" * bool(row == field.best)
        axes.plot(times, places[name][turn], marker="." if len(times) < 40 else "", label=label, zorder=3 - turn / 10)
        shade(axes, times, [[places[edge][turn] for edge in band] for band in bands], axes.lines[-1].get_color())
        if name in table.transient_errors:
            (value, gap), error = curves[name][:, turn], finite(_errors(table, name, row)[order])
            ends = [scale.place(value + shift, gap - shift) for shift in (-error, error)]
            shade(axes, times, [ends], axes.lines[-1].get_color())
    positive = times[times > 0]
    if looks_logarithmic(positive):
        use_log(axes, "x", positive)
        if times[0] == 0:
            formatter = axes.xaxis.get_major_formatter()
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive[0])), linscale=0.5)
            axes.xaxis.set_major_formatter(formatter)
            axes.set_xlim(0, 1.3 * times[-1])
    axes.set_xlabel("time")
    scale.show(axes.yaxis)
    if len(rows) > 1:
        figure.legend(loc="outside lower center", ncols=2 if field.naming else 3)
    words = f": {words}" if (words := meaning(name)) else ""
    intervals = " A line's own shading is its 95% interval." * (name in table.transient_errors)
    return picture(figure, f"{name} over time{words}.{about_bands(bands)}{intervals}")


def _extremes(table: Table, dataset: h5py.Dataset) -> np.ndarray:
    """The least and the greatest value at each time."""
    low, high = np.full((2, dataset.shape[1]), np.nan)
    step = max(1, BLOCK // dataset.shape[1])
    for start in range(0, table.size, step):
        block = slice(start, start + step)
        values = finite(dataset[block][table.has_values(block)])
        low = np.fmin(low, np.fmin.reduce(values, initial=np.nan))
        high = np.fmax(high, np.fmax.reduce(values, initial=np.nan))
    return np.array([low, high])


def progress(field: Field) -> Chapter | None:
    table, rows = field.table, field.leaders[:MAX_CURVES]
    if "optimize/path" not in table.file:
        return None
    paths = {
        row: path[np.isfinite(path)] for row, path in zip(rows, pick(table.file["optimize/path"], rows), strict=True)
    }
    paths = {row: path for row, path in paths.items() if len(path)}
    if not paths:
        return None
    objective = aim.column if (aim := objective_goal(table)) else "objective"
    scale = Scale.fit(table, objective, np.concatenate(list(paths.values())))
    distances = [np.abs(path - path[-1]) for path in paths.values()]
    gaps = [
        np.where(one > SOLVED * abs(path[-1]), one, np.nan) for one, path in zip(distances, paths.values(), strict=True)
    ]
    converging = any(np.isfinite(one).sum() > 2 for one in gaps)  # fewer points show no trend
    figure, (course, *others) = panels(1 + converging)
    for row, path in paths.items():
        status = table.read("status", np.array([row]))[0]
        course.plot(scale.place(path), ".-", label=_name(field, row) + (f" ({status_word(status)})" if status else ""))
    scale.show(course.yaxis)
    for axes in others:
        for gap in gaps:
            axes.plot(gap, ".-")
        axes.set_ylabel("distance from the final value")
        use_log(axes, "y", np.concatenate(gaps))
    for axes in (course, *others):
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside lower center", ncols=2 + converging)
    text = (
        f"{table.status_counts[Status.OK]:,} of {counted(table.size, 'design')} converged, which means that the search "
        "ended where no small change is better."
    )
    if table.attrs.get("subject_to", "[]") != "[]":
        text += " Early steps may break a constraint, and so look better than the end."
    caption = f"{objective} at each step{f', for the best {len(paths)} designs' if len(paths) > 1 else ''}."
    return Chapter("The optimiser's progress", text, [picture(figure, caption)])
