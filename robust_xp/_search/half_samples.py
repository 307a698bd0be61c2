"""Starts that do not depend on drawing a subsample free of outliers.

At p = 50 hardly any random subsample is clean. But a cluster of outliers makes the data skewed or
heavy-tailed along some direction.

1. Whiten the points (z, y), after shrinking the longest ones.
2. From some of the points as first directions, climb by power iterations to local maxima of
   skewness, and of kurtosis. Each iteration takes two matrix products.
3. For each direction, fit least squares to the half of the rows that is away from the tail. Do the
   same for the halves with the least |residual|, the least |y|, and the least length.

Shapes: B fits of a batch, T directions, q = p + 1 coordinates of a point, m rows.
"""

from robust_xp._backends import Array, backend_of, fused
from robust_xp._maths.linalg import ridged
from robust_xp._search.refinement import Refiner

_USUAL_LENGTHS = 4
"""Points are shrunk to this many times the usual length, so that none hides the others."""
_CLIP = 2.2
"""Projections are clipped here, which makes a cluster count for more than a single distant row."""


def _whitened(points: Array, share: Array) -> Array:
    """(B, q, m) points, centred and whitened under (B, 1, m) weights that sum to one."""
    bk = backend_of(points)
    xp = bk.xp
    centred = points - xp.vecdot(points, share)[..., None]
    gram = (centred * share) @ xp.matrix_transpose(centred)
    floor = bk.eps(gram) * bk.eye(gram.shape[-1], gram)
    return bk.linalg.inverse_root(ridged(gram, floor)) @ centred


def _projections(points: Array, share: Array, directions: Array, n_skewed: int) -> Array:
    """(B, T, m). The first `n_skewed` directions climb to skewness, and the others to kurtosis."""
    bk = backend_of(points)
    xp = bk.xp
    weighted = xp.matrix_transpose(points * share)

    def projected(directions: Array) -> Array:
        length = xp.sqrt(xp.vecdot(directions, directions) + 1e-30)
        return (directions / length[..., None]) @ points

    def step(_: int, directions: Array) -> Array:
        projection = projected(directions)
        one_tail = xp.clip(projection[:, :n_skewed, :], -1.0, _CLIP)
        two_tails = xp.clip(projection[:, n_skewed:, :], -_CLIP, _CLIP)
        gradients = [one_tail * one_tail, two_tails * (two_tails * two_tails - 2)]
        return xp.concat(gradients, axis=1) @ weighted

    return projected(bk.repeat(min(3 + points.shape[1] // 3, 12), step, directions))


@fused
def half_sample_fits(refiner: Refiner, round_number: Array | int) -> Array:
    """(B, T, p). Each round of a search climbs from other points."""
    design = refiner.design
    xp = design.backend.xp
    _, p, m = design.z.shape
    points = xp.concat([design.z, design.y], axis=1)
    squared_length = xp.sum(points * points, axis=1, keepdims=True)
    longest = _USUAL_LENGTHS**2 * (p + 2.0)
    shrinkage = longest / xp.maximum(squared_length, longest)
    share = design.counted(design.ones()) / design.total(design.ones())[..., None]
    points = _whitened(points * xp.sqrt(shrinkage), share)

    n_skewed = min(max(2 * p, 8), 64, m)
    first_rows = (design.backend.arange(n_skewed, points) + round_number * n_skewed) % m
    first_points = xp.matrix_transpose(xp.take(points, first_rows, axis=-1))
    directions = xp.concat([first_points, first_points[:, : max(n_skewed // 4, 1), :]], axis=1)
    projection = _projections(points, share, directions, n_skewed)
    outlyingness = xp.concat(
        [
            projection[:, :n_skewed, :],
            xp.abs(projection[:, n_skewed:, :]),
            xp.abs(points[:, p:, :]),  # Whitening has made the last coordinate a residual.
            xp.abs(design.y),
            xp.sum(points * points, axis=1, keepdims=True),
            squared_length,
        ],
        axis=1,
    )
    in_half = outlyingness <= refiner.value_at_rank(outlyingness, refiner.cutoff_rank + 1)
    weights = design.counted(xp.astype(in_half, points.dtype) * shrinkage)
    return refiner.weighted_fit(weights, design.y)
