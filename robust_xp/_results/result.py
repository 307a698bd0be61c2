"""The plain record of a fit, of which every statistic, test and interval is a function."""

import functools
import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from robust_xp._backends import (
    NUMPY,
    Array,
    Backend,
    BlockArray,
    any_seen,
    backend_of,
    namespace_of,
    to_host,
)
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import leaves, tree_map, without
from robust_xp._common.labels import Labels
from robust_xp._common.progress import count_pass, tick
from robust_xp._covariance.flat_directions import MOST_FLAT_SHARE
from robust_xp._covariance.hidden_variance import MOST_HIDDEN
from robust_xp._descent.task import Given
from robust_xp._fitting.outcome import Outcome, Stage
from robust_xp._fitting.plan import Plan
from robust_xp._maths.linalg import diagonal_matrix
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.batches import batch_shape, flat_rows
from robust_xp._rows.source import Rows

_MOST_ROWS_FETCHED = 2**22
"""The host fits a constant to so many in less time than compiling that fit would take."""


@dataclass(frozen=True)
class Record:
    """What a fit remembers beside its arrays."""

    plan: Plan
    labels: Labels
    fingerprint: int | None


@dataclass(frozen=True, eq=False)
class Result:
    record: Record
    outcome: Outcome
    data: Rows
    key: Array
    """The two words of the seed, on the device of the fit; `vmap` gives it leading axes."""
    given: Given
    absorb: AbsorbedColumns = field(default_factory=AbsorbedColumns)
    """Read them through `absorbed_columns`."""

    @functools.cached_property
    def cache(self) -> dict[str, Any]:
        return {}

    @property
    def plan(self) -> Plan:
        return self.record.plan

    @property
    def labels(self) -> Labels:
        return self.record.labels

    @property
    def stage(self) -> Stage:
        return self.outcome.stages[-1]

    @property
    def backend(self) -> Backend:
        return backend_of(self.key)

    @property
    def seed(self) -> Array:
        return self.key[(*[0] * (self.key.ndim - 1), ...)]

    @property
    def absorbed_columns(self) -> AbsorbedColumns:
        """Each (n,), also where JAX has repeated them for the members of a batch."""
        return tree_map(lambda own: one_for_all(own, own.ndim - 1, "absorb"), self.absorb)

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.stage.scale.shape)

    @property
    def method(self) -> str:
        return self.plan.estimator.method

    @property
    def intercept(self) -> bool:
        return self.plan.layout.intercept

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels.coefficient_names(self.data.X.shape[-1], self.intercept)

    def on_device(self) -> AbstractContextManager[Any]:
        return self.backend.memory.working_on(self.key)


def one_for_all(labels: Array, rank: int, name: str) -> Array:
    """Labels of rows without their `rank` leading axes, along which `vmap` has repeated them."""
    first = labels[(*[0] * rank, ...)] if rank else labels
    if math.prod(labels.shape[:rank]) > 1 and any_seen(labels != first):
        raise ValueError(f"this needs the same {name} in all the fits; call it inside the vmap")
    return first


def batch_labels(fit: Result) -> Any:
    """Those of the last leading axis, if it came from the columns of a frame."""
    named = fit.labels.members
    return named if named is not None and fit.batch[-1:] == (len(named),) else None


def for_small_statistics(fit: Result) -> Result:
    """The fit on the host and without X, where computing them in place would wait to compile."""
    arrays = fit.outcome, without(fit.data, "X"), fit.key, fit.given, fit.absorb
    few = math.prod(fit.batch) * fit.data.y.shape[-1] <= _MOST_ROWS_FETCHED
    if not (few and fit.backend.programs.waits_to_compile(arrays)):
        return fit
    if "on host" not in fit.cache:
        outcome, data, key, given, absorb = tree_map(to_host, arrays)
        data = data._replace(X=NUMPY.xp.broadcast_to(0.0, fit.data.X.shape))
        record = replace(fit.record, plan=replace(fit.plan, placement=Placement()))
        fit.cache["on host"] = Result(
            record=record, outcome=outcome, data=data, key=key, given=given, absorb=absorb
        )
    return fit.cache["on host"]


