"""`jit` for functions that solve on a device, with schedules as arguments of the compiled program.

JAX embeds whatever a primitive makes while it is lowered, and before 0.12 every array that a function closes over.
The compiler then copies and hashes megabytes of indices. So the traced function is traced once more, with each solve
written out and each large array taken from an argument.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import find_top_trace
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.core.backends import unoptimised_options
from jaxrel.linalg.devices import default_devices, describe
from jaxrel.solve.device import Target
from jaxrel.solve.graph import Graph, is_placed, replay


def tracing() -> bool:
    """Whether this is inside a transformation."""
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is not find_top_trace(())


class Program:
    """A compiled function of arrays. With a `mesh` of one axis, it is given each device's share of their rows."""

    def __init__(
        self,
        function: Callable[..., Any],
        compiler_options: Mapping[str, Any] | None = None,
        sharing: int | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        self._function, self._sharing, self._mesh = function, sharing, mesh
        self._options = dict(compiler_options) if compiler_options else None
        self._made: dict[Any, tuple[Any, list[Any]]] = {}

    def __call__(self, *arguments: Any) -> Any:
        if tracing():
            return self._function(*arguments)
        with jax.disable_jit(False):
            compiled, tables = self._for(arguments)
            return compiled(tables, *arguments)

    def lower(self, *arguments: Any) -> Any:
        """As `jax.jit(function).lower`. The program's first argument is the list of its tables."""
        compiled, tables = self._for(arguments)
        return compiled.lower(tables, *arguments)

    def _for(self, arguments: tuple) -> tuple[Any, list[Any]]:
        leaves, tree = jax.tree.flatten(arguments)
        placed = [leaf.sharding for leaf in leaves if is_placed(leaf)]
        devices = self._mesh.devices.flat if self._mesh else placed[0].device_set if placed else default_devices()
        device = next(iter(devices))
        key = (tree, tuple(map(jax.typeof, leaves)), device, tuple(placed))
        if key not in self._made:
            compiled, tables = self._make(arguments, Target(describe(device), self._sharing))
            sharding = NamedSharding(self._mesh, PartitionSpec()) if self._mesh else placed[0] if placed else None
            if isinstance(sharding, NamedSharding):
                sharding = NamedSharding(sharding.mesh, PartitionSpec())
            if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves):
                return compiled, [jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=sharding) for one in tables]
            self._made[key] = compiled, jax.device_put(tables, sharding)
        return self._made[key]

    def _make(self, arguments: tuple, target: Target) -> tuple[Any, list[np.ndarray]]:
        if mesh := self._mesh:
            arguments = jax.tree.map(
                lambda rows: jax.ShapeDtypeStruct((rows.shape[0] // mesh.size, *rows.shape[1:]), rows.dtype), arguments
            )
        traced, results = jax.make_jaxpr(self._function, return_shape=True)(*arguments)
        graph = Graph(target)
        body = graph.body(traced, pruned=True)

        def run(tables: Sequence[jax.Array], given: tuple) -> Any:
            return jax.tree.unflatten(jax.tree.structure(results), replay(body, tables, *jax.tree.leaves(given)))

        if mesh:
            rows = PartitionSpec(*mesh.axis_names)
            run = jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False)
        return jax.jit(lambda tables, *given: run(tables, given), compiler_options=self._options), graph.tables


def jit(function: Callable[..., Any], compiler_options: Mapping[str, Any] | None = None) -> Program:
    """Compile a function as `jax.jit` does, but hand the solvers' schedules to the program as arguments.

    It is for the outermost function on the XLA back end: inside another transformation it only calls the function.

    Args:
        function: of arrays, or of trees of them, given by position.
        compiler_options: as for `jax.jit`.

    Returns:
        The compiled function, which also has `lower`.

    Examples:
        >>> import jax, jaxrel, numpy
        >>> system = jaxrel.load("configs/pumps.toml")
        >>> batch = jaxrel.jit(jax.vmap(lambda life: system.stationary({"life": life}, ["availability"])))
        >>> round(float(batch(numpy.array([60.0, 90.0]))["availability"][1]), 4)
        0.959
    """
    return Program(function, compiler_options)


def compiled(function: Callable[..., Any], on_cpu_kernel: bool) -> Callable[..., Any]:
    """For a function that is seldom run. Around the CPU kernel it has no schedules, and is not worth optimising."""
    return jax.jit(function, compiler_options=unoptimised_options()) if on_cpu_kernel else Program(function)
