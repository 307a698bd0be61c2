"""Exact gradients through PyTorch's autograd."""

import functools
import pickle

import numpy as np
import pytest
from support import assert_close, assert_same_fit, contaminated, host

import robust_xp as rxp

torch = pytest.importorskip("torch")
forward_ad = torch.autograd.forward_ad

X, Y = contaminated(41, 2, leverage=4)
W, FIRM = np.linspace(0.5, 2, 41), np.arange(41) % 14


def leaves(*arrays, dtype=torch.float64):
    return tuple(torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays)


def results(fit, X):
    return (
        *(fit.coef, fit.scale, fit.stderr, fit.cov, fit.pvalues, fit.conf_int(), fit.residuals),
        *(fit.robust_weights, fit.predict(X[:2] + 1), fit.predict_interval(X[:2])),
        *(fit.stats.r2, fit.stats.rn2, fit.wald_test([0, 1, 0], 1).pvalue, fit.predictor()(X)),
    )


def assert_gradients(function, *arguments):
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(function, arguments, fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
@pytest.mark.parametrize(
    ("estimator", "weights", "options"),
    [
        (rxp.fit_mm, "weights", {}),
        (rxp.fit_mm, "case_weights", {"cov": "jackknife", "groups": FIRM, "small_sample": True}),
        (rxp.fit_s, "weights", {"cov": "sandwich"}),
        (rxp.fit_smdm, "weights", {}),
        (rxp.fit_m, "case_weights", {}),
        (rxp.fit_m, "weights", {"loss": "huber", "scale": "madmed", "hmat": True, "cov": "type3"}),
        (rxp.fit_m, "weights", {"loss": "welsch", "scale": "huber", "cov": "hac"}),
    ],
)
def test_gradcheck(estimator, weights, options):
    def everything(X, y, w):
        found = results(estimator(X, y, differentiable=True, **{weights: w}, **options), X)
        assert all(part.requires_grad for part in found) or not X.requires_grad
        return torch.cat([part.reshape(-1) for part in found])

    assert_gradients(everything, *leaves(X, Y, W))


def test_a_fixed_scale_the_tests_of_losses_and_second_derivatives():
    def statistics(y, scale):
        full, reduced = (rxp.fit_mm(own, y, differentiable=True) for own in (Xt, Xt[:, :1]))
        held = rxp.fit_m(Xt, y, scale=scale, loss="cauchy", differentiable=True).coef[1]
        tests = rxp.deviance_test(full, reduced), full.bias_test(), full.bias_test("s")
        return torch.stack([held, *(test.statistic for test in tests)])

    Xt = torch.tensor(X)
    assert_gradients(statistics, *leaves(Y, 1.5))

    def estimates(X, y):
        fit = rxp.fit_mm(X, y, differentiable=True)
        return torch.cat([fit.coef, fit.stderr])

    assert torch.autograd.gradgradcheck(estimates, leaves(X, Y), fast_mode=True, atol=1e-7)


def test_a_response_that_is_computed_from_the_regressors_counts_once():
    (x,) = leaves(X)
    rxp.fit_mm(x, torch.tensor(Y) + x[:, 0], differentiable=True).coef[1].backward()
    (same,) = leaves(X)
    rxp.fit_mm(same, torch.tensor(Y), differentiable=True).coef[1].backward()
    assert_close(x.grad, same.grad, 1e-7, atol=1e-12)


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_failed_exact_and_aliased_members_leave_the_others_gradient():
    def gradient(responses):
        (x,) = leaves(X)
        fit = rxp.fit_mm(x, torch.tensor(responses), differentiable=True)
        (fit.fitted * fit.predict(x) + fit.zvalues[:, 1:2] + fit.stats.r2[:, None])[
            0
        ].sum().backward()
        return x.grad

    assert_close(gradient(np.stack([Y, np.nan * Y, X[:, 0]])), gradient(Y[None]), 1e-6, atol=1e-9)
    x, y = leaves(X[:, [0, 0]], Y)
    rxp.fit_m(x, y, differentiable=True).coef.sum().backward()
    assert np.isfinite(host(x.grad)).all() and not x.grad[:, 1].any()


def test_many_rows_in_float32():
    many = contaminated(70_000, 2)
    x, y = leaves(*many, dtype=torch.float32)
    rxp.fit_mm(x, y, differentiable=True).coef[1].backward()
    assert y.grad.dtype == torch.float32
    assert_close(
        host(y.grad) @ np.column_stack([np.ones(70_000), many[0]]), [0, 1, 0], 0, atol=1e-4
    )


def test_a_training_loop():
    t = torch.linspace(0, 6, 200, dtype=torch.float64)
    noise = torch.tensor(np.random.default_rng(0).normal(size=200))
    y = 1 + 2 * torch.sin(1.3 * t) + 0.1 * noise + 10 * (torch.arange(200) % 5 == 0)
    (omega,) = leaves(1.15)
    optimiser, options = torch.optim.SGD([omega], lr=0.01), {}
    for _ in range(50):
        optimiser.zero_grad()
        fit = rxp.fit_s(torch.sin(omega * t), y, differentiable=True, **options)
        (fit.scale**2).backward()
        optimiser.step()
        options = {"start": fit, "trials": 0}
    assert abs(omega.item() - 1.3) < 0.01


def test_a_differentiable_fit_is_a_fit_like_any_other():
    fit, expected = rxp.fit_mm(*leaves(X, Y), differentiable=True), rxp.fit_mm(X, Y, tol=1e-13)
    assert fit.summary() == expected.summary()
    assert_close(fit.to_frame()["fitted"], expected.fitted)
    assert_same_fit(pickle.loads(pickle.dumps(fit)), expected)
    with torch.no_grad():
        assert not fit.stats.rw2.requires_grad
    assert fit.stats.rw2.requires_grad
    with torch.no_grad():
        assert not rxp.fit_mm(*leaves(X, Y), differentiable=True).coef.requires_grad
        assert not rxp.fit_mm(*leaves(X, Y)).coef.requires_grad


def test_a_gradient_is_never_dropped_without_a_word():
    x, y = leaves(X, Y)
    with pytest.warns(rxp.FitWarning, match="differentiable=True"):
        assert not rxp.fit_mm(x, y).predict(x).requires_grad
    with pytest.warns(rxp.FitWarning, match="differentiable=True"):
        assert not rxp.fit_mm(x.detach(), y.detach()).predict(x).requires_grad
    assert not rxp.fit_mm(x, y, differentiable=False).predict(x).requires_grad


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")  # Forward mode itself calls that.
def test_what_has_no_derivative_says_so():
    fitting = functools.partial(rxp.fit_mm, *leaves(X, Y), differentiable=True)
    draws = rxp.bootstrap(fitting(), replicates=10, method="fast")
    with pytest.raises(NotImplementedError, match="replicates have no derivative"):
        draws.stderr.sum().backward()
    x, y = torch.tensor(X), torch.tensor(Y)
    with pytest.raises(TypeError, match=r"as under torch\.func"):
        torch.func.grad(lambda y: rxp.fit_mm(x, y, differentiable=True).scale)(y)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        rxp.fit_mm(x, forward_ad.make_dual(y, y), differentiable=True)
    with pytest.raises(ValueError, match="absorbed effects has no derivative"):
        fitting(absorb=FIRM)
    with pytest.raises(ValueError, match="LTS fit has no useful derivative"):
        rxp.fit_lts(*leaves(X, Y), differentiable=True)
    with pytest.raises(ValueError, match="needs PyTorch tensors or JAX arrays"):
        rxp.fit_mm(X, Y, differentiable=True)
    with pytest.raises(ValueError, match="is for JAX arrays, and these are torch's"):
        fitting(engine="numpy")
