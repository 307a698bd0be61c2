"""Equivariance, and the estimating equations on awkward designs."""

import warnings

import numpy as np
import plain
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import (
    ALL_ESTIMATORS,
    ESTIMATORS,
    assert_close,
    contaminated,
    examples,
    host,
    with_constant,
)

import robust_xp as rxp
from benchmarks.real_models import recodings

seeds = st.integers(0, 2**32 - 1)
powers = st.floats(-8, 8)
every_estimator = pytest.mark.parametrize("estimator", ALL_ESTIMATORS)


@every_estimator
@examples(20)
@given(seeds, st.floats(-2, 5))
def test_regression_equivariance(estimator, seed, power):
    X, y = contaminated(50, seed=seed)
    shift = 10**power * np.random.default_rng(seed).normal(size=4)
    fit, moved = estimator(X, y), estimator(X, y + with_constant(X) @ shift)
    assert_close(moved.coef - shift, fit.coef, 0, atol=1e-7)
    assert_close(moved.scale, fit.scale)
    assert_close(moved.stderr, fit.stderr, 1e-6)


@every_estimator
@examples(20)
@given(
    seeds,
    powers,
    st.sampled_from([-1, 1]),
    st.sampled_from(["type1", "type2", "type3", "sandwich", "cluster", "hac"]),
)
def test_scale_equivariance(estimator, seed, power, sign, cov):
    X, y = contaminated(50, seed=seed)
    options = {"cov": cov, "groups": np.arange(50) % 10 if cov == "cluster" else None}
    factor = sign * 10**power
    fit, scaled = estimator(X, y, **options), estimator(X, factor * y, **options)
    assert_close(scaled.coef / factor, fit.coef, 0, atol=1e-8)
    assert_close(scaled.scale, abs(factor) * fit.scale)
    assert_close(scaled.stderr, abs(factor) * fit.stderr)
    assert_close(scaled.stats.r2, fit.stats.r2, 0, atol=1e-8)
    assert_close(
        scaled.wald_test(np.eye(4)[1:3]).statistic, fit.wald_test(np.eye(4)[1:3]).statistic
    )


@every_estimator
@examples(20)
@given(seeds, powers)
def test_affine_equivariance(estimator, seed, power):
    X, y = contaminated(50, seed=seed)
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(3, 3)) * 10 ** (power * np.array([1, 0, -1]))
    offset = 100 * rng.normal(size=3) @ matrix
    fit, mapped = estimator(X, y), estimator(X @ matrix + offset, y)
    assert_close(matrix @ mapped.coef[1:], fit.coef[1:], 0, atol=1e-7)
    assert_close(mapped.fitted, fit.fitted, 0, atol=1e-7)
    assert_close(mapped.scale, fit.scale)


COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "ties": lambda rng, n: rng.integers(0, 3, size=n),
    "dummy": lambda rng, n: rng.random(n) < 0.15,
    "heavy": lambda rng, n: rng.standard_cauchy(n),
    "wild": lambda rng, n: rng.normal(size=n) * 10.0 ** rng.integers(-10, 10),
    "offset": lambda rng, n: 1e4 + rng.normal(size=n),
}


def awkward(seed, kinds, spare, noise):
    rng = np.random.default_rng(seed)
    n = len(kinds) + 1 + spare
    X = np.column_stack([COLUMNS[kind](rng, n) for kind in kinds]).astype(float)
    spread = np.ptp(X, axis=0)
    signal = (X - X[0]) @ (rng.integers(-3, 4, size=len(kinds)) / np.where(spread > 0, spread, 1))
    return X, signal + COLUMNS[noise](rng, n)


def check_equations(fit, X, y):
    """Either the status says why not, or the estimating equations hold."""
    coef, scale, weights, status = map(host, (fit.coef, fit.scale, fit.robust_weights, fit.status))
    design = with_constant(X - np.median(X, axis=0))[:, ~host(fit.aliased)]
    n, p = design.shape
    assert np.isfinite(coef).all()
    assert ((weights >= 0) & (weights <= 1)).all()
    if status == rxp.Status.EXACT_FIT:
        assert scale == 0
        size = np.abs(y).max() + np.abs(with_constant(X) * coef).sum(axis=1).max()
        assert np.sum(np.abs(y - with_constant(X) @ coef) <= 1e-12 * size) >= n / 2
    elif status == rxp.Status.CONVERGED and fit.method == "lts":
        kept, residuals = host(fit.raw_fit.robust_weights), host(fit.residuals)
        slack = 1e-7 * scale + 1e-14 * np.abs(y).max()
        assert (np.abs((kept * residuals) @ design) <= slack * np.abs(design).sum(axis=0)).all()
    elif status == rxp.Status.CONVERGED:
        u = host(fit.residuals) / scale
        slack = 1e-7 + 1e-14 * np.abs(y).max() / scale
        c = {"m": 4.685, "s": plain.S_TUNING, "mm": 4.684, "smdm": 0.9822707}[fit.method]
        score = plain.psi("lqq" if fit.method == "smdm" else "bisquare", u, c) @ design
        assert (np.abs(score) <= slack * np.abs(design).sum(axis=0)).all()
        if fit.method == "s":
            assert plain.chi(u).sum() == pytest.approx((n - p) / 2, rel=slack)
        if fit.method == "m":
            assert np.median(np.abs(u)) == pytest.approx(plain.Q, rel=slack)


