"""Arrays that are not computed, but can write the C expression for any one of their elements."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from robust_xp._backends.cupy import namespace
from robust_xp._backends.cupy.fusion import grid
from robust_xp._backends.cupy.fusion.grid import FAN_IN, MANY_ROWS, Shape

Index = tuple[int | str, ...]
"""For each axis a number, or the name of a variable."""
Element = Callable[[Any, Index], str]
"""From the `Scope` that is being written and an index, a C expression."""

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
C_TYPES = {
    np.dtype(name): spelling
    for name, spelling in {
        "bool": "bool",
        "int32": "int",
        "int64": "long long",
        "uint32": "unsigned",
        "uint64": "unsigned long long",
        "float32": "float",
        "float64": "double",
    }.items()
}

_MOST_TRIPS = 512
"""Turns of nested loops that one element may take, for about the time of a launch."""
_IDLE_WORK = 2**18
"""So many turns in all leave a GPU idle, and are worth repeating to save a launch."""


class Lazy:
    __array_ufunc__ = None
    __hash__ = object.__hash__

    def __init__(
        self, shape: Shape, dtype: Any, element: Element | None, sources: Sequence[Lazy] = ()
    ) -> None:
        self.shape, self.dtype, self.element, self.sources = shape, dtype, element, sources
        self.ndim, self.size = len(shape), math.prod(shape)
        self.stage: int = max([source.stage for source in sources], default=0)
        """The first launch that can compute it."""
        self.trips: int = max([source.trips for source in sources], default=1)
        """The turns of loops that an element takes."""
        self.copy: Buffer | None = None
        self.dense_axis: int | None = _inherited_dense_axis(shape, sources)
        """Counted from the end, the axis along which the many rows behind it lie side by side."""

    if TYPE_CHECKING:  # The other operators are added below, from a table.

        def __mul__(self, other: Any) -> Lazy: ...

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot read values")

    def __getitem__(self, key: Any) -> Lazy:
        return _indexed(self, key if isinstance(key, tuple) else (key,))

    def __matmul__(self, other: Lazy) -> Lazy:
        return matmul(self, other)

    def __neg__(self) -> Lazy:
        return elementwise("-{0}", self)

    def __invert__(self) -> Lazy:
        return elementwise("!{0}" if self.dtype == BOOL else "~{0}", self)

    def __pow__(self, power: float) -> Lazy:
        special = {2: "{0} * {0}", 0.5: "sqrt({0})", -0.5: "1 / sqrt({0})"}
        if power in special:
            return elementwise(special[power], self)
        return elementwise("pow({0}, {1})", self, power)


def _inherited_dense_axis(shape: Shape, sources: Sequence[Lazy]) -> int | None:
    """That of the largest source. Counting from the end makes it hold under broadcasting."""
    known = [source for source in sources if source.dense_axis is not None]
    axis = max(known, key=lambda source: source.size).dense_axis if known else None
    return axis if axis is not None and -axis <= len(shape) and shape[axis] > 1 else None


class View(Lazy):
    """Another arrangement of one source."""

    def __init__(
        self,
        source: Lazy,
        shape: Shape,
        origin: Callable[[Any, Index], Index],
        of_real: Callable[[Any], Any],
        axes: Sequence[int | None],
    ) -> None:
        """`axes` tells for each axis of the source which of ours it becomes, if any."""
        super().__init__(shape, source.dtype, None, (source,))
        self.axes = axes
        dense = None if source.dense_axis is None else axes[source.dense_axis]
        self.dense_axis = None if dense is None or shape[dense] == 1 else dense - len(shape)
        self.origin = origin
        """The source's index for one of ours."""
        self.of_real = of_real
        """The same view of an array in memory."""


class Buffer(Lazy):
    """An array in memory: an argument, or the result of a launch or of a library's routine."""

    def __init__(self, shape: Shape, dtype: Any, stage: int, sources: Sequence[Lazy] = ()) -> None:
        super().__init__(shape, dtype, None, sources)
        self.stage, self.trips = stage, 1
        self.lay_out(grid.strides_for(shape, tuple(range(self.ndim))))

    def lay_out(self, strides: Shape) -> None:
        self.strides = strides
        many = max(self.shape, default=0) > MANY_ROWS
        self.dense_axis = grid.densest_axis(self.shape, strides) if many else None


class Stored(Buffer):
    """Its one source, as a launch writes it: in the layout of what it is made from."""

    def __init__(self, source: Lazy) -> None:
        super().__init__(source.shape, source.dtype, source.stage + 1, (source,))
        self.thread_order = _thread_order(source)
        self.lay_out(grid.strides_for(self.shape, self.thread_order))


