"""Which backend an array belongs to. A library is loaded when its first array is met."""

import contextlib
import importlib
import sys
from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from robust_xp._backends.array import Array, LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.blocks.array import BlockArray
from robust_xp._backends.namespace import Namespace
from robust_xp._backends.numpy.backend import NumpyBackend
from robust_xp._backends.requirements import refuse_if_unusable

NUMPY = NumpyBackend()

_by_type: dict[type, Backend] = {np.ndarray: NUMPY, BlockArray: NUMPY}
_by_name: dict[str, Backend] = {"numpy": NUMPY}
_trees: list[tuple[type, Callable[..., Any], Callable[..., Any]]] = []

_WITH_OWN_BACKEND = ("jax", "cupy", "torch", "dask")
_INSTALL = {
    "jax": 'the "jax" extra of robust-xp',
    "cupy": 'the "cuda12" or "cuda13" extra of robust-xp, to match your CUDA driver',
    "torch": "PyTorch",
}


def is_array(value: Any) -> bool:
    return type(value) in _by_type or array_api_compat.is_array_api_obj(value)


def backend_of(array: Array) -> Backend:
    try:
        return _by_type[type(array)]
    except KeyError:
        backend = _by_type[type(array)] = _find(array)
        return backend


def namespace_of(array: Array) -> Any:
    """The array API of the array's library."""
    return (_by_type.get(type(array)) or backend_of(array)).xp


def any_seen(flags: Array) -> bool:
    """For checks outside a fit: whether some flag is true. Flags that JAX traces count as false."""
    bk = backend_of(flags)
    return not bk.is_traced(flags) and bool(bk.to_host(bk.xp.any(flags)))


def register_type(array_type: type, backend: Backend) -> None:
    _by_type[array_type] = backend


def _find(array: Array) -> Backend:
    if isinstance(array, np.ndarray | np.generic):
        return NUMPY
    for name in _WITH_OWN_BACKEND:
        if getattr(array_api_compat, f"is_{name}_array")(array):
            return backend_named(name)
    library = array_api_compat.array_namespace(array)
    if (name := library.__name__) not in _by_name:
        backend = Backend(name, Namespace(library))
        refuse_if_unusable(backend, array)
        _by_name[name] = backend
    return _by_name[name]


def backend_named(name: str) -> Backend:
    if name in _by_name:
        return _by_name[name]
    if name in _WITH_OWN_BACKEND:
        module = importlib.import_module(f".{name}.backend", __package__)
        backend = getattr(module, f"{name.capitalize()}Backend")()
        register_trees()
    else:  # A pickle from another process names an array API namespace.
        backend = Backend(name, Namespace(importlib.import_module(name)))
    return _by_name.setdefault(name, backend)


def register_tree(cls: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Make `cls` a JAX pytree once the user has imported JAX, without importing it for them."""
    _trees.append((cls, flatten, unflatten))
    register_trees()


def register_trees() -> None:
    while _trees and "jax.tree_util" in sys.modules:
        sys.modules["jax.tree_util"].register_pytree_node(*_trees.pop())


def to_host(array: Any) -> Any:
    """A NumPy array with the values of an array of any library."""
    return backend_of(array).to_host(array) if is_array(array) else np.asarray(array)


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"the {name} backend needs {_INSTALL[name]} ({error})") from error


def from_host(values: Any, name: str) -> LibraryArray:
    """`values` as an array of the named library, on its default device."""
    values = np.array(values)
    if name == "numpy":
        return values
    library = _library(name)
    try:
        return backend_named(name).xp.asarray(values)
    except Exception as error:
        if name != "cupy":
            raise
        raise RuntimeError(
            f"CuPy {library.__version__} is installed but found no usable GPU: "
            f"check the NVIDIA driver with nvidia-smi ({error})"
        ) from error


def double_precision(name: str) -> contextlib.AbstractContextManager[Any]:
    """A context in which the named library keeps float64; JAX alone needs one."""
    if name != "jax":
        return contextlib.nullcontext()
    _library(name)
    return importlib.import_module(".jax.versions", __package__).enable_x64(True)
