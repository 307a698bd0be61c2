"""Check the arrays of a fit once, and bring them to one library, precision and rank."""

import numbers
from typing import Any, NamedTuple

from robust_xp._backends import (
    NUMPY,
    Array,
    Backend,
    BlockArray,
    LibraryArray,
    backend_of,
    is_array,
    to_host,
)
from robust_xp._backends.blocks.stores import as_block_array
from robust_xp._backends.host import settled_seed
from robust_xp._backends.placement import Placement
from robust_xp._common.labels import GROUP_KEYS, NO_LABELS, Labelled, Labels
from robust_xp._common.options import MOST_COLUMNS
from robust_xp._common.status import no_fit_error
from robust_xp._rows.arguments import common_rank, number_kind, numeric, with_rank
from robust_xp._rows.source import Rows


class RowWeights(NamedTuple):
    """The arguments `weights`, `freq_weights` and `case_weights`."""

    precisions: Any
    counts: Any
    cases: Any


class Inputs(NamedTuple):
    data: Rows
    """All with the same number of leading axes."""
    labels: Labels
    single: bool
    placement: Placement
    groups: tuple[Any, ...] | None
    """The labels of each way of clustering: as given, or as a table's column."""
    intercept: bool
    """Whether to add a constant, which a table may have already."""


def is_plain(value: Any) -> bool:
    return value is None or isinstance(value, list | tuple | range | Labelled) or is_array(value)


def from_tables(**arguments: Any) -> dict[str, Any]:
    if all(map(is_plain, arguments.values())):
        return arguments
    from robust_xp._tables.frames import unpack  # It loads pandas.

    return unpack(**arguments)


def one_library(given: dict[str, Any], others: tuple[Any, ...] = ()) -> dict[str, Array]:
    """Arrays of one library, on one device. Lists follow the arrays.

    NumPy data also follow any of the `others`, such as a start, that JAX traces.
    """
    arrays = {name: numeric(name, value, by_blocks=True) for name, value in given.items()}
    own = {name: backend_of(arrays[name]) for name, value in given.items() if is_array(value)}
    foreign = [name for name, backend in own.items() if backend is not NUMPY]
    traced = [other for other in others if is_array(other) and backend_of(other).is_traced(other)]
    if not (foreign or traced):
        return arrays
    first, like = (foreign[0], arrays[foreign[0]]) if foreign else ("an option", traced[0])
    bk = backend_of(like)
    # Inside a JAX transformation, NumPy data are the constants of the program.
    lenient = bk.is_traced(*arrays.values(), *traced) or bk.name == "dask"
    for name, other in own.items():
        if other is not bk and not (lenient and other is NUMPY):
            raise TypeError(
                f"{first} is a {bk.name} array but {name} is a {other.name} array; "
                "arrays from two libraries cannot be mixed, so convert one to the other's"
            )
        if other is bk and bk.device(arrays[name]) != bk.device(like):
            raise ValueError(
                f"{first} is on device {bk.device(like)} but {name} is on "
                f"{bk.device(arrays[name])}; move them to one device"
            )

    def moved(array: LibraryArray) -> Array:
        array = to_host(array)
        # As floats: a library without 64 bits would wrap large integers around.
        return bk.asarray(array.astype(float) if number_kind(array) == "whole" else array, like)

    with bk.memory.working_on(like):
        return {name: a if backend_of(a) is bk else moved(a) for name, a in arrays.items()}


def _check_shapes(arrays: dict[str, Array], intercept: bool) -> dict[str, Array]:
    X = arrays["X"]
    for name, array in arrays.items():
        if array.ndim == 0:
            raise ValueError(f"{name} is a single value; it must have one entry for each row")
    X = X[:, None] if X.ndim == 1 else X
    n, k = X.shape[-2:]
    shaped = {"X": X}
    for name, array in list(arrays.items())[1:]:
        if X.ndim == 2 and tuple(array.shape) == (n, 1):
            array = array[:, 0]
        if array.shape[-1] != n:
            turned = array.ndim > 1 and array.shape[-2] == n
            advice = (
                f"rows go on the last axis, so transpose {name}"
                if turned
                else "give both the same rows"
            )
            raise ValueError(
                f"X has {n} rows (shape {tuple(X.shape)}) but {name} has {array.shape[-1]} "
                f"(shape {tuple(array.shape)}); {advice}"
            )
        shaped[name] = array
    p = k + intercept
    if n == 0:
        raise no_fit_error("no rows", "X and y have no rows; there is nothing to fit")
    if n <= p and "freq_weights" not in arrays:
        raise no_fit_error(
            "too few rows",
            f"X has {n} rows for {p} coefficients; a fit needs more rows than coefficients, "
            "so add rows or remove columns",
        )
    if p > MOST_COLUMNS:
        raise ValueError(f"X has {k:,} columns; the limit is {MOST_COLUMNS:,} coefficients")
    return shaped


def _owned(name: str, array: Array, streams: bool) -> Array:
    """A copy, so that later changes to the input change nothing, unless it is too large."""
    bk = backend_of(array)
    return (
        array
        if streams or (name == "X" and bk.memory.is_borrowed(array))
        else bk.memory.owned(array)
    )


def _is_single(*arrays: Array) -> bool:
    """float32 where some array is, and it holds the others exactly; or where there is no other."""
    bk = backend_of(arrays[0])
    xp = bk.xp
    kinds = [number_kind(array) for array in arrays]
    if "double" in kinds:
        return False
    long = (xp.isdtype(a.dtype, "integral") and xp.iinfo(a.dtype).bits > 16 for a in arrays)
    return bk.memory.default_float(arrays[0]) == xp.float32 or ("single" in kinds and not any(long))


