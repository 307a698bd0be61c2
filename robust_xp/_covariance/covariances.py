"""Huber's covariances and the sandwiches, from the sums of the last pass.

Each is a *shape*: the covariance for the centred and scaled columns, and a scale of one.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._covariance.clusters import clustered_meat
from robust_xp._covariance.jackknife import Jackknife
from robust_xp._covariance.last_pass import StageSums, Sums, Totals
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import congruence, inverse, ridged
from robust_xp._maths.losses import Loss
from robust_xp._preparation.basis import Basis, uncentring
from robust_xp._preparation.problem import Problem, Size


def _huber_factor(plan: Plan, loss: Loss, totals: Totals, n: Array, p: Array) -> Array:
    """The scalar of Type I, II or III, or of least squares on the rows that LTS keeps."""
    if plan.cov == "lts":
        return totals.psi_squared / (totals.weight - p)
    m = totals.slope / n
    # Huber's K allows for a ψ′ that is the loss's own, and not for an estimate of a density.
    correction = 1 if loss.needs_density else 1 + (p / n) * (totals.slope_squared / (n * m * m) - 1)
    mean_square = totals.psi_squared / (n - p)
    if plan.cov == "type2":
        return correction * mean_square / m
    if plan.cov == "type3":
        return mean_square / correction
    type1 = (correction / m) ** 2 * mean_square
    return type1 if plan.cov == "type1" else type1 * totals.weight / n


def _inverse_sum(basis: Basis, size: Size, total: Array) -> Array:
    """The inverse of a (B, 1, p, p) sum over the rows."""
    bk, n = backend_of(total), size.total_count[:, None, None]
    floor = bk.eps(n) ** 2 * bk.eye(total.shape[-1], n)
    return inverse(ridged(total[:, 0, ...] / n, floor), basis.aliased) / n


class WholeGram(NamedTuple):
    """X′X/n of all the rows, for Type I."""

    whiten: Array  # (B, p, p): under which it is the identity
    measured: Array | None  # What it is there, where that is taken from the rows again
    squared: Array | None  # The same with the squares of the case weights


def whole_gram(problem: Problem, whiten: Array, differentiable: bool) -> WholeGram:
    layout = problem.layout
    # Derivatives need it as a function of the rows, and float32 for its last digits.
    if not (differentiable or layout.single or layout.case_weights):
        return WholeGram(whiten, None, None)
    whitened, squared = problem.in_basis(problem.basis._replace(whiten=whiten, hat=None)), None
    if layout.case_weights:
        total = whitened.rows.reduce(lambda design: design.gram(design.counted(design.counts)))
        squared = total[:, 0, ...] / problem.total_count[:, None, None]
    return WholeGram(whiten, whitened.mean_gram(), squared)


def inverse_grams(basis: Basis, size: Size, gram: WholeGram) -> tuple[Array, Array]:
    """The inverse of X′X, and Type I's matrix: that, or it on either side of the squared one."""
    n, unwhiten = (
        size.total_count[:, None, None],
        namespace_of(gram.whiten).matrix_transpose(gram.whiten),
    )
    if gram.measured is None:
        plain = unwhiten @ gram.whiten / n
        return plain, plain
    core = inverse(ridged(gram.measured, 0.0), basis.aliased)
    plain = congruence(unwhiten, core) / n
    if gram.squared is None:
        return plain, plain
    return plain, congruence(unwhiten, congruence(core, gram.squared)) / n


def outlier_error_ratio(
    basis: Basis, size: Size, whole: Array, kept: Array, n_kept: Array, exact: Array
) -> Array:
    """(B,): how many times too small outliers make Type I errors.

    `whole` is the inverse of X′X, and `kept` and `n_kept` are the `kept_sums`.
    """
    bk = backend_of(exact)
    xp = bk.xp
    to_user = uncentring(basis)
    without = congruence(xp.matrix_transpose(basis.whiten), _inverse_sum(basis, size, kept))
    without, whole = (xp.vecdot(to_user @ shape, to_user) for shape in (without, whole))
    ratio = bk.autodiff.stop_gradient(without / whole * (n_kept / size.total_count[:, None]))
    return xp.sqrt(xp.max(xp.where(basis.aliased | exact, 1.0, ratio), axis=-1))


def sandwich_bread(
    basis: Basis, size: Size, curvature: Array, scale_effect: Array | None, chi_slope: Array
) -> Array:
    """W⁻¹. With a `scale_effect` it has one more column, for the meat's χ(u₀) − mean χ."""
    bread = _inverse_sum(basis, size, curvature)
    if scale_effect is None:
        return bread
    effect = scale_effect[:, 0, :] / chi_slope
    return namespace_of(bread).concat([bread, -(bread @ effect[..., None])], axis=-1)


def covariance_shapes(
    plan: Plan,
    basis: Basis,
    size: Size,
    sums: Sums,
    exact: Array,
    type1: Array | None,
    jackknives: tuple[Jackknife, ...],
) -> Array:
    """(B, stages, p, p). `exact` is (B, stages), and `type1` is from `inverse_grams`."""
    bk = backend_of(exact)
    xp = bk.xp
    n = size.total_count[:, None]
    p = size.rank[:, None]
    unwhiten = xp.matrix_transpose(basis.whiten)

    def huber_matrix(stage: StageSums) -> Array:
        if plan.cov == "type1":
            return type1
        bread = _inverse_sum(basis, size, stage.curvature)
        filling = sums.gram if stage.filling is None else stage.filling
        return congruence(
            unwhiten, bread if filling is None else congruence(bread, filling[:, 0, ...])
        )

    def meat(index: int) -> Array:
        if not sums.ways:  # Where rows have no jackknife, this is CR1 with a cluster for each.
            return sums.meats[index] * ((n / (n - p))[..., None] if jackknives else 1.0)
        adjusted = plan.small_sample or plan.cov == "jackknife"
        return clustered_meat(sums.ways, index, ((n - 1) / (n - p))[:, 0] if adjusted else None)

    def shape(index: int, loss: Loss) -> Array:
        stage = sums.stages[index]
        if index == 0 and plan.estimator.method == "lts":  # No formula holds for the raw fit.
            return bk.full(basis.whiten.shape, xp.nan, n)
        if index == 1 and sums.adapted is not None:
            return (sums.adapted * stage.totals.weight / n)[..., None] * huber_matrix(stage)
        if not plan.is_sandwich:
            return _huber_factor(plan, loss, stage.totals, n, p)[..., None] * huber_matrix(stage)
        chi_slope = None if sums.chi_slope is None else xp.where(exact[:, :1], 1.0, sums.chi_slope)
        bread = sandwich_bread(basis, size, stage.curvature, stage.scale_effect, chi_slope)
        sandwich = congruence(unwhiten @ bread, meat(index))
        if not jackknives:
            return sandwich
        jackknife, exists = jackknives[index]
        return xp.where(exists[:, None, None], congruence(unwhiten, jackknife), sandwich)

    stages = enumerate(plan.estimator.stage_losses)
    shapes = xp.concat([shape(*stage)[:, None, ...] for stage in stages], axis=1)
    return xp.where(exact[..., None, None], 0.0, shapes)
