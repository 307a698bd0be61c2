"""Find the levels in which a fit rejects many rows, however the model is coded.

A level is a combination of the columns that is one on some rows and zero on the others. More
widely it is any rare direction: a combination that is zero on most rows. It need not be a column.
The search for one starts from a rejected row, and alternates between rounding the values of a
combination and projecting back on the columns.
"""

from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of
from robust_xp._descent.descent import Solution
from robust_xp._descent.exact import visible_scale
from robust_xp._maths import random
from robust_xp._maths.linalg import choose, congruence, diagonal_matrix, ridged
from robust_xp._maths.random import Stream
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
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
        bk = backend_of(flags)
        return bk.dot(self.inside, bk.xp.astype(flags, self.inside.dtype))

    @property
    def size(self) -> Array:
        return backend_of(self.inside).total(self.inside)


class Rejections:
    """The rows of a sample that a fit rejects, and the directions that they take up."""

    def __init__(
        self, problem: Problem, design: Design, fit: Solution, cutoff: Array = OUTLIER_CUTOFF
    ) -> None:
        bk, aliased = problem.backend, problem.basis.aliased
        if design.near is not None:
            design = replace(design.inside_fences(), counts=design.counted(design.near))
        self.design, self.scale = design, visible_scale(problem.rounding, fit)
        self.u = standardise(design.residuals(fit.coef), self.scale)
        self.rejected = bk.xp.abs(self.u) > cutoff
        z = design.z if design.root is None else design.z / design.root
        self.rows = Design(z, design.y, design.counts)
        """Precision weights are no part of a level."""
        self.flags = bk.xp.astype(self.rejected, z.dtype)
        self.gram = self.rows.gram(design.counted(self.flags))[:, 0, ...]
        self.whole = ridged(self.rows.plain_gram()[:, 0, ...], diagonal_matrix(aliased, z))
        self.crowded = ~bk.is_definite(_NEARLY_HALF * self.whole - self.gram)
        """(B,): whether nearly half of some direction's sum of squares is on rejected rows."""


def seed_count(p: int, m: int) -> int:
    return min(2 * p + 2, _MOST_SEEDS, m)


def find_levels(rejections: Rejections, key: Array, many: bool = True) -> Levels:
    """Without `many`, the design is known to have only a few levels, and large ones."""
    bk, design = backend_of(key), rejections.rows
    xp, root = bk.xp, bk.inverse_root(rejections.whole)
    rows, counts = root @ design.z, design.counted(design.ones())
    (_, p, m), back, tiny = rows.shape, bk.transposed(design.counted(rows)), bk.eps(rows) ** 2

    # Each product turns a row towards the directions in which most is rejected. Seeds are drawn
    # so that each level with many rejected rows gets about as many.
    turn = congruence(root, rejections.gram)
    turned = bk.transposed(rows) @ (turn @ turn)
    luck = random.uniform(
        random.quick_bits(random.word_of(key, Stream.LEVEL), bk.arange(m, key)), rows
    )
    priority = bk.dot(turned, turned) * (rejections.flags * counts)[:, 0, :] / luck
    seeds = bk.pick(turned, bk.smallest(-priority, seed_count(p if many else min(p, 3), m)))

    def normalised(direction: Array) -> tuple[Array, Array]:
        """So that the values which carry the combination are about one."""
        values = direction @ rows
        square = values * values
        fourth = bk.dot(design.counted(square), square)
        unit = xp.sqrt(bk.dot(direction, direction) / (fourth + tiny))[..., None]
        return direction * unit, values * unit

    def as_indicator(_: Array, direction: Array) -> Array:
        return xp.astype(normalised(direction)[1] > 0.5, rows.dtype) @ back

    def sparser(step: Array, direction: Array) -> Array:
        values = normalised(direction)[1]
        return (
            xp.where(xp.abs(values) > bk.asarray(_CUTS, rows, rows.dtype)[step], values, 0.0) @ back
        )

    def quiet(values: Array, cut: float, noise: float) -> tuple[Array, Array]:
        """The counts of the rows within `cut` of zero, and whether these are nearer still."""
        off = design.counted(xp.astype(xp.abs(values) <= cut, rows.dtype))
        number = bk.total(off)
        # Any p − 1 rows can be made zero, and the zero combination is no level.
        plausible = (number >= p) & (number < bk.total(counts))
        return off, plausible & (bk.dot(off * values, values) < noise**2 * number)

    def judged(direction: Array, values: Array) -> Levels:
        off, found = quiet(values, MEMBERSHIP, _NOISE)
        return Levels(direction @ root, counts - off, found)

    seeds = seeds / xp.sqrt(bk.dot(seeds, seeds) + tiny)[..., None]
    direction, values = normalised(bk.repeat(_INDICATOR_STEPS, as_indicator, seeds))
    levels = judged(direction, values)

    def with_rare_directions() -> Levels:
        rare = judged(*normalised(bk.repeat(len(_CUTS), sparser, direction)))
        return choose(levels.found, levels, rare)

    nearly = quiet(values, _CUTS[1], _NEARLY_RARE)[1] & ~levels.found
    return bk.when(nearly, with_rare_directions, levels)


def best_disjoint(levels: Levels, merit: Array, eligible: Array, overlap: float = 0.0) -> Array:
    """(B, J): the `eligible` levels, less those that one of more `merit` overlaps.

    A level overlaps another when it has more than the share `overlap` of its own rows in it.
    """
    bk = backend_of(merit)
    place = bk.arange(merit.shape[-1], merit)
    shared = levels.inside @ bk.transposed(levels.inside)
    overlaps = shared > overlap * bk.diagonal(shared)[:, None, :]
    other, own = merit[:, None, :], merit[:, :, None]
    ahead = (other > own) | ((other == own) & (place[None, :] < place[:, None]))
    return eligible & ~bk.xp.any(overlaps & ahead & eligible[:, None, :], axis=-1)
