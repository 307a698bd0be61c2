"""The levels of absorbed factors on the rows of a prediction."""

import math
from typing import Any

from robust_xp._backends import NUMPY, Array, backend_of, host, to_host
from robust_xp._common.labels import AbsorbedFactor, Labels, LevelCodes
from robust_xp._common.options import UNSEEN_ADVICE
from robust_xp._options.absorbing import (
    absorbed_columns,
    are_traced,
    check_length,
    on_host,
    variables_of,
)
from robust_xp._options.inputs import is_plain
from robust_xp._results.result import Result
from robust_xp._rows.absorbed import AbsorbedColumns


def _coded(factor: AbsorbedFactor, labels: Any) -> LevelCodes:
    if isinstance(labels, LevelCodes):
        return labels
    codes, levels = host.sorted_codes(on_host(labels, factor.name)[0])
    return LevelCodes(name=factor.name, codes=codes, levels=levels)


def _among_levels(factor: AbsorbedFactor, labels: LevelCodes) -> Any:
    """Each row's position among the fit's levels: −1 if it is missing, and −2 if it is unseen."""
    places = host.matching(factor.levels, labels.levels)
    return NUMPY.xp.concat([NUMPY.xp.where(places < 0, -2, places), [-1]])[labels.codes]


def _rows_of_fit(fit: Result, index: Any, X: Array) -> Any:
    """The places of the new rows among the fit's own, by label and by value; None if any is new."""
    import pandas as pd

    n, m = fit.data.X.shape[-2], X.shape[-2]
    if fit.backend.is_traced(fit.data.X) or math.prod(fit.data.X.shape) != n * X.shape[-1]:
        return None
    own = pd.RangeIndex(n) if fit.labels.rows is None else fit.labels.rows
    index = pd.RangeIndex(m) if index is None else index
    if not (own.equals(index) or (own.is_unique and own.nlevels == index.nlevels)):
        return None
    places = NUMPY.xp.arange(n) if own.equals(index) else own.get_indexer(index)
    known = to_host(fit.data.X).reshape(n, -1)[places]
    same = (places >= 0).all() and NUMPY.xp.array_equal(known, to_host(X), equal_nan=True)
    return places if same else None


def _named_columns(fit: Result, data: Any, X: Array) -> tuple[LevelCodes, ...]:
    """The factors' columns, if the data are a table that has them all, and they can be trusted.

    Labels that are computed from a column keep its name. On rows of the fit that shows.
    """
    if is_plain(data):
        return ()
    from robust_xp._tables.table import Use, as_table  # It loads pandas.

    factors, table = fit.labels.absorbed, as_table(data)
    if table is None or not all(own.levels is not None and table.find(own.name) for own in factors):
        return ()
    columns = tuple(_coded(own, table.column(own.name, Use.LABELS)) for own in factors)
    places = _rows_of_fit(fit, table.rows, X)
    for factor, column, codes in zip(factors, columns, fit.absorbed_columns.codes, strict=True):
        if places is not None and (_among_levels(factor, column) == to_host(codes)[places]).all():
            continue
        if factor.may_be_computed or (places is not None and len(places) == codes.shape[0]):
            raise ValueError(
                f"the column {factor.name} may not hold the labels that the fit was given, which "
                "keep that name if they are computed from it; pass the new rows' labels as absorb="
            )
    return columns


def new_columns(
    fit: Result, data: Any, encoded: Labels, absorb: Any, X: Array, strict: bool
) -> AbsorbedColumns:
    """Those of the new `data`, which are X as an (..., m, k) array.

    Unless `strict`, a level that the fit has not seen has the code of a missing label.
    """
    factors = fit.labels.absorbed
    if absorb is not None and (encoded.absorb or not factors):
        reason = "reads the levels from the table" if factors else "has no absorbed effects"
        raise TypeError(f"this fit {reason}, so predict takes no absorb")
    if not factors:
        return AbsorbedColumns()
    if backend_of(X).name == "dask":
        raise TypeError("a fit with absorbed effects predicts from data in memory; compute X first")
    columns = encoded.absorb or absorbed_columns(data, None, absorb) or _named_columns(fit, data, X)
    if len(columns) != len(factors):
        raise ValueError(
            f"this fit has absorbed the effects of {', '.join(f.name for f in factors)}, so a "
            f"prediction needs the rows' labels: pass absorb= with {len(factors)} "
            f"column{'s' * (len(factors) > 1)}"
        )
    if any(factor.levels is None for factor in factors) or any(map(are_traced, columns)):
        raise TypeError(
            "labels that JAX traces cannot be matched to the fit's; make them constants"
        )
    bk, found = backend_of(X), []
    for factor, column in zip(factors, columns, strict=True):
        labels = _coded(factor, column)
        check_length(labels.codes, X.shape[-2], factor.name)
        codes = _among_levels(factor, labels)
        if strict and len(unseen := labels.levels[NUMPY.xp.unique(labels.codes[codes == -2])]):
            more = f" and {len(unseen) - 1:,} more" * (len(unseen) > 1)
            raise ValueError(
                f"{factor.name} has the unseen level {unseen.tolist()[0]!r}{more}, whose "
                f"effect the fit does not know. {UNSEEN_ADVICE}"
            )
        found.append(bk.asarray(NUMPY.xp.maximum(codes, -1), X, bk.index_dtype))
    variables = (bk.asarray(values, X, X.dtype) for _, values in variables_of(columns))
    return AbsorbedColumns(codes=tuple(found), variables=tuple(variables))