def where_determined(fit: Result, values: Array) -> Array:
    """(..., p) values, with NaN for the coefficients that only dropped rows could determine."""
    if (aliasing := fit.outcome.aliasing) is None or not fit.plan.drop:
        return values
    with fit.on_device():
        return namespace_of(values).where(aliasing.undetermined, float("nan"), values)


def coefficients(fit: Result) -> Array:
    return where_determined(fit, fit.stage.coef)


def lacks_error(outcome: Outcome) -> Array:
    """Flags the coefficients that a sandwich cannot see, that lie in a flat direction, or whose
    rows are all rejected."""
    flags = namespace_of(outcome.constant).zeros_like(outcome.constant)
    if outcome.absorbed is not None:
        flags = outcome.absorbed.undetermined
    for lost, most in (
        (outcome.errors.hidden_variance, MOST_HIDDEN),
        (outcome.errors.flat, MOST_FLAT_SHARE),
    ):
        flags = flags if lost is None else flags | (lost.share > most)
    return flags


def error_margins(outcome: Outcome) -> list[Array]:
    """The same for any combination c′β: it has an error if each c′·margin·c is positive."""
    margins = [
        lost.margin
        for lost in (outcome.errors.hidden_variance, outcome.errors.flat)
        if lost is not None
    ]
    margins = [own[..., j, :, :] for own in margins for j in range(own.shape[-3])]
    if outcome.absorbed is not None:
        shape = outcome.stages[-1].unit_cov
        rejected = diagonal_matrix(outcome.absorbed.undetermined, shape)
        margins.append(MOST_FLAT_SHARE * backend_of(shape).eye(shape.shape[-1], shape) - rejected)
    return margins


def _where_estimable(fit: Result, values: Array) -> Array:
    values = where_determined(fit, values)
    if not (fit.plan.covariance.inverts_curvature or fit.plan.absorbed):
        return values
    with fit.on_device():
        return namespace_of(values).where(lacks_error(fit.outcome), float("nan"), values)


def standard_errors(fit: Result) -> Array:
    return _where_estimable(fit, fit.stage.stderr)


def covariance(fit: Result) -> Array:
    ones = _where_estimable(fit, namespace_of(fit.stage.cov).ones_like(fit.stage.coef))
    known = (ones[..., :, None] * ones[..., None, :]) > 0
    return namespace_of(ones).where(known, fit.stage.cov, float("nan"))


def rank(fit: Result) -> Array:
    """With the absorbed effects that are free."""
    bk = fit.backend
    xp = bk.xp
    free = ~fit.outcome.basis.aliased
    total = xp.sum(xp.astype(free, bk.index_dtype), axis=-1)
    if (own := fit.outcome.absorbed) is None:
        return total
    counts = own.levels, own.redundant, own.varying_slopes
    levels, redundant, slopes = (xp.astype(n, bk.index_dtype) for n in counts)
    return total + xp.sum(levels - redundant + slopes, axis=-1)


def refuse_absorbed(fit: Result, what: str, advice: str) -> None:
    if fit.plan.absorbed:
        raise ValueError(f"{what} is not offered for a fit with absorbed effects; {advice}")


def independent_units(outcome: Outcome) -> Array:
    """The number of clusters, or else of rows."""
    return (
        outcome.survey.total_count if outcome.errors.clusters is None else outcome.errors.clusters
    )


def degrees_of_freedom(fit: Result) -> Array | None:
    """Those of Student's t, with a last axis only if each coefficient has its own.

    None where the normal is used.
    """
    if not fit.plan.covariance.small_sample:
        return None
    bk = fit.backend
    xp = bk.xp
    outcome = fit.outcome
    n = outcome.survey.n_obs
    if fit.plan.covariance.effective_df:
        assert outcome.errors.effective_clusters is not None
        df = xp.maximum(bk.autodiff.stop_gradient(outcome.errors.effective_clusters) - 1, 1.0)
        return xp.where(outcome.basis.aliased | xp.isnan(fit.stage.coef), xp.nan, df)
    if outcome.errors.clusters is not None:
        return xp.astype(outcome.errors.clusters, n.dtype) - 1
    return fit.plan.covariance.degrees_of_freedom(n, xp.astype(rank(fit), n.dtype))


