"""Wald tests, and the result of any test."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from robust_xp._backends import Array, backend_of, is_array, namespace_of, to_host
from robust_xp._cautions.of_errors import IF_ALIKE, unit_of
from robust_xp._cautions.of_small_samples import (
    FEWEST_ROWS_FOR_LOSS_TESTS,
    joint_test_words,
    too_few_for_joint_test,
)
from robust_xp._common import stored
from robust_xp._common.cautions import warn, warn_of_members
from robust_xp._inference.predictions import beside
from robust_xp._maths.linalg import apply, congruence, diagonal_matrix, inverse, ridged
from robust_xp._preparation.basis import uncentring
from robust_xp._results.result import (
    Result,
    coefficients,
    error_margins,
    independent_units,
    joint_df,
    rank,
)

_LINE = "chi-squared statistic = {}, df = {}, p = {}"
_MOST_SHOWN = 4
"""Of a batch's tests. More would not fit on a line, and are given by their range."""


def _shown(values: Any, digits: int) -> str:
    texts, known = [f"{own:.{digits}g}" for own in values[:_MOST_SHOWN]], values[values == values]
    if len(values) <= _MOST_SHOWN or not len(known):
        return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"
    ends = dict.fromkeys(f"{own:.{digits}g}" for own in (known.min(), known.max()))
    return " to ".join(ends) + f" ({len(values) - len(known):,} NaN)" * (len(known) < len(values))


class TestResult(NamedTuple):
    """A `statistic`, and the degrees of freedom `df` and the `pvalue` of its χ² distribution.

    With `small_sample=True` the p value is F's, at the statistic over its degrees of freedom. That
    of `bootstrap_test` is from its replicates.

    Examples:
        >>> import robust_xp as rxp
        >>> fit = rxp.fit("salinity ~ lag + discharge", rxp.datasets.load("salinity"))
        >>> fit.wald_test("lag = 1")
        chi-squared statistic = 14.96, df = 1, p = 0.00011
        >>> statistic, df, pvalue = fit.wald_test("lag = 1")
        >>> round(statistic, 1), int(df)
        (15.0, 1)
    """

    statistic: Array
    df: Array
    pvalue: Array

    def __repr__(self) -> str:
        if not all(is_array(own) and not backend_of(own).is_traced(own) for own in self):
            return _LINE.format(*self)
        statistic, df, pvalue = (to_host(own).reshape(-1) for own in self)
        line = _LINE.format(_shown(statistic, 4), _shown(df, 6), _shown(pvalue, 3))
        return f"{len(statistic):,} tests: {line}" if self.statistic.ndim else line

    def __reduce__(self) -> tuple[Any, ...]:
        return stored.reduced("test result", self)


TestResult.__test__ = False  # type: ignore[attr-defined]


def test_result(statistic: Array, df: Array, residual_df: Array | None = None) -> TestResult:
    """A negative statistic has no p value."""
    bk = backend_of(statistic)
    xp = bk.xp
    df = xp.broadcast_to(df, statistic.shape)
    q = xp.where((df > 0) & ~(statistic < 0), xp.astype(df, statistic.dtype), xp.nan)
    size = xp.maximum(statistic, 0.0)
    if residual_df is None:
        tail = bk.special.upper_gamma(0.5 * q, 0.5 * size)
    else:
        tail = bk.special.f_tail(size, q, xp.astype(residual_df, q.dtype))
    return TestResult(
        statistic=bk.memory.frozen(statistic),
        df=bk.memory.frozen(df),
        pvalue=bk.memory.frozen(tail),
    )


def warn_of_assumptions(fit: Result, test: str, advice: str = "") -> None:
    """For the tests that do not use the fit's covariance."""
    if fit.plan.covariance.groupings or fit.plan.covariance.allows_serial_correlation:
        warn(
            f"{test} assumes independent errors, "
            f'whatever cov="{fit.plan.covariance.name}" allows.{advice}'
        )
    n, p = fit.outcome.survey.n_obs, rank(fit)
    if fit.backend.is_traced(n, p):
        return
    warn_of_members(
        to_host(n) < FEWEST_ROWS_FOR_LOSS_TESTS * to_host(p),
        lambda among: (
            f"too few rows for {test}{among}: it rejects a true hypothesis too often.{advice}"
        ),
    )


def quadratic_form(distance: Array, shape: Array, absent: Array) -> Array:
    """distance′·shape⁻¹·distance without the `absent` entries; NaN unless `shape` is definite."""
    xp = namespace_of(distance)
    distance = xp.where(absent, 0.0, distance)
    return xp.maximum(
        xp.vecdot(distance, apply(inverse(ridged(shape, 0.0), absent), distance)), 0.0
    )


