"""Each safeguard of the descent, on data that need it: the fit fails once it is taken away."""

import math

import numpy as np
import pytest
from support import assert_close

import robust_xp as rxp
from robust_xp._descent import acceptance
from robust_xp._descent.convergence import convergence
from robust_xp._descent.state import Iterate, Progress, Scale
from robust_xp._estimators import m


def heavy_tailed(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, size=(rng.integers(12, 60), rng.integers(1, 6)))
    return X, X.sum(axis=1) + rng.standard_t(1.5, size=len(X))


def never_uphill(now, proposal):
    return now.progress.unverified & False


SAFEGUARDS = {
    "a rise is taken back": (15, "median", acceptance, "_went_uphill", never_uphill),
    "a long Newton step is not taken": (1619, "median", acceptance, "_MOST_RADII", math.inf),
    "an oscillating scale is relaxed": (277, "bisquare", m, "_RELAX_AFTER", 10**6),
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


def test_one_longer_step_far_from_rounding_is_no_stall():
    def verdicts(lengths):
        one, found = np.ones((1, 1)), []
        progress = Progress(
            running=one > 0,
            n_iter=0 * one,
            damping=one,
            step_length=np.inf * one,
            stalls=0 * one,
            unverified=one < 0,
            previous_scale=one,
            previous_loss=one,
        )
        for length in lengths:
            now = Iterate(
                coef=one[None],
                previous_coef=one[None],
                scale=Scale(value=one, exact=one < 0, state=None),
                progress=progress,
                step_state=None,
            )
            done, stalls = convergence(now, length * one, 2 * one, tol=1e-30, linear=True)
            progress = progress._replace(step_length=length * one, stalls=stalls)
            found.append(bool(done[0, 0]))
        return found

    assert verdicts([4e-9, 5e-9, 2e-9, 3e-9]) == [False] * 4
    assert verdicts([4e-14, 5e-14]) == [False, True]
    assert verdicts([4e-9, 5e-9] * 25)[-1]
