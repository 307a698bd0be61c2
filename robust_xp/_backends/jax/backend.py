"""JAX: each program is traced once, its loops are XLA loops, and its derivatives are implicit."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from robust_xp._backends.base import (
    COPY_UP_TO_ELEMENTS,
    Backend,
    State,
    are_single_matrices,
    product_in_two_dimensions,
)
from robust_xp._backends.jax import derivatives as jax_derivatives
from robust_xp._backends.jax import on_numpy as jax_on_numpy
from robust_xp._backends.jax import programs as jax_programs
from robust_xp._backends.jax import select as jax_select
from robust_xp._backends.jax import shards as jax_shards
from robust_xp._backends.jax import tails as jax_tails
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import Array, leaves, tree_map

_LEAST_PADDING_STEP = 128
"""So many rows, over all members, cost next to nothing. Longer data gain up to a quarter."""
_TINY_MATRIX = 8
"""XLA multiplies a stack one matrix at a time, which for smaller ones is all overhead."""
_MOST_COPIED = 2**26
"""Elements of the largest X that a fit copies, to pad it and to outlive its donation."""


@functools.partial(jax.jit, static_argnums=(1, 2))
def _with_rows(tree: Any, n: int, axis: int) -> Any:
    def resized(a: Array) -> Array:
        widths = [(0, max(n - a.shape[j], 0) * (j == axis % a.ndim)) for j in range(a.ndim)]
        return lax.slice_in_dim(jnp.pad(a, widths, mode="edge"), 0, n, axis=axis % a.ndim)

    return jax.tree.map(resized, tree)


class JaxBackend(Backend):
    name = "jax"
    compiles = has_derivatives = differentiable_by_default = True

    def __init__(self) -> None:
        super().__init__(jnp)

    def chunk_elements(self, like: Array) -> int:
        return 2**17 if jax.default_backend() == "cpu" else 2**25

    def device(self, like: Array) -> Any:
        # What JAX calls an array's device is its sharding, which suits no other shape.
        return None

    def working_on(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        return jax_programs.own_settings()

    def is_traced(self, *arrays: Array) -> bool:
        return any(isinstance(array, jax.core.Tracer) for array in arrays)

    def to_host(self, array: Array) -> Any:
        if not (array.is_fully_addressable or array.is_fully_replicated):
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array)

    def placed(self, values: Any, like: Array) -> Array:
        return jax.device_put(values, like.sharding if like.committed else None)

    def copy(self, array: Array) -> Array:
        return array

    def owned(self, array: Array) -> Array:
        # Arrays never change, but one that is donated is gone.
        if not jax_programs.is_direct(array):
            return array
        if array.size > COPY_UP_TO_ELEMENTS and jax_on_numpy.is_direct_on_one_cpu(array):
            # JAX neither donates nor frees memory that NumPy has a view of, so no copy is needed.
            return jax_on_numpy.on_same_device(np.asarray(array), array)
        return (
            jax.device_put(array, may_alias=False) if array.is_fully_addressable else array.copy()
        )

    frozen = owned

    def is_borrowed(self, X: Array) -> bool:
        return X.size > _MOST_COPIED

    def is_deleted(self, array: Array) -> bool:
        return not self.is_traced(array) and array.is_deleted()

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

    def crossed_codes(self, first: Array, second: Array, bound: int) -> tuple[Array, int]:
        # A number for each possible pair might not fit 32 bits.
        if not self.is_traced(first, second):
            pairs = np.asarray(first, np.int64) * bound + np.asarray(second)
            return self.cluster_codes(pairs, first)
        order = jnp.lexsort((second, first))
        new = (jnp.diff(first[order]) != 0) | (jnp.diff(second[order]) != 0)
        return jnp.zeros_like(first).at[order[1:]].set(
            jnp.cumsum(new, dtype=first.dtype)
        ), first.size

    def compiled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(jax_programs.run, program)

    def engine_for(self, engine: str | None, *trees: Any) -> str:
        return engine or ("numpy" if jax_on_numpy.is_direct_on_one_cpu(trees) else "xla")

    def on_numpy(self, program: Callable[..., Any], setting: Any, *arrays: Any) -> Any:
        return jax_on_numpy.run(program, setting, *arrays)

    def shows_progress(self, engine: str | None, *trees: Any) -> bool:
        return self.engine_for(engine, trees) == "numpy" and jax_programs.is_direct(trees)

    def waits_to_compile(self, *trees: Any) -> bool:
        return jax_programs.is_direct(trees)

    def padded_length(self, n: int, members: int) -> int:
        step = max(
            1 << max(n.bit_length() - 3, 0), _LEAST_PADDING_STEP >> (members.bit_length() - 1)
        )
        return -(-n // step) * step

    def with_rows(self, tree: State, n: int, axis: int) -> State:
        return _with_rows(tree, n, axis)

    def loop(
        self,
        unfinished: Callable[[State], Array],
        step: Callable[[State], State],
        state: State,
        *,
        eagerly: bool = False,
    ) -> State:
        return jax_programs.while_loop(unfinished, step, state)

    def traced_once(self, function: Callable[..., Any], *arguments: Array) -> tuple[Any, Any]:
        jitted, shapes = jax_programs.traced_once(function, *arguments)
        return jitted, tree_map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        if times <= 1:
            return super().repeat(times, step, state)
        return jax_programs.fori_loop(times, step, state)

    def fold(
        self,
        times: int,
        make: Callable[[Any], Any],
        join: Callable[[State, Any], State],
        state: State,
    ) -> State:
        return self.repeat(times, lambda index, state: join(state, make(index)), state)

    def maybe(self, flags: Array, *, rare: bool = False, wait: bool = True) -> bool:
        if not (rare and jax_programs.is_plain()):
            return True
        jax_programs.note_rare(flags)
        return False

    @property
    def compiles_whole(self) -> bool:
        return not jax_programs.is_plain()

    def decide(self, flags: Array) -> Any:
        return jnp.any(flags)

    def when(
        self, needed: Array, compute: Callable[[], State], otherwise: State, *, rare: bool = False
    ) -> State:
        if isinstance(needed, bool):
            return super().when(needed, compute, otherwise)
        if not self.maybe(needed, rare=rare):
            return otherwise
        # Under vmap a conditional runs both branches; a loop of zero or one turns does not.
        first = jnp.any(needed), otherwise
        return self.loop(lambda state: state[0], lambda state: (~state[0], compute()), first)[1]

    def map_chunks(self, function: Callable[[Any], Any], tree: Any, size: int) -> Any:
        total = max(leaf.shape[0] for leaf in leaves(tree))
        if total <= size:
            return function(tree)
        chunks = -(-total // size)
        size = -(-total // chunks)

        def part(start: Any) -> Any:
            return tree_map(
                lambda a: a if len(a) == 1 else lax.dynamic_slice_in_dim(a, start, size), tree
            )

        function, blank = self.traced_once(function, part(0))

        def step(index: Array, whole: Any) -> Any:
            # The last chunk overlaps the one before, so that all have one shape.
            start = jnp.minimum(index * size, total - size)
            write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return tree_map(write, whole, function(part(start)))

        return self.repeat(
            chunks, step, tree_map(lambda a: jnp.zeros((total, *a.shape[1:]), a.dtype), blank)
        )

    def placement_of(self, X: Array, y: Array, rank: int) -> Placement:
        return jax_shards.storage_of(X, y, rank)

    def spread(
        self,
        placement: Placement,
        work: Callable[..., Any],
        rows: Any,
        per_member: Any,
        shared: Any,
    ) -> tuple[Any, Any]:
        return jax_shards.spread(placement, work, rows, per_member, shared)

    def spread_replicates(
        self, placement: Placement, work: Callable[[Array], Any], replicates: Array
    ) -> Any:
        return jax_shards.spread_replicates(placement, work, replicates)

    def under_vmap(self, placement: Placement, work: Callable[..., Any], *arrays: Any) -> Any:
        return jax_shards.under_vmap(placement, work, *arrays)

    def constant_column(self, level: Array, y: Array) -> Array:
        return jnp.ones_like(y, dtype=level.dtype)[..., None] * level  # Sharded as y is.

    def held(self, array: Array) -> Array:
        return lax.optimization_barrier(array)

    def differentiates(self, tree: Any) -> bool:
        return any(self.is_traced(a) and jax_derivatives.is_float(a) for a in leaves(tree))

    def constant(self, tree: State) -> State:
        return jax.tree.map(lambda a: lax.stop_gradient(a) if self.is_traced(a) else a, tree)

    def implicit(self, equations: Callable[[Any, Any], Any], root: State, data: Any) -> State:
        return jax_derivatives.implicit(equations, root, data)

    def derived(
        self, solve: Callable[..., State], restate: Callable[..., State], plan: Any, *data: Any
    ) -> State:
        return jax_derivatives.derived(solve, restate, plan, *data)

    def without_derivative(self, result: State, data: Any, reason: str) -> State:
        return jax_derivatives.without_derivative(result, data, reason)

    def clip(self, values: Array, low: float, high: float) -> Array:
        return lax.clamp(jnp.asarray(low, values.dtype), values, jnp.asarray(high, values.dtype))

    def segment_sum(self, values: Array, codes: Array, segments: int) -> Array:
        return jnp.zeros((*values.shape[:-1], segments), values.dtype).at[..., codes].add(values)

    def segment_adder(self, codes: Array, segments: int) -> Callable[[Array], Array]:
        return functools.partial(self.segment_sum, codes=codes, segments=segments)

    def segment_order(self, values: Array, codes: Array) -> Array:
        parts = jnp.broadcast_arrays(codes, values, self.arange(codes.shape[0], codes))
        return lax.sort(parts, num_keys=2)[-1]

    def segment_min(self, values: Array, codes: Array, segments: int, ceiling: int) -> Array:
        return jnp.full(segments, ceiling, values.dtype).at[codes].min(values)

    def smallest(self, values: Array, count: int) -> Array:
        return lax.top_k(-values, min(count, values.shape[-1]))[1].astype(self.index_dtype)

    def pick(self, values: Array, index: Array) -> Array:
        if values.shape[0] == 1:
            return jnp.take(values[0], index, axis=0, mode="clip")
        index = index.reshape(*index.shape, *[1] * (values.ndim - 2))
        return jnp.take_along_axis(values, index, axis=1, mode="clip")

    def select(self, values: Array, ranks: Array, counts: Array | None = None) -> Array:
        return jax_select.select(values, ranks, counts)

    def select_roughly(self, values: Array, ranks: Array, counts: Array | None = None) -> Array:
        return jax_select.select_roughly(values, ranks, counts)

    def matmul(self, left: Array, right: Array) -> Array:
        if left.size and max(*left.shape[-2:], right.shape[-1]) <= _TINY_MATRIX:
            return sum(left[..., j, None] * right[..., j, None, :] for j in range(left.shape[-1]))
        if not are_single_matrices(left, right):
            return left @ right
        # In two dimensions XLA reads a transpose where it lies.
        return product_in_two_dimensions(operator.matmul, left, right)

    def transposed(self, stack: Array) -> Array:
        *batch, rows, columns = stack.shape
        if math.prod(batch) > 1:
            return stack.mT
        return stack.reshape(rows, columns).T.reshape(*batch, columns, rows)  # For `matmul`

    def diagonal(self, stack: Array) -> Array:
        return stack.reshape(*stack.shape[:-2], -1)[..., :: stack.shape[-1] + 1]  # Not a gather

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

    def f_tail(self, statistic: Array, q: Array, df: Array) -> Array:
        if not self.is_traced(statistic, q, df):
            return super().f_tail(statistic, q, df)
        return jax_tails.f_tail(statistic, q, df)

    def t_quantile(self, probability: float, df: Array) -> Array:
        if not self.is_traced(df):
            return super().t_quantile(probability, df)
        return jax_tails.t_quantile(probability, df)

    def normal_cdf(self, x: Array) -> Array:
        return jax.scipy.special.ndtr(x)

    def normal_quantile(self, x: Array) -> Array:
        return jax.scipy.special.ndtri(x)
