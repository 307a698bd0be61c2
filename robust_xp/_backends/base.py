"""What the kernels need beyond the array API standard, written portably.

A library's own backend overrides a primitive where it has a faster or safer one.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any, TypeVar

import array_api_compat
import numpy as np
import scipy.special

from robust_xp._backends import host
from robust_xp._backends.placement import Placement
from robust_xp._backends.segments import adding_tables
from robust_xp._backends.trees import Array, leaves, tree_map
from robust_xp._common.progress import tick

State = TypeVar("State")

COPY_UP_TO_ELEMENTS = 2**22
"""A larger X is kept by reference, with a checksum to notice a later change."""


@functools.cache
def triangle_indices(p: int) -> tuple[Any, Any, Any]:
    left, right = np.triu_indices(p)
    place = np.zeros((p, p), dtype=np.int64)
    place[left, right] = place[right, left] = np.arange(left.size)
    return left, right, place.ravel()


def are_single_matrices(left: Array, right: Array) -> bool:
    return math.prod(left.shape[:-2]) * math.prod(right.shape[:-2]) <= 1


def product_in_two_dimensions(
    multiply: Callable[[Array, Array], Array], left: Array, right: Array
) -> Array:
    """`left @ right` of single matrices, whose leading axes `multiply` does not see."""
    result = multiply(left.reshape(left.shape[-2:]), right.reshape(right.shape[-2:]))
    return result.reshape((1,) * (max(left.ndim, right.ndim) - 2) + result.shape)


class _Namespace:
    """The library's array API, with the backend's own version of some functions."""

    def __init__(self, bk: "Backend") -> None:
        self._raw = raw = bk.raw
        self.vecdot, self.clip, self.matmul = bk.dot, bk.clip, bk.matmul
        self.matrix_transpose = bk.transposed
        self.maximum = lambda a, b: (
            bk.at_least(a, b) if isinstance(b, int | float) else raw.maximum(a, b)
        )
        self.minimum = lambda a, b: (
            bk.at_most(a, b) if isinstance(b, int | float) else raw.minimum(a, b)
        )
        self.sum = lambda a, **k: bk.total(a) if k == {"axis": -1} else raw.sum(a, **k)
        self.sort, self.argsort = bk.sort, bk.argsort
        self.cumulative_sum = lambda a, axis: bk.running_total(a)
        rank = getattr(getattr(raw, "linalg", None), "matrix_rank", None)
        self.linalg = SimpleNamespace(diagonal=bk.diagonal, matrix_rank=rank)

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(self._raw, name))
        return found


class Backend:
    """Eager execution on any array API namespace."""

    name = "array API"
    compiles = False
    """Whether programs are traced, so that no value can be seen while they are built."""
    has_derivatives = False
    """Whether `derived` and `implicit` give any."""
    differentiable_by_default = False
    """Whether a fit has them without `differentiable=True`."""
    checksums = False
    """Whether `checksum` works, which lets a large X be kept by reference."""

    def __init__(self, xp: Any) -> None:
        self.raw = xp
        self.xp: Any = _Namespace(self)
        self.linalg = self.order = self.special = self.programs = self.products = self
        self.memory = self.autodiff = self
        self.stop_gradient = self.constant
        self.available, self.by_default = self.has_derivatives, self.differentiable_by_default
        names = ("sum", "adder", "blocks", "order", "min", "grams")
        self.segments = SimpleNamespace(**{n: getattr(self, f"segment_{n}") for n in names})
        if type(self) is Backend:
            self.name = xp.__name__

    # Sizes

    def chunk_elements(self, like: Array) -> int:
        """How many elements one temporary of a stacked computation should hold."""
        return 2**17

    def block_rows(self, columns: int, like: Array) -> int:
        """How many rows a pass takes at a time. Most of it works on single columns."""
        return max(2 * self.chunk_elements(like) // max(columns, 8), 1024)

    # Devices and the host

    def device(self, like: Array) -> Any:
        return array_api_compat.device(like)

    def working_on(self, like: Array) -> contextlib.AbstractContextManager[Any]:
        """The context of all arithmetic: the right device, and no floating-point warnings."""
        return np.errstate(all="ignore")

    def is_traced(self, *arrays: Array) -> bool:
        return False

    def to_host(self, array: Array) -> Any:
        return np.from_dlpack(self.raw.asarray(array, device=self.raw.asarray(0).device))

    def asarray(self, values: Any, like: Array, dtype: Any = None) -> Array:
        """Host values on the device of `like`."""
        return self.raw.asarray(values, dtype=dtype, device=self.device(like))

    def placed(self, values: Any, like: Array) -> Array:
        """Host values of the shape of `like`, wherever its own are."""
        return self.asarray(values, like)

    def copy(self, array: Array) -> Array:
        return self.raw.asarray(array, copy=True)

    def owned(self, array: Array) -> Array:
        """A copy that nothing which happens to `array` can change."""
        return self.copy(array)

    def is_borrowed(self, X: Array) -> bool:
        """Whether a fit keeps so large an X by reference."""
        return self.checksums and math.prod(X.shape) > COPY_UP_TO_ELEMENTS

    def is_deleted(self, array: Array) -> bool:
        return False

    def frozen(self, array: Array) -> Array:
        """A result as the user gets it: read-only, where the library has that."""
        return array

    def handed_over(self, array: Array) -> Array:
        """A result that leaves `working_on`. If it is lazy, it takes its device along."""
        return array

    def checksum(self, block: Array) -> Array:
        """A sum over the bit patterns of the values."""
        raise NotImplementedError

    def checksums_at_once(self, X: Array, rows: int) -> Array | None:
        """The `checksum` of each block of so many rows of (B, n, k), where that saves launches."""
        return None

    def prototype(self, array: Array, single: bool) -> Array:
        """A small array in the working precision, on the device where `array` is computed."""
        with self.working_on(array):
            return self.full((1,), 0.0, array, self.raw.float32 if single else self.raw.float64)

    def with_known_shapes(self, arrays: dict[str, Array]) -> dict[str, Array]:
        return arrays

    def placement_of(self, X: Array, y: Array, rank: int) -> Placement:
        """Where the rows live; `rank` is the number of batch axes."""
        return Placement()

    def key_words(self, seed: Array) -> Array | None:
        """Two int32 words from an array that is a seed in this library; None if it is not one."""
        return None

    def cluster_codes(self, groups: Any, like: Array, drop: bool = False) -> tuple[Array, int]:
        """Labels, on the host or of this library, as numbers from zero; and a bound on those."""
        on_device = array_api_compat.is_array_api_obj(groups) and not isinstance(groups, np.ndarray)
        codes, count = host.label_codes(self.to_host(groups) if on_device else groups)
        if not drop and codes.ndim == 1 and (codes < 0).any():
            raise ValueError(
                f"groups has a missing label, first at row {int(np.argmax(codes < 0))}; "
                "give every row a cluster, or leave that row out"
            )
        return self.asarray(codes, like, self.index_dtype), count

    def crossed_codes(self, first: Array, second: Array, bound: int) -> tuple[Array, int]:
        """`cluster_codes` of the pairs of two (n,) codes, of which the second are below `bound`."""
        return self.cluster_codes(first * bound + second, first)

    def default_float(self, like: Array) -> Any:
        return self.raw.float64

    @property
    def index_dtype(self) -> Any:
        return self.raw.int64

    def eps(self, like: Array) -> float:
        return 2.0**-23 if like.dtype == self.raw.float32 else 2.0**-52

    # Creation

    def arange(self, n: int, like: Array, dtype: Any = None) -> Array:
        dtype = self.index_dtype if dtype is None else dtype
        return self.raw.arange(n, dtype=dtype, device=self.device(like))

    def full(self, shape: tuple[int, ...], value: Any, like: Array, dtype: Any = None) -> Array:
        dtype = like.dtype if dtype is None else dtype
        return self.raw.full(shape, value, dtype=dtype, device=self.device(like))

    def eye(self, p: int, like: Array) -> Array:
        return self.raw.eye(p, dtype=like.dtype, device=self.device(like))

    def constant_column(self, level: Array, y: Array) -> Array:
        """(..., n, 1), from a (..., 1, 1) value, for the rows of y; it takes no memory."""
        return self.raw.broadcast_to(level, (*level.shape[:-2], y.shape[-1], 1))

    def triangle(self, p: int, like: Array) -> tuple[Array, ...]:
        """Row and column of each upper-triangle entry, and each entry's place in that list."""
        return tuple(self.asarray(index, like, self.index_dtype) for index in triangle_indices(p))

    # Control flow

    def compiled(self, program: Callable[..., Any]) -> Callable[..., Any]:
        """`program(plan, *arrays)`, compiled for each hashable `plan` where the library can."""
        return program

    def engine_for(self, engine: str | None, *trees: Any) -> str | None:
        """The engine that runs a program on these arrays; None where the library has no choice."""
        return None

    def on_numpy(self, program: Callable[..., Any], setting: Any, *arrays: Any) -> Any:
        """For the engine "numpy": `program(setting, mapped, *arrays)`, on the host."""
        raise NotImplementedError

    def shows_progress(self, engine: str | None, *trees: Any) -> bool:
        """Whether a program on these arrays runs in Python, and before the call returns."""
        return True

    def waits_to_compile(self, *trees: Any) -> bool:
        """Whether work on these is compiled by itself for each new shape, while the user waits."""
        return False

    def padded_length(self, n: int, members: int) -> int:
        """The rows to pad to, so that nearby lengths share a program."""
        return n

    def with_rows(self, tree: State, n: int, axis: int) -> State:
        """Cut to `n` entries along an axis, or extended by copies of the last."""
        raise NotImplementedError

    def loop(
        self,
        unfinished: Callable[[State], Array],
        step: Callable[[State], State],
        state: State,
        *,
        eagerly: bool = False,
    ) -> State:
        """The bounded loop, while any flag is true. It waits for the device once an iteration.

        It may start `eagerly`, without a wait, if a needless step does no harm.
        """
        look: Callable[[Any], bool] = self.glance if eagerly else self.maybe
        while flags if isinstance(flags := unfinished(state), bool) else look(flags):
            state, look = step(state), self.maybe
        return state

    def traced_once(self, function: Callable[..., Any], *arguments: Array) -> tuple[Any, Any]:
        """`function` for use in a loop, and what stands for its result before the first turn."""
        return function, None

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        for index in range(times):
            state = step(index, state)
        return state

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`map` over independent pieces of work, which a library may share among threads."""
        return map(function, items)

    def fold(
        self,
        times: int,
        make: Callable[[Any], Any],
        join: Callable[[State, Any], State],
        state: State,
    ) -> State:
        """Join to `state` the independent results `make(index)`, in order."""
        return functools.reduce(join, self.each(make, range(times)), state)

    def uniform_value(self, flags: Array) -> bool | None:
        """The value that all flags share, where that can be seen without a wait."""
        return None

    def leading(self, flags: Array) -> int:
        """How many columns of (B, T) flags hold all the true ones; all, if that needs a wait."""
        return int(flags.shape[-1])

    def glance(self, flags: Array) -> bool:
        """As `maybe`, for skipping a little work: true wherever looking would need a wait."""
        return True

    def maybe(self, flags: Array, *, rare: bool = False, wait: bool = True) -> bool:
        """Whether some flag may be true. It waits for the device.

        While a program is traced it is true, unless the flags are `rare` and the program is a
        plain one. If one of them then turns out true, the whole program runs in its place.
        """
        return not wait or bool(self.raw.any(flags))

    def seen(self, flags: Array) -> bool:
        """Whether some flag can be seen to be true: for checks outside a program."""
        return not self.is_traced(flags) and bool(self.raw.any(flags))

    @property
    def compiles_whole(self) -> bool:
        """Whether a program is being traced that holds every rare path, whatever the data."""
        return False

    def prefetch(self, *flags: Array) -> tuple[Any, ...]:
        """Flags in the form that `loop` and `when` read fastest. A device sends all in one wait."""
        return self.decide_both(*flags) if len(flags) == 2 else (self.decide(*flags),)

    def decide(self, flags: Array) -> Any:
        """Whether any flag is true, in a form that `when` can use again without waiting."""
        return self.maybe(flags)

    def decide_both(self, first: Array, second: Array) -> tuple[Any, Any]:
        """`decide` of each, in one wait."""
        return self.decide(first), self.decide(second)

    def when(
        self, needed: Array, compute: Callable[[], State], otherwise: State, *, rare: bool = False
    ) -> State:
        """`compute()` if any of `needed` is true; members that do not need it must not mind.

        A plain program leaves out a `rare` branch, as for `maybe`.
        """
        known = isinstance(needed, bool)
        return compute() if (needed if known else self.maybe(needed)) else otherwise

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
        return tree_map(lambda *parts: self.raw.concat(parts, axis=0), *results)

    def spread(
        self,
        placement: Placement,
        work: Callable[..., Any],
        rows: Any,
        per_member: Any,
        shared: Any,
    ) -> tuple[Any, Any]:
        """`work(rows, per_member, shared)`, each device of a mesh taking its rows or members.

        It returns two trees: arrays (B, ...), and arrays (B, n) with an entry for each row.
        """
        return work(rows, per_member, shared)

    def spread_replicates(
        self, placement: Placement, work: Callable[[Array], Any], replicates: Array
    ) -> Any:
        """`work(replicates)`, each device taking some, if every device has all the data."""
        return work(replicates)

    def under_vmap(self, placement: Placement, work: Callable[..., Any], *arrays: Any) -> Any:
        """`work(placement, *arrays)` without a derivative, in a form that `vmap` can spread."""
        return work(placement, *arrays)

    def held(self, array: Array) -> Array:
        """`array`, which a compiler is to compute once and not again for each of its uses."""
        return array

    # Derivatives

    def differentiates(self, tree: Any) -> bool:
        """Whether a derivative may be taken by any of these arrays."""
        return False

    def constant(self, tree: State) -> State:
        """`tree`, with no derivative."""
        return tree

    def derived(
        self, solve: Callable[..., State], restate: Callable[..., State], plan: Any, *data: Any
    ) -> State:
        """`solve(plan, *data)`, with the derivative of `restate(plan, *data, its result)`."""
        return solve(plan, *data)

    def without_derivative(self, result: State, data: Any, reason: str) -> State:
        """`result`, of which it is an error to use a derivative with respect to `data`."""
        return result

    def implicit(self, equations: Callable[[Any, Any], Any], root: State, data: Any) -> State:
        """`root`, with the derivative that keeps `equations(root, data)` at zero."""
        return root

    # Element-wise work and reductions

    def clip(self, values: Array, low: float, high: float) -> Array:
        # The standard's own clip waits for the device in array-api-compat.
        return self.at_most(self.at_least(values, low), high)

    def at_least(self, values: Array, low: float) -> Array:
        return self.raw.maximum(values, low)

    def at_most(self, values: Array, high: float) -> Array:
        return self.raw.minimum(values, high)

    def dot(self, left: Array, right: Array) -> Array:
        """Sum of products along the last axis."""
        return self.raw.sum(left * right, axis=-1)

    def matmul(self, left: Array, right: Array) -> Array:
        """`left @ right`, where one side has an axis of rows."""
        return left @ right

    def total(self, values: Array) -> Array:
        """Sum along the last axis."""
        return self.raw.sum(values, axis=-1)

    def scale_rows(self, rows: Array, weights: Array) -> Array:
        """(..., m, k) rows, each times one of (..., m) weights."""
        return rows * weights[..., None]

    def with_constant(self, X: Array, centre: Array) -> Array:
        """(B, k + 1, m): ones, then the columns of (B or 1, m, k) less their (B, k) centres."""
        columns = self.transposed(X) - centre[..., None]
        ones = self.full((columns.shape[0], 1, columns.shape[-1]), 1.0, columns)
        return self.raw.concat([ones, columns], axis=1)

    def pair_products(self, columns: Array) -> Array:
        """The product of each pair of (B, p, m) columns, in the order of `triangle`."""
        left, right, _ = self.triangle(columns.shape[1], columns)
        return self.raw.take(columns, left, axis=1) * self.raw.take(columns, right, axis=1)

    def outer(self, vectors: Array) -> Array:
        return vectors[..., :, None] * vectors[..., None, :]

    def column_range(self, block: Array) -> tuple[Array, Array]:
        """Least and greatest value over the rows of (B, m, k); NaN where a column holds one."""
        return self.raw.min(block, axis=-2), self.raw.max(block, axis=-2)

    def running_total(self, values: Array) -> Array:
        return self.raw.cumulative_sum(values, axis=-1)

    def segment_sum(self, values: Array, codes: Array, segments: int) -> Array:
        """Sums of (..., m) values that share one of the (m,) codes, as (..., segments)."""
        xp = self.raw
        order = self.argsort(codes)
        totals = self.running_total(xp.take(values, order, axis=-1))
        totals = xp.concat([xp.zeros_like(totals[..., :1]), totals], axis=-1)
        edges = xp.searchsorted(xp.take(codes, order), self.arange(segments + 1, codes))
        totals = xp.take(totals, edges, axis=-1)
        return totals[..., 1:] - totals[..., :-1]

    def segment_adder(self, codes: Array, segments: int) -> Callable[[Array], Array]:
        """`segment_sum` for many sums by the same codes, each as accurate as its own values."""
        xp, tables = self.raw, adding_tables(self.to_host(codes), segments)
        places = [self.asarray(table.ravel(), codes, self.index_dtype) for table in tables]

        def add(values: Array) -> Array:
            for table, place in zip(tables, places, strict=True):
                values = xp.concat([values, xp.zeros_like(values[..., :1])], axis=-1)
                taken = xp.take(values, place, axis=-1)
                values = self.total(xp.reshape(taken, (*values.shape[:-1], *table.shape)))
            return values

        return add

    def segment_blocks(self, codes: Array, least: int) -> list[tuple[int, int]]:
        """For sorted codes, the row and code at which each later block of work begins.

        No segment is split, and a block has about `least` rows or more.
        """
        return []

    def segment_order(self, values: Array, codes: Array) -> Array:
        """(B, m) positions that sort by the (m,) codes, and within each by the (B, m) values."""
        order = self.argsort(values)
        return self.pick(order, self.argsort(self.pick(codes[None, :], order)))

    def segment_min(self, values: Array, codes: Array, segments: int, ceiling: int) -> Array:
        """The least of the (m,) whole numbers of each code; the `ceiling` where there is none."""
        xp, order = self.raw, self.segment_order(values[None, :], codes)[0, :]
        codes, wanted = xp.take(codes, order), self.arange(segments, codes)
        first = self.at_most(xp.searchsorted(codes, wanted), codes.shape[0] - 1)
        return xp.where(
            xp.take(codes, first) == wanted, xp.take(values, xp.take(order, first)), ceiling
        )

    def segment_grams(self, columns: Array, weights: Array, codes: Array, segments: int) -> Array:
        """(B, segments, p, p): Σ weights·zz′ of (B, p, m) columns by code; other codes are lost."""
        xp = self.raw
        codes = xp.where((codes < 0) | (codes > segments), segments, codes)

        def some_rows(weighted: Array) -> Array:
            products = weighted[:, :, None, :] * columns
            return self.segment_sum(products, codes, segments + 1)[..., :segments]

        size = max(16 * self.chunk_elements(columns) // math.prod(columns.shape), 1)
        sums = self.map_chunks(some_rows, xp.permute_dims(columns * weights, (1, 0, 2)), size)
        return xp.permute_dims(sums, (1, 3, 0, 2))

    # Order statistics

    def sort(self, values: Array) -> Array:
        return self.raw.sort(values, axis=-1, stable=False)

    def argsort(self, values: Array) -> Array:
        """Stable, so that ties fall the same way on every backend."""
        return self.raw.argsort(values, axis=-1, stable=True)

    def smallest(self, values: Array, count: int) -> Array:
        """Positions of the `count` smallest values along the last axis, smallest first."""
        return self.argsort(values)[..., : min(count, values.shape[-1])]

    def pick(self, values: Array, index: Array) -> Array:
        """Entries (B, J) of the second axis of (B, m, ...), member by member."""
        xp = self.raw
        members, m = values.shape[:2]
        flat = index if members == 1 else index + m * self.arange(members, index)[:, None]
        rows = xp.reshape(values, (members * m, *values.shape[2:]))
        taken = xp.take(rows, xp.reshape(flat, (-1,)), axis=0)
        return xp.reshape(taken, (*flat.shape, *values.shape[2:]))

    def select(self, values: Array, ranks: Array, counts: Array | None = None) -> Array:
        """For each of (..., R) ranks, the least of (..., m) values with that much mass up to it.

        Ranks count from one. A value has the mass of its count, or one.
        """
        xp = self.raw
        if counts is None:
            ordered = self.sort(values)
            place = xp.astype(-xp.floor(-ranks), self.index_dtype) - 1
        else:
            values, counts = xp.broadcast_arrays(values, counts)
            order = xp.argsort(values, axis=-1, stable=False)
            ordered = xp.take_along_axis(values, order, axis=-1)
            mass = self.running_total(xp.take_along_axis(counts, order, axis=-1))
            short = mass[..., None, :] < ranks[..., None]
            place = xp.sum(xp.astype(short, self.index_dtype), axis=-1)
        place = self.at_most(self.at_least(place, 0), values.shape[-1] - 1)
        place = xp.broadcast_to(place, (*ordered.shape[:-1], place.shape[-1]))
        return xp.take_along_axis(ordered, place, axis=-1)

    def select_roughly(self, values: Array, ranks: Array, counts: Array | None = None) -> Array:
        """As `select` of values that are not negative, or up to a thousandth more."""
        return self.select(values, ranks, counts)

    # Stacked linear algebra on symmetric matrices. No member's trouble reaches another.

    def transposed(self, stack: Array) -> Array:
        return self.raw.matrix_transpose(stack)

    def diagonal(self, stack: Array) -> Array:
        return self.raw.linalg.diagonal(stack)

    def is_definite(self, stack: Array) -> Array:
        return self._definite(self.cholesky(stack))[..., 0, 0]

    def cholesky(self, stack: Array) -> Array:
        """Lower factors; those of members that are not positive definite hold NaN."""
        try:
            return self.raw.linalg.cholesky(stack)
        except np.linalg.LinAlgError:
            return self._cholesky_by_columns(stack)

    def _cholesky_by_columns(self, stack: Array) -> Array:
        xp = self.raw
        factor = xp.zeros_like(stack)
        for j in range(stack.shape[-1]):
            done = factor[..., j:, :j] @ factor[..., j, :j, None]
            column = stack[..., j:, j] - done[..., 0]
            factor[..., j:, j] = column / xp.sqrt(column[..., :1])
        return factor

    def _definite(self, factor: Array) -> Array:
        return self.raw.all(self.diagonal(factor) > 0, axis=-1)[..., None, None]

    def solve(self, stack: Array, right: Array) -> Array:
        """Solve (..., p, p) by (..., p, r); NaN for members that are not positive definite."""
        xp = self.raw
        definite = self._definite(self.cholesky(stack))
        safe = xp.where(definite, stack, self.eye(stack.shape[-1], stack))
        return xp.where(definite, self.solve_trusted(safe, right), xp.nan)

    def solve_trusted(self, stack: Array, right: Array) -> Array:
        """As `solve`, for matrices that are positive definite by construction."""
        try:
            return self.raw.linalg.solve(stack, right)
        except np.linalg.LinAlgError:
            root = self.inverse_root(stack)
            return self.transposed(root) @ (root @ right)

    def solve_ridged(self, stack: Array, right: Array, ridge: float, trusted: bool) -> Array:
        """With each diagonal raised by the share `ridge` of its largest entry, and a trifle."""
        rise = ridge * self.raw.max(self.diagonal(stack), axis=-1)[..., None, None] + ridge**4
        stack = stack + rise * self.eye(stack.shape[-1], stack)
        return (self.solve_trusted if trusted else self.solve)(stack, right)

    def inverse_root(self, stack: Array) -> Array:
        """The inverse of the Cholesky factor, or NaN."""
        xp = self.raw
        factor = self.cholesky(stack)
        definite = self._definite(factor)
        safe = xp.where(definite, factor, self.eye(stack.shape[-1], stack))
        return xp.where(definite, self.transposed(self.invert_upper(self.transposed(safe))), xp.nan)

    def invert_upper(self, stack: Array) -> Array:
        """Invert upper-triangular matrices, which need no pivoting and so keep their zeros."""
        try:
            return self.raw.linalg.inv(stack)
        except np.linalg.LinAlgError:
            eye = self.eye(stack.shape[-1], stack)
            regular = self._definite(self.raw.abs(stack))
            regular = regular & self.raw.all(self.raw.isfinite(stack), axis=(-2, -1), keepdims=True)
            inverse = self.raw.linalg.inv(self.raw.where(regular, stack, eye))
            return self.raw.where(regular, inverse, self.raw.nan)

    # Special functions

    def upper_gamma(self, shape: Array, x: Array) -> Array:
        """The regularised upper incomplete gamma function."""
        tail = scipy.special.gammaincc(self.to_host(shape), self.to_host(x))
        return self.asarray(tail, x, x.dtype)

    def f_tail(self, statistic: Array, q: Array, df: Array) -> Array:
        """The upper tail of F(q, df) at `statistic` over q. Not every library has the function."""
        wald, q, df = (self.to_host(part).astype(float) for part in (statistic, q, df))
        return self._like(scipy.special.fdtrc(q, df, wald / q), statistic)

    def t_quantile(self, probability: float, df: Array) -> Array:
        """Of Student's t, for a probability above a half."""
        return self._like(scipy.special.stdtrit(self.to_host(df).astype(float), probability), df)

    def _like(self, values: Any, like: Array) -> Array:
        return self.raw.astype(self.placed(np.asarray(values), like), like.dtype)

    def normal_cdf(self, x: Array) -> Array:
        return self.asarray(scipy.special.ndtr(self.to_host(x)), x, x.dtype)

    def normal_quantile(self, x: Array) -> Array:
        return self.asarray(scipy.special.ndtri(self.to_host(x)), x, x.dtype)
