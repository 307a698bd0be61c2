"""Least trimmed squares against ltsReg, exhaustive search, and its formulas."""

import itertools
import warnings

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    assert_close,
    assert_same_fit,
    cautioned,
    contaminated,
    examples,
    host,
    load,
    reference,
    with_constant,
)

import robust_xp as rxp

CASES = reference("robustbase")["ltsReg"]
CUTOFF = 2.241402727604947


def trimmed_sum(residuals, h):
    return np.sort(host(residuals) ** 2)[:h].sum()


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c['keep']}-{c['intercept']}")
def test_against_ltsreg(case):
    fit = rxp.fit_lts(*load(case["data"]), keep=case["keep"], intercept=case["intercept"])
    assert_close(fit.raw_fit.coef, case["raw_coef"], 1e-7)
    assert_close(fit.raw_fit.scale, case["raw_scale"], 1e-8)
    assert_close(fit.coef, case["coef"], 1e-8)
    assert_close(fit.scale, case["scale"], 1e-8)
    assert_close(fit.stderr, case["stderr"], 1e-8)
    assert np.flatnonzero(fit.robust_weights == 0).tolist() == case["flagged"]
    assert f"Squares summed {case['h']} " in " ".join(fit.summary().split())


def test_every_backend_gives_the_published_fit(xp):
    fit = xp.fit(rxp.fit_lts, *load("salinity"))
    assert_close(fit.raw_fit.coef, [36.65000775, 0.38932133, -0.11415900, -1.30671234])
    assert_close(fit.raw_fit.scale, 0.78627900)
    assert_close(fit.coef, [38.06345872, 0.44287998, -0.20646540, -1.37337479])
    assert_close(fit.scale, 1.23336332)
    assert (np.flatnonzero(host(fit.outliers())) + 1).tolist() == [5, 16, 23, 24]


