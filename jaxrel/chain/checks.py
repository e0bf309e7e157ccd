"""Check that a user's description is a Markov chain.

The initial distribution must be a probability vector, the off-diagonal rates must not be negative, and the rows of each
matrix of probabilities must sum to at most 1. Constant entries are checked at once. An entry that depends on the inputs
becomes a condition on the tape of expressions, and is checked for each design.
"""

from collections.abc import Iterator

import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import Chain
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Number, Sparse, require_equal, require_nonnegative
from jaxrel.core.symbolic.algebra import TYPING_SLACK


def check_chain(chain: Chain) -> None:
    """Raise ConfigError for a fault in the constants, and add to the tape the checks that depend on inputs."""
    if not isinstance(chain, Chain):
        raise ConfigError(f"model: its description must return a Chain, not {type(chain).__name__}")
    if not chain.starts:
        raise ConfigError("model: the chain has nowhere to begin; call its `start`")
    if chain.verified:
        return
    start = matrices.start_vector(chain)
    for state, chance in _distinct(start):
        require_nonnegative(chance, _place(chain, state), "the chance of starting here is negative")
    total = start.moved((1, 1), 0, 0).merged().dense()[0, 0]
    require_equal(total, 1.0, "model", "the chances of the starting states do not sum to 1")
    if matrices.count_entries(chain) <= limits.MAX_FORMED_ENTRIES:
        for state, rate in _distinct(matrices.transitions(chain)):
            require_nonnegative(rate, _place(chain, state), "a move from it is negative or not finite")
    for name, occasion in chain.occasions.items():
        for state, chance in _distinct(matrices.expand(occasion.jumps, (chain.size, chain.size))):
            require_nonnegative(chance, _place(chain, state), f"the chance of a jump on '{name}' is negative")
        for state, total in _distinct(matrices.row_sums(occasion.jumps, chain.size)):
            require_nonnegative(1 + TYPING_SLACK - total, _place(chain, state), f"its jumps on '{name}' sum past 1")
    if chain.discrete:
        for state, total in _distinct(matrices.row_sums(chain.moves, chain.size)):
            require_nonnegative(1 + TYPING_SLACK - total, _place(chain, state), "its moves' chances sum past 1")


def _distinct(matrix: Sparse) -> Iterator[tuple[int, Number]]:
    """A row and the value of each entry that could fail a check: the extreme constants, and all that vary."""
    if not len(matrix):
        return
    first = np.flatnonzero(np.diff(matrix.rows, prepend=-1) | np.diff(matrix.columns, prepend=-1))
    varies = np.maximum.reduceat(matrix.nodes, first) > 0
    if len(constants := first[~varies]):
        for term in constants[[matrix.coefficients[constants].argmin(), matrix.coefficients[constants].argmax()]]:
            yield matrix.rows[term], float(matrix.coefficients[term])
    if matrix.tape:
        terms, seen = list(zip(matrix.coefficients.tolist(), matrix.nodes.tolist(), strict=True)), set()
        for begin, end in zip(first[varies], np.append(first[1:], len(matrix))[varies], strict=True):
            if (entry := tuple(terms[begin:end])) not in seen:
                seen.add(entry)
                yield matrix.rows[begin], matrix.tape.total(entry)


def _place(chain: Chain, state: int) -> str:
    macro = next(macro for macro, block in chain.blocks.items() if state < block.offset + block.size)
    return f"macro-state {macro!r}"
