"""The states of a chain as a DataFrame, in the words of its legend."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrel.chain import Chain, matrices
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.evaluate.structure import ChainStructure, ComposedStructure, Inputs, Structure, shapes_of

if TYPE_CHECKING:
    import pandas as pd


def state_table(structure: Structure, inputs: Inputs) -> "pd.DataFrame":
    """A row for each state that can be reached while these inputs vary."""
    whole = structure.joint() if isinstance(structure, ComposedStructure) else structure
    if not isinstance(whole, ChainStructure):
        raise ConfigError("state_table: this plant is simulated, so it has no states")
    try:
        chain = whole.describe(shapes_of(inputs)).chain
        reached = matrices.reachable(chain)
    except LimitError as error:
        need = "all groups in one chain" if whole is not structure else "the chain written out"
        raise LimitError(f"state_table needs {need}: {error}") from None
    return _rows(chain, np.flatnonzero(reached))


def _rows(chain: Chain, states: np.ndarray) -> "pd.DataFrame":
    """A row for each of these states, which ascend. A time that is not running has the phase 0, or empty text."""
    import pandas as pd

    offsets = [block.offset for block in chain.blocks.values()]
    bounds = np.searchsorted(states, [*offsets, chain.size])
    cells, counts = [], []
    phases: dict[str, np.ndarray] = {}
    for (macro, block), first, end in zip(chain.blocks.items(), bounds[:-1], bounds[1:], strict=True):
        if first == end:
            continue
        cells.append(chain.legend.cells(macro))
        counts.append(end - first)
        within, stride = states[first:end] - block.offset, block.size
        for phase, law in block.phases.items():
            stride //= len(law)
            for name, values in chain.legend.columns(macro, phase, len(law)).items():
                if name not in phases:
                    phases[name] = np.full(len(states), "" if values.dtype == object else 0, values.dtype)
                phases[name][first:end] = values[within // stride % len(law)]
    table = pd.DataFrame(cells, index=range(len(cells))).take(np.repeat(np.arange(len(cells)), counts))
    # A model may have given a field the name of a phase's column.
    named = {f"{name}_" if name in table else name: values for name, values in phases.items()}
    return pd.concat([table.reset_index(drop=True), pd.DataFrame(named, index=range(len(states)))], axis=1)