def check_inputs(
    X: Any, y: Any, per_row: RowWeights, groups: Any, intercept: bool, others: tuple[Any, ...]
) -> Inputs:
    """`others` are the further options that may be arrays."""
    weights, freq_weights, case_weights = per_row
    if freq_weights is not None and case_weights is not None:
        raise ValueError("give freq_weights or case_weights, not both; or multiply them together")
    optional = {"weights": weights, "freq_weights": freq_weights, "case_weights": case_weights}
    given = {"X": X, "y": y} | {name: v for name, v in optional.items() if v is not None}
    ways = dict(zip(GROUP_KEYS, ways_of(groups, "groups"), strict=False))
    given = from_tables(**given, **ways)
    given["X"], labels = given["X"] if isinstance(given["X"], Labelled) else (given["X"], NO_LABELS)
    groups, intercept = tuple(map(given.pop, ways)) or None, intercept and not labels.has_constant
    arrays = one_library(given, others)
    bk = backend_of(arrays["X"])
    arrays = _check_shapes(bk.memory.with_known_shapes(arrays), intercept)
    cores = {name: 2 if name == "X" else 1 for name in arrays}
    rank = common_rank({name: array.shape[: -cores[name]] for name, array in arrays.items()})

    single = _is_single(arrays["X"], arrays["y"])
    placement = bk.memory.placement_of(arrays["X"], arrays["y"], rank)
    with bk.memory.working_on(arrays["X"]):
        kept = {
            name: with_rank(_owned(name, array, placement.streams), rank, cores[name])
            for name, array in arrays.items()
        }
    counts = kept.get("freq_weights", kept.get("case_weights"))
    data = Rows(X=kept["X"], y=kept["y"], weights=kept.get("weights"), counts=counts)
    return Inputs(
        data=data,
        labels=labels,
        single=single,
        placement=placement,
        groups=groups,
        intercept=intercept,
    )


def label_columns(labels: Any, most: int, *, names: bool = False) -> tuple[Any, ...]:
    """The columns of labels, of which up to `most` are expected. With `names`, text is a column."""

    def is_column(item: Any) -> bool:
        return (
            names
            if isinstance(item, str | bytes)
            else getattr(item, "ndim", hasattr(item, "__len__"))
        )

    if isinstance(labels, list | tuple) and labels and is_column(labels[0]):
        if len(labels) <= most + 1 and all(map(is_column, labels)):
            return tuple(labels)
        if all(isinstance(row, list | tuple) and len(row) == len(labels[0]) for row in labels):
            return tuple(map(list, zip(*labels, strict=True)))
    elif is_array(labels) and labels.ndim == 2 and labels.shape[1] <= most + 1:
        return tuple(labels[:, j] for j in range(labels.shape[1]))
    elif not (is_plain(labels) or isinstance(labels, str)):
        from robust_xp._tables.frames import columns_of  # It loads pandas.

        return columns_of(labels)
    return (labels,)


def ways_of(labels: Any, name: str, *, names: bool = False) -> tuple[Any, ...]:
    """The ways of clustering, of which there may be two."""
    if labels is None:
        return ()
    ways = label_columns(labels, len(GROUP_KEYS), names=names)
    if not 1 <= len(ways) <= len(GROUP_KEYS):
        raise ValueError(f"{name} must be one column of labels or two, but has {len(ways)}")
    return ways


def cluster_codes(
    groups: Any, like: Array, *, drop: bool = False, name: str = "groups"
) -> tuple[Array, int]:
    """Each row's cluster as a number from zero, shaped like `like`, and how many there may be.

    With `drop`, a missing label is no error, and has the code −1.
    """
    bk: Backend = backend_of(like)
    n = like.shape[-1]
    if isinstance(groups, str):
        raise TypeError(f"{name} must be the labels themselves, not the name {groups!r}")
    if is_array(groups) and backend_of(groups) not in (bk, NUMPY):
        groups = to_host(groups)
    if isinstance(like, BlockArray) and (lazy := as_block_array(name, groups)) is not None:
        groups = lazy
    codes, count = bk.memory.cluster_codes(groups, like, drop)
    if tuple(codes.shape) != (n,):
        raise ValueError(
            f"{name} must have one label for each of the {n} rows; got shape {tuple(codes.shape)}"
        )
    if count == 0 and name == "groups":
        raise ValueError("groups has no label on any row")
    if count < 2 and name == "groups":
        raise ValueError("groups has a single cluster; clustered errors need at least two")
    return with_rank(codes, like.ndim - 1, 1), max(count, 1)


def seed_key(seed: Any, like: Array) -> Array:
    """The two int32 words of a seed, on the device of `like`."""
    bk = backend_of(like)
    xp = bk.xp
    seed = settled_seed(seed)
    if is_array(seed) and backend_of(seed).name == "jax":
        words = backend_of(seed).memory.key_words(seed)
        if words is None:
            raise TypeError(
                f"seed must be one integer or one JAX key; got {seed.dtype}{seed.shape}"
            )
        return (
            bk.memory.owned(words)
            if bk.name == "jax"
            else bk.asarray(to_host(words), like, xp.int32)
        )
    if is_array(seed) and seed.ndim == 0 and number_kind(seed) == "whole":
        seed = int(seed)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(
            "seed must be a whole number, a JAX key, or NumPy's Generator or SeedSequence; "
            f"got {seed!r}"
        )
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must be between 0 and 2**64 - 1; got {seed}")
    signed = [(word + 2**31) % 2**32 - 2**31 for word in divmod(int(seed), 2**32)]
    return bk.asarray(signed, like, xp.int32)
