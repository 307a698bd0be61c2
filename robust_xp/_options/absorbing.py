"""The option `absorb`: its factors as codes, and their effects under their labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from robust_xp._backends import NUMPY, Array, backend_of, host, is_array, namespace_of, to_host
from robust_xp._backends.blocks.stores import as_block_array
from robust_xp._backends.placement import Placement
from robust_xp._common.labels import AbsorbedFactor, Labelled, Labels, LevelCodes
from robust_xp._common.options import MOST_FACTORS
from robust_xp._covariance.covariance import Covariance
from robust_xp._estimators.estimator import Estimator
from robust_xp._inference.predictions import with_effects
from robust_xp._options.errors import without_unlabelled
from robust_xp._options.inputs import is_plain, label_columns
from robust_xp._panel.run import ABSORBING_ESTIMATORS
from robust_xp._results.result import Result
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.arguments import with_rank
from robust_xp._rows.source import Rows


def factors_of(absorb: Any) -> tuple[Any, ...]:
    columns = label_columns(absorb, MOST_FACTORS)
    if any(isinstance(column, str) for column in columns):
        raise TypeError(
            "absorb must be the labels themselves, one for each row; to name columns, write a "
            'formula such as "y ~ x | firm + year"'
        )
    if not 1 <= len(columns) <= MOST_FACTORS:
        raise ValueError(
            f"absorb must be 1 to {MOST_FACTORS} columns of labels, but has {len(columns)}"
        )
    return columns


def absorbed_columns(X: Any, y: Any, absorb: Any) -> tuple[Any, ...]:
    """Those after a formula's bar, or those of `absorb`, which must have the rows of X and y."""
    if isinstance(X, Labelled) and X.labels.absorb:
        return X.labels.absorb
    columns = () if absorb is None else factors_of(absorb)
    if not all(map(is_plain, columns)):
        from robust_xp._tables.frames import shared_rows  # It loads pandas.

        for column in columns:
            shared_rows(X=X, y=y, absorb=column)
    return columns


def on_host(labels: Any, name: str) -> tuple[Any, Any]:
    """The labels, and the name of their column if they have one."""
    if (stored := as_block_array(name, labels)) is not None:
        return to_host(stored), None
    if is_plain(labels):
        foreign = is_array(labels) and backend_of(labels) is not NUMPY
        return to_host(labels) if foreign else labels, None
    from robust_xp._tables.frames import label_series  # It loads pandas.

    series = label_series(labels, name)
    return series, series.name


def are_traced(labels: Any) -> bool:
    return is_array(labels) and backend_of(labels).is_traced(labels)


def check_length(codes: Array, n: int, name: str) -> None:
    if tuple(codes.shape) != (n,):
        raise ValueError(
            f"absorb must have one label for each of the {n} rows; "
            f"{name} has shape {tuple(codes.shape)}"
        )


def _coded(
    columns: tuple[Any, ...], y: Array, drop: bool, in_frame: bool
) -> list[tuple[AbsorbedFactor, Array, int]]:
    """Each factor with its (n,) codes, −1 for a missing label, and a bound on those."""
    bk = backend_of(y)
    xp = bk.xp
    found = []
    for number, labels in enumerate(columns, 1):
        name = f"factor{number}"
        if are_traced(labels):
            if not bk.programs.compiles:
                raise TypeError("absorb is traced by JAX, so X or y must be a JAX array")
            codes, bound = bk.memory.cluster_codes(labels, y)
            check_length(codes, y.shape[-1], name)
            codes = xp.where(labels != labels, -1, codes)
            found.append((AbsorbedFactor(name=name, levels=None), codes, bound))
            continue
        loose = not (in_frame or isinstance(labels, LevelCodes))
        if not isinstance(labels, LevelCodes):
            labels, own = on_host(labels, name)
            taken = own is None or str(own) in [factor.name for factor, _, _ in found]
            codes, levels = host.sorted_codes(labels)
            labels = LevelCodes(name=name if taken else str(own), codes=codes, levels=levels)
        check_length(labels.codes, y.shape[-1], labels.name)
        if not len(labels.levels):
            raise ValueError(f"the absorbed {labels.name} has no label on any row")
        if not drop and (labels.codes < 0).any():
            raise ValueError(
                f"the absorbed {labels.name} has a missing label, first at row "
                f"{int((labels.codes < 0).argmax())}; give every row a level, "
                'or pass missing="drop"'
            )
        codes = bk.asarray(labels.codes, y, bk.index_dtype)
        loose = loose and labels.levels.inferred_type != "string"
        factor = AbsorbedFactor(
            name=labels.name,
            levels=labels.levels,
            may_be_computed=loose,
            variables=tuple(name for name, _ in labels.variables),
        )
        found.append((factor, codes, len(labels.levels)))
    return found


