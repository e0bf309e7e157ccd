"""Numbers that depend on the continuous inputs.

A model is described once, in plain NumPy. Whatever depends on an input that varies is a `Symbol`, and everything
else is a float. The pattern of the chain is thus exact for every value that the inputs can take.
"""

from jaxrel.core.symbolic.algebra import (
    Array,
    Number,
    as_array,
    is_zero,
    remainder,
    require_equal,
    require_nonnegative,
    require_positive,
    sojourn_times,
)
from jaxrel.core.symbolic.sparse import Sparse
from jaxrel.core.symbolic.tape import ONE, Symbol, Tape

__all__ = [
    "ONE",
    "Array",
    "Number",
    "Sparse",
    "Symbol",
    "Tape",
    "as_array",
    "is_zero",
    "remainder",
    "require_equal",
    "require_nonnegative",
    "require_positive",
    "sojourn_times",
]
