"""For each safeguard and threshold of the solvers, a problem that goes wrong without it.

Each was found by taking the safeguard out, and running thousands of problems. A limit lies between
the figure with it and the figure without. If a change elsewhere breaks a case, try other seeds of
its family, with and without the safeguard: if none needs it any more, remove it.
"""

from collections import Counter

import numpy as np
import plain
import pytest
from problems import (
    a_few_heavy_rows,
    any_loss,
    codes_in_odd_columns,
    contaminated_panel,
    evenly_spoilt_panel,
    few_trials,
    heavy_tails,
    large_leverage_cluster,
    leverage_cluster,
    long_panel,
    many_rows,
    missing_value_codes,
    mostly_exact_panel,
    one_of_many,
    pairs_of_rows,
    panel_of_pairs,
    poor_start,
    rare_levels,
    real,
    rows_on_a_plane,
    short_panel,
    small_levels,
    tiny_tolerance,
    very_many_rows,
)
from support import assert_close, kinds, with_constant

import robust_xp as rxp
from robust_xp import fit_lts, fit_m, fit_mm, fit_s, fit_smdm
from robust_xp._preparation.design import Design, RawDesign

pytestmark = pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")


def cases(names, table):
    return pytest.mark.parametrize(f"estimator, family, seed{names}", table.values(), ids=table)


def fitted(estimator, family, seed):
    problem = family(seed)
    return estimator(problem.X, problem.y, **problem.options)


CONVERGING = {
    "a step that raised the loss is taken back": (fit_m, any_loss, 272),
    "reweighting is taken to be slow": (fit_mm, heavy_tails, 111),
    "a step within rounding ends a descent": (fit_mm, rows_on_a_plane, 10),
    "a flat scale equation ends a descent": (fit_mm, rows_on_a_plane, 2),
    "a relaxed scale recovers": (fit_m, any_loss, 208),
    "the MAD about zero serves a poor start": (fit_m, poor_start, 24),
    "lost levels are sought before convergence": (fit_m, small_levels, 271),
    "a candidate's scale rises slowly": (fit_mm, rows_on_a_plane, 223),
    "a fit with weight far beyond its fences is refused": (fit_mm, missing_value_codes, 9),
    "huge values are squared in wider units": (fit_mm, missing_value_codes, 258),
    "a level near a saddle is damped": (fit_m, long_panel, 4),
    "effects are taken out of distant rows anew": (fit_mm, short_panel, 18),
    "distant rows add rounding errors": (fit_mm, short_panel, 33),
    "distant rows count less in sweeping": (fit_mm, short_panel, 76),
}


@cases("", CONVERGING)
def test_the_fit_converges(estimator, family, seed):
    assert fitted(estimator, family, seed).converged


FOLLOWING = {
    "lost levels are rescued": (fit_m, small_levels, 118, 3),
    "a rescue must not harm the other rows": (fit_m, missing_value_codes, 439, 3),
    "half samples are fitted": (fit_s, leverage_cluster, 9, 3),
    "long rows keep the search in float64": (fit_mm, missing_value_codes, 923, 3),
    "a winner is challenged again, and loses a tie": (fit_s, small_levels, 89, 3),
    "a level's move is a long one, and may be tentative": (fit_s, small_levels, 225, 3),
    "sums of losses tie within a margin": (fit_s, small_levels, 85, 10),
    "of tied positions the nearest is tried": (fit_mm, small_levels, 605, 3),
    "a scale that broke down on the sample is not used": (fit_mm, many_rows, 60, 1),
    "a sample may have too many outliers": (fit_mm, many_rows, 20, 1),
    "a sample needs enough rows of each level": (fit_mm, rare_levels, 0, 3),
    "rare rows have weight in the sample": (fit_mm, rare_levels, 43, 3),
    "fences are tried repeatedly, and on weak evidence": (fit_mm, missing_value_codes, 257, 3),
    "an exact fit yields only to a far smaller scale": (fit_m, missing_value_codes, 146, 5),
    "a column without a gap gets a fence": (fit_mm, missing_value_codes, 759, 3),
    "the tail of a peak is no gap": (fit_mm, missing_value_codes, 2127, 5),
    "a z of four is clear": (fit_mm, missing_value_codes, 289, 3),
    "shared codes are no rounding errors": (fit_mm, missing_value_codes, 219, 1),
    "only the largest z count": (fit_mm, codes_in_odd_columns, 419, 1),
    "rejected distant rows are fenced off": (fit_mm, missing_value_codes, 165, 3),
    "a sparse column's spread ignores its codes": (fit_mm, codes_in_odd_columns, 4, 1),
    "a fence may leave columns aliased": (fit_mm, missing_value_codes, 300, 3),
}


