"""Direct calls on JAX: what they compile and when, and what they survive."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_same_fit, contaminated, host

import robust_xp as rxp
from robust_xp._backends import backend_of, jax_pieces, jax_programs
from robust_xp._inference.goodness import NAMES


@contextlib.contextmanager
def compiling():
    """The names of what XLA compiles meanwhile."""
    names = []

    def listen(event, _, fun_name="", **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def on_jax(*arrays):
    return [jax.device_put(array) for array in arrays]


@pytest.fixture(scope="module")
def data():
    jax_pieces._compiled.clear()
    jax_programs._pieces.cache_clear()
    data = contaminated(200, 3)
    rxp.fit_mm(*on_jax(*data))
    return data


def test_a_few_more_rows_compile_only_the_padding(data):
    X, y = contaminated(207, 3, seed=1)
    with compiling() as names:
        fit = rxp.fit_mm(*on_jax(X, y))
    assert set(names) == {"jit(_with_rows)"}
    assert_same_fit(fit, expected := rxp.fit_mm(X, y))
    assert_close(fit.residuals, expected.residuals, 0, atol=1e-8)
    assert fit.n_obs == 207


def test_a_rare_branch_is_compiled_when_it_is_first_entered_and_changes_no_other_fit(data):
    X, y = data[0].copy(), data[1]
    X[:, 2] = np.arange(200) % 40 == 0
    before, counts = rxp.fit_mm(*on_jax(*data)), []
    for _ in range(2):
        with compiling() as names:
            fit = rxp.fit_mm(*on_jax(X, y))
        counts.append(len(names))
    assert counts[0] > counts[1] == 0
    assert_same_fit(fit, rxp.fit_mm(X, y))
    assert_same_fit(rxp.fit_mm(*on_jax(*data)), before, 0)


def test_data_that_defy_an_assumption_start_again(data):
    X, y = data[0].copy(), data[1]
    X[-9:, 0] = 1e9
    fit, expected = rxp.fit_mm(*on_jax(X, y)), rxp.fit_mm(X, y)
    assert_same_fit(fit, expected)
    assert_close(fit.coef, rxp.fit_mm(X[:-9], y[:-9]).coef, 0, atol=0.05)


def test_an_assumption_that_pieces_cannot_see_is_an_error():
    def hidden(flag):
        def step(flag, _):
            jax_pieces.assume_false(flag, jax_pieces.Rare.DISTANT)
            return flag, None

        return jax.lax.scan(step, flag, length=2)[0]

    with pytest.raises(NotImplementedError, match="inside scan"):
        jax_pieces.Pieces(jax.make_jaxpr(hidden)(True), None)


@pytest.mark.parametrize("n", [1900, 2003, 60_001])
def test_padding_is_no_part_of_a_median_or_of_autocovariances(n):
    X, y = contaminated(n, 2)
    y[-1] += 50  # The row that padding repeats
    fit, expected = (rxp.fit_m(*arrays, cov="hac", lags=3) for arrays in (on_jax(X, y), (X, y)))
    assert_same_fit(fit, expected, 1e-6)
    assert fit.fitted.shape == (n,)


def test_a_summary_and_its_statistics_compile_nothing(data):
    fit, expected = rxp.fit_mm(*on_jax(*data)), rxp.fit_mm(*data)
    with compiling() as names:
        frame = fit.summary().to_frame()
        values = [getattr(fit.stats, name) for name in NAMES]
    assert names == []
    assert_close(frame.to_numpy(), expected.summary().to_frame().to_numpy(), 1e-5)
    for name, value in zip(NAMES, values, strict=True):
        assert isinstance(value, jax.Array)
        assert_close(value, getattr(expected.stats, name), 1e-6)


def test_results_stay_on_the_device_that_the_data_are_committed_to(data):
    device = jax.devices("cpu")[2]
    fit = rxp.fit_m(*(jax.device_put(array, device) for array in data), loss="huber")
    for result in (fit.coef, fit.status, fit.n_dropped, fit.residuals, fit.stats.r2):
        assert result.devices() == {device}


def test_a_fit_survives_the_donation_of_its_inputs_and_of_its_results(data):
    donate = jax.jit(lambda a: a + 1, donate_argnums=0)
    weights = np.linspace(1, 2, 200)
    X, y, w, scale = (jnp.array(a) for a in (*data, weights, 1.5))
    fit = rxp.fit_m(X, y, weights=w, scale=scale, loss="huber")
    for array in (X, y, w, scale, fit.coef, fit.fitted, fit.scale):
        donate(array)
        assert array.is_deleted()
    expected = rxp.fit_m(*data, weights=weights, scale=1.5, loss="huber")
    assert_same_fit(fit, expected)
    assert_close(fit.robust_weights, expected.robust_weights)
    assert_close(fit.stats.r2, expected.stats.r2)
    options = {"replicates": 5, "method": "fast"}
    assert_close(rxp.bootstrap(fit, **options).coef, rxp.bootstrap(expected, **options).coef)


def test_a_donated_x_that_was_too_large_to_copy_is_named(data, monkeypatch):
    X, y = (jnp.array(array) for array in data)
    monkeypatch.setattr(backend_of(X), "is_borrowed", lambda X: True)
    fit = rxp.fit_m(X, y, loss="huber")
    X.delete()
    assert "Robust regression" in fit.summary()
    assert np.isfinite(host(fit.residuals)).all()
    with pytest.raises(ValueError, match="X has been donated or deleted"):
        rxp.bootstrap(fit)


def test_strict_rank_and_dtype_promotion(data):
    def everything(X, y, counts, groups):
        fit = rxp.fit_m(X, y, freq_weights=counts, cov="cluster", groups=groups, loss="huber")
        draws = rxp.bootstrap(fit, replicates=20, method="fast")
        return (
            *(fit.coef, fit.cov, fit.pvalues, fit.conf_int(), fit.converged, fit.outliers()),
            *(fit.residuals, fit.robust_weights, fit.predict_interval(X[:3], "observation")),
            *(fit.wald_test([0, 1, 0, 0]).pvalue, fit.stats.rw2, fit.stats.rn2, fit.stats.bicr),
            *(draws.cov, draws.conf_int(kind="bca"), draws.n_failed),
        )

    arrays = (*data, np.arange(200) % 3, np.arange(200) % 20)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        X, y, *rest = on_jax(*arrays)
        found = everything(X, y, *rest)
        jax.jit(everything).trace(X, y, *rest)
        jax.jit(jax.grad(lambda y: rxp.fit_m(X, y, weights=rest[0]).stderr[1])).trace(y)
    for ours, theirs in zip(found, everything(*arrays), strict=True):
        assert_close(ours, theirs, 1e-6, atol=1e-9)
