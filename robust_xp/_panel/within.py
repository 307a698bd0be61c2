"""How much of a series the absorbed effects leave, for the within R².

Shapes: B fits of a batch, n rows.
"""

from robust_xp._backends import Array, namespace_of
from robust_xp._fitting.plan import Plan
from robust_xp._panel.factors import Factor
from robust_xp._panel.preparation import main_first
from robust_xp._panel.solver import without_effects
from robust_xp._panel.varying import solver_terms, with_slopes
from robust_xp._rows.absorbed import AbsorbedColumns


def within_squares(plan: Plan, columns: AbsorbedColumns, values: Array, weights: Array) -> Array:
    """(B,): the weighted sum of squares of (B, n) values, less their fit on the effects."""
    xp = namespace_of(values)
    values, weights = xp.where(weights > 0, values, 0.0)[:, None, :], weights[:, None, :]
    factors = [
        Factor(xp.maximum(codes, 0), size)
        for codes, size in zip(columns.codes, plan.absorbed, strict=True)
    ]
    absorbed = with_slopes(factors, columns.variables, plan.varying)
    terms = solver_terms(main_first(plan, absorbed), weights)
    within = without_effects(terms, values, weights, weights)
    return xp.vecdot(weights * within, within)[:, 0]
