"""Find the levels in which a fit rejects many rows, however the model is coded.

A level is a combination of the columns that is one on some rows and zero on the others. More
widely it is any rare direction: a combination that is zero on most rows. It need not be a column.
The search for one starts from a rejected row, and alternates between rounding the values of a
combination and projecting back on the columns.
"""

from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._descent.exact import visible_scale
from robust_xp._maths import random
from robust_xp._maths.linalg import choose, congruence, diagonal_matrix, ridged
from robust_xp._maths.random import Stream
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

MEMBERSHIP = 0.01
"""A row belongs to a level from this share of the level's typical value."""
_NOISE = 0.003
"""The root mean square that a level may have off its rows. The distant cluster of Hawkins, Bradu
and Kass's data, a set of leverage points and no level, has 0.02."""
_NEARLY_RARE = 0.05
"""The same for a first approximation to a rare direction that is not an indicator."""
_CUTS = (0.3, 0.2, 0.1, 0.05, 0.02, MEMBERSHIP)
"""The shares below which the values of such a direction are zeroed, in turn."""
_INDICATOR_STEPS = 3
_MOST_SEEDS = 64
_NEARLY_HALF = 0.45
"""The share of rejected rows from which a direction is searched for a broken level."""


class Levels(NamedTuple):
    """J candidates for each member. Several may be the same level."""

    direction: Array  # (B, J, p): the change of coefficients that moves the level by one
    inside: Array  # (B, J, m): the counts of its rows, and zero elsewhere
    found: Array  # (B, J): whether the candidate is a level

    def count(self, flags: Array) -> Array:
        """(B, J): the rows of each level that have the (B, 1 or J, m) flag."""
        xp = namespace_of(flags)
        return xp.vecdot(self.inside, xp.astype(flags, self.inside.dtype))

    @property
    def size(self) -> Array:
        return namespace_of(self.inside).sum(self.inside, axis=-1)


class Rejections(NamedTuple):
    """The rows of a sample that a fit rejects, and the directions that they take up."""

    design: Design  # Inside the fences
    rows: Design  # The same without precision weights, which are no part of a level
    scale: Array  # (B, 1)
    u: Array  # (B, 1, m)
    rejected: Array
    gram: Array  # (B, p, p), of the rejected rows
    whole: Array  # Of all
    crowded: Array  # (B,): whether nearly half of some direction's sum of squares is rejected


def rejections_of(
    problem: Problem, sample: Design, fit: Solution, cutoff: Array = OUTLIER_CUTOFF
) -> Rejections:
    return _rejections(sample, fit, cutoff, problem.rounding, problem.basis.aliased)


@fused
def _rejections(
    design: Design, fit: Solution, cutoff: Array, rounding: Rounding, aliased: Array
) -> Rejections:
    bk = design.backend
    xp = bk.xp
    if design.within_fences is not None:
        design = replace(design.inside_fences(), counts=design.counted(design.within_fences))
    scale = visible_scale(rounding, fit)
    u = standardise(design.residuals(fit.coef), scale)
    rejected = xp.abs(u) > cutoff
    z = design.z if design.sqrt_weights is None else design.z / design.sqrt_weights
    rows = Design(z, design.y, design.counts)
    gram = rows.gram(design.counted(xp.astype(rejected, z.dtype)))[:, 0, ...]
    whole = ridged(rows.plain_gram()[:, 0, ...], diagonal_matrix(aliased, z))
    crowded = ~bk.linalg.is_definite(_NEARLY_HALF * whole - gram)
    return Rejections(design, rows, scale, u, rejected, gram, whole, crowded)


def seed_count(p: int, m: int) -> int:
    return min(2 * p + 2, _MOST_SEEDS, m)


