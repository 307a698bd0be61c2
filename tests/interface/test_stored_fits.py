"""Fits that earlier releases stored open whole."""

import json
import pickle
import pickletools
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_close, kinds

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
    assert regressor.set_params(small_sample=True).fit(X, data.salinity).result_.df == 24


def test_a_bootstrap_of_format_1_gives_what_it_gave():
    draws = opened("bootstrap")
    assert_close(draws.stderr, EXPECTED["bootstrap"]["stderr"], 1e-14)
    assert np.isfinite(draws.conf_int(kind="bca")).all()


@pytest.mark.parametrize("stored_again", [False, True])
def test_the_other_objects_of_format_1(stored_again):
    found, data = opened("others"), rxp.datasets.load("salinity")
    found = pickle.loads(pickle.dumps(found)) if stored_again else found
    fit = found["frame"]
    assert_close(fit.predict(data.assign(twice=2 * data.lag)), fit.fitted)
    assert_close(found["borrowed"].predict(data), found["borrowed"].fitted)
    assert fit.cautions[0].startswith("aliased column twice")
    assert_close(found["statistics"].r2, found["r2"])
    assert_close(found["summary"].to_frame().coef, fit.coef, 0)
    assert "Aliased: twice" in found["summary"]._repr_html_()
    assert_close(found["test"].pvalue, fit.pvalues[1])
    assert found["status"] is rxp.Status.MAX_ITER


def test_format_1_opens_as_the_first_thing_that_a_program_does():
    program = "import joblib, sys; print(joblib.load(sys.argv[1]).stderr[0])"
    command = [sys.executable, "-c", program, FOLDER / "bootstrap.pkl"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert_close(float(printed), EXPECTED["bootstrap"]["stderr"][0], 1e-14)


SECOND = DATA / "pickles-format-2"
EXPECTED_OF_SECOND = json.loads((SECOND / "expected.json").read_text())


def readings(name, thing):
    new = pd.read_csv(SECOND / "table.csv").dropna().head(4)
    if name == "summary":
        return {"frame": thing.to_frame()}
    if name == "bootstrap":
        return {"coef": thing.coef, "bca": thing.conf_int(kind="bca")}
    if name == "regressor":
        return {"predict": thing.predict(new[["a", "b"]])}
    if name in ("test", "statistics"):
        return {key: getattr(thing, key) for key in EXPECTED_OF_SECOND[name]}
    arrays = "coef", "scale", "stderr", "pvalues", "residuals", "robust_weights"
    return {key: getattr(thing, key) for key in arrays} | {
        "predict": thing.predict(new[["a", "b"]].to_numpy() if name == "m_arrays" else new),
        "r2": thing.stats.r2,
        "works": [len(thing.summary()) > 0, rxp.bootstrap(thing, replicates=5).coef.size > 0],
    }


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("name", EXPECTED_OF_SECOND)
@pytest.mark.parametrize("stored_again", [False, True])
def test_format_2_gives_what_it_gave(name, stored_again):
    thing = pickle.loads((SECOND / f"{name}.pkl").read_bytes())
    found = readings(name, pickle.loads(pickle.dumps(thing)) if stored_again else thing)
    for key, expected in EXPECTED_OF_SECOND[name].items():
        assert_close(np.asarray(found[key], float).ravel(), np.array(expected, float), atol=1e-12)


def test_the_cautions_of_format_2_get_their_kinds():
    fit = pickle.loads((SECOND / "cautioned.pkl").read_bytes())
    assert kinds(fit) == ["idle product", "undefined term", "time order"]
    assert pickle.loads((SECOND / "bootstrap.pkl").read_bytes()).scheme is None


def everything_that_users_store():
    data = rxp.datasets.load("salinity")
    X = data[["lag", "discharge"]]
    fit = rxp.fit("salinity ~ np.log(discharge) + C(trend > 2)", data, cov="sandwich")
    framed, model = rxp.fit_m(X, data.salinity), rxp.sklearn.RobustRegressor().fit(X, data.salinity)
    draws, test = rxp.bootstrap(fit, replicates=20, method="fast"), fit.wald_test([0, 1, 0])
    return fit, framed, model, draws, fit.stats, fit.summary(), test, rxp.Status(0)


def test_a_pickle_names_nothing_internal():
    stored = pickle.dumps(everything_that_users_store())
    named = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {word for word in named if "robust_xp" in word} == {"robust_xp", "robust_xp.sklearn"}


def test_joblib_keeps_everything(tmp_path):
    before, data = everything_that_users_store(), rxp.datasets.load("salinity")
    joblib.dump(before, tmp_path / "stored")
    fit, framed, _, draws, stats, summary, test, _ = joblib.load(tmp_path / "stored")
    assert fit.summary() == summary == before[5]
    assert_close(fit.predict(data), before[0].fitted)
    assert_close(framed.predict(data), before[1].fitted)
    assert_close(draws.conf_int(), before[3].conf_int(), 0)
    assert (stats.r2, test.pvalue) == (before[4].r2, before[6].pvalue)


def test_a_later_format_is_refused():
    restore, (version, state) = rxp.fit_m([1.0, 2, 3, 5], [1.0, 3, 2, 7]).__reduce__()
    with pytest.raises(ValueError, match="upgrade the package"):
        restore(version + 1, state)
