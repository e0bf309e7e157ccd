"""Forward-mode derivatives of a tape in NumPy, by dual numbers.

Each node carries its value and its derivatives along several directions, and each operation applies the chain rule
(Griewank and Walther, Evaluating Derivatives, 2008, chapter 3).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel.core.symbolic.evaluate import apply, walk
from jaxrel.core.symbolic.tape import Call, Operation, Tape

# A root has no finite slope at 0. Its slope this near to 0 stands in, so that a search can rest on a bound of 0.
_NEAR_ZERO = 1e-100

# The partial derivatives of each operation by its operands, from its value and theirs. A sum is linear: it needs none.
_PARTIALS: dict[Operation, Callable[..., tuple[Any, ...]]] = {
    Operation.PRODUCT: lambda value, x, y: (y, x),
    Operation.RECIPROCAL: lambda value, x: (-value * value,),
    Operation.EXP: lambda value, x: (value,),
    Operation.LOG: lambda value, x: (1 / x,),
    Operation.POWER: lambda value, x, y: (_power_slope(x, y), _times(np.log(x), value)),
    Operation.REMAINDER: lambda value, rest, size: (1.0, 0.0),  # dropping the rounding leaves the slope as it is
    Operation.MAGNITUDE: lambda value, x: (np.sign(x),),
    # At a tie each operand has half the slope, as in JAX.
    Operation.MINIMUM: lambda value, x, y: (np.heaviside(y - x, 0.5), np.heaviside(x - y, 0.5)),
    Operation.MAXIMUM: lambda value, x, y: (np.heaviside(x - y, 0.5), np.heaviside(y - x, 0.5)),
}


@np.errstate(all="ignore")
def differentiate(
    tape: Tape, nodes: Sequence[int] | np.ndarray, inputs: np.ndarray, tangents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of `nodes`, and their derivatives along several directions at once.

    Args:
        inputs: shape (inputs of the tape, designs).
        tangents: the inputs' own derivatives, which broadcast to (inputs of the tape, designs, directions).

    Returns:
        Values of shape (nodes, designs), and derivatives of shape (nodes, designs, directions).
    """
    # A dual number is its value, then its derivatives, along the last axis. The first row is the node ONE.
    duals = np.zeros((1 + len(inputs), inputs.shape[1], 1 + tangents.shape[-1]))
    duals[0, :, 0], duals[1:, :, 0], duals[1:, :, 1:] = 1.0, inputs, tangents
    found = walk(tape, nodes, [duals[1:]], duals[:1], np, _chain_rule)
    return found[..., 0], found[..., 1:]


def _chain_rule(kind: Operation | Call, *duals: np.ndarray) -> np.ndarray:
    if isinstance(kind, Call):
        return kind.duals(*duals)
    operands = [dual[..., :1] for dual in duals]
    value = apply(kind, operands)
    pairs = list(zip(_PARTIALS[kind](value, *operands), duals, strict=True))
    result = pairs[0][0] * pairs[0][1]
    for partial, dual in pairs[1:]:
        result += partial * dual
    if np.isnan(result).any():  # an operand that stands still adds nothing, even where its partial is not finite
        result = np.sum([_times(partial, dual) for partial, dual in pairs], axis=0)
    result[..., :1] = value
    return result


def _power_slope(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    return exponent * np.where((base == 0) & (exponent < 1), _NEAR_ZERO, base) ** (exponent - 1)


def _times(factor: Any, weight: np.ndarray) -> np.ndarray:
    """The product, which is 0 wherever `weight` is."""
    return np.where(weight == 0, 0.0, factor * weight)
