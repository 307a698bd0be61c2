"""The effects in the user's units, and fitted values and predictions from them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.descent import Solution
from robust_xp._estimators.settings import Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import product
from robust_xp._panel.factors import Factor, spread_all
from robust_xp._panel.preparation import Prepared, as_given
from robust_xp._panel.solver import fit_series
from robust_xp._panel.structure import connected_sets
from robust_xp._preparation.whitening import STORED_MARGIN

_UNDETERMINED = 0.3
"""A `void` sum above this power of the precision's eps is no error of the iterations."""


class Linear(NamedTuple):
    """A function of a row: slopes on the centred regressors, and an effect for each factor."""

    slopes: Array  # (..., p)
    effects: tuple[Array, ...]  # (..., G), in the user's order

    def at(self, X: Array, codes: Sequence[Array]) -> Array:
        """(..., m), for centred (..., m, p) rows; NaN where a code is −1."""
        xp = namespace_of(X)
        total = xp.matmul(self.slopes[..., None, :], xp.matrix_transpose(X))[..., 0, :]
        for effects, own in zip(self.effects, codes, strict=True):
            total = total + xp.where(own < 0, xp.nan, xp.take(effects, xp.maximum(own, 0), axis=-1))
        return total


class Predictor(NamedTuple):
    centre: Array  # (..., p)
    y_centre: Array  # (...)
    model: Linear
    """Its effects are NaN for levels without rows."""
    void: Linear
    """A random change of that which leaves every fitted value as it is. A row whose prediction
    it would change is one that the data do not determine."""
    stored_noise: Array = None
    """(...): what the rounding of columns stored in float32 typically adds to that sum."""

    def predict(self, X: Array, codes: Sequence[Array], known: Array = None) -> Array:
        """Rows that are `known` took part in the fit."""
        bk = backend_of(X)
        xp = bk.xp
        X = X - self.centre[..., None, :]
        size = 1 + xp.sum(xp.abs(X * self.void.slopes[..., None, :]), axis=-1)
        tolerance = bk.eps(X) ** _UNDETERMINED
        if self.stored_noise is not None:
            tolerance = tolerance + STORED_MARGIN * self.stored_noise[..., None]
        open_ = xp.abs(self.void.at(X, codes)) > tolerance * size
        return xp.where(
            open_ if known is None else open_ & ~known,
            xp.nan,
            self.y_centre[..., None] + self.model.at(X, codes),
        )

    def effects(self) -> tuple[Array, ...]:
        """For the regressors as given. The first factor's hold the constant."""
        xp = namespace_of(self.centre)
        first, *others = self.model.effects
        constant = self.y_centre - xp.vecdot(self.centre, self.model.slopes)
        return (first + constant[..., None], *others)


def _with_singletons(
    prepared: Prepared, effects: tuple[Array, ...], values: Callable[[], Array]
) -> tuple:
    """Give each singleton's level what the other effects leave of its value, last found first.

    The (B, 1, n) `values` are in the order of the rows as given.
    """
    factors, (turn, rounds) = prepared.panel.factors, prepared.singletons
    bk = backend_of(turn)
    xp = bk.xp

    def undo(
        left: Array, state: tuple[tuple[Array, ...], Array]
    ) -> tuple[tuple[Array, ...], Array]:
        found, rounds = list(state[0]), state[1] - 1
        for at, factor in reversed(list(enumerate(factors))):
            own = turn == rounds * len(factors) + at + 1
            gap = xp.where(own, left - spread_all(factors, found), 0.0)
            found[at] = found[at] + factor.collect(gap)
        return tuple(found), rounds

    def undone() -> tuple[Array, ...]:
        step = functools.partial(undo, xp.take(values(), prepared.order, axis=-1))
        return bk.loop(lambda state: state[1] > 0, step, (effects, rounds))[0]

    return bk.when(turn > 0, undone, effects, rare=True)


def _normalised(
    factors: Sequence[Factor], effects: Sequence[Array], sets: Sequence[Array], used: Array
) -> tuple[Array, ...]:
    """With the first level of each later factor at zero, in each connected set."""
    bk = factors[0].backend
    xp = bk.xp
    first = effects[0]
    others = []
    for factor, own, leader in zip(factors[1:], effects[1:], sets, strict=True):
        reached = factors[0].least(factor.spread(leader), used, factor.size - 1)
        first = first + bk.pick(own, reached)
        is_first = leader == bk.arange(factor.size, leader)
        others.append(xp.where(is_first, 0.0, own - bk.pick(own, leader)))
    return (first, *others)


