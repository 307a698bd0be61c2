"""A fit as a part of a model: in a module, under an optimiser, and beside members that failed."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax_support import on_jax
from support import assert_close, contaminated, host

import robust_xp as rxp

X, Y = contaminated(60, 2)
FIRM = np.arange(60) % 6
RESPONSES = np.stack([Y, 2 * Y[::-1], Y + X[:, 0]])


def trained(model, loss, optimiser, steps):
    @eqx.filter_jit
    def step(model, state):
        grads, parameters = eqx.filter_grad(loss)(model), eqx.filter(model, eqx.is_inexact_array)
        updates, state = optimiser.update(grads, state, parameters)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(steps):
        model, state = step(model, state)
    return model


class Model(eqx.Module):
    head: object


@pytest.mark.parametrize("form", ["constant", "own constant", "none", "absorbed"])
def test_after_an_optimiser_predict_still_follows_coef(form):
    rows = np.column_stack([np.full(60, 2.0), X + 5]) if form == "own constant" else X + 5
    levels = {"absorb": FIRM} if form == "absorbed" else {}
    fit = rxp.fit_m(*on_jax(rows, Y), intercept=form == "constant", **levels)

    def loss(model):
        return jnp.mean((model.head.predict(rows, **levels) - 2 * Y) ** 2)

    # Weight decay changes every leaf, and not only those with a gradient.
    after = trained(Model(fit), loss, optax.adamw(0.05, weight_decay=0.5), 5).head
    coef = host(after.coef)
    assert abs(coef - host(fit.coef)).min() > 0.01
    level = after.effects["factor1"][FIRM].to_numpy() if levels else coef[0] * (form == "constant")
    assert_close(after.predict(rows, **levels), level + rows @ coef[-rows.shape[1] :], 1e-12)


def test_predictions_keep_their_digits_far_from_zero():
    steps = np.arange(60.0)[:, None]
    near, far = (rxp.fit_m(steps + origin, Y + 0.37 * steps[:, 0]) for origin in (0, 2**40))
    assert_close(far.predict(steps + 2**40), near.predict(steps), 0, atol=1e-8)


def test_a_predictor_is_its_coefficients_and_trains_to_the_optimum():
    fit = rxp.fit_mm(*on_jax(X, Y))
    head = fit.predictor()
    (leaf,) = jax.tree.leaves(head)
    assert_close(leaf, fit.coef, 0)
    assert_close(jax.jit(lambda head: head(X))(head), fit.fitted)
    target = 3 - X @ [1, 2]
    model = trained(Model(head), lambda m: jnp.mean((m.head(X) - target) ** 2), optax.sgd(0.3), 60)
    assert_close(model.head.coef, [3, -1, -2], 1e-6)
    heads = rxp.fit_mm(*on_jax(X, RESPONSES)).predictor()
    assert_close(jax.vmap(lambda head: head(X))(heads), heads(X))


@pytest.mark.filterwarnings("ignore:aliased")
def test_a_predictor_warns_of_aliased_columns_and_predicts_the_rows_in_use():
    rows = np.column_stack([X, np.arange(60) >= 58])
    fit = rxp.fit_mm(rows[:, ::-1] - [1, 0, 0], np.where(rows[:, 2], np.nan, Y), missing="drop")
    assert np.isnan(fit.coef).any()
    with pytest.warns(rxp.FitWarning, match="aliased columns as 0"):
        head = fit.predictor()
    assert_close(head(rows[:58, ::-1] - [1, 0, 0]), fit.fitted[:58])


def test_traced_precisions_of_new_rows_broadcast_from_the_right():
    fit, weights = rxp.fit_m(*on_jax(X, RESPONSES)), np.arange(1.0, 13).reshape(2, 3, 2)

    def ends(weights):
        return fit.predict_interval(X[:2], "observation", weights=weights)

    assert_close(jax.jit(ends)(weights), ends(weights))


def test_a_network_learns_through_a_robust_layer():
    """The layer fits a and b in y = a + b·sin(ωt), and the network's one weight is ω."""
    t = np.linspace(0, 6, 200)[:, None]
    noise = np.random.default_rng(0).normal(size=200)
    y = 1 + 2 * np.sin(1.3 * t[:, 0]) + 0.1 * noise + 10 * (np.arange(200) % 5 == 0)
    network = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    network = eqx.tree_at(lambda own: own.weight, network, jnp.array([[1.15]]))

    def loss(network):
        return rxp.fit_s(jnp.sin(jax.vmap(network)(t)), y, engine="numpy").scale ** 2

    assert abs(trained(network, loss, optax.sgd(0.01), 50).weight[0, 0] - 1.3) < 0.01


