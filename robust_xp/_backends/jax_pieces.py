"""A traced program, compiled and run in pieces.

Pieces compile side by side, and those of a rare branch only when it is first entered. Loops that
hold such a branch turn in Python; all others stay whole inside a piece.
"""

import collections
import functools
import hashlib
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend import core

from robust_xp._backends.rare import Rare
from robust_xp._backends.trees import Array

QUICK_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""A fit is hundreds of small kernels. On a CPU these options halve their compile time."""
_LITTLE_WORK = 400_000
"""So many elements take about a millisecond even in code that is not optimised, which compiles
twice as fast again."""
_TURNS = 5
"""A guess at a loop's turns, for that count."""
_PIECES_KEPT = 512
_RARE, _ASSUMED = "rare_branch", "assumed_"


class Unexpected(Exception):
    """The data call for a path that the program was traced without."""

    def __init__(self, path: Rare) -> None:
        self.path = path


@functools.cache
def _mark(name: str) -> Any:
    """The identity, under a name that shows in a trace."""

    def identity(flag: Array) -> Array:
        return flag | flag

    identity.__name__ = name
    return jax.jit(identity)


def mark_branch_as_rare(flag: Array) -> Array:
    return _mark(_RARE)(flag)


def assume_false(flag: Array, path: Rare) -> None:
    _mark(f"{_ASSUMED}{path.name}")(flag)


@functools.cache
def quick_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None  # This version of XLA has other options.
    return QUICK_COMPILE


def _name(equation: Any) -> str:
    return str(equation.params.get("name", ""))


def _assumed(equation: Any) -> Rare | None:
    name = _name(equation)
    return Rare[name.removeprefix(_ASSUMED)] if name.startswith(_ASSUMED) else None


def _inside(equation: Any) -> list[Any]:
    inner = [value for value in equation.params.values() if hasattr(value, "eqns")]
    return [each for jaxpr in inner for each in jaxpr.eqns]


def _holds_a_mark(equation: Any) -> bool:
    return any(
        _name(e).startswith((_RARE, _ASSUMED)) or _holds_a_mark(e) for e in _inside(equation)
    )


def _work(equation: Any) -> int:
    if equation.primitive.name in ("reshape", "squeeze", "broadcast_in_dim", "slice"):
        return 0
    inner = sum(map(_work, _inside(equation)))
    if equation.primitive.name in ("while", "scan"):
        return inner * equation.params.get("length", _TURNS)
    return inner or max(v.aval.size for v in (*equation.invars, *equation.outvars))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _read(atoms: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    return [
        np.asarray(a.val, a.aval.dtype) if isinstance(a, core.Literal) else values[a] for a in atoms
    ]


_compilers = ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "robust_xp_compile")
_compiled: collections.OrderedDict[Any, Future[Any]] = collections.OrderedDict()
"""By their text, since programs for other rows, estimators or paths have pieces in common."""


class _Piece:
    def __init__(self, whole: Any, equations: list[Any], wanted: set[Any], place: Any) -> None:
        made = dict.fromkeys(v for equation in equations for v in equation.outvars)
        used = (v for equation in equations for v in _variables(equation.invars))
        self.inputs = list(dict.fromkeys(v for v in used if v not in made))
        self._assumed = {e.outvars[0]: path for e in equations if (path := _assumed(e))}
        self._outputs = [v for v in made if v in wanted or v in self._assumed]
        self._whole, self._equations, self._place = whole, equations, place
        self._future: Future[Any] | None = None

    def prepare(self) -> Future[Any]:
        if self._future is not None:
            return self._future
        jaxpr = self._whole.replace(
            constvars=[],
            invars=self.inputs,
            outvars=self._outputs,
            eqns=self._equations,
            debug_info=self._whole.debug_info.with_unknown_names(),
        )
        forms = (
            jax.ShapeDtypeStruct(
                v.aval.shape, v.aval.dtype, sharding=self._place, weak_type=v.aval.weak_type
            )
            for v in self.inputs
        )
        function = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))
        lowered = jax.jit(function, out_shardings=self._place).lower(*forms)
        if (options := quick_options()) and sum(map(_work, self._equations)) < _LITTLE_WORK:
            options = options | {"xla_backend_optimization_level": 0}
        key = (
            hashlib.sha256(lowered.as_text().encode()).digest(),
            self._place,
            jax.config.jax_default_device,
        )
        self._future = _compiled.pop(key, None) or _compilers.submit(lowered.compile, options)
        _compiled[key] = self._future
        if len(_compiled) > _PIECES_KEPT:
            _compiled.popitem(last=False)
        return self._future

    def run(self, values: dict[Any, Any]) -> None:
        results = self.prepare().result()(*[values[v] for v in self.inputs])
        values.update(zip(self._outputs, results, strict=True))
        if called := [path for flag, path in self._assumed.items() if np.asarray(values[flag])]:
            raise Unexpected(functools.reduce(Rare.__or__, called))


class _Nested:
    """A call, or a loop whose state starts with the flag that keeps it going."""

    def __init__(self, equation: Any, place: Any) -> None:
        if equation.primitive.name not in ("while", "jit"):
            raise NotImplementedError(f"a rare path inside {equation.primitive.name}")
        self._equation, self.inputs = equation, _variables(equation.invars)
        body = equation.params.get("body_jaxpr") or equation.params["jaxpr"]
        self._rare = any(_name(inner) == _RARE for inner in body.eqns)
        self._body = functools.cache(lambda: Pieces(body, place))

    def prepare(self) -> None:
        if not self._rare:
            self._body().prepare()

    def run(self, values: dict[Any, Any]) -> None:
        equation = self._equation
        given = _read(equation.invars, values)
        if equation.primitive.name == "jit":
            state = self._body().run(given)
        else:
            fixed, state = given[: -len(equation.outvars)], given[-len(equation.outvars) :]
            while np.asarray(state[0]):
                state = self._body().run([*fixed, *state])
        values.update(zip(equation.outvars, state, strict=True))


class Pieces:
    """`place` is the sharding of the one device that the arrays are committed to, if any."""

    def __init__(self, closed: Any, place: Any) -> None:
        self._closed, self._prepared = closed, False
        self._steps = list(self._from_the_end(closed.jaxpr, place))[::-1]

    @staticmethod
    def _from_the_end(jaxpr: Any, place: Any) -> Iterator[tuple[Any, set[Any]]]:
        """Each step, with the variables that are wanted after it."""
        wanted, run = set(_variables(jaxpr.outvars)), list[Any]()
        after = set(wanted)
        for equation in reversed(jaxpr.eqns):
            nested = _holds_a_mark(equation)
            if not (nested or _assumed(equation) or wanted.intersection(equation.outvars)):
                continue
            if nested:
                if run:
                    yield _Piece(jaxpr, run[::-1], after, place), after
                yield _Nested(equation, place), set(wanted)
            else:
                run.append(equation)
            wanted.difference_update(equation.outvars)
            wanted.update(_variables(equation.invars))
            if nested:
                run, after = [], set(wanted)
        if run:
            yield _Piece(jaxpr, run[::-1], after, place), after

    def prepare(self) -> None:
        if not self._prepared:
            for step, _ in self._steps:
                step.prepare()
            self._prepared = True

    def run(self, arguments: Sequence[Any]) -> list[Any]:
        self.prepare()
        jaxpr = self._closed.jaxpr
        values = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*self._closed.consts, *arguments), strict=True)
        )
        for step, wanted in self._steps:
            step.run(values)
            values = {variable: values[variable] for variable in wanted}
        return _read(jaxpr.outvars, values)
