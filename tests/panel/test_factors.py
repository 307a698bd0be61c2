"""Sums, medians and connected sets by level, against plain versions."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import assert_close, host

from robust_xp._backends import NUMPY
from robust_xp._panel.factors import Factor
from robust_xp._panel.structure import connected_sets


def test_a_sum_owes_nothing_to_other_levels(eager_xp):
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.r_[np.zeros(3000, int), rng.integers(2, 400, 900)])
    values = rng.normal(size=(2, len(codes))) * np.where(codes == 7, 1e30, 1)
    sums = Factor(eager_xp.asarray(codes), 401).collect(eager_xp.asarray(values))
    assert_close(sums, [np.bincount(codes, own, 401) for own in values], 1e-11)


def test_weighted_medians(eager_xp):
    rng = np.random.default_rng(0)
    codes, values = rng.integers(1, 60, 200), rng.normal(size=(2, 1, 200))
    counts = rng.integers(0, 3, values.shape)
    found = Factor(eager_xp.asarray(codes), 61).medians(
        eager_xp.asarray(values), eager_xp.asarray(counts / 3)
    )
    for member, level in np.ndindex(2, 61):
        rows = np.sort(np.repeat(values[member, 0], counts[member, 0] * (codes == level)))
        expected = rows[[(len(rows) - 1) // 2, len(rows) // 2]] if len(rows) else [0, 0]
        assert_close([host(own)[member, 0, level] for own in found], expected)


def test_medians_of_many_levels_in_float32():
    values = np.random.default_rng(0).normal(size=(1, 1, 3_000_000)).astype("f4")
    factor = Factor(np.arange(values.size) // 3, values.size // 3)
    with NUMPY.memory.working_on(values):
        for found in factor.medians(values, np.full_like(values, 0.7)):
            assert_close(found[0, 0], np.median(values.reshape(-1, 3), axis=1))


def test_connected_sets(eager_xp):
    rng = np.random.default_rng(0)
    first, second = rng.integers(0, 300, (2, 500))
    used = rng.random((2, 500)) < [[0.6], [1]]
    factors = (Factor(eager_xp.asarray(codes), 300) for codes in (first, second))
    for found, rows in zip(
        host(connected_sets(*factors, eager_xp.asarray(used))), used, strict=True
    ):
        links = coo_array((np.ones(rows.sum()), (first[rows], 300 + second[rows])), (600, 600))
        sets = connected_components(links, directed=False)[1][:300]
        assert found.tolist() == [np.argmax(sets == own) for own in sets]
