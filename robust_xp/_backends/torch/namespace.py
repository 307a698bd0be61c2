"""array-api-compat's PyTorch, except where on a GPU it would upload a number or sort NaN first."""

import math
from typing import Any

import array_api_compat.torch as compat
import torch

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.namespace import Namespace


def _bound(value: float, like: LibraryArray) -> float:
    """`clamp` refuses a finite bound that the dtype cannot hold."""
    too_large = like.is_floating_point() and abs(value) > torch.finfo(like.dtype).max
    return math.copysign(math.inf, value) if too_large else value


def _maximum(x1: LibraryArray, x2: LibraryArray, /) -> LibraryArray:
    if isinstance(x2, int | float):
        return torch.clamp(x1, min=_bound(x2, x1))
    return _maximum(x2, x1) if isinstance(x1, int | float) else torch.maximum(x1, x2)


def _minimum(x1: LibraryArray, x2: LibraryArray, /) -> LibraryArray:
    if isinstance(x2, int | float):
        return torch.clamp(x1, max=_bound(x2, x1))
    return _minimum(x2, x1) if isinstance(x1, int | float) else torch.minimum(x1, x2)


def _clip(x: LibraryArray, /, min: Any = None, max: Any = None) -> LibraryArray:
    if isinstance(min, int | float) and isinstance(max, int | float):
        return torch.clamp(x, _bound(min, x), _bound(max, x))  # One launch
    x = x if min is None else _maximum(x, min)
    return x if max is None else _minimum(x, max)


def _with_positive_nan(values: LibraryArray) -> LibraryArray:
    """A GPU's radix sort may put first a NaN whose sign bit is set, as CUDA's is."""
    if values.is_cpu or not values.is_floating_point():
        return values
    return torch.where(torch.isnan(values), math.nan, values)


def namespace() -> Namespace:
    return Namespace(
        compat,
        argsort=lambda x, /, **options: compat.argsort(_with_positive_nan(x), **options),
        clip=_clip,
        maximum=_maximum,
        minimum=_minimum,
        sort=lambda x, /, **options: compat.sort(_with_positive_nan(x), **options),
    )
