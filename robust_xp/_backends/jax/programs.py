"""Programs on JAX: compiled by XLA, or handed to NumPy, and spread over a mesh."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.jax import on_numpy, shards, tracing
from robust_xp._backends.parts.programs import Programs

_LEAST_PADDING_STEP = 128
"""So many rows, over all members, cost next to nothing. Longer data gain up to a quarter."""


@functools.partial(jax.jit, static_argnums=(1, 2))
def _with_rows(tree: Any, n: int, axis: int) -> Any:
    def resized(a: LibraryArray) -> LibraryArray:
        widths = [(0, max(n - a.shape[j], 0) * (j == axis % a.ndim)) for j in range(a.ndim)]
        return lax.slice_in_dim(jnp.pad(a, widths, mode="edge"), 0, n, axis=axis % a.ndim)

    return jax.tree.map(resized, tree)


class JaxPrograms(Programs):
    compiles = True

    traced_once = staticmethod(tracing.traced_once)
    held = staticmethod(lax.optimization_barrier)
    waits_to_compile = staticmethod(tracing.is_direct)
    with_rows = staticmethod(_with_rows)
    spread = staticmethod(shards.spread)
    spread_replicates = staticmethod(shards.spread_replicates)
    under_vmap = staticmethod(shards.under_vmap)

    @property
    def compiles_whole(self) -> bool:
        return not tracing.is_plain()

    def compiled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(tracing.run, program)

    def engine_for(self, engine: str | None, *trees: Any) -> str:
        return engine or ("numpy" if on_numpy.is_direct_on_one_cpu(trees) else "xla")

    def on_numpy(self, program: Callable[..., Any], setting: Any, *arrays: Any) -> Any:
        return on_numpy.run(program, setting, *arrays)

    def shows_progress(self, engine: str | None, *trees: Any) -> bool:
        return self.engine_for(engine, trees) == "numpy" and tracing.is_direct(trees)

    def padded_length(self, n: int, members: int) -> int:
        step = max(
            1 << max(n.bit_length() - 3, 0), _LEAST_PADDING_STEP >> (members.bit_length() - 1)
        )
        return -(-n // step) * step
