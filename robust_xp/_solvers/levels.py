"""Find the levels in which a fit rejects many rows, however the model is coded.

A level is a combination of the columns that is one on some rows and zero on the others. More
widely it is any rare direction: a combination that is zero on most rows. It need not be a column.
The search for one starts from a rejected row, and alternates between zeroing the small values of
a combination and projecting back on the columns.
"""

from typing import NamedTuple

from .._backends import Array, backend_of
from .._kernels import random
from .._kernels.design import Design
from .._kernels.linalg import choose, diagonal_matrix, ridged

OUTLIER_CUTOFF = 2.5
"""A row with a residual of more scales than this is rejected; the default of `Fit.outliers`."""
MEMBERSHIP = 0.01
"""A row belongs to a level from this share of the level's typical value."""
_NOISE = 0.003
"""The root mean square that a level may have off its rows. The distant cluster of Hawkins, Bradu
and Kass's data, a set of leverage points and no level, has 0.02."""
_CUTS = (0.3, 0.2, 0.1, 0.05, 0.02, MEMBERSHIP)
"""The shares below which values are zeroed, in turn."""
_INDICATOR_STEPS = 4
_MOST_SEEDS = 64
NEARLY_HALF = 0.45
"""The share of rejected rows from which a direction is searched for a broken level."""


class Levels(NamedTuple):
    """J candidates for each member. Several may be the same level."""

    direction: Array  # (B, J, p): the change of coefficients that moves the level by one
    inside: Array  # (B, J, m): one on its rows and zero elsewhere
    found: Array  # (B, J): whether the candidate is a level


class Frame(NamedTuple):
    """Rows without their precision weights, in coordinates where X′X is the identity."""

    rows: Array  # (B, p, m)
    root: Array  # (B, p, p): from the working coordinates to these
    rejected: Array  # (B, 1, m): one or zero
    rejected_gram: Array  # (B, p, p)
    crowded: Array  # (B,): whether some direction has nearly half of its mass rejected


def frame_of(design: Design, aliased: Array, rejected: Array) -> Frame:
    bk = backend_of(design.y)
    xp, z = bk.xp, design.z if design.root is None else design.z / design.root
    z = z if design.counts is None else z * xp.sqrt(design.counts)
    gram = z @ bk.transposed(z)
    root = bk.inverse_root(ridged(gram, diagonal_matrix(aliased, gram)))
    rows, rejected = root @ z, xp.astype(rejected, z.dtype)
    rejected_gram = (rows * rejected) @ bk.transposed(rows)
    # The factorisation fails just when an eigenvalue passes that share.
    slack = bk.cholesky(NEARLY_HALF * bk.eye(gram.shape[-1], gram) - rejected_gram)
    crowded = ~xp.all(bk.diagonal(slack) > 0, axis=-1) & xp.all(xp.isfinite(root), axis=(-2, -1))
    return Frame(rows, root, rejected, rejected_gram, crowded)


def _seeds(frame: Frame, key: Array) -> Array:
    """(B, J, p): rejected rows, drawn so that each level with many of them gets about as many."""
    bk, (_, p, m) = backend_of(key), frame.rows.shape
    xp = bk.xp
    # Each product turns a row towards the directions in which most is rejected.
    turned = frame.rejected_gram @ (frame.rejected_gram @ frame.rows)
    luck = random.uniform(random.subkey(key, random.Stream.LEVEL), bk.arange(m, key), turned)
    priority = xp.sum(turned * turned, axis=1) * frame.rejected[:, 0, :] / luck
    return bk.pick(bk.transposed(turned), bk.smallest(-priority, seed_count(p, m)))


def seed_count(p: int, m: int) -> int:
    return min(2 * p + 4, _MOST_SEEDS, m)


def find_levels(design: Design, frame: Frame, key: Array) -> Levels:
    bk = backend_of(key)
    xp, z = bk.xp, design.z if design.root is None else design.z / design.root
    rows, counts = frame.root @ z, design.counted(design.ones())
    back = bk.transposed(design.counted(rows))
    p, tiny = z.shape[1], bk.eps(z) ** 2

    def normalised(direction: Array) -> tuple[Array, Array]:
        """So that the values which carry the combination are about one."""
        values = direction @ rows
        square = values * values
        unit = xp.sqrt(bk.dot(direction, direction) / (design.total(square * square) + tiny))
        return direction * unit[..., None], values * unit[..., None]

    def sparser(turn: Array, direction: Array) -> Array:
        values = normalised(direction)[1]
        return xp.where(xp.abs(values) > cuts[turn], values, 0.0) @ back

    def as_indicator(_: Array, direction: Array) -> Array:
        return xp.astype(normalised(direction)[1] > 0.5, z.dtype) @ back

    def judged(direction: Array) -> Levels:
        direction, values = normalised(direction)
        inside = xp.astype(xp.abs(values) > MEMBERSHIP, z.dtype)
        off = counts * (1 - inside)
        n_off = bk.total(off)
        # Any p − 1 rows can be made zero.
        found = (bk.dot(off * values, values) < _NOISE**2 * n_off) & (n_off >= p)
        return Levels(direction @ frame.root, inside, found & (bk.dot(inside, counts) > 0))

    cuts, seeds = bk.asarray(_CUTS, z, z.dtype), _seeds(frame, key)
    seeds = seeds / xp.sqrt(bk.dot(seeds, seeds) + tiny)[..., None]
    level = judged(bk.repeat(_INDICATOR_STEPS, as_indicator, seeds))
    return choose(level.found, level, judged(bk.repeat(len(_CUTS), sparser, seeds)))


def row_counts(design: Design, levels: Levels, flags: Array) -> Array:
    """(B, J): the rows of each level that have the (B, 1 or J, m) flag."""
    bk = backend_of(flags)
    return bk.dot(levels.inside, design.counted(bk.xp.astype(flags, levels.inside.dtype)))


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
