"""Least trimmed squares, with reweighting.

1. The *raw* fit minimises the sum of the h smallest squared residuals
   (`_search/trimmed_criterion.py`).
2. Fit least squares to the rows within 2.24 of its scales.
3. The scale is those rows' standard deviation, corrected for the trimming.

Shapes: B fits of a batch, T resamples of each.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, to_host
from robust_xp._common.progress import announce
from robust_xp._common.spans import span
from robust_xp._covariance.final_fit import Equations
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.state import Solution
from robust_xp._estimators.estimator import FitFacts
from robust_xp._estimators.searching import SearchingEstimator
from robust_xp._maths.linalg import solve_normal_equations
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import standardise
from robust_xp._maths.trimming import FLAGGING, subset_size
from robust_xp._preparation.design import Design
from robust_xp._search.trimmed_criterion import TrimmedCriterion


class _Kept(NamedTuple):
    gram: Array
    n: Array  # (B, T)
    n_left_out: Array


class _LeastSquares(NamedTuple):
    coef: Array
    square: Array  # (B, T): the sum of squared residuals before the last correction


def _fit_kept_rows(data: RowsToFit, raw: Solution) -> tuple[_Kept, _LeastSquares]:
    """Step 2."""

    def is_kept(design: Design) -> Array:
        return FLAGGING.weight(standardise(design.residuals(raw.coef), raw.scale))

    def count(design: Design) -> _Kept:
        weight = is_kept(design)
        return _Kept(
            gram=design.gram(design.counted(weight)),
            n=design.total(weight),
            n_left_out=design.total(1 - weight),
        )

    kept = data.rows.reduce(count)

    def corrected(_: Array, now: _LeastSquares) -> _LeastSquares:
        def sums(design: Design) -> tuple[Array, Array]:
            residuals = is_kept(design) * design.residuals(now.coef)
            return design.project(design.counted(residuals)), design.total(residuals * residuals)

        gradient, square = data.rows.reduce(sums)
        step = solve_normal_equations(kept.gram, gradient, trusted=True)
        return _LeastSquares(coef=now.coef + step, square=square)

    # The first correction gives the fit, and the later ones remove its rounding errors.
    corrections = 4 if data.problem.layout.single else 3
    first = _LeastSquares(coef=raw.coef, square=kept.n)
    return kept, data.problem.backend.repeat(corrections, corrected, first)


@dataclass(frozen=True, kw_only=True)
class LTSEstimator(SearchingEstimator):
    method = "lts"
    no_derivative = (
        "an LTS fit has no useful derivative: it jumps as rows enter and leave its subset. "
        "Differentiate fit_mm or fit_smdm instead, or hold the data constant with "
        "differentiable=False or jax.lax.stop_gradient"
    )
    lacks_statistics = frozenset({"rw2_consistent", "deviance", "aicr", "bicr"})
    least_rows_advice = (
        'LTS needs more than twice as many rows as coefficients, so use method="smdm" or fewer '
        "columns"
    )

    loss: Loss = FLAGGING
    reweighted: bool = True

    @property
    def criterion(self) -> TrimmedCriterion:
        assert isinstance(self.search.criterion, TrimmedCriterion)
        return self.search.criterion

    @property
    def equations(self) -> tuple[Equations, ...]:
        raw = Equations(loss=self.loss, exist=False)
        return (raw, Equations(loss=self.loss, has_earlier_weights=True))[: 1 + self.reweighted]

    def later_stages(self, data: RowsToFit, first: Solution) -> tuple[Solution, ...]:
        if not self.reweighted:
            return ()
        announce("reweighting")
        problem, bk = data.problem, data.problem.backend
        xp = bk.xp
        kept, (coef, square) = _fit_kept_rows(data, first)
        deviation, floor = (
            xp.sqrt(square / xp.maximum(kept.n - 1, 1.0)),
            problem.rounding.floor(coef),
        )
        factor = self.criterion.scale_factor(problem, data.n, kept.n, reweighted=True)
        scale = xp.where(kept.n_left_out > 0, factor, 1.0) * deviation
        exact = deviation <= floor
        fit = first._replace(coef=coef, scale=xp.where(exact, floor, scale), exact=exact)
        if data.rows is problem.rows:  # A replicate is not worth the passes.
            fit = confirm_exact(problem, fit, kept.n_left_out)._replace(
                not_converged=first.not_converged
            )
        return (bk.choose(first.exact, first, fit),)

    @classmethod
    def least_rows(cls, p: Array | int) -> Array | int:
        """On fewer, the small-sample factors of the scales are not known."""
        return 2 * p + 1

    def first_stage(self) -> "LTSEstimator | None":
        return replace(self, reweighted=False) if self.reweighted else None

    @property
    def title(self) -> str:
        return f"LTS, {'reweighted' if self.reweighted else 'raw'}"

    @property
    def remark_on_errors(self) -> str:
        if not self.reweighted:
            return "The raw fit has no standard errors; the bootstrap gives some."
        return (
            "These standard errors ignore that the rows were chosen by their residuals, and 95% "
            "intervals cover only 70 to 90%. For inference use the bootstrap, or an MM or SMDM fit."
        )

    def settings(self, fit: FitFacts) -> dict[str, str]:
        keep = self.criterion.keep
        h = subset_size(to_host(fit.n)[..., None], to_host(fit.p)[..., None], keep)
        return {
            "Squares summed": f"{span(h)} (keep = {keep:g})",
            "Reweighting": f"rows within {self.loss.c:.3g} raw scales"
            if self.reweighted
            else "none",
            "Breakdown": f"{self.criterion.breakdown:.3g}",
            "Search": self.search_words(fit),
        }
