"""Properties of any call, however its features are combined. A new feature joins `Call`."""

import pickle
from dataclasses import dataclass, replace
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import assert_close, cautioned, examples, kinds

import robust_xp as rxp
from robust_xp._interface import sources

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
N, WEIGHTS = 240, ("weights", "freq_weights", "case_weights")
LABELS = {
    "small": lambda codes: pd.array(codes, "Int64"),
    "long": lambda codes: pd.array(10**17 - codes, "Int64"),
    "text": lambda codes: pd.array([f"{99 - code} a_b" for code in codes], "string"),
    "categories": lambda codes: pd.Categorical(
        codes.astype(str), np.arange(99, -1, -1).astype(str)
    ),
    "dates": lambda codes: pd.Timestamp("2020") + pd.to_timedelta(7 * codes % 101, "D"),
}
LIBRARIES = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "stream": lambda table: pa.Table.from_pandas(table, preserve_index=False).to_reader(50),
    "lists": lambda table: table.astype(object).where(table.notna(), None).to_dict("list"),
}
INDEXES = {
    "positions": lambda n: pd.RangeIndex(n),
    "reversed": lambda n: pd.RangeIndex(n)[::-1],
    "repeated": lambda n: pd.Index([f"row {j // 2}" for j in range(n)]),
}


