"""Group designs by the value of an input, so that a plot costs the same for a million as for a thousand."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxrel.analysis.cells import readable
from jaxrel.analysis.report.canvas import axis_title, label, use_log

FEW = 8  # this many values can each have a colour or a label
MAX_LABELS = 16


class Levels:
    """`codes` gives each design's level, `centres` each level's place on an axis, and `edges` where levels meet.

    Values come best design first. More than `most` numbers are `binned`; of many labels only the best are kept,
    and the designs of the others have the code -1.
    """

    def __init__(self, name: str, values: np.ndarray, most: int) -> None:
        self.name, self.values = name, values
        self.codes, distinct = pd.factorize(values)
        self.labels: list[str] = []
        self.log = self.binned = False
        if values.dtype == object or len(distinct) <= FEW:
            kept = distinct[:MAX_LABELS]
            order = np.argsort(kept, kind="stable")
            self.codes = np.append(np.argsort(order), -1)[np.minimum(self.codes, len(kept))]
            self.labels = [label(readable(value, 4), 20) for value in kept[order]]
            self.centres = np.arange(len(kept), dtype=float)
            self.edges = np.arange(len(kept) + 1) - 0.5
            return
        distinct = np.sort(distinct).astype(float)
        self.log = looks_logarithmic(distinct)
        forth, back = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        self.binned = len(distinct) > most
        if self.binned:
            edges = np.linspace(forth(distinct[0]), forth(distinct[-1]), most + 1)
            centres = (edges[1:] + edges[:-1]) / 2
        else:
            centres = forth(distinct)
            inner = (centres[1:] + centres[:-1]) / 2
            edges = np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])
        self.centres, self.edges = back(centres), back(edges)
        self.codes = np.where(self.codes < 0, -1, np.searchsorted(self.edges[1:-1], values))

    def __len__(self) -> int:
        return len(self.centres)

    def position(self, designs: np.ndarray | int) -> np.ndarray:
        """Where these designs lie on the axis."""
        return self.codes[designs] if self.labels else self.values[designs]

    def influence(self, measure: np.ndarray) -> float:
        """How far the measure's mean differs between levels."""
        means = pd.Series(measure).groupby(self.codes).mean()
        return float(np.nan_to_num(means.max() - means.min()))

    def show(self, axes: Axes, which: str) -> None:
        """Put this input on the x or y axis."""
        axis = getattr(axes, f"{which}axis")
        axis.set_label_text(axis_title(self.name))
        if self.labels:
            crowded = which == "x" and max(map(len, self.labels)) * len(self) > 40
            axis.set_ticks(self.centres, self.labels, **({"rotation": 35, "ha": "right"} if crowded else {}))
            axes.set(**{f"{which}lim": self.edges[[0, -1]]})
        elif self.log:
            use_log(axes, which, self.centres)


def looks_logarithmic(ascending: np.ndarray) -> bool:
    """Whether the values are spread more evenly on a logarithmic scale."""
    low, middle, high = ascending[0], np.median(ascending), ascending[-1]
    if not 0 < 10 * low <= high:
        return False
    return bool(abs(np.log(middle / low) / np.log(high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5))


def best_in_cells(*axes: Levels) -> np.ndarray:
    """Return, for each combination of levels, the place of its best design in the ranking, or -1 if it has none."""
    designs = len(axes[0].codes)
    best = np.full([len(axis) + 1 for axis in axes], designs)  # the code -1 lands in the spare last cell
    np.minimum.at(best, tuple(axis.codes for axis in axes), np.arange(designs))
    best = best[(slice(-1),) * len(axes)]
    return np.where(best < designs, best, -1)


def values_at(values: np.ndarray, best: np.ndarray) -> np.ndarray:
    return np.where(best < 0, np.nan, values[best])
