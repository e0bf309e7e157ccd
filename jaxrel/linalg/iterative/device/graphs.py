"""`Graphs` in plain JAX operations. Shapes are fixed, so a level of few aggregates costs as much as the first."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.symbolic.segments import take
from jaxrel.linalg.tables import device_table


class DeviceGraphs:
    def table(self, values: np.ndarray) -> Any:
        return jnp.asarray(device_table(values))

    def sums(self, keys: Any, values: Any, count: int) -> Any:
        return jax.ops.segment_sum(values, keys, count, mode="promise_in_bounds")

    def maxima(self, keys: Any, values: Any, count: int) -> Any:
        return jnp.full(count, -1, values.dtype).at[keys].max(values, mode="promise_in_bounds")

    def product(self, rows: Any, columns: Any, values: Any, count: int) -> Callable[[Any], Any]:
        return lambda vector: self.sums(rows, values * take(vector, columns), count)
