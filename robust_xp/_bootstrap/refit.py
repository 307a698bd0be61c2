"""Replicates that solve the estimator's equations again, from starts near the answer."""

from dataclasses import replace

from robust_xp._backends import Array
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap.replicates import Draw, Replicates, Resampler, inverse_if_regular
from robust_xp._bootstrap.starts import best_starts
from robust_xp._common.status import Status
from robust_xp._descent.descent import Solution, begin, descend
from robust_xp._estimators.lts import lts_objective, reweighted_stage
from robust_xp._estimators.m import m_objective, scale_method
from robust_xp._estimators.mm import m_stage
from robust_xp._estimators.s import s_objective
from robust_xp._estimators.settings import Given, Plan, least_rows
from robust_xp._estimators.smdm import adapted_stage
from robust_xp._fitting.run import run_fit
from robust_xp._maths.losses import row_terms
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import Rows
from robust_xp._search.fast_s import default_trials

_WARM_BLEND = 0.3
"""A resample's start is further from its optimum than a search's finalist."""


def warm_replicates(
    plan: Plan,
    problem: Problem,
    stages: tuple[Solution, ...],
    pool: Array | None,
    resampler: Resampler,
    replicates: Array,
) -> Replicates:
    xp = problem.backend.xp
    estimator = plan.estimator
    fit = stages[-1]
    stack = replicates.shape[0]
    # All blocks' tables are held at once, and pay only for many Gram matrices.
    with_table = problem.sample_is_whole and stack > fit.coef.shape[-1]

    def replicated(design: Design) -> Design:
        design = design.with_pair_products() if with_table else design.whitened()
        return resampler.draw(design, replicates).applied(design, fit.coef)

    rows = problem.rows.view(replicated)
    mass = rows.reduce(lambda design: design.total(design.ones()))
    mass = xp.broadcast_to(mass, (fit.coef.shape[0], stack))
    freedom = mass - problem.rank[:, None]
    enough = mass > least_rows(estimator.method, problem.rank[:, None]) - 0.5
    running = enough & ~fit.exact & xp.isfinite(fit.scale)

    if estimator.search is None:
        method = scale_method(plan, estimator.loss, mass, freedom)
        objective = m_objective(plan, estimator.loss, method, problem)
        coef, scale = fit.coef + xp.zeros_like(mass)[..., None], fit.scale
        if method is not None:
            floor = problem.rounding.floor(coef)
            scale = xp.maximum(
                method.estimate(rows, coef, scale + xp.zeros_like(mass), floor), floor
            )
        last = descend(rows, objective, begin(rows, coef, scale, running, 1.0)).solution
    else:
        trims, search = estimator.method == "lts", estimator.search
        objective = (lts_objective if trims else s_objective)(plan, problem, mass)
        start = best_starts(
            problem, rows, search, stages[0], pool, mass, resampler.scheme.keeps_rows
        )
        first = begin(rows, *start, running, objective.first_blend(_WARM_BLEND))
        last = descend(rows, objective, first).solution
        if estimator.method in ("mm", "smdm"):
            last = m_stage(plan, rows, last, running)
        if estimator.method == "smdm":
            last = adapted_stage(plan, problem, rows, last, running)
        if estimator.reweighted:
            last = reweighted_stage(plan, problem, rows, last, mass)[0]

    def weighted_gram(design: Design) -> Array:
        u = standardise(design.residuals(last.coef), last.scale)
        weight = row_terms(estimator.loss, u, design.damping)[1] / estimator.loss.peak_weight
        return design.gram(design.counted(weight))

    _, determined = inverse_if_regular(rows.reduce(weighted_gram), problem)
    return Replicates(
        last.coef, xp.where(last.exact, 0.0, last.scale), running & ~last.stopped & determined
    )


def searched_replicates(
    plan: Plan,
    problem: Problem,
    rows: Rows,
    fitted: Array,
    given: Given,
    seed: Array,
    resampler: Resampler,
    replicates: Array,
) -> Replicates:
    """Each replicate as an independent fit of its resample, in the user's coordinates."""
    xp = problem.backend.xp
    unit = problem.basis.y_unit[:, None, None]

    def draw(design: Design) -> Draw:
        found = resampler.draw(design, replicates)
        if found.residuals is None:
            return found
        return Draw(
            residuals=found.residuals
            * (unit if design.sqrt_weights is None else unit / design.sqrt_weights)
        )

    counts, signs, residuals = problem.rows.map(draw)
    data = tree_map(lambda a: a[:, None, ...], rows._replace(extra=None))
    if counts is not None:
        data = data._replace(counts=counts)
    else:
        y, fitted = xp.astype(data.y, fitted.dtype), fitted[:, None, :]
        residuals = residuals if signs is None else signs * (y - fitted)
        data = data._replace(y=xp.where(xp.isfinite(y), fitted + residuals, y))
    placement = Placement(row_axes=plan.placement.row_axes)
    layout = replace(plan.layout, has_missing_rows=True)
    estimator = plan.estimator
    if estimator.search is not None and not estimator.search.trials:  # The fit itself made none.
        trials = default_trials(problem.source.n, problem.basis.size.shape[-1])
        estimator = replace(estimator, search=replace(estimator.search, trials=trials))
    inner = replace(plan.without_errors(), estimator=estimator, layout=layout, placement=placement)
    outcome = run_fit(inner, data, tree_map(lambda a: a[:, None, ...], given), seed)
    stage = outcome.stages[-1]
    same_columns = xp.all(outcome.basis.aliased == problem.basis.aliased[:, None, :], axis=-1)
    return Replicates(
        stage.coef, stage.scale, (stage.status <= int(Status.EXACT_FIT)) & same_columns
    )
