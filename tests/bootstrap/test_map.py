"""The bootstrap of a function of the coefficients."""

import numpy as np
import pytest
from support import assert_close, contaminated

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore:(?!the function):robust_xp.FitWarning")
X, Y = contaminated(80, 2)
KINDS = ["percentile", "basic", "bca", "studentized"]


def bootstrapped(X, y, **how):
    fit = rxp.fit_m(X, y, cov="sandwich", loss="huber")
    return rxp.bootstrap(fit, **{"replicates": 300, "method": "fast", "studentize": True} | how)


@pytest.fixture(scope="module")
def draws():
    return bootstrapped(X, Y)


@pytest.mark.parametrize("how", [{}, {"scheme": "wild"}, {"scheme": "block"}])
@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_function_is_a_coefficient_of_the_recoded_model(kind, how):
    """b₁x₁ + b₂x₂ = (b₁ − 3b₂)x₁ + b₂(x₂ + 3x₁)"""
    recoded = bootstrapped(np.c_[X[:, 0], X[:, 1] + 3 * X[:, 0]], Y, **how)
    mapped = bootstrapped(X, Y, **how).map(lambda b: b[..., 1] - 3 * b[..., 2])
    assert_close(mapped.conf_int(kind=kind), recoded.conf_int(kind=kind)[1:2], 1e-6)


def test_a_ratio_has_the_errors_of_the_delta_method(draws):
    ratio = draws.map(lambda b: b[..., 1] / b[..., 2], "ratio")
    assert ratio.names == ("ratio",)
    assert_close(ratio.coef[:, 0], draws.coef[:, 1] / draws.coef[:, 2], 0)
    refits = bootstrapped(X, Y, method="refit", replicates=3)
    found = refits.map(lambda b: b[..., 1] / b[..., 2])
    for counts, z in zip(refits.counts(), found.zvalues, strict=True):
        own = rxp.fit_m(X, Y, cov="sandwich", loss="huber", freq_weights=counts)
        slopes = np.array([0, 1 / own.coef[2], -own.coef[1] / own.coef[2] ** 2])
        gap = own.coef[1] / own.coef[2] - found.estimate
        assert_close(z, gap / np.sqrt(slopes @ own.cov @ slopes), 1e-5)


def test_bca_intervals_follow_a_monotone_function(draws):
    falling = draws.map(lambda b: np.exp(-b))
    assert_close(falling.conf_int(kind="bca"), np.exp(-draws.conf_int(kind="bca"))[:, ::-1], 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_function_of_a_function(draws, kind):
    twice = draws.map(lambda b: (b[..., 0] + b[..., 1], b[..., 2] ** 2)).map(
        lambda f: f.prod(axis=-1)
    )
    once = draws.map(lambda b: (b[..., 0] + b[..., 1]) * b[..., 2] ** 2)
    assert_close(twice.conf_int(kind=kind), once.conf_int(kind=kind), 1e-6)


def test_a_batch_is_mapped_member_by_member(draws):
    batch = bootstrapped(X, np.stack([-Y, Y, np.exp(Y)])[None]).map(np.sin)
    assert batch.names == ("f1", "f2", "f3")
    for kind in KINDS:
        assert_close(batch.conf_int(kind=kind)[0, 1], draws.map(np.sin).conf_int(kind=kind), 1e-6)


def test_many_values_such_as_a_curve_have_a_band(draws):
    grid = np.c_[np.ones(100), np.linspace(-2, 2, 100), np.zeros(100)]
    curve = draws.map(lambda b: b @ grid.T)
    for kind in ("percentile", "bca", "studentized"):
        band, each = (np.diff(curve.conf_int(kind=kind, simultaneous=own)) for own in (True, False))
        assert band.shape == (100, 1) and (band > each).all()


def test_values_that_are_not_finite_fail_with_a_warning(draws):
    limit = np.quantile(draws.coef[:, 1], 0.1)
    with pytest.warns(rxp.FitWarning, match="the function is not finite for 30 of 300"):
        assert draws.map(lambda b: np.log(b[..., 1] - limit)).n_failed == 30


def test_what_depends_on_an_aliased_coefficient_has_no_interval():
    with pytest.warns(rxp.FitWarning, match="uses an aliased coefficient, of x3"):
        found = bootstrapped(np.c_[X, X[:, 0]], Y).map(lambda b: (b[..., 2], b[..., 2] + b[..., 3]))
    for kind in KINDS:
        assert np.isnan(found.conf_int(kind=kind)).tolist() == [[False, False], [True, True]]


def test_a_level_that_a_group_lacks_spoils_only_the_values_that_use_it():
    row = np.arange(80)
    table = {"x": X[:, 0], "y": Y, "g": row % 2, "kind": row // 2 % (2 + row % 2)}
    fit = rxp.fit("y ~ x + C(kind)", table, by="g", method="m")
    draws = rxp.bootstrap(fit, replicates=50, method="fast")
    assert np.isnan(fit.coef).tolist() == [[False] * 3 + [True], [False] * 4]
    with pytest.warns(rxp.FitWarning, match="in 1 of 2 fits"):
        found = draws.map(lambda b: b @ np.eye(4)[:, [1, 3]])
    assert_close(found.estimate, fit.coef[:, [1, 3]])
    assert_close(found.conf_int(kind="bca"), draws.conf_int(kind="bca")[:, [1, 3]], 1e-6)


@pytest.mark.parametrize("dtype, origin, atol", [("f4", 2000, 0.03), ("f8", 1e7, 1e-3)])
@pytest.mark.parametrize("kind", ["bca", "studentized"])
def test_a_prediction_far_from_the_origin(dtype, origin, atol, kind):
    near = bootstrapped(3 * X[:, 0], Y).map(lambda b: b[..., 0] + b[..., 1])
    far = bootstrapped((3 * X[:, 0] + origin).astype(dtype), Y.astype(dtype))
    far = far.map(lambda b: b[..., 0] + (origin + 1) * b[..., 1])
    assert_close(far.conf_int(kind=kind), near.conf_int(kind=kind), 0, atol)


def test_a_wide_fit_has_only_the_plain_intervals():
    found = bootstrapped(*contaminated(400, 70), replicates=20).map(lambda b: b[..., 1])
    assert np.isfinite(found.conf_int()).all()
    for kind in ("bca", "studentized"):
        with pytest.raises(ValueError, match="over 64 coefficients"):
            found.conf_int(kind=kind)


@pytest.mark.parametrize("function", [lambda b: b[1] / b[2], np.sum, lambda b: b[0], lambda b: 1.0])
@pytest.mark.parametrize("replicates", [3, 10])
def test_a_function_that_takes_the_wrong_axis_is_refused(function, replicates):
    with pytest.raises(ValueError, match="along the last axis"):
        bootstrapped(X, Y, replicates=replicates).map(function)
