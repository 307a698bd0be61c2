"""A new covariance and a new estimator, added as docs/internals.md says, work everywhere."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import huber
from scipy.stats import norm
from support import assert_close, contaminated, with_constant

import robust_xp as rxp
from robust_xp._common.options import Default
from robust_xp._covariance.catalogue import COVARIANCES
from robust_xp._covariance.sandwich import Sandwich
from robust_xp._descent.driver import Solver
from robust_xp._descent.exact import confirm_exact
from robust_xp._descent.newton_step import NewtonStep
from robust_xp._descent.rows_to_fit import RowsToFit
from robust_xp._descent.scale_methods import MadAboutZero, Residuals
from robust_xp._descent.scale_rules import FixedScale
from robust_xp._estimators.estimator import Estimator
from robust_xp._interface.call import Common, estimate
from robust_xp._interface.catalogue import METHODS, Method
from robust_xp._maths.losses import Huber
from robust_xp._options.errors import Errors
from robust_xp._options.inputs import RowWeights
from robust_xp._options.library import LibraryOptions


@dataclass(frozen=True, kw_only=True)
class Hc1(Sandwich):
    """The sandwich of the scores ψ(u)z alone, times n/(n − p)."""

    name = "hc1"
    title = "HC1"

    def allows_for_scale_error(self, equations):
        return False

    def meat(self, fit, sums):
        return (fit.n / (fit.n - fit.p))[..., None] * sums


@dataclass(frozen=True, kw_only=True)
class HeldScaleEstimator(Estimator):
    """An M fit from least squares, at a multiple of the MAD of the least-squares residuals."""

    method = "held"
    scale: float

    def solve(self, task):
        prepared = task.prepare()
        problem, coef, mad = prepared.problem, prepared.least_squares, MadAboutZero()
        data = RowsToFit.of_data(problem, task.wanted, task.limits)
        residuals = Residuals(rows=data.rows, coef=coef, n=data.n, residual_df=data.residual_df)
        floor = problem.rounding.floor(coef)
        scale = self.scale * mad.estimate(residuals, self.loss, None, floor)
        solver = Solver(
            step=NewtonStep.for_rows(data.rows, self.loss),
            scale_rule=FixedScale(),
            newton_radius=0.0,
            limits=data.limits,
        )
        start = solver.start(coef, problem.backend.xp.maximum(scale, floor), data.wanted)
        fit = solver.descend(data.rows, start).solution
        most_off_plane = mad.most_off_plane(data.n, data.residual_df)
        return prepared.solved(confirm_exact(problem, fit, most_off_plane))


TYPE1 = Default("type1")
"""Unlike the plain string, this gives way to "cluster" if there are groups."""


def fit_held(
    X,
    y,
    *,
    scale=1.0,
    intercept=True,
    cov=TYPE1,
    groups=None,
    lags=None,
    small_sample=False,
    weights=None,
    freq_weights=None,
    case_weights=None,
    missing="raise",
    tol=None,
    max_iter=None,
    progress=None,
    engine=None,
    differentiable=None,
):
    estimator = HeldScaleEstimator(loss=Huber(1.345), scale=scale)
    common = Common(
        intercept=intercept,
        errors=Errors(cov=cov, groups=groups, lags=lags, small_sample=small_sample),
        weights=RowWeights(precisions=weights, counts=freq_weights, cases=case_weights),
        missing=missing,
        tol=tol,
        max_iter=max_iter,
        progress=progress,
        library=LibraryOptions(engine=engine, differentiable=differentiable),
    )
    return estimate(X, y, common, lambda n, p: estimator)


@pytest.fixture(autouse=True)
def in_the_catalogues(monkeypatch):
    monkeypatch.setitem(COVARIANCES, "hc1", Hc1)
    monkeypatch.setitem(METHODS, "held", Method(estimator=HeldScaleEstimator, function=fit_held))


def plain_hc1(X, fit, case_weights):
    design, u = with_constant(X), fit.residuals / fit.scale
    n, p = design.shape
    closeness = np.maximum(1 - (u / 4.684) ** 2, 0)
    scores = design.T * (case_weights * u * closeness**2)
    bread = np.linalg.inv((design.T * case_weights * closeness * (5 * closeness - 4)) @ design)
    return fit.scale**2 * n / (n - p) * bread @ scores @ scores.T @ bread


def plain_held(X, y, multiple):
    design = with_constant(X)
    start = np.linalg.lstsq(design, y)[0]
    scale = multiple * np.median(np.abs(y - design @ start)) / norm.ppf(0.75)
    return minimize(lambda b: huber(1.345, (y - design @ b) / scale).sum(), start, tol=1e-9).x


@pytest.mark.parametrize("weighted", [False, True])
def test_a_new_covariance_follows_its_formula(weighted):
    X, y = contaminated(200)
    weights = np.linspace(1, 3, len(y)) if weighted else None
    fit = rxp.fit_mm(X, y, cov="hc1", case_weights=weights)
    assert_close(fit.cov, plain_hc1(X, fit, weights if weighted else 1.0), 1e-7)
    assert "HC1" in fit.summary()
    assert "treat the scale as known" in fit.summary()


def test_a_new_sandwich_has_the_checks_of_the_others():
    X, y = contaminated(200)
    with pytest.warns(rxp.FitWarning, match="x4"):
        fit = rxp.fit_mm(np.c_[X, np.arange(200) == 100], y, cov="hc1")
    assert np.isnan(fit.stderr).tolist() == [False] * 4 + [True]


def test_a_new_estimator_follows_its_formula_in_a_batch():
    X, y = map(np.stack, zip(*(contaminated(seed=seed) for seed in range(3)), strict=True))
    expected = [plain_held(*member, 0.8) for member in zip(X, y, strict=True)]
    assert_close(fit_held(X, y, scale=0.8).coef, expected, 1e-5)


def test_both_have_formulas_groups_pickles_and_the_bootstrap():
    X, y = contaminated(200, k=1, share=0)
    table = pd.DataFrame({"x": X[:, 0], "y": y, "half": np.arange(200) % 2})
    options = {"method": "held", "scale": 0.8, "cov": "hc1"}
    by_half = pickle.loads(pickle.dumps(rxp.fit("y ~ x", table, by="half", **options)))
    odd = rxp.fit("y ~ x", table[1::2], **options)
    assert_close(by_half.coef[1], plain_held(X[1::2], y[1::2], 0.8), 1e-5)
    assert_close(by_half.cov[1], odd.cov, 1e-7)
    assert_close(
        rxp.bootstrap(pickle.loads(pickle.dumps(odd)), replicates=300).stderr, odd.stderr, 0.25
    )