class PartialSums(Buffer):
    """Its one source, reduced along `axis` to a few parts."""

    def __init__(self, source: Lazy, kind: str, axis: int, parts: int) -> None:
        shape = _replaced(source.shape, axis, parts)
        super().__init__(shape, source.dtype, source.stage + 1, (source,))
        self.kind, self.axis, self.parts = kind, axis, parts
        self.thread_order = order = _thread_order(source)
        if _crosses_rows(source, axis):
            # The next launch gives each row one thread.
            order = (axis, *[j for j in order if j != axis])
        self.lay_out(grid.strides_for(shape, order))
        if source.dense_axis is not None:
            self.dense_axis = grid.densest_axis(shape, self.strides)


def _thread_order(array: Lazy) -> Shape:
    """The axes in the order in which threads take them. Neighbours differ in the last."""
    matters = max(array.shape, default=0) > MANY_ROWS or isinstance(array, PartialSums)
    return grid.ending_with(array.dense_axis if matters else None, array.ndim)


def _crosses_rows(array: Lazy, axis: int) -> bool:
    """Whether a thread for each sum along `axis` would read a row apart from its neighbour."""
    axis = axis % array.ndim - array.ndim
    if axis != array.dense_axis or array.ndim < 2 or axis < -2:
        return False
    return array.shape[-1 if axis == -2 else -2] > MANY_ROWS


class Routine(Buffer):
    """`function(*arrays)`, which is not fused but called, once the arrays are in memory."""

    def __init__(
        self, function: Callable[..., Any], shape: Shape, dtype: Any, arrays: Sequence[Lazy]
    ) -> None:
        arrays = [in_memory(array) for array in arrays]
        super().__init__(shape, dtype, max([array.stage for array in arrays], default=0), arrays)
        self.function = function


def is_in_memory(array: Lazy) -> bool:
    return isinstance(array, Buffer) or (isinstance(array, View) and is_in_memory(array.sources[0]))


def in_memory(array: Lazy) -> Lazy:
    if is_in_memory(array):
        return array
    if isinstance(array, View) and array.size == array.sources[0].size:
        source = in_memory(array.sources[0])
        return View(source, array.shape, array.origin, array.of_real, array.axes)
    if array.copy is None:
        array.copy = Stored(array)
    return array.copy


def for_reuse(array: Lazy, reads: int) -> Lazy:
    """`array`, stored first if its elements take loops and would be computed many times over."""
    wasteful = array.trips > 1 and reads > array.size and reads * array.trips > _IDLE_WORK
    return in_memory(array) if wasteful else array


# Element-wise work


def broadcast_shape(*shapes: Shape) -> Shape:
    return shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)


def within(shape: Shape, index: Index) -> Index:
    """The index into an array of `shape` that broadcasting pairs with `index`."""
    if 1 not in shape:
        return index[len(index) - len(shape) :]
    return tuple([0 if n == 1 else i for n, i in zip(shape, index[-len(shape) :], strict=True)])


def filled(shape: Shape, value: Any, dtype: Any) -> Lazy:
    dtype = np.dtype(dtype)
    return Lazy(shape, dtype, lambda scope, _: scope.number(value, dtype))


def cast(array: Lazy, dtype: Any) -> Lazy:
    dtype = np.dtype(dtype)
    if array.dtype == dtype:
        return array
    return Lazy(array.shape, dtype, lambda scope, index: scope.value(array, index), (array,))


def common_type(operands: Sequence[Any]) -> Any:
    return np.result_type(*[a.dtype if isinstance(a, Lazy) else a for a in operands])


def combined(formula: str, arrays: Sequence[Lazy], dtype: Any) -> Lazy:
    shape = broadcast_shape(*[array.shape for array in arrays])
    size = math.prod(shape)
    arrays = [for_reuse(array, size) for array in arrays]

    def element(scope: Any, index: Index) -> str:
        return formula.format(*[scope.value(a, within(a.shape, index)) for a in arrays])

    return Lazy(shape, dtype, element, arrays)


def alike(operands: Sequence[Any]) -> list[Lazy]:
    """Arrays and Python numbers, as arrays of their common type."""
    dtype = common_type(operands)
    return [cast(a, dtype) if isinstance(a, Lazy) else filled((), a, dtype) for a in operands]


