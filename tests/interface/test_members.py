"""One member of a batch, as a single fit or bootstrap."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import ALL_ESTIMATORS, assert_close, assert_same_fit, contaminated, host

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
X, Y = contaminated(90, 2)
ROW = np.arange(90)
TABLE = pd.DataFrame(
    {"a": X[:, 0], "b": X[:, 1], "y": Y, "kind": ROW % 3, "firm": ROW % 4, "w": 1 + ROW % 3},
    index=100 + ROW,
).assign(g=np.repeat(["p", "q", "r"], [26, 30, 34])[np.random.default_rng(0).permutation(90)])
TABLE.loc[TABLE.g == "q", "kind"] %= 2
TABLE.loc[105, "y"] = np.nan


def assert_like_single(found, expected):
    assert_same_fit(found, expected, 1e-6)
    assert found.names == expected.names and found.cautions == expected.cautions
    assert found.members is None
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), atol=1e-6)
    assert_close(found.stats.r2, expected.stats.r2, 1e-6)
    fitted, alone = (rxp.bootstrap(fit, replicates=5).coef for fit in (found, expected))
    assert_close(fitted, alone, 1e-5)


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_a_member_is_its_own_fit(estimator):
    y = np.stack([Y, -Y, Y + X[:, 0], Y**2, 2 * Y, Y[::-1]]).reshape(2, 3, 90)
    member = estimator(X, y, cov="sandwich").member((1, -2))
    single = estimator(X, y[1, 1], cov="sandwich")
    assert_like_single(pickle.loads(pickle.dumps(member)), single)
    assert member.summary() == single.summary()


def test_a_member_of_a_batch_of_panels():
    options = {"absorb": [ROW % 9, ROW // 30], "loss": "huber"}
    member, single = rxp.fit_m(X, [Y, Y**2], **options).member(1), rxp.fit_m(X, Y**2, **options)
    assert_like_single(member, single)
    for found, expected in zip(member.effects.values(), single.effects.values(), strict=True):
        pd.testing.assert_series_equal(found, expected)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ a + offset(b)", {}),
        ("y ~ a + C(kind)", {"weights": "w"}),
        ("y ~ scale(a) + I(b**2)", {"groups": "firm"}),
        ("y ~ a | firm", {"method": "m"}),
    ],
)
def test_a_group_is_its_own_fit(formula, options):
    fit = rxp.fit(formula, TABLE, by="g", **options)
    draws = rxp.bootstrap(fit, replicates=6)
    for label, own in TABLE.groupby("g"):
        member, single = fit.member(label), rxp.fit(formula, own, **options)
        assert_like_single(member, single)
        assert member.summary() == single.summary()
        assert_close(member.predict(own), single.predict(own), 1e-6)
        found, expected = draws.member(label), rxp.bootstrap(single, replicates=6)
        assert found.names == expected.names
        assert_close(found.coef, expected.coef, 1e-5)
        assert_close(found.counts(), expected.counts(), 0)


def test_a_group_can_be_plotted_as_its_own_fit_is():
    formula = "y ~ a + I(b**2) + C(firm)"
    fits = rxp.fit(formula, TABLE, by="g").member("r"), rxp.fit(formula, TABLE.query("g == 'r'"))
    found, expected = (
        np.concatenate(
            [own.get_offsets() for ax in rxp.plot.diagnostics(fit).axes for own in ax.collections]
        )
        for fit in fits
    )
    plt.close("all")
    assert_close(found, expected, 1e-5)


def test_labels_and_positions():
    fit = rxp.fit_m(TABLE.a, TABLE[["b", "w"]])
    draws = pickle.loads(pickle.dumps(rxp.bootstrap(fit, replicates=5)))
    for key in ("w", 1, -1, np.int64(1), np.array(1)):
        assert_close(fit.member(key).coef, fit.coef[1], 0)
        assert_close(draws.member(key).coef, draws.coef[1], 0)
    assert "Robust regression of w" in fit.member("w").summary()
    with pytest.raises(KeyError, match="no member is labelled 'z'; the labels are b, w"):
        fit.member("z")


def test_a_number_is_a_label_wherever_it_could_be_one():
    years, codes = (rxp.fit("y ~ a", TABLE, by=first + TABLE.firm % 2) for first in (1990, 1))
    for member in (years.member(1991), years.member(1), codes.member(2)):
        assert_close(member.coef, years.coef[1], 0)
    with pytest.raises(KeyError, match=r"give fit.members\[i\]"):
        codes.member(0)


def test_groups_of_two_columns_have_tuples_for_labels():
    fit = rxp.fit("y ~ a", TABLE.assign(odd=ROW % 2), by=["g", "odd"])
    for key in (("q", 1), 3):
        assert_close(fit.member(key).coef, fit.coef[3], 0)


def test_a_member_that_failed_can_be_looked_at():
    member = rxp.fit_m(X, [Y, np.full(90, np.nan)]).member(1)
    assert member.status == rxp.Status.INVALID and "Robust regression" in member.summary()


@pytest.mark.parametrize(
    "y, key, error, words",
    [
        (Y, 0, ValueError, "single fit"),
        ([Y, Y], 2, IndexError, "no member at position 2"),
        ([Y, Y], "a", TypeError, "give a position"),
        ([Y, Y], True, TypeError, "give a position"),
        ([[Y, Y]], 0, ValueError, "a tuple of 2"),
    ],
)
def test_a_key_that_names_no_member_is_refused(y, key, error, words):
    with pytest.raises(error, match=words):
        rxp.fit_m(X, y).member(key)


def test_a_member_stays_in_its_library(xp):
    fit = xp.fit(rxp.fit_m, X, np.stack([Y, -Y]))
    member = fit.member(1)
    assert type(member.coef) is type(fit.coef)
    assert_close(member.residuals, host(fit.residuals)[1], 0)


def test_a_member_of_data_that_have_changed_is_refused():
    large = np.random.default_rng(0).normal(size=(300, 1500, 10))
    fit = rxp.fit_m(large, large[..., 0] ** 3, max_iter=1)
    member, before = fit.member(7), large[7].copy()
    large += 1
    assert_close(member._result.data.X, before, 0)
    with pytest.raises(ValueError, match="data have changed"):
        fit.member(7)
