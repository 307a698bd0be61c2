"""The starts. No subsample reaches thousands of levels, so MM searches differences of rows."""

from dataclasses import replace
from typing import Any

from robust_xp._backends import Array, backend_of
from robust_xp._estimators.run import run_fit
from robust_xp._estimators.settings import Estimator, Given, Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import product, swap_leading
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._panel.descent import median_moves, scale_of, to_a_median
from robust_xp._panel.factors import less, over_blocks
from robust_xp._panel.preparation import Panel, Prepared, nearness
from robust_xp._panel.scale import PanelRounding
from robust_xp._panel.solver import fit_series
from robust_xp._preparation.layout import Layout
from robust_xp._rows.source import Rows

_START_TOL, _START_STEPS = 1e-3, 100
"""Ample for an S fit that is only a start."""
_SWEEPS = 3
"""Rounds in which rows that stand out, once the effects are gone, lose their say in those."""
_ROWS_FOR_ONE_SWEEP = 5000
"""In levels of so many rows, what outliers the first round leaves average out."""
_NEAR_IN_SWEEPS = 1.0
"""In spreads. A small level hides much of an outlier, so few rows keep their full say."""
_NEAR_PAIRS, _LEAST_SAY = 2.0, 0.1
"""A bad row spoils two differences, so that a fit through the bad leverage points would often have
the smaller scale. Pairs beyond so many spreads in X count less, down to this share."""
_SWEEP_ACCURACY = 0.01
_TRACE = 0.05
"""In spreads: so small a difference between two rows of equal x is the doing of the sweeps."""
_ROWS_FOR_SPREAD = 20_000


def _in_cycles(panel: Panel, luck: Array) -> tuple[Array, Array]:
    """(B, n) each: the rows, those in use first, and for each the next of its main level."""
    bk, main = backend_of(luck), panel.main
    xp, used = bk.xp, panel.counts[:, 0, :] > 0
    place = bk.arange(used.shape[-1], luck)
    shuffled = bk.segment_order(luck[None, :], main.codes)
    idle = xp.astype(~xp.take(used, shuffled[0, :], axis=-1), xp.int8)
    rows = bk.pick(shuffled, bk.argsort(idle))
    sizes = xp.astype(main.count(used, panel.y), place.dtype)
    level = bk.pick(main.codes[None, :], rows)
    end, size = (bk.pick(part, level) for part in (bk.running_total(sizes), sizes))
    following = xp.where(place + 1 == end, end - size, bk.at_most(place + 1, place.shape[0] - 1))
    return rows, bk.pick(rows, following)


