"""Tables of several fits, made by the real maketables."""

import html
import re
import subprocess
import sys

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from maketables import ETable
from numpy.testing import assert_allclose
from scipy import stats
from support import contaminated

import robust_xp as rxp

# Each name, and the LaTeX that prints it.
AWKWARD = {
    "air_flow": r"air\_flow",
    "R&D, in %": r"R\&D, in \%",
    "$ per kg, in $": r"\$ per kg, in \$",
    "<b>#1</b>": r"\textless{}b\textgreater{}\#1\textless{}/b\textgreater{}",
    r"\input{x}~^": r"\textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{}",
    "debt:equity_1": r"debt:equity\_1",
    "price [US$]": r"price [US\$]",
    "[a] b": "{}[a] b",
}


@pytest.fixture(scope="module")
def stackloss():
    return rxp.datasets.load("stackloss")


def cells(table):
    return table.df.droplevel(0).rename(index=str.strip).map(lambda cell: " ".join(cell.split()))


def latex_stubs(table, **options):
    rows = [line for line in table.make("tex", **options).splitlines() if line.endswith(r"\\")]
    columns = [re.split(r"(?<!\\)&", row) for row in rows]
    return [row[0].strip() for row in columns]


def test_beside_least_squares(stackloss):
    X = sm.add_constant(stackloss.drop(columns="stack_loss"))
    m = rxp.fit_m(X, stackloss.stack_loss)
    lts = rxp.fit("stack_loss ~ air_flow", stackloss, method="lts")
    table = ETable([sm.OLS(stackloss.stack_loss, X).fit(), m, lts])
    assert list(table.df.columns.get_level_values(0)) == ["stack_loss"] * 3
    found = cells(table)
    # SAS prints 0.9276 (0.1077) and a scale of 2.2819.
    assert found.loc["air_flow"].tolist()[:2] == ["0.716*** (0.135)", "0.928*** (0.108)"]
    assert found.loc["Scale"].tolist()[:2] == ["-", "2.282"]
    assert found.loc["acid_conc"].iloc[2] == ""
    assert found.loc["Observations"].tolist() == ["21"] * 3
    assert found.loc["Estimator"].tolist() == ["-", "M", "LTS"]
    assert found.loc["R²"].iloc[1] == f"{m.stats.r2:.3f}"


def test_the_first_table_of_a_process_whatever_was_imported_first():
    program = """
import robust_xp as rxp
fit = rxp.fit("stack_loss ~ air_flow", rxp.datasets.load("stackloss"))
import maketables
print(maketables.ETable([fit], labels={}, model_heads=["MM"]).make("tex"))
"""
    text = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert r"{stack\_loss}" in text and "Observations & 21" in text


def test_intervals_and_statistics_are_the_fits_own(stackloss):
    fit = rxp.fit("stack_loss ~ .", stackloss, small_sample=True, cov="weighted")
    keys = ["df_resid", "se_type", "rw2", "aic"]
    found = cells(ETable([fit], coef_fmt="ci95l:.9f ci90u:.9f t:.9f p:.9f", model_stats=keys))
    ratio = fit.coef / fit.stderr
    expected = [
        fit.coef - stats.t.ppf(0.975, 17) * fit.stderr,
        fit.coef + stats.t.ppf(0.95, 17) * fit.stderr,
        ratio,
        2 * stats.t.sf(abs(ratio), 17),
    ]
    numbers = np.array([cell.split() for cell in found.iloc[:4, 0]], dtype=float)
    assert_allclose(numbers.T, expected, atol=1e-9)
    assert found.iloc[4:, 0].to_dict() == {
        "df(resid)": "17",
        "S.E. type": "Huber type I, weighted",
        "Rw-squared": f"{fit.stats.rw2:.3f}",
        "AIC": "-",
    }


def test_on_every_backend(xp):
    X, y = contaminated()
    expected = ETable([rxp.fit_m(X, y)]).df
    pd.testing.assert_frame_equal(ETable([xp.fit(rxp.fit_m, X, y)]).df, expected)


