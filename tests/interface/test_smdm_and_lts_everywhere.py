"""SMDM and LTS have what the other estimators have, or a clear refusal."""

import json
import pickle

import dask.array as da
import jax
import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_close, assert_same_fit, contaminated, with_constant

import robust_xp as rxp
from robust_xp._command import main
from robust_xp._interface.catalogue import METHODS
from robust_xp.sklearn import RobustRegressor

both = pytest.mark.parametrize("method", ["smdm", "lts"])


def first_stage(fit):
    return fit.s_fit or fit.raw_fit


@both
def test_a_group_is_fitted_as_it_would_be_alone(method):
    X, y = contaminated(136, 2)
    table = pd.DataFrame(X, columns=["a", "b"]).assign(y=y).sample(frac=1, random_state=0)
    table["g"] = np.repeat([0, 1, 2, 3], [40, 43, 50, 3])
    with pytest.warns(rxp.FitWarning, match="only 3 rows are left"):
        fit = rxp.fit("y ~ a + b", table, method=method, by="g")
    assert fit.status[3] == rxp.Status.INVALID
    for group in range(3):
        alone = rxp.fit("y ~ a + b", table[table.g == group], method=method)
        assert_close(fit.coef[group], alone.coef)
        assert_close(fit.stderr[group], alone.stderr)
        assert_close(first_stage(fit).scale[group], first_stage(alone).scale)
    assert method.upper() in fit.summary()


@both
def test_rows_on_a_cluster_give_the_same_fit(method):
    X, y = contaminated(7000, leverage=4)
    fit = METHODS[method].function(da.from_array(X, (2500, -1)), da.from_array(y, 2500))
    expected = METHODS[method].function(X, y)
    assert_same_fit(fit, expected, 1e-6)
    assert_close(first_stage(fit).residuals, first_stage(expected).residuals, 0, atol=1e-6)


@both
def test_float32_and_case_weights(method):
    X, y = contaminated(200)
    estimator = METHODS[method].function
    expected = estimator(X, y)
    single = estimator(X.astype("f4"), y.astype("f4"))
    assert single.coef.dtype == single.stderr.dtype == np.float32
    assert_same_fit(single, expected, 1e-4)
    assert_same_fit(estimator(X, y, case_weights=np.full(200, 0.37)), expected)


@both
def test_a_stored_fit_is_whole(method):
    fit = METHODS[method].function(*contaminated())
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary() == fit.summary()
    assert first_stage(again).summary() == first_stage(fit).summary()
    assert_close(*(rxp.bootstrap(own, replicates=10).coef for own in (fit, again)))


@both
@pytest.mark.parametrize("scheme", ["pairs", "wild", "residual"])
def test_a_refit_is_mostly_the_fit_of_its_resample(method, scheme):
    fit = METHODS[method].function(*contaminated(50, 2))
    warm, searched = (
        rxp.bootstrap(fit, replicates=60, scheme=scheme, full_search=full) for full in (False, True)
    )
    same = np.isclose(warm.coef, searched.coef, rtol=1e-5).all(axis=-1)
    assert warm.converged.all()
    # The others are at another local optimum, of which LTS has many.
    assert same.mean() > (0.9 if method == "smdm" else 0.7)
    assert np.isfinite(warm.conf_int(kind="bca")).all()


@pytest.mark.parametrize("options", [{"trials": 1}, {"compare": 1, "refine": 0}, {"compare": 200}])
def test_any_search_ends_in_a_fit_of_its_own_subset(options):
    X, y = contaminated()
    raw = rxp.fit_lts(X, y, **options).raw_fit
    subset = np.argsort(np.abs(raw.residuals))[:32]
    assert_close(raw.coef, np.linalg.lstsq(with_constant(X)[subset], y[subset])[0])


def test_a_jitted_lts_fit_is_the_same_and_has_no_derivative():
    X, y = contaminated(41, 2)
    coef = jax.jit(lambda y: rxp.fit_lts(X, y).coef)
    assert_close(coef(y), rxp.fit_lts(X, y).coef)
    with pytest.raises(NotImplementedError, match="LTS fit has no useful derivative"):
        jax.eval_shape(jax.grad(lambda y: coef(y).sum()), y)


@both
def test_the_command_line_scikit_learn_and_plots(method, capsys, tmp_path):
    own = {"keep": 0.75} if method == "lts" else {"loss": "optimal"}
    table = pd.read_csv(DATA / "salinity.csv")
    expected = METHODS[method].function(table.iloc[:, 1:], table.iloc[:, 0], **own)
    formula, picture = f"{table.columns[0]} ~ {' + '.join(table.columns[1:])}", tmp_path / "a.png"
    flags = [f"--{name}={value}" for name, value in own.items()]
    flags += ["--method", method, "--json", "--no-small-sample", "--plot", str(picture)]
    assert main(["fit", str(DATA / "salinity.csv"), formula, *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["method"], record["df"]) == (method, None)
    assert_close(record["stderr"], expected.stderr)
    stage = record["raw_fit" if method == "lts" else "s_fit"]
    assert_close(stage["coef"], first_stage(expected).coef)
    assert picture.stat().st_size > 10_000
    model = RobustRegressor(method, **own).fit(table.iloc[:, 1:], table.iloc[:, 0])
    assert_close(model.coef_, expected.coef[1:])


@both
def test_what_does_not_apply_is_refused(method):
    X, y = contaminated()
    with pytest.raises(ValueError, match=r'fast bootstrap is for M, S and MM.*method="refit"'):
        rxp.bootstrap(METHODS[method].function(X, y), method="fast")
    table = pd.DataFrame({"y": y, "x": X[:, 0], "firm": np.arange(60) % 6})
    with pytest.raises(ValueError, match=f"; {method.upper()} is not offered"):
        rxp.fit("y ~ x | firm", table, method=method)
    with pytest.raises(ValueError, match=f'cov="{method}" is for method="{method}" alone'):
        rxp.fit_mm(X, y, cov=method)
