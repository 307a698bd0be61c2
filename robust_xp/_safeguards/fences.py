"""Which columns of a fit call for a fence round their near values, and where it should stand."""

from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._descent.exact import visible_scale
from robust_xp._maths.linalg import apply, choose, inverse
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
bulk's own width, that puts a code about a million spreads out."""
_MOST_GAPS = 2
"""Rounding noise, true values and codes make two. More are the tail of a curve, such as a peak."""
_CLEAR_Z, _CERTAIN_Z = 4.0, 5.5
"""Objections that noise raises once in about 10,000 columns, and once in ten million."""
_DOUBTFUL_Z = 2.0
"""A weaker objection cannot pay for the rejection of even one row."""
_BEYOND_ROUNDING = 1e4
"""Near values this many times below the last digit of the distant ones are not their rounding."""
_ROWS_ASKED = 2000
"""The test of an objection has twice the columns of the fit, so its rows are limited."""
_LOSS = Bisquare(Bisquare.default)


class Proposal(NamedTuple):
    fence: Array  # (B, p)
    binding: Array  # (B,): a fit inside these fences stands whatever its scale
    wanted: Array  # (B,): whether any fence is new


class _Seen(NamedTuple):
    design: Design
    columns: Array  # (B, p, m), centred, in the user's units
    distance: Array  # (B, p, m): their size, and zero for a constant
    u: Array  # (B, 1, m)
    counts: Array  # (B, 1, m)


def _look(data: SurveyedRows, basis: Basis, solution: Solution, rows: Rows) -> _Seen:
    layout = replace(data.layout_for(basis.fence), has_missing_rows=rows.counts is not None)
    design, columns = make_design(Block(rows, 0), basis, layout), centred(rows, basis, layout)[0]
    xp = design.backend.xp
    distance = xp.where(data.located.extreme[..., None] > 0, xp.abs(columns), 0.0)
    u = standardise(design.residuals(solution.coef), solution.scale)
    return _Seen(design, columns, distance, u, design.counted(design.ones()))


def farthest_held(data: SurveyedRows, basis: Basis, solution: Solution, rows: Rows) -> Array:
    """(B, p): each column's greatest distance from its centre, among the rows that have weight."""
    seen, xp = _look(data, basis, solution, rows), namespace_of(rows.y)
    held = (seen.counts > 0) & (xp.abs(seen.u) < _LOSS.c)
    return xp.max(xp.where(held, seen.distance, 0.0), axis=-1)


def _positions(data: SurveyedRows, distance: Array, used: Array) -> tuple[Array, Array]:
    """(B, 2, p) fences, in a column's lowest gap and in its highest, and the width of each gap."""
    bk = backend_of(distance)
    xp = bk.xp
    located = data.located
    m = distance.shape[-1]
    extreme = located.extreme[..., None]
    ordered = xp.concat([xp.sort(xp.where(used > 0, distance, extreme)), extreme], axis=-1)
    below, above = ordered[..., :-1], ordered[..., 1:]
    majority = least_majority(data.source.n > m) * xp.sum(used, axis=-1)[..., None]
    rounding = (ROUNDING_UNITS * bk.eps(distance)) * xp.abs(located.basis.centre)[..., None]
    gap = (above / _GAP > below) & (below > rounding)
    gap = gap & (bk.arange(m, distance, distance.dtype) + 1 >= majority)

    def ends(values: Array) -> Array:
        lowest = xp.min(xp.where(gap, values, xp.inf), axis=-1)
        return xp.stack([lowest, xp.max(xp.where(gap, values, 0.0), axis=-1)], axis=1)

    near, far = ends(below), ends(above)
    gaps = xp.sum(xp.astype(gap, distance.dtype), axis=-1)
    # Beyond the tail of a curve, too, the last gap has codes behind it if they lie close together.
    compact = far[:, 1, :] > located.extreme / _GAP
    coded = (gaps > 0)[:, None, :] & xp.stack([gaps <= _MOST_GAPS, compact], axis=1)
    plain = _FENCE_SPREADS * xp.abs(located.basis.spread)[:, None, :]
    return xp.where(coded, _GAP**0.5 * near, plain), xp.where(coded, far / near, 0.0)


def _split_at(fence: Array, seen: _Seen) -> Array:
    """(B, 2, 2p, m): each column's near values about their own mean, then its distant ones."""
    xp = namespace_of(fence)
    columns = seen.columns[:, None, ...]
    beyond = seen.distance[:, None, ...] > fence[..., None]
    near, counts = xp.where(beyond, 0.0, columns), xp.where(beyond, 0.0, seen.counts[:, None, ...])
    # Off centre, they would stand for the very fact of being near.
    mean = (xp.vecdot(near, counts) / xp.maximum(xp.sum(counts, axis=-1), 1.0))[..., None]
    near = xp.where(beyond | ~xp.any(beyond, axis=-1, keepdims=True), near, near - mean)
    parts = xp.concat([near, xp.where(beyond, columns, 0.0)], axis=-2)
    return (
        parts
        if seen.design.sqrt_weights is None
        else parts * seen.design.sqrt_weights[:, None, ...]
    )


