"""The absorbed effects of a fit, in the user's units.

1. Give back to the effects what was taken out beforehand: the main levels' medians of y, and the
   effects that were swept out of X. Express varying slopes in the variables as given.
2. Give each singleton, a row that was set aside as its level fits it exactly, effects that do so.
3. Normalise: in each connected set of levels, the first level of each later factor has effect zero.
   Where another factor can give the variable of varying slopes, the first level's slope is zero.
4. Find a random *null vector*: a change of the slopes and effects that changes no fitted value.

Shapes: B fits of a batch, p columns of X, n rows, G levels of a factor.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from robust_xp._backends import Array, backend_of, namespace_of
from robust_xp._descent.state import Solution
from robust_xp._fitting.plan import Plan
from robust_xp._maths import random
from robust_xp._maths.linalg import product
from robust_xp._panel.factors import Factor, spread_all
from robust_xp._panel.predictor import Linear, Predictor
from robust_xp._panel.preparation import PreparedPanel, as_given
from robust_xp._panel.solver import fit_series
from robust_xp._panel.structure import connected_sets, first_varying_levels
from robust_xp._panel.varying import FactorWithSlopes
from robust_xp._preparation.basis import Basis

Effects = tuple[tuple[Array, ...], ...]
"""For each factor, (B, 1, G) arrays: its effects, and then its slopes in each variable as given."""


def _by_factor(prepared: PreparedPanel, coef: Sequence[Array]) -> Effects:
    """From the coefficients of the panel's absorbed terms."""
    panel, found = prepared.panel, []
    for which, own in enumerate(prepared.with_slopes):
        its_coef = tuple(coef[panel.places(which)])
        found.append(own.basis(panel.counts).as_given(its_coef) if own.variables else its_coef)
    return tuple(found)


def _plus(coef: Sequence[Array], changes: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(own + change for own, change in zip(coef, changes, strict=True))


class _Restoring(NamedTuple):
    effects: Effects
    rounds_left: Array


def _with_singletons(
    prepared: PreparedPanel, effects: Effects, targets: Callable[[], Array]
) -> Effects:
    """Step 2: make each singleton's effects add up to its target, last removed first.

    The (B, 1, n) `targets` are in the order of the rows as given, and are seldom needed.
    """
    factors, singletons = prepared.with_slopes, prepared.singletons
    terms = [term for factor in factors for term in factor.terms]
    bk = backend_of(singletons.visit)
    xp = bk.xp

    def restored() -> Effects:
        target = xp.take(targets(), prepared.order, axis=-1)

        def undo_round(state: _Restoring) -> _Restoring:
            effects = list(state.effects)
            this_round = state.rounds_left - 1
            for which, factor in reversed(list(enumerate(factors))):
                visit = this_round * len(factors) + which + 1
                fitted = spread_all(terms, [coef for own in effects for coef in own])
                residual = xp.where(singletons.visit == visit, target - fitted, 0.0)
                # A fit to the rows that were left at this visit moves only those that it removed.
                left = (singletons.visit >= visit) | (prepared.panel.counts > 0)
                changes = factor.basis(xp.astype(left, residual.dtype)).fit(residual)
                effects[which] = _plus(effects[which], changes)
            return _Restoring(effects=tuple(effects), rounds_left=this_round)

        start = _Restoring(effects=effects, rounds_left=singletons.rounds)
        return bk.loop(lambda state: state.rounds_left > 0, undo_round, start).effects

    return bk.when(singletons.flags, restored, effects, rare=True)


def _less_common_slope(
    own: FactorWithSlopes, coef: tuple[Array, ...], number: int, common: Array, weights: Array
) -> tuple[Array, ...]:
    """Where variable `number` is constant its slope stays zero, and the others take the change."""
    xp, basis = namespace_of(common), own.basis(weights)
    in_others = basis.fit(own.factor.spread(common) * own.variables[number])
    varies = basis.columns[number].varies
    return tuple(
        part - xp.where(varies, common if at == 1 + number else 0.0, in_others[at])
        for at, part in enumerate(coef)
    )


def _with_normalised_slopes(
    factors: tuple[FactorWithSlopes, ...], effects: Effects, used: Array
) -> Effects:
    """Step 3 for varying slopes. What they lose, the factor that can give their variable gains."""
    bk, found = backend_of(used), list(effects)
    xp = bk.xp
    weights = xp.astype(used[:, None, :], effects[0][0].dtype)
    for (which, own), other in itertools.product(enumerate(factors), range(len(factors))):
        # The last variable first, since its change may move the slopes of earlier ones.
        for number in reversed(range(len(own.variables) if other != which else 0)):
            first = first_varying_levels(factors, which, number, other, weights)
            slopes, last = found[which][1 + number][:, 0, :], own.factor.size - 1
            common = xp.where(first > last, 0.0, bk.pick(slopes, xp.minimum(first, last)))
            common = common[:, None, :]
            moved = own.factor.spread(common) * own.variables[number]
            found[other] = _plus(found[other], factors[other].basis(weights).fit(moved))
            found[which] = _less_common_slope(own, found[which], number, common, weights)
    return tuple(found)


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
) -> tuple[Array, Effects]:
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

    def computed() -> tuple[Array, Effects]:
        *effects, slopes = panel.split(draw)
        slopes = xp.where(basis.aliased[:, None, :], slopes, 0.0)
        values = product(slopes, prepared.series[:, :-1, :]) + spread_all(panel.absorbed, effects)
        *fitted_effects, working = fit_series(panel.terms, values, prepared.sweep_weights).coef
        fitted_slopes = working @ basis.whiten
        null_slopes = slopes - fitted_slopes
        null_effects = tuple(
            own - fitted + product(fitted_slopes, swept)
            for own, fitted, swept in zip(effects, fitted_effects, prepared.swept, strict=True)
        )
        return null_slopes, _with_singletons(
            prepared,
            _by_factor(prepared, null_effects),
            lambda: -_times_slopes(prepared, X, null_slopes),
        )

    *zero_effects, zero_slopes = panel.split(xp.zeros_like(draw))
    zeros = tuple(tuple(zero_effects[panel.places(at)]) for at in range(len(panel.factors)))
    return bk.when(wanted, computed, (zero_slopes, zeros), rare=True)


