"""Which columns of a fit need a fence, and where it should stand.

A *fence* is a distance from a column's centre: values within it are *near*, the others *distant*.
Distant values may be codes for missing data, such as 1e12. A fit that passes through those has a
slope of about zero, and so leaves the effect of the near values in its residuals.

1. Sort each column's distances, and look for empty gaps. Place two candidate fences, in the lowest
   gap and in the highest; without a gap, both stand at a fixed number of spreads.
2. Split each column at its fence, and regress the fit's residuals on all the parts. The z of the
   near part measures the effect that the fit has missed.
3. Grade the evidence for each fence as conclusive, strong or weak (see `_Evidence`).
4. Propose the fences of the highest grade that leave out no more rows than the fit may reject.

Shapes: B fits of a batch, p coefficients, m rows of the sample. An axis of 2 after B is that of
the two candidate fences.
"""

from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._maths.linalg import apply, inverse
from robust_xp._maths.losses import Bisquare
from robust_xp._maths.scales import standardise
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.design import Design, make_design
from robust_xp._preparation.layout import centred
from robust_xp._preparation.location import ROUNDING_UNITS, least_majority
from robust_xp._preparation.precondition import SurveyedRows
from robust_xp._preparation.sampling import sampling_margin
from robust_xp._rows.source import Block, Rows

_FENCE_SPREADS = 100.0
"""Where the fence stands in a column without a gap."""
_GAP = 1e5
"""Two distances from the centre in this ratio, with none between them, make a gap. With the
width of the near values themselves, that puts a code about a million spreads out."""
_MOST_GAPS = 2
"""Rounding noise, true values and codes make two. More are the tail of a curve, such as a peak."""
_CLEAR_Z, _CERTAIN_Z = 4.0, 5.5
"""Values of z that noise reaches once in about 10,000 columns, and once in ten million."""
_WEAK_Z = 2.0
"""An effect with a smaller z lowers the loss by less than the rejection of one row raises it."""
_BEYOND_ROUNDING = 1e4
"""Near values this many times below the last digit of the distant ones are not their rounding."""
_ROWS_TESTED = 2000
"""The regression of step 2 has twice the columns of the fit, so its rows are limited."""
_LOSS = Bisquare(Bisquare.default)
"""Says which rows count as rejected, whatever the fit's own loss."""


class ProposedFences(NamedTuple):
    fence: Array  # (B, p)
    conclusive: Array  # (B,): a fit inside these fences is preferred whatever its scale
    wanted: Array  # (B,): whether any fence is new


class _FittedRows(NamedTuple):
    """Some rows, and their residuals from the fit."""

    design: Design
    columns: Array  # (B, p, m), centred, in the user's units
    distance: Array  # (B, p, m): their absolute values, and zero for a constant
    u: Array  # (B, 1, m): residuals over the scale
    counts: Array  # (B, 1, m)


def _fitted_rows(data: SurveyedRows, basis: Basis, solution: Solution, rows: Rows) -> _FittedRows:
    xp = namespace_of(rows.y)
    layout = replace(data.layout_for(basis.fence), has_missing_rows=rows.counts is not None)
    design = make_design(Block(rows=rows, start=0), basis, layout)
    columns, _ = centred(rows, basis, layout)
    return _FittedRows(
        design=design,
        columns=columns,
        distance=xp.where(data.located.extreme[..., None] > 0, xp.abs(columns), 0.0),
        u=standardise(design.residuals(solution.coef), solution.scale),
        counts=design.counted(design.ones()),
    )


def farthest_not_rejected(
    data: SurveyedRows, basis: Basis, solution: Solution, rows: Rows
) -> Array:
    """(B, p): each column's greatest distance from its centre, among the rows not rejected."""
    xp = namespace_of(rows.y)
    fitted = _fitted_rows(data, basis, solution, rows)
    kept = (fitted.counts > 0) & (xp.abs(fitted.u) < _LOSS.c)
    return xp.max(xp.where(kept, fitted.distance, 0.0), axis=-1)


