"""Each caution is a warning, a line of the summary and an entry of the JSON."""

import json
import pickle
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from support import ESTIMATORS, assert_close, cautioned, contaminated, host, load

import robust_xp as rxp
from robust_xp._cautions.table import CAUTIONS
from robust_xp._command import main

every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)


def noisier_group(seed=0, members=()):
    group = np.repeat([0.0, 1.0], [90, 10])
    return group, np.random.default_rng(seed).normal(size=(*members, 100)) * (1 + 9 * group)


@every_estimator
def test_an_exact_fit_has_no_z_or_p_values_but_has_converged(eager_xp, estimator):
    x = np.arange(20.0)
    fit = cautioned(eager_xp.fit, estimator, x, np.where(x == 3, 900, 2 + x))
    (caution,) = fit.cautions
    assert caution.startswith("exact fit")
    assert host(fit.converged)
    tests = fit.zvalues, fit.pvalues, fit.stats.rn2_pvalue, fit.wald_test([0, 1]).pvalue
    assert all(np.isnan(host(values)).all() for values in tests)


def test_a_derivative_outside_jit_has_no_cautions():
    def slope(y):
        fit = rxp.fit_m(np.arange(8.0), y, loss="logistic", scale=1.0)
        assert bool(fit.cautions) == isinstance(y, np.ndarray)
        return fit.coef[1]

    y = np.sin(np.arange(8.0))
    assert_close(jax.value_and_grad(slope)(y)[0], slope(y))


def test_a_batch_warns_once_with_a_count():
    X, y = contaminated()
    (caution,) = cautioned(rxp.fit_mm, X, np.stack([y, X[:, 0], 2 * X[:, 1]])).cautions
    assert caution.startswith("exact fit in 2 of 3 fits")


def test_a_noisier_group_is_local_breakdown(xp):
    fit = cautioned(xp.fit, rxp.fit_mm, *noisier_group(), cov="sandwich")
    rejected = host(fit.outliers())[90:].sum()
    (caution,) = fit.cautions
    assert caution.startswith("local breakdown")
    assert f"level x1 ({rejected} of 10 rows)" in caution


@pytest.mark.parametrize("rotated", [False, True])
def test_every_broken_group_is_found(rotated):
    group, y = noisier_group(members=(200,))
    rng = np.random.default_rng(1)
    coding = rng.normal(size=(3, 3)) if rotated else np.eye(3)
    X = np.c_[group, rng.normal(size=(100, 2))] @ coding
    fit = cautioned(rxp.fit_mm, X, y)
    broken = (fit.outliers()[:, 90:].sum(axis=1) >= 5).sum()
    assert broken > 180
    assert fit.cautions[0].startswith(f"local breakdown in {broken} of 200 fits")


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x + g - 1", "y ~ x + C(g, contr.poly)"])
@pytest.mark.parametrize("level", ["ash", "elm"])
@pytest.mark.parametrize("n", [120, 6000])
def test_a_formula_fit_names_the_level(formula, level, n):
    rng = np.random.default_rng(0)
    g = rng.choice(["fir", "oak", "yew"], n).astype(object)
    g[:24] = ["ash", "elm"] * 12
    y = rng.normal(size=n) * np.where(g == level, 50, 1)
    fit = cautioned(rxp.fit, formula, pd.DataFrame({"y": y, "g": g, "x": rng.normal(size=n)}))
    (caution,) = fit.cautions
    assert re.search(rf"the level (g|C\(g, contr.poly\)) = {level}", caution)
    assert f"({fit.outliers()[g == level].sum()} of 12 rows)" in caution


def test_several_broken_levels_are_all_named():
    y = np.random.default_rng(0).normal(size=100)
    y[:48] = 1e10
    fit = cautioned(rxp.fit, "y ~ g", {"y": y, "g": np.repeat(list("abcdefghij"), 10)})
    assert all(f"g = {level}" in fit.cautions[0] for level in "fghij")


def test_a_rare_direction_that_is_no_level():
    rng = np.random.default_rng(0)
    dose = np.where(np.arange(200) < 15, rng.uniform(1, 4, size=200), 0)
    y = rng.normal(size=200) * np.where(dose > 0, 40, 1)
    fit = cautioned(rxp.fit_mm, np.c_[rng.normal(size=200), dose], y, cov="sandwich")
    assert "the level x2" in fit.cautions[0]


@pytest.mark.parametrize("leverage", [10, 300, 1e4])
def test_leverage_points_are_no_local_breakdown(leverage):
    X, y = contaminated(200, share=0.3, leverage=leverage)
    y[:60] -= leverage
    (caution,) = cautioned(rxp.fit_mm, X, y).cautions
    assert caution.startswith("rejected leverage points")
    assert cautioned(rxp.fit_mm, X, y, cov="sandwich").cautions == ()
    assert cautioned(rxp.fit_mm, *load("hbk"), cov="sandwich").cautions == ()


@every_estimator
@pytest.mark.parametrize("k", [1, 4])
def test_clean_data_get_no_caution(estimator, k):
    rng = np.random.default_rng(k)
    X = rng.normal(size=(100, 20 * (k + 1), k))
    y = X.sum(axis=-1) + rng.normal(size=X.shape[:-1])
    with warnings.catch_warnings(action="ignore"):
        assert sum(bool(estimator(*member).cautions) for member in zip(X, y, strict=True)) < 2


def absent_groups():
    """Three responses with means 20, 21 and 23; the second lacks group A, the third group B."""
    group = np.repeat([0, 1, 2], 6)
    y = np.array([20, 21, 23])[group] + 0.2 * np.random.default_rng(0).normal(size=(3, 18))
    y[1, group == 0] = y[2, group == 1] = np.nan
    return np.eye(3)[group, 1:], y


