"""JAX arrays sharded over a mesh. Each device runs the whole program on its own rows or members.

With rows divided, a pass ends in one sum across devices and everything else is repeated on each,
so X is never gathered.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.jax.tracing import is_direct
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import leaves, tree_map


def _devices(mesh: Any, axes: Any) -> int:
    return math.prod(mesh.shape[axis] for axis in ((axes,) if isinstance(axes, str) else axes))


def _sharding(array: LibraryArray) -> NamedSharding | None:
    sharding = (jax.typeof(array) if isinstance(array, jax.core.Tracer) else array).sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty:
        return None
    return None if sharding.mesh.size == 1 or sharding.mesh.manual_axes else sharding


def placement_of(X: LibraryArray, y: LibraryArray, rank: int) -> Placement:
    found = [(a, core, s) for a, core in ((X, 2), (y, 1)) if (s := _sharding(a)) is not None]
    if not found:
        return Placement()
    mesh = found[0][2].mesh
    for array, core, sharding in found:
        spec = (*sharding.spec, *[None] * array.ndim)
        if spec[array.ndim - core] is not None:
            return Placement(mesh=mesh, row_axes=spec[array.ndim - core])
        if array.ndim - core == rank > 0 and spec[0] is not None:
            return Placement(mesh=mesh, member_axes=spec[0])
    if isinstance(found[0][0], jax.core.Tracer) and not mesh.explicit_axes:
        # A trace does not say how automatic axes are used. Any division gives the right answer.
        members = max(math.prod(X.shape[:-2]), math.prod(y.shape[:-1]))
        if members % mesh.size == 0:
            return Placement(mesh=mesh, member_axes=mesh.axis_names)
        if y.shape[-1] % mesh.size == 0:
            return Placement(mesh=mesh, row_axes=mesh.axis_names)
    return Placement(mesh=mesh)


def _mapped(mesh: Any, work: Callable[..., Any], arguments: Any, specs: Any, out_specs: Any) -> Any:
    if mesh.explicit_axes:
        # Explicit axes never move data unasked.
        place = functools.partial(NamedSharding, mesh)
        arguments = jax.sharding.reshard(arguments, jax.tree.map(place, specs))
    mapped = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=out_specs, check_vma=False)
    return mapped(*arguments)


def spread(
    placement: Placement, work: Callable[..., Any], rows: Any, per_member: Any, shared: Any
) -> tuple[Any, Any]:
    members, row_axes = placement.member_axes, placement.row_axes
    if placement.mesh is None:
        return work(rows, per_member, shared)
    size = max(leaf.shape[0] for leaf in leaves((rows, per_member)))
    if members is not None and size % _devices(placement.mesh, members):
        members = None

    def specs(tree: Any, *later_axes: Any) -> Any:
        return jax.tree.map(
            lambda a: PartitionSpec(members if a.shape[0] > 1 else None, *later_axes), tree
        )

    whole = jax.tree.map(lambda _: PartitionSpec(), shared)
    return _mapped(
        placement.mesh,
        work,
        (rows, per_member, shared),
        (specs(rows, row_axes), specs(per_member), whole),
        (PartitionSpec(members), PartitionSpec(members, row_axes)),
    )


def spread_replicates(
    placement: Placement, work: Callable[[LibraryArray], Any], replicates: LibraryArray
) -> Any:
    """Runs inside `spread`. The results have the replicates on their second axis."""
    if (
        placement.mesh is None
        or placement.row_axes is not None
        or placement.member_axes is not None
    ):
        return work(replicates)
    axes, total = jax.sharding.get_abstract_mesh().manual_axes, replicates.shape[0]
    if not axes:  # A vmap has them all.
        return work(replicates)
    each = -(-total // lax.axis_size(axes))
    mine = jnp.take(replicates, lax.axis_index(axes) * each + jnp.arange(each), mode="clip")
    return tree_map(lambda a: lax.all_gather(a, axes, axis=1, tiled=True)[:, :total], work(mine))


def _can_map_over(mesh: Any, axes: tuple[str, ...] = ()) -> bool:
    """Some versions of JAX keep back the axes that a vmap has taken, which nothing public tells."""
    try:
        jax.shard_map(lambda: None, mesh=mesh, in_specs=(), out_specs=None, axis_names=set(axes))()
    except ValueError:
        return False
    return True


def under_vmap(placement: Placement, work: Callable[..., Any], *arrays: Any) -> Any:
    """JAX cannot batch a loop along an explicitly sharded axis, so each device batches its own."""
    mesh, divided = placement.mesh, placement.row_axes or placement.member_axes
    if mesh is None or divided or not mesh.explicit_axes or is_direct(arrays):
        return work(placement, *arrays)
    unbatched = functools.partial(work, placement if _can_map_over(mesh) else Placement())
    call = jax.custom_batching.custom_vmap(unbatched)

    @call.def_vmap
    def batched(_: int, is_batched: Any, *arrays: Any) -> tuple[Any, Any]:
        flags, axes = jax.tree.leaves(is_batched), None
        for array, flag in zip(jax.tree.leaves(arrays), flags, strict=True):
            axes = axes or (flag and jax.typeof(array).sharding.spec[0]) or None
        if axes and not _can_map_over(mesh, mesh.axis_names):
            raise NotImplementedError(
                f"vmap over an explicitly sharded axis needs JAX 0.10 or later, and this is "
                f"{jax.__version__}; upgrade it, or pass the problems as a batch, without vmap"
            )
        in_axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        each = jax.vmap(functools.partial(work, Placement()), in_axes)
        specs = jax.tree.map(lambda flag: PartitionSpec(*[axes] * flag), tuple(is_batched))
        result = _mapped(mesh, each, arrays, specs, PartitionSpec(axes))
        return result, jax.tree.map(lambda _: True, result)

    return call(*lax.stop_gradient(arrays))
