"""A whole fit with absorbed effects, as one function of arrays."""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._common.progress import announce
from robust_xp._descent.descent import Solution
from robust_xp._estimators.settings import Given, Plan
from robust_xp._estimators.starts import replaced_starts
from robust_xp._fitting.run import Inspect, Outcome, outcome_of, over_members, validity
from robust_xp._maths import random
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._panel.descent import converge
from robust_xp._panel.effects import Predictor, find_predictor
from robust_xp._panel.errors import find_estimates
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import Prepared, as_given, prepare
from robust_xp._panel.scale import PanelRounding
from robust_xp._panel.start import m_start, mm_start
from robust_xp._preparation.layout import as_floats, row_states
from robust_xp._preparation.survey import survey_rows
from robust_xp._rows.engines import run_program
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Block, Rows

_GROSS = 6.5
"""Normal errors put the two rows of a level so many scales apart four times in a million."""
_ON_PLANE = 16
"""Floors of rounding within which a row of an exact fit is on its plane."""
NO_PANEL_DERIVATIVE = (
    "a fit with absorbed effects has no derivative. Give the levels as dummies, or hold it "
    "constant with differentiable=False or jax.lax.stop_gradient"
)


class Absorbed(NamedTuple):
    """What a fit knows of its effects. F is the number of factors."""

    predictor: Predictor
    levels: Array  # (B, F): those with rows in use
    redundant: Array  # (B, F): for the second factor, the number of connected sets
    singletons: Array  # (B, n): the rows that were left out as such
    rejected: tuple[Array, ...]  # For each factor, (B, G): levels left with one row or none
    undetermined: Array  # (B, p): slopes of which the rows with weight say next to nothing


def _rejected_levels(panel: Panel, fit: Solution, residuals: Array) -> tuple[Array, ...]:
    xp = namespace_of(residuals)
    size = xp.abs(standardise(residuals, fit.scale))
    kept, gross = (
        xp.where(flags, panel.copies, 0.0) for flags in (size <= OUTLIER_CUTOFF, size > _GROSS)
    )
    measured = ~fit.exact[..., None]
    return tuple(
        ((factor.collect(kept) < 1.5) & (factor.collect(gross) > 0) & measured)[:, 0, :]
        for factor in panel.factors
    )


def _solution(plan: Plan, prepared: Prepared, valid: Array, seed: Array, given: Given) -> Solution:
    estimator, n_iter = plan.estimator, 0
    announce("start")
    start = (
        m_start(plan, prepared, given)
        if estimator.search is None
        else mm_start(plan, prepared, given, seed)
    )
    for loss in (estimator.first_loss, estimator.loss):
        if loss is not None:
            announce(f"{loss.name} loss")
            shift = prepared.main_shift(start[0])
            fit = converge(plan, prepared.panel, loss, start, valid[:, None], shift)
            start, n_iter = fit[:2], n_iter + fit.n_iter
    return fit._replace(n_iter=n_iter, stopped=fit.stopped | prepared.unfinished[:, None])


def _predictions(plan: Plan, predictor: Predictor, rows: Rows, codes: tuple) -> Array:
    xp = namespace_of(rows.y)

    def of_block(block: Block) -> Array:
        levels: Array = block.rows.extra
        used = xp.logical_and(*row_states(block.rows))
        return predictor.predict(block.rows.X, xp.unstack(levels[0, ...], axis=-1), used)

    coded = rows._replace(extra=xp.stack(codes, axis=-1)[None, ...])
    return open_rows(coded, plan.placement).map(of_block)


def _fit_members(
    plan: Plan, rows: Rows, codes: tuple, seed: Array, given: Given, inspect: Inspect | None
) -> Outcome:
    xp = namespace_of(seed)
    key = random.streams(seed)
    announce("checking")
    survey = survey_rows(open_rows(rows, plan.placement), plan.layout)
    if inspect is not None:
        inspect(survey)
    prepared = prepare(plan, rows, codes, survey, key, given.rounding)
    panel, structure, basis = prepared.panel, prepared.structure, prepared.panel.basis
    valid = validity(plan, survey, given.scale, 0)[0] & (panel.residual_df[:, 0] > 0.5)
    fit = _solution(plan, prepared, valid, seed, given)
    residuals = panel.residuals(fit.coef)
    found, lost = find_estimates(plan, prepared, fit, residuals, rows.extra, valid)

    (stage,), floats = found.stages, as_floats(rows, plan.layout)
    X, y = floats[:2]
    predictor = find_predictor(plan, prepared, fit, X, y, xp.isnan(stage.scale), key)
    floor = _ON_PLANE * PanelRounding(basis.rounding).floor(fit.coef)[..., None]
    on_plane = (xp.abs(residuals) <= floor) & fit.exact[..., None] & (panel.counts > 0)
    alone, on_plane = (
        prepared.unsorted(flags) for flags in (prepared.singletons.turn > 0, on_plane)
    )
    fitted = _predictions(plan, predictor, floats, codes)
    stage = stage._replace(fitted=xp.where((alone | on_plane) & ~xp.isnan(fitted), y, fitted))
    rejected = as_given(plan, _rejected_levels(panel, fit, residuals))
    absorbed = Absorbed(predictor, structure.levels, structure.redundant, alone, rejected, lost)

    outcome = outcome_of(plan, prepared.survey, basis, None, found._replace(stages=(stage,)))
    # A constant column is absorbed, and so is not the model's constant.
    return outcome._replace(
        constant=xp.zeros_like(basis.aliased),
        absorbed=absorbed,
        replaced_start=replaced_starts(plan, given),
    )


def run_panel(
    plan: Plan,
    data: Rows,
    given: Given,
    shared: tuple[Array, tuple],
    inspect: Inspect | None = None,
) -> Outcome:
    key, codes = shared

    def work(rows: Rows, given: Given, key: Array) -> Outcome:
        return _fit_members(plan, rows, codes, key, given, inspect)

    return over_members(plan, work, data, given, key)


def fit_panel(
    plan: Plan, data: Rows, codes: tuple, key: Array, given: Given, inspect: Inspect | None
) -> Outcome:
    """`codes` has each factor's (n,) levels. `inspect` is as for `fit_arrays`."""
    bk = backend_of(key)
    if not bk.programs.compiles:
        return bk.programs.compiled(run_panel)(plan, data, given, (key, codes), inspect)
    engine = bk.programs.engine_for(plan.engine, data, given, key, codes)
    outcome = run_program(
        bk, engine, run_panel, plan, *bk.autodiff.stop_gradient((data, given)), (key, codes)
    )
    if inspect is not None and not bk.is_traced(outcome.survey.total_count):
        inspect(outcome.survey)
    return bk.autodiff.without_derivative(outcome, (data, given), NO_PANEL_DERIVATIVE)
