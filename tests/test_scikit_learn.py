import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import robust_xp as rxp
from robust_xp.sklearn import RobustRegressor


@pytest.fixture(scope="module")
def hbk():
    data = rxp.datasets.load("hbk")
    return data.drop(columns="y"), data.y


# The checks fit constant responses and repeated columns, of which the estimators rightly warn.
@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("method", ["mm", "m", "s", "smdm", "lts"])
def test_the_checks_of_scikit_learn(method):
    results = check_estimator(RobustRegressor(method), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_a_pipeline_against_lmrob(hbk):
    X, y = hbk
    reference = json.loads((Path(__file__).parent / "data" / "lmrob.json").read_text())
    constant, *slopes = reference["hbk"]["mm_coef"]
    pipeline = make_pipeline(StandardScaler(), RobustRegressor()).fit(X, y)
    assert_allclose(pipeline.predict(X), constant + X @ slopes, atol=1e-4)
    assert_array_equal(np.flatnonzero(pipeline[-1].outliers_), np.arange(10))


def test_a_grid_search_prefers_the_method_that_resists_leverage():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 2))
    y = X @ [2.0, -1.0] + rng.normal(scale=0.1, size=120)
    X[::6, 0] += 30
    grid = {"method": ["m", "mm"], "loss": ["bisquare", "welsch"]}
    search = GridSearchCV(RobustRegressor(), grid, scoring="neg_median_absolute_error", cv=3)
    search.set_params(error_score="raise").fit(X, y)
    assert search.best_params_["method"] == "mm"
    assert_allclose(search.best_estimator_.coef_, [2, -1], atol=0.05)


def test_options_and_names_reach_the_fit(hbk):
    X, y = hbk
    model = RobustRegressor(efficiency=0.85, cov="sandwich", fit_intercept=False).fit(X, y)
    fit = rxp.fit_mm(X, y, efficiency=0.85, cov="sandwich", intercept=False)
    assert_allclose(model.coef_, fit.coef)
    assert model.intercept_ == 0
    assert model.result_.summary().to_frame().equals(fit.summary().to_frame())
    with pytest.raises(TypeError, match="efficiency is an option of method mm and smdm, not of m"):
        RobustRegressor("m", efficiency=0.85).fit(X, y)


@pytest.mark.filterwarnings("ignore:rival optimum")
def test_weights_have_one_meaning_in_any_unit(hbk):
    X, y = hbk
    counts = np.resize([0, 1, 3], len(y))
    rows = X.index.repeat(counts)
    weighted = RobustRegressor().fit(X, y, counts)
    assert_allclose(weighted.coef_, RobustRegressor().fit(X.loc[rows], y[rows]).coef_, rtol=1e-5)
    shares = RobustRegressor().fit(X, y, counts / counts.sum())
    assert_allclose(shares.coef_, rxp.fit_mm(X, y, case_weights=counts).coef[1:], rtol=1e-5)


@pytest.mark.parametrize("unit", [1, 0.1, 1.5, 1e30])
def test_rescaled_weights_do_not_turn_the_slope(unit):
    rng = np.random.default_rng(1)
    x, light = rng.normal(size=(300, 1)), np.arange(300) < 200
    y = np.where(light, -2, 2) * x[:, 0] + 0.1 * rng.normal(size=300)
    model = RobustRegressor().fit(x, y, unit * np.where(light, 1.0, 10.0))
    assert_allclose(model.coef_, [2], atol=0.02)


def test_the_sparse_output_of_a_one_hot_encoder():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 8, size=(200, 2))
    y = X.sum(axis=1) + rng.normal(size=200)
    sparse, dense = (
        make_pipeline(OneHotEncoder(drop="first", sparse_output=output), RobustRegressor()).fit(
            X, y
        )
        for output in (True, False)
    )
    assert_allclose(sparse.predict(X), dense.predict(X))


def test_too_few_samples_are_interpolated_with_a_warning(hbk):
    X, y = hbk[0][:3], hbk[1][:3]
    with pytest.warns(rxp.FitWarning, match="not robust"):
        model = RobustRegressor().fit(X, y)
    assert_allclose(model.predict(X), y)
    assert model.result_ is None