def _spreads(series: Array, counts: Array, varying: Array | None = None) -> Array:
    """(B, J, 1): the MADs about zero of (B, J, n) series, over the rows that are `varying`.

    By default those are the ones that are not zero, as most of a dummy's are.
    """
    bk, every = backend_of(series), -(-series.shape[-1] // _ROWS_FOR_SPREAD)
    xp, size = bk.xp, bk.xp.abs(series[..., ::every])
    used = size > bk.eps(size) ** 0.75 if varying is None else varying[..., ::every]
    used = xp.astype(used & (counts[..., ::every] > 0), size.dtype)
    found = bk.total(used)[..., None]
    spreads = bk.select(size, 0.5 * found, used) / NORMAL_MAD
    return xp.where((found > 0) & (spreads > 0), spreads, 1.0)


def _swept(panel: Panel, series: Array) -> tuple[tuple[Array, ...], Array]:
    """The effects in each series, by one robustly weighted fit, and what they leave of it.

    The weights are the same for all, so y − Xβ has the same sum of their effects for every β.
    """
    bk = backend_of(series)

    def sweep(turn: int, state: tuple[tuple[Array, ...], Array]) -> tuple[tuple[Array, ...], Array]:
        effects, left = state
        spreads = _spreads(panel.rooted(left), panel.counts)

        def say(part: Panel, _: None, left: Array) -> tuple:
            return part.precise(part.counts) * nearness(
                part.rooted(left) / spreads, _NEAR_IN_SWEEPS
            ), ()

        weights = panel.over_blocks(say, None, left)[0]
        more = fit_series(panel.factors, left, weights, share=_SWEEP_ACCURACY).coef
        return tuple(map(bk.xp.add, effects, more)), less(panel.factors, left, more)

    none = tuple(bk.full((*series.shape[:2], factor.size), 0.0, series) for factor in panel.factors)
    large = series.shape[-1] >= _ROWS_FOR_ONE_SWEEP * max(own.size for own in panel.factors[1:])
    return bk.repeat(1 if large else _SWEEPS, sweep, (none, series))


def _paired(panel: Panel, _: None, luck: Array, series: Array, left: Array | None) -> tuple:
    """The differences in `left`, or else in the series; whether X itself varies in each pair; their
    counts; and their standard deviations."""
    bk, (rows, partners) = backend_of(luck), _in_cycles(panel, luck)
    xp, offset = bk.xp, rows.shape[1] * bk.arange(rows.shape[0], rows)[:, None]

    def both(values: Array) -> list[Array]:
        flat = xp.reshape(swap_leading(values), (values.shape[1], -1))
        taken = (xp.take(flat, xp.reshape(own + offset, (-1,)), axis=1) for own in (rows, partners))
        return [swap_leading(xp.reshape(own, (-1, *rows.shape))) for own in taken]

    raw, counts = xp.subtract(*both(series)), bk.pick(panel.counts[:, 0, :], rows)[:, None, :]
    unit = None if panel.root is None else xp.sqrt(xp.add(*both(panel.root**-2)))
    found = raw if left is None else xp.subtract(*both(left))
    return (found, raw[:, :-1, :] != 0, counts, unit), ()


def _differences(panel: Panel, series: Array, left: Array | None, key: Array) -> Rows:
    """Of (B, p + 1, n) series, of which y is the last, or of what sweeps have `left` of them."""
    bk = backend_of(key)
    xp, place = bk.xp, bk.arange(series.shape[-1], key)
    luck = random.quick_bits(random.word_of(key, random.Stream.SHUFFLE), place)
    found, varying, counts, unit = panel.over_blocks(_paired, None, luck, series, left)[0]
    spreads = _spreads(found[:, :-1, :], counts, varying)

    def weighed(_: Any, found: Array, varying: Array, counts: Array, unit: Array | None) -> tuple:
        X, unit = found[:, :-1, :], 2**0.5 if unit is None else unit
        distance = X / spreads
        if left is not None:
            # A search would fit noise with what the sweeps leave on the zeros of a rare dummy.
            X = xp.where(varying | (xp.abs(distance) > _TRACE), X, 0.0)
        say = bk.at_least(nearness(distance, _NEAR_PAIRS) ** 2, _LEAST_SAY)
        return (X / unit, found[:, -1:, :] / unit, counts * say), ()

    X, y, counts = over_blocks(panel.factors, weighed, found, varying, counts, unit)[0]
    return Rows(bk.transposed(X), y[:, 0, :], None, counts[:, 0, :])


def _s_fit(plan: Plan, data: Rows, seed: Array) -> tuple[Array, Array]:
    """(B, 1, p) slopes and the (B, 1) scale."""
    search = plan.estimator.search
    assert search is not None
    layout = Layout(False, plan.layout.single, case_weights=True)
    inner = replace(
        plan.without_errors(),
        estimator=Estimator("s", search.loss, search),
        layout=layout,
        tol=_START_TOL,
        max_iter=_START_STEPS,
        absorbed=(),
    )
    stage = run_fit(inner, data, seed, Given()).stages[-1]
    return stage.coef[:, None, :], stage.scale[:, None]


def _at_medians(panel: Panel, slopes: Array, others: tuple[Array, ...], shift: Array) -> Array:
    """All the coefficients, from the slopes and rough effects of all but the main factor."""
    xp, main = backend_of(slopes).xp, panel.main
    effects = [backend_of(slopes).full((slopes.shape[0], 1, main.size), 0.0, slopes), *others]
    residuals = panel.residuals(xp.concat([*effects, slopes], axis=-1))
    effects[0] = to_a_median(panel, main, residuals, shift)
    return xp.concat([*effects, slopes], axis=-1)


def mm_start(plan: Plan, prepared: Prepared, seed: Array) -> tuple[Array, Array]:
    panel, bk = prepared.panel, backend_of(seed)
    xp, basis = bk.xp, panel.basis
    series = xp.concat([xp.where(basis.aliased[..., None], 0.0, prepared.columns), panel.y], axis=1)
    effects, left = _swept(panel, series) if len(panel.factors) > 1 else ((), None)
    slopes, scale = _s_fit(plan, _differences(panel, series, left, random.streams(seed)), seed)
    # The panel's X has lost some effects already, which those of y − Xβ must make up for.
    others = tuple(
        own[:, -1:, :] - product(slopes, own[:, :-1, :] - swept)
        for own, swept in zip(effects[1:], prepared.swept[1:], strict=True)
    )
    slopes = basis.working_coef(slopes * (basis.y_unit[:, None] / basis.spread)[:, None, :])
    coef = _at_medians(panel, slopes, others, prepared.main_shift(slopes))
    scale = scale * panel.shrinkage()
    return coef, xp.maximum(scale, PanelRounding(basis.rounding).floor(coef))


def m_start(plan: Plan, prepared: Prepared, given: Given) -> tuple[Array, Array]:
    """Least squares, or the given slopes."""
    panel, basis = prepared.panel, prepared.panel.basis
    bk, weights = backend_of(panel.y), panel.precise(panel.counts)
    # Effects that began at an absurd size would never have digits again.
    xp, limit = bk.xp, bk.eps(weights) ** -0.3
    y = bk.clip(panel.y, -limit, limit)
    if given.start is None:
        *effects, slopes = fit_series(panel.terms, y, weights).coef
    else:
        slopes = basis.working_coef(given.start[:, None, :])
        effects = list(fit_series(panel.factors, y - product(slopes, panel.z), weights).coef)
    plain = replace(panel, y=y).residuals(xp.concat([*effects, slopes], axis=-1))
    # One gross value takes the mean of its level away from all the rows.
    effects[0] = effects[0] + 0.5 * xp.add(*median_moves(panel, panel.main, plain))
    coef = xp.concat([*effects, slopes], axis=-1)
    method = scale_of(plan, panel, plan.estimator.first_loss or plan.estimator.loss)
    if method is None:
        return coef, (given.scale / basis.scale_unit)[:, None]
    floor = PanelRounding(basis.rounding).floor(coef)
    rough = xp.maximum(method.of(plain, None, floor), floor)
    return coef, method.estimate(None, coef, rough, floor)
