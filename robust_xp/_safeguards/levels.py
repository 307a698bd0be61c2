"""Find the levels in which a fit rejects many rows, however the model is coded.

A *level* is a set of rows that the model can shift without moving the others, such as those of a
dummy. Its *direction* is the combination of the columns that does so, and is zero on other rows.
That need not be a column, as for a base level. It is usually one on the level's rows, but for a
level's own slope it is any *rare direction*: a combination that is zero on most rows.

1. Find the rows that the fit rejects. A search is worth while if they hold nearly half the sum of
   squares of some direction (`rejections_of`).
2. Draw some rejected rows as starts. Two power iterations with the Gram matrix of the rejected rows
   bring each towards the directions in which most is rejected.
3. Round each combination's values to zero or one, and regress those on the columns; a few times.
4. It is a level if its values off its own rows are as good as zero.
5. If they are only small, it may be a rare direction that is no indicator. Set its small values to
   zero and regress again, with an ever lower cut; then repeat the test of step 4.

Shapes: B fits of a batch, J candidate levels, p coefficients, m rows of the sample.
"""

from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._descent.exact import visible_scale
from robust_xp._descent.state import Solution
from robust_xp._maths import random
from robust_xp._maths.linalg import congruence, diagonal_matrix, ridged
from robust_xp._maths.random import Stream
from robust_xp._maths.scales import OUTLIER_CUTOFF, standardise
from robust_xp._preparation.basis import Rounding
from robust_xp._preparation.design import Design
from robust_xp._preparation.problem import Problem

MEMBERSHIP = 0.01
"""A row belongs to a level if its value is above this share of the level's typical value."""
_NOISE = 0.003
"""The root mean square that a level may have off its rows. The distant cluster of Hawkins, Bradu
and Kass's data, a set of leverage points and no level, has 0.02."""
_NEARLY_RARE = 0.05
"""The same for a combination that goes on to step 5."""
_CUTS = (0.3, 0.2, 0.1, 0.05, 0.02, MEMBERSHIP)
"""The cuts of step 5, as shares of the typical value."""
_INDICATOR_STEPS = 3
"""How often step 3 is taken."""
_MOST_STARTS = 64
_NEARLY_HALF = 0.45
"""The rejected share of a direction's sum of squares from which levels are searched for."""


class Levels(NamedTuple):
    """J candidates for each fit. Several may be the same level."""

    direction: Array  # (B, J, p): the change of coefficients that moves the level by one
    inside: Array  # (B, J, m): the counts of its rows, and zero elsewhere
    found: Array  # (B, J): whether the candidate is a level

    def rows_with(self, flags: Array) -> Array:
        """(B, J): the number of each level's rows that have the (B, 1 or J, m) flag."""
        xp = namespace_of(flags)
        return xp.vecdot(self.inside, xp.astype(flags, self.inside.dtype))

    @property
    def size(self) -> Array:
        """(B, J): the number of each level's rows."""
        return namespace_of(self.inside).sum(self.inside, axis=-1)


class Rejections(NamedTuple):
    """The rows of a sample that a fit rejects, and the directions that they take up."""

    design: Design  # Inside the fences
    unweighted: Design  # The same without precision weights, which are no part of a level
    coef: Array  # (B, 1, p)
    scale: Array  # (B, 1)
    u: Array  # (B, 1, m): residuals over the scale
    rejected: Array  # (B, 1, m)
    rejected_gram: Array  # (B, p, p)
    whole_gram: Array  # (B, p, p)
    has_rejected_direction: Array  # (B,): see `_NEARLY_HALF`


def rejections_of(
    problem: Problem, sample: Design, fit: Solution, cutoff: Array | float = OUTLIER_CUTOFF
) -> Rejections:
    """Step 1. A row is rejected if its residual is more than `cutoff` scales."""
    return _rejections(sample, fit, cutoff, problem.rounding, problem.basis.aliased)


@fused
def _rejections(
    design: Design, fit: Solution, cutoff: Array | float, rounding: Rounding, aliased: Array
) -> Rejections:
    bk = design.backend
    xp = bk.xp
    if design.within_fences is not None:
        design = replace(design.inside_fences(), counts=design.counted(design.within_fences))
    scale = visible_scale(rounding, fit)
    u = standardise(design.residuals(fit.coef), scale)
    rejected = xp.abs(u) > cutoff
    z = design.z if design.sqrt_weights is None else design.z / design.sqrt_weights
    unweighted = Design(columns=z, y=design.y, counts=design.counts)
    rejected_gram = unweighted.gram(design.counted(xp.astype(rejected, z.dtype)))[:, 0, ...]
    whole_gram = ridged(unweighted.plain_gram()[:, 0, ...], diagonal_matrix(aliased, z))
    return Rejections(
        design=design,
        unweighted=unweighted,
        coef=fit.coef,
        scale=scale,
        u=u,
        rejected=rejected,
        rejected_gram=rejected_gram,
        whole_gram=whole_gram,
        has_rejected_direction=~bk.linalg.is_definite(_NEARLY_HALF * whole_gram - rejected_gram),
    )


def candidate_count(p: int, m: int) -> int:
    """J: two starts for each of up to p levels, and two to spare."""
    return min(2 * p + 2, _MOST_STARTS, m)


