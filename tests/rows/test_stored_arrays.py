"""Arrays of h5py, Zarr and SciPy's sparse module are read a block at a time."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from support import assert_close, assert_same_fit, contaminated, with_peak_memory

import robust_xp as rxp

X, Y = contaminated(90_000, 4, seed=2)
RNG = np.random.default_rng(1)
WEIGHTS, GROUPS = RNG.uniform(1, 2, len(Y)), RNG.integers(0, 50, len(Y))


@pytest.fixture(params=["h5py", "zarr", "big-endian"])
def stored(request, tmp_path):
    """A function that writes an array, in chunks that no block lines up with."""
    with h5py.File(tmp_path / "data.h5", "w") as file:

        def store(values):
            chunks, name = (min(7001, len(values)), *values.shape[1:]), str(len(file))
            if request.param == "zarr":
                return zarr.array(values, chunks=chunks)
            order = values.dtype.newbyteorder(">" if request.param == "big-endian" else "=")
            return file.create_dataset(name, data=values, dtype=order, chunks=chunks)

        yield store


def test_the_fit_is_that_of_the_arrays_in_memory(stored):
    gappy = np.where(RNG.random(X.shape) < 0.01, np.nan, X)
    expected = rxp.fit_mm(gappy, Y, case_weights=WEIGHTS, groups=GROUPS, missing="drop")
    options = {"case_weights": stored(WEIGHTS), "groups": stored(GROUPS), "missing": "drop"}
    found = rxp.fit_mm(stored(gappy), stored(Y[:, None]), **options)
    assert found._result.plan.placement.streams
    assert_same_fit(found, expected)
    assert found.summary() == expected.summary()
    assert type(found.residuals) is type(found.outliers()) is np.ndarray
    assert_close(found.residuals, expected.residuals, atol=1e-7)
    assert_close(found.predict(stored(X)), expected.predict(X), atol=1e-7)
    draws = (rxp.bootstrap(own, replicates=9, method="fast").coef for own in (found, expected))
    assert_close(*draws, atol=1e-7)


def test_short_ones_batches_and_absorbed_effects_are_read_whole(stored):
    assert_same_fit(rxp.fit_mm(stored(X[:99, 0]), stored(Y[:99])), rxp.fit_mm(X[:99, 0], Y[:99]))
    both = np.stack([Y, -Y])
    assert_same_fit(rxp.fit_m(stored(X), stored(both)), rxp.fit_m(X, both))
    assert_same_fit(rxp.fit_m(stored(X), Y, absorb=stored(GROUPS)), rxp.fit_m(X, Y, absorb=GROUPS))


def test_memory_stays_below_the_size_of_x(stored):
    wide, y = contaminated(600_000, 20, seed=3)
    _, peak = with_peak_memory(lambda *own: rxp.fit_mm(*own).summary(), stored(wide), stored(y))
    assert peak < wide.nbytes / 2


def test_a_change_to_the_file_is_noticed(stored):
    fit = rxp.fit_mm(regressors := stored(X), Y)
    regressors[80_000, 0] = 9.0
    with pytest.raises(ValueError, match="have changed since the fit"):
        fit.outliers()


def test_a_closed_file_is_named_and_a_pickle_needs_none(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        kept, lost = (rxp.fit_mm(file.create_dataset(own, data=X), Y) for own in "ab")
        stored = pickle.dumps(kept)
    with pytest.raises(ValueError, match=r"cannot read X, an HDF5 dataset.* stay open"):
        lost.summary()
    assert pickle.loads(stored).summary() == rxp.fit_mm(X, Y).summary()
    assert_close(pickle.loads(pickle.dumps(lost)).coef, lost.coef)


@pytest.mark.parametrize("kind", ["csr_array", "csc_matrix", "coo_array"])
def test_sparse_dummies_are_never_dense_all_at_once(kind):
    n, levels = 300_000, 60
    rng = np.random.default_rng(4)
    codes = rng.integers(0, levels, n)
    dummies = getattr(scipy.sparse, kind)((np.ones(n, np.int8), (np.arange(n), codes)))
    y = codes + rng.standard_t(2, n)
    found, peak = with_peak_memory(rxp.fit_mm, dummies, y, intercept=False)
    assert peak < 8 * n * levels / 2
    expected = rxp.fit_mm(dummies.toarray(), y, intercept=False)
    assert_same_fit(found, expected)
    assert_close(found.predict(dummies), expected.fitted, atol=1e-7)
    assert_close(pickle.loads(pickle.dumps(found)).residuals, expected.residuals, atol=1e-7)