class _Whitened(NamedTuple):
    """The rows in coordinates where projecting on the columns is one product."""

    design: Design
    root: Array  # (B, p, p): the whitening

    def normalised(self, direction: Array) -> tuple[Array, Array]:
        """A combination and its values, scaled so that those which carry it are about one."""
        bk = self.design.backend
        xp = bk.xp
        values = self.design.fitted(direction)
        square = values * values
        fourth = xp.vecdot(self.design.counted(square), square) + bk.eps(values) ** 2
        unit = xp.sqrt(xp.vecdot(direction, direction) / fourth)[..., None]
        return direction * unit, values * unit

    @fused
    def as_indicator(self, direction: Array) -> Array:
        inside = self.design.backend.xp.astype(self.normalised(direction)[1] > 0.5, direction.dtype)
        return self.design.project(self.design.counted(inside))

    @fused
    def sparser(self, direction: Array, cut: Array) -> Array:
        xp, values = self.design.backend.xp, self.normalised(direction)[1]
        return self.design.project(self.design.counted(xp.where(xp.abs(values) > cut, values, 0.0)))

    @fused
    def judged(self, direction: Array) -> tuple[Levels, Array]:
        """The candidates, and which of those that are no level are nearly a rare direction."""
        xp = self.design.backend.xp
        counts = self.design.counted(self.design.ones())
        direction, values = self.normalised(direction)

        def quiet(cut: float, noise: float) -> tuple[Array, Array]:
            """The counts of the rows within `cut` of zero, and whether these are nearer still."""
            off = self.design.counted(xp.astype(xp.abs(values) <= cut, values.dtype))
            number = xp.sum(off, axis=-1)
            # Any p − 1 rows can be made zero, and the zero combination is no level.
            plausible = (number >= direction.shape[-1]) & (number < xp.sum(counts, axis=-1))
            return off, plausible & (xp.vecdot(off * values, values) < noise**2 * number)

        off, found = quiet(MEMBERSHIP, _NOISE)
        nearly = quiet(_CUTS[1], _NEARLY_RARE)[1] & ~found
        return Levels(direction @ self.root, counts - off, found), nearly


@fused
def _seeds(rejections: Rejections, key: Array, many: bool) -> tuple[_Whitened, Array]:
    bk = backend_of(key)
    xp = bk.xp
    design = rejections.rows
    root = bk.linalg.inverse_root(rejections.whole)
    rows = root @ design.z
    _, p, m = rows.shape
    # Each product turns a row towards the directions in which most is rejected. Seeds are drawn
    # so that each level with many rejected rows gets about as many.
    turn = congruence(root, rejections.gram)
    turned = xp.matrix_transpose(rows) @ (turn @ turn)
    luck = random.uniform(
        random.quick_bits(random.word_of(key, Stream.LEVEL), bk.arange(m, key)), rows
    )
    rejected = design.counted(xp.astype(rejections.rejected, rows.dtype))[:, 0, :]
    priority = xp.vecdot(turned, turned) * rejected / luck
    seeds = bk.pick(turned, bk.order.smallest(-priority, seed_count(p if many else min(p, 3), m)))
    seeds = seeds / xp.sqrt(xp.vecdot(seeds, seeds) + bk.eps(rows) ** 2)[..., None]
    return _Whitened(Design(rows, design.y, design.counts), root), seeds


def find_levels(rejections: Rejections, key: Array, many: bool = True) -> Levels:
    """Without `many`, the design is known to have only a few levels, and large ones."""
    bk = backend_of(key)
    rows, seeds = _seeds(rejections, key, many)
    direction = bk.repeat(_INDICATOR_STEPS, lambda _, now: rows.as_indicator(now), seeds)
    levels, nearly = rows.judged(direction)

    def with_rare_directions() -> Levels:
        cuts = bk.asarray(_CUTS, seeds, seeds.dtype)
        sparse = bk.repeat(len(_CUTS), lambda j, now: rows.sparser(now, cuts[j]), direction)
        return choose(levels.found, levels, rows.judged(sparse)[0])

    return bk.when(nearly, with_rare_directions, levels, rare=True)


@fused
def best_disjoint(levels: Levels, merit: Array, eligible: Array, overlap: float = 0.0) -> Array:
    """(B, J): the `eligible` levels, less those that one of more `merit` overlaps.

    A level overlaps another when it has more than the share `overlap` of its own rows in it.
    """
    bk = backend_of(merit)
    xp = bk.xp
    place = bk.arange(merit.shape[-1], merit)
    shared = levels.inside @ xp.matrix_transpose(levels.inside)
    overlaps = shared > overlap * xp.linalg.diagonal(shared)[:, None, :]
    other, own = merit[:, None, :], merit[:, :, None]
    ahead = (other > own) | ((other == own) & (place[None, :] < place[:, None]))
    return eligible & ~xp.any(overlaps & ahead & eligible[:, None, :], axis=-1)
