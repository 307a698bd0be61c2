"""Rough, robust effects in each column of X and in y, from which an MM fit's starts are made.

A *sweep* is one weighted least-squares fit of the factors, in which rows count less the further
the last sweep left them out. All series have the same weights. So for every β, the effects in
y − Xβ are those in y less β times those in X.

Shapes: B fits of a batch, n rows, p slopes, J series: the p columns of X, and then y.
"""

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._panel.factors import minus_terms, ratio
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import PreparedPanel, nearness
from robust_xp._panel.solver import fit_series

_SWEEPS, _SWEEPS_WITH_SLOPES = 3, 8
"""Varying slopes take more, since no medians were taken out for them beforehand."""
_ROWS_FOR_ONE_SWEEP = 5000
"""In levels of so many rows, the outliers that the first sweep leaves average out."""
_SWEEP_ACCURACY = 0.01
_NEAR_IN_SWEEPS = 1.0
"""In spreads. A small level hides much of an outlier, so few rows keep their full weight."""
_NEAR_IN_X, _LEAST_WEIGHT = 2.0, 0.1
"""Bad leverage points often lie so near the fit that a plane through them has as small a scale. So
rows beyond so many spreads in X count less in the search, down to this weight."""
_ROWS_FOR_SPREAD = 20_000


def evenly_spaced(rows: Array) -> Array:
    """Enough of the last axis for a spread."""
    return rows[..., :: -(-rows.shape[-1] // _ROWS_FOR_SPREAD)]


def at_rows(series: Array, places: Array) -> Array:
    """(B, J, m): of (B, J, n) series, each member's own (B, m) rows."""
    xp = namespace_of(series)
    places = xp.broadcast_to(places[:, None, :], (*series.shape[:2], places.shape[-1]))
    return xp.take_along_axis(series, places, axis=-1)


def spreads(series: Array, used: Array) -> Array:
    """(B, J, 1): the MADs about zero of (B, J, m) series, over the rows that are `used`."""
    bk = backend_of(series)
    xp = bk.xp
    used = xp.astype(used, series.dtype)
    n_used = xp.sum(used, axis=-1)[..., None]
    found = bk.order.select(xp.abs(series), 0.5 * n_used, used) / NORMAL_MAD
    return xp.where((n_used > 0) & (found > 0), found, 1.0)


def _is_not_zero(values: Array) -> Array:
    """Most of a dummy's values are, and say nothing of its spread."""
    return namespace_of(values).abs(values) > backend_of(values).eps(values) ** 0.75


def rough_effects(prepared: PreparedPanel) -> tuple[Array, ...]:
    """For each absorbed term but the main factor, (B, J, G)."""
    panel, series, sample = prepared.panel, prepared.series, evenly_spaced(prepared.by_value)
    if len(panel.absorbed) == 1:
        return ()
    bk, aliased = backend_of(series), panel.basis.aliased
    xp = bk.xp
    ignored = xp.concat([aliased, xp.zeros_like(aliased[:, :1])], axis=-1)[..., None]
    in_use = at_rows(panel.counts, sample) > 0

    def effects_in(residuals: Array, accuracy: float) -> tuple[Array, ...]:
        sampled = at_rows(panel.times_sqrt_weights(residuals), sample)
        per_spread = xp.where(ignored, 0.0, 1 / spreads(sampled, in_use & _is_not_zero(sampled)))

        def robust_weights(part: Panel, _: None, residuals: Array) -> tuple[Array, tuple]:
            distance = part.times_sqrt_weights(residuals) * per_spread
            return part.times_weights(part.counts) * nearness(distance, _NEAR_IN_SWEEPS), ()

        weights, _ = panel.over_blocks(robust_weights, None, residuals)
        return fit_series(panel.absorbed, residuals, weights, share=accuracy).coef

    if series.shape[-1] >= _ROWS_FOR_ONE_SWEEP * max(own.size for own in panel.absorbed[1:]):
        return effects_in(series, _SWEEP_ACCURACY**2)[1:]

    def sweep(_: int, effects: tuple[Array, ...]) -> tuple[Array, ...]:
        more = effects_in(minus_terms(panel.absorbed, series, effects), _SWEEP_ACCURACY)
        return tuple(map(xp.add, effects, more))

    none = tuple(
        bk.full((*series.shape[:2], factor.size), 0.0, series) for factor in panel.absorbed
    )
    has_slopes = len(panel.absorbed) > len(panel.factors)
    return bk.repeat(_SWEEPS_WITH_SLOPES if has_slopes else _SWEEPS, sweep, none)[1:]


def leverage_weights(distance: Array) -> Array:
    """(B, 1, n), from (B, p, n) distances in spreads."""
    return namespace_of(distance).maximum(nearness(distance, _NEAR_IN_X) ** 2, _LEAST_WEIGHT)


def row_leverage_weights(prepared: PreparedPanel) -> Array:
    """(B, 1, n): low for rows that lie far out in X, once the effects are taken out of it."""
    panel, sample = prepared.panel, evenly_spaced(prepared.by_value)
    xp, main, columns = namespace_of(panel.y), panel.main, prepared.series[:, :-1, :]
    within = minus_terms(panel.absorbed, columns, prepared.swept)
    means = main.collect(panel.counts * columns) * ratio(1.0, main.collect(panel.counts))
    varying = _is_not_zero(at_rows(columns - main.spread(means), sample))
    spread = spreads(at_rows(within, sample), varying & (at_rows(panel.counts, sample) > 0))
    return leverage_weights(within * xp.where(panel.basis.aliased[..., None], 0.0, 1 / spread))
