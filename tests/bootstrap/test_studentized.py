"""The replicates' own errors, and the intervals and bands that come from them."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import assert_close, contaminated, host, with_peak_memory

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
X, Y = contaminated(90, 2)
GROUPS, WEIGHTS = np.arange(90) % 15, np.linspace(0.5, 2, 90)


def errors_of(draws):
    return (draws.coef - draws.estimate[..., None, :]) / draws.zvalues


def fit_of_resample(estimator, counts, **options):
    """Each copy of a cluster is a cluster of its own."""
    rows = np.repeat(np.arange(len(counts)), counts)
    copy = np.concatenate([np.arange(count) for count in counts])
    own = {name: value[rows] for name, value in options.items() if np.ndim(value)}
    if "groups" in own:
        own["groups"] = own["groups"] + 100 * copy
    return estimator(X[rows], Y[rows], **options | own)


COVARIANCES = [
    *({"cov": cov} for cov in ("type1", "type2", "type3", "weighted", "sandwich", "jackknife")),
    {"cov": "cluster", "groups": GROUPS, "small_sample": True},
    {"cov": "jackknife", "groups": GROUPS},
    {"cov": "sandwich", "weights": WEIGHTS},
]


@pytest.mark.parametrize("options", COVARIANCES)
@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_a_refit_has_the_errors_of_a_fit_of_its_resample(estimator, options):
    options = options | ({"loss": "huber"} if estimator is rxp.fit_m else {"breakdown": 0.3})
    draws = rxp.bootstrap(estimator(X, Y, **options), replicates=4, studentize=True)
    for counts, coef, errors in zip(draws.counts(), draws.coef, errors_of(draws), strict=True):
        expected = fit_of_resample(estimator, counts, **options)
        assert_close(coef, expected.coef, 1e-6)
        assert_close(errors, expected.stderr, 1e-5)


@pytest.mark.parametrize("options", [{"cov": "sandwich"}, {"cov": "jackknife"}, {"groups": GROUPS}])
def test_a_row_that_is_drawn_twice_has_its_case_weight_twice(options):
    options = options | {"case_weights": WEIGHTS, "loss": "huber", "scale": 1.0}
    draws = rxp.bootstrap(rxp.fit_m(X, Y, **options), replicates=3, studentize=True)
    for counts, errors in zip(draws.counts(), errors_of(draws), strict=True):
        assert_close(errors, fit_of_resample(rxp.fit_m, counts, **options).stderr, 1e-3)


@pytest.mark.parametrize(
    "estimator, rtol", [(rxp.fit_mm, 1e-5), (rxp.fit_lts, 1e-5), (rxp.fit_smdm, 0.02)]
)
def test_a_full_search_has_them_too(estimator, rtol):
    """SMDM's leverages are taken at the final fit."""
    draws = rxp.bootstrap(estimator(X, Y), replicates=3, studentize=True, full_search=True)
    for counts, errors in zip(draws.counts(), errors_of(draws), strict=True):
        assert_close(errors, estimator(X, Y, freq_weights=counts).stderr, rtol)


@pytest.mark.parametrize("scheme", ["pairs", "wild", "residual", "block"])
@pytest.mark.parametrize("loss", ["bisquare", "median"])
def test_the_fast_method_is_near_the_refits(scheme, loss):
    fit = rxp.fit_m(*contaminated(3000, 2), cov="sandwich", loss=loss)
    fast, refit = (
        rxp.bootstrap(fit, replicates=30, scheme=scheme, method=method, studentize=True)
        for method in ("fast", "refit")
    )
    assert np.corrcoef(fast.zvalues.ravel(), refit.zvalues.ravel())[0, 1] > 0.93
    assert_close(errors_of(fast).mean(axis=0), errors_of(refit).mean(axis=0), 0.1)


