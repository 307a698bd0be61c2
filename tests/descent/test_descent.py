"""When a descent ends, and how its scale follows. See also safeguards/test_each_is_needed.py."""

import numpy as np
import pytest
from support import assert_close

import robust_xp as rxp
from robust_xp._descent.convergence import convergence
from robust_xp._descent.scale_rules import AlternatingScale, Reestimate
from robust_xp._descent.state import Iterate, Progress, Scale


def heavy_tailed(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, size=(rng.integers(12, 60), rng.integers(1, 6)))
    return X, X.sum(axis=1) + rng.standard_t(1.5, size=len(X))


def test_a_tolerance_below_rounding_is_met_by_stalling():
    X, y = heavy_tailed(0)
    for estimator in (rxp.fit_m, rxp.fit_mm):
        fit = estimator(X, y, tol=1e-30)
        assert fit.n_iter < 100
        assert_close(fit.coef, estimator(X, y).coef, 1e-8)


ONE = np.ones((1, 1))


def iterate(scale_state=None, **progress):
    first = Progress(
        running=ONE > 0,
        n_iter=0 * ONE,
        damping=ONE,
        step_length=np.inf * ONE,
        stalls=0 * ONE,
        unverified=ONE < 0,
        previous_scale=ONE,
        previous_loss=ONE,
    )
    return Iterate(
        coef=ONE[None],
        previous_coef=ONE[None],
        scale=Scale(value=ONE, exact=ONE < 0, state=scale_state),
        progress=first._replace(**progress),
        step_state=None,
    )


def test_one_longer_step_far_from_rounding_is_no_stall():
    def verdicts(lengths):
        now, found = iterate(), []
        for length in lengths:
            done, stalls = convergence(now, length * ONE, 0 * ONE, 2 * ONE, tol=1e-30, linear=True)
            now = iterate(step_length=length * ONE, stalls=stalls)
            found.append(bool(done[0, 0]))
        return found

    assert verdicts([4e-9, 5e-9, 2e-9, 3e-9]) == [False] * 4
    assert verdicts([4e-14, 5e-14]) == [False, True]
    assert verdicts([4e-9, 5e-9] * 25)[-1]


def test_a_scale_that_oscillates_for_ever_does_not_look_converged():
    rule = AlternatingScale(method=None, loss=None, rounding=None, relax_after=0)
    state = rule.first_state(0 * ONE)
    for turn in range(100):
        measured = Reestimate(scale=ONE * 2.0 ** (-1) ** turn, floor=0 * ONE)
        scale = rule.update(iterate(state), None, measured).scale
        state = scale.state
    assert 0.005 < abs(scale.value.item() - 1) < 0.05


def test_a_start_that_is_barely_off_a_plane_is_not_taken_for_it():
    x = np.arange(30.0)
    with pytest.warns(rxp.FitWarning, match="exact fit"):
        fit = rxp.fit_m(x, x, start=[1e-9, 1], scale="madmed", loss="huber")
    assert_close(fit.coef, [0, 1], 0, atol=1e-13)
