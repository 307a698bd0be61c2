"""predict(unseen="nan"): NaN on the rows of new levels, and the usual numbers on the others."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robust_xp as rxp

IS_NEW = np.array([False, True, False, False, True, False])


@pytest.fixture(scope="module")
def data():
    rng, rows = np.random.default_rng(1), np.arange(240)
    table = pd.DataFrame({"g": rows % 4, "h": rows % 3, "k": rows % 5, "x": rng.normal(size=240)})
    return table.assign(y=table.g + table.x + rng.normal(size=240))


@pytest.fixture(scope="module")
def new(data):
    return data[:6].assign(g=np.where(IS_NEW, [0, -7, 0, 0, 9, 0], data.g[:6]))


def check(predict, new, expected):
    with pytest.raises(ValueError, match=r'(unseen level|no group) .*unseen="nan"'):
        predict(new)
    found = predict(new, unseen="nan")
    assert np.isnan(found[IS_NEW]).all()
    assert_allclose(found[~IS_NEW], expected, equal_nan=False)
    assert np.isnan(predict(new[IS_NEW], unseen="nan")).all()


@pytest.mark.parametrize(
    ("right", "by"),
    [
        ("x + C(g)", None),
        ("x:C(g, Sum)", None),
        ("i(g, x, ref=1)", None),
        ("i(h, C(g), ref=1)", None),
        ("x | g", None),
        ("x | h + g", None),
        ("x | h^g", None),
        ("x + C(g) | h", None),
        ("x", "g"),
        ("x", ["h", "g"]),
        ("x + C(g)", "h"),
        ("scale(x) + C(g)", "h"),
        ("x | g", "h"),
        ("x | k", "g"),
    ],
)
def test_new_levels_are_nan(data, new, right, by):
    fit = rxp.fit(f"y ~ {right}", data, method="m", loss="huber", cov="type1", by=by)
    check(fit.predict, new, fit.fitted[:6][~IS_NEW])
    if "|" not in right:
        check(fit.predict_interval, new, fit.predict_interval(new[~IS_NEW]))


def test_with_labels_given_as_absorb(data, new):
    fit = rxp.fit_m(data[["x"]], data.y, absorb=data.g.to_numpy())

    def predict(rows, **options):
        return fit.predict(rows, absorb=rows.g.to_numpy(), **options)

    check(predict, new, fit.fitted[:6][~IS_NEW])


def test_from_a_dask_frame(data, new):
    fit = rxp.fit("y ~ x + C(g)", data, method="m")

    def predict(rows, **options):
        return fit.predict(dd.from_pandas(rows, npartitions=2), **options).compute()

    check(predict, new, fit.fitted[:6][~IS_NEW])


def test_the_option_is_checked(data):
    fit = rxp.fit_m(data.x.to_numpy(), data.y.to_numpy())
    for predict in fit.predict, fit.predict_interval:
        with pytest.raises(ValueError, match="unknown unseen 'zero'; choose one of 'raise', 'nan'"):
            predict([1.0], unseen="zero")
        with pytest.raises(TypeError, match="unseen must be one of"):
            predict([1.0], unseen=np.nan)
