"""How sure a search on a simulated plant is of an optimum, in words."""

import json
import math

import numpy as np

from jaxrel.analysis.cells import listed, printable, readable
from jaxrel.analysis.table import Table


def sureness_notes(table: Table, row: int) -> list[str]:
    """Return a sentence on the optimum of this design, and one on each constraint; none if it was not simulated."""

    def number(name: str) -> float:
        return float(table.file[f"optimize/{name}"][row])

    if "optimize/gap" not in table.file or math.isnan(error := float(table.file["error/objective"][row])):
        return []
    note = f"design {row} is simulated. At 95% confidence, its objective is {_interval(number('objective'), error)}"
    if not math.isnan(gap := number("gap")):
        ranges = []
        for name in table.document["optimize"]["over"]:
            low, high = (readable(table.read(f"{end}.{name}", np.array([row]))[0], 4) for end in ("low", "high"))
            ranges.append(f"{name} = {low}" if low == high else f"{name} from {low} to {high}")
        note += f", and the true optimum nearby is at most {readable(gap, 2)} better, with {listed(ranges)}"
    notes = [note]
    for index, text in enumerate(json.loads(table.attrs["subject_to"]), 1):
        margin, width = number(f"margin_{index}"), number(f"margin_error_{index}")
        verdict = "holds" if margin >= width else "is broken" if margin < -width else "may or may not hold"
        beyond = " beyond its interval" if 0 < width <= abs(margin) else ""
        notes.append(f"{text} {verdict}{beyond}: its margin is {_interval(margin, width)}")
    return [printable(note) for note in notes]


def _interval(value: float, error: float) -> str:
    """With two digits of the error, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return readable(value, 6) + (" +/- inf" if error else "")
    places = 1 - math.floor(math.log10(error))
    return f"{round(value, places) + 0.0:.12g} +/- {round(error, places):.12g}"
