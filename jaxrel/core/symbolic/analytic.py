"""A vector-valued analytic function of one number, recorded as a single operation so that the tape stays shallow.

In NumPy it is differentiated by the complex step, f'(x) ≈ Im f(x + ih) / h, which subtracts nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.core.symbolic.tape import Call, Operand, Symbol, operand

_STEP = 1e-30  # the imaginary step; its square is lost beside 1, so the derivative is exact to rounding


@dataclass(frozen=True)
class _AnalyticCall(Call):
    """Equal for one function of one argument, so that like times share their nodes."""

    function: Callable[[Any], Any]
    argument: Operand
    scratch: int

    def values(self, operands: Any) -> Any:
        return self.function(operands[0])

    def duals(self, operands: np.ndarray) -> np.ndarray:
        # The complex step (Squire and Trapp, SIAM Review 40, 1998).
        stepped = self.function(operands[0, :, 0] + _STEP * 1j)
        duals = (stepped.imag / _STEP)[..., None] * operands[0]
        duals[..., 0] = stepped.real
        return duals


def analytic(function: Callable[[Any], Any], argument: Symbol, length: int) -> np.ndarray:
    """The `length` results of a function, as Symbols.

    It takes an array of JAX or NumPy, real or complex, and gives its results along a new first axis.
    """
    call = _AnalyticCall(function, operand(argument), scratch=6 * length)
    nodes = argument.tape.call(call, [argument], length)
    return np.array([Symbol(argument.tape, 1.0, node) for node in nodes.tolist()], object)