def wald_statistic(
    fit: Result,
    distance: Array,
    restricted: Callable[[Array], Array],
    absent: Array,
    involved: Array,
) -> TestResult:
    """`restricted` makes the covariance of the `distance` from one of the centred coefficients.

    `absent` flags entries of the distance to leave out, and `involved` the coefficients in it.
    """
    bk = backend_of(distance)
    xp = bk.xp
    outcome = fit.outcome
    exact = fit.stage.scale == 0
    shape = restricted(fit.stage.unit_cov)
    df = xp.sum(xp.astype(~absent, bk.index_dtype), axis=-1)
    shape = xp.where(exact[..., None, None], bk.eye(shape.shape[-1], shape), shape)
    statistic = quadratic_form(distance / fit.stage.solution.scale, shape, absent)
    known = ~exact  # An exact fit has no sampling error to measure by.
    if outcome.errors.clusters is not None:
        # The cluster sums add up to zero, so they span one direction fewer than their number.
        known = known & (xp.astype(df, outcome.errors.clusters.dtype) < outcome.errors.clusters)
    for margin in error_margins(outcome):
        margin = xp.where(absent[..., :, None] | absent[..., None, :], 0.0, restricted(margin))
        known = known & bk.linalg.is_definite(ridged(margin, diagonal_matrix(absent, margin)))
    return test_result(xp.where(known, statistic, xp.nan), df, joint_df(fit, involved))


def _warn_of_lost_variance(fit: Result, distance: Array, test: TestResult) -> None:
    bk = fit.backend
    xp = bk.xp
    if not fit.plan.covariance.inverts_curvature or bk.is_traced(test.statistic):
        return
    measured = fit.stage.scale > 0
    lost = xp.isnan(test.statistic) & measured & ~xp.any(xp.isnan(distance), axis=-1)
    cause = "the loss is flat along some combination of them"
    if fit.plan.covariance.is_sandwich:
        cause += f", or one rests on one or two {unit_of(fit)}s, or they are too many"
    warn_of_members(
        to_host(lost),
        lambda among: (
            f'cov="{fit.plan.covariance.name}" cannot estimate the variance of these '
            f"restrictions{among}, so "
            f"the test is NaN: {cause}. Test fewer, or use {IF_ALIKE}."
        ),
    )


def _warn_of_size(fit: Result, q: int, test: TestResult) -> None:
    if fit.plan.covariance.is_sandwich and not fit.backend.is_traced(test.statistic):
        xp = fit.backend.xp
        few = too_few_for_joint_test(fit.plan, q, to_host(independent_units(fit.outcome)))
        warn_of_members(
            few & ~to_host(xp.isnan(test.statistic)),
            lambda among: joint_test_words(fit, f"{q} restrictions{among}"),
        )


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
    if namespace_of(matrix).linalg.matrix_rank(matrix) < matrix.shape[0]:
        raise ValueError("the rows of R are linearly dependent; remove the redundant restrictions")


class Restrictions(NamedTuple):
    """Each is scaled so that its largest multiplier is one."""

    contrasts: Array  # (..., q, p): of the coefficients of the centred and scaled columns
    distance: Array  # (..., q): from the values, in the unit of y; NaN where it is undetermined
    involved: Array  # (p,): the user's coefficients in any of them


def as_contrasts(fit: Result, R: Array) -> tuple[Array, Array]:
    """From (..., q, p) multiples of the coefficients: `Restrictions.contrasts`, and their sizes."""
    xp, basis = fit.backend.xp, fit.outcome.basis
    scaled = R * (basis.y_unit[..., None] / basis.spread)[..., None, :]
    size = xp.max(xp.abs(scaled), axis=-1)
    return xp.matmul(scaled / xp.where(size > 0, size, 1.0)[..., None], uncentring(basis)), size


def restrictions_of(fit: Result, R: Any, value: Any) -> Restrictions:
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
    contrasts, size = as_contrasts(fit, R)
    blind = xp.any(
        (R != 0) & (basis.aliased | xp.isnan(coefficients(fit)))[..., None, :], axis=(-2, -1)
    )
    distance = xp.where(blind[..., None], xp.nan, distance / size)
    return Restrictions(contrasts=contrasts, distance=distance, involved=xp.any(R != 0, axis=0))


def tested(fit: Result, restrictions: Restrictions) -> TestResult:
    (contrasts, distance, involved), xp = restrictions, fit.backend.xp
    absent = xp.zeros_like(distance, dtype=xp.bool)
    test = wald_statistic(fit, distance, functools.partial(congruence, contrasts), absent, involved)
    _warn_of_lost_variance(fit, distance, test)
    return test


def wald_test(fit: Result, R: Any, value: Any) -> TestResult:
    restrictions = restrictions_of(fit, R, value)
    test = tested(fit, restrictions)
    _warn_of_size(fit, restrictions.distance.shape[-1], test)
    return test
