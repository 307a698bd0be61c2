"""Running a program on the engine that was chosen for it: its arrays' own library, or NumPy.

A program is called as `program(setting, rows, per_member, shared)`. The rows and `per_member` have
the leading axes of the batch, as all its results do; `shared` has none.
"""

import functools
from collections.abc import Callable
from typing import Any

from robust_xp._backends import NUMPY, Array, Backend, to_host
from robust_xp._backends.trees import leaves, tree_map
from robust_xp._rows.batches import batch_shape, is_lazy_batch
from robust_xp._rows.source import Rows

ENGINES = ("xla", "numpy")
Program = Callable[..., Any]


def _with_mapped_axes(
    call: tuple[Program, Any], mapped: int, rows: Rows, per_member: Any, shared: Any
) -> Any:
    """Run on NumPy. The first `mapped` axes of all the arrays are those of `vmap`."""
    xp = NUMPY.xp
    function, setting = call
    program = functools.partial(function, setting)
    if not mapped:
        return program(rows, per_member, shared)
    sizes = batch_shape(rows, per_member, shared, rank=mapped)
    first = (0,) * mapped

    # A batch has one seed and one set of labels. If those do not vary, these axes simply join it.
    if all(to_host(array == array[first]).all() for array in leaves((shared, rows.extra))):
        extra = tree_map(lambda array: array[(slice(1),) * mapped], rows.extra)
        shared = tree_map(lambda array: array[first], shared)
        found = program(rows._replace(extra=extra), per_member, shared)
        return tree_map(lambda a: xp.broadcast_to(a, (*sizes, *a.shape[mapped:])), found)

    # Otherwise the program runs once for each place along them.
    def one(place: tuple[int, ...]) -> Any:
        def own(array: Array) -> Array:
            return xp.broadcast_to(array, (*sizes, *array.shape[mapped:]))[(*place, ...)]

        return program(*tree_map(own, (rows, per_member, shared)))

    def stacked(*parts: Array) -> Array:
        return xp.stack(parts).reshape(*sizes, *parts[0].shape)

    return tree_map(stacked, *map(one, xp.ndindex(sizes)))


def _with_shared(program: Program, setting: Any, shared: Any, rows: Rows, per_member: Any) -> Any:
    return program(setting, rows, per_member, shared)


def run_program(
    bk: Backend,
    engine: str | None,
    program: Program,
    setting: Any,
    rows: Rows,
    per_member: Any,
    shared: Any = None,
) -> Any:
    """`engine` is as `bk.programs.engine_for` has settled it."""
    if is_lazy_batch(rows):
        from robust_xp._rows.dask_batches import for_each_member  # It loads Dask.

        return for_each_member(
            functools.partial(_with_shared, program, setting, shared), rows, per_member
        )
    if engine == "numpy":
        return bk.programs.on_numpy(_with_mapped_axes, (program, setting), rows, per_member, shared)
    return bk.programs.compiled(program)(setting, rows, per_member, shared)
