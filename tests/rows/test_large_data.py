"""Data in memory that must not be copied, on disk, and in Dask arrays."""

import os
import signal
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from support import (
    ESTIMATORS,
    assert_close,
    assert_same_fit,
    contaminated,
    two_workers,
    with_peak_memory,
)

import robust_xp as rxp
from robust_xp._rows import streaming_select
from robust_xp._rows.source import ArrayRows, Rows

X, Y = contaminated(30_000, leverage=10, share=0.2)
CHUNKS = (9000, 0, 1, 12_999, 0, 8000)


def lazy(X=X, y=Y):
    return da.from_array(X, chunks=(CHUNKS, 2)), da.from_array(y, chunks=7000)


class Passes(Callback):
    count = 0

    def _start(self, graph):
        self.count += 1


@pytest.fixture(scope="module")
def big():
    return contaminated(1_000_000, 10, leverage=10)


@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_mm])
def test_a_large_x_is_never_copied(big, estimator):
    fit, peak = with_peak_memory(estimator, *big)
    assert fit.converged
    assert peak < 0.6 * big[0].nbytes


def test_a_later_change_to_a_borrowed_x_changes_no_result_and_is_noticed(big):
    regressors = big[0].copy()
    fit = rxp.fit_mm(regressors, big[1])
    expected = big[1] - fit.predict(regressors)
    regressors[123_456, 3] += 1e-9
    assert_close(fit.residuals, expected, 0, atol=1e-12)
    with pytest.raises(ValueError, match="changed since the fit"):
        rxp.bootstrap(fit, method="fast")