@examples(40)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans())
def test_the_raw_fit_is_the_best_of_all_subsets(seed, tied, counted):
    rng = np.random.default_rng(seed)
    counts = rng.permutation([1, 1, 1, 1, 1, 1, 2, 2, 3]) if counted else np.ones(13, dtype=int)
    X, y = contaminated(len(counts), 2, seed, leverage=3)
    X, y = (np.round(X), np.round(y)) if tied else (X, y)
    with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
        fit = rxp.fit_lts(X, y, freq_weights=counts if counted else None).raw_fit
    design, y = np.repeat(with_constant(X), counts, axis=0), np.repeat(y, counts)
    subsets = np.array(list(itertools.combinations(range(13), (14 + (~fit.aliased).sum()) // 2)))
    residuals = (
        y[subsets, None] - design[subsets] @ np.linalg.pinv(design[subsets]) @ y[subsets, None]
    )
    least = np.sum(residuals**2, axis=(1, 2)).min()
    assert trimmed_sum(y - design @ fit.coef, subsets.shape[1]) == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize("n", [900, 4000, 5500, 20_000])
@pytest.mark.parametrize("keep", [0.5, 0.8])
def test_on_many_rows_each_stage_is_least_squares_on_its_own_rows(n, keep):
    X, y = contaminated(n, 4, leverage=5, share=0.15)
    fit, design, half = rxp.fit_lts(X, y, keep=keep), with_constant(X), (n + 6) // 2
    raw, h = fit.raw_fit, int(2 * half - n + 2 * (n - half) * keep)
    subset = np.argsort(np.abs(raw.residuals))[:h]
    assert fit.status == rxp.Status.CONVERGED
    assert_close(raw.coef, plain.weighted_fit(design[subset], y[subset], np.ones(h)), 1e-7)
    assert trimmed_sum(raw.residuals, h) < trimmed_sum(y - design.sum(axis=1), h)
    kept = np.abs(raw.residuals) <= CUTOFF * raw.scale
    assert_close(raw.robust_weights, kept)
    assert_close(fit.coef, plain.weighted_fit(design, y, 1.0 * kept), 1e-10)


def test_a_level_is_fitted_on_its_majority_and_not_left_out():
    rng = np.random.default_rng(4)
    level, x = np.arange(300) % 25, rng.normal(size=300)
    y = 3.0 * level + x + 0.1 * rng.normal(size=300)
    y[:50] += rng.uniform(10, 30, 50)
    fit = rxp.fit_lts(np.column_stack([x, np.eye(25)[level]]), y, intercept=False)
    assert_close(fit.coef, [1, *3.0 * np.arange(25)], 0, atol=0.3)


def test_a_constant_counts_however_it_is_coded():
    X, y = contaminated(40, 1)
    cells = np.eye(2)[np.arange(40) % 2]
    plain_fit = rxp.fit_lts(np.column_stack([X, cells[:, 1]]), y)
    assert_close(
        rxp.fit_lts(np.column_stack([X, cells]), y, intercept=False).scale, plain_fit.scale
    )


@pytest.mark.parametrize(("on_line", "raw_is_exact"), [(51, True), (50, False)])
def test_an_exact_fit_before_or_after_reweighting(on_line, raw_is_exact):
    x = np.linspace(0, 1, 100)
    off = np.random.default_rng(0).permutation(100)[on_line:]
    y = 1 + 2 * x
    y[off] += 1000 * (-1) ** np.arange(len(off)) * (1 + np.arange(len(off)))
    fit = cautioned(rxp.fit_lts, x, y)
    assert (fit.status, fit.scale) == (rxp.Status.EXACT_FIT, 0)
    assert (fit.raw_fit.status == rxp.Status.EXACT_FIT) == raw_is_exact
    assert_close(fit.coef, [1, 2], 1e-10)
    assert sorted(np.flatnonzero(fit.outliers())) == sorted(off)


def test_the_raw_fit_claims_no_errors_and_the_reweighted_one_says_what_its_own_are_worth():
    fit = rxp.fit_lts(*contaminated(), cov="sandwich")
    assert np.isnan(fit.raw_fit.stderr).all()
    assert (fit.raw_fit.raw_fit, fit.s_fit, fit.stats.aicr, fit.stats.deviance) == (None,) * 4
    assert "no standard errors" in fit.raw_fit.summary()
    assert "use the bootstrap" in " ".join(fit.summary().split())
    design = with_constant(contaminated()[0]) * fit.robust_weights[:, None]
    f = (fit.residuals[:, None] * design) @ np.linalg.inv(design.T @ design)
    assert_close(fit.cov, f.T @ f)


def test_it_needs_twice_as_many_rows_as_coefficients():
    X, y = contaminated(9, 3)
    with pytest.raises(
        ValueError, match="only 8 rows for 4 coefficients; LTS needs more than twice"
    ):
        rxp.fit_lts(X[:8], y[:8])
    weights = np.array([[1.0] * 9, [0] + [1] * 8])
    with pytest.raises(ValueError, match=r"only 8 rows are left .* LTS needs more than twice"):
        rxp.fit_lts(X, y, weights=weights[1])
    batch = rxp.fit_lts(X, y, weights=weights)
    assert batch.status.tolist() == [rxp.Status.CONVERGED, rxp.Status.INVALID]
    assert_same_fit(
        rxp.fit_lts(X[:5], y[:5], freq_weights=[2] * 5),
        rxp.fit_lts(X[[*range(5)] * 2], y[[*range(5)] * 2]),
    )


@pytest.mark.parametrize("keep", [0.49, 1, 16, float("nan")])
def test_keep_is_a_share(keep):
    with pytest.raises(ValueError, match="keep"):
        rxp.fit_lts(*contaminated(), keep=keep)


def test_tests_that_rest_on_a_loss_are_refused():
    X, y = contaminated()
    full, reduced = rxp.fit_lts(X, y), rxp.fit_lts(X[:, :2], y)
    for refused in (rxp.deviance_test, rxp.compare, lambda fit, _: fit.bias_test()):
        with pytest.raises(ValueError, match="LTS"):
            refused(full, reduced)
