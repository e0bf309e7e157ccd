"""Where the values of a measure go on an axis or a colour bar: evenly, by decades, or by nines."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, Locator, MaxNLocator

from jaxrel.analysis.cells import counted, readable
from jaxrel.analysis.report.canvas import axis_title
from jaxrel.analysis.table import Table
from jaxrel.analysis.ties import accuracy, noise, shortfall

_NINES_WRITTEN_OUT = 7


@dataclass(frozen=True)
class Scale:
    """Plots are drawn in places, which `place` gives for values, and `show` labels with values again.

    On a scale of decades or nines, a place is `sign` times the log of the distance from 0 or from 1, so that it rises
    with the value. A distance of 0 has the log `floor`. On a flat scale, all values are equal to `level`.
    """

    title: str
    kind: Literal["even", "flat", "decades", "nines"] = "even"
    sign: int = 1
    least: float = 0.0  # the log of the least distance that is not 0
    floor: float = -math.inf
    level: float = 0.0

    @classmethod
    def fit(cls, table: Table, title: str, values: np.ndarray, complements: np.ndarray | None = None) -> "Scale":
        """Choose the scale for these values. `complements` are 1 less the values, with all their digits."""
        known = np.isfinite(values)
        values, gaps = values[known], shortfall(values, complements)[known]
        if not len(values):
            return cls(title)
        same_gaps = complements is None or np.ptp(gaps) <= accuracy(table) * np.abs(gaps).max()
        if np.ptp(values) <= noise(table, values).max() and same_gaps:
            return cls(title, "flat", level=float(np.median(values)))
        if values.min() >= 0 and gaps.min() > -1e-12 and np.median(gaps) < 0.1 and (gaps > 0).any():
            least = gaps[gaps > 0].min()
            if gaps.max() < 1e-5 or least < min(1e-3, gaps.max() / 10):
                return cls(title, "nines", -1)._reaching(gaps)
        if values.min() >= 0 or values.max() <= 0:
            sizes = np.abs(values[values != 0])
            if sizes.max() / (300 if np.median(sizes) < sizes.max() / 10 else 1e4) > sizes.min():
                return cls(title, "decades", 1 if values.max() > 0 else -1)._reaching(np.abs(values))
        return cls(title)

    def _reaching(self, distances: np.ndarray) -> "Scale":
        logs = np.log10(distances[distances > 0])
        return replace(self, least=logs.min(), floor=logs.min() - max(0.12 * np.ptp(logs), 0.3))

    def place(self, values: np.ndarray, complements: np.ndarray | None = None) -> np.ndarray:
        """NaN, which leaves a gap, stands for infinity too."""
        values = np.where(np.isfinite(values), values, np.nan)
        if self.kind in ("even", "flat"):
            return values if self.kind == "even" else 0 * values
        distances = shortfall(values, complements) if self.kind == "nines" else self.sign * values
        with np.errstate(divide="ignore"):
            return self.sign * np.maximum(np.log10(np.maximum(distances, 0)), self.floor)

    def show(self, axis: Axis) -> None:
        """Label an axis whose data are places."""
        remark = {"decades": " (log scale)", "nines": " (by nines)"}.get(self.kind, "")
        axis.set_label_text(axis_title(self.title + remark))
        most = 4 if axis.axis_name == "x" else 7  # type: ignore[attr-defined]
        if self.kind == "flat":
            axis.set_major_locator(FixedLocator([0]))
            axis.set_major_formatter(FuncFormatter(lambda *_: readable(self.level)))
        elif self.kind == "even":
            low, high = axis.get_data_interval()
            short = 1e-2 < high - low < 1e5 and max(-low, high) < 100 * (high - low)  # then more labels fit
            axis.set_major_locator(MaxNLocator(7 if short else most, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(FuncFormatter(lambda place, _: _tick(place, axis)))
        else:
            axis.set_major_locator(_LogTicks(self, most))
            axis.set_major_formatter(FuncFormatter(lambda place, _: self._label(self.sign * place, axis)))

    def brief(self, value: float, place: float) -> str:
        """Write a value in the little room of a cell."""
        if math.isnan(place):
            return ""
        if self.kind == "nines" and 4 < place < -self.floor:
            return f"{place:.1f} nines"
        return readable(value, 4 if value == 0 or 1e-3 <= abs(value) < 1e9 else 2)

    def _label(self, log: float, axis: Axis) -> str:
        distance = 0.0 if log <= self.floor else float(f"{10**log:.12g}")
        if self.kind == "decades":
            return f"{self.sign * distance + 0.0:.6g}"
        nines = [place for place in axis.get_majorticklocs() if -place > self.floor]  # all are written one way
        if distance in (0, 1) or max(nines, default=0) <= _NINES_WRITTEN_OUT:
            return f"{1 - distance:.13g}"
        if np.allclose(nines, np.round(nines), rtol=0, atol=1e-12):
            return counted(-round(log), "nine")
        return f"1 − {distance:.12g}"


def _tick(value: float, axis: Axis) -> str:
    """Write a tick in full, as a factor in the corner is easy to miss, with the decimals of its neighbours."""
    ticks = axis.get_majorticklocs()
    step, size = np.ptp(ticks) / max(len(ticks) - 1, 1), np.abs(ticks).max()
    if not step:
        return readable(value)
    mantissa, exponent = f"{step:.1e}".split("e")
    decimals = mantissa.endswith("5") - int(exponent)
    value = round(value, decimals) + 0.0
    return f"{value:.{max(decimals, 0)}f}" if 1e-4 <= size < 1e9 else f"{value:.12g}"


class _LogTicks(Locator):
    """Round distances: whole decades, or 1, 2 and 5 in each, or even steps within one."""

    def __init__(self, scale: Scale, most: int) -> None:
        self._scale, self._most = scale, most

    def __call__(self) -> list[float]:
        assert self.axis
        scale = self._scale
        edge, high = sorted(scale.sign * np.array(self.axis.get_view_interval()))
        has_zero = edge <= scale.floor
        low = scale.least - 0.4 * (scale.least - scale.floor) if has_zero else edge
        if high - low > 2.2:
            logs = np.array(MaxNLocator(self._most + 1, integer=True).tick_values(low, high))
        elif high - low > 0.9:
            decades = np.arange(math.floor(low), math.ceil(high) + 1)
            logs = (decades[:, None] + np.log10([1, 2, 5] if self._most > 5 else [1, 3])).ravel()
        else:
            distances = np.array(MaxNLocator(min(self._most, 5), steps=[1, 2, 5, 10]).tick_values(10**low, 10**high))
            logs = np.log10(distances[distances > 0])
        inside = [
            log for log in logs if low <= log <= high and log > scale.floor and (log <= 0 or scale.kind != "nines")
        ]
        return [scale.sign * log for log in inside + [scale.floor] * bool(has_zero)]
