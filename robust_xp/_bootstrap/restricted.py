"""The fit under restrictions, at the scale of the fit without them.

1. Take Newton's step from the fit to the restrictions. It raises each row's residual u by some t.
2. Take a few steps of reweighted least squares within the restrictions. That gives each row's ψ₀.
3. Sum the curvature W = Σh·zz′ there, where h is ψ′. If that is too small in some direction, as it
   may be away from an optimum, h is the weight w.

Under a very false hypothesis the restricted fit would reject the very rows that contradict it, and
the test would lose its power. So where t is large the weights are those at u plus a part of t, and
h turns into w by degrees. In the end it is a fit by least squares with fixed weights.

Shapes: B fits of a batch, p coefficients, q restrictions, m rows of a block. All is in scales.
"""

import functools
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._bootstrap.linearisation import FitPoint, Linearisation
from robust_xp._covariance.density import ErrorTerms, error_terms
from robust_xp._covariance.influence import weighted_root
from robust_xp._maths.linalg import congruence, diagonal_matrix
from robust_xp._maths.scales import standardise
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

_STEPS = 3
"""The test's own step allows for what they leave, to first order."""
_FURTHEST, _FURTHEST_SHARE = 1.5, 1 / 3
"""The typical t that weights follow: in scales, and as a share of the loss's constant. So far out,
most regular rows still have over half their weight."""
_LEAST_CURVATURE = 0.3
"""In any direction, as a share of its mean. With less, a test on few rows over-rejects."""


class Restricted(NamedTuple):
    point: FitPoint  # The fit without restrictions
    contrasts: Array  # (B, q, p)
    shift: Array  # (B, 1, p): from the restricted coefficients to the fit's
    share: Array  # (B, 1, 1): the part of that shift which the weights follow
    damping: Array  # (B, 1, 1): h is ψ′ + damping·(w − ψ′)
    root: Array  # (B, p, p): the T for which T·W·T′ is the identity, but for aliased columns

    @property
    def bread(self) -> Array:
        """W⁻¹."""
        return backend_of(self.root).xp.matrix_transpose(self.root) @ self.root

    def weighed(self, design: Design) -> tuple[Array, ErrorTerms]:
        """(B, 1, m) ψ₀, and the terms of the loss that it comes from."""
        point, t = self.point, design.fitted(self.shift)
        u = standardise(design.residuals(point.coef), point.scale)
        terms = error_terms(point.loss, u + self.share * t, design.leverage_factor, point.density)
        return terms.weight * (u + t), terms

    def terms(self, design: Design) -> tuple[Array, Array]:
        """ψ₀ and h, not yet times the counts."""
        psi, terms = self.weighed(design)
        return psi, terms.slope + self.damping * (terms.gram_weight - terms.slope)


def _step(bread: Array, contrasts: Array, free: Array, distance: Array) -> Array:
    """(B, 1, p): the nearest to the `free` step that moves the contrasts by that distance."""
    bk = backend_of(bread)
    xp = bk.xp
    short = distance[..., None] - contrasts @ xp.matrix_transpose(free)
    multipliers = bk.linalg.solve(congruence(contrasts, bread), short)
    return free + xp.matrix_transpose(multipliers) @ contrasts @ bread


def _share_followed(problem: Problem, point: FitPoint, shift: Array) -> Array:
    """(B, 1, 1), from the typical t of the rows that the shift moves."""
    xp, loss = problem.backend.xp, point.loss
    if loss.convex:  # No row loses its influence.
        return xp.ones_like(shift[..., :1])
    unit = xp.max(xp.abs(shift), axis=-1, keepdims=True)
    direction = shift / xp.where(unit > 0, unit, 1.0)

    def sums(design: Design) -> tuple[Array, Array]:
        square = design.fitted(direction) ** 2
        weighted = point.terms(design).weight * square
        return design.total(weighted), design.total(weighted * square)

    squares, fourths = problem.rows.reduce(sums)
    typical = unit * xp.sqrt(fourths / squares)[..., None]
    furthest = min(_FURTHEST, _FURTHEST_SHARE * loss.c)
    return xp.where(typical > furthest, furthest / typical, 1.0)


class _Sums(NamedTuple):
    score: Array  # (B, 1, p): Σψ₀·z
    gram: Array  # (B, p, p): Σw·zz′
    curvature: Array  # Σψ′·zz′


def _sums(design: Design, fit: Restricted) -> _Sums:
    psi, terms = fit.weighed(design)
    return _Sums(
        score=design.project(design.counted(psi)),
        gram=design.gram(design.counted(terms.gram_weight))[:, 0, ...],
        curvature=design.gram(design.counted(terms.slope))[:, 0, ...],
    )


def restricted_fit(
    problem: Problem, linear: Linearisation, contrasts: Array, distance: Array
) -> Restricted:
    """The (B, q) `distance` is that of the fit's (B, q, p) contrasts from their values."""
    bk, aliased, point = problem.backend, problem.basis.aliased, linear.point
    xp = bk.xp
    shift = _step(linear.bread, contrasts, xp.zeros_like(point.coef), distance)
    share = _share_followed(problem, point, shift)
    fit = Restricted(
        point=point, contrasts=contrasts, shift=shift, share=share, damping=share, root=linear.bread
    )
    # The weights of the median loss lie on a few rows, so reweighting would hardly move.
    for _ in range(0 if point.loss.needs_density else _STEPS):
        sums = problem.rows.reduce(functools.partial(_sums, fit=fit))
        bread = fit._replace(root=weighted_root(sums.gram, aliased)).bread
        step = _step(bread, contrasts, -sums.score @ bread, xp.zeros_like(distance))
        fit = fit._replace(shift=fit.shift + step)

    _, gram, curvature = problem.rows.reduce(functools.partial(_sums, fit=fit))
    mean = xp.linalg.trace(curvature) / xp.linalg.trace(gram)
    margin = curvature - _LEAST_CURVATURE * mean[:, None, None] * gram
    curves = (mean > 0) & bk.linalg.is_definite(margin + diagonal_matrix(aliased, margin))
    damping = xp.where(curves[:, None, None], 1 - share, 1.0)
    root = weighted_root(curvature + damping * (gram - curvature), aliased)
    return fit._replace(damping=damping, root=root)