@pytest.mark.parametrize("method", ["refit", "fast"])
def test_with_absorbed_effects_they_are_near_those_of_a_fit_of_the_resample(method):
    options = {"absorb": GROUPS, "groups": GROUPS, "loss": "huber", "scale": 2.0}
    draws = rxp.bootstrap(rxp.fit_m(X, Y, **options), replicates=5, method=method, studentize=True)
    for counts, errors in zip(draws.counts(), errors_of(draws), strict=True):
        assert_close(errors, fit_of_resample(rxp.fit_m, counts, **options).stderr, 0.1)


@pytest.fixture(scope="module")
def fit():
    return rxp.fit_mm(X, Y, cov="sandwich")


@pytest.fixture(scope="module")
def draws(fit):
    return rxp.bootstrap(fit, replicates=400, method="fast", studentize=True)


def test_studentizing_changes_no_replicate(fit, draws):
    plain = rxp.bootstrap(fit, replicates=400, method="fast")
    assert_close(draws.coef, plain.coef, 0)
    assert plain.zvalues is None
    with pytest.raises(ValueError, match="pass studentize=True"):
        plain.conf_int(kind="studentized")


def test_the_interval_is_the_estimate_less_the_quantiles_of_z(fit, draws):
    quantiles = np.quantile(draws.zvalues, [0.95, 0.05], axis=0).T
    expected = fit.coef[:, None] - quantiles * fit.stderr[:, None]
    assert_close(draws.conf_int(0.9, "studentized"), expected)


def test_a_band_holds_that_share_of_the_replicates(fit, draws):
    low, high = draws.conf_int(0.9, simultaneous=True).T
    assert np.sum(((low <= draws.coef) & (draws.coef <= high)).all(axis=1)) == 360
    high, low = (fit.coef - draws.conf_int(0.9, "studentized", simultaneous=True).T) / fit.stderr
    assert np.sum(((low <= draws.zvalues) & (draws.zvalues <= high)).all(axis=1)) == 360


@pytest.mark.parametrize("kind", ["percentile", "basic", "bca", "studentized"])
def test_for_independent_normal_estimates_a_band_is_sidaks(kind):
    fit = rxp.fit_m(*contaminated(2000, 4, share=0), cov="sandwich")
    draws = rxp.bootstrap(fit, replicates=4000, method="fast", studentize=kind == "studentized")
    half = np.diff(draws.conf_int(kind=kind, simultaneous=True))[:, 0] / 2
    assert_close(half / fit.stderr, norm.ppf(0.5 + 0.95 ** (1 / 5) / 2), 0.06)


@pytest.mark.parametrize("kind", ["percentile", "basic", "bca", "studentized"])
def test_a_band_holds_its_intervals_however_skewed(draws, kind):
    skewed = draws.map(lambda b: np.exp(5 * b))
    band, each = (skewed.conf_int(kind=kind, simultaneous=own) for own in (True, False))
    assert (band[:, 0] < each[:, 0]).all() and (band[:, 1] > each[:, 1]).all()
    alone = skewed.map(lambda f: f[..., 0]).conf_int(kind=kind, simultaneous=True)
    assert_close(alone, each[:1], 0.02)


def test_an_aliased_column_is_no_part_of_a_band(draws):
    fit = rxp.fit_mm(np.c_[X, 2 * X[:, 0]], Y, cov="sandwich")
    wider = rxp.bootstrap(fit, replicates=400, method="fast", studentize=True)
    for kind in ("percentile", "studentized"):
        band = wider.conf_int(kind=kind, simultaneous=True)
        assert np.isnan(band[3]).all()
        assert_close(band[:3], draws.conf_int(kind=kind, simultaneous=True), 1e-6)


