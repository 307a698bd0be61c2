"""The caution about unequal variance, against its formula and against the sandwich itself."""

import re

import dask.array as da
import numpy as np
import plain
import pytest
from panels import panel
from support import ALL_ESTIMATORS, assert_close, cautioned, kinds, with_constant

import robust_xp as rxp
from benchmarks import real_models


def spreading(n, k=2, seed=0, sets=()):
    """The spread of the errors is that of the first regressor."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(*sets, n, k))
    return X, X.sum(axis=-1) + np.abs(X[..., 0]) * rng.normal(size=(*sets, n))


def stated_factor(fit):
    (caution,) = (own for own in fit.cautions if own.kind == "unequal variance")
    return float(re.search(r"([\d.]+) times too small", caution)[1])


def plain_z(fit, X):
    design, u = with_constant((X - X.mean(0)) / X.std(0)), fit.residuals / fit.scale
    w, square = plain.weight("bisquare", u, 4.684), plain.psi("bisquare", u, 4.684) ** 2
    c = np.linalg.solve((design.T * w) @ design, design.T)[1:] ** 2
    e = square - w * square.sum() / w.sum()
    return c @ e / np.sqrt(e @ e / w.sum() * ((c - c @ w[:, None] / w.sum()) ** 2 @ w))


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_real_models_are_cautioned_as_the_formula_says():
    flagged = []
    for name in [own.name for own in real_models.listed() if own.n < 3000][::16]:
        X, y = real_models.model(name)
        if (fit := rxp.fit_mm(X, y)).scale == 0:
            continue
        ratio = (rxp.fit_mm(X, y, cov="sandwich").stderr / fit.stderr)[1:]
        flags = (ratio > 1.5) & (plain_z(fit, X) > 3)
        assert ("unequal variance" in kinds(fit)) == flags.any(), name
        if flags.any():
            assert_close(stated_factor(fit), ratio[flags].max(), 0, atol=0.051)
        flagged.append(flags.any())
    assert 0.1 < np.mean(flagged) < 0.4


def test_it_gives_the_factor_and_an_option_that_removes_it(xp):
    X, y = spreading(600)
    fit = cautioned(xp.fit, rxp.fit_mm, X, y)
    (caution,) = fit.cautions
    assert caution.startswith("unequal variance: the standard error of x1 is about")
    assert caution.endswith('Use cov="sandwich".')
    sandwich = cautioned(rxp.fit_mm, X, y, cov="sandwich")
    assert sandwich.cautions == ()
    assert_close(stated_factor(fit), sandwich.stderr[1] / rxp.fit_mm(X, y).stderr[1], 0, atol=0.051)


def test_on_few_rows_it_names_the_jackknife():
    (caution,) = cautioned(rxp.fit_mm, *spreading(150, 1), cov="weighted").cautions
    assert 'Use cov="jackknife" with small_sample=True' in caution


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
@pytest.mark.parametrize("weights", ["weights", "freq_weights", "case_weights"])
def test_every_estimator_and_kind_of_weight(estimator, weights):
    X, y = spreading(1500)
    y = y + (y - X.sum(axis=1)) * np.abs(X[:, 0]) * (estimator is not rxp.fit_lts)
    options = {weights: 1 + np.arange(1500) % 3}
    fit, sandwich = (cautioned(estimator, X, y, **options | c) for c in ({}, {"cov": "sandwich"}))
    ratio = sandwich.stderr[1] / fit.stderr[1]
    if ratio > 1.5:
        assert_close(stated_factor(fit), ratio, 0, atol=0.051)
    assert (ratio > 1.5) == ("unequal variance" in kinds(fit))
    assert ratio > 1.5 or estimator is rxp.fit_lts


def test_the_median_loss_shows_it_in_the_density():
    fit = cautioned(rxp.fit_m, *spreading(3000), loss="median")
    assert kinds(fit) == ["unequal variance"]
    assert "pairs bootstrap" in fit.cautions[0]


def test_the_right_precisions_remove_it():
    X, y = spreading(600)
    X, y = (own[np.abs(X[:, 0]) > 0.1] for own in (X, y))
    assert cautioned(rxp.fit_mm, X, y, weights=X[:, 0] ** -2).cautions == ()


@pytest.mark.parametrize("n", [20_000, 150_000])
def test_a_sample_serves_on_many_rows(numpy_or_jax, n):
    X, y = spreading(n)
    fit = cautioned(numpy_or_jax.fit, rxp.fit_m, X, y)
    ratio = rxp.fit_m(X, y, cov="sandwich").stderr[1] / rxp.fit_m(X, y).stderr[1]
    assert_close(stated_factor(fit), ratio, 0.1)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_level_that_the_sample_barely_sees(lazy):
    rng, n = np.random.default_rng(0), 150_000
    X = np.c_[rng.normal(size=n), np.arange(n) % 1000 == 7]
    y = X.sum(axis=1) + rng.normal(size=n) * (1 + X[:, 1])
    fit = cautioned(rxp.fit_m, *(da.from_array(a, 40_000) if lazy else a for a in (X, y)))
    ratio = rxp.fit_m(X, y, cov="sandwich").stderr[2] / fit.stderr[2]
    assert "error of x2 is" in fit.cautions[0]
    assert_close(stated_factor(fit), ratio, 0, atol=0.051)


def test_with_absorbed_effects():
    X, y, firm, year = panel(150, 8)
    within = X[:, 0] - X[:, 0].reshape(150, 8).mean(axis=1)[firm]
    y = y + 3 * within * np.random.default_rng(1).normal(size=1200)
    options = {"absorb": [firm, year], "loss": "huber"}
    fit = cautioned(rxp.fit_m, X, y, cov="type1", **options)
    ratio = rxp.fit_m(X, y, cov="sandwich", **options).stderr[0] / fit.stderr[0]
    assert_close(stated_factor(fit), ratio, 0, atol=0.051)
    assert 'cov="cluster"' in fit.cautions[-1]


@pytest.mark.parametrize(("n", "k"), [(40, 1), (120, 5)])
@pytest.mark.parametrize("options", [{}, {"cov": "jackknife", "small_sample": True}])
def test_clean_data_seldom_get_any_caution(n, k, options):
    rng = np.random.default_rng(k)
    X = rng.normal(size=(600 * n, k))
    table = {"y": rng.normal(size=600 * n), "g": np.arange(600 * n) // n}
    table |= {f"x{j}": X[:, j] for j in range(k)}
    fit = cautioned(rxp.fit, "y ~ .", table, by="g", trials=50, **options)
    assert sum(int(caution.split()[1]) for caution in fit.cautions) < 0.02 * 600


def test_dummies_on_two_rows_seldom_bring_it_by_chance():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=200), np.arange(200)[:, None] // 2 == np.arange(4)]
    fit = cautioned(rxp.fit_mm, X, rng.normal(size=(500, 200)), trials=100)
    assert sum(int(own.split()[3]) for own in fit.cautions if own.kind == "unequal variance") < 5


@pytest.mark.parametrize(("n", "pairs"), [(60, 0), (100, 10)])
def test_heavy_tails_and_many_small_levels_seldom_bring_it_by_chance(n, pairs):
    rng = np.random.default_rng(0)
    dummies = np.arange(n)[:, None] // 2 == np.arange(pairs)
    X = np.stack([np.c_[own, dummies] for own in rng.normal(size=(1000, n, 2))])
    y = rng.normal(size=(1000, n)) if pairs else rng.standard_t(3, size=(1000, n))
    fit = cautioned(rxp.fit_m, X, y)
    assert sum(int(own.split()[3]) for own in fit.cautions if own.kind == "unequal variance") < 20


def test_a_level_that_the_sample_misses():
    rng, n = np.random.default_rng(0), 150_000
    X = np.c_[rng.normal(size=n), np.arange(n) % 4000 == 7]
    y = X.sum(axis=1) + rng.normal(size=n) * (1 + 1.5 * X[:, 1])
    fit = cautioned(rxp.fit_m, *(da.from_array(a, 40_000) for a in (X, y)), loss="huber")
    assert "error of x2 is" in fit.cautions[0]
