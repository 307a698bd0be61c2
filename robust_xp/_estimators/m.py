"""M-estimation: minimise Σρ(r/s), with s estimated from the residuals.

1. Start from least squares, or from the user's start.
2. Update the coefficients and the scale in turn, until both stand still.
3. With a loss that is not convex, pause now and then. If a level of a factor has lost most of its
   rows, go on from that level's majority (`_safeguards/lost_levels.py`).
4. If the scale is next to zero, see whether the fit is exact.

Shapes: B fits of a batch, T resamples of each, p coefficients.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import ClassVar

from robust_xp._backends import Array
from robust_xp._common.progress import announce
from robust_xp._descent.driver import Solver
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.newton_step import NewtonStep
from robust_xp._descent.restarts import Restarts, descend_with_restarts
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.scale_methods import Residuals, ScaleMethod
from robust_xp._descent.scale_rules import FixedScale, ReestimatedScale, ScaleRule
from robust_xp._descent.solved import Solved
from robust_xp._descent.state import Solution
from robust_xp._descent.task import Prepared, Task
from robust_xp._estimators.estimator import FEWEST_ROWS_PER_COEFFICIENT, Estimator, FitFacts
from robust_xp._estimators.m_stage import NEWTON_RADIUS
from robust_xp._maths.losses import Loss
from robust_xp._safeguards.distant_values import with_fences_if_needed
from robust_xp._safeguards.lost_levels import rescue_levels

_RELAX_CONVEX_AFTER, _RELAX_AFTER = 10, 200
"""Iterations after which an oscillating scale is relaxed. That might change which root is reached,
so it comes late unless the loss is convex, and has only one."""
_STEPS_BETWEEN_RESCUES = 20
"""A level without weight can drift for ever on rounding, so step 3 cannot await convergence."""
_MOST_RESCUES = 10
"""Each brings a level nearer by the digits of the precision: from 1e38, float32 needs five."""


def _rescues(prepared: Prepared, loss: Loss, key: Array) -> Restarts:
    def improve(fit: Solution, wanted: Array) -> tuple[Array, Array]:
        levels = prepared.sample.level_design
        coef, moved = rescue_levels(prepared.problem, levels, fit, loss, wanted[:, 0], key)
        return coef, moved[:, None]

    return Restarts(
        next_pause=lambda n_iter: n_iter + _STEPS_BETWEEN_RESCUES,
        improve=improve,
        most=_MOST_RESCUES,
    )


@dataclass(frozen=True, kw_only=True)
class MEstimator(Estimator):
    method = "m"
    no_derivative: ClassVar[str | None] = None
    has_warm_refit = True
    has_fast_bootstrap = True

    scale: ScaleMethod | None = None
    """None holds the scale that the user gives."""
    first_loss: Loss | None = None
    """A loss to converge with before `loss`."""
    hmat: bool = False

    @property
    def scale_method(self) -> ScaleMethod | None:
        return self.scale

    @property
    def adjusts_for_leverage(self) -> bool:
        return self.hmat

    @property
    def losses(self) -> tuple[Loss, ...]:
        return (self.loss,) if self.first_loss is None else (self.first_loss, self.loss)

    def _solver(self, data: RowsToFit, loss: Loss) -> Solver:
        rule: ScaleRule = FixedScale()
        radius = NEWTON_RADIUS / 2
        if self.scale is not None:
            rule = ReestimatedScale(
                method=self.scale,
                loss=loss,
                n=data.n,
                residual_df=data.residual_df,
                rounding=data.problem.rounding,
                relax_after=_RELAX_CONVEX_AFTER if loss.convex else _RELAX_AFTER,
            )
            if data.problem.sample_is_whole and not loss.convex:
                radius = 0.0  # A median of few residuals has kinks, and roots that lie close.
        step = NewtonStep.for_rows(data.rows, loss)
        return Solver(step=step, scale_rule=rule, newton_radius=radius, limits=data.limits)

    def _first_scale(self, data: RowsToFit, coef: Array, loss: Loss, near: Array | None) -> Array:
        """That of the start's residuals, sought from `near`; or `near` itself, if fixed."""
        if self.scale is None:
            assert near is not None
            return near
        residuals = Residuals(rows=data.rows, coef=coef, n=data.n, residual_df=data.residual_df)
        floor = data.problem.rounding.floor(coef)
        scale = self.scale.estimate(residuals, loss, near, floor)
        return data.problem.backend.xp.maximum(scale, floor)

    def _solve_inside_fences(self, task: Task) -> Solved:
        prepared = task.prepare()
        if self.hmat:
            prepared = prepared._replace(problem=prepared.problem.with_leverage())
        problem, coef, fixed = prepared.problem, prepared.start, task.given.scale
        data = RowsToFit.of_data(problem, task.wanted, task.limits)
        fixed = None if fixed is None else (fixed / problem.basis.scale_unit)[:, None]
        scale, iterations = self._first_scale(data, coef, self.losses[0], fixed), []

        for loss in self.losses:
            announce(f"{loss.name} loss")
            solver = self._solver(data, loss)
            start = solver.start(coef, scale, data.wanted)
            if loss.convex:
                fit = solver.descend(data.rows, start).solution
            else:
                rescues = _rescues(prepared, loss, task.key)
                fit = descend_with_restarts(solver, data.rows, start, rescues).solution
            coef, scale = fit.coef, fit.scale
            iterations.append(fit.n_iter)
        fit = fit._replace(n_iter=reduce(add, iterations))

        if self.scale is not None:
            fit = confirm_exact(problem, fit, self.scale.most_off_plane(data.n, data.residual_df))
        return prepared.solved(fit)

    def solve(self, task: Task) -> Solved:
        if self.loss.rejects and self.first_loss is None:
            return with_fences_if_needed(self._solve_inside_fences, task, breakdown=None)
        return self._solve_inside_fences(task)

    def refit(self, resamples: RowsToFit, pool: Array | None) -> tuple[Solution, ...]:
        (fit,), zeros = resamples.fit, resamples.problem.backend.xp.zeros_like(resamples.n)
        coef = fit.coef + zeros[..., None]
        scale = self._first_scale(resamples, coef, self.loss, fit.scale + zeros)
        solver = self._solver(resamples, self.loss)
        start = solver.start(coef, scale, resamples.wanted)
        return (solver.descend(resamples.rows, start).solution,)

    def has_few_rows(self, n: Array, p: Array) -> Array | None:
        rejects_readily = self.loss.rejects and self.scale is not None
        return n < FEWEST_ROWS_PER_COEFFICIENT * p if rejects_readily else None

    def settings(self, fit: FitFacts) -> dict[str, str]:
        settings = super().settings(fit)
        if self.first_loss is not None:
            settings["Loss"] = f"{self.first_loss.name}, then {settings['Loss']}"
        settings["Scale method"] = "fixed" if self.scale is None else self.scale.label
        return settings | ({"Leverage": "down-weighted (hmat)"} if self.hmat else {})
