"""The derivative of a root, by the implicit function theorem: what JAX and PyTorch share of it."""

from collections.abc import Callable

from robust_xp._backends.base import Backend
from robust_xp._backends.trees import Array


def inverse_jacobian(bk: Backend, jacobian: Array, invert: Callable[[Array], Array]) -> Array:
    """Of (B, q, q) derivatives of equations by their unknowns. `invert` must not raise."""
    xp, eye = bk.xp, bk.eye(jacobian.shape[-1], jacobian)
    size = bk.constant(xp.max(xp.abs(jacobian), axis=-1))
    # An unknown that no equation involves, such as an aliased coefficient, does not move.
    idle = ~(size > 0)
    size = xp.where(idle, 1.0, size)
    jacobian = xp.where(idle[..., None], eye, jacobian / size[..., None])
    singular = ~xp.all(xp.isfinite(invert(bk.constant(jacobian))), axis=(-2, -1), keepdims=True)
    nudge = xp.astype(singular, eye.dtype) * bk.eps(eye) ** 0.5
    return invert(jacobian - nudge * eye) / size[..., None, :]