@cases(", most", FOLLOWING)
def test_the_fit_follows_the_good_rows(estimator, family, seed, most):
    errors = fitted(estimator, family, seed).fitted - family(seed).truth
    assert np.nanmax(np.abs(errors)) < most


LEAST_SCALES = {
    "refinement is over-relaxed, and close fits are ranked in float64": (
        fit_s,
        real,
        "Ecdat/USPS",
        1.35,
    ),
    "semifinalists differ": (fit_s, real, "Stat2Data/CO2Germany", 7.51),
    "nonsingular subsamples are built": (fit_s, real, "DAAG/races2000", 0.029),
    "long rows are scaled down in subsamples": (fit_s, real, "tidyr/world_bank_pop", 1.53),
    "few rows per coefficient get more trials": (fit_s, real, "Stat2Data/FGByDistance", 0.02),
    "rare levels are always sought, in every direction": (fit_s, real, "AER/Grunfeld", 51.3),
    "half samples shrink long points": (fit_s, leverage_cluster, 69, 1.372),
    "half samples clip their projections": (fit_s, large_leverage_cluster, 96, 2.2),
    "the scale allows for the step's own gain": (fit_s, rows_on_a_plane, 160, 0.0037),
    "a reweighted finalist may yet fall far": (fit_s, one_of_many, 915, 1.584),
    "trimmed optima are perturbed": (fit_lts, real, "tidyr/world_bank_pop", 0.345),
    "some thousand rows are trimmed whole": (fit_lts, real, "mlmRev/guPrenat", 0.05475),
    "a level may move between two rows": (fit_lts, real, "openintro/mlb_players_18", 4.59),
    "codes with an effect need a larger z": (fit_mm, missing_value_codes, 110, 1.11),
    "a panel's start takes several sweeps": (fit_mm, contaminated_panel, 77, 2.5),
    "distant pairs count less in a panel's start": (fit_mm, contaminated_panel, 13, 1.3),
    "a panel has several pairings": (fit_mm, contaminated_panel, 31, 1.2),
    "most differences may be rejected": (fit_mm, evenly_spoilt_panel, 17, 5),
    "a spoilt level of two counts as one outlier": (fit_mm, evenly_spoilt_panel, 28, 5),
    "a panel's scale rises slowly": (fit_mm, short_panel, 85, 2),
}


@cases(", most", LEAST_SCALES)
def test_the_least_known_scale_is_reached(estimator, family, seed, most):
    fit = fitted(estimator, family, seed)
    assert np.all((fit.raw_fit if estimator is fit_lts else fit).scale < most)


def test_distant_rows_count_less_in_the_search_of_a_panel():
    assert abs(fitted(fit_mm, contaminated_panel, 82).coef[0] - 1) < 0.3


def test_the_m_stage_reaches_the_root_that_reweighting_does():
    X, y, _, _ = real("openintro/mlb_players_18")
    fit, design = fit_mm(X, y), with_constant(X)
    expected = plain.reweight(design, y, "bisquare", 4.684, float(fit.scale), fit.s_fit.coef)[0]
    assert_close(fit.fitted, design @ expected, 0, atol=0.01 * fit.scale)


EXACT = {
    "a scale may rest above rounding": (fit_mm, rows_on_a_plane, 18),
    "a panel's scale is not held while it falls": (fit_m, mostly_exact_panel, 39),
    "effects add rounding errors": (fit_m, mostly_exact_panel, 111),
}


@cases("", EXACT)
def test_an_exact_fit_is_recognised(estimator, family, seed):
    assert fitted(estimator, family, seed).status == rxp.Status.EXACT_FIT


CAUTIONED = {
    "a level that nothing determines": (fit_mm, missing_value_codes, 738, "local breakdown", True),
    "a sample may show under half": (fit_mm, real, "modeldata/taxi", "local breakdown", True),
    "leverage points are no level": (fit_s, leverage_cluster, 45, "local breakdown", False),
    "a level is zero elsewhere": (fit_mm, real, "DAAG/dengue", "local breakdown", False),
    "a fit inside fences wins a tie": (fit_mm, missing_value_codes, 34, "local breakdown", False),
    "a rescue may only come nearer": (fit_m, small_levels, 124, "rejected leverage points", False),
    "effects move to their medians": (fit_m, short_panel, 4, "rejected levels", False),
    "a saddle gives no leverage": (fit_m, panel_of_pairs, 394, "high leverage", False),
}


@cases(", kind, is_due", CAUTIONED)
def test_a_caution_is_given_only_where_due(estimator, family, seed, kind, is_due):
    assert (kind in kinds(fitted(estimator, family, seed))) == is_due


