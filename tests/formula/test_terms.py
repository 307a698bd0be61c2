"""Terms that are easily misread, against the same columns made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose
from support import assert_same_fit

import robust_xp as rxp

N = 80


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"x": rng.uniform(1, 5, N), "z": rng.uniform(1, 2, N)})
    frame = frame.assign(g=np.resize(list("abcd"), N), p=rng.random(N) < 0.5, q=frame.z > 1.5)
    return frame.assign(y=9 + 2 * frame.x + frame.z + rng.normal(size=N))


def fit(formula, data, **options):
    return rxp.fit(formula, data, method="m", loss="huber", **options)


def by_hand(columns, y, **options):
    X = np.column_stack(columns).astype(float)
    return rxp.fit_m(X, np.asarray(y, dtype=float), loss="huber", **options)


LEFT_SIDES = {
    "y - z": lambda d: d.y - d.z,
    "(y-z)": lambda d: d.y - d.z,
    "y + z": lambda d: d.y + d.z,
    "y * z": lambda d: d.y * d.z,
    "log(y) - log(z)": lambda d: np.log(d.y / d.z),
    "100 * (y - z) / z": lambda d: 100 * (d.y - d.z) / d.z,
    "-y": lambda d: -d.y,
    "y - 1": lambda d: d.y - 1,
    "y / 1e-3": lambda d: d.y * 1000,
    "1 + y^2": lambda d: 1 + d.y**2,
    "yield - `net.z`": lambda d: d.y - d.z,
    "y + p + q": lambda d: d.y + d.p + d.q,
}


@pytest.mark.parametrize("left", LEFT_SIDES)
def test_the_left_side_is_arithmetic(data, left):
    ours = fit(f"{left} ~ x", data.assign(**{"yield": data.y, "net.z": data.z}))
    assert_same_fit(ours, by_hand([data.x], LEFT_SIDES[left](data)))


def test_the_dot_leaves_out_all_of_the_left_side(data):
    assert fit("y - z ~ .", data[["x", "y", "z"]]).names == ("const", "x")


def test_an_offset_has_the_coefficient_one(data):
    data.loc[3, "z"] = np.nan
    ours, rest = fit("y ~ x + offset(2 * z) + offset(log(x))", data), data.drop(3)
    offset = 2 * rest.z + np.log(rest.x)
    theirs = by_hand([rest.x], rest.y - offset)
    assert_same_fit(ours, theirs)
    assert_allclose(np.delete(ours.fitted, 3), theirs.fitted + offset)
    assert_allclose(ours.fitted + ours.residuals, data.y.where(data.z.notna()))
    stored = pickle.loads(pickle.dumps(ours))
    assert_allclose(stored.predict(data[:5]), ours.fitted[:5])
    ends = theirs.predict_interval(rest.x[:2].to_numpy()) + offset[:2].to_numpy()[:, None]
    assert_allclose(ours.predict_interval(rest[:2]), ends)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x - offset(z)", "must be added"),
        ("y ~ x * offset(z)", "a term by itself"),
        ("y ~ I(2 * offset(z))", "a term by itself"),
        ("y ~ x + offset(poly(z, 2))", "must be one column"),
        ("y:z ~ x", "cannot parse"),
        ("1 ~ x", "names no column"),
        (" ~ x", "a response, a ~ and"),
        ("y ~ ns(x, df=5000)", "the limit is 1,000"),
        ("y ~ ns(x, knots=[9])", "strictly between"),
        ("y ~ lag(x, g)", "name the groups with by="),
    ],
)
def test_a_misplaced_term_names_the_cause(data, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, data)


def test_the_callers_own_names_come_before_the_newer_functions(data):
    factor, offset = 2.0, 1.0  # noqa: F841

    def diff(a, b):
        return a - b

    ours = rxp.fit(
        "y ~ I(factor * x) + log(z + offset) + diff(p * 1, z) + factor(g)", data, method="m"
    )
    dummies = [data.g == level for level in "bcd"]
    X = np.column_stack([2 * data.x, np.log(data.z + 1), diff(data.p, data.z), *dummies])
    assert_same_fit(ours, rxp.fit_m(X, data.y.to_numpy()))


@pytest.mark.parametrize("term", ["factor(k)", "as.factor(k)", "factor(k, levels=[0, 1, 2])"])
def test_factor_is_a_category(data, term):
    data["k"] = np.arange(N) % 3
    assert_same_fit(fit(f"y ~ {term}", data), by_hand([data.k == 1, data.k == 2], data.y))


@pytest.mark.parametrize(
    ("term", "x", "basis"),
    [
        (
            "ns(x, df=3)",
            [-3, 4, 16, 35],
            [
                [0.20692106697261, -0.54551917656415, 0.338598109591543],
                [-0.12467817966757, 0.37636341522749, -0.233604878417062],
                [0.47540326199578, 0.39252820656838, -0.090841371161563],
                [-0.64735614307932, 0.47939346811820, 1.167962674961120],
            ],
        ),
        (
            "0 + ns(x, knots=5, boundary_knots=(2, 20), intercept=True)",
            [1, 7, 29],
            [
                [-0.54489549948667, 0.61995780543267, -0.33815880296328],
                [0.30711322132143, 0.43205043277924, -0.17090517433301],
                [-0.98199189310360, 0.37574305705457, 1.61323105978841],
            ],
        ),
    ],
)
def test_natural_splines_against_r(term, x, basis):
    data = {"x": [1, 2, 4, 7, 11, 16, 22, 29], "y": [3, 1, 4, 1, 5, 9, 2, 6]}
    ours = fit(f"y ~ {term}", data)
    constant = ours.coef[0] if len(ours.coef) > 3 else 0
    assert_allclose(ours.predict({"x": x}), constant + basis @ ours.coef[-3:], rtol=1e-10)


@pytest.mark.parametrize("term", ["cr(x, df=4)", "cc(x, df=4)", "cr(x, df=4) * g"])
def test_a_spline_that_spans_the_constant_is_not_aliased(data, term):
    ours, without = fit(f"y ~ {term}", data), fit(f"y ~ 0 + {term}", data)
    assert len(ours.names) == len(without.names)
    assert_allclose(ours.predict(data[:9]), without.fitted[:9])


COUNTED = {
    "I(p + q)": lambda d: 1 * d.p + d.q,
    "I(p - q)": lambda d: 1 * d.p - d.q,
    "I(np.add(p, q) + p.add(q))": lambda d: 2 * d.p + 2 * d.q,
    "log1p(p)": lambda d: np.log(2) * d.p,
    "I(-p)": lambda d: -1 * d.p,
    "I((x > 2) + (x > 3) + (g == 'a'))": lambda d: 1 * (d.x > 2) + (d.x > 3) + (d.g == "a"),
    "I(p * q + (p | q) + ~p)": lambda d: 1 * d.p * d.q + (d.p | d.q) + ~d.p,
    "log(1 + p + q)": lambda d: np.log(1 + d.p + d.q),
    "sqrt(p + q)": lambda d: np.sqrt(1 * d.p + d.q),
}


@pytest.mark.parametrize("term", COUNTED)
def test_truth_values_are_counted(data, term):
    assert_same_fit(fit(f"y ~ {term}", data), by_hand([COUNTED[term](data)], data.y))


@pytest.mark.parametrize("kind", ["int16", "float32"])
@pytest.mark.parametrize("terms", ["I(year**2)", "I(year**2) + I(year**3)", "square", "year:g + g"])
def test_float32_loses_no_column(data, kind, terms):
    data["year"] = (2000 + np.arange(N) // 2 % 21 * (1 if "g" not in terms else 0.25)).astype(kind)
    data = data.assign(y=data.y.astype("float32"), square=(data.year * 1.0).astype("float32") ** 2)
    ours = fit(f"y ~ year + {terms}", data)
    wide = fit(f"y ~ year + {terms}", data.astype(dict.fromkeys(["y", "year", "square"], float)))
    assert not ours.aliased.any()
    assert_allclose(ours.fitted, wide.fitted, rtol=1e-4)


def test_the_rounding_of_a_stored_sum_is_no_signal(data):
    single = data[["x", "z", "y"]].astype("float32")
    with pytest.warns(rxp.FitWarning, match="aliased column total.*float32"):
        fit("y ~ x + z + total", single.assign(total=single.x + single.z))


def test_a_product_with_itself_gets_a_caution(data):
    with pytest.warns(rxp.FitWarning, match=r"x\*x is just x"):
        assert "I(x**2)" in fit("y ~ x + x*x", data).summary()


def standardised(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / np.std(x))",
        "I(x / x.iloc[0])",
        "I(x > x.median())",
        "log(x / max(x))",
        "I(x.clip(upper=x.quantile(0.8)))",
        "I(gaps.fillna(gaps.mean()))",
        "pd.cut(x, x.quantile([0, 0.5, 1]), include_lowest=True)",
        "I(x * np.ones(len(x)))",
        "I(g.map({'a': 1, 'b': 2, 'c': 4, 'd': 8}))",
        "center(x - x.min())",
    ],
)
def test_what_a_term_learnt_is_kept_for_new_rows(data, term):
    data["gaps"] = data.x.where(data.index != 6)
    ours = pickle.loads(pickle.dumps(rxp.fit(f"y ~ {term}", data, method="m")))
    assert_allclose(ours.predict(data[5:9]), ours.fitted[5:9])
    assert_allclose(ours.predict(data[6:7]), ours.fitted[6:7])


@pytest.mark.parametrize(
    "term",
    [
        "pd.qcut(x, 3, labels=False)",
        "pd.cut(x, 3)",
        "I(x.rank())",
        "I(x.cumsum())",
        "standardised(x)",
        "standardised(lag(x))",
        "I(x - x.groupby(g).transform('mean'))",
        "I(x / len(x))",
        "I(gaps.ffill())",
        "I(g.astype('category').cat.codes)",
    ],
)
def test_a_term_that_cannot_be_repeated_predicts_only_its_own_table(data, term):
    data["gaps"] = data.x.where(data.index != 61)
    data = data.sort_values("g", kind="stable").reset_index(drop=True)[::-1]
    ours = rxp.fit(f"y ~ {term}", data, method="m")
    assert_allclose(ours.predict(data), ours.fitted)
    with pytest.raises(ValueError, match="depends on the other rows"):
        ours.predict(data[:6])


def test_levels_of_the_index_are_terms_and_groups(data):
    data["t"] = np.arange(N) // 4
    panel = data.set_index(["g", "t"])
    for formula in ("y ~ x + t + g", "y ~ C(g) + I(t**2)", "y ~ x:t"):
        ours = fit(formula, panel, cov="cluster", groups="t")
        assert_same_fit(ours, fit(formula, data, cov="cluster", groups="t"))
        assert_allclose(ours.predict(panel[:3]), ours.fitted[:3])
    assert fit("y ~ .", panel[["y", "x"]]).names == ("const", "x")


def test_a_number_of_the_callers_beside_a_level_of_its_name_gets_a_caution(data):
    t, panel = 3, data.rename_axis("t")
    with pytest.warns(rxp.FitWarning, match="t is your variable"):
        ours = rxp.fit("y ~ I(x * t)", panel, method="m")
    assert_same_fit(ours, rxp.fit_m(t * data.x, data.y))


@pytest.mark.parametrize("first", [True, False])
def test_a_constant_of_statsmodels_is_the_constant(data, first):
    import statsmodels.api as sm

    X, plain = sm.add_constant(data[["x"]], prepend=first), rxp.fit_mm(data.x, data.y)
    ours = rxp.fit_mm(X, data.y)
    assert ours.names == tuple(X)
    assert_allclose(ours.coef[:: 1 if first else -1], plain.coef)
    assert_allclose(ours.stats.r2, plain.stats.r2)
    for new in (X[:3], data[:3], X.to_numpy()[:3]):
        assert_allclose(ours.predict(new), plain.fitted[:3])
    assert_same_fit(rxp.fit("y ~ .", X.assign(y=data.y)), plain)


def test_another_column_named_const_keeps_its_name(data):
    assert rxp.fit_mm(data[["x"]].assign(const=data.z), data.y).names == ("Intercept", "x", "const")


NAMES = [f"x{j}" for j in range(30)]


@pytest.mark.parametrize(
    "terms",
    [
        f"({' + '.join(NAMES)})**6",
        "*".join(NAMES),
        "(.)**3",
        "(.):(.):(.):(.)",
        " + ".join(f"C(k):{name}" for name in NAMES),
        "bs(x0, df=40):bs(x1, df=40)",
    ],
    ids=lambda terms: terms[:12],
)
def test_a_formula_past_the_limit_is_refused_before_it_is_expanded(terms):
    data = pd.DataFrame(np.random.default_rng(0).random((200, 30)), columns=NAMES)
    with pytest.raises(ValueError, match="the limit is 1,000"):
        fit(f"y ~ {terms}", data.assign(y=data.x0, k=np.arange(200) % 50))


@pytest.mark.parametrize(
    "terms", ["(x0 + x1 + x2 + x3)**3", "(x2 + x0:x1)*(x3 + x0) - x3", "(x3 + x1 + x0)^2:x2"]
)
def test_the_terms_are_those_of_formulaic(terms):
    data = pd.DataFrame(np.random.default_rng(0).random((200, 30)), columns=NAMES)
    assert fit(f"x9 ~ {terms}", data).names[1:] == tuple(map(str, Formula(terms)))[1:]


def test_a_high_power_of_few_terms_is_all_their_products():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 30)), columns=NAMES)
    assert len(fit(f"x9 ~ ({' + '.join(NAMES[:5])})**40", data).names) == 2**5
