"""Short periods in a discrete chain, which a rational step cannot follow."""

import numpy as np

from jaxrel.linalg.arrays import Flags
from jaxrel.solve.transient.accuracy import Demand, Errors, Ledger
from jaxrel.solve.transient.blocks import AugmentedGenerator, Reader

SMOOTH = 0.4  # radians per step, above which a smooth law has no oscillation

_ORDER = 6  # of the difference that shows one
_ROUNDING = 2e-14  # a difference this small, in the 1-norm, shows none


def is_smooth(chain: AugmentedGenerator, read: Reader, demand: Demand) -> tuple[Flags, Ledger]:
    """Whether a high difference of the law, its decay aside, is down to rounding; and the ledger with what is left."""
    engine, blocks, stay = chain.engine, demand.blocks, -0.5 * chain.leaving
    matrix = chain.jump_matrix(len(blocks), 0.5, stay, read)
    if not chain.subchain.closed:
        decay = engine.dot(matrix.apply(engine, blocks)[0], chain.one) / chain.mass(blocks)
        matrix = matrix._replace(stay=stay - decay)
    difference = engine.repeat(_ORDER, lambda laws: matrix.apply(engine, laws), blocks)
    small = (chain.norms(difference) <= _ROUNDING * demand.sizes).all(axis=1, keepdims=True)
    # A period among the rare states would be an error of the steps to come.
    values = read(blocks)[:, None]
    errors = Errors([np.sin(SMOOTH / 2) ** -_ORDER], [difference])
    met, ledger = demand.judge(errors, blocks, engine.xp.stack([values, 0 * values], axis=1))
    return small & met, ledger