def _objection(parts: Array, u: Array, counts: Array) -> Array:
    """(B, 2, 2p): the z of each part of a column, in a regression of the fit's residuals on all.

    It is the greater of two. One leaves out the rows that the fit rejects, and so keeps its power
    among outliers. The other caps their residuals, since those rows may be the ones that object.
    """
    bk = backend_of(parts)
    xp = bk.xp
    weights = xp.stack([counts * _LOSS.weight(u), counts], axis=1)[:, :, None, ...]
    u = xp.clip(u, -_LOSS.c, _LOSS.c)[:, None, None, ...]
    parts = xp.where(weights > 0, parts[:, None, ...], 0.0)
    largest = xp.max(xp.abs(parts), axis=-1, keepdims=True)
    parts = parts / xp.where(largest > 0, largest, 1.0)
    gram = (parts * weights) @ xp.matrix_transpose(parts)
    # A library that flushes the reciprocal of a huge code to zero leaves such a part absent too.
    absent = ~(xp.linalg.diagonal(gram) > 0)
    # Columns that share their codes have equal distant parts, and the inverse needs some digits.
    cov = inverse(gram * (1 + bk.eps(u) ** 0.5 * bk.eye(gram.shape[-1], u)), absent)
    score = xp.vecdot(parts * weights, u)
    slope = apply(cov, score)
    whole = xp.vecdot(weights * u, u)
    rest = xp.maximum(whole - xp.vecdot(slope, score)[..., None], bk.eps(u) * whole)
    gain = slope * slope / xp.where(absent, 1.0, xp.linalg.diagonal(cov))
    freedom = xp.sum(weights, axis=-1) - xp.sum(xp.astype(~absent, u.dtype), axis=-1)[..., None]
    # The likelihood ratio's root is nearly normal even on few rows, where Student's t is not.
    square = xp.maximum(freedom, 0.0) * xp.log1p(gain / rest)
    return xp.sqrt(xp.max(xp.where(square > 0, square, 0.0), axis=1))


def propose_fences(
    data: SurveyedRows,
    basis: Basis,
    solution: Solution,
    level_rows: Rows,
    suspect: Array,
    breakdown: float,
) -> Proposal:
    """The fit's own fences, and new ones for those (B, p) `suspect` columns that call for them."""
    bk = backend_of(suspect)
    xp = bk.xp
    mass = data.survey.total_count[:, None]
    p = basis.size.shape[-1]
    m = min(data.sample.y.shape[-1], max(_ROWS_ASKED, 4 * p))
    seen = _look(data, basis, solution, data.sample.first(m))
    used = xp.astype(seen.counts > 0, seen.u.dtype)
    fence, gap = _positions(data, seen.distance, used)
    # In a part of the data, counts may be weights for the rows that were not drawn.
    z = _objection(_split_at(fence, seen), seen.u, seen.counts if data.source.n <= m else used)
    free = suspect[:, None, :] & (fence < data.located.extreme[:, None, :])
    z = xp.where(free, z[..., :p], 0.0)

    # Codes seldom have an effect of their own, so distant values that do are given up less readily.
    error = solution.scale * xp.sqrt(xp.sum(basis.whiten * basis.whiten, axis=1) / mass)
    effect = xp.abs(solution.coef @ basis.whiten) / xp.where(basis.aliased, 1.0, error)[:, None, :]
    # The signal that one column has lost may show in the rounding errors of another.
    clear = (z > xp.clip(effect, _CLEAR_Z, _CERTAIN_Z)) & (
        2 * z > xp.max(z, axis=(1, 2), keepdims=True)
    )
    # Codes that several columns share make them look dependent. They lie across the highest gap.
    aliased = free & xp.stack([xp.zeros_like(basis.aliased), basis.aliased], axis=1)
    clear = clear | (aliased & (gap > _BEYOND_ROUNDING / bk.eps(z)))
    held = farthest_held(data, basis, solution, level_rows)
    abandoned = free & (held[:, None, :] <= fence)
    # A fit whose residuals are all rounding errors cannot show an objection.
    blurred = ~(visible_scale(basis.rounding, solution) <= solution.scale)[..., None]

    def with_fences(chosen: Array, share: Array) -> tuple[Array, Array]:
        """The fences, and whether they are new and have less than `share` of the rows outside."""
        joined = xp.minimum(basis.fence, xp.min(xp.where(chosen, fence, xp.inf), axis=1))
        outside = xp.any(seen.distance > joined[..., None], axis=1, keepdims=True)
        few = xp.vecdot(xp.astype(outside, z.dtype), seen.counts) < share * xp.sum(
            seen.counts, axis=-1
        )
        return joined, few[:, 0] & xp.any(chosen, axis=(1, 2))

    share = breakdown * (1 - p / mass)
    margin = sampling_margin(xp.sum(used, axis=-1), xp.astype(data.survey.n_rows, z.dtype)[:, None])
    # The strongest evidence goes first, so that a false suspect does not spoil a true one's fit.
    codes, binding = with_fences(clear & (gap > 0), share - margin)
    likely, strong = with_fences(clear | abandoned, share + margin)
    unsure, weak = with_fences((z > _DOUBTFUL_Z) | aliased | (free & blurred), share + margin)
    fence = choose(binding, codes, choose(strong, likely, unsure))
    return Proposal(fence, binding, binding | strong | weak)
