"""How a program is traced: whole inside a user's transformation, and else as the data need it.

A direct call runs in pieces (`jax_pieces.py`). Where a rare path would change the rest of the
program, it is assumed not to be taken; data that call for it start again in a trace that holds it.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robust_xp._backends.jax_pieces import Pieces, Unexpected, quick_options
from robust_xp._backends.rare import Rare
from robust_xp._backends.threads import using_cores
from robust_xp._backends.trees import Array

_PROGRAMS_KEPT = 128
_negated = jax.jit(lambda flag: ~flag)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    # Recent GPUs would otherwise multiply float32 matrices with ten bits of mantissa. The kernels
    # broadcast and promote as the array API does, however strict the user is with their own code.
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


class _Trace(NamedTuple):
    paths: Rare | None = None
    """Those that a program in pieces holds; None for a whole one."""
    varying: frozenset[Any] = frozenset()
    """Inside a user's `shard_map`, the axes of the mesh along which the data differ."""


_WHOLE = _Trace()
_trace: ContextVar[_Trace] = ContextVar("trace", default=_WHOLE)


def in_pieces() -> bool:
    return _trace.get().paths is not None


def holds(path: Rare) -> bool:
    return (paths := _trace.get().paths) is None or path in paths


def _varying(*trees: Any) -> frozenset[Any]:
    kinds = map(jax.typeof, jax.tree.leaves(trees))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def _as_the_data(state: Any) -> Any:
    """A loop's state has one type, which under `shard_map` says whether it differs by device."""
    if not (axes := _trace.get().varying):
        return state
    return jax.tree.map(lambda a: lax.pcast(a, tuple(axes - _varying(a)), to="varying"), state)


def while_loop(unfinished: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    def flagged(state: Any) -> tuple[Array, Any]:
        return _as_the_data((jnp.any(unfinished(state)), state))

    return lax.while_loop(lambda now: now[0], lambda now: flagged(step(now[1])), flagged(state))[1]


def fori_loop(times: int, step: Callable[[Array, Any], Any], state: Any) -> Any:
    if in_pieces():  # They can open a while loop, and no other. Only the other has a gradient.
        first = jnp.zeros((), int), state
        return while_loop(lambda now: now[0] < times, lambda now: (now[0] + 1, step(*now)), first)[
            1
        ]
    return lax.fori_loop(0, times, lambda *now: _as_the_data(step(*now)), _as_the_data(state))


def is_direct(*trees: Any) -> bool:
    """Whether no transformation sees the arrays. Inside a `jit`, even a constant is traced."""
    values = [_negated(np.False_), *jax.tree.leaves(trees)]
    return not any(isinstance(value, jax.core.Tracer) for value in values)


@functools.cache
def _jitted(program: Callable[..., Any], outermost: bool) -> Any:
    def traced(plan: Any, paths: Rare | None, *arrays: Any) -> Any:
        token = _trace.set(_Trace(paths, _varying(arrays)))
        try:
            with own_settings():
                return program(plan, *arrays)
        finally:
            _trace.reset(token)

    traced.__name__ = program.__name__
    # Only the outermost jit may have options.
    options = quick_options() if outermost else None
    return jax.jit(traced, static_argnums=(0, 1), compiler_options=options)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _pieces(
    program: Callable[..., Any], plan: Any, paths: Rare, form: Any, place: Any, settings: Any
) -> tuple[Pieces, Any]:
    """With the structure of the result. `settings` are JAX's own, which a trace depends on."""
    arrays = form[0].unflatten([jax.ShapeDtypeStruct(*leaf) for leaf in form[1]])
    traced = _jitted(program, False).trace(plan, paths, *arrays)
    return Pieces(traced.jaxpr, place), jax.tree.structure(traced.out_info)


def run_whole(program: Callable[..., Any], plan: Any, *arrays: Any) -> Any:
    return _jitted(program, is_direct(arrays))(plan, None, *arrays)


def _is_one_device(sharding: Any) -> bool:
    if hasattr(jax.sharding, "is_single_device_sharding"):  # JAX 0.12 deprecates the class.
        return jax.sharding.is_single_device_sharding(sharding)
    return isinstance(sharding, jax.sharding.SingleDeviceSharding)


def run(program: Callable[..., Any], plan: Any, *arrays: Any) -> Any:
    leaves, structure = jax.tree.flatten(arrays)
    if not is_direct(leaves):
        return run_whole(program, plan, *arrays)
    places = {leaf.sharding for leaf in leaves if getattr(leaf, "committed", False)}
    one_device = all(map(_is_one_device, places))
    if len(places) > 1 or not (one_device and jax.sharding.get_abstract_mesh().empty):
        return run_whole(program, plan, *arrays)
    place, paths = next(iter(places), None), Rare.NONE
    form = structure, tuple((a.shape, jax.dtypes.canonicalize_dtype(a.dtype)) for a in leaves)
    settings = jax.config.jax_enable_x64, jax.config.jax_default_device
    while True:
        pieces, result = _pieces(program, plan, paths, form, place, settings)
        try:
            with using_cores():  # On a CPU, BLAS's threads would fight XLA's over each small solve.
                found = pieces.run(leaves)
        except Unexpected as unexpected:
            paths |= unexpected.path
        else:
            return result.unflatten(
                [a if isinstance(a, jax.Array) else jax.device_put(a, place) for a in found]
            )
