"""Wald and deviance tests."""

from typing import Any, NamedTuple

from robust_xp._backends import NUMPY, Array, backend_of, to_host
from robust_xp._common import stored
from robust_xp._inference import per_row
from robust_xp._inference.intervals import beside
from robust_xp._inference.result import Result, coefficients, unchanged_rows
from robust_xp._maths.linalg import apply, congruence, inverse, ridged
from robust_xp._maths.tuning import at_normal
from robust_xp._preparation.basis import uncentring


class TestResult(NamedTuple):
    """A statistic, with the degrees of freedom and upper tail of its χ² distribution."""

    statistic: Array
    df: Array
    pvalue: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced(self)


TestResult.__test__ = False  # type: ignore[attr-defined]


def chi_squared(statistic: Array, df: Array) -> TestResult:
    bk = backend_of(statistic)
    xp = bk.xp
    df = xp.broadcast_to(df, statistic.shape)
    shape = xp.where(df > 0, 0.5 * xp.astype(df, statistic.dtype), xp.nan)
    tail = bk.upper_gamma(shape, 0.5 * bk.at_least(statistic, 0.0))
    return TestResult(bk.frozen(statistic), bk.frozen(df), bk.frozen(tail))


def quadratic_form(fit: Result, distance: Array, shape: Array, absent: Array) -> TestResult:
    """distance′·V⁻¹·distance, where V is `shape` times the squared working scale."""
    bk = backend_of(distance)
    xp, exact = bk.xp, fit.stage.scale == 0
    df = xp.sum(xp.astype(~absent, bk.index_dtype), axis=-1)
    distance = xp.where(absent, 0.0, distance / fit.stage.solution.scale)
    shape = xp.where(exact[..., None, None], bk.eye(shape.shape[-1], shape), shape)
    statistic = bk.dot(distance, apply(inverse(ridged(shape, 0.0), absent), distance))
    statistic = xp.where(exact, xp.nan, statistic)  # There is no sampling error to measure by.
    if (clusters := fit.outcome.clusters) is not None:
        # The cluster sums add up to zero, so they span one direction fewer than their number.
        statistic = xp.where(xp.astype(df, clusters.dtype) < clusters, statistic, xp.nan)
    return chi_squared(statistic, df)


def _check_restrictions(fit: Result, R: Array) -> None:
    bk = backend_of(R)
    if bk.is_traced(R, fit.outcome.basis.aliased):
        return
    matrix = to_host(R).astype(float)
    if not (abs(matrix) < float("inf")).all():
        raise ValueError("R holds NaN or inf")
    touched = (matrix != 0).any(axis=0) & to_host(fit.outcome.basis.aliased)
    if touched.ndim == 1 and touched.any():
        raise ValueError(f"R involves {fit.names[touched.argmax()]}, which is aliased; remove it")
    for axis in (0, 1):
        size = abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / (size + (size == 0))
    if backend_of(matrix).xp.linalg.matrix_rank(matrix) < matrix.shape[0]:
        raise ValueError("the rows of R are linearly dependent; remove the redundant restrictions")


def wald_test(fit: Result, R: Any, value: Any) -> TestResult:
    R, value = beside(fit, "R", R), beside(fit, "value", value)
    xp, basis, p = fit.backend.xp, fit.outcome.basis, len(fit.names)
    R = R[None, :] if R.ndim == 1 else R
    if R.ndim != 2 or R.shape[1] != p or R.shape[0] == 0:
        raise ValueError(
            f"R must have a column for each of the {p} coefficients; got shape {tuple(R.shape)}"
        )
    if value.ndim and value.shape[-1] not in (1, R.shape[0]):
        raise ValueError(
            f"value must be one number or {R.shape[0]}; got shape {tuple(value.shape)}"
        )
    _check_restrictions(fit, R)
    distance = apply(R, fit.stage.coef) - value
    scaled = R * (basis.y_unit[..., None] / basis.spread)[..., None, :]
    size = xp.max(xp.abs(scaled), axis=-1)
    shape = congruence(
        fit.backend.matmul(scaled / size[..., None], uncentring(basis)), fit.stage.shape
    )
    blind = xp.any(
        (R != 0) & (basis.aliased | xp.isnan(coefficients(fit)))[..., None, :], axis=(-2, -1)
    )
    distance = xp.where(blind[..., None], xp.nan, distance / size)
    return quadratic_form(fit, distance, shape, xp.zeros_like(distance, dtype=xp.bool))


