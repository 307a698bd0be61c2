"""The centre and spread of each column's bulk, from the sample.

They keep the arithmetic in range and say which columns have distant values. No estimate rests on
them: a spread may be mere rounding error, as in sin(πt/2).
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.layout import Layout
from robust_xp._preparation.survey import Survey
from robust_xp._rows.source import Rows

ROUNDING_UNITS = 64
"""Values this many units of the last digit from their centre differ from it only by rounding."""


class Located(NamedTuple):
    basis: Basis  # Unwhitened, in units of the bulk's spread
    extreme: Array  # (B, p): the greatest distance from the centre, over all rows
    y_reach: Array  # (B,): the same for y, in its unit


def least_majority(partial: bool) -> float:
    """The share of a sample that the good rows hold. In a part of the data it may be below half."""
    return 0.45 if partial else 0.5


@fused
def locate(sample: Rows, survey: Survey, layout: Layout, clip: bool, partial: bool) -> Located:
    """With `clip`, an absurdly distant y will be pulled in; without, its unit widens to fit."""
    bk = backend_of(sample.y)
    xp = bk.xp
    members, m = sample.y.shape
    k = sample.X.shape[-1]
    X = xp.broadcast_to(sample.X, (members, m, k))
    series = [xp.matrix_transpose(X), sample.y[:, None, :]]
    if sample.weights is not None:
        series.append(xp.broadcast_to(sample.weights, (members, m))[:, None, :])
    values = xp.concat(series, axis=1)
    drawn = bk.full((1, 1, 1), m, values)
    if sample.counts is not None:
        used = (sample.counts > 0)[:, None, :]
        values = xp.where(used, values, xp.inf)
        drawn = xp.sum(xp.astype(used, values.dtype), axis=-1)[..., None]
    half = drawn * least_majority(partial)
    if partial:
        # Of two values beside the median, the one nearer zero is not the gross one.
        ends = bk.order.select(values, xp.concat([half, drawn - half], axis=-1))
        middle = xp.where(xp.abs(ends[..., 0]) <= xp.abs(ends[..., 1]), ends[..., 0], ends[..., 1])
    else:
        middle = bk.order.select(values, half)[..., 0]
    middle = xp.where(xp.isfinite(middle), middle, 1.0)
    one = bk.full((members, 1), 1.0, values)
    weight_unit = one[:, 0] if sample.weights is None else middle[:, -1]

    starts_with_constant = one[:, 0] > 0
    if not layout.intercept:
        starts_with_constant = (survey.low[:, 0] == survey.high[:, 0]) & (survey.low[:, 0] != 0)
    centre = xp.where(starts_with_constant[:, None], middle[:, : k + 1], 0.0)
    offset = xp.abs(centre)
    distance = xp.abs(values[:, : k + 1, :] - centre[..., None])
    tied = distance <= (ROUNDING_UNITS * bk.eps(values)) * offset[..., None]
    ties = xp.sum(xp.astype(tied, values.dtype), axis=-1)[..., None]
    # Where the MAD is zero, a low quantile of the other distances ignores gross values.
    rank = xp.where(ties >= half, ties + 0.1 * (drawn - ties) + 0.01, half)
    spread = xp.where((ties < drawn)[..., 0], bk.order.select(distance, rank)[..., 0], 0.0)
    extreme = xp.maximum(xp.abs(survey.high - centre), xp.abs(survey.low - centre))
    for fallback in (extreme, offset, 1.0):
        spread = xp.where(xp.isfinite(spread) & (spread > 0), spread, fallback)
    y_unit = spread[:, k]
    if not clip:
        widest = extreme[:, k] / layout.far
        y_unit = xp.where(xp.isfinite(widest), xp.maximum(y_unit, widest), y_unit)
    size = xp.where((extreme > 0) | (offset > 0), 1 + offset / spread, 0.0)

    def with_constant(first: Array, columns: Array) -> Array:
        if layout.intercept:
            return xp.concat([first, columns[:, :k]], axis=1)
        first = xp.where(starts_with_constant[:, None], first, columns[:, :1])
        return xp.concat([first, columns[:, 1:k]], axis=1)

    p = k + layout.intercept
    eye = xp.broadcast_to(bk.eye(p, values), (members, p, p))
    basis = Basis(
        centre=with_constant(0 * one, centre),
        spread=with_constant(one if layout.intercept else centre[:, :1], spread),
        starts_with_constant=starts_with_constant,
        y_centre=centre[:, k],
        y_unit=y_unit,
        weight_unit=weight_unit,
        size=with_constant(one, size),
        y_size=(offset + spread)[:, k] / y_unit,
        fence=bk.full((members, p), xp.inf, values),
        aliased=bk.full((members, p), False, values, xp.bool),
        whiten=eye,
    )
    return Located(basis, with_constant(0 * one, extreme), extreme[:, k] / y_unit)
