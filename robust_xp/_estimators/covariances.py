"""Huber's three covariances and the sandwiches, from the sums of the last pass.

Each is a *shape*: the covariance for the centred and scaled columns, and a scale of one.
"""

from robust_xp._backends import Array
from robust_xp._estimators.last_pass import SANDWICHES, StageSums, Sums, Totals
from robust_xp._estimators.settings import Plan
from robust_xp._maths.linalg import congruence, inverse, ridged
from robust_xp._preparation.basis import uncentring
from robust_xp._preparation.problem import Problem

COVARIANCES = ("type1", "type2", "type3", *SANDWICHES)


def _huber_factor(kind: str | None, totals: Totals, n: Array, p: Array) -> Array:
    """The scalar of Type I, II or III."""
    m = totals.slope / n
    correction = 1 + (p / n) * (totals.slope_squared / (n * m * m) - 1)
    mean_square = totals.psi_squared / (n - p)
    if kind == "type1":
        return (correction / m) ** 2 * mean_square
    return correction * mean_square / m if kind == "type2" else mean_square / correction


def _inverse_sum(problem: Problem, total: Array) -> Array:
    """The inverse of a (B, 1, p, p) sum over the rows."""
    bk, n = problem.backend, problem.mass[:, None, None]
    floor = bk.eps(n) ** 2 * bk.eye(total.shape[-1], n)
    return inverse(ridged(total[:, 0, ...] / n, floor), problem.basis.aliased) / n


def _inverse_gram(problem: Problem, whiten: Array, *, squared: bool = False) -> Array:
    """The inverse of X′X, from the whitening under which it is n·I.

    With `squared`, it stands on either side of the X′X that has the squares of the case weights.
    """
    bk, n = problem.backend, problem.mass[:, None, None]
    # Derivatives need it as a function of the rows, and float32 for its last digits.
    if not (bk.compiles or problem.layout.single or squared):
        return bk.transposed(whiten) @ whiten / n
    whitened = problem.in_basis(problem.basis._replace(whiten=whiten, hat=None))
    core = inverse(ridged(whitened.mean_gram(), 0.0), problem.basis.aliased)
    if squared:
        filling = whitened.rows.reduce(lambda design: design.gram(design.counted(design.counts)))
        core = congruence(core, filling[:, 0, ...] / n)
    return congruence(bk.transposed(whiten), core) / n


def covariance_shapes(
    plan: Plan, problem: Problem, sums: Sums, meats: tuple, exact: Array, whiten: Array
) -> tuple[Array, Array]:
    """(B, stages, p, p) shapes, and how many times too small outliers make Type I errors."""
    bk, basis = problem.backend, problem.basis
    xp, n, p = bk.xp, problem.mass[:, None], problem.rank[:, None]
    unwhiten, distortion = bk.transposed(basis.whiten), xp.ones_like(problem.mass)
    if plan.cov == "type1":
        plain, to_user = _inverse_gram(problem, whiten), uncentring(basis)
        type1 = _inverse_gram(problem, whiten, squared=True) if plan.layout.case_weights else plain
        kept = congruence(unwhiten, _inverse_sum(problem, sums.gram))
        kept, whole = (bk.dot(to_user @ shape, to_user) for shape in (kept, plain))
        ratio = xp.where(basis.aliased | exact, 1.0, bk.constant(kept / whole * (sums.n_kept / n)))
        distortion = xp.sqrt(xp.max(ratio, axis=-1))

    def huber_matrix(stage: StageSums) -> Array:
        if plan.cov == "type1":
            return type1
        bread = _inverse_sum(problem, stage.curvature)
        filling = sums.gram if stage.filling is None else stage.filling
        return congruence(
            unwhiten, bread if filling is None else congruence(bread, filling[:, 0, ...])
        )

    def shape(stage: StageSums, meat: Array | None) -> Array:
        if meat is None:
            return _huber_factor(plan.cov, stage.totals, n, p)[..., None] * huber_matrix(stage)
        bread = _inverse_sum(problem, stage.curvature)
        if stage.scale_effect is not None:
            # The meat's last row and column are for χ(u₀) − mean χ, which moves the scale.
            effect = stage.scale_effect[:, 0, :] / xp.where(exact, 1.0, sums.chi_slope)
            bread = xp.concat([bread, -(bread @ effect[..., None])], axis=-1)
        return congruence(unwhiten @ bread, meat)

    pairs = zip(sums.stages, meats or [None] * len(sums.stages), strict=True)
    shapes = xp.concat([shape(*pair)[:, None, ...] for pair in pairs], axis=1)
    return xp.where(exact[..., None, None], 0.0, shapes), distortion