def _check_nested(full: Result, reduced: Result) -> None:
    if "s" in (full.method, reduced.method):
        raise ValueError("the deviance test compares M or MM fits; use wald_test for an S fit")
    if full.plan.layout.case_weights or reduced.plan.layout.case_weights:
        raise ValueError("under case_weights the deviance is not χ²; use wald_test")
    first, second = full.plan.estimator, reduced.plan.estimator
    if (first.method, first.loss, first.hmat) != (second.method, second.loss, second.hmat):
        raise ValueError("full and reduced must be fitted by the same method, loss and tuning")
    if full.backend is not reduced.backend:
        raise TypeError("full and reduced hold arrays of different libraries")
    shapes = [(*fit.batch, fit.data.y.shape[-1]) for fit in (full, reduced)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"the rows of full have shape {shapes[0]} and those of reduced {shapes[1]}; "
            "fit both to the same rows"
        )
    if full.backend.is_traced(coefficients(full), coefficients(reduced)):
        return
    bk = backend_of(full.data.y)
    for name, a, b in zip(
        ("y", "weights", "freq_weights"), full.data[1:4], reduced.data[1:4], strict=True
    ):
        same = a is b or (
            a is not None and b is not None and not bk.maybe((a != b) & (a == a) & (b == b))
        )
        if not same:
            raise ValueError(f"full and reduced were fitted to different {name}")
    if full.batch:
        return
    used = int(full.outcome.survey.n_obs), int(reduced.outcome.survey.n_obs)
    if used[0] != used[1] or (
        int(full.outcome.survey.n_missing)
        and bk.maybe(
            bk.xp.isnan(per_row.residuals(full)) != bk.xp.isnan(per_row.residuals(reduced))
        )
    ):
        raise ValueError(
            f"full and reduced use different rows ({used[0]} and {used[1]}); "
            "drop rows with missing values before fitting either"
        )
    if int(rank(full)) <= int(rank(reduced)):
        raise ValueError(
            f"full has {int(rank(full))} coefficients and reduced {int(rank(reduced))}; "
            "give the larger model first"
        )
    if full.backend is NUMPY and not full.plan.storage.streams:
        _check_span(full, reduced)


def _check_span(full: Result, reduced: Result) -> None:
    """On some rows that the full fit kept, the reduced fit must be a sum of its columns."""
    xp = NUMPY.xp
    rows = xp.nonzero(per_row.robust_weights(full) > 0.1)[0]
    rows = rows[:: max(len(rows) // (4 * len(full.names) + 200), 1)]
    X, fitted = (
        xp.astype(part[rows], xp.float64)
        for part in (unchanged_rows(full).X, per_row.fitted(reduced))
    )
    size = xp.max(xp.abs(fitted), axis=0)
    if full.intercept:
        X = xp.concat([xp.ones_like(fitted)[:, None], X - X[0]], axis=1)
    X = X / (xp.max(xp.abs(X), axis=0) + xp.finfo(X.dtype).smallest_normal)
    basis = xp.linalg.qr(X)[0]
    miss = xp.max(xp.abs(fitted - basis @ (fitted @ basis)))
    if miss > size * NUMPY.eps(coefficients(full)) ** 0.5:
        raise ValueError("reduced is not nested in full: it has a column that full does not span")


def rank(fit: Result) -> Array:
    bk = fit.backend
    return bk.xp.sum(bk.xp.astype(~fit.outcome.basis.aliased, bk.index_dtype), axis=-1)


def deviance_statistic(full: Result, reduced: Result) -> TestResult:
    bk, loss = full.backend, full.plan.estimator.loss
    with bk.working_on(full.key):
        _check_nested(full, reduced)
        lost = per_row.total_loss(full, per_row.residuals(reduced))
        normal = at_normal(loss)
        statistic = 2 * (lost - full.stage.totals.rho) * (normal.slope / normal.psi_squared)
        df = rank(full) - rank(reduced)
        comparable = (
            (df > 0)
            & (full.outcome.survey.n_obs == reduced.outcome.survey.n_obs)
            & (full.stage.scale != 0)
        )
        return chi_squared(bk.xp.where(comparable, statistic, bk.xp.nan), df)
