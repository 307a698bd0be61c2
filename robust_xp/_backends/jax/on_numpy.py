"""Programs on JAX arrays that NumPy runs: at once in a direct call, and else through a callback."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.jax import tracing
from robust_xp._backends.registry import NUMPY

HostProgram = Callable[..., Any]
"""`program(setting, mapped, *arrays)`. The first `mapped` axes of all arrays are those of `vmap`,
and have length one where an array is the same all along them."""


def _on_host(program: HostProgram, setting: Any, mapped: int, arrays: Any) -> Any:
    with NUMPY.memory.working_on(arrays):
        return NUMPY.programs.compiled(program)(setting, mapped, *arrays)


def _as_pairs(array: LibraryArray) -> LibraryArray:
    """64-bit numbers as pairs of uint32: a callback's thread may not see `jax.enable_x64()`."""
    return lax.bitcast_convert_type(array, jnp.uint32) if array.dtype.itemsize == 8 else array


def _from_pairs(array: LibraryArray, dtype: Any) -> LibraryArray:
    return lax.bitcast_convert_type(array, dtype) if dtype.itemsize == 8 else array


def _as_pairs_on_host(values: Any, dtype: Any) -> Any:
    values = np.asarray(values, dtype, order="C")
    return values[..., None].view(np.uint32) if dtype.itemsize == 8 else values


def _from_pairs_on_host(sent: Any, dtype: Any) -> Any:
    sent = np.asarray(sent, order="C")
    return sent.view(dtype)[..., 0] if dtype.itemsize == 8 else sent


def _through_callback(setting: tuple[HostProgram, Any], *arrays: Any) -> Any:
    leaves, structure = jax.tree.flatten(arrays)
    dtypes, first_rank = [leaf.dtype for leaf in leaves], leaves[0].ndim
    # JAX must know the shapes of the result beforehand. They do not depend on the values.
    blanks = structure.unflatten(np.zeros(leaf.shape, leaf.dtype) for leaf in leaves)
    examples, result = jax.tree.flatten(_on_host(*setting, 0, blanks))
    kinds = [
        jax.ShapeDtypeStruct(example.shape, jax.dtypes.canonicalize_dtype(example.dtype))
        for example in examples
    ]

    def callback(*sent: Any) -> list[Any]:
        given = list(map(_from_pairs_on_host, sent, dtypes))
        found = _on_host(*setting, given[0].ndim - first_rank, structure.unflatten(given))
        pairs = zip(result.flatten_up_to(found), kinds, strict=True)
        return [_as_pairs_on_host(values, kind.dtype) for values, kind in pairs]

    shapes = jax.eval_shape(lambda found: list(map(_as_pairs, found)), kinds)
    sent = jax.pure_callback(callback, shapes, *map(_as_pairs, leaves), vmap_method="expand_dims")
    return result.unflatten(map(_from_pairs, sent, (kind.dtype for kind in kinds)))


def on_same_device(values: Any, *arrays: Any) -> Any:
    """Host values on the one device of the arrays of a direct call, and committed if those are."""
    committed = (leaf for leaf in jax.tree.leaves(arrays) if getattr(leaf, "committed", False))
    return jax.device_put(values, next((leaf.devices().pop() for leaf in committed), None))


def run(program: HostProgram, setting: Any, *arrays: Any) -> Any:
    if not tracing.is_direct(arrays):
        return tracing.run_whole(_through_callback, (program, setting), *arrays)
    # On a CPU, NumPy reads JAX's own memory.
    return on_same_device(_on_host(program, setting, 0, jax.tree.map(np.asarray, arrays)), *arrays)


@functools.cache
def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def is_direct_on_one_cpu(*trees: Any) -> bool:
    alone = tracing.is_direct(trees) and tracing.is_on_one_device(trees)
    return alone and all(map(_is_cpu, tracing.devices_of(trees)))
