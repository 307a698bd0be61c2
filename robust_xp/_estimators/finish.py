"""From solutions in working coordinates to estimates, covariances and fitted values."""

from typing import Any, NamedTuple

from .._backends import Array, backend_of
from .._backends.rows import Block, RowSource
from .._backends.trees import tree_map
from .._kernels import covariance
from .._kernels.aliasing import breaks
from .._kernels.basis import Basis, fitted_values, uncentring
from .._kernels.design import Layout, as_floats, make_design, row_states
from .._kernels.linalg import congruence, inverse, ridged, safe_sqrt
from .._kernels.scales import scale_target
from .._progress import announce
from .._solvers.exact import plane_tolerance
from .._solvers.settle import Solution
from .._status import Status
from .check import checked
from .findings import Aliasing
from .plan import Plan
from .stages import Solved
from .sums import StageSums, Sums, Totals, final_sums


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


def _from_working(basis: Basis, matrix: Array) -> Array:
    return congruence(backend_of(matrix).transposed(basis.whiten), matrix)


def _shapes(plan: Plan, solved: Solved, sums: Sums, meats: tuple) -> tuple[list[Array], Array]:
    """Each stage's `shape`, and how many times too small outliers make Type I errors."""
    problem = solved.problem
    bk, basis = problem.backend, problem.basis
    xp, n, p = bk.xp, problem.mass[:, None], problem.rank[:, None]
    exact = solved.stages[0].exact
    distortion = xp.ones_like(problem.mass)
    floor = bk.eps(n) ** 2 * basis.metric

    def inverted(total: Array) -> Array:
        return inverse(ridged(total[:, 0, ...] / n[..., None], floor), basis.aliased) / n[..., None]

    if solved.broad is not None and plan.cov == "type1":
        gram = bk.xp.broadcast_to(bk.eye(basis.size.shape[-1], n), basis.whiten.shape)
        if bk.compiles or plan.layout.single:
            # Derivatives need it as a function of the rows, and float32 for its last digits.
            gram = problem.in_basis(solved.broad).mean_gram()
        plain = (
            _from_working(solved.broad, inverse(ridged(gram, 0.0), basis.aliased)) / n[..., None]
        )
        kept = _from_working(basis, inverted(sums.gram)) * (sums.n_kept / n)[..., None]
        kept, whole = (bk.diagonal(congruence(uncentring(basis), v)) for v in (kept, plain))
        ratio = xp.where(basis.aliased | exact, 1.0, bk.constant(kept / whole))
        distortion = xp.sqrt(xp.max(ratio, axis=-1))

    def shape(stage: StageSums, meat: Array | None) -> Array:
        if meat is not None:
            bread = inverted(stage.curvature)
            if stage.scale_effect is None:
                return _from_working(basis, congruence(bread, meat))
            effect = stage.scale_effect[:, 0, :] / xp.where(exact, 1.0, sums.chi_slope)
            return _from_working(basis, covariance.sandwich(bread, meat, effect))
        totals = stage.totals
        factor = covariance.huber_factor(
            str(plan.cov), totals.psi_squared, totals.slope, totals.slope_squared, n, p
        )[..., None]
        if plan.cov == "type1":
            return factor * plain
        bread = inverted(stage.curvature)
        core = bread if plan.cov == "type2" else congruence(bread, sums.gram[:, 0, ...])
        return factor * _from_working(basis, core)

    pairs = zip(sums.stages, meats or [None] * len(sums.stages), strict=True)
    return [xp.where(exact[..., None], 0.0, shape(*pair)) for pair in pairs], distortion


def _fitted_block(block: Block, layout: Layout, basis: Basis | None, coef: Array) -> Array:
    """From the coefficients of the centred columns; without a `basis`, from the user's own."""
    X = as_floats(block.rows, layout).X
    bk = backend_of(X)
    xp = bk.xp
    if layout.dirty:
        finite = xp.all(xp.isfinite(X), axis=-1)
        X = xp.where(finite[..., None], X, 0.0)
    if basis is None:
        fitted = coef[..., int(layout.intercept) :] @ bk.transposed(X)
        fitted = fitted + coef[..., :1] if layout.intercept else fitted
    elif layout.wide:
        # With room to spare, terms that overflow one by one still add up to the right value.
        small = basis._replace(y_centre=basis.y_centre / 1024)
        largest = float(xp.finfo(X.dtype).max) / 1024
        fitted = fitted_values(X, coef / 1024, small, layout.intercept)
        fitted = 1024 * bk.clip(fitted, -largest, largest)
    else:
        fitted = fitted_values(X, coef, basis, layout.intercept)
    return xp.where(finite[:, None, :], fitted, xp.nan) if layout.dirty else fitted


