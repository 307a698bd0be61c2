"""Labels are never numbers: long codes with a gap stay apart, and computed ones are not read."""

import json
import warnings
from decimal import Decimal
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import assert_close

import robust_xp as rxp
from robust_xp._command import main

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
RNG, FIRM = np.random.default_rng(0), np.arange(300) // 10
X = RNG.normal(size=300) + FIRM % 5
Y = X + 3 * (FIRM % 5) + RNG.normal(size=300)
CODES = [None, *(10**17 + int(code) for code in FIRM[1:])]
SMALL = pd.DataFrame({"x": X, "y": Y, "firm": np.where(np.arange(300), FIRM, np.nan)})
M = {"method": "m", "loss": "huber"}
COLUMNS = {
    "Int64": pd.Series(CODES, dtype="Int64"),
    "UInt64": pd.Series(CODES, dtype="UInt64") + np.uint64(2**63),
    "objects": pd.Series(CODES, dtype=object),
    "beyond 64 bits": pd.Series([code and code + 10**25 for code in CODES], dtype=object),
    "decimals": pd.Series([code and Decimal(code) for code in CODES]),
    "Arrow in pandas": pd.Series(CODES, dtype="int64[pyarrow]"),
    "list": CODES,
    "masked": np.ma.masked_equal([code or 0 for code in CODES], 0),
    "Polars": pl.Series(CODES),
    "Polars decimals": pl.Series(CODES).cast(pl.Decimal(38, 0)),
    "Arrow": pa.array(CODES),
}
TABLES = {name: {"x": X, "y": Y, "firm": column} for name, column in COLUMNS.items()} | {
    "pandas frame": SMALL.assign(firm=COLUMNS["Int64"]),
    "index": SMALL.assign(firm=COLUMNS["Int64"]).set_index("firm"),
    "Polars frame": pl.DataFrame({"x": X, "y": Y, "firm": CODES}),
    "Arrow table": pa.table({"x": X, "y": Y, "firm": CODES}),
    "records": [{"x": x, "y": y, "firm": code} for x, y, code in zip(X, Y, CODES, strict=True)],
}
USES = [
    ("y ~ x | firm", {}),
    ("y ~ x + C(firm)", {}),
    ("y ~ x", {"groups": "firm"}),
    ("y ~ x", {"by": "firm"}),
    ("y ~ lag(x, by=firm)", {}),
]


@pytest.mark.parametrize("kind", TABLES)
def test_in_a_formula(kind):
    for formula, options in USES:
        fit, expected = (rxp.fit(formula, own, **M, **options) for own in (TABLES[kind], SMALL))
        assert_close(fit.coef, expected.coef, 1e-6)
        assert_close(fit.stderr, expected.stderr, 1e-6)
        assert_close(fit.predict(TABLES[kind]), expected.predict(SMALL), 1e-6)


@pytest.mark.parametrize("kind", COLUMNS)
def test_as_an_argument(kind):
    for option in ("absorb", "groups"):
        fit, expected = (
            rxp.fit_m(X, Y, missing="drop", **{option: own}) for own in (COLUMNS[kind], SMALL.firm)
        )
        assert_close(fit.stderr, expected.stderr, 1e-6)
    for option in ("by", "groups"):
        fit, expected = (
            rxp.fit("y ~ x", SMALL, **M, **{option: o}) for o in (COLUMNS[kind], "firm")
        )
        assert_close(fit.stderr, expected.stderr, 1e-6)
    fit, how = rxp.fit("y ~ x", SMALL.assign(y=Y + 0 * SMALL.firm), **M), {"method": "fast"}
    draws = rxp.bootstrap(fit, scheme="cluster", groups=COLUMNS[kind], **how)
    assert_close(draws.stderr, rxp.bootstrap(fit, scheme="cluster", groups="firm", **how).stderr)


@pytest.mark.parametrize(
    "term", ["C(firm % 5)", "I(firm % 5)", "C(lag(firm))", "x:I(firm % 2 == 1)"]
)
def test_arithmetic_on_them_is_exact(term):
    fit, expected = (rxp.fit(f"y ~ x + {term}", own, **M) for own in (TABLES["Int64"], SMALL))
    assert_close(fit.fitted, expected.fitted, 1e-6)