def coefficient_df(fit: Result) -> Array | None:
    """The same, with a last axis that broadcasts against the coefficients."""
    df = degrees_of_freedom(fit)
    return df if df is None or fit.plan.covariance.effective_df else df[..., None]


def joint_df(fit: Result, involved: Array) -> Array | None:
    """For a test or interval of several coefficients: the fewest of those that are `involved`."""
    df = degrees_of_freedom(fit)
    if df is None or not fit.plan.covariance.effective_df:
        return df
    xp = namespace_of(involved)
    return xp.min(xp.where(involved & ~fit.outcome.basis.aliased, df, xp.inf), axis=-1)


def _first_stage(fit: Result) -> Result | None:
    """What was found of the last stage's errors alone is left out."""
    if (estimator := fit.plan.estimator.first_stage()) is None:
        return None
    plan = replace(fit.plan, estimator=estimator, covariance=fit.plan.covariance.of_first_stage())
    errors = fit.outcome.errors._replace(flat=None, variance_factor=None)
    outcome = fit.outcome._replace(
        stages=fit.outcome.stages[:1], errors=errors, mm_solution=None, rival=None
    )
    return replace(fit, record=replace(fit.record, plan=plan), outcome=outcome)


def has_s_stage(plan: Plan) -> bool:
    """Whether an S fit comes before the estimate. With absorbed effects it is only a start."""
    first, *later = plan.estimator.equations
    return first.solves_scale and bool(later) and not plan.absorbed


def s_stage(fit: Result) -> Result | None:
    """That of an MM or SMDM fit."""
    return _first_stage(fit) if has_s_stage(fit.plan) else None


def raw_stage(fit: Result) -> Result | None:
    """That of an LTS fit."""
    return None if fit.plan.estimator.equations[0].exist else _first_stage(fit)


def fingerprint(data: Rows, placement: Placement) -> int | None:
    """A checksum of the arrays that were too large to copy; None where all are the fit's own."""
    bk = backend_of(data.X)
    xp = bk.xp
    if not bk.memory.checksums or not (placement.streams or bk.memory.is_borrowed(data.X)):
        return None
    rows = flat_rows(data, batch_shape(data, rank=data.y.ndim - 1))
    arrays = leaves(rows) if placement.streams else [rows.X]
    if isinstance(data.X, BlockArray):  # A private copy cannot change.
        arrays = [own for own in arrays if not isinstance(own, BlockArray) or own.may_change]
    if not arrays:
        return None
    # The same blocks every time, whatever memory is free: stored fits hold the result.
    size = max(2**18 // (rows.X.shape[0] * max(rows.X.shape[-1], 1)), 1)
    if not placement.streams and (sums := bk.memory.checksums_at_once(rows.X, size)) is not None:
        return hash(tuple(to_host(sums).tolist()))

    def checksums(start: int) -> list[Array]:
        tick()
        return [bk.memory.checksum(array[:, start : start + size, ...]) for array in arrays]

    def all_sums() -> list[Array]:
        count_pass()
        return [
            part for parts in bk.each(checksums, range(0, rows.y.shape[-1], size)) for part in parts
        ]

    return hash(tuple(to_host(xp.stack(bk.programs.compiled(all_sums)())).tolist()))


def unchanged_rows(fit: Result) -> Rows:
    """The data, known to be as they were at the fit."""
    mark = fit.record.fingerprint
    if backend_of(fit.data.X).memory.is_deleted(fit.data.X):
        raise ValueError(
            "X has been donated or deleted since the fit. It was too large to copy, and this "
            "result needs it again, so ask for it first or fit a copy"
        )
    # Arrays that have passed into JAX have no checksum, and cannot change.
    if mark is not None and fingerprint(fit.data, fit.plan.placement) not in (mark, None):
        raise ValueError(
            "the data have changed since the fit. They were too large to copy, and this result "
            "needs them again, so restore them or fit anew"
        )
    return fit.data
