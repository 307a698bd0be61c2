"""Runs in parts, resamples in and out, members with their own resamples, and seeds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_close, contaminated

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore:(?!these):robust_xp.FitWarning")
X, Y = contaminated(72, 2)
ROW = np.arange(72)
GROUPS, STRATA = ROW % 12, ROW % 2
TABLE = pd.DataFrame({"a": X[:, 0], "y": Y, "g": np.where(ROW % 5 < 2, "p", "q")})
DRAWING = [
    {},
    {"strata": STRATA},
    {"scheme": "cluster", "groups": GROUPS},
    {"scheme": "cluster", "groups": GROUPS, "strata": STRATA},
    {"scheme": "block"},
]
SCHEMES = [*DRAWING, {"scheme": "wild"}, {"scheme": "residual"}]


def stored(thing):
    return pickle.loads(pickle.dumps(thing))


def assert_same_draws(found, expected, rtol=1e-12):
    assert_close(found.coef, expected.coef, rtol)
    assert_close(found.scale, expected.scale, rtol)
    for kind in ("bca", "percentile" if expected.zvalues is None else "studentized"):
        assert_close(found.conf_int(kind=kind), expected.conf_int(kind=kind), 100 * rtol)


@pytest.mark.parametrize("how", SCHEMES)
@pytest.mark.parametrize("method", ["refit", "fast"])
def test_parts_in_any_order_make_the_whole(method, how):
    fit = rxp.fit_mm(X, [Y, -Y])
    how = how | {"method": method, "studentize": True, "shared": False, "seed": 5}
    first, even, odd, last = (
        stored(rxp.bootstrap(fit, replicates=own, **how))
        for own in (11, range(12, 29, 2), range(11, 29, 2), range(29, 30))
    )
    whole = odd.join(last).join(first, even)
    assert_same_draws(whole, rxp.bootstrap(fit, replicates=30, **how))
    assert "30 replicates, " in repr(whole) and "(range(12, 29, 2))" in repr(even)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rxp.fit_mm(X, Y, absorb=GROUPS),
        lambda: rxp.fit("y ~ a", TABLE, by="g"),
        lambda: rxp.fit_m(*contaminated(25_000, 1)),
    ],
)
def test_panels_groups_and_many_rows_run_in_parts(make):
    first, rest, whole = (
        rxp.bootstrap(make(), replicates=own, studentize=True) for own in (7, range(7, 12), 12)
    )
    assert_same_draws(stored(first).join(rest), whole, 1e-7)
    assert_close(stored(rest).join(first).counts(), whole.counts(), 0)


def test_a_fit_that_differs_in_its_last_digits_is_the_same_fit():
    first = rxp.bootstrap(rxp.fit_mm(X, Y), replicates=5)
    again = rxp.fit_mm(X * (1 + 2e-16), Y, tol=1e-7)
    assert first.join(rxp.bootstrap(again, replicates=range(5, 9))).coef.shape == (9, 3)


@pytest.mark.parametrize(
    "fit, how, words",
    [
        ({}, {"replicates": range(9, 20)}, "more than one has replicate 9"),
        ({}, {"seed": 1}, "different seeds"),
        ({}, {"method": "refit"}, "the method, which is fast in one and refit in another"),
        ({}, {"studentize": True}, "studentize"),
        ({}, {"shared": False}, "shared"),
        ({}, {"scheme": "pairs", "groups": None}, "the scheme"),
        ({}, {"groups": ROW // 6, "strata": ROW // 36}, "in the groups"),
        ({}, {"strata": ROW % 3}, "different strata"),
        ({"cov": "sandwich"}, {}, "the fit"),
        ({"efficiency": 0.9}, {}, "different fits"),
        ({"y": Y + 0.01 * (ROW == 30)}, {}, "different fits"),
        ({"X": X[::-1], "y": Y[::-1]}, {}, "order of the rows"),
        ({"y": [Y, Y]}, {}, "the shape of the batch"),
    ],
)
def test_what_is_no_part_is_refused(fit, how, words):
    usual = {"method": "fast", "scheme": "cluster", "groups": GROUPS, "strata": STRATA}
    first = rxp.bootstrap(rxp.fit_mm(X, Y), replicates=10, **usual)
    other = rxp.fit_mm(**{"X": X, "y": Y} | fit)
    with pytest.raises(ValueError, match=words):
        first.join(rxp.bootstrap(other, **usual | {"replicates": range(10, 20)} | how))


def test_a_bootstrap_of_an_earlier_release_says_what_it_lacks():
    old = pickle.loads((DATA / "pickles-format-3" / "others.pkl").read_bytes())["bootstrap"]
    assert_close(old.map(lambda b: 2 * b).conf_int(), 2 * old.conf_int())
    with pytest.raises(ValueError, match="stored by an earlier release"):
        old.join(old)
    with pytest.raises(ValueError, match="stored by an earlier release"):
        old.map(np.exp).conf_int(kind="bca")


@pytest.mark.parametrize(
    "replicates", [range(0), range(-1, 5), range(5, 0, -1), range(2**31, 2**32)]
)
def test_numbers_that_make_no_run_are_refused(replicates):
    with pytest.raises(ValueError, match="replicates"):
        rxp.bootstrap(rxp.fit_m(X, Y), replicates=replicates)


ROW_WEIGHTS = [
    {},
    {"weights": ROW % 4},
    {"freq_weights": ROW % 3},
    {"case_weights": ROW % 5 / 2},
]


@pytest.mark.parametrize("weights", ROW_WEIGHTS)
@pytest.mark.parametrize("how", DRAWING)
def test_the_counts_are_those_of_the_replicates(how, weights):
    y, options = np.where(ROW == 7, np.nan, Y), {"loss": "huber", "scale": 1.0, "missing": "drop"}
    fit = rxp.fit_m(X, y, **options, **weights)
    draws = rxp.bootstrap(fit, replicates=range(3, 7), **how)
    counts = stored(draws).counts()
    assert counts.shape == (4, 72) and counts.dtype.kind == "i" and not counts[:, 7].any()
    own = {
        "case_weights": counts * weights.get("case_weights", 1),
        "weights": weights.get("weights"),
    }
    assert_close(draws.coef, rxp.fit_m(X, y, **options, **own).coef, 1e-6)
    for method in ("refit", "fast"):
        with pytest.MonkeyPatch.context() as patch:  # Four replicates say little of the variance.
            patch.setattr("robust_xp._options.replicates.warn", lambda _: None)
            given = rxp.bootstrap(fit, counts=counts, method=method)
        drawn = rxp.bootstrap(fit, replicates=range(3, 7), method=method, **how)
        assert_close(given.coef, drawn.coef, 1e-9)
    assert given.scheme == "given"


@pytest.mark.parametrize(
    "make",
    [
        lambda: rxp.fit_mm(X, Y, groups=GROUPS),
        lambda: rxp.fit_mm(X, Y, absorb=[GROUPS, ROW // 24]),
        lambda: rxp.fit("y ~ a", TABLE, by="g"),
        lambda: rxp.fit_m(X, [Y, np.where(ROW < 9, np.nan, Y)], missing="drop"),
    ],
)
@pytest.mark.parametrize("shared", [True, False])
def test_counts_that_are_read_can_be_given(make, shared):
    fit = make()
    drawn = rxp.bootstrap(fit, replicates=20, shared=shared, studentize=True)
    counts = drawn.counts()
    first = rxp.bootstrap(fit, counts=counts[..., :8, :], studentize=True)
    rest = rxp.bootstrap(fit, counts=counts[..., 8:, :], replicates=range(8, 20), studentize=True)
    given = stored(rest).join(first)
    assert_same_draws(given, drawn, 1e-7)
    assert_close(given.counts(), counts, 0)


def test_a_double_bootstrap_takes_the_counts_as_frequency_weights():
    outer = rxp.bootstrap(rxp.fit_m(X, Y, loss="huber"), replicates=6)
    refits = rxp.fit_m(X, Y, loss="huber", freq_weights=outer.counts())
    assert_close(refits.coef, outer.coef, 1e-6)
    inner = rxp.bootstrap(refits, replicates=10, shared=False).counts()
    assert (inner.sum(axis=-1) == 72).all()
    assert not inner.sum(axis=1)[outer.counts() == 0].any()


def test_replicate_weights_need_not_be_whole():
    weights = np.random.default_rng(0).exponential(size=(30, 72))
    cases, options = 1 + ROW % 4, {"loss": "huber", "scale": 1.0}
    fit = rxp.fit_m(X, Y, case_weights=cases, **options)
    expected = rxp.fit_m(X, Y, case_weights=cases * weights, **options).coef
    assert_close(rxp.bootstrap(fit, counts=weights).coef, expected, 1e-6)
    with pytest.raises(ValueError, match="divide the replicate weights by the case weights"):
        rxp.bootstrap(fit, counts=weights * cases / 2.5)


@pytest.mark.parametrize(
    "counts, words",
    [(1 - np.eye(72), "variance of 0.014"), (np.tile([0, 0, 1], (5, 24)), "0.333 times")],
)
def test_counts_that_are_no_bootstrap_get_a_warning(counts, words):
    with pytest.warns(rxp.FitWarning, match=words):
        rxp.bootstrap(rxp.fit_m(X, Y), counts=counts)


@pytest.mark.parametrize(
    "how, words",
    [
        ({"counts": np.ones((72, 5))}, "transpose it"),
        ({"counts": pd.DataFrame(np.ones((72, 72)))}, "a row for each replicate"),
        ({"counts": np.ones(72)}, r"shape \(replicates, 72\)"),
        ({"counts": -np.ones((5, 72))}, "not negative"),
        ({"counts": np.full((5, 72), np.nan)}, "finite"),
        ({"replicates": 2000}, "counts has 5 replicates"),
        ({"scheme": "pairs"}, "scheme has no use"),
        ({"shared": False}, "shared=False has no use"),
        ({"counts": np.tile(ROW // 36 * 2, (5, 1))}, "the same for all rows of each"),
    ],
)
def test_counts_that_do_not_fit_are_refused(how, words):
    with pytest.raises(ValueError, match=words):
        rxp.bootstrap(rxp.fit_m(X, Y, absorb=GROUPS), **{"counts": np.ones((5, 72))} | how)


def test_a_scheme_that_keeps_the_rows_has_no_counts():
    with pytest.raises(ValueError, match="has no counts"):
        rxp.bootstrap(rxp.fit_m(X, Y), scheme="wild", replicates=5).counts()


@pytest.mark.parametrize("how", SCHEMES)
def test_members_that_do_not_share_have_independent_resamples(how):
    fit, how = rxp.fit_m(X, [Y] * 300), how | {"method": "fast", "replicates": 200}
    shared, own = (rxp.bootstrap(fit, shared=shared, **how) for shared in (True, False))
    assert np.ptp(shared.coef, axis=0).max() < 1e-9
    departures = own.coef[..., 1] - own.coef[..., 1].mean()
    # Means over members, and over replicates, vary as those of independent draws do.
    assert_close(departures.mean(axis=0).std() * 300**0.5, departures.std(), 0.2)
    assert_close(departures.mean(axis=1).std() * 200**0.5, departures.std(), 0.2)


def test_own_resamples_depend_only_on_the_position_of_the_member():
    few, many = (
        rxp.bootstrap(rxp.fit_m(X, [Y] * members), replicates=9, shared=False)
        for members in (3, 200)
    )
    assert_close(many.coef[:3], few.coef, 1e-10)
    assert many.counts().shape == (200, 9, 72)
    assert_close(many.member(150).counts(), many.counts()[150], 0)


SEEDED = [
    lambda seed: rxp.bootstrap(rxp.fit_m(X, Y), replicates=5, seed=seed).coef,
    lambda seed: rxp.bootstrap(rxp.fit("y ~ a", TABLE, by="g"), replicates=5, seed=seed).coef,
    lambda seed: rxp.fit_m(X, [Y, Y**2]).bootstrap_test("x1 = 1", seed=seed).pvalue,
    lambda seed: rxp.fit_lts(X, Y, trials=1, refine=0, seed=seed)._result.seed,
]


@pytest.mark.parametrize("work", SEEDED)
def test_a_generator_moves_on_and_a_seed_sequence_does_not(work):
    rng, sequence = np.random.default_rng(3), np.random.SeedSequence(3)
    first = work(rng)
    assert np.array_equal(first, work(np.random.default_rng(3)))
    assert not np.array_equal(first, work(rng))
    assert np.array_equal(work(sequence), work(sequence))
    assert not np.array_equal(*map(work, sequence.spawn(2)))


def test_all_groups_get_the_one_seed_that_a_generator_gives():
    table = TABLE.assign(g=ROW < 15)
    fit = rxp.fit("y ~ a", table, by="g", seed=np.random.default_rng(0))
    assert len({tuple(pack.fit.seed) for pack in fit._groups.packs}) == 1 < len(fit._groups.packs)
