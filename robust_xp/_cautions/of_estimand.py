"""The notes on what a fit estimates. They hold for many real models, and so are no warnings."""

from typing import Any

from robust_xp._backends import Array, namespace_of, to_host
from robust_xp._cautions.kind import names_among, slopes
from robust_xp._common.cautions import among
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._maths.tuning import at_normal
from robust_xp._results.result import Result, has_s_stage

_LEAST_MOVE_IN_ERRORS = 6.0
"""In standard errors of the S stage, which on few rows are themselves much too small."""
_LEAST_MOVE_IN_SIZE = 0.5
"""A slope has at least halved or doubled. On many rows, smaller moves are usual and harmless."""
_SAFER_EFFICIENCY = 0.85
"""Maronna, Martin and Yohai's advice for MM where there may be leverage points."""
_LEAST_TAIL = 0.08
"""Exponential errors put about this share of the rows beyond the cutoff, and normal ones 0.6%."""
_ONE_SIDED = 0.8
"""Of the outliers, at least this share is on one side."""
_LEAST_SIGN_Z = 3.0
"""And the sign test says that this is no chance, which takes ten outliers or more."""


def left_s_stage(plan: Plan, outcome: Outcome) -> Array | None:
    if not has_s_stage(plan):
        return None
    xp, start, end = namespace_of(outcome.constant), outcome.stages[0], outcome.stages[-1]
    move, size = xp.abs(end.coef - start.coef), xp.maximum(xp.abs(start.coef), xp.abs(end.coef))
    ratio = outcome.errors.type1_error_ratio
    error = start.stderr if ratio is None else start.stderr * ratio[..., None]
    far = (move > _LEAST_MOVE_IN_ERRORS * error) & (move > _LEAST_MOVE_IN_SIZE * size)
    return far & slopes(outcome)


def left_s_stage_words(fit: Result, flags: Any) -> str:
    start, *_, end = (stage.coef[flags][0] for stage in fit.outcome.stages)
    figures = f", from {start:.3g} to {end:.3g}" if flags.sum() == 1 else ""
    advice = f"efficiency={_SAFER_EFFICIENCY}, which resists them better"
    if at_normal(fit.plan.estimator.loss).efficiency < _SAFER_EFFICIENCY + 0.01:
        advice = "a still lower efficiency"
    test = '; bias_test(against="s") tests the difference' * (fit.method == "mm")
    return (
        f"the M stage has moved {names_among(fit, flags)} far from the S stage{figures}. Leverage "
        f"points that S rejects may have pulled it. Compare s_fit, and try {advice}{test}."
    )


def skewed(plan: Plan, outcome: Outcome) -> Array | None:
    above, below = outcome.stages[-1].totals.above, outcome.stages[-1].totals.below
    if above is None:
        return None
    longer, both = namespace_of(above).maximum(above, below), above + below
    clear = (above - below) ** 2 > _LEAST_SIGN_Z**2 * both
    return (
        (longer >= _LEAST_TAIL * outcome.survey.total_count) & (longer >= _ONE_SIDED * both) & clear
    )


def skewed_words(fit: Result, members: Any) -> str:
    totals = fit.stage.totals
    above, below, n = (
        to_host(a)[members].sum()
        for a in (totals.above, totals.below, fit.outcome.survey.total_count)
    )
    side = "nearly all on one side of"
    if not members.ndim:
        longer = "above" if above > below else "below"
        side = f"{max(above, below) / (above + below):.0%} of them {longer}"
    return (
        f"{(above + below) / n:.0%} of the rows are outliers{among(members)}, {side} the fit. If "
        "they are no errors but the long tail of a skewed response, the fit describes the typical "
        "row, and not the mean, and its slopes may be far from those of least squares."
    )