class _Orthonormal(NamedTuple):
    """The sample with Z′Z = I, in which regressing on the columns is the one product Z′v."""

    design: Design
    whitening: Array  # (B, p, p): from the working rows to these

    def normalised(self, direction: Array) -> tuple[Array, Array]:
        """A combination and its values v, scaled to Σv⁴ = Σv²: an indicator's are then 0 and 1."""
        bk = self.design.backend
        xp = bk.xp
        values = self.design.fitted(direction)
        square = values * values
        fourth = xp.vecdot(self.design.counted(square), square) + bk.eps(values) ** 2
        factor = xp.sqrt(xp.vecdot(direction, direction) / fourth)[..., None]
        return direction * factor, values * factor

    @fused
    def towards_indicator(self, direction: Array) -> Array:
        """Step 3, once."""
        _, values = self.normalised(direction)
        indicator = namespace_of(values).astype(values > 0.5, direction.dtype)
        return self.design.project(self.design.counted(indicator))

    @fused
    def sparser(self, direction: Array, cut: Array) -> Array:
        """Step 5, at one cut."""
        xp = self.design.backend.xp
        _, values = self.normalised(direction)
        return self.design.project(self.design.counted(xp.where(xp.abs(values) > cut, values, 0.0)))

    @fused
    def tested(self, direction: Array) -> tuple[Levels, Array]:
        """Step 4: the candidates, and which of those that are no level should go on to step 5."""
        xp = self.design.backend.xp
        counts = self.design.counted(self.design.ones())
        direction, values = self.normalised(direction)

        def zero_elsewhere(cut: float, noise: float) -> tuple[Array, Array]:
            """The counts of the rows within `cut` of zero, and whether those are mere `noise`."""
            outside = self.design.counted(xp.astype(xp.abs(values) <= cut, values.dtype))
            n_outside = xp.sum(outside, axis=-1)
            # Any p − 1 rows can be made zero, and the zero combination is no level.
            plausible = (n_outside >= direction.shape[-1]) & (n_outside < xp.sum(counts, axis=-1))
            return outside, plausible & (xp.vecdot(outside * values, values) < noise**2 * n_outside)

        outside, found = zero_elsewhere(MEMBERSHIP, _NOISE)
        _, nearly_rare = zero_elsewhere(_CUTS[1], _NEARLY_RARE)
        levels = Levels(direction=direction @ self.whitening, inside=counts - outside, found=found)
        return levels, nearly_rare & ~found


@fused
def _starts(rejections: Rejections, key: Array, many: bool) -> tuple[_Orthonormal, Array]:
    """Step 2: the sample in orthonormal columns, and (B, J, p) combinations of unit length."""
    bk = backend_of(key)
    xp = bk.xp
    design = rejections.unweighted
    whitening = bk.linalg.inverse_root(rejections.whole_gram)
    rows = whitening @ design.z
    _, p, m = rows.shape
    # The eigenvalues of this matrix are the rejected shares of its eigenvectors.
    rejected_gram = congruence(whitening, rejections.rejected_gram)
    iterated = xp.matrix_transpose(rows) @ (rejected_gram @ rejected_gram)

    # Rows are drawn in proportion to their squared length, which is inverse to their level's size.
    # So each level with many rejected rows gets about as many starts.
    bits = random.quick_bits(random.word_of(key, Stream.LEVEL), bk.arange(m, key))
    rejected = design.counted(xp.astype(rejections.rejected, rows.dtype))[:, 0, :]
    priority = xp.vecdot(iterated, iterated) * rejected / random.uniform(bits, rows)
    count = candidate_count(p if many else min(p, 3), m)
    starts = bk.pick(iterated, bk.order.smallest(-priority, count))
    starts = starts / xp.sqrt(xp.vecdot(starts, starts) + bk.eps(rows) ** 2)[..., None]
    orthonormal = Design(columns=rows, y=design.y, counts=design.counts)
    return _Orthonormal(design=orthonormal, whitening=whitening), starts


def find_levels(rejections: Rejections, key: Array, many: bool = True) -> Levels:
    """Steps 2 to 5. Without `many`, the design is known to have only a few levels, all large."""
    bk = backend_of(key)
    rows, starts = _starts(rejections, key, many)
    direction = bk.repeat(_INDICATOR_STEPS, lambda _, now: rows.towards_indicator(now), starts)
    levels, nearly_rare = rows.tested(direction)

    def with_rare_directions(own: tuple[_Orthonormal, Array, Levels]) -> Levels:
        rows, direction, levels = own
        cuts = bk.asarray(_CUTS, starts, starts.dtype)
        sparse = bk.repeat(len(_CUTS), lambda j, now: rows.sparser(now, cuts[j]), direction)
        rare_directions, _ = rows.tested(sparse)
        return bk.choose(levels.found, levels, rare_directions)

    any_nearly_rare, own = bk.xp.any(nearly_rare, axis=-1), (rows, direction, levels)
    return bk.for_flagged(any_nearly_rare, with_rare_directions, own, levels, rare=True)


@fused
def best_disjoint(levels: Levels, merit: Array, eligible: Array, overlap: float = 0.0) -> Array:
    """(B, J): the `eligible` levels, less those that one of more `merit` overlaps.

    A level overlaps another when it has more than the share `overlap` of its own rows in it.
    Of two with equal merit, the earlier one stays.
    """
    bk = backend_of(merit)
    xp = bk.xp
    place = bk.arange(merit.shape[-1], merit)
    shared = levels.inside @ xp.matrix_transpose(levels.inside)
    overlaps = shared > overlap * xp.linalg.diagonal(shared)[:, None, :]
    other, own = merit[:, None, :], merit[:, :, None]
    other_is_better = (other > own) | ((other == own) & (place[None, :] < place[:, None]))
    return eligible & ~xp.any(overlaps & other_is_better & eligible[:, None, :], axis=-1)
