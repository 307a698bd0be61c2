"""Kernels: g++ builds their CUDA C once, and `grid.cpp` runs their threads in turn."""

import ctypes
import enum
import functools
import hashlib
import io
import itertools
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
    *("-std=c++17", "-Og", "-w", "-fpermissive", "-fwrapv", "-mpopcnt", "-msse4.1", "-fPIC"),
    *("-shared", "-nostdlib", "-fno-exceptions", "-fvisibility-inlines-hidden", "-Wl,-Bsymbolic"),
)
_WARP, _SECTOR_BYTES = 32, 32
"""So many threads read together, and memory serves them in pieces of that size."""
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


def _loaded(text):
    import cupy

    includes = (f"-I{_HERE / 'include'}", f"-I{Path(cupy.__file__).parent / '_core' / 'include'}")
    _grid()
    return ctypes.CDLL(
        _built(f"// CuPy {cupy.__version__}\n{text}", *includes, "-include", "device.h")
    )


def _kernel_of(source):
    name = re.findall(r"__global__\s+void\s+(\w+)", source)[-1]
    text = re.sub(r"extern\s+__shared__(.*?)\[\]", r"static\1[8192]", source)
    text += f'\nextern "C" void entry(void** arguments) {{ call_kernel({name}, arguments); }}\n'
    arrays = _array_arguments(source, name)
    return _Kernel(name, source, _loaded(text).entry, _schedule(source), arrays)


def _distinct_items(shape, strides):
    return math.prod(length for length, stride in zip(shape, strides, strict=True) if stride)


class _Given(NamedTuple):
    """An array among a kernel's arguments."""

    item_size: int
    shape: tuple
    strides: tuple

    @property
    def size(self):
        return self.item_size * _distinct_items(self.shape, self.strides)

    @property
    def longest(self):
        return max(self.shape, default=1)


def _arrays_given(kernel, arguments):
    """By their places among the arguments."""
    given = vars(machine.thread).pop("raw_arrays", {})
    for place, item_size, rank in kernel.arrays:
        # A CArray is a pointer, a size, a shape and strides.
        at = ctypes.c_size_t.from_address(arguments + 8 * place).value
        words = (ctypes.c_long * (2 + 2 * rank)).from_address(at)
        given[place] = _Given(item_size, words[2 : 2 + rank], words[2 + rank :])
    return given


@functools.cache
def _watched(source, name):
    """A fused kernel that notes its addresses, and the argument that each access in it is to."""
    access, count = r"\(\(([\w ]+)\*\)a(\d+)\)\[", itertools.count()
    places = [1 + int(pointer) for _, pointer in re.findall(access, source)]
    text = re.sub(access, lambda m: f"watch(({m[1]}*)a{m[2]}, {next(count)})[", source)
    head = f"#define KERNEL {name}\n"
    before, after = (_HERE / "watch.cpp").read_text().split("// The kernel stands here.")
    return _loaded(head + before + text + after), places


def _most_sectors(kernel, arguments, given, blocks, threads):
    """Runs the first warp once more, which writes the same values again."""
    long = {place for place, array in given.items() if array.longest >= machine.watched_from}
    if not long or not kernel.name.startswith("fused_"):
        return 0
    library, places = _watched(kernel.source, kernel.name)
    addresses = (ctypes.c_size_t * _WARP * len(places))()
    library.first_warp(ctypes.c_void_p(arguments), blocks, threads, addresses)
    return max(
        len({at // _SECTOR_BYTES for at in warp if at})
        for place, warp in zip(places, addresses, strict=True)
        if place in long
    )


def _launch(function, *arguments):
    (blocks, *other_blocks), (threads, *other_threads) = arguments[:3], arguments[3:6]
    assert {*other_blocks, *other_threads} == {1} and blocks > 0 and 0 < threads <= 1024
    kernel, parameters = _kernels[function], arguments[8]
    if machine.records:
        given, grid = _arrays_given(kernel, parameters), (blocks, threads)
        size = sum(array.size for array in given.values())
        longest = max((array.longest for array in given.values()), default=0)
        sectors = _most_sectors(kernel, parameters, given, *grid) if machine.watched_from else 0
        machine.note("kernel", kernel.name, size, grid, kernel.source, longest, sectors)
    entry = ctypes.cast(kernel.entry, ctypes.c_void_p)
    _grid().run_grid(entry, parameters, kernel.schedule, blocks, threads, machine.backwards)


def compile_with_nvrtc(source, log=None):
    """The machine code of a kernel for an A100, which takes no driver to make."""
    import cupy
    from cuda.pathfinder import find_nvidia_header_directory

    headers = Path(cupy.__file__).parent / "_core" / "include"
    bundled = (headers / "cupy" / "_cccl" / name for name in ("cub", "libcudacxx", "thrust"))
    folders = headers, *bundled, find_nvidia_header_directory("cudart")
    options = (*_options[source], "-ftz=true", *(f"-I{folder}" for folder in folders))
    options += ("--ptxas-options=-v",) * (log is not None)
    return cupy.cuda.compiler.compile_using_nvrtc(
        source, options, "80", log_stream=log, cache_in_memory=True
    )[0]


class Resources(NamedTuple):
    registers: int  # Of a thread, which can have 255
    spilled: int  # Bytes that it stores or loads for want of registers


@functools.cache
def resources(source):
    """What a kernel takes on an A100, from the log of NVRTC's assembler."""
    compile_with_nvrtc(source, log := io.StringIO())
    spills = re.findall(r"(\d+) bytes spill", log.getvalue())
    assert spills, log.getvalue()
    registers = re.search(r"Used (\d+) registers", log.getvalue())[1]
    return Resources(registers=int(registers), spilled=sum(map(int, spills)))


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
            arrays = {j: a for j, a in enumerate(arguments) if isinstance(a, cupy.ndarray)}
            assert all(a.device.id == machine.current for a in arrays.values()), "on another device"
            if machine.records:
                machine.thread.raw_arrays = {
                    j: _Given(a.itemsize, a.shape, a.strides) for j, a in arrays.items()
                }
            return super().__call__(grid, block, arguments, **options)

    cupy.cuda.compiler._compile_module_with_cache = compile_module
    cupy.RawKernel = RawKernel
