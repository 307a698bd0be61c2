"""The cluster bootstrap of fits with absorbed effects."""

import itertools

import numpy as np
import pytest
from panels import panel
from support import assert_close

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore:.*wholly rejected")


def test_each_replicate_is_the_fit_of_a_resample_of_levels():
    X, y, firm, _ = panel(4, 8)
    options = {"loss": "fair", "small_sample": True}
    draws = rxp.bootstrap(rxp.fit_m(X, y, absorb=firm, scale=1.0, **options), replicates=30)
    possible = []
    for drawn in itertools.combinations_with_replacement(range(4), 4):
        rows = np.concatenate([np.flatnonzero(firm == level) for level in drawn])
        possible.append(rxp.fit_m(X[rows], y[rows], absorb=firm, scale=1.0, **options).coef)
    gaps = abs(draws.coef[:, None] - possible).max(axis=-1)
    assert gaps.min(axis=1).max() < 1e-6 and len(set(gaps.argmin(axis=1))) > 10


@pytest.mark.parametrize("method", ["refit", "fast"])
@pytest.mark.parametrize("rows", [2, 6])
def test_its_errors_are_near_the_clustered_ones(method, rows):
    X, y, firm, year = panel(150, rows, share=0.1)
    fit = rxp.fit_mm(X, y, absorb=[firm, year], weights=1 + year % 2)
    draws = rxp.bootstrap(fit, replicates=300, method=method)
    assert draws.n_failed == 0
    assert_close(draws.stderr, fit.stderr, 0.15)
    assert_close(np.median(draws.scale), fit.scale, 0.03)
    assert_close(draws.conf_int(kind="bca"), fit.conf_int(), 0.06)


def test_it_gives_the_median_loss_its_errors():
    X, y, *factors = panel(100, 5)
    with pytest.warns(rxp.FitWarning, match="Use the bootstrap"):
        fit = rxp.fit_m(X, y, absorb=factors, loss="median")
    sets = [panel(100, 5, seed)[:2] for seed in range(100)]
    with pytest.warns(rxp.FitWarning):
        others = rxp.fit_m(*map(np.stack, zip(*sets, strict=True)), absorb=factors, loss="median")
    assert_close(rxp.bootstrap(fit, replicates=100).stderr, others.coef.std(axis=0), 0.35)


def test_other_clusters_strata_and_batches():
    X, y, firm, year = panel(120, 4)
    fit = rxp.fit_mm(X, np.stack([y, 2 * y]), absorb=[firm, year], cov="weighted")
    draws = rxp.bootstrap(fit, replicates=100, groups=firm // 2, strata=firm // 60)
    assert_close(draws.coef[1], 2 * draws.coef[0], 1e-5)
    assert_close(draws.stderr, fit.stderr, 0.25)
    assert_close(rxp.bootstrap(fit, replicates=100).stderr, fit.stderr, 0.25)


def test_a_resample_without_the_treated_levels_fails():
    X, y, firm, year = panel(40, 6)
    X = np.column_stack([X, (firm < 2) & (year > 2)])
    with pytest.warns(rxp.FitWarning) as caught:
        draws = rxp.bootstrap(rxp.fit_mm(X, y, absorb=[firm, year]), replicates=200)
    assert "replicates failed" in str(caught[-1].message)
    assert 0.07 < draws.n_failed / 200 < 0.2  # e⁻² of them lack both.
