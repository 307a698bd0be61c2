"""Which derivatives reach a user's arrays."""

from typing import Any

from robust_xp._backends import Array, Backend, backend_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.cautions import warn


def warn_if_detached(bk: Backend, arrays: Any, differentiable: bool | None) -> bool:
    """Warn where a gradient is wanted that the user has neither asked for nor declined."""
    detached = (
        differentiable is None and not bk.autodiff.by_default and bk.autodiff.differentiates(arrays)
    )
    if detached:
        warn(
            "an input requires grad, but no gradient will reach it. Fit with differentiable=True "
            "for exact gradients, or with differentiable=False if you want none."
        )
    return detached


def constant_unless_wanted(bk: Backend, arrays: Any, differentiable: bool | None) -> Any:
    wanted = bk.autodiff.by_default if differentiable is None else differentiable
    return arrays if wanted else bk.autodiff.stop_gradient(arrays)


def constant_where(failed: Array, arrays: Any) -> Any:
    """The arrays, with no derivative for the fits of a batch that `failed`.

    A failed fit's derivative is NaN even if its results are masked, and would spoil that of any
    input which the fits share. The arrays have the leading axes of `failed`.
    """

    def leaf(array: Array) -> Array:
        bk = backend_of(array)
        if not bk.autodiff.differentiates(array):
            return array
        flags = failed[(..., *[None] * (array.ndim - failed.ndim))]
        return bk.xp.where(flags, bk.autodiff.stop_gradient(array), array)

    return tree_map(leaf, arrays)
