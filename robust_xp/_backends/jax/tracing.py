"""How a program is traced and compiled.

A *whole* program holds every rare path, and is what runs inside a user's transformation or on a
mesh. A direct call first runs the *plain* program, which leaves those paths out and so compiles
sooner. It only notes whether the data call for one; if they do, the whole program runs instead.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.jax.versions import made_varying, quick_options, varying_axes
from robust_xp._backends.threads import using_cores
from robust_xp._backends.trees import tree_map

_negated = jax.jit(lambda flag: ~flag)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    # Recent GPUs would otherwise multiply float32 matrices with ten bits of mantissa. The kernels
    # broadcast and promote as the array API does, however strict the user is with their own code.
    # Without jit, each of a fit's thousands of operations would be compiled by itself.
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
    ):
        yield


@dataclass
class _Trace:
    needs_whole: LibraryArray | None = None
    """In a plain program, whether the data have so far called for a rare path. Else None."""
    varying: frozenset[Any] = frozenset()
    """Inside a user's `shard_map`, the axes of the mesh along which the data differ."""


_trace: ContextVar[_Trace | None] = ContextVar("trace", default=None)


def _now() -> _Trace:
    return _trace.get() or _Trace()


def is_plain() -> bool:
    return _now().needs_whole is not None


def note_rare(flags: LibraryArray) -> None:
    """In a plain program: if any of the flags is true, its result will not do."""
    _now().needs_whole |= jnp.any(flags)


def _noting(function: Callable[..., Any], varying: frozenset[Any]) -> Callable[..., Any]:
    """`function` for a trace of its own, which `needs_whole` must enter and leave as a value."""

    def noted(needs_whole: LibraryArray | None, *arguments: Any) -> tuple[LibraryArray | None, Any]:
        token = _trace.set(trace := _Trace(needs_whole=needs_whole, varying=varying))
        try:
            result = function(*arguments)
            return trace.needs_whole, result
        finally:
            _trace.reset(token)

    return noted


def _as_the_data(state: Any, varying: frozenset[Any]) -> Any:
    """A loop's state has one type, which under `shard_map` says whether it differs by device."""
    return jax.tree.map(lambda a: made_varying(a, varying), state) if varying else state


def while_loop(
    unfinished: Callable[[Any], LibraryArray], step: Callable[[Any], Any], state: Any
) -> Any:
    trace = _now()
    noted = _noting(step, trace.varying)

    def flagged(
        needs_whole: LibraryArray | None, state: Any
    ) -> tuple[LibraryArray, LibraryArray | None, Any]:
        going = jnp.any(unfinished(state))
        going = going if needs_whole is None else going & ~needs_whole  # The rest would be wasted.
        return _as_the_data((going, needs_whole, state), trace.varying)

    _, trace.needs_whole, state = lax.while_loop(
        lambda now: now[0], lambda now: flagged(*noted(*now[1:])), flagged(trace.needs_whole, state)
    )
    return state


def fori_loop(times: int, step: Callable[[LibraryArray, Any], Any], state: Any) -> Any:
    """XLA knows the number of these turns, so a GPU takes them without waiting for the host."""
    trace = _now()
    noted = _noting(step, trace.varying)
    trace.needs_whole, state = lax.fori_loop(
        0,
        times,
        lambda index, now: _as_the_data(noted(now[0], index, now[1]), trace.varying),
        _as_the_data((trace.needs_whole, state), trace.varying),
    )
    return state


def traced_once(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], Any]:
    """`function` for arguments like these, and zeros in the form of its result."""
    jitted = jax.jit(_noting(function, _now().varying))

    def call(*arguments: Any) -> Any:
        trace = _now()
        trace.needs_whole, result = jitted(trace.needs_whole, *arguments)
        return result

    shapes = jitted.eval_shape(_now().needs_whole, *arguments)[1]
    return call, tree_map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def is_direct(*trees: Any) -> bool:
    """Whether no transformation sees the arrays. Inside a `jit`, even a constant is traced."""
    values = [_negated(np.False_), *jax.tree.leaves(trees)]
    return not any(isinstance(value, jax.core.Tracer) for value in values)


def devices_of(*trees: Any) -> set[Any]:
    """Those that hold the arrays of a direct call. Arrays that are not committed follow others."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    deciding = [array for array in arrays if array.committed] or arrays
    return set().union(*(array.sharding.device_set for array in deciding))


def is_on_one_device(*trees: Any) -> bool:
    return len(devices_of(trees)) <= 1 and jax.sharding.get_abstract_mesh().empty


@functools.cache
def _jitted(program: Callable[..., Any], outermost: bool) -> Any:
    def traced(plan: Any, plain: bool, *arrays: Any) -> tuple[LibraryArray | None, Any]:
        varying = frozenset().union(*map(varying_axes, jax.tree.leaves(arrays)))
        with own_settings():
            return _noting(program, varying)(jnp.asarray(False) if plain else None, plan, *arrays)

    traced.__name__ = program.__name__
    # Only the outermost jit may have options.
    options = quick_options() if outermost else None
    return jax.jit(traced, static_argnums=(0, 1), compiler_options=options)


def run_whole(program: Callable[..., Any], plan: Any, *arrays: Any) -> Any:
    with own_settings():
        return _jitted(program, is_direct(arrays))(plan, False, *arrays)[1]


def run(program: Callable[..., Any], plan: Any, *arrays: Any) -> Any:
    if not (is_direct(arrays) and is_on_one_device(arrays)):
        return run_whole(program, plan, *arrays)
    with using_cores():  # On a CPU, BLAS's threads would fight XLA's over each small solve.
        needs_whole, result = _jitted(program, True)(plan, True, *arrays)
        if needs_whole:
            result = jax.block_until_ready(run_whole(program, plan, *arrays))
    return result
