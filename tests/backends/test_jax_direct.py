"""Direct calls under XLA: what they compile and when, and what they survive."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax_support import compiling, on_jax
from support import assert_close, assert_same_fit, contaminated, host

import robust_xp as rxp
from robust_xp._backends import backend_of
from robust_xp._backends.jax import tracing
from robust_xp._inference.goodness import NAMES

xla_m, xla_mm = (functools.partial(own, engine="xla") for own in (rxp.fit_m, rxp.fit_mm))


@pytest.fixture(scope="module")
def data():
    tracing._jitted.cache_clear()
    data = contaminated(200, 3)
    xla_mm(*on_jax(*data))
    return data


def test_a_few_more_rows_compile_only_the_padding(data):
    X, y = contaminated(207, 3, seed=1)
    with compiling() as names:
        fit = xla_mm(*on_jax(X, y))
    assert set(names) == {"jit(_with_rows)"}
    assert_same_fit(fit, expected := rxp.fit_mm(X, y))
    assert_close(fit.residuals, expected.residuals, 0, atol=1e-8)
    assert fit.n_obs == 207


def test_the_whole_program_is_compiled_when_data_first_need_it_and_changes_no_other_fit(data):
    X, y = data[0].copy(), data[1]
    X[:, 2] = np.arange(200) % 40 == 0
    before, counts = xla_mm(*on_jax(*data)), []
    for _ in range(2):
        with compiling() as names:
            fit = xla_mm(*on_jax(X, y))
        counts.append(len(names))
    assert counts[0] > counts[1] == 0
    assert_same_fit(fit, rxp.fit_mm(X, y))
    assert_same_fit(xla_mm(*on_jax(*data)), before, 0)


def test_distant_values_start_again_in_the_whole_program(data):
    X, y = data[0].copy(), data[1]
    X[-9:, 0] = 1e9
    fit, expected = xla_mm(*on_jax(X, y)), rxp.fit_mm(X, y)
    assert_same_fit(fit, expected)
    assert_close(fit.coef, rxp.fit_mm(X[:-9], y[:-9]).coef, 0, atol=0.05)


def nested_rarely(_, threshold):
    """A rare branch inside a counted loop, inside chunks, inside an open loop."""
    bk = backend_of(threshold)

    def chunk(values):
        def turn(index, values):
            return bk.when(values + index > threshold, lambda: 0 * values, values, rare=True)

        return bk.repeat(2, turn, values) + 1

    def step(state):
        return state[0] + 1, bk.map_chunks(chunk, state[1], 2)

    return bk.loop(lambda state: state[0] < 3, step, (0, jnp.arange(6.0)))[1]


def test_a_rare_path_is_noted_from_inside_any_loop():
    run = functools.partial(tracing.run, nested_rarely, None)
    assert host(run(jnp.asarray(8.0))).tolist() == [3, 4, 5, 6, 7, 8]
    with compiling() as names:
        assert host(run(jnp.asarray(7.0))).tolist() == [3, 4, 5, 6, 1, 1]
    assert names.count("jit(nested_rarely)") == 1


def test_a_medians_loop_keeps_its_trip_count_so_that_a_gpu_need_not_wait():
    def median(_, values):
        return backend_of(values).order.select(values, jnp.array([[50.0]]))

    plain = tracing._jitted(median, True).lower(None, True, jnp.ones((1, 100)))
    assert re.findall(r'known_trip_count":\{"n":"(\d+)', plain.compile().as_text()) == ["64"]


@pytest.mark.parametrize("n", [1900, 2003, 60_001])
def test_padding_is_no_part_of_a_median_or_of_autocovariances(n):
    X, y = contaminated(n, 2)
    y[-1] += 50  # The row that padding repeats
    fit, expected = xla_m(*on_jax(X, y), cov="hac", lags=3), rxp.fit_m(X, y, cov="hac", lags=3)
    assert_same_fit(fit, expected, 1e-6)
    assert fit.fitted.shape == (n,)


def test_a_summary_and_its_statistics_compile_nothing(data):
    fit, expected = xla_mm(*on_jax(*data)), rxp.fit_mm(*data)
    with compiling() as names:
        frame = fit.summary().to_frame()
        values = {name: getattr(fit.stats, name) for name in NAMES}
    assert names == []
    assert_close(frame.to_numpy(), expected.summary().to_frame().to_numpy(), 1e-5)
    assert values.pop("within_r2") is None
    for name, value in values.items():
        assert isinstance(value, jax.Array)
        assert_close(value, getattr(expected.stats, name), 1e-6)


def test_results_stay_on_the_device_that_the_data_are_committed_to(data):
    device = jax.devices("cpu")[2]
    fit = xla_m(*(jax.device_put(array, device) for array in data), loss="huber")
    for result in (fit.coef, fit.status, fit.n_dropped, fit.residuals, fit.stats.r2):
        assert result.devices() == {device}


@pytest.mark.parametrize("engine", ["numpy", "xla"])
def test_a_fit_survives_the_donation_of_its_inputs_and_of_its_results(data, engine):
    donate = jax.jit(lambda a: a + 1, donate_argnums=0)
    weights = np.linspace(1, 2, 200)
    X, y, w, scale = (jnp.array(a) for a in (*data, weights, 1.5))
    fit = rxp.fit_m(X, y, weights=w, scale=scale, loss="huber", engine=engine)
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
    monkeypatch.setattr(backend_of(X).memory, "is_borrowed", lambda X: True)
    fit = rxp.fit_m(X, y, loss="huber")
    X.delete()
    assert "Robust regression" in fit.summary()
    assert np.isfinite(host(fit.residuals)).all()
    with pytest.raises(ValueError, match="X has been donated or deleted"):
        rxp.bootstrap(fit)


def test_strict_rank_and_dtype_promotion(data):
    def everything(X, y, counts, groups, fitting=xla_m):
        fit = fitting(X, y, freq_weights=counts, cov="cluster", groups=groups, loss="huber")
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
    for ours, theirs in zip(found, everything(*arrays, rxp.fit_m), strict=True):
        assert_close(ours, theirs, 1e-6, atol=1e-9)