def _full_coefficients(
    prepared: PreparedPanel, coef: Array, X: Array, y: Array
) -> tuple[Array, Effects]:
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

    return slopes, _with_singletons(prepared, _by_factor(prepared, unswept), y_less_slopes)


def _linear(slopes: Array, effects: Effects) -> Linear:
    return Linear(
        slopes=slopes[:, 0, :],
        effects=tuple(own[0][:, 0, :] for own in effects),
        varying_slopes=tuple(coef[:, 0, :] for own in effects for coef in own[1:]),
    )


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
    with_slopes = as_given(plan, prepared.with_slopes)
    model = _linear(slopes, _with_normalised_slopes(with_slopes, as_given(plan, effects), used))
    has_rows = [(factor.count(used, y_unit) > 0) & ~failed[:, None] for factor in factors]

    def in_user_units(coef: Array, which: int) -> Array:
        return xp.where(has_rows[which], coef * y_unit, xp.nan)

    normalised = _normalised(factors, model.effects, sets, used)
    model = Linear(
        slopes=model.slopes * (y_unit / basis.spread),
        effects=tuple(map(in_user_units, normalised, range(len(factors)))),
        varying_slopes=tuple(map(in_user_units, model.varying_slopes, plan.varying)),
    )

    wanted = _may_be_undetermined(basis, factors, sets, used) | bool(plan.varying)
    null_slopes, null_effects = _null_vector(prepared, X, key, wanted)
    noise = None if basis.stored_rounding is None else basis.stored_noise(null_slopes)[:, 0]
    return Predictor(
        centre=prepared.centre,
        y_centre=prepared.y_centre,
        model=model,
        null_vector=_linear(null_slopes / basis.spread[:, None, :], as_given(plan, null_effects)),
        stored_noise=noise,
    )
