"""What cov="hac" and the block bootstrap make of the order and the number of the rows."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close, cautioned, host

import robust_xp as rxp

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 600))
SERIES = pd.DataFrame({"x": X, "y": Y}, pd.date_range("2000", periods=600, name="day"))
PANEL = pd.DataFrame(
    {"x": X, "y": Y, "firm": np.arange(600) // 60, "year": 1950 + np.arange(600) % 60}
)
DISORDERED = {
    "same time comes more than once": PANEL,
    "of another firm": PANEL.set_index(["firm", "year"]),
    "runs backwards": SERIES.sample(frac=1, random_state=0),
    "a gap in time": SERIES.drop(SERIES.index[100:200]),
}


@pytest.mark.parametrize(("message", "table"), DISORDERED.items())
def test_rows_that_are_no_time_series_get_a_caution(message, table):
    fits = [cautioned(rxp.fit, "y ~ x", table, cov="hac")]
    if table is not PANEL:
        fits.append(cautioned(rxp.fit_mm, table.x, table.y, cov="hac"))
    for (caution,) in (fit.cautions for fit in fits):
        assert caution.kind == "time order" and message in caution
    with pytest.warns(rxp.FitWarning, match=f"the block bootstrap.*{message}"):
        rxp.bootstrap(rxp.fit("y ~ x", table), scheme="block", method="fast", replicates=9)


CLOCKS = {
    "a count": lambda t: {"t": t},
    "a count and years": lambda t: {"t": t, "year": 1950 + t // 12},
    "months and years": lambda t: {"Month": t % 12 + 1, "Year": 1950 + t // 12},
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_the_time_may_be_a_count_or_several_columns(clock):
    def cautions(t):
        table = pd.DataFrame({"x": X, "y": Y, **clock(t)})
        return cautioned(rxp.fit, "y ~ x", table, cov="hac").cautions

    assert cautions(np.arange(600)) == ()
    assert "same time comes more than once" in cautions(np.arange(600) % 60)[0]
    assert "runs backwards" in cautions(np.random.default_rng(0).permutation(600))[0]


def test_a_duration_or_a_season_is_not_the_time():
    rng, rows = np.random.default_rng(0), np.arange(600)
    others = {"time": rng.integers(0, 30, 600), "t": rows % 2, "period": rows // 200}
    for name, values in (others | {"month": rows % 12}).items():
        table = pd.DataFrame({"x": X, "y": Y, name: values})
        assert cautioned(rxp.fit, "y ~ x", table, cov="hac").cautions == ()


def test_what_is_one_series_gets_none():
    gaps = SERIES.assign(y=SERIES.y.mask(np.arange(600) % 7 == 0))
    for table in (SERIES, SERIES[::-1], gaps, PANEL.assign(y=PANEL.y.where(PANEL.firm == 3))):
        assert cautioned(rxp.fit, "y ~ x", table, cov="hac").cautions == ()
    for table in (PANEL.sort_values("year"), PANEL.set_index(["firm", "year"])):
        assert cautioned(rxp.fit, "y ~ x", table, cov="hac", by="firm").cautions == ()
    shuffled = cautioned(
        rxp.fit, "y ~ x", PANEL.sample(frac=1, random_state=0), cov="hac", by="firm"
    )
    assert "runs backwards" in shuffled.cautions[0]


def test_each_member_has_the_lags_and_blocks_of_its_own_rows(xp):
    sizes = np.array([30, 130, 600])
    fit = xp.fit(rxp.fit_m, X, Y, weights=1.0 * (np.arange(600) < sizes[:, None]), cov="hac")
    draws = rxp.bootstrap(fit, method="fast", replicates=30)
    assert "to lag 3 to 5" in fit.summary()
    for at, (n, lags, block) in enumerate(zip(sizes, (3, 4, 5), (4, 6, 9), strict=True)):
        alone = rxp.fit_m(X[:n], Y[:n], cov="hac", lags=lags)
        expected = rxp.bootstrap(alone, method="fast", replicates=30, block=block)
        assert_close(host(fit.cov)[at], alone.cov, 1e-6)
        assert_close(host(draws.conf_int(kind="bca"))[at], expected.conf_int(kind="bca"), 1e-5)


def test_blocks_of_their_own_length_on_many_rows():
    rng, sizes = np.random.default_rng(1), np.array([1000, 27_000])
    y = rng.normal(size=900).repeat(30)
    fit = rxp.fit_m(np.zeros((27_000, 0)), y, weights=np.arange(27_000) < sizes[:, None], cov="hac")
    draws = rxp.bootstrap(fit, method="fast", replicates=400)
    for at, block in enumerate((10, 30)):
        expected = rxp.bootstrap(fit, method="fast", replicates=400, block=block)
        assert_close(draws.stderr[at], expected.stderr[at], 0.12)


@pytest.mark.parametrize("jitted", [False, True])
def test_counts_are_rows_for_the_default_lags(jitted):
    counts = np.full(60, 10)
    expected = rxp.fit_m(X[:60].repeat(10), Y[:60].repeat(10), cov="hac").cov

    def cov(counts):
        return rxp.fit_m(X[:60], Y[:60], cov="hac", freq_weights=counts).cov

    assert_close((jax.jit(cov) if jitted else cov)(counts), expected, 1e-6)


def test_lags_beyond_the_rows_take_no_memory():
    with pytest.raises(ValueError, match="fewer than the 600 rows"):
        rxp.fit_mm(X, Y, cov="hac", lags=10**9, freq_weights=np.ones(600))
    fit = rxp.fit_m(X, Y, cov="hac", lags=10**9, freq_weights=np.full(600, 10**8))
    assert np.isfinite(fit.stderr).all()
