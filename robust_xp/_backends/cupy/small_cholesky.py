"""Cholesky solves of small stacked matrices in one launch, where cuSOLVER's take about thirty.

Each matrix has one thread. One that is not positive definite gives NaN, and harms no other.
"""

import math

import cupy
import numpy as np

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.cupy.fusion.lazy import C_TYPES
from robust_xp._backends.cupy.fusion.program import launch, raw_kernel

LARGEST = 32
"""A lone thread factorises this size in about the time that those launches would take."""

_SOLVE, _INVERSE_ROOT, _IS_DEFINITE = range(3)
_SOURCE = """
extern "C" __global__ void cholesky_solve(
    const real* stack, const real* right, real* result, bool* definite, real* factor,
    long long count, int p, int sides, int wanted, real ridge, real trifle) {
  const long long threads = gridDim.x * (long long)blockDim.x;
  for (long long t = blockIdx.x * (long long)blockDim.x + threadIdx.x; t < count; t += threads) {
    // The factors are interleaved, so that neighbouring threads read neighbouring numbers.
    #define L(i, j) factor[((i) * ((i) + 1) / 2 + (j)) * count + t]
    const real* A = stack + t * p * p;
    real largest = A[0];
    for (int i = 1; i < p; i++) if (A[i * p + i] > largest) largest = A[i * p + i];
    const real rise = ridge > 0 ? ridge * largest + trifle : 0;
    bool sound = true;
    for (int i = 0; i < p; i++) {
      for (int j = 0; j <= i; j++) {
        real rest = A[i * p + j] + (i == j ? rise : 0);
        for (int k = 0; k < j; k++) rest -= L(i, k) * L(j, k);
        if (i == j) sound = sound && rest > 0 && isfinite(rest);
        L(i, j) = i == j ? sqrt(rest) : rest / L(j, j);
      }
    }
    if (wanted == IS_DEFINITE) definite[t] = sound;
    for (int side = 0; side < sides; side++) {
      real* x = result + t * p * sides + side;
      for (int i = 0; i < p; i++) {
        real rest = wanted == INVERSE_ROOT ? i == side : right[(t * p + i) * sides + side];
        for (int k = 0; k < i; k++) rest -= L(i, k) * x[k * sides];
        x[i * sides] = sound ? rest / L(i, i) : sqrt((real)-1);
      }
      for (int i = p - 1; i >= 0 && wanted != INVERSE_ROOT; i--) {
        real rest = x[i * sides];
        for (int k = i + 1; k < p; k++) rest -= L(k, i) * x[k * sides];
        x[i * sides] = rest / L(i, i);
      }
    }
  }
}
"""


def _run(
    wanted: int, stack: LibraryArray, right: LibraryArray, result: LibraryArray, ridge: float = 0.0
) -> LibraryArray:
    p, count, real = stack.shape[-1], math.prod(stack.shape[:-2]), stack.dtype.type
    names = f"enum {{ INVERSE_ROOT = {_INVERSE_ROOT}, IS_DEFINITE = {_IS_DEFINITE} }};"
    source = f"typedef {C_TYPES[stack.dtype]} real;\n{names}{_SOURCE}"
    null, judging = np.uint64(0), wanted == _IS_DEFINITE
    arrays = (
        cupy.ascontiguousarray(stack),
        null if right is None else cupy.ascontiguousarray(right),
        *((null, result) if judging else (result, null)),
        cupy.empty((p * (p + 1) // 2, count), stack.dtype),
    )
    sizes = np.int64(count), *map(np.int32, (p, 0 if judging else result.shape[-1], wanted))
    launch(
        raw_kernel(source, "cholesky_solve"), count, (*arrays, *sizes, real(ridge), real(ridge**4))
    )
    return result


def solve(stack: LibraryArray, right: LibraryArray, ridge: float) -> LibraryArray:
    """For equal leading axes. The `ridge` is that of `Linalg.solve_ridged`."""
    return _run(_SOLVE, stack, right, cupy.empty(right.shape, stack.dtype), ridge)


def inverse_root(stack: LibraryArray) -> LibraryArray:
    return _run(_INVERSE_ROOT, stack, None, cupy.empty(stack.shape, stack.dtype))


def is_definite(stack: LibraryArray) -> LibraryArray:
    return _run(_IS_DEFINITE, stack, None, cupy.empty(stack.shape[:-2], bool))
