"""The absorbed effects in the user's units, and fitted values and predictions from them.

1. Give back to the effects what was taken out beforehand: the main levels' medians of y, and the
   effects that were swept out of X.
2. Give each singleton, a row that was set aside as alone in a level, the effect that fits it.
3. Normalise: in each connected set of levels, the first level of each later factor has effect zero.
4. Find a random *null vector*: a change of the slopes and effects that changes no fitted value. A
   new row whose prediction it would change is not estimable, and gets NaN.

Shapes: B fits of a batch, p columns of X, n rows of the fit, m new rows, G levels of a factor.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._fitting.plan import Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import product
from robust_xp._panel.factors import Factor, spread_all
from robust_xp._panel.preparation import PreparedPanel, as_given
from robust_xp._panel.solver import fit_series
from robust_xp._panel.structure import connected_sets
from robust_xp._preparation.basis import Basis
from robust_xp._preparation.whitening import STORED_MARGIN

_UNDETERMINED = 0.3
"""The null vector changes a prediction if it does so by more than eps to this power. Less may be
an error of the iterations."""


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
    null_vector: Linear
    """The null vector of step 4."""
    stored_noise: Array | None = None
    """(...): what the rounding of columns stored in float32 typically adds to its value."""

    def predict(self, X: Array, codes: Sequence[Array], known: Array | None = None) -> Array:
        """(..., m). Rows that are `known` took part in the fit, and so are estimable."""
        bk = backend_of(X)
        xp = bk.xp
        X = X - self.centre[..., None, :]
        size = 1 + xp.sum(xp.abs(X * self.null_vector.slopes[..., None, :]), axis=-1)
        tolerance: Array | float = bk.eps(X) ** _UNDETERMINED
        if self.stored_noise is not None:
            tolerance = tolerance + STORED_MARGIN * self.stored_noise[..., None]
        undetermined = xp.abs(self.null_vector.at(X, codes)) > tolerance * size
        if known is not None:
            undetermined = undetermined & ~known
        return xp.where(undetermined, xp.nan, self.y_centre[..., None] + self.model.at(X, codes))

    def effects(self) -> tuple[Array, ...]:
        """For the regressors as given. The first factor's hold the constant."""
        xp = namespace_of(self.centre)
        first, *others = self.model.effects
        constant = self.y_centre - xp.vecdot(self.centre, self.model.slopes)
        return (first + constant[..., None], *others)


class _Restoring(NamedTuple):
    effects: tuple[Array, ...]
    rounds_left: Array


def _with_singletons(
    prepared: PreparedPanel, effects: tuple[Array, ...], targets: Callable[[], Array]
) -> tuple[Array, ...]:
    """Step 2: make each singleton's effects add up to its target, last removed first.

    The (B, 1, n) `targets` are in the order of the rows as given, and are seldom needed.
    """
    factors = prepared.panel.factors
    singletons = prepared.singletons
    bk = backend_of(singletons.visit)
    xp = bk.xp

    def restored() -> tuple[Array, ...]:
        target = xp.take(targets(), prepared.order, axis=-1)

        def undo_round(state: _Restoring) -> _Restoring:
            effects = list(state.effects)
            this_round = state.rounds_left - 1
            for which, factor in reversed(list(enumerate(factors))):
                removed_here = singletons.visit == this_round * len(factors) + which + 1
                residual = xp.where(removed_here, target - spread_all(factors, effects), 0.0)
                effects[which] = effects[which] + factor.collect(residual)
            return _Restoring(effects=tuple(effects), rounds_left=this_round)

        start = _Restoring(effects=effects, rounds_left=singletons.rounds)
        return bk.loop(lambda state: state.rounds_left > 0, undo_round, start).effects

    return bk.when(singletons.flags, restored, effects, rare=True)


def _normalised(
    factors: Sequence[Factor], effects: Sequence[Array], sets: Sequence[Array], used: Array
) -> tuple[Array, ...]:
    """Step 3, for (B, G) effects. What the later factors lose, the first one gains.

    For each later factor, `sets` has the first level of each level's connected set.
    """
    bk = factors[0].backend
    xp = bk.xp
    of_first_factor = effects[0]
    of_others = []
    for factor, own, first_level in zip(factors[1:], effects[1:], sets, strict=True):
        # For each level of the first factor, the first level of this one in its connected set
        linked = factors[0].least(factor.spread(first_level), used, factor.size - 1)
        of_first_factor = of_first_factor + bk.pick(own, linked)
        is_first = first_level == bk.arange(factor.size, first_level)
        of_others.append(xp.where(is_first, 0.0, own - bk.pick(own, first_level)))
    return (of_first_factor, *of_others)


def _times_slopes(prepared: PreparedPanel, X: Array, slopes: Array) -> Array:
    """(B, 1, n), for X as given and the (B, 1, p) slopes of its centred and scaled columns."""
    centred = namespace_of(X).matrix_transpose(X - prepared.centre[:, None, :])
    return product(slopes / prepared.panel.basis.spread[:, None, :], centred)