def results(fit, X):
    return (
        *(fit.coef, fit.stderr, fit.fitted, fit.residuals, fit.robust_weights, fit.pvalues),
        *(fit.predict(X), fit.predict_interval(X), fit.stats.r2, fit.stats.rn2),
    )


def test_a_masked_member_that_failed_leaves_the_gradient_of_the_others():
    def loss(X, y, weights, scale, spoilt):
        """Every member has the same X and y. The later ones fail, each in another way."""
        members = np.arange(len(spoilt))[:, None]
        own_X = jnp.where(spoilt[:, None, None] == 1, jnp.nan, X)
        own_weights = weights * np.where(spoilt == 2, -1, 1)[:, None] + 0 * members
        fit = rxp.fit_m(
            own_X, y, weights=own_weights, scale=scale * (spoilt != 3), engine="numpy", loss="fair"
        )
        squares = (jnp.reshape(part**2, (len(spoilt), -1)) for part in results(fit, X))
        return sum(jnp.where(fit.converged[:, None], part, 0).sum() for part in squares)

    arguments = X, Y, np.linspace(1, 2, 60), 1.5
    found = jax.jit(jax.grad(functools.partial(loss, spoilt=np.arange(4)), range(4)))(*arguments)

    def alone(X, y, weights, scale):
        fit = rxp.fit_m(X, y, weights=weights, scale=scale, loss="fair", tol=1e-13)
        return sum(np.sum(part**2) for part in results(fit, X))

    for j, (gradient, value) in enumerate(zip(found, arguments, strict=True)):
        step = 1e-6 * np.random.default_rng(j).normal(size=np.shape(value))
        up, down = (alone(*arguments[:j], value + h, *arguments[j + 1 :]) for h in (step, -step))
        assert_close(np.sum(gradient * step), (up - down) / 2, 1e-5)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_member_without_data_leaves_a_finite_gradient_to_a_shared_x(missing):
    def loss(X, responses):
        fit = rxp.fit_mm(X, responses, missing=missing, engine="numpy")
        return jnp.where(fit.converged[:, None], fit.fitted * fit.predict(X), 0).sum()

    gradient = jax.jit(jax.grad(loss))
    twice = gradient(X, np.stack([Y, Y]))
    assert_close(gradient(X, np.stack([Y, np.nan * Y])), twice / 2, 1e-9, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"groups": FIRM}, {"absorb": FIRM}, {"scale": 2.0}])
@pytest.mark.parametrize("on", [on_jax, lambda *arrays: arrays])
def test_vmap_over_the_fits_of_a_batch(options, on):
    batch = rxp.fit_m(*on(X, RESPONSES), weights=on(1.0 + FIRM)[0], engine="numpy", **options)
    levels = {name: own for name, own in options.items() if name == "absorb"}

    def values(fit):
        draws = rxp.bootstrap(fit, replicates=4, method="fast")
        return fit.predict(X, **levels), fit.residuals, fit.stats.rw2, draws.coef

    expected = values(batch)
    for found in jax.jit(jax.vmap(values))(batch), values(jax.jit(lambda fit: fit)(batch)):
        for ours, theirs in zip(found, expected, strict=True):
            assert_close(ours, theirs, 1e-7, atol=1e-10)
    assert_close(jax.tree.map(lambda leaf: leaf[1], batch).coef, batch.coef[1], 0)


def test_fits_with_different_clusters_are_not_bootstrapped_by_the_first_ones():
    labels = np.stack([FIRM, np.arange(60) // 10])
    fits = jax.vmap(lambda y, own: rxp.fit_m(X, y, groups=own, engine="numpy"))(
        RESPONSES[:2], labels
    )
    with pytest.raises(ValueError, match="the same groups in all the fits"):
        rxp.bootstrap(fits)


def test_differentiable_false_holds_a_fit_constant():
    def total(y):
        return rxp.fit_lts(X, y, engine="numpy", differentiable=False).fitted @ y

    assert_close(jax.jit(jax.grad(total))(Y), rxp.fit_lts(X, Y).fitted)
