"""The starts. No subsample reaches thousands of levels, so MM searches differences of rows."""

import functools
from dataclasses import replace

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._estimators.settings import Estimator, Given, Plan
from robust_xp._estimators.starts import is_unusable, working_start
from robust_xp._fitting.run import run_fit
from robust_xp._maths import random
from robust_xp._maths.linalg import product, swap_leading
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._panel.descent import scale_of
from robust_xp._panel.factors import less, spread_all
from robust_xp._panel.moves import median_moves, to_a_median
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import Prepared, nearness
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
    bk = backend_of(luck)
    xp = bk.xp
    main = panel.main
    used = panel.counts[:, 0, :] > 0
    place = bk.arange(used.shape[-1], luck)
    shuffled = bk.segments.order(luck[None, :], main.codes)
    idle = xp.astype(~xp.take(used, shuffled[0, :], axis=-1), xp.int8)
    rows = bk.pick(shuffled, xp.argsort(idle))
    sizes = xp.astype(main.count(used, panel.y), place.dtype)
    level = bk.pick(main.codes[None, :], rows)
    end, size = (bk.pick(part, level) for part in (xp.cumulative_sum(sizes, axis=-1), sizes))
    following = xp.where(place + 1 == end, end - size, xp.minimum(place + 1, place.shape[0] - 1))
    return rows, bk.pick(rows, following)


