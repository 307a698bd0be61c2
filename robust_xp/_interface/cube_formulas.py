"""A formula on an xarray Dataset of several dimensions: one design, and a response for each fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from robust_xp._common.labels import SAMPLE, WEIGHTS
from robust_xp._formula.parsing import parse
from robust_xp._formula.samples import query_columns, rows_in_sample
from robust_xp._interface.fit import Fit
from robust_xp._interface.reading import named_columns, read
from robust_xp._tables.table import Table, listed, table_of


def _rows_dimension(data: xr.Dataset, names: list[str], dim: Any) -> Any:
    """That of the variables on the right of the formula, which all fits share."""
    if dim is None and len({data[name].dims for name in names if data[name].ndim == 1}) != 1:
        raise ValueError(f"name the dimension of the rows with dim=, one of {listed(data.dims)}")
    dim = next(data[name].dims[0] for name in names if data[name].ndim == 1) if dim is None else dim
    if dim not in data.dims:
        raise ValueError(f"dim must be one of {listed(data.dims)}; got {dim!r}")
    if varying := [name for name in names if data[name].dims != (dim,)]:
        raise ValueError(
            f"in a formula on a cube, all but the response must lie along {dim!r} alone, and "
            f"{varying[0]} does not. Pass the variables as X, as in "
            f"fit_mm(data[{names!r}], y, dim={dim!r})"
        )
    return dim


def fit_cube(
    formula: str,
    data: Any,
    estimator: Callable[..., Fit],
    options: dict[str, Any],
    scope: Mapping[str, Any],
    sample: Any,
) -> Fit:
    if not isinstance(data, xr.Dataset):
        raise TypeError("a formula takes a Dataset; convert the array with to_dataset(name=...)")
    header = Table.of_names(tuple(map(str, data.variables)))
    named = named_columns(header, options)
    model = parse(formula, header, scope, named.values())
    if model.response.code is not None:
        raise ValueError(
            f"on a cube the response must be a variable; compute {model.response.text} first"
        )
    # Weights may differ from fit to fit, so they go to the estimator as they are.
    weights = {key: own for key in WEIGHTS if (own := options.pop(key, None)) is not None}
    weights |= {key: data[named.pop(key)] for key in WEIGHTS if key in named}
    read_by = (*model.inputs.values(), *model.absorbed_factors.values())
    names = [name for own in read_by for name in own.columns.values()]
    names = list(dict.fromkeys([*names, *named.values(), *query_columns(sample, header)]))
    dim = _rows_dimension(data, names, options.pop("dim", None))

    (response,) = model.response.columns.values()
    columns = {name: data[name].to_numpy() for name in names}
    # With a response of zero, the table's y is minus any offset, and NaN without a cluster.
    table = pd.DataFrame(columns | {response: np.zeros(data.sizes[dim])}, data.indexes.get(dim))
    if sample is not None:
        options[SAMPLE] = inside = rows_in_sample(sample, table, table_of(table), scope)
        for key, own in weights.items():
            flags = xr.DataArray(inside, dims=[dim]) if isinstance(own, xr.DataArray) else inside
            weights[key] = xr.where(flags, own, 0)
    reading = read(formula, table, options, scope, None, None)
    X, shift = reading.design()
    y = data[response]
    if shift.any():
        y = (y + xr.DataArray(shift, dims=[dim])).rename(response)
    X = X._replace(labels=replace(X.labels, table=table))
    return estimator(X, y, **(reading.options | weights), dim=dim)
