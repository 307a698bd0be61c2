import pickle

import numpy as np
import pandas as pd
import plain
import pytest
from scipy import stats
from support import ESTIMATORS, assert_close, contaminated, host, with_constant, with_peak_memory

import robust_xp as rxp
from robust_xp._backends import NUMPY
from robust_xp._bootstrap import schemes
from robust_xp._bootstrap.replicates import Resampler
from robust_xp._maths.random import streams
from robust_xp._options.inputs import seed_key
from robust_xp._preparation.design import Design

X, Y = contaminated(120, 2, leverage=6)
GROUPS = np.arange(120) // 4
SCHEMES = {"pairs": {}, "wild": {}, "cluster": {"groups": GROUPS}, "block": {"block": 5}}


def draw(name, replicates, n=120, exact=True, counts=None):
    """The counts, or signs, that `bootstrap` uses with its default seed."""
    clusters, block = (30 if name == "cluster" else None), (5 if name == "block" else None)
    base = None if counts is None else np.asarray(counts, float)[None, None]
    units = np.cumsum(np.ones(clusters or n, int) if counts is None else counts)[None]
    scheme = schemes.Scheme(
        name, clusters, block, int(units.max()) if exact else None, base is not None
    )
    design = Design(np.ones((1, 1, n)), np.ones((1, 1, n)), base, codes=GROUPS)
    key = streams(seed_key(0, design.y))
    numbers, copies = np.arange(replicates), units if exact else None
    resampler = Resampler(scheme=scheme, key=key, n=n, numbers=numbers, cumulative_copies=copies)
    found = resampler.draw(design, numbers)
    return found[name == "wild"][0]


def resampled_fits(estimator, name, replicates, **options):
    fit = estimator(X, Y, **options)
    for values in draw(name, replicates):
        if name == "wild":
            yield estimator(X, fit.fitted + values * fit.residuals, **options)
        else:
            rows = np.repeat(np.arange(120), values.astype(int))
            yield estimator(X[rows], Y[rows], **options)


def test_exact_schemes_have_their_distributions():
    pairs, clusters, blocks, signs = (
        draw(name, 30_000) for name in ("pairs", "cluster", "block", "wild")
    )
    for counts in (pairs, clusters, blocks):
        assert (counts.sum(axis=1) == 120).all()
    observed = np.bincount(pairs.astype(int).ravel())[:5] / pairs.size
    assert_close(observed, stats.binom.pmf(range(5), 120, 1 / 120), 0, atol=0.001)
    assert np.abs(np.corrcoef(pairs.T) - np.eye(120)).max() < 0.08
    assert (clusters[:, ::4] == clusters[:, 3::4]).all()
    assert_close(np.corrcoef(blocks[:, 50:57].T)[0], [1, 0.8, 0.6, 0.4, 0.2, 0, 0], 0, atol=0.08)
    assert set(signs.ravel()) == {-1, 1}
    assert np.abs(np.corrcoef(signs.T) - np.eye(120)).max() < 0.08


def test_poisson_schemes_have_their_distributions():
    pairs, blocks = (draw(name, 4000, exact=False) for name in ("pairs", "block"))
    observed = np.bincount(pairs.astype(int).ravel())[:5] / pairs.size
    assert_close(observed, stats.poisson.pmf(range(5), 1), 0, atol=0.002)
    assert_close(blocks.sum(axis=1).mean(), 120, 0.02)
    assert_close(np.corrcoef(blocks[:, 50:57].T)[0], [1, 0.8, 0.6, 0.4, 0.2, 0, 0], 0, atol=0.06)
    means = [0, 1, 7, 20, 21, 5000]
    counted = draw("pairs", 50_000, n=6, exact=False, counts=means)
    assert_close(counted.mean(axis=0), means, 0.015)
    assert_close(counted.var(axis=0), means, 0.03)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (rxp.fit_m, {"loss": "huber"}),
        (rxp.fit_m, {"loss": "fair", "scale": "huber"}),
        (rxp.fit_s, {}),
        (rxp.fit_mm, {}),
    ],
)
def test_refits_equal_independent_fits_of_the_resampled_rows(estimator, options, name):
    fit = estimator(X, Y, **options)
    expected = list(resampled_fits(estimator, name, 12, **options))
    searched, warm = (
        rxp.bootstrap(fit, replicates=12, scheme=name, full_search=full, **SCHEMES[name])
        for full in (True, False)
    )
    coef = np.array([other.coef for other in expected])
    assert_close(searched.coef, coef, 0, atol=1e-7)
    assert_close(searched.scale, [other.scale for other in expected])
    assert np.sum(np.abs(warm.coef - coef).max(axis=1) < 1e-6) >= (12 if fit.method == "m" else 11)


