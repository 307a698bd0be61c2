"""Dask frames give the fit of the same rows in pandas, or an error that says why not."""

import collections
import itertools
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit

import robust_xp as rxp
from robust_xp._rows import dask_rows

N = 600


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(1, 5, N), "key": rng.integers(0, 20, N)})
    frame = frame.assign(g=np.sort(rng.choice(list("abc"), N))[::-1], w=rng.uniform(1, 2, N))
    return frame.assign(y=1 + 2 * frame.x + (frame.g == "b") + 0.1 * rng.normal(size=N))


def fit(formula, data, **options):
    return rxp.fit(formula, data, method="m", loss="huber", scale=2.0, **options)


SHUFFLES = {
    "merge": lambda f: f.merge(
        dd.from_pandas(pd.DataFrame({"key": range(20), "z": 1}), 3), on="key"
    ),
    "shuffle": lambda frame: frame.shuffle("key"),
    "set_index": lambda frame: frame.set_index("key"),
    "sort_values": lambda frame: frame.sort_values("key"),
}


@pytest.mark.parametrize("shuffle", SHUFFLES.values(), ids=SHUFFLES)
def test_a_shuffled_frame_keeps_its_rows_together(data, shuffle):
    lazy = shuffle(dd.from_pandas(data, 3))
    ours = rxp.fit("y ~ x + g", lazy, weights="w")
    assert_same_fit(ours, rxp.fit("y ~ x + g", data, weights="w"))
    by_columns = rxp.fit_m(lazy[["x"]], np.log(lazy.y), loss="huber", scale=2.0, weights=lazy.w)
    assert_same_fit(by_columns, fit("log(y) ~ x", data, weights="w"))
    for ask in (
        lambda: ours.residuals,
        lambda: by_columns.fitted,
        lambda: ours.outliers(),
        lambda: ours.predict(lazy),
        lambda: by_columns.predict(lazy),
        lambda: fit("y ~ x", lazy, cov="hac"),
        lambda: fit("y ~ x", lazy, weights=data.w.to_numpy()),
    ):
        with pytest.raises(ValueError, match=r"shuffled.* persist\(\)"):
            ask()


def test_a_shuffled_frame_has_a_summary_and_once_persisted_results_for_each_row(data):
    lazy = dd.from_pandas(data, 3).shuffle("key")
    ours, theirs = rxp.fit("y ~ x + g", lazy), rxp.fit("y ~ x + g", data)
    assert f"scale): {theirs.outliers().sum()} rows." in ours.summary()
    assert_allclose(ours.stats.r2, theirs.stats.r2)
    held = lazy.persist()
    ours = fit("y ~ x + g", held)
    assert_allclose(ours.residuals.compute(), held.y.compute() - ours.predict(held.compute()))


def test_an_index_that_fixes_the_order_keeps_results_for_each_row(data):
    data["time"] = np.random.default_rng(0).permutation(N)
    ours = fit("y ~ x", dd.from_pandas(data, 3).set_index("time"), cov="hac")
    theirs = fit("y ~ x", data.sort_values("time"), cov="hac")
    assert_same_fit(ours, theirs)
    assert_allclose(ours.residuals.compute(), theirs.residuals, atol=1e-7)


def test_arrays_from_two_shuffles_are_refused(data):
    lazy = dd.from_pandas(data, 3).shuffle("key")
    with pytest.raises(ValueError, match="different shuffles"):
        rxp.fit_m(lazy[["x"]].to_dask_array(), lazy.y.to_dask_array())


@pytest.mark.parametrize("partitions", [1, 3, 4, None])
def test_indexes_must_agree_however_they_are_divided(data, partitions):
    def lazily(y):
        return y if partitions is None else dd.from_pandas(y, partitions, sort=False)

    X = dd.from_pandas(data[["x"]], 3)
    ours = rxp.fit_m(X, lazily(data.y), loss="huber", scale=2.0)
    assert_same_fit(ours, fit("y ~ x", data))
    with pytest.raises(ValueError, match="different indexes"):
        rxp.fit_m(X, lazily(data.y.iloc[[1, 0, *range(2, N)]]))
    with pytest.raises(ValueError, match=r"has (599|600) rows but"):
        rxp.fit_m(X, lazily(data.y[1:]))
    with pytest.raises(ValueError, match="different indexes"):
        fit("y ~ x", dd.from_pandas(data, 3), weights=lazily(data.w[::-1]))


@pytest.mark.parametrize("source", ["delayed", "map_blocks", "formula", "columns"])
def test_a_pass_computes_its_source_once(data, source, monkeypatch):
    made = collections.Counter()

    def part(j, _=None):
        made[j] += 1
        return data[["x", "y"]][300 * j : 300 * (j + 1)]

    def block(block_id):
        return part(block_id[0]).to_numpy()

    monkeypatch.setattr(dask_rows, "count_pass", lambda: made.update(["passes"]))
    frame = dd.from_map(part, [0, 1], args=[source], meta=data[["x", "y"]][:0])
    blocks = [da.from_delayed(dask.delayed(block)((j,)), (300, 2), float) for j in (0, 1)]
    mapped = da.map_blocks(block, chunks=((300, 300), (2,)), meta=np.empty((0, 0)))
    both = da.concatenate(blocks) if source == "delayed" else mapped
    with dask.config.set(scheduler="synchronous"):
        if source == "formula":
            rxp.fit("y ~ log(x)", frame)
        else:
            rxp.fit_mm(
                *((frame[["x"]], frame.y) if source == "columns" else (both[:, :1], both[:, 1]))
            )
    counting = source in ("formula", "columns")
    assert made[0] == made["passes"] + counting


