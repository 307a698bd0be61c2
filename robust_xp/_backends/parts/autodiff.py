"""`bk.autodiff`: derivatives, which never pass through a solver. JAX and PyTorch have them."""

from collections.abc import Callable
from typing import Any

from robust_xp._backends.array import Array
from robust_xp._backends.control_flow import State
from robust_xp._backends.core import Part


class Autodiff(Part):
    available = False
    """Whether `derived` and `implicit` give any derivative."""
    by_default = False
    """Whether a fit has them without `differentiable=True`."""

    def differentiates(self, tree: Any) -> bool:
        """Whether a derivative may be taken by any of these arrays."""
        return False

    def stop_gradient(self, tree: State) -> State:
        return tree

    def derived(
        self, solve: Callable[..., State], restate: Callable[..., State], plan: Any, *data: Any
    ) -> State:
        """`solve(plan, *data)`, with the derivative of `restate(plan, *data, its result)`."""
        return solve(plan, *data)

    def without_derivative(self, result: State, data: Any, reason: str) -> State:
        """`result`, of which it is an error to use a derivative with respect to `data`."""
        return result

    def implicit(self, equations: Callable[[Any, Any], Any], root: Array, data: Any) -> Array:
        """The (B, q) `root`, with the derivative that keeps `equations(root, data)` at zero."""
        return root

    def inverse_jacobian(self, jacobian: Array, invert: Callable[[Array], Array]) -> Array:
        """For `implicit`, of (B, q, q) derivatives by the unknowns. `invert` must not raise."""
        xp, eye = self.xp, self.bk.eye(jacobian.shape[-1], jacobian)
        size = self.stop_gradient(xp.max(xp.abs(jacobian), axis=-1))
        # An unknown that no equation involves, such as an aliased coefficient, does not move.
        unused = ~(size > 0)
        size = xp.where(unused, 1.0, size)
        jacobian = xp.where(unused[..., None], eye, jacobian / size[..., None])
        finite = xp.isfinite(invert(self.stop_gradient(jacobian)))
        singular = ~xp.all(finite, axis=(-2, -1), keepdims=True)
        ridge = xp.astype(singular, eye.dtype) * self.bk.eps(eye) ** 0.5
        return invert(jacobian - ridge * eye) / size[..., None, :]
