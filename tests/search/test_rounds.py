"""A search takes the rounds that its data need, and tells of a rival optimum."""

import numpy as np
import plain
import pytest
from support import assert_close, cautioned, contaminated, host, kinds, load

import robust_xp as rxp
from robust_xp._maths.linalg import conjugate_gradients
from robust_xp._search import rounds

ignoring_cautions = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")


@pytest.fixture
def searched(monkeypatch):
    """The members and the trials of each round."""
    seen, one_round = [], rounds.one_round

    def noted(members, known, search, *others, **options):
        seen.append((len(members.mostly_singular), search.trials))
        return one_round(members, known, search, *others, **options)

    monkeypatch.setattr(rounds, "one_round", noted)
    return seen


def test_easy_data_take_one_round_and_hard_data_more(searched):
    rxp.fit_s(*contaminated(100, 3))
    assert len(searched) == 1
    rxp.fit_s(*load("toxicity"))
    assert len(searched) > 2


def test_trials_that_are_given_are_one_round_of_that_many(searched):
    fit = rxp.fit_s(*load("toxicity"), trials=37)
    assert searched == [(1, 37)]
    assert "Search        37 trials" in fit.summary()


def heavy_tailed_batch(members, n=30, k=4):
    rng = np.random.default_rng(5)
    X = rng.standard_t(3, size=(members, n, k))
    return X, X.sum(axis=-1) + rng.standard_t(1.5, size=(members, n))


def test_later_rounds_are_run_only_for_the_members_in_doubt(searched):
    rxp.fit_s(*heavy_tailed_batch(60))
    sizes = [members for members, _ in searched]
    assert sizes[0] == 60 and len(sizes) > 2
    assert 0 < sizes[-1] < sizes[1] < 60


@ignoring_cautions
@pytest.mark.parametrize("estimator", [rxp.fit_m, rxp.fit_s, rxp.fit_mm, rxp.fit_smdm])
def test_members_that_take_different_paths_equal_their_single_fits(estimator):
    X, y = heavy_tailed_batch(40)
    X[::3, :, 0] = np.arange(30) < 3  # A rare level, of which one row is bad
    y[::3, 0] += 40
    X[1::7, 5, 1] = -9999.0
    batch = estimator(X, y)
    for member in range(40):
        single = estimator(X[member], y[member])
        assert_close(batch.scale[member], single.scale, 1e-6)
        assert_close(batch.coef[member], single.coef, 1e-5, 1e-6)


def test_a_short_round_withstands_nearly_half_the_rows():
    rng = np.random.default_rng(0)
    X, bad = rng.normal(size=(200, 200, 4)), np.arange(200) < 84
    y = X.sum(axis=-1) + 0.1 * rng.normal(size=(200, 200))
    X[:, bad, 0] += 10
    y[:, bad] -= 50 + 10 * rng.normal(size=(200, 84))
    assert np.max(np.abs(rxp.fit_s(X, y).coef[:, 1:] - 1)) < 0.2


@ignoring_cautions
def test_a_wide_model_reaches_the_optimum_of_its_good_rows():
    X, y = contaminated(1500, 110, share=0.2, leverage=8.0)
    fit = rxp.fit_s(X, y - 30 * (np.arange(1500) < 300))
    assert fit.outliers()[:300].all() and np.max(np.abs(fit.coef - 1)) < 0.5
    assert_close(fit.scale, plain.s_scale(fit.residuals, 111))


def test_conjugate_gradients_solve_a_system_in_as_many_steps_as_it_has_rows():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(2, 3, 20, 5)), rng.normal(size=(2, 3, 5))
    right[0, 0] = 0
    gram = root.mT @ root
    found = conjugate_gradients(lambda x: (gram @ x[..., None])[..., 0], right, 5)
    assert_close(found, np.linalg.solve(gram, right[..., None])[..., 0], 1e-8)


def two_lines(first_share, seed=0):
    """Rows lie along y = x or along y = 6 − 2x, and the rest are scattered."""
    rng = np.random.default_rng(seed)
    x, row = rng.uniform(0, 4, 200), np.arange(200) / 200
    noise = np.tile(0.2 * rng.normal(size=100), 2)
    x[100:] = x[:100]
    return x, np.where(row < first_share, x, 6 - 2 * x) + noise


def test_two_lines_that_fit_equally_well_get_the_caution():
    fit = cautioned(rxp.fit_mm, *two_lines(0.5))
    (rival,) = (caution for caution in fit.cautions if caution.kind == "rival optimum")
    there = float(rival.split(" is ")[1].split(" there")[0])
    name = rival.split(" is ")[0].rsplit("(", 1)[1]
    lines = {"const": (0, 6), "x1": (1, -2)}[name]
    assert_close(sorted([there, fit.coef[fit.names.index(name)]]), sorted(lines), 0, 0.4)


@ignoring_cautions
def test_the_caution_is_given_on_every_library(eager_xp):
    x, y = two_lines(0.5)
    fit = rxp.fit_mm(eager_xp.asarray(x), eager_xp.asarray(y))
    assert "rival optimum" in kinds(fit)
    assert_close(host(fit.scale), rxp.fit_mm(x, y).scale)


@ignoring_cautions
def test_a_rival_that_the_later_stages_lead_to_the_same_fit_gets_no_caution():
    """SMDM's larger scale takes in both lines, from either start."""
    fit = rxp.fit_smdm(*two_lines(0.5))
    assert_close(fit.coef, [3, -0.5], 0, 0.1)
    assert "rival optimum" not in kinds(fit)


@ignoring_cautions
def test_a_clear_majority_has_no_rival():
    assert "rival optimum" not in kinds(rxp.fit_mm(*two_lines(0.6)))


@ignoring_cautions
@pytest.mark.parametrize("shape", [(30, 2), (100, 5), (400, 10)])
def test_clean_data_have_no_rival(shape):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(100, *shape))
    assert "rival optimum" not in kinds(rxp.fit_mm(X, rng.normal(size=X.shape[:2])))


@ignoring_cautions
def test_the_caution_of_a_batch_names_the_member():
    X, y = (np.stack(parts) for parts in zip(two_lines(0.7), two_lines(0.5), strict=True))
    (rival,) = (c for c in rxp.fit_mm(X[..., None], y).cautions if c.kind == "rival optimum")
    assert "1 of 2" in rival
