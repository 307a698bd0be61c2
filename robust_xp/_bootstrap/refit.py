"""Replicates that solve the estimator's equations again: from starts near the fit, or from scratch.

Shapes: B fits of a batch, T replicates of each, n rows.
"""

from dataclasses import dataclass, replace

from robust_xp._backends import Array
from robust_xp._backends.placement import Placement
from robust_xp._backends.trees import tree_map
from robust_xp._bootstrap.replicates import Draw, Replicates, Resampler, inverse_if_regular
from robust_xp._common.status import Status
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Given
from robust_xp._fitting.plan import Plan
from robust_xp._fitting.run import run_fit
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._rows.source import Rows


@dataclass(frozen=True, eq=False, kw_only=True)
class WarmRefit:
    """By the estimator's own `refit`, in the working coordinates."""

    plan: Plan
    problem: Problem
    stages: tuple[Solution, ...]
    pool: Array | None

    def _resamples(self, resampler: Resampler, replicates: Array) -> RowsToFit:
        problem, fit, stack = self.problem, self.stages[-1], replicates.shape[0]
        xp = problem.backend.xp
        # Holding the products of pairs of columns pays only for many Gram matrices.
        with_products = problem.source.keeps_views and stack > fit.coef.shape[-1]

        def resampled(design: Design) -> Design:
            design = design.with_pair_products() if with_products else design.whitened()
            return resampler.draw(design, replicates).applied(design, fit.coef)

        rows = problem.rows.view(resampled)
        n = rows.reduce(lambda design: design.total(design.ones()))
        n = xp.broadcast_to(n, (fit.coef.shape[0], stack))
        enough_rows = n > self.plan.estimator.least_rows(problem.rank[:, None]) - 0.5
        return RowsToFit(
            problem=problem,
            rows=rows,
            n=n,
            wanted=enough_rows & ~fit.exact & xp.isfinite(fit.scale),
            limits=self.plan.limits,
            fit=self.stages,
            differ_in_y=resampler.scheme.keeps_rows,
        )

    def __call__(self, resampler: Resampler, replicates: Array) -> Replicates:
        resamples, loss = self._resamples(resampler, replicates), self.plan.estimator.loss
        stages = self.plan.estimator.refit(resamples, self.pool)
        last = stages[-1]

        def weighted_gram(design: Design) -> Array:
            u = standardise(design.residuals(last.coef), last.scale)
            weight = loss.weight(
                u if design.leverage_factor is None else u / design.leverage_factor
            )
            return design.gram(design.counted(weight)) / loss.peak_weight

        _, determined = inverse_if_regular(resamples.rows.reduce(weighted_gram), self.problem)
        return Replicates(
            coef=last.coef,
            scale=self.problem.backend.xp.where(last.exact, 0.0, last.scale),
            converged=resamples.wanted & ~last.not_converged & determined,
            first_coef=stages[0].coef,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FreshFit:
    """Each replicate as an independent fit of its resample, in the user's units."""

    plan: Plan
    problem: Problem
    rows: Rows
    fitted: Array  # (B, n)
    given: Given
    seed: Array

    def _resampled_rows(self, resampler: Resampler, replicates: Array) -> Rows:
        xp, unit = self.problem.backend.xp, self.problem.basis.y_unit[:, None, None]

        def draw_in_user_units(design: Design) -> Draw:
            draw = resampler.draw(design, replicates)
            if draw.residuals is None:
                return draw
            of_row = unit if design.sqrt_weights is None else unit / design.sqrt_weights
            return Draw(residuals=draw.residuals * of_row)

        draw = self.problem.rows.map(draw_in_user_units)
        data = tree_map(lambda a: a[:, None, ...], self.rows._replace(extra=None))
        if draw.counts is not None:
            return data._replace(counts=draw.counts)
        y, fitted = xp.astype(data.y, self.fitted.dtype), self.fitted[:, None, :]
        residuals = draw.residuals if draw.signs is None else draw.signs * (y - fitted)
        return data._replace(y=xp.where(xp.isfinite(y), fitted + residuals, y))

    def __call__(self, resampler: Resampler, replicates: Array) -> Replicates:
        plan, xp, aliased = self.plan, self.problem.backend.xp, self.problem.basis.aliased
        inner = replace(
            plan.without_errors(),
            estimator=plan.estimator.for_fresh_fit(self.problem.source.n, aliased.shape[-1]),
            layout=replace(plan.layout, has_missing_rows=True),
            placement=Placement(row_axes=plan.placement.row_axes),
        )
        given = tree_map(lambda a: a[:, None, ...], self.given)
        outcome = run_fit(inner, self._resampled_rows(resampler, replicates), given, self.seed)
        stage = outcome.stages[-1]
        same_columns = xp.all(outcome.basis.aliased == aliased[:, None, :], axis=-1)
        converged = (stage.status <= int(Status.EXACT_FIT)) & same_columns
        return Replicates(
            coef=stage.coef,
            scale=stage.scale,
            converged=converged,
            first_coef=outcome.stages[0].coef,
        )
