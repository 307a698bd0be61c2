"""Fits inside JAX's transformations."""

import functools
import re
import warnings

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_same_fit, contaminated, host

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._backends.jax.versions import enable_x64

X, Y = contaminated(41, 2, leverage=4)
W = np.linspace(0.5, 2, 41)


def through_callback(estimator, **options):
    """XLA still computes the derivative, and the fit itself need not be compiled once more."""
    return lambda X, y, **more: estimator(X, y, engine="numpy", **options, **more)


def outputs(estimator, X, y, w):
    fit = estimator(X, y, weights=w, tol=1e-13)
    xp = fit.coef.__array_namespace__()
    parts = [fit.coef, fit.scale[None], fit.fitted[-2:], fit.predict(X[:1] + 1)[:1], fit.stderr]
    return xp.concat(parts)


def assert_matches_differences(jacobian, estimator, data):
    """Against central differences of the NumPy fit, along a random direction in each argument."""
    for which, value in enumerate(data):
        direction, step = np.random.default_rng(which + 1).normal(size=value.shape), 1e-5
        up, down = (
            outputs(estimator, *data[:which], value + h * direction, *data[which + 1 :])
            for h in (step, -step)
        )
        along = np.tensordot(host(jacobian[which]), direction, value.ndim)
        assert_close(along, (up - down) / (2 * step), 1e-6, atol=1e-7)


@functools.cache
def jacobian_of(estimator, mode):
    return jax.jit(mode(functools.partial(outputs, estimator), argnums=(0, 1, 2)))


@pytest.mark.parametrize(
    ("estimator", "mode"),
    [
        (rxp.fit_mm, jax.jacrev),
        (rxp.fit_m, jax.jacrev),
        (through_callback(rxp.fit_s), jax.jacfwd),
        (through_callback(rxp.fit_smdm), jax.jacrev),
        (
            through_callback(rxp.fit_m, loss="huber", scale="madmed", hmat=True, cov="type3"),
            jax.jacfwd,
        ),
        (through_callback(rxp.fit_m, loss="welsch", scale="huber", cov="hac"), jax.jacrev),
    ],
)
def test_derivatives_match_finite_differences(estimator, mode):
    assert_matches_differences(jacobian_of(estimator, mode)(X, Y, W), estimator, (X, Y, W))


@pytest.mark.parametrize("estimator", [rxp.fit_mm, rxp.fit_m])
def test_exact_fits_aliased_columns_and_unused_rows_have_finite_gradients(estimator):
    jacobian = jacobian_of(estimator, jax.jacrev)
    on_line = np.where(np.arange(41) < 3, 900, 2 + X[:, 0])
    exact = jacobian(X, on_line, np.ones(41))
    design = np.column_stack([np.ones(41), X])
    assert_close(exact[1][:3, 3:], np.linalg.pinv(design[3:]), 0, atol=1e-9)
    assert not host(exact[1])[:4, :3].any()

    aliased = jacobian(X[:, [0, 0]], Y, W)
    assert not host(aliased[1])[2].any()
    holed, weights = X.copy(), W.copy()
    holed[9], weights[9] = np.nan, 0
    distant = np.where(np.arange(41)[:, None] < 3, 1e37 if estimator is rxp.fit_mm else X, X)
    for parts in (
        exact,
        aliased,
        jacobian(holed, Y, weights),
        jacobian(distant, Y, W),
        jacobian(X, 0 * Y, W),
    ):
        assert all(np.isfinite(host(part)).all() for part in parts)


@pytest.mark.parametrize("name", ["weights", "case_weights", "freq_weights"])
def test_a_weight_of_zero_has_the_derivative_from_above(name):
    def outputs(name, w):
        # The difference of two fits below needs their last digits.
        options = {"loss": "cauchy", "scale": 1.0, "cov": "sandwich", "tol": 1e-14, name: w}
        fit = rxp.fit_m(X, Y, engine="numpy", **options)
        return fit.coef, fit.stderr

    w, row = 1.0 * (np.arange(41) != 9), 1.0 * (np.arange(41) == 9)
    coef, stderr = jax.jit(lambda w: jax.jvp(functools.partial(outputs, name), (w,), (row,))[1])(w)
    # Counts must be whole, but at a fixed scale they move the coefficients as case weights do.
    up, at = (outputs(name.replace("freq", "case"), w + h * row) for h in (1e-7, 0))
    assert abs(up[0] - at[0]).max() > 1e-9
    assert_close(coef, (up[0] - at[0]) / 1e-7, 1e-4)
    if name != "freq_weights":
        assert_close(stderr, (up[1] - at[1]) / 1e-7, 1e-4)