def variables_of(columns: Sequence[Any]) -> list[tuple[str, Any]]:
    """The name and the values of each variable with varying slopes. Only a formula has any."""
    return [pair for own in columns if isinstance(own, LevelCodes) for pair in own.variables]


def with_factors(
    data: Rows, labels: Labels, columns: tuple[Any, ...], drop: bool, like: Array, in_frame: bool
) -> tuple[Rows, Labels, AbsorbedColumns, tuple[int, ...]]:
    """With each factor's codes and variables, and the bound `absorbed` of a `Plan`.

    `in_frame` is whether the columns came in a table.
    """
    if not columns:
        return data, labels, AbsorbedColumns(), ()
    factors, codes, bounds = zip(*_coded(columns, data.y, drop, in_frame), strict=True)
    for own in codes:
        if backend_of(own).maybe(own < 0):
            data = without_unlabelled(data, own, like)
    bk, variables = backend_of(like), []
    for name, values in variables_of(columns):
        if (missing := ~NUMPY.xp.isfinite(values)).any():
            if not drop:
                raise ValueError(
                    f"{name}, in which the slopes vary, is missing or infinite, first at row "
                    f'{int(missing.argmax())}; fill it in, or pass missing="drop"'
                )
            data = without_unlabelled(data, bk.asarray(-1 * missing, like, bk.index_dtype), like)
        variables.append(bk.asarray(values, like, like.dtype))
    absorb = AbsorbedColumns(codes=codes, variables=tuple(variables))
    return data, replace(labels, absorbed=factors, absorb=None), absorb, bounds


def clustered_by(data: Rows, name: str, codes: Array, bound: int) -> Rows:
    if bound < 2:
        raise ValueError(
            f"errors are clustered by the first absorbed factor, and {name} has a single level; "
            "choose other groups, or another cov"
        )
    clusters = with_rank(namespace_of(codes).maximum(codes, 0), data.y.ndim - 1, 1)
    return data._replace(extra=clusters)


def refuse_rows_elsewhere(data: Rows, placement: Placement) -> None:
    if backend_of(data.y).name == "dask" or placement.mesh is not None:
        raise ValueError(
            "absorbed effects need all the rows in the memory of one device; compute or gather "
            "the data first"
        )


def refuse_what_is_not_offered(estimator: Estimator, covariance: Covariance) -> None:
    if not isinstance(estimator, ABSORBING_ESTIMATORS):
        raise ValueError(
            f'absorbed effects need method="mm" or method="m", or for least squares "ols"; '
            f"{estimator.method.upper()} is not offered"
        )
    if estimator.adjusts_for_leverage:
        raise ValueError(
            "hmat is not offered with absorbed effects; fit_mm resists leverage points"
        )
    if covariance.no_absorbed_effects or covariance.inverts is None:
        advice = covariance.no_absorbed_effects or "give the levels as dummies"
        raise ValueError(f'cov="{covariance.name}" is not offered with absorbed effects; {advice}')


def labelled_effects(fit: Result) -> dict[str, Any]:
    if fit.outcome.absorbed is None:
        return {}
    import pandas as pd

    from robust_xp._report.frames import member_index

    found = {}
    predictor, factors = with_effects(fit), fit.labels.absorbed
    keys = [(own.name, own) for own in factors]
    keys += [(f"{own.name}[{variable}]", own) for own in factors for variable in own.variables]
    values_of_each = *predictor.effects(), *predictor.model.varying_slopes
    for (name, factor), values in zip(keys, values_of_each, strict=True):
        levels = factor.levels
        if levels is None or fit.backend.is_traced(values):
            found[name] = values
        elif not fit.batch:
            found[name] = pd.Series(
                to_host(values), levels.rename(factor.name), name="effect", copy=True
            )
        else:
            table = to_host(values).reshape(-1, len(levels))
            found[name] = pd.DataFrame(
                table, member_index(fit), levels.rename(factor.name), copy=True
            )
    return found
