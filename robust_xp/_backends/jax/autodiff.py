"""Derivative rules: of a root, of a whole fit, and of what has no derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.jax import tracing
from robust_xp._backends.parts.autodiff import Autodiff
from robust_xp._backends.registry import backend_of
from robust_xp._backends.trees import leaves


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(equations: Callable[[Any, Any], Any], root: LibraryArray, data: Any) -> LibraryArray:
    return root


@_implicit.defjvp
def _implicit_jvp(equations: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> Any:
    """Solve the linearised equations. `root` is (B, q), and members are independent."""
    with tracing.own_settings():
        data = primals[1]
        root = _implicit(equations, *primals)
        eye = jnp.eye(root.shape[-1], dtype=root.dtype)

        def column(direction: LibraryArray) -> LibraryArray:
            direction = direction + jnp.zeros_like(root)
            return jax.jvp(lambda at: equations(at, data), (root,), (direction,))[1]

        jacobian = jax.vmap(column, out_axes=-1)(eye)
        inverse = backend_of(jacobian).autodiff.inverse_jacobian(jacobian, jnp.linalg.inv)
        change = jax.jvp(lambda at: equations(root, at), (data,), (tangents[1],))[1]
        return root, -jnp.sum(inverse * change[..., None, :], axis=-1)


def _is_float(array: LibraryArray) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _moving(tangents: Any) -> dict[int, LibraryArray]:
    found = enumerate(jax.tree.leaves(tangents))
    return {j: tangent for j, tangent in found if not isinstance(tangent, SymbolicZero)}


def _as_tangents(result: Any, floats: list[LibraryArray]) -> Any:
    remaining = iter(floats)

    def tangent(array: LibraryArray) -> Any:
        still = SymbolicZero(jax.typeof(array).to_tangent_aval())
        return next(remaining) if _is_float(array) else still

    return jax.tree.map(tangent, result)


def _change(
    setting: Any, data: Any, result: Any, moving: dict[int, LibraryArray]
) -> list[LibraryArray]:
    restate, plan = setting

    # All of it then belongs to a gradient's backward pass, which drops what is not asked for.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def floats(values: dict[int, LibraryArray], data: Any, result: Any) -> list[LibraryArray]:
        leaves, structure = jax.tree.flatten(data)
        moved = structure.unflatten([values.get(j, leaf) for j, leaf in enumerate(leaves)])
        with tracing.own_settings():
            return list(filter(_is_float, jax.tree.leaves(restate(plan, *moved, result))))

    at = {j: leaf for j, leaf in enumerate(jax.tree.leaves(data)) if j in moving}
    return jax.jvp(lambda values: floats(values, data, result), (at,), (moving,))[1]


def _refuse(*_: Any, reason: str, **__: Any) -> Any:
    raise NotImplementedError(reason)


_refusal = jax.extend.core.Primitive("no_derivative")
"""A tangent that raises when it is computed or transposed, and does no harm if it goes unused."""
_refusal.def_abstract_eval(lambda tangent, reason: tangent)
_refusal.def_impl(_refuse)
mlir.register_lowering(_refusal, _refuse)
ad.deflinear2(_refusal, _refuse)
batching.defvectorized(_refusal)


class JaxAutodiff(Autodiff):
    available = by_default = True

    def differentiates(self, tree: Any) -> bool:
        return any(self.bk.is_traced(a) and _is_float(a) for a in leaves(tree))

    def stop_gradient(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: lax.stop_gradient(a) if self.bk.is_traced(a) else a, tree)

    def implicit(
        self, equations: Callable[[Any, Any], Any], root: LibraryArray, data: Any
    ) -> LibraryArray:
        return _implicit(equations, root, data)

    def derived(
        self, solve: Callable[..., Any], restate: Callable[..., Any], plan: Any, *data: Any
    ) -> Any:
        if tracing.is_direct(data):
            return solve(plan, *data)
        solved = jax.custom_jvp(lambda *values: solve(plan, *values))

        def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
            result = solved(*primals)
            arguments = primals, lax.stop_gradient(result), _moving(tangents)
            return result, _as_tangents(
                result, tracing.run_whole(_change, (restate, plan), *arguments)
            )

        solved.defjvp(rule, symbolic_zeros=True)
        return solved(*data)

    def without_derivative(self, result: Any, data: Any, reason: str) -> Any:
        if tracing.is_direct(data):
            return result
        marked = jax.custom_jvp(lambda result, _: result)

        def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
            with tracing.own_settings():
                total = sum(jnp.sum(tangent) for tangent in _moving(tangents[1]).values())
                refused = _refusal.bind(total, reason=reason)
                floats = filter(_is_float, jax.tree.leaves(primals[0]))
                parts = [jnp.broadcast_to(refused.astype(a.dtype), a.shape) for a in floats]
            return marked(*primals), _as_tangents(primals[0], parts)

        marked.defjvp(rule, symbolic_zeros=True)
        return marked(result, data)
