"""The CUDA runtime: device memory is the host's, and every stream is always done."""

import ctypes
import functools
import itertools
import re

from .record import machine

_ALIGNMENT = 512
_ATTRIBUTES = {1: 1024, 10: 32, 16: 108, 75: 8, 76: 0}
"""An A100's threads a block, warp, multiprocessors, and major and minor compute capability."""
_DIRECTIONS = {1: "upload", 2: "download"}

_handles = itertools.count(16)


@functools.cache
def _python():
    python = ctypes.pythonapi
    python.PyCapsule_GetName.restype = ctypes.c_char_p
    python.PyCapsule_GetName.argtypes = [ctypes.py_object]
    python.PyCapsule_SetPointer.argtypes = [ctypes.py_object, ctypes.c_void_p]
    return python


@functools.cache
def _libc():
    libc = ctypes.CDLL(None)
    libc.aligned_alloc.restype = ctypes.c_void_p
    libc.aligned_alloc.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
    libc.free.argtypes = [ctypes.c_void_p]
    return libc


def new_handle(*_, **__):
    return next(_handles)


def do_nothing(*_, **__):
    return None


def _c_type(declared):
    if "PyObject" in declared or "__pyx_obj" in declared:
        return ctypes.py_object
    if "*" in declared or declared.strip() in ("intptr_t", "size_t"):
        return ctypes.c_size_t
    return ctypes.c_uint if "unsigned" in declared else ctypes.c_int


def replace(module, name, function):
    """For callers in Python, and for those in Cython, which find it in a capsule."""
    if hasattr(module, name):
        setattr(module, name, function)
    if (capsule := module.__pyx_capi__.get(name)) is None:
        return
    # A capsule is named by its function's C signature.
    returns, listed = re.match(
        r"(.*?)\((.*)\)", _python().PyCapsule_GetName(capsule).decode()
    ).groups()
    parameters = [part for part in listed.split(",") if part.strip() != "void"]
    own = next((j for j, part in enumerate(parameters) if "skip_dispatch" in part), len(parameters))
    gives_object = _c_type(returns) is ctypes.py_object

    def call(*arguments):
        result = function(*arguments[:own])
        return result if gives_object else result or 0

    callback = ctypes.PYFUNCTYPE(_c_type(returns), *map(_c_type, parameters))(call)
    _python().Py_IncRef(ctypes.py_object(callback))  # CuPy frees memory even as Python shuts down.
    _python().PyCapsule_SetPointer(capsule, ctypes.cast(callback, ctypes.c_void_p))


def _allocate(size, *_):
    return _libc().aligned_alloc(_ALIGNMENT, -(-size // _ALIGNMENT) * _ALIGNMENT)


def _copy(target, source, size, direction=3, *_):
    ctypes.memmove(target, source, size)
    kind = _DIRECTIONS.get(direction, "copy")
    machine.note(kind, "", 2 * size if kind == "copy" else size)


def _copy_between_devices(target, _, source, __, size, *___):
    _copy(target, source, size)


def _fill(target, value, size, *_):
    ctypes.memset(target, value, size)
    machine.note("fill", "", size)


def _memory_info():
    machine.memory_queries += 1
    return machine.free[machine.current], machine.free[machine.current]


def _set_device(device):
    machine.thread.device = device


def _synchronise(*_):
    machine.note("synchronise")


def replace_runtime():
    from cupy_backends.cuda.api import runtime

    free = _libc().free
    functions = {
        "getDevice": lambda: machine.current,
        "setDevice": _set_device,
        "getDeviceCount": lambda: len(machine.free),
        "deviceGetAttribute": lambda attribute, _: _ATTRIBUTES.get(attribute, 0),
        "getDeviceProperties": lambda _: {"name": b"Emulation", "warpSize": 32},
        "driverGetVersion": lambda: 12090,
        "runtimeGetVersion": lambda: 12090,
        "memGetInfo": _memory_info,
        "pointerGetAttributes": lambda at: runtime.PointerAttributes(machine.current, at, 0, 0),
    }
    alike = {
        "malloc hostAlloc": _allocate,
        "free freeHost": lambda at: free(at),
        "memcpy memcpyAsync": _copy,
        "memcpyPeer memcpyPeerAsync": _copy_between_devices,
        "memset memsetAsync": _fill,
        "streamSynchronize deviceSynchronize": _synchronise,
        "eventCreateWithFlags streamCreate": new_handle,
        "streamCreateWithFlags streamCreateWithPriority": new_handle,
        "streamIsCapturing pointerGetMemoryType deviceCanAccessPeer": lambda *_: 0,
        "eventRecord eventQuery eventDestroy eventSynchronize": do_nothing,
        "_ensure_context streamDestroy streamWaitEvent": do_nothing,
    }
    functions |= {name: function for names, function in alike.items() for name in names.split()}
    for name, function in functions.items():
        replace(runtime, name, function)
