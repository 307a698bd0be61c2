"""From solutions in working coordinates to estimates, covariances and fitted values."""

from typing import Any, NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import announce
from robust_xp._common.status import Status
from robust_xp._covariance.covariances import (
    WholeGram,
    covariance_shapes,
    inverse_grams,
    outlier_error_ratio,
)
from robust_xp._covariance.effective_clusters import effective_clusters
from robust_xp._covariance.flat_directions import find_flatness
from robust_xp._covariance.hidden_variance import (
    NEGLIGIBLE_HIDDEN,
    find_hidden_variance,
    leverage_bound,
)
from robust_xp._covariance.influence import LostVariance
from robust_xp._covariance.jackknife import Jackknife, jackknife
from robust_xp._covariance.last_pass import FinalFit, Sums, final_fit, final_sums
from robust_xp._descent.descent import Solution
from robust_xp._descent.design_scale import adaptation_of, variance_factor
from robust_xp._estimators.settings import CLUSTERED, Plan
from robust_xp._fitting.equations import checked
from robust_xp._fitting.findings import Aliasing
from robust_xp._fitting.fitted import fitted_rows
from robust_xp._maths.linalg import congruence, safe_sqrt
from robust_xp._preparation.basis import Basis, uncentring
from robust_xp._preparation.problem import Problem, Size


class Stage(NamedTuple):
    """The result of one stage. Every array starts with the members' axis."""

    coef: Array
    scale: Array
    status: Array
    n_iter: Array
    solution: Solution
    centred_coef: Array
    cov: Array = None
    stderr: Array = None
    unit_cov: Array = None
    """The covariance of the coefficients of the centred and scaled columns, for a scale of one."""
    totals: Any = None
    """`Totals`, without their last axis."""
    fitted: Array | None = None
    """None where rows stream, and fitted values are computed on demand."""
    jackknifed: Array | None = None
    """False where the jackknife fell back to CR1."""


def _in_user_units(basis: Basis, stages: Solution, valid: Array) -> tuple[Array, ...]:
    """Coefficients, scales and statuses, and the coefficients of the centred columns."""
    xp = namespace_of(valid)
    exact = stages.exact
    valid = valid[:, None]
    status = xp.astype(stages.stopped, stages.n_iter.dtype) * int(Status.MAX_ITER)
    status = xp.where(valid, xp.where(exact, int(Status.EXACT_FIT), status), int(Status.INVALID))
    scale = xp.where(valid, xp.where(exact, 0.0, stages.scale * basis.scale_unit[:, None]), xp.nan)
    # Adding zero turns an aliased column's −0 into 0.
    centred = xp.where(valid[..., None], basis.centred_coef(stages.coef) + 0.0, xp.nan)
    return basis.uncentred(centred), scale, status, centred


def _errors(basis: Basis, shapes: Array, scale: Array, valid: Array) -> tuple[Array, Array]:
    """The covariances and standard errors, in the user's units."""
    xp = namespace_of(shapes)
    raw = congruence(uncentring(basis)[:, None, ...], shapes)
    units = scale[..., None] * (basis.y_unit[:, None] / basis.spread)[:, None, :]
    blank = (basis.aliased | ~valid[:, None])[:, None, :]
    stderr = xp.abs(units) * safe_sqrt(xp.linalg.diagonal(raw))
    cov = raw * units[..., :, None] * units[..., None, :]
    cov = xp.where(
        blank[..., :, None] | blank[..., None, :], xp.nan, cov + xp.matrix_transpose(cov)
    )
    return 0.5 * cov, xp.where(blank, xp.nan, stderr)


class Estimates(NamedTuple):
    stages: tuple[Stage, ...]
    type1_error_ratio: Array  # (B,): how many times too small outliers make Type I errors
    clusters: Array | None  # (B, ways): those with rows in use
    hidden_variance: LostVariance | None = None
    flat: LostVariance | None = None
    effective_clusters: Array | None = None  # (B, p)
    variance_factor: Array | None = None  # (B, p): see `variance_factors`


@fused
def _estimates(
    plan: Plan,
    basis: Basis,
    size: Size,
    solutions: tuple[Solution, ...],
    valid: Array,
    sums: Sums | None,
    gram: WholeGram | None,
    jackknives: tuple[Jackknife, ...] = (),
) -> tuple[Estimates, Array, Array]:
    """With the (B, stages, p) coefficients, and those of the centred columns."""
    xp = namespace_of(valid)
    stages = tree_map(lambda *parts: xp.concat(parts, axis=1), *solutions)
    valid = valid & xp.all(xp.isfinite(stages.coef + stages.scale[..., None]), axis=(1, 2))
    cov = stderr = shapes = type1_error_ratio = clusters = None
    totals: list[Any] = [None] * len(solutions)
    if sums is not None:
        valid = valid & (sums.stages[-1].totals.weight[:, 0] > 0)
        if sums.ways:
            clusters = xp.stack([way.count for way in sums.ways[:2]], axis=-1)
            valid = valid & xp.all(clusters > 1, axis=-1)
        stages = checked(plan, basis, size, stages, sums)
        exact = stages.exact
        type1_error_ratio, type1 = xp.ones_like(size.total_count), None
        if gram is not None:
            whole, type1 = inverse_grams(basis, size, gram)
            type1_error_ratio = outlier_error_ratio(
                basis, size, whole, sums.gram, sums.n_kept, exact[:, -1:]
            )
        shapes = covariance_shapes(plan, basis, size, sums, exact, type1, jackknives)
        cov, stderr = _errors(basis, shapes, stages.scale, valid)
        totals = [tree_map(lambda total: total[:, 0], stage.totals) for stage in sums.stages]
    coef, scale, status, centred = _in_user_units(basis, stages, valid)

    def stage(j: int) -> Stage:
        def own(values: Array) -> Array:
            return None if values is None else values[:, j, ...]

        public = own(coef), own(scale), own(status), own(stages.n_iter)
        errors = own(cov), own(stderr), own(shapes)
        jackknifed = jackknives[j].exists if jackknives else None
        return Stage(*public, solutions[j], own(centred), *errors, totals[j], None, jackknifed)

    return (
        Estimates(tuple(map(stage, range(len(totals)))), type1_error_ratio, clusters),
        coef,
        centred,
    )


