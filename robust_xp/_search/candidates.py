"""Cheap, approximate steps on a stack of candidates, over rows of the sample."""

from dataclasses import dataclass
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import in_chunks, solve_normal_equations
from robust_xp._maths.losses import Bisquare, Loss
from robust_xp._maths.scales import newton_factor
from robust_xp._maths.tuning import NORMAL_MAD, at_normal
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem
from robust_xp._preparation.sampling import sampling_margin
from robust_xp._rows.source import picked

_MOST_RISE = 4.0
"""A candidate's scale rises by no more in a step."""
_SAME_OPTIMUM = 0.3
"""Candidates whose fitted values are within so many scales are taken to share an optimum."""
_COPY = 0.03
"""Refined candidates within so many scales are sure to share it."""
_FEWEST_PAIRED, _MOST_PAIRS = 128, 256**2
"""Candidates are compared in pairs. To bound memory, the later of very many meet only the best."""


class Candidates(NamedTuple):
    coef: Array  # (B, T, p)
    scale: Array  # (B, T)


def joined(*stacks: Candidates) -> Candidates:
    xp = namespace_of(stacks[0].scale)
    return Candidates(*(xp.concat(parts, axis=1) for parts in zip(*stacks, strict=True)))


@fused
def best(candidates: Candidates, count: int, order_by: Array | None = None) -> Candidates:
    """The `count` of least scale, in rising order."""
    bk = backend_of(candidates.scale)
    index = bk.order.smallest(candidates.scale if order_by is None else order_by, count)
    return picked(candidates, index)


