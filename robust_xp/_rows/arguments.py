"""Arguments that are arrays: that they hold numbers, and that their leading axes agree."""

from typing import Any

from robust_xp._backends import NUMPY, Array, backend_of, host, is_array, namespace_of
from robust_xp._backends.blocks.stores import as_block_array


def number_kind(value: Array) -> str:
    """One of "whole", "single" (floats of up to 32 bits), "double" and "other"."""
    xp = namespace_of(value)
    try:
        if xp.isdtype(value.dtype, ("bool", "integral")):
            return "whole"
        if xp.isdtype(value.dtype, "real floating"):
            return "single" if xp.finfo(value.dtype).bits <= 32 else "double"
    except TypeError:
        pass
    return "other"


def numeric(name: str, value: Any, *, by_blocks: bool = False) -> Array:
    """`value` as an array of real numbers, in its own library or else in NumPy.

    With `by_blocks`, an array in a file or in sparse form becomes a `BlockArray`.
    """
    if value is None:
        raise TypeError(f"{name} is None; give an array of numbers")
    if by_blocks and (lazy := as_block_array(name, value)) is not None:
        value = lazy
    elif hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; make it dense with {name}.toarray()")
    elif not is_array(value) or backend_of(value) is NUMPY:
        try:
            value = host.plain_array(value)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: every row must have the same length") from error
    if number_kind(value) != "other":
        return value
    dtype = str(value.dtype)
    if "complex" in dtype:
        raise TypeError(
            f"{name} holds complex values ({dtype}); fit the real and imaginary parts apart"
        )
    if "time" in dtype:
        raise TypeError(f"{name} holds dates or times ({dtype}); convert them to numbers first")
    raise TypeError(
        f"{name} holds text or other objects (dtype {dtype}), not numbers; convert it to numbers, "
        "or use a formula with robust_xp.fit, which encodes categories"
    )


def common_rank(leading: dict[str, tuple[int, ...]]) -> int:
    """The number of batch axes, after checking that they broadcast."""
    rank = max(map(len, leading.values()))
    for axis in range(1, rank + 1):
        sizes = {shape[-axis] for shape in leading.values() if len(shape) >= axis}
        if len(sizes - {1}) > 1 or 0 in sizes:
            found = ", ".join(f"{name} {tuple(shape)}" for name, shape in leading.items())
            trouble = "hold no problem" if 0 in sizes else "do not broadcast"
            raise ValueError(f"the leading (batch) axes {trouble}: {found}")
    return rank


def with_rank(array: Array, rank: int, core: int) -> Array:
    """With axes of length one in front, so that `rank` batch axes precede its `core` own ones."""
    missing = rank + core - array.ndim
    return array[(*[None] * missing, ...)] if missing else array