def test_absorbed_effects_and_an_aliased_column():
    X, y = contaminated(240, 1)
    data = pd.DataFrame({"y": y, "x": X[:, 0], "firm_id": np.arange(240) % 60})
    data["size"] = np.sin(data.firm_id)
    with pytest.warns(rxp.FitWarning, match="aliased"):
        panel = rxp.fit("y ~ x + size | firm_id", data)
    table = ETable([panel, rxp.fit("y ~ x", data)], model_stats=["n_clusters"])
    found = cells(table)
    assert found.loc["size"].tolist() == ["- (-)", ""]
    assert found.loc["firm_id"].tolist() == ["x", "-"]
    assert found.loc["Clusters"].tolist() == ["60", "-"]
    assert r"firm\_id" in latex_stubs(table)


@pytest.mark.parametrize("by_formula", [False, True])
def test_names_stay_text(by_formula, tmp_path):
    X, y = contaminated(200, len(AWKWARD))
    X, y = pd.DataFrame(X, columns=list(AWKWARD)), pd.Series(y, name="cost_in_%")
    fit = rxp.fit("`cost_in_%` ~ .", X.join(y)) if by_formula else rxp.fit_mm(X, y)
    table = ETable([fit], drop="const")
    assert latex_stubs(table)[2 : 2 + len(AWKWARD)] == list(AWKWARD.values())
    assert r"{cost\_in\_\%}" in table.make("tex")
    table.save("tex", str(tmp_path / "table.tex"), show=False)
    assert r"R\&D" in (tmp_path / "table.tex").read_text()

    page = table.make("gt").as_raw_html()
    assert all(html.escape(name) in page for name in [*AWKWARD, y.name]) and "<b>" not in page
    table.save("docx", str(tmp_path / "table.docx"), show=False)
    rows = docx.Document(tmp_path / "table.docx").tables[0].rows
    assert [row.cells[0].text.strip() for row in rows[2 : 2 + len(AWKWARD)]] == list(AWKWARD)


def test_terms_and_levels_stay_text_and_the_users_own_latex_stays_latex():
    X, y = contaminated(200, 2)
    levels = np.resize(["0", "10%", "a_b, c&d", "x\ny"], 200)
    data = pd.DataFrame({"y": y, "x_1": X[:, 0], "x_2": X[:, 1], "my_g": levels})
    fit = rxp.fit("y ~ x_1 + C(my_g) + x_1:x_2 + poly(x_2, 2)", data)
    assert latex_stubs(ETable([fit]))[3:10] == [
        r"x\_1",
        r"my\_g=10\%",
        r"my\_g=a\_b, c\&d",
        r"my\_g=x\textbackslash{}ny",
        r"poly(x\_2, 2)[1]",
        r"poly(x\_2, 2)[2]",
        r"x\_1 $\times$ x\_2",
    ]
    table = ETable([fit], labels={"x_1": "$x_1$"}, tab_label="tab:x_1")
    assert r"$x_1$ $\times$ x\_2" in latex_stubs(table)
    assert r"\label{tab:x_1}" in table.make("tex")


def test_a_batch_is_refused(stackloss):
    with pytest.raises(ValueError, match="this is a batch"):
        ETable([rxp.fit_m(stackloss.air_flow, stackloss[["stack_loss", "acid_conc"]])])


def test_a_table_without_a_fit_is_left_alone():
    X, y = contaminated(60, 2)
    data = pd.DataFrame({"x_1": X[:, 0], "z": X[:, 1], "y": y})
    other = ETable([sm.OLS(data.y, data[["z"]]).fit()], labels={"z": "$a + x_1 + b$"})
    writer, ours = ETable._output_tex, ETable([rxp.fit("y ~ x_1", data)])
    assert r"x\_1" in ours.make("tex") and "$a + x_1 + b$" in other.make("tex")
    assert ETable._output_tex is writer and "_output_tex" not in vars(ETable)
    later = ETable([rxp.fit("y ~ z", data)], labels={"z": "$a + x_1 + b$"})
    assert "$a + x_1 + b$" in later.make("tex")
