"""A design's chain written out as JAX arrays, over the states that it can reach."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain import matrices
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.symbolic import Sparse
from jaxrel.evaluate.catalogue import DOWN
from jaxrel.evaluate.evaluator import Matrices
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.solver_cache import SolverCache

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


class Explicit(Matrices):
    """`inputs` has an array for each of the bound shapes. An invalid design gives NaN."""

    def __init__(self, bound: SolverCache, inputs: Sequence[Any]) -> None:
        self._prepared, self._chain = bound, bound.chain
        self._design = Design(bound, "xla", [jnp.ravel(array) for array in inputs])
        self._reached = bound.once(Explicit, lambda: matrices.reachable(self._chain))
        self._number, self._size = np.cumsum(self._reached) - 1, int(self._reached.sum())

    def generator(self) -> "BCOO":
        from jax.experimental.sparse import BCOO  # slow, and seldom needed

        if self._chain.occasions:
            raise ConfigError(
                f"generator: this chain also jumps at fixed times ({', '.join(self._chain.occasions)}), "
                "so no generator describes it"
            )
        moves, size = matrices.transitions(self._chain), self._size
        moves = moves.take(self._reached[moves.rows])
        rows, columns, diagonal = self._number[moves.rows], self._number[moves.columns], np.arange(size) * (size + 1)
        keys, place = np.unique(np.concatenate([rows * size + columns, diagonal]), return_inverse=True)
        rates = self._terms(moves)
        staying = float(self._chain.discrete) - jax.ops.segment_sum(rates, rows, size)
        data = jax.ops.segment_sum(jnp.concatenate([rates, staying]), place, len(keys))
        indices = jnp.asarray(np.column_stack(np.divmod(keys, size)), np.int32)
        return BCOO((self._spoiled(data), indices), shape=(size, size), indices_sorted=True, unique_indices=True)

    def start(self) -> jax.Array:
        return self._vector(matrices.start_vector(self._chain))

    def gauge(self, name: str) -> jax.Array:
        known = [mean for mean in self._prepared.catalogue.means if not mean.startswith("_")]
        if name not in known:
            hint = suggestion(str(name), known) or f"; there are {', '.join(known[:20])}"
            raise ConfigError(f"gauge: no gauge or event rate is called {name!r}{hint}")
        if self._chain.occasions and name not in (*self._chain.gauges, DOWN):
            raise ConfigError(f"gauge: this chain also jumps at fixed times, so no vector gives {name}")
        return self._vector(self._prepared.vector(name))

    def _vector(self, column: Sparse) -> jax.Array:
        column = column.take(self._reached[column.rows])
        return self._spoiled(jax.ops.segment_sum(self._terms(column), self._number[column.rows], self._size))

    def _terms(self, matrix: Sparse) -> jax.Array:
        nodes, place = np.unique(matrix.nodes, return_inverse=True)
        return matrix.coefficients * self._design.values(nodes)[place] if len(nodes) else jnp.zeros(0)

    def _spoiled(self, values: jax.Array) -> jax.Array:
        faults = self._design.faults
        return values * jnp.where(faults[0].any() | faults[1].any(), jnp.nan, 1.0)
