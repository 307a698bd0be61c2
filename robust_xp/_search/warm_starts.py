"""Starts for the bootstrap's replicates of a fit of least scale, in place of a search for each.

1. Make one pool for all replicates: the fit, the search's other optima, and on few rows the fits
   of some random subsamples.
2. For each replicate, sum the loss of every start in the pool, at the fit's scale.
3. On many rows take the best. On few, refine the fit itself and the four best others on the
   replicate's rows, and take the one that then has the least scale.

Shapes: B fits of a batch, T replicates of each, K starts in the pool, p coefficients, m rows.
"""

from dataclasses import replace

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.state import Solution
from robust_xp._maths.linalg import product
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import draw_sample
from robust_xp._rows.source import RowSource
from robust_xp._search.candidates import Candidates, best
from robust_xp._search.criterion import Criterion
from robust_xp._search.sample import search_sample
from robust_xp._search.settings import Search
from robust_xp._search.subsamples import fit_subsamples, plain_draws, points_of

_SUBSAMPLES = 500
_REFINED_STARTS, _STEPS = 5, 3


def _subsample_fits(problem: Problem, criterion: Criterion, fit: Solution, key: Array) -> Array:
    bk = problem.backend
    xp = bk.xp
    n = problem.total_count
    design = problem.design_of(
        draw_sample(problem.source, problem.layout, n, problem.source.n, key)
    )
    in_use = xp.sum(xp.astype(design.counted(design.ones()) > 0, n.dtype), axis=-1)
    sample = search_sample(problem, design, criterion, n_random=in_use, n_all=in_use[:, 0])
    # The fit's residuals are fitted, so that a level which a subsample lacks stays where it is.
    sample = sample._replace(y=sample.design.residuals(fit.coef))
    points = points_of(sample)
    refiner = sample.refiner(sample.design.with_pair_products(), criterion)
    rows = plain_draws(points, key, bk.arange(_SUBSAMPLES, key), fit.coef.shape[-1])
    return fit.coef + refiner.refine(refiner.to_refine(fit_subsamples(points, rows)), 1).coef


def start_pool(
    problem: Problem, search: Search, stages: tuple[Solution, ...], optima: Array, key: Array
) -> Array:
    """(B, K, p), with the first stage of the fit first. `optima` are in the user's units."""
    xp = problem.backend.xp
    starts = [*(stage.coef for stage in stages), problem.basis.working_coef(optima)]
    if problem.sample_is_whole and search.trials:  # If the fit made no search, nor do these.
        starts.append(_subsample_fits(problem, search.criterion, stages[0], key))
    pool = xp.concat(starts, axis=1)
    return xp.where(xp.isfinite(pool), pool, stages[0].coef)


def _for_each_start(rows: RowSource, starts: int) -> Design:
    """All the rows as one block, with each replicate's y and counts repeated for its starts."""

    def repeated(values: Array) -> Array:
        xp = namespace_of(values)
        members, stack, m = values.shape
        if stack == 1:
            return values
        wide = xp.broadcast_to(values[:, :, None, :], (members, stack, starts, m))
        return xp.reshape(wide, (members, stack * starts, m))

    whole = Design(
        columns=rows.gather(lambda block: block.z),
        y=rows.gather(lambda block: block.y),
        counts=(counts := rows.gather(lambda block: block.counted(block.ones()[:, :1, :]))),
    )
    return replace(whole.with_pair_products(), y=repeated(whole.y), counts=repeated(counts))


def _best_after_refinement(
    resamples: RowsToFit, criterion: Criterion, pool: Array, losses: Array
) -> Candidates:
    bk = resamples.problem.backend
    xp = bk.xp
    (members, stack), size = resamples.n.shape, pool.shape[1]
    starts = min(_REFINED_STARTS, size)
    losses = xp.broadcast_to(losses, (members, stack, size))
    others = bk.order.smallest(losses[..., 1:], starts - 1) + 1
    chosen = xp.concat([xp.zeros_like(others[..., :1]), others], axis=-1)
    coef = bk.pick(pool, xp.reshape(chosen, (members, stack * starts)))

    n = xp.reshape(resamples.n[..., None] + bk.full((starts,), 0.0, pool), coef.shape[:2])
    inlier_share = 1 - criterion.most_outliers(n, resamples.problem.rank[:, None]) / n
    design = _for_each_start(resamples.rows, starts)
    refiner = criterion.refiner(design, n, n, inlier_share, unequal_counts=True)
    found = refiner.rescale(Candidates(coef=coef, scale=resamples.fit[0].scale + xp.zeros_like(n)))
    found = refiner.rescale(refiner.refine(found, _STEPS), 2)
    by_replicate = tree_map(lambda a: xp.reshape(a, (members * stack, starts, *a.shape[2:])), found)
    return tree_map(lambda a: xp.reshape(a, (members, stack, *a.shape[2:])), best(by_replicate, 1))


def best_starts(resamples: RowsToFit, criterion: Criterion, pool: Array) -> Candidates:
    """One for each replicate."""
    bk, n = resamples.problem.backend, resamples.n
    xp = bk.xp
    loss, scale = criterion.refining_loss, resamples.fit[0].scale

    def block_losses(design: Design) -> Array:
        rho = loss.rho(standardise(design.residuals(pool), scale))
        return product(design.counted(design.ones()), namespace_of(rho).matrix_transpose(rho))

    if resamples.differ_in_y:
        # Step 2 would then take K·T sets of residuals, so the pool's own order serves.
        losses = bk.arange(pool.shape[1], n, n.dtype) + xp.zeros_like(n)[..., None]
    else:
        losses = resamples.rows.reduce(block_losses)
    if resamples.problem.sample_is_whole:
        return _best_after_refinement(resamples, criterion, pool, losses)
    coef = bk.pick(pool, xp.argmin(losses, axis=-1))
    return Candidates(coef=coef, scale=scale + xp.zeros_like(n))
