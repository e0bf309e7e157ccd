"""PRISM models from text, and their chains as dense arrays."""

import numpy as np

from jaxrel.chain import matrices
from jaxrel.config import load_config
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.evaluate.structure import exact_structure


def config_of(folder, text, **keys):
    path = folder / "m.prism"
    path.write_text(text, "utf-8")
    return {"model": "prism", "file": str(path), **keys}


def structure_of(folder, text, **keys):
    return exact_structure(load_config(config_of(folder, text, **keys)))


def dense(structure, **constants):
    """The moves and the gauges, with these constants as symbols that are then given their values."""
    _, tape, chain, *_ = structure.describe(tuple((f"constants.{name}", ()) for name in constants))
    inputs = [np.array(list(constants.values()), float)] if constants else []

    def filled(terms):
        matrix = np.zeros(terms.shape)
        np.add.at(matrix, (terms.rows, terms.columns), terms.coefficients * evaluate(tape, terms.nodes, inputs))
        return matrix

    gauges = {name: filled(matrices.gauge_vector(chain, name))[:, 0] for name in chain.gauges}
    return filled(matrices.transitions(chain)), gauges