def test_what_dropped_rows_leave_undetermined_is_nan(xp):
    fit = cautioned(xp.fit, rxp.fit_mm, *absent_groups(), missing="drop")
    assert "cannot determine const, x1 in 1 of 3 fits" in fit.cautions[0]
    assert_close(fit.coef, [[20, 1, 3], [np.nan, np.nan, 0], [20, 0, 3]], 0, atol=0.3)
    assert np.isnan(host(fit.stderr)[1]).all()
    expected = np.array([[20, 21, 23], [np.nan, 21, 23], [20, np.nan, 23]])
    groups = xp.asarray(np.eye(3)[:, 1:])
    assert_close(fit.predict(groups), expected, 0, atol=0.3)
    assert_close(host(fit.predict_interval(groups))[..., 0], expected, 0, atol=0.6)
    assert_close(host(fit.fitted)[:, ::6], expected, 0, atol=0.3)


def test_an_undetermined_coefficient_has_no_test_and_no_bootstrap():
    X, y = absent_groups()
    fit = cautioned(rxp.fit_mm, X, y[1], missing="drop")
    assert np.isnan(fit.wald_test([0, 1, 0]).pvalue)
    draws = rxp.bootstrap(fit, replicates=50, method="fast", scheme="wild")
    assert np.isnan(draws.stderr).all()
    assert np.isnan(draws.conf_int()).all()


@pytest.mark.parametrize("units", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_aliased_column_names_the_coefficients_that_it_changes(units, dtype):
    X, y = contaminated(share=0)
    X = (units * np.c_[X, X[:, 0] - 2 * X[:, 2], np.zeros(60)]).astype(dtype)
    fit = cautioned(rxp.fit_mm, X, y.astype(dtype))
    assert "changes the meaning of x1, x3, which" in fit.cautions[0]
    new = X[:4].copy()
    new[0, :4] *= 1000
    new[1, 3] += 0.1 * units
    new[2, 4] = 1e-3 * units
    assert np.isnan(fit.predict(new)).tolist() == [False, True, True, False]


def test_an_empty_cell_has_no_prediction():
    cells = pd.DataFrame({"u": list("aabb"), "v": list("cdcd")})
    data = cells.iloc[np.repeat([1, 2, 3], 8)].assign(y=np.random.default_rng(0).normal(size=24))
    fit = cautioned(rxp.fit, "y ~ u * v", data, method="m")
    assert "changes the meaning of" in fit.cautions[0]
    assert np.isnan(fit.predict(cells)).tolist() == [True, False, False, False]


def test_scikit_learn_warns_of_predictions_that_the_data_do_not_determine():
    X, y = absent_groups()
    with pytest.warns(rxp.FitWarning, match="aliased"):
        model = rxp.sklearn.RobustRegressor().fit(X[6:], y[1, 6:])
    assert np.isfinite(model.predict(X[6:])).all()
    with pytest.warns(rxp.FitWarning, match="do not determine 6 of these"):
        model.predict(X)


def test_inside_a_trace_there_are_none():
    seen = []

    def fitting(x, y):
        fit = rxp.fit_m(x, y)
        seen.append(fit.cautions)
        return fit

    fit = jax.jit(fitting)(*noisier_group())
    assert seen == [()]
    assert fit.cautions[0].startswith("local breakdown")


def test_the_json_lists_them(tmp_path, capsys):
    group, y = noisier_group()
    pd.DataFrame({"y": y, "group": group}).to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), "y ~ group", "--json"]) == 0
    output = capsys.readouterr()
    (caution,) = json.loads(output.out)["cautions"]
    assert caution.startswith("local breakdown")
    assert caution in output.err


def test_a_stored_caution_keeps_its_kind():
    fit = cautioned(rxp.fit, "y ~ x*x + I(2 * x)", dict(zip("xy", noisier_group(), strict=True)))
    for cautions in (
        pickle.loads(pickle.dumps(fit)).cautions,
        pickle.loads(pickle.dumps(fit.cautions)),
    ):
        assert cautions == fit.cautions
        assert [own.kind for own in cautions][:2] == ["idle product", "aliased column"]


def test_the_manual_lists_every_kind():
    page = (Path(__file__).parents[2] / "docs" / "trouble.md").read_text(encoding="utf-8")
    listed = set(re.findall(r'`"([a-z ]+)"`', page.partition("## Cautions")[2]))
    assert {kind.name for kind in CAUTIONS} <= listed


def test_groups_name_their_own_columns():
    columns = [f"x{j}" for j in range(7)]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(1600, 8)), columns=[*columns, "y"])
    table["g"] = np.arange(1600) // 200
    for group in range(8):
        table.loc[table.g == group, columns[group % 7]] = 0
    found = cautioned(rxp.fit, "y ~ .", table, by="g", method="m").cautions
    assert [own.partition(": zero")[0] for own in found] == [
        "in 2 of 8 groups (0, 7), as in the first: aliased column x0",
        *(f"in 1 of 8 groups ({j}): aliased column x{j}" for j in (1, 2, 3)),
        "in 3 of 8 groups (4, 5, 6), each in its own way, as in the first: aliased column x4",
    ]
    assert {own.kind for own in found} == {"aliased column"}


def test_rejected_leverage_points_with_absorbed_effects():
    x, noise = np.random.default_rng(0).normal(size=(2, 600))
    x, y, level = np.where(np.arange(600) % 20, x, 60), x + noise, np.arange(600) // 10
    fit, weighted = (
        cautioned(rxp.fit_mm, x, y, absorb=level, cov=c) for c in ("type1", "weighted")
    )
    (caution,) = fit.cautions
    factor = float(re.search(r"up to ([\d.]+) times", caution)[1])
    assert_close(factor, weighted.stderr[0] / fit.stderr[0], 0.05)
