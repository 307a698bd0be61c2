"""What the public functions of the estimators share.

1. Check the options, as far as that can be done without the data.
2. Check the data, and bring them to one library and precision.
3. Code any clusters and absorbed factors, and settle the `Plan`.
4. Run the fit, and raise its errors and warnings.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, to_host
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import tree_map, without
from robust_xp._common import options
from robust_xp._common.cautions import is_withholding, warn
from robust_xp._common.labels import Labelled, Labels
from robust_xp._common.progress import showing
from robust_xp._covariance.covariance import Covariance
from robust_xp._covariance.hac import Hac
from robust_xp._descent.state import Limits
from robust_xp._descent.task import Given
from robust_xp._estimators.estimator import Estimator
from robust_xp._fitting.calling import fit_arrays
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._interface.fit import Fit
from robust_xp._interface.given import given_arrays, start_array, start_coefficients
from robust_xp._options.absorbing import (
    absorbed_columns,
    clustered_by,
    refuse_rows_elsewhere,
    refuse_what_is_not_offered,
    with_factors,
)
from robust_xp._options.case_weights import normalised
from robust_xp._options.dimensions import Arguments, by_dimensions, warn_of_gaps
from robust_xp._options.errors import (
    Errors,
    covariance_of,
    with_clusters,
    with_last_lag,
    with_order_checked,
)
from robust_xp._options.inputs import Inputs, RowWeights, check_inputs, seed_key
from robust_xp._options.library import (
    LibraryOptions,
    checked_values,
    refuse_what_the_library_lacks,
)
from robust_xp._options.refusals import refuse_bad_values, refuse_failure, refuse_too_few_rows
from robust_xp._options.stored_rounding import mean_square_rounding
from robust_xp._panel.run import fit_panel
from robust_xp._preparation.layout import Layout
from robust_xp._preparation.sampling import sample_size
from robust_xp._results.result import Record, Result, fingerprint
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.arguments import with_rank
from robust_xp._rows.batches import batch_shape
from robust_xp._rows.gradients import constant_unless_wanted, constant_where, warn_if_detached
from robust_xp._rows.source import Rows

DEFAULT_MAX_ITER = 500
_ANY_ROWS = 2**31 - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Common:
    """The options of every estimator, as the user gave them."""

    intercept: Any
    errors: Errors
    weights: RowWeights
    missing: Any
    tol: Any
    max_iter: Any
    progress: Any
    library: LibraryOptions
    dim: Any = None


def _default_tol(single: bool, few_rows: bool, has_derivatives: bool) -> float:
    if single:
        return 1e-5
    if not few_rows:
        return 1e-8
    # Another step costs little, and makes finite differences agree with the derivatives.
    return 1e-13 if has_derivatives else 1e-10


def _constant_for_failed_members(outcome: Outcome, data: Rows, given: Given) -> tuple[Rows, Given]:
    """So that a failed member spoils no gradient through its residuals or statistics either.

    X would have to be repeated for the members that share it, and so is left to each pass.
    """
    bk = backend_of(outcome.constant)
    xp = bk.xp
    others = (without(data, "X"), given)
    if not bk.autodiff.differentiates(others):
        return data, given
    rows, given = constant_where(xp.isnan(outcome.stages[-1].scale), others)
    return rows._replace(X=data.X), given


class _Options(NamedTuple):
    """`Common`, checked."""

    intercept: bool
    drop: bool
    progress: bool | None
    covariance: Covariance
    library: LibraryOptions
    tol: float | None
    max_iter: int


def _checked_options(common: Common, estimator: Estimator, absorbs: bool) -> _Options:
    intercept = options.flag("intercept", common.intercept)
    drop = options.choice("missing", common.missing, ("raise", "drop")) == "drop"
    progress = None if common.progress is None else options.flag("progress", common.progress)
    covariance = covariance_of(common.errors, estimator.method, absorbs)
    if absorbs:
        refuse_what_is_not_offered(estimator, covariance)
    max_iter = DEFAULT_MAX_ITER if common.max_iter is None else common.max_iter
    return _Options(
        intercept=intercept and not absorbs,
        drop=drop,
        progress=progress,
        covariance=covariance,
        library=checked_values(common.library, estimator, absorbs),
        tol=None if common.tol is None else options.number("tol", common.tol),
        max_iter=options.whole("max_iter", max_iter, 1),
    )


def _plan(
    chosen: _Options, estimator: Estimator, inputs: Inputs, like: Array, by_case: bool
) -> Plan:
    """As yet without clusters and absorbed factors."""
    data, library = inputs.data, chosen.library
    n, k = data.X.shape[-2:]
    has_derivatives = backend_of(like).autodiff.by_default or bool(library.differentiable)
    few_rows = n <= sample_size(k + inputs.intercept)
    tol = chosen.tol or _default_tol(inputs.single, few_rows, has_derivatives)
    return Plan(
        estimator=estimator,
        covariance=chosen.covariance,
        limits=Limits(tol=tol, max_iter=chosen.max_iter),
        layout=Layout(
            intercept=inputs.intercept,
            single=inputs.single,
            has_missing_rows=chosen.drop or data.weights is not None or data.counts is not None,
            case_weights=by_case,
            searched_whole_up_to=estimator.all_rows_up_to,
        ),
        placement=inputs.placement,
        drop=chosen.drop,
        engine=library.engine,
        differentiable=library.differentiable,
    )


class _Call(NamedTuple):
    plan: Plan
    data: Rows
    labels: Labels
    absorb: AbsorbedColumns


def _with_codes(
    plan: Plan, inputs: Inputs, columns: tuple[Any, ...], like: Array, in_frame: bool
) -> _Call:
    """Step 3. `columns` has the labels of the absorbed factors, which may have come `in_frame`."""
    data, labels, absorb, bounds = with_factors(
        inputs.data, inputs.labels, columns, plan.drop, like, in_frame=in_frame
    )
    groupings: tuple[int, ...] = ()
    if inputs.groups is not None:
        data, groupings = with_clusters(data, inputs.groups, plan.drop, like)
    elif columns and plan.covariance.takes_groups:
        data, groupings = (
            clustered_by(data, labels.absorbed[0].name, absorb.codes[0], bounds[0]),
            bounds[:1],
        )
    if plan.layout.case_weights:
        data = normalised(data, like, plan.drop)
    plan = replace(
        plan,
        absorbed=bounds,
        varying=tuple(at for at, factor in enumerate(labels.absorbed) for _ in factor.variables),
        covariance=replace(plan.covariance, groupings=groupings),
    )
    return _Call(plan=plan, data=data, labels=labels, absorb=absorb)


def _with_stored_rounding(call: _Call, given: Given, like: Array) -> tuple[_Call, Given]:
    """The rounding errors of columns stored in float32 move from the labels to `given`."""
    if (errors := call.labels.rounding) is None:
        return call, given
    if not call.plan.layout.single:
        rounding = mean_square_rounding(errors, call.data, absorbs=bool(call.plan.absorbed))
        rounding = backend_of(like).asarray(rounding, like, like.dtype)
        given = given._replace(rounding=with_rank(rounding, call.data.y.ndim - 1, 2))
    return call._replace(labels=replace(call.labels, rounding=None)), given


def _run(call: _Call, key: Array, given: Given, progress: bool | None) -> Fit:
    """Step 4. Bad values are an error in a single fit, and only a status in a batch."""
    bk, (plan, data, labels, absorb) = backend_of(key), call
    inspect = None if data.y.ndim > 1 else functools.partial(refuse_bad_values, plan, data, labels)
    progress = progress if bk.programs.shows_progress(plan.engine, data, key, given) else False
    with showing(progress, f"{plan.estimator.method.upper()} fit"):
        if plan.absorbed:
            outcome = fit_panel(plan, data, key, given, inspect, columns=absorb)
        else:
            outcome = fit_arrays(plan, data, key, given, inspect)
        record = Record(plan=plan, labels=labels, fingerprint=fingerprint(data, plan.placement))
    data, given = _constant_for_failed_members(outcome, data, given)
    fit = Fit(
        Result(record=record, outcome=outcome, data=data, key=key, given=given, absorb=absorb)
    )
    if not bk.is_traced(outcome.stages[-1].status):
        refuse_failure(outcome)
        if labels.dimensions is not None and not plan.drop:
            warn_of_gaps(outcome.survey.n_missing)
    if not is_withholding():  # Groups word their own.
        for caution in fit.cautions:
            warn(caution)
    return fit


def estimate(
    X: Any,
    y: Any,
    common: Common,
    choose_estimator: Callable[[int, int], Estimator],
    *,
    absorb: Any = None,
    seed: Any = 0,
    start: Any = None,
    fixed_scale: Any = None,
) -> Fit:
    """`choose_estimator` gets the numbers of rows and coefficients."""
    of_formula = isinstance(X, Labelled)
    given_as = Arguments(
        X=X,
        y=y,
        weights=common.weights,
        groups=common.errors.groups,
        absorb=absorb,
        start=start,
        scale=fixed_scale,
    )
    (X, y, weights, groups, absorb, start, fixed_scale), cube = by_dimensions(given_as, common.dim)
    columns = absorbed_columns(X, y, absorb)
    any_size = choose_estimator(_ANY_ROWS, 1)
    chosen = _checked_options(common, any_size, bool(columns))

    others = start_coefficients(start, any_size), fixed_scale, seed
    inputs = check_inputs(X, y, weights, groups, chosen.intercept, others)
    if cube:
        inputs = inputs._replace(labels=replace(inputs.labels, **cube))
    data_backend, library = backend_of(inputs.data.y), chosen.library
    refuse_what_the_library_lacks(library, data_backend, inputs.placement)
    if warn_if_detached(data_backend, (inputs.data, fixed_scale), library.differentiable):
        library = library._replace(differentiable=False)  # One warning is enough.
    data = constant_unless_wanted(data_backend, inputs.data, library.differentiable)
    chosen, inputs = chosen._replace(library=library), inputs._replace(data=data)

    (n, k), by_case = data.X.shape[-2:], common.weights.cases is not None
    p = k + inputs.intercept
    if not (p or columns):
        raise ValueError("X has no columns, and no constant is added; there is nothing to estimate")
    estimator = choose_estimator(n, max(p, 1))
    if data.counts is None or by_case:
        refuse_too_few_rows(estimator, n, p, f"there are only {n} rows for {p} coefficients")
    if isinstance(chosen.covariance, Hac):
        hac = with_last_lag(chosen.covariance, inputs, common.weights.counts is not None)
        chosen = chosen._replace(covariance=hac)
    # A formula has checked the order of its table.
    if chosen.covariance.allows_serial_correlation and not of_formula:
        inputs = inputs._replace(labels=with_order_checked(inputs.labels, data))
    if columns:
        refuse_rows_elsewhere(data, inputs.placement)
        if inputs.placement.streams:
            data = tree_map(to_host, data)  # What is on disk is read whole.
        inputs = inputs._replace(data=data, placement=Placement())
    names = inputs.labels.coefficient_names(k, inputs.intercept)
    start = start_array(start, estimator, names, labelled=bool(inputs.labels.columns))

    like = data_backend.memory.prototype(data.y, inputs.single)
    bk, plan = backend_of(like), _plan(chosen, estimator, inputs, like, by_case)
    with bk.memory.working_on(like):
        call = _with_codes(plan, inputs, columns, like, in_frame=hasattr(absorb, "columns"))
        key = seed_key(seed, like)
        given = given_arrays(start, fixed_scale, like, batch_shape(data, rank=data.y.ndim - 1))
        given = constant_unless_wanted(bk, given, library.differentiable)
        call, given = _with_stored_rounding(call, given, like)
        return _run(call, key, given, chosen.progress)