@pytest.mark.parametrize("estimator", [rxp.fit_s, rxp.fit_mm])
def test_fast_method_against_its_formula(estimator):
    fit, design = estimator(X, Y), with_constant(X)
    s, c = float(fit.scale), 4.684 if fit.method == "mm" else plain.S_TUNING
    u, u0 = fit.residuals / s, (fit.s_fit or fit).residuals / s
    w, slopes = plain.weight("bisquare", u, c), plain.slope("bisquare", u, c)
    bread, target = np.linalg.inv((design.T * slopes) @ design), (120 - 3) / 2
    chi_slope = plain.psi("bisquare", u0, plain.S_TUNING) / (plain.S_TUNING**2 / 6)
    d = -bread @ ((slopes * u) @ design) * target / (chi_slope @ u0)
    expected = [
        fit.coef
        + bread @ (design.T * w) @ design @ (plain.weighted_fit(design, Y, k * w) - fit.coef)
        + d * (s * (k @ plain.chi(u0)) / target - s)
        for k in draw("pairs", 20)
    ]
    assert_close(rxp.bootstrap(fit, replicates=20, method="fast").coef, expected, 1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(rxp.fit_mm, {}), *((rxp.fit_m, {"scale": s}) for s in ("madzero", "madmed", "huber", 1.0))],
)
def test_fast_replicates_track_refits_under_skewed_errors(estimator, options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    fit = estimator(x, x + rng.exponential(size=4000), **options)
    fast, refit = (rxp.bootstrap(fit, replicates=60, method=m) for m in ("fast", "refit"))
    assert (np.std(fast.coef - refit.coef, axis=0) < 0.12 * refit.stderr).all()
    assert np.std(fast.scale - refit.scale) <= 0.3 * np.std(refit.scale) + 1e-12


@pytest.mark.parametrize("method", ["refit", "fast"])
def test_replicates_are_the_same_on_every_backend(xp, method):
    expected = rxp.bootstrap(rxp.fit_mm(X, Y), replicates=40, method=method)
    draws = rxp.bootstrap(xp.fit(rxp.fit_mm, X, Y), replicates=40, method=method)
    assert isinstance(draws.coef, type(xp.asarray(Y)))
    assert_close(draws.coef, expected.coef, 0, atol=1e-7)
    assert_close(draws.conf_int(kind="bca"), expected.conf_int(kind="bca"), 1e-6)
    assert_close(draws.cov, expected.cov, 1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("method", ["refit", "fast"])
@pytest.mark.parametrize("name", SCHEMES)
def test_scale_equivariance(eager_xp, estimator, method, name):
    draws, scaled = (
        rxp.bootstrap(
            eager_xp.fit(estimator, X, unit * Y),
            replicates=15,
            method=method,
            scheme=name,
            **SCHEMES[name],
        )
        for unit in (1, -1e7)
    )
    assert_close(host(scaled.coef) / -1e7, draws.coef, 0, atol=1e-6)
    assert_close(host(scaled.scale) / 1e7, draws.scale, 1e-6)
    assert_close(
        host(scaled.conf_int(0.8, "bca"))[:, ::-1] / -1e7, draws.conf_int(0.8, "bca"), 0, atol=1e-6
    )


@pytest.mark.parametrize("method", ["refit", "fast"])
def test_results_do_not_depend_on_the_chunk_size(monkeypatch, method):
    fit = rxp.fit_mm(X, Y)
    expected = rxp.bootstrap(fit, replicates=300, method=method)
    monkeypatch.setattr(NUMPY, "chunk_elements", lambda like: 3000)
    assert_close(
        rxp.bootstrap(fit, replicates=100, method=method).coef, expected.coef[:100], 0, atol=1e-10
    )


def test_intervals_against_their_definitions():
    fit = rxp.fit_mm(X, np.exp(Y / 4))
    draws = rxp.bootstrap(fit, replicates=999, method="fast")
    tails = np.array([0.05, 0.95])
    percentile = np.quantile(draws.coef, tails, axis=0).T
    assert_close(draws.conf_int(0.9), percentile)
    assert_close(draws.conf_int(0.9, "basic"), 2 * fit.coef[:, None] - percentile[:, ::-1])
    assert_close(draws.cov, np.cov(draws.coef.T))
    assert_close(draws.stderr, draws.coef.std(axis=0, ddof=1))
    u, u0 = (stage.residuals / fit.scale for stage in (fit, fit.s_fit))
    f = plain.influence(with_constant(X), u, 1.0, 4.684, u0)
    for j, a in enumerate((f**3).sum(axis=0) / (f**2).sum(axis=0) ** 1.5 / 6):
        bias = stats.norm.ppf(np.mean(draws.coef[:, j] < fit.coef[j]))
        z = bias + stats.norm.ppf(tails)
        expected = np.quantile(draws.coef[:, j], stats.norm.cdf(bias + z / (1 - a * z)))
        assert_close(draws.conf_int(0.9, "BCa")[j], expected, 1e-6)
    assert_close(pickle.loads(pickle.dumps(draws)).stderr, draws.stderr, 0)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("options", [{}, {"method": "fast"}, {"full_search": True}])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_replicate_without_a_dummys_rows_is_flagged_and_poisons_nothing(
    estimator, options, dtype
):
    dummy = np.isin(np.arange(120), [50, 51])
    y = np.where(dummy, 30 + X.sum(axis=1), Y)
    fit = estimator(np.column_stack([dummy, X]).astype(dtype), y.astype(dtype))
    undrawn = draw("pairs", 60)[:, dummy].sum(axis=1) == 0
    with pytest.warns(rxp.FitWarning, match=f"{undrawn.sum()} of 60 replicates failed"):
        draws = rxp.bootstrap(fit, replicates=60, **options)
    assert (draws.converged == ~undrawn).all()
    assert draws.n_failed == undrawn.sum() > 0
    assert np.isnan(draws.coef[undrawn]).all()
    assert_close(draws.stderr, np.nanstd(draws.coef, axis=0, ddof=1), 1e-4)
    assert_close(
        draws.conf_int(), np.nanquantile(draws.coef, [0.025, 0.975], axis=0).T, 1e-4, atol=1e-6
    )


@pytest.mark.parametrize("method", ["refit", "fast"])
def test_batches_weights_and_special_fits(method):
    counts = np.arange(120) % 3
    rows = np.repeat(np.arange(120), counts)
    responses = np.stack([Y, 2 + X[:, 0], Y * np.nan])
    fit = rxp.fit_m(X, responses, loss="huber", freq_weights=counts)
    draws = rxp.bootstrap(fit, replicates=30, method=method)
    repeated = rxp.bootstrap(
        rxp.fit_m(X[rows], Y[rows], loss="huber"), replicates=30, method=method
    )
    assert_close(draws.coef[0], repeated.coef, 0, atol=1e-7)
    assert_close(draws.conf_int()[1], [[2, 2], [1, 1], [0, 0]], 0, atol=1e-12)
    assert draws.n_failed.tolist() == [0, 0, 30]
    with pytest.warns(rxp.FitWarning, match="aliased"):
        aliased = rxp.bootstrap(rxp.fit_mm(X[:, [0, 1, 1]], Y), replicates=30, method=method)
    assert np.isnan(aliased.stderr).tolist() == [False, False, False, True]


@pytest.mark.parametrize(("method", "replicates"), [("fast", 400), ("refit", 24)])
def test_many_rows_in_bounded_memory(method, replicates):
    fit = rxp.fit_mm(*contaminated(100_000, 4, leverage=8), cov="sandwich")
    draws, peak = with_peak_memory(rxp.bootstrap, fit, replicates=replicates, method=method)
    assert peak < 60e6
    assert_close(draws.stderr, fit.stderr, 2.5 / np.sqrt(replicates))


def test_progress_is_shown_on_request_only(capsys):
    fit = rxp.fit_mm(X, Y, progress=True)
    assert "passes over the rows" in capsys.readouterr().err
    rxp.bootstrap(fit, replicates=20)
    assert capsys.readouterr().err == ""
    rxp.bootstrap(fit, replicates=20, progress=True)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 10**9}, "limited to 10,000,000"),
        ({"replicates": 1}, "at least 2"),
        ({"method": "jackknife"}, "'refit', 'fast'"),
        ({"scheme": "cluster"}, "needs groups"),
        ({"groups": GROUPS}, "groups is for"),
        ({"block": 3}, "block is for"),
        ({"scheme": "block", "block": 120}, "shorter than the 120 rows"),
        ({"method": "fast", "full_search": True}, "does not search"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rxp.bootstrap(rxp.fit_m(X, Y), **options)


def test_groups_from_a_table_must_line_up_with_the_fit():
    table = pd.DataFrame({"x": X[:, 0], "y": Y, "site": np.arange(120) % 30})
    fit = rxp.fit("y ~ x", table)
    options = {"replicates": 20, "scheme": "cluster", "method": "fast"}
    draws = rxp.bootstrap(fit, groups=table.site, **options)
    assert_close(draws.coef, rxp.bootstrap(fit, groups=table.site.to_numpy(), **options).coef, 0)
    with pytest.raises(ValueError, match="another index"):
        rxp.bootstrap(fit, groups=table.site.sort_values(), **options)
    with pytest.raises(TypeError, match="labels themselves"):
        rxp.bootstrap(rxp.fit_mm(X, Y), groups="site", **options)
