"""The rows of a fit with absorbed effects, as its solvers see them."""

from collections.abc import Callable
from dataclasses import dataclass

from robust_xp._backends import Array, namespace_of
from robust_xp._panel.factors import (
    Block,
    Factor,
    cut,
    each_block,
    less,
    ratio,
)
from robust_xp._panel.solver import Slopes, Term
from robust_xp._preparation.basis import Basis


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows in the working units. Per-row arrays are (B, 1, n), and finite on rows not in use."""

    factors: tuple[Factor, ...]
    """That with the most levels, the *main* one, first. The rows are sorted by it."""
    slopes: Slopes
    """The regressors z, less some effects and whitened."""
    y: Array
    counts: Array
    copies: Array
    """How many observations a row is: its count, but one under case weights."""
    sqrt_weights: Array | None
    """The square roots of the precision weights, which y and z do not hold."""
    basis: Basis
    residual_df: Array
    """(B, 1): the observations less the free effects and slopes."""
    spent: Array
    """(B, 1): how many of those are not effects of the main factor."""

    @property
    def main(self) -> Factor:
        return self.factors[0]

    @property
    def z(self) -> Array:
        return self.slopes.z

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.factors, self.slopes)

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many coefficients each term has."""
        return (*(factor.size for factor in self.factors), self.z.shape[1])

    def split(self, coef: Array) -> tuple[Array, ...]:
        """One (B, 1, ·) vector as the coefficients of each term."""
        parts, start = [], 0
        for size in self.sizes:
            parts.append(coef[..., start : start + size])
            start += size
        return tuple(parts)

    def rooted(self, values: Array) -> Array:
        return values if self.sqrt_weights is None else values * self.sqrt_weights

    def unrooted(self, values: Array) -> Array:
        return values if self.sqrt_weights is None else values / self.sqrt_weights

    def precise(self, values: Array) -> Array:
        return self.rooted(self.rooted(values))

    def shrinkage(self, outliers: Array | float = 0.0) -> Array:
        """How many times too small the fit leaves the differences within main levels."""
        xp = namespace_of(self.y)
        return xp.sqrt(
            1 + ratio(self.spent, xp.maximum(self.residual_df - outliers, self.residual_df / 2))
        )

    def residuals(self, coef: Array) -> Array:
        """Times the roots of the precisions, so that all have one scale."""
        return self.rooted(less(self.terms, self.y, self.split(coef)))

    def over_blocks(self, work: Callable[..., tuple], coef: Array | None, *rows: Array) -> tuple:
        """`work(panel, coef, *rows)` with runs of whole main levels; see `over_blocks`."""
        main, xp = self.main, self.main.backend.xp
        if not main.blocks:
            return work(self, coef, *rows)

        def on_block(block: Block) -> tuple:
            factors = block.factor, *(factor.part(block.rows) for factor in self.factors[1:])
            y, counts, copies, root = cut(
                (self.y, self.counts, self.copies, self.sqrt_weights), block.rows
            )
            slopes = self.slopes.part(block.rows)
            part = Panel(
                factors, slopes, y, counts, copies, root, self.basis, self.residual_df, self.spent
            )
            own = (
                None
                if coef is None
                else xp.concat([coef[..., block.levels], coef[..., main.size :]], axis=-1)
            )
            return work(part, own, *cut(rows, block.rows))

        return each_block(main, on_block)
