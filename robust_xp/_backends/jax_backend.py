"""JAX: each program is traced once, its loops are XLA loops, and its derivatives are implicit."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from robust_xp._backends import jax_shards, jax_transforms
from robust_xp._backends.base import Backend, State
from robust_xp._backends.placement import Storage
from robust_xp._backends.trees import Array, leaves, tree_map


class JaxBackend(Backend):
    name = "jax"
    compiles = True

    def __init__(self) -> None:
        super().__init__(jnp)

    def chunk_elements(self, like: Array) -> int:
        return 2**17 if jax.default_backend() == "cpu" else 2**25

    def device(self, like: Array) -> Any:
        # What JAX calls an array's device is its sharding, which suits no other shape.
        return None

    def working_on(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        return jax_transforms.full_precision()

    def is_traced(self, *arrays: Array) -> bool:
        return any(isinstance(array, jax.core.Tracer) for array in arrays)

    def to_host(self, array: Array) -> Any:
        if not (array.is_fully_addressable or array.is_fully_replicated):
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array)

    def copy(self, array: Array) -> Array:
        return array

    def default_float(self, like: Array) -> Any:
        return jax.dtypes.canonicalize_dtype(jnp.float64)

    @property
    def index_dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(jnp.int64)

    def key_words(self, seed: Array) -> Array | None:
        """Two int32 words from a key, a raw key or an integer; None from anything else."""
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
            if seed.ndim:
                return None
            seed = jax.random.key_data(seed)[-2:]
        elif seed.ndim == 0 and jnp.issubdtype(seed.dtype, jnp.integer):
            high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
            seed = jnp.stack([high, seed]).astype(jnp.uint32)
        if seed.shape != (2,) or seed.dtype != jnp.uint32:
            return None
        return lax.bitcast_convert_type(seed, jnp.int32)

    def cluster_codes(self, groups: Any, like: Array, drop: bool = False) -> tuple[Array, int]:
        if not self.is_traced(groups):
            return super().cluster_codes(groups, like, drop)
        # The labels cannot be seen, so there may be as many as there are rows.
        return jnp.searchsorted(jnp.sort(groups.ravel()), groups), groups.size

    def compiled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        return jax_transforms.compiled(program)

    def loop(
        self, unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        return lax.while_loop(lambda now: jnp.any(unfinished(now)), step, state)

    def traced_once(self, function: Callable[..., Any], *arguments: Array) -> tuple[Any, Any]:
        jitted = jax.jit(function)
        shapes = jitted.eval_shape(*arguments)
        return jitted, tree_map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        if times <= 1:
            return super().repeat(times, step, state)
        return lax.fori_loop(0, times, step, state)

    def fold(
        self,
        times: int,
        make: Callable[[Any], Any],
        join: Callable[[State, Any], State],
        state: State,
    ) -> State:
        return self.repeat(times, lambda index, state: join(state, make(index)), state)

    def when(self, needed: Array, compute: Callable[[], State], otherwise: State) -> State:
        if isinstance(needed, bool):
            return super().when(needed, compute, otherwise)

        # Under vmap a conditional runs both branches; a loop of zero or one turns does not.
        def once(state: Any) -> Any:
            return jnp.zeros_like(state[0]), compute()

        return lax.while_loop(lambda state: state[0], once, (jnp.any(needed), otherwise))[1]

    def decide(self, flags: Array) -> Any:
        return jnp.any(flags)

    def maybe(self, flags: Array) -> bool:
        return True

    def map_chunks(self, function: Callable[[Any], Any], tree: Any, size: int) -> Any:
        total = max(leaf.shape[0] for leaf in leaves(tree))
        if total <= size:
            return function(tree)
        chunks = -(-total // size)
        size = -(-total // chunks)
        # The last chunk overlaps the one before, so that all have one shape.
        starts = np.minimum(np.arange(chunks) * size, total - size)

        def chunk(start: Array) -> Any:
            def part(a: Array) -> Array:
                return a if a.shape[0] == 1 else lax.dynamic_slice_in_dim(a, start, size)

            return function(tree_map(part, tree))

        def joined(a: Array) -> Array:
            front = a[:-1].reshape((chunks - 1) * size, *a.shape[2:])
            return jnp.concatenate([front, a[-1, chunks * size - total :]])

        return tree_map(joined, lax.map(chunk, jnp.asarray(starts)))

    def storage(self, X: Array, y: Array, rank: int) -> Storage:
        return jax_shards.storage_of(X, y, rank)

    def spread(
        self, storage: Storage, work: Callable[..., Any], rows: Any, per_member: Any, shared: Any
    ) -> tuple[Any, Any]:
        return jax_shards.spread(storage, work, rows, per_member, shared)

    def spread_replicates(
        self, storage: Storage, work: Callable[[Array], Any], replicates: Array
    ) -> Any:
        return jax_shards.spread_replicates(storage, work, replicates)

    def constant_column(self, level: Array, y: Array) -> Array:
        return jnp.ones_like(y, dtype=level.dtype)[..., None] * level  # Sharded as y is.

    def held(self, array: Array) -> Array:
        return lax.optimization_barrier(array)

    def constant(self, tree: State) -> State:
        return lax.stop_gradient(tree)

    def implicit(self, equations: Callable[[Any, Any], Any], root: State, data: Any) -> State:
        return jax_transforms.implicit(equations, root, data)

    def clip(self, values: Array, low: float, high: float) -> Array:
        return lax.clamp(jnp.asarray(low, values.dtype), values, jnp.asarray(high, values.dtype))

    def segment_sum(self, values: Array, codes: Array, segments: int) -> Array:
        return jnp.zeros((*values.shape[:-1], segments), values.dtype).at[..., codes].add(values)

    def smallest(self, values: Array, count: int) -> Array:
        return lax.top_k(-values, min(count, values.shape[-1]))[1].astype(self.index_dtype)

    def pick(self, values: Array, index: Array) -> Array:
        if values.shape[0] == 1:
            return jnp.take(values[0], index, axis=0, mode="clip")
        index = index.reshape(*index.shape, *[1] * (values.ndim - 2))
        return jnp.take_along_axis(values, index, axis=1, mode="clip")

    def select(
        self,
        values: Array,
        ranks: Array,
        counts: Array | None = None,
        across: Callable[[Array], Array] = lambda mass: mass,
    ) -> Array:
        """By bisection on the bit pattern, which beats XLA's sort and needs only sums.

        `across` adds up the masses of other devices' rows.
        """
        width = 8 * values.dtype.itemsize
        unsigned = jnp.dtype(f"uint{width}")
        top = jnp.asarray(1 << (width - 1), unsigned)
        bits = lax.bitcast_convert_type(lax.stop_gradient(values), unsigned)
        ordered = jnp.where(bits >= top, ~bits, bits | top)[..., None, :]
        # Whole numbers are added up without a temporary array.
        mass = jnp.ones((), jnp.int32) if counts is None else counts[..., None, :]

        def narrow(step: Array, found: Array) -> Array:
            trial = found | (top >> step.astype(unsigned))
            masses = jnp.where(ordered < trial[..., None], mass, 0)
            below = across(jnp.sum(masses, axis=-1, dtype=mass.dtype))
            return jnp.where(below < ranks, trial, found)

        shape = jnp.broadcast_shapes(ordered.shape[:-1], ranks.shape, mass.shape[:-1])
        found = lax.fori_loop(0, width, narrow, jnp.zeros(shape, unsigned))
        return lax.bitcast_convert_type(jnp.where(found >= top, found ^ top, ~found), values.dtype)

    def cholesky(self, stack: Array) -> Array:
        return lax.linalg.cholesky(stack, symmetrize_input=False)

    def solve(self, stack: Array, right: Array) -> Array:
        backsolve = functools.partial(
            lax.linalg.triangular_solve, self.cholesky(stack), left_side=True, lower=True
        )
        return backsolve(backsolve(right), transpose_a=True)

    def solve_trusted(self, stack: Array, right: Array) -> Array:
        return self.solve(stack, right)

    def inverse_root(self, stack: Array) -> Array:
        eye = jnp.broadcast_to(self.eye(stack.shape[-1], stack), stack.shape)
        return lax.linalg.triangular_solve(self.cholesky(stack), eye, left_side=True, lower=True)

    def invert_upper(self, stack: Array) -> Array:
        eye = jnp.broadcast_to(self.eye(stack.shape[-1], stack), stack.shape)
        return lax.linalg.triangular_solve(stack, eye, left_side=True, lower=False)

    def upper_gamma(self, shape: Array, x: Array) -> Array:
        return jax.scipy.special.gammaincc(shape, x)

    def normal_cdf(self, x: Array) -> Array:
        return jax.scipy.special.ndtr(x)

    def normal_quantile(self, x: Array) -> Array:
        return jax.scipy.special.ndtri(x)
