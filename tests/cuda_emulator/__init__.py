"""Runs the unmodified CuPy wheels on a CPU, as if on two GPUs. Call `install` before CuPy loads.

Real: CuPy's Python and Cython, its memory pool, its checks of types and devices, and the CUDA C
that it and robust_xp generate, which g++ builds.

Replaced: the CUDA runtime and driver (`runtime.py`), the compiler and the launch (`kernels.py`),
and cuBLAS, cuSOLVER and Thrust's sorts (`libraries.py`). CUB is switched off.

So it shows wrong calls, types, shapes, devices and arithmetic, and it counts launches, waits and
bytes. It cannot show speed, races, streams, a GPU's rounding, or a fault in NVIDIA's libraries.
"""

import ctypes
import functools
import importlib.util
import os
import platform
import shutil
import sys

from . import kernels, libraries, runtime
from .kernels import compile_with_nvrtc, resources
from .record import machine, recording

__all__ = [
    "compile_with_nvrtc",
    "has_driver",
    "install",
    "machine",
    "obstacle",
    "recording",
    "resources",
]


def has_driver():
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def obstacle():
    """Why the emulation cannot run here, or None."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "it needs Linux on x86-64"
    if importlib.util.find_spec("cupy") is None:
        return 'CuPy is not installed; add it with pip install -e ".[emulation]"'
    if shutil.which("g++") is None:
        return "it needs g++"
    return None


@functools.cache
def install():
    if "cupy" in sys.modules:
        raise RuntimeError("the emulation must be installed before CuPy is imported")
    os.environ["CUPY_ACCELERATORS"] = ""
    # CuPy's compiled modules take the addresses of these functions as they load.
    runtime.replace_runtime()
    kernels.replace_driver()
    libraries.replace_linear_algebra()
    kernels.replace_compiler()
    libraries.replace_sorts()