def fitted_rows(
    source: RowSource,
    layout: Layout,
    basis: Basis,
    stages: list[Stage],
    relations: Array | None,
    *,
    mild: bool = False,
) -> Array:
    """(B, stages, n). On the plane of an exact fit they equal y, so residuals there are zero."""
    bk = backend_of(basis.centre)
    first = stages[0].solution
    coef = bk.xp.stack([stage.coef if mild else stage.centred_coef for stage in stages], axis=1)
    tolerance = plane_tolerance(basis, first.coef)
    snapping = bk.maybe(first.exact)

    predicting = relations is not None and layout.dirty and bk.maybe(basis.aliased)

    def kernel(block: Block) -> Array:
        fitted = _fitted_block(block, layout, None if mild else basis, coef)
        if predicting:
            # For a row that took no part, the fitted value is a prediction.
            rows, here = as_floats(block.rows, layout), backend_of(fitted).xp
            wanted, finite = row_states(rows)
            open_ = here.any(breaks(rows.X, basis, relations, layout.intercept), axis=-1)
            fitted = here.where((open_ & ~(wanted & finite))[:, None, :], here.nan, fitted)
        if not snapping:
            return fitted
        here = backend_of(fitted)
        y = as_floats(block.rows, layout).y[:, None, :]

        def on_plane() -> Array:
            still, frame, coef, limit = here.constant((block, basis, first.coef, tolerance))
            design = make_design(still._replace(live=None), frame._replace(hat=None), layout)
            return design.on_plane(coef, limit) & (design.counted(design.ones()) > 0)

        nowhere = here.xp.zeros_like(y, dtype=here.xp.bool)
        snap = first.exact[..., None] & here.when(first.exact, on_plane, nowhere)
        return here.xp.where(snap, here.constant(y) + (fitted - here.constant(fitted)), fitted)

    return source.map(kernel)


def _estimates(basis: Basis, solution: Solution, valid: Array) -> Stage:
    xp = backend_of(valid).xp
    exact, stopped = solution.exact[:, 0], solution.stopped[:, 0]
    n_iter = solution.n_iter[:, 0]
    status = xp.where(stopped, int(Status.MAX_ITER), xp.zeros_like(n_iter))
    status = xp.where(valid, xp.where(exact, int(Status.EXACT_FIT), status), int(Status.INVALID))
    scale = xp.where(exact, 0.0, solution.scale[:, 0] * basis.scale_unit)
    # Adding zero turns an aliased column's −0 into 0.
    coef, centred = (
        xp.where(valid[:, None], convert(solution.coef)[:, 0, :] + 0.0, xp.nan)
        for convert in (basis.user_coef, basis.centred_coef)
    )
    return Stage(coef, xp.where(valid, scale, xp.nan), status, n_iter, solution, centred)


def _with_covariance(
    stage: Stage, basis: Basis, shape: Array, totals: Totals, valid: Array
) -> Stage:
    bk = backend_of(shape)
    xp = bk.xp
    raw = congruence(uncentring(basis), shape)
    units = stage.solution.scale * (basis.y_unit[:, None] / basis.spread)
    blank = basis.aliased | ~valid[:, None]
    stderr = xp.abs(units) * safe_sqrt(bk.diagonal(raw))
    cov = raw * units[:, :, None] * units[:, None, :]
    cov = xp.where(blank[:, :, None] | blank[:, None, :], xp.nan, 0.5 * (cov + bk.transposed(cov)))
    return stage._replace(
        cov=cov,
        stderr=xp.where(blank, xp.nan, stderr),
        shape=shape,
        totals=tree_map(lambda total: total[:, 0], totals),
    )


def finish(
    plan: Plan, solved: Solved, valid: Array, aliasing: Aliasing | None
) -> tuple[tuple[Stage, ...], Array, Array]:
    """The stages, the distortion of Type I errors, and the number of clusters in use."""
    problem, search = solved.problem, plan.estimator.search
    xp, basis = problem.backend.xp, problem.basis
    for solution in solved.stages:
        finite = xp.all(xp.isfinite(solution.coef[:, 0, :]), axis=-1)
        valid = valid & finite & xp.isfinite(solution.scale[:, 0])
    if plan.cov is None:
        return tuple(_estimates(basis, solution, valid) for solution in solved.stages), None, None

    announce("covariance")
    mean_rho = scale_target((search or plan.estimator).loss, problem.freedom) / problem.mass
    sums, meats = final_sums(plan, problem, solved.stages, mean_rho[:, None])
    valid = valid & (sums.stages[-1].totals.weight[:, 0] > 0)
    if sums.clusters is not None:
        valid = valid & (sums.clusters > 1)
    solutions = checked(plan, problem, solved.stages, sums)
    shapes, distortion = _shapes(plan, solved, sums, meats)
    stages = [
        _with_covariance(_estimates(basis, solution, valid), basis, shape, stage.totals, valid)
        for solution, shape, stage in zip(solutions, shapes, sums.stages, strict=True)
    ]
    if not plan.storage.streams:
        fitted = fitted_rows(
            problem.source,
            problem.layout,
            basis,
            stages,
            aliasing and aliasing.relations,
            mild=problem.mild,
        )
        stages = [stage._replace(fitted=fitted[:, j, :]) for j, stage in enumerate(stages)]
    return tuple(stages), distortion, sums.clusters
