"""Slopes for an MM fit with absorbed effects to start from.

No subsample could reach thousands of levels, but differences of rows within a level have no effect.

1. If there are other factors than the main one, take out their rough effects (`sweeps.py`).
2. Arrange the rows of each main level in a random cycle, and subtract from each row the next. Each
   such arrangement is a *pairing*. It is drawn for the rows in the order of their values.
   With varying slopes, take differences of the differences, so that those slopes cancel too.
3. Fit S to the differences of each pairing, as one batch.

Shapes: B fits of a batch, K pairings, n rows, p slopes, J series: the p columns of X, and then y.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._backends.trees import tree_map
from robust_xp._descent.state import Limits
from robust_xp._descent.task import Given
from robust_xp._estimators.mm import MMEstimator
from robust_xp._estimators.s import SEstimator
from robust_xp._fitting.plan import Plan
from robust_xp._fitting.run import run_fit
from robust_xp._maths import random
from robust_xp._maths.tuning import NORMAL_MAD, with_breakdown
from robust_xp._panel.factors import ratio, spread_all
from robust_xp._panel.panel import Panel
from robust_xp._panel.preparation import PreparedPanel
from robust_xp._panel.sweeps import at_rows, evenly_spaced, leverage_weights, spreads
from robust_xp._preparation.layout import Layout
from robust_xp._rows.source import Rows
from robust_xp._search.s_criterion import SCriterion

_LIMITS = Limits(tol=1e-3, max_iter=100)
"""Ample for an S fit that is only a start."""
_SWEEP_NOISE = 0.05
"""In spreads: so small a difference between two rows of equal x is an error of the sweeps."""
_SPOILT_PAIRS = 0.7
"""The share of the differences that the S fits may reject. One bad row spoils two of them, so that
at the usual half they would withstand only 25 to 29% of bad rows."""


class _Cycles(NamedTuple):
    """Each (B, n), with a place for each row. Those in use come first."""

    rows: Array  # The row at each place
    following: Array  # The next place in the cycle of its level


class _Contrasts(NamedTuple):
    """For each place, a combination of a few rows of a level. Its coefficients add up to zero."""

    rows: list[Array]  # (B, n) each
    coef: list[Array | float]  # (B, 1, n) each

    def of(self, series: Array) -> Array:
        """(B, J, n). It is exactly zero where the rows have the same value."""
        first, *others = (at_rows(series, rows) for rows in self.rows)
        terms = [coef * (own - first) for coef, own in zip(self.coef[1:], others, strict=True)]
        return sum(terms[1:], terms[0])

    def deviation(self, sqrt_weights: Array | None) -> Array | float:
        """That of the contrast of independent errors, in their scale."""
        if sqrt_weights is None:
            return sum(coef * coef for coef in self.coef) ** 0.5
        pairs = zip(self.coef, self.rows, strict=True)
        return sum((coef / at_rows(sqrt_weights, rows)) ** 2 for coef, rows in pairs) ** 0.5


def _contrasts(cycles: _Cycles, variables: tuple[Array, ...]) -> _Contrasts:
    """Each row less the next. For each variable, two such are then combined so that it cancels."""
    bk = backend_of(cycles.rows)
    xp = bk.xp
    found = _Contrasts(rows=[cycles.rows, bk.pick(cycles.rows, cycles.following)], coef=[1.0, -1.0])
    for variable in variables:
        here = found.of(variable)
        there = at_rows(here, cycles.following)
        size = xp.abs(here) + xp.abs(there)
        times_own, times_next = xp.where(size > 0, ratio(there, size), 1.0), ratio(here, size)
        following = [at_rows(coef + xp.zeros_like(here), cycles.following) for coef in found.coef]
        zero = xp.zeros_like(here)
        pairs = zip([*found.coef, zero], [zero, *following], strict=True)
        found = _Contrasts(
            rows=[*found.rows, bk.pick(found.rows[-1], cycles.following)],
            coef=[times_own * own - times_next * other for own, other in pairs],
        )
    return found


def _random_cycles(panel: Panel, random_keys: Array, by_value: Array) -> _Cycles:
    bk, main = backend_of(random_keys), panel.main
    xp = bk.xp
    used = panel.counts[:, 0, :] > 0
    place = bk.arange(used.shape[-1], random_keys)
    by_value = by_value - xp.min(by_value)  # In a block, positions count from its first row.
    shuffled = xp.take(by_value, bk.segments.order(random_keys[None, :], main.codes)[0, :], axis=1)
    unused = xp.astype(~bk.pick(used, shuffled), xp.int8)
    rows = bk.pick(shuffled, xp.argsort(unused))
    sizes = xp.astype(main.count(used, panel.y), place.dtype)
    level = bk.pick(main.codes[None, :], rows)
    end, size = bk.pick(xp.cumulative_sum(sizes, axis=-1), level), bk.pick(sizes, level)
    following = xp.where(place + 1 == end, end - size, xp.minimum(place + 1, place.shape[0] - 1))
    return _Cycles(rows=rows, following=following)


class _Differences(NamedTuple):
    X: Array  # (B, p, n)
    y: Array  # (B, 1, n)
    weights: Array


def _differences(
    other_effects: tuple[Array, ...],
    panel: Panel,
    _: None,
    random_keys: Array,
    by_value: Array,
    series: Array,
) -> tuple[_Differences, tuple]:
    """Steps 1 and 2, for the whole panel or a block. Each difference has the variance of a row."""
    xp, cycles = namespace_of(series), _random_cycles(panel, random_keys, by_value)
    contrasts = _contrasts(cycles, panel.variables(0))
    found = contrasts.of(series)
    counts = at_rows(panel.counts, cycles.rows)
    varying = found[:, :-1, :] != 0
    if other_effects:
        found = found - contrasts.of(spread_all(panel.absorbed[1:], other_effects))
    X, y = xp.where(panel.basis.aliased[..., None], 0.0, found[:, :-1, :]), found[:, -1:, :]
    distance = X / spreads(evenly_spaced(X), evenly_spaced(varying) & (evenly_spaced(counts) > 0))
    if other_effects:  # Or the search would fit noise with the sweeps' errors on a dummy's zeros.
        X = xp.where(varying | (xp.abs(distance) > _SWEEP_NOISE), X, 0.0)
    deviation = contrasts.deviation(panel.sqrt_weights)
    weights = counts * leverage_weights(distance)
    return _Differences(X=X / deviation, y=y / deviation, weights=weights), ()


class DifferenceFits(NamedTuple):
    """In the panel's working coordinates."""

    slopes: Array  # (B, K, p)
    scale: Array  # (B, K)


