"""Every kind of source, and what may be wrong with one."""

import decimal
import errno
import gc
import gzip
import os
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from source_tables import ROWS, assert_same_fit, pieces, table, write_parquet

import robust_xp as rxp

FORMULA = "y ~ a + gappy + region + flag + C(day.dt.year)"
SHORT = 3000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_parquet(tmp_path_factory.mktemp("sales"), pieces(table(), 4))


def stream(frame, rows=10_000):
    return pa.Table.from_pandas(frame, None, False).to_reader(rows)


class OnlyAStream:
    def __init__(self, reader):
        self.__reader = reader

    def __arrow_c_stream__(self, requested_schema=None):
        return self.__reader.__arrow_c_stream__(requested_schema)


SOURCES = {
    "folder": str,
    "glob": lambda folder: f"{folder}/part-*.parquet",
    "list": lambda folder: sorted(folder.iterdir()),
    "polars": lambda folder: pl.scan_parquet(folder),
    "duckdb": lambda folder: duckdb.connect().read_parquet(f"{folder}/*.parquet"),
    "dataset": ds.dataset,
    "scanner": lambda folder: ds.dataset(folder).scanner(),
    "reader": lambda _: stream(table(), 700),
    "c stream": lambda _: OnlyAStream(stream(table())),
    "frames": lambda _: iter(pieces(table(), 5)),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_each_gives_the_fit_of_the_table(folder, kind):
    assert_same_fit(rxp.fit(FORMULA, SOURCES[kind](folder)), rxp.fit(FORMULA, table()))


def test_a_query_keeps_its_filter_and_the_order_of_its_levels(folder):
    formula, expected = "y ~ a + size", rxp.fit("y ~ a + size", table().query("b > 2"))
    levels = pl.col("size").cast(pl.String).cast(pl.Enum(["S", "M", "L"]))
    query = f"select y, a, size::enum('S', 'M', 'L') size from '{folder}/*.parquet' where b > 2"
    for source in (
        pl.scan_parquet(folder).filter(pl.col("b") > 2).with_columns(levels),
        duckdb.connect().sql(query),
        ds.dataset(folder).filter(ds.field("b") > 2),
    ):
        assert_same_fit(rxp.fit(formula, source), expected)


def test_only_the_columns_in_use_are_read_and_only_once(folder, monkeypatch):
    asked, original = [], pq.ParquetFile.iter_batches

    def spy(self, *args, columns):
        asked.append(sorted(columns))
        return original(self, *args, columns=columns)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", spy)
    fit = rxp.fit("y ~ log(b) + region", folder, weights="w")
    assert len(fit.summary()) and len(fit.to_frame()) == ROWS
    assert asked == [["b", "region", "w", "y"]] * 4


def test_a_stream_is_not_used_up_by_a_mistake_and_cannot_be_read_twice():
    source = stream(table(SHORT))
    for formula, options in [("y ~ absent", {}), ("y ~ a", {"cov": "unknown"})]:
        with pytest.raises(ValueError, match=r"absent|unknown"):
            rxp.fit(formula, source, **options)
    fit = rxp.fit("y ~ a", source)
    assert fit.n_obs == SHORT and rxp.bootstrap(fit, replicates=5).coef.shape == (5, 2)
    with pytest.raises(ValueError, match="'id' is not among them; the Arrow stream was read once"):
        fit.to_frames(columns="id")
    with pytest.raises(ValueError, match="no rows; a stream can be read only once"):
        rxp.fit("y ~ a", source)


@pytest.mark.parametrize("n", [SHORT, ROWS])
def test_schemas_that_differ_in_harmless_ways(tmp_path, n):
    data = table(n).assign(a=lambda own: own.a.round(2), b=lambda own: own.b.round())
    data.loc[: n // 4 - 1, "gappy"] = data.loc[3 * n // 4 :, "region"] = None
    data["region"] = data.region.mask(data.index % 3 == 0, "east")
    parts = [pa.Table.from_pandas(own, None, False) for own in pieces(data, 4)]

    def cast(at, name, kind):
        place, column = parts[at].schema.get_field_index(name), parts[at][name]
        if kind == pa.null():
            column = pa.nulls(len(column))
        elif pa.types.is_decimal(kind):
            column = pa.array([decimal.Decimal(f"{own:.2f}") for own in column.to_pylist()], kind)
        parts[at] = parts[at].set_column(place, name, column.cast(kind))

    cast(0, "gappy", pa.null())
    cast(0, "b", pa.int8())
    cast(1, "b", pa.float32())
    cast(1, "a", pa.decimal128(9, 2))
    cast(1, "region", pa.dictionary(pa.int8(), pa.string()))
    cast(1, "day", pa.date32())
    cast(2, "day", pa.timestamp("ms"))
    cast(2, "flag", pa.uint8())
    parts[2] = parts[2].select(parts[2].column_names[::-1]).append_column("more", parts[2]["a"])
    folder = write_parquet(tmp_path, [*parts, parts[0][:0]])
    (folder / "_SUCCESS").touch()
    assert_same_fit(rxp.fit(FORMULA + " + b", folder), rxp.fit(FORMULA + " + b", data))


def test_the_names_of_folders_are_columns(tmp_path):
    data = table(SHORT).sort_values(["count", "region"], kind="stable", ignore_index=True)
    data.to_parquet(tmp_path, partition_cols=["count", "region"])
    expected = rxp.fit("y ~ a + count + region", data)
    for source in (tmp_path, f"{tmp_path}/*/*/*.parquet", f"{tmp_path}/count=*"):
        assert_same_fit(rxp.fit("y ~ a + count + region", source), expected)


def test_an_index_that_pandas_wrote_is_no_regressor_but_tells_the_time(tmp_path):
    data = table(SHORT)[["y", "a"]].set_axis(pd.date_range("2000", periods=SHORT, name="when"))
    data[::-1].to_parquet(path := tmp_path / "series.parquet")
    assert rxp.fit("y ~ .", path).names == ("const", "a")
    with pytest.warns(rxp.FitWarning, match="time runs backwards"):
        rxp.fit("y ~ lag(a)", path)


def test_an_index_that_shows_a_panel(tmp_path):
    data = table(SHORT)[["y", "a"]]
    data.index = pd.MultiIndex.from_product([range(150), range(20)], names=["unit", "wave"])
    data.to_parquet(path := tmp_path / "panel.parquet")
    with pytest.warns(rxp.FitWarning, match="the index shows a panel"):
        rxp.fit("y ~ lag(a)", path)
    rxp.fit("y ~ lag(a, by=unit)", path)


def test_periods_stay_periods_in_a_process_that_has_seen_none(tmp_path):
    data = table(SHORT).assign(quarter=lambda own: own.day.dt.to_period("Q"))
    data.assign(band=pd.cut(data.b, [0, 3, 99]).astype("interval")).to_parquet(tmp_path / "a.pq")
    formula = "y ~ C(quarter) + C(band) + I(a * quarter.dt.year)"
    script = f"import robust_xp; print(robust_xp.fit({formula!r}, {str(tmp_path)!r}).names)"
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "C(quarter)[T.2020Q2]" in found.stdout and "(3, 99]" in found.stdout, found.stderr


def test_weights_in_another_order_are_refused_and_a_type_that_arrow_lacks_is_read(folder):
    with pytest.raises(ValueError, match="index of weights is not in order"):
        rxp.fit("y ~ a", folder, weights=table().w.sort_values())
    wide = pl.scan_parquet(folder).with_columns(pl.col("count", "firm").cast(pl.Int128))
    assert_same_fit(rxp.fit("y ~ count", wide), rxp.fit("y ~ count", table()))


def test_files_that_may_be_out_of_order_are_told_where_order_matters(tmp_path):
    for number, part in zip((2, 10), pieces(table(SHORT)[["y", "a"]], 2), strict=True):
        part.to_parquet(tmp_path / f"{number}.parquet")
    rxp.fit("y ~ a", tmp_path)
    with pytest.warns(rxp.FitWarning, match=r"10.parquet was read before .*2.parquet"):
        rxp.fit("y ~ a", tmp_path, cov="hac")
    rxp.fit("y ~ a", [tmp_path / "2.parquet", tmp_path / "10.parquet"], cov="hac")


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda own: own.assign(a=own.a.astype(str)), TypeError, "'a' changes its type.*part-01"),
        (lambda own: own.assign(region=1), TypeError, "part-00.* text, but row 1 of .*01"),
        (lambda own: own.assign(day=own.day.dt.tz_localize("UTC")), TypeError, "time zone"),
        (lambda own: own.drop(columns="a"), ValueError, "part-01.parquet has no column 'a'"),
        (lambda own: own.assign(a=[[1]] * len(own)), TypeError, "'a' of .*01.* nested"),
    ],
)
def test_a_column_that_changes_is_named_with_its_file(tmp_path, change, error, words):
    first, second = pieces(table(SHORT), 2)
    with pytest.raises(error, match=words):
        rxp.fit(FORMULA, write_parquet(tmp_path, [first, change(second)]))


