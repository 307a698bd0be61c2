"""Kernels: g++ builds their CUDA C once, and `grid.cpp` runs their threads in turn."""

import ctypes
import enum
import functools
import hashlib
import math
import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .record import machine
from .runtime import do_nothing, replace

_HERE = Path(__file__).parent
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "robust-xp-emulation"
_FLAGS = (
    *("-std=c++17", "-O1", "-w", "-fpermissive", "-fwrapv", "-mpopcnt", "-msse4.1", "-fPIC"),
    *("-shared", "-nostdlib", "-fno-exceptions", "-fvisibility-inlines-hidden", "-Wl,-Bsymbolic"),
)
_ITEM_SIZES = {"double": 8, "long": 8, "float": 4, "int": 4, "short": 2, "float16": 2}


class _Schedule(enum.IntEnum):
    ONE_THREAD = 0  # A loop that strides over the grid does all its work in a grid of one.
    IN_TURN = 1
    INTERLEAVED = 2  # Threads that wait for each other


class _Kernel(NamedTuple):
    name: str
    source: str
    entry: Callable
    schedule: _Schedule
    arrays: list  # The place, item size and rank of each argument that is one of CuPy's CArrays


_kernels = [None]
_options = {}
"""The compiler options that CuPy asked for, by source."""


def _built(source, *flags):
    """The path of a shared library."""
    header = (_HERE / "include" / "device.h").read_text()
    command = ["g++", *_FLAGS, *flags, "-x", "c++", "-", "-lgcc"]  # That library has float16.
    path = _CACHE / f"{hashlib.sha256(repr((source, command, header)).encode()).hexdigest()}.so"
    if path.exists():
        return path
    _CACHE.mkdir(parents=True, exist_ok=True)
    # Other processes may be building the same kernel.
    with tempfile.TemporaryDirectory(dir=_CACHE) as folder:
        command += ["-o", f"{folder}/built.so"]
        done = subprocess.run(command, input=source, text=True, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"g++ refused a kernel:\n{done.stderr[:2000]}\n{source}")
        os.replace(f"{folder}/built.so", path)
    return path


@functools.cache
def _grid():
    # A PyDLL keeps Python's lock, so that only one kernel runs at a time.
    grid = ctypes.PyDLL(_built((_HERE / "grid.cpp").read_text(), "-O2"), ctypes.RTLD_GLOBAL)
    grid.run_grid.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 4
    return grid


def _schedule(source):
    if re.search("__sync|__shfl", source):
        return _Schedule.INTERLEAVED
    aware = re.search("threadIdx|blockIdx", source)
    returns = re.search("return|no_thread_div", source.split("__global__")[-1])
    return _Schedule.IN_TURN if aware or returns else _Schedule.ONE_THREAD


def _array_arguments(source, name):
    listed = re.search(rf"{name}\s*\((.*?)\)", source.split("__global__")[-1], re.DOTALL)[1]
    found = []
    for place, parameter in enumerate(re.split(r",(?![^<]*>)", listed)):
        if array := re.search(r"CArray<[\w ]*?(\w+), (\d+)", parameter):
            found.append((place, _ITEM_SIZES.get(array[1], 1), int(array[2])))
    return found


def _kernel_of(source):
    import cupy

    name = re.findall(r"__global__\s+void\s+(\w+)", source)[-1]
    includes = (f"-I{_HERE / 'include'}", f"-I{Path(cupy.__file__).parent / '_core' / 'include'}")
    text = re.sub(r"extern\s+__shared__(.*?)\[\]", r"static\1[8192]", source)
    text += f'\nextern "C" void entry(void** arguments) {{ call_kernel({name}, arguments); }}\n'
    _grid()
    library = ctypes.CDLL(
        _built(f"// CuPy {cupy.__version__}\n{text}", *includes, "-include", "device.h")
    )
    arrays = _array_arguments(source, name)
    return _Kernel(name, source, library.entry, _schedule(source), arrays)


def _distinct_items(shape, strides):
    return math.prod(length for length, stride in zip(shape, strides, strict=True) if stride)


def _bytes_given(kernel, arguments):
    size = vars(machine.thread).pop("raw_bytes", 0)
    for place, item_size, rank in kernel.arrays:
        # A CArray is a pointer, a size, a shape and strides.
        at = ctypes.c_size_t.from_address(arguments + 8 * place).value
        words = (ctypes.c_long * (2 + 2 * rank)).from_address(at)
        size += item_size * _distinct_items(words[2 : 2 + rank], words[2 + rank :])
    return size


def _launch(function, *arguments):
    (blocks, *other_blocks), (threads, *other_threads) = arguments[:3], arguments[3:6]
    assert {*other_blocks, *other_threads} == {1} and blocks > 0 and 0 < threads <= 1024
    kernel, parameters = _kernels[function], arguments[8]
    if machine.records:
        size = _bytes_given(kernel, parameters)
        machine.note("kernel", kernel.name, size, (blocks, threads), kernel.source)
    entry = ctypes.cast(kernel.entry, ctypes.c_void_p)
    _grid().run_grid(entry, parameters, kernel.schedule, blocks, threads, machine.backwards)


def compile_with_nvrtc(source):
    """The machine code of a kernel for an A100, which takes no driver to make."""
    import cupy
    from cuda.pathfinder import find_nvidia_header_directory

    headers = Path(cupy.__file__).parent / "_core" / "include"
    bundled = (headers / "cupy" / "_cccl" / name for name in ("cub", "libcudacxx", "thrust"))
    folders = headers, *bundled, find_nvidia_header_directory("cudart")
    options = (*_options[source], "-ftz=true", *(f"-I{folder}" for folder in folders))
    return cupy.cuda.compiler.compile_using_nvrtc(source, options, "80", cache_in_memory=True)[0]


def replace_driver():
    from cupy_backends.cuda.api import driver

    # A module is the number of its one kernel.
    replace(driver, "moduleLoadData", int)
    replace(driver, "moduleGetFunction", lambda module, _: module)
    replace(driver, "launchKernel", _launch)
    replace(driver, "moduleUnload", do_nothing)


def replace_compiler():
    import cupy

    def compile_module(source, options=(), *_, **__):
        _kernels.append(kernel := _kernel_of(source))
        _options[source] = tuple(options)
        module = cupy.cuda.function.Module()
        module.load(str(_kernels.index(kernel)).encode())
        return module

    class RawKernel(cupy.RawKernel):
        """Its arrays reach the driver as bare pointers, so they are measured and checked here."""

        def __call__(self, grid, block, arguments, **options):
            arrays = [a for a in arguments if isinstance(a, cupy.ndarray)]
            assert all(a.device.id == machine.current for a in arrays), "on another device"
            if machine.records:
                sizes = (a.itemsize * _distinct_items(a.shape, a.strides) for a in arrays)
                machine.thread.raw_bytes = sum(sizes)
            return super().__call__(grid, block, arguments, **options)

    cupy.cuda.compiler._compile_module_with_cache = compile_module
    cupy.RawKernel = RawKernel
