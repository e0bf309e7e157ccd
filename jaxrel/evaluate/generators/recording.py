"""Record a JAX function of the inputs on a tape, as one operation with many results."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxrel.core.symbolic import Symbol, as_array
from jaxrel.core.symbolic.tape import Call
from jaxrel.core.symbolic.vectors import SymbolVector
from jaxrel.evaluate.generators.constants import Partial, propagate, used_arguments

_CHUNK_NUMBERS = 1 << 22  # that the designs of one call from NumPy may hold at once
_COPIES = 4  # of the function's result that a design is taken to hold


class Recorded:
    """A traced function at arguments that may hold Symbols. `result` is what holds for all values of those."""

    def __init__(self, function: ClosedJaxpr, arguments: Mapping[str, Any]) -> None:
        self._function = jaxpr_as_fun(function)
        self._symbols: list[Symbol] = []
        self._arguments: list[Partial] = []
        for value, used in zip(map(as_array, arguments.values()), used_arguments(function), strict=True):
            symbolic = np.reshape([isinstance(entry, Symbol) for entry in value.flat], value.shape)
            self._symbols += value[symbolic].tolist() if used else []
            self._arguments.append(Partial(np.where(symbolic, 0.0, value).astype(float), symbolic & used))
        with jax.core.eval_context():
            ((values, varies),) = propagate(function, self._arguments)
        self.result = Partial(np.asarray(values, float), np.asarray(varies))

    def entries(self, *index: np.ndarray) -> SymbolVector:
        """The result at these places."""
        varies = self.result.varies[index]
        places = tuple(axis[varies] for axis in index)
        parts = [(~varies, SymbolVector.constant(self.result.values[index][~varies]))]
        if varies.any():
            parts.append((varies, self.derived(lambda result: result[places], len(places[0]))))
        return SymbolVector.gathered(len(varies), parts)

    def derived(self, formula: Callable[[Any], Any], length: int) -> SymbolVector:
        """A vector that `formula` computes from the result."""
        if not self._symbols:
            with jax.core.eval_context():
                return SymbolVector.constant(np.asarray(formula(self.result.values), float))
        tape = self._symbols[0].tape
        call = _JaxCall(lambda vector: formula(self._at(vector)), _COPIES * self.result.values.size)
        return SymbolVector(np.ones(length), tape.call(call, self._symbols, length), tape)

    def _at(self, vector: jax.Array) -> jax.Array:
        arguments, first = [], 0
        for values, varies in self._arguments:
            places = np.flatnonzero(varies)
            given = vector[first : first + len(places)]
            whole = given if varies.all() else jnp.ravel(values).at[places].set(given)
            arguments.append(whole.reshape(values.shape))
            first += len(places)
        return self._function(*arguments)[0]


class _JaxCall(Call):
    def __init__(self, function: Callable[[jax.Array], jax.Array], scratch: int) -> None:
        def dual(numbers: jax.Array) -> jax.Array:
            value, slope = jax.linearize(function, numbers[:, 0])
            return jnp.column_stack([value, jax.vmap(slope, 1, 1)(numbers[:, 1:])])

        self.scratch = scratch
        self._one = jax.jit(function)
        self._many, self._duals = jax.jit(jax.vmap(self._one, 1, 1)), jax.jit(jax.vmap(dual, 1, 1))

    def values(self, operands: Any) -> Any:
        columns = operands.reshape(len(operands), -1)
        if isinstance(operands, np.ndarray):
            found = self._in_chunks(self._many, columns)
        else:
            found = self._one(operands) if operands.ndim == 1 else self._many(columns)
        return found.reshape(len(found), *operands.shape[1:])

    def duals(self, operands: np.ndarray) -> np.ndarray:
        return self._in_chunks(self._duals, operands)

    def _in_chunks(self, function: Callable[[Any], Any], operands: np.ndarray) -> np.ndarray:
        """Chunks come in few sizes, since each size is compiled."""
        designs = operands.shape[1]
        most = max(_CHUNK_NUMBERS // (self.scratch * operands[0, 0].size), 1)
        size = min(most, next(size for size in (1, 64, 4096) if size >= min(designs, 4096)))
        chunks = np.minimum(np.arange(-(-designs // size) * size), designs - 1).reshape(-1, size)
        with jax.core.eval_context():
            return np.concatenate([np.asarray(function(operands[:, chunk])) for chunk in chunks], axis=1)[:, :designs]