@pytest.mark.parametrize("change", ["values", "order", "length", "last digit"])
def test_a_source_that_changes_between_passes_is_an_error(data, change):
    turns = itertools.count()

    def block():
        rng, values = np.random.default_rng(turn := next(turns)), data[["x", "y"]].to_numpy()
        return {
            "values": values + 1e-3 * rng.normal(size=values.shape),
            "order": rng.permutation(values),
            "length": values[turn:],
            "last digit": values * (1 + 1e-15 * rng.normal(size=values.shape)),
        }[change]

    both = da.from_delayed(dask.delayed(block)(), (N, 2), float)
    if change == "last digit":
        assert_same_fit(rxp.fit_mm(both[:, :1], both[:, 1]), rxp.fit_mm(data.x, data.y))
        return
    with pytest.raises(ValueError, match="changed between two passes"):
        rxp.fit_m(both[:, :1], both[:, 1])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x * g",
        "log(y) - x ~ C(key) + I(x**2)",
        "y ~ 0 + ordered + I((x > 2) + (x > 3))",
        "y ~ x + C(g, Sum) + offset(w)",
        "y ~ const + poly(x, 2, raw=True) + row",
        "y ~ .",
    ],
)
def test_categories_and_row_wise_terms_as_on_pandas(data, formula):
    data = data.assign(ordered=pd.Categorical(data.key % 3, [2, 9, 0, 1]), const=1).rename_axis(
        "row"
    )
    data.loc[3, "g"] = data.loc[5, "x"] = None
    data.loc[7, ["y", "g"]] = np.nan, "only here"
    data = data[(data.index < 150) | (data.index >= 300)]
    lazy = dd.from_pandas(data, 4).repartition(divisions=[0, 150, 300, 450, N - 1])
    ours, theirs = fit(formula, lazy), fit(formula, data)
    assert (ours.names, ours.n_dropped) == (theirs.names, theirs.n_dropped)
    assert_same_fit(ours, theirs)
    assert_allclose(ours.fitted.compute(), theirs.fitted, rtol=1e-6)
    new = dd.from_pandas(data[10:30], 2)
    assert_allclose(theirs.predict(new).compute(), theirs.fitted[10:30])
    assert_allclose(
        ours.predict_interval(new).compute(), theirs.predict_interval(data[10:30]), 1e-6
    )


def test_intervals_and_a_stored_fit(data):
    lazy = dd.from_pandas(data, 3)
    ours = rxp.fit_mm(data[["x"]], data.y)
    assert_allclose(ours.predict_interval(lazy).compute(), ours.predict_interval(data))
    stored = pickle.loads(pickle.dumps(fit("y ~ x + g", lazy)))
    assert_allclose(stored.residuals.compute(), fit("y ~ x + g", data).residuals, atol=1e-7)


@pytest.mark.parametrize("term", ["center(x)", "I(x - x.mean())", "lag(x)", "I(x.rank())"])
def test_terms_that_need_other_rows_are_refused(data, term):
    with pytest.raises(ValueError, match="depend on its own row alone"):
        fit(f"y ~ {term}", dd.from_pandas(data, 3))


def test_trouble_in_the_columns_is_told_as_on_pandas(data):
    lazy = dd.from_pandas(data.assign(name=[f"n{i}" for i in range(N)]), 3)
    with pytest.raises(ValueError, match="600 different texts in 600 rows"):
        fit("y ~ name", lazy)
    with pytest.warns(rxp.FitWarning, match=f"not a finite number on {(data.key == 0).sum()} of"):
        fit("y ~ log(key)", lazy)


@pytest.mark.parametrize("kind", ["str", "float64", "Int64", "category"])
def test_a_row_without_a_cluster_is_dropped(data, kind):
    data["firm"] = data.key.astype(kind).mask(data.index == 5)
    lazy, options = dd.from_pandas(data, 3), {"cov": "cluster", "groups": "firm"}
    ours = fit("y ~ x", lazy, **options)
    assert ours.n_dropped == 1
    assert_same_fit(ours, fit("y ~ x", data, **options))
    with pytest.raises(ValueError, match="missing label"):
        rxp.fit_m(lazy[["x"]], lazy.y, cov="cluster", groups=lazy.firm)


def test_parquet_files_which_dask_joins_as_it_reads_them(data, tmp_path):
    wide = data.assign(**{f"unused{j}": data.x * j for j in range(20)})
    dd.from_pandas(wide, 6).to_parquet(tmp_path / "wide")
    dd.from_pandas(data[["y", "w"]], 6).to_parquet(tmp_path / "narrow")
    lazy, theirs = dd.read_parquet(tmp_path / "wide"), fit("y ~ x", data)
    ours = fit("y ~ x", lazy)
    assert_same_fit(ours, theirs)
    assert_allclose(ours.predict(lazy).compute(), theirs.fitted)
    for y in (lazy.y, dd.read_parquet(tmp_path / "narrow").y):
        assert_same_fit(rxp.fit_m(lazy[["x"]], y, loss="huber", scale=2.0), theirs)
