"""A fit that reads its working copy by blocks equals that of the same table in memory."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from source_tables import ROWS, assert_same_fit, pieces, table, write_parquet
from support import with_peak_memory

import robust_xp as rxp
from robust_xp._tables import working_copy


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_parquet(tmp_path_factory.mktemp("sales"), pieces(table(), 7))


@pytest.fixture(autouse=True)
def several_parts(monkeypatch):
    monkeypatch.setattr(working_copy, "_PART_ROWS", 50_000)


def both(formula, folder, **options):
    with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):
        found, expected = (rxp.fit(formula, own, **options) for own in (folder, table()))
    assert found._result.plan.placement.streams
    return found, expected


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a + log(b) + single + flag + region",
        "y ~ size * a + region:gappy - 1",
        "y ~ a + C(region, contr.sum) * C(size, contr.poly)",
        "y ~ a + region:size",
        "y ~ i(count, a, ref=1) + i(size, region) + b",
        "y ~ i(count, a):a + b",
        "y ~ scale(gappy) + center(b) + I(a - a.mean())",
        "y ~ bs(b, df=4):flag + poly(a, 2):size + gappy",
        "y ~ cr(b, df=3) * size + a",
        "y ~ bs(a, knots=[0], lower_bound=-9, upper_bound=9) + pd.cut(b, [0, 2, 4, 99])",
        "y ~ lag(y) + diff(a, by=firm) + b.rank() + pd.qcut(b, 3)",
        "log(y + 2) ~ a + offset(log(b)) + C(day.dt.year) + I(day > '2021-03-01')",
        "y ~ a + b + I(region == 'west') + gappy.fillna(0) + gappy.isna()",
        "y ~ . - id - day - firm - gappy",
    ],
)
def test_every_kind_of_term(folder, formula):
    found, expected = both(formula, folder)
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.fitted, expected.fitted, 1e-6, 1e-6)
    with warnings.catch_warnings(action="ignore", category=rxp.FitWarning):  # Of the lags
        np.testing.assert_allclose(found.predict(folder), expected.predict(table()), 1e-6, 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cov": "sandwich"},
        {"freq_weights": "count", "cov": "hac"},
        {"case_weights": "w", "groups": "firm"},
        {"groups": ["firm", "day"], "weights": table().w.to_numpy()},
        {"groups": "region", "cov": "jackknife"},
        {"method": "m", "loss": "huber", "hmat": True},
        {"method": "s"},
        {"method": "smdm"},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_and_the_summary(folder, options):
    found, expected = both("y ~ a + gappy + size", folder, **options)
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.robust_weights, expected.robust_weights, atol=1e-5)
    np.testing.assert_allclose(found.stats.r2, expected.stats.r2, 1e-6)
    lines = [
        [line for line in own.summary().splitlines() if "Outliers" in line]
        for own in (found, expected)
    ]
    assert lines[0] == lines[1] != []


def test_rows_that_weights_or_clusters_remove_give_no_level(tmp_path):
    data = table()
    data["w"] = data.w.where(data.region != "arctic", 0)
    data["firm"] = data.firm.astype("Int64").mask(data.region == "south") + 2**60
    options = {"weights": "w", "groups": "firm"}
    found = rxp.fit("y ~ scale(a) + region", write_parquet(tmp_path, pieces(data, 3)), **options)
    assert found.names == ("const", "scale(a)", "region[T.west]")
    assert_same_fit(found, rxp.fit("y ~ scale(a) + region", data, **options))


def test_a_total_in_float32_is_aliased_and_a_column_of_ones_is_the_constant(tmp_path):
    data = table().assign(const=1, part=lambda own: own.b.astype(np.float32))
    data["total"] = data.single + data.part
    with pytest.warns(rxp.FitWarning, match="aliased column total"):
        fit = rxp.fit("y ~ const + single + part + total", write_parquet(tmp_path, [data]))
    assert fit.names == ("const", "single", "part", "total")
    data.loc[ROWS - 7 :, "const"] = 2
    assert len(rxp.fit("y ~ const + a", write_parquet(tmp_path, [data])).names) == 3


def test_trouble_is_told_with_its_file_and_row(folder):
    first = int(np.argmax(table().a < -4))
    number, row = divmod(first, -(-ROWS // 7))
    with pytest.warns(rxp.FitWarning, match=f"row {row + 1:,} of .*part-{number:02}") as caught:
        rxp.fit("y ~ sqrt(a + 4)", folder)
    assert f"on {(table().a < -4).sum()} of the rows" in str(caught[0].message)
    with pytest.raises(ValueError, match=r"NaN .* column 1 \(gappy\)"):
        rxp.fit("y ~ a + gappy", folder, missing="raise")
    with pytest.raises(ValueError, match=r"no row is left to fit: log.* is missing on 120,000"):
        rxp.fit("y ~ log(-b)", folder)
    with pytest.raises(ValueError, match="120,000 levels"):
        rxp.fit("y ~ C(id)", folder)
    with pytest.raises(ValueError, match=r"unseen level 'arctic' .*part-06"):
        rxp.fit("y ~ C(region, levels=['north', 'south', 'west'])", folder)


def test_groups_and_absorbed_effects(folder):
    found, expected = (rxp.fit("y ~ a + size", own, by="region") for own in (folder, table()))
    assert list(found.members) == list(expected.members)
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.predict(folder), expected.fitted, 1e-6, 1e-6)
    found, expected = (rxp.fit("y ~ a | firm", own, method="m") for own in (folder, table()))
    assert_same_fit(found, expected)


def test_comparisons_and_the_fast_bootstrap(folder):
    full, reduced = both("y ~ a + gappy + size", folder), both("y ~ a + gappy", folder)
    found, expected = (rxp.deviance_test(*own).statistic for own in zip(full, reduced, strict=True))
    np.testing.assert_allclose(found, expected, 1e-4)
    # The fit did not use this column, which is read now.
    found, expected = (
        rxp.bootstrap(own, replicates=20, method="fast", scheme="cluster", groups="firm")
        for own in full
    )
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-6)


def test_results_for_each_row_come_in_batches_with_other_columns(folder):
    found, expected = both("y ~ a + gappy + offset(b)", folder)
    batches = list(found.to_frames(50_000, columns=["id", "region"]))
    assert list(map(len, batches)) == [50_000, 50_000, 20_000]
    whole = table()[["id", "region"]].join(expected.to_frame())
    pd.testing.assert_frame_equal(pd.concat(batches), whole, atol=1e-5, check_dtype=False)
    pd.testing.assert_frame_equal(
        pd.concat(expected.to_frames(7_000, columns="id")), whole.drop(columns="region")
    )


def test_a_pickle_holds_the_estimates_and_the_summary_but_no_rows(folder):
    fit, _ = both("y ~ a + gappy + region + offset(b)", folder, weights="w", groups="firm")
    stored = pickle.dumps(fit)
    assert len(stored) < 50_000
    again = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert again.summary() == fit.summary()
    np.testing.assert_array_equal(again.predict(table(50)), fit.predict(table(50)))
    for needs_rows in (
        lambda: again.residuals,
        lambda: rxp.bootstrap(again, replicates=5, method="fast"),
    ):
        with pytest.raises(ValueError, match="not in a pickle"):
            needs_rows()


def test_a_stored_fit_still_names_a_level_that_has_broken_down(tmp_path):
    data = table()
    data.loc[data.index[500::2000], "region"] = "island"
    island = data.index[data.region == "island"]
    data.loc[island, "y"] = 100.0 * np.arange(len(island))
    with pytest.warns(rxp.FitWarning, match="region = island"):
        fit = rxp.fit("y ~ a + region", write_parquet(tmp_path, [data]))
    assert pickle.loads(pickle.dumps(fit)).cautions == fit.cautions


def test_memory_does_not_grow_with_the_rows(tmp_path):
    def use(folder, count):
        fit = rxp.fit("y ~ gappy + log(b) + size", folder, case_weights="w", groups="firm")
        fit.summary()
        assert sum(map(len, fit.to_frames(50_000))) == count * ROWS

    def peak(count):
        folder = write_parquet(tmp_path / str(count), [table()] * count)
        return with_peak_memory(use, folder, count)[1]

    # A single float for each further row would be 13 MB.
    assert peak(20) - peak(6) < 8e6