def test_the_bootstrap_refuses_a_derivative_only_if_it_is_used():
    def study(y):
        fit = rxp.fit_m(X, y, loss="huber", scale=2.0, engine="numpy")
        return fit.coef[1], rxp.bootstrap(fit, replicates=10, method="fast").stderr[1]

    for transform in (jax.grad, jax.jacfwd, lambda f: jax.jit(jax.jacfwd(f))):
        with pytest.raises(NotImplementedError, match="replicates have no derivative"):
            transform(lambda y: study(y)[1])(Y)
    gradient, stderr = jax.grad(study, has_aux=True)(Y)
    assert_close(stderr, study(Y)[1])
    assert_close(gradient.sum(), 0.0, atol=1e-9)
    assert_close(gradient @ X[:, 0], 1.0)


def test_second_derivatives():
    def slope(y):
        return rxp.fit_m(jnp.asarray(X), y, loss="cauchy", scale=1.5).coef[1]

    gradient, direction = jax.grad(slope), np.cos(np.arange(41))
    both = jax.jit(lambda y: jax.jvp(gradient, (y,), (direction,)))
    difference = (both(Y + 1e-5 * direction)[0] - both(Y - 1e-5 * direction)[0]) / 2e-5
    assert_close(both(Y)[1], difference, 1e-6, atol=1e-9)


def test_vmap_inside_jit_with_traced_keys_gives_a_fit_with_leading_axes():
    responses = np.stack([Y, Y[::-1], np.where(np.arange(41) == 5, np.nan, Y)])

    @jax.jit
    @jax.vmap
    def fits(y, key):
        fit = rxp.fit_mm(X, y, seed=key)
        return fit, fit.stats.aicr, fit.predict(X[:2])

    fit, aicr, predictions = fits(responses, jax.random.split(jax.random.key(1), 3))
    expected = rxp.fit_mm(X, responses)
    assert isinstance(fit, rxp.Fit)
    assert host(fit.status).tolist() == [0, 0, rxp.Status.INVALID]
    for name in ("coef", "stderr", "residuals", "robust_weights", "pvalues"):
        assert_close(getattr(fit, name), getattr(expected, name), 1e-7, atol=1e-9)
    assert_close(aicr, expected.stats.aicr)
    assert_close(predictions, expected.predict(X[:2]))
    assert_close(fit.stats.rn2, expected.stats.rn2)


def test_a_whole_program_takes_every_rare_path_as_numpy_does():
    X, y = contaminated(90, 3)
    level, coded, exact = X.copy(), X.copy(), 1 + X.sum(axis=1) + 9 * (np.arange(90) < 20)
    level[:, 2], coded[-8:, 0] = np.arange(90) % 20 == 3, 1e9
    cases = [(level, y + 30 * (np.arange(90) == 23)), (coded, y), (X[:, [0, 1, 0]], y), (X, exact)]
    whole = jax.jit(lambda X, y: rxp.fit_mm(X, y))
    for case in cases:
        with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
            fit, expected = whole(*case), rxp.fit_mm(*case)
        assert_same_fit(fit, expected, 1e-6)
        assert fit.cautions == expected.cautions


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(rxp.fit_smdm, {}), (rxp.fit_lts, {}), (rxp.fit_mm, {"absorb": np.arange(41) % 4})],
)
def test_the_largest_programs_can_be_traced(estimator, options):
    """Only exhaustive tests compile these."""
    traced = jax.eval_shape(lambda X, y: estimator(X, y, **options).cov, X, Y)
    expected = estimator(X, Y, **options).cov
    assert (traced.shape, traced.dtype) == (expected.shape, expected.dtype)


def test_a_numpy_fit_can_be_passed_into_jit():
    fit = rxp.fit_mm(X, Y)
    assert_close(jax.jit(lambda fit, new: fit.predict(new))(fit, X[:3]), fit.fitted[:3])
    assert_close(jax.grad(lambda row: fit.predict(row)[0])(X[0]), fit.coef[1:])