def _candidate_fences(data: SurveyedRows, distance: Array, used: Array) -> tuple[Array, Array]:
    """Step 1: (B, 2, p) fences, and the ratio of the two ends of each one's gap, or zero."""
    bk = backend_of(distance)
    xp = bk.xp
    located = data.located
    m = distance.shape[-1]
    # The greatest distance of all the rows comes last, since the sample may have missed it.
    extreme = located.extreme[..., None]
    ordered = xp.concat([xp.sort(xp.where(used > 0, distance, extreme)), extreme], axis=-1)
    below, above = ordered[..., :-1], ordered[..., 1:]
    # A gap must have most of the rows below it, and more than the rounding of the centre.
    majority = least_majority(data.source.n > m) * xp.sum(used, axis=-1)[..., None]
    rounding = (ROUNDING_UNITS * bk.eps(distance)) * xp.abs(located.basis.centre)[..., None]
    is_gap = (above / _GAP > below) & (below > rounding)
    is_gap = is_gap & (bk.arange(m, distance, distance.dtype) + 1 >= majority)

    def at_lowest_and_highest_gap(values: Array) -> Array:
        lowest = xp.min(xp.where(is_gap, values, xp.inf), axis=-1)
        highest = xp.max(xp.where(is_gap, values, 0.0), axis=-1)
        return xp.stack([lowest, highest], axis=1)

    near_end = at_lowest_and_highest_gap(below)
    far_end = at_lowest_and_highest_gap(above)
    n_gaps = xp.sum(xp.astype(is_gap, distance.dtype), axis=-1)
    # However many gaps there are, codes may lie beyond the highest if the values there are close.
    close_together = far_end[:, 1, :] > located.extreme / _GAP
    in_gap = (n_gaps > 0)[:, None, :] & xp.stack([n_gaps <= _MOST_GAPS, close_together], axis=1)
    without_gap = _FENCE_SPREADS * xp.abs(located.basis.spread)[:, None, :]
    fence = xp.where(in_gap, _GAP**0.5 * near_end, without_gap)
    return fence, xp.where(in_gap, far_end / near_end, 0.0)


def _split_at(fence: Array, fitted: _FittedRows) -> Array:
    """(B, 2, 2p, m): each column's near values about their own mean, then its distant ones."""
    xp = namespace_of(fence)
    columns = fitted.columns[:, None, ...]
    distant = fitted.distance[:, None, ...] > fence[..., None]
    near = xp.where(distant, 0.0, columns)
    counts = xp.where(distant, 0.0, fitted.counts[:, None, ...])
    # Uncentred, the near part would also act as a dummy for the near rows.
    mean = (xp.vecdot(near, counts) / xp.maximum(xp.sum(counts, axis=-1), 1.0))[..., None]
    near = xp.where(distant | ~xp.any(distant, axis=-1, keepdims=True), near, near - mean)
    parts = xp.concat([near, xp.where(distant, columns, 0.0)], axis=-2)
    sqrt_weights = fitted.design.sqrt_weights
    return parts if sqrt_weights is None else parts * sqrt_weights[:, None, ...]


def _z_of_parts(parts: Array, u: Array, counts: Array) -> Array:
    """Step 2: (B, 2, 2p), the z of each part in a regression of the residuals u on all of them.

    It is the greater of two. One leaves out the rows that the fit rejects, and so keeps its power
    among outliers. The other caps their residuals, since the missed effect may be in those rows.
    """
    bk = backend_of(parts)
    xp = bk.xp
    # The two regressions get an axis of their own, after B.
    weights = xp.stack([counts * _LOSS.weight(u), counts], axis=1)[:, :, None, ...]
    u = xp.clip(u, -_LOSS.c, _LOSS.c)[:, None, None, ...]
    parts = xp.where(weights > 0, parts[:, None, ...], 0.0)
    largest = xp.max(xp.abs(parts), axis=-1, keepdims=True)
    parts = parts / xp.where(largest > 0, largest, 1.0)

    gram = (parts * weights) @ xp.matrix_transpose(parts)
    # Tested here, since a library may flush the reciprocal of a huge code, and its part, to zero.
    absent = ~(xp.linalg.diagonal(gram) > 0)
    # Columns with codes in the same rows have equal distant parts, so the inverse needs a ridge.
    cov = inverse(gram * (1 + bk.eps(u) ** 0.5 * bk.eye(gram.shape[-1], u)), absent)
    score = xp.vecdot(parts * weights, u)
    slope = apply(cov, score)

    total_ss = xp.vecdot(weights * u, u)
    residual_ss = xp.maximum(total_ss - xp.vecdot(slope, score)[..., None], bk.eps(u) * total_ss)
    extra_ss = slope * slope / xp.where(absent, 1.0, xp.linalg.diagonal(cov))
    df = xp.sum(weights, axis=-1) - xp.sum(xp.astype(~absent, u.dtype), axis=-1)[..., None]
    # The likelihood ratio's root is nearly normal even on few rows, where Student's t is not.
    z_squared = xp.maximum(df, 0.0) * xp.log1p(extra_ss / residual_ss)
    return xp.sqrt(xp.max(xp.where(z_squared > 0, z_squared, 0.0), axis=1))


class _Candidates(NamedTuple):
    """The candidate fences, each (B, 2, p)."""

    fence: Array
    gap_ratio: Array  # Zero if it stands in no gap
    eligible: Array  # Whether the column is suspect, and has values beyond the fence
    z: Array  # Of the near values; zero unless eligible


