"""Checks that phase-type times and arrival processes share."""

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Array, Number, as_array, is_zero, require_equal, require_nonnegative
from jaxrel.core.symbolic.algebra import TYPING_SLACK
from jaxrel.core.symbolic.tape import ROUNDING

RARE_SLACK = 1e-6  # the share of its own size by which a small part of a row may miss what the rest leaves for it
_ROW_ROUNDING = 4 * ROUNDING  # of a row's size; a diagonal such as 1 - 1e-20 cannot be written any better


def require_distribution(vector: Array, place: str) -> None:
    require_nonnegative(vector, place, "a probability must not be negative")
    total = sum(vector)
    require_equal(total, 1.0, place, "must sum to 1" + (f", not {total:.12g}" if isinstance(total, float) else ""))


def require_rest(
    stated: Number, rest: Number, row: Number, place: str, cause: str, scale: Number | None = None
) -> None:
    """Require that a `stated` part of a row, such as its exit, is the `rest` that the other entries leave.

    `row` is the size of the whole row. Beside that any rare exit is within the slack, however wrong it is, so the
    two must also agree in terms of `scale`, which by default is the part itself.
    """
    if is_zero(gap := stated - rest):
        return
    for slack in (TYPING_SLACK * row, RARE_SLACK * (stated if scale is None else scale) + _ROW_ROUNDING * row):
        for margin in (slack + gap, slack - gap):
            require_nonnegative(margin, place, cause)


def require_square(matrix: Array, order: int, place: str) -> None:
    if matrix.shape != (order, order):
        rows, columns = matrix.shape
        raise ConfigError(
            f"{place}: must be {order} by {order} to match the length of initial, not {rows} by {columns}"
        )


def moves_of(matrix: Array, discrete: bool, place: str) -> Array:
    """The checked rates between phases, or in discrete time the probabilities of a step."""
    if discrete:
        cause = "must not be negative: this model is in discrete time, so it takes probabilities, not continuous rates"
        require_nonnegative(matrix, place, cause)
        return matrix
    cause = "the diagonal must be negative: this model is in continuous time, so it takes rates, not probabilities"
    for phase, entry in enumerate(np.diagonal(matrix), 1):
        if isinstance(entry, float):
            require_nonnegative(-entry, f"{place}[{phase},{phase}]", cause)
    moves = matrix.copy()
    np.fill_diagonal(moves, 0.0)
    require_nonnegative(moves, place, "a rate must not be negative")
    return as_array(moves)
