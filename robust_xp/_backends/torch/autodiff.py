"""Derivative rules for autograd: of a root, of a whole fit, and of what has no derivative.

Each backward pass is made of differentiable operations, so derivatives hold to any order.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.parts.autodiff import Autodiff
from robust_xp._backends.trees import leaves, tree_map


def _is_tracked(array: Any) -> bool:
    """Whether autograd wants a derivative by it, in either mode."""
    if not isinstance(array, torch.Tensor):
        return False
    backward = array.requires_grad and torch.is_grad_enabled()
    return backward or forward_ad.unpack_dual(array).tangent is not None


def _floats(tree: Any) -> list[LibraryArray]:
    return list(filter(torch.is_floating_point, leaves(tree)))


def _with_floats(tree: Any, floats: Sequence[LibraryArray]) -> Any:
    remaining = iter(floats)
    return tree_map(lambda leaf: next(remaining) if leaf.is_floating_point() else leaf, tree)


def _separate(arrays: Sequence[LibraryArray]) -> list[LibraryArray]:
    """The same values as new variables, since one of them may have been computed from another."""
    return [array.view_as(array) for array in arrays]


def _pulled_back(
    outputs: Sequence[LibraryArray],
    inputs: Sequence[LibraryArray],
    grads: Sequence[LibraryArray],
    keep: bool,
) -> list[LibraryArray | None]:
    """The gradient of each input. With `keep`, they can be differentiated in their turn."""
    pairs = zip(outputs, grads, strict=True)
    used = [(output, grad) for output, grad in pairs if grad is not None and output.requires_grad]
    wanted = [array for array in inputs if array.requires_grad]
    if not used or not wanted:
        return [None] * len(inputs)
    outputs, grads = zip(*used, strict=True)
    found = iter(
        torch.autograd.grad(
            outputs, wanted, grads, retain_graph=True, create_graph=keep, allow_unused=True
        )
    )
    return [next(found) if array.requires_grad else None for array in inputs]


class _Derived(torch.autograd.Function):
    """Gives `values` the derivative of `restate(inputs)`, which only a backward pass computes."""

    @staticmethod
    def forward(
        ctx: Any, restate: Any, values: list[LibraryArray], *inputs: LibraryArray
    ) -> tuple[LibraryArray, ...]:
        ctx.restate = restate
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)  # An output that is not used may be NaN.
        return tuple(value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *grads: LibraryArray) -> tuple[LibraryArray | None, ...]:
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = _separate(ctx.saved_tensors)
            return None, None, *_pulled_back(ctx.restate(inputs), inputs, grads, keep)

    @staticmethod
    def jvp(ctx: Any, *tangents: LibraryArray) -> Any:
        raise NotImplementedError("a fit has no forward-mode derivative in PyTorch; use backward()")


def _inverted(stack: LibraryArray) -> LibraryArray:
    inverse, failure = torch.linalg.inv_ex(stack)
    return torch.where((failure == 0)[..., None, None], inverse, torch.nan)


class _Root(torch.autograd.Function):
    """The (B, q) root of `equations(root, inputs)`, whose members are independent."""

    @staticmethod
    def forward(
        ctx: Any, bk: Backend, equations: Any, root: LibraryArray, *inputs: LibraryArray
    ) -> LibraryArray:
        ctx.bk, ctx.equations = bk, equations
        ctx.save_for_backward(root := root.clone(), *inputs)
        return root

    @staticmethod
    def backward(ctx: Any, grad: LibraryArray) -> tuple[LibraryArray | None, ...]:
        bk, keep = ctx.bk, torch.is_grad_enabled()
        with bk.memory.working_on(grad):
            with torch.enable_grad():
                root, *inputs = _separate(ctx.saved_tensors)
                values = ctx.equations(root, inputs)
            directions = bk.eye(root.shape[-1], root)[:, None, :].expand(-1, *root.shape)
            rows = [_pulled_back([values], [root], [unit], keep)[0] for unit in directions]
            inverse = bk.autodiff.inverse_jacobian(torch.stack(rows, dim=-2), _inverted)
            multipliers = -torch.sum(grad[..., None] * inverse, dim=-2)
            return None, None, None, *_pulled_back([values], inputs, [multipliers], keep)


class TorchAutodiff(Autodiff):
    bk: Backend
    available = True

    def differentiates(self, tree: Any) -> bool:
        return any(map(_is_tracked, leaves(tree)))

    def stop_gradient(self, tree: Any) -> Any:
        return tree_map(lambda a: a.detach() if isinstance(a, torch.Tensor) else a, tree)

    def derived(
        self, solve: Callable[..., Any], restate: Callable[..., Any], plan: Any, *data: Any
    ) -> Any:
        result = solve(plan, *self.stop_gradient(data))
        return self._with_derivative(result, lambda at: restate(plan, *at, result), data)

    def without_derivative(self, result: Any, data: Any, reason: str) -> Any:
        def refuse(_: Any) -> Any:
            raise NotImplementedError(reason)

        return self._with_derivative(result, refuse, data)

    def _with_derivative(self, result: Any, restate: Callable[[Any], Any], data: Any) -> Any:
        """`result`, with the derivative of `restate(data)`."""
        if not self.differentiates(data):
            return result
        constant = self.stop_gradient(data)

        def floats(inputs: list[LibraryArray]) -> list[LibraryArray]:
            with self.bk.memory.working_on(inputs[0]):
                return _floats(restate(_with_floats(constant, inputs)))

        return _with_floats(result, _Derived.apply(floats, _floats(result), *_floats(data)))

    def implicit(
        self, equations: Callable[[Any, Any], Any], root: LibraryArray, data: Any
    ) -> LibraryArray:
        if not self.differentiates(data):
            return root
        constant = self.stop_gradient(data)

        def of_floats(root: LibraryArray, inputs: list[LibraryArray]) -> LibraryArray:
            return equations(root, _with_floats(constant, inputs))

        return _Root.apply(self.bk, of_floats, root.detach(), *_floats(data))
