"""A finished fit as its covariance sees it: what each row contributes at each stage.

Shapes: B fits of a batch, p coefficients, m rows of a block. All is in the working coordinates:
the rows z are whitened, and u = r/s.
"""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, namespace_of
from robust_xp._covariance.density import Window, density_window, error_terms
from robust_xp._descent.exact import plane_tolerance
from robust_xp._descent.state import Solution
from robust_xp._maths.losses import Loss
from robust_xp._maths.scales import scale_target, standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

OFF_PLANE = 1e15
"""Stands for the infinite u of a row that is off the plane of an exact fit."""


@dataclass(frozen=True, kw_only=True)
class Equations:
    """The estimating equations that one stage of an estimator solves: by default Σψ(u)z = 0."""

    loss: Loss
    solves_scale: bool = False
    """It is an S fit, and so also solves Σρ(u) = (n − p)·Eρ(Z)."""
    has_s_scale: bool = False
    """Its scale is that of the first stage, an S fit, whose error a sandwich then carries."""
    has_earlier_weights: bool = False
    """It solves Σw·u·z = 0 with the weights w of the stage before."""
    exist: bool = True
    """False if none is known, as for raw LTS. The stage then has no covariance, and no check."""


class RowTerms(NamedTuple):
    """Each (B, 1, m). They are not yet multiplied by the rows' counts (`Design.counted`)."""

    fitted: Array  # In scales
    u: Array
    rho: Array
    psi: Array
    weight: Array  # w = ψ(u)/u
    slope: Array  # ψ′(u); for the median loss, an estimate from the density of the errors
    gram_weight: Array  # The row's weight in M = Σw·zz′: w, but one for the median loss


class FinalFit(NamedTuple):
    equations: tuple[Equations, ...]
    stages: tuple[Solution, ...]
    basis: Basis
    n: Array  # (B, 1)
    p: Array  # (B, 1), without aliased columns
    n_rows: int  # Whether in use or not
    case_weights: bool  # Whether the rows' counts are survey weights, and not repetitions
    plane_tolerance: Array | None  # None if no fit is exact
    window: Window | None  # For the median loss

    @classmethod
    def of(
        cls,
        problem: Problem,
        equations: tuple[Equations, ...],
        stages: tuple[Solution, ...],
        *,
        may_be_exact: bool,
    ) -> "FinalFit":
        last = stages[-1]
        return cls(
            equations=equations,
            stages=stages,
            basis=problem.basis,
            n=problem.total_count[:, None],
            p=problem.rank[:, None],
            n_rows=problem.source.n,
            case_weights=problem.layout.case_weights,
            plane_tolerance=plane_tolerance(problem.rounding, last.coef) if may_be_exact else None,
            window=density_window(problem, equations[-1].loss, last.coef, last.scale),
        )

    def _standardised(self, design: Design, stage: Solution) -> tuple[Array, Array]:
        """Fitted values and residuals, in scales. An exact fit's residuals are zero or huge."""
        xp, fitted = namespace_of(stage.coef), design.fitted(stage.coef)
        if self.plane_tolerance is None:
            return standardise(fitted, stage.scale), standardise(design.y - fitted, stage.scale)
        scale = xp.where(stage.exact, 1.0, stage.scale)
        off_plane = xp.astype(~design.on_plane(stage.coef, self.plane_tolerance), fitted.dtype)
        u = standardise(design.y - fitted, scale)
        return standardise(fitted, scale), xp.where(
            stage.exact[..., None], OFF_PLANE * off_plane, u
        )

    def terms(self, design: Design, stage: int) -> RowTerms:
        fitted, u = self._standardised(design, self.stages[stage])
        loss = self.equations[stage].loss
        own = error_terms(
            loss, u, design.leverage_factor, self.window if loss.needs_density else None
        )
        return RowTerms(fitted=fitted, u=u, psi=own.weight * u, **own._asdict())

    def gram_weights(self, design: Design) -> Array:
        """Those of the last stage."""
        return self.terms(design, -1).gram_weight


class FittedBlock:
    """A block of rows at the fit. What several sums need is computed once."""

    def __init__(self, design: Design, fit: FinalFit) -> None:
        self.design, self.fit = design, fit
        self.xp = design.backend.xp
        self.terms = tuple(fit.terms(design, stage) for stage in range(len(fit.stages)))
        """For each stage."""
        self._whitened: Design | None = None
        self._squared_gram: Array | None = None

    @property
    def whitened(self) -> Design:
        """The design with its z at hand."""
        if self._whitened is None:
            self._whitened = self.design.whitened()
        return self._whitened

    def gram(self, weights: Array) -> Array:
        """(B, p, p): Σ weights·zz′, for any (B, 1, m) values. The user's own weights are applied
        here, and must not be in these."""
        return self.design.gram(self.design.counted(weights))[:, 0, ...]

    def meat(self, weights: Array) -> Array:
        """`gram`, for the variance of a sum over the rows, in which case weights are squared."""
        return self.gram(self.design.case_weighted(weights) if self.fit.case_weights else weights)

    def squared_gram(self) -> Array:
        """(B, p, p): X′X, with each row times its count, or the square of its case weight."""
        if self._squared_gram is None:
            design = self.design
            if self.fit.case_weights:
                self._squared_gram = self.meat(design.ones())
            else:
                self._squared_gram = design.plain_gram()[:, 0, ...]
        return self._squared_gram

    def s_scale_scores(self) -> Array:
        """(B, 1, m): ρ₀(u₀) less its mean, by which each row moves the scale of the S stage."""
        fit = self.fit
        mean = scale_target(fit.equations[0].loss, fit.n - fit.p) / fit.n
        return self.design.observed(self.terms[0].rho - mean[..., None])
