"""Derivative rules for autograd: of a root, of a whole fit, and of what has no derivative.

Each backward pass is made of differentiable operations, so derivatives hold to any order.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from robust_xp._backends.base import Backend
from robust_xp._backends.roots import inverse_jacobian
from robust_xp._backends.trees import Array, leaves, tree_map


def is_tracked(array: Any) -> bool:
    """Whether autograd wants a derivative by it, in either mode."""
    if not isinstance(array, torch.Tensor):
        return False
    backward = array.requires_grad and torch.is_grad_enabled()
    return backward or forward_ad.unpack_dual(array).tangent is not None


def _floats(tree: Any) -> list[Array]:
    return [leaf for leaf in leaves(tree) if leaf.is_floating_point()]


def _with_floats(tree: Any, floats: Sequence[Array]) -> Any:
    remaining = iter(floats)
    return tree_map(lambda leaf: next(remaining) if leaf.is_floating_point() else leaf, tree)


def _separate(arrays: Sequence[Array]) -> list[Array]:
    """The same values as new variables, since one of them may have been computed from another."""
    return [array.view_as(array) for array in arrays]


def _pulled_back(
    outputs: Sequence[Array], inputs: Sequence[Array], grads: Sequence[Array], keep: bool
) -> list[Array | None]:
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
    def forward(ctx: Any, restate: Any, values: list[Array], *inputs: Array) -> tuple[Array, ...]:
        ctx.restate = restate
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)  # An output that is not used may be NaN.
        return tuple(value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *grads: Array) -> tuple[Array | None, ...]:
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            inputs = _separate(ctx.saved_tensors)
            return None, None, *_pulled_back(ctx.restate(inputs), inputs, grads, keep)

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Any:
        raise NotImplementedError("a fit has no forward-mode derivative in PyTorch; use backward()")


def derived(bk: Backend, result: Any, restate: Callable[[Any], Any], data: Any) -> Any:
    """`result`, with the derivative of `restate(data)`."""
    constant = bk.constant(data)

    def floats(inputs: list[Array]) -> list[Array]:
        with bk.working_on(inputs[0]):
            return _floats(restate(_with_floats(constant, inputs)))

    return _with_floats(result, _Derived.apply(floats, _floats(result), *_floats(data)))


def _inverted(stack: Array) -> Array:
    inverse, failure = torch.linalg.inv_ex(stack)
    return torch.where((failure == 0)[..., None, None], inverse, torch.nan)


class _Root(torch.autograd.Function):
    """The (B, q) root of `equations(root, inputs)`, whose members are independent."""

    @staticmethod
    def forward(ctx: Any, bk: Backend, equations: Any, root: Array, *inputs: Array) -> Array:
        ctx.bk, ctx.equations = bk, equations
        ctx.save_for_backward(root := root.clone(), *inputs)
        return root

    @staticmethod
    def backward(ctx: Any, grad: Array) -> tuple[Array | None, ...]:
        bk, keep = ctx.bk, torch.is_grad_enabled()
        with bk.working_on(grad):
            with torch.enable_grad():
                root, *inputs = _separate(ctx.saved_tensors)
                values = ctx.equations(root, inputs)
            directions = bk.eye(root.shape[-1], root)[:, None, :].expand(-1, *root.shape)
            rows = [_pulled_back([values], [root], [unit], keep)[0] for unit in directions]
            inverse = inverse_jacobian(bk, torch.stack(rows, dim=-2), _inverted)
            multipliers = -torch.sum(grad[..., None] * inverse, dim=-2)
            return None, None, None, *_pulled_back([values], inputs, [multipliers], keep)


def implicit(bk: Backend, equations: Callable[[Any, Any], Any], root: Array, data: Any) -> Array:
    constant = bk.constant(data)

    def of_floats(root: Array, inputs: list[Array]) -> Array:
        return equations(root, _with_floats(constant, inputs))

    return _Root.apply(bk, of_floats, root.detach(), *_floats(data))


def without_derivative(bk: Backend, result: Any, data: Any, reason: str) -> Any:
    def refuse(_: Any) -> Any:
        raise NotImplementedError(reason)

    return derived(bk, result, refuse, data)


class _WithSlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slope: Callable[[Array], Array], value: Array, x: Array) -> Array:
        ctx.slope = slope
        ctx.save_for_backward(x)
        return value.detach()

    @staticmethod
    def backward(ctx: Any, grad: Array) -> tuple[Array | None, ...]:
        return None, None, grad * ctx.slope(*ctx.saved_tensors)


def f_tail(bk: Backend, tail: Array, statistic: Array, q: Array, df: Array) -> Array:
    """The `tail` that the host computed, with its derivative by the statistic."""
    # The logarithms of the gamma function nearly cancel when df is large.
    q, df = (part.detach().to(bk.default_float(tail)) for part in (q, df))
    factor = torch.lgamma((q + df) / 2) - torch.lgamma(q / 2) - torch.lgamma(df / 2)

    def slope(statistic: Array) -> Array:
        inside = (statistic > 0) & (tail > 0)
        ratio = torch.where(inside, statistic, 1.0) / df
        log_density = factor + (q / 2 - 1) * torch.log(ratio) - (q + df) / 2 * torch.log1p(ratio)
        return torch.where(inside, -torch.exp(log_density) / df, 0.0).to(tail.dtype)

    return _WithSlope.apply(slope, tail, statistic)
