"""From solutions in working coordinates to estimates, covariances and fitted values."""

import functools
from typing import Any, NamedTuple

from robust_xp._backends import Array, Rare, backend_of, fused
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import announce
from robust_xp._common.status import Status
from robust_xp._descent.descent import Solution
from robust_xp._descent.design_scale import adaptation_of, variance_factor
from robust_xp._estimators.blind_spots import BlindSpots, find_blind_spots
from robust_xp._estimators.clusters import jackknife
from robust_xp._estimators.covariances import WholeGram, covariance_shapes
from robust_xp._estimators.equations import checked
from robust_xp._estimators.findings import Aliasing
from robust_xp._estimators.fitted import fitted_rows
from robust_xp._estimators.last_pass import Sums, final_sums, resting
from robust_xp._estimators.settings import Plan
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
    shape: Array = None
    """The covariance of the coefficients of the centred and scaled columns, for a scale of one."""
    totals: Any = None
    """`Totals`, without their last axis."""
    fitted: Array | None = None
    """None where rows stream, and fitted values are computed on demand."""
    jackknifed: Array | None = None
    """False where the jackknife fell back to CR1."""


def _in_user_units(basis: Basis, stages: Solution, valid: Array) -> tuple[Array, ...]:
    """Coefficients, scales and statuses, and the coefficients of the centred columns."""
    bk = backend_of(valid)
    xp, exact, valid = bk.xp, stages.exact, valid[:, None]
    status = xp.astype(stages.stopped, stages.n_iter.dtype) * int(Status.MAX_ITER)
    status = xp.where(valid, xp.where(exact, int(Status.EXACT_FIT), status), int(Status.INVALID))
    scale = xp.where(valid, xp.where(exact, 0.0, stages.scale * basis.scale_unit[:, None]), xp.nan)
    # Adding zero turns an aliased column's −0 into 0.
    centred = xp.where(valid[..., None], basis.centred_coef(stages.coef) + 0.0, xp.nan)
    return basis.uncentred(centred), scale, status, centred


def _errors(basis: Basis, shapes: Array, scale: Array, valid: Array) -> tuple[Array, Array]:
    """The covariances and standard errors, in the user's units."""
    bk = backend_of(shapes)
    xp, raw = bk.xp, congruence(uncentring(basis)[:, None, ...], shapes)
    units = scale[..., None] * (basis.y_unit[:, None] / basis.spread)[:, None, :]
    blank = (basis.aliased | ~valid[:, None])[:, None, :]
    stderr = xp.abs(units) * safe_sqrt(bk.diagonal(raw))
    cov = raw * units[..., :, None] * units[..., None, :]
    cov = xp.where(blank[..., :, None] | blank[..., None, :], xp.nan, cov + bk.transposed(cov))
    return 0.5 * cov, xp.where(blank, xp.nan, stderr)


class Estimates(NamedTuple):
    stages: tuple[Stage, ...]
    distortion: Array  # (B,): how many times too small outliers make Type I errors
    clusters: Array | None  # (B, ways): those with rows in use
    blind_spots: BlindSpots | None = None


@fused
def _estimates(
    plan: Plan,
    basis: Basis,
    size: Size,
    solutions: tuple[Solution, ...],
    valid: Array,
    sums: Sums | None,
    gram: WholeGram | None,
    jackknives: tuple[tuple[Array, Array], ...] = (),
) -> tuple[Estimates, Array, Array]:
    """With the (B, stages, p) coefficients, and those of the centred columns."""
    xp = backend_of(valid).xp
    stages = tree_map(lambda *parts: xp.concat(parts, axis=1), *solutions)
    valid = valid & xp.all(xp.isfinite(stages.coef + stages.scale[..., None]), axis=(1, 2))
    cov = stderr = shapes = distortion = clusters = None
    totals: list[Any] = [None] * len(solutions)
    if sums is not None:
        valid = valid & (sums.stages[-1].totals.weight[:, 0] > 0)
        if sums.ways:
            clusters = xp.stack([way.count for way in sums.ways[:2]], axis=-1)
            valid = valid & xp.all(clusters > 1, axis=-1)
        stages = checked(plan, basis, size, stages, sums)
        exact = stages.exact
        shapes, distortion = covariance_shapes(plan, basis, size, sums, exact, gram, jackknives)
        cov, stderr = _errors(basis, shapes, stages.scale, valid)
        totals = [tree_map(lambda total: total[:, 0], stage.totals) for stage in sums.stages]
    coef, scale, status, centred = _in_user_units(basis, stages, valid)

    def stage(j: int) -> Stage:
        def own(values: Array) -> Array:
            return None if values is None else values[:, j, ...]

        public = own(coef), own(scale), own(status), own(stages.n_iter)
        errors = own(cov), own(stderr), own(shapes)
        jackknifed = jackknives[j][1] if jackknives else None
        return Stage(*public, solutions[j], own(centred), *errors, totals[j], None, jackknifed)

    return Estimates(tuple(map(stage, range(len(totals)))), distortion, clusters), coef, centred


def finish(
    plan: Plan,
    problem: Problem,
    solutions: tuple[Solution, ...],
    valid: Array,
    aliasing: Aliasing | None,
    gram: WholeGram | None,
    interim: Solution | None = None,
    *,
    restating: bool = False,
    per_row: bool = True,
) -> Estimates:
    """`restating` it for its derivatives leaves out what has none."""
    basis, size = problem.basis, problem.size
    if plan.cov is None:
        return _estimates(plan, basis, size, solutions, valid, None, None)[0]
    announce("covariance")
    exact = problem.backend.maybe(solutions[-1].exact, Rare.EXACT_FIT)
    fit = resting(plan, problem, solutions, exact)
    sums = final_sums(plan, problem, fit)
    if plan.cov == "smdm":
        assert interim is not None
        adaptation = adaptation_of(problem, problem.rows, plan.estimator.loss, interim)
        factor = variance_factor(problem.rows, adaptation, solutions[-1], size.mass[:, None])
        sums = sums._replace(adapted=factor)
    jackknives = tuple(
        jackknife(
            plan, problem, stage.curvature, functools.partial(fit.slopes, stage=j), sums.ways, j
        )
        for j, stage in enumerate(sums.stages * (plan.cov == "jackknife"))
    )
    found, coef, centred = _estimates(plan, basis, size, solutions, valid, sums, gram, jackknives)
    if sums.reach is not None and not restating:
        wanted = valid & ~solutions[-1].exact[:, 0]
        if jackknives:  # Where it exists, it makes up for leverage.
            wanted = wanted & ~jackknives[-1][1]
        found = found._replace(
            blind_spots=find_blind_spots(plan, problem, sums.reach, fit.beliefs, wanted)
        )
    if plan.storage.streams or not per_row:
        return found
    rows, raw = (problem.source, problem.layout, basis, solutions), problem.raw
    relations = aliasing and aliasing.relations
    fitted = fitted_rows(*rows, coef if raw else centred, relations, exact, raw=raw)
    stages = (stage._replace(fitted=fitted[:, j, :]) for j, stage in enumerate(found.stages))
    return found._replace(stages=tuple(stages))