class _Evidence(NamedTuple):
    """Which of the (B, 2, p) candidates reach each grade."""

    conclusive: Array  # The near values clearly have an effect, and the fence stands in a gap.
    strong: Array  # They clearly have one, or the fit rejects all the distant rows anyway.
    weak: Array  # They may have one, or the column looks aliased.


def _graded(
    candidates: _Candidates,
    basis: Basis,
    solution: Solution,
    total_count: Array,
    farthest_kept: Array,
) -> _Evidence:
    """Step 3."""
    z = candidates.z
    bk = backend_of(z)
    xp = bk.xp
    # Codes seldom have an effect of their own. So where the fit's own coefficient, which follows
    # the distant values, has a large z, the near values need a larger one.
    stderr = solution.scale * xp.sqrt(xp.sum(basis.whiten * basis.whiten, axis=1) / total_count)
    stderr = xp.where(basis.aliased, 1.0, stderr)[:, None, :]
    z_of_fit = xp.abs(solution.coef @ basis.whiten) / stderr
    # The effect that one column has lost may show in the rounding errors of another, so a z under
    # half the largest does not count.
    among_largest = 2 * z > xp.max(z, axis=(1, 2), keepdims=True)
    clear = (z > xp.clip(z_of_fit, _CLEAR_Z, _CERTAIN_Z)) & among_largest

    # Codes that several columns share make them look aliased. They lie across the highest gap.
    aliased = candidates.eligible & xp.stack([xp.zeros_like(basis.aliased), basis.aliased], axis=1)
    clear = clear | (aliased & (candidates.gap_ratio > _BEYOND_ROUNDING / bk.eps(z)))

    all_rejected = candidates.eligible & (farthest_kept[:, None, :] <= candidates.fence)
    return _Evidence(
        conclusive=clear & (candidates.gap_ratio > 0),
        strong=clear | all_rejected,
        weak=(z > _WEAK_Z) | aliased,
    )


def propose_fences(
    data: SurveyedRows,
    basis: Basis,
    solution: Solution,
    level_rows: Rows,
    suspect: Array,
    breakdown: float,
) -> ProposedFences:
    """The fit's own fences, and new ones for those (B, p) `suspect` columns that need them.

    `level_rows` are a sample that holds the rows of high leverage, which a random one may miss.
    """
    xp = namespace_of(suspect)
    total_count = data.survey.total_count[:, None]
    p = basis.raw_size.shape[-1]
    m = min(data.sample.y.shape[-1], max(_ROWS_TESTED, 4 * p))
    fitted = _fitted_rows(data, basis, solution, data.sample.first(m))
    used = xp.astype(fitted.counts > 0, fitted.u.dtype)

    fence, gap_ratio = _candidate_fences(data, fitted.distance, used)
    # In a part of the data, counts may be weights for the rows that were not drawn.
    counts = fitted.counts if data.source.n <= m else used
    z = _z_of_parts(_split_at(fence, fitted), fitted.u, counts)
    eligible = suspect[:, None, :] & (fence < data.located.extreme[:, None, :])
    candidates = _Candidates(
        fence=fence, gap_ratio=gap_ratio, eligible=eligible, z=xp.where(eligible, z[..., :p], 0.0)
    )
    farthest_kept = farthest_not_rejected(data, basis, solution, level_rows)
    evidence = _graded(candidates, basis, solution, total_count, farthest_kept)

    def with_fences(chosen: Array, share: Array) -> tuple[Array, Array]:
        """The fences, and whether some are new and less than `share` of the rows lie outside."""
        joined = xp.minimum(basis.fence, xp.min(xp.where(chosen, fence, xp.inf), axis=1))
        outside = xp.any(fitted.distance > joined[..., None], axis=1, keepdims=True)
        n_outside = xp.vecdot(xp.astype(outside, z.dtype), fitted.counts)
        few = n_outside < share * xp.sum(fitted.counts, axis=-1)
        return joined, few[:, 0] & xp.any(chosen, axis=(1, 2))

    # Step 4. The highest grade goes first, so that a false suspect does not spoil a true one's fit.
    share = breakdown * (1 - p / total_count)
    margin = sampling_margin(xp.sum(used, axis=-1), xp.astype(data.survey.n_rows, z.dtype)[:, None])
    conclusive, has_conclusive = with_fences(evidence.conclusive, share - margin)
    strong, has_strong = with_fences(evidence.strong, share + margin)
    weak, has_weak = with_fences(evidence.weak, share + margin)
    choose = backend_of(fence).choose
    return ProposedFences(
        fence=choose(has_conclusive, conclusive, choose(has_strong, strong, weak)),
        conclusive=has_conclusive,
        wanted=has_conclusive | has_strong | has_weak,
    )
