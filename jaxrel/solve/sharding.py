"""Batches that are spread over devices. A solve couples no designs, so each device does its own share."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec


def aligned(operands: Sequence[jax.Array]) -> list[jax.Array]:
    """Operands whose leading axes are all split alike, and which vary over the same axes of a `shard_map`."""
    types = [jax.typeof(operand) for operand in operands]
    varying = frozenset().union(*map(varying_axes, types))
    lacking = [tuple(sorted(varying - varying_axes(one), key=str)) for one in types]
    operands = [lax.pcast(x, axes, to="varying") if axes else x for x, axes in zip(operands, lacking, strict=True)]
    if not (split := [one.sharding for one in types if any(one.sharding.spec)]):
        return operands
    leading = [next(filter(None, axis), None) for axis in zip(*(one.spec for one in split), strict=True)][:-1]
    return jax.sharding.reshard(operands, split[0].update(spec=PartitionSpec(*leading, None)))


def per_shard(function: Callable[..., jax.Array], *operands: jax.Array) -> jax.Array:
    """`function` of each device's share of `aligned` operands. It takes and gives a row for each design."""

    def of_shard(*share: jax.Array) -> jax.Array:
        result = function(*(lax.collapse(operand[None], 0, -1) for operand in share))
        return result.reshape(*share[0].shape[:-1], result.shape[1])

    sharding = jax.typeof(operands[0]).sharding
    if not any(spec := sharding.spec):
        return of_shard(*operands)
    axes = set(sharding.mesh.explicit_axes)
    return jax.shard_map(of_shard, mesh=sharding.mesh, in_specs=spec, out_specs=spec, axis_names=axes, check_vma=False)(
        *operands
    )


def explicit_mesh(arrays: Any) -> Any:
    """The mesh with explicit axes that traced arrays belong to, if there is one."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.core.Tracer))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def within(mesh: Any) -> AbstractContextManager:
    """Set the mesh if none is set. JAX cannot batch a constant along an explicit axis without it."""
    return jax.sharding.use_abstract_mesh(mesh) if mesh and jax.sharding.get_abstract_mesh().empty else nullcontext()


def mapped_by_shares(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The function, whose `vmap` along an explicit axis is a `shard_map`. It is not to be differentiated.

    JAX's own rules for such an axis fail where a loop or a stack joins a batched array to one that is not.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batch(_: int, batched: list[bool], *arguments: jax.Array) -> tuple[jax.Array, bool]:
        mapped = jax.vmap(function, [0 if each else None for each in batched])
        shardings = [jax.typeof(one).sharding for one, each in zip(arguments, batched, strict=True) if each]
        if not (split := next((one for one in shardings if one.spec[0]), None)):
            return mapped_by_shares(mapped)(*arguments), True
        rows = PartitionSpec(split.spec[0])
        specs = tuple(rows if each else PartitionSpec() for each in batched)
        given = [jax.sharding.reshard(one, split.update(spec=spec)) for one, spec in zip(arguments, specs, strict=True)]
        return jax.shard_map(mapped, mesh=split.mesh, in_specs=specs, out_specs=rows, check_vma=False)(*given), True

    return wrapped


def unvarying(of: Any) -> Any:
    """An array's type without the axes of a `shard_map`, so that the loops of a solve may begin from constants."""
    return jax.core.ShapedArray(of.shape, of.dtype, sharding=of.sharding)


def varying_axes(of: Any) -> frozenset:
    return of.manual_axis_type.varying
