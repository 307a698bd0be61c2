import numpy as np
import plain
import pytest
from support import assert_close, contaminated, host, reference

import robust_xp as rxp
from robust_xp._maths import tuning
from robust_xp._maths.losses import Bisquare
from robust_xp._options.tuning import tuned_loss

U = np.array([-40.0, -9.1, -5.3, -3.7, -2.2, -1.1, -0.4, -0.003, 0.0, 0.002, 0.7, 1.9, 4.4, 6.6])


@pytest.mark.parametrize("name", plain.DEFAULTS)
def test_terms_against_the_formulas(xp, name):
    loss, c = tuned_loss(name, None), plain.DEFAULTS[name]
    rho, weight, slope = loss.terms(xp.asarray(U))
    assert_close(rho, plain.rho(name, U, c), 1e-9, atol=1e-15)
    assert_close(weight, plain.weight(name, U, c), 1e-12, atol=1e-15)
    # At zero the slope is the weight; a difference there would straddle a corner of ψ′.
    assert_close(slope, np.where(U == 0, host(weight), plain.slope(name, U, c)), 1e-7, atol=1e-8)
    assert_close(loss.rho(xp.asarray(U)), rho, 1e-12)
    assert_close(loss.weight(xp.asarray(U)), weight, 1e-12)


@pytest.mark.parametrize("name", plain.DEFAULTS)
def test_terms_stay_finite_and_single_far_out(xp, name):
    for term in tuned_loss(name, None).terms(xp.asarray([-1e18, 0, 1e18], np.float32)):
        assert np.isfinite(host(term)).all()
        assert host(term).dtype == np.float32


@pytest.mark.parametrize("name", ["lqq", "optimal"])
def test_terms_against_robustbase(name):
    known, loss = reference("robustbase")["losses"][name], tuned_loss(name, None)
    rho, weight, slope = loss.terms(u := np.array(known["u"]))
    for ours, key in ((rho / loss.max_rho, "chi"), (weight * u, "psi"), (slope, "slope")):
        assert_close(ours, known[key], 0, atol=1e-6)
    assert (weight[-1], slope[-1], loss.weight(np.zeros(1))[0]) == (0, 0, 1)


def test_the_constants_of_lqq():
    for efficiency, c in ((0.95, 0.98229278), (0.9, 0.80913990), (0.85, 0.70548615)):
        assert tuning.with_efficiency("lqq", efficiency).c == pytest.approx(c, abs=1e-7)
    for breakdown, c in ((0.5, 0.26772461), (0.25, 0.52855618)):
        assert tuning.with_breakdown(breakdown, "lqq").c == pytest.approx(c, abs=1e-7)


@pytest.mark.parametrize("name", sorted(set(plain.DEFAULTS) - {"median", "hampel"}))
def test_default_constants_give_95_percent(name):
    assert tuning.at_normal(tuned_loss(name, None)).efficiency == pytest.approx(0.95, abs=5e-4)


@pytest.mark.parametrize(
    ("c", "breakdown"),
    [
        (5.1824, 0.1),
        (4.0963, 0.15),
        (3.4207, 0.2),
        (2.937, 0.25),
        (2.5608, 0.3),
        (1.988, 0.4),
        (1.5476, 0.5),
    ],
)
def test_breakdown_pairs_of_the_manual(c, breakdown):
    assert tuning.with_breakdown(breakdown).c == pytest.approx(c, abs=1e-4)
    assert tuning.breakdown_of(Bisquare(c)) == pytest.approx(breakdown, abs=2e-5)


def test_efficiency_is_solved_for():
    assert tuning.with_efficiency("bisquare", 0.95).c == pytest.approx(4.685065, abs=1e-5)
    X, y = contaminated()
    assert_close(
        rxp.fit_mm(X, y, efficiency=0.85).coef, rxp.fit_mm(X, y, tuning=3.443689).coef, 1e-6
    )


def test_tuning_sets_the_breakdown_of_the_scale_equation():
    X, y = contaminated()
    fit = rxp.fit_s(X, y, tuning=2.937)
    breakdown = plain.expect(lambda z: plain.chi(z, 2.937))
    assert_close(fit.scale, plain.s_scale(fit.residuals, 4, 2.937, breakdown))
    assert_close(rxp.fit_mm(X, y, s_tuning=2.937).scale, fit.scale)
    assert_close(rxp.fit_s(X, y, breakdown=breakdown).scale, fit.scale)