def _spreads(series: Array, counts: Array, varying: Array | None = None) -> Array:
    """(B, J, 1): the MADs about zero of (B, J, n) series, over the rows that are `varying`.

    By default those are the ones that are not zero, as most of a dummy's are.
    """
    bk = backend_of(series)
    xp = bk.xp
    every = -(-series.shape[-1] // _ROWS_FOR_SPREAD)
    size = xp.abs(series[..., ::every])
    used = size > bk.eps(size) ** 0.75 if varying is None else varying[..., ::every]
    used = xp.astype(used & (counts[..., ::every] > 0), size.dtype)
    found = xp.sum(used, axis=-1)[..., None]
    spreads = bk.order.select(size, 0.5 * found, used) / NORMAL_MAD
    return xp.where((found > 0) & (spreads > 0), spreads, 1.0)


def _robust_effects(panel: Panel, series: Array) -> tuple[Array, ...]:
    """Those of each series, by one robustly weighted fit.

    The weights are the same for all, so y − Xβ has the same sum of their effects for every β.
    """
    bk = backend_of(series)
    xp = bk.xp
    aliased = panel.basis.aliased
    absent = xp.concat([aliased, xp.zeros_like(aliased[:, :1])], axis=-1)[..., None]

    def say(part: Panel, _: None, left: Array) -> tuple:
        left = xp.where(absent, 0.0, part.rooted(left))
        near = nearness(left / _spreads(left, part.counts), _NEAR_IN_SWEEPS)
        return part.precise(part.counts) * near, ()

    def effects_in(left: Array, accuracy: float) -> tuple[Array, ...]:
        weights = panel.over_blocks(say, None, left)[0]
        return fit_series(panel.factors, left, weights, share=accuracy).coef

    if series.shape[-1] >= _ROWS_FOR_ONE_SWEEP * max(own.size for own in panel.factors[1:]):
        return effects_in(series, _SWEEP_ACCURACY**2)

    def sweep(turn: int, effects: tuple[Array, ...]) -> tuple[Array, ...]:
        more = effects_in(less(panel.factors, series, effects), _SWEEP_ACCURACY)
        return tuple(map(xp.add, effects, more))

    none = tuple(bk.full((*series.shape[:2], factor.size), 0.0, series) for factor in panel.factors)
    return bk.repeat(_SWEEPS, sweep, none)


def _differences(
    others: tuple[Array, ...], panel: Panel, _: None, luck: Array, series: Array
) -> tuple:
    """X, y and the counts of the pairs, without the effects of the `others` factors."""
    bk = backend_of(luck)
    xp = bk.xp
    rows, partners = _in_cycles(panel, luck)
    offset = rows.shape[1] * bk.arange(rows.shape[0], rows)[:, None]

    def both(values: Array) -> list[Array]:
        flat = xp.reshape(swap_leading(values), (values.shape[1], -1))
        taken = (xp.take(flat, xp.reshape(own + offset, (-1,)), axis=1) for own in (rows, partners))
        return [swap_leading(xp.reshape(own, (-1, *rows.shape))) for own in taken]

    found, counts = (
        xp.subtract(*both(bk.memory.copy(series))),
        bk.pick(panel.counts[:, 0, :], rows)[:, None, :],
    )
    varying = found[:, :-1, :] != 0
    if others:
        found = found - xp.subtract(*both(spread_all(panel.factors[1:], others)))
    X, y = xp.where(panel.basis.aliased[..., None], 0.0, found[:, :-1, :]), found[:, -1:, :]
    distance = X / _spreads(X, counts, varying)
    if others:
        # A search would fit noise with what the sweeps leave on the zeros of a rare dummy.
        X = xp.where(varying | (xp.abs(distance) > _TRACE), X, 0.0)
    say = xp.maximum(nearness(distance, _NEAR_PAIRS) ** 2, _LEAST_SAY)
    unit = 2**0.5 if panel.sqrt_weights is None else xp.sqrt(xp.add(*both(panel.sqrt_weights**-2)))
    return (X / unit, y / unit, counts * say), ()


def _s_fit(plan: Plan, data: Rows, start: Array | None, seed: Array) -> tuple[Array, Array]:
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
    stage = run_fit(inner, data, Given(start=start), seed).stages[-1]
    return stage.coef[:, None, :], stage.scale[:, None]


def _at_medians(panel: Panel, slopes: Array, others: tuple[Array, ...], shift: Array) -> Array:
    """All the coefficients, from the slopes and rough effects of all but the main factor."""
    xp, main = namespace_of(slopes), panel.main
    effects = [backend_of(slopes).full((slopes.shape[0], 1, main.size), 0.0, slopes), *others]
    residuals = panel.residuals(xp.concat([*effects, slopes], axis=-1))
    effects[0] = to_a_median(panel, main, residuals, shift)
    return xp.concat([*effects, slopes], axis=-1)


def mm_start(plan: Plan, prepared: Prepared, given: Given, seed: Array) -> tuple[Array, Array]:
    bk = backend_of(seed)
    xp = bk.xp
    panel = prepared.panel
    basis = panel.basis
    others = _robust_effects(panel, prepared.series)[1:] if len(panel.factors) > 1 else ()
    word = random.word_of(random.streams(seed), random.Stream.SHUFFLE)
    luck = random.quick_bits(word, bk.arange(panel.y.shape[-1], seed))
    pairs = functools.partial(_differences, others)
    X, y, counts = panel.over_blocks(pairs, None, luck, prepared.series)[0]
    differences = Rows(X=xp.matrix_transpose(X), y=y[:, 0, :], counts=counts[:, 0, :])
    start = None if given.start is None else given.start * (basis.spread / basis.y_unit[:, None])
    slopes, scale = _s_fit(plan, differences, start, seed)
    # The panel's X has lost some effects already, which those of y − Xβ must make up for.
    others = tuple(
        own[:, -1:, :] - product(slopes, own[:, :-1, :] - swept)
        for own, swept in zip(others, prepared.swept[1:], strict=True)
    )
    slopes = basis.working_coef(slopes * (basis.y_unit[:, None] / basis.spread)[:, None, :])
    coef = _at_medians(panel, slopes, others, prepared.main_shift(slopes))
    scale = scale * panel.shrinkage()
    return coef, xp.maximum(scale, PanelRounding(basis.rounding).floor(coef))


def m_start(plan: Plan, prepared: Prepared, given: Given) -> tuple[Array, Array]:
    """Least squares, or the given slopes."""
    panel, basis = prepared.panel, prepared.panel.basis
    bk = backend_of(panel.y)
    xp = bk.xp
    weights = panel.precise(panel.counts)
    # Effects that began at an absurd size would never have digits again.
    limit = bk.eps(weights) ** -0.3
    y = xp.clip(panel.y, -limit, limit)
    if given.start is None:
        *effects, slopes = fit_series(panel.terms, y, weights).coef
    else:
        none = xp.zeros_like(given.start[:, None, :])
        least_squares = bk.when(
            is_unusable(given.start),
            lambda: fit_series(panel.terms, y, weights).coef[-1],
            none,
            rare=True,
        )
        slopes = working_start(given.start, basis, least_squares)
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