def test_they_cover_under_unequal_variance():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 100, 2))
    y = 1 + X.sum(axis=-1) + np.sqrt(0.5 + 0.5 * X[..., 0] ** 2) * rng.normal(size=(1000, 100))
    fit = rxp.fit_mm(X, y, cov="sandwich", trials=30, compare=2)
    draws = rxp.bootstrap(fit, replicates=299, method="fast", studentize=True, shared=False)

    def covers(intervals):
        return np.mean(((intervals[..., 0] < 1) & (intervals[..., 1] > 1)).all(axis=-1))

    ratio = draws.map(lambda b: b[..., 1] / b[..., 2])
    assert 0.93 <= covers(draws.conf_int(kind="studentized")[:, 1:2]) <= 0.97
    assert 0.93 <= covers(draws.conf_int(kind="studentized", simultaneous=True)) <= 0.97
    assert 0.93 <= covers(ratio.conf_int(kind="studentized")) <= 0.97


@pytest.mark.parametrize("method", ["refit", "fast"])
@pytest.mark.parametrize("clusters", [False, True])
def test_every_backend_gives_the_same(xp, method, clusters):
    options = {"loss": "huber"} | ({"cov": "jackknife", "groups": GROUPS} if clusters else {})
    found, expected = (
        rxp.bootstrap(fit, replicates=range(5, 25), method=method, studentize=True)
        for fit in (xp.fit(rxp.fit_m, X, Y, **options), rxp.fit_m(X, Y, **options))
    )
    assert_close(host(found.zvalues), expected.zvalues, 1e-5, 1e-6)
    assert_close(host(found.counts()), expected.counts(), 0)
    for kind in ("studentized", "bca"):
        found_band, expected_band = (
            draws.map(lambda b: b[..., 1:] / b[..., :1]).conf_int(kind=kind, simultaneous=True)
            for draws in (found, expected)
        )
        assert_close(found_band, expected_band, 1e-5)


def test_groups_have_the_errors_of_their_own_fits():
    table = pd.DataFrame({"a": X[:, 0], "y": Y, "g": np.arange(90) % 7 < 3})
    how = {"replicates": 20, "method": "fast", "studentize": True}
    draws = rxp.bootstrap(rxp.fit("y ~ a", table, by="g", cov="sandwich"), **how)
    for at, (_, own) in enumerate(table.groupby("g")):
        alone = rxp.bootstrap(rxp.fit("y ~ a", own, cov="sandwich"), **how)
        assert_close(draws.zvalues[at], alone.zvalues, 1e-6)
        assert_close(
            draws.conf_int(kind="studentized")[at], alone.conf_int(kind="studentized"), 1e-6
        )


def test_wild_units_change_no_z(draws):
    fit = rxp.fit_mm(X * [1e-120, 1e100], Y * 1e60, cov="sandwich")
    found = rxp.bootstrap(fit, replicates=400, method="fast", studentize=True)
    assert_close(found.zvalues, draws.zvalues, 1e-6)
    assert_close(found.map(lambda b: b[..., 1]).zvalues[:, 0], draws.zvalues[:, 1], 1e-6)


def test_an_exact_fit_has_no_z():
    draws = rxp.bootstrap(rxp.fit_mm(X, X[:, 0]), replicates=10, studentize=True)
    assert np.isnan(draws.zvalues).all() and np.isnan(draws.conf_int(kind="studentized")).all()


def test_memory_does_not_grow_with_rows_times_replicates():
    fit = rxp.fit_m(*contaminated(30_000, 2), cov="sandwich")
    _, peak = with_peak_memory(rxp.bootstrap, fit, replicates=500, method="fast", studentize=True)
    assert peak < 100e6


@pytest.mark.parametrize(
    "options, how, words",
    [
        ({"cov": "hac"}, {}, "no order in time"),
        ({"groups": [GROUPS, np.arange(90) // 9]}, {}, "two ways"),
        ({"groups": GROUPS}, {"scheme": "pairs"}, "must be of those clusters"),
        ({"groups": GROUPS}, {"groups": GROUPS // 3}, "must be of those clusters"),
    ],
)
def test_what_is_refused(options, how, words):
    with pytest.raises(ValueError, match=words):
        rxp.bootstrap(rxp.fit_m(X, Y, **options), studentize=True, **how)
