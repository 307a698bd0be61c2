"""M fits against plain alternation, which defines them."""

import numpy as np
import plain
import pytest
from support import assert_close, assert_same_fit, contaminated, load, with_constant

import robust_xp as rxp


@pytest.mark.parametrize("loss", plain.DEFAULTS)
@pytest.mark.parametrize("scale", ["madzero", "madmed", "huber", 1.3])
def test_every_loss_and_scale(eager_xp, loss, scale):
    X, y = contaminated(61, seed=1)
    coef, s = plain.reweight(with_constant(X), y, loss, plain.DEFAULTS[loss], scale)
    fit = eager_xp.fit(rxp.fit_m, X, y, loss=loss, scale=scale)
    assert_close(fit.coef, coef)
    assert_close(fit.scale, s)
    weights = plain.weight(loss, (y - with_constant(X) @ coef) / s, plain.DEFAULTS[loss])
    assert_close(fit.robust_weights, weights * (0.01 if loss == "median" else 1), 0, atol=1e-6)


@pytest.mark.parametrize("loss", ["bisquare", "hampel", "welsch", "talworth"])
def test_acceleration_reaches_the_root_of_plain_alternation(loss):
    compared = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.standard_t(3, size=(rng.integers(15, 60), rng.integers(1, 5)))
        y = X.sum(axis=1) + rng.standard_t(1.5, size=len(X))
        root = plain.reweight(
            with_constant(X), y, loss, plain.DEFAULTS[loss], "madzero", limit=2000
        )
        if root is not None:
            assert_close(rxp.fit_m(X, y, loss=loss).coef, root[0], 1e-7, atol=1e-7)
            compared += 1
    assert compared >= 50


@pytest.mark.parametrize("loss", ["bisquare", "hampel", "welsch"])
def test_mm_reaches_the_root_of_plain_reweighting(loss):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = rng.standard_t(3, size=(40, 3))
        y = X.sum(axis=1) + rng.standard_t(1.5, size=40)
        fit, c = rxp.fit_mm(X, y, loss=loss, tuning=plain.DEFAULTS[loss]), plain.DEFAULTS[loss]
        coef, _ = plain.reweight(with_constant(X), y, loss, c, float(fit.scale), fit.s_fit.coef)
        assert_close(fit.coef, coef, 1e-7, atol=1e-8)


@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_mm_objective_never_ends_above_its_start(max_iter):
    with pytest.warns(rxp.FitWarning):
        fit = rxp.fit_mm(*load("coleman"), max_iter=max_iter)
    start, end = (
        plain.rho("bisquare", f.residuals / fit.scale, 4.684).sum() for f in (fit.s_fit, fit)
    )
    assert end <= start


def test_huber_then_bisquare():
    X, y = contaminated(leverage=2.0, share=0.2)
    huber, _ = plain.reweight(with_constant(X), y, "huber", 1.345, "madzero")
    coef, _ = plain.reweight(with_constant(X), y, "bisquare", 3.0, "madzero", huber)
    assert_close(rxp.fit_m(X, y, loss="HuberBi", tuning=3.0).coef, coef)


def test_start_chooses_the_root(eager_xp):
    X, y = load("hbk")
    start = rxp.fit_mm(X, y).coef
    coef, _ = plain.reweight(with_constant(X), y, "bisquare", 4.685, "madzero", start)
    assert_close(eager_xp.fit(rxp.fit_m, X, y, start=start).coef, coef)
    assert np.abs(rxp.fit_m(X, y).coef - coef).max() > 0.1


@pytest.mark.parametrize("kind", ["type1", "type2", "type3"])
def test_hmat_is_schweppes_form(eager_xp, kind):
    X, y = load("salinity")
    design = with_constant(X)
    v = np.sqrt(1 - np.diag(design @ np.linalg.pinv(design)))
    coef, s = plain.reweight(design, y, "bisquare", 4.685, "madzero", damping=v)
    fit, u = eager_xp.fit(rxp.fit_m, X, y, hmat=True, cov=kind), (y - design @ coef) / s
    assert_close(fit.coef, coef)
    assert_close(fit.robust_weights, plain.weight("bisquare", u / v, 4.685), 0, atol=1e-7)
    assert_close(fit.cov, plain.huber_covariance(kind, design, u, s, "bisquare", 4.685, v), 1e-6)
    assert_close(
        fit.stats.deviance, 2 * s * s * np.sum(v * v * plain.rho("bisquare", u / v, 4.685))
    )


def test_hmat_with_a_row_of_leverage_one():
    X, y = contaminated(share=0)
    X = np.column_stack([X, np.arange(60) == 7])
    fit = rxp.fit_m(X, y, hmat=True)
    assert np.isfinite(fit.stderr).all()
    assert fit.robust_weights[7] == pytest.approx(1)
    assert fit.residuals[7] == pytest.approx(0, abs=1e-9)


def test_option_values_ignore_case_and_take_eviews_spellings():
    X, y = contaminated()
    expected = rxp.fit_m(X, y, loss="talworth", scale="madmed", cov="type2")
    assert_same_fit(rxp.fit_m(X, y, loss="TAL", scale="MADMed", cov="Type2"), expected, 0)