ITERATIONS = {
    "a long Newton step is not taken": (fit_m, any_loss, 143, 35),
    "a rejection brings some damping": (fit_m, any_loss, 385, 32),
    "a rejection does not bring full damping": (fit_m, any_loss, 2578, 50),
    "damping falls with the steps": (fit_m, any_loss, 131, 19),
    "a change of scale is no rise of the loss": (fit_m, any_loss, 3221, 29),
    "rounding is no rise of the loss": (fit_m, tiny_tolerance, 74, 33),
    "a convex loss is relaxed early": (fit_m, any_loss, 33, 135),
    "other losses are relaxed late": (fit_m, small_levels, 126, 85),
    "a median of few rows takes no Newton step": (fit_m, real, "nlme/Glucose2", 65),
    "an M fit has half the Newton radius": (fit_m, any_loss, 369, 37),
    "an S fit has a wide Newton radius": (fit_s, heavy_tails, 10, 4),
    "on very many rows the M stage starts undamped": (fit_mm, very_many_rows, 0, 7),
    "the design scale takes Newton steps": (fit_smdm, heavy_tails, 148, 58),
    "a damped Gram matrix is not reused": (fit_mm, real, "mediation/student", 7),
    "a stale Gram matrix is not reused": (fit_mm, many_rows, 3, 11),
    "a subset's Gram matrix expires": (fit_lts, real, "DAAG/cps1", 18),
    "a settled subset gets a new Gram matrix": (fit_lts, many_rows, 4, 13),
    "an overshoot is not over-relaxed": (fit_lts, many_rows, 0, 23),
    "a rescue ends with steps at the scale": (fit_m, small_levels, 678, 100),
    "a rescue that did not help is given up": (fit_m, small_levels, 78, 85),
    "effects are moved early": (fit_m, short_panel, 52, 24),
    "effects are moved only for a clear gain": (fit_m, long_panel, 0, 10),
    "flat levels are held still": (fit_m, mostly_exact_panel, 27, 35),
    "a panel's scale is relaxed": (fit_m, short_panel, 296, 34),
    "a panel's scale is held in the end": (fit_m, mostly_exact_panel, 129, 150),
}


@cases(", most", ITERATIONS)
def test_few_iterations_are_taken(estimator, family, seed, most):
    assert fitted(estimator, family, seed).n_iter <= most


@pytest.fixture
def work(monkeypatch):
    """Counts the products with X: the calls, and the multiplications (half for float32)."""
    counts = Counter()

    def counting(product):
        def counted(design, operand):
            result = product(design, operand)
            counts["calls"] += 1
            counts["multiplications"] += result.size * operand.shape[-1] * result.itemsize / 8
            return result

        return counted

    for kind in (Design, RawDesign):
        for name in ("fitted", "gram"):
            monkeypatch.setattr(kind, name, counting(getattr(kind, name)))
    return counts


CALLS = {
    "a finalist that cannot win stops": (fit_mm, rows_on_a_plane, 24, 220),
    "also one whose step was rejected": (fit_s, real, "Stat2Data/Gunnels", 76),
    "so does a trimmed one": (fit_lts, many_rows, 1, 210),
    "the same optimum is not challenged again": (fit_mm, real, "lme4/VerbAgg", 165),
    "a tied level moves only nearer": (fit_s, pairs_of_rows, 70, 92),
    "of two equal halves of a level one wins": (fit_m, small_levels, 759, 930),
}
MULTIPLICATIONS = {
    "on many rows the Gram matrix is reused": (fit_mm, many_rows, 7, 2.9e7),
    "but not after a long step": (fit_mm, very_many_rows, 3, 7.2e7),
    "a rare dummy leaves the search in float32": (fit_s, rare_levels, 1, 1.2e8),
    "finalists that are alike are screened": (fit_mm, rare_levels, 16, 2.1e8),
    "rejected residuals are alike": (fit_mm, real, "wooldridge/countymurders", 6.9e8),
    "finalists that are worse are screened": (fit_mm, very_many_rows, 2, 7e7),
    "at most half the subsamples are built": (fit_s, few_trials, 85, 8.1e6),
    "a part of the rows is trimmed briefly": (fit_lts, real, "stevedata/fakeAPI", 6.9e7),
    "levels are sought only where much is rejected": (fit_m, small_levels, 121, 6.7e5),
    "a sample that misses the counts is drawn again": (fit_mm, a_few_heavy_rows, 9, 6.8e6),
    "rounding errors are no spread": (fit_mm, codes_in_odd_columns, 346, 1.55e6),
}


@cases(", most", CALLS)
def test_the_rows_are_read_few_times(estimator, family, seed, most, work):
    fitted(estimator, family, seed)
    assert 0 < work["calls"] <= most


@cases(", most", MULTIPLICATIONS)
def test_little_arithmetic_is_done(estimator, family, seed, most, work):
    fitted(estimator, family, seed)
    assert 0 < work["multiplications"] <= most
