"""What the estimators share: check once, run the program, build the `Fit`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from robust_xp._backends import backend_of
from robust_xp._backends.placement import Placement
from robust_xp._common import options
from robust_xp._common.cautions import is_withholding, warn
from robust_xp._common.labels import Labelled
from robust_xp._common.progress import showing
from robust_xp._estimators.settings import CLUSTERED, Estimator, Given, Plan
from robust_xp._fitting.calling import fit_arrays
from robust_xp._fitting.run import Outcome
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
from robust_xp._options.errors import (
    Errors,
    covariance_options,
    with_clusters,
    with_last_lag,
    with_order_checked,
)
from robust_xp._options.inputs import RowWeights, check_inputs, seed_key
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
from robust_xp._rows.arguments import with_rank
from robust_xp._rows.batches import batch_shape
from robust_xp._rows.gradients import constant_unless_wanted, constant_where, warn_if_detached
from robust_xp._rows.source import Rows
from robust_xp._search.shaking import SHAKEN_UP_TO

DEFAULT_MAX_ITER = 500
_ANY_ROWS = 2**31 - 1


@dataclass(frozen=True, eq=False)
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
    others = (data._replace(X=None), given)
    if not bk.autodiff.differentiates(others):
        return data, given
    rows, given = constant_where(xp.isnan(outcome.stages[-1].scale), others)
    return rows._replace(X=data.X), given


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
    intercept = options.flag("intercept", common.intercept)
    drop = options.choice("missing", common.missing, ("raise", "drop")) == "drop"
    progress = None if common.progress is None else options.flag("progress", common.progress)
    columns = absorbed_columns(X, y, absorb)
    # The options are checked before the data, as far as they can be without knowing their size.
    any_size = choose_estimator(_ANY_ROWS, 1)
    errors = covariance_options(common.errors, any_size.method, bool(columns))
    if columns:
        refuse_what_is_not_offered(any_size, errors.cov)
    library = checked_values(common.library, any_size.method, bool(columns))
    tol = None if common.tol is None else options.number("tol", common.tol)
    max_iter = DEFAULT_MAX_ITER if common.max_iter is None else common.max_iter
    max_iter = options.whole("max_iter", max_iter, 1)

    others = start_coefficients(start, any_size), fixed_scale, seed
    intercept = intercept and not columns
    inputs = check_inputs(X, y, common.weights, common.errors.groups, intercept, others)
    data, labels, single, placement, groups, intercept = inputs
    refuse_what_the_library_lacks(library, backend_of(data.y), placement)
    if warn_if_detached(backend_of(data.y), (data, fixed_scale), library.differentiable):
        library = library._replace(differentiable=False)  # One warning is enough.
    data = constant_unless_wanted(backend_of(data.y), data, library.differentiable)
    by_case = common.weights.cases is not None
    n, k = data.X.shape[-2:]
    p = k + intercept
    estimator = choose_estimator(n, p)
    if data.counts is None or by_case:
        refuse_too_few_rows(estimator, n, p, f"there are only {n} rows for {p} coefficients")
    if errors.cov == "hac":
        errors = with_last_lag(errors, inputs, common.weights.counts is not None)
        if not isinstance(X, Labelled):  # A formula has checked its table.
            labels = with_order_checked(labels, data)
    if columns:
        refuse_rows_elsewhere(data, placement)
        placement = Placement()  # A memory map is read whole.
    names = labels.coefficient_names(k, intercept)
    start = start_array(start, estimator, names, labelled=bool(labels.columns))

    like = backend_of(data.y).memory.prototype(data.y, single)
    bk = backend_of(like)
    has_derivatives = bk.autodiff.by_default or bool(library.differentiable)
    tol = tol or _default_tol(single, n <= sample_size(p), has_derivatives)
    batch = batch_shape(data, rank=data.y.ndim - 1)
    with bk.memory.working_on(like):
        clusters: int | None = None
        crossed: tuple[int, ...] = ()
        data, labels, codes, absorbed = with_factors(
            data, labels, columns, drop, like, in_frame=hasattr(absorb, "columns")
        )
        if groups is not None:
            data, clusters, crossed = with_clusters(data, groups, drop, like)
        elif columns and errors.cov in CLUSTERED:
            data, clusters = clustered_by(data, labels.absorbed[0].name, codes[0], absorbed[0])
        data = normalised(data, like, drop) if by_case else data
        has_missing_rows = drop or data.weights is not None or data.counts is not None
        layout = Layout(intercept, single, has_missing_rows, case_weights=by_case)
        if estimator.method == "lts":
            layout = replace(layout, searched_whole_up_to=SHAKEN_UP_TO)
        plan = Plan(
            estimator=estimator,
            layout=layout,
            placement=placement,
            drop=drop,
            tol=tol,
            max_iter=max_iter,
            clusters=clusters,
            crossed=crossed,
            absorbed=absorbed,
            **errors._asdict(),
            **library._asdict(),
        )
        key, given = seed_key(seed, like), given_arrays(start, fixed_scale, like, batch)
        given = constant_unless_wanted(bk, given, library.differentiable)
        if labels.rounding is not None and not single:
            rounding = mean_square_rounding(labels.rounding, data, absorbs=bool(columns))
            rounding = with_rank(bk.asarray(rounding, like, like.dtype), len(batch), 2)
            given = given._replace(rounding=rounding)
        labels = labels if labels.rounding is None else replace(labels, rounding=None)
        inspect = None if batch else functools.partial(refuse_bad_values, plan, data, labels)
        progress = progress if bk.programs.shows_progress(plan.engine, data, key, given) else False
        with showing(progress, f"{estimator.method.upper()} fit"):
            if columns:
                outcome = fit_panel(plan, data, codes, key, given, inspect)
            else:
                outcome = fit_arrays(plan, data, key, given, inspect)
            mark = fingerprint(data, placement)
        data, given = _constant_for_failed_members(outcome, data, given)
        fit = Fit(Result(Record(plan, labels, mark), outcome, data, key, given, codes))
        if not bk.is_traced(fit._result.stage.status):
            refuse_failure(outcome)
        if not is_withholding():  # Groups word their own.
            for caution in fit.cautions:
                warn(caution)
    return fit
