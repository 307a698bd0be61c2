"""The centre and spread of each column, and of y, from the sample.

1. The centre is the median. Nothing is centred unless the first column is constant.
2. The spread is the median distance from the centre (the MAD).
3. Where half the values tie with the centre, as in a dummy, it is a low quantile of the other
   distances. Failing that it is the greatest distance over all rows, the centre's size, or one.

They keep the arithmetic in range and say which columns have distant values. No estimate rests on
them: a spread may be mere rounding error, as in sin(πt/2).

Shapes: B fits of a batch (its *members*), k columns of X, p coefficients (k and any added
constant), m rows of the sample.
"""

from typing import NamedTuple

from robust_xp._backends import Array, backend_of, fused, namespace_of
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.layout import Layout
from robust_xp._preparation.survey import Survey
from robust_xp._rows.source import Rows

ROUNDING_UNITS = 64
"""Values this many units of the last digit from their centre differ from it only by rounding."""
_LOW_QUANTILE = 0.1
"""Of the distances that are not zero, in step 3. It is low so as to ignore gross values."""


class Located(NamedTuple):
    basis: Basis  # Unwhitened, in units of the spreads
    extreme: Array  # (B, p): the greatest distance from the centre, over all rows
    y_extreme: Array  # (B,): the same for y, in its unit


def least_majority(partial: bool) -> float:
    """The least share of good rows in a sample. If it is `partial`, that may be below half."""
    return 0.45 if partial else 0.5


def _stacked_variables(sample: Rows) -> tuple[Array, Array]:
    """The columns, y and any weights as (B, ·, m), and the (B or 1, 1, 1) number of rows in use.

    The other rows hold ∞, so that they sort last.
    """
    bk = backend_of(sample.y)
    xp = bk.xp
    members, m = sample.y.shape
    X = xp.broadcast_to(sample.X, (members, m, sample.X.shape[-1]))
    variables = [xp.matrix_transpose(X), sample.y[:, None, :]]
    if sample.weights is not None:
        variables.append(xp.broadcast_to(sample.weights, (members, m))[:, None, :])
    values = xp.concat(variables, axis=1)
    if sample.counts is None:
        return values, bk.full((1, 1, 1), m, values)
    used = (sample.counts > 0)[:, None, :]
    n_used = xp.sum(xp.astype(used, values.dtype), axis=-1)[..., None]
    return xp.where(used, values, xp.inf), n_used


def _medians(values: Array, n_used: Array, majority: Array, partial: bool) -> Array:
    """Step 1, along the last axis; one where there is no finite median."""
    bk = backend_of(values)
    xp = bk.xp
    if partial:
        # Gross values may hold half of such a sample. Of the two quantiles on either side of the
        # median, the one nearer zero is not gross.
        ends = bk.order.select(values, xp.concat([majority, n_used - majority], axis=-1))
        median = xp.where(xp.abs(ends[..., 0]) <= xp.abs(ends[..., 1]), ends[..., 0], ends[..., 1])
    else:
        median = bk.order.select(values, majority)[..., 0]
    return xp.where(xp.isfinite(median), median, 1.0)


def _sample_spreads(distance: Array, centre_size: Array, n_used: Array, majority: Array) -> Array:
    """Step 2 and the quantile of step 3; zero where all values tie with the centre."""
    bk = backend_of(distance)
    xp = bk.xp
    tied = distance <= (ROUNDING_UNITS * bk.eps(distance)) * centre_size[..., None]
    ties = xp.sum(xp.astype(tied, distance.dtype), axis=-1)[..., None]
    # Ranks are rounded up, so the 0.01 makes sure of one beyond the ties.
    rank = xp.where(ties >= majority, ties + _LOW_QUANTILE * (n_used - ties) + 0.01, majority)
    return xp.where((ties < n_used)[..., 0], bk.order.select(distance, rank)[..., 0], 0.0)


def _unit_of_y(spread: Array, extreme: Array, layout: Layout) -> Array:
    """The spread, widened until no value is so far out that it would be clipped."""
    xp = namespace_of(spread)
    least = extreme / layout.far
    return xp.where(xp.isfinite(least), xp.maximum(spread, least), spread)


@fused
def locate(sample: Rows, survey: Survey, layout: Layout, *, clip: bool, partial: bool) -> Located:
    """`clip` allows an absurdly distant y to be clipped. A `partial` sample is not all the rows."""
    bk = backend_of(sample.y)
    xp = bk.xp
    members = sample.y.shape[0]
    k = sample.X.shape[-1]
    p = k + layout.intercept
    values, n_used = _stacked_variables(sample)
    majority = n_used * least_majority(partial)
    median = _medians(values, n_used, majority, partial)

    one = bk.full((members, 1), 1.0, values)
    if layout.intercept:
        starts_with_constant = one[:, 0] > 0
    else:
        starts_with_constant = (survey.low[:, 0] == survey.high[:, 0]) & (survey.low[:, 0] != 0)

    # These are (B, k + 1): for the columns, and then for y.
    centre = xp.where(starts_with_constant[:, None], median[:, : k + 1], 0.0)
    centre_size = xp.abs(centre)
    distance = xp.abs(values[:, : k + 1, :] - centre[..., None])
    spread = _sample_spreads(distance, centre_size, n_used, majority)
    extreme = xp.maximum(xp.abs(survey.high - centre), xp.abs(survey.low - centre))
    for fallback in (extreme, centre_size, 1.0):
        spread = xp.where(xp.isfinite(spread) & (spread > 0), spread, fallback)
    size = xp.where((extreme > 0) | (centre_size > 0), 1 + centre_size / spread, 0.0)
    y_unit = spread[:, k] if clip else _unit_of_y(spread[:, k], extreme[:, k], layout)

    def per_coefficient(columns: Array, of_constant: Array) -> Array:
        """(B, p), in which an added constant, or a first column that is one, has `of_constant`."""
        if layout.intercept:
            return xp.concat([of_constant, columns[:, :k]], axis=1)
        first = xp.where(starts_with_constant[:, None], of_constant, columns[:, :1])
        return xp.concat([first, columns[:, 1:k]], axis=1)

    basis = Basis(
        centre=per_coefficient(centre, of_constant=0 * one),
        spread=per_coefficient(spread, of_constant=one if layout.intercept else centre[:, :1]),
        starts_with_constant=starts_with_constant,
        y_centre=centre[:, k],
        y_unit=y_unit,
        weight_unit=one[:, 0] if sample.weights is None else median[:, -1],
        raw_size=per_coefficient(size, of_constant=one),
        y_raw_size=(centre_size + spread)[:, k] / y_unit,
        fence=bk.full((members, p), xp.inf, values),
        aliased=bk.full((members, p), False, values, xp.bool),
        whiten=xp.broadcast_to(bk.eye(p, values), (members, p, p)),
    )
    return Located(
        basis=basis,
        extreme=per_coefficient(extreme, of_constant=0 * one),
        y_extreme=extreme[:, k] / y_unit,
    )
