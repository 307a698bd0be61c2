"""A fit's results as an xarray Dataset."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from robust_xp._backends import backend_of, to_host
from robust_xp._common.extras import require
from robust_xp._common.labels import Dimensions

_COEFFICIENT, _ROW, _MEMBER = "coefficient", "row", "member"


def _plain(values: Any) -> Any:
    """On the host, unless it is lazy."""
    if backend_of(values).is_traced(values):
        raise TypeError("to_xarray() is of xarray, which a JAX trace cannot hold; use coef")
    return values if backend_of(values).name == "dask" else to_host(values).copy()


def _of_index(index: pd.Index | None, default: str) -> tuple[Hashable, dict, dict]:
    """The name of a dimension, its coordinates, and the levels that are stacked in it."""
    if index is None or index.nlevels == 1:
        dim = default if index is None or index.name is None else index.name
        return dim, {} if index is None else {dim: ((dim,), index, {})}, {}
    names = [f"{default}_{at}" if own is None else own for at, own in enumerate(index.names)]
    levels: dict = {
        name: ((default,), index.get_level_values(at), {}) for at, name in enumerate(names)
    }
    return default, levels, {default: tuple(names)}


def dimensions_of_table(batch: tuple[int, ...], members: Any, rows: Any) -> Dimensions:
    """For a fit that xarray did not name. `members` and `rows` are pandas indexes, or None."""
    last, coordinates, stacked = _of_index(members, _MEMBER) if batch else (None, {}, {})
    dims = (*(f"dim_{at}" for at in range(len(batch) - 1)), last)[: len(batch)]
    if rows is not None and set(rows.names) & {*dims, *coordinates}:
        rows = rows.set_names([f"{_ROW}_{name}" for name in rows.names])
    dim, of_rows, stacked_rows = _of_index(rows, _ROW)
    return Dimensions(
        rows=dim,
        batch=dims,
        order=(*dims, dim),
        coordinates=coordinates | of_rows,
        stacked=stacked | stacked_rows,
    )


def dataset(
    dimensions: Dimensions,
    names: tuple[str, ...],
    *,
    by_coefficient: dict[str, Any],
    by_member: dict[str, Any],
    by_row: dict[str, Any],
) -> Any:
    xr = require("xarray", "xarray", "to_xarray()")
    batch, variables = dimensions.batch, {}
    for name, values in by_coefficient.items():
        variables[name] = xr.Variable((*batch, _COEFFICIENT), _plain(values))
    for name, values in by_member.items():
        variables[name] = xr.Variable(batch, _plain(values))
    for name, values in by_row.items():
        dims = (*batch, dimensions.rows)[-values.ndim :]  # With `by`, each row has one fit.
        order = [own for own in dimensions.order if own in dims]
        variables[name] = xr.Variable(dims, _plain(values)).transpose(*order)
    used = {own for variable in variables.values() for own in variable.dims}
    coordinates = {
        name if name not in variables else f"{name}_coordinate": (dims, values.copy(), attributes)
        for name, (dims, values, attributes) in dimensions.coordinates.items()
        if set(dims) <= used
    }
    found = xr.Dataset(variables, coordinates | {_COEFFICIENT: list(names)})
    return found.set_index(
        {dim: list(own) for dim, own in dimensions.stacked.items() if dim in used}
    )
