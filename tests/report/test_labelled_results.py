"""params, bse and to_frame; the names of a batch; single numbers."""

import copy
import json
import pickle

import dask.dataframe as dd
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from support import contaminated, host

import robust_xp as rxp

COLUMNS = ["fitted", "residual", "robust_weight", "outlier"]


@pytest.fixture
def data():
    X, y = contaminated(80, 2)
    table = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "g": np.resize(list("qp"), 80)})
    return table.assign(z=np.sin(np.arange(80)) - table.a).set_axis(np.arange(80)[::-1] * 3)


def test_the_labels_are_those_of_statsmodels(data):
    fit = rxp.fit("y ~ a + b", data, method="m", loss="huber")
    peer = sm.RLM(data.y, sm.add_constant(data[["a", "b"]])).fit(conv="coefs", tol=1e-12)
    assert_series_equal(fit.params, peer.params, rtol=1e-6)
    assert_series_equal(fit.bse, peer.bse, rtol=1e-6)
    frame = fit.to_frame()
    assert list(frame) == COLUMNS
    assert_series_equal(frame.fitted, peer.fittedvalues, check_names=False, atol=1e-6)
    assert_series_equal(frame.residual, peer.resid, check_names=False, atol=1e-6)
    assert_series_equal(frame.robust_weight, peer.weights, check_names=False, atol=1e-6)
    assert_series_equal(frame.outlier, peer.sresid.abs() > 2.5, check_names=False)


def test_on_every_backend(xp):
    X, y = contaminated()
    fit = xp.fit(rxp.fit_m, X, y)
    assert list(fit.params.index) == ["const", "x1", "x2", "x3"]
    assert fit.bse["x2"] == host(fit.stderr)[2]
    assert_allclose(fit.to_frame().residual, y - fit.params["const"] - X @ fit.params[1:])
    assert json.dumps(int(fit.n_obs)) == "60"


def test_a_trace_is_told_what_to_use(data):
    fit = rxp.fit_m(*contaminated())
    with pytest.raises(TypeError, match="JAX trace cannot hold; use coef"):
        jax.jit(lambda fit: fit.params)(fit)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(80, name="id"),
        pd.Index([7] * 80),
        pd.date_range("2020-01-01", periods=80, tz="UTC", name="day"),
        pd.MultiIndex.from_product([list("ab"), range(40)], names=["firm", "t"]),
    ],
    ids=["named", "repeated", "dates", "two levels"],
)
def test_rows_keep_their_index_and_dropped_rows_their_place(data, index):
    data = data.set_axis(index)
    data.iloc[20, 1] = np.nan
    for fit in (
        rxp.fit("y ~ a + offset(b)", data),
        rxp.fit("y ~ a", data, by="g"),
        rxp.fit("y ~ a | g", data, cov="type1"),
        rxp.fit_mm(data[["a"]].to_numpy(), data.y, missing="drop"),
    ):
        frame = pickle.loads(pickle.dumps(fit)).to_frame()
        assert_index_equal(frame.index, index)
        total = (frame.fitted + frame.residual).to_numpy()
        assert_allclose(np.delete(total, 20), np.delete(data.y.to_numpy(), 20))
        assert frame.iloc[20, 1:].isna().tolist() == [True, False, False]
        assert frame.iloc[20, 2:].tolist() == [0, False]
        assert frame.outlier.iloc[:8].all()


def test_a_dask_frame_keeps_its_index(data):
    data = data.sort_index()
    lazy, expected = dd.from_pandas(data, npartitions=3), rxp.fit("y ~ a + b", data).to_frame()
    for fit in rxp.fit("y ~ a + b", lazy), rxp.fit_mm(lazy[["a", "b"]], lazy.y):
        assert_frame_equal(fit.to_frame(), expected, atol=1e-6)


def test_changing_a_result_changes_no_fit(data):
    fit = rxp.fit("y ~ a", data)
    before = fit.params.copy(), fit.to_frame().copy()
    params, frame = fit.params, fit.to_frame()
    params["a"], frame.iloc[:, 0], frame.index.name = 0.0, 0.0, "other"
    assert_series_equal(fit.params, before[0])
    assert_frame_equal(fit.to_frame(), before[1])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_frame_of_responses_keeps_their_names(data, kind):
    data = data.reset_index(drop=True)
    batch = pickle.loads(pickle.dumps(rxp.fit_mm(kind(data[["a"]]), kind(data[["z", "y"]]))))
    assert list(batch.members) == list(batch.s_fit.params.index) == ["z", "y"]
    for name in "zy":
        alone = rxp.fit_mm(data[["a"]], data[name])
        assert_series_equal(batch.params.loc[name], alone.params, check_names=False)
        assert_series_equal(batch.bse.loc[name], alone.bse, check_names=False)
        assert_frame_equal(batch.to_frame().xs(name, axis=1, level=1), alone.to_frame())
        assert f"{name}: a " in batch.summary()
        assert_allclose(rxp.compare(batch).loc[name], rxp.compare(alone))
        replicates = [rxp.bootstrap(own, replicates=50, method="fast") for own in (batch, alone)]
        assert_allclose(replicates[0].stderr["zy".index(name)], replicates[1].stderr)
    # Programs read this one by position.
    assert_array_equal(batch.summary().to_frame().loc[1, "coef"], batch.coef[1])


def test_the_names_of_other_batches(data):
    responses = data[["z", "y"]].set_axis(pd.MultiIndex.from_product([["u"], [1, 2]]), axis=1)
    panel = rxp.fit_m(data[["a"]], responses, absorb=data.g, cov="type1")
    assert_index_equal(panel.effects["g"].index, responses.columns)
    X = np.stack([data[["a"]], data[["b"]], data[["a"]]])[:, None]
    assert rxp.fit_m(X, responses).params.index[3] == (1, "u", 2)
    weights = pd.DataFrame({"full": 1.0, "half": np.resize([0.0, 1], 80)}, data.index)
    assert list(rxp.fit("y ~ a", data, weights=weights).params.index) == ["full", "half"]
    plain = rxp.fit_m(data.a.to_numpy(), responses.to_numpy().T)
    assert plain.members is None and list(plain.params.index) == [0, 1]
    groups = rxp.fit("y ~ a", data, by="g")
    assert_allclose(groups.params.loc["q"], rxp.fit("y ~ a", data[data.g == "q"]).params)
    assert groups.bse.index.name == "g"


def test_single_numbers_round_and_stay_arrays(data):
    fit = rxp.fit("y ~ a + b", data)
    for value in fit.scale, fit.stats.r2, fit.wald_test("a = 1").pvalue, fit.n_obs:
        plain = np.array(value.tolist())
        assert json.dumps(round(value, 2)) == json.dumps(round(plain.item(), 2))
        assert isinstance(value, np.ndarray) and value.shape == () and not value.flags.writeable
        assert repr(value) == repr(plain) and f"{value:.3f}" == f"{plain:.3f}"
        for use in (
            lambda a: a * 2,
            lambda a: a * np.ones(2),
            lambda a: a[..., None],
            lambda a: a.sum(),
            lambda a: np.stack([a, a]),
            lambda a: pickle.loads(pickle.dumps(a)),
            lambda a: jax.jit(lambda b: b)(a),
        ):
            assert type(use(value)) is type(use(plain))
            assert_array_equal(use(value), use(plain))
        assert copy.deepcopy(value) == value
    assert b"robust_xp" not in pickle.dumps(fit.scale)