def _void(
    prepared: Prepared, explained: Callable[[Array], Array], key: Array, wanted: Array
) -> tuple[Array, tuple]:
    """Slopes of the centred and scaled columns, and effects in the panel's order."""
    bk = backend_of(key)
    xp = bk.xp
    panel = prepared.panel
    basis = panel.basis
    word = random.word_of(key, random.Stream.PROBE)
    draw = random.uniform(random.quick_bits(word, bk.arange(sum(panel.sizes), key)), panel.y) + 0.5
    draw = draw + xp.zeros_like(panel.y[..., :1])

    def unexplained() -> tuple[Array, tuple]:
        *effects, slopes = panel.split(draw)
        slopes = xp.where(basis.aliased[:, None, :], slopes, 0.0)
        series = product(slopes, prepared.series[:, :-1, :]) + spread_all(panel.factors, effects)
        *found, working = fit_series(panel.terms, series, prepared.nearness).coef
        taken = working @ basis.whiten
        effects = [
            own - fitted + product(taken, swept)
            for own, fitted, swept in zip(effects, found, prepared.swept, strict=True)
        ]
        slopes = slopes - taken
        return slopes, _with_singletons(prepared, tuple(effects), lambda: -explained(slopes))

    *effects, slopes = panel.split(xp.zeros_like(draw))
    return bk.when(wanted, unexplained, (slopes, tuple(effects)), rare=True)


def find_predictor(
    plan: Plan, prepared: Prepared, fit: Solution, X: Array, y: Array, failed: Array, key: Array
) -> Predictor:
    """X and y are as given, for the singletons. Members that have `failed` get NaN."""
    bk = backend_of(key)
    xp = bk.xp
    panel = prepared.panel
    structure = prepared.structure
    basis = panel.basis
    factors = as_given(plan, panel.factors)
    *effects, working = panel.split(fit.coef)
    slopes = working @ basis.whiten
    effects[0] = effects[0] + prepared.y_levels
    found = tuple(
        own - product(slopes, swept) for own, swept in zip(effects, prepared.swept, strict=True)
    )

    def explained(slopes: Array) -> Array:
        centred = xp.matrix_transpose(X - prepared.centre[:, None, :])
        return product(slopes / basis.spread[:, None, :], centred)

    response = ((y - prepared.y_centre[:, None]) / basis.y_unit[:, None])[:, None, :]
    found = _with_singletons(prepared, found, lambda: response - explained(slopes))

    alone = prepared.singletons.turn[:, 0, :] > 0
    used = (panel.counts[:, 0, :] > 0) | alone
    sets = bk.when(
        alone,
        lambda: tuple(connected_sets(factor, factors[0], used) for factor in factors[1:]),
        structure.sets,
        rare=True,
    )
    unit = basis.y_unit[:, None]
    found = _normalised(factors, [own[:, 0, :] * unit for own in as_given(plan, found)], sets, used)
    found = tuple(
        xp.where((factor.count(used, unit) > 0) & ~failed[:, None], own, xp.nan)
        for factor, own in zip(factors, found, strict=True)
    )

    doubtful = xp.any(basis.aliased, axis=-1) | (len(factors) > 2)
    if len(factors) == 2:
        first = (sets[0] == bk.arange(factors[1].size, sets[0])) & (
            factors[1].count(used, unit) > 0
        )
        doubtful = doubtful | (xp.sum(xp.astype(first, unit.dtype), axis=-1) > 1)
    void_slopes, void = _void(prepared, explained, key, doubtful)
    return Predictor(
        prepared.centre,
        prepared.y_centre,
        Linear(slopes[:, 0, :] * (unit / basis.spread), found),
        Linear(
            void_slopes[:, 0, :] / basis.spread, tuple(own[:, 0, :] for own in as_given(plan, void))
        ),
        None if basis.stored_rounding is None else basis.stored_noise(void_slopes)[:, 0],
    )