def assert_solved_or_explained(fit_it, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rxp.FitWarning)
        fit = fit_it()
        fit.summary()
    assert tuple(str(warning.message) for warning in caught) == fit.cautions
    troubled = host(fit.aliased).any() or host(fit.status) != rxp.Status.CONVERGED
    assert fit.cautions or not troubled
    for stage in filter(None, (fit, fit.method == "mm" and fit.s_fit)):
        check_equations(stage, X, y)


@every_estimator
@examples(150)
@given(
    seeds,
    st.lists(st.sampled_from(sorted(COLUMNS)), min_size=1, max_size=5),
    st.sampled_from([1, 2, 3, 6, 15, 60]),
    st.sampled_from(sorted(COLUMNS)),
)
# Scale and coefficients swing on their way in, so that one tiny step is longer than the last.
@example(230, ["heavy", "heavy", "wild", "ties"], 6, "heavy")
# Noise of 1e-10 beside an offset column is no rounding error, since that column has no effect.
@example(353, ["dummy", "offset", "wild", "dummy", "wild"], 1, "wild")
# Just the allowed number of rows lie off a plane.
@example(28025, ["heavy"], 60, "ties")
def test_awkward_designs_solve_their_equations_or_say_why_not(estimator, seed, kinds, spare, noise):
    X, y = awkward(seed, kinds, spare + (len(kinds) + 1) * (estimator is rxp.fit_lts), noise)
    assert_solved_or_explained(lambda: estimator(X, y), X, y)


def by_subtraction(rng, n):
    a, b = rng.integers(1, 50, (2, n)) / 10
    return a + b + np.where(rng.permutation(n) < 0.3 * n, rng.normal(size=n), 0) - a - b


UNEVEN = {
    "nearly tied": lambda rng, n: (
        (rng.permutation(n) < 0.3 * n) + 10.0 ** rng.integers(-16, -3) * rng.normal(size=n)
    ),
    "harmonic": lambda rng, n: np.sin(np.pi * rng.permutation(n) / 2),
    "difference": by_subtraction,
    "peak": lambda rng, n: np.exp(-0.5 * (rng.permutation(n) * (20 / n) - 5) ** 2),
    "sparse": lambda rng, n: (rng.permutation(n) < 0.2 * n) * rng.uniform(1, 3, size=n),
    "skewed": lambda rng, n: np.exp(2 * rng.normal(size=n)),
    "normal": COLUMNS["normal"],
}
uneven_kinds = st.lists(st.sampled_from(sorted(UNEVEN)), min_size=3, max_size=3)


def uneven(seed, kinds):
    """Clean data, in one shape so that JAX compiles once."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([UNEVEN[kind](rng, 240) for kind in kinds])
    return X, 1 + 3 * X.sum(axis=1) + 0.5 * rng.normal(size=240)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@examples(25)
@given(seeds, uneven_kinds)
# By chance, y follows the first column's noise of 1e-12 with a z of 4.1.
@example(seed=5555, kinds=["nearly tied", "harmonic", "nearly tied"])
def test_uneven_columns_keep_their_coefficients(numpy_or_jax, estimator, seed, kinds):
    X, y = uneven(seed, kinds)
    assert_solved_or_explained(lambda: numpy_or_jax.fit(estimator, X, y), X, y)
    with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
        fit = numpy_or_jax.fit(estimator, X, y)
    assert host(fit.status) == rxp.Status.CONVERGED
    assert not host(fit.aliased).any()
    assert np.median(np.abs(host(fit.fitted) - 1 - 3 * X.sum(axis=1))) < 0.4
    if estimator is rxp.fit_s:
        design = with_constant(X)
        plain_fit = design @ plain.weighted_fit(design, y, np.ones(len(y)))
        assert host(fit.scale) <= plain.s_scale(y - plain_fit, 4)
    else:
        assert_close(fit.coef, [1, 3, 3, 3], 0, atol=1.5)


@pytest.mark.filterwarnings("ignore:local breakdown", "ignore:rival optimum")
@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
@examples(25)
@given(seeds, uneven_kinds, st.sampled_from(["last digit", "orthogonal", "rotated"]))
def test_a_recoded_model_has_the_same_fit(numpy_or_jax, estimator, seed, kinds, coding):
    X, y = uneven(seed, kinds)
    y[::10] += 20
    fit, recoded = estimator(X, y), numpy_or_jax.fit(estimator, recodings(X, seed)[coding], y)
    assert not host(recoded.aliased).any()
    assert_close(recoded.scale, fit.scale, 1e-6)
    assert_close(recoded.fitted, fit.fitted, 1e-6, atol=1e-6)
