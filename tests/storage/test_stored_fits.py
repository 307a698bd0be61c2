"""Fits that earlier releases stored open whole, and the format stays as it is."""

import ast
import copy
import dataclasses
import json
import pickle
import pickletools
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_close, kinds

import robust_xp as rxp
from robust_xp._common.labels import Labels
from robust_xp._interface.draws import Bootstrap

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


THIRD = DATA / "pickles-format-3"
EXPECTED_OF_THIRD = json.loads((THIRD / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize("name", EXPECTED_OF_THIRD)
@pytest.mark.parametrize("stored_again", [False, True])
def test_format_3_gives_what_it_gave(name, stored_again):
    fit, expected = pickle.loads((THIRD / f"{name}.pkl").read_bytes()), EXPECTED_OF_THIRD[name]
    fit = pickle.loads(pickle.dumps(fit)) if stored_again else fit
    found = readings(name, fit)
    for key, values in expected["readings"].items():
        assert_close(np.asarray(found[key], float).ravel(), np.array(values, float), atol=1e-12)
    assert kinds(fit) == expected["cautions"]


def test_the_other_objects_of_format_3():
    found = pickle.loads((THIRD / "others.pkl").read_bytes())
    assert_close(found["predictor"]({"a": [1.0, 2.0]}), found["predictions"])
    assert_close(found["borrowing"].predict({"a": [1.0, 2.0]}), found["borrowed predictions"])
    assert_close(found["group statistics"].deviance, found["deviances"])
    assert (found["caution"].kind, found["caution"].subject) == ("aliased column", ("I(2 * a)",))
    assert 'scheme "wild" (a sign for each row)' in repr(found["bootstrap"])


def test_format_4_gives_what_it_gave():
    found = pickle.loads((DATA / "pickles-format-4" / "objects.pkl").read_bytes())
    new = pd.read_csv(SECOND / "table.csv").dropna().head(4).assign(half=0)
    stored = found.pop("predictor")
    assert_close(stored["predictor"](new), stored["predictions"])
    for stored in found.values():
        fit = pickle.loads(pickle.dumps(stored["fit"]))
        assert_close(fit.predict(new), stored["predictions"])
        assert_close(fit.stats.rw2, stored["rw2"])
        assert np.all(fit.stats.within_r2 < fit.stats.rw2) and "firm" in fit.summary()


def test_a_fit_of_format_5_keeps_its_search_of_one_round():
    found = pickle.loads((DATA / "pickles-format-5" / "objects.pkl").read_bytes())
    for stored in found.values():
        assert_close(pickle.loads(pickle.dumps(stored["fit"])).coef, stored["coef"], 0)
    assert "Search        500 trials of 3 rows" in found["mm"]["fit"].summary()
    assert rxp.bootstrap(found["mm"]["fit"], replicates=5, full_search=True).coef.shape == (5, 3)


@pytest.mark.parametrize("version", [6, 7])
def test_the_fits_of_formats_6_and_7_have_their_rows(version):
    found = pickle.loads((DATA / f"pickles-format-{version}" / "objects.pkl").read_bytes())
    for stored in found.values():
        assert_close(pickle.loads(pickle.dumps(stored["fit"])).residuals, stored["residuals"], 0)
        assert_close(stored["fit"].to_xarray().coef.values, stored["coef"], 0)


def test_the_migrations_know_none_of_the_records():
    allowed = ("robust_xp._common.", "robust_xp._storage.migrations.")
    for path in (Path(rxp.__file__).parent / "_storage" / "migrations").glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        others = {own for own in modules if "robust_xp" in own and not own.startswith(allowed)}
        assert others <= {"robust_xp._backends"}, path


@pytest.fixture(scope="module")
def one_of_each():
    """Between them they have every kind of state, and every part that may be absent."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(91, 3)), columns=["a", "b", "y"])
    table["g"], table["h"] = np.arange(91) // 30, np.arange(91) % 7
    table["single"] = table.b.astype("float32")
    X, y = table[["a", "b"]], table.y
    with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
        fit = rxp.fit("y ~ np.exp(a) + a:a + C(h) + offset(b)", table, groups=["g", "h"])
        groups = rxp.fit("y ~ scale(a)", table, by="g", method="s")
        return [
            fit,
            rxp.fit("y ~ a + single | g + h[b]", table, small_sample=True),
            rxp.fit_m(X, y, loss="huber_bisquare", hmat=True, cov="hac", start=[0, 0, 0]),
            rxp.fit_m(X, y, loss="hampel", scale=1.0, weights=table.h, cov="hac", lags=2),
            rxp.fit_mm(X, y, cov="jackknife", groups=table.h, small_sample="effective"),
            rxp.fit_smdm(X, table[["y", "single"]], case_weights=table.h),
            rxp.fit_m(table.a.to_xarray(), table.y.to_xarray()),
            rxp.fit_lts(X, y, keep=0.7, intercept=False, freq_weights=table.h).raw_fit,
            groups,
            groups.stats,
            fit.stats,
            fit.summary(),
            fit.predictor(),
            fit.wald_test("np.exp(a)"),
            groups.cautions[0],
            rxp.bootstrap(fit, replicates=5, scheme="residual"),
            rxp.bootstrap(groups, replicates=range(2, 7), studentize=True, shared=False),
            rxp.bootstrap(fit, counts=np.ones((3, 91))),
        ]


KEYED_BY_THE_DATA = {"columns", "levels", "transforms", "modules", "borrowed"}
KEYED_BY_THE_DATA |= {"settings", "statistics", "coordinates_by_name", "stacked"}


def keys_by_part(value, part, found):
    """The keys of each dict in a state, under the key that leads to it."""
    if type(value) is tuple:
        for own in value:
            keys_by_part(own, part, found)
    elif type(value) is dict and part in ("factors", "failures"):
        keys_by_part(tuple(value.values()), f"each of the {part}", found)
    elif type(value) is dict and part not in KEYED_BY_THE_DATA:
        found.setdefault(part, set()).update(value)
        for key, own in value.items():
            keys_by_part(own, key, found)


def test_the_keys_of_the_format(one_of_each):
    """If this fails, keep the old keys; or else raise `FORMAT` and add a migration."""
    found = {}
    rng = np.random.default_rng(0)
    on_disk = rxp.fit("y ~ a", iter([pd.DataFrame(rng.normal(size=(100_001, 2)), None, [*"ya"])]))
    table = pd.DataFrame(rng.normal(size=(40, 2)), None, [*"ya"])
    windows = rxp.fit("y ~ a", table, method="ols", window=30)
    for thing in (*one_of_each, on_disk, windows):
        version, state = thing.__reduce_ex__(5)[1]
        keys_by_part(state, f"<{state['kind']}>", found)
    lines = [f"{part}: {' '.join(sorted(keys))}" for part, keys in sorted(found.items())]
    assert lines == (DATA / f"format-{version}-keys.txt").read_text().splitlines()


# With its formula, a bootstrap could not be stored whenever that calls a lambda.
NOT_STORED = {Labels: ("table", "absorb", "rounding"), Bootstrap: ("_encode",)}


def assert_same_records(found, expected, path):
    # A single number is stored as a plain array.
    assert type(found) is type(expected) or isinstance(expected, np.ndarray), path
    if dataclasses.is_dataclass(expected):
        left_out = NOT_STORED.get(type(expected), ())
        names = [field.name for field in dataclasses.fields(expected) if field.name not in left_out]
        parts = {name: (getattr(found, name), getattr(expected, name)) for name in names}
    elif isinstance(expected, tuple | list):
        pairs = list(zip(found, expected, strict=True))
        parts = dict(zip(getattr(expected, "_fields", range(len(pairs))), pairs, strict=True))
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        parts = {key: (found[key], own) for key, own in expected.items()}
    else:
        np.testing.assert_array_equal(found, expected, err_msg=path)
        return
    for name, pair in parts.items():
        assert_same_records(*pair, f"{path}.{name}")


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
)
def test_no_field_of_a_record_is_lost(one_of_each, again):
    for thing in one_of_each:
        assert_same_records(again(thing), thing, type(thing).__name__)


def everything_that_users_store():
    data = rxp.datasets.load("salinity")
    X = data[["lag", "discharge"]]
    fit = rxp.fit("salinity ~ np.log(discharge) + C(trend > 2)", data, cov="sandwich")
    framed, model = rxp.fit_m(X, data.salinity), rxp.sklearn.RobustRegressor().fit(X, data.salinity)
    draws, test = rxp.bootstrap(fit, replicates=20, method="fast"), fit.wald_test([0, 1, 0])
    return fit, framed, model, draws, fit.stats, fit.summary(), test, rxp.Status(0)


def test_a_pickle_names_nothing_internal(one_of_each):
    stored = pickle.dumps((everything_that_users_store(), one_of_each))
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
