"""What runs where for JAX arrays: NumPy for a direct call or through a callback, and else XLA."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax_support import compiling, on_jax
from support import ALL_ESTIMATORS, assert_close, assert_same_fit, contaminated, host

import robust_xp as rxp
from robust_xp._backends.jax import memory as jax_memory
from robust_xp._backends.jax.versions import enable_x64

X, Y = contaminated(60, 2, leverage=4)
FIRM = np.arange(60) % 12
RESPONSES = np.stack([Y, 2 * Y[::-1], np.where(np.arange(60) == 5, np.nan, Y)])
mm_on_numpy = functools.partial(rxp.fit_mm, engine="numpy")


def has_callback(function, *arguments):
    return "callback" in str(jax.make_jaxpr(function)(*arguments))


@pytest.mark.parametrize("estimator", ALL_ESTIMATORS)
def test_a_direct_call_is_numpys_fit_in_jax_arrays_and_compiles_no_program(estimator):
    estimator(*on_jax(X[:50], Y[:50]))
    with compiling() as names:
        fit = estimator(*on_jax(X, Y))
    assert names == []
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))
    assert_same_fit(fit, estimator(X, Y, tol=1e-13), 0)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("absorb", [None, FIRM])
def test_what_follows_a_direct_fit_runs_on_numpy_too(absorb, double):
    def everything(X, y):
        fit = rxp.fit_mm(X, y, absorb=absorb, groups=FIRM)
        reduced = rxp.fit_mm(X[:, :1], y, absorb=absorb)
        draws = rxp.bootstrap(fit, replicates=20, method="fast" if absorb is None else "refit")
        table = () if absorb is not None else rxp.compare(fit, reduced).to_numpy(float).T
        return fit.stderr, fit.stats.r2, fit.predict(X, absorb=absorb), draws.coef, *table

    dtype = np.float64 if double else np.float32
    with enable_x64(double), compiling() as names:
        found = everything(*on_jax(X, Y))
    assert not [name for name in names if "run" in name]
    for ours, theirs in zip(found, everything(X.astype(dtype), Y.astype(dtype)), strict=True):
        assert_close(ours, theirs, 1e-6, atol=1e-6)
    assert found[0].dtype == dtype


def test_results_are_committed_where_the_data_are_and_only_then():
    device = jax.devices("cpu")[2]
    fit = rxp.fit_m(*(jax.device_put(array, device) for array in (X, Y)))
    draws = rxp.bootstrap(fit, replicates=5)
    for result in (fit.coef, fit.status, fit.residuals, fit.stats.r2, draws.coef):
        assert result.devices() == {device}
    assert not rxp.fit_m(*on_jax(X, Y)).coef.committed


def test_a_large_x_is_not_copied_and_still_outlives_its_donation(monkeypatch):
    monkeypatch.setattr(jax_memory, "COPY_UP_TO_ELEMENTS", 100)
    own, y = jnp.asarray(X) + 0, jnp.asarray(Y)
    fit = rxp.fit_m(own, y)
    assert fit._result.data.X.unsafe_buffer_pointer() == own.unsafe_buffer_pointer()
    jax.jit(lambda a: a + 1, donate_argnums=0)(own).block_until_ready()
    own.delete()
    assert_close(fit._result.data.X, X, 0)


def test_a_direct_call_names_bad_values_and_shows_progress(capsys):
    with pytest.raises(ValueError, match=r"y holds NaN .* at row 5"):
        rxp.fit_mm(*on_jax(X, RESPONSES[2]))
    rxp.fit_mm(*on_jax(X, Y), progress=True)
    assert "MM fit" in capsys.readouterr().err


def test_a_transformation_has_a_callback_only_on_request_and_a_bootstrap_follows_its_fit():
    def replicates(fit):
        return rxp.bootstrap(fit, replicates=5, method="fast").coef

    huber = functools.partial(rxp.fit_m, loss="huber", scale=1.0)
    assert has_callback(lambda y: huber(X, y, engine="numpy").coef, Y)
    chosen = huber(*on_jax(X, Y), engine="numpy")
    assert has_callback(replicates, chosen)
    assert_close(jax.jit(replicates)(chosen), replicates(huber(X, Y)))
    assert not has_callback(lambda y: replicates(huber(X, y)), Y)
    assert not has_callback(replicates, huber(*on_jax(X, Y)))


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (rxp.fit_m, {"hmat": True, "cov": "hac"}),
        (rxp.fit_s, {"groups": [FIRM, FIRM // 2 + np.arange(60) % 5], "cov": "jackknife"}),
        (rxp.fit_mm, {"absorb": [FIRM, np.arange(60) // 12]}),
        (rxp.fit_smdm, {"missing": "drop", "weights": 1.0 + FIRM}),
        (rxp.fit_lts, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_through_a_callback_each_kind_of_data_gets_numpys_fit(estimator, options):
    """The shapes of the result are taken from blank data, and must hold for all others."""
    jitted = jax.jit(lambda X, y: estimator(X, y, engine="numpy", **options))
    coded = np.where(np.arange(60)[:, None] > 55, 1e9, X)
    for data in (X, Y), (X[:, [0, 0]], Y), (coded, Y), (X, X[:, 0]), (X, RESPONSES):
        fit, expected = jitted(*data), estimator(*data, tol=1e-13, **options)
        for name in ("coef", "stderr", "fitted", "status"):
            assert_close(getattr(fit, name), getattr(expected, name), 1e-12, atol=1e-14)
        assert fit.cautions == expected.cautions


def test_vmap_makes_one_batch_and_loops_only_over_seeds_or_labels(monkeypatch):
    from robust_xp._fitting import run

    members, plain = [], run._fit_members

    def counted(plan, source, *rest):
        members.append(source.rows.y.shape[0])
        return plain(plan, source, *rest)

    expected, wide = rxp.fit_mm(X, RESPONSES), np.stack([X, 3 * X])
    monkeypatch.setattr(run, "_fit_members", counted)
    nested = jax.vmap(jax.vmap(lambda X, y: mm_on_numpy(X, y).coef, (None, 0)), (0, None))
    coef = host(jax.jit(nested)(wide, RESPONSES))
    assert members[-1] == 6
    assert_close(coef[0], expected.coef)
    assert_close(coef[1] * [1, 3, 3], expected.coef)

    def few_trials(seed, groups, **options):
        return rxp.fit_mm(X, Y, trials=1, seed=seed, groups=groups, max_iter=1, **options).stderr

    labels = np.stack([FIRM, np.arange(60) // 5])
    found = jax.vmap(functools.partial(few_trials, engine="numpy"))(jnp.arange(2), labels)
    with pytest.warns(rxp.FitWarning):
        assert_close(found, np.stack([few_trials(j, labels[j]) for j in range(2)]))


def test_a_callback_has_exact_derivatives_inside_scan():
    def total(y, fitting=mm_on_numpy, scan=jax.lax.scan):
        def step(carry, shift):
            fit = fitting(X, y + shift * carry * X[:, 0] ** 2)
            return fit.coef[1], fit.stderr[1] + fit.scale + fit.stats.r2

        return scan(step, 1.0, np.array([0.1, 0.2]))[1].sum()

    def in_python(step, carry, shifts):
        first = step(carry, shifts[0])
        return None, np.array([first[1], step(first[0], shifts[1])[1]])

    direction = 1e-5 * np.cos(np.arange(60))
    plain = functools.partial(
        total, fitting=functools.partial(rxp.fit_mm, tol=1e-13), scan=in_python
    )
    expected = (plain(Y + direction) - plain(Y - direction)) / 2
    assert_close(jax.jit(jax.grad(total))(Y) @ direction, expected, 1e-6)


@pytest.mark.parametrize("double", [True, False])
def test_a_callback_on_another_thread_keeps_the_precision_of_its_caller(double):
    many = contaminated(300_000, 2)  # So many that JAX does not run the program on this thread
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", not double)
    try:
        with enable_x64(double):
            coef = host(jax.jit(lambda X, y: mm_on_numpy(X, jnp.sinh(jnp.arcsinh(y))).coef)(*many))
    finally:
        jax.config.update("jax_enable_x64", before)
    assert coef.dtype == (np.float64 if double else np.float32)
    assert_close(coef, rxp.fit_mm(*many).coef, 1e-9 if double else 1e-4)


@pytest.mark.parametrize("engine", [None, "numpy", "xla"])
def test_without_jit(engine):
    def slope(y):
        return rxp.fit_m(jnp.asarray(X), y, loss="huber", scale=1.0, engine=engine).coef[1]

    with jax.disable_jit():
        assert_close(slope(jnp.asarray(Y)), rxp.fit_m(X, Y, loss="huber", scale=1.0).coef[1])
        if engine == "numpy":
            assert_close(jax.grad(slope)(Y) @ X[:, 0], 1.0)


def test_a_stored_fit_keeps_its_engine():
    fit = pickle.loads(pickle.dumps(mm_on_numpy(*on_jax(X, Y))))
    assert has_callback(lambda fit: rxp.bootstrap(fit, replicates=5).coef, fit)


def test_an_engine_that_cannot_be_had_is_refused():
    assert_same_fit(mm_on_numpy(X, Y), rxp.fit_mm(X, Y), 0)
    with pytest.raises(ValueError, match="unknown engine 'gpu'"):
        rxp.fit_mm(*on_jax(X, Y), engine="gpu")
    with pytest.raises(ValueError, match="is for JAX arrays, and these are numpy's"):
        rxp.fit_mm(X, Y, engine="xla")
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices("cpu"), "d"), jax.P("d"))
    with pytest.raises(ValueError, match="these are sharded"):
        mm_on_numpy(*jax.device_put((X, Y), rows))