def _may_be_undetermined(
    basis: Basis, factors: Sequence[Factor], sets: Sequence[Array], used: Array
) -> Array:
    """(B,): whether some new row may not be estimable, so that step 4 is needed."""
    bk = factors[0].backend
    xp = bk.xp
    possible = xp.any(basis.aliased, axis=-1) | (len(factors) > 2)
    if len(factors) != 2:
        return possible
    present = factors[1].count(used, basis.y_unit) > 0
    begins_a_set = (sets[0] == bk.arange(factors[1].size, sets[0])) & present
    n_sets = xp.sum(xp.astype(begins_a_set, basis.y_unit.dtype), axis=-1)
    return possible | (n_sets > 1)


def _null_vector(
    prepared: PreparedPanel, X: Array, key: Array, wanted: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Step 4: slopes of the centred and scaled columns, and effects in the panel's order.

    It is random coefficients, less the least-squares fit of the values that they give. Unless it
    is `wanted`, it may be zero.
    """
    bk = backend_of(key)
    xp = bk.xp
    panel = prepared.panel
    basis = panel.basis
    word = random.word_of(key, random.Stream.PROBE)
    draw = random.uniform(random.quick_bits(word, bk.arange(sum(panel.sizes), key)), panel.y) + 0.5
    draw = draw + xp.zeros_like(panel.y[..., :1])  # As (B, 1, ·)

    def computed() -> tuple[Array, tuple[Array, ...]]:
        *effects, slopes = panel.split(draw)
        slopes = xp.where(basis.aliased[:, None, :], slopes, 0.0)
        values = product(slopes, prepared.series[:, :-1, :]) + spread_all(panel.factors, effects)
        *fitted_effects, working = fit_series(panel.terms, values, prepared.sweep_weights).coef
        fitted_slopes = working @ basis.whiten
        null_slopes = slopes - fitted_slopes
        null_effects = tuple(
            own - fitted + product(fitted_slopes, swept)
            for own, fitted, swept in zip(effects, fitted_effects, prepared.swept, strict=True)
        )
        return null_slopes, _with_singletons(
            prepared, null_effects, lambda: -_times_slopes(prepared, X, null_slopes)
        )

    *zero_effects, zero_slopes = panel.split(xp.zeros_like(draw))
    return bk.when(wanted, computed, (zero_slopes, tuple(zero_effects)), rare=True)


def _full_coefficients(
    prepared: PreparedPanel, coef: Array, X: Array, y: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Steps 1 and 2: slopes of the centred and scaled columns, and effects in the panel's order."""
    basis = prepared.panel.basis
    *effects, working = prepared.panel.split(coef)
    slopes = working @ basis.whiten
    effects[0] = effects[0] + prepared.y_levels
    unswept = tuple(
        own - product(slopes, swept) for own, swept in zip(effects, prepared.swept, strict=True)
    )

    def y_less_slopes() -> Array:
        scaled_y = (y - prepared.y_centre[:, None]) / basis.y_unit[:, None]
        return scaled_y[:, None, :] - _times_slopes(prepared, X, slopes)

    return slopes, _with_singletons(prepared, unswept, y_less_slopes)


def find_predictor(
    plan: Plan,
    prepared: PreparedPanel,
    fit: Solution,
    X: Array,
    y: Array,
    failed: Array,
    key: Array,
) -> Predictor:
    """X and y are as given, for the singletons. Fits that have `failed` get NaN effects."""
    bk = backend_of(key)
    xp = bk.xp
    basis = prepared.panel.basis
    y_unit = basis.y_unit[:, None]
    factors = as_given(plan, prepared.panel.factors)
    slopes, effects = _full_coefficients(prepared, fit.coef, X, y)

    # The singletons' levels were in no connected set so far.
    is_singleton = prepared.singletons.flags[:, 0, :]
    used = (prepared.panel.counts[:, 0, :] > 0) | is_singleton
    sets = bk.when(
        is_singleton,
        lambda: tuple(connected_sets(factor, factors[0], used) for factor in factors[1:]),
        prepared.structure.sets,
        rare=True,
    )
    effects = tuple(own[:, 0, :] * y_unit for own in as_given(plan, effects))
    effects = tuple(
        xp.where((factor.count(used, y_unit) > 0) & ~failed[:, None], own, xp.nan)
        for factor, own in zip(factors, _normalised(factors, effects, sets, used), strict=True)
    )

    wanted = _may_be_undetermined(basis, factors, sets, used)
    null_slopes, null_effects = _null_vector(prepared, X, key, wanted)
    noise = None if basis.stored_rounding is None else basis.stored_noise(null_slopes)[:, 0]
    return Predictor(
        centre=prepared.centre,
        y_centre=prepared.y_centre,
        model=Linear(slopes=slopes[:, 0, :] * (y_unit / basis.spread), effects=effects),
        null_vector=Linear(
            slopes=null_slopes[:, 0, :] / basis.spread,
            effects=tuple(own[:, 0, :] for own in as_given(plan, null_effects)),
        ),
        stored_noise=noise,
    )
