"""Loops and branches, in a form that Python can run and JAX can trace.

Flags are boolean arrays, with an entry for each member of a stack. A kernel never reads one with
`bool`. It has three ways to act on whether any is true:

1. `loop` repeats a step while one is.
2. `when` computes a value if one is, and else returns a given one. JAX compiles the choice.
3. `maybe` gives a Python bool, to skip work that would change nothing. JAX always does the work.

Reading flags makes the host wait for a GPU.

`for_flagged` and `loop_flagged` are `when` and `loop` for work that each member of a batch does by
itself. NumPy then computes only the flagged members. Where each new shape would have to be
compiled, all are computed.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from robust_xp._backends.array import Array
from robust_xp._backends.trees import leaves, tree_map
from robust_xp._common.progress import tick

State = TypeVar("State")
Inputs = TypeVar("Inputs")

Flags = Array | bool
"""Flags, or what `prefetch` made of them."""


class ControlFlow:
    xp: Any

    def loop(
        self,
        unfinished: Callable[[State], Flags],
        step: Callable[[State], State],
        state: State,
        *,
        eagerly: bool = False,
    ) -> State:
        """Step while any flag is true. `eagerly` saves a wait, if a needless step is harmless."""
        wait = not eagerly
        while True:
            if not self.is_any(unfinished(state), wait=wait):
                return state
            state, wait = step(state), True

    def when(
        self, needed: Flags, compute: Callable[[], State], otherwise: State, *, rare: bool = False
    ) -> State:
        """`compute()` if any flag is true. It must also suit the members whose flag is false.

        For `rare`, see `maybe`.
        """
        return compute() if self.is_any(needed) else otherwise

    def for_flagged(
        self,
        flags: Array,
        compute: Callable[[Inputs], State],
        inputs: Inputs,
        otherwise: State,
        *,
        rare: bool = False,
    ) -> State:
        """`compute(inputs)` for the members whose (B,) flag is true, and `otherwise` for the rest.

        All that differs by member must reach `compute` through `inputs`; see `map_members`.
        """
        return self.when(
            flags, lambda: self.choose(flags, compute(inputs), otherwise), otherwise, rare=rare
        )

    def loop_flagged(
        self,
        unfinished: Callable[[State], Flags],
        step: Callable[[Inputs, State], State],
        inputs: Inputs,
        state: State,
    ) -> State:
        """An eager `loop`, whose step must leave alone the members that have no true flag."""
        return self.loop(unfinished, functools.partial(step, inputs), state, eagerly=True)

    def choose(self, flags: Array, yes: State, no: State) -> State:
        """Member by member, one tree of arrays or the other; `flags` match their leading axes."""

        def leaf(a: Array, b: Array) -> Array:
            if a is b:
                return a
            return self.xp.where(flags[(..., *[None] * (a.ndim - flags.ndim))], a, b)

        return tree_map(leaf, yes, no)

    def maybe(self, flags: Array, *, rare: bool = False, wait: bool = True) -> bool:
        """False only if no flag is true.

        With `wait=False` it is true wherever looking would mean waiting for a device. While JAX
        traces it is true too, unless the flags are `rare`: then JAX may first compile a program
        without the branch, and run one with it only if a flag turns out true.
        """
        return not wait or bool(self.xp.any(flags))

    def is_any(self, flags: Flags, *, wait: bool = True) -> bool:
        """As `maybe`, also for flags that were prefetched."""
        return flags if isinstance(flags, bool) else self.maybe(flags, wait=wait)

    def prefetch(self, *flags: Array) -> tuple[Flags, ...]:
        """Read several arrays of flags in one wait. `loop` and `when` take the results for free."""
        return tuple(map(self.maybe, flags))

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        """`step(index, state)`, a fixed number of times. JAX traces the index."""
        for index in range(times):
            state = step(index, state)
        return state

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map` over independent pieces of work, which a library may share among threads."""
        return map(function, items)

    def join_blocks(self, parts: Sequence[Array]) -> Array:
        """Concatenate along the last axis the results of `each`, which are of one type."""
        return self.xp.concat(parts, axis=-1)

    def fold(
        self,
        times: int,
        make: Callable[[Any], Any],
        join: Callable[[State, Any], State],
        state: State,
    ) -> State:
        """Join to `state` the independent results `make(index)`, in order."""
        return functools.reduce(join, self.each(make, range(times)), state)

    def map_chunks(self, function: Callable[[Any], Any], tree: Any, size: int) -> Any:
        """Apply `function` to slices of the leading axis; leaves of length one are shared."""
        total = max(leaf.shape[0] for leaf in leaves(tree))
        if total <= size:
            return function(tree)

        def chunk(start: int) -> Any:
            stop = min(start + size, total)
            part = tree_map(lambda a: a if a.shape[0] == 1 else a[start:stop, ...], tree)
            tick()
            return function(part)

        size = -(-total // -(-total // size))  # As many chunks, but of one size
        results = list(self.each(chunk, range(0, total, size)))
        return tree_map(lambda *parts: self.xp.concat(parts, axis=0), *results)
