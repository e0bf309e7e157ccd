"""The factors of the Kronecker product that one move adds to a generator.

Independent phase-type times that run together have as their joint phase the tuple of their phases. The block of a move
is then rate * F1 (x) F2 (x) ..., with one factor for each time. For a time with initial vector alpha, sub-generator S
and exit vector s, the factor is the identity if it keeps its phase, S if it changes phase, s if it ends, alpha if it
begins, s alpha if it ends and the next begins, and a column of ones if it is abandoned.
"""

from collections.abc import Hashable, Mapping
from enum import Enum
from typing import Any, Final

import numpy as np

from jaxrel.core.symbolic import Array, Number, Sparse, as_array
from jaxrel.core.symbolic.tape import operand


class Redraw(Enum):
    FRESH = "fresh"


FRESH: Final = Redraw.FRESH


def _content(value: Any) -> Hashable:
    """A key that is the same for equal factors, so that each is converted, and later expanded, only once."""
    if value is None or value is FRESH or type(value) is Sparse:
        return value
    array = np.asarray(value)
    return array.shape, array.dtype, tuple(map(operand, array.flat)) if array.dtype.hasobject else array.tobytes()


class KroneckerFactors:
    """The distinct factors of one chain."""

    def __init__(self) -> None:
        self._rank: dict[str, int] = {}
        self._laws: dict[Hashable, Array] = {}
        self._known: dict[Hashable, Sparse] = {}

    def ordered(self, phases: Mapping[str, Any]) -> dict[str, Array]:
        """Entry laws in the one order of phases that the whole chain uses; equal laws are one object."""
        for name in phases:
            self._rank.setdefault(name, len(self._rank))
        return {
            name: self._laws.setdefault(_content(phases[name]), as_array(phases[name]))
            for name in sorted(phases, key=self._rank.__getitem__)
        }

    def of_move(
        self, here: Mapping[str, Array], there: Mapping[str, Array], rate: Number, given: Mapping[str, Any]
    ) -> tuple[Sparse, ...]:
        """The rate, then a factor for each time in the source (`here`) or the target (`there`). See `Chain.move`."""
        for name, value in given.items():
            if name not in here and value is not FRESH:
                raise ValueError(f"'{name}' is not one of its phases ({', '.join(here) or 'it has none'})")
        if (key := operand(rate)) not in self._known:
            self._known[key] = Sparse.of([[rate]])
        factors = [self._known[key]]
        for name in self._rank:
            if name in here or name in there:
                factor, size, law = given.get(name), len(here.get(name, ())), there.get(name)
                if (kind := (factor if factor is None else _content(factor), size, id(law))) not in self._known:
                    self._known[kind] = _convert(name, factor, size, law)
                factors.append(self._known[kind])
        return tuple(factors)


def _convert(name: str, given: Any, size: int, law: Array | None) -> Sparse:
    """One time's factor. `size` is its order in the source, or 0; `law` its initial vector in the target, or None."""
    if given is None and size and law is not None:
        given = Sparse.identity(size)
    elif given is None or given is FRESH:
        given = np.ones(size or 1)
    if isinstance(given, Sparse):
        factor = given
    elif np.ndim(given) == 1:
        factor = Sparse.of(as_array(given)[:, None]).kron(Sparse.of([[1.0]] if law is None else law[None, :]))
    elif np.ndim(given) == 2:
        factor = Sparse.of(given)
    else:
        raise ValueError(f"the factor of '{name}' must be a vector, a matrix or FRESH")
    if law is None:
        factor = factor.row_sums()
    wanted = (size or 1, 1 if law is None else len(law))
    if factor.shape != wanted:
        raise ValueError(f"the factor of '{name}' has shape {factor.shape}, but the phases call for {wanted}")
    return factor