@dataclass(frozen=True)
class Call:
    seed: int
    method: str
    terms: str
    absorb: str
    by: bool
    batch: bool
    """Whether there are two sets of weights."""
    weights: str | None
    missing: tuple[str, ...]
    """The columns that have gaps."""
    cov: str | None
    groups: tuple[str, ...]
    small_sample: bool | str
    dtype: str
    labels: str
    library: str
    index: str

    def table(self):
        """Its last 40 rows are complete, and each group has all the levels of `kind`."""
        rng, row = np.random.default_rng(self.seed), np.arange(N)
        codes = {"site": row % 2, "firm": row // 12, "year": row // 2 % 6}
        x, z, noise = rng.normal(size=(3, N))
        y = (
            1
            + x
            - z
            + np.sin(codes["firm"]) * bool(self.absorb)
            + 0.5 * noise
            + 20 * (row % 23 == 0)
        )
        numbers = {"y": y, "x": x, "z": z, "w": rng.uniform(0.5, 2, N), "w2": rng.uniform(1, 3, N)}
        if self.weights == "freq_weights":
            numbers |= {name: np.ceil(numbers[name]) for name in ("w", "w2")}
        table = pd.DataFrame(numbers).astype(self.dtype)
        table = table.assign(**{name: LABELS[self.labels](own) for name, own in codes.items()})
        table["kind"] = np.array(list("uvw"))[rng.permutation(N) % 3]
        for name in self.missing:
            table[name] = table[name].mask(np.isin(row, rng.choice(N - 40, 4)))
        return table.set_axis(INDEXES[self.index](N))

    def fit(self, table, check=lambda function, *given, **more: function(*given, **more), **more):
        options = {"method": self.method, "small_sample": self.small_sample, **more}
        options |= {"loss": "huber"} if self.method == "m" else {}
        options |= {"cov": self.cov} if self.cov else {}
        options |= {"groups": list(self.groups)} if self.groups else {}
        options |= {"by": "site"} if self.by else {}
        if self.weights:
            options[self.weights] = table[["w", "w2"]].to_numpy(float).T if self.batch else "w"
        formula = f"y ~ {self.terms}" + f" | {self.absorb}" * bool(self.absorb)
        return check(rxp.fit, formula, LIBRARIES[self.library](table), **options)

    @property
    def depends_on_order(self):
        """An MM fit with absorbed effects starts from pairs of neighbouring rows."""
        return self.cov == "hac" or (bool(self.absorb) and self.method == "mm")


@st.composite
def calls(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    method = one_of("mm", "m", "s", "smdm", "lts", "ols")
    absorb = one_of("", "firm", "firm + year") if method in ("m", "mm", "ols") else ""
    cov = one_of(None, "type1", "type2", "weighted", "sandwich", "cluster", "jackknife", "hac")
    cov = None if absorb and cov == "hac" else cov
    ways = [("firm",), ("firm", "year")]
    groups = one_of(*{None: [(), *ways], "cluster": ways, "jackknife": [(), *ways]}.get(cov, [()]))
    by, weights = draw(st.booleans()), one_of(None, *WEIGHTS)
    effective = ("effective",) * (bool(groups) or cov in ("sandwich", "jackknife"))
    columns = st.sampled_from(["y", "x", "kind", "firm", "site", "w"])
    return Call(
        seed=draw(st.integers(0, 999)),
        method=method,
        terms=one_of(
            "x + z", "x + kind", "scale(x) + I(z > 0)", "x + z + I(x - z)", "x + offset(z)"
        ),
        absorb=absorb,
        by=by,
        batch=bool(weights) and not by and draw(st.booleans()),
        weights=weights,
        missing=tuple(draw(st.lists(columns, max_size=3, unique=True))),
        cov=cov,
        groups=groups,
        small_sample=one_of(False, True, *effective),
        dtype=one_of("float64", "float32"),
        labels=one_of(*LABELS),
        library=one_of(*LIBRARIES),
        index=one_of(*INDEXES),
    )


def values(fit, at=...):
    found = {name: getattr(fit, name) for name in ("coef", "scale", "stderr", "pvalues", "n_obs")}
    return {name: np.asarray(own)[at] for name, own in found.items()}


def assert_same(found, expected):
    for name, own in expected.items():
        assert_close(found[name], own, 1e-5, atol=1e-7)


def assume_one_optimum(*fits):
    """A search of other subsamples may end at a neighbouring optimum, whose scale is near."""
    first, second = (np.sort(np.ravel((fit.raw_fit or fit.s_fit or fit).scale)) for fit in fits)
    assert_close(first, second, 0.02)
    assume(fits[0].method in ("m", "ols") or np.allclose(first, second, 1e-8, 0))


@given(calls())
@examples(40)
def test_a_fit_warns_of_its_cautions_predicts_its_rows_and_is_stored_whole(call):
    table = call.table()
    fit = call.fit(table, cautioned)
    assert fit.converged.all()
    stored = pickle.loads(pickle.dumps(fit))
    assert_same(values(stored), values(fit))
    assert (stored.summary(), kinds(stored)) == (fit.summary(), kinds(fit))
    used = fit.robust_weights > 0
    for own in (fit, stored):
        predicted = own.predict(LIBRARIES[call.library](table))
        assert_close(predicted[used], fit.fitted[used], 1e-8, atol=1e-8)
    assert_close(
        fit.fitted + fit.residuals, np.where(np.isnan(fit.residuals), np.nan, table.y), 1e-8
    )


@given(calls(), st.sampled_from(list(LABELS)), st.sampled_from(list(LIBRARIES)))
@examples(25)
def test_the_names_of_labels_and_the_library_do_not_matter(call, labels, library):
    other = replace(call, labels=labels, library=library, index="positions")
    fit, renamed = call.fit(call.table()), other.fit(other.table())
    assume(not call.depends_on_order or call.cov == "hac")
    places = ...
    if call.by:
        sites = [pd.Index(LABELS[own.labels](np.arange(2))) for own in (call, other)]
        places = [
            own.members.get_indexer(site) for own, site in zip((fit, renamed), sites, strict=True)
        ]
    at, other_at = (..., ...) if places is ... else places
    assert_same(values(renamed, other_at), values(fit, at))
    assert_close(renamed.residuals, fit.residuals, 1e-5, atol=1e-7)


@given(calls())
@examples(25)
def test_it_does_not_matter_where_the_rows_are(call):
    """On disk, or for groups on Dask's workers."""
    call = replace(call, library="pandas", index="positions")
    table = call.table()
    expected = call.fit(table)
    with mock.patch.object(sources, "FEW_ROWS", 0):
        if call.by:
            found = call.fit(dd.from_pandas(table, 3))
        else:
            found = replace(call, library="stream").fit(table)
    assume_one_optimum(found, expected)
    assert_same(values(found), values(expected))
    assert_close(found.residuals, expected.residuals, 1e-5, atol=1e-6)
    assert kinds(found) == kinds(expected)


@given(calls())
@examples(25)
def test_the_order_of_the_rows_does_not_matter(call):
    assume(not call.depends_on_order)
    table, order = call.table(), np.random.default_rng(call.seed).permutation(N)
    fit, shuffled = call.fit(table), call.fit(table.iloc[order])
    assume_one_optimum(fit, shuffled)
    assert_same(values(shuffled), values(fit))
    assert_close(shuffled.residuals, fit.residuals[..., order], 1e-5, atol=1e-6)
    assert kinds(shuffled) == kinds(fit)


@given(calls())
@examples(25)
def test_a_member_is_its_single_fit(call):
    call = call if call.batch else replace(call, by=True)
    table, single = call.table(), replace(call, by=False, batch=False)
    fit = call.fit(table)
    if call.batch:
        at, alone = 1, single.fit(table.assign(w=table.w2))
    else:
        rows = (table.site == table.site.iloc[-1]).fillna(False).to_numpy(bool)
        at, alone = fit.members.get_loc(table.site.iloc[-1]), single.fit(table[rows])
        assert_close(fit.residuals[rows], alone.residuals, 1e-5, atol=1e-6)
    assert_same(values(fit, at), values(alone))
    assert fit.n_dropped[at] == alone.n_dropped
    assert set(kinds(alone)) <= set(kinds(fit))


@given(calls())
@examples(15)
def test_a_fit_that_starts_from_itself_stays_there_and_so_does_its_predictor(call):
    """With absorbed effects the start is only the slopes, which do not settle an MM fit."""
    assume(call.method not in ("lts", "ols") and not (call.absorb and call.method == "mm"))
    call, table = replace(call, by=False), call.table()
    fit = call.fit(table)
    again = call.fit(table, start=fit, **{"trials": 0} if call.method != "m" else {})
    assert_same(values(again), values(fit))
    assert kinds(again) == kinds(fit)
    if not call.absorb and np.isfinite(fit.coef).all():
        used, predicted = fit.robust_weights > 0, fit.predictor()(LIBRARIES[call.library](table))
        assert_close(predicted[used], fit.fitted[used], 1e-8, atol=1e-8)


@given(calls(), st.sampled_from(WEIGHTS))
@examples(25)
def test_a_dropped_row_is_one_of_weight_zero_and_one_that_is_absent(call, kind):
    call = replace(call, weights=call.weights or kind)
    table, gone = call.table(), np.arange(N) % 7 == 3
    dropped = call.fit(table.assign(y=table.y.mask(gone)))
    weightless = call.fit(
        table.assign(w=table.w.mask(gone, 0), w2=table.w2.mask(gone, 0), y=table.y + 9 * gone)
    )
    assert_same(values(weightless), values(dropped))
    assert kinds(weightless) == kinds(dropped)
    assert_same(values(call.fit(table, sample=~gone)), values(dropped))
    if not (call.absorb and call.method == "mm"):
        absent = call.fit(table[~gone])
        assume_one_optimum(absent, dropped)
        assert_same(values(absent), values(dropped))


@given(calls())
@examples(20)
def test_a_window_is_the_fit_of_its_rows_and_gives_its_answers(call):
    call = replace(call, batch=False, by=False, library="pandas", index="positions")
    table = call.table()
    fit, alone = call.fit(table, window=N - 24, step=12), call.fit(table[24:])
    assert_same(values(fit, -1), values(alone))
    assert_close(fit.residuals[-1], alone.residuals, 1e-5, atol=1e-6)
    assert set(kinds(alone)) <= set(kinds(fit))
    for answer in (lambda own: own.estimate(), lambda own: own.margins("x")):
        assert_close(answer(fit).loc[N - 1], answer(alone), 1e-4, atol=1e-6)
