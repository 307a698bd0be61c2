"""The rows of a fit with absorbed effects, as its solvers see them.

The model is y = Σ effect[level] + z′·slopes + error. Its coefficients are one vector: for each
factor in turn its effects and any varying slopes, and then the slopes of z.

Shapes: B fits of a batch, n rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._panel.factors import (
    Factor,
    LevelBlock,
    cut,
    each_block,
    minus_terms,
    ratio,
    split_by_term,
)
from robust_xp._panel.solver import Slopes, Term
from robust_xp._panel.varying import Absorbed
from robust_xp._preparation.basis import Basis, Rounding

_MORE_ROUNDING = 4.0
"""Than in a plain fit: the effects, and their removal from X, add rounding errors of their own."""


class PanelRounding(NamedTuple):
    """For coefficients that end with the slopes."""

    slopes: Rounding

    def floor(self, coef: Array) -> Array:
        first_slope = coef.shape[-1] - self.slopes.raw.shape[-1]
        return _MORE_ROUNDING * self.slopes.floor(coef[..., first_slope:])


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows in the working units. Per-row arrays are (B, 1, n), and finite on rows not in use."""

    absorbed: tuple[Absorbed, ...]
    """Each factor, followed by any varying slopes. That with the most levels, the *main* one, is
    first, and the rows are sorted by it."""
    slopes: Slopes
    """The regressors z, with the effects swept out of them once, and whitened."""
    y: Array
    counts: Array
    """What each row's loss is multiplied by; zero on rows not in use."""
    copies: Array
    """How many observations a row is: its count, but one under case weights."""
    sqrt_weights: Array | None
    """The square roots of the precision weights, which y and z do not hold."""
    basis: Basis
    residual_df: Array
    """(B, 1): the observations less the free effects and slopes."""
    other_parameters: Array
    """(B, 1): the number of free coefficients that do not belong to the main factor."""

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(term for term in self.absorbed if isinstance(term, Factor))

    def places(self, which: int) -> slice:
        """Those of the terms of factor number `which`: itself, and then its varying slopes."""
        starts = [at for at, term in enumerate(self.absorbed) if isinstance(term, Factor)]
        return slice(*[*starts, len(self.absorbed)][which : which + 2])

    def variables(self, which: int) -> tuple[Array, ...]:
        """Those of the varying slopes of factor number `which`."""
        terms = self.absorbed[self.places(which)]
        return tuple(term.variable for term in terms if term.variable is not None)

    @property
    def main(self) -> Factor:
        return self.factors[0]

    @property
    def z(self) -> Array:
        return self.slopes.z

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.absorbed, self.slopes)

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many coefficients each term has."""
        return tuple(term.size for term in self.terms)

    @property
    def rounding(self) -> PanelRounding:
        return PanelRounding(self.basis.rounding)

    @property
    def clipped_y(self) -> Array:
        """For least squares. Effects that began at an absurd size would lose their digits."""
        bk = backend_of(self.y)
        limit = bk.eps(self.y) ** -0.3
        return bk.xp.clip(self.y, -limit, limit)

    def split(self, coef: Array) -> tuple[Array, ...]:
        """One (B, 1, ·) vector as the coefficients of each term."""
        return split_by_term(self.terms, coef)

    def times_sqrt_weights(self, values: Array) -> Array:
        """Times the square roots of the precision weights."""
        return values if self.sqrt_weights is None else values * self.sqrt_weights

    def over_sqrt_weights(self, values: Array) -> Array:
        """Over the square roots of the precision weights."""
        return values if self.sqrt_weights is None else values / self.sqrt_weights

    def times_weights(self, values: Array) -> Array:
        """Times the precision weights."""
        return self.times_sqrt_weights(self.times_sqrt_weights(values))

    def shrinkage(self, outliers: Array | float = 0.0) -> Array:
        """(B, 1): the factor by which fitting the `other_parameters` has shrunk the residuals.

        It is √(1 + q/d), for q of those and d degrees of freedom. `outliers` take up to half of d.
        """
        xp = namespace_of(self.y)
        df = xp.maximum(self.residual_df - outliers, self.residual_df / 2)
        return xp.sqrt(1 + ratio(self.other_parameters, df))

    def residuals(self, coef: Array) -> Array:
        """Times the roots of the precisions, so that all have one scale."""
        return self.times_sqrt_weights(minus_terms(self.terms, self.y, self.split(coef)))

    def _part(self, block: LevelBlock) -> "Panel":
        rows = block.rows
        return replace(
            self,
            absorbed=(block.factor, *(term.part(rows) for term in self.absorbed[1:])),
            slopes=self.slopes.part(rows),
            y=self.y[..., rows],
            counts=self.counts[..., rows],
            copies=self.copies[..., rows],
            sqrt_weights=None if self.sqrt_weights is None else self.sqrt_weights[..., rows],
        )

    def over_blocks(self, work: Callable[..., tuple], coef: Array | None, *rows: Array) -> tuple:
        """`work(panel, coef, *rows)` on each block of main levels, with that block's part of each.

        `work` gives two results: arrays to concatenate along their last axis, and sums to add up.
        """
        main = self.main
        if not main.blocks:
            return work(self, coef, *rows)

        def on_block(block: LevelBlock) -> tuple:
            block_coef = None
            if coef is not None:
                parts = [coef[..., block.levels], coef[..., main.size :]]
                block_coef = main.backend.xp.concat(parts, axis=-1)
            return work(self._part(block), block_coef, *cut(rows, block.rows))

        return each_block(main, on_block)
