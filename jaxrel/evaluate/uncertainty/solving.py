"""Solve one design at every draw, a chunk at a time: on the host, or as a part of what JAX is tracing."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxrel.evaluate.uncertainty.summary import Plan, Solved
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.devices import Device
from jaxrel.solve.program import compiled

_CHUNK_BYTES = 16 << 20
_MOST_SOLVES = 4096  # in a chunk; more fall out of the cache
_LEAST_SOLVES = 8 * LANES  # to fill the lanes of several cores, unless that takes more than:
_MOST_BYTES = 256 << 20
_CHUNKS_ON_DEVICE = 8  # that fit a GPU together, for the designs of a batch or their gradients


class Solvable(Protocol):
    """What is needed here of a `System`."""

    @property
    def on_cpu_kernel(self) -> bool: ...

    def evaluate(self, values: Any, stationary: Any, transient: Any, times: Any) -> Any: ...

    def on_host(self, values: Any, measures: Any) -> Any: ...

    def reasons(self, inputs: Any) -> tuple[str, ...]: ...

    def bytes_per_design(self, inputs: Any, stationary: Any, transient: Any, times: Any, gradients: int) -> int: ...


def chunk_size(draws: int, variants: int, solve_bytes: int, device: Device | None = None) -> int:
    """The draws in a chunk. All variants of a draw are in the same one, so those that differ in costs share a solve."""
    solves = max(min(_CHUNK_BYTES // solve_bytes, _MOST_SOLVES), min(_MOST_BYTES // solve_bytes, _LEAST_SOLVES))
    if device and not device.is_cpu:
        solves = max(solves, min(device.batch_bytes // _CHUNKS_ON_DEVICE // solve_bytes, _MOST_SOLVES))
    room = max(solves // variants, 1)
    step = LANES if room >= LANES else 1
    chunks = -(-draws // (room // step * step))
    return min(step * -(-draws // (chunks * step)), draws)


class DrawSolver:
    """Its `columns` are the drawn inputs by draw and variant, and `design` has the other inputs."""

    def __init__(self, system: Solvable, plan: Plan, draws: int, chunk: int) -> None:
        self._system, self.plan, self._draws, self._chunk = system, plan, draws, chunk
        self._chunks, self._solves = -(-draws // chunk), chunk * len(plan.variants)

    @cached_property
    def _compiled(self) -> Callable[..., Solved]:
        return compiled(partial(self._batch, self._one), self._system.on_cpu_kernel)

    def now(self, design: Mapping[str, Any], columns: Mapping[str, np.ndarray], times: Any) -> Solved:
        """From plain numbers. Long-run means and mean times need nothing compiled."""
        on_host = self._system.on_cpu_kernel and not self.plan.transient and not any(map(np.ndim, design.values()))
        chunks, parts = self._in_chunks(np, columns), []
        for index in range(self._chunks):
            drawn = {key: column[index] for key, column in chunks.items()}
            if on_host and drawn and (means := self._system.on_host({**design, **drawn}, self.plan.stationary)):
                parts.append(Solved(means.values, {}, means.status, means.reason))
            else:
                parts.append(jax.device_get(self._compiled(design, drawn, times)))
        solved = self._joined(jax.tree.map(lambda *pieces: np.stack(pieces), *parts))
        return solved._replace(status=solved.status.astype(int), reason=solved.reason.astype(int))

    def traced(self, design: Mapping[str, Any], columns: Mapping[str, Any], times: Any) -> Solved:
        def chunk(drawn: Mapping[str, Any]) -> Solved:
            return self._batch(_isolated(self._one), design, drawn, times)

        chunks = self._in_chunks(jnp, columns)
        if self._chunks == 1:
            return self._joined(jax.tree.map(lambda part: part[None], chunk({k: v[0] for k, v in chunks.items()})))
        # Reverse mode solves a chunk again, so that it need not keep what all of them held.
        again = jax.checkpoint(chunk, prevent_cse=False)
        return self._joined(jax.lax.scan(lambda _, drawn: (None, again(drawn)), None, chunks, length=self._chunks)[1])

    def _one(self, values: Mapping[str, Any], times: Any) -> Solved:
        found = self._system.evaluate(values, self.plan.stationary, self.plan.transient, times)
        return Solved(found.stationary, found.transient, 1.0 * found.status, 1.0 * found.reason)

    def _batch(self, one: Callable[..., Solved], design: Mapping, drawn: Mapping, times: Any) -> Solved:
        return jax.vmap(lambda draw: one({**design, **draw}, times), axis_size=self._solves)(drawn)

    def _in_chunks(self, xp: Any, columns: Mapping[str, Any]) -> dict[str, Any]:
        padding = ((0, self._chunks * self._chunk - self._draws), (0, 0))
        return {key: xp.pad(column, padding, "edge").reshape(self._chunks, -1) for key, column in columns.items()}

    def _joined(self, chunks: Solved) -> Solved:
        variants = len(self.plan.variants)
        return jax.tree.map(lambda part: part.reshape(-1, variants, *part.shape[2:])[: self._draws], chunks)


def _isolated(one: Callable[[Mapping[str, Any], Any], Solved]) -> Callable[..., Solved]:
    """Keep the NaN derivatives of a failed draw out of the sum over the draws that reverse mode forms."""
    wrapped = jax.custom_jvp(one)

    def tangent(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Solved, Solved]:
        values, times = primals
        live = {name: change for name, change in tangents[0].items() if not isinstance(change, SymbolicZero)}
        later = None if isinstance(tangents[1], SymbolicZero) else tangents[1]

        def moved(inputs: Mapping[str, Any], at: Any) -> Solved:
            return one({**values, **inputs}, times if at is None else at)

        found, linear = jax.linearize(moved, {key: values[key] for key in live}, None if later is None else times)
        return found, linear(*jax.tree.map(lambda change: jnp.where(found.status == 0, change, 0.0), (live, later)))

    wrapped.defjvp(tangent, symbolic_zeros=True)
    return wrapped
