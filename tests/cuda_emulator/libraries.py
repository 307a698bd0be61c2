"""cuBLAS, cuSOLVER and Thrust's sorts, by NumPy and LAPACK.

Matrices are in column order. A member whose factorisation fails is left as LAPACK leaves it.
"""

import ctypes
import math
import sys
import types

import numpy as np
from scipy.linalg import lapack

from .record import machine
from .runtime import do_nothing, new_handle

_TYPES = {0: np.float32, 1: np.float64}
_COMPUTE_TF32 = 77
_CUBLAS_CONSTANTS = {
    "OP_N": 0,
    "OP_T": 1,
    "OP_C": 2,
    "FILL_MODE_LOWER": 0,
    "FILL_MODE_UPPER": 1,
    "POINTER_MODE_HOST": 0,
    "POINTER_MODE_DEVICE": 1,
    "DEFAULT_MATH": 0,
    "TENSOR_OP_MATH": 1,
    "GEMM_DEFAULT": -1,
    "GEMM_DEFAULT_TENSOR_OP": 99,
    "COMPUTE_64F": 70,
    "COMPUTE_32F": 68,
    "COMPUTE_32F_PEDANTIC": 69,
    "COMPUTE_32F_FAST_TF32": _COMPUTE_TF32,
}


def _vector(at, length, dtype):
    size = length * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(int(at)), dtype)


def _matrices(at, rows, columns, leading, dtype, batch=1, step=0):
    items = _vector(at, (batch - 1) * step + (columns - 1) * leading + rows, dtype)
    strides = [items.itemsize * stride for stride in (step, 1, leading)]
    return np.lib.stride_tricks.as_strided(items, (batch, rows, columns), strides)


def _listed(pointers, batch, *layout):
    return [_matrices(at, *layout)[0] for at in _vector(pointers, batch, np.int64)]


def _multiply(turn_a, turn_b, m, n, k, a, b, c, batch, compute):
    """Each of a, b and c is an address, a type, a leading dimension and a step between members."""

    def stack(operand, rows, columns, turned=False):
        at, kind, leading, step = operand
        shape = (columns, rows) if turned else (rows, columns)
        found = _matrices(at, *shape, leading, _TYPES[kind], batch, step)
        return found.mT if turned else found

    left, right, out = stack(a, m, k, turn_a), stack(b, k, n, turn_b), stack(c, m, n)
    name = "tf32" if compute == _COMPUTE_TF32 else ""
    machine.note("product", name, left.nbytes + right.nbytes + out.nbytes, (batch, m, n, k))
    with np.errstate(all="ignore"):
        np.matmul(right.mT, left.mT, out=out.mT)


def _gemm(_, *arguments):
    a, b, c = ((*arguments[j : j + 3], 0) for j in (6, 9, 13))
    _multiply(*arguments[:5], a, b, c, 1, arguments[16])


def _strided_gemm(_, *arguments):
    a, b, c = (arguments[j : j + 4] for j in (6, 10, 15))
    _multiply(*arguments[:5], a, b, c, *arguments[19:21])