def test_grad_through_scan_with_statistics_inside():
    def total(y):
        def step(carry, shift):
            fit = rxp.fit_m(X, y + shift * carry * X[:, 0] ** 2, loss="huber", scale=2.0)
            return fit.coef[1], fit.stats.r2

        return jax.lax.scan(step, 1.0, jnp.array([0.1, 0.2]))[1].sum()

    def plain_total(y):
        carry, result = 1.0, 0
        for shift in (0.1, 0.2):
            fit = rxp.fit_m(X, y + shift * carry * X[:, 0] ** 2, loss="huber", scale=2.0)
            carry, result = fit.coef[1], result + fit.stats.r2
        return result

    value, gradient = jax.jit(jax.value_and_grad(total))(Y)
    direction = 1e-6 * np.cos(np.arange(41))
    assert_close(value, plain_total(Y))
    assert_close(
        gradient @ direction, (plain_total(Y + direction) - plain_total(Y - direction)) / 2, 1e-6
    )


def test_default_float32_converges_and_every_kind_of_seed_is_the_same():
    with enable_x64(False):
        seeds = jax.random.key(7), 7, jax.random.PRNGKey(7), jnp.asarray(7)
        fits = [rxp.fit_mm(jnp.asarray(X), jnp.asarray(Y), seed=seed) for seed in seeds]
        doubled = rxp.fit_mm(jnp.asarray(X), jnp.asarray(2 * Y), seed=8, engine="xla")
        assert doubled.coef.dtype == jnp.float32
        assert doubled.status == rxp.Status.CONVERGED
        assert_same_fit(doubled, rxp.fit_mm(X, 2 * Y), 1e-4)
        assert len({tuple(host(fit._result.key)) for fit in fits}) == 1


@functools.cache
def lowered_for_cuda(trials):
    def program(X, y):
        def loss(X, y):
            fit = rxp.fit_mm(X, y, trials=trials, cov="sandwich")
            return fit.predict_interval(X).sum() + fit.stats.r2 + fit.wald_test([0, 1, 0]).statistic

        draws = rxp.bootstrap(rxp.fit_m(X, y, hmat=True), replicates=10, method="fast")
        return jax.grad(loss, (0, 1))(X, y), draws.cov

    with enable_x64(False):
        traced = jax.jit(program).trace(X.astype(np.float32), Y.astype(np.float32))
        return traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_cuda_program_has_no_reduced_precision_product_and_no_callback():
    text = lowered_for_cuda(20_000)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 100
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in text


def test_the_default_program_can_be_exported():
    huber = jax.jit(lambda y: rxp.fit_m(X, y, loss="huber", scale=1.0).coef)
    exported = jax.export.export(huber)(jnp.asarray(Y))
    assert_close(exported.call(Y), rxp.fit_m(X, Y, loss="huber", scale=1.0).coef)


def test_the_program_does_not_grow_with_trials():
    small, large = (lowered_for_cuda(trials).count("\n") for trials in (20_000, 2_000_000))
    assert large < 1.02 * small


def test_bootstrap_under_jit_with_traced_groups():
    groups = np.arange(41) % 13 * 5

    def study(X, y, groups, seed):
        fit = rxp.fit_m(X, y, cov="cluster", groups=groups)
        draws = rxp.bootstrap(fit, replicates=50, scheme="cluster", seed=seed)
        return fit.stderr, draws, draws.conf_int(kind="bca")

    stderr, draws, interval = jax.jit(study)(X, Y, groups, 3)
    expected = study(X, Y, groups, 3)
    assert_close(stderr, expected[0])
    assert draws.coef.shape == (50, 3)
    assert_close(draws.stderr, expected[1].stderr, 0.5)
    assert (interval[:, 0] < interval[:, 1]).all()


def test_a_long_stack_is_solved_in_pieces_that_wait_for_no_other_thread():
    """Two whole stacks at once could leave every thread of a small CPU waiting."""
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(2, 19, 40, 30)), rng.normal(size=(2, 19, 30, 1))
    stack = root.mT @ root
    stack[1, 3] *= -1
    solve = backend_of(jnp.ones(1)).linalg.solve
    found, expected = np.array(solve(stack, right)), np.linalg.solve(stack, right)
    expected[1, 3] = np.nan
    assert_close(found, expected, 1e-8)
    program = str(jax.make_jaxpr(solve)(stack, right))
    counts = [int(count) for count in re.findall(r"\[(\d+),30,30\] = cholesky", program)]
    assert counts and max(counts) * 30**3 / 3 <= 200_000
