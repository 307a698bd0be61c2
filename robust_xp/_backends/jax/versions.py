"""What JAX spells differently from one of its versions to another."""

import contextlib
import functools
from typing import Any

import jax
import jax.experimental
from jax import lax

from robust_xp._backends.array import LibraryArray

OLDEST = (0, 7)


def refuse_old_version(version: str) -> None:
    if tuple(map(int, version.split(".")[:2])) < OLDEST:
        raise ImportError(
            f"JAX arrays need JAX {'.'.join(map(str, OLDEST))} or later, and this is {version}; "
            "upgrade it, or pass NumPy arrays"
        )


refuse_old_version(jax.__version__)

QUICK_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""A fit is hundreds of small kernels. On a CPU these options halve their compile time."""


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those of `QUICK_COMPILE` that this version of XLA has."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options={name: QUICK_COMPILE[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    names = filter(is_known, QUICK_COMPILE) if jax.default_backend() == "cpu" else ()
    return {name: QUICK_COMPILE[name] for name in names}


def enable_x64(on: bool) -> contextlib.AbstractContextManager[Any]:
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(on)


def varying_axes(array: LibraryArray) -> frozenset[Any]:
    """Inside a `shard_map`, the axes of the mesh along which the array differs."""
    kind = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def made_varying(array: LibraryArray, axes: frozenset[Any]) -> LibraryArray:
    if not (lacking := tuple(axes - varying_axes(array))):
        return array
    if hasattr(lax, "pcast"):
        return lax.pcast(array, lacking, to="varying")
    return lax.pvary(array, lacking)
