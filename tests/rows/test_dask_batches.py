"""Batches of Dask arrays, and `by` on Dask frames, are fitted on the workers."""

import os
import pickle
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from source_tables import assert_same_fit, table
from support import assert_close, contaminated, two_workers

import robust_xp as rxp

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
Y = X.sum(axis=1) + RNG.standard_t(2, size=(3, 5, 60))
Y[0, 0], Y[1, 2, :4] = np.nan, np.nan


@pytest.fixture(autouse=True)
def without_cautions():
    with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
        yield


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (rxp.fit_mm, {"groups": np.arange(60) // 3, "case_weights": RNG.uniform(1, 2, (5, 60))}),
        (rxp.fit_m, {"hmat": True, "scale": RNG.uniform(1, 2, (3, 1)), "cov": "hac"}),
        (rxp.fit_lts, {}),
    ],
)
def test_a_batch_equals_that_in_memory(estimator, options):
    lazy = da.from_array(Y, chunks=(2, (2, 0, 3), 25))
    found, expected = (estimator(X, y, missing="drop", **options) for y in (lazy, Y))
    assert isinstance(found.residuals, da.Array) and isinstance(found.coef, np.ndarray)
    assert_same_fit(found, expected)
    assert found.summary() == expected.summary()
    assert_close(found.robust_weights.compute(), expected.robust_weights, atol=1e-6)

    assert_same_fit(found.member((1, 2)), expected.member((1, 2)))
    assert_same_fit(pickle.loads(pickle.dumps(found)), expected)
    draws = [rxp.bootstrap(own, replicates=4, shared=False) for own in (found, expected)]
    assert_close(draws[0].coef, draws[1].coef, 1e-5, 1e-7)
    assert_close(draws[0].counts(), draws[1].counts())


def test_each_member_may_have_its_own_x_and_later_passes_go_to_the_workers():
    own = X + RNG.normal(size=(3, 5, 60, 2))
    found = rxp.fit_mm(da.from_array(own, chunks=(1, 3, 60, 1)), Y, missing="drop")
    expected = rxp.fit_mm(own, Y, missing="drop")
    assert_same_fit(found, expected)
    for value in (
        lambda fit: fit.stats.r2,
        lambda fit: fit.bias_test().pvalue,
        lambda fit: fit.bootstrap_test("x1 = 1", replicates=99).pvalue,
        lambda fit: fit.to_frame().to_numpy(float),
        lambda fit: fit.predict(X),
    ):
        assert_close(value(found), value(expected), 1e-5, 1e-6)


def test_a_batch_reads_each_chunk_once_and_a_huge_member_is_refused():
    reads = []
    lazy = da.from_array(Y, chunks=(1, 5, 60))
    rxp.fit_mm(X, lazy.map_blocks(lambda own: reads.append(1) or own, meta=Y[:0])).summary()
    assert len(reads) == 3
    with pytest.raises(ValueError, match="made by one worker"):
        rxp.fit_mm(da.ones((10**8, 2)), da.ones((2, 10**8)))


@pytest.mark.parametrize("estimator", [rxp.fit_mm, rxp.fit_m, rxp.fit_s])
def test_the_summary_of_one_long_fit_reads_the_source_twice(estimator):
    regressors, y = contaminated(9000, 2)
    regressors[::50, 0], reads = np.nan, []
    whole = da.from_array(np.column_stack([regressors, y, 1 + y % 1]), chunks=(3000, 4))
    whole = whole.map_blocks(lambda own: reads.append(1) or own, meta=X[:0])
    fit = estimator(whole[:, :2], whole[:, 2], weights=whole[:, 3], missing="drop")
    reads.clear()
    fit.summary()
    assert len(reads) == 2 * 3
    expected = estimator(regressors, y, weights=1 + y % 1, missing="drop")
    assert_close(fit.stats.r2, expected.stats.r2, 1e-6)
    pd.testing.assert_frame_equal(pd.concat(fit.to_frames(4000)), expected.to_frame(), atol=1e-6)


def test_batches_of_rows_have_the_index_and_columns_of_a_dask_frame():
    data = table(3000).set_index("id")
    found, expected = (rxp.fit("y ~ a", own) for own in (dd.from_pandas(data, 4), data))
    frames = (pd.concat(own.to_frames(1100, columns=["day", "size"])) for own in (found, expected))
    pd.testing.assert_frame_equal(*frames, atol=1e-6)