def _with_flat_directions_filled(
    basis: Basis, sums: Sums, wanted: Array
) -> tuple[Sums, LostVariance]:
    last = sums.stages[-1]
    mean_slope = (last.totals.slope / last.totals.weight)[:, 0]
    curvature, gram = last.curvature[:, 0, ...], sums.weighted_gram[:, 0, ...]
    flatness = find_flatness(basis, curvature, gram, mean_slope, wanted)
    last = last._replace(curvature=last.curvature + flatness.filling[:, None, ...])
    return sums._replace(stages=(*sums.stages[:-1], last)), flatness.lost


def _jackknives(
    plan: Plan, problem: Problem, fit: FinalFit, sums: Sums, lone: Array | None
) -> tuple[Jackknife, ...]:
    """One for each stage, where the plan asks for them."""
    if plan.cov != "jackknife":
        return ()
    found = tuple(jackknife(plan, problem, fit, sums, j) for j in range(len(sums.stages)))
    if lone is None:
        return found
    xp = problem.backend.xp
    dimensions = xp.sum(xp.linalg.diagonal(lone), axis=(1, 2))
    return tuple(own._replace(exists=own.exists & (dimensions < 0.5)) for own in found)


def _with_leverage_checks(
    plan: Plan,
    problem: Problem,
    fit: FinalFit,
    sums: Sums,
    found: Estimates,
    wanted: Array,
    lone: Array | None,
) -> Estimates:
    """What a sandwich cannot see, and how many clusters each coefficient rests on."""
    aliased, n = problem.basis.aliased, problem.total_count
    root, bound = leverage_bound(plan, sums.weighted_gram, sums.lengths, aliased, n)
    if plan.cov in CLUSTERED or plan.effective_df:
        effective = effective_clusters(plan, problem, root, fit.gram_weights, bound, wanted)
        found = found._replace(effective_clusters=effective)
    if (jackknifed := found.stages[-1].jackknifed) is not None:
        wanted = wanted & ~jackknifed  # Where it exists, it makes up for leverage.
    needed = wanted[:, None] & (bound > NEGLIGIBLE_HIDDEN)
    return found._replace(
        hidden_variance=find_hidden_variance(plan, problem, root, fit.gram_weights, needed, lone)
    )


def finish(
    plan: Plan,
    problem: Problem,
    solutions: tuple[Solution, ...],
    valid: Array,
    aliasing: Aliasing | None,
    gram: WholeGram | None,
    mm_solution: Solution | None = None,
    *,
    restating: bool = False,
    per_row: bool = True,
    lone: Array | None = None,
) -> Estimates:
    """`restating` it for its derivatives leaves out what has none.

    With absorbed effects, `lone` has the directions that rest on a single cluster.
    """
    basis, size = problem.basis, problem.size
    if plan.cov is None:
        return _estimates(plan, basis, size, solutions, valid, None, None)[0]
    announce("covariance")
    exact = problem.backend.maybe(solutions[-1].exact, rare=True)
    fit = final_fit(plan, problem, solutions, exact)
    sums = final_sums(plan, problem, fit)
    if plan.cov == "smdm":
        assert mm_solution is not None
        adaptation = adaptation_of(problem, problem.rows, plan.estimator.loss, mm_solution)
        factor = variance_factor(problem.rows, adaptation, solutions[-1], size.total_count[:, None])
        sums = sums._replace(adapted=factor)
    measured, flat = valid & ~solutions[-1].exact[:, 0], None
    if plan.inverts_curvature:
        sums, flat = _with_flat_directions_filled(basis, sums, measured)
    jackknives = _jackknives(plan, problem, fit, sums, lone)
    found, coef, centred = _estimates(plan, basis, size, solutions, valid, sums, gram, jackknives)
    found = found._replace(flat=flat)
    if plan.is_sandwich and not restating:
        found = _with_leverage_checks(plan, problem, fit, sums, found, measured, lone)
    if plan.placement.streams or not per_row:
        return found
    rows, raw = (problem.source, problem.layout, basis, solutions), problem.raw
    relations = aliasing and aliasing.relations
    fitted = fitted_rows(*rows, coef if raw else centred, relations, exact, raw=raw)
    stages = (stage._replace(fitted=fitted[:, j, :]) for j, stage in enumerate(found.stages))
    return found._replace(stages=tuple(stages))