def elementwise(formula: str, *operands: Any, dtype: Any = None) -> Lazy:
    arrays = alike(operands)
    return combined(formula, arrays, arrays[0].dtype if dtype is None else dtype)


def _operator(name: str, on_floats: str, on_integers: str | None = None, dtype: Any = None) -> None:
    def apply(left: Any, right: Any) -> Lazy:
        arrays = alike((left, right))
        formula = on_floats if arrays[0].dtype.kind == "f" else on_integers or on_floats
        return combined(formula, arrays, arrays[0].dtype if dtype is None else dtype)

    setattr(Lazy, f"__{name}__", apply)
    setattr(Lazy, f"__r{name}__", lambda right, left: apply(left, right))


for _name, _sign in {"add": "+", "sub": "-", "mul": "*"}.items():
    # The random hash needs products to wrap around, which C promises only without a sign.
    _operator(_name, f"{{0}} {_sign} {{1}}", f"(unsigned long long){{0}} {_sign} {{1}}")
for _name, _sign in {"and": "&", "or": "|", "xor": "^", "rshift": ">>"}.items():
    _operator(_name, f"{{0}} {_sign} {{1}}")
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _operator(_name, f"{{0}} {_sign} {{1}}", dtype=BOOL)
_operator("truediv", "{0} / {1}", "(for_floats_only)")
_operator("mod", "{0} - floor({0} / {1}) * {1}", "({0} % {1} + {1}) % {1}")
_operator("floordiv", "floor({0} / {1})", "({0} - ({0} % {1} + {1}) % {1}) / {1}")


# Rearrangements


def _indexed(array: Lazy, key: tuple[Any, ...]) -> Lazy:
    """By numbers, slices, None and an ellipsis."""
    at = next((j for j, part in enumerate(key) if part is ...), len(key))
    named = sum(part is not None and part is not ... for part in key)
    shape: list[int] = []
    axes: list[tuple[int | None, int, int]] = []  # For each of the source's: ours, start and step
    for part in (*key[:at], *[slice(None)] * (array.ndim - named), *key[at + 1 :]):
        if part is None:
            shape.append(1)
        elif isinstance(part, slice):
            taken = range(array.shape[len(axes)])[part]
            axes.append((len(shape), taken.start, taken.step))
            shape.append(len(taken))
        else:
            axes.append((None, range(array.shape[len(axes)])[part], 0))

    def origin(scope: Any, index: Index) -> Index:
        return tuple([at if j is None else scope.shifted(index[j], at, by) for j, at, by in axes])

    of_real = operator.itemgetter((*key, ...) if at == len(key) else key)
    return View(array, tuple(shape), origin, of_real, [j for j, _, _ in axes])


def permuted(array: Lazy, axes: Shape) -> Lazy:
    places = [axes.index(axis) for axis in range(array.ndim)]
    shape = tuple(array.shape[axis] for axis in axes)
    return View(
        array,
        shape,
        lambda _, index: tuple([index[j] for j in places]),
        lambda a: a.transpose(axes),
        places,
    )


def broadcast_to(array: Lazy, shape: Shape) -> Lazy:
    if array.shape == tuple(shape):
        return array
    return combined("{0}", (array, filled(tuple(shape), 0, array.dtype)), array.dtype)


