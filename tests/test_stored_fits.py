"""Fits that earlier releases stored open whole."""

import json
import pickle

import numpy as np
import pytest
from support import DATA, assert_close

import robust_xp as rxp

FOLDER = DATA / "pickles-format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def opened(name):
    return pickle.loads((FOLDER / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", ["mm", "m_huber_cluster", "s_batch", "formula", "regressor"])
@pytest.mark.parametrize("stored_again", [False, True])
def test_a_fit_of_format_1_gives_what_it_gave(name, stored_again):
    fit, expected = opened(name), EXPECTED[name]
    fit = pickle.loads(pickle.dumps(fit)) if stored_again else fit
    fit = fit.result_ if name == "regressor" else fit
    assert_close(fit.coef, expected["coef"], 0)
    assert_close(fit.stderr, expected["stderr"], 0)
    assert_close(fit.residuals[..., :3], expected["first_residuals"], 0)
    assert_close(fit.stats.r2, expected["r2"])
    assert "Robust regression" in fit.summary()
    assert isinstance(fit.cautions, tuple)
    for method in ("fast", "refit"):
        assert np.isfinite(
            rxp.bootstrap(fit, replicates=20, method=method, scheme="wild").stderr
        ).all()


def test_stored_models_still_predict():
    data = rxp.datasets.load("salinity")
    fit, regressor = opened("formula"), opened("regressor")
    assert_close(fit.predict(data), fit.fitted)
    X = data[["lag", "trend", "discharge"]].to_numpy()
    assert_close(regressor.predict(X), regressor.result_.fitted)


def test_a_bootstrap_of_format_1_gives_what_it_gave():
    draws = opened("bootstrap")
    assert_close(draws.stderr, EXPECTED["bootstrap"]["stderr"], 1e-14)
    assert np.isfinite(draws.conf_int(kind="bca")).all()