@pytest.mark.parametrize("kind", ["normal", "ties", "sorted", "periodic"])
@pytest.mark.parametrize("counted", [False, True])
def test_streamed_order_statistics_are_exact(monkeypatch, kind, counted):
    monkeypatch.setattr(streaming_select, "SHIPPED", 200)
    rng = np.random.default_rng(0)
    values = {
        "normal": rng.normal(size=60_000),
        "ties": rng.integers(0, 4, size=60_000) * 1.0,
        "sorted": np.sort(rng.standard_cauchy(60_000)),
        "periodic": np.arange(60_000) % 300 + rng.random(60_000),
    }[kind]
    counts = rng.integers(0, 3, size=60_000) ** 9 if counted else np.ones(60_000, int)
    source = ArrayRows(
        Rows(values[None, :, None], values[None], counts=counts[None] * 1.0), streams=True
    )
    ranks = np.array([1, counts.sum() // 2, counts.sum() // 2 + 1, counts.sum()])
    found = source.select(lambda b: (b.rows.y, b.rows.counts if counted else None), ranks * 1.0)
    order = np.argsort(values)
    assert (found == values[order][np.searchsorted(np.cumsum(counts[order]), ranks)]).all()


def test_streamed_order_statistics_keep_their_series_apart():
    values, stretch = np.arange(1.0, 101)[None], np.array([1.0, 10.0])[:, None]
    source = ArrayRows(Rows(values[..., None], values), streams=True)
    ranks = np.array([[[2.0, 100.0], [3.0, 200.0]]])
    found = source.select(lambda b: (b.rows.y[:, None] * stretch, np.full((1, 1, 100), 2.0)), ranks)
    assert found.tolist() == [[[1, 50], [20, 1000]]]


def test_lts_on_dask_has_the_scale_of_the_rows_in_memory():
    X, y = contaminated(6000, 2, share=0.01)
    lazy = rxp.fit_lts(da.from_array(X, (2000, -1)), da.from_array(y, 2000))
    assert_close(lazy.raw_fit.scale, rxp.fit_lts(X, y).raw_fit.scale, 1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_memory_map_gives_the_same_fit(tmp_path, estimator):
    regressors, y = contaminated(100_000)
    np.save(tmp_path / "table.npy", np.column_stack([y, regressors]))
    table = np.load(tmp_path / "table.npy", mmap_mode="r")
    fit, expected = estimator(table[:, 1:], table[:, 0]), estimator(regressors, y)
    assert fit._result.plan.placement.streams
    assert_same_fit(fit, expected)
    assert_close(fit.robust_weights, expected.robust_weights, 0, atol=1e-7)
    assert_close(fit.stats.r2, expected.stats.r2)


CAPPED = """
import resource, sys, numpy as np, robust_xp as rxp
table = np.load(sys.argv[1], mmap_mode="r")
rxp.fit_mm(np.array(table[:5000, 1:]), np.array(table[:5000, 0]))
status = dict(line.split(":") for line in open("/proc/self/status"))
cap = 1024 * int(status["VmData"].split()[0]) + table.nbytes // 8
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
try:
    np.array(table[: len(table) // 4])
except MemoryError:
    print(*rxp.fit_mm(table[:, 1:], table[:, 0]).coef)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on the heap is Linux's")
def test_a_file_eight_times_the_free_heap(tmp_path, big):
    np.save(tmp_path / "table.npy", np.tile(np.column_stack(big[::-1]), (4, 1)))
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, tmp_path / "table.npy"], capture_output=True, text=True
    )
    (tmp_path / "table.npy").unlink()
    assert run.stdout, run.stderr
    assert_close(np.array(run.stdout.split(), float), rxp.fit_mm(*big).coef, 1e-6)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (rxp.fit_mm, {}),
        (rxp.fit_s, {"cov": "hac", "lags": 5}),
        (rxp.fit_mm, {"cov": "cluster", "groups": np.arange(30_000) % 50}),
        (rxp.fit_m, {"scale": "madmed", "hmat": True, "cov": "type3"}),
        (
            rxp.fit_m,
            {
                "loss": "huber",
                "freq_weights": np.arange(30_000) % 3,
                "weights": 1 + np.arange(30_000) % 2,
            },
        ),
    ],
)
def test_dask_arrays_with_uneven_and_empty_chunks(estimator, options):
    fit, expected = estimator(*lazy(), **options), estimator(X, Y, **options)
    assert isinstance(fit.coef, np.ndarray)
    assert_same_fit(fit, expected)
    assert_close(fit.stats.r2, expected.stats.r2)
    with Passes() as passes:
        per_row = [
            fit.fitted,
            fit.residuals,
            fit.robust_weights,
            fit.outliers(),
            fit.predict(lazy()[0]),
        ]
        interval = fit.predict_interval(lazy()[0])
    assert all(isinstance(values, da.Array) for values in per_row)
    assert passes.count == 0
    known = [
        expected.fitted,
        expected.residuals,
        expected.robust_weights,
        expected.outliers(),
        expected.fitted,
    ]
    assert_close(np.array(dask.compute(*per_row)), known, 0, atol=1e-7)
    assert_close(interval, expected.predict_interval(X), 0, atol=1e-7)


def test_an_mm_fit_takes_few_passes_and_the_fast_bootstrap_equals_numpys():
    with Passes() as passes:
        fit = rxp.fit_mm(*lazy())
    assert passes.count <= 16
    for scheme, groups in (("pairs", None), ("block", None), ("cluster", np.arange(30_000) % 70)):
        options = {"method": "fast", "replicates": 50, "scheme": scheme}
        expected = rxp.bootstrap(rxp.fit_mm(X, Y), groups=groups, **options)
        draws = rxp.bootstrap(
            fit, groups=groups if groups is None else da.from_array(groups), **options
        )
        assert_close(draws.coef, expected.coef)
    with pytest.raises(ValueError, match='method="fast"'):
        rxp.bootstrap(fit)


def test_dask_with_missing_values_and_a_rare_dummy():
    regressors, y = np.column_stack([X, np.isin(np.arange(30_000), [7777, 9000, 29_999])]), Y.copy()
    regressors[25_000, 1] = np.nan
    with pytest.raises(ValueError, match="row 25000, column 1"):
        rxp.fit_mm(*lazy(regressors, y))
    fit, expected = (
        rxp.fit_mm(*data, missing="drop") for data in (lazy(regressors, y), (regressors, y))
    )
    assert_same_fit(fit, expected)
    assert fit.summary() == expected.summary()


def test_unknown_chunk_sizes_from_parquet(tmp_path):
    table = pd.DataFrame(X, columns=list("abc")).assign(y=Y)
    dd.from_pandas(table, npartitions=5).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    frame = frame[frame.a < 9]
    regressors, kept = frame[list("abc")].to_dask_array(), X[:, 0] < 9
    assert_same_fit(rxp.fit_mm(regressors, frame.y.to_dask_array()), rxp.fit_mm(X[kept], Y[kept]))
    assert np.isnan(regressors.shape[0])


def test_ctrl_c_stops_a_fit_and_the_next_one_works(capsys):
    class Interrupt(Passes):
        def _posttask(self, *_):
            if self.count == 4:
                self.count += 1
                signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Interrupt():
            rxp.fit_mm(*lazy(), progress=True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert capsys.readouterr().err.endswith("\n")
    assert_same_fit(rxp.fit_mm(*lazy()), rxp.fit_mm(X, Y))


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_that_loses_a_worker_gives_the_same_answer(tmp_path):
    def read(block, block_info):
        """Ends its own worker, once, the fourth time that the first block is read."""
        if block_info[0]["chunk-location"] == (0, 0):
            with open(tmp_path / "reads", "a") as log:
                log.write(f"{os.getpid()}\n")
            if len((tmp_path / "reads").read_text().split()) == 4:
                os._exit(1)
        return block

    regressors, y = lazy()
    expected = rxp.fit_mm(regressors, y)
    with two_workers(tmp_path):
        fit = rxp.fit_mm(regressors.map_blocks(read, dtype=float, meta=X[:0]), y)
    readers = (tmp_path / "reads").read_text().split()
    assert len(readers) > 6
    assert readers[3] not in readers[4:]
    assert (fit.coef == expected.coef).all()
    assert (fit.cov == expected.cov).all()