def test_levels_keep_their_digits_and_a_regressor_is_still_numbers():
    table = TABLES["Polars frame"]
    assert rxp.fit("y ~ x | firm", table, **M).effects["firm"].index[-1] == CODES[-1]
    assert rxp.fit("y ~ x", table, by="firm", **M).members[-1] == CODES[-1]
    assert rxp.fit("y ~ C(firm)", table, **M).names[-1] == f"C(firm)[T.{CODES[-1]}]"
    times = {"y": Y, "t": [code and code * 3 % 10**17 * 10**16 for code in CODES]}
    assert_close(rxp.fit("y ~ t", times, **M).fitted, rxp.fit("y ~ firm", SMALL, **M).fitted)


@pytest.mark.parametrize(("dtype", "start"), [("float64", 1e16), ("float32", 2e7)])
def test_codes_that_floats_have_merged_already_get_a_warning(dtype, start):
    merged = SMALL.assign(firm=(SMALL.firm + start).astype(dtype))
    assert merged.firm.nunique() < 30
    with warnings.catch_warnings(record=True, action="always") as caught:

        def warns(call, *arguments, **options):
            caught.clear()
            call(*arguments, **options)
            return any("may have merged" in str(own.message) for own in caught)

        for table, expected in ((merged, True), (SMALL.astype({"firm": dtype}), False)):
            for formula, options in USES:
                assert warns(rxp.fit, formula, table, **M, **options) == expected, formula
            for option, labels in product(("absorb", "groups"), (table.firm, table.firm.values)):
                assert warns(rxp.fit_m, X, Y, missing="drop", **{option: labels}) == expected
        assert not warns(rxp.fit, "y ~ firm", merged, **M)


def test_in_a_dask_frame():
    lazy = dd.from_pandas(TABLES["pandas frame"], 3)
    for formula, options in USES[1:3]:
        fit, expected = (rxp.fit(formula, own, **M, **options) for own in (lazy, SMALL))
        assert_close(fit.stderr, expected.stderr, 1e-6)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_in_a_file(ending, tmp_path, capsys):
    path = tmp_path / f"data.{ending}"
    if ending == "csv":
        TABLES["pandas frame"].to_csv(path, index=False)
    else:
        pq.write_table(TABLES["Arrow table"], path)
    assert main(["fit", str(path), "y ~ x | firm", "--method", "m", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert list(map(int, found["effects"]["firm"]["levels"])) == sorted(set(CODES[1:]))


def test_labels_that_are_computed_from_a_column_are_not_read_from_it():
    table = pd.DataFrame({"x": X, "quarter": np.arange(300) % 4 + 1})
    table["y"], fiscal = Y + 10 * table.quarter, table.quarter % 4 + 1
    new = table.head(8).assign(x=0.5)
    grouped, absorbed = (
        rxp.fit("y ~ x", table, by=fiscal),
        rxp.fit_m(table[["x"]], table.y, absorb=fiscal),
    )
    for rows in (table, table[::-3], new):
        with pytest.raises(ValueError, match="a column of their own"):
            grouped.predict(rows)
        with pytest.raises(ValueError, match="as absorb="):
            absorbed.predict(rows)
    assert_close(absorbed.predict(table, absorb=fiscal), absorbed.fitted)
    with pytest.raises(ValueError, match="as absorb="):
        rxp.fit_m(table[["x"]], table.y, absorb=fiscal.to_frame()).predict(table)

    own = table.quarter
    for fit in (rxp.fit("y ~ x", table, by=own), rxp.fit_m(table[["x"]], table.y, absorb=own)):
        assert_close(fit.predict(table[::-3]), fit.fitted[::-3])
    fit = rxp.fit_m(table[["x"]], table.y, absorb=table[["quarter"]])
    assert_close(fit.predict(new), fit.predict(new, absorb=new.quarter))
