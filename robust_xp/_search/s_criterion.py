"""The criterion of S-estimation: the s that solves Σρ(r/s) = (n − p)·Eρ(Z), for a bounded ρ."""

from dataclasses import dataclass

from robust_xp._backends import Array, backend_of
from robust_xp._descent.driver import Solver
from robust_xp._descent.newton_step import NewtonStep
from robust_xp._descent.scale_rules import SScale
from robust_xp._descent.state import Limits
from robust_xp._maths.losses import Bisquare, Loss
from robust_xp._maths.scales import newton_factor, scale_target
from robust_xp._maths.tuning import breakdown_of, with_breakdown
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.level_moves import TIE
from robust_xp._search.criterion import Criterion
from robust_xp._search.refinement import Refiner

_NEWTON_RADIUS = 0.3
"""In scales. Any optimum of the S scale will do, so Newton's method may take over early."""
_MOST_RISE = 4.0
"""The factor by which a candidate's scale rises, if it is so small that Newton's step fails."""


@dataclass(frozen=True, eq=False, kw_only=True)
class BisquareRefiner(Refiner):
    """With a = 1 − (u/c)², or zero beyond c, the bisquare's weight is a², and ρ/max ρ is 1 − a³.

    The scale equation is then Σa³ = `inliers`.
    """

    loss: Bisquare

    def reweigh(self, squared_residuals: Array, scale: Array) -> tuple[Array, Array]:
        bk = backend_of(scale)
        xp = bk.xp
        a = self.loss.closeness(squared_residuals, scale)
        weights = self.design.counted(a * a)
        cubes = xp.vecdot(weights, a)
        slope = 6 * (xp.sum(weights, axis=-1) - cubes)  # Of Σa³ in log s
        return scale * newton_factor(self.inliers - cubes, slope, _MOST_RISE) + bk.eps(a), weights


@dataclass(frozen=True, kw_only=True)
class SCriterion(Criterion):
    rho: Loss
    stage_name = "S stage"
    refiner_class = BisquareRefiner
    tie = 3 * TIE  # A change of TIE in Σχ changes s by under 3·TIE/n of itself.

    @property
    def loss(self) -> Loss:
        return self.rho

    @property
    def refining_loss(self) -> Loss:
        """The bisquare stands in for other losses, which take longer and rank much the same."""
        return self.rho if isinstance(self.rho, Bisquare) else with_breakdown(self.breakdown)

    @property
    def breakdown(self) -> float:
        return breakdown_of(self.rho)

    def most_outliers(self, n: Array, p: Array) -> Array:
        return self.breakdown * (n - p)

    def solver(self, problem: Problem, n: Array, limits: Limits) -> Solver:
        target = scale_target(self.rho, n - problem.rank[:, None])
        return Solver(
            step=NewtonStep.for_rows(problem.rows, self.rho),
            scale_rule=SScale(rounding=problem.rounding, target=target),
            newton_radius=_NEWTON_RADIUS,
            limits=limits,
        )
