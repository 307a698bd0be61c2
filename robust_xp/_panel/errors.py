"""The covariance of the slopes of a fit with absorbed effects.

1. Turn the fit into a plain one (`partialling.py`), and take the covariance of that.
2. Enlarge a sandwich for the effects that were fitted.
3. Give the fitted values their effects back, for R².

Shapes: B fits of a batch, p slopes.
"""

from robust_xp._backends import Array, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._covariance.covariance import CovarianceTask, Inverted
from robust_xp._covariance.final_fit import FinalFit
from robust_xp._covariance.influence import Influence, Units, weighted_root
from robust_xp._covariance.totals import Moments, moments
from robust_xp._covariance.unequal_variance import variance_factors
from robust_xp._fitting.estimates import Estimates, with_errors
from robust_xp._maths.linalg import inverse, ridged
from robust_xp._maths.scales import standardise
from robust_xp._panel.lone_clusters import find_lone_directions
from robust_xp._panel.partialling import AbsorbedFit, plain_plan
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem


def _moments(fit: AbsorbedFit) -> Moments:
    """Step 3."""
    panel, scale = fit.prepared.panel, fit.slopes.scale
    u = standardise(fit.residuals, scale)
    y = panel.times_sqrt_weights(panel.y + panel.main.spread(fit.prepared.y_levels))
    design = Design(columns=u, y=u, sqrt_weights=panel.sqrt_weights)
    weight = panel.counts * fit.plan.estimator.loss.weight(u)
    found = moments(design, weight, standardise(y - fit.residuals, scale), u)
    return tree_map(lambda total: total[:, 0], found)


def _weighted_gram(problem: Problem, fit: FinalFit) -> Array:
    """(B, p, p): Σw·zz′."""
    total = problem.rows.reduce(
        lambda design: design.gram(design.counted(fit.gram_weights(design)))
    )
    return total[:, 0, ...]


def _undetermined(problem: Problem, fit: FinalFit) -> Array:
    """(B, p): the slopes whose variance the rejection of rows has raised beyond all bounds."""
    bk, basis = problem.backend, problem.basis
    xp = bk.xp
    if not fit.equations[-1].loss.rejects:
        return xp.zeros_like(basis.aliased)
    eps, kept = bk.eps(fit.n), _weighted_gram(problem, fit) / fit.n[..., None]
    variance = inverse(ridged(kept, eps * bk.eye(kept.shape[-1], kept)), basis.aliased)
    columns = xp.matrix_transpose(basis.whiten)
    raised = xp.vecdot(columns @ variance, columns) > eps**-0.6 * xp.vecdot(columns, columns)
    return raised & ~fit.stages[-1].exact


def _lone_directions(fit: AbsorbedFit, task: CovarianceTask, nested: Array | None) -> Array:
    problem, final, wanted = task.problem, task.fit, task.has_errors[:, None]
    if nested is not None:  # Effects within clusters are left out with them, and hide nothing.
        wanted = wanted & ~problem.backend.xp.all(nested, axis=-1)
    influence = Influence(
        problem=problem,
        units=Units(groupings=fit.plan.covariance.groupings, case_weights=final.case_weights),
        weights=final.gram_weights,
        root=weighted_root(_weighted_gram(problem, final), problem.basis.aliased),
    )
    return find_lone_directions(fit.prepared.panel, influence, fit.unit_codes(), wanted)


def find_estimates(fit: AbsorbedFit, valid: Array) -> tuple[Estimates, Array]:
    """With the (B, p) slopes that the rows with weight leave undetermined."""
    xp, plan = namespace_of(valid), plain_plan(fit.plan)
    covariance, needs_density = plan.covariance, plan.estimator.loss.needs_density
    problem = fit.plain_problem(covariance.inverts, counts_effects=not covariance.is_sandwich)
    may_be_exact = problem.backend.maybe(fit.slopes.exact, rare=True)
    final = FinalFit.of(problem, plan.estimator.equations, (fit.slopes,), may_be_exact=may_be_exact)
    task = CovarianceTask(problem=problem, fit=final, has_errors=valid & ~fit.slopes.exact[:, 0])

    nested = fit.nested_factors()
    if covariance.inverts is Inverted.GRAM:
        robustly_centred = fit.plain_problem(Inverted.WEIGHTED_GRAM, counts_effects=True)
        task = task._replace(robustly_centred=robustly_centred)
    if covariance.is_sandwich and not needs_density:
        task = task._replace(lone_directions=_lone_directions(fit, task, nested))
    (stage,), errors = with_errors(plan, task, valid)

    sandwich_factor = fit.sandwich_factor(nested)
    if not (covariance.is_sandwich or needs_density):
        for_sandwich = fit.plain_problem(Inverted.CURVATURE, counts_effects=False)
        to_compare = stage.unit_cov / sandwich_factor[:, None, None]
        factors = variance_factors(for_sandwich, final, to_compare, task.has_errors)
        errors = errors._replace(variance_factor=factors)

    # The median passes through a row of each level, which hides the density of the errors.
    factor = xp.full_like(stage.scale, xp.nan if needs_density else 1.0)
    factor = factor * sandwich_factor if covariance.is_sandwich else factor
    stage = stage._replace(
        cov=stage.cov * factor[:, None, None],
        unit_cov=stage.unit_cov * factor[:, None, None],
        stderr=stage.stderr * xp.sqrt(factor)[:, None],
        totals=stage.totals._replace(moments=_moments(fit)),
    )
    undetermined = _undetermined(task.robustly_centred or problem, final)
    return Estimates(stages=(stage,), errors=errors), undetermined
