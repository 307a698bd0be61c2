"""Starts for the first stage of each replicate, chosen from one pool that all share."""

from dataclasses import replace

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._descent.descent import Solution
from robust_xp._maths.linalg import product
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import draw_sample
from robust_xp._rows.source import RowSource
from robust_xp._search.candidates import Candidates, best, pool_of, trial_of
from robust_xp._search.fast_s import Search
from robust_xp._search.subsamples import fit_subsamples, plain_draws, points_of

_POOL = 500
_STARTS = 5
_STEPS = 3


def start_pool(
    problem: Problem, search: Search, stages: tuple[Solution, ...], optima: Array, key: Array
) -> Array:
    """(B, K, p) starts for all replicates: the fit, its rival optima and subsample fits."""
    bk = problem.backend
    xp = bk.xp
    basis = problem.basis
    n = problem.source.n
    pool = [*(stage.coef for stage in stages), basis.working_coef(optima)]
    if (
        problem.sample_is_whole and search.trials
    ):  # The replicates of a fit without a search make none.
        rows = draw_sample(problem.source, problem.layout, problem.total_count, n, key)
        design = problem.design_of(rows)
        drawn = xp.sum(
            xp.astype(design.counted(design.ones()) > 0, problem.total_count.dtype), axis=-1
        )
        sample = pool_of(
            problem, design, drawn, drawn[:, 0], search.allowance(*problem.size)[:, None]
        )
        # From the fit's residuals, so that a level which a subsample lacks stays where it is.
        sample = sample._replace(y=sample.design.residuals(stages[0].coef))
        points, trial = (
            points_of(sample),
            sample.trial(sample.design.with_pair_products(), search.ranking),
        )
        picks = plain_draws(points, key, bk.arange(_POOL, key), basis.size.shape[-1])
        moves = trial.refine(trial.start(fit_subsamples(points, picks)), 1).coef
        pool.append(stages[0].coef + moves)
    pool = xp.concat(pool, axis=1)
    return xp.where(xp.isfinite(pool), pool, stages[0].coef)


def _thicker(design: Design, times: int) -> Design:
    """Each replicate's rows `times` over, one for each of its starts."""

    def repeated(values: Array | None) -> Array | None:
        if values is None or values.shape[1] == 1:
            return values
        xp, (members, stack, m) = namespace_of(values), values.shape
        wide = xp.broadcast_to(values[:, :, None, :], (members, stack, times, m))
        return xp.reshape(wide, (members, stack * times, m))

    return replace(design, y=repeated(design.y), counts=repeated(design.counts))


def _whole(rows: RowSource) -> Design:
    """All blocks as one."""
    z, y, counts = (
        rows.gather(part)
        for part in (lambda d: d.z, lambda d: d.y, lambda d: d.counted(d.ones()[:, :1, :]))
    )
    return Design(z, y, counts).with_pair_products()


def best_starts(
    problem: Problem,
    rows: RowSource,
    search: Search,
    s: Solution,
    pool: Array,
    mass: Array,
    keeps_rows: bool,
) -> Candidates:
    """For each replicate, the best start that the pool leads to."""
    bk = problem.backend
    xp = bk.xp
    loss = search.ranking
    members, stack = mass.shape
    size = pool.shape[1]

    def losses(design: Design) -> Array:
        # All replicates judge the whole pool in one product.
        rho = loss.rho(standardise(design.residuals(pool), s.scale))
        return product(design.counted(design.ones()), namespace_of(rho).matrix_transpose(rho))

    # Replicates that differ in y all start from the pool's first few.
    in_order = bk.arange(size, mass, mass.dtype) + xp.zeros_like(mass)[..., None]
    scores = in_order if keeps_rows else rows.reduce(losses)
    if not problem.sample_is_whole:
        coef = bk.pick(pool, xp.argmin(scores, axis=-1))
        return Candidates(coef, s.scale + xp.zeros_like(mass))

    others = min(_STARTS - 1, size - 1)
    chosen = bk.order.smallest(xp.broadcast_to(scores, (members, stack, size))[..., 1:], others) + 1
    chosen = xp.concat([xp.zeros_like(chosen[..., :1]), chosen], axis=-1)
    times = others + 1
    coef = bk.pick(pool, xp.reshape(chosen, (members, stack * times)))
    thick_mass = xp.reshape(mass[..., None] + bk.full((times,), 0.0, mass), coef.shape[:2])
    kept = 1 - search.allowance(thick_mass, problem.rank[:, None]) / thick_mass
    trial = trial_of(_thicker(_whole(rows), times), loss, thick_mass, thick_mass, kept, True)
    field = Candidates(coef, s.scale + xp.zeros_like(thick_mass))
    field = trial.solve_scales(trial.refine(trial.solve_scales(field, 1), _STEPS), 2)
    grouped = tree_map(lambda a: xp.reshape(a, (members * stack, times, *a.shape[2:])), field)
    return tree_map(lambda a: xp.reshape(a, (members, stack, *a.shape[2:])), best(grouped, 1))