def panel():
    data = table(4000).assign(firm=lambda own: own.firm % 25)
    data["firm"] = data.firm.mask(data.index % 97 == 0).mask(data.index < 2, 77)  # 77 is too short.
    data.loc[data.firm == 3, "y"] = np.nan
    data.loc[data.firm == 4, "region"] = "north"
    return data.set_index("id")


@pytest.mark.parametrize(
    ("formula", "options", "partitions"),
    [
        ("y ~ a + region + sqrt(a + 3) + offset(b)", {"by": "firm", "weights": "w"}, 4),
        ("y ~ a + region", {"by": "firm"}, 30),
        ("y ~ lag(y) + scale(b) + bs(a, df=3)", {"by": "firm", "cov": "hac"}, 3),
        ("y ~ gappy", {"by": ["size", "flag"], "groups": "count", "method": "m"}, 3),
        ("y ~ a | count", {"by": "region", "method": "m"}, 2),
    ],
)
def test_groups_equal_those_in_memory(formula, options, partitions):
    data = panel()
    found, expected = (
        rxp.fit(formula, own, **options) for own in (dd.from_pandas(data, partitions), data)
    )
    assert list(found.members) == list(expected.members)
    assert_same_fit(found, expected)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), atol=1e-6)
    counted = [own for own in expected.cautions if own.kind == "undefined term"]
    assert all(
        own.split("(first")[0] in "".join(found.cautions).replace(", which", " ") for own in counted
    )
    assert_close(found.stats.r2, expected.stats.r2, 1e-5)
    key, new = expected.members[1], data[data.firm == 1]
    assert_same_fit(found.member(key), expected.member(key))
    assert_close(found.predict(new), expected.predict(new), 1e-5, 1e-6)
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()
    draws = (rxp.bootstrap(own, replicates=3).coef for own in (found, expected))
    assert_close(*draws, 1e-4, 1e-6)


def test_what_groups_on_a_dask_frame_refuse():
    data = panel()
    lazy = dd.from_pandas(data, 3)
    with pytest.raises(TypeError, match="weights must name columns"):
        rxp.fit("y ~ a", lazy, by="firm", weights=data.w)
    with pytest.raises(TypeError, match="by must name columns"):
        rxp.fit("y ~ a", lazy, by=lazy.firm)
    with pytest.raises(ValueError, match="by has a missing label"):
        rxp.fit("y ~ a", lazy, by="firm", missing="raise")
    with pytest.raises(ValueError, match="different texts"):
        rxp.fit(
            "y ~ name", dd.from_pandas(data.assign(name="n" + data.a.astype(str)), 3), by="size"
        )
    with pytest.raises(ValueError, match="need the rows in order"):
        rxp.fit("y ~ lag(a)", lazy.shuffle("count", shuffle_method="disk"), by="firm")


def test_a_cluster_that_loses_a_worker_midway(tmp_path):
    def fatal(values, name):
        """Ends its own worker, once, after other tasks have finished."""
        with open(tmp_path / name, "a") as log:
            log.write(f"{os.getpid()}\n")
        if len((tmp_path / name).read_text().split()) >= 5:
            try:
                (tmp_path / f"{name} ended").touch(exist_ok=False)
            except FileExistsError:
                return values
            os._exit(1)
        return values

    def pause(values):
        return fatal(values, "groups") if os.getpid() != here else values

    data, here = panel(), os.getpid()
    with two_workers(tmp_path):
        lazy = da.from_array(Y, chunks=(1, 2, 60)).map_blocks(fatal, "batch", meta=Y[:0])
        assert_same_fit(rxp.fit_mm(X, lazy, missing="drop"), rxp.fit_mm(X, Y, missing="drop"))
        groups = rxp.fit("y ~ pause(a) + size", dd.from_pandas(data, 4), by="firm")
        expected = rxp.fit("y ~ pause(a) + size", data, by="firm")
        assert_same_fit(groups, expected)
        assert all(isinstance(pack.fit.data.X, da.Array) for pack in groups._groups.packs)
        stored = pickle.dumps(rxp.fit("y ~ a", dd.from_pandas(data, 4), by="size"))
    assert_same_fit(pickle.loads(stored), rxp.fit("y ~ a", data, by="size"))
    for name in ("batch", "groups"):
        assert (tmp_path / f"{name} ended").exists()
        assert str(here) not in (tmp_path / name).read_text().split()
