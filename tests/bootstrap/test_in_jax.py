"""A bootstrap study inside JAX's transformations. The fits come through the callback."""

import jax
import numpy as np
import pytest
from support import assert_close, contaminated

import robust_xp as rxp

pytestmark = pytest.mark.filterwarnings("ignore:(?!shared):robust_xp.FitWarning")
X, Y = contaminated(48, 2)
BATCH, GROUPS = np.stack([Y, Y**2, -Y]), np.arange(48) % 8
HOW = {"method": "fast", "studentize": True}


def study(y, seed, **options):
    fit = rxp.fit_m(X, y, loss="huber", cov="jackknife", groups=GROUPS, **options)
    first, rest = (
        rxp.bootstrap(fit, replicates=own, seed=seed, shared=False, **HOW)
        for own in (20, range(20, 40))
    )
    draws = rest.join(first)
    given = rxp.bootstrap(fit, counts=draws.counts(), method="fast")
    return (
        draws.map(lambda b: b[..., 1] / b[..., 2]).conf_int(kind="studentized", simultaneous=True),
        given.member(1).coef,
        fit.bootstrap_test("x1 = 1", replicates=99, seed=seed, shared=False).pvalue,
        fit.member(2).residuals,
    )


@pytest.mark.parametrize("engine", ["numpy", "xla"])
def test_a_whole_study_under_jit(engine):
    found = jax.jit(lambda y, key: study(y, key, engine=engine))(BATCH, jax.random.key(4))
    for own, expected in zip(found, study(BATCH, 4), strict=True):
        assert_close(own, expected, 1e-6)


def test_parts_that_leave_vmap_are_joined_and_mapped_again():
    def part(replicates, y, **options):
        return rxp.bootstrap(rxp.fit_m(X, y, **options), replicates=replicates, **HOW)

    first, rest = (
        jax.vmap(lambda y, own=own: part(own, y, engine="numpy"))(BATCH)
        for own in (9, range(9, 30))
    )
    found = jax.vmap(lambda draws: draws.conf_int(kind="studentized"))(first.join(rest))
    assert_close(found, part(30, BATCH).conf_int(kind="studentized"), 1e-6)
    with pytest.raises(ValueError, match="passed through a JAX transformation"):
        first.counts()


def test_a_part_from_jax_joins_one_from_numpy():
    first = rxp.bootstrap(rxp.fit_m(jax.device_put(X), jax.device_put(Y)), replicates=9)
    fit = rxp.fit_m(X, Y)
    whole = rxp.bootstrap(fit, replicates=range(9, 20)).join(first)
    assert_close(whole.coef, rxp.bootstrap(fit, replicates=20).coef, 1e-7)


def test_the_test_under_vmap_with_a_seed_for_each():
    def pvalue(y, seed, **options):
        fit = rxp.fit_m(X, y, absorb=GROUPS, loss="huber", **options)
        return fit.bootstrap_test("x1 = 1", replicates=99, seed=seed).pvalue

    found = jax.vmap(lambda *own: pvalue(*own, engine="numpy"))(BATCH, np.arange(3))
    assert_close(found, [pvalue(y, seed) for seed, y in enumerate(BATCH)], 1e-12)


def test_vmap_cannot_tell_its_members_apart_and_says_so():
    def replicates(y):
        return rxp.bootstrap(rxp.fit_m(X, y, engine="numpy"), replicates=5, shared=False).coef

    with pytest.warns(rxp.FitWarning, match="shared=False has no effect on a single fit"):
        jax.vmap(replicates)(BATCH)
