"""`jaxrel eval --states`: the likeliest states in the long run, and the likeliest down states."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel.analysis.cells import printable, readable
from jaxrel.cli.terminal import print_table
from jaxrel.evaluate.structure import Structure

if TYPE_CHECKING:
    import pandas as pd

MOST_SHOWN = 10
_PHASE, _PHASES = "_phase", "_phases"


class Ranking(NamedTuple):
    """The likeliest of `among` states, which together have the probability `total`."""

    among: int
    total: float
    states: list[dict[str, Any]]  # each with its `row`, `probability`, `words` and the columns of its `state`


class Likeliest(NamedTuple):
    all: Ranking
    down: Ranking | None  # None if the model does not say what is down


def likeliest(structure: Structure, backend: str) -> Likeliest | None:
    """None if the design fails."""
    from jaxrel.evaluate.system import System  # only now: bad input must not wait for JAX

    system = System(structure, backend, few_solves=True)
    table, chances = system.state_table(), np.asarray(system.distribution())
    if np.isnan(chances).any():
        return None
    every = _ranking(structure, table, chances, np.arange(len(table)))
    if "availability" not in structure.measures.means:
        return Likeliest(every, None)
    return Likeliest(every, _ranking(structure, table, chances, np.flatnonzero(system.gauge("availability") == 0)))


def _ranking(structure: Structure, table: "pd.DataFrame", chances: np.ndarray, rows: np.ndarray) -> Ranking:
    first = [row for row in rows[np.argsort(-chances[rows], kind="stable")[:MOST_SHOWN]].tolist() if chances[row] > 0]
    states = [{name: _plain(column.iloc[row]) for name, column in table.items()} for row in first]
    model = structure.config.model
    words = _of_plant if model.plant else _of_variables if model.name == "prism" else _of_fields
    shown = [
        {"row": row, "probability": float(chances[row]), "words": words(state) or "the only state", "state": state}
        for row, state in zip(first, states, strict=True)
    ]
    return Ranking(len(rows), float(chances[rows].sum()), shown)


def _plain(cell: Any) -> Any:
    """A cell as JSON can hold it; None for a field that this macro-state lacks."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    return cell if isinstance(cell, str | int | float | None) else str(cell)


def _of_variables(state: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={readable(value)}" for name, value in state.items())


def _of_fields(state: Mapping[str, Any]) -> str:
    """As in "units: 3; queue: repair; away: no; wear phase 2"."""
    words = []
    for name, value in state.items():
        if value in (None, "") or (name.endswith(_PHASE) and not value):
            continue
        if name.endswith(_PHASES) or (name == "state" and isinstance(value, str)):
            words.append(str(value))
        elif name == "state" or name.endswith(_PHASE):
            words.append(f"{name.replace('_', ' ')} {value}")
        else:
            words.append(f"{name.replace('_', ' ')}: {('no', 'yes')[value] if isinstance(value, bool) else value}")
    return "; ".join(words)


def _of_plant(state: Mapping[str, Any]) -> str:
    """As in "pumps: 2 running, 1 in repair, repair phase 2; mechanic: away"."""
    columns = [(*name.rsplit(".", 1), value) for name, value in state.items()]
    groups = {subject for subject, condition, _ in columns if condition == "running"}
    subjects = defaultdict(list)
    for subject, condition, value in columns:
        if not value or condition.endswith(_PHASES):
            continue
        words = condition.replace("_", " ")
        if condition.endswith(_PHASE):
            words = f"{words} {value}"
        elif condition == "parts_on_order" or (subject in groups and condition != "call_for_backup"):
            phases = state.get(f"{subject}.{condition}{_PHASES}")
            words = f"{value} {words.replace('parts ', 'part ') if value == 1 else words}" + f" ({phases})" * bool(
                phases
            )
        subjects[subject].append(words)
    return "; ".join(f"{subject}: {', '.join(words)}" for subject, words in subjects.items())


def states_as_json(found: Likeliest | None) -> dict[str, Any] | None:
    return found and {name: ranking and ranking._asdict() for name, ranking in found._asdict().items()}


def print_states(found: Likeliest) -> None:
    rows = [[readable(one["probability"]), printable(one["words"])] for one in found.all.states]
    title = f"\nThe likeliest states in the long run, {len(rows)} of {found.all.among:,}:"
    print_table(title, [["probability", "state"], *rows], left=(0, 1))
    if not (down := found.down):
        return
    if not down.states:
        print("\nIn the long run, no down state has a probability above 0.")
        return
    rows = [
        [readable(one["probability"]), f"{100 * one['probability'] / down.total:.3g}%", printable(one["words"])]
        for one in down.states
    ]
    title = f"\nThe likeliest down states, {len(rows)} of {down.among:,}:"
    print_table(title, [["probability", "of downtime", "state"], *rows], left=(0, 2))
