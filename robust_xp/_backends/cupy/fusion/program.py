"""A fused function, traced for one form of its arguments, as a list of steps to replay."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np

from robust_xp._backends.cupy.fusion import lazy
from robust_xp._backends.cupy.fusion.cuda_source import Kernel, Launch
from robust_xp._backends.cupy.fusion.grid import THREADS, Shape
from robust_xp._backends.cupy.fusion.lazy import Buffer, Lazy, Routine, Stored, View
from robust_xp._backends.cupy.fusion.tracer import NotFusable
from robust_xp._backends.fusion import carried

_MOST_BLOCKS = 2**14
"""Many times what any GPU runs at once. Each thread strides on through the rest."""
_PROGRAMS_KEPT = 2048
"""A fit takes about 70, half of which depend on its number of rows."""
_NULL = np.uint64(0)


@functools.cache
def raw_kernel(source: str, name: str) -> Any:
    # Without contracted products and sums, a value is the same wherever it is computed.
    return cupy.RawKernel(source, name, options=("--fmad=false",))


def launch(kernel: Any, threads: int, arguments: Sequence[Any]) -> None:
    if threads:
        kernel((min(-(-threads // THREADS), _MOST_BLOCKS),), (THREADS,), tuple(arguments))


class Carried:
    """Stands in a trace for a value that the function only passes on."""


def flatten(value: Any, leaves: list[Any]) -> Any:
    """The hashable form of `value`. Its arrays, and what it only carries, go to `leaves`."""
    kind = type(value)
    if isinstance(value, cupy.ndarray | Lazy | Carried):
        leaves.append(value)
        return None
    if isinstance(value, tuple | list):
        parts, unseen = [], carried.get(kind)
        for j, part in enumerate(value):
            leaves += [part] * (j == unseen)
            parts.append(None if j == unseen else flatten(part, leaves))
        return kind, tuple(parts)
    if kind.__hash__ is object.__hash__ and dataclasses.is_dataclass(kind):
        return kind, tuple([flatten(getattr(value, name), leaves) for name in _field_names(kind)])
    if hasattr(value, "shape"):
        raise NotFusable  # An array of another library
    return None, (kind, value)  # With its type, since 1, 1.0 and True are equal


@functools.cache
def _field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def unflatten(form: Any, leaves: Iterator[Any]) -> Any:
    if form is None:
        return next(leaves)
    kind, parts = form
    if kind is None:
        return parts[1]
    values = [unflatten(part, leaves) for part in parts]
    if kind in (tuple, list):
        return kind(values)
    if hasattr(kind, "_make"):
        return kind._make(values)
    return kind(**dict(zip(_field_names(kind), values, strict=True)))


class _Step(NamedTuple):
    made: Sequence[Buffer]
    used: Sequence[Buffer]
    work: Launch | Routine


def _root(array: Lazy) -> Buffer:
    while not isinstance(array, Buffer):
        array = array.sources[0]
    return array


def _real(array: Any, values: dict[int, Any]) -> Any:
    return (
        array.of_real(_real(array.sources[0], values))
        if isinstance(array, View)
        else values[id(array)]
    )


def _buffers_behind(arrays: Sequence[Lazy], seen: set[int]) -> Iterator[Buffer]:
    """Each after those that it is made from."""
    for array in arrays:
        if id(array) not in seen:
            seen.add(id(array))
            yield from _buffers_behind(array.sources, seen)
            if isinstance(array, Buffer):
                yield array


def _schedule(arguments: Sequence[Any], results: Sequence[Lazy], needed: set[int]) -> list[_Step]:
    """`needed` are the buffers that other work waits for. The rest join a launch of those."""
    buffers = list(_buffers_behind(results, {id(argument) for argument in arguments}))
    written = [buffer for buffer in buffers if not isinstance(buffer, Routine)]
    stages = {buffer.stage for buffer in written if id(buffer) in needed}
    last = max([buffer.stage for buffer in buffers], default=0)
    for buffer in written:
        buffer.stage = min([stage for stage in stages if stage >= buffer.stage], default=last)
    steps, at_hand = [], set[int]()
    for stage in range(last + 1):
        if now := [buffer for buffer in written if buffer.stage == stage]:
            code = Launch([buffer for buffer in now if buffer.size], at_hand)
            steps.append(_Step(made=now, used=code.buffers, work=code))
            at_hand |= {id(buffer) for buffer in now if isinstance(buffer, Stored)}
        for routine in buffers:
            if isinstance(routine, Routine) and routine.stage == stage:
                used = [_root(source) for source in routine.sources]
                steps.append(_Step(made=[routine], used=used, work=routine))
    return steps


def _argument(shape: Shape, dtype: Any, strides: Shape) -> Buffer:
    argument = Buffer(shape, dtype, 0)
    argument.lay_out(tuple(step // dtype.itemsize for step in strides))
    return argument


def _allocated(buffer: Buffer) -> Any:
    array = cupy.ndarray(buffer.shape, buffer.dtype)
    if buffer.dense_axis is None:
        return array
    strides = tuple(step * buffer.dtype.itemsize for step in buffer.strides)
    return cupy.ndarray(buffer.shape, buffer.dtype, array.data, strides)


class Program:
    def __init__(self, function: Callable[..., Any], form: Any, layouts: Sequence[Any]) -> None:
        self._arguments = [_argument(*layout) if layout else Carried() for layout in layouts]
        arguments, options = unflatten(form, iter(self._arguments))
        found: list[Any] = []
        self._form = flatten(function(*arguments, **dict(options)), found)
        arrays = [leaf for leaf in found if isinstance(leaf, Lazy)]
        needed = {id(buffer) for buffer in _buffers_behind(arrays, set())}
        self._results = [lazy.in_memory(leaf) if isinstance(leaf, Lazy) else leaf for leaf in found]
        arrays = [leaf for leaf in self._results if isinstance(leaf, Lazy)]
        self._steps = _schedule(self._arguments, arrays, needed)

        last_use = {
            id(b): j for j, step in enumerate(self._steps) for b in (*step.made, *step.used)
        }
        for array in arrays:
            last_use.pop(id(_root(array)), None)
        self._spent = [
            [key for key in last_use if last_use[key] == j] for j in range(len(self._steps))
        ]
        launches = [s.work for s in self._steps if isinstance(s.work, Launch) and s.work.threads]
        if launches:
            name = "fused_" + function.__name__.strip("_<>")
            code = Kernel(name, launches)
            self._kernel, self._pointers = raw_kernel(code.source, name), code.pointers
            self._numbers = dict(zip(map(id, launches), code.numbers, strict=True))

    def run(self, leaves: Sequence[Any]) -> Any:
        values = dict(zip(map(id, self._arguments), leaves, strict=True))
        for step, spent in zip(self._steps, self._spent, strict=True):
            if isinstance(work := step.work, Routine):
                result = work.function(*[_real(source, values) for source in work.sources])
                values[id(work)] = result if result.flags.c_contiguous else result.copy(order="C")
            else:
                values |= {id(buffer): _allocated(buffer) for buffer in step.made}
                if work.threads:
                    arrays = [values[id(buffer)] for buffer in step.used]
                    spare = [_NULL] * (self._pointers - len(arrays))
                    launch(self._kernel, work.threads, [self._numbers[id(work)], *arrays, *spare])
            for key in spent:
                del values[key]
        results = (_real(r, values) if isinstance(r, Lazy | Carried) else r for r in self._results)
        return unflatten(self._form, results)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _program(function: Callable[..., Any], form: Any, layouts: Any, chunk: int) -> Program | None:
    """`chunk` is the size of a chunk, on which a trace may depend."""
    try:
        return Program(function, form, layouts)
    except NotFusable:
        return None


def _program_for(backend: Any, function: Callable[..., Any], given: Any, leaves: list[Any]) -> Any:
    try:
        form = flatten(given, leaves)
    except NotFusable:
        return None
    layouts = [
        (a.shape, a.dtype, a.strides) if isinstance(a, cupy.ndarray) else None for a in leaves
    ]
    # Inside another trace, or with a type that CUDA C lacks
    if not any(layouts) or not all(layout[1] in lazy.C_TYPES for layout in layouts if layout):
        return None
    return _program(function, form, tuple(layouts), backend.chunk_elements(None))


def run_fused(backend: Any, function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    leaves: list[Any] = []
    program = _program_for(backend, function, (arguments, tuple(options.items())), leaves)
    return function(*arguments, **options) if program is None else program.run(leaves)
