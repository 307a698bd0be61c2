"""Published figures, and live comparisons with statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from support import assert_close, contaminated, host, load, reference, with_constant

import robust_xp as rxp

SAS, LMROB = reference("sas"), reference("lmrob")


def assert_printed(actual, printed):
    """Every printed digit, give or take one in the last."""
    for value, text in zip(np.atleast_1d(host(actual)), printed, strict=True):
        assert abs(value - float(text)) <= 1.5 * 10.0 ** -len(text.split(".")[1]), (value, text)


def check_against_sas(xp, key, kinds):
    loss, scale = key.split("/")
    for kind in kinds:
        fit = xp.fit(rxp.fit_m, *load("stackloss"), loss=loss, scale=scale, cov=kind)
        assert_printed(np.diag(host(fit.cov)), SAS[key][f"cov_{kind}_diagonal"])
        for name, printed in SAS[key].items():
            if kind == "type1" and not name.startswith("cov_"):
                assert_printed(getattr(fit if hasattr(fit, name) else fit.stats, name), printed)


@pytest.mark.parametrize("key", SAS)
def test_m_against_sas(eager_xp, key):
    check_against_sas(eager_xp, key, ["type1", "type2", "type3"])


@pytest.mark.parametrize(
    ("key", "kind"), [("bisquare/madzero", "type1"), ("hampel/huber", "type3")]
)
def test_m_against_sas_on_every_backend(xp, key, kind):
    check_against_sas(xp, key, [kind])


def check_against_lmrob(xp, name):
    X, y = load(name)
    fit, expected = xp.fit(rxp.fit_mm, X, y, cov="sandwich"), LMROB[name]
    assert_close(fit.s_fit.coef, expected["s_coef"], 1e-7)
    assert_close(fit.scale, expected["scale"], 1e-7)
    assert_close(fit.coef, expected["mm_coef"], 1e-7)
    assert_close(fit.stats.rw2_consistent, expected["rw2_consistent"], 0, atol=1e-5)
    assert_close(fit.stderr, expected["sandwich_stderr"], 0.01 if len(y) >= 47 else 0.07)


@pytest.mark.parametrize("name", LMROB)
def test_mm_against_lmrob(eager_xp, name):
    check_against_lmrob(eager_xp, name)


def test_mm_against_lmrob_on_every_backend(xp):
    check_against_lmrob(xp, "hbk")


@pytest.mark.parametrize("name", LMROB)
def test_s_against_lmrob(name):
    fit = rxp.fit_s(*load(name))
    assert_close(fit.coef, LMROB[name]["s_coef"], 1e-7)
    assert_close(fit.scale, LMROB[name]["scale"], 1e-7)


@pytest.mark.parametrize("name", LMROB)
def test_float32_against_lmrob(eager_xp, name):
    X, y = (part.astype(np.float32) for part in load(name))
    fit = eager_xp.fit(rxp.fit_mm, X, y)
    assert host(fit.converged)
    assert_close(fit.scale, LMROB[name]["scale"], 1e-4)
    assert (np.abs(host(fit.coef) - LMROB[name]["mm_coef"]) < 1e-3 * host(fit.stderr)).all()


NORMS = {
    "andrews": sm.robust.norms.AndrewWave(1.339),
    "bisquare": sm.robust.norms.TukeyBiweight(4.685),
    "hampel": sm.robust.norms.Hampel(),
    "huber": sm.robust.norms.HuberT(1.345),
    "talworth": sm.robust.norms.TrimmedMean(2.796),
}


@pytest.mark.parametrize("loss", NORMS)
@pytest.mark.parametrize("scale", ["madzero", "huber"])
@pytest.mark.parametrize("n", [80, 6000])
def test_m_against_statsmodels(loss, scale, n):
    X, y = contaminated(n, share=0.05)
    method = "mad" if scale == "madzero" else sm.robust.scale.HuberScale(tol=1e-13, maxiter=1000)
    model = sm.RLM(y, with_constant(X), M=NORMS[loss])
    for kind in ("1", "2", "3"):
        peer = model.fit(scale_est=method, cov=f"H{kind}", conv="coefs", tol=1e-13, maxiter=500)
        fit = rxp.fit_m(X, y, loss=loss, scale=scale, cov=f"type{kind}")
        assert_close(fit.coef, peer.params)
        assert_close(fit.scale, peer.scale)
        assert_close(fit.stderr, peer.bse, 1e-6)
    assert_close(fit.pvalues, peer.pvalues, 0, atol=1e-7)
    assert_close(fit.conf_int(0.9), peer.conf_int(0.1), 1e-6)


def test_known_outliers_of_hbk_are_found():
    assert np.flatnonzero(rxp.fit_mm(*load("hbk")).outliers()).tolist() == list(range(10))
