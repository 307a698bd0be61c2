"""JAX: each program is traced once, and its loops and branches are XLA's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from robust_xp._backends.array import LibraryArray
from robust_xp._backends.base import Backend
from robust_xp._backends.control_flow import Flags, Inputs, State
from robust_xp._backends.jax import tracing
from robust_xp._backends.jax.autodiff import JaxAutodiff
from robust_xp._backends.jax.linalg import JaxLinalg
from robust_xp._backends.jax.memory import JaxMemory
from robust_xp._backends.jax.namespace import namespace
from robust_xp._backends.jax.order import JaxOrder
from robust_xp._backends.jax.programs import JaxPrograms
from robust_xp._backends.jax.segments import JaxSegments
from robust_xp._backends.jax.special import JaxSpecial
from robust_xp._backends.trees import leaves, tree_map


class JaxBackend(Backend):
    def __init__(self) -> None:
        super().__init__("jax", namespace())
        self.linalg = JaxLinalg(self)
        self.order = JaxOrder(self)
        self.segments = JaxSegments(self)
        # A callback would tie every compiled or exported fit to the host.
        self.sparse.available = False
        self.special = JaxSpecial(self)
        self.autodiff = JaxAutodiff(self)
        self.programs = JaxPrograms(self)
        self.memory = JaxMemory(self)

    @property
    def index_dtype(self) -> Any:
        return jax.dtypes.canonicalize_dtype(jnp.int64)

    def chunk_elements(self, like: LibraryArray) -> int:
        return 2**17 if jax.default_backend() == "cpu" else 2**25

    def is_traced(self, *arrays: object) -> bool:
        return any(isinstance(array, jax.core.Tracer) for array in arrays)

    def device(self, like: LibraryArray) -> Any:
        # What JAX calls an array's device is its sharding, which suits no other shape.
        return None

    def to_host(self, array: LibraryArray) -> Any:
        if not (array.is_fully_addressable or array.is_fully_replicated):
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(array, tiled=True)
        return np.asarray(array)

    def pick(self, values: LibraryArray, index: LibraryArray) -> LibraryArray:
        # A third of the operations of the portable form, and up to five times as fast.
        if values.shape[0] == 1:
            return jnp.take(values[0], index, axis=0, mode="clip")
        index = index.reshape(*index.shape, *[1] * (values.ndim - 2))
        return jnp.take_along_axis(values, index, axis=1, mode="clip")

    def loop(
        self,
        unfinished: Callable[[State], Flags],
        step: Callable[[State], State],
        state: State,
        *,
        eagerly: bool = False,
    ) -> State:
        return tracing.while_loop(unfinished, step, state)

    def when(
        self, needed: Flags, compute: Callable[[], State], otherwise: State, *, rare: bool = False
    ) -> State:
        if isinstance(needed, bool):
            return super().when(needed, compute, otherwise)
        if not self.maybe(needed, rare=rare):
            return otherwise
        # Under vmap a conditional runs both branches; a loop of zero or one turns does not.
        first = jnp.any(needed), otherwise
        return self.loop(lambda state: state[0], lambda state: (~state[0], compute()), first)[1]

    def for_flagged(
        self,
        flags: LibraryArray,
        compute: Callable[[Inputs], State],
        inputs: Inputs,
        otherwise: State,
        *,
        rare: bool = False,
    ) -> State:
        if flags.size == 1:  # There is nothing to choose between, and so less to compile.
            return self.when(flags, lambda: compute(inputs), otherwise, rare=rare)
        return super().for_flagged(flags, compute, inputs, otherwise, rare=rare)

    def maybe(self, flags: LibraryArray, *, rare: bool = False, wait: bool = True) -> bool:
        if not (rare and tracing.is_plain()):
            return True
        tracing.note_rare(flags)
        return False

    def prefetch(self, *flags: LibraryArray) -> tuple[Flags, ...]:
        return tuple(map(jnp.any, flags))

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        if times <= 1:
            return super().repeat(times, step, state)
        return tracing.fori_loop(times, step, state)

    def fold(
        self,
        times: int,
        make: Callable[[Any], Any],
        join: Callable[[State, Any], State],
        state: State,
    ) -> State:
        return self.repeat(times, lambda index, state: join(state, make(index)), state)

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

        function, blank = tracing.traced_once(function, part(0))

        def step(index: LibraryArray, whole: Any) -> Any:
            # The last chunk overlaps the one before, so that all have one shape.
            start = jnp.minimum(index * size, total - size)
            write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return tree_map(write, whole, function(part(start)))

        return self.repeat(
            chunks, step, tree_map(lambda a: jnp.zeros((total, *a.shape[1:]), a.dtype), blank)
        )
