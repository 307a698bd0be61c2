"""Starts that do not depend on drawing a clean subsample.

At p = 50 hardly any random subsample is clean, but a cluster of outliers makes the data skewed or
heavy-tailed along some direction. Power iterations find such directions in the whitened (z, y),
at the price of two products a step. The half of the rows away from the tail is then fitted.
"""

from .._backends import Array, backend_of
from .._kernels.linalg import ridged
from .screen import Screen


def direction_count(p: int) -> int:
    return min(max(2 * p, 8), 64)


def _whitened(points: Array, share: Array) -> Array:
    """(B, q, m) points, centred and whitened under (B, 1, m) weights that sum to one."""
    bk = backend_of(points)
    centred = points - bk.dot(points, share)[..., None]
    gram = (centred * share) @ bk.transposed(centred)
    return bk.inverse_root(ridged(gram, bk.eps(gram) * bk.eye(gram.shape[-1], gram))) @ centred


def _pursue(points: Array, share: Array, directions: Array, skewed: int) -> Array:
    """Projections on local maxima of skewness (the first `skewed`) or of kurtosis."""
    bk = backend_of(points)
    xp = bk.xp
    weighted = bk.transposed(points * share)

    def projected(directions: Array) -> Array:
        length = xp.sqrt(bk.dot(directions, directions) + 1e-30)
        return (directions / length[..., None]) @ points

    def step(_: int, directions: Array) -> Array:
        projection = projected(directions)
        # Clipping makes a cluster count for more than a single distant row.
        right = bk.clip(projection[:, :skewed, :], -1.0, 2.2)
        both = bk.clip(projection[:, skewed:, :], -2.2, 2.2)
        pull = xp.concat([right * right, both * (both * both - 2)], axis=1)
        return pull @ weighted

    return projected(bk.repeat(min(3 + points.shape[1] // 3, 12), step, directions))


def half_sample_fits(screen: Screen) -> Array:
    """(B, T, p) least-squares fits of halves of the rows."""
    design = screen.design
    bk = backend_of(design.y)
    xp, (_, p, m) = bk.xp, design.z.shape
    points = xp.concat([design.z, design.y], axis=1)
    square = xp.sum(points * points, axis=1, keepdims=True)
    radius = 16.0 * p + 32
    pull_in = radius / bk.at_least(square, radius)
    share = design.counted(design.ones()) / screen.mass[..., None]
    points = _whitened(points * xp.sqrt(pull_in), share)

    skewed = min(direction_count(p), m)
    rows = bk.transposed(points[..., :skewed])
    seeds = xp.concat([rows, rows[:, : max(skewed // 4, 1), :]], axis=1)
    projection = _pursue(points, share, seeds, skewed)
    residual = points[:, p:, :]
    outlyingness = xp.concat(
        [
            projection[:, :skewed, :],
            xp.abs(projection[:, skewed:, :]),
            xp.abs(residual),
            xp.abs(design.y),
            xp.sum(points * points, axis=1, keepdims=True),
            square,
        ],
        axis=1,
    )
    half = screen.middle + 1
    if design.counts is not None:
        outlyingness = xp.where(design.counts > 0, outlyingness, xp.inf)
    inside = xp.astype(outlyingness <= bk.select(outlyingness, half), points.dtype)
    return screen.weighted_step(inside * pull_in, design.y)
