"""How a program is compiled, and how a root is differentiated."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from robust_xp._backends.trees import Array

QUICK_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""A fit is hundreds of small kernels. On a CPU these options halve their compile time."""


def full_precision() -> contextlib.AbstractContextManager[Any]:
    # Recent GPUs would otherwise multiply float32 matrices with ten bits of mantissa.
    return jax.default_matmul_precision("highest")


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None  # This version of XLA has other options.
    return QUICK_COMPILE


@functools.cache
def compiled(program: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(program)
    def precise(plan: Any, *arrays: Any) -> Any:
        with full_precision():
            return program(plan, *arrays)

    @functools.cache
    def jitted(outermost: bool) -> Callable[..., Any]:
        options = _quick_options() if outermost else None
        return jax.jit(precise, static_argnums=0, compiler_options=options)

    def call(plan: Any, *arrays: Any) -> Any:
        # Only the outermost jit may have options. Inside another, even a constant is traced.
        values = [jax.device_put(False), *jax.tree.leaves(arrays)]
        outermost = not any(isinstance(value, jax.core.Tracer) for value in values)
        return jitted(outermost)(plan, *arrays)

    return call


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(equations: Callable[[Any, Any], Any], root: Array, data: Any) -> Array:
    return root


@implicit.defjvp
def _implicit_jvp(equations: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> Any:
    """Solve the linearised equations. `root` is (B, q), and members are independent."""
    with full_precision():
        data = primals[1]
        root = implicit(equations, *primals)
        eye = jnp.eye(root.shape[-1], dtype=root.dtype)

        def column(direction: Array) -> Array:
            direction = jnp.broadcast_to(direction, root.shape)
            return jax.jvp(lambda at: equations(at, data), (root,), (direction,))[1]

        jacobian = jax.vmap(column, out_axes=-1)(eye)
        # An unknown that no equation involves, such as an aliased coefficient, does not move.
        size = lax.stop_gradient(jnp.max(jnp.abs(jacobian), axis=-1))
        idle = ~(size > 0)
        size = jnp.where(idle, 1.0, size)
        jacobian = jnp.where(idle[..., None], eye, jacobian / size[..., None])
        singular = ~jnp.all(jnp.isfinite(jnp.linalg.inv(lax.stop_gradient(jacobian))), (-2, -1))
        nudge = jnp.where(singular, float(jnp.finfo(root.dtype).eps) ** 0.5, 0.0)
        inverse = jnp.linalg.inv(jacobian - nudge[..., None, None].astype(root.dtype) * eye)
        change = jax.jvp(lambda at: equations(root, at), (data,), (tangents[1],))[1]
        return root, -jnp.sum(inverse * (change / size)[..., None, :], axis=-1)
