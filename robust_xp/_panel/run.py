"""A whole fit with absorbed effects, as one function of arrays.

1. Sort the rows by the factor with most levels, drop singletons, and whiten X (`preparation.py`).
2. Fit the slopes and the effects (`m.py`, `mm.py`).
3. Find the covariance of the slopes (`errors.py`).
4. Normalise the effects, and compute the fitted values from them (`effects.py`).

Shapes: B fits of a batch, n rows, p slopes, F factors, G levels of one.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._common.progress import announce
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Given
from robust_xp._estimators.m import MEstimator
from robust_xp._estimators.mm import MMEstimator
from robust_xp._fitting.members import over_members
from robust_xp._fitting.outcome import Outcome
from robust_xp._fitting.plan import Plan
from robust_xp._fitting.run import Inspect, replaced_starts, validity
from robust_xp._maths import random
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._panel.effects import find_predictor
from robust_xp._panel.effects_alone import with_zero_column, without_zero_column
from robust_xp._panel.errors import find_estimates
from robust_xp._panel.m import m_fit
from robust_xp._panel.mm import mm_fit
from robust_xp._panel.panel import Panel
from robust_xp._panel.partialling import AbsorbedFit
from robust_xp._panel.predictor import Predictor
from robust_xp._panel.preparation import PreparedPanel, as_given, prepare
from robust_xp._preparation.layout import as_floats, row_states
from robust_xp._preparation.survey import survey_rows
from robust_xp._rows.absorbed import AbsorbedColumns
from robust_xp._rows.engines import run_program
from robust_xp._rows.opening import open_rows
from robust_xp._rows.source import Block, Rows

ABSORBING_ESTIMATORS = (MEstimator, MMEstimator)
NO_PANEL_DERIVATIVE = (
    "a fit with absorbed effects has no derivative. Give the levels as dummies, or hold it "
    "constant with differentiable=False or jax.lax.stop_gradient"
)
_GROSS = 6.5
"""Normal errors put the two rows of a level so many scales apart four times in a million."""
_ON_PLANE = 16
"""A row of an exact fit is on its plane if its residual is within so many rounding errors."""


class Absorbed(NamedTuple):
    """What a fit knows of its effects."""

    predictor: Predictor
    levels: Array  # (B, F): those with rows in use
    redundant: Array  # (B, F): those that earlier factors determine; one for each connected set
    varying_slopes: Array  # (B, F): how many are free
    singletons: Array  # (B, n): the rows that were left out for being alone in a level
    rejected: tuple[Array, ...]  # For each factor, (B, G): levels left with one row or none
    undetermined: Array  # (B, p): slopes of which the rows with weight say next to nothing

    @property
    def n_free(self) -> Array:
        """(B,): the effects and varying slopes that the rows determine."""
        free = self.levels - self.redundant + self.varying_slopes
        return namespace_of(free).sum(free, axis=-1)


def _solution(
    plan: Plan, prepared: PreparedPanel, valid: Array, seed: Array, given: Given
) -> tuple[Solution, Array | None]:
    """With the (B, p) slopes of an MM fit's rival, in the user's units."""
    if isinstance(plan.estimator, MEstimator):
        fit, rival = m_fit(plan.estimator, prepared, given, valid[:, None], plan.limits), None
    else:
        fit, rival = mm_fit(plan, prepared, given, valid[:, None], seed)
        rival = prepared.panel.basis.user_coef(rival)[:, 0, :]
    return fit._replace(not_converged=fit.not_converged | prepared.unfinished[:, None]), rival


def _rejected_levels(panel: Panel, fit: Solution, residuals: Array) -> tuple[Array, ...]:
    xp = namespace_of(residuals)
    size = xp.abs(standardise(residuals, fit.scale))
    kept = xp.where(size <= OUTLIER_CUTOFF, panel.copies, 0.0)
    gross = xp.where(size > _GROSS, panel.copies, 0.0)
    return tuple(
        ((factor.collect(kept) < 1.5) & (factor.collect(gross) > 0) & ~fit.exact[..., None])[
            :, 0, :
        ]
        for factor in panel.factors
    )


def _on_plane(panel: Panel, fit: Solution, residuals: Array) -> Array:
    rounding = _ON_PLANE * panel.rounding.floor(fit.coef)[..., None]
    near = namespace_of(residuals).abs(residuals) <= rounding
    return near & fit.exact[..., None] & (panel.counts > 0)


def _predictions(plan: Plan, predictor: Predictor, rows: Rows, columns: AbsorbedColumns) -> Array:
    bk = backend_of(rows.y)

    def of_block(block: Block) -> Array:
        assert block.rows.extra is not None
        places, used = block.rows.extra[0, :], bk.xp.logical_and(*row_states(block.rows))
        own = tree_map(lambda column: bk.xp.take(column, places), columns)
        return predictor.predict(block.rows.X, own, plan.varying, used)

    numbered = rows._replace(extra=bk.arange(rows.y.shape[-1], columns.codes[0])[None, :])
    return open_rows(numbered, plan.placement).map(of_block)


class _Shared(NamedTuple):
    """What is the same for all fits of a batch."""

    seed: Array
    columns: AbsorbedColumns


def _fit_members(
    plan: Plan, rows: Rows, shared: _Shared, given: Given, inspect: Inspect | None
) -> Outcome:
    xp, key = namespace_of(shared.seed), random.streams(shared.seed)
    announce("checking")
    survey = survey_rows(open_rows(rows, plan.placement), plan.layout)
    if inspect is not None:
        inspect(survey)
    prepared = prepare(plan, rows, shared.columns, survey, key, given.rounding)
    panel = prepared.panel
    valid = validity(plan, survey, given.scale, 0)[0] & (panel.residual_df[:, 0] > 0.5)

    fit, rival = _solution(plan, prepared, valid, shared.seed, given)
    residuals, slopes = panel.residuals(fit.coef), fit._replace(coef=panel.split(fit.coef)[-1])

    ((stage,), errors), undetermined = find_estimates(
        AbsorbedFit(
            plan=plan, prepared=prepared, slopes=slopes, residuals=residuals, clusters=rows.extra
        ),
        valid,
    )

    rows = as_floats(rows, plan.layout)
    predictor = find_predictor(plan, prepared, fit, rows.X, rows.y, xp.isnan(stage.scale), key)
    singletons = prepared.unsorted(prepared.singletons.flags)
    fitted_exactly = singletons | prepared.unsorted(_on_plane(panel, fit, residuals))
    fitted = _predictions(plan, predictor, rows, shared.columns)
    fitted = xp.where(fitted_exactly & ~xp.isnan(fitted), rows.y, fitted)
    return Outcome(
        stages=(stage._replace(fitted=fitted),),
        errors=errors,
        basis=panel.basis,
        survey=prepared.survey,
        constant=xp.zeros_like(panel.basis.aliased),  # A constant column is absorbed.
        replaced_start=replaced_starts(plan, given),
        rival=rival,
        absorbed=Absorbed(
            predictor=predictor,
            levels=prepared.structure.levels,
            redundant=prepared.structure.redundant,
            varying_slopes=prepared.structure.slopes,
            singletons=singletons,
            rejected=as_given(plan, _rejected_levels(panel, fit, residuals)),
            undetermined=undetermined,
        ),
    )


def run_panel(
    plan: Plan, data: Rows, given: Given, shared: _Shared, inspect: Inspect | None = None
) -> Outcome:
    def work(rows: Rows, given: Given, seed: Array) -> Outcome:
        own = shared._replace(seed=seed)
        if rows.X.shape[-1]:
            return _fit_members(plan, rows, own, given, inspect)
        rows, given = with_zero_column(rows), Given(scale=given.scale)
        return without_zero_column(_fit_members(plan, rows, own, given, inspect))

    return over_members(plan, work, data, given, shared.seed)


def fit_panel(
    plan: Plan,
    data: Rows,
    seed: Array,
    given: Given,
    inspect: Inspect | None,
    *,
    columns: AbsorbedColumns,
) -> Outcome:
    """As `fit_arrays`, on the engine that suits the arrays."""
    bk, shared = backend_of(seed), _Shared(seed=seed, columns=columns)
    if not bk.programs.compiles:
        return bk.programs.compiled(run_panel)(plan, data, given, shared, inspect)
    engine = bk.programs.engine_for(plan.engine, data, given, shared)
    constant_data, constant_given = bk.autodiff.stop_gradient((data, given))
    outcome = run_program(bk, engine, run_panel, plan, constant_data, constant_given, shared)
    if inspect is not None and not bk.is_traced(outcome.survey.total_count):
        inspect(outcome.survey)
    return bk.autodiff.without_derivative(outcome, (data, given), NO_PANEL_DERIVATIVE)