@pytest.mark.parametrize(
    "damage",
    [lambda own: own[:-99], lambda own: b"", lambda own: own[:4] + bytes(30_000) + own[30_004:]],
)
def test_a_corrupt_file_is_named(tmp_path, damage):
    path = write_parquet(tmp_path, pieces(table(SHORT), 3)) / "part-01.parquet"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"cannot read .*part-01.parquet"):
        rxp.fit(FORMULA, tmp_path)


def test_paths_that_hold_no_table(tmp_path):
    for name, words in [("absent.csv", "No such file"), ("*.csv", "no file matches")]:
        with pytest.raises(FileNotFoundError, match=words):
            rxp.fit("y ~ a", tmp_path / name)
    with pytest.raises(ValueError, match="holds no Parquet or CSV file"):
        rxp.fit("y ~ a", tmp_path)
    write_parquet(tmp_path, [table(SHORT)])
    with pytest.raises(ValueError, match="named twice"):
        rxp.fit("y ~ a", [tmp_path, tmp_path / "part-00.parquet"])
    with pytest.raises(NotADirectoryError, match="spool must be a folder"):
        rxp.fit("y ~ a", tmp_path, spool=tmp_path / "absent")
    (tmp_path / "more.csv").write_text("y,a\n1,2\n")
    with pytest.raises(ValueError, match="both Parquet and other files"):
        rxp.fit("y ~ a", tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta table, whose files also hold deleted rows"):
        rxp.fit("y ~ a", tmp_path)


def test_names_as_a_term_are_refused_before_they_fill_the_memory():
    def batches():
        for number in range(9):
            assert number < 6
            yield table()[["y"]].assign(name=[f"n{number}-{at}" for at in range(ROWS)])

    with pytest.raises(ValueError, match="different texts"):
        rxp.fit("y ~ name", batches())


# Delimited text


@pytest.mark.parametrize("n", [SHORT, ROWS])
@pytest.mark.parametrize(
    ("suffix", "spelling"),
    [
        ("csv", {}),
        (
            "csv.gz",
            {
                "sep": ";",
                "decimal": ",",
                "na_rep": "NA",
                "compression": {"method": "gzip", "compresslevel": 1},
            },
        ),
        ("tsv", {"sep": "\t", "lineterminator": "\r\n", "encoding": "utf-8-sig", "quoting": 1}),
    ],
)
def test_a_folder_of_text_files(tmp_path, n, suffix, spelling):
    data = table(n)[["y", "a", "gappy", "region", "flag", "day"]]
    for at, part in enumerate(pieces(data, 2)):
        part.to_csv(tmp_path / f"{at}.{suffix}", index=False, **spelling)
    assert_same_fit(rxp.fit(FORMULA, tmp_path), rxp.fit(FORMULA, data))


def long_lines():
    data = table()[["region", "y", "a"]][:40_000]
    return data, data.to_csv(index=False).splitlines()


def test_titles_and_totals_of_a_long_file_are_not_fitted(tmp_path):
    data, lines = long_lines()
    path, expected = tmp_path / "long.csv", rxp.fit("y ~ a", data)
    for written, words in [
        (["Sales by region", "", *lines], "took line 3 for the header"),
        ([*lines, f"Total,{data.y.sum()},{data.a.sum()}"], "skipped the totals"),
        ([*lines, "Source: our own books"], "skipped the remarks"),
    ]:
        path.write_text("\n".join(written))
        with pytest.warns(UserWarning, match=words) as caught:
            assert_same_fit(rxp.fit("y ~ a", path), expected)
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("west,1.5,abc", r"long.csv: column 'a' looks numeric, but row 30000 holds 'abc'"),
        ("west,1.5", r"long.csv: .*Row #30001: Expected 3 columns, got 2"),
        ('west,1.5,"1,5"', r"long.csv: column 'a' mixes decimal marks"),
    ],
)
def test_a_bad_line_of_a_long_file_is_named(tmp_path, line, words):
    _, lines = long_lines()
    lines[30_000] = line
    (tmp_path / "long.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=words):
        rxp.fit("y ~ a", tmp_path)


def test_blank_lines_and_the_end_of_a_long_packed_file(tmp_path):
    data, lines = long_lines()
    lines.insert(20_000, "   ")

    def fit(*more):
        (tmp_path / "long.csv.gz").write_bytes(
            gzip.compress("\n".join([*lines, *more]).encode(), 1)
        )
        return rxp.fit("y ~ a", tmp_path)

    with pytest.warns(UserWarning, match="skipped the remarks from line 40003"):
        assert_same_fit(fit("Source: our own books"), rxp.fit("y ~ a", data))
    with pytest.warns(UserWarning, match="may be a total; it was fitted"):
        fit("Total,1,1")
    with pytest.raises(ValueError, match="line 40003 does not have the 3 fields"):
        fit("west", *lines[1:9])


def test_a_packed_file_that_is_cut_short_is_named(tmp_path):
    packed = gzip.compress("\n".join(long_lines()[1]).encode(), 1)
    (tmp_path / "cut.csv.gz").write_bytes(packed[:-5000])
    with pytest.raises(ValueError, match=r"cut\.csv\.gz"):
        rxp.fit("y ~ a", tmp_path)


def test_codes_stay_apart_across_files(tmp_path):
    first, second = pieces(table(SHORT)[["y", "a"]], 2)
    first.assign(code="01").to_csv(tmp_path / "first.csv", index=False)
    second.assign(code="1").to_csv(tmp_path / "second.csv", index=False)
    with pytest.warns(UserWarning, match="to keep apart the codes"):
        assert rxp.fit("y ~ a + C(code)", tmp_path).names[-1] == "C(code)[T.1]"


def write_text(folder, parts):
    for at, part in enumerate(parts):
        part.to_csv(folder / f"{at}.csv", index=False)
    return folder


@pytest.mark.parametrize("order", [1, -1])
def test_a_file_that_is_all_none_is_a_level_among_text_and_a_gap_among_numbers(tmp_path, order):
    first, second = pieces(table(SHORT)[["y", "a", "region"]], 2)
    first = first.assign(a="None", region="None")
    folder = write_text(tmp_path, [first, first[:0], second][::order])
    fit = rxp.fit("y ~ region", folder)
    assert fit.n_obs == SHORT and fit.names[1] == "region[T.arctic]"
    assert rxp.fit("y ~ a", folder).n_dropped == len(first)


@pytest.mark.parametrize(
    ("spellings", "words"),
    [
        (("{:.2f}", "{:.3f}"), "decimal marks"),
        (("${:.0f}", "€{:.0f}"), "units"),
        (("{:.0f}%", "{:.0f}"), "units"),
    ],
)
def test_files_must_agree_in_how_they_write_a_column(tmp_path, spellings, words):
    parts = [
        own[["y"]].assign(v=(1 + own.b).map(spelling.format).str.replace(".", ","))
        for own, spelling in zip(pieces(table(SHORT), 2), spellings, strict=True)
    ]
    with pytest.raises(ValueError, match=rf"1\.csv: column 'v' mixes {words}.* in .*0\.csv"):
        rxp.fit("y ~ v", write_text(tmp_path, parts))


def test_predictions_stay_with_their_rows_and_codes(tmp_path):
    data = table(SHORT).assign(
        code=lambda own: own["count"].map({1: "01", 2: "1", 3: "02", 4: "X"})
    )
    fit, new = rxp.fit("y ~ a + C(code)", data), data.query("count % 2 == 1")[["a", "code"]][:9]
    new.iloc[[1, -1]] = np.nan
    np.testing.assert_allclose(fit.predict(write_text(tmp_path, [new])), fit.predict(new))
    new[["a"]].assign(word="A").to_csv(tmp_path / "0.csv")  # Its rows look much like its header.
    assert len(rxp.fit("y ~ a", data).predict(tmp_path)) == 9


# The working copy

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads the open files from /proc")


def open_in(folder):
    links = [own for own in Path("/proc/self/fd").iterdir() if own.exists()]
    return [own.stat() for own in links if os.readlink(own).startswith(str(folder))]


@on_linux
def test_the_working_copy_is_compact_and_private_and_goes_with_the_fit(folder, tmp_path):
    gc.disable()  # It must not wait for a collection.
    try:
        fit = rxp.fit("y ~ a + C(firm % 40)", folder, spool=tmp_path)
        (copy,) = open_in(tmp_path)
        assert copy.st_nlink == 0 and copy.st_mode & 0o077 == 0 and not any(tmp_path.iterdir())
        assert copy.st_size <= ROWS * (8 + 8 + 2 + 1)
        fit.summary()
        del fit
        assert open_in(tmp_path) == []
    finally:
        gc.enable()
    small = rxp.fit("y ~ a", stream(table(SHORT)), spool=tmp_path)
    assert open_in(tmp_path) == [] and len(next(small.to_frames(columns="a"))) == SHORT


@on_linux
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_it_is_removed_after_an_error_even_while_that_is_kept(tmp_path, error, late):
    def fail(*_):
        assert open_in(tmp_path)
        raise error("stop")

    def batches():
        yield from [table()] * 3
        if not late:
            fail()

    with pytest.raises(error, match="stop") as kept:
        rxp.fit("y ~ fail(a)", batches(), spool=tmp_path)
    assert kept.traceback and open_in(tmp_path) == []


@on_linux
def test_a_full_disk_is_named(folder, tmp_path):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, before[1]))
    try:
        with pytest.raises(OSError, match=f"working copy in {tmp_path}: .* spool=") as caught:
            rxp.fit("y ~ a + b", folder, spool=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert caught.value.errno == errno.EFBIG and open_in(tmp_path) == []


def test_progress_counts_the_rows_and_then_the_passes(folder, capsys):
    rxp.fit("y ~ a", folder, progress=True)
    shown = capsys.readouterr().err
    assert "Reading: 100%" in shown and "120k/120k" in shown and "passes over the rows" in shown


def test_a_file_that_has_changed_is_not_read_again(tmp_path):
    fit = rxp.fit("y ~ a", write_parquet(tmp_path, [table(SHORT)]))
    write_parquet(tmp_path, [table(SHORT)[::-1]])
    with pytest.raises(ValueError, match="has changed since"):
        fit.to_frames(columns="id")
    assert np.isfinite(fit.residuals).all()
