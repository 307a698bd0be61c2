"""Modules that stand in for CuPy, under array-api-compat's own wrappers and our own backend.

They hold only functions that were read in CuPy 13.6 and 14.2, with the keywords that both take.
Before adding one, read it there: does it wait, loop, or differ from NumPy's?
"""

import contextlib
import sys
import types

import array_api_compat
import numpy as np
import pytest
import scipy.special
from recording_array import Banned, Device, Machine, elementwise, machine, made, ndarray, operand

from robust_xp._backends import registry

WAITING = ("nonzero", "flatnonzero", "argwhere", "bincount", "unique", "repeat")
FULL_SORTS = ("partition", "argpartition", "median")
LOOPING = ("qr", "svd", "pinv", "lstsq", "matrix_rank")
BATCHED_SOLVE_LIMIT = 256

_UFUNCS = (
    *("abs", "add", "subtract", "multiply", "maximum", "minimum", "copysign", "floor", "ceil"),
    *("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "sinh", "tanh", "sign"),
    *("isfinite", "isnan", "isinf"),
)
_KERNELS = ("all", "any", "sum", "mean", "min", "max", "argmin", "argmax", "cumsum", "tril")
_VIEWS = ("broadcast_to", "swapaxes", "transpose", "flip", "diagonal")
_SHARED_WITH_NUMPY = (
    *("bool_", "int32", "int64", "uint64", "float32", "float64", "inf", "nan", "finfo", "iinfo"),
    *("integer", "floating", "complexfloating", "issubdtype", "broadcast_shapes", "dtype"),
)


def _banned(name, why):
    def refuse(*_, **__):
        raise Banned(f"{name} {why}")

    return refuse


def _kernel(function):
    def run(array, **options):
        with np.errstate(all="ignore"):
            return made(function(operand(array), **options))

    return run


def _ufunc(function):
    return lambda *operands: elementwise(function, *operands)


def _view(function):
    return lambda a, *args, **options: a.viewed(function(a._values, *args, **options))


def _creator(function):
    return lambda *args, **options: made(function(*args, **options))


def _like(function):
    return lambda a, *args, dtype=None: made(function(a._values, *args, dtype=dtype))


def _joining(function):
    return lambda arrays, axis=0: made(function([operand(a) for a in arrays], axis=axis))


def _sorting(function):
    def run(a, axis=-1, kind=None):
        machine.waits += machine.version == 13  # Its Thrust policy is par; 14 has par_nosync.
        return made(function(operand(a), axis=axis, kind="stable"))

    return run


def _array(values, dtype=None, copy=True):
    if isinstance(values, ndarray):
        return values.astype(dtype or values.dtype, copy=copy)
    values = np.array(values, dtype=dtype)
    machine.uploads.append(values.size)
    return made(values)


def _where(condition, x, y):
    return elementwise(lambda x, y: np.where(operand(condition), x, y), x, y)


def _by_member(function, leftover, *stacks):
    """As in cuSOLVER and cuBLAS, a member that fails gets plausible numbers and no complaint."""
    if machine.linalg == "raise":
        raise Banned('under errstate(linalg="raise") every factorisation waits')

    def member(*matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.isfinite(result := function(*matrices)).all():
                return result
        return leftover(np.nan_to_num(matrices[-1], nan=1.0, posinf=1.0, neginf=1.0))

    with np.errstate(all="ignore"):
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.isfinite(result := function(*stacks)).all():
                return made(result)
        members = [member(*(a[at] for a in stacks)) for at in np.ndindex(stacks[0].shape[:-2])]
    return made(np.reshape(members, stacks[-1].shape))


def _cholesky(a):
    return _by_member(np.linalg.cholesky, lambda a: np.tril(np.abs(a)), operand(a))


def _solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    if a.shape[-1] > BATCHED_SOLVE_LIMIT and a.size > a.shape[-1] ** 2:
        raise Banned("solve loops over members that are this large")
    return _by_member(np.linalg.solve, np.ones_like, operand(a), operand(b))


def _inv(a):
    # CuPy hands its rows to cuBLAS as columns, so it is the transpose that is factorised.
    return _by_member(lambda a: np.linalg.inv(a.mT).mT, np.ones_like, operand(a))


def _gammaincc(shape, x):
    return np.where(x == 0, 1, np.where(x == np.inf, 0, scipy.special.gammaincc(shape, x)))


@contextlib.contextmanager
def _errstate(*, linalg):
    before, machine.linalg = machine.linalg, linalg
    try:
        yield
    finally:
        machine.linalg = before


def _module(name, contents):
    def missing(attribute):
        if attribute.startswith("_") or attribute in ("isdtype", "annotations"):
            raise AttributeError(attribute)
        # array-api-compat looks up far more than it is ever asked to call.
        return _banned(f"{name}.{attribute}", "has not been read in CuPy's source")

    module = types.ModuleType(name)
    vars(module).update(contents, __all__=list(contents), __path__=[], __getattr__=missing)
    return module


def _main_functions():
    return {
        **{name: getattr(np, name) for name in _SHARED_WITH_NUMPY},
        **{name: _ufunc(getattr(np, name)) for name in _UFUNCS},
        **{name: _kernel(getattr(np, name)) for name in _KERNELS},
        **{name: _view(getattr(np, name)) for name in _VIEWS},
        **{name: _creator(getattr(np, name)) for name in ("empty", "zeros", "ones", "full", "eye")},
        **{name: _like(getattr(np, name)) for name in ("zeros_like", "ones_like", "full_like")},
        **{name: _joining(getattr(np, name)) for name in ("concatenate", "stack")},
        **{name: _sorting(getattr(np, name)) for name in ("sort", "argsort")},
        **{name: _banned(name, "waits for the size of its result") for name in WAITING},
        **{name: _banned(name, "is a full sort") for name in FULL_SORTS},
        "vecdot": _banned("vecdot", "materialises a broadcast"),
        "ndarray": ndarray,
        "array": _array,
        "asarray": lambda values, dtype=None: _array(values, dtype, copy=False),
        "arange": lambda start, stop, step, dtype: made(
            np.arange(*([start] if stop is None else [start, stop, step]), dtype=dtype)
        ),
        "reshape": ndarray.reshape,
        "where": _where,
        "take": lambda a, index, axis=None: made(np.take(operand(a), operand(index), axis)),
        "take_along_axis": lambda a, index, axis: made(
            np.take_along_axis(operand(a), operand(index), axis)
        ),
        "searchsorted": lambda a, v, side, sorter: made(operand(a).searchsorted(operand(v), side)),
        "broadcast_arrays": lambda *arrays: [
            a.viewed(np.broadcast_to(a._values, np.broadcast_shapes(*(b.shape for b in arrays))))
            for a in arrays
        ],
        "get_default_memory_pool": lambda: types.SimpleNamespace(
            free_bytes=lambda: machine.pool_free,
            used_bytes=lambda: machine.pool_used,
            get_limit=lambda: machine.pool_limit,
        ),
    }


def _modules():
    linalg = {name: _banned(name, "loops over members, or waits") for name in LOOPING}
    special = {"gammaincc": _gammaincc, "ndtr": scipy.special.ndtr, "ndtri": scipy.special.ndtri}
    contents = {
        "cupy": _main_functions(),
        "cupy.cuda": {},
        "cupy.cuda.device": {"Device": Device},
        "cupy.cuda.runtime": {
            "CUDARuntimeError": type("CUDARuntimeError", (RuntimeError,), {}),
            "getDeviceCount": lambda: len(machine.free),
            "getDeviceProperties": lambda index: {"name": b"Stand-in"},
        },
        "cupy.fft": {},
        "cupy.linalg": linalg | {"cholesky": _cholesky, "solve": _solve, "inv": _inv},
        "cupyx": {"errstate": _errstate},
        "cupyx.scipy": {},
        "cupyx.scipy.special": {name: _ufunc(function) for name, function in special.items()},
    }
    modules = {name: _module(name, functions) for name, functions in contents.items()}
    for name, module in modules.items():
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    modules["cupy.cuda"].Device = Device
    return modules


_loaded = _modules()
cupy = _loaded["cupy"]


def _bound_to_cupy():
    prefixes = ("array_api_compat.cupy", "robust_xp._backends.cupy_backend")
    return [name for name in sys.modules if name.startswith(prefixes)]


@contextlib.contextmanager
def installed(version):
    """The stand-in as `cupy`, with two idle devices. A real CuPy is put back afterwards."""
    vars(machine).update(vars(Machine(version)))
    cupy.__version__ = f"{version} (stand-in)"
    with pytest.MonkeyPatch.context() as patch:
        for name in _bound_to_cupy():
            patch.delitem(sys.modules, name)
        for name, module in _loaded.items():
            patch.setitem(sys.modules, name, module)
        patch.setattr(array_api_compat, "cupy", _loaded.get("array_api_compat.cupy"), raising=False)
        patch.setattr(registry, "_by_type", dict(registry._by_type))
        others = {name: bk for name, bk in registry._by_namespace.items() if name != "cupy"}
        patch.setattr(registry, "_by_namespace", others)
        try:
            yield machine
        finally:
            # array-api-compat remembers the namespace of a class, so the next test needs the same.
            _loaded.update({name: sys.modules.pop(name) for name in _bound_to_cupy()})


def put(values, device=1):
    """A copy on a device, by default not the current one."""
    return ndarray(np.array(values), device)
