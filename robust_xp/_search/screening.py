"""On many rows each descent is costly, so the sample first rules out the finalists that it can.

1. Give each finalist a low, a middle and a high scale on the sample, by letting the scale reject
   more, as many, and fewer rows than in the data. That spans the sampling error in the
   outliers' share.
2. Rule out a finalist whose low scale is above another's high scale.
3. Rule out a finalist whose residuals are nearly all like those of a better one.

Shapes: B fits of a batch, T finalists for each, p coefficients, m rows of the sample.
"""

from robust_xp._backends import Array, backend_of, fused
from robust_xp._preparation.design import Design
from robust_xp._preparation.sampling import sampling_margin
from robust_xp._search.candidates import Candidates, joined
from robust_xp._search.criterion import DISTINCT_RESIDUALS, Criterion
from robust_xp._search.sample import SearchSample

_FEW_DIFFERENT = 0.005
"""Two fits are alike if they give distinct residuals to under this share of the rows."""
_REJECTED = 3 * DISTINCT_RESIDUALS
"""In scales. Residuals beyond this are alike, since both fits reject the row."""
_SCALE_STEPS = 5


def _three_scales(sample: SearchSample, finalists: Candidates, criterion: Criterion) -> Array:
    """(B, 3T): the low scales, then the middle ones, then the high ones."""
    xp, design = backend_of(sample.y).xp, sample.design
    margin, zeros = sampling_margin(sample.n_random, sample.n_all), xp.zeros_like(finalists.scale)
    shares = [sample.outlier_share + side * margin + zeros for side in (1, 0, -1)]
    outlier_share = xp.maximum(xp.concat(shares, axis=1), 0.5 * sample.outlier_share)
    n, unequal = design.total(design.ones()), design.counts is not None
    refiner = criterion.refiner(
        design, n, sample.n_random, 1 - outlier_share, unequal_counts=unequal
    )
    return refiner.rescale(joined(finalists, finalists, finalists), _SCALE_STEPS).scale


def _like_an_earlier_one(design: Design, u: Array, gap: float) -> Array:
    """(B, T), from the finalists' (B, T, m) residuals in scales."""
    bk = design.backend
    xp = bk.xp
    members, stack, m = u.shape
    u = xp.clip(u, -_REJECTED, _REJECTED)
    different = xp.astype(xp.abs(u[:, :, None, :] - u[:, None, :, :]) > gap, u.dtype)
    n_different = design.total(xp.reshape(different, (members, stack * stack, m)))
    alike = n_different < _FEW_DIFFERENT * design.total(design.ones())
    rank = bk.arange(stack, u)
    return xp.any(xp.reshape(alike, (-1, stack, stack)) & (rank[None, :] < rank[:, None]), axis=-1)


@fused
def screened(
    sample: SearchSample, finalists: Candidates, criterion: Criterion
) -> tuple[Candidates, Array]:
    """The finalists with those first that are not ruled out, and (B, T) flags of those."""
    bk = backend_of(finalists.scale)
    xp = bk.xp
    stack = finalists.scale.shape[-1]
    scales = _three_scales(sample, finalists, criterion)
    by_low_scale = xp.argsort(scales[:, :stack])
    coef = bk.pick(finalists.coef, by_low_scale)
    low, middle, high = (
        bk.pick(scales[:, j * stack : (j + 1) * stack], by_low_scale) for j in range(3)
    )

    design, rank = sample.design, bk.arange(stack, coef)
    _, p, m = sample.z.shape
    u = design.residuals(coef) / low[:, :1, None]
    alike = _like_an_earlier_one(design, u, criterion.distinct_residuals(p, m))
    ruled_out = (alike | ~(low <= xp.min(high, axis=-1, keepdims=True))) & (rank > 0)

    order = xp.argsort(xp.where(ruled_out, rank + stack, rank))
    # If the sample has too many outliers by chance, the middle scale has broken down.
    scale = xp.minimum(middle, 2 * low)
    ordered = Candidates(coef=bk.pick(coef, order), scale=bk.pick(scale, order))
    return ordered, ~bk.pick(ruled_out, order)
