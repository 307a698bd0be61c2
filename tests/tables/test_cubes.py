"""xarray's dimensions are matched by name, and results come back labelled."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_close, assert_same_fit

import robust_xp as rxp

SIZE = 40
RNG = np.random.default_rng(0)
TIME = pd.date_range("2001", periods=SIZE, freq="YS", name="time")
COORDINATES = {"time": TIME, "lat": [3.0, 2.0, 1.0], "lon": np.arange(SIZE)}
T = xr.DataArray(np.arange(SIZE, dtype=float), {"time": TIME}, name="t")
RAIN = xr.DataArray(RNG.normal(size=(SIZE, 3, SIZE)), COORDINATES, name="rain")
CUBE = (RAIN + RNG.normal(size=RAIN.shape) + RAIN.lat * T).rename("ndvi")
CUBE.lat.attrs["units"] = "degrees_north"
AT = {"lat": 2.0, "lon": 7}


def one_pixel(*regressors, y=CUBE, **options):
    X = np.column_stack([own.broadcast_like(y).sel(AT) for own in regressors])
    return rxp.fit_mm(X, y.sel(AT).values, **options)


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_a_square_tile_is_fitted_along_the_shared_dimension(order):
    fit = rxp.fit_mm(T, CUBE.transpose(*order))
    found, expected = fit.to_xarray(), one_pixel(T)
    assert found.residuals.dims == order and found.lat.units == "degrees_north"
    assert found.coef.dims == (*(own for own in order if own != "time"), "coefficient")
    assert list(found.coefficient) == ["const", "t"] and found.indexes["time"].equals(TIME)
    for name in ("coef", "stderr", "pvalues", "scale", "residuals", "robust_weights"):
        assert_close(found[name].sel(AT).values, getattr(expected, name), atol=1e-7)
    assert_close(fit.params.xs((2.0, 7), level=["lat", "lon"]).values[0], expected.coef)
    assert "time" not in fit.to_xarray(rows=False).dims


def test_unequal_variance_in_no_more_pixels_than_by_chance_is_a_note():
    noise = np.random.default_rng(1).normal(size=(300, 200))
    t = xr.DataArray(np.linspace(-1, 1, 200), dims="time")

    def fit(n_unequal):
        spread = np.where(np.arange(300)[:, None] < n_unequal, 0.05 + t.values**4, 1)
        return rxp.fit_m(t, xr.DataArray(noise * spread, dims=["pixel", "time"]), loss="huber")

    few = fit(1)
    assert few.cautions == () and "Note: unequal variance in 1 of 300" in few.summary()
    assert [own.kind for own in few.member(0).cautions] == ["unequal variance"]
    assert [own.kind for own in fit(5).cautions] == ["unequal variance"]


def test_gaps_are_dropped_in_each_pixel_or_else_told():
    gappy = CUBE.where(RNG.random(CUBE.shape) > 0.2).where(CUBE.lon > 0)
    found = rxp.fit_mm(T, gappy, missing="drop").to_xarray()
    assert (found.n_obs == gappy.count("time")).all() and (found.converged == (CUBE.lon > 0)).all()
    assert_close(found.coef.sel(AT).values, one_pixel(T, y=gappy, missing="drop").coef)
    with pytest.warns(rxp.FitWarning, match='gaps in .* missing="drop"'):
        rxp.fit_mm(T, gappy)


def test_regressors_weights_and_starts_that_differ_by_pixel():
    weights = 1 + abs(RAIN).transpose("lon", "lat", "time")
    X = xr.Dataset({"t": T, "rain": RAIN})
    fit = rxp.fit_mm(X, CUBE, weights=weights, groups=T // 2, dim="time", small_sample=True)
    options = {"weights": weights.sel(AT).values, "groups": T.values // 2, "small_sample": True}
    expected = one_pixel(T, RAIN, **options)
    assert fit.names == ("const", "t", "rain")
    assert_same_fit(fit.member((1, 7)), expected)
    assert fit.member((1, 7)).to_xarray().lat == 2.0
    assert_close(fit.predict(X[["rain", "t"]].isel(time=[3, 5])), fit.fitted[..., [3, 5]])

    found = fit.to_xarray().transpose("coefficient", "lon", "lat", ...)
    again = rxp.fit_m(X, CUBE, dim="time", weights=weights, start=found.coef, scale=found.scale)
    assert_close(again.coef, fit.coef, atol=1e-3)


def test_a_dimension_of_regressors_and_stacked_pixels():
    X = xr.concat([T, T**2], pd.Index(["t", "square"], name="term"))
    fit = rxp.fit_mm(X, CUBE.stack(pixel=["lat", "lon"]))
    found = pickle.loads(pickle.dumps(fit)).to_xarray().unstack("pixel")
    assert_close(found.coef.sel(AT).values, one_pixel(T, T**2).coef)
    assert_close(fit.predict(X.sel(term=["square", "t"])), fit.fitted)


def test_what_is_not_clear_is_refused():
    for X, y, options, words in [
        (RAIN, CUBE, {}, "share several dimensions.* give dim="),
        (T.values, CUBE, {}, "several dimensions of that length"),
        (T.rename(time="year"), CUBE, {}, "share no dimension"),
        (T, CUBE, {"dim": "depth"}, "lacks the dimension 'depth'"),
        (T[::-1], CUBE, {}, "different coordinates along 'time'"),
        (T, CUBE, {"weights": abs(RAIN).sortby("lat")}, "different coordinates along 'lat'"),
        (RAIN, CUBE.sel(AT), {}, "only one may run over the regressors"),
        (T.to_series()[::-1], CUBE, {}, "index of X differs"),
    ]:
        with pytest.raises(ValueError, match=words):
            rxp.fit_mm(X, y, **options)
    with pytest.raises(TypeError, match="dim is for xarray"):
        rxp.fit_mm(T.values, CUBE.sel(AT).values, dim="time")


def test_an_x_without_names_goes_by_its_length_or_its_index():
    expected = rxp.fit_m(T, CUBE[..., :5]).coef
    assert_close(rxp.fit_m(T.values, CUBE[..., :5]).coef, expected)
    assert_close(rxp.fit_m(T.to_series(), CUBE).coef[:, :5], expected)
    assert_close(rxp.fit_m(T.values, CUBE, dim="time").coef[:, :5], expected)


def test_arrays_that_were_paired_by_position_still_are():
    X, y = RAIN.values[..., :2].transpose(1, 0, 2), CUBE.values[..., 0].T
    expected = rxp.fit_m(X, y)
    assert_same_fit(rxp.fit_m(xr.DataArray(X), xr.DataArray(y)), expected)
    with pytest.warns(rxp.FitWarning, match="taken to be along the last, 'time'"):
        named = xr.DataArray(X, dims=["lat", "time", "k"]), xr.DataArray(y, dims=["lat", "time"])
        assert_same_fit(rxp.fit_m(*named), expected)
    apart = xr.DataArray(X[0], dims=["row", "k"]), xr.DataArray(y[0], dims="time")
    assert_same_fit(rxp.fit_m(*apart), expected.member(0))


def test_a_formula_on_a_cube():
    data = xr.Dataset({"t": T, "ndvi": CUBE, "rain": RAIN, "w": 1 + abs(RAIN)})
    formula = "ndvi ~ t + C(time.dt.year % 2) + offset(t / 2)"
    fit = rxp.fit(formula, data, weights="w")
    expected = rxp.fit(formula, data.sel(AT).to_dataframe(), weights="w")
    found = fit.to_xarray().sel(AT)
    assert tuple(found.coefficient) == expected.names
    assert_close(found.coef.values, expected.coef)
    assert_close(found.fitted.values, expected.fitted)
    assert_close(fit.predict(data.isel(time=[0, 1])), fit.fitted[..., :2])
    with pytest.raises(ValueError, match=r"rain does not\. Pass the variables as X"):
        rxp.fit("ndvi ~ t + rain", data)


def test_a_cube_in_dask_chunks_has_lazy_rows():
    found = rxp.fit_mm(T, CUBE.chunk(time=10, lon=16)).to_xarray()
    assert found.residuals.chunks and not found.coef.chunks
    xr.testing.assert_allclose(found.compute(), rxp.fit_mm(T, CUBE).to_xarray(), atol=1e-6)


def test_fits_of_tables_are_labelled_too():
    table = xr.Dataset({"t": T, "ndvi": CUBE[..., :2]}).to_dataframe()
    fit = rxp.fit("ndvi ~ t", table, by=["lat", "lon"])
    found = fit.to_xarray()
    assert_close(found.coef.sel(lat=2.0, lon=1).values, fit.member((2.0, 1)).coef)
    assert_close(found.residuals.values, fit.residuals)
    wide = CUBE.sel(lon=0).to_pandas()
    assert rxp.fit_mm(T.to_series(), wide).to_xarray().residuals.dims == ("lat", "time")
