"""Starts that may beat the best fit so far, and that no random subsample is likely to have given.

- The fit with levels of a factor moved to better positions (`_safeguards/level_moves.py`).
- Least squares, if on the sample it has the smaller loss at the fit's scale.

Shapes: B fits of a batch, p coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, fused, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._safeguards.level_moves import TIE, moved_levels
from robust_xp._search.criterion import Criterion
from robust_xp._search.refinement import Refiner

_ROWS_BY_CHANCE = 2.0
"""For each coefficient: by the loss of so many rejected rows, a sample may favour either fit."""


class Challengers(NamedTuple):
    coef: Array  # (B, 2, p)
    worth_trying: Array  # (B, 2)
    has_no_levels: Array  # (B,): the rejected rows were searched for levels, and form none


@fused
def _has_smaller_loss(
    start: Array, fit: Solution, design: Design, loss: Loss, all_rows: bool
) -> Array:
    """(B,), for a (B, 1, p) start."""
    both = design.residuals(namespace_of(start).concat([fit.coef, start], axis=1))
    total = design.total(loss.rho(standardise(both, fit.scale)))
    margin = TIE if all_rows else _ROWS_BY_CHANCE * start.shape[-1]
    return total[:, 1] < total[:, 0] - margin * loss.max_rho


@dataclass(frozen=True, eq=False, kw_only=True)
class Challenges:
    problem: Problem
    criterion: Criterion
    refiner: Refiner
    """On the whole sample."""
    level_sample: Design
    has_rare_levels: Array  # (B,)
    least_squares: Array  # (B, 1, p)
    key: Array

    def to(self, fit: Solution, wanted: Array) -> Challengers:
        """For the (B,) fits that are `wanted`."""
        problem, loss, bk = self.problem, self.criterion.loss, self.problem.backend
        fit = self.criterion.at_scale_of_loss(fit, self.refiner, problem.rounding)
        coef, worth_trying, has_no_levels = moved_levels(
            problem, self.level_sample, fit, loss, wanted, self.has_rare_levels, self.key
        )
        try_least_squares = wanted & _has_smaller_loss(
            self.least_squares, fit, self.refiner.design, loss, problem.sample_is_whole
        )
        if bk.maybe(try_least_squares, wait=False):
            with_least_squares = bk.xp.concat([self.least_squares, coef[:, :1, :]], axis=1)
            coef = bk.choose(try_least_squares, with_least_squares, coef)
            worth_trying = worth_trying | try_least_squares[:, None]
        return Challengers(coef=coef, worth_trying=worth_trying, has_no_levels=has_no_levels)