def reshaped(array: Lazy, shape: Shape) -> Lazy:
    if -1 in shape:
        shape = tuple(array.size // -math.prod(shape) if n == -1 else n for n in shape)
    old, new = ([n for n in lengths if n != 1] for lengths in (array.shape, shape))

    def origin(scope: Any, index: Index) -> Index:
        if old != new:
            return scope.unravelled(scope.ravelled(index, shape), array.shape)
        kept = (i for i, n in zip(index, shape, strict=True) if n != 1)
        return tuple([0 if n == 1 else next(kept) for n in array.shape])

    # An axis becomes the one that moves with it: that with as many elements after it.
    after = {math.prod(shape[j + 1 :]): j for j, n in enumerate(shape) if n != 1}
    axes = [after.get(math.prod(array.shape[j + 1 :])) for j in range(array.ndim)]
    return View(array, shape, origin, lambda a: a.reshape(shape), axes)


def diagonal(array: Lazy) -> Lazy:
    return View(
        array,
        array.shape[:-1],
        lambda _, index: (*index, index[-1]),
        lambda a: a.diagonal(0, -2, -1),
        [*range(array.ndim - 2), None, None],
    )


def _replaced(items: tuple[Any, ...], axis: int, *new: Any) -> tuple[Any, ...]:
    return (*items[:axis], *new, *items[axis + 1 :])


def joined(parts: Sequence[Lazy], axis: int) -> Lazy:
    axis %= parts[0].ndim
    arrays = alike([part for part in parts if part.shape[axis]] or parts[:1])
    lengths = [array.shape[axis] for array in arrays]

    def element(scope: Any, index: Index) -> str:
        place, start, text = index[axis], 0, ""
        for array, length in zip(arrays, lengths, strict=True):
            if isinstance(place, int) and place >= start + length:
                start += length
                continue
            own = scope.clamped(scope.shifted(place, -start, 1), length)
            value, start = scope.value(array, _replaced(index, axis, own)), start + length
            if isinstance(place, int) or start == sum(lengths):
                return text + value
            text += f"{place} < {scope.number(start, INDEX)} ? {value} : "
        raise IndexError(place)

    return Lazy(_replaced(arrays[0].shape, axis, sum(lengths)), arrays[0].dtype, element, arrays)


def gathered(array: Lazy, places: Lazy, axis: int, *, along: bool) -> Lazy:
    """`take_along_axis`, or `take` of a vector of places. A place out of range is the nearest."""
    axis %= array.ndim
    if not along:
        places = places[(..., *[None] * (array.ndim - 1 - axis))]
    shape = broadcast_shape(_replaced(array.shape, axis, 1), places.shape)
    array, places = (for_reuse(a, math.prod(shape)) for a in (array, places))

    def element(scope: Any, index: Index) -> str:
        place = scope.clamped(scope.value(places, within(places.shape, index)), array.shape[axis])
        return scope.value(array, _replaced(within(array.shape, index), axis, place))

    return Lazy(shape, array.dtype, element, (array, places))


# Reductions


def _partial_sums(array: Lazy, kind: str, axis: int) -> Lazy:
    """The first step of a reduction that several threads share."""
    length, of_parts = array.shape[axis], isinstance(array, PartialSums)
    array = in_memory(array) if array.trips > FAN_IN else array
    if _crosses_rows(array, axis):
        parts = grid.parts_of_row(length)
    else:
        parts = grid.parts_of_sum(length, max(array.size // length, 1), of_parts=of_parts)
    return PartialSums(array, kind, axis, parts)


def reduced(array: Lazy, kind: str, axis: int) -> Lazy:
    """The "sum", "max" or "min" along one axis, which is kept."""
    length = array.shape[axis]
    if length == 1:
        return array
    if length > FAN_IN or (array.size and _crosses_rows(array, axis)):
        return reduced(_partial_sums(array, kind, axis), kind, axis)
    if length * array.trips > _MOST_TRIPS:
        array = in_memory(array)

    def element(scope: Any, index: Index) -> str:
        loop = scope.loop(length, _replaced(index, axis))
        term = loop.value(array, _replaced(index, axis, loop.counter))
        return loop.accumulated(kind, term, array.dtype)

    result = Lazy(_replaced(array.shape, axis, 1), array.dtype, element, (array,))
    result.trips = max(length, 1) * array.trips
    return result


# Products

_LONGEST_INLINE = 32
"""A product with a longer inner axis is the library's, unless it is a sum over very many rows."""
_SUMMED_FROM_ROWS, _MOST_SUMMED_VECTORS = 50_000, 2
"""So long a product of so few vectors has too few entries for the library to share out well."""


def matmul(left: Lazy, right: Lazy) -> Lazy:
    (rows, inner), columns = left.shape[-2:], right.shape[-1]
    batch = broadcast_shape(left.shape[:-2], right.shape[:-2])
    # The library's threads share what they read, so it has no need to read a row apart.
    short = inner <= _LONGEST_INLINE and not (_crosses_rows(left, -1) or _crosses_rows(right, -2))
    long = inner >= _SUMMED_FROM_ROWS and 0 < rows <= _MOST_SUMMED_VECTORS and columns > 0
    if not short and not long:
        shape, dtype = (*batch, rows, columns), common_type((left, right))
        return Routine(namespace.matmul, shape, dtype, (left, right))
    if short and inner * max(left.trips, right.trips) > _MOST_TRIPS:
        left, right = (in_memory(a) if a.trips > 1 else a for a in (left, right))
    if long and columns > _MOST_SUMMED_VECTORS:
        # Each column has its own threads, since a sum for each would not fit in one's registers.
        left = in_memory(left)
    return reduced(left[..., None] * right[..., None, :, :], "sum", len(batch) + 1)[..., 0, :]
