"""The start of an MM fit with absorbed effects.

No subsample could reach thousands of levels, but differences of rows within a level have no effect.

1. If there are other factors than the main one, estimate their effects in y and in each column of
   X roughly, by a few *sweeps* of robustly weighted least squares, and take them out.
2. Arrange the rows of each main level in a random cycle, and subtract from each row the next.
3. Fit S to those differences, for the slopes and the scale.
4. Put each main level at a median of its residuals.

Shapes: B fits of a batch, n rows, p slopes, J series: the p columns of X, and then y.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.state import Limits
from robust_xp._descent.task import Given
from robust_xp._fitting.outcome import Stage
from robust_xp._fitting.plan import Plan
from robust_xp._fitting.run import run_fit
from robust_xp._maths import random
from robust_xp._maths.linalg import product, swap_leading
from robust_xp._maths.tuning import NORMAL_MAD
from robust_xp._panel.descent import Start
from robust_xp._panel.factors import minus_terms, spread_all
from robust_xp._panel.moves import to_a_median
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import PreparedPanel, nearness
from robust_xp._panel.scale import PanelRounding
from robust_xp._panel.solver import fit_series
from robust_xp._preparation.layout import Layout
from robust_xp._rows.source import Rows

_LIMITS = Limits(tol=1e-3, max_iter=100)
"""Ample for an S fit that is only a start."""
_SWEEPS = 3
_ROWS_FOR_ONE_SWEEP = 5000
"""In levels of so many rows, the outliers that the first sweep leaves average out."""
_SWEEP_ACCURACY = 0.01
_NEAR_IN_SWEEPS = 1.0
"""In spreads. A small level hides much of an outlier, so few rows keep their full weight."""
_NEAR_PAIRS, _LEAST_PAIR_WEIGHT = 2.0, 0.1
"""A bad row spoils two differences, so that a fit through the bad leverage points would often have
the smaller scale. Pairs beyond so many spreads in X count less, down to this weight."""
_SWEEP_NOISE = 0.05
"""In spreads: so small a difference between two rows of equal x is an error of the sweeps."""
_ROWS_FOR_SPREAD = 20_000


def _spreads(series: Array, counts: Array, varying: Array | None = None) -> Array:
    """(B, J, 1): the MADs about zero of (B, J, n) series, over the rows that are `varying`.

    By default those are the ones that are not zero, as most of a dummy's are.
    """
    bk, every = backend_of(series), -(-series.shape[-1] // _ROWS_FOR_SPREAD)
    xp = bk.xp
    size = xp.abs(series[..., ::every])
    used = size > bk.eps(size) ** 0.75 if varying is None else varying[..., ::every]
    used = xp.astype(used & (counts[..., ::every] > 0), size.dtype)
    n_used = xp.sum(used, axis=-1)[..., None]
    spreads = bk.order.select(size, 0.5 * n_used, used) / NORMAL_MAD
    return xp.where((n_used > 0) & (spreads > 0), spreads, 1.0)


def _rough_effects(panel: Panel, series: Array) -> tuple[Array, ...]:
    """Step 1, for each factor.

    All series have the same weights. So for every β, the effects in y − Xβ are those in y less β
    times those in X.
    """
    bk, aliased = backend_of(series), panel.basis.aliased
    xp = bk.xp
    ignored = xp.concat([aliased, xp.zeros_like(aliased[:, :1])], axis=-1)[..., None]

    def robust_weights(part: Panel, _: None, residuals: Array) -> tuple[Array, tuple]:
        residuals = xp.where(ignored, 0.0, part.times_sqrt_weights(residuals))
        weights = nearness(residuals / _spreads(residuals, part.counts), _NEAR_IN_SWEEPS)
        return part.times_weights(part.counts) * weights, ()

    def effects_in(residuals: Array, accuracy: float) -> tuple[Array, ...]:
        weights = panel.over_blocks(robust_weights, None, residuals)[0]
        return fit_series(panel.factors, residuals, weights, share=accuracy).coef

    if series.shape[-1] >= _ROWS_FOR_ONE_SWEEP * max(own.size for own in panel.factors[1:]):
        return effects_in(series, _SWEEP_ACCURACY**2)

    def sweep(_: int, effects: tuple[Array, ...]) -> tuple[Array, ...]:
        more = effects_in(minus_terms(panel.factors, series, effects), _SWEEP_ACCURACY)
        return tuple(map(xp.add, effects, more))

    none = tuple(bk.full((*series.shape[:2], factor.size), 0.0, series) for factor in panel.factors)
    return bk.repeat(_SWEEPS, sweep, none)


class _Pairs(NamedTuple):
    rows: Array  # (B, n): positions, with the rows in use first
    partners: Array  # For each, the next in the cycle of its level

    def values(self, series: Array) -> tuple[Array, Array]:
        """Of (B, J, n) series: those of the rows, and those of their partners."""
        bk = backend_of(series)
        members, n = self.rows.shape
        first_of_member = n * bk.arange(members, self.rows)[:, None]
        flat = bk.xp.reshape(swap_leading(series), (series.shape[1], -1))

        def at(positions: Array) -> Array:
            taken = bk.xp.take(flat, bk.xp.reshape(positions + first_of_member, (-1,)), axis=1)
            return swap_leading(bk.xp.reshape(taken, (-1, members, n)))

        return at(self.rows), at(self.partners)

    def differences(self, series: Array) -> Array:
        own, partners = self.values(series)
        return own - partners


def _random_cycles(panel: Panel, random_keys: Array) -> _Pairs:
    bk, main = backend_of(random_keys), panel.main
    xp = bk.xp
    used = panel.counts[:, 0, :] > 0
    place = bk.arange(used.shape[-1], random_keys)
    shuffled = bk.segments.order(random_keys[None, :], main.codes)
    unused = xp.astype(~xp.take(used, shuffled[0, :], axis=-1), xp.int8)
    rows = bk.pick(shuffled, xp.argsort(unused))
    sizes = xp.astype(main.count(used, panel.y), place.dtype)
    level = bk.pick(main.codes[None, :], rows)
    end, size = bk.pick(xp.cumulative_sum(sizes, axis=-1), level), bk.pick(sizes, level)
    following = xp.where(place + 1 == end, end - size, xp.minimum(place + 1, place.shape[0] - 1))
    return _Pairs(rows=rows, partners=bk.pick(rows, following))


class _Differences(NamedTuple):
    X: Array  # (B, p, n)
    y: Array  # (B, 1, n)
    weights: Array


def _differences(
    other_effects: tuple[Array, ...], panel: Panel, _: None, random_keys: Array, series: Array
) -> tuple[_Differences, tuple]:
    """Step 2, for the whole panel or a block of it. Each difference has the variance of one row."""
    bk, pairs = backend_of(series), _random_cycles(panel, random_keys)
    xp = bk.xp
    found = pairs.differences(bk.memory.copy(series))
    counts = bk.pick(panel.counts[:, 0, :], pairs.rows)[:, None, :]
    varying = found[:, :-1, :] != 0
    if other_effects:
        found = found - pairs.differences(spread_all(panel.factors[1:], other_effects))
    X, y = xp.where(panel.basis.aliased[..., None], 0.0, found[:, :-1, :]), found[:, -1:, :]
    distance = X / _spreads(X, counts, varying)
    if other_effects:  # Or the search would fit noise with the sweeps' errors on a dummy's zeros.
        X = xp.where(varying | (xp.abs(distance) > _SWEEP_NOISE), X, 0.0)
    weights = xp.maximum(nearness(distance, _NEAR_PAIRS) ** 2, _LEAST_PAIR_WEIGHT)
    deviation = 2**0.5
    if panel.sqrt_weights is not None:
        deviation = xp.sqrt(xp.add(*pairs.values(panel.sqrt_weights**-2)))
    return _Differences(X=X / deviation, y=y / deviation, weights=counts * weights), ()


def _s_fit(plan: Plan, differences: _Differences, start: Array | None, seed: Array) -> Stage:
    """Step 3."""
    estimator = plan.estimator.first_stage()
    assert estimator is not None
    layout = Layout(intercept=False, single=plan.layout.single, case_weights=True)
    inner = replace(
        plan.without_errors(), estimator=estimator, layout=layout, limits=_LIMITS, absorbed=()
    )
    X = namespace_of(seed).matrix_transpose(differences.X)
    rows = Rows(X=X, y=differences.y[:, 0, :], counts=differences.weights[:, 0, :])
    return run_fit(inner, rows, Given(start=start), seed).stages[-1]


def _with_main_effects(
    prepared: PreparedPanel, slopes: Array, other_effects: tuple[Array, ...]
) -> Array:
    """Step 4: all the coefficients."""
    bk, panel = backend_of(slopes), prepared.panel
    zeros = bk.full((slopes.shape[0], 1, panel.main.size), 0.0, slopes)
    residuals = panel.residuals(bk.xp.concat([zeros, *other_effects, slopes], axis=-1))
    main_effects = to_a_median(panel, panel.main, residuals, prepared.main_shift(slopes))
    return bk.xp.concat([main_effects, *other_effects, slopes], axis=-1)


def mm_start(plan: Plan, prepared: PreparedPanel, given: Given, seed: Array) -> Start:
    bk, panel, basis = backend_of(seed), prepared.panel, prepared.panel.basis
    others = _rough_effects(panel, prepared.series)[1:] if len(panel.factors) > 1 else ()
    word = random.word_of(random.streams(seed), random.Stream.SHUFFLE)
    random_keys = random.quick_bits(word, bk.arange(panel.y.shape[-1], seed))
    differences, _ = panel.over_blocks(
        functools.partial(_differences, others), None, random_keys, prepared.series
    )
    start = None if given.start is None else given.start * (basis.spread / basis.y_unit[:, None])
    s = _s_fit(plan, differences, start, seed)

    # The effects in y − Xβ. The panel's X has lost some effects already, which are put back.
    slopes = s.coef[:, None, :]
    others = tuple(
        own[:, -1:, :] - product(slopes, own[:, :-1, :] - removed)
        for own, removed in zip(others, prepared.swept[1:], strict=True)
    )
    slopes = basis.working_coef(slopes * (basis.y_unit[:, None] / basis.spread)[:, None, :])
    coef = _with_main_effects(prepared, slopes, others)
    floor = PanelRounding(basis.rounding).floor(coef)
    return Start(coef=coef, scale=bk.xp.maximum(s.scale[:, None] * panel.shrinkage(), floor))
