"""Checks and small linear solves that work alike on floats and on symbols.

A check of a constant raises an error at once; that of a symbol is put on the tape, and gives each design a status. The
solves find the mean time in each phase of a phase-type distribution by GTH elimination (Grassmann, Taksar and Heyman,
1985). It needs no pivoting, and so no comparison of values that are not yet known.
"""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic.tape import ROUNDING, Check, Operation, Symbol, operand

Number: TypeAlias = float | Symbol
Array: TypeAlias = np.ndarray  # of floats, or of objects if any entry is a Symbol

TYPING_SLACK = 1e-9  # how far numbers that were typed to a few digits may miss their sum
PHASE_LEAK = 1e-120  # keeps a time that never ends finite, so that no 0 * inf arises
NEVER = 1e100  # a sojourn time above this is one that only the leak ends
_RESTART = 1e-60  # a leak for shares of time, large enough that their third derivatives do not overflow


def as_array(values: Any) -> Array:
    """An array of floats, or of objects if any entry is a Symbol."""
    array = np.asarray(values)
    if array.dtype == object and any(isinstance(entry, Symbol) for entry in array.flat):
        return array
    return array.astype(float, copy=False)


def is_zero(values: Any) -> bool:
    """Whether a number, or a whole array, is 0 whatever the inputs."""
    array = as_array(values)
    return array.dtype != object and not array.any()


def remainder(total: Number, parts: Iterable[Number]) -> Number:
    """`total` less the parts, and exactly 0 where only rounding is left: the exit rate of a row, say."""
    terms = [total, *(-part for part in parts)]
    tape = next((term.tape for term in terms if isinstance(term, Symbol)), None)
    if tape is None:
        values = as_array(terms)
        left, size = math.fsum(values), np.abs(values).sum()
        return 0.0 if -TYPING_SLACK * size <= left <= ROUNDING * size else left
    rest = tape.total(map(operand, terms))
    if not isinstance(rest, Symbol) or tape.kinds[rest.node] is not Operation.SUM:
        return rest
    # The terms that did not cancel set the scale of the rounding.
    size = tape.total(
        (abs(coefficient), node and tape.node(Operation.MAGNITUDE, ((1.0, node),)))
        for coefficient, node in tape.operands[rest.node]
    )
    return Symbol(tape, 1.0, tape.node(Operation.REMAINDER, (operand(rest), operand(size))))


def difference(left: Number, right: Number) -> Number:
    """`left - right`, where the two may share a slope, as min(x, 3) and min(x, 2) do for a small x.

    Reverse mode would send a large cotangent down each side, and lose any small slope beside them. So the tape marks
    the result as one to be differentiated in forward mode.
    """
    result = left - right
    if isinstance(left, Symbol) and isinstance(right, Symbol) and isinstance(result, Symbol):
        tape, terms = result.tape, result.tape.operands[result.node]
        if tape.kinds[result.node] is Operation.SUM and any(tape.operands[node] for _, node in terms):
            tape.differences.add(result.node)
    return result


def minimum(left: Number, right: Number) -> Number:
    return _extreme(Operation.MINIMUM, np.minimum, left, right)


def maximum(left: Number, right: Number) -> Number:
    return _extreme(Operation.MAXIMUM, np.maximum, left, right)


def _extreme(kind: Operation, of_floats: np.ufunc, left: Number, right: Number) -> Number:
    symbol, other = (left, right) if isinstance(left, Symbol) else (right, left)
    if not isinstance(symbol, Symbol):
        return float(of_floats(symbol, other))
    if not isinstance(other, Symbol) and not math.isfinite(other):  # it would spoil the derivative
        return symbol if of_floats(other, 0.0) == 0 else other
    return Symbol(symbol.tape, 1.0, symbol.tape.node(kind, (operand(symbol), operand(other))))


def _require(values: Any, strict: bool, place: str, cause: str) -> None:
    array = as_array(values)
    for index in np.ndindex(array.shape):
        entry = array[index]
        if isinstance(entry, Symbol) or not (0 < entry < math.inf or (entry == 0 and not strict)):
            where = f"{place}[{','.join(str(i + 1) for i in index)}]" if index else place
            if not isinstance(entry, Symbol):
                raise ConfigError(f"{where}: {cause}")
            entry.tape.checks.append(Check(operand(entry), strict, f"{where}: {cause}"))


def require_nonnegative(values: Any, place: str, cause: str = "must not be negative") -> None:
    """Raise ConfigError for a negative constant. For a Symbol, each design that fails gets a status instead."""
    _require(values, False, place, cause)


def require_positive(values: Any, place: str, cause: str = "must be positive") -> None:
    """As `require_nonnegative`, but 0 fails too."""
    _require(values, True, place, cause)


def require_equal(left: Any, right: Any, place: str, cause: str, scale: Any = 1.0) -> None:
    """As `require_nonnegative`, for numbers that must agree to 1e-9 of a non-negative `scale`."""
    gap = as_array(left) - as_array(right)
    if not is_zero(gap):
        require_nonnegative(TYPING_SLACK * as_array(scale) + gap, place, cause)
        require_nonnegative(TYPING_SLACK * as_array(scale) - gap, place, cause)


def sojourn_times(initial: Array, moves: Array, exits: Array) -> Array:
    """The mean time spent in each phase before an exit, by GTH elimination; the diagonal of `moves` is ignored."""
    order = len(initial)
    kind = as_array([*initial, *moves.flat, *exits]).dtype
    rates, times, leaving = moves.astype(kind), initial.astype(kind), exits.astype(kind)
    inverse_pivots = np.zeros(order, kind)
    for k in range(order):
        onward = [j for j in range(k + 1, order) if not is_zero(rates[k, j])]
        inverse_pivots[k] = 1 / (sum(rates[k, onward], leaving[k]) + PHASE_LEAK)
        times[k] = times[k] * inverse_pivots[k]
        times[onward] += times[k] * rates[k, onward]
        for i in range(k + 1, order):
            if not is_zero(rates[i, k]):
                rates[i, k] = rates[i, k] * inverse_pivots[k]
                rates[i, onward] += rates[i, k] * rates[k, onward]
                leaving[i] += rates[i, k] * leaving[k]
    for i in reversed(range(order)):
        times[:i] += times[i] * rates[i, :i]
    return as_array(times)


def sojourn_shares(initial: Array, moves: Array, exits: Array) -> Array:
    """`sojourn_times` divided by their sum, with derivatives that hold where a rate of 0 makes those times endless.

    The quotient of two times that only the leak ends would have rounding over the leak for its slope. So this is GTH
    elimination of the chain that starts again at each exit, and the shares are scaled to a sum of 1 at every step.
    """
    order = len(initial)
    rates = np.full((order + 1, order + 1), 0.0, object)  # the last state lies between an exit and the next start
    rates[:-1, :-1], rates[:-1, -1], rates[-1, :-1] = moves, exits + _RESTART, initial
    pivots = []
    for k in range(order):
        onward = [j for j in range(k + 1, order + 1) if not is_zero(rates[k, j])]
        pivots.append(sum(rates[k, onward]))
        chances = rates[k, onward] / pivots[k] if len(onward) > 1 else 1.0
        for i in range(k + 1, order + 1):
            if not is_zero(rates[i, k]):
                rates[i, onward] += chances * rates[i, k]
    shares = np.ones(1, object)
    for k in reversed(range(order)):
        inflow = sum(shares * rates[k + 1 :, k])
        shares = np.append(0.0, shares) if is_zero(inflow) else np.append(inflow, shares * pivots[k])
        shares = shares / sum(shares)
    return as_array(shares[:-1] / sum(shares[:-1]))
