"""Frames and series in place of X and y."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import robust_xp as rxp

NAMES = ["air_flow", "water_temp", "acid_conc"]


@pytest.fixture
def data():
    return rxp.datasets.load("stackloss")


@pytest.fixture
def plain(data):
    return rxp.fit_m(data[NAMES].to_numpy(), data.stack_loss.to_numpy())


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pd.DataFrame.convert_dtypes, pl.from_pandas, pa.Table.from_pandas]
)
def test_names_are_kept_and_matched_in_predict(data, plain, convert):
    fit = rxp.fit_m(convert(data[NAMES]), convert(data)["stack_loss"])
    assert tuple(fit.names) == ("const", *NAMES)
    assert isinstance(fit.coef, np.ndarray)
    assert_allclose(fit.coef, plain.coef)
    fit = pickle.loads(pickle.dumps(fit))
    shuffled = data[data.columns[::-1]].assign(remark="unused")
    assert_allclose(fit.predict(convert(shuffled)), plain.fitted)
    assert_allclose(fit.predict(data[NAMES].to_numpy()), plain.fitted)
    assert_allclose(fit.predict(shuffled.iloc[4]), plain.fitted[4:5])
    with pytest.raises(ValueError, match="no column 'acid_conc'"):
        fit.predict(convert(data[NAMES[:2]]))


def test_a_fit_on_arrays_predicts_from_a_frame(data, plain):
    assert_allclose(plain.predict(data[NAMES]), plain.fitted)


def test_a_series_is_one_regressor(data):
    fit = rxp.fit_m(data.air_flow, data[["stack_loss"]])
    assert tuple(fit.names) == ("const", "air_flow")
    assert_allclose(fit.predict(data.air_flow), fit.fitted)


def test_the_columns_of_y_are_a_batch(data, plain):
    fit = rxp.fit_m(data[NAMES], pd.DataFrame({"a": data.stack_loss, "b": 2 * data.stack_loss}))
    assert_allclose(fit.coef, [plain.coef, 2 * plain.coef], rtol=1e-6)


def test_float32_stays_float32(data):
    single = data.astype("Float32")
    assert rxp.fit_m(single[NAMES], single.stack_loss).coef.dtype == np.float32


def test_a_nullable_gap_is_a_missing_value(data):
    gappy = data.convert_dtypes().set_axis([f"day {i}" for i in range(len(data))])
    gappy.loc["day 0", "water_temp"] = pd.NA
    with pytest.raises(ValueError, match=r"day 0.*water_temp|water_temp.*day 0"):
        rxp.fit_m(gappy[NAMES], gappy.stack_loss)
    fit = rxp.fit_m(gappy[NAMES], gappy.stack_loss, missing="drop")
    assert_allclose(fit.coef, rxp.fit_m(data[NAMES][1:], data.stack_loss[1:]).coef, rtol=1e-6)


def test_changing_the_frame_later_changes_nothing(data):
    data = data.astype(float)
    expected = rxp.fit_m(data[NAMES], data.stack_loss).summary()
    X, y = data[NAMES], data.stack_loss.copy()
    fit = rxp.fit_m(X, y)
    X.iloc[:, 0], y.iloc[:] = 0.0, 0.0
    assert fit.summary() == expected


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda X, y: (X.assign(site="a"), y), TypeError, "column 'site' of X holds text.*formula"),
        (lambda X, y: (X.astype("category"), y), TypeError, "'air_flow' of X holds categories"),
        (lambda X, y: (X.assign(t=pd.Timestamp(0)), y), TypeError, "'t' of X holds dates"),
        (lambda X, y: (X, y.astype(str)), TypeError, "'stack_loss' of y holds text"),
        (lambda X, y: (X, y[::-1]), ValueError, "X and y have different indexes"),
        (lambda X, y: (X, y[1:]), ValueError, "X has 21 rows but y has 20"),
        (lambda X, y: (X[NAMES * 2], y), ValueError, "more than one column named 'air_flow'"),
        (lambda X, y: (pl.from_pandas(X).lazy(), y), TypeError, r"\.collect\(\)"),
    ],
)
def test_a_bad_frame_names_the_cause(data, change, error, message):
    with pytest.raises(error, match=message):
        rxp.fit_m(*change(data[NAMES], data.stack_loss))


def test_a_dask_frame_stays_lazy(data, plain):
    lazy = dd.from_pandas(data, npartitions=3)
    fit = rxp.fit_m(lazy[NAMES], lazy.stack_loss)
    assert_allclose(fit.coef, plain.coef, rtol=1e-6)
    assert_allclose(fit.residuals.compute(), plain.residuals, atol=1e-5)
    assert_allclose(fit.predict(lazy).compute(), plain.fitted, rtol=1e-6)
    with pytest.raises(TypeError, match="column 'site' of X holds text"):
        rxp.fit_m(lazy[NAMES].assign(site="a"), lazy.stack_loss)
