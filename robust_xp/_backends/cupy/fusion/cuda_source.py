"""CUDA C for lazy arrays. Lengths, strides and numbers are arguments, so other shapes share it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robust_xp._backends.cupy.fusion.grid import Shape
from robust_xp._backends.cupy.fusion.lazy import (
    C_TYPES,
    INDEX,
    Buffer,
    Index,
    Lazy,
    PartialSums,
    Stored,
    View,
)

_SPELT_OUT = (0, 1, -1, 0.5, 2)
"""Numbers that the compiler can do something with."""
_LONGEST_UNROLLED = 12
"""Statements. Short inner loops gain from overlapping their loads; to unroll the others would
more than double the time to compile."""
_JOINS = {
    "sum": "{0} + {1}",
    "max": "{0} != {0} || {0} > {1} ? {0} : {1}",
    "min": "{0} != {0} || {0} < {1} ? {0} : {1}",
}
GREATER, LESSER = _JOINS["max"], _JOINS["min"]


def _neutral(kind: str, dtype: Any) -> Any:
    if kind == "sum" or dtype.kind == "b":
        return kind == "min"
    if dtype.kind == "f":
        return -math.inf if kind == "max" else math.inf
    return np.iinfo(dtype).min if kind == "max" else np.iinfo(dtype).max


class Scope:
    """A block of statements. Nothing is computed twice in it."""

    def __init__(self, launch: Launch, counter: str = "") -> None:
        self._launch, self.counter = launch, counter
        self.number = launch.number
        self.before: list[str] = []
        """Declarations that stand in front of it."""
        self.lines: list[Any] = []
        self._values: dict[Any, str] = {}
        self._names: dict[tuple[Any, str], str] = {}
        self._loops: dict[Any, Scope] = {}

    def named(self, text: str, dtype: Any = INDEX) -> str:
        if (name := self._names.get((dtype, text))) is None:
            name = self._names[dtype, text] = self._launch.new_name()
            self.lines.append(f"const {C_TYPES[dtype]} {name} = {text};")
        return name

    def value(self, array: Lazy, index: Index) -> str:
        if isinstance(array, View):
            return self.value(array.sources[0], array.origin(self, index))
        if (name := self._values.get(key := (id(array), index))) is None:
            if (buffer := self._launch.holding(array)) is not None:
                text = self.place(buffer, index)
            else:
                assert array.element is not None
                text = array.element(self, index)
            name = self._values[key] = self.named(text, array.dtype)
        return name

    def place(self, buffer: Buffer, index: Index) -> str:
        pointer, strides = self._launch.pointer(buffer)
        terms = [f"{i} * {stride}" for i, stride in zip(index, strides, strict=True) if i != 0]
        return f"{pointer}[{' + '.join(terms) or 0}]"

    def shifted(self, place: int | str, start: int, step: int) -> int | str:
        if isinstance(place, int):
            return start + step * place
        if (start, step) == (0, 1):
            return place
        return self.named(f"{self._length(start)} + {step} * {place}")

    def clamped(self, place: int | str, length: int) -> int | str:
        if length == 1 or isinstance(place, int):
            return 0 if length == 1 else place
        end = self._length(length)
        return self.named(f"{place} < 0 ? 0 : {place} < {end} ? {place} : {end} - 1")

    def ravelled(self, index: Index, shape: Shape) -> str:
        flat = "0"
        for place, length in zip(index, shape, strict=True):
            flat = flat if length == 1 else self.named(f"{flat} * {self._length(length)} + {place}")
        return flat

    def unravelled(self, flat: str, shape: Shape) -> Index:
        index: list[int | str] = [0] * len(shape)
        axes = [axis for axis, length in enumerate(shape) if length != 1]
        for axis in reversed(axes[1:]):
            length = self._length(shape[axis])
            index[axis], flat = self.named(f"{flat} % {length}"), self.named(f"{flat} / {length}")
        if axes:
            index[axes[0]] = flat
        return tuple(index)

    def _length(self, value: int) -> str:
        return self._launch.length(value)

    def nested(self, first: Any, end: str, step: Any) -> Scope:
        loop = Scope(self._launch, j := self._launch.new_name())
        self.lines.append((f"for (long long {j} = {first}; {j} < {end}; {j} += {step}) {{", loop))
        return loop

    def loop(self, length: int, others: Index) -> Scope:
        """Reductions along the same stretch share a loop, and so their terms."""
        if (key := (length, *[i for i in others if i != 0])) not in self._loops:
            self._loops[key] = self.nested(0, self._length(length), 1)
        return self._loops[key]

    def accumulated(self, kind: str, term: str, dtype: Any) -> str:
        name = self._launch.new_name()
        self.before.append(
            f"{C_TYPES[dtype]} {name} = {self.number(_neutral(kind, dtype), dtype)};"
        )
        self.lines.append(f"{name} = {_JOINS[kind].format(name, term)};")
        return name

    def text(self) -> list[str]:
        found: list[str] = []
        for line in self.lines:
            if isinstance(line, str):
                found.append(line)
                continue
            head, loop = line
            body = loop.text()
            unrolled = self.counter and len(body) <= _LONGEST_UNROLLED and "}" not in body
            found += [*loop.before, *["#pragma unroll 1"] * (not unrolled), head, *body, "}"]
        return found


class _Sweep(NamedTuple):
    """One loop of all threads through the elements of a shape."""

    shape: Shape
    order: Shape  # The axes. Neighbouring threads differ in the last.
    axis: int | None = None  # That of the sums, if any
    parts: int = 0  # Of each sum


class Launch:
    """The code that writes some buffers, and the arguments that it takes."""

    def __init__(self, written: Sequence[Buffer], at_hand: set[int]) -> None:
        self.buffers: list[Buffer] = []
        self.integers: list[int] = []
        self.floats: list[float] = []
        self.threads = 0
        self._at_hand, self._counter = at_hand, itertools.count()
        self._pointers: dict[int, tuple[str, list[str]]] = {}
        self._lengths: dict[int, str] = {}
        self._body = Scope(self)
        # Sums share their terms with each other, and with any array of their shape.
        sweeps: dict[_Sweep, list[Buffer]] = {}
        for buffer in written:
            if isinstance(buffer, PartialSums):
                shape, order = buffer.sources[0].shape, buffer.thread_order
                sweep = _Sweep(shape=shape, order=order, axis=buffer.axis, parts=buffer.parts)
                sweeps.setdefault(sweep, []).append(buffer)
        for buffer in written:
            if isinstance(buffer, Stored):
                own = _Sweep(shape=buffer.shape, order=buffer.thread_order)
                alike = (s for s in sweeps if (s.shape, s.order) == (own.shape, own.order))
                sweeps.setdefault(next(alike, own), []).append(buffer)
        for sweep, buffers in sweeps.items():
            self._write(buffers, sweep)

    def _write(self, buffers: list[Buffer], sweep: _Sweep) -> None:
        """A thread takes one element; or for sums, one part, whose terms are `parts` apart."""
        shape, order, axis, parts = sweep
        grid = tuple(parts if j == axis else shape[j] for j in order)
        self.threads = max(self.threads, math.prod(grid))
        outer = self._body.nested("thread", self._integer(math.prod(grid)), "threads")
        places = outer.unravelled(outer.counter, grid)
        own = tuple(places[order.index(j)] for j in range(len(shape)))
        inner, index = outer, own
        if axis is not None:
            inner = outer.nested(own[axis], self._integer(shape[axis]), self._integer(parts))
            index = (*own[:axis], inner.counter, *own[axis + 1 :])
        for buffer in buffers:
            value = inner.value(buffer.sources[0], index)
            if isinstance(buffer, PartialSums):
                total = inner.accumulated(buffer.kind, value, buffer.dtype)
                outer.lines.append(f"{outer.place(buffer, own)} = {total};")
            else:
                inner.lines.append(f"{inner.place(buffer, index)} = {value};")

    def new_name(self) -> str:
        return f"v{next(self._counter)}"

    def _integer(self, value: int) -> str:
        self.integers.append(int(value))
        return f"n.integer[{len(self.integers) - 1}]"

    def length(self, value: int) -> str:
        if value not in self._lengths:
            self._lengths[value] = self._integer(value)
        return self._lengths[value]

    def number(self, value: Any, dtype: Any) -> str:
        if value in _SPELT_OUT:
            return f"({C_TYPES[dtype]}){float(value)}"
        if dtype.kind != "f":
            return f"({C_TYPES[dtype]}){self._integer(value)}"
        self.floats.append(value)
        return f"({C_TYPES[dtype]})n.real[{len(self.floats) - 1}]"

    def holding(self, array: Lazy) -> Buffer | None:
        if isinstance(array, Buffer):
            return array
        return array.copy if id(array.copy) in self._at_hand else None

    def pointer(self, buffer: Buffer) -> tuple[str, list[str]]:
        if id(buffer) not in self._pointers:
            name = f"(({C_TYPES[buffer.dtype]}*)a{len(self.buffers)})"
            steps = zip(buffer.shape, buffer.strides, strict=True)
            strides = ["0" if length == 1 else self._integer(stride) for length, stride in steps]
            self._pointers[id(buffer)] = name, strides
            self.buffers.append(buffer)
        return self._pointers[id(buffer)]

    def text(self) -> str:
        return "\n".join(self._body.text())


class Kernel:
    """The source of one kernel that holds several launches, and the arguments of each."""

    def __init__(self, name: str, launches: Sequence[Launch]) -> None:
        self.pointers = max(len(launch.buffers) for launch in launches)
        integers = max(len(launch.integers) for launch in launches)
        floats = max(len(launch.floats) for launch in launches) + 1
        layout = np.dtype([("launch", "i8"), ("integer", "i8", integers), ("real", "f8", floats)])
        self.numbers = [np.zeros((), layout) for _ in launches]
        for j, (launch, numbers) in enumerate(zip(launches, self.numbers, strict=True)):
            numbers["launch"] = j
            numbers["integer"][: len(launch.integers)] = launch.integers
            numbers["real"][: len(launch.floats)] = launch.floats
        pointers = ", ".join(f"void* __restrict__ a{j}" for j in range(self.pointers))
        self.source = "\n".join(
            [
                f"struct Numbers {{ long long launch, integer[{integers}];",
                f"double real[{floats}]; }};",
                f'extern "C" __global__ void {name}(const Numbers n, {pointers}) {{',
                "const long long thread = blockIdx.x * (long long)blockDim.x + threadIdx.x;",
                "const long long threads = gridDim.x * (long long)blockDim.x;",
                *(f"if (n.launch == {j}) {{\n{part.text()}\n}}" for j, part in enumerate(launches)),
                "}",
            ]
        )