def difference_fits(
    plan: Plan,
    prepared: PreparedPanel,
    other_effects: tuple[Array, ...],
    pairings: int,
    start: Array | None,
    seed: Array,
) -> DifferenceFits:
    """The user's (B, p) `start` joins the search of each pairing."""
    bk, panel, basis = backend_of(seed), prepared.panel, prepared.panel.basis
    xp, n = bk.xp, panel.y.shape[-1]
    word = random.word_of(random.streams(seed), random.Stream.SHUFFLE)

    def of_pairing(number: int) -> _Differences:
        random_keys = random.quick_bits(word, number * n + bk.arange(n, seed))
        work = functools.partial(_differences, other_effects)
        return panel.over_blocks(work, None, random_keys, prepared.by_value, prepared.series)[0]

    found = tree_map(lambda *each: xp.stack(each, axis=1), *map(of_pairing, range(pairings)))
    rows = Rows(
        X=xp.matrix_transpose(found.X), y=found.y[..., 0, :], counts=found.weights[..., 0, :]
    )
    loss = with_breakdown(_SPOILT_PAIRS)
    assert isinstance(plan.estimator, MMEstimator)
    search = replace(plan.estimator.search, criterion=SCriterion(rho=loss))
    inner = replace(
        plan.without_errors(),
        estimator=SEstimator(loss=loss, search=search),
        layout=Layout(intercept=False, single=plan.layout.single, case_weights=True),
        limits=_LIMITS,
        absorbed=(),
    )
    to_user_units = (basis.y_unit[:, None] / basis.spread)[:, None, :]
    if start is not None:
        start = start[:, None, :] / to_user_units + xp.zeros_like(found.X[..., 0])
    fit = run_fit(inner, rows, Given(start=start), seed).stages[-1]

    def median_scale() -> Array:
        """For a pairing in which too many ties have let the scale fall to zero."""
        residuals = evenly_spaced(rows.y - (fit.coef[..., None, :] @ found.X)[..., 0, :])
        weights = evenly_spaced(found.weights[..., 0, :])
        half = 0.5 * xp.sum(weights, axis=-1, keepdims=True)
        median = bk.order.select(xp.abs(residuals), half, weights)[..., 0]
        return xp.where(fit.scale > 0, fit.scale, median / NORMAL_MAD)

    return DifferenceFits(
        slopes=basis.working_coef(fit.coef * to_user_units),
        scale=bk.when(fit.scale == 0, median_scale, fit.scale, rare=True),
    )
