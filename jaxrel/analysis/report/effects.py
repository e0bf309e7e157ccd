"""How the key measures depend on the swept inputs: curves, ranges and heat maps."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrel.analysis.cells import listed, shortened
from jaxrel.analysis.goals import natural_goal
from jaxrel.analysis.report.canvas import BEST, BLUE, GREY, about_bands, panels, picture, shade
from jaxrel.analysis.report.content import Chapter, Picture
from jaxrel.analysis.report.field import Field, finite, spread_out
from jaxrel.analysis.report.levels import FEW, Cells, Levels, fill
from jaxrel.analysis.report.scales import Scale
from jaxrel.analysis.statistics import measure_of

MAX_INPUTS = 8
MAX_CURVE_POINTS = 500
MAX_CELLS_ACROSS = 100
MAX_DOTS = 3000
MAX_CELLS_WRITTEN = 6  # across


def effects(field: Field) -> Chapter | None:
    table = field.table
    swept = [name for name in field.varying if name not in table.optimised]
    if not swept or not field.measures:
        return None
    names = list(dict.fromkeys([*_one_of_each_measure(field)[:2], *table.optimised[:1]]))
    main = field.places(field.scale(names[0]), names[0], field.rows)
    # Bins of sampled values need enough designs each for their best to mean something.
    bins = min(max(len(main) // 50, FEW), 50)
    inputs = [_levels(field, name, MAX_CURVE_POINTS, MAX_CURVE_POINTS if len(swept) == 1 else bins) for name in swept]
    inputs = sorted(inputs, key=lambda levels: -levels.influence(main))[:MAX_INPUTS]
    choices = [levels for levels in inputs if levels.labels]
    ranges = [levels for levels in inputs if not levels.labels]

    across = min(max(math.isqrt(len(main) // 6), 4), 50)
    coarse = [_levels(field, levels.name, MAX_CELLS_ACROSS, across) for levels in ranges[:3]]
    groups = (sorted(group, key=lambda levels: swept.index(levels.name)) for group in (coarse, choices[:2]))
    maps = [Cells(*pair[::-1]) for group in groups for pair in itertools.combinations(group, 2)]
    split = [levels for levels in choices if len(levels) <= FEW][:1]
    curves = [Cells(*split, levels) for levels in ranges]
    named = [_levels(field, field.naming, 0, 0)] if field.naming else []
    named = [levels for levels in named if len(levels) > 1]
    spans = {name: field.scale(name, _edges(field, name)) for name in names}
    bars = [Cells(levels, spanned=spans) for levels in (*named, *choices)]
    fill(field, [*maps, *curves, *bars])

    pictures = [_heat_map(field, cells, names[0]) for cells in maps]
    pictures += [_curves(field, cells, names) for cells in curves]
    pictures[:0] = [_choices(field, cells) for cells in bars[: len(named)]]
    pictures += [_choices(field, cells) for cells in bars[len(named) :]]
    text = "" if field.best is None else f"A star marks the best design, the one with the {field.goal}."
    if any(cells.shared for cells in (*maps, *curves, *bars)):
        text += f" Where several designs share a point or a cell, the one with the {field.goal} is drawn."
    if any(name in table.simulated for name in names):
        text += " Thin upright lines are 95% intervals."
    if len(_together(field)) > 1:
        text += " The inputs do not vary one at a time, so a plot over one of them shows the others' effects too."
    if len(swept) > MAX_INPUTS:
        text += f" These are the {MAX_INPUTS} of the {len(swept)} inputs that move {names[0]} most."
    return Chapter("Effect of the inputs", text.strip(), pictures)


def _one_of_each_measure(field: Field) -> list[str]:
    """Return the key measures, without the percentiles that are drawn as a band around another column."""
    first, *others = field.measures
    names = {measure_of(first): first}
    for name in others:
        measure = measure_of(name)
        names.setdefault(measure, field.spreads[measure].centre if measure in field.spreads else name)
    return list(names.values())


def _together(field: Field) -> set[str]:
    """The inputs that a table or a sample varies at once."""
    return set(field.varying) - {*field.table.grid, *field.table.optimised}


def _edges(field: Field, name: str) -> list[str]:
    return [edge for band in field.bands(name) for edge in band]


def _bands(field: Field, scale: Scale, name: str, rows: np.ndarray) -> list[list[np.ndarray]]:
    return [[field.places(scale, edge, rows) for edge in band] for band in field.bands(name)]


def _error_bars(
    field: Field, axes: Axes, across: np.ndarray, scale: Scale, name: str, rows: np.ndarray, colour: Any
) -> None:
    if name in field.table.simulated:
        axes.vlines(across, *field.interval(scale, name, rows), color=colour, linewidth=1)


def _levels(field: Field, name: str, on_grid: int, sampled: int) -> Levels:
    most = on_grid if name in field.table.grid else sampled
    return Levels(name, field.column(name), most, field.table.titled(name))


def _star(field: Field, axes: Axes, levels: Levels, scale: Scale, name: str) -> None:
    if field.best is not None:
        axes.plot(levels.position(levels.values[:1]), field.places(scale, name, field.rows[:1]), **BEST)


def _curves(field: Field, cells: Cells, names: list[str]) -> Picture:
    *splits, levels = cells.axes
    figure, all_axes = panels(len(names))
    curves = [curve[curve >= 0] for curve in np.atleast_2d(cells.rows)]
    # A few very poor designs would flatten the curves.
    kept = field.rows if field.best is None else field.rows[: len(field.rows) * 9 // 10]
    dots = spread_out(kept, MAX_DOTS if levels.binned and len(field.varying) > len(cells.axes) else 0)
    across = [field.table.read(levels.name, rows) for rows in (dots, *curves)]
    for axes, name in zip(all_axes, names, strict=True):
        scale = field.scale(name, _edges(field, name), np.concatenate([dots, *curves]))
        axes.plot(across[0], field.places(scale, name, dots), ".", color=GREY, markersize=3, rasterized=True)
        lines = []
        for rows, values in zip(curves, across[1:], strict=True):
            lines += axes.plot(values, field.places(scale, name, rows), marker="." if len(rows) < 60 else "")
            shade(axes, values, _bands(field, scale, name, rows), lines[-1].get_color())
            _error_bars(field, axes, values, scale, name, rows, lines[-1].get_color())
        _star(field, axes, levels, scale, name)
        levels.show(axes, "x")
        scale.show(axes.yaxis)
    caption = f"{listed(names)} against {levels.name}"
    for split in splits:
        figure.legend(lines, split.labels, title=shortened(split.title, 24), loc="outside right upper")
        caption += f", for each {split.name}"
    caption += f". At each point the other inputs are those that give the {field.goal}." if cells.shared else "."
    caption += about_bands([band for name in names for band in field.bands(name)])
    if len(dots):
        caption += f" Grey dots are a sample of the designs{'' if field.best is None else ', without the worst tenth'}."
    return picture(figure, caption)


def _choices(field: Field, cells: Cells) -> Picture:
    (levels,) = cells.axes
    figure, all_axes = panels(len(cells.spanned), height=3.6 if levels.crowded else 2.8)
    # A line would suggest that this input alone makes the difference.
    apart = levels.name in field.table.grid or len(_together(field)) < 2
    joined = apart and levels.values.dtype.kind in "if"
    for axes, (name, scale) in zip(all_axes, cells.spanned.items(), strict=True):
        axes.vlines(levels.centres, *cells.spans[name], color=GREY, linewidth=7)
        for low, high in _bands(field, scale, name, cells.rows):
            axes.bar(levels.centres, high - low, 0.3, low, color=BLUE, alpha=0.2, zorder=1.5)
            axes.use_sticky_edges = False  # or the axis would end at the foot of a bar
        axes.plot(levels.centres, field.places(scale, name, cells.rows), "o-" if joined else "o", color=BLUE)
        _error_bars(field, axes, levels.centres, scale, name, cells.rows, BLUE)
        _star(field, axes, levels, scale, name)
        levels.show(axes, "x")
        scale.show(axes.yaxis)
    caption = f"{listed(cells.spanned)} for each {levels.name}"
    caption += f" (the {'first' if field.best is None else 'best'} {len(levels)} of them)." if levels.cut else "."
    if cells.shared:
        caption += f" A grey bar spans all designs there, and the dot is the one with the {field.goal}."
    bands = [band for name in cells.spanned for band in field.bands(name)]
    return picture(figure, caption + about_bands(bands, "Blue shading"))


def _heat_map(field: Field, cells: Cells, name: str) -> Picture:
    up, across = cells.axes
    figure, (axes,) = panels(height=4)
    filled = cells.rows >= 0
    scale = field.scale(name, rows=cells.rows[filled])
    places = field.places(scale, name, cells.rows)
    known = places[~np.isnan(places)] if np.isfinite(places).any() else np.zeros(1)
    # Bright is good. A few very poor cells would otherwise take most of the colours.
    goal = field.goal if name == field.goal.column else natural_goal(field.table, name) or field.goal
    cut = 0 if across.labels or field.best is None or scale.kind != "even" else 10
    low, high = np.percentile(known, (cut, 100) if goal.maximize else (0, 100 - cut))
    colours = "viridis" if goal.maximize else "viridis_r"
    mesh = axes.pcolormesh(across.edges, up.edges, places, cmap=colours, vmin=low, vmax=high, rasterized=True)
    beyond = "min" if known.min() < low else "max" if known.max() > high else "neither"
    scale.show(figure.colorbar(mesh, extend=beyond).ax.yaxis)
    axes.grid(False)
    across.show(axes, "x")
    up.show(axes, "y")
    written = False
    # A cell has no room for an interval.
    if name not in field.table.simulated and across.labels and max(places.shape) <= MAX_CELLS_WRITTEN:
        values = finite(field.table.read(name, cells.rows[filled]))
        texts = [scale.brief(*pair) for pair in zip(values, places[filled], strict=True)]
        if written := max(map(len, texts)) * len(across) <= 48:
            for (row, column), text, colour in zip(
                np.argwhere(filled), texts, mesh.to_rgba(places[filled]), strict=True
            ):
                axes.text(column, row, text, ha="center", va="center", size=8, color="k" if colour[1] > 0.6 else "w")
    if field.best is not None:
        axes.plot(across.position(across.values[:1]), up.position(up.values[:1]) + 0.3 * written, **BEST)
    caption = f"{name} over {across.name} and {up.name}"
    caption += f", with the other inputs at the values that give the {field.goal}." if cells.shared else "."
    if np.isnan(places).any():
        caption += " A white cell was not tried, or has no finite result."
    return picture(figure, caption)
