"""Write a model's chain as a DRN file, with its gauges, events and money as reward models."""

import os
import re
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxrel.chain import Chain, matrices
from jaxrel.chain.builder import REWARD
from jaxrel.config import Config, load_config
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Sparse
from jaxrel.evaluate.structure import exact_structure
from jaxrel.formats.saving import replacing

STORM_LABELS = ("init", "deadlock")


def export(
    config: str | os.PathLike | Mapping[str, Any] | Config,
    path: str | os.PathLike,
    *,
    overrides: Mapping[str, Any] | None = None,
) -> int:
    """Write a config's chain as a DRN file, for Storm.

    Args:
        config: the path of a TOML file, a dict of the same keys, or a `Config`.
        path: the file to write.
        overrides: values of inputs by name, as `--set` gives them.

    Returns:
        The number of states written.

    Examples:
        >>> import tempfile
        >>> config = {
        ...     "model": "vacation_standby",
        ...     "policy": {"units": 1},
        ...     "wear": {"initial": [1], "matrix": [[-1]], "repairable": [1], "non_repairable": [0]},
        ...     "repair": {"family": "exponential", "rate": 9},
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export(config, f"{folder}/unit.drn")
        2
    """
    loaded = load_config(config, overrides)
    chain = exact_structure(loaded).chain
    if chain.occasions:
        raise ConfigError("model: it has a calendar, and a DRN file cannot hold events at fixed times")
    kept = np.flatnonzero(matrices.reachable(chain))
    moves = _matrix(matrices.transitions(chain))[kept][:, kept]
    start = _vector(matrices.start_vector(chain))[kept]
    listed = [name for name in chain.gauges if name[0] != "_" and name not in chain.unlisted]
    gauges = {name: _vector(matrices.gauge_vector(chain, name))[kept] for name in listed}
    rates = {name: values[kept] for name, values in _rates(chain).items()}
    if np.count_nonzero(start) > 1:
        moves = _with_start_state(moves, start, chain.discrete)
        gauges, rates = ({name: _with_start_mean(part[name], start) for name in part} for part in (gauges, rates))
        initial = 0
    else:
        initial = int(start.argmax())

    rewards: dict[str, np.ndarray] = {}
    labels = {"init": np.arange(moves.shape[0]) == initial}
    for name, values in {**gauges, **rates}.items():
        word = _identifier(name, rewards)
        rewards[word] = values
        if name in gauges and (marked := _marked(values)) is not None:
            labels[word] = marked
    comments = [
        f"Exported by jaxrel from the model {loaded.model.name!r}",
        f"Paid at time 0, and so in no reward model: {_number(float(chain.initial_cost))}",
    ]
    inputs = [*loaded.files, *([config] if isinstance(config, str | os.PathLike) else [])]
    with replacing(Path(path), map(Path, inputs)) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"// {comment}\n" for comment in comments)
        file.writelines(_lines(_with_loops(moves, chain.discrete), chain.discrete, rewards, labels))
    return int(moves.shape[0])


def _matrix(terms: Sparse) -> sparse.csr_array:
    return sparse.csr_array((terms.coefficients, (terms.rows, terms.columns)), terms.shape)


def _vector(terms: Sparse) -> np.ndarray:
    return np.bincount(terms.rows, terms.coefficients, terms.shape[0]).astype(float)


def _rates(chain: Chain) -> dict[str, np.ndarray]:
    """Events and money per time in each state. DRN has no rewards on single moves, so rates stand for them."""
    rates = {f"{name}_rate": _vector(matrices.event_vector(chain, name)) for name in chain.events if name[0] != "_"}
    if REWARD in chain.gauges or chain.event_costs:
        rates["profit_rate"] = profit = _vector(matrices.profit_vector(chain))
        # Storm's transient analysis of a CTMC does not settle on negative rewards.
        rates["profit_gain"], rates["profit_loss"] = np.maximum(profit, 0), np.maximum(-profit, 0)
        if chain.discrete and REWARD in chain.gauges:
            rates["profit_of_state"] = _vector(matrices.gauge_vector(chain, REWARD))
    return rates


def _with_start_state(moves: sparse.csr_array, start: np.ndarray, discrete: bool) -> sparse.csr_array:
    """Put first a state that stands for the start distribution, which DRN cannot express.

    It is left at the first tick of a clock at least as fast as any state it stands for, to where one step of the
    uniformised chain leads. Every expected value at every time is thus exactly that from the distribution.
    """
    leaving = moves.sum(axis=1)
    pace = 1.0 if discrete else leaving[start > 0].max() or 1.0
    row = start @ moves + start * np.maximum(pace - leaving, 0)
    entered = sparse.vstack([sparse.csr_array(row[None, :]), moves])
    return sparse.hstack([sparse.csr_array((len(start) + 1, 1)), entered], format="csr")


def _with_start_mean(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    possible = values[start > 0]
    return np.append(possible[0] if (possible == possible[0]).all() else start @ values, values)


def _with_loops(moves: sparse.csr_array, discrete: bool) -> sparse.csr_array:
    """Storm wants the chance of staying put in discrete time, and some move from every state."""
    leaving = moves.sum(axis=1)
    loops = np.maximum(1 - leaving, 0) if discrete else (leaving == 0) * 1.0
    # What rounding leaves of a full row is no move.
    whole = sparse.csr_array(moves + sparse.diags_array(np.where(loops > 1e-15, loops, 0)))
    whole.eliminate_zeros()
    whole.sort_indices()
    return whole


def _marked(values: np.ndarray) -> np.ndarray | None:
    """The states where a gauge is 1, if it is 0 in all others."""
    ones = np.abs(values - 1) < 1e-14
    return ones if (ones | (values == 0)).all() else None


def _identifier(name: str, taken: Container[str]) -> str:
    """The nearest free name that Storm's properties can mention."""
    word = re.sub(r"[^A-Za-z0-9_]|^(?=[0-9])", "_", name)
    while word in taken or word in STORM_LABELS:
        word += "_"
    return word


def _number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(value + 0.0).removesuffix(".0")


def _lines(
    moves: sparse.csr_array, discrete: bool, rewards: dict[str, np.ndarray], labels: dict[str, np.ndarray]
) -> Iterator[str]:
    size = moves.shape[0]
    yield f"@type: {'DTMC' if discrete else 'CTMC'}\n@parameters\n\n@reward_models\n{' '.join(rewards)}\n"
    yield f"@nr_states\n{size}\n@nr_choices\n{size}\n@model\n"
    earned = np.reshape(list(rewards.values()), (len(rewards), size)).T
    marks, names = np.array(list(labels.values())).T, np.array(list(labels))
    for state in range(size):
        row = slice(*moves.indptr[state : state + 2])
        values = moves.data[row].tolist()
        words = [f"state {state}"] + [f"!{_number(sum(values))}"] * (not discrete)
        words += [f"[{', '.join(map(_number, earned[state].tolist()))}]"] * bool(rewards)
        yield " ".join([*words, *names[marks[state]]]) + "\n\taction 0\n"
        for target, value in zip(moves.indices[row].tolist(), values, strict=True):
            yield f"\t\t{target} : {_number(value)}\n"
