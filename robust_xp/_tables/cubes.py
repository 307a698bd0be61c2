"""xarray's arrays, put in the order of axes that a fit takes, by the names of their dimensions.

The dimension of the rows goes last in y and in the weights. Their other dimensions make the batch.
X has the rows, any dimensions of the batch, and at most one more, which runs over the regressors.
"""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from robust_xp._common.cautions import warn
from robust_xp._common.labels import WEIGHTS, Dimensions
from robust_xp._tables.by_name import ColumnsByName
from robust_xp._tables.table import listed

_DEFAULT_NAME = re.compile(r"dim_\d+")
_VARIABLES = "variable"


class Arranged(NamedTuple):
    arguments: dict[str, Any]
    """With plain arrays in place of xarray's."""
    labels: dict[str, Any]
    """Fields of `Labels`."""


def _as_array(name: str, value: Any) -> xr.DataArray:
    if isinstance(value, xr.Dataset):
        if not value.data_vars:
            raise ValueError(f"{name} is a Dataset without variables")
        if name == "X" or len(value.data_vars) > 1:
            return value.to_dataarray(_VARIABLES)
        (value,) = value.data_vars.values()
    return xr.DataArray(value) if isinstance(value, xr.Variable) else value


def _is_xarray(value: Any) -> bool:
    return isinstance(value, xr.DataArray | xr.Dataset | xr.Variable)


def _ask(reason: str, dims: Any) -> ValueError:
    return ValueError(
        f"{reason}, so it is not clear which holds the rows; give dim=, one of {listed(dims)}"
    )


def _rows_beside_plain(X: Any, y: xr.DataArray) -> Hashable:
    """For an X without names: by its index, or else by its length."""
    if (name := getattr(getattr(X, "index", None), "name", None)) in y.dims or y.ndim == 1:
        return y.dims[0] if y.ndim == 1 else name
    shape = np.shape(X)
    n = shape[-2:][0] if shape else 0
    alike = [dim for dim in y.dims if y.sizes[dim] == n]
    if len(alike) != 1:
        count = "several dimensions" if alike else "no dimension"
        raise _ask(f"X has {n:,} rows without a name, and y has {count} of that length", y.dims)
    return alike[0]


def _rows_dimension(X: Any, y: Any) -> Hashable | None:
    """None where the names tell nothing, and the arrays are to be paired by position."""
    if not _is_xarray(y):
        return X.dims[-2:][0] if _is_xarray(X) and _VARIABLES not in X.dims[:1] else None
    if not _is_xarray(X):
        return _rows_beside_plain(X, y)
    shared = [dim for dim in y.dims if dim in X.dims]
    if len(shared) == 1:
        return shared[0]
    if not shared and y.ndim == 1:
        return None
    if shared and X.dims[-1] not in y.dims and X.dims[-2] == y.dims[-1]:
        warn(
            f"X and y share the dimensions {listed(shared)}, and the rows are taken to be along "
            f"the last, {y.dims[-1]!r}. Name their dimension with dim=."
        )
        return y.dims[-1]
    raise _ask(f"X and y share {'several dimensions' if shared else 'no dimension'}", y.dims)


def _refuse_other_coordinates(arrays: Mapping[str, xr.DataArray]) -> None:
    """Rows and members are paired by position, so their labels must agree."""
    for dim in {dim for array in arrays.values() for dim in array.dims}:
        having = {name: own for name, own in arrays.items() if dim in own.dims}
        indexed = {name: own.indexes[dim] for name, own in having.items() if dim in own.indexes}
        sizes = {name: own.sizes[dim] for name, own in having.items()}
        first = next(iter(indexed or sizes))
        for name in sizes:
            differ = name in indexed and not indexed[name].equals(indexed[first])
            if differ or sizes[name] != sizes[first]:
                raise ValueError(
                    f"{first} and {name} have different coordinates along {dim!r} "
                    f"({sizes[first]:,} and {sizes[name]:,} of them), so their values may not "
                    "belong together; bring them together with xarray.align"
                )


def _in_order(
    name: str, array: xr.DataArray, batch: tuple[Hashable, ...], own: tuple[Hashable, ...]
) -> Any:
    """With the axes of the `batch`, of length one where it lacks them, and then its `own`."""
    if others := [dim for dim in array.dims if dim not in (*batch, *own)]:
        raise ValueError(
            f"{name} has the dimension {listed(others)}, and may have only {listed((*batch, *own))}"
        )
    if absent := [dim for dim in own if dim not in array.dims]:
        raise ValueError(
            f"{name} lacks the dimension {listed(absent)}; it has {listed(array.dims)}"
        )
    used = batch if any(dim in array.dims for dim in batch) else ()
    sizes = {dim: array.sizes.get(dim, 1) for dim in (*used, *own)}
    return array.variable.set_dims(sizes).data


def _regressors(X: xr.DataArray, rows: Hashable, batch: tuple[Hashable, ...]) -> tuple[Any, Any]:
    """X as (..., n, k), and the names of its columns if it has any."""
    others = [dim for dim in X.dims if dim not in (rows, *batch)]
    if len(others) > 1:
        raise ValueError(
            f"X has the dimensions {listed(others)}, which y lacks; only one may run over the "
            "regressors, so give y the others, as with y.broadcast_like"
        )
    values = _in_order("X", X, batch, (rows, *others))
    if not others:
        return values[..., None], None if X.name is None else (str(X.name),)
    index = X.indexes.get(others[0])
    return values, None if index is None else tuple(map(str, index))


