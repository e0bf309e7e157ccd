"""Each model's chain against the same system enumerated state by state. No solver of jaxrel's is involved."""

import numpy as np
import pytest
from enumerated import enumerate_states
from enumerated.table import Table
from random_configs import MODELS, random_config

from jaxrel.chain import matrices
from jaxrel.chain.builder import REWARD
from jaxrel.config import load_config
from jaxrel.evaluate.structure import exact_structure


def tabulate(chain):
    def column(vector):
        return vector.dense().ravel()

    moves, reward = matrices.transitions(chain).dense(), column(matrices.gauge_vector(chain, REWARD))
    return Table(
        discrete=chain.discrete,
        generator=moves - np.diag(moves.sum(axis=1)),
        start=column(matrices.start_vector(chain)),
        gauges={name: column(matrices.gauge_vector(chain, name)) for name in chain.gauges if name[0] != "_"},
        events={name: column(matrices.event_vector(chain, name)) for name in chain.events},
        reward=reward,
        event_cost=reward - column(matrices.profit_vector(chain)),
        initial_cost=chain.initial_cost,
    )


def assert_same(found, expected):
    """The enumeration leaves out what never happens, which the model must report as 0."""
    assert found == pytest.approx(dict.fromkeys(found, 0.0) | expected, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("model", MODELS)
def test_a_random_config_equals_its_enumeration(model, seed):
    config = random_config(model, seed)
    structure, plain = exact_structure(load_config(config)), enumerate_states(config)
    table = tabulate(structure.chain)
    assert_same(table.stationary(), plain.table.stationary())
    assert_same(table.transient(4), plain.table.transient(4))
    if model == "k_out_of_n":
        assert structure.states == len({(shock, tuple(sorted(sound)), *rest) for shock, sound, *rest in plain.states})
    else:
        assert structure.states == len(plain.states)
    if table.discrete:
        reached = matrices.reachable(structure.chain)
        assert matrices.moves(structure.chain).dense().sum(axis=1)[reached] == pytest.approx(1, abs=1e-12)