@fused
def best_distinct(candidates: Candidates, count: int, *, mark: bool = False) -> Candidates:
    """As `best`, but those that are near a better candidate come last.

    With `mark`, those that are all but equal to a better one get an infinite scale.
    """
    bk = backend_of(candidates.scale)
    xp = bk.xp
    coef, scale = best(candidates, max(3 * count, _FEWEST_PAIRED))
    stack = scale.shape[-1]
    paired, place = min(stack, max(_MOST_PAIRS // stack, 1)), bk.arange(stack, scale)
    # Offsets from the best keep the expansion of the squared distance accurate.
    offset = coef - coef[:, :1, :]
    products = offset @ xp.matrix_transpose(offset[:, :paired, :])
    half, earlier = 0.5 * xp.vecdot(offset, offset), place[:paired] < place[:, None]
    beyond = half[:, :, None] - products

    def within(radius: float) -> Array:
        reach = (0.5 * radius**2 * scale * scale - half)[:, None, :paired]
        return xp.any((beyond < reach) & earlier, axis=-1)

    order = xp.where(within(_SAME_OPTIMUM), place + stack, place)
    scale = xp.where(within(_COPY), xp.inf, scale) if mark else scale
    return best(Candidates(coef, scale), count, xp.where(scale < xp.inf, order, 2 * stack))


@dataclass(frozen=True, eq=False)
class Trial:
    """Rows to try candidates on."""

    design: Design
    loss: Loss
    held: Array  # (B, 1 or T): the scale equation's target for Σ(1 − χ)
    rank: Array = None  # (B, 1, 1): that of the largest residual which a scale cannot reject
    shares: Array = None  # (B, 1, m): unequal counts, as so many rows

    def ranked(self, values: Array, rank: Array) -> Array:
        """(B, T, 1): about the value of that rank among the rows in use."""
        bk = self.design.backend
        xp = bk.xp
        counts = self.design.counts
        if counts is not None and self.shares is None:
            values = xp.where(counts > 0, values, xp.inf)
        return bk.order.select_roughly(values, rank, self.shares)

    def weighted_step(self, weights: Array, residuals: Array) -> Array:
        """The change of coefficients of one weighted fit for each row of counted weights."""
        design = self.design

        def solved(weights: Array, right: Array) -> Array:
            return solve_normal_equations(design.gram(weights), right, trusted=True)

        right = design.project(weights * residuals)
        return in_chunks(solved, (weights, right), design.z.shape[1] ** 2)

    def deciding_residual(self, coef: Array) -> Array:
        """(B, T): the size of the largest that a scale cannot reject, about the median."""
        return self.ranked(namespace_of(coef).abs(self.design.residuals(coef)), self.rank)[..., 0]

    @fused
    def start(self, coef: Array) -> Candidates:
        scale = self.deciding_residual(coef) / NORMAL_MAD
        return Candidates(coef, scale + backend_of(coef).eps(coef))

    def resume(self, coef: Array) -> Candidates:
        """As `start`, for candidates that take a step before they are compared."""
        return self.start(coef)

    def _rescaled(self, square: Array, scale: Array) -> tuple[Array, Array]:
        """One Newton step on the scale equation, and the counted weights before it."""
        assert isinstance(self.loss, Bisquare)
        bk = backend_of(scale)
        xp = bk.xp
        a = self.loss.closeness(square, scale)
        weights = self.design.counted(a * a)
        held = xp.vecdot(weights, a)
        slope = 6 * (xp.sum(weights, axis=-1) - held)  # Σχ′(u)u = 6Σa²(1 − a)
        return scale * newton_factor(self.held - held, slope, _MOST_RISE) + bk.eps(a), weights

    @fused
    def _step(self, now: Candidates, stretch: float) -> Candidates:
        """Fast-S's step: one weighted fit, and one update of the scale."""
        residuals = self.design.residuals(now.coef)
        scale, weights = self._rescaled(residuals * residuals, now.scale)
        return Candidates(now.coef + stretch * self.weighted_step(weights, residuals), scale)

    def refine(self, candidates: Candidates, steps: int, stretch: float = 1.0) -> Candidates:
        return self.design.backend.repeat(steps, lambda _, c: self._step(c, stretch), candidates)

    @fused
    def solve_scales(self, candidates: Candidates, steps: int) -> Candidates:
        """Newton steps on each scale equation. A candidate that has failed gets infinity."""
        bk = self.design.backend
        xp = bk.xp
        square = self.design.residuals(candidates.coef)
        square *= square
        scale = bk.repeat(steps, lambda _, s: self._rescaled(square, s)[0], candidates.scale)
        return Candidates(candidates.coef, xp.where(xp.isnan(scale), xp.inf, scale))


@dataclass(frozen=True, eq=False)
class TrimmedTrial(Trial):
    """For least trimmed squares: `held` is h, and a step is a concentration step."""

    def start(self, coef: Array) -> Candidates:
        return self.solve_scales(self.resume(coef), 1)

    def resume(self, coef: Array) -> Candidates:
        """A step needs no scale."""
        return Candidates(coef, namespace_of(coef).ones_like(coef[..., 0]))

    def _rescaled(self, square: Array, scale: Array) -> tuple[Array, Array]:
        bk = backend_of(square)
        xp = bk.xp
        normal = at_normal(self.loss)
        cut = self.ranked(square, self.rank)
        weights = self.design.counted(xp.astype(square <= cut, square.dtype))
        total = xp.vecdot(weights, square) - (xp.sum(weights, axis=-1) - self.held) * cut[..., 0]
        variance = xp.maximum(total, 0.0) / self.held * (normal.weight / normal.psi_squared)
        return xp.sqrt(variance) + bk.eps(square), weights

    def solve_scales(self, candidates: Candidates, steps: int) -> Candidates:
        return super().solve_scales(candidates, 1)


def trial_of(
    design: Design, loss: Loss, mass: Array, rows: Array, kept: Array, uneven: bool
) -> Trial:
    """On so many `rows` of that `mass`, of which a scale cannot reject the share `kept`."""
    shares = design.counted((rows / mass)[..., None]) if uneven else None
    # An exact fit has so many rows on its plane. The hundredth stops rounding from adding one.
    rank = (rows * kept - 0.01)[..., None]
    kind = Trial if isinstance(loss, Bisquare) else TrimmedTrial
    return kind(design, loss, mass * kept, rank, shares)


class Pool(NamedTuple):
    """The sample as the search sees it. Rows beyond the fences are outliers to any fit."""

    z: Array  # (B, p, m)
    y: Array  # (B, 1, m)
    counts: Array | None  # (B, 1, m)
    aliased: Array  # (B, p)
    drawn: Array  # (B, 1): the first so many rows are random ones in use
    n_rows: Array  # (B, 1): rows in use in the whole data
    share: Array  # (B, 1): the share of the rows that a scale may reject
    lots: Array = None  # (B, m): for unequal counts, each row about as often as its share of them

    @property
    def design(self) -> Design:
        return Design(self.z, self.y, self.counts)

    @fused
    def trial(self, design: Design, loss: Loss) -> Trial:
        """On the pool's first rows, which may hold more than their share of outliers."""
        xp = design.backend.xp
        rows = xp.minimum(self.drawn, float(design.y.shape[-1]))
        kept = 1 - self.share - sampling_margin(rows, self.n_rows)
        mass = rows if design.counts is None else xp.sum(design.counts, axis=-1)
        return trial_of(design, loss, mass, rows, kept, self.lots is not None)


def _lots(counts: Array, drawn: Array) -> Array:
    """The row at each of `drawn` even steps through the (B, m) counts."""
    bk = backend_of(counts)
    xp = bk.xp
    members, m = counts.shape
    running = xp.cumulative_sum(counts, axis=-1)
    ends = xp.astype(xp.floor(running * (drawn / running[:, -1:]) + 0.5), bk.index_dtype)
    ends = xp.maximum(xp.minimum(ends, m), 0) + (m + 1) * bk.arange(members, counts)[:, None]
    ends = xp.reshape(ends, (-1,))
    passed = bk.segments.sum(bk.full(ends.shape, 1.0, counts), ends, members * (m + 1))
    lots = xp.cumulative_sum(xp.reshape(passed, (members, m + 1)), axis=-1)[:, :m]
    return xp.minimum(xp.astype(lots, bk.index_dtype), m - 1)


def pool_of(
    problem: Problem, design: Design, drawn: Array, n_rows: Array, allowance: Array
) -> Pool:
    xp, y = problem.backend.xp, design.y
    if design.within_fences is not None:
        y = xp.where(design.within_fences > 0, y, problem.layout.far)
    share = allowance / problem.total_count[:, None]
    z, aliased = design.inside_fences().z, problem.basis.aliased
    lots = None
    if problem.source.counted:
        lots = _lots(design.counted(design.ones())[:, 0, :], drawn)
    return Pool(
        z, y, design.counts, aliased, drawn, xp.astype(n_rows, y.dtype)[:, None], share, lots
    )
