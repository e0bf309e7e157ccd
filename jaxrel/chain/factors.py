"""Turn what a model says of each phase into the sparse factors of a Kronecker product."""

from collections.abc import Hashable, Mapping
from enum import Enum
from typing import Any, Final

import numpy as np

from jaxrel.symbolic import Array, Number, Sparse, as_array
from jaxrel.symbolic.tape import operand


class Redraw(Enum):
    FRESH = "fresh"


FRESH: Final = Redraw.FRESH


def _content(value: Any) -> Hashable:
    """A key that is the same for equal factors, so that each is converted, and later expanded, only once."""
    if value is None or isinstance(value, Sparse | Redraw):
        return value
    array = np.asarray(value)
    return array.shape, tuple(map(operand, array.flat)) if array.dtype == object else array.astype(float).tobytes()


class Factors:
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
        for name, value in given.items():
            if name not in here and value is not FRESH:
                raise ValueError(f"'{name}' is not one of its phases ({', '.join(here) or 'it has none'})")
        if (key := operand(rate)) not in self._known:
            self._known[key] = Sparse.of([[rate]])
        names = sorted({*here, *there}, key=self._rank.__getitem__)
        return self._known[key], *(self._factor(n, given.get(n), len(here.get(n, ())), there.get(n)) for n in names)

    def _factor(self, name: str, given: Any, size: int, law: Array | None) -> Sparse:
        key = (_content(given), size, id(law))
        if key not in self._known:
            self._known[key] = _convert(name, given, size, law)
        return self._known[key]


def _convert(name: str, given: Any, size: int, law: Array | None) -> Sparse:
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
