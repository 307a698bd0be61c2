"""Each safeguard of the descent, on data that need it: the fit fails once it is taken away."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import assert_close

import robust_xp as rxp
from robust_xp._descent import descent, verdict
from robust_xp._estimators import m


def heavy_tailed(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, size=(rng.integers(12, 60), rng.integers(1, 6)))
    return X, X.sum(axis=1) + rng.standard_t(1.5, size=len(X))


SAFEGUARDS = {
    "a rise is taken back": (15, "median", verdict, "_has_risen", lambda now, *_: now.bold & False),
    "a long bold step is not taken": (1619, "median", verdict, "_TRUSTED_RADII", math.inf),
    "a cycle is damped": (277, "bisquare", m, "_PATIENCE", {True: 10**6, False: 10**6}),
}


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_a_fit_converges_only_with_its_safeguard(name, monkeypatch):
    seed, loss, *change = SAFEGUARDS[name]
    X, y = heavy_tailed(seed)
    assert rxp.fit_m(X, y, loss=loss).status == rxp.Status.CONVERGED
    monkeypatch.setattr(*change)
    with pytest.warns(rxp.FitWarning, match="did not converge"):
        rxp.fit_m(X, y, loss=loss)


def test_a_tolerance_below_rounding_is_met_by_stalling():
    X, y = heavy_tailed(0)
    for estimator in (rxp.fit_m, rxp.fit_mm):
        fit = estimator(X, y, tol=1e-30)
        assert fit.n_iter < 100
        assert_close(fit.coef, estimator(X, y).coef, 1e-8)


def test_one_setback_far_from_rounding_is_no_stall():
    def verdicts(changes):
        one, rows = np.ones((1, 1)), SimpleNamespace(n=1)
        now, found = descent.begin(rows, one[None], one, one > 0, 1.0).progress, []
        for change in changes:
            done, setbacks = verdict.has_converged(now, change * one, True, 1e-30, 2 * one, one)
            now = now._replace(change=change * one, setbacks=setbacks)
            found.append(bool(done[0, 0]))
        return found

    assert verdicts([4e-9, 5e-9, 2e-9, 3e-9]) == [False] * 4
    assert verdicts([4e-14, 5e-14]) == [False, True]
    assert verdicts([4e-9, 5e-9] * 25)[-1]