class _Routines:
    """Those of one precision, with cuBLAS's and cuSOLVER's own arguments."""

    def __init__(self, letter, dtype):
        self.letter, self.dtype = letter, np.dtype(dtype)

    def _lapack(self, name, n, batch):
        machine.note("factor", name, 2 * n * n * batch * self.dtype.itemsize, (batch, n))
        return getattr(lapack, self.letter + name)

    def _squares(self, pointers, n, leading, batch):
        return _listed(pointers, batch, n, n, leading, self.dtype)

    def gemmBatched(self, _, __, ___, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, batch):
        size = (m * k + k * n + m * n) * batch * self.dtype.itemsize
        machine.note("product", "", size, (batch, m, n, k))
        operands = (a, m, k, lda), (b, k, n, ldb), (c, m, n, ldc)
        stacks = (_listed(at, batch, *layout, self.dtype) for at, *layout in operands)
        with np.errstate(all="ignore"):
            for left, right, out in zip(*stacks, strict=True):
                out[...] = left @ right

    def getrfBatched(self, _, n, a, lda, pivots, info, batch):
        getrf, pivots = self._lapack("getrf", n, batch), _vector(pivots, n * batch, np.int32)
        for j, matrix in enumerate(self._squares(a, n, lda, batch)):
            matrix[...], pivots[j * n : (j + 1) * n], _ = getrf(matrix)

    def getrsBatched(self, _, turned, n, sides, a, lda, pivots, b, ldb, info, batch):
        getrs, pivots = self._lapack("getrs", n, batch), _vector(pivots, n * batch, np.int32)
        rights = _listed(b, batch, n, sides, ldb, self.dtype)
        _vector(info, 1, np.int32)[0] = 0
        for j, matrix in enumerate(self._squares(a, n, lda, batch)):
            rights[j][...] = getrs(matrix, pivots[j * n : (j + 1) * n], rights[j], trans=turned)[0]

    def getriBatched(self, _, n, a, lda, pivots, c, ldc, info, batch):
        getri, pivots = self._lapack("getri", n, batch), _vector(pivots, n * batch, np.int32)
        inverses = self._squares(c, n, ldc, batch)
        for j, matrix in enumerate(self._squares(a, n, lda, batch)):
            inverses[j][...] = getri(matrix, pivots[j * n : (j + 1) * n])[0]

    def potrfBatched(self, _, upper, n, a, lda, info, batch):
        potrf = self._lapack("potrf", n, batch)
        for matrix in self._squares(a, n, lda, batch):
            matrix[...] = potrf(matrix, lower=1 - upper, clean=0)[0]

    def getrf(self, handle, _, n, a, lda, workspace, pivots, info):
        only = np.array([a], np.int64)
        self.getrfBatched(handle, n, only.ctypes.data, lda, pivots, info, 1)

    def getrs(self, handle, turned, n, sides, a, lda, pivots, b, ldb, info):
        a, b = (np.array([at], np.int64) for at in (a, b))
        self.getrsBatched(
            handle, turned, n, sides, a.ctypes.data, lda, pivots, b.ctypes.data, ldb, info, 1
        )

    def getrf_bufferSize(self, *_):
        return 1


def _library(name, routines, **members):
    import cupy_backends.cuda.libs

    module = types.ModuleType(f"cupy_backends.cuda.libs.{name}")
    vars(module).update(members, create=new_handle, destroy=do_nothing, setStream=do_nothing)
    module.getVersion = lambda *_: 120901
    for precision in (_Routines("s", np.float32), _Routines("d", np.float64)):
        for routine in routines.split():
            setattr(module, precision.letter + routine, getattr(precision, routine))
    sys.modules[module.__name__] = module
    setattr(cupy_backends.cuda.libs, name, module)


def replace_linear_algebra():
    _library(
        "cublas",
        "gemmBatched getrfBatched getrsBatched getriBatched",
        gemmEx=_gemm,
        gemmStridedBatchedEx=_strided_gemm,
        **{f"CUBLAS_{name}": value for name, value in _CUBLAS_CONSTANTS.items()},
    )
    _library("cusolver", "potrfBatched getrf getrf_bufferSize getrs")
    sys.modules["cupyx.cusolver"] = wrappers = types.ModuleType("cupyx.cusolver")
    wrappers.check_availability = lambda _: True


def _series(name, dtype, at, shape):
    values = _vector(at, math.prod(shape), dtype).reshape(shape)
    machine.note("sort", name, 2 * values.nbytes, tuple(shape))
    return values


def _order(values):
    """A stack is sorted by comparisons, with NaN last. A flat array is sorted by its bits.

    So a NaN whose sign bit is set comes first. CuPy mends that in 14.3, but the emulator keeps it
    for every version, so that the tests stand for the earlier ones too.
    """
    if values.ndim == 1 and values.dtype.kind == "f":
        bits = np.where(values == 0, 0, values).view(f"u{values.itemsize}")  # -0 ties with 0.
        sign = bits.dtype.type(1 << (8 * values.itemsize - 1))
        values = np.where(bits & sign, ~bits, bits | sign)
    return values.argsort(axis=-1, kind="stable")


def _sort(dtype, at, _, shape, *__):
    values = _series("sort", dtype, at, shape)
    values[...] = np.take_along_axis(values, _order(values), axis=-1)


def _argsort(dtype, order, at, _, shape, *__):
    values = _series("argsort", dtype, at, shape)
    _vector(order, values.size, np.int64)[:] = _order(values).ravel()


def replace_sorts():
    from cupy.cuda import thrust

    thrust.sort, thrust.argsort = _sort, _argsort