def _dimensions(
    arrays: list[xr.DataArray], rows: Hashable, batch: tuple[Hashable, ...]
) -> Dimensions:
    """The first array is y, whose order the results for each row get."""
    coordinates, stacked = {}, {}
    for array in reversed(arrays):
        for name, own in array.coords.items():
            if not set(own.dims) <= {rows, *batch}:
                continue
            if name in array.dims and array.indexes[name].nlevels > 1:
                stacked[name] = tuple(array.indexes[name].names)
            else:
                coordinates[name] = (own.dims, np.array(own.values), dict(own.attrs))
    order = tuple(dict.fromkeys((*arrays[0].dims, *batch, rows)))
    return Dimensions(
        rows=rows,
        batch=batch,
        order=tuple(dim for dim in order if dim in (rows, *batch)),
        coordinates=coordinates,
        stacked=stacked,
    )


def arranged(arguments: Mapping[str, Any], dim: Any) -> Arranged:
    """`arguments` are X, y and any other options, of which some are xarray's."""
    arrays = {name: _as_array(name, own) for name, own in arguments.items() if _is_xarray(own)}
    X, y = (arrays.get(name, arguments[name]) for name in ("X", "y"))
    if isinstance(arguments["X"], xr.Dataset):
        arrays["X"] = X = X.transpose(..., _VARIABLES)
    all_dims = [own for array in arrays.values() for own in array.dims]
    unnamed = dim is None and all(_DEFAULT_NAME.fullmatch(str(own)) for own in all_dims)
    rows = None if unnamed else _rows_dimension(X, y) if dim is None else dim
    if rows is None:
        return Arranged(
            arguments={**arguments, **{name: own.data for name, own in arrays.items()}}, labels={}
        )
    _refuse_other_coordinates(arrays)
    by_row = [arrays[name] for name in ("y", *WEIGHTS) if name in arrays]
    batch = tuple(dict.fromkeys(own for array in by_row for own in array.dims if own != rows))
    if not _is_xarray(y) and _is_xarray(X):
        batch = tuple(dict.fromkeys((*(own for own in X.dims[:-2] if own != rows), *batch)))

    found, names = dict(arguments), None
    for name, array in arrays.items():
        if name == "X":
            found[name], names = _regressors(array, rows, batch)
        elif name == "start":
            coefficients = [own for own in array.dims if own not in batch][:1]
            found[name] = _in_order(name, array, batch, tuple(coefficients))
        elif name == "scale":
            found[name] = _in_order(name, array, batch, ())
        else:
            is_labels = name not in ("y", *WEIGHTS)
            found[name] = _in_order(name, array, () if is_labels else batch, (rows,))

    labelled = [*by_row, *([X] if _is_xarray(X) else [])] or list(arrays.values())
    index = next((own.indexes[rows] for own in labelled if rows in own.indexes), None)
    of_X = None if _is_xarray(X) else getattr(X, "index", None)
    if index is not None and getattr(of_X, "name", None) == rows and not index.equals(of_X):
        raise ValueError(f"the index of X differs from the coordinates of y along {rows!r}")
    labels: dict[str, Any] = {"dimensions": _dimensions(labelled, rows, batch)}
    if index is not None:
        labels["rows"] = index
    if _is_xarray(y) and y.name is not None:
        labels["response"] = str(y.name)
    if names is not None:
        labels |= {"columns": names, "encode": ColumnsByName(names=names)}
    return Arranged(arguments=found, labels=labels)


def new_regressors(X: Any, dimensions: Dimensions | None, columns: tuple[str, ...] | None) -> Any:
    """The X of a prediction, as (..., m, k) with its columns in the fit's order."""
    is_dataset, X = isinstance(X, xr.Dataset), _as_array("X", X)
    if dimensions is None:
        dimensions = Dimensions(rows=None, batch=(), order=(), coordinates={}, stacked={})
        if not is_dataset:
            return X.data
    batch, free = dimensions.batch, [own for own in X.dims if own not in dimensions.batch]
    free = sorted(free, key=lambda own: own == _VARIABLES)
    if not free or (dimensions.rows not in free and len(free) > 2):
        raise ValueError(f"X must have the dimension {dimensions.rows!r}; it has {listed(X.dims)}")
    own = {dim: dimensions.coordinates[dim][1] for dim in batch if dim in dimensions.coordinates}
    fitted = {f"the fit's {dim}": xr.DataArray(v, {dim: v}, [dim]) for dim, v in own.items()}
    _refuse_other_coordinates(fitted | {"X": X})
    values, names = _regressors(X, dimensions.rows if dimensions.rows in free else free[0], batch)
    if names is None or columns is None or values.shape[-1] == len(columns) == 1:
        return values
    if absent := [name for name in columns if name not in names]:
        raise ValueError(f"X lacks the regressor {listed(absent)}; it has {listed(names)}")
    return values[..., [names.index(name) for name in columns]]
