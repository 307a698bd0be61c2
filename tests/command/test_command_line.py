import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import panel_table

import robust_xp as rxp
from robust_xp._command import main

DATA = Path(__file__).parents[1] / "data"
SALINITY, FORMULA = DATA / "salinity.csv", "Y ~ X1 + X2 + X3"
LMROB = json.loads((DATA / "lmrob.json").read_text())["salinity"]
EXTRAS = ["jax", "torch", "dask", "matplotlib", "sklearn", "pyarrow", "openpyxl", "polars"]


@pytest.fixture
def run(capsys):
    def command(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def record(run):
    def strict_json(*arguments):
        status, out, err = run("fit", *arguments, "--json")
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail)

    return strict_json


@pytest.mark.parametrize(
    "sample",
    [
        ["--sample", "year >= 1 and year < 6"],
        ["--sample", "5:24"],
        ["--sample", "s04:s23", "--labels", "site"],
        ["--sample", "Day >= '05/01/2020' and day <= '24/01/2020'"],
    ],
)
@pytest.mark.parametrize("files", [1, 2])
def test_a_sample_keeps_its_lags(record, tmp_path, sample, files):
    data = rxp.datasets.load("salinity").assign(year=lambda d: d.index // 4)
    data["site"] = [f"s{row:02}" for row in data.index]
    data["day"] = pd.date_range("2020", periods=28).strftime("%d/%m/%Y")
    for part, own in data.groupby(data.index * files // 28):
        own.to_csv(tmp_path / f"{part}.csv", index=False)
    paths, formula = sorted(tmp_path.iterdir()), "salinity ~ lag(salinity)"
    found = record(*paths, formula, "--method", "ols", *sample)
    expected = np.polyfit(data.salinity[3:23], data.salinity[4:24], 1)[::-1]
    assert_allclose(found["coef"], expected)
    assert (found["n_obs"], found["stats"]["rw2"]) == (20, None)


@pytest.fixture
def table(tmp_path):
    """A file of the salinity data with names, weights and groups, and its frame."""
    data = rxp.datasets.load("salinity")
    data = data.assign(site=[f"{i:03}" for i in range(28)], w=1 + data.trend, year=data.index // 4)
    data.to_csv(tmp_path / "sound.csv", index=False)
    return tmp_path / "sound.csv", data


def test_json_against_lmrob(record):
    result = record(SALINITY, FORMULA)
    assert result["names"] == ["const", "X1", "X2", "X3"]
    assert_allclose(result["coef"], LMROB["mm_coef"], rtol=1e-5)
    assert_allclose(result["s_fit"]["coef"], LMROB["s_coef"], rtol=1e-5)
    assert result["scale"] == pytest.approx(LMROB["scale"], rel=1e-5)
    assert (result["status"], result["converged"], result["n_obs"]) == ("CONVERGED", True, 28)
    assert np.array(result["rows"])[result["outliers"]].tolist() == [16]
    fit = rxp.fit("salinity ~ lag", rxp.datasets.load("salinity"))
    assert {key for key in result if not hasattr(fit, key)} == {"rows"}


def test_json_without_the_rows(record, run):
    whole, short = record(SALINITY, FORMULA), record(SALINITY, FORMULA, "--no-rows")
    for key in "rows", "fitted", "residuals", "robust_weights", "outliers":
        del whole[key]
    assert short == whole
    status, _, error = run("fit", SALINITY, FORMULA, "--no-rows")
    assert status == 2 and "--no-rows needs --json" in error


def test_jax_gives_the_same_numbers(record, run):
    arguments = SALINITY, FORMULA, "--method", "m", "--loss", "huber"
    assert_allclose(record(*arguments, "--backend", "jax")["cov"], record(*arguments)["cov"], 1e-6)
    theirs, ours = (run("fit", *arguments, "--backend", name)[1] for name in ("jax", "numpy"))
    assert theirs.partition("Coefficient")[2] == ours.partition("Coefficient")[2] != ""


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (
            "--method M --loss hampel --tuning 1.5,3,6 --scale huber --hmat --cov type3",
            {"method": "m", "loss": "hampel", "tuning": (1.5, 3, 6), "scale": "huber"}
            | {"hmat": True, "cov": "type3"},
        ),
        (
            "--method m --scale 0.7 --start=-1,1 --freq-weights w --cov hac --lags 2",
            {"method": "m", "scale": 0.7, "start": [-1, 1], "freq_weights": "w"}
            | {"cov": "hac", "lags": 2},
        ),
        (
            "--method s --breakdown 0.25 --trials 50 --seed 3 --weights W",
            {"method": "s", "breakdown": 0.25, "trials": 50, "seed": 3, "weights": "w"},
        ),
        (
            "--efficiency 0.85 --s-tuning 2 --cov cluster --groups year",
            {"efficiency": 0.85, "s_tuning": 2, "cov": "cluster", "groups": "year"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:cov=.hac. takes the row above")  # The years repeat.
def test_options_are_those_of_the_estimators(record, table, arguments, options):
    path, data = table
    result = record(path, "salinity ~ lag", *arguments.split())
    fit = rxp.fit("salinity ~ lag", data, **options)
    assert_allclose(result["coef"], fit.coef)
    assert_allclose(result["stderr"], fit.stderr)


def test_the_summary_names_rows_by_number_or_by_label(run, table):
    path, _ = table
    formula = "salinity ~ . - W - Year"
    assert "only row 16\n" in run("fit", SALINITY, FORMULA)[1]
    assert "only row 015\n" in run("fit", path, formula, "--labels", "site")[1]


def test_json_is_strict_with_gaps_and_aliased_columns(record, table, run):
    path, data = table
    data.assign(lag=data.lag.mask(data.index == 2)).to_csv(path, na_rep="n/a", index=False)
    result = record(path, "salinity ~ lag + trend + w")
    assert (result["n_dropped"], result["residuals"][2], result["stderr"][3]) == (1, None, None)
    assert run("fit", path, "salinity ~ trend + w")[2].startswith("robust-xp: warning: ")


def test_small_samples_two_ways_and_strata(record, run, table):
    path, data = table
    arguments = (
        path,
        "salinity ~ lag",
        "--cov",
        "jackknife",
        "--groups",
        "year",
        "--groups",
        "trend",
    )
    options = {"cov": "jackknife", "groups": ["year", "trend"], "small_sample": True}
    with warnings.catch_warnings(action="ignore"):
        fit = rxp.fit("salinity ~ lag", data, **options)
    assert "Pass --small-sample" in run("fit", *arguments)[2]
    resampling = "--bootstrap", 20, "--bootstrap-scheme", "residual", "--strata", "year"
    result = record(*arguments, "--small-sample", *resampling)
    assert result["df"] == fit.df
    assert_allclose(result["pvalues"], fit.pvalues)
    with pytest.warns(rxp.FitWarning, match="only 4 rows each"):
        draws = rxp.bootstrap(fit, replicates=20, scheme="residual", strata="year")
    assert_allclose(result["bootstrap"]["stderr"], draws.stderr)


def test_bootstrap(record, run, table):
    path, data = table
    arguments = path, "salinity ~ lag", "--bootstrap", 40, "--bootstrap-method", "fast"
    arguments += "--bootstrap-scheme", "cluster", "--groups", "year", "--seed", 5
    fit = rxp.fit("salinity ~ lag", data, seed=5)
    draws = rxp.bootstrap(
        fit, replicates=40, method="fast", scheme="cluster", groups=data.year.to_numpy(), seed=5
    )
    assert_allclose(record(*arguments)["bootstrap"]["conf_int"], draws.conf_int())
    last = run("fit", *arguments)[1].splitlines()[-1].split()
    assert_allclose([float(x) for x in last[2:]], [draws.stderr[1], *draws.conf_int()[1]], 1e-4)


def test_plot(run, tmp_path):
    assert run("fit", SALINITY, FORMULA, "--plot", tmp_path / "fit.png")[0] == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_european_export_gives_the_clean_result_with_notes(run, tmp_path):
    text = "Salinité\n\n" + SALINITY.read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "export.csv").write_text(text, encoding="cp1252", newline="\r\n")
    status, out, err = run("fit", tmp_path / "export.csv", FORMULA)
    assert (status, out) == run("fit", SALINITY, FORMULA)[:2]
    assert "robust-xp: note: took line 3 for the header" in err


def test_a_stray_word_is_reported_by_its_line(run, tmp_path):
    (tmp_path / "dirty.csv").write_text(SALINITY.read_text().replace("7.7,7.6", "7.7,ca. 7.6"))
    status, out, err = run("fit", tmp_path / "dirty.csv", FORMULA)
    assert (status, out) == (1, "")
    assert "column 'X1' looks numeric, but line 3 holds 'ca. 7.6'" in err


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 2, "required: command"),
        (["fit", SALINITY], 2, "required: FORMULA"),
        (["fit", "absent.csv", FORMULA], 1, "cannot read absent.csv"),
        (["fit", DATA / "pickles-format-4", FORMULA], 1, "holds no Parquet or CSV file"),
        (["fit", SALINITY, "Y ~ X9"], 1, "no column 'X9'"),
        (["fit", SALINITY, "Y ~ (X1"], 1, "cannot parse"),
        (["fit", SALINITY, FORMULA, "--loss", "square"], 1, "bisquare"),
        (["fit", SALINITY, FORMULA, "--hmat"], 2, "--hmat needs --method m"),
        (["fit", SALINITY, FORMULA, "--block", "3"], 2, "need --bootstrap N"),
        (["fit", SALINITY, FORMULA, "--plot", "fit.csv"], 2, "ends in .png"),
        (["fit", SALINITY, FORMULA, "--plot", "absent/fit.png"], 1, "no folder absent"),
        (["fit", SALINITY, FORMULA, "--encoding", "klingon"], 1, "unknown encoding"),
    ],
)
def test_an_error_is_one_line(run, arguments, status, message):
    found, out, err = run(*arguments)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("robust-xp: error: ")
    assert message in err


def test_the_demo_against_statsmodels_and_lmrob(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    data = rxp.datasets.load("salinity")
    ordinary = sm.OLS(data.salinity, sm.add_constant(data.iloc[:, 1:])).fit()
    coefs, errors = re.search(r"\ndischarge(.*)\n(.*)", out).groups()
    least_squares, _, s, mm = map(float, coefs.split())
    expected = [ordinary.params.iloc[3], LMROB["s_coef"][3], LMROB["mm_coef"][3]]
    assert_allclose([least_squares, s, mm], expected, atol=5e-4)
    assert errors.split()[0] == f"({ordinary.bse.iloc[3]:.3f})"
    assert re.search(r"\nMM +16\n", out)


def test_the_base_install_runs_and_says_what_else_to_install(tmp_path):
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04")
    script = f"""
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in {EXTRAS}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent())
from robust_xp._command import main
fit = ["fit", {str(SALINITY)!r}, {FORMULA!r}]
print(main(["demo"]), main(fit), main([*fit, "--plot", "a.png"]), main([*fit, "--backend", "jax"]),
      main(["fit", "book.xlsx", "y ~ x"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path, check=True
    )
    assert done.stdout.endswith("0 0 1 1 1\n")
    plot, jax, excel = done.stderr.splitlines()
    assert 'pip install "robust-xp[plot]"' in plot
    assert "jax" in jax
    assert 'pip install "robust-xp[files]"' in excel


def test_the_module_runs_and_reads_standard_input():
    command = [sys.executable, "-m", "robust_xp", "fit", "-", FORMULA, "--json"]
    done = subprocess.run(command, input=SALINITY.read_bytes(), capture_output=True, check=True)
    assert_allclose(json.loads(done.stdout)["coef"], LMROB["mm_coef"], rtol=1e-5)


@pytest.mark.parametrize(
    ("spelling", "term"),
    [
        ("%d/%m/%Y", "I(day >= '2021-06-01')"),
        ("%d/%m/%Y", "I(day >= '01/06/2021')"),
        ("%m/%d/%Y", "I('06/01/2021' <= day)"),
        ("%YM%m", "I(day >= '2021M06')"),
        ("%YM%m", "I(day.between('2021M06', '2030Q1'))"),
        ("%d%b%Y", "I(12 * day.dt.year + day.dt.month >= 12 * 2021 + 6)"),
    ],
)
def test_dates_are_compared_as_dates(record, table, spelling, term):
    path, data = table
    day = pd.date_range("2020-11-20", periods=28, freq="17D")
    data.assign(day=day.strftime(spelling)).to_csv(path, index=False)
    expected = rxp.fit("salinity ~ lag + late", data.assign(late=day >= "2021-06-01"))
    assert_allclose(record(path, f"salinity ~ lag + {term}")["coef"], expected.coef)


def test_dates_with_a_stray_word_are_not_compared_as_text(run, table):
    path, data = table
    data.assign(day=["13/01/2021"] * 27 + ["soon"]).to_csv(path, index=False)
    status, _, err = run("fit", path, "salinity ~ I(day > '2021-06-01')")
    assert (status, "letter by letter" in err) == (1, True)


def test_what_is_spelled_like_a_number_or_a_date_can_be_a_category(record, table):
    path, data = table
    data["level"] = np.resize(list("abc"), 28)
    expected = rxp.fit("salinity ~ lag + level", data, method="m").coef
    for cells, term in [
        (["1.1", "1.10", "1.2"], "C(code)"),
        (["001", "01", "1"], "factor(code)"),
        (["1990Q1", "1990Q2", "1990Q3"], "code"),
        (["1990Q1", "1990Q2", "1990Q3"], "C(code.str[-1])"),
        (["$1", "$2", "$3"], "I(code == '$2') + I(code > 2)"),
    ]:
        data.assign(code=np.resize(cells, 28)).to_csv(path, index=False)
        assert_allclose(record(path, f"salinity ~ lag + {term}", "--method", "m")["coef"], expected)


@pytest.mark.parametrize(
    "term", ["I(2 * north - north)", "I(north == 1)", "I(north == 'yes')", "north"]
)
def test_labelled_stata_numbers_are_numbers_in_arithmetic(record, table, term):
    path, data = table[0].with_suffix(".dta"), table[1].assign(north=np.arange(28) % 2)
    data.to_stata(path, value_labels={"north": {0: "no", 1: "yes"}})
    expected = rxp.fit("salinity ~ lag + north", data).coef
    assert_allclose(record(path, f"salinity ~ lag + {term}")["coef"], expected)


def test_case_weights_and_an_offset(record, table):
    path, data = table
    result = record(path, "salinity ~ discharge + offset(lag)", "--case-weights", "w")
    expected = rxp.fit_mm(data.discharge, data.salinity - data.lag, case_weights=data.w)
    assert_allclose(result["fitted"], expected.fitted + data.lag)


@pytest.fixture
def firms(tmp_path):
    """A panel whose firms are codes, of which 1 and 01 differ."""
    data = panel_table(levels=60, rows=5)
    codes = data.index // 5
    data = data.assign(firm=["0" * (j % 2) + str(j // 2) for j in codes], half=codes // 30)
    data.to_csv(tmp_path / "firms.csv", index=False)
    return tmp_path / "firms.csv", data


def test_absorbed_effects(run, record, firms):
    (path, data), formula = firms, "y ~ a + b | firm + year"
    fit, result = rxp.fit(formula, data), record(path, formula, "--bootstrap", 20)
    assert_allclose(result["stderr"], fit.stderr)
    assert_allclose(result["bootstrap"]["stderr"], rxp.bootstrap(fit, replicates=20).stderr, 1e-6)
    assert result["effects"]["firm"]["levels"] == fit.effects["firm"].index.tolist()
    assert_allclose(result["effects"]["year"]["values"], fit.effects["year"])
    status, out, _ = run("fit", path, formula, "--bootstrap", 20, "--bootstrap-scheme", "cluster")
    assert status == 0 and "firm (60 levels), year (5 levels)" in out
    status, _, err = run("fit", path, formula, "--method", "s")
    assert status != 0 and "--method mm" in err


def test_groups(run, record, firms):
    path, data = firms
    fit = rxp.fit("y ~ a + b", data, by=["half", "year"])
    arguments = path, "y ~ a + b", "--by", "half", "--by", "year", "--bootstrap", 10
    result = record(*arguments)
    assert result["members"] == [list(member) for member in fit.members]
    assert result["status"] == ["CONVERGED"] * 10 and result["rows"] == list(range(1, 301))
    assert_allclose(result["coef"], fit.coef)
    assert_allclose(result["residuals"], fit.residuals)
    assert np.shape(result["bootstrap"]["conf_int"]) == (10, 3, 2)
    status, out, _ = run("fit", *arguments)
    assert status == 0 and out.count("1, 2004: b") == 2
    assert run("fit", path, "y ~ a", "--by", "firm")[1].count(": a ") == 60
    assert "no --plot" in run("fit", *arguments, "--plot", "a.png")[2]
