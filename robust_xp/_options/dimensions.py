"""The option `dim`, and arguments that are xarray's."""

from typing import Any, NamedTuple

from robust_xp._backends import Array, to_host
from robust_xp._common.cautions import warn_of_members
from robust_xp._common.labels import WEIGHTS
from robust_xp._options.inputs import RowWeights

_LABELS = ("groups", "absorb")
"""Each may be a list of columns."""


class Arguments(NamedTuple):
    """Those of an estimator that may be arrays."""

    X: Any
    y: Any
    weights: RowWeights
    groups: Any
    absorb: Any
    start: Any
    scale: Any


def is_xarray(value: Any) -> bool:
    return type(value).__module__.startswith("xarray.")


def _are_columns(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and is_xarray(value[0])


def by_dimensions(given: Arguments, dim: Any) -> tuple[Arguments, dict[str, Any]]:
    """With plain arrays in place of xarray's; and the fields of `Labels` that those give."""
    lists = [name for name in _LABELS if _are_columns(getattr(given, name))]
    if not (lists or any(map(is_xarray, (*given, *given.weights)))):
        if dim is not None:
            raise TypeError("dim is for xarray input; other arrays have the rows on y's last axis")
        return given, {}
    from robust_xp._tables.cubes import arranged  # It loads xarray.

    flat = given._asdict() | dict(zip(WEIGHTS, given.weights, strict=True))
    columns = {
        name: {f"column {at + 1} of {name}": own for at, own in enumerate(flat[name])}
        for name in lists
    }
    found, labels = arranged(flat | {k: v for own in columns.values() for k, v in own.items()}, dim)
    found |= {name: [found[key] for key in own] for name, own in columns.items()}
    found["weights"] = RowWeights._make(found[name] for name in WEIGHTS)
    return Arguments._make(found[name] for name in Arguments._fields), labels


def warn_of_gaps(n_missing: Array) -> None:
    """In a cube they are usual, and a map of NaN would not say why."""
    warn_of_members(
        to_host(n_missing) > 0,
        lambda among: (
            f'the data have gaps{among}, which so have no estimates. Pass missing="drop" '
            "to fit each to the rows that it has."
        ),
    )
