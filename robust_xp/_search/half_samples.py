"""Starts that do not depend on drawing a clean subsample.

At p = 50 hardly any random subsample is clean, but a cluster of outliers makes the data skewed or
heavy-tailed along some direction. Power iterations find such directions in the whitened (z, y),
at the price of two products a step. The half of the rows away from the tail is then fitted.
"""

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._maths.linalg import ridged
from robust_xp._search.candidates import Trial

_USUAL_LENGTHS = 4
"""Points are pulled in to this many times the usual length, so that none hides the others."""
_CLIP = 2.2
"""Projections are clipped here, which makes a cluster count for more than a single distant row."""


def direction_count(p: int) -> int:
    return min(max(2 * p, 8), 64)


def _whitened(points: Array, share: Array) -> Array:
    """(B, q, m) points, centred and whitened under (B, 1, m) weights that sum to one."""
    bk = backend_of(points)
    xp = bk.xp
    centred = points - xp.vecdot(points, share)[..., None]
    gram = (centred * share) @ xp.matrix_transpose(centred)
    return (
        bk.linalg.inverse_root(ridged(gram, bk.eps(gram) * bk.eye(gram.shape[-1], gram))) @ centred
    )


def _pursue(points: Array, share: Array, directions: Array, skewed: int) -> Array:
    """Projections on local maxima of skewness (the first `skewed`) or of kurtosis."""
    bk = backend_of(points)
    xp = bk.xp
    weighted = xp.matrix_transpose(points * share)

    def projected(directions: Array) -> Array:
        length = xp.sqrt(xp.vecdot(directions, directions) + 1e-30)
        return (directions / length[..., None]) @ points

    def step(_: int, directions: Array) -> Array:
        projection = projected(directions)
        right = xp.clip(projection[:, :skewed, :], -1.0, _CLIP)
        both = xp.clip(projection[:, skewed:, :], -_CLIP, _CLIP)
        pull = xp.concat([right * right, both * (both * both - 2)], axis=1)
        return pull @ weighted

    return projected(bk.repeat(min(3 + points.shape[1] // 3, 12), step, directions))


@fused
def half_sample_fits(trial: Trial) -> Array:
    """(B, T, p) least-squares fits of halves of the rows."""
    design = trial.design
    xp = namespace_of(design.y)
    _, p, m = design.z.shape
    points = xp.concat([design.z, design.y], axis=1)
    square = xp.sum(points * points, axis=1, keepdims=True)
    radius = _USUAL_LENGTHS**2 * (p + 2.0)
    pull_in = radius / xp.maximum(square, radius)
    share = design.counted(design.ones()) / design.total(design.ones())[..., None]
    points = _whitened(points * xp.sqrt(pull_in), share)

    skewed = min(direction_count(p), m)
    rows = xp.matrix_transpose(points[..., :skewed])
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
    inside = xp.astype(outlyingness <= trial.ranked(outlyingness, trial.rank + 1), points.dtype)
    return trial.weighted_step(design.counted(inside * pull_in), design.y)
