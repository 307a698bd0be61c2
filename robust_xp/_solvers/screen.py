"""Cheap, approximate steps on a stack of candidates, over rows of the sample."""

from dataclasses import dataclass
from typing import NamedTuple

from .._backends import Array, backend_of
from .._kernels.design import Design
from .._kernels.linalg import in_chunks, ridged
from .._kernels.losses import Bisquare
from .._kernels.scales import newton_factor
from .._kernels.tuning import NORMAL_MAD

_TABLE_ELEMENTS = 2**24


class Candidates(NamedTuple):
    coef: Array  # (B, T, p)
    scale: Array  # (B, T)


def joined(*stacks: Candidates) -> Candidates:
    xp = backend_of(stacks[0].scale).xp
    return Candidates(*(xp.concat(parts, axis=1) for parts in zip(*stacks, strict=True)))


def best(candidates: Candidates, count: int, order_by: Array | None = None) -> Candidates:
    """The `count` of least scale, in rising order."""
    bk = backend_of(candidates.scale)
    index = bk.smallest(candidates.scale if order_by is None else order_by, count)
    return Candidates(*(bk.pick(part, index) for part in candidates))


def repeats(close: Array) -> Array:
    """From (B, T, T) closeness of sorted candidates, those that a better one stands for."""
    bk = backend_of(close)
    place = bk.arange(close.shape[-1], close)
    return bk.xp.any(close & (place[None, :] < place[:, None]), axis=-1)


def best_distinct(candidates: Candidates, count: int, radius: float) -> Candidates:
    """As `best`, but those within `radius` scales of a better candidate come last."""
    bk = backend_of(candidates.scale)
    xp, stack = bk.xp, candidates.scale.shape[-1]
    coef, scale = ordered = best(candidates, min(stack, max(count, 256)))
    # Offsets from the best keep the expansion of the squared distance accurate.
    offset = coef - coef[:, :1, :]
    square = bk.dot(offset, offset)
    distance = square[:, :, None] + square[:, None, :] - 2 * (offset @ bk.transposed(offset))
    reach = radius * scale[:, None, :]
    stale = repeats(distance < reach * reach) | ~xp.isfinite(scale)
    place = bk.arange(scale.shape[-1], scale)
    return best(ordered, count, place + stack * xp.astype(stale, place.dtype))


def table_fits(design: Design) -> bool:
    members, p, m = design.z.shape
    return members * m * p * (p + 1) // 2 <= _TABLE_ELEMENTS


def tabulated(design: Design) -> Design:
    """Ready for many Gram matrices, by the table of products if that is not too large."""
    return design.tabulated() if table_fits(design) else design


@dataclass(frozen=True, eq=False)
class Screen:
    """Rows to judge candidates on."""

    design: Design
    loss: Bisquare
    mass: Array  # (B, 1 or T)
    share: Array  # (B, 1 or T): the scale equation's target for the mean of χ
    middle: Array = None  # (B, 1, 1): the rank of the residual that starts a scale

    def weighted_step(self, weights: Array, residuals: Array) -> Array:
        """The change of coefficients of one weighted fit for each row of weights."""
        bk, p = backend_of(weights), self.design.z.shape[1]

        def solved(weights: Array, right: Array, mass: Array) -> Array:
            floor = bk.eps(mass) ** 0.8 * mass[..., None, None] * bk.eye(p, mass)
            return bk.solve_trusted(ridged(self.design.gram(weights), floor), right[..., None])[
                ..., 0
            ]

        weights = self.design.counted(weights)
        return in_chunks(
            solved, (weights, self.design.project(weights * residuals), self.mass), p * p
        )

    def _bounded(self, scale: Array) -> Array:
        bk = backend_of(scale)
        return bk.at_least(scale, bk.eps(scale))

    def start(self, coef: Array) -> Candidates:
        """Each scale from the largest residual that it cannot reject: about the median."""
        bk = backend_of(coef)
        size = bk.xp.abs(self.design.residuals(coef))
        if self.design.counts is not None:
            size = bk.xp.where(self.design.counts > 0, size, bk.xp.inf)
        scale = self._bounded(bk.select(size, self.middle)[..., 0] / NORMAL_MAD)
        return Candidates(coef, bk.xp.where(bk.xp.isnan(scale), bk.xp.inf, scale))

    def _scale_sums(self, square: Array, scale: Array) -> tuple[Array, Array]:
        """Σχ, and the weights, each times its count."""
        a = self.loss.closeness(square, scale)
        weights = self.design.counted(a * a)
        return self.mass - backend_of(a).dot(weights, a), weights

    def rescaled(self, square: Array, scale: Array) -> Array:
        """Fast-S's own update of the scale, s·√(Σχ / ((n − p)B))."""
        bk, (chi, _) = backend_of(scale), self._scale_sums(square, scale)
        return self._bounded(scale * bk.xp.sqrt(bk.at_least(chi / (self.share * self.mass), 1e-6)))

    def refine(self, candidates: Candidates, steps: int, stretch: float = 1.0) -> Candidates:
        """Fast-S's steps: one update of the scale, then one weighted fit."""

        def step(_: int, now: Candidates) -> Candidates:
            residuals = self.design.residuals(now.coef)
            square = residuals * residuals
            scale = self.rescaled(square, now.scale)
            weights = self.loss.closeness(square, scale)
            weights *= weights
            return Candidates(now.coef + stretch * self.weighted_step(weights, residuals), scale)

        return backend_of(self.mass).repeat(steps, step, candidates)

    def solve_scales(self, candidates: Candidates, steps: int, reach: float = 2.0) -> Candidates:
        """Newton steps on each scale equation. A candidate that has failed gets infinity."""
        bk, target = backend_of(self.mass), self.share * self.mass
        square = self.design.residuals(candidates.coef)
        square *= square

        def step(_: int, scale: Array) -> Array:
            chi, weights = self._scale_sums(square, scale)
            slope = 6 * (bk.total(weights) - (self.mass - chi))  # Σχ′(u)u = 6Σa²(1 − a)
            factor = bk.at_least(newton_factor(chi, slope, target, reach), 1e-3)
            return self._bounded(scale * factor)

        scale = bk.repeat(steps, step, candidates.scale)
        return candidates._replace(scale=bk.xp.where(bk.xp.isnan(scale), bk.xp.inf, scale))


def sampling_margin(rows: Array, n_rows: Array) -> Array:
    """How far the share of outliers among `rows` random rows may exceed that among all."""
    bk = backend_of(rows)
    return 1.25 * bk.xp.sqrt(bk.at_least(1 / rows - 1 / n_rows, 0.0))


def screen_on(
    design: Design, m: int, loss: Bisquare, share: Array, drawn: Array, n_rows: Array
) -> Screen:
    """A screen of the first `m` rows. `share`, `drawn` and `n_rows` are (B, 1).

    A part of the data may hold more than its share of outliers, so its scale tolerates more.
    """
    bk = backend_of(share)
    counts = None if design.counts is None else design.counts[..., :m]
    part = Design(design.z[..., :m], design.y[..., :m], counts)
    rows = bk.at_most(drawn, float(m))
    margin = sampling_margin(rows, n_rows)
    # So many rows lie on the plane of an exact fit; the hundredth keeps rounding from adding one.
    middle = (rows * (1 - share - margin) - 0.01)[..., None]
    mass = rows if counts is None else bk.total(counts)
    return Screen(tabulated(part), loss, mass, share + margin, middle)
